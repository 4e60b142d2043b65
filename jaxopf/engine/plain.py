"""Run a plain Python optimizer over direct calls of the evaluator."""

from collections.abc import Callable
from functools import lru_cache

import jax
import numpy as np

from jaxopf.engine import kernels
from jaxopf.engine.batch_solver import BatchSolver
from jaxopf.engine.problem import evaluator
from jaxopf.engine.progress import Tick
from jaxopf.engine.settings import Settings
from jaxopf.model.batch import Evaluation, ScoredCandidates
from jaxopf.model.controls import Controls, repair
from jaxopf.runtime.hardware import Hardware
from jaxopf.search.driver import Scores, Searched
from jaxopf.search.plain import task as plain_task
from jaxopf.study.definition import Study

#: Candidates are repaired on the device so many at a time, which is one compile for any count.
_REPAIRED_ROWS = 64
#: The fitness that ranks last: above every other of that ranking, yet small enough to be squared
#: and summed.
_LAST_BY_PENALTY, _LAST_BY_FEASIBILITY = 1e30, 1e130


def run(study: Study, settings: Settings, number: int, hardware: Hardware, tick: Tick) -> Searched:
    """Run a plain optimizer once, as the run of this number, and return what it reached."""
    assert isinstance(settings.algorithm, plain_task.Optimizer)
    evaluate, scored = scorer(study, settings, hardware), 0

    def score(x: np.ndarray) -> tuple[np.ndarray, Scores]:
        nonlocal scored
        x, scores = evaluate(x)
        tick(len(x) / settings.budget)
        scored += len(x)
        return x, kernels.search_scores(scores)

    task = plain_task.ObjectiveTask(score, *task_rules(study, settings, number))
    with jax.default_device(hardware.devices[0]):  # for an optimizer that is written in JAX
        searched = plain_task.run(settings.algorithm, task)
    tick(1 - scored / settings.budget)
    return searched


def scorer(
    study: Study, settings: Settings, hardware: Hardware
) -> Callable[[np.ndarray], tuple[np.ndarray, Evaluation]]:
    """Make one run's scoring function, which returns the repaired candidates and their scores."""
    resident = _evaluator(study, hardware).resident(settings.population).afresh()

    def score(x: np.ndarray) -> tuple[np.ndarray, Evaluation]:
        x = snapped(study.model.controls, x, hardware)
        scores, reached = resident.solve(x)
        return x if reached is None else np.asarray(reached), scores

    return score


def task_rules(
    study: Study, settings: Settings, number: int
) -> tuple[tuple[np.ndarray, np.ndarray], int, int, int, float]:
    """Return a task's bounds, budget, population and seed, and the fitness that ranks last."""
    controls = study.model.controls
    seed = int(settings.key_data(number)[0] >> 1)  # libraries take no more than 31 bits
    last = _LAST_BY_FEASIBILITY if study.model.feasibility_first else _LAST_BY_PENALTY
    return (controls.lower, controls.upper), settings.budget, settings.population, seed, last


@lru_cache(maxsize=2)
def _evaluator(study: Study, hardware: Hardware) -> BatchSolver[ScoredCandidates]:
    return evaluator(study.model, hardware)


def snapped(controls: Controls, x: np.ndarray, hardware: Hardware) -> np.ndarray:
    """Repair candidates: into their ranges, onto steps and valid sites, and out of zones."""
    joined = controls.choices or controls.cone or controls.periods
    if not (len(controls.steps.control) or len(controls.zones.unit) or joined):
        return x.clip(controls.lower, controls.upper)
    padded, lane = np.pad(x, [(0, -len(x) % _REPAIRED_ROWS), (0, 0)]), hardware.first_lane()
    blocks = np.split(padded, len(padded) // _REPAIRED_ROWS)
    return np.concatenate([lane.call(repair, controls, block) for block in blocks])[: len(x)]
