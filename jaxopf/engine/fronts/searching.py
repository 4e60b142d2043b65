"""Run a built-in algorithm for fronts, for many runs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxopf.engine import kernels
from jaxopf.engine.searching import stretches
from jaxopf.model.model import Model
from jaxopf.runtime.activity import Stopwatch
from jaxopf.runtime.hardware import Hardware, Lane
from jaxopf.runtime.packing import Packed
from jaxopf.search.driver import MAX_STRETCH, Start
from jaxopf.search.fronts.archive import Archive, Found
from jaxopf.search.fronts.driver import Run
from jaxopf.search.fronts.members import FrontMethod, Members
from jaxopf.search.method import Stepping
from jaxopf.study.definition import Study


def last_members(
    study: Study, starts: Sequence[Start], method: FrontMethod, hardware: Hardware
) -> list[np.ndarray]:
    """Each run's own front at its end, the least violating candidate first."""

    def work(lane: Lane, model: Model, start: Start) -> Members:
        return method.kept(_run(lane, model, start, study, method, hardware, lambda *_: None).state)

    return [members.x for members in _map(work, study, starts, hardware)]


def archives(
    study: Study,
    terms: Sequence[str],
    starts: Sequence[Start],
    method: Stepping[Any, Members],
    checkpoints: Sequence[int],
    hardware: Hardware,
) -> list[Found]:
    """The best of all that each run scored, with the terms in this order."""
    order = [sorted(terms).index(term) for term in terms]

    def work(lane: Lane, model: Model, start: Start) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        watch, shape = Stopwatch(), start.budget.shape
        kept: Any = np.empty(shape, object)  # which `Hardware.map` takes apart like any array
        real = list(np.ndindex(shape))[: lane.count]
        for task in real:
            kept[task] = Archive(study.model.n_controls, len(terms), checkpoints)

        def keep(record: Members, before: np.ndarray, used: np.ndarray) -> None:
            on_host = list(map(np.asarray, record))
            for task in real:
                x, values, violation = (
                    part[task].reshape(-1, *part.shape[len(shape) + 2 :])[: (used - before)[task]]
                    for part in on_host
                )
                kept[task].add(x, values[:, order], kernels.sure_violation(violation), used[task])

        used = _run(lane, model, start, study, method, hardware, keep).used
        return kept, np.asarray(used), np.full(shape, watch.seconds() / lane.count)

    return [
        Found(np.asarray(kept).item(), int(used), float(seconds))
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
    size = model.network.candidate_bytes * len(given) + MAX_STRETCH * given.nbytes + 4 * pairs
    hardware = replace(hardware, in_haste=False)  # a run is the same in a job of any size
    return hardware.map(work, [(model, start) for start in starts], size)


def _run(
    lane: Lane,
    model: Model,
    start: Start,
    study: Study,
    method: Stepping[Any, Members],
    hardware: Hardware,
    keep: Callable[[Members, np.ndarray, np.ndarray], None],
) -> Run:
    """`keep` gets each stretch's candidates, and the evaluations used before and after it."""
    placed = lane.place(model if hardware.wide else Packed.of(model))
    run = lane.call(
        kernels.begin_front, model.controls, start, method=method, terms=len(model.weights)
    )
    used, counts, tiling = np.zeros_like(start.budget), stretches(), study.tiling(hardware)
    while (used < start.budget).any():
        count = np.full(used.shape, next(counts), np.int32)
        run, record = lane.call(
            kernels.advance_front, placed, run, count, method=method, tiling=tiling
        )
        used, before = np.asarray(run.used), used
        keep(record, before, used)
    return run
