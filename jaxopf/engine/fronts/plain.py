"""Run a plain Python optimizer that searches for a front."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxopf.engine import kernels, plain
from jaxopf.engine.settings import Settings
from jaxopf.runtime.hardware import Hardware
from jaxopf.search.fronts.archive import Archive, Found
from jaxopf.search.plain.front_task import FrontTask
from jaxopf.search.plain.task import Optimizer, Scored, spend
from jaxopf.study.definition import Study


def run(
    study: Study,
    terms: Sequence[str],
    settings: Settings,
    number: int,
    checkpoints: Sequence[int],
    hardware: Hardware,
) -> Found:
    assert isinstance(settings.algorithm, Optimizer)
    evaluate, shares = plain.scorer(study, settings, hardware), _penalty_shares(study, terms)

    def score(x: np.ndarray) -> tuple[np.ndarray, Scored]:
        x, scores = evaluate(x)
        scores = jax.tree.map(np.asarray, scores)
        values = np.stack([scores.metrics[term] for term in terms], axis=1)
        fitness, objective = (
            np.asarray(part)[:, None] for part in (scores.fitness, scores.objective)
        )
        violation = kernels.sure_violation(np.asarray(scores.violation))
        if study.model.feasibility_first:
            fitness = np.where(np.asarray(scores.feasible)[:, None], values, fitness)
        else:
            fitness = values + shares * (fitness - np.nan_to_num(objective))
        return x, Scored(fitness, values, violation)

    archive = Archive(study.model.n_controls, len(terms), checkpoints)
    task = FrontTask(score, terms, archive, *plain.task_rules(study, settings, number))
    with jax.default_device(hardware.devices[0]):  # for an optimizer that is written in JAX
        seconds, note = spend(settings.algorithm, task)
    return Found(archive, task.used, seconds, note)


def _penalty_shares(study: Study, terms: Sequence[str]) -> np.ndarray:
    """Each term takes the penalty that it would have as the only objective."""
    alone = [study.weighted({term: 1.0}) for term in terms]
    whole, *own = (each.model.bands["control"].penalty for each in (study, *alone))
    return np.array(own) / whole if whole else np.ones(len(terms))
