"""The dense interior-point step: the KKT system reduced to the controls (a null-space method).

It serves any program whose dg/dx is invertible.

With J = dg/dx, a step that satisfies the linearised g is dx = p + Z du, where J p = -g and
J Z = -dg/du. Putting that into the Newton equations leaves one dense system in du, whose matrix is
the exact reduced Hessian T' (H + C' Sigma C) T, with T = [I; Z]. It costs states times controls^2.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxopf.refine.program import (
    Barrier,
    Derivatives,
    Evaluate,
    Linearisation,
    Step,
    differentiate,
    with_inertia_correction,
)
from jaxopf.runtime.arrays import dot

#: Hessian columns are computed in groups of about this many numbers, which stay in cache.
_GROUP_ELEMENTS = 2**14
#: A floor under each row's inverse of Sigma, which keeps the reduced Hessian factorisable.
LEAST_SIGMA_INV = 1e-11

Columns = TypeVar("Columns")


class DenseProgram(NamedTuple):
    """A `Program` that JAX differentiates, and whose step is the dense one."""

    evaluate: Evaluate
    weight: Array
    parameters: tuple[Array, ...]
    #: (u, x) -> a solver with dg/dx or its transpose, for right-hand sides on a last axis.
    factorise: Callable[[Array, Array], Callable[[Array, bool], Array]]
    rows_in_use: None = None

    def linearise(self, u: Array, x: Array, scale: Array, y: Array, z: Array) -> Linearisation:
        at = differentiate(self.evaluate, (u, x, self.parameters), (scale, y, z))
        return Linearisation(at.f, at.g, at.c, at.gradient, partial(_step, self, at, u, x))

    def step_norm(self, dx: Array) -> Array:
        return jnp.abs(dx).max()


def _step(
    program: DenseProgram,
    at: Derivatives,
    u: Array,
    x: Array,
    barrier: Barrier,
    least_delta_w: Array,
    last_delta_w: Array,
) -> Step:
    """Build the reduced Hessian by columns, solve for du, and recover dx, dy and dz."""
    solve, size = program.factorise(u, x), len(u)
    sigma_inv = barrier.row_sigma_inv + LEAST_SIGMA_INV
    # Column `size` is for p, and shares the products of those of Z. Any more are padding.
    # There are always two groups or more: a loop stops XLA from redoing sines for every column.
    groups = min(size + 1, max(2, -(-(size + 1) * (x.size + at.c.size) // _GROUP_ELEMENTS)))
    columns = jnp.arange(groups * -(-(size + 1) // groups))

    def each_column(function: Callable[..., Columns], *others: Array) -> Columns:
        def of_column(index: Array, *entries: Array) -> Columns:
            return function(
                (jnp.arange(size) == index).astype(float), (index == size).astype(float), *entries
            )

        grouped = [a.reshape(groups, -1, *a.shape[1:]) for a in (columns, *others)]
        results = lax.map(lambda parts: jax.vmap(of_column)(*parts), grouped)
        return jax.tree.map(lambda a: a.reshape(len(columns), -1), results)

    def state_rhs(du: Array, is_p: Array) -> Array:
        return -at.forward(du, jnp.zeros_like(x))[1] - is_p * at.g

    def hessian_product(du: Array, is_p: Array, dx: Array) -> tuple[Array, ...]:
        dx = dx.reshape(x.shape)
        dz = (at.forward(du, dx)[2] + is_p * barrier.row_offset) / sigma_inv
        return *at.curvature(du, dx, dz), dz

    states = solve(each_column(state_rhs).T.reshape(*x.shape, -1), False).reshape(x.size, -1)
    in_u, in_x, in_z = each_column(hessian_product, states.T)
    in_x = in_x.at[size].add(at.gradient[1].ravel())
    reduced = in_u + dot(in_x, states)[:, :size]
    du, delta_w = minimiser(
        reduced[:size], reduced[size] + at.gradient[0], barrier, least_delta_w, last_delta_w
    )
    mix = jnp.pad(du, (0, len(columns) - size)).at[size].set(1.0)
    dy = -solve(dot(mix, in_x).reshape(*x.shape, 1), True)[..., 0]
    return Step(du, dot(states, mix).reshape(x.shape), dy, dot(mix, in_z), delta_w)


def minimiser(
    hessian: Array, gradient: Array, barrier: Barrier, least_delta_w: Array, last_delta_w: Array
) -> tuple[Array, Array]:
    """Solve the reduced KKT system by Cholesky, and return du and its inertia correction.

    Only the lower triangle of the reduced Hessian is read.
    """
    identity = jnp.eye(len(gradient))
    # Rounding in the largest entries must not pass for negative curvature.
    matrix = hessian * (1 + 1e-14 * identity) + barrier.bound_sigma[None] * identity

    def cholesky(delta_w: Array) -> tuple[Array, Array]:
        factor = lax.linalg.cholesky(matrix + delta_w * identity, symmetrize_input=False)
        return factor, jnp.isfinite(factor[-1, -1])

    factor, delta_w = with_inertia_correction(cholesky, least_delta_w, last_delta_w)
    return -cho_solve((factor, True), gradient + barrier.bound_gradient), delta_w
