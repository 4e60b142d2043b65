"""Run the interior-point method on hardware, in chunks short enough for a bar and Ctrl-C."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from jaxopf.algebra.ldl.pattern import Pattern, pattern
from jaxopf.algebra.phasor import Phasor
from jaxopf.engine.progress import Tick
from jaxopf.model.model import Model
from jaxopf.optimum import kernels
from jaxopf.optimum.attempts import Attempt
from jaxopf.optimum.sizes import chain_values, dense_values, is_all_sparse
from jaxopf.optimum.sparse.devices import sized
from jaxopf.optimum.sparse.program import is_local
from jaxopf.refine.interior_point import RUNNING, TOLERANCE
from jaxopf.runtime.compiler import import_lapack
from jaxopf.runtime.hardware import Hardware, Lane, one_blas_thread

#: A chunk is about this many numbers' worth of iterations, which is around half a second.
_CHUNK_VALUES = 10_000_000
#: Each call takes fresh memory for all periods, which costs as much as an iteration.
_LEAST_OVER_PERIODS = 4
_BYTES_PER_VALUE = 200
#: A problem of over so many buses, counted in every flow, gets the higher limit on iterations.
_LARGE_PROBLEM, _MAX_ITERATIONS = 1000, (200, 500)


def _calls_lapack(model: Model) -> bool:
    return not is_all_sparse(model) or bool(sized(model) or model.periods)


def _suited(hardware: Hardware, model: Model) -> Hardware:
    """Take tasks in bulk if the study has sites.

    Sites are valued by the hundred, and on a small grid a call costs as much as its work.
    """
    return replace(hardware, in_bulk=True) if model.controls.choices else hardware


def _pattern(model: Model, hardware: Hardware) -> Pattern | None:
    """Return the sparsity pattern of the KKT system, or None if the problem is not local."""
    network = model.network
    if not is_local(model):
        return None
    return pattern(network.n_buses, network.from_bus, network.to_bus, hardware.wide)


def _cutoff(attempt: Attempt) -> np.float64 | None:
    """Return the objective that an attempt must be able to beat, or else give up.

    Only a study with sites has a cutoff in its programs.
    """
    model = attempt.model
    if not model.controls.choices:
        return None
    # A box that is narrower than the limits may hide the optimum.
    if attempt.rival is None or not np.array_equal(model.control_limits, model.controls[:2]):
        return np.float64(np.inf)
    return np.float64(attempt.rival.objective(model))


def _task(attempt: Attempt, blocks: Pattern | None, hardware: Hardware) -> tuple[object, ...]:
    """Return an attempt's arguments for the interior-point kernels."""
    buses = attempt.region.network.n_buses * attempt.region.network.n_periods * attempt.n_topologies
    limit = _MAX_ITERATIONS[buses > _LARGE_PROBLEM]
    start = attempt.x, attempt.voltage, np.float64(attempt.barrier), np.int32(limit)
    in_turn = blocks and not hardware.wide and not is_all_sparse(attempt.region)
    in_use = np.int32(attempt.n_topologies) if in_turn else None
    return (
        attempt.smooth_region.planned_for(hardware.wide),
        blocks,
        in_use,
        *start,
        _cutoff(attempt),
    )


def _values(attempt: Attempt, blocks: Pattern | None) -> int:
    """Count the numbers that one interior-point step keeps in memory."""
    model = attempt.region
    if blocks and is_all_sparse(model):
        sizes = sum(len(placed.sizes or ()) for placed in model.side_by_side().placed)
        per_period = 30 * blocks.n_blocks + 2 * sizes * (model.network.n_buses + sizes)
        return per_period * model.network.n_periods + chain_values(model)
    return dense_values(model, attempt.n_topologies)


def minimise(attempts: Sequence[Attempt], hardware: Hardware, tick: Tick) -> list[kernels.Refined]:
    """Run the interior-point method from each attempt.

    The attempts share one shape, and so one pattern of branches.
    """
    model = attempts[0].region
    blocks = _pattern(model, hardware)
    is_sparse, values = is_all_sparse(model), max(_values(a, blocks) for a in attempts)
    chunk = max(_LEAST_OVER_PERIODS if model.periods else 1, _CHUNK_VALUES // values)

    def work(
        lane: Lane, model: Model, blocks: Pattern | None, in_use: object, *start: np.ndarray
    ) -> kernels.Refined:
        now, shown = lane.call(kernels.begin_interior_point, model, blocks, *start), 0.0
        count = np.full(start[2].shape, chunk, np.int32)
        while True:
            now, answer = lane.call(
                kernels.advance_interior_point, model, blocks, now, count, in_use
            )
            running = np.ravel(answer.status)[: lane.count] == RUNNING
            if not running.any():
                tick(lane.count - shown)
                return answer
            done = lane.count * _share_done(np.ravel(answer.kkt_residual)[: lane.count].max())
            tick(max(0.0, done - shown))
            shown = max(shown, done)

    tasks = [_task(attempt, blocks, hardware) for attempt in attempts]
    with one_blas_thread() if _calls_lapack(model) else nullcontext():
        return _suited(hardware, model).map(work, tasks, _BYTES_PER_VALUE * values, brief=is_sparse)


def _share_done(kkt_residual: float) -> float:
    """Estimate progress from the KKT residual.

    The residual falls from about 100 to the tolerance, at a roughly steady rate.
    """
    return math.log(100 / np.fmin(kkt_residual, 100)) / math.log(100 / TOLERANCE)


def compile_ahead(attempt: Attempt, count: int, hardware: Hardware) -> None:
    """Compile the interior-point programs on a spare core, by running no iteration."""
    blocks = _pattern(attempt.region, hardware)

    def work(
        lane: Lane, model: Model, blocks: Pattern | None, in_use: object, *start: np.ndarray
    ) -> Phasor:
        now = lane.call(kernels.begin_interior_point, model, blocks, *start)
        count = np.zeros(start[2].shape, np.int32)
        _, answer = lane.call(kernels.advance_interior_point, model, blocks, now, count, in_use)
        return answer.voltage

    tasks, size = [_task(attempt, blocks, hardware)] * count, _values(attempt, blocks)
    if _calls_lapack(attempt.region):
        import_lapack()
    _suited(hardware, attempt.region).compile_ahead(
        work, tasks, _BYTES_PER_VALUE * size, is_all_sparse(attempt.region)
    )
