"""Newton's step from the sparse systems: of one topology, or of several that share the controls."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopf.engine.sparse.expansion import Expansion
from jaxopf.engine.sparse.system import RIGID, Moves, Pivots, System
from jaxopf.engine.sparse.variables import Parts
from jaxopf.flow.ldl.pattern import Pattern
from jaxopf.flow.ldl.serial import Serial
from jaxopf.model.controls import Port
from jaxopf.model.model import Model
from jaxopf.refine.dense_step import minimiser
from jaxopf.refine.program import Barrier, Step, with_least_shift

#: A control that cannot move is stepped as if it had this range.
_LEAST_RANGE = 1e-10

Tree = TypeVar("Tree")


def over_topologies(function: Callable[[Array], Tree], model: Model, pattern: Pattern) -> Tree:
    indices = jnp.arange(model.network.n_topologies)
    return (
        lax.map(function, indices)
        if isinstance(pattern.plan, Serial)
        else jax.vmap(function)(indices)
    )


def _span(model: Model) -> Array:
    return jnp.maximum(model.controls.upper - model.controls.lower, _LEAST_RANGE)


def _solved(system: System, pivots: Pivots, slope: Parts) -> Moves:
    columns = Parts._make(part[:, None] for part in slope)
    return system.solve(pivots, columns, system.at.balance[..., None])


def _plus(at: Expansion, slope: Parts, in_controls: Array) -> Parts:
    more = at.in_logarithms(in_controls, jnp.zeros_like(at.gradient[1]))
    return Parts._make(map(jnp.add, slope, more))


def single_step(
    at: Expansion, pattern: Pattern, barrier: Barrier, least_shift: Array, last_shift: Array
) -> Step:
    system, span = (
        System(at, pattern, barrier.row_softness, barrier.row_offset),
        _span(at.variables.model),
    )
    pivots, shift = with_least_shift(
        lambda shift: system.factorise((barrier.bound_curvature + shift) / span**2, shift),
        least_shift,
        last_shift,
    )
    unmoved = jnp.where(span > _LEAST_RANGE, 0.0, at.gradient[0])
    moves = _solved(
        system, pivots, _plus(at, system.slope(), barrier.bound_gradient / span - unmoved)
    )
    idle = at.variables.fed(
        Port.MAGNITUDE, -span * barrier.bound_gradient / barrier.bound_curvature
    )
    dx, d_state, dy, dz = system.finish(moves, idle)
    return Step(dx / span, d_state[None], dy[None], dz, shift)


def coupled_step(
    model: Model,
    expand: Callable[[Array], Expansion],
    pattern: Pattern,
    barrier: Barrier,
    least_shift: Array,
    last_shift: Array,
) -> Step:
    """Reduce each topology to the controls, solve for those densely, and then for the rest.

    A control is moved by making it rigid and pulling it as hard: the network's reaction is then its
    column of the reduced Hessian. That is whole in the lower triangle, as taps and shunts follow
    the voltages among the controls.
    """
    size, span, count = model.n_controls, _span(model), model.network.n_topologies
    softness, offset = (part.reshape(count, -1) for part in barrier[:2])

    def system_of(index: Array) -> System:
        return System(expand(index), pattern, softness[index], offset[index])

    def reduced(index: Array) -> tuple[Pivots, Array, Array]:
        system = system_of(index)
        at, slope = system.at, system.slope()
        pivots, _ = system.factorise(jnp.full(size, RIGID), 0.0)
        pulls = jax.vmap(at.in_logarithms, (1, None), 1)(
            -RIGID * jnp.eye(size), jnp.zeros_like(at.gradient[1])
        )
        columns = Parts._make(map(jnp.column_stack, zip(pulls, slope, strict=True)))
        moves = system.solve(
            pivots, columns, jnp.pad(at.balance[..., None], [(0, 0), (0, 0), (size, 0)])
        )
        felt = jax.vmap(at.from_logarithms, 1, 1)(system.reaction(moves))[0]
        hessian = felt[:, :size] + jnp.diag(system.curvature[0])
        return pivots, hessian, felt[:, size] + at.from_logarithms(slope)[0]

    pivots, hessians, slopes = over_topologies(reduced, model, pattern)
    ranges = jnp.asarray(model.controls.upper - model.controls.lower)
    du, shift = minimiser(
        hessians.sum(0) * jnp.outer(ranges, ranges),
        slopes.sum(0) * ranges,
        barrier,
        least_shift,
        last_shift,
    )

    def rest(index: Array) -> tuple[Array, ...]:
        system, own = system_of(index), jax.tree.map(lambda part: part[index], pivots)
        moves = _solved(system, own, _plus(system.at, system.slope(), -RIGID * ranges * du))
        return system.finish(moves, system.variables.fed(Port.MAGNITUDE, span * du))[1:]

    d_state, dy, dz = over_topologies(rest, model, pattern)
    return Step(du, d_state, dy, dz.ravel(), shift)
