"""Run the population search for many tasks."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopf.engine import kernels
from jaxopf.engine.progress import Tick
from jaxopf.engine.settings import Settings
from jaxopf.model.model import Model
from jaxopf.runtime.hardware import Hardware, Lane
from jaxopf.search.driver import MAX_STRETCH
from jaxopf.study.definition import Study


class Task(NamedTuple):
    """One run on one study. The tasks of a call share a structure and their objective's terms."""

    study: Study
    run: int


class Searched(NamedTuple):
    #: The best feasible candidate, or if there was none the best by fitness.
    x: np.ndarray
    #: [generations + 1, 3]: best fitness, its objective, and the best feasible objective.
    history: np.ndarray


def stretches(generations: int) -> Iterator[int]:
    """Split the first population and the generations into stretches that share a Jacobian.

    Early ones are short because the population moves fast. A longer run starts with the same ones.
    """
    done = 0
    while done <= generations:
        count = min(max(4, done), MAX_STRETCH, generations + 1 - done)
        done += count
        yield count


def first_population(settings: Settings, run: int, size: int) -> tuple[Any, ...]:
    """Return the run's key, which depends on the seed and its number alone, and the given rows."""
    key_data = np.random.SeedSequence(settings.seed, spawn_key=(run,)).generate_state(2)
    given = np.pad(settings.start, [(0, size - len(settings.start)), (0, 0)])
    return key_data, given, np.int32(len(settings.start))


def search(
    tasks: Sequence[Task], settings: Settings, hardware: Hardware, tick: Tick
) -> list[Searched]:
    """Tick once for each generation of each task."""
    study = tasks[0].study
    tiling = study.tiling(hardware)

    def work(lane: Lane, model: Model, *first: np.ndarray) -> Any:
        model, lanes = lane.place(model), first[-1].shape
        run = lane.call(kernels.begin_search, model.controls, *first, algorithm=settings.algorithm)
        histories: list[Any] = []
        for count in stretches(settings.generations):
            previous = run
            run, history = lane.call(
                kernels.advance_search, model, run, np.full(lanes, count, np.int32),
                algorithm=settings.algorithm, shared_draws=settings.shared_draws, tiling=tiling,
            )  # fmt: skip
            histories.append((history, count))
            # Waiting one stretch behind keeps the device busy, and the bar and Ctrl-C prompt.
            previous.generation.block_until_ready()
            tick(count * first[-1].size)
        parts = [np.asarray(history)[..., :count, :] for history, count in histories]
        return run.best, run.best_feasible, np.concatenate(parts, axis=-2)

    inputs = [
        (t.study.model, *first_population(settings, t.run, settings.population)) for t in tasks
    ]
    found = hardware.map(work, inputs, study.candidate_bytes * settings.population)
    return [
        Searched(feasible.x if np.isfinite(feasible.rank) else best.x, history)
        for best, feasible, history in found
    ]
