"""Turn raw matrices into a Grid and check it for each job, or say what is wrong and where."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxopf.errors import InputError, bus_listing, listing
from jaxopf.grid import columns as col
from jaxopf.grid.source import Source
from jaxopf.grid.tables import Grid
from jaxopf.grid.topology import islands

MAX_BUSES = 200_000
MAX_ROWS = 500_000
MAX_COST_COLUMNS = 500
#: In p.u., for a source that states none.
ASSUMED_VOLTAGE_LIMITS = 0.9, 1.1
#: A voltage or ratio outside this range is in another unit, or in another column.
PLAUSIBLE_PU = 0.5, 1.5

_HEADINGS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
}
#: The fewest columns that a table may have, and the width that it is given.
_WIDTHS = {"bus": (13, col.BUS_WIDTH), "gen": (10, col.GEN_WIDTH), "branch": (11, col.BRANCH_WIDTH)}
#: The columns that every job reads. The `check_for_` functions check the others.
_ALWAYS_USED = {*"bus_i type Pd Qd Gs Bs Vm Va bus status fbus tbus r x b ratio angle".split()}  # noqa: SIM905


def validated(grid: Grid, source: Source, unread: Sequence[str] = ()) -> Grid:
    """Check a grid whose tables have any width, and return it in the standard shape.

    An island with neither load nor a running unit is marked isolated. `unread` names the source's
    tables that could connect or feed buses, but are not modelled.
    """
    left_out = ""
    if unread:
        left_out = (
            f" The case's {listing(unread)} table is not modelled, and was left out: give what it "
            "holds as branches or generators."
        )
    if not 0 < grid.base_mva < np.inf:
        raise InputError(f"{source.label}: baseMVA is {grid.base_mva:g}; it must be positive.")
    if len(grid.bus) > MAX_BUSES or max(len(grid.gen), len(grid.branch)) > MAX_ROWS:
        raise InputError(
            f"{source.label}: the grid is over the limit of {MAX_BUSES:,} buses and "
            f"{MAX_ROWS:,} branches or generators."
        )
    if not grid.branch.size and len(grid.bus) == 1:  # economic dispatch
        grid = replace(grid, branch=np.zeros((0, col.BRANCH_WIDTH)))
    elif not grid.branch.size and grid.bus.size:
        raise InputError(
            f"{source.label}: the branch table is empty, which only a case of one bus may be."
            + left_out
        )
    bus, gen, branch = (_standard(name, getattr(grid, name), source) for name in _WIDTHS)
    names = grid.bus_names if grid.bus_names and len(grid.bus_names) == len(bus) else None
    grid = replace(grid, bus=bus, gen=gen, branch=branch, bus_names=names, source=source)
    _check_references(grid, source)
    check_branches(grid, source)
    return _energised(_with_tap_ranges(grid), source, left_out)


def _standard(name: str, table: np.ndarray, source: Source) -> np.ndarray:
    """Pad or cut a table to MATPOWER's width, and check the columns that every job reads."""
    fewest, width = _WIDTHS[name]
    headings = _HEADINGS[name].split()
    if table.size == 0 and name != "branch":
        raise InputError(f"{source.label}: the {name} table is empty; it needs at least one row.")
    if table.shape[1] < fewest:
        raise InputError(
            f"{source.label}: the {name} table has {table.shape[1]} columns but needs {fewest}: "
            f"{' '.join(headings[:fewest])}."
        )
    standard = np.zeros((len(table), width))
    standard[:, : table.shape[1]] = table[:, :width]
    if name == "branch" and table.shape[1] < width:
        standard[:, col.ANGMIN :] = -360, 360
    for heading, values in zip(headings, standard.T, strict=False):
        if heading in _ALWAYS_USED:
            source.refuse(name, np.isnan(values), f"{heading} is NaN. Give it a number.")
            source.refuse(name, np.isinf(values), f"{heading} is infinite. Give it a number.")
    return standard


