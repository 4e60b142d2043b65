"""Generator dispatch: the active power of each running generator but the slacks."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.titles import generator_title, unit_labels
from jaxopf.grid.units import UnitRoles
from jaxopf.model.controls import FlowInput
from jaxopf.study.controls.kind import (
    SLACK,
    Kind,
    Numbering,
    Numberings,
    Values,
    Zone,
    by_position,
    numbering,
)
from jaxopf.study.keys.spec import Spec

_SAME_MW = 1e-6
#: A limit so many times further off than a unit could need to go is a file's way to write "none".
_FAR_LIMIT = 1000


@dataclass(frozen=True, eq=False)
class Dispatch(Kind):
    """The P of generators. Its study keys are `dispatch`, `generator.ROW.pg_mw` and `.zones_mw`."""

    key, unit, limit_kind, listed_for = "pg_mw", "MW", "p", "generator row"
    symbols = ("pg", "p", "pgen")

    slack_units: np.ndarray
    #: The units whose P is no control.
    fixed_units: np.ndarray

    @classmethod
    def choose(cls, grid: Grid, spec: Spec, roles: UnitRoles) -> Self:
        free, fixed = np.split(
            roles.dispatched, [len(roles.dispatched) * (spec.dispatch == "free")]
        )
        unknown = np.isin(np.arange(len(grid.gen)), fixed) & ~np.isfinite(grid.gen[:, col.PG])
        grid.source.refuse("gen", unknown, "Pg is fixed, but NaN or infinite. Give it a number.")
        return cls(free, FlowInput.ACTIVE, grid.gen_bus[free], roles.slack, fixed)

    def fixed_mw(self, grid: Grid, p_limits: np.ndarray | None = None) -> np.ndarray:
        """Return each generator row's fixed output: the case's Pg within its limits, or else 0.

        With [periods, generator rows, 2] limits in MW, there is one for each period.
        """
        is_fixed = grid.gen_on & np.isin(np.arange(len(grid.gen)), self.fixed_units)
        limits = grid.gen[:, [col.PMIN, col.PMAX]] if p_limits is None else p_limits
        return np.where(is_fixed, np.clip(grid.gen[:, col.PG], limits[..., 0], limits[..., 1]), 0.0)

    def labels(self, grid: Grid) -> list[str]:
        labels = unit_labels(grid)
        return [labels[row] for row in self.rows]

    def title(self, grid: Grid, device: int) -> str:
        return f"P of {generator_title(grid, self.rows[device])}"

    def numberings(self, grid: Grid) -> Numberings:
        control = dict.fromkeys(self.slack_units.tolist(), SLACK) | self._devices()
        buses, rows = grid.bus_numbers[grid.gen_bus], sorted(control)
        seen: Counter[int] = Counter()
        by_bus: Numbering = {}
        for row, bus in enumerate(buses.tolist()):
            seen[bus] += 1
            if row in control:
                by_bus[bus, seen[bus]] = [control[row]]
                if seen[bus] == 1:
                    by_bus[(bus,)] = [control[row]]
        return {
            "bus": by_bus,
            "generator row": numbering(((row + 1,), control[row]) for row in rows),
            **by_position([control[row] for row in rows], buses[rows]),
        }

    def ranges(self, grid: Grid, spec: Spec) -> np.ndarray:
        return np.where(grid.gen_on[:, None], grid.gen[:, [col.PMIN, col.PMAX]], 0.0)[self.rows]

    def box(self, grid: Grid, ranges: np.ndarray) -> np.ndarray:
        drawn_by_units = -grid.gen[grid.gen_on, col.PMAX].clip(max=0).sum()
        span_mw = 2 * (np.abs(grid.bus[:, col.PD]).sum() + drawn_by_units) + grid.base_mva
        least = np.clip(0, *ranges.T)[:, None]
        is_near = np.abs(ranges - least) < _FAR_LIMIT * span_mw
        return np.where(is_near, ranges, least + np.array([-span_mw, span_mw]))

    def zones(self, grid: Grid, spec: Spec) -> Iterator[Zone]:
        devices = self._devices()
        for row, unit in spec.generator.items():
            zones = np.array(sorted(unit.zones_mw)).reshape(-1, 2)
            if (zones[1:, 0] < zones[:-1, 1]).any():
                raise InputError(f"generator.{row}.zones_mw: the zones overlap. Merge them.")
            for low, high in zones * grid.gen_on[row - 1]:
                yield Zone(row - 1, devices.get(row - 1), low, high)

    def write(self, grid: Grid, values: Values) -> None:
        grid.gen[self.rows, col.PG] = values[self.key]
        grid.gen[self.fixed_units, col.PG] = self.fixed_mw(grid)[self.fixed_units]

    def notes(self, grid: Grid, spec: Spec) -> Iterator[str]:
        rows = self.fixed_units
        if len(moved := rows[self.fixed_mw(grid)[rows] != grid.gen[rows, col.PG]]):
            yield f"the Pg of generator {listing(moved + 1)} is past a limit, and is fixed there."

    def in_solved_case(self, solved: Grid, values: np.ndarray) -> np.ndarray:
        return solved.gen[self.rows, col.PG]

    def listed(self, solved: Grid, values: np.ndarray) -> np.ndarray:
        return solved.gen[:, col.PG]

    def listed_size(self, grid: Grid) -> int:
        return len(grid.gen)

    def unlisted(self, grid: Grid, listed: np.ndarray) -> np.ndarray:
        rows = self.fixed_units
        if len(other := rows[np.abs(listed - self.fixed_mw(grid))[rows] > _SAME_MW]):
            raise InputError(
                f"pg_mw of generator {listing(other + 1)} is not what the study fixes it at."
            )
        return listed[self.rows]

    def _devices(self) -> dict[int, int]:
        return {row: device for device, row in enumerate(self.rows.tolist())}
