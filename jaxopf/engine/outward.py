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

#: From some directions and an amount along each: whether each has a flow, and its [limits] of
#: excess, which is at most 0 where a limit holds.
Probe = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Edges(NamedTuple):
    """For each direction."""

    #: The most at which all was seen to hold.
    amount: np.ndarray
    #: What breaks just past that: the place of a limit, NO_FLOW or NO_LIMIT.
    limit: np.ndarray


def first_breaks(
    probe: Probe, count: int, excess: np.ndarray, unit: float, most: float, tick: Tick = no_tick
) -> Edges:
    """Step outward from 0, where the limits have this `excess`, and then narrow each bracket.

    Bisection alone could miss a limit that breaks and holds again, as a voltage does that rises
    and falls. So a step ends where the line through the last two points takes a limit past 0. That
    line lies over a concave excess, and a convex one stays broken. Steps near 0 are up to `unit`.
    """
    low, high = np.zeros(count), np.full(count, np.inf)
    at_low, at_high = np.tile(excess, (count, 1)), np.zeros((count, len(excess)))
    has_flow, trial = np.zeros(count, bool), np.full(count, _FIRST_STEP * unit)
    going = np.arange(count)
    while len(going):
        for k, converged, found in zip(going, *probe(going, trial[going]), strict=False):
            width = high[k] - low[k]
            if converged and not (found > 0).any():
                reach = (trial[k] - low[k]) * (_crossings(at_low[k], found).min(initial=np.inf) - 1)
                low[k], at_low[k] = trial[k], found
                longest = max(unit, _GROWTH * low[k])
                trial[k] += np.clip(_OVERSHOOT * reach, _LEAST_STEP * longest, longest)
            else:
                high[k], at_high[k], has_flow[k] = trial[k], found, converged
            if high[k] < np.inf:
                share = 0.5
                if has_flow[k] and high[k] - low[k] <= width / 2:  # false position, while it pays
                    share = _crossings(at_low[k], at_high[k]).min()
                    share += _PUSH * np.sign(0.5 - share)
                trial[k] = low[k] + share * (high[k] - low[k])
        is_done = (high - low <= _RELATIVE_WIDTH * (low + unit)) | (np.isinf(high) & (low > most))
        tick(is_done[going].sum())
        going = np.flatnonzero(~is_done)
    limit = np.where(np.isinf(high), NO_LIMIT, NO_FLOW)
    for k in np.flatnonzero(has_flow):
        limit[k] = _crossings(at_low[k], at_high[k]).argmin()
    return Edges(low, limit)


def _crossings(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return where each rising line through two excesses is 0, with the two at 0 and 1."""
    rise = second - first
    return np.divide(-first, rise, out=np.full(len(rise), np.inf), where=rise > 0)
