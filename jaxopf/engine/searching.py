"""Run the population search for many tasks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from itertools import chain, repeat
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxopf.engine import kernels, plain
from jaxopf.engine.progress import Tick, scaled
from jaxopf.engine.settings import Settings
from jaxopf.model.model import Model
from jaxopf.model.tiling import Tiling
from jaxopf.runtime.activity import Stopwatch
from jaxopf.runtime.hardware import Hardware, Lane, one_blas_thread
from jaxopf.runtime.packing import Packed
from jaxopf.search.algorithm import UserMethod
from jaxopf.search.driver import MAX_CHUNK, Best, Run, Searched, Start
from jaxopf.search.method import Method, Stepping
from jaxopf.search.plain.task import Optimizer
from jaxopf.study.definition import Study

Record = TypeVar("Record")


class Task(NamedTuple):
    """One run on one study. The tasks of a call share a structure and their objective's terms."""

    study: Study
    run: int


def in_chunks(
    lane: Lane,
    advance: Callable[..., tuple[Run, Record]],
    model: Model,
    run: Run,
    method: Stepping[Any, Any],
    tiling: Tiling,
) -> Iterator[tuple[Run, Record, np.ndarray]]:
    """Spend the budget. After each chunk, give the run, its record, and how many it scored."""
    placed = lane.place(model if tiling.wide else Packed.of(model))
    used, budget = np.asarray(run.used), np.asarray(run.budget)
    # So many generations share each Jacobian. At first few, as the population moves fast.
    counts = chain([4, 4, 8, 16], repeat(MAX_CHUNK))
    while (used < budget).any():
        count = np.full(used.shape, next(counts), np.int32)
        run, record = lane.call(advance, placed, run, count, method=method, tiling=tiling)
        used, before = np.asarray(run.used), used
        yield run, record, used - before


def start_of(settings: Settings, run: int, choice: int = 0) -> Start:
    """Return a run's start: its random key, the user's warm starts, and its budget."""
    given = np.pad(settings.start, [(0, settings.population - len(settings.start)), (0, 0)])
    counts = (np.array(count, np.int64) for count in (len(settings.start), settings.budget, choice))
    return Start(settings.key_data(run), given, *counts)


def search(
    tasks: Sequence[Task], settings: Settings, hardware: Hardware, tick: Tick
) -> list[Searched]:
    """Run each task's search, and return what it reached. Tick once for each task."""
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
    """Run compiled searches, and return each one's best point, a feasible one if it has any."""
    study, population = starts[0][0], len(starts[0][1].given)
    tiling, per_evaluation = (
        study.tiling(hardware),
        scaled(tick, 1 / max(1, int(starts[0][1].budget))),
    )

    def work(
        lane: Lane, model: Model, start: Start
    ) -> tuple[Best, Best, np.ndarray, np.ndarray, np.ndarray]:
        watch, shape = Stopwatch(), start.budget.shape
        run = lane.call(
            kernels.begin_search, model.controls, start, method=method, by_epsilon=by_epsilon
        )
        traces: list[np.ndarray] = []
        had_nan = np.zeros(shape, bool)
        chunks = in_chunks(lane, kernels.advance_search, model, run, method, tiling)
        for run, trace, scored in chunks:
            traces.append(np.asarray(trace))
            if isinstance(method, UserMethod):  # a look after each chunk costs its program nothing
                had_nan |= np.isnan(np.asarray(run.x)).any((-2, -1))
            per_evaluation(np.ravel(scored)[: lane.count].sum())
        seconds = np.full(shape, watch.seconds() / lane.count)
        assert run.leaders is not None
        best, best_feasible, _ = run.leaders
        return best, best_feasible, np.concatenate(traces, axis=-2), seconds, had_nan

    hardware = replace(hardware, unoptimized_code=False)  # a run is the same in a job of any size
    inputs = [(of_task.model.for_batches(hardware.wide), start) for of_task, start in starts]
    with one_blas_thread() if method.is_dense else nullcontext():
        finished = hardware.map(work, inputs, study.model.network.search_bytes(population))
    return [
        Searched(
            np.asarray((feasible if np.isfinite(feasible.rank) else best).x),
            trace[trace[:, -1] > 0],
            int(trace[:, -1].max()),
            float(seconds),
            "some of its candidates held NaN, and ranked last" if had_nan else "",
        )
        for best, feasible, trace, seconds, had_nan in finished
    ]


def _starting_point(task: Task, settings: Settings, hardware: Hardware) -> np.ndarray:
    """Return where a run with no search begins.

    The first runs take the user's starts, or the middle of the ranges; the rest are random.
    """
    controls = task.study.model.controls
    if task.run < len(settings.start):
        x = settings.start[task.run]
    elif task.run == 0:
        x = (controls.lower + controls.upper) / 2
    else:
        x = np.random.default_rng([settings.seed, task.run]).uniform(controls.lower, controls.upper)
    if task.study.model.q_limited and not settings.refiner:  # a refiner starts from any voltages
        reached, _ = plain.scorer(task.study, settings, hardware)(x[None])
        return reached[0]
    return plain.snapped(controls, x[None], hardware)[0]
