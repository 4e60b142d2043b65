"""Chance constraints by iterative constraint tightening (Roald and Andersson, 2018).

Each limit moves in by its margin: the distance from its quantity at the forecast to the sampled
quantile. The optimum is refined again until the margins converge. Limits are data, so no round
compiles.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxopf.engine import progress
from jaxopf.engine.judging import verdicts
from jaxopf.engine.pipeline import Outcome, optimize, refined
from jaxopf.engine.risk.sampler import Purpose, Sampled, Sampler
from jaxopf.engine.searching import Task
from jaxopf.engine.settings import INTERIOR_POINT, Settings, choose_settings
from jaxopf.model.limits import OF_BRANCHES, USER_PREFIX
from jaxopf.model.model import FEASIBILITY_TOLERANCE_PU, RAMP
from jaxopf.model.verdict import Verdict
from jaxopf.optimum.attempts import SIMILAR
from jaxopf.optimum.degeneracy import BINDING_TOLERANCE_PU
from jaxopf.runtime.hardware import Hardware
from jaxopf.study import confine
from jaxopf.study.definition import Study

#: Points that are this close have the same risk.
SAME_DISPATCH_PU = 1e-4
#: Margins have converged once none that matters changes by more than this share of itself.
_CONVERGED_SHARE = 0.01
#: After so many rounds margins only grow, which ends a cycle; and after so many there is no other.
_FREE_ROUNDS, _MOST_ROUNDS = 6, 12
#: A rough study's first optimum is the best of so many searches, of at least so many generations.
_ROUGH_RUNS, _ROUGH_GENERATIONS = 4, 100
_VARYING = ("slack_p", "gen_q", "load_v", RAMP, *OF_BRANCHES)


class Untightened(NamedTuple):
    """The optimum with no margins, and its samples."""

    verdict: Verdict
    sampled: Sampled | None


class Tightened(NamedTuple):
    """A study with its limits tightened by margins, and its optimum within them."""

    #: The study with its margins, and what was refined in it.
    study: Study
    outcomes: list[Outcome]
    #: [sides] in p.u., and whether the two margins of its limit leave it no range.
    margins: np.ndarray
    crossed: np.ndarray
    rounds: int = 0
    #: The risk that each limit was given.
    share: float = np.nan
    untightened: Untightened | None = None

    @property
    def best(self) -> Verdict:
        return min(
            (outcome.final for outcome in self.outcomes), key=lambda v: v.rank(self.study.model)
        )


def safe_optimum(sampler: Sampler, hardware: Hardware, show: bool) -> Tightened:
    """Solve the chance-constrained OPF: find the optimum with no margins, and tighten.

    No setting of a later search has a say in this.
    """
    study = sampler.study
    generations = max(study.spec.search.generations, _ROUGH_GENERATIONS) * study.is_rough
    runs = _ROUGH_RUNS if study.is_rough else 1
    settings = choose_settings(study, "rao3", runs=runs, generations=generations)
    with progress.bar(show, "Finding the margins", 0):
        outcomes = optimize([Task(study, run) for run in range(runs)], settings, hardware)
        none = np.zeros(len(sampler.sides))
        best = Tightened(study, outcomes, none, none > 0).best
        start = Tightened(study, [o for o in outcomes if o.final is best], none, none > 0)
        if not best.feasible:
            return start._replace(untightened=Untightened(best, None))
        return _tighten(sampler, start, settings, hardware)


def safe_runs(sampler: Sampler, settings: Settings, hardware: Hardware, show: bool) -> Tightened:
    """Search and refine within the margins of the safe optimum.

    If refinement ends at another point, such as at other sites, the margins become that point's.
    """
    safe = safe_optimum(sampler, hardware, show)
    known = safe.best.x
    if settings.refiner and not (settings.generations or len(settings.start)):
        if settings.runs == 1 and settings.refiner == INTERIOR_POINT and not safe.study.is_rough:
            return safe  # that was this very job
        settings = replace(settings, start=known[None])
    tasks = [Task(safe.study, run) for run in range(settings.runs)]
    safe = safe._replace(outcomes=optimize(tasks, settings, hardware, show))
    has_moved = safe.best.feasible and np.abs(safe.best.x - known).max() > SAME_DISPATCH_PU
    if safe.rounds and settings.refiner and has_moved:
        return _tighten(sampler, safe, settings, hardware)
    return safe


def _tighten(sampler: Sampler, now: Tightened, settings: Settings, hardware: Hardware) -> Tightened:
    """Tighten limits by the best point's margins and refine again, until the margins converge."""
    varies, was_feasible = _varying(sampler), True
    for number in range(_MOST_ROUNDS):
        best = now.best
        if not best.converged.all() or not (best.feasible or was_feasible):
            break
        sampled = sampler.sample(best.x, Purpose.MARGINS)
        now = now._replace(
            untightened=now.untightened or Untightened(best, sampled._replace(excess=np.zeros(0)))
        )
        forecast = sampler.sides.excess(best)
        is_active = varies & (forecast + now.margins > -BINDING_TOLERANCE_PU)
        quantiles, share = _quantiles(sampler, sampled, is_active)
        margins = np.where(varies, quantiles - forecast, 0.0)
        margins = np.where(margins > FEASIBILITY_TOLERANCE_PU, margins, 0.0)
        margins = margins if number < _FREE_ROUNDS else np.maximum(margins, now.margins)
        has_moved = (
            np.abs(margins - now.margins) > _CONVERGED_SHARE * margins + FEASIBILITY_TOLERANCE_PU
        )
        matters = is_active | (quantiles > FEASIBILITY_TOLERANCE_PU)
        # The first round is never left out, or a search would meet limits with no margin.
        if now.rounds and not (has_moved & matters).any():
            break
        study, crossed = _with_margins(sampler, margins)
        outcomes = _refined_again(study, now.outcomes, settings, hardware)
        now = Tightened(study, outcomes, margins, crossed, now.rounds + 1, share, now.untightened)
        was_feasible = best.feasible
    return now


