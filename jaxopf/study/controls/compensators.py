"""Shunt compensators at chosen buses: a susceptance, given by its MVAr at 1 p.u., or a fixed Q."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.units import UnitRoles
from jaxopf.model.controls import FlowInput
from jaxopf.study.controls.kind import Kind, Numberings, Values, by_bus
from jaxopf.study.keys.rows import bus_rows
from jaxopf.study.keys.spec import Spec


def _rows(grid: Grid, spec: Spec) -> np.ndarray:
    return bus_rows(grid, spec.compensators.buses, "compensators.buses")


def without_replaced_shunts(grid: Grid, spec: Spec) -> Grid:
    """Zero the fixed Bs at the compensators' buses, if `compensators.replace` asks for that."""
    if not spec.compensators.replace:
        return grid
    bus = grid.bus.copy()
    bus[_rows(grid, spec), col.BS] = 0
    return replace(grid, bus=bus)


def unstated_readings(grid: Grid, spec: Spec) -> Iterator[dict[str, bool | str]]:
    """Yield the keys of each other reading of the compensators that the study leaves open."""
    rows = _rows(grid, spec)
    may_replace = grid.bus[rows, col.BS].any()
    if may_replace:
        yield {"replace": True}
    if len(rows) and "model" not in spec.compensators.model_fields_set:
        yield {"model": "injection"}
        if may_replace:
            yield {"replace": True, "model": "injection"}


def _fixed_shunts(grid: Grid, rows: np.ndarray) -> str:
    shunts = zip(grid.bus_numbers[rows], grid.bus[rows, col.BS], strict=True)
    return listing(f"{mvar:g} MVAr at bus {bus}" for bus, mvar in shunts if mvar)


class Compensators(Kind):
    """Switched shunts, such as capacitor banks, at the buses that the study lists."""

    key, unit, limit_kind, listed_for = "shunt_mvar", "MVAr", "shunt", "compensator"
    symbols = ("shunt", "qc", "q", "qsh", "qs", "qsc", "qcap", "qshunt", "qcomp", "bsh")

    @classmethod
    def choose(cls, grid: Grid, spec: Spec, roles: UnitRoles) -> Self:
        rows = _rows(grid, spec)
        injects = spec.compensators.model == "injection"
        return cls(rows, FlowInput.REACTIVE if injects else FlowInput.SUSCEPTANCE, rows)

    def labels(self, grid: Grid) -> list[str]:
        return list(map(str, grid.bus_numbers[self.rows].tolist()))

    def title(self, grid: Grid, device: int) -> str:
        return f"compensator at bus {grid.bus_numbers[self.rows[device]]}"

    def numberings(self, grid: Grid) -> Numberings:
        return by_bus(grid.bus_numbers[self.rows])

    def ranges(self, grid: Grid, spec: Spec) -> np.ndarray:
        stated = spec.compensators.range_mvar
        if len(self) and stated is None:
            raise InputError("compensators: give their range, such as range_mvar = [0, 30].")
        return self.per_device(stated or (0.0, 0.0), (2,), "compensators.range_mvar")

    def steps(self, spec: Spec) -> np.ndarray:
        return self.stated_steps(spec.compensators.step_mvar, "compensators", "step_mvar")

    def write(self, grid: Grid, values: Values) -> None:
        if self.flow_input == FlowInput.REACTIVE:
            grid.bus[self.rows, col.QD] -= values[self.key]
        else:
            grid.bus[self.rows, col.BS] += values[self.key]

    def notes(self, grid: Grid, spec: Spec) -> Iterator[str]:
        if spec.compensators.range_mvar and not len(self):
            yield "a compensator range is given, but no bus has one. List them with --compensators."
        elif spec.compensators.replace and not len(self):
            yield "compensators.replace does nothing, as compensators.buses lists no bus."
        if fixed := _fixed_shunts(grid, self.rows):
            yield (
                f"a compensator adds to its bus's fixed shunt ({fixed}). Many research scripts "
                "overwrite that shunt instead, as compensators.replace = true does."
            )
        if groups := spec.place.groups("compensator"):
            sites = [keys.site_rows(grid, spec.taps, place) for place, keys in groups.items()]
            if fixed := _fixed_shunts(grid, np.unique(np.concatenate(sites))):
                yield f"a placed compensator adds to any fixed shunt at its site ({fixed})."

    def export_remarks(self) -> Iterator[str]:
        if self.flow_input == FlowInput.REACTIVE:
            yield "Compensators are fixed injections, and are subtracted from Qd."
