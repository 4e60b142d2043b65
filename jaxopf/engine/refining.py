"""Refine many points, judge each answer afresh, and try again where the first attempt fails."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from jax import Array
from threadpoolctl import ThreadpoolController

from jaxopf.engine import kernels
from jaxopf.engine.judging import verdicts
from jaxopf.engine.progress import Tick, no_tick
from jaxopf.engine.settings import INTERIOR_POINT, Settings
from jaxopf.flow.phasor import Phasor
from jaxopf.model.controls import Steps, Zones
from jaxopf.model.model import Model
from jaxopf.model.natural_start import natural_start
from jaxopf.model.verdict import Verdict, cold_start
from jaxopf.refine.interior_point import INFEASIBLE, ITERATION_LIMIT, OPTIMAL, STALLED
from jaxopf.runtime.hardware import Hardware, Lane

#: First barriers: for any start, for the optimum of a similar problem, and for a near optimum.
COLD, SIMILAR, WARM = 1.0, 3e-2, 1e-3

#: Relative gains: the refiner's own precision, and one that matters to a user.
_PRECISION, _CLEAR_GAIN = 1e-8, 1e-6

_STATUSES = {
    OPTIMAL: "optimal",
    INFEASIBLE: "infeasible",
    STALLED: "stalled",
    ITERATION_LIMIT: "iteration_limit",
}


class Attempt(NamedTuple):
    #: The model that judges the answer, and the narrowed one that is optimized.
    model: Model
    region: Model
    x: np.ndarray
    voltage: Phasor
    barrier: float = COLD
    origin: str = "the point given"

    @property
    def region_key(self) -> tuple[int, bytes]:
        """Equal for the runs of one study that chose the same zones and fuels."""
        bounds = *self.region.controls[:2], self.region.bands["slack_p"].upper.ravel()
        return id(self.model), np.concatenate(bounds).tobytes()

    def from_middle(self) -> "Attempt":
        middle = (self.region.controls.lower + self.region.controls.upper) / 2
        return self._replace(
            x=middle,
            voltage=cold_start(self.region),
            barrier=COLD,
            origin="the middle of the ranges",
        )

    def from_rest(self) -> "Attempt":
        x, voltage = natural_start(self.region)
        return self._replace(x=x, voltage=voltage, barrier=COLD, origin="the grid at rest")


class Refinement(NamedTuple):
    verdict: Verdict
    status: str
    origin: str
    iterations: int
    kkt_residual: float
    #: The optimum's derivatives in the loads and the controls, from the interior-point method.
    price: Phasor | None = None
    sensitivity: np.ndarray | None = None


def attempt_from(model: Model, region: Model, verdict: Verdict, barrier: float = COLD) -> Attempt:
    attempt = Attempt(model, region, verdict.x, verdict.voltage, barrier)
    return attempt if verdict.converged[0] else attempt.from_rest()


def _inputs(attempt: Attempt, last: np.generic) -> tuple[Model, np.ndarray, Phasor, np.generic]:
    """Steps and zones are met through the bounds, so dropping them saves a compile."""
    region = attempt.region
    controls = region.controls._replace(
        steps=Steps._make([None] * 5), zones=Zones._make([None] * 4)
    )
    bands = {group: band for group, band in region.bands.items() if group not in ("step", "zone")}
    bare = replace(region, bands=bands, controls=controls)
    return bare, attempt.x, attempt.voltage, last


def compile_ahead(model: Model, settings: Settings, hardware: Hardware) -> None:
    if settings.refiner == INTERIOR_POINT:
        attempt = Attempt(model, model, model.controls.lower, cold_start(model))
        hardware.compile_ahead(kernels.interior_point_refine, *_inputs(attempt, np.float64(COLD)))


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (JAX's Cholesky is SciPy's, which must be loaded to be found)

    return ThreadpoolController()


def _one_blas_thread() -> AbstractContextManager[object]:
    """Each core has its own task, and BLAS threads would spin against them."""
    return _blas().limit(limits=1, user_api="blas")


def run_once(
    attempts: Sequence[Attempt], settings: Settings, hardware: Hardware, tick: Tick = no_tick
) -> list[Refinement]:
    """Make each attempt once."""
    if not attempts:
        return []
    refine = _interior_point if settings.refiner == INTERIOR_POINT else _first_order
    with _one_blas_thread():
        return refine(attempts, settings, hardware, tick)


def _bytes_each(model: Model, columns: int) -> int:
    return 200 * columns * (columns + 2 * model.network.n_buses * model.network.n_topologies)


def _interior_point(
    attempts: Sequence[Attempt], settings: Settings, hardware: Hardware, tick: Tick
) -> list[Refinement]:
    def work(lane: Lane, *task: object) -> kernels.Refined:
        answer = lane.call(kernels.interior_point_refine, *task)
        tick(answer.status.block_until_ready().size)
        return answer

    model, inputs = attempts[0].model, [_inputs(a, np.float64(a.barrier)) for a in attempts]
    answers = hardware.map(work, inputs, _bytes_each(model, model.n_controls))
    judged = _judged(attempts, [(answer.x, answer.voltage) for answer in answers], hardware)
    return [
        Refinement(
            verdict,
            _STATUSES[int(a.status)],
            attempt.origin,
            int(a.iterations),
            float(a.kkt_residual),
            a.price,
            np.asarray(a.sensitivity),
        )
        for verdict, attempt, a in zip(judged, attempts, answers, strict=True)
    ]


def _first_order(
    attempts: Sequence[Attempt], settings: Settings, hardware: Hardware, tick: Tick
) -> list[Refinement]:
    def work(lane: Lane, *task: object) -> tuple[Array, Phasor]:
        x, voltage = lane.call(kernels.first_order_refine, *task, optimizer=settings.optimizer)
        tick(math.prod(x.block_until_ready().shape[:-1]))
        return x, voltage

    inputs = [_inputs(attempt, np.int32(settings.refine_steps)) for attempt in attempts]
    answers = hardware.map(work, inputs, _bytes_each(attempts[0].model, 100))
    return [
        Refinement(verdict, "approximate", attempt.origin, settings.refine_steps, np.nan)
        for verdict, attempt in zip(_judged(attempts, answers, hardware), attempts, strict=True)
    ]


def _judged(
    attempts: Sequence[Attempt], answers: Sequence[tuple[Array, Phasor]], hardware: Hardware
) -> list[Verdict]:
    points, hints = [np.asarray(x) for x, _ in answers], [voltage for _, voltage in answers]
    return verdicts([attempt.model for attempt in attempts], points, hardware, hints)


def run_with_retry(
    attempts: Sequence[Attempt], settings: Settings, hardware: Hardware, tick: Tick = no_tick
) -> list[Refinement]:
    """Make each attempt, and a second one where the first may have missed."""
    found = run_once(attempts, settings, hardware, tick)
    second = {
        k: _second(a, found[k])
        for k, a in enumerate(attempts)
        if settings.refiner == INTERIOR_POINT
    }
    retries = {k: attempt for k, attempt in second.items() if attempt is not None}
    for k, again in zip(retries, run_once(list(retries.values()), settings, hardware), strict=True):
        found[k] = better_of(attempts[k].model, found[k], again)
    return found


def _second(first: Attempt, outcome: Refinement) -> Attempt | None:
    region = first.region
    if outcome.status == "optimal" and outcome.verdict.feasible:
        # A large barrier smooths the ripple away, and may slide out of the search's valley.
        rippled = (
            "cost" in region.weights and region.active_cost and region.active_cost.valve is not None
        )
        return first._replace(barrier=WARM if first.barrier == COLD else COLD) if rippled else None
    rest = first.from_rest()
    return first.from_middle() if first.origin == rest.origin else rest


def with_second_opinion(
    attempts: Sequence[Attempt], settings: Settings, hardware: Hardware, tick: Tick
) -> list[Refinement]:
    """Also refine once from the middle of each region: smooth studies have local optima too."""
    middles = {attempt.region_key: attempt.from_middle() for attempt in attempts}
    found = run_with_retry(attempts, settings, hardware, tick)
    opinions = dict(zip(middles, run_once(list(middles.values()), settings, hardware), strict=True))
    return [
        better_of(a.model, own, opinions[a.region_key])
        for a, own in zip(attempts, found, strict=True)
    ]


def beats(model: Model, new: Refinement, old: Refinement, gain: float = _PRECISION) -> bool:
    """Tell whether one point is better by more than the refiner's own precision."""
    (violation, objective), (old_violation, old_objective) = (
        r.verdict.rank(model) for r in (new, old)
    )
    if violation or old_violation:
        return violation < old_violation * (1 - 1e-3)
    return objective < old_objective - gain * abs(old_objective)


def better_of(model: Model, old: Refinement, new: Refinement) -> Refinement:
    """Keep the old point in a tie. Only a clear gain is worth giving up a certified optimum."""
    old_certified, new_certified = (r.status == "optimal" for r in (old, new))
    if new_certified and not old_certified:
        return old if beats(model, old, new, _CLEAR_GAIN) else new
    gain = _CLEAR_GAIN if old_certified and not new_certified else _PRECISION
    return new if beats(model, new, old, gain) else old
