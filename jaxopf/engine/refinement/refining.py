"""Refine many points, judge each answer afresh, and try again where the first attempt fails."""

from collections.abc import Sequence
from functools import partial
from importlib import import_module

import numpy as np
from jax import Array

from jaxopf.algebra.phasor import Phasor
from jaxopf.engine.judging import verdicts
from jaxopf.engine.progress import Tick, no_tick, scaled
from jaxopf.engine.refinement import barrier
from jaxopf.engine.settings import INTERIOR_POINT, Settings, suits_interior_point
from jaxopf.model.model import Model
from jaxopf.model.verdict import Verdict, cold_start
from jaxopf.optimum import kernels, screening
from jaxopf.optimum.attempts import COLD, WARM, Attempt, Refinement, attempt_from
from jaxopf.optimum.directions import without_waste
from jaxopf.refine.interior_point import CUT_OFF, INFEASIBLE, ITERATION_LIMIT, OPTIMAL, STALLED
from jaxopf.runtime.hardware import Hardware, Lane
from jaxopf.study import confine

#: Relative gains: the refiner's own precision, and one that matters to a user.
_PRECISION, _CLEAR_GAIN = 1e-8, 1e-6

_ROUND_SHARE = 0.25
#: How often a box grows, fourfold each time, before the objective is taken to fall without end.
_MAX_WIDENINGS = 6

_STATUSES = {
    OPTIMAL: "optimal",
    INFEASIBLE: "infeasible",
    STALLED: "stalled",
    ITERATION_LIMIT: "iteration_limit",
}


def compile_ahead(model: Model, count: int, settings: Settings, hardware: Hardware) -> None:
    only_sites = not confine.at_sites(model, model.controls.lower).controls.has_freedom
    is_idle = only_sites and bool(model.controls.choices)
    if settings.refiner == INTERIOR_POINT and suits_interior_point(model) and not is_idle:
        attempt = Attempt(model, model, model.controls.lower, cold_start(model))
        barrier.compile_ahead(screening.with_watched_outages(attempt, hardware), count, hardware)


def run_once(
    attempts: Sequence[Attempt], settings: Settings, hardware: Hardware, tick: Tick = no_tick
) -> list[Refinement]:
    """Refine each attempt, and go on in a wider box where a side that is no limit stopped it."""
    pending = {k: _in_wider_box(a, a.x) or a for k, a in enumerate(attempts)}
    refinements = _in_boxes(list(pending.values()), settings, hardware, tick)
    for number in range(_MAX_WIDENINGS + 1):
        wider = {k: _in_wider_box(a, refinements[k].verdict.x) for k, a in pending.items()}
        pending = {k: attempt for k, attempt in wider.items() if attempt}
        for k in pending:
            if refinements[k].status in ("optimal", "infeasible"):  # true of the box alone
                refinements[k] = refinements[k]._replace(status="stalled")
        if not pending or number == _MAX_WIDENINGS:
            break
        onward = [
            attempt_from(a.model, a.region, refinements[k].verdict)._replace(
                origin=a.origin, watched=refinements[k].watched
            )
            for k, a in pending.items()
        ]
        for k, new in zip(pending, _in_boxes(onward, settings, hardware, no_tick), strict=True):
            iterations = refinements[k].iterations + new.iterations
            refinements[k] = better_of(
                attempts[k].model, new._replace(iterations=iterations), refinements[k]
            )
    return refinements


def _in_wider_box(attempt: Attempt, x: np.ndarray) -> Attempt | None:
    """Return the attempt in a wider box, or None if x needs none."""
    region = confine.with_wider_box(attempt.region, attempt.model, x)
    return None if region is None else attempt._replace(region=region)


