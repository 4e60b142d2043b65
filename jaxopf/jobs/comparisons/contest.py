"""The runs of a comparison. Each is a search alone, judged by a fresh power flow."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxopf.answers import describe
from jaxopf.answers.comparisons.columns import COLUMNS, TARGETS, checkpoints, gap
from jaxopf.engine import searching, user_code
from jaxopf.engine.judging import verdicts_with_pivoting
from jaxopf.engine.pipeline import Outcome, sized_for
from jaxopf.engine.progress import no_tick
from jaxopf.engine.settings import Settings
from jaxopf.io.documents import plain
from jaxopf.io.sweep_folder import Rows
from jaxopf.jobs.sweeps.work import BatchRows, Code
from jaxopf.model.verdict import Verdict
from jaxopf.runtime.hardware import Hardware
from jaxopf.search.driver import Searched
from jaxopf.search.portfolio import Portfolio
from jaxopf.study.definition import Study
from jaxopf.study.solved_grid import solved

_FEWEST_RUNS_PER_CORE, _MOST_RUNS_PER_CORE, _RUNS_PER_GPU = 2, 32, 256


class Order(NamedTuple):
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
        """On a CPU, the built-in algorithms of one population share a program."""
        found = defaultdict(list)
        for name, settings in self.entrants.items():
            shares = isinstance(settings.algorithm, str) and not hardware.wide
            found[settings.population if shares else name].append(name)
        return list(map(tuple, found.values()))

    def search(
        self, team: tuple[str, ...], orders: Sequence[Order], hardware: Hardware
    ) -> list[Searched]:
        first = self.entrants[team[0]]
        if len(team) == 1:
            tasks = [searching.Task(self.study, order.run) for order in orders]
            return searching.search(tasks, first, hardware, no_tick)
        starts = [
            (self.study, searching.start_of(self.entrants[name], run, team.index(name)))
            for _, name, run in orders
        ]
        together = Portfolio(tuple(self.entrants[name].method for name in team))
        return searching.on_device(starts, together, first.by_epsilon, hardware, no_tick)


@dataclass(frozen=True)
class Contest:
    fields: dict[str, Field]
    #: Only to measure gaps by. NaN where none is known.
    optima: dict[str, float]
    codes: list[Code]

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
                    rows |= self._judged(own, field.search(team, own, hardware), hardware)
        columns = {name: [rows[order].get(name) for order in orders] for name in COLUMNS}
        kinds = {name: float if kind == "double" else object for name, kind in COLUMNS.items()}
        return Rows({name: np.array(values, kinds[name]) for name, values in columns.items()}, {})

    def _judged(
        self, orders: Sequence[Order], found: Sequence[Searched], hardware: Hardware
    ) -> dict[Order, dict[str, object]]:
        study, entrants = self.fields[orders[0].case]
        points, optimum = [each.x for each in found], self.optima[orders[0].case]
        hardware = sized_for(hardware, study, 1)  # a comparison may grow, and its rows must stay
        verdicts = verdicts_with_pivoting([study] * len(points), points, hardware)
        return {
            order: order._asdict()
            | _progress(each, entrants[order.algorithm], optimum)
            | _point(study, verdict, optimum)
            for order, each, verdict in zip(orders, found, verdicts, strict=True)
        }


def _progress(found: Searched, settings: Settings, optimum: float) -> dict[str, object]:
    *_, feasible_objective, used = found.trace.T
    gaps = gap(feasible_objective, optimum)
    return {
        "seed": settings.seed,
        "population": settings.population,
        "evaluations": found.used,
        "seconds": found.seconds,
        "note": found.note,
        "curve": json.dumps(plain(found.after(checkpoints(settings.budget))[:, 2])),
        **{name: used[gaps <= share].min(initial=np.inf) for name, share in TARGETS.items()},
    }


def _point(study: Study, verdict: Verdict, optimum: float) -> dict[str, object]:
    point = describe.assessment(study, verdict, solved(study, verdict))
    return {
        "objective": point.objective,
        "feasible": point.feasible,
        "gap": gap(np.float64(point.objective), optimum) if point.feasible else np.nan,
        "status": Outcome(verdict, np.zeros((0, 3))).status,
        "reason": point.reason,
        "violation_pu": verdict.violation,
        "controls": json.dumps(plain(point.controls)),
    }
