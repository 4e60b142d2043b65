"""Checks of the data that only some jobs use. A power flow never reads a cost or a P limit."""

import numpy as np

from jaxopf.errors import InputError
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid

MAX_COST_COLUMNS = 500


def check_for_flow(grid: Grid, enforces_q_limits: bool) -> None:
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
