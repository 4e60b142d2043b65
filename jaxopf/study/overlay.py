"""Apply a study's limits and outages to its grid, checking every row and bus that it names."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.topology import cut_off_buses
from jaxopf.study.spec import Spec


def table_rows(rows: Iterable[int], table: np.ndarray, place: str) -> np.ndarray:
    """Turn rows counted from 1 into positions."""
    positions = _distinct(rows, place) - 1
    if len(beyond := positions[(positions < 0) | (positions >= len(table))]):
        raise InputError(
            f"{place}: there is no row {listing(beyond + 1)}; rows run from 1 to {len(table)}."
        )
    return positions


def running_branches(grid: Grid, rows: Iterable[int], place: str) -> np.ndarray:
    positions = table_rows(rows, grid.branch, place)
    if len(idle := positions[~grid.branch_on[positions]]):
        raise InputError(f"{place}: branch row {listing(idle + 1)} is out of service.")
    return positions


def bus_rows(grid: Grid, numbers: Iterable[int], place: str) -> np.ndarray:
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
    """Say how losing these branches splits the grid, or return nothing if it holds."""
    rows = list(outages)
    parted = cut_off_buses(grid, rows) if rows else ()
    if not len(parted):
        return ""
    return f"losing branch row {listing(row + 1 for row in rows)} cuts off bus {listing(parted)}"


def overlaid(grid: Grid, spec: Spec) -> Grid:
    bus, gen, branch = grid.bus.copy(), grid.gen.copy(), grid.branch.copy()
    has_unit = np.isin(np.arange(len(bus)), grid.gen_bus[grid.gen_on])
    for limits, buses in ((spec.limits.load_vm_pu, ~has_unit), (spec.limits.gen_vm_pu, has_unit)):
        if limits:
            bus[buses, col.VMIN], bus[buses, col.VMAX] = limits
    for row, node in zip(bus_rows(grid, spec.bus, "bus"), spec.bus.values(), strict=True):
        if node.vm_pu:
            bus[row, [col.VMIN, col.VMAX]] = node.vm_pu
    units = table_rows(spec.generator, gen, "generator")
    for row, unit in zip(units, spec.generator.values(), strict=True):
        if unit.pg_mw:
            gen[row, [col.PMIN, col.PMAX]] = unit.pg_mw
        if unit.qg_mvar:
            gen[row, [col.QMIN, col.QMAX]] = unit.qg_mvar
    for row, line in zip(
        table_rows(spec.branch, branch, "branch"), spec.branch.values(), strict=True
    ):
        if line.rate_mva is not None:
            branch[row, col.RATE_A] = line.rate_mva
            if grid.current_limits is not None:
                others = np.arange(len(branch)) != row
                grid = replace(grid, current_limits=np.where(others, grid.current_limits, np.inf))
        if line.angle_deg:
            branch[row, [col.ANGMIN, col.ANGMAX]] = line.angle_deg
    outages = table_rows(spec.outages, branch, "outages")
    if reason := split_reason(grid, outages):
        raise InputError(f"outages: {reason}.")
    branch[outages, col.BR_STATUS] = 0
    return replace(grid, bus=bus, gen=gen, branch=branch)
