"""A grid as the arrays that the device needs, built once on the host.

Buses are renumbered: those whose magnitude can be unknown come first and the slacks last, so
that the unknowns are two leading slices.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np

from jaxopf.algebra.ordering import Schedule, schedule
from jaxopf.algebra.phasor import Phasor
from jaxopf.algebra.row_groups import RowGroups, row_groups
from jaxopf.algebra.serial_plan import SerialPlan, serial_plan
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.runtime.arrays import Tensor
from jaxopf.runtime.hardware import Workload

#: For each block of the LU, measured on a CPU and doubled.
_BYTES_PER_BLOCK = 250
#: Up to this many buses, a GPU takes one dense product in place of the sweeps' many launches.
MAX_DENSE_BUSES = 600
#: Finding that inverse takes so many arrays of its size.
_INVERSE_COPIES = 3
#: Past that, or with Newton's method for all, a GPU has so many times the launches, and this share
#: of its speed.
_SWEPT_ROUNDS, _SWEPT_EFFICIENCY = 8, 0.5
#: A fast core's time for each bus of a near candidate.
_BUS_SECONDS = 3e-8


class Entries(NamedTuple):
    """Positions in the bus admittance matrix, which may repeat, and their blocks in the LU."""

    row: Tensor
    column: Tensor
    block: Tensor


class Admittances(NamedTuple):
    """The values of the bus admittance matrix (Ybus) and of the branches, in p.u.

    The last axis is over topologies: the base case, then each contingency.
    """

    diagonal: Phasor
    off_diagonal: Phasor
    #: Yff, Yft, Ytf, Ytt of controlled transformers at ratio 1 and of other varied branches, then j
    #: for each compensator.
    controlled: Phasor
    #: [4, branches, topologies], with controlled transformers at ratio 1.
    branch: Phasor


class Varied(NamedTuple):
    """Where devices change branches: the controlled transformers, and then those branches."""

    #: For each branch, its position among these, or their count.
    place: Tensor
    #: [varied, 1]: r + jx, and the complex ratio that their entries include.
    impedance: Phasor
    turn: Phasor


class QLimits(NamedTuple):
    """The reactive limits that PV-PQ switching enforces, in p.u."""

    #: The buses with generators; and each bus's place among them, or any if it has none.
    bus: Tensor
    place: Tensor
    #: [those buses, 1], summed over their units.
    low: Tensor
    high: Tensor


class LoadLaw(NamedTuple):
    """The ZIP or exponential load model, as the grid's `Dependence`.

    Each part is [buses, 2, 1] for P and Q, or None where no bus has it.
    """

    impedance: Tensor | None
    current: Tensor | None
    exponent: Tensor | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Network:
    """All that a power flow needs of a grid: Ybus, the bus types, a start and the LU's plan."""

    n_angles: int = field(metadata={"static": True})
    n_magnitudes: int = field(metadata={"static": True})
    off_diagonal: Entries
    controlled: Entries
    y: Admittances
    plan: Schedule
    #: [buses, 2, 1]: whether the angle and the magnitude are unknowns.
    unknown: Tensor
    #: [buses, 1]: where a power flow starts, and the slacks' angles.
    start: Phasor
    from_bus: Tensor
    to_bus: Tensor
    #: For each branch, its tap's position among the controls, or their count if it has none.
    branch_tap: Tensor
    tap_branch: Tensor
    #: [buses]: the fixed shunts, which the diagonal of `y` includes.
    shunt: Phasor
    varied: Varied | None = None
    #: Set where a CPU core is to solve batches.
    serial: SerialPlan | None = None
    #: Set where a GPU is: Y's fixed entries, the diagonal first, and its controlled ones.
    by_row: tuple[RowGroups, RowGroups] | None = None
    #: Set where the flow is to enforce them, by PV-PQ switching.
    q_limits: QLimits | None = None
    #: Set where loads depend on voltage.
    load_law: LoadLaw | None = None
    #: So many periods share each topology.
    n_periods: int = field(default=1, metadata={"static": True})

    @property
    def n_buses(self) -> int:
        return int(self.unknown.shape[0])

    @property
    def n_topologies(self) -> int:
        return int(self.y.diagonal.re.shape[-1])

    @property
    def n_flows(self) -> int:
        """Power flows for one candidate."""
        return self.n_topologies * self.n_periods

    @property
    def work(self) -> int:
        """Buses to be solved for one candidate."""
        return self.n_buses * self.n_flows

    @property
    def candidate_bytes(self) -> int:
        """Working memory for the power flows of one candidate."""
        return _BYTES_PER_BLOCK * len(self.plan.block_column) * self.n_flows

    def search_bytes(self, population: int) -> int:
        """Return the working memory of one search on a GPU, which has anchors of its own."""
        inverse = 4 * (2 * self.n_buses) ** 2 * self.n_flows * (self.n_buses <= MAX_DENSE_BUSES)
        return self.candidate_bytes * (population + 1) + _INVERSE_COPIES * inverse

    def workload(self, candidates: float, batches: float) -> Workload:
        """Size up the power flows of so many near candidates in all, as one program."""
        seconds = _BUS_SECONDS * self.work * candidates
        if self.n_buses <= MAX_DENSE_BUSES and self.varied is None:
            return Workload(seconds, int(candidates), batches, 1)
        return Workload(seconds, int(candidates), batches * _SWEPT_ROUNDS, 1, _SWEPT_EFFICIENCY)

    def in_levels(self) -> "Network":
        """Plan the LU for a GPU, on the host."""
        rows, columns = self._pattern
        return replace(self, plan=_cached_schedule(self.n_buses, rows, columns, wide=True)[0])

    def for_batches(self, wide: bool) -> "Network":
        """Add the plan by which a GPU (`wide`) or a CPU core solves batches."""
        (rows, columns), n_fixed = self._pattern, len(self.off_diagonal.row)
        if wide or not (self.plan.sweeps[0] < self.n_buses).any():  # or no branch joins two buses
            by_row = _cached_rows(self.n_buses, rows, columns, n_fixed)
            return replace(self.in_levels(), by_row=by_row)
        return replace(self, serial=_cached_serial_plan(self.n_buses, rows, columns, n_fixed))

    @property
    def _pattern(self) -> list[bytes]:
        both = zip(self.off_diagonal[:2], self.controlled[:2], strict=True)
        return [np.concatenate(parts).tobytes() for parts in both]


