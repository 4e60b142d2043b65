"""The programs that run on a device: a model joined to a refiner, for one task."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopf.algebra.ldl.pattern import Pattern
from jaxopf.algebra.phasor import Phasor
from jaxopf.flow import implicit
from jaxopf.model.model import Model
from jaxopf.optimum.smooth import Smooth
from jaxopf.optimum.sparse.program import SparseProgram
from jaxopf.refine import first_order, interior_point
from jaxopf.refine.dense_step import DenseProgram
from jaxopf.refine.interior_point import Iterate
from jaxopf.runtime.compiler import narrow

if TYPE_CHECKING:
    from optax import GradientTransformation


class Refined(NamedTuple):
    """The interior-point method's latest point, in the model's terms."""

    x: Array
    voltage: Phasor
    status: Array
    iterations: Array
    kkt_residual: Array
    #: The objective's change for each p.u. of load at each bus, P and Q.
    price: Phasor
    #: The objective's change for each unit of a control that is fixed.
    sensitivity: Array
    #: The same for a device at each site, for each of `Model.placed`.
    site_prices: tuple[Array, ...]
    #: With a cutoff, an estimate of the least that the objective can be.
    floor: Array | None
    #: With storage, the relaxation's [periods, units] discharges, as shares of the greatest.
    discharge: Array | None
    #: The multipliers of the program's rows, in the objective's unit.
    multipliers: Array


def _program(
    model: Model, pattern: Pattern | None, in_use: Array | None = None
) -> DenseProgram | SparseProgram:
    if pattern is not None:
        return SparseProgram(model, pattern, in_use)
    smooth = Smooth(model)
    u = smooth.variables(jnp.asarray(model.controls.upper))
    weight = smooth.weight(u, jnp.zeros((model.network.n_buses, 2, model.network.n_flows)))
    return DenseProgram(smooth.evaluate, weight, smooth.parameters, smooth.factorise)


@narrow
def begin_interior_point(
    model: Model,
    pattern: Pattern | None,
    x: Array,
    voltage: Phasor,
    barrier: Array,
    limit: Array,
    cutoff: Array | None = None,
) -> Iterate:
    """Make the first iterate. With a pattern the steps are sparse, and without one dense."""
    program, smooth = _program(model, pattern), Smooth(model)
    u = interior_point.pushed_inside(smooth.variables(x), barrier)
    if isinstance(program, SparseProgram):
        state, y = program.first_state(smooth.controls(u), voltage, barrier)
    else:
        state = implicit.state_of(voltage)
        y = jnp.zeros_like(state)
    return interior_point.init(program, u, state, y, barrier, limit, cutoff)


@narrow
def advance_interior_point(
    model: Model, pattern: Pattern | None, now: Iterate, count: Array, in_use: Array | None = None
) -> tuple[Iterate, Refined]:
    """Take up to `count` iterations, and read off the controls, voltages and prices."""
    program = _program(model, pattern, in_use)
    last = interior_point.advance(program, now, count)
    x, state = Smooth(model).controls(last.point.primal.lower), last.point.x
    slopes = list(last.sensitivity)
    if isinstance(program, SparseProgram):
        voltage = program.voltage(x, state)
        slopes += program.site_prices(x, state, last.scale, last.point.y, last.point.dual.slack)
    else:
        voltage = Phasor.polar(jnp.exp(state[:, 1]), state[:, 0])
    active, reactive, sensitivity, *sites = (slope / last.scale for slope in slopes)
    outcome = last.status, last.iterations, last.kkt_residual
    prices = Phasor(active, reactive), sensitivity, tuple(sites)
    discharge = Smooth(model).discharge(last.point.primal.lower).reshape(model.network.n_flows, -1)
    extras = last.floor, discharge if discharge.size else None
    return last, Refined(x, voltage, *outcome, *prices, *extras, last.point.dual.slack / last.scale)


def first_order_refine(
    model: Model,
    x: Array,
    voltage: Phasor,
    steps: Array,
    *,
    optimizer: "GradientTransformation | None",
) -> tuple[Array, Phasor]:
    """Refine by the augmented Lagrangian method, with a power flow at every step."""
    smooth = Smooth(model)
    u, voltage = first_order.minimise(smooth.solved, smooth.variables(x), voltage, steps, optimizer)
    return smooth.controls(u), voltage