def _check_references(grid: Grid, source: Source) -> None:
    """Check bus numbers and types, and that every generator and branch names a bus that exists."""
    numbers = grid.bus[:, col.BUS_I]
    whole = (numbers == np.round(numbers)) & (numbers >= 0) & (numbers < 2**53)
    source.refuse("bus", ~whole, "a bus number must be a whole number from 0 to 2^53.")
    unique, count = np.unique(numbers, return_counts=True)
    twice = unique[count > 1]
    source.refuse(
        "bus", np.isin(numbers, twice), f"bus {listing(map(int, twice))} is listed more than once."
    )
    types = np.isin(grid.bus[:, col.BUS_TYPE], (col.PQ, col.PV, col.REF, col.ISOLATED))
    source.refuse("bus", ~types, "the type must be 1 (PQ), 2 (PV), 3 (slack) or 4 (isolated).")
    for name, ends in (("gen", grid.gen[:, :1]), ("branch", grid.branch[:, :2])):
        unknown = ~np.isin(ends, numbers)
        missing = bus_listing(np.unique(ends[unknown]))
        source.refuse(
            name, unknown.any(1), f"bus {missing} is not in the bus table. Add it or mend the row."
        )


def check_branches(grid: Grid, source: Source) -> None:
    """Refuse a branch in service that has no impedance, or a negative ratio."""
    branch = grid.branch
    source.refuse(
        "branch",
        grid.branch_on & (np.hypot(branch[:, col.BR_R], branch[:, col.BR_X]) < 1e-100),
        "r and x are both 0. Give the branch a small reactance, or merge its buses.",
    )
    negative = grid.branch_on & (branch[:, col.TAP] < 0)
    source.refuse("branch", negative, "the ratio is negative. Use 0 for none.")


def _with_tap_ranges(grid: Grid) -> Grid:
    """Read angle limits that look like ratios as the tap's range.

    Widely copied research files keep a tap's range where the format has the angle limits.
    """
    pairs = np.sort(grid.branch[:, [col.ANGMIN, col.ANGMAX]], axis=1)
    low, high = PLAUSIBLE_PU
    is_tap = (pairs[:, 0] >= low) & (pairs[:, 1] <= high)
    if not is_tap.any():
        return grid
    branch = grid.branch.copy()
    branch[is_tap, col.ANGMIN :] = -360, 360
    note = (
        f"branch rows {listing(np.flatnonzero(is_tap) + 1)} have two values from {low} to {high} "
        "as angmin and angmax. They are read as no angle limit, but as the tap's default range."
    )
    tap_range = np.where((is_tap & (pairs[:, 0] < pairs[:, 1]))[:, None], pairs, np.nan)
    return replace(grid, branch=branch, tap_range=tap_range, unmodelled=(*grid.unmodelled, note))


def _energised(grid: Grid, source: Source, left_out: str) -> Grid:
    """Mark the islands with no running unit as isolated, and refuse one that has load."""
    if not grid.gen_on.any():
        advice = left_out or " Set a unit's status to 1."
        raise InputError(f"{source.label}: no generator is in service.{advice}")
    island = islands(grid)
    dead = grid.bus_on & ~np.isin(island, island[grid.gen_bus[grid.gen_on]])
    loaded = grid.bus[:, [col.PD, col.QD]].any(1)
    stranded = dead & np.isin(island, island[dead & loaded])
    source.refuse(
        "bus",
        stranded,
        f"bus {listing(grid.bus_numbers[stranded])} forms an island with load and no running "
        f"generator.{left_out or ' ' + source.ISLAND_REMEDY}",
    )
    bus = grid.bus.copy()
    bus[dead, col.BUS_TYPE] = col.ISOLATED
    return replace(grid, bus=bus)


# Checks of the data that only some jobs use. A power flow never reads a cost or a P limit.


