"""The runs of a comparison. Each is a search alone, judged by a fresh power flow."""

import json
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from jaxopf.answers import describe
from jaxopf.answers.comparisons.columns import COLUMNS, TARGETS, checkpoints, gap
from jaxopf.engine import searching, user_code
from jaxopf.engine.judging import verdicts_with_pivoting
from jaxopf.engine.pipeline import Outcome, sized_for
from jaxopf.engine.progress import no_tick
from jaxopf.engine.settings import Settings
from jaxopf.io.documents import json_ready
from jaxopf.io.sweep_folder import Rows
from jaxopf.jobs.resumable.work import BatchRows, Code
from jaxopf.model.verdict import Verdict
from jaxopf.runtime.hardware import Hardware
from jaxopf.search.driver import Searched, Start
from jaxopf.search.portfolio import Portfolio
from jaxopf.study.definition import Study

_FEWEST_RUNS_PER_CORE, _MOST_RUNS_PER_CORE, _RUNS_PER_GPU = 2, 32, 256

Finished = TypeVar("Finished")


class Order(NamedTuple):
    """One run to compute, which is one row of the results."""

    case: str
    algorithm: str
    run: int


class Field(NamedTuple):
    """One study, and each algorithm's settings on it."""

    study: Study
    entrants: dict[str, Settings]

    @property
    def methods(self) -> user_code.Methods:
        return {(name, settings.population): settings for name, settings in self.entrants.items()}

    def teams(self, hardware: Hardware) -> list[tuple[str, ...]]:
        """Group the algorithms by program.

        On a CPU, the built-in algorithms of one population share a program.
        """
        found = defaultdict(list)
        for name, settings in self.entrants.items():
            shares = isinstance(settings.algorithm, str) and not hardware.wide
            found[settings.population if shares else name].append(name)
        return list(map(tuple, found.values()))

    def starts(self, team: tuple[str, ...], orders: Sequence[Order]) -> list[Start]:
        return [
            searching.start_of(self.entrants[name], run, team.index(name))
            for _, name, run in orders
        ]


@dataclass(frozen=True)
class Runner(ABC, Generic[Finished]):
    """Computes a comparison's rows: it searches, and checks what each run reached."""

    #: Each column's Arrow type.
    columns: ClassVar[dict[str, str]]

    fields: dict[str, Field]
    codes: list[Code]

    @abstractmethod
    def search(
        self, field: Field, team: tuple[str, ...], orders: Sequence[Order], hardware: Hardware
    ) -> list[Finished]: ...

    @abstractmethod
    def judged(
        self, case: str, settings: Sequence[Settings], found: Sequence[Finished], hardware: Hardware
    ) -> list[dict[str, object]]:
        """Return each run's row.

        A comparison may grow and its rows must stay, so none depends on how many there are.
        """

    def batch_rows(self, hardware: Hardware) -> BatchRows:
        devices = len(hardware.devices)
        if hardware.wide:
            return BatchRows._make([devices * _RUNS_PER_GPU] * 3)
        fewest = devices * _FEWEST_RUNS_PER_CORE
        return BatchRows(fewest, fewest, devices * _MOST_RUNS_PER_CORE)

    def compute(self, orders: Sequence[Order], hardware: Hardware) -> Rows:
        rows: dict[Order, dict[str, object]] = {}
        for case, field in self.fields.items():
            for team in field.teams(hardware):
                if own := [o for o in orders if o.case == case and o.algorithm in team]:
                    found = self.search(field, team, own, hardware)
                    settings = [field.entrants[order.algorithm] for order in own]
                    rows.update(zip(own, self.judged(case, settings, found, hardware), strict=True))
        whole = [order._asdict() | rows[order] for order in orders]
        columns = {
            name: np.array([row.get(name) for row in whole], float if kind == "double" else object)
            for name, kind in self.columns.items()
        }
        return Rows(columns, {})


@dataclass(frozen=True)
class ObjectiveRunner(Runner[Searched]):
    """Runs searches for one objective, and measures their gaps to the optimum."""

    columns = COLUMNS

    #: Only to measure gaps by. NaN where none is known.
    optima: dict[str, float]

    def search(
        self, field: Field, team: tuple[str, ...], orders: Sequence[Order], hardware: Hardware
    ) -> list[Searched]:
        first = field.entrants[team[0]]
        if len(team) == 1:
            tasks = [searching.Task(field.study, order.run) for order in orders]
            return searching.search(tasks, first, hardware, no_tick)
        starts = [(field.study, start) for start in field.starts(team, orders)]
        together = Portfolio(tuple(field.entrants[name].method for name in team))
        return searching.on_device(starts, together, first.by_epsilon, hardware, no_tick)

    def judged(
        self, case: str, settings: Sequence[Settings], found: Sequence[Searched], hardware: Hardware
    ) -> list[dict[str, object]]:
        study, optimum, points = self.fields[case].study, self.optima[case], [f.x for f in found]
        hardware = sized_for(hardware, study, 1)
        verdicts = verdicts_with_pivoting([study] * len(points), points, hardware)
        return [
            run_columns(own, each.used, each.seconds, each.note)
            | point_columns(study, verdict)
            | _progress(each, own, verdict.objective(study.model), verdict.feasible, optimum)
            for own, each, verdict in zip(settings, found, verdicts, strict=True)
        ]


def _progress(
    found: Searched, settings: Settings, objective: float, feasible: bool, optimum: float
) -> dict[str, object]:
    """Return a run's objective, gap, convergence curve, and evaluations to each target."""
    *_, feasible_objective, used = found.trace.T
    gaps = gap(feasible_objective, optimum)
    return {
        "objective": objective,
        "gap": gap(np.float64(objective), optimum) if feasible else np.nan,
        "curve": json.dumps(json_ready(found.after(checkpoints(settings.budget))[:, 2])),
        **{name: used[gaps <= share].min(initial=np.inf) for name, share in TARGETS.items()},
    }


def run_columns(settings: Settings, used: int, seconds: float, note: str) -> dict[str, object]:
    return {
        "seed": settings.seed,
        "population": settings.population,
        "evaluations": used,
        "seconds": seconds,
        "note": note,
    }


def point_columns(study: Study, verdict: Verdict) -> dict[str, object]:
    point = describe.assessment(study, verdict)
    return {
        "feasible": point.feasible,
        "status": Outcome(verdict).status,
        "reason": point.reason,
        "breaks_q_limits": verdict.breaks(study.model, "gen_q"),
        "violation_pu": verdict.violation,
        "controls": json.dumps(json_ready(point.controls)),
    }
