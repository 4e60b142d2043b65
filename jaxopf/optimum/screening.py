"""Contingency screening for the N-1 security-constrained OPF (SCOPF).

Optimize with a few outages, judge all, add the broken, and repeat.

A set is filled up to one of few sizes with the outages that come nearest to a limit, which saves
rounds. On a CPU the sparse step takes its count as data, and elsewhere each size is a compile.
"""

from dataclasses import replace

import numpy as np

from jaxopf.algebra.phasor import Phasor
from jaxopf.model.limits import CONTROL_GROUPS
from jaxopf.model.model import Model
from jaxopf.model.verdict import Verdict
from jaxopf.optimum.attempts import CONFLICTING, Attempt, Duals, Refinement
from jaxopf.optimum.sizes import MAX_DENSE_VALUES, dense_values
from jaxopf.optimum.sparse.program import is_local
from jaxopf.runtime.hardware import Hardware

#: Up to so many outages, one compile of them all costs less than screening.
_FEW_OUTAGES = 12
#: The smallest set, and the factor from each size to the next.
FIRST_SIZE, _GROWTH = 12, 3
#: How far from its limits an outage may be dropped, and after how many rounds a set only grows.
_ROOM_PU, _MAX_EXCHANGES = 1e-5, 8
#: Sets of up to so many buses, counted in every topology, share one program. Spare room is not
#: quite free, so a larger set gets its own.
_SPARE_ROOM_BUSES = 25_000
#: A step of so many numbers takes about a millisecond.
_SMALL_STEP_VALUES = 100_000


def is_screened(model: Model) -> bool:
    """Tell whether a model has so many contingencies that they are screened."""
    return model.network.n_topologies - 1 > _FEW_OUTAGES


def has_spare_room(model: Model, hardware: Hardware) -> bool:
    """Tell whether a program can hold more topologies than it works on."""
    return is_screened(model) and is_local(model) and not hardware.wide


def shape(attempt: Attempt, hardware: Hardware) -> int:
    """Return how many topologies the attempt's program holds."""
    model, needed = attempt.model, 1 + len(attempt.watched)
    if not has_spare_room(model, hardware):
        return needed
    # The intact grid's own program is faster, but only a large grid or a long job repays it.
    if needed == 1 and (hardware.in_bulk or dense_values(model, 1) > _SMALL_STEP_VALUES):
        return 1
    room = max(needed, 1 + FIRST_SIZE, _SPARE_ROOM_BUSES // model.network.n_buses)
    return min(room, model.network.n_topologies)


def padded(model: Model, count: int) -> Model:
    """Add topologies up to a count: intact grids with no limits, which screening never takes in."""
    is_real = np.arange(count) < model.network.n_topologies
    whole = model.with_topologies(np.arange(count) * is_real)
    bands = {
        group: band._replace(
            lower=np.where(is_real, band.lower, -np.inf),
            upper=np.where(is_real, band.upper, np.inf),
        )
        for group, band in whole.bands.items()
    }
    return replace(whole, bands=bands)


def with_watched_outages(attempt: Attempt, hardware: Hardware) -> Attempt:
    """Leave out of the region the outages that are not watched."""
    if not is_screened(attempt.model):
        return attempt
    size, used, voltage = shape(attempt, hardware), [0, *attempt.watched], attempt.voltage
    kept = np.pad(used, (0, size - len(used)))
    return attempt._replace(
        region=attempt.region.with_topologies(kept),
        voltage=Phasor(voltage.re[:, kept], voltage.im[:, kept]),
        in_use=len(used),
    )


def voltages_of_all_topologies(attempt: Attempt, voltage: Phasor) -> Phasor:
    """Give every topology a voltage: its own if it was watched, and else the base case's."""
    if not is_screened(attempt.model):
        return voltage
    source, kept = (
        np.zeros(attempt.model.network.n_topologies, int),
        np.array([0, *attempt.watched]),
    )
    source[kept] = np.arange(len(kept))
    return Phasor(voltage.re[:, source], voltage.im[:, source])


def duals(attempt: Attempt, hardware: Hardware, rows: np.ndarray) -> Duals:
    """Say which flows the multipliers of a narrowed attempt are for."""
    if is_screened(attempt.model):
        flows = np.array([0, *attempt.watched])
        return Duals(rows, attempt.region, flows, shape(attempt, hardware))
    count = attempt.region.network.n_flows
    return Duals(rows, attempt.region, np.arange(count), count)


def next_round(attempt: Attempt, refined: Refinement, rounds: int) -> Attempt | None:
    """Choose the next round's contingencies, and warm start it from this round's point.

    Return None if the attempt has all that it needs or can hold.
    """
    model, verdict = attempt.model, refined.verdict
    is_watched = np.isin(np.arange(len(verdict.within_limits)), np.array([0, *attempt.watched]))
    if (verdict.within_limits | is_watched).all() or not verdict.converged[0]:
        return None
    excess, size = _nearest_to_limits(model, verdict)[1:], len(attempt.watched)
    # An outage with room to spare does not shape the optimum, and can make way for a broken one.
    if (excess > -_ROOM_PU).sum() > size or rounds >= _MAX_EXCHANGES:
        size = min(max(FIRST_SIZE, _GROWTH * size), len(excess))
        excess = np.where(is_watched[1:], np.inf, excess)
    conflicts = refined.status == "infeasible"
    # A least violation moves far with each outage that joins, and would take round after round.
    if conflicts and 2 * size > len(excess) and _fits(model, len(excess)):
        size = len(excess)
    size = min(size, int((excess != -np.inf).sum()))
    if not _fits(model, size):
        return None
    chosen = np.argsort(-excess, kind="stable")[:size] + 1
    voltage = verdict.voltage
    source = np.where(verdict.converged, np.arange(len(is_watched)), 0)
    return attempt._replace(
        x=verdict.x,
        voltage=Phasor(voltage.re[:, source], voltage.im[:, source]),
        barrier=CONFLICTING if conflicts else attempt.barrier,
        watched=tuple(sorted(chosen.tolist())),
    )


def _fits(model: Model, outages: int) -> bool:
    return dense_values(model, 1 + outages) <= MAX_DENSE_VALUES


def _nearest_to_limits(model: Model, verdict: Verdict) -> np.ndarray:
    """Return each topology's largest signed excess. One that did not converge is worst."""
    excess = [
        np.maximum(verdict.quantities[group] - band.upper, band.lower - verdict.quantities[group])
        for group, band in model.bands.items()
        if group not in CONTROL_GROUPS
    ]
    return np.where(verdict.converged, np.concatenate(excess).max(0), np.finfo(float).max)
