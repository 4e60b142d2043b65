"""A certified lower bound on a model's objective, from its SOCP or SDP relaxation."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxopf.errors import InputError, listing, suggest
from jaxopf.flow.equations import TOLERANCE_PU
from jaxopf.model.model import Model
from jaxopf.relax import network
from jaxopf.relax.conic import MAX_ITERATIONS, Certified, ConicProgram
from jaxopf.relax.objective import add_objective
from jaxopf.runtime.hardware import Hardware

CONE, SEMIDEFINITE = "soc", "sdp"
#: Up to so many buses the semidefinite form takes seconds, and is the default.
_SMALL_GRID = 200
#: The same for buses times periods, and the most of those that any form takes.
_FEW_PERIOD_BUSES, _MOST_PERIOD_BUSES = 3_000, 50_000


class Proven(NamedTuple):
    """A lower bound, with the relaxation that gave it."""

    certified: Certified
    relaxation: str
    #: What was given up to make the problem convex, beyond the rank of W.
    dropped: list[str]


class NoBoundError(InputError):
    """No relaxation is valid for the study."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"There is no valid bound for this study: {self.reason}."


def refusal(model: Model) -> str:
    """Say why no valid bound can be had, or return nothing."""
    if user_terms := [term.name for term in model.user_terms if model.weights.get(term.name)]:
        return f"nothing is known of how low the term {listing(user_terms)} can go"
    if model.placed:
        return "no relaxation covers placed devices or switches"
    if model.weights.get("stability"):
        return "no relaxation covers the term stability"
    if model.periods is None:
        return ""
    if model.periods.storage is not None:
        return "no relaxation covers storage"
    cost = model.active_cost if model.weights.get("cost") else None
    if cost is not None and cost.rated_share is not None:
        return "no relaxation covers a wind or solar unit whose availability changes"
    if model.network.n_buses * model.network.n_flows > _MOST_PERIOD_BUSES:
        return f"buses times periods is over a bound's limit of {_MOST_PERIOD_BUSES:,}"
    return ""


def lower_bound(
    model: Model, relaxation: str | None, hardware: Hardware, iterations: int = MAX_ITERATIONS
) -> Proven:
    """Build and solve a relaxation. By default that is the SDP if small, and else the SOCP."""
    if relaxation is None:
        buses, periods = model.network.n_buses, model.network.n_flows if model.periods else 1
        is_small = buses <= _SMALL_GRID and buses * periods <= _FEW_PERIOD_BUSES
        relaxation = SEMIDEFINITE if is_small else CONE
    if (name := str(relaxation).lower()) not in (CONE, SEMIDEFINITE):
        raise InputError(
            f"Unknown relaxation '{relaxation}'. {suggest(name, (CONE, SEMIDEFINITE))}"
        )
    if reason := refusal(model):
        raise NoBoundError(reason)
    if model.periods:
        return _over_periods(model, name, hardware, iterations)
    program = ConicProgram(TOLERANCE_PU)
    with np.errstate(over="ignore", invalid="ignore"):
        lifted = network.lift(program, model, name == SEMIDEFINITE)
        dropped = add_objective(program, model, lifted, hardware.first_lane())
    if not np.isfinite([program.lower, program.upper]).all():
        raise NoBoundError("its objective overflows")
    certified = program.solve(iterations)
    if name == SEMIDEFINITE and not certified.is_optimum:  # the cone's bound holds for it too
        cone = lower_bound(model, CONE, hardware, iterations).certified
        certified = Certified(max(certified.value, cone.value), cone.value == np.inf)
    return Proven(certified, name, [*dropped, *_dropped_limits(model)])


def _over_periods(model: Model, name: str, hardware: Hardware, iterations: int) -> Proven:
    """Add up a bound for each period, with all that joins periods left out."""
    assert model.periods is not None
    total, is_optimum = 0.0, True
    dropped = ["ramps are left out"] if model.periods.ramps is not None else []
    for period, hours in enumerate(np.asarray(model.periods.counted_hours).tolist()):
        of_period = lower_bound(
            jax.tree.map(np.asarray, model.flow(period)), name, hardware, iterations
        )
        total += hours * of_period.certified.value if hours else 0.0
        is_optimum = is_optimum and of_period.certified.is_optimum
        dropped += of_period.dropped
        if of_period.certified.value == np.inf:
            return Proven(of_period.certified, name, list(dict.fromkeys(dropped)))
    return Proven(Certified(total, is_optimum), name, list(dict.fromkeys(dropped)))


def _dropped_limits(model: Model) -> Iterator[str]:
    """Yield a phrase for each kind of limit that the relaxation leaves out."""
    if "step" in model.bands:
        yield "steps are left out"
    if "zone" in model.bands:
        yield "prohibited zones are left out"
    if model.network.n_topologies > 1:
        yield "secured outages are left out"
    if model.user_limits:
        yield f"the constraint {listing(limit.name for limit in model.user_limits)} is left out"
    if "angle" in model.bands:
        low, high = network.band(model, "angle")
        is_wide = ((low > -np.pi) | (high < np.pi)) & ~network.has_convex_sector(low, high)
        if is_wide.any():
            rows = listing(np.flatnonzero(is_wide) + 1)
            yield f"the angle limits of branch {rows} span over 180 degrees, and are left out"
