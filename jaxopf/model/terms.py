"""The objective terms. Each shows where it is not smooth, so that refinement can be exact there."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopf.algebra.phasor import Phasor, take
from jaxopf.flow.stability import Feeder, branch_indices, directions, l_indices
from jaxopf.model.controls import FlowInput
from jaxopf.model.costs import Curves, Renewables, expected_cost, of_piece
from jaxopf.model.model import Model
from jaxopf.model.point import Point
from jaxopf.runtime.arrays import Tensor, dot

EMISSION_BASE_MVA = 100.0
#: The squared distance from `Model.origin`. No objective that a user writes can name it.
DISTANCE = "squared distance"


class Peak(NamedTuple):
    """Where the largest of a term's rows can lie, and where a refiner first takes it to be."""

    low: float
    high: float
    first: float


#: The terms that are a maximum. Each is 1 at voltage collapse.
PEAKS = {"l_index": Peak(0.0, 2.0, 0.5), "stability": Peak(-4.0, 2.0, 0.5)}
#: Every other sum is over periods times their hours and weights.
COUNTED_ONCE = ("investment",)


class Hinge(NamedTuple):
    """Adds weight * max(0, row) for each row. Note that |z| = -z + 2 max(0, z)."""

    rows: Array
    #: [rows, 1]
    weight: Tensor


class Term(NamedTuple):
    """An objective term, as a smooth part plus its kinks: hinges, and a maximum over rows."""

    smooth: Array
    hinges: tuple[Hinge, ...] = ()
    #: Rows whose largest is added, and what that is at the least.
    peak: Array | None = None
    floor: float = 0.0

    @property
    def value(self) -> Array:
        total = self.smooth + sum((h.weight * jnp.maximum(h.rows, 0)).sum(0) for h in self.hinges)
        return total if self.peak is None else total + self.peak.max(0, initial=self.floor)


def _sum_of_magnitudes(rows: Array) -> Term:
    return Term(-rows.sum(0), (Hinge(rows, jnp.full((len(rows), 1), 2.0)),))


def _polynomial(coefficients: Tensor, power: Array) -> Array:
    value = jnp.zeros_like(power)
    for coefficient in coefficients:
        value = value * power + coefficient
    return value


def _curve_cost(curves: Curves, power: Array) -> list[Term]:
    """Return the parts of the curves' cost: polynomial and knots, valve points, and renewables."""
    value = _polynomial(of_piece(curves, curves.polynomial, power), power)
    past_knot = take(power, curves.knot_unit) - curves.knot[:, None]
    if curves.price is not None:
        value += curves.price * power
    parts = [
        Term(value.sum(0), (Hinge(past_knot, curves.rise[:, None]),) if len(curves.knot) else ())
    ]
    if curves.valve is not None:
        d, e, start = of_piece(curves, curves.valve, power)
        parts.append(_sum_of_magnitudes(d * jnp.sin(e * (start - power))))
    return parts + [
        Term(_uncertain_cost(curves, units, power).sum(0)) for units in curves.renewables
    ]


def _uncertain_cost(curves: Curves, units: Renewables, power: Array) -> Array:
    """Return the expected cost of wind or solar units.

    A share of a farm costs that share of what the whole costs at the same loading.
    """
    if curves.rated_share is None:
        return expected_cost(units, take(power, units.unit))
    share = take(curves.rated_share, units.unit)
    return share * expected_cost(units, take(power, units.unit) / jnp.where(share > 0, share, 1))


def cost(point: Point) -> Term:
    """Return the cost of generation in $/h, with that of reactive power and of placed devices."""
    model = point.model
    assert model.active_cost is not None
    parts = _curve_cost(model.active_cost, point.pg * model.base_mva)
    if model.reactive_cost is not None:
        parts += _curve_cost(model.reactive_cost, point.qg * model.base_mva)
    for placed in model.placed:
        if placed.cost is not None:
            parts.append(
                Term(_polynomial(placed.cost, placed.output(point.x) * model.base_mva).sum(0))
            )
    smooth = sum((part.smooth for part in parts[1:]), parts[0].smooth)
    return Term(smooth, tuple(hinge for part in parts for hinge in part.hinges))


def loss(point: Point) -> Term:
    """Return the active power lost in the branches, in MW."""
    model = point.model
    in_shunts = dot(model.network.shunt.re, point.voltage.abs2())
    others = [amounts for _, amounts in point.placed_amounts(FlowInput.ACTIVE)] + [point.stored]
    given = sum((power.sum(0) for power in others if len(power)), point.pg.sum(0))
    return Term((given - point.total_load - in_shunts) * model.base_mva)


