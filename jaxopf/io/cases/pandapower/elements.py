"""Import pandapower, and read a net's element tables, whose optional columns may be missing."""

from __future__ import annotations

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from jaxopf.errors import InputError, listing

if TYPE_CHECKING:
    from pandas import DataFrame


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


# Element tables.


def column(table: DataFrame, name: str, default: float = np.nan) -> np.ndarray:
    """Return a column as floats, with `default` in its gaps, or throughout if it is missing."""
    if name not in table:
        return np.full(len(table), default, float)
    given = table[name].notna().to_numpy()
    values = np.full(len(table), default, float)
    values[given] = table[name].to_numpy()[given]
    return values


def flag(table: DataFrame, name: str, default: bool = False) -> np.ndarray:
    return column(table, name, default) != 0


def in_service(table: DataFrame) -> DataFrame:
    return table[flag(table, "in_service", True)]


def notes_on(element: str, table: DataFrame, rows: np.ndarray, remark: str) -> list[str]:
    """Return one sentence that names the flagged rows by their index, or none."""
    return [f"{element} {listing(table.index[rows].unique())}{remark}"] if rows.any() else []


def within_limits(table: DataFrame, power: str) -> np.ndarray:
    """Return `p_mw` or `q_mvar`, before scaling, clipped to the element's own limits."""
    low, high = column(table, f"min_{power}", -np.inf), column(table, f"max_{power}", np.inf)
    return column(table, power).clip(low, high)
