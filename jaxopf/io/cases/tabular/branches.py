"""Branches and tie lines, as rows of MATPOWER's table."""

import numpy as np

from jaxopf.errors import InputError, counted
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.topology import islands
from jaxopf.io.cases.tabular.bases import Scaled
from jaxopf.io.cases.tabular.keys import GridKeys
from jaxopf.io.cases.tabular.table import Table


def branch_rows(scaled: Scaled, ends: np.ndarray) -> np.ndarray:
    table = scaled.table
    table.refuse(ends[:, 0] == ends[:, 1], "'from' and 'to' are the same bus.")
    if "b" in table and "half_b" in table:
        raise InputError(f"{table.source.label}: give b or half_b, not both.")
    branch = np.zeros((len(table), col.BR_STATUS + 1))
    branch[:, [col.F_BUS, col.T_BUS]] = ends
    branch[:, col.BR_R], branch[:, col.BR_X] = scaled.get("r"), scaled.get("x")
    branch[:, col.BR_B] = scaled.get("b") + 2 * scaled.get("half_b")
    branch[:, col.RATE_A], branch[:, col.SHIFT] = scaled.get("rate"), scaled.get("shift")
    tap = scaled.near_one("tap", 1.0, "a ratio")
    branch[:, col.TAP] = np.where(tap == 1, 0, tap)  # such tables mark a line with 1
    closed = table.flags("status", table.role != "ties") & ~table.flags("tie", False)
    branch[:, col.BR_STATUS] = closed
    if "length" in table and "_per_" not in "".join(map(table.unit, table.columns)):
        table.note(f"the length is not used, as {table.title('r')} is that of a whole branch.")
    return branch


def current_limits(grid: Grid, tables: list[Table]) -> np.ndarray | None:
    """A rating in amperes limits the current, as well as the MVA at nominal voltage."""
    in_amperes = np.concatenate(
        [np.full(len(table), table.unit("rate") in ("amp", "ka")) for table in tables]
    )
    rating = grid.branch[:, col.RATE_A]
    limits = np.where(in_amperes & (rating > 0), rating, np.inf)
    return np.stack([limits, limits]) if np.isfinite(limits).any() else None


def loops_note(grid: Grid, keys: GridKeys, table: Table) -> list[str]:
    """A feeder's table often ends with its tie lines, and has nothing to mark them."""
    says = keys.open is not None or keys.ties or "status" in table or "tie" in table
    slacks, parts = grid.bus[:, col.BUS_TYPE] == col.REF, islands(grid)
    # A path between two substations is a loop too.
    trees = slacks.sum() + len(np.setdiff1d(parts, parts[slacks]))
    count = grid.branch_on.sum() - len(grid.bus) + trees
    if says or count < 1 or (grid.bus[:, col.BUS_TYPE] == col.PV).any():
        return []
    last = np.arange(len(table) - count, len(table))
    parts = islands(grid, last)
    is_radial_without = len(set(parts)) == trees and len(set(parts[slacks])) == slacks.sum()
    rows = f"grid.open = {(last + 1).tolist()}" if is_radial_without and count < 40 else "grid.open"
    return [
        f"every branch is closed, so the grid has {counted(count, 'loop')}. "
        f"If it has tie lines, give their rows: {rows}. If not, write grid.open = []."
    ]