def _in_boxes(
    attempts: Sequence[Attempt], settings: Settings, hardware: Hardware, tick: Tick
) -> list[Refinement]:
    """Refine each attempt within its region, by the refiner that suits the problem."""
    if not attempts:
        return []
    attempts = [a._replace(region=confine.without_far_limits(a.region)) for a in attempts]
    # A sweep's objectives may bring in a term that the study's own lacked.
    if settings.refiner != INTERIOR_POINT or not suits_interior_point(attempts[0].model):
        return _first_order(attempts, settings, hardware, tick)
    if not screening.is_screened(attempts[0].model):
        again = partial(_interior_point, hardware=hardware, tick=no_tick)
        pairs = zip(attempts, _interior_point(attempts, hardware, tick), strict=True)
        return [
            without_waste(a, refined, again, partial(_improves, a.model)) for a, refined in pairs
        ]
    return _screened(attempts, hardware, tick)


def _screened(attempts: Sequence[Attempt], hardware: Hardware, tick: Tick) -> list[Refinement]:
    """Refine a security-constrained (N-1) OPF in rounds of contingency screening.

    The number of rounds is not known, so each fills a share of what is left of the bar.
    """
    refinements: dict[int, Refinement] = {}
    pending, number, left = dict(enumerate(attempts)), 0, 1.0
    while pending:
        share, left = left * _ROUND_SHARE, left * (1 - _ROUND_SHARE)
        shapes = {k: screening.shape(attempt, hardware) for k, attempt in pending.items()}
        for shape in set(shapes.values()):
            group = {k: attempt for k, attempt in pending.items() if shapes[k] == shape}
            answers = _interior_point(list(group.values()), hardware, scaled(tick, share))
            for k, new in zip(group, answers, strict=True):
                earlier = refinements[k].iterations if k in refinements else 0
                refinements[k] = new._replace(iterations=earlier + new.iterations)
        rounds = {k: screening.next_round(a, refinements[k], number) for k, a in pending.items()}
        pending, number = {k: attempt for k, attempt in rounds.items() if attempt}, number + 1
        tick(left * (len(rounds) - len(pending)))
    return [refinements[k] for k in range(len(attempts))]


def _interior_point(
    attempts: Sequence[Attempt], hardware: Hardware, tick: Tick
) -> list[Refinement]:
    """Run the interior-point method, and check each answer with a fresh power flow."""
    answers = barrier.minimise(
        [screening.with_watched_outages(a, hardware) for a in attempts], hardware, tick
    )
    pairs = list(zip(attempts, answers, strict=True))
    ended = [(attempt, a) for attempt, a in pairs if a.status != CUT_OFF]
    points = [
        (a.x, screening.voltages_of_all_topologies(attempt, a.voltage)) for attempt, a in ended
    ]
    judged = iter(_judged([attempt for attempt, _ in ended], points, hardware))
    return [
        _given_up(attempt, a)
        if a.status == CUT_OFF
        else Refinement(
            next(judged),
            _STATUSES[int(a.status)],
            attempt.origin,
            int(a.iterations),
            float(a.kkt_residual),
            a.price,
            np.asarray(a.sensitivity),
            attempt.watched,
            tuple(map(np.ravel, a.site_prices)),
            discharge=None if a.discharge is None else np.asarray(a.discharge),
            duals=screening.duals(attempt, hardware, np.asarray(a.multipliers)),
        )
        for attempt, a in pairs
    ]


def _given_up(attempt: Attempt, answer: kernels.Refined) -> Refinement:
    """Return the rival's point for an attempt that was cut off, with the least it could reach."""
    assert attempt.rival is not None and answer.floor is not None
    effort = int(answer.iterations), float(answer.kkt_residual)
    return Refinement(attempt.rival, "cut_off", attempt.origin, *effort, floor=float(answer.floor))


