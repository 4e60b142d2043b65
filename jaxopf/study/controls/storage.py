"""The power of each `[storage]` unit, and the Q of those that give any."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.units import UnitRoles
from jaxopf.model.controls import FlowInput
from jaxopf.study.controls.kind import Kind, Numberings, Values, numbering
from jaxopf.study.keys.rows import bus_rows
from jaxopf.study.keys.spec import Spec


@dataclass(frozen=True, eq=False)
class StoragePower(Kind):
    """The P of storage units, positive in discharge. `rows` are their numbers in the study."""

    key, unit, limit_kind, listed_for = "storage_mw", "MW", "p", "storage unit"
    symbols: ClassVar[tuple[str, ...]] = ("storage",)
    is_optional = True
    feeds: ClassVar[FlowInput] = FlowInput.ACTIVE

    @classmethod
    def choose(cls, grid: Grid, spec: Spec, roles: UnitRoles) -> Self:
        numbers = sorted(spec.storage) if cls.is_wanted(spec) else []
        buses = [bus_rows(grid, [spec.storage[n].bus], f"storage.{n}.bus")[0] for n in numbers]
        return cls(np.array(numbers, int), cls.feeds, np.array(buses, int))

    @classmethod
    def is_wanted(cls, spec: Spec) -> bool:
        return True

    def labels(self, grid: Grid) -> list[str]:
        return list(map(str, self.rows.tolist()))

    def title(self, grid: Grid, device: int) -> str:
        bus = grid.bus_numbers[self.targets[device]]
        quantity = "P" if self.flow_input == FlowInput.ACTIVE else "Q"
        return f"{quantity} of storage {self.rows[device]} (bus {bus})"

    def numberings(self, grid: Grid) -> Numberings:
        return {"number": numbering(((n,), k) for k, n in enumerate(self.rows.tolist()))}

    def ranges(self, grid: Grid, spec: Spec) -> np.ndarray:
        ratings = [spec.storage[n].ratings_mw for n in self.rows.tolist()]
        return np.reshape(ratings, (-1, 2)) * [-1, 1] + 0.0

    def notes(self, grid: Grid, spec: Spec) -> Iterator[str]:
        for number, unit in spec.storage.items() if self.flow_input == FlowInput.ACTIVE else ():
            if None not in (unit.power_mw, unit.charge_mw, unit.discharge_mw):
                yield f"storage.{number}.power_mw gives way to charge_mw and discharge_mw."

    def write(self, grid: Grid, values: Values) -> None:
        column = col.PD if self.flow_input == FlowInput.ACTIVE else col.QD
        np.subtract.at(grid.bus[:, column], self.targets, values[self.key])

    def export_remarks(self) -> Iterator[str]:
        yield "Storage is subtracted from Pd and Qd."


class StorageReactive(StoragePower):
    key, unit, limit_kind, feeds = "storage_mvar", "MVAr", "q", FlowInput.REACTIVE
    symbols = ("storage_q",)

    @classmethod
    def is_wanted(cls, spec: Spec) -> bool:
        return any(unit.qg_mvar is not None for unit in spec.storage.values())

    def ranges(self, grid: Grid, spec: Spec) -> np.ndarray:
        return np.array([spec.storage[n].qg_mvar or (0.0, 0.0) for n in self.rows.tolist()])

    def export_remarks(self) -> Iterator[str]:
        yield from ()
