"""N-1 security by screening: optimize with a few outages, judge all, add the broken, and repeat.

Each count of outages is a compile, so a set is filled up to one of few sizes with the outages that
come nearest to a limit.
"""

import numpy as np

from jaxopf.engine.attempts import Attempt, Refinement
from jaxopf.engine.barrier import MAX_DENSE_VALUES, dense_values
from jaxopf.flow.phasor import Phasor
from jaxopf.model.limits import CONTROL_GROUPS
from jaxopf.model.model import Model
from jaxopf.model.verdict import Verdict

#: Up to so many outages, one compile of them all costs less than screening.
_FEW_OUTAGES = 12
#: The smallest set, and the factor from each size to the next.
FIRST_SIZE, _GROWTH = 12, 3
#: How far from its limits an outage may be dropped, and after how many rounds a set only grows.
_ROOM_PU, _MAX_EXCHANGES = 1e-5, 8


def is_screened(model: Model) -> bool:
    return model.network.n_topologies - 1 > _FEW_OUTAGES


def narrowed(attempt: Attempt) -> Attempt:
    """Leave out of the region the outages that are not watched."""
    if not is_screened(attempt.model):
        return attempt
    kept, voltage = np.array([0, *attempt.watched]), attempt.voltage
    return attempt._replace(
        region=attempt.region.with_topologies(kept),
        voltage=Phasor(voltage.re[:, kept], voltage.im[:, kept]),
    )


def widened(attempt: Attempt, voltage: Phasor) -> Phasor:
    """Give every topology a voltage: its own if it was watched, and else the base case's."""
    if not is_screened(attempt.model):
        return voltage
    source, kept = (
        np.zeros(attempt.model.network.n_topologies, int),
        np.array([0, *attempt.watched]),
    )
    source[kept] = np.arange(len(kept))
    return Phasor(voltage.re[:, source], voltage.im[:, source])


def next_round(attempt: Attempt, found: Refinement, rounds: int) -> Attempt | None:
    """Return the attempt with other outages, or None if it has all that it needs or can hold."""
    model, verdict = attempt.model, found.verdict
    is_watched = np.isin(np.arange(len(verdict.holds)), np.array([0, *attempt.watched]))
    if (verdict.holds | is_watched).all() or not verdict.converged[0]:
        return None
    excess, size = _nearest_to_limits(model, verdict)[1:], len(attempt.watched)
    # An outage with room to spare does not shape the optimum, and can make way for a broken one.
    if (excess > -_ROOM_PU).sum() > size or rounds >= _MAX_EXCHANGES:
        size = min(max(FIRST_SIZE, _GROWTH * size), len(excess))
        excess = np.where(is_watched[1:], np.inf, excess)
    if dense_values(model, 1 + size) > MAX_DENSE_VALUES:
        return None
    chosen = np.argsort(-excess, kind="stable")[:size] + 1
    voltage = verdict.voltage
    source = np.where(verdict.converged, np.arange(len(is_watched)), 0)
    return attempt._replace(
        x=verdict.x,
        voltage=Phasor(voltage.re[:, source], voltage.im[:, source]),
        watched=tuple(sorted(chosen.tolist())),
    )


def _nearest_to_limits(model: Model, verdict: Verdict) -> np.ndarray:
    """Return each topology's largest signed excess. One that did not converge is worst."""
    excess = [
        np.maximum(verdict.quantities[group] - band.upper, band.lower - verdict.quantities[group])
        for group, band in model.bands.items()
        if group not in CONTROL_GROUPS
    ]
    return np.where(verdict.converged, np.concatenate(excess).max(0), np.finfo(float).max)