def _first_order(
    attempts: Sequence[Attempt], settings: Settings, hardware: Hardware, tick: Tick
) -> list[Refinement]:
    """Refine by Adam or the user's optax optimizer, and check each answer afresh."""

    def work(lane: Lane, *task: object) -> tuple[Array, Phasor]:
        x, voltage = lane.call(kernels.first_order_refine, *task, optimizer=settings.optimizer)
        x.block_until_ready()
        tick(lane.count)
        return x, voltage

    import_module("optax")  # no background thread may be the first to import a module
    steps = np.int32(settings.refine_steps)
    models = [attempt.smooth_region.planned_for(hardware.wide) for attempt in attempts]
    if not hardware.wide:  # a CPU takes a step in half the time with the kernels of a batch
        models = [model.for_batches(wide=False) for model in models]
    inputs = [(model, a.x, a.voltage, steps) for model, a in zip(models, attempts, strict=True)]
    answers = hardware.map(work, inputs, 16 * attempts[0].model.network.candidate_bytes)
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
    return _retried(attempts, run_once(attempts, settings, hardware, tick), settings, hardware)


def _retried(
    attempts: Sequence[Attempt],
    refinements: list[Refinement],
    settings: Settings,
    hardware: Hardware,
) -> list[Refinement]:
    """Retry the attempts that call for it, and keep the better point of each."""
    second = {
        k: _second_attempt(a, refinements[k])
        for k, a in enumerate(attempts)
        if settings.refiner == INTERIOR_POINT
    }
    retries = {k: attempt for k, attempt in second.items() if attempt is not None}
    for k, again in zip(retries, run_once(list(retries.values()), settings, hardware), strict=True):
        refinements[k] = better_of(attempts[k].model, refinements[k], again)
    return refinements


def _second_attempt(first: Attempt, outcome: Refinement) -> Attempt | None:
    """Return a second attempt, from another start or barrier parameter, or None if none helps."""
    region, first = first.region, first._replace(watched=outcome.watched)
    if outcome.status == "optimal" and outcome.verdict.feasible:
        # A large barrier smooths the ripple away, and may slide out of the search's valley.
        rippled = (
            "cost" in region.weights and region.active_cost and region.active_cost.valve is not None
        )
        return first._replace(barrier=WARM if first.barrier == COLD else COLD) if rippled else None
    if outcome.status == "infeasible" and outcome.watched:
        return None  # each round of its screening was a fresh attempt
    rest = first.from_rest()
    return first.from_middle() if first.origin == rest.origin else rest


def with_restart(
    attempts: Sequence[Attempt], settings: Settings, hardware: Hardware, tick: Tick
) -> list[Refinement]:
    """Refine each attempt, and restart once from the middle of each region.

    Smooth studies have local optima too.
    """
    middles = {attempt.region_key: attempt.from_middle() for attempt in attempts}
    both = [*attempts, *middles.values()]  # in one stack, which a GPU takes in the time of one
    first = run_once(both, settings, hardware, scaled(tick, len(attempts) / len(both)))
    refinements = _retried(attempts, first[: len(attempts)], settings, hardware)
    restarts = dict(zip(middles, first[len(attempts) :], strict=True))
    return [
        better_of(a.model, refinement, restarts[a.region_key])
        for a, refinement in zip(attempts, refinements, strict=True)
    ]


def beats(model: Model, new: Refinement, old: Refinement, gain: float = _PRECISION) -> bool:
    """Tell whether one point is better by more than the refiner's own precision."""
    (violation, objective), (old_violation, old_objective) = (
        r.verdict.rank(model) for r in (new, old)
    )
    if violation or old_violation:
        return violation < old_violation * (1 - 1e-3)
    return objective < old_objective - gain * abs(old_objective)


def _improves(model: Model, new: Refinement, old: Refinement) -> bool:
    """Tell whether a new point is better or newly certified, and is the one to keep."""
    is_news = beats(model, new, old) or new.status == "optimal" != old.status
    return is_news and better_of(model, old, new) is new


def better_of(model: Model, old: Refinement, new: Refinement) -> Refinement:
    """Return the better of two refinements.

    Keep the old point in a tie. Only a clear gain is worth giving up a certified optimum.
    """
    old_certified, new_certified = (r.status == "optimal" for r in (old, new))
    if new_certified and not old_certified:
        return old if beats(model, old, new, _CLEAR_GAIN) else new
    gain = _CLEAR_GAIN if old_certified and not new_certified else _PRECISION
    return new if beats(model, new, old, gain) else old
