"""The interior-point method's Newton step, reduced to the controls.

With J = dg/dx, a step that satisfies the linearised g is dx = p + Z du, where J p = -g and
J Z = -dg/du. Putting that into the Newton equations leaves one small dense system in du, whose
matrix is the exact reduced Hessian T' (H + C' D^-1 C) T, with T = [I; Z].
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxopf.refine.program import Program

#: Hessian columns are computed in groups of about this many numbers, which stay in cache.
_GROUP_ELEMENTS = 2**14
_FIRST_SHIFT, _LAST_SHIFT = 1e-4, 1e16


class Linearisation(NamedTuple):
    f: Array
    g: Array
    c: Array
    #: The Lagrangian's gradient in u, in x and in the parameters.
    gradient: tuple[Array, Array, Any]
    #: (du, dx) -> the change of f, g and c.
    forward: Callable[..., tuple[Array, Array, Array]]
    #: (du, dx, w) -> H d + C' w, in u and in x.
    curvature: Callable[..., tuple[Array, Array]]


def linearise(
    program: Program, u: Array, x: Array, scale: Array, y: Array, z: Array
) -> Linearisation:
    """Differentiate the Lagrangian scale f + y'g + z'c, with no matrix formed."""

    def values_and_gradient(u: Array, x: Array, z: Array) -> tuple[Any, Any]:
        values, pull_back = jax.vjp(program.evaluate, u, x, program.parameters)
        return values, pull_back((scale, y, z))

    ((f, g, c), gradient), tangent = jax.linearize(values_and_gradient, u, x, z)
    return Linearisation(
        f,
        g,
        c,
        gradient,
        forward=lambda du, dx: tangent(du, dx, jnp.zeros_like(z))[0],
        curvature=lambda du, dx, w: tangent(du, dx, w)[1][:2],
    )


class Step(NamedTuple):
    u: Array
    x: Array
    y: Array
    z: Array
    #: What was added to the reduced Hessian's diagonal to make it positive definite.
    shift: Array


class Barrier(NamedTuple):
    """The barrier's terms: dz = (C d + row_offset) / row_softness, and the bounds on u likewise."""

    row_softness: Array
    row_offset: Array
    bound_curvature: Array
    bound_gradient: Array


def newton_step(
    program: Program,
    at: Linearisation,
    u: Array,
    x: Array,
    barrier: Barrier,
    least_shift: Array,
    last_shift: Array,
) -> Step:
    solve, size = program.factorise(u, x), len(u)
    # Column `size` is for p, and shares the products of those of Z. Any more are padding.
    # There are always two groups or more: a loop stops XLA from redoing sines for every column.
    groups = min(size + 1, max(2, -(-(size + 1) * (x.size + at.c.size) // _GROUP_ELEMENTS)))
    columns = jnp.arange(groups * -(-(size + 1) // groups))

    def each_column(function: Callable[..., Any], *others: Array) -> Any:
        def of_column(index: Array, *own: Array) -> Any:
            return function(
                (jnp.arange(size) == index).astype(float), (index == size).astype(float), *own
            )

        grouped = [a.reshape(groups, -1, *a.shape[1:]) for a in (columns, *others)]
        results = lax.map(lambda parts: jax.vmap(of_column)(*parts), grouped)
        return jax.tree.map(lambda a: a.reshape(len(columns), -1), results)

    def push(du: Array, is_p: Array) -> Array:
        return -at.forward(du, jnp.zeros_like(x))[1] - is_p * at.g

    def weigh(du: Array, is_p: Array, dx: Array) -> tuple[Array, ...]:
        dx = dx.reshape(x.shape)
        dz = (at.forward(du, dx)[2] + is_p * barrier.row_offset) / barrier.row_softness
        return *at.curvature(du, dx, dz), dz

    states = solve(each_column(push).T.reshape(*x.shape, -1), False).reshape(x.size, -1)
    in_u, in_x, in_z = each_column(weigh, states.T)
    in_x = in_x.at[size].add(at.gradient[1].ravel())
    reduced = in_u + _dot(in_x, states)[:, :size]
    slope = reduced[size] + at.gradient[0] + barrier.bound_gradient
    factor, shift = _positive_definite(
        reduced[:size], barrier.bound_curvature, least_shift, last_shift
    )
    du = -cho_solve((factor, True), slope)
    mix = jnp.pad(du, (0, len(columns) - size)).at[size].set(1.0)
    dy = -solve(_dot(mix, in_x).reshape(*x.shape, 1), True)[..., 0]
    return Step(du, _dot(states, mix).reshape(x.shape), dy, _dot(mix, in_z), shift)


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _positive_definite(
    matrix: Array, diagonal: Array, least: Array, last: Array
) -> tuple[Array, Array]:
    """Return the Cholesky factor after the first of a rising series of shifts that allows one."""
    # Rounding in the largest entries must not pass for negative curvature.
    identity = jnp.eye(len(matrix))
    matrix = matrix * (1 + 1e-14 * identity) + diagonal[None] * identity

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift = state[2]
        factor = lax.linalg.cholesky(matrix + shift * identity, symmetrize_input=False)
        first = jnp.where(last > 0, jnp.maximum(last / 4, 1e-10), _FIRST_SHIFT)
        return factor, shift, jnp.where(shift > 0, 8 * shift, first)

    def failed(state: tuple[Array, Array, Array]) -> Array:
        return ~jnp.isfinite(state[0][-1, -1]) & (state[2] < _LAST_SHIFT)

    return lax.while_loop(failed, attempt, (jnp.full_like(matrix, jnp.nan), least, least))[:2]
