"""What a Result holds. Fields are the keys of result.json; an unknown number is NaN."""

from dataclasses import dataclass

import numpy as np

from jaxopf.answers.reviews.audit import Audit, QLimitedBus
from jaxopf.answers.reviews.bound import BoundContent
from jaxopf.answers.risk import Risk
from jaxopf.answers.tables import Columns
from jaxopf.io.codec import Inline, Lazy, Part
from jaxopf.io.provenance import Provenance


@dataclass(frozen=True, kw_only=True, eq=False)
class Limit(Part):
    """A limit that a point breaks or sits on."""

    kind: str
    name: str
    #: Whether it is a control's own range.
    control: bool
    side: str
    value: float
    limit: float
    unit: str
    excess_pu: float
    #: The branch row, counted from 1, after whose loss it is reached.
    outage: int | None
    #: Counted from 1. None too for what all periods share.
    period: int | None = None
    #: The shadow price at an optimum: the objective's fall for each `unit` that it is loosened.
    multiplier: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class PlacedDevice(Part):
    """A placed device, or an open switch, which has no size."""

    kind: str
    at: str
    bus: int | None
    branch: int | None
    size: float
    unit: str
    #: What a generator injects.
    q_mvar: float
    #: Only where it is free. Negative if Q is absorbed.
    power_factor: float | None = None
    #: What storage can hold.
    energy_mwh: float | None = None
    #: Counted from 1, in a study that has a list of groups.
    group: int | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Before(Part):
    """The grid with no placed device, and with the case's own switches."""

    #: Over periods, the mean.
    loss_mw: float
    #: [buses], or [periods, buses].
    vm_pu: np.ndarray
    #: Over periods that have hours.
    loss_mwh: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class ScheduleSource(Part):
    """A generator, storage unit or placed device, and its columns in a schedule."""

    kind: str
    name: str
    bus: int
    p: str | None = None
    q: str | None = None
    #: At each period's end.
    energy: str | None = None
    initial_mwh: float | None = None
    min_mwh: float | None = None
    max_mwh: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class CaseChange(Part):
    """A number of the solved case that varies over the periods, and that no table holds."""

    matrix: str
    #: Counted from 1.
    row: int
    column: int
    values: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class Assessment(Part):
    """One point, as a fresh power flow finds it."""

    objective: float
    feasible: bool
    converged: bool
    #: Why it is not feasible.
    reason: str
    metrics: dict[str, float]
    violation_pu: dict[str, float]
    #: Worst first.
    violations: Lazy[list[Limit]]
    binding: Lazy[list[Limit]]
    controls: dict[str, np.ndarray]
    named_controls: Lazy[dict[str, float]]
    x: np.ndarray
    devices: list[PlacedDevice] | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class SearchBest(Part):
    point: Inline[Assessment]
    #: None if its power flow failed.
    vm_pu: np.ndarray | None


@dataclass(frozen=True, kw_only=True, eq=False)
class RunSummary(Part):
    """One run's figures, with what the search reached apart from what refinement added."""

    run: int
    objective: float
    feasible: bool
    status: str
    violation_pu: float
    search_objective: float
    search_feasible: bool
    search_violation_pu: float
    continuous_objective: float
    iterations: int
    kkt_residual: float
    #: Only where a user's or a library's optimizer did not get a whole run.
    note: str | None = None
    ended_early: bool | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Statistics(Part):
    """Statistics of the objective over the feasible runs, or if none over those that converged."""

    best: float
    mean: float
    worst: float
    std: float
    feasible: int
    runs: int


@dataclass(frozen=True, kw_only=True, eq=False)
class StageStatistics(Part):
    search: Statistics
    final: Statistics


@dataclass(frozen=True, kw_only=True, eq=False)
class RefinementReport(Part):
    method: str
    status: str
    origin: str
    iterations: int
    kkt_residual: float
    accepted: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Security(Part):
    """How a point fares under its N-1 contingencies. Each is a branch row, counted from 1."""

    outages: list[int]
    #: Left out, as their loss splits the grid.
    splitting: list[int]
    violated: list[int]
    #: Not securable even one at a time; None if there was no refiner to find out.
    insecurable: list[int] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Optimization(Part):
    """How a solve came to its point."""

    #: With discrete controls, the optimum that ignores their steps.
    continuous_objective: float
    search: SearchBest
    refinement: RefinementReport | None
    security: Security | None
    statistics: StageStatistics
    runs: list[RunSummary]
    #: [runs, generations + 1] each.
    history: dict[str, np.ndarray]


@dataclass(frozen=True, kw_only=True, eq=False)
class ResultContent(Part):
    """All that a Result stores. A check has neither `settings` nor `optimization`."""

    provenance: Inline[Provenance]
    settings: dict[str, object] | None = None
    status: str
    point: Inline[Assessment]
    optimization: Inline[Optimization | None] = None
    #: The base case, or every period. With no power flow there are no tables, and no MATPOWER text.
    tables: dict[str, Columns]
    #: In a saved document, the files that hold the tables in its place.
    table_files: list[str] | None = None
    #: Of the first period, if there are any.
    solved_case: Lazy[str] | None
    case_changes: Lazy[list[CaseChange]] | None = None
    #: What the solved case cannot state: [3, buses, 2] of the loads' impedance shares, current
    #: shares and exponents; and [2, 2, branches] of the conductance and susceptance at each end.
    load_law: np.ndarray | None = None
    end_shunts: np.ndarray | None = None
    schedule: Columns | None = None
    sources: list[ScheduleSource] | None = None
    before: Before | None = None
    bound: BoundContent | None = None
    audit: Audit | None = None
    risk: Risk | None = None
    #: Of a check with Q limits enforced.
    q_limited: list[QLimitedBus] | None = None
    command: str | None = None

    @property
    def runs(self) -> list[RunSummary]:
        return self.optimization.runs if self.optimization else []

    @property
    def refinement(self) -> RefinementReport | None:
        return self.optimization.refinement if self.optimization else None

    @property
    def algorithm(self) -> str:
        return str((self.settings or {})["algorithm"])
