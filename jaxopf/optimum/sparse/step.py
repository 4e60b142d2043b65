"""Newton's step from the sparse KKT systems.

It is for one topology, or for a base case and its contingencies, which share the controls.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopf.algebra.ldl.pattern import Pattern
from jaxopf.algebra.ldl.serial import Serial
from jaxopf.model.controls import FlowInput
from jaxopf.model.model import Model
from jaxopf.optimum.sparse.expansion import Expansion
from jaxopf.optimum.sparse.system import FIXING_CURVATURE, Pivots, Solutions, System
from jaxopf.optimum.sparse.variables import Parts, Variables
from jaxopf.refine.dense_step import minimiser
from jaxopf.refine.program import Barrier, Step, with_inertia_correction
from jaxopf.runtime.tight_loop import stacked_and_summed

#: A control that cannot move is stepped as if it had this range.
LEAST_RANGE = 1e-10
_VECTOR_WIDTH = 8

Stacked = TypeVar("Stacked")
Sum = TypeVar("Sum")


def over_flows(
    function: Callable[[Array], tuple[Stacked, Sum]],
    model: Model,
    pattern: Pattern,
    in_use: Array | None,
    at_once: int | None = None,
) -> tuple[Stacked, Sum]:
    """Call a function for each flow; stack its first results and add up its second.

    Spare flows give zeros. A CPU takes flows in turn, and a GPU all together or so many `at_once`.
    """
    count = model.network.n_flows
    if in_use is None and not isinstance(pattern.plan, Serial):
        stacks, terms = _in_groups(function, count, min(at_once or count, count))
        return stacks, jax.tree.map(lambda part: part.sum(0), terms)
    return stacked_and_summed(function, count, count if in_use is None else in_use)


def _in_groups(function: Callable[[Array], Stacked], count: int, width: int) -> Stacked:
    """Map a function over indices, `width` at a time.

    `lax.map` has a batch size, but then fails on a result that is empty.
    """
    if width == count:
        return jax.vmap(function)(jnp.arange(count))
    indices = jnp.minimum(jnp.arange(count + -count % width), count - 1)
    grouped = lax.map(jax.vmap(function), indices.reshape(-1, width))
    return cast(Stacked, jax.tree.map(lambda part: lax.collapse(part, 0, 2)[:count], grouped))


def span_of(model: Model) -> Array:
    return jnp.maximum(model.controls.upper - model.controls.lower, LEAST_RANGE)


def solved(system: System, pivots: Pivots, slope: Parts) -> Solutions:
    """Solve the KKT system for one right-hand side: this slope and the power mismatch."""
    columns = Parts._make(part[:, None] for part in slope)
    return system.solve(pivots, columns, system.at.balance[..., None])


def _sum(a: Parts, b: Parts) -> Parts:
    return Parts._make(map(jnp.add, a, b))


def plus_controls(at: Expansion, slope: Parts, in_controls: Array) -> Parts:
    """Add a gradient in the controls to a slope."""
    return _sum(slope, at.in_logarithms(in_controls, jnp.zeros_like(at.gradient[1])))


def single_step(
    at: Expansion, pattern: Pattern, barrier: Barrier, least_delta_w: Array, last_delta_w: Array
) -> Step:
    """Return Newton's step for one topology, from one sparse factorisation."""
    system, span = (
        System(at, pattern, barrier.row_sigma_inv, barrier.row_offset),
        span_of(at.variables.model),
    )
    pivots, delta_w = with_inertia_correction(
        lambda delta_w: system.factorise((barrier.bound_sigma + delta_w) / span**2, delta_w),
        least_delta_w,
        last_delta_w,
    )
    unmoved = jnp.where(span > LEAST_RANGE, 0.0, at.gradient[0])
    moves = solved(
        system, pivots, plus_controls(at, system.slope(), barrier.bound_gradient / span - unmoved)
    )
    idle = at.variables.fed(
        FlowInput.MAGNITUDE, -span * barrier.bound_gradient / barrier.bound_sigma
    )
    dx, d_state, dy, dz = system.finish(moves, idle)
    return Step(dx / span, d_state[None], dy[None], dz, delta_w)


def coupled_step(
    model: Model,
    x: Array,
    expand: Callable[[Array], Expansion],
    pattern: Pattern,
    in_use: Array | None,
    barrier: Barrier,
    least_delta_w: Array,
    last_delta_w: Array,
) -> Step:
    """Reduce each topology to the controls, solve for those densely, and then for the rest.

    A control is moved by giving it a huge curvature and an equally huge gradient. The change of the
    network's gradient is then its column of the Schur complement, the reduced Hessian. That is
    whole in the lower triangle, as taps and shunts follow the voltages among the controls.
    """
    size, span, count = model.n_controls, span_of(model), model.network.n_topologies
    sigma_inv, offset = (part.reshape(count, -1) for part in barrier[:2])

    def system_of(index: Array) -> System:
        return System(expand(index), pattern, sigma_inv[index], offset[index])

    # A column for each control, and one for the slope and the balance. Any more fill a vector.
    columns = size + 1 + -(size + 1) % _VECTOR_WIDTH
    variables, is_slope = Variables(model), jnp.arange(columns) == size
    unit_moves = jax.vmap(variables.in_logarithms, (None, 1, None), 1)(
        x, -FIXING_CURVATURE * jnp.eye(size, columns), jnp.zeros(sum(variables.state_sizes))
    )

    def reduced(index: Array) -> tuple[Pivots, tuple[Parts, Array]]:
        system = system_of(index)
        slope = Parts._make(jnp.where(is_slope, part[:, None], 0.0) for part in system.slope())
        balance = jnp.where(is_slope, system.at.balance[..., None], 0.0)
        pivots, _ = system.factorise(jnp.full(size, FIXING_CURVATURE), 0.0)
        moves = system.solve(pivots, _sum(unit_moves, slope), balance)
        return pivots, (_sum(system.hessian_product(moves), slope), system.curvature[0])

    pivots, sums = over_flows(reduced, model, pattern, in_use)
    hessian_product, curvature = sums
    schur = jax.vmap(variables.from_logarithms, (None, 1), 1)(x, hessian_product)[0]
    hessian, slope = schur[:, :size] + jnp.diag(curvature), schur[:, size]
    ranges = jnp.asarray(model.controls.upper - model.controls.lower)
    du, delta_w = minimiser(
        hessian * jnp.outer(ranges, ranges), slope * ranges, barrier, least_delta_w, last_delta_w
    )

    def back_substitute(index: Array) -> tuple[tuple[Array, ...], None]:
        system, of_topology = system_of(index), jax.tree.map(lambda part: part[index], pivots)
        moves = solved(
            system,
            of_topology,
            plus_controls(system.at, system.slope(), -FIXING_CURVATURE * ranges * du),
        )
        return system.finish(moves, system.variables.fed(FlowInput.MAGNITUDE, span * du))[1:], None

    d_state, dy, dz = over_flows(back_substitute, model, pattern, in_use)[0]
    return Step(du, d_state, dy, dz.ravel(), delta_w)