def _varying(sampler: Sampler) -> np.ndarray:
    """Mark the sides whose quantity can differ from one sample to the next."""
    units = sampler.study.structure.pg_units
    moving = np.flatnonzero(sampler.uncertainty.participation[:, units].any(0))
    return np.concatenate(
        [
            np.isin(sides.row, moving)
            if group == "control"
            else np.full(len(sides.row), group in _VARYING or group.startswith(USER_PREFIX))
            for group, sides in sampler.sides.by_group.items()
        ]
    )


def _quantiles(
    sampler: Sampler, sampled: Sampled, is_active: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return each side's excess that only its risk's share of samples passes, and that risk."""
    keys, excess, has_flow = (
        sampler.uncertainty.keys,
        sampled.excess,
        np.isfinite(sampled.metrics[0]),
    )
    assert keys.risk is not None
    if sampled.weights is not None:  # systematic resampling makes them weigh the same
        marks = (np.arange(sampled.size) + 0.5) / sampled.size * sampled.weights.sum()
        chosen = np.searchsorted(sampled.weights.cumsum(), marks)
        excess, has_flow = excess[:, chosen], has_flow[chosen]
    if not has_flow.any():
        return np.full(len(excess), -np.inf), keys.risk
    excess = excess if has_flow.all() else excess[:, has_flow]
    # A fresh sample passes the k-th largest of n with a probability of k / (n + 1).
    allowed = max(1, int(keys.risk * (sampled.size + 1)) - int((~has_flow).sum()))
    if not keys.joint:
        excess.partition(-allowed, axis=1)
        return excess[:, -allowed].astype(float), keys.risk
    ordered = np.sort(excess, axis=1)[:, : -allowed - 1 : -1]
    near = is_active | (ordered[:, 0] > FEASIBILITY_TOLERANCE_PU)
    excess = excess[near]

    def breaking(rank: int) -> int:
        """Count the samples that would break a limit, once the optimum has moved to the margins."""
        quantile = ordered[near, rank - 1]
        edge = np.where(is_active[near] | (quantile > 0), quantile, FEASIBILITY_TOLERANCE_PU)
        varies = ordered[near, 0] > ordered[near, -1]
        return int((excess[varies] >= edge[varies, None]).any(0).sum())

    rank = max(1, bisect_right(range(1, allowed + 1), allowed, key=breaking))
    return ordered[:, rank - 1].astype(float), rank / (sampled.size + 1)


def _with_margins(sampler: Sampler, margins: np.ndarray) -> tuple[Study, np.ndarray]:
    """Move each side in. Two that would pass each other meet between, and are marked."""
    model, crossed, start = sampler.study.model, [], 0
    for group, (flow, row, side) in sampler.sides.by_group.items():
        band, of_group = model.bands[group], margins[start : (start := start + len(row))]
        limits = np.array(band[:2])
        limits[side, row, flow] += np.where(side, -of_group, of_group)
        has_crossed = limits[0] > limits[1]
        crossed.append(has_crossed[row, flow] & (of_group > 0))
        middle = limits[:, has_crossed].mean(0)
        limits[:, has_crossed] = middle.clip(*np.array(band[:2])[:, has_crossed])
        if group == "control":
            source = model.periods.source if model.periods else np.s_[:: limits.shape[2]]
            model = confine.with_control_limits(
                model, *(bounds.ravel()[source] for bounds in limits)
            )
        else:
            tight = band._replace(lower=limits[0], upper=limits[1])
            model = replace(model, bands=model.bands | {group: tight})
    return replace(sampler.study, model=model), np.concatenate(crossed)


def _refined_again(
    study: Study, outcomes: Sequence[Outcome], settings: Settings, hardware: Hardware
) -> list[Outcome]:
    """Go on from each final point, and keep what its search reached."""
    count = len(outcomes)
    starts = verdicts([study.model] * count, [outcome.final.x for outcome in outcomes], hardware)
    given = [study] * count, list(map(Outcome, starts)), [SIMILAR] * count
    updated = []
    for old, new in zip(
        outcomes, refined(*given, settings, hardware, progress.no_tick, False), strict=True
    ):
        assert new.refinement is not None
        status = new.refinement.status if new.accepted or new.status == "optimal" else "stalled"
        refinement = new.refinement._replace(verdict=new.final, status=status)
        updated.append(old._replace(refinement=refinement, relaxed=new.relaxed, accepted=True))
    return updated