def emission(point: Point) -> Term:
    assert point.model.emission is not None
    alpha, beta, gamma, omega, mu = point.model.emission[:, :, None]
    p = point.pg * (point.model.base_mva / EMISSION_BASE_MVA)
    return Term((0.01 * (alpha + (beta + gamma * p) * p) + omega * jnp.exp(mu * p)).sum(0))


def voltage_deviation(point: Point) -> Term:
    """Return the sum of |V - 1| over the load buses, in p.u."""
    is_load = point.model.network.unknown[: len(point.load_vm), 1]
    return _sum_of_magnitudes(jnp.where(is_load, point.load_vm - 1, 0.0))


def l_index(point: Point) -> Term:
    """Return the largest L-index of voltage stability over the load buses."""
    network = point.model.network
    indices = l_indices(network, point.setpoints.controlled, point.voltage)
    return Term(jnp.zeros_like(point.x[0]), peak=indices[: network.n_magnitudes])


def stability(point: Point) -> Term:
    """Return 1 less the lowest voltage stability index (VSI) of a feeder's branches."""
    network, floor = point.model.network, PEAKS["stability"].low
    assert point.model.feeder is not None
    impedance, direction = point.model.feeder
    if (share := point.on_branches(FlowInput.COMPENSATION)) is not None:
        impedance = Phasor(impedance.re, impedance.im * (1 - share))
    if (is_open := point.on_branches(FlowInput.OPEN)) is not None:
        direction = directions(network, (direction != 0) & (is_open == 0))
    feeder = Feeder(impedance, direction)
    indices = branch_indices(network, feeder, point.voltage, point.branch_power)
    rows = jnp.where(direction != 0, 1 - indices, floor)
    return Term(jnp.zeros_like(point.x[0]), peak=rows, floor=floor)


def investment(point: Point) -> Term:
    """Return what the placed devices cost to build."""
    smooth, hinges = jnp.zeros_like(point.x[0]), []
    for placed in point.model.placed:
        if placed.investment is not None:
            size = placed.stated_size(point.x, point.model.base_mva)
            value = _polynomial(placed.investment, jnp.abs(size))
            if placed.has_corner:
                slope = placed.investment[-2]
                value -= slope * (jnp.abs(size) + size)
                hinges.append(Hinge(size, jnp.full((len(size), 1), 2 * slope)))
            smooth += value.sum(0)
    return Term(smooth, tuple(hinges))


def _distance(point: Point) -> Term:
    assert point.model.origin is not None
    origin, factor = point.model.origin[:, :, None]
    return Term((((point.x - origin) * factor) ** 2).sum(0))


_BUILT_IN: dict[str, Callable[[Point], Term]] = {
    function.__name__: function
    for function in (cost, loss, emission, voltage_deviation, l_index, stability, investment)
} | {DISTANCE: _distance}


def built_in_terms(model: Model) -> list[str]:
    """List the built-in terms that have their data. A user's term replaces one with its name."""
    missing = {
        "cost": model.active_cost is None,
        "emission": model.emission is None,
        "stability": model.feeder is None,
        "investment": all(placed.investment is None for placed in model.placed),
        DISTANCE: model.origin is None,
    } | {user.name: True for user in model.user_terms}
    return [name for name in _BUILT_IN if not missing.get(name)]


def available_terms(model: Model) -> list[str]:
    return built_in_terms(model) + [user.name for user in model.user_terms]


def weighted_peaks(model: Model) -> list[str]:
    return [name for name in built_in_terms(model) if name in PEAKS and name in model.weights]


def term(point: Point, name: str) -> Term:
    for user in point.model.user_terms:
        if user.name == name:
            return Term(point.apply(user)[0])
    return _BUILT_IN[name](point)


def shares(model: Model, name: str) -> Array:
    """Return what each flow's value of a term counts for, unless it is a peak."""
    if model.periods and name not in COUNTED_ONCE:
        return jnp.asarray(model.periods.counted_hours)
    return jnp.zeros(model.network.n_flows).at[0].set(1.0)


def over_flows(model: Model, name: str, values: Array) -> Array:
    """Return a term's total, from its values in each flow, which are the first axis."""
    if model.periods is None or name in COUNTED_ONCE:
        return values[0]
    if name in PEAKS:
        return jnp.where(jnp.isnan(values), jnp.inf, values).max(0)
    return dot(model.periods.counted_hours, values)
