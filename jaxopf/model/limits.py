"""The limited quantities, in groups that match `Model.bands`."""

import jax.numpy as jnp
from jax import Array

from jaxopf.algebra.phasor import take
from jaxopf.flow.newton import largest
from jaxopf.model.controls import FlowInput, nearest_step
from jaxopf.model.devices import Placed
from jaxopf.model.model import ENERGY, OVER_TIME, RAMP, Band, Model
from jaxopf.model.point import Point
from jaxopf.runtime.arrays import dot

#: Groups that a search or a refiner meets by construction rather than as constraints.
CONTROL_GROUPS = ("control", "step", "zone", "site")
BRANCH_ENDS = ("flow_from", "flow_to")
#: The current at each end, as MVA at 1 p.u., where a case rates that too.
BRANCH_CURRENTS = ("current_from", "current_to")
RATINGS = BRANCH_ENDS + BRANCH_CURRENTS
OF_BRANCHES = (*RATINGS, "angle")
USER_PREFIX = "user:"
#: How far each placed generator's Q is over what its power factor allows, and then under it.
POWER_FACTOR = "power_factor"
#: Followed by the position, in `Model.placed`, of the devices whose total size is limited.
TOTAL_PREFIX = "total:"


def quantity(point: Point, group: str) -> Array:
    """Return the [rows, batch] values that a group of limits bounds, in p.u. and radians."""
    model = point.model
    match group:
        case "slack_p":
            return point.slack_p
        case "gen_q":
            return take(point.unscheduled.im, model.wiring.vg_bus)
        case "load_v":
            return point.load_vm
        case "flow_from" | "flow_to" | "current_from" | "current_to":
            # The constant keeps the derivative finite on a branch that carries nothing.
            return jnp.sqrt(squared_loading(point, group) + 1e-30)
        case "angle":
            return _angles(point)
        case "control":
            return point.x
        case "step":
            values = take(point.x, model.controls.steps.control)
            return jnp.abs(values - nearest_step(model.controls.steps, values.T).T)
        case "zone":
            zones = model.controls.zones
            power = take(point.pg, zones.unit)
            return jnp.minimum(power - zones.low[:, None], zones.high[:, None] - power)
        case "site":
            pairs = zip(model.controls.choices, point.chosen, strict=True)
            return jnp.concatenate([jnp.abs(point.x[c.control] - valid) for c, valid in pairs])
    if group in OVER_TIME:  # the batch axis is over periods
        x, power = (columns.T[..., None] for columns in (point.x, ramped(model, point)))
        return over_time(model, group, x, power)[..., 0].T
    if group == POWER_FACTOR:
        cone = model.controls.cone
        assert cone is not None
        q, (least, most) = point.x[cone.reactive], cone.sides(point.x)
        return jnp.concatenate([q - most, least - q])
    if group.startswith(TOTAL_PREFIX):
        return jnp.abs(capped(model, group).size(point.x)).sum(0, keepdims=True)
    return point.apply(next(u for u in model.user_limits if USER_PREFIX + u.name == group))


def ramped(model: Model, point: Point) -> Array:
    """Return the P of a model's units with ramps, in one or more of its periods."""
    ramps = model.periods and model.periods.ramps
    return take(point.pg, ramps.unit) if ramps else point.x[:0]


def over_time(model: Model, group: str, x: Array, ramped_power: Array) -> Array:
    """Return the quantities of a group that joins periods. All is [periods, rows, batch]."""
    periods = model.periods
    assert periods is not None
    if group == ENERGY:
        assert periods.storage is not None
        return periods.storage.excess(periods.hours, x)
    assert group == RAMP and periods.ramps is not None
    return periods.ramps.changes(periods.starts_day, ramped_power)


def capped(model: Model, group: str) -> Placed:
    """Return the devices whose total size this group limits."""
    return model.placed[int(group.removeprefix(TOTAL_PREFIX))]


def _angles(point: Point) -> Array:
    """Return the angle difference across each branch.

    The angle across an open switch is not limited, so it counts as one within the limits.
    """
    network, voltage = point.model.network, point.voltage
    angle = (voltage.take(network.from_bus) * voltage.take(network.to_bus).conj()).angle()
    if (is_open := point.on_branches(FlowInput.OPEN)) is None:
        return angle
    lower, upper, _ = point.model.bands["angle"]
    return jnp.where(is_open > 0, jnp.clip(0.0, lower, upper), angle)


def squared_loading(point: Point, group: str) -> Array:
    """Return |S|^2 or |I|^2 at the end of each branch that this group of ratings limits."""
    if group in BRANCH_ENDS:
        return point.branch_power[BRANCH_ENDS.index(group)].abs2()
    network, end = point.model.network, BRANCH_CURRENTS.index(group)
    buses = network.to_bus if end else network.from_bus
    return point.branch_power[end].abs2() / take(point.voltage.abs2(), buses)


def excess(values: Array, band: Band) -> Array:
    return jnp.maximum(jnp.maximum(values - band.upper, band.lower - values), 0.0)


def penalty_and_violation(point: Point) -> tuple[Array, Array]:
    """Return the weighted sum of squared excesses, and the largest excess."""
    bands = point.model.bands
    return _weighed([(excess(quantity(point, group), band), band) for group, band in bands.items()])


def between_periods(model: Model, x: Array, ramped_power: Array) -> tuple[Array, Array]:
    """Return the penalty and violation of ramps and stored energy, from [periods, rows, batch]."""
    excesses = []
    for group in OVER_TIME:
        if band := model.bands.get(group):
            sides = band._replace(lower=band.lower.T[..., None], upper=band.upper.T[..., None])
            over = excess(over_time(model, group, x, ramped_power), sides)
            excesses.append((over.reshape(-1, x.shape[-1]), band))
    return _weighed(excesses) if excesses else (jnp.zeros_like(x[0, 0]),) * 2


def _weighed(excesses: list[tuple[Array, Band]]) -> tuple[Array, Array]:
    over = jnp.concatenate([rows for rows, _ in excesses])
    factors = jnp.concatenate([jnp.full(len(rows), band.penalty) for rows, band in excesses])
    # As a product, because XLA's sum over a long leading axis is several times slower.
    return dot(factors, over * over), largest(over)
