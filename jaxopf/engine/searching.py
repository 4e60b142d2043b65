"""Run the population search for many tasks."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from jaxopf.engine import kernels, plain
from jaxopf.engine.progress import Tick, scaled
from jaxopf.engine.settings import Settings
from jaxopf.model.model import Model
from jaxopf.runtime.activity import Stopwatch
from jaxopf.runtime.hardware import Hardware, Lane, one_blas_thread
from jaxopf.runtime.packing import Packed
from jaxopf.search.algorithm import Own
from jaxopf.search.driver import MAX_STRETCH, Best, Searched, Start
from jaxopf.search.method import Method
from jaxopf.search.plain.task import Optimizer
from jaxopf.study.definition import Study


class Task(NamedTuple):
    """One run on one study. The tasks of a call share a structure and their objective's terms."""

    study: Study
    run: int


def stretches() -> Iterator[int]:
    """How many generations share each Jacobian. At first few, as the population moves fast."""
    return chain([4, 4, 8, 16], repeat(MAX_STRETCH))


def start_of(settings: Settings, run: int, choice: int = 0) -> Start:
    given = np.pad(settings.start, [(0, settings.population - len(settings.start)), (0, 0)])
    counts = (np.array(count, np.int64) for count in (len(settings.start), settings.budget, choice))
    return Start(settings.key_data(run), given, *counts)


def search(
    tasks: Sequence[Task], settings: Settings, hardware: Hardware, tick: Tick
) -> list[Searched]:
    """Tick once for each task."""
    if not settings.generations:
        return [Searched(_starting_point(task, settings, hardware)) for task in tasks]
    if isinstance(settings.algorithm, Optimizer):
        return [plain.run(task.study, settings, task.run, hardware, tick) for task in tasks]
    starts = [(task.study, start_of(settings, task.run)) for task in tasks]
    return on_device(starts, settings.method, settings.by_epsilon, hardware, tick)


def on_device(
    starts: Sequence[tuple[Study, Start]],
    method: Method,
    by_epsilon: bool,
    hardware: Hardware,
    tick: Tick,
) -> list[Searched]:
    study, population = starts[0][0], len(starts[0][1].given)
    tiling, per_evaluation = (
        study.tiling(hardware),
        scaled(tick, 1 / max(1, int(starts[0][1].budget))),
    )

    def work(
        lane: Lane, model: Model, start: Start
    ) -> tuple[Best, Best, np.ndarray, np.ndarray, np.ndarray]:
        watch, shape = Stopwatch(), start.budget.shape
        placed = lane.place(model if hardware.wide else Packed.of(model))
        run = lane.call(
            kernels.begin_search, model.controls, start, method=method, by_epsilon=by_epsilon
        )
        traces: list[np.ndarray] = []
        used, counts = np.zeros(shape, np.int64), stretches()
        had_nan = np.zeros(shape, bool)
        while (used < start.budget).any():
            count = np.full(shape, next(counts), np.int32)
            run, trace = lane.call(
                kernels.advance_search, placed, run, count, method=method, tiling=tiling
            )
            traces.append(np.asarray(trace))
            used, before = np.asarray(run.used), used
            if isinstance(method, Own):  # a look after each stretch costs its program nothing
                had_nan |= np.isnan(np.asarray(run.x)).any((-2, -1))
            per_evaluation(np.ravel(used - before)[: lane.count].sum())
        seconds = np.full(shape, watch.seconds() / lane.count)
        return run.best, run.best_feasible, np.concatenate(traces, axis=-2), seconds, had_nan

    hardware = replace(hardware, in_haste=False)  # a run is the same in a job of any size
    inputs = [(each.model.for_batches(hardware.wide), start) for each, start in starts]
    with one_blas_thread() if method.is_dense else nullcontext():
        found = hardware.map(work, inputs, study.model.network.candidate_bytes * population)
    return [
        Searched(
            np.asarray((feasible if np.isfinite(feasible.rank) else best).x),
            trace[trace[:, -1] > 0],
            int(trace[:, -1].max()),
            float(seconds),
            "some of its candidates held NaN, and ranked last" * bool(had_nan),
        )
        for best, feasible, trace, seconds, had_nan in found
    ]


def _starting_point(task: Task, settings: Settings, hardware: Hardware) -> np.ndarray:
    """With no search: the user's starts, or the middle of the ranges; then random points."""
    controls = task.study.model.controls
    if task.run < len(settings.start):
        x = settings.start[task.run]
    elif task.run == 0:
        x = (controls.lower + controls.upper) / 2
    else:
        x = np.random.default_rng([settings.seed, task.run]).uniform(controls.lower, controls.upper)
    if settings.refiner:  # which starts as well from any voltages
        return plain.snapped(controls, x[None], hardware)[0]
    return plain.repaired(task.study, x[None], hardware)[0]
