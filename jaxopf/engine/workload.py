"""Estimate the size of a job, for `auto` to choose its device."""

from collections.abc import Sequence

from jaxopf.engine.settings import Settings
from jaxopf.runtime.hardware import Workload
from jaxopf.search.plain.task import Optimizer
from jaxopf.study.definition import Study

#: A search's candidates are far apart, and take as long as so many near ones. A verdict and a
#: refinement take as long as the others, and as many of a GPU's rounds as the last.
_SEARCHED_FLOWS, _JUDGED_FLOWS, _REFINED_FLOWS, _REFINED_ROUNDS = 2, 100, 500, 30
#: A generation with PV-PQ switching has so many times the launches.
_Q_LIMIT_ROUNDS = 3


def workload(searches: Sequence[tuple[Study, Settings]], runs: int) -> Workload:
    """Size up so many runs of each search. A GPU compiles each one apart."""
    if any(isinstance(s.algorithm, Optimizer) and s.generations for _, s in searches):
        return Workload()  # its runs go one after another, often a candidate at a time
    parts = [_of_search(study, settings, runs) for study, settings in searches]
    seconds, tasks, rounds, programs, efficiency = zip(*parts, strict=True)
    # Each study has a verdict and a refiner too.
    others = len({study for study, _ in searches}) * (1 + bool(searches[0][1].refiner))
    return Workload(sum(seconds), sum(tasks), sum(rounds), sum(programs) + others, min(efficiency))


def _of_search(study: Study, settings: Settings, runs: int) -> Workload:
    scored, refines = settings.budget if settings.generations else 0, bool(settings.refiner)
    flows = _SEARCHED_FLOWS * scored + _JUDGED_FLOWS + _REFINED_FLOWS * refines
    rounds = scored / settings.population * (_Q_LIMIT_ROUNDS if study.model.q_limited else 1)
    of_flows = study.model.network.workload(runs * flows, rounds + _REFINED_ROUNDS * refines)
    return of_flows._replace(tasks=runs, programs=int(scored > 0))
