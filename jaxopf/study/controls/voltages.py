"""Voltage setpoints: the magnitude at each bus with a running generator."""

from typing import Self

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.units import UnitRoles
from jaxopf.model.controls import FlowInput
from jaxopf.study.controls.kind import Kind, Numberings, Values, by_bus
from jaxopf.study.keys.spec import Spec

#: A search keeps between these, if the limits leave it room there.
_LOWEST_VM_PU, _HIGHEST_VM_PU = 0.1, 2.0


class Voltages(Kind):
    """Generator voltage setpoints. Its study keys are `limits.gen_vm_pu` and `bus.NUMBER.vm_pu`."""

    key, unit, limit_kind, listed_for = "vg_pu", "p.u.", "v", "generator row"
    symbols = ("vg", "v", "vgen", "vm", "u", "ug")

    @classmethod
    def choose(cls, grid: Grid, spec: Spec, roles: UnitRoles) -> Self:
        return cls(roles.buses, FlowInput.MAGNITUDE, roles.buses)

    def labels(self, grid: Grid) -> list[str]:
        return list(map(str, grid.bus_numbers[self.rows].tolist()))

    def title(self, grid: Grid, device: int) -> str:
        return f"V at bus {grid.bus_numbers[self.rows[device]]}"

    def numberings(self, grid: Grid) -> Numberings:
        return by_bus(grid.bus_numbers[self.rows])

    def ranges(self, grid: Grid, spec: Spec) -> np.ndarray:
        low, high = grid.bus[self.rows][:, [col.VMIN, col.VMAX]].T
        return np.c_[low.clip(min=0), high]

    def box(self, grid: Grid, ranges: np.ndarray) -> np.ndarray:
        low, high = ranges.T
        floor = np.where(high > _LOWEST_VM_PU, _LOWEST_VM_PU, high / 2)
        ceiling = np.where(low < _HIGHEST_VM_PU, _HIGHEST_VM_PU, 2 * low)
        cut = np.c_[np.maximum(low, floor), np.minimum(high, ceiling)]
        return np.where(high[:, None] > 0, cut, _LOWEST_VM_PU)  # 0 p.u. has no power flow

    def write(self, grid: Grid, values: Values) -> None:
        grid.bus[self.rows, col.VM] = values[self.key]
        grid.gen[grid.gen_on, col.VG] = grid.bus[grid.gen_bus[grid.gen_on], col.VM]

    def in_solved_case(self, solved: Grid, values: np.ndarray) -> np.ndarray:
        return solved.bus[self.rows, col.VM]

    def listed(self, solved: Grid, values: np.ndarray) -> np.ndarray:
        return solved.gen[:, col.VG]

    def listed_size(self, grid: Grid) -> int:
        return len(grid.gen)

    def unlisted(self, grid: Grid, listed: np.ndarray) -> np.ndarray:
        at_bus = np.zeros(len(grid.bus))
        at_bus[grid.gen_bus[grid.gen_on]] = listed[grid.gen_on]
        if (differs := grid.gen_on & (np.abs(at_bus[grid.gen_bus] - listed) > 1e-9)).any():
            buses = np.unique(grid.bus_numbers[grid.gen_bus[differs]])
            raise InputError(
                f"the units on bus {listing(buses)} differ in vg_pu; a bus has one voltage."
            )
        return at_bus[self.rows]