def check_for_flow(grid: Grid, enforces_q_limits: bool) -> None:
    """Check the generators' setpoints that a power flow reads, and Q limits if it enforces them."""
    gen, kind = grid.gen, grid.bus[grid.gen_bus, col.BUS_TYPE]
    for heading, column, used in (("Pg", col.PG, True), ("Qg", col.QG, kind == col.PQ)):
        unknown = grid.gen_on & used & ~np.isfinite(gen[:, column])
        grid.source.refuse("gen", unknown, f"{heading} is NaN or infinite. Give it a number.")
    is_voltage = (gen[:, col.VG] > 0) & np.isfinite(gen[:, col.VG])
    grid.source.refuse(
        "gen", grid.gen_on & (kind != col.PQ) & ~is_voltage, "Vg must be a positive voltage in p.u."
    )
    if enforces_q_limits:
        _check_range(grid, "gen", grid.gen_on, "Q", col.QMIN, col.QMAX)


def check_for_optimizing(grid: Grid) -> None:
    """Check the limits that an OPF reads: of voltage, P, Q, angle difference and branch flow."""
    _check_range(grid, "bus", grid.bus_on, "V", col.VMIN, col.VMAX)
    _check_range(grid, "gen", grid.gen_on, "P", col.PMIN, col.PMAX)
    _check_range(grid, "gen", grid.gen_on, "Q", col.QMIN, col.QMAX)
    _check_range(grid, "branch", grid.branch_on, "ang", col.ANGMIN, col.ANGMAX)
    is_rating = (grid.branch[:, col.RATE_A : col.RATE_C + 1] >= 0).all(1)
    grid.source.refuse(
        "branch", grid.branch_on & ~is_rating, "a rating is negative or NaN. Use 0 for none."
    )


def _check_range(
    grid: Grid, table: str, on: np.ndarray, label: str, low_column: int, high_column: int
) -> None:
    low, high = getattr(grid, table)[:, [low_column, high_column]].T
    for side, values in (("min", low), ("max", high)):
        grid.source.refuse(table, on & np.isnan(values), f"{label}{side} is NaN. Give it a number.")
    empty = (low > high) | (low == np.inf) | (high == -np.inf)
    grid.source.refuse(table, on & empty, f"{label}min is above {label}max. Swap or mend them.")


def gencost_fault(grid: Grid) -> str:
    """Say why the case's cost table cannot be used, or return nothing."""
    try:
        if grid.gencost is not None:
            _check_costs(grid, grid.gencost)
    except InputError as fault:
        return str(fault)
    return ""


def _check_costs(grid: Grid, gencost: np.ndarray) -> None:
    units, source = len(grid.gen), grid.source
    if len(gencost) not in (units, 2 * units):
        raise InputError(
            f"{source.label}: gencost has {len(gencost)} rows for {units} generators. "
            "Give one row each, or two with reactive costs."
        )
    if not col.COST <= gencost.shape[1] <= MAX_COST_COLUMNS:
        raise InputError(
            f"{source.label}: gencost needs the columns model, startup, shutdown and n, "
            f"and at most {MAX_COST_COLUMNS} in all."
        )
    model, count, values = gencost[:, col.MODEL], gencost[:, col.NCOST], gencost[:, col.COST :]
    linear = model == col.PW_LINEAR
    needed = np.where(linear, 2 * count, count)
    used = np.arange(values.shape[1]) < needed[:, None]
    pairs = values.shape[1] // 2
    power, cost = values[:, : 2 * pairs : 2], values[:, 1 : 2 * pairs : 2]
    follows = used[:, 2 : 2 * pairs : 2]
    rises = power[:, 1:] > power[:, :-1]
    repeats = (power[:, 1:] == power[:, :-1]) & (cost[:, 1:] == cost[:, :-1])
    for bad, problem in (
        (~linear & (model != col.POLYNOMIAL), "the model must be 1 (piecewise) or 2 (polynomial)."),
        (
            (count != np.round(count)) | (count < linear) | (needed > values.shape[1]),
            "n does not fit the values that follow it.",
        ),
        ((used & ~np.isfinite(values)).any(1), "a cost value is NaN or infinite."),
        (
            linear & (follows & ~rises & ~repeats).any(1),
            "the points of a piecewise linear cost must rise in MW.",
        ),
    ):
        source.refuse("gencost", bad & np.resize(grid.gen_on, len(gencost)), problem)