class Layout(NamedTuple):
    """What fixes a network's shape. Everything is a row of the grid's tables."""

    #: Energised buses in the device's order.
    buses: np.ndarray
    n_magnitudes: int
    n_slacks: int
    tap_branches: np.ndarray
    #: Buses of the compensators that are susceptances.
    shunt_buses: np.ndarray
    #: Branches that a device may compensate, shift or open.
    device_branches: np.ndarray = np.zeros(0, int)

    @property
    def varied_branches(self) -> np.ndarray:
        return np.r_[self.tap_branches, np.setdiff1d(self.device_branches, self.tap_branches)]

    def positions(self, grid: Grid) -> np.ndarray:
        """Return each bus row's place in the device's order; an isolated bus gets 0."""
        position = np.zeros(len(grid.bus), np.int32)
        position[self.buses] = np.arange(len(self.buses))
        return position


def build_network(
    grid: Grid, layout: Layout, holds_voltage: np.ndarray, outages: Sequence[int] = ()
) -> Network:
    """Build the base case and one topology per outage. Switching never changes a shape."""
    size, position, taps = len(layout.buses), layout.positions(grid), layout.tap_branches
    start, end = position[grid.from_bus], position[grid.to_bus]
    shunts = position[layout.shunt_buses]
    varied = layout.varied_branches
    fixed = np.setdiff1d(np.arange(len(start)), varied)

    in_service = np.ones((len(start), 1 + len(outages)))
    in_service[list(outages), np.arange(1, 1 + len(outages))] = 0
    branch = grid.branch_admittance[:, :, None] * in_service
    branch[:, taps] *= (grid.tap_ratio[taps] ** np.array([[2], [1], [1], [0]]))[:, :, None]
    diagonal = np.outer(grid.shunt_admittance[layout.buses], np.ones(1 + len(outages)))
    np.add.at(diagonal, start[fixed], branch[0, fixed])
    np.add.at(diagonal, end[fixed], branch[3, fixed])
    unit_shunts = np.full((len(shunts), 1 + len(outages)), 1j)

    near, far = start[varied], end[varied]
    rows = np.r_[start[fixed], end[fixed], near, near, far, far, shunts]
    columns = np.r_[end[fixed], start[fixed], near, far, near, far, shunts]
    plan, block = _cached_schedule(size, rows.tobytes(), columns.tobytes(), wide=False)
    split = 2 * len(fixed)
    n_angles = size - layout.n_slacks
    return Network(
        n_angles=n_angles,
        n_magnitudes=layout.n_magnitudes,
        off_diagonal=Entries(rows[:split], columns[:split], block[:split]),
        controlled=Entries(rows[split:], columns[split:], block[split:]),
        y=Admittances(
            diagonal=Phasor.of(diagonal),
            off_diagonal=Phasor.of(np.concatenate(branch[1:3, fixed])),
            controlled=Phasor.of(np.concatenate([*branch[:, varied], unit_shunts])),
            branch=Phasor.of(branch),
        ),
        plan=plan,
        unknown=np.stack([np.arange(size) < n_angles, ~holds_voltage[layout.buses]], 1)[:, :, None],
        start=Phasor.of(_starting_voltage(grid, layout)[:, None]),
        from_bus=start,
        to_bus=end,
        branch_tap=_places(taps, len(start)),
        tap_branch=taps.astype(np.int32),
        shunt=Phasor.of(grid.shunt_admittance[layout.buses]),
        varied=_varied(grid, layout) if len(layout.device_branches) else None,
        load_law=_load_law(grid, layout),
    )


