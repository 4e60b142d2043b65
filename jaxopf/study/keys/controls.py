"""The keys of taps, compensators and switches."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Strict

from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.study.keys.rows import table_rows
from jaxopf.study.keys.schema import BusNumber, NonNegative, PositiveRange, Range, Row, Section


class TapKeys(Section):
    branches: tuple[Row, ...] | Literal["all"] = ()
    ratio: PositiveRange | tuple[PositiveRange, ...] = (0.9, 1.1)
    step: NonNegative | tuple[NonNegative, ...] = 0.0

    def rows(self, grid: Grid) -> np.ndarray:
        if self.branches != "all":
            return table_rows(self.branches, grid.branch, "taps.branches")
        has_range = grid.tap_range is not None and ~np.isnan(grid.tap_range[:, 0])
        return np.flatnonzero(grid.branch_on & ((grid.branch[:, col.TAP] != 0) | has_range))


class CompensatorKeys(Section):
    buses: tuple[BusNumber, ...] = ()
    range_mvar: Range | tuple[Range, ...] | None = None
    step_mvar: NonNegative | tuple[NonNegative, ...] = 0.0
    model: Literal["susceptance", "injection"] = "susceptance"
    #: Whether each takes the place of its bus's fixed Bs, as in a script that overwrites it.
    replace: Annotated[bool, Strict()] = False


class SwitchKeys(Section):
    branches: tuple[Row, ...] | Literal["all"] = ()
