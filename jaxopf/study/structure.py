"""Which devices are controls, and in what order. Scenarios that share this share one compile."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.flow.network import Layout
from jaxopf.grid.tables import Grid
from jaxopf.grid.topology import bridges
from jaxopf.grid.units import unit_roles
from jaxopf.model.controls import BRANCH_INPUTS, Block, FlowInput
from jaxopf.model.point import SIZE_OF_FIELD, State
from jaxopf.study.controls import KINDS, Kind
from jaxopf.study.controls.dispatch import Dispatch
from jaxopf.study.controls.kind import Placement, Values
from jaxopf.study.controls.placement import Group, SizeOf
from jaxopf.study.keys.rows import running_branches, split_reason
from jaxopf.study.keys.spec import Spec
from jaxopf.study.timeline import Timeline, timeline_of


@dataclass(frozen=True, eq=False)
class Structure:
    """The layout of a study's controls, buses and N-1 contingencies.

    Every array holds rows of the grid's tables, counted from 0.
    """

    kinds: tuple[Kind, ...]
    layout: Layout
    #: One for each island, in the order of the layout's last buses.
    slack_units: np.ndarray
    #: The buses with a running unit.
    vg_buses: np.ndarray
    #: The contingencies: branches whose outage the controls must survive.
    secured: np.ndarray
    #: Branches left out of `secure = "all"` because their loss splits the grid.
    splitting: np.ndarray
    #: Whether one path leads to each bus from one slack, once any switches are open.
    is_radial: bool
    timeline: Timeline | None = None

    @property
    def n_periods(self) -> int:
        return self.timeline.count if self.timeline else 0

    @property
    def period_suffixes(self) -> list[str]:
        """How the name of what is set in each period ends."""
        return [f"_t{t + 1}" for t in range(self.n_periods)] or [""]

    @cached_property
    def instant(self) -> "Structure":
        """The structure of one period."""
        return replace(self, timeline=None) if self.timeline else self

    def _shape(self, kind: Kind) -> tuple[int, ...]:
        return (self.n_periods, len(kind)) if self.timeline and kind.is_timed else (len(kind),)

    @cached_property
    def place(self) -> np.ndarray:
        """The position in a candidate of each control, as [a period's controls, periods]."""
        parts = self.by_kind(np.arange(self.n_controls, dtype=np.int32))
        count = max(1, self.n_periods)
        return np.vstack(
            [np.broadcast_to(positions, (count, len(kind))).T for kind, positions in parts]
        )

    @property
    def dispatch(self) -> Dispatch:
        assert isinstance(self.kinds[0], Dispatch)
        return self.kinds[0]

    @property
    def pg_units(self) -> np.ndarray:
        """The units whose P is a control."""
        return self.dispatch.rows

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        ends = pairwise(accumulate((math.prod(self._shape(k)) for k in self.kinds), initial=0))
        return tuple(
            Block(kind.key, kind.flow_input, range(*span))
            for kind, span in zip(self.kinds, ends, strict=True)
        )

    @property
    def n_controls(self) -> int:
        return self.blocks[-1].span.stop

    def by_kind(self, x: np.ndarray) -> list[tuple[Kind, np.ndarray]]:
        """Pair each kind with its part of [..., controls]. A timed one has an axis of periods."""
        return [
            (kind, x[..., span.start : span.stop].reshape(x.shape[:-1] + self._shape(kind)))
            for kind, (_, _, span) in zip(self.kinds, self.blocks, strict=True)
        ]

    def values(self, grid: Grid, x: np.ndarray, period: int | None = None) -> Values:
        """Split a candidate into each kind's values in its own unit, for all periods or for one."""
        if self.timeline and period is not None:
            return self.instant.values(grid, x[self.place[:, period]])
        return {kind.key: part for kind, part in self.by_kind(x * self.engineering_scale(grid))}

    def owner(self, control: int) -> tuple[Kind, int]:
        """Return a control's kind, and its position within that."""
        pairs = zip(self.kinds, self.blocks, strict=True)
        kind, block = next(pair for pair in pairs if control < pair[1].span.stop)
        return kind, (int(control) - block.span.start) % len(kind)

    def groups(self, kind: type[SizeOf]) -> tuple[Group, ...]:
        """Return the groups of placed devices that have controls of this kind."""
        matching = (k for k in self.kinds if isinstance(k, kind) and k.key == kind.key)
        return next((k.groups for k in matching), ())

    @cached_property
    def placements(self) -> list[tuple[Kind, Placement]]:
        """One for each of `Model.placed`."""
        return [(kind, placement) for kind in self.kinds for placement in kind.placements()]

    def targets(self, flow_input: FlowInput) -> np.ndarray:
        return _targets(self.kinds, flow_input)

    def state_sizes(self, grid: Grid) -> tuple[int, ...]:
        """The length of each field of the State that a user's function receives."""
        tables = [len(grid.bus)] * 2 + [len(grid.gen)] * 2 + [len(grid.branch)] * 4
        counts = {kind.key: len(kind) for kind in self.kinds}
        fields = State._fields[len(tables) :]
        return (*tables, *(counts.get(SIZE_OF_FIELD.get(key, key), 0) for key in fields))

    def names(self, grid: Grid, engineering_units: bool = False) -> tuple[str, ...]:
        by_kind = ((kind, kind.names(grid, engineering_units)) for kind in self.kinds)
        return tuple(
            name + period
            for kind, names in by_kind
            for period in (self.period_suffixes if kind.is_timed else [""])
            for name in names
        )

    def engineering_scale(self, grid: Grid) -> np.ndarray:
        """Factors from p.u. to MW and MVAr for each control."""
        return np.repeat(
            [kind.scale(grid) for kind in self.kinds], [len(b.span) for b in self.blocks]
        )


def _targets(kinds: Iterable[Kind], flow_input: FlowInput) -> np.ndarray:
    return np.concatenate(
        [np.zeros(0, int), *(k.targets for k in kinds if k.flow_input == flow_input)]
    )


def build_structure(grid: Grid, spec: Spec, may_stop: Iterable[int] = ()) -> Structure:
    """Choose a study's controls and contingencies, and order its buses as PQ, PV and slack.

    `may_stop` lists the units that a scenario may switch off, leaving a load bus behind.
    """
    timeline = timeline_of(grid, spec)
    roles = unit_roles(grid, every_reference=bool(spec.switches.branches))
    chosen = [kind.choose(grid, spec, roles) for kind in KINDS]
    kinds = tuple(kind for kind in chosen if len(kind) or not kind.is_optional)
    placements = [placement for kind in kinds for placement in kind.placements()]

    def sites(*flow_inputs: FlowInput) -> np.ndarray:
        return np.concatenate(
            [np.zeros(0, int), *(p.rows for p in placements if p.flow_input in flow_inputs)]
        )

    steady = grid.gen_on.copy()
    steady[list(may_stop)] = False
    rank = np.zeros(len(grid.bus), int)
    rank[grid.gen_bus[steady]] = 1
    rank[grid.gen_bus[roles.slack]] = 2
    order = np.argsort(rank, kind="stable")
    buses = order[grid.bus_on[order]]
    layout = Layout(
        buses=buses,
        n_magnitudes=int((rank[buses] == 0).sum()),
        n_slacks=len(roles.slack),
        tap_branches=_targets(kinds, FlowInput.RATIO),
        shunt_buses=np.r_[_targets(kinds, FlowInput.SUSCEPTANCE), sites(FlowInput.SUSCEPTANCE)],
        device_branches=sites(*BRANCH_INPUTS),
    )
    is_tree = 0 < grid.branch_on.sum() == len(buses) - len(roles.slack)
    # Outages are data, so they may not change which terms a program computes.
    is_tree &= not spec.outages or "stability" in str(spec.objective)
    is_radial = bool(is_tree or len(sites(FlowInput.OPEN)))
    outages = _outages(grid, spec)
    return Structure(kinds, layout, roles.slack, roles.buses, *outages, is_radial, timeline)


def _outages(grid: Grid, spec: Spec) -> tuple[np.ndarray, np.ndarray]:
    """Return the branch rows of the contingencies to secure, and of those that island the grid."""
    if spec.secure == "all":
        listed = np.flatnonzero(grid.branch_on)
    else:
        listed = running_branches(grid, spec.secure, "secure")
    splits = np.isin(listed, bridges(grid)) if len(listed) else np.zeros(0, bool)
    if spec.secure != "all" and splits.any():
        reasons = (split_reason(grid, [row]) for row in listed[splits])
        raise InputError(f"secure: {listing(reasons)}. No controls can secure that; leave it out.")
    return listed[~splits], listed[splits]
