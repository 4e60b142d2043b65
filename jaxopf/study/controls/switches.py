"""Network reconfiguration: the choice of open switches that leaves a feeder radial.

A study's grid has all switches closed, and each control is the row of one that opens. As many open
as the closed grid has loops, where a path between two slacks counts as a loop. What is left joins
each bus to one slack by one path.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.topology import islands, loops, reduced_at
from jaxopf.grid.units import UnitRoles
from jaxopf.grid.validate import check_branches
from jaxopf.model.controls import FlowInput
from jaxopf.study.controls.kind import Device, Placement, Sites, Values
from jaxopf.study.controls.placement import Numbered
from jaxopf.study.keys.rows import table_rows
from jaxopf.study.keys.spec import Spec

MAX_LOOPS = 200


def _switched_rows(grid: Grid, spec: Spec) -> np.ndarray:
    """Return the branch rows that have a switch, counted from 0."""
    usable = grid.bus_on[grid.from_bus] & grid.bus_on[grid.to_bus]
    usable[np.array(spec.outages, int) - 1] = False
    if spec.switches.branches == "all":
        return np.flatnonzero(usable)
    rows = np.sort(table_rows(spec.switches.branches, grid.branch, "switches.branches"))
    if len(idle := rows[~usable[rows]]):
        raise InputError(
            f"switches.branches: row {listing(idle + 1)} is among the outages, or ends at an "
            "isolated bus."
        )
    return rows


def with_switches_closed(grid: Grid, spec: Spec) -> Grid:
    if not spec.switches.branches:
        return grid
    branch = grid.branch.copy()
    branch[_switched_rows(grid, spec), col.BR_STATUS] = 1
    closed = replace(grid, branch=branch)
    check_branches(closed, grid.source)
    return closed


@dataclass(frozen=True, eq=False)
class Switches(Numbered):
    """The open switch of each loop. `targets` are the rows that may open."""

    key, unit, limit_kind, listed_for = "open_branch", "", "site", "loop"
    symbols, noun = ("open",), "branch of open switch"

    #: [loops, branches] of the closed grid.
    loops: np.ndarray
    slack_buses: np.ndarray
    #: The branches in service there. One that a scenario loses must be among the open ones.
    was_on: np.ndarray

    @classmethod
    def choose(cls, grid: Grid, spec: Spec, roles: UnitRoles) -> Self:
        rows, slacks = _switched_rows(grid, spec), grid.gen_bus[roles.slack]
        count = (grid.branch_on.sum() - grid.bus_on.sum() + len(slacks)) * bool(len(rows))
        if count > MAX_LOOPS:
            raise InputError(
                f"switches: the grid has {count:,} loops, over the limit of {MAX_LOOPS}."
            )
        if count and spec.secure:
            raise InputError(
                "secure: switches make the grid radial, and then every outage splits it."
            )
        basis = loops(grid, slacks) if count else np.zeros((0, len(grid.branch)), bool)
        switches = cls(np.arange(count), FlowInput.PLACED, rows, basis, slacks, grid.branch_on)
        switches.sites(grid)  # it refuses a grid that cannot be made radial
        return switches

    def _lost(self, grid: Grid) -> np.ndarray:
        return np.flatnonzero(self.was_on & ~grid.branch_on)

    def sites(self, grid: Grid) -> list[Sites]:
        may_open = np.r_[self._lost(grid), self.targets]
        left, pivots = reduced_at(self.loops, may_open)
        if len(pivots) < len(self):
            closed = np.flatnonzero(left[len(pivots)]) + 1
            raise InputError(
                f"switches: no setting is radial, as no switch lies on the loop of branch rows "
                f"{listing(closed, 20)}. Add one of those."
            )
        rows = np.arange(len(grid.branch))
        return [Sites(range(len(self)), rows + 1, self.loops & np.isin(rows, may_open))]

    def unfed(self, grid: Grid, opened: np.ndarray) -> np.ndarray:
        """Return the numbers of the buses that reach no slack once these branch rows are open."""
        island = islands(grid, opened)
        return grid.bus_numbers[grid.bus_on & ~np.isin(island, island[self.slack_buses])]

    def ranges(self, grid: Grid, spec: Spec) -> np.ndarray:
        on_loops = self.targets[self.loops[:, self.targets].any(0)]
        ranges = np.tile([on_loops.min(), on_loops.max()], (len(self), 1))
        ranges[: len(self._lost(grid))] = self._lost(grid)[:, None]
        return ranges + 1.0

    def placements(self) -> list[Placement]:
        rows, controls = self.targets, range(len(self))
        return [Placement(FlowInput.OPEN, "switches", controls, self.key, 0, rows, rows + 1)]

    def write(self, grid: Grid, values: Values) -> None:
        grid.branch[values[self.key].round().astype(int) - 1, col.BR_STATUS] = 0

    def devices(self, values: Values) -> Iterator[Device]:
        return (Device("open switch", round(row), False) for row in np.sort(values[self.key]))

    def fault(self, grid: Grid, values: np.ndarray) -> str:
        if len(strange := values[~np.isin(values, self.targets + 1)]):
            return f"branch row {listing(f'{row:g}' for row in strange)} is no switch"
        if len(set(values)) < len(values):
            return "a switch is listed twice, which leaves a loop closed"
        parted = self.unfed(grid, values.astype(int) - 1)
        if not len(parted):
            return ""
        return f"opening these leaves a loop, and cuts off bus {listing(parted)}"
