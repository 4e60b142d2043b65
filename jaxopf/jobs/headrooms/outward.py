"""Find where a limit first breaks along each of several directions, all in one batch."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxopf.engine.progress import Tick, no_tick

#: In place of a limit: the power flow is lost first, or nothing stops a direction.
NO_FLOW, NO_LIMIT = -1, -2
#: A step is at most this share of the way so far, and the first this share of the `unit`.
_GROWTH, _FIRST_STEP = 0.25, 1 / 16
#: A step aims so far past where a limit should break, and is at least this share of the longest.
_OVERSHOOT, _LEAST_STEP = 1.02, 1 / 200
#: An estimate within a bracket moves this share of it towards the far end, so that end moves too.
_PUSH = 1 / 64
_RELATIVE_WIDTH = 1e-8
#: An excess this large just past an edge did not rise there, but jumped.
_JUMP_PU = 1e-4

#: From some directions and an amount along each: whether each has a flow, and its [limits] of
#: excess, which is at most 0 where a limit holds.
Probe = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Edge(NamedTuple):
    """Where a direction stops being feasible, and why."""

    #: The largest amount that was seen to be feasible.
    amount: float
    #: What breaks just past that: the place of a limit, NO_FLOW or NO_LIMIT.
    limit: int
    #: Whether the flow is lost there, or an excess jumps. The solver may be the cause of either.
    is_sudden: bool


class Span(NamedTuple):
    """How far to go along a direction, and in what steps."""

    #: Steps near 0 are up to this long.
    unit: float
    #: Past this, steps may double the way. Nothing stops what has passed the `most`.
    far: float
    most: float
    least: float = 0.0


def first_breaks(
    probe: Probe, count: int, excess: np.ndarray, span: Span, tick: Tick = no_tick
) -> list[Edge]:
    """Step outward from where the limits have this `excess`, and then narrow each bracket.

    Bisection alone could miss a limit that breaks and holds again, as a voltage does that rises
    and falls. So a step ends where the line through the last two points takes a limit past 0. That
    line lies over a concave excess, and a convex one stays broken.
    """
    low, high = np.full(count, span.least), np.full(count, np.inf)
    at_low, at_high = np.tile(excess, (count, 1)), np.zeros((count, len(excess)))
    has_flow, trial, going = np.zeros(count, bool), low + _FIRST_STEP * span.unit, np.arange(count)
    while len(going):
        for k, converged, at_trial in zip(going, *probe(going, trial[going]), strict=True):
            width = high[k] - low[k]
            if converged and not (at_trial > 0).any():
                to_crossing = (trial[k] - low[k]) * (
                    _crossings(at_low[k], at_trial).min(initial=np.inf) - 1
                )
                low[k], at_low[k] = trial[k], at_trial
                longest = max(span.unit, low[k] * (_GROWTH if low[k] < span.far else 1))
                trial[k] += np.clip(_OVERSHOOT * to_crossing, _LEAST_STEP * longest, longest)
            else:
                high[k], at_high[k], has_flow[k] = trial[k], at_trial, converged
            if high[k] < np.inf:
                share = 0.5
                if has_flow[k] and high[k] - low[k] <= width / 2:  # false position, while it pays
                    share = _crossings(at_low[k], at_high[k]).min()
                    share += _PUSH * np.sign(0.5 - share)
                trial[k] = low[k] + share * (high[k] - low[k])
        is_narrow = high - low <= _RELATIVE_WIDTH * (low + span.unit)
        is_done = is_narrow | (np.isinf(high) & (low > span.most))
        tick(is_done[going].sum())
        going = np.flatnonzero(~is_done)

    def edge(k: int) -> Edge:
        if not has_flow[k]:
            is_lost = bool(high[k] < np.inf)
            return Edge(float(low[k]), NO_FLOW if is_lost else NO_LIMIT, is_lost)
        limit = int(_crossings(at_low[k], at_high[k]).argmin())
        return Edge(float(low[k]), limit, bool(at_high[k].max() > _JUMP_PU))

    return list(map(edge, range(count)))


def _crossings(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return where each rising line through two excesses is 0, with the two at 0 and 1."""
    rise = second - first
    return np.divide(-first, rise, out=np.full(len(rise), np.inf), where=rise > 0)
