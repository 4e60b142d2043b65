"""The runs of a comparison of fronts. Each point of a front is judged by a fresh power flow."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxopf.answers.comparisons.columns import FRONT_COLUMNS, front_checkpoints
from jaxopf.engine import fronts as plain_fronts
from jaxopf.engine.fronts import archives
from jaxopf.engine.judging import verdicts_with_pivoting
from jaxopf.engine.pipeline import sized_for
from jaxopf.engine.settings import Settings, choose_settings
from jaxopf.io.documents import json_ready
from jaxopf.jobs.comparisons.runner import ComparedStudy, Order, Runner, point_columns, run_columns
from jaxopf.jobs.pareto import find_front, values_of
from jaxopf.runtime.hardware import Hardware
from jaxopf.search import front_measures
from jaxopf.search.front_measures import Archive, Scale, SearchedFront
from jaxopf.search.plain.task import Optimizer
from jaxopf.search.portfolio import Portfolio
from jaxopf.study.definition import Study

#: A rough study's front takes its choices, and its concave parts, from so many searches.
_ROUGH_RUNS = 4
_MOST_POPULATION, _LEAST_GENERATIONS = 200, 100


def refined_front(
    study: Study, terms: list[str], points: int, hardware: Hardware, progress: bool
) -> list[list[float]]:
    """Return a study's reference front: the values of the points that `pareto` finds."""
    search = study.spec.search
    settings = choose_settings(
        study,
        "rao3",
        for_front=True,
        population=min(search.population, _MOST_POPULATION),
        generations=max(search.generations, _LEAST_GENERATIONS),
        runs=_ROUGH_RUNS if study.is_rough else 1,
    )
    front = find_front(study, terms, settings, points, sized_for(hardware, study, points), progress)
    return list(np.stack([front.points[term] for term in terms], axis=1).tolist())


@dataclass(frozen=True)
class FrontRunner(Runner[SearchedFront]):
    """Runs searches for fronts, and measures their hypervolume, IGD+ and spacing."""

    columns = FRONT_COLUMNS

    terms: list[str]
    #: The most in a run's front.
    points: int
    #: Each study's reference front, which is only to measure by.
    refined: dict[str, list[list[float]]]

    def search(
        self,
        compared: ComparedStudy,
        group: tuple[str, ...],
        orders: Sequence[Order],
        hardware: Hardware,
    ) -> list[SearchedFront]:
        first = compared.algorithms[group[0]]
        marks = front_checkpoints(first.budget).tolist()
        if isinstance(first.algorithm, Optimizer):
            return [
                plain_fronts.run(compared.study, self.terms, first, order.run, marks, hardware)
                for order in orders
            ]
        methods = tuple(compared.algorithms[name].front_method for name in group)
        method = methods[0] if len(group) == 1 else Portfolio(methods)
        return archives(
            compared.study, self.terms, compared.starts(group, orders), method, marks, hardware
        )

    def judged(
        self,
        case: str,
        settings: Sequence[Settings],
        finished: Sequence[SearchedFront],
        hardware: Hardware,
    ) -> list[dict[str, object]]:
        study = self.by_case[case].study
        refined = np.reshape(self.refined[case], (-1, len(self.terms)))
        hardware = sized_for(hardware, study, self.points)
        rows = []
        for run_settings, front in zip(settings, finished, strict=True):
            row, dropped = self._front(study, front.archive, refined, hardware)
            lost = f"{dropped:,} of its points failed a fresh power flow, and are left out"
            note = "; ".join(filter(None, [front.note, lost if dropped else ""]))
            rows.append(run_columns(run_settings, front.used, front.seconds, note) | row)
        return rows

    def _front(
        self, study: Study, archive: Archive, refined: np.ndarray, hardware: Hardware
    ) -> tuple[dict[str, object], int]:
        """Return a run's columns, and how many of its points a fresh power flow did not confirm."""
        x, values = archive.front()
        scale = Scale.of(refined if len(refined) else values)
        chosen = list(x[front_measures.covering(scale(values), self.points)])
        assert archive.nearest is not None
        candidates = chosen or [archive.nearest]
        judged = verdicts_with_pivoting([study] * len(candidates), candidates, hardware)
        feasible = [verdict for verdict in judged if verdict.feasible]
        kept = [
            feasible[row] for row in front_measures.non_dominated(values_of(feasible, self.terms))
        ]
        front = values_of(kept, self.terms)
        best = min(judged, key=lambda verdict: verdict.violation)
        if kept:
            best = kept[front_measures.compromise(np.nan_to_num(scale(front)))]
        terms = np.where(np.isfinite(best.violation), values_of([best], self.terms)[0], np.nan)
        row = point_columns(study, best) | {
            "points": len(front),
            "front": json.dumps(json_ready(front)),
            "terms": json.dumps(json_ready(dict(zip(self.terms, terms, strict=True)))),
            "curve": "[]",
        }
        if len(refined):
            history = [scale(then) for then in archive.history()]
            curve = [
                front_measures.hypervolume(p[front_measures.covering(p, self.points)])
                for p in history
            ]
            row |= {
                "hypervolume": front_measures.hypervolume(scale(front)),
                "igd_plus": front_measures.igd_plus(scale(front), scale(refined)),
                "spacing": front_measures.spacing(scale(front)),
                "curve": json.dumps(curve),
            }
        return row, len(chosen) - len(feasible) if chosen else 0
