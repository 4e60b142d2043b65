"""The optional import of pandapower."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from jaxopf.errors import InputError

#: pandapower has no public way to build the network with all of `runpp`'s options, nor to tell
#: which element became which row. The private names that we use hold in these versions.
_OLDEST, _FIRST_UNKNOWN = (3, 2), (4, 0)
_REQUIREMENT = "pandapower>=3.2,<4"


@contextmanager
def using_pandapower(failure: str) -> Iterator[None]:
    """Keep pandapower quiet, and turn what it raises into an InputError that starts `failure`."""
    try:
        import pandapower
    except ImportError as error:
        raise InputError(
            f"Reading this net needs pandapower ({error}): install jaxopf's 'pandapower' extra."
        ) from None
    version = pandapower.__version__
    if not _OLDEST <= tuple(map(int, re.findall(r"\d+", version)[:2])) < _FIRST_UNKNOWN:
        raise InputError(
            f"jaxopf cannot read a net with pandapower {version}. Run: pip install '{_REQUIREMENT}'"
        )
    previous = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # pandapower raises whatever its pandas calls raise
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error) or repr(error)
        raise InputError(f"{failure}: {cause}") from None
    finally:
        logging.disable(previous)