def _load_law(grid: Grid, layout: Layout) -> LoadLaw | None:
    if (law := grid.dependence) is None:
        return None
    parts = law.impedance, law.current, law.exponent
    return LoadLaw._make(part[layout.buses, :, None] if part.any() else None for part in parts)


def _places(chosen: np.ndarray, size: int) -> np.ndarray:
    place = np.full(size, len(chosen), np.int32)
    place[chosen] = np.arange(len(chosen))
    return place


def _varied(grid: Grid, layout: Layout) -> Varied:
    rows = layout.varied_branches
    impedance = grid.branch[rows, col.BR_R] + 1j * grid.branch[rows, col.BR_X]
    ratio = np.where(np.isin(rows, layout.tap_branches), 1.0, grid.tap_ratio[rows])
    turn = ratio * np.exp(1j * np.deg2rad(grid.branch[rows, col.SHIFT]))
    columns = (Phasor.of(part[:, None]) for part in (np.where(impedance, impedance, 1), turn))
    return Varied(_places(rows, len(grid.branch)), *columns)


@lru_cache(maxsize=8)
def _cached_schedule(
    size: int, rows: bytes, columns: bytes, wide: bool
) -> tuple[Schedule, np.ndarray]:
    return schedule(size, np.frombuffer(rows, np.int32), np.frombuffer(columns, np.int32), wide)


@lru_cache(maxsize=8)
def _cached_serial_plan(size: int, rows: bytes, columns: bytes, n_fixed: int) -> SerialPlan:
    return serial_plan(
        size, np.frombuffer(rows, np.int32), np.frombuffer(columns, np.int32), n_fixed
    )


@lru_cache(maxsize=8)
def _cached_rows(
    size: int, rows: bytes, columns: bytes, n_fixed: int
) -> tuple[RowGroups, RowGroups]:
    ends = np.array([np.r_[:size, np.frombuffer(part, np.int32)] for part in (rows, columns)])
    fixed, controlled = np.split(ends, [size + n_fixed], axis=1)
    return row_groups(size, *fixed), row_groups(size, *controlled)


def _starting_voltage(grid: Grid, layout: Layout) -> np.ndarray:
    """Return the file's voltages. A flat start first gets DC angles, to fit any phase shifters."""
    magnitude, angle = grid.bus[:, col.VM], np.deg2rad(grid.bus[:, col.VA])
    if not angle.any() and grid.branch[grid.branch_on, col.SHIFT].any():
        from jaxopf.flow.pivoting import dc_angles

        angle = dc_angles(grid, layout.buses[: -layout.n_slacks], np.zeros(len(angle)), angle)
    return (np.where(magnitude > 0, magnitude, 1.0) * np.exp(1j * angle))[layout.buses]
