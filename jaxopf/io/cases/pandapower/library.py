"""The optional import of pandapower."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from jaxopf.errors import InputError


@contextmanager
def using_pandapower(failure: str) -> Iterator[None]:
    """Keep pandapower quiet, and turn what it raises into an InputError that starts `failure`."""
    try:
        import pandapower  # noqa: F401
    except ImportError as error:
        raise InputError(
            f"Reading this net needs pandapower ({error}): install jaxopf's 'pandapower' extra."
        ) from None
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
