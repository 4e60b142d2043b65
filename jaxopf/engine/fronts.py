"""Run multi-objective searches for a Pareto front, by built-in algorithms or plain optimizers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxopf.engine import kernels, plain
from jaxopf.engine.searching import in_chunks
from jaxopf.engine.settings import Settings
from jaxopf.model.model import Model
from jaxopf.model.tiling import Tiling
from jaxopf.runtime.activity import Stopwatch
from jaxopf.runtime.hardware import Hardware, Lane
from jaxopf.search.driver import MAX_CHUNK, Run, Start
from jaxopf.search.front_measures import Archive, SearchedFront
from jaxopf.search.fronts import FrontMethod, Members
from jaxopf.search.method import Stepping
from jaxopf.search.plain.task import FrontTask, Optimizer, Scored, spend
from jaxopf.study.definition import Study

# Built-in algorithms, many runs at once.


def last_members(
    study: Study, starts: Sequence[Start], method: FrontMethod, hardware: Hardware
) -> list[np.ndarray]:
    """Search, and return each run's final front, the least violating candidate first."""

    def work(lane: Lane, model: Model, start: Start) -> Members:
        for run, _, _ in _chunks(lane, model, start, method, study.tiling(hardware)):
            state = run.state
        return method.kept(state)

    return [members.x for members in _map(work, study, starts, hardware)]


def archives(
    study: Study,
    terms: Sequence[str],
    starts: Sequence[Start],
    method: Stepping[Any, Members],
    checkpoints: Sequence[int],
    hardware: Hardware,
) -> list[SearchedFront]:
    """Search, and return each run's archive of the best that it scored, in this order of terms."""
    order = [sorted(terms).index(term) for term in terms]

    def work(lane: Lane, model: Model, start: Start) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        watch, shape = Stopwatch(), start.budget.shape
        kept: Any = np.empty(shape, object)  # which `Hardware.map` takes apart like any array
        real = list(np.ndindex(shape))[: lane.count]
        for task in real:
            kept[task] = Archive(study.model.n_controls, len(terms), checkpoints)
        for run, record, scored in _chunks(lane, model, start, method, study.tiling(hardware)):
            on_host, used = list(map(np.asarray, record)), np.asarray(run.used)
            for task in real:
                x, values, violation = (
                    part[task].reshape(-1, *part.shape[len(shape) + 2 :])[: scored[task]]
                    for part in on_host
                )
                kept[task].add(x, values[:, order], kernels.sure_violation(violation), used[task])
        return kept, used, np.full(shape, watch.seconds() / lane.count)

    return [
        SearchedFront(np.asarray(kept).item(), int(used), float(seconds))
        for kept, used, seconds in _map(work, study, starts, hardware)
    ]


def _map(
    work: Callable[[Lane, Model, Start], Any],
    study: Study,
    starts: Sequence[Start],
    hardware: Hardware,
) -> list[Any]:
    model, given = study.model.for_batches(hardware.wide), starts[0].given
    pairs = 4 * (2 * len(given)) ** 2
    size = model.network.search_bytes(len(given)) + MAX_CHUNK * given.nbytes + 4 * pairs
    hardware = replace(hardware, unoptimized_code=False)  # a run is the same in a job of any size
    return hardware.map(work, [(model, start) for start in starts], size)


def _chunks(
    lane: Lane, model: Model, start: Start, method: Stepping[Any, Members], tiling: Tiling
) -> Iterator[tuple[Run, Members, np.ndarray]]:
    """Begin a search for a front, and iterate over its chunks of generations."""
    run = lane.call(
        kernels.begin_front, model.controls, start, method=method, terms=len(model.weights)
    )
    return in_chunks(lane, kernels.advance_front, model, run, method, tiling)


# Plain Python optimizers, one run at a time.


def run(
    study: Study,
    terms: Sequence[str],
    settings: Settings,
    number: int,
    checkpoints: Sequence[int],
    hardware: Hardware,
) -> SearchedFront:
    """Run a plain optimizer once, and return the archive of its non-dominated points."""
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
    return SearchedFront(archive, task.used, seconds, note)


def _penalty_shares(study: Study, terms: Sequence[str]) -> np.ndarray:
    """Return each term's share of the penalty: what it would have as the only objective."""
    alone = [study.weighted({term: 1.0}) for term in terms]
    whole, *single = (weighted.model.bands["control"].penalty for weighted in (study, *alone))
    return np.array(single) / whole if whole else np.ones(len(terms))
