"""Check the rows, buses and outages that a study names."""

from collections.abc import Iterable

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid.tables import Grid
from jaxopf.grid.topology import cut_off_buses


def table_rows(rows: Iterable[int], table: np.ndarray, place: str) -> np.ndarray:
    """Turn rows counted from 1 into positions."""
    positions = _distinct(rows, place) - 1
    if len(beyond := positions[(positions < 0) | (positions >= len(table))]):
        raise InputError(
            f"{place}: there is no row {listing(beyond + 1)}; rows run from 1 to {len(table)}."
        )
    return positions


def running_branches(grid: Grid, rows: Iterable[int], place: str) -> np.ndarray:
    """Turn branch rows counted from 1 into positions, and refuse any that is out of service."""
    positions = table_rows(rows, grid.branch, place)
    if len(idle := positions[~grid.branch_on[positions]]):
        raise InputError(f"{place}: branch row {listing(idle + 1)} is out of service.")
    return positions


def bus_rows(grid: Grid, numbers: Iterable[int], place: str) -> np.ndarray:
    """Turn bus numbers into rows of the bus table, and refuse any that is not in service."""
    wanted = _distinct(numbers, place)
    if len(unknown := np.setdiff1d(wanted, grid.bus_numbers[grid.bus_on])):
        raise InputError(f"{place}: the grid has no bus {listing(unknown)} in service.")
    return grid.bus_rows(wanted)


def _distinct(values: Iterable[int], place: str) -> np.ndarray:
    array = np.array(list(values), np.int64)
    unique, count = np.unique(array, return_counts=True)
    if (count > 1).any():
        raise InputError(f"{place}: {listing(unique[count > 1])} is listed more than once.")
    return array


def split_reason(grid: Grid, outages: Iterable[int]) -> str:
    """Say how losing these branches islands the grid, or return nothing if it stays connected."""
    rows = list(outages)
    parted = cut_off_buses(grid, rows) if rows else ()
    if not len(parted):
        return ""
    return f"losing branch row {listing(row + 1 for row in rows)} cuts off bus {listing(parted)}"
