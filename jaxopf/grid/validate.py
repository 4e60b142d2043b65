"""The one step that turns raw matrices into a Grid, or says what is wrong and where."""

from dataclasses import replace

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid import columns as col
from jaxopf.grid.source import Source
from jaxopf.grid.tables import Grid
from jaxopf.grid.topology import islands

MAX_BUSES = 200_000
MAX_ROWS = 500_000
MAX_COST_COLUMNS = 500

_HEADINGS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
}
#: The fewest columns that a table may have, and the width that it is given.
_WIDTHS = {"bus": (13, col.BUS_WIDTH), "gen": (10, col.GEN_WIDTH), "branch": (11, col.BRANCH_WIDTH)}
_MAY_BE_INFINITE = {"Vmax", "Qmax", "Qmin", "Pmax", "Pmin", "angmin", "angmax"}
_MAY_BE_INFINITE |= {"rateA", "rateB", "rateC"}
_UNUSED = {"area", "zone", "baseKV", "mBase"}


def validated(grid: Grid, source: Source) -> Grid:
    """Check a grid whose tables have any width, and return it in the standard shape.

    An island with neither load nor a running unit is marked isolated.
    """
    if not 0 < grid.base_mva < np.inf:
        raise InputError(f"{source.label}: baseMVA is {grid.base_mva:g}; it must be positive.")
    if len(grid.bus) > MAX_BUSES or max(len(grid.gen), len(grid.branch)) > MAX_ROWS:
        raise InputError(
            f"{source.label}: the grid is over the limit of {MAX_BUSES:,} buses and "
            f"{MAX_ROWS:,} branches or generators."
        )
    bus, gen, branch = (_standard(name, getattr(grid, name), source) for name in _WIDTHS)
    names = grid.bus_names if grid.bus_names and len(grid.bus_names) == len(bus) else None
    grid = replace(grid, bus=bus, gen=gen, branch=branch, bus_names=names)
    _check_references(grid, source)
    _check_values(grid, source)
    if grid.gencost is not None:
        _check_costs(grid.gencost, len(gen), source)
    return _energised(grid, source)


def _standard(name: str, table: np.ndarray, source: Source) -> np.ndarray:
    fewest, width = _WIDTHS[name]
    headings = _HEADINGS[name].split()
    if table.size == 0:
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
        if heading not in _UNUSED:
            source.refuse(name, np.isnan(values), f"{heading} is NaN. Give it a number.")
            if heading not in _MAY_BE_INFINITE:
                source.refuse(name, np.isinf(values), f"{heading} is infinite. Give it a number.")
    return standard


def _check_references(grid: Grid, source: Source) -> None:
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
        missing = listing(f"{number:.16g}" for number in np.unique(ends[unknown]))
        source.refuse(
            name, unknown.any(1), f"bus {missing} is not in the bus table. Add it or mend the row."
        )


def _check_values(grid: Grid, source: Source) -> None:
    bus, gen, branch = grid.bus, grid.gen, grid.branch
    source.refuse(
        "branch",
        grid.branch_on & (np.hypot(branch[:, col.BR_R], branch[:, col.BR_X]) < 1e-100),
        "r and x are both 0. Give the branch a small reactance, or merge its buses.",
    )
    for name, on, low, high, label in (
        ("bus", grid.bus_on, bus[:, col.VMIN], bus[:, col.VMAX], "V"),
        ("gen", grid.gen_on, gen[:, col.PMIN], gen[:, col.PMAX], "P"),
        ("gen", grid.gen_on, gen[:, col.QMIN], gen[:, col.QMAX], "Q"),
        ("branch", grid.branch_on, branch[:, col.ANGMIN], branch[:, col.ANGMAX], "ang"),
    ):
        empty = (low > high) | (low == np.inf) | (high == -np.inf)
        source.refuse(name, on & empty, f"{label}min is above {label}max. Swap or mend them.")
    negative = (branch[:, col.RATE_A : col.TAP + 1] < 0).any(1)
    source.refuse(
        "branch", grid.branch_on & negative, "a rating or the ratio is negative. Use 0 for none."
    )
    holding = grid.gen_on & (bus[grid.gen_bus, col.BUS_TYPE] != col.PQ)
    source.refuse("gen", holding & (gen[:, col.VG] <= 0), "Vg must be a positive voltage in p.u.")


def _check_costs(gencost: np.ndarray, units: int, source: Source) -> None:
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
    for bad, problem in (
        (~linear & (model != col.POLYNOMIAL), "the model must be 1 (piecewise) or 2 (polynomial)."),
        (
            (count != np.round(count)) | (count < 2 * linear) | (needed > values.shape[1]),
            "n does not fit the values that follow it.",
        ),
        ((used & ~np.isfinite(values)).any(1), "a cost value is NaN or infinite."),
        (
            linear & (used[:, 2::2] & (values[:, 2::2] <= values[:, :-2:2])).any(1),
            "the points of a piecewise linear cost must rise in MW.",
        ),
    ):
        source.refuse("gencost", bad, problem)


def _energised(grid: Grid, source: Source) -> Grid:
    if not grid.gen_on.any():
        raise InputError(f"{source.label}: no generator is in service. Set a unit's status to 1.")
    island = islands(grid)
    dead = grid.bus_on & ~np.isin(island, island[grid.gen_bus[grid.gen_on]])
    loaded = grid.bus[:, [col.PD, col.QD]].any(1)
    stranded = dead & np.isin(island, island[dead & loaded])
    source.refuse(
        "bus",
        stranded,
        f"bus {listing(grid.bus_numbers[stranded])} forms an island with load and no running "
        "generator. Connect it, or give its buses type 4.",
    )
    bus = grid.bus.copy()
    bus[dead, col.BUS_TYPE] = col.ISOLATED
    return replace(grid, bus=bus)
