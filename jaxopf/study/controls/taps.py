"""Transformer tap ratios as controls (on-load tap changers), continuous or in steps."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from jaxopf.errors import listing
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.titles import branch_title
from jaxopf.grid.units import UnitRoles
from jaxopf.model.controls import FlowInput
from jaxopf.study.controls.kind import Kind, Numberings, Values, by_position, numbering
from jaxopf.study.keys.spec import Spec


class Taps(Kind):
    key, unit, limit_kind, listed_for = "tap", "", "tap", "controlled tap"
    symbols = ("tap", "t", "tr", "tc", "tp", "ts", "tapratio")
    step_origin = 1.0

    @classmethod
    def choose(cls, grid: Grid, spec: Spec, roles: UnitRoles) -> Self:
        rows = spec.taps.rows(grid)
        return cls(rows, FlowInput.RATIO, rows)

    def labels(self, grid: Grid) -> list[str]:
        return [str(row + 1) for row in self.rows]

    def title(self, grid: Grid, device: int) -> str:
        return f"tap of {branch_title(grid, self.rows[device])}"

    def numberings(self, grid: Grid) -> Numberings:
        rows = self.rows
        ends = grid.bus_numbers[np.c_[grid.from_bus[rows], grid.to_bus[rows]]].tolist()
        sides = [(pair, k) for k, (a, b) in enumerate(ends) for pair in ((a, b), (b, a))]
        by_ends = numbering(sides)
        circuits = [
            ((*pair, circuit), k)
            for pair, parallel in by_ends.items()
            for circuit, k in enumerate(sorted(parallel, key=lambda k: rows[k]), 1)
        ]
        counted = {
            "branch row": numbering(((row + 1,), k) for k, row in enumerate(rows.tolist())),
            **by_position(range(len(rows)), rows),
        }
        ways = {}
        for way, alone in counted.items():
            number = {k: numbers for numbers, (k,) in alone.items()}
            both = [((*number[k], *pair), k) for pair, k in sides]
            ways[way] = alone | by_ends | numbering(circuits + both)
        run_together = numbering(((int(f"{a}{b}"),), k) for (a, b), k in sides)
        return ways | {"their two buses, run together": run_together}

    def ranges(self, grid: Grid, spec: Spec) -> np.ndarray:
        stated = self.per_device(spec.taps.ratio, (2,), "taps.ratio")
        if grid.tap_range is None:  # a stated range has removed the file's
            return stated
        return np.where(np.isnan(grid.tap_range[self.rows]), stated, grid.tap_range[self.rows])

    def steps(self, spec: Spec) -> np.ndarray:
        return self.stated_steps(spec.taps.step, "taps", "step")

    def write(self, grid: Grid, values: Values) -> None:
        grid.branch[self.rows, col.TAP] = values[self.key]

    def _outside_default(self, grid: Grid, spec: Spec) -> np.ndarray:
        """Return the branch rows whose ratio in the case is outside their default range."""
        if "ratio" in spec.taps.model_fields_set:
            return self.rows[:0]
        is_default = grid.tap_range is None or np.isnan(grid.tap_range[self.rows, 0])
        ratio, (low, high) = grid.branch[self.rows, col.TAP], self.ranges(grid, spec).T
        return self.rows[is_default & (ratio != 0) & ((ratio < low) | (ratio > high))]

    def notes(self, grid: Grid, spec: Spec) -> Iterator[str]:
        if spec.taps.branches == "all" and not len(self):
            yield (
                "no tap is a control: 'all' takes the branches whose ratio is not 0, and there is "
                "none. List the transformers' rows instead."
            )
        elif "ratio" in spec.taps.model_fields_set and not len(self):
            yield "a tap range is given, but no tap is a control. List them with --taps."
        if len(outside := self._outside_default(grid, spec)):
            yield (
                f"the case's own ratio of branch {listing(outside + 1)} lies outside the default "
                "range of 0.9 to 1.1, which is held as a limit. Set taps.ratio for another."
            )
        if len(idle := self.rows[~grid.branch_on[self.rows]]):
            yield f"the tap of branch {listing(idle + 1)} does nothing: it is out of service."
        if len(dependent := np.intersect1d(self.rows, np.array(grid.tap_dependent, int))):
            yield (
                f"the impedance of branch {listing(dependent + 1)} does not follow its tap: it "
                "stays that of the net's own tap position."
            )
