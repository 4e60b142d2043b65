"""What storage, compensators and placed devices feed into the grid, and the energy in storage."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxopf.grid.tables import Grid
from jaxopf.model.controls import FlowInput
from jaxopf.study.controls import Kind
from jaxopf.study.controls.placement import SizeOf
from jaxopf.study.controls.storage import StoragePower
from jaxopf.study.definition import Study

_BUS_INPUTS = FlowInput.ACTIVE, FlowInput.REACTIVE, FlowInput.SUSCEPTANCE
#: How the names of each family's outputs start. Where they are controls, these are their names.
_SYMBOLS = {
    "storage": ("storage", "storage_q"),
    "placed generator": ("dg_output", "dg_output_q"),
    "placed compensator": ("", "svc_output"),
    "placed storage": ("placed_storage", "placed_storage_q"),
}


class Feed(NamedTuple):
    """The P, Q or susceptance that some devices of one kind add at their buses."""

    kind: Kind
    flow_input: FlowInput
    #: For each device, its position in the kind and its row of the bus table.
    controls: range
    rows: np.ndarray
    #: [periods, devices] in MW or MVAr.
    amounts: np.ndarray

    @property
    def family(self) -> str:
        if isinstance(self.kind, SizeOf):
            return f"placed {self.kind.table}"
        return "storage" if isinstance(self.kind, StoragePower) else "compensator"


def feeds(study: Study, x: np.ndarray) -> Iterator[Feed]:
    """Yield what every device feeds into its bus in each period, but for the case's generators."""
    structure = study.structure
    values = structure.values(study.grid, x)
    for kind in structure.kinds:
        if kind.flow_input in _BUS_INPUTS and kind is not structure.dispatch:
            yield Feed(kind, kind.flow_input, range(len(kind)), kind.targets, values[kind.key])
    for kind in (kind for kind in structure.kinds if isinstance(kind, SizeOf)):
        for placement, (_, rows, sizes) in zip(
            kind.placements(), kind.by_group(values), strict=True
        ):
            share = np.full(structure.n_periods, 1 if placement.share is None else placement.share)
            amounts = sizes * share[:, None]
            if placement.flow_input in _BUS_INPUTS:
                yield Feed(kind, placement.flow_input, placement.controls, rows, amounts)
            if placement.reactive_share is not None:
                yield Feed(
                    kind,
                    FlowInput.REACTIVE,
                    placement.controls,
                    rows,
                    amounts * placement.reactive_share,
                )


class Output(NamedTuple):
    """A storage unit or a placed device."""

    family: str
    label: str
    #: Of the bus table.
    row: int
    #: [periods] of P and of Q, by their names in a schedule. It may lack either.
    columns: dict[str, np.ndarray]

    def title(self, grid: Grid) -> str:
        return f"{self.family} {self.label} (bus {grid.bus_numbers[self.row]})"

    def column(self, unit: str) -> str | None:
        return next((name for name in self.columns if name.endswith(f"_{unit}")), None)

    @property
    def energy_column(self) -> str | None:
        return f"{self.column('mw')}h" if self.family.endswith("storage") else None


def outputs(study: Study, x: np.ndarray) -> list[Output]:
    """List the storage units and placed devices, with their P and Q in each period.

    Those that store energy are in the order of `stored_mwh`.
    """
    by_device: dict[tuple[str, str], Output] = {}
    for feed in feeds(study, x):
        if feed.family not in _SYMBOLS:
            continue
        is_q = feed.flow_input != FlowInput.ACTIVE
        labels = feed.kind.labels(study.grid)[feed.controls.start : feed.controls.stop]
        for device, label in enumerate(labels):
            new = Output(feed.family, label, int(feed.rows[device]), {})
            columns = by_device.setdefault((feed.family, label), new).columns
            name = f"{_SYMBOLS[feed.family][is_q]}_{label}_{'mvar' if is_q else 'mw'}"
            columns[name] = columns.get(name, 0.0) + feed.amounts[:, device]
    return list(by_device.values())


def stored_mwh(study: Study, x: np.ndarray) -> np.ndarray:
    """Return the stored energy (state of charge) at each period's end, as [periods, units].

    The units of `[storage]` come first, and then the placed ones.
    """
    periods = study.model.periods
    assert periods is not None
    if periods.storage is None:
        return np.zeros((periods.count, 0))
    energy = periods.storage.energy(periods.hours, x[periods.place.T, None])
    return np.asarray(energy)[..., 0] * study.grid.base_mva
