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


class ComparedStudy(NamedTuple):
    """One study, and each algorithm's settings on it."""

    study: Study
    algorithms: dict[str, Settings]

    @property
    def methods(self) -> user_code.Methods:
        return {(name, settings.population): settings for name, settings in self.algorithms.items()}

    def program_groups(self, hardware: Hardware) -> list[tuple[str, ...]]:
        """Group the algorithms by program.

        On a CPU, the built-in algorithms of one population share a program.
        """
        groups = defaultdict(list)
        for name, settings in self.algorithms.items():
            shares = isinstance(settings.algorithm, str) and not hardware.wide
            groups[settings.population if shares else name].append(name)
        return list(map(tuple, groups.values()))

    def starts(self, group: tuple[str, ...], orders: Sequence[Order]) -> list[Start]:
        return [
            searching.start_of(self.algorithms[name], run, group.index(name))
            for _, name, run in orders
        ]


@dataclass(frozen=True)
class Runner(ABC, Generic[Finished]):
    """Computes a comparison's rows: it searches, and checks what each run reached."""

    #: Each column's Arrow type.
    columns: ClassVar[dict[str, str]]

    by_case: dict[str, ComparedStudy]
    codes: list[Code]

    @abstractmethod
    def search(
        self,
        compared: ComparedStudy,
        group: tuple[str, ...],
        orders: Sequence[Order],
        hardware: Hardware,
    ) -> list[Finished]: ...

    @abstractmethod
    def judged(
        self,
        case: str,
        settings: Sequence[Settings],
        finished: Sequence[Finished],
        hardware: Hardware,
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
        for case, compared in self.by_case.items():
            for group in compared.program_groups(hardware):
                if of_group := [o for o in orders if o.case == case and o.algorithm in group]:
                    finished = self.search(compared, group, of_group, hardware)
                    settings = [compared.algorithms[order.algorithm] for order in of_group]
                    rows.update(
                        zip(of_group, self.judged(case, settings, finished, hardware), strict=True)
                    )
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
        self,
        compared: ComparedStudy,
        group: tuple[str, ...],
        orders: Sequence[Order],
        hardware: Hardware,
    ) -> list[Searched]:
        first = compared.algorithms[group[0]]
        if len(group) == 1:
            tasks = [searching.Task(compared.study, order.run) for order in orders]
            return searching.search(tasks, first, hardware, no_tick)
        starts = [(compared.study, start) for start in compared.starts(group, orders)]
        together = Portfolio(tuple(compared.algorithms[name].method for name in group))
        return searching.on_device(starts, together, first.by_epsilon, hardware, no_tick)

    def judged(
        self,
        case: str,
        settings: Sequence[Settings],
        finished: Sequence[Searched],
        hardware: Hardware,
    ) -> list[dict[str, object]]:
        study, optimum, points = (
            self.by_case[case].study,
            self.optima[case],
            [f.x for f in finished],
        )
        hardware = sized_for(hardware, study, 1)
        verdicts = verdicts_with_pivoting([study] * len(points), points, hardware)
        return [
            run_columns(run_settings, searched.used, searched.seconds, searched.note)
            | point_columns(study, verdict)
            | _progress(
                searched, run_settings, verdict.objective(study.model), verdict.feasible, optimum
            )
            for run_settings, searched, verdict in zip(settings, finished, verdicts, strict=True)
        ]


def _progress(
    searched: Searched, settings: Settings, objective: float, feasible: bool, optimum: float
) -> dict[str, object]:
    """Return a run's objective, gap, convergence curve, and evaluations to each target."""
    *_, feasible_objective, used = searched.trace.T
    gaps = gap(feasible_objective, optimum)
    return {
        "objective": objective,
        "gap": gap(np.float64(objective), optimum) if feasible else np.nan,
        "curve": json.dumps(json_ready(searched.after(checkpoints(settings.budget))[:, 2])),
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
