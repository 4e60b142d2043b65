"""Batched sparse LU on 2x2 blocks, with static pivots.

Matrices are [blocks, 2, 2, batch] and vectors [buses, 2, batch]. A matrix with a batch of one
serves any number of right-hand sides. Nothing here detects a bad pivot: callers check residuals.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopf.algebra.ordering import Levels, Schedule
from jaxopf.algebra.phasor import add_at, take
from jaxopf.runtime.arrays import Tensor


class Factors(NamedTuple):
    #: Each block of L and U times the inverse pivot of its column.
    multipliers: Array
    inverse_pivots: Array


def blocks(a: Array, b: Array, c: Array, d: Array) -> Array:
    """Stack [rows, batch] arrays into blocks [[a, b], [c, d]]."""
    return jnp.stack([a, b, c, d], axis=1).reshape(a.shape[0], 2, 2, *a.shape[1:])


def eliminate(plan: Schedule, matrix: Array) -> Array:
    """Return L, the pivots and U in the matrix's own blocks."""

    def update(matrix: Array, step: Tensor) -> tuple[Array, None]:
        left, pivot, right = (take(matrix, step[k]) for k in (1, 2, 3))
        # Without the barrier XLA recomputes the first product for each entry of the second.
        multiplier = lax.optimization_barrier(product(left, inverse(pivot)))
        return add_at(matrix, step[0], -product(multiplier, right)), None

    def update_level(matrix: Array, step: Tensor) -> tuple[Array, None]:
        """Update in fewer launches, for which each entry has its own copy of the determinant."""
        left, pivot, right = (take(matrix, step[k]) for k in (1, 2, 3))
        diagonals = pivot * lax.rev(pivot, (1, 2))
        determinant = (diagonals - lax.rev(diagonals, (2,))) * _signs(pivot)
        multiplier = product(left, _adjugate(pivot)) / jnp.where(determinant == 0, 1, determinant)
        multiplier, right = lax.optimization_barrier((multiplier, right))
        return add_at(matrix, step[0], -product(multiplier, right)), None

    body = update_level if isinstance(plan, Levels) else update
    for run in plan.updates:
        matrix = lax.scan(body, matrix, run, unroll=plan.unroll)[0]
    return matrix


def factors(plan: Schedule, eliminated: Array, size: int, transposed: bool = False) -> Factors:
    """Prepare the result of `eliminate` for solving with the matrix or with its transpose."""
    if transposed:
        eliminated = take(eliminated, plan.block_transposed).swapaxes(1, 2)
    pivots = inverse(eliminated[: size + 1])
    return Factors(product(eliminated, take(pivots, plan.block_column)), pivots[:size])


def solve(plan: Schedule, lu: Factors, rhs: Array) -> Array:
    """Solve by forward and back substitution."""

    def sweep(vector: Array, step: Tensor) -> tuple[Array, None]:
        terms = _apply(take(lu.multipliers, step[1]), take(vector, step[2]))
        return add_at(vector, step[0], -terms), None

    swept = jnp.concatenate([rhs, jnp.zeros_like(rhs[:1])])  # with a row of scratch
    for run in plan.sweeps:
        swept = lax.scan(sweep, swept, run, unroll=plan.unroll)[0]
    return _apply(lu.inverse_pivots, swept[:-1])


def linear_solve(
    plan: Schedule, eliminated: Array, matvec: Callable[[Array], Array], rhs: Array
) -> Array:
    """Solve with the eliminated matrix of `matvec`, differentiably in either mode."""

    def solver(transposed: bool) -> Callable[[object, Array], Array]:
        return lambda _, b: solve(plan, factors(plan, eliminated, len(rhs), transposed), b)

    return lax.custom_linear_solve(matvec, rhs, solver(False), solver(True))


def inverse(block: Array) -> Array:
    """Invert [blocks, 2, 2, ...] by Cramer's rule."""
    determinant = block[:, 0, 0] * block[:, 1, 1] - block[:, 0, 1] * block[:, 1, 0]
    # The scratch block is zero. So is a bad pivot, whose step is then wrong but finite.
    scale = 1 / jnp.where(determinant == 0, 1, determinant)
    return _adjugate(block) * scale[:, None, None]


def _adjugate(block: Array) -> Array:
    return lax.rev(block, (1, 2)).swapaxes(1, 2) * _signs(block)


def _signs(block: Array) -> Array:
    return jnp.array([[1, -1], [-1, 1]], block.dtype).reshape(1, 2, 2, *[1] * (block.ndim - 3))


def product(a: Array, b: Array) -> Array:
    return a[:, :, :1] * b[:, :1] + a[:, :, 1:] * b[:, 1:]


def _apply(block: Array, vector: Array) -> Array:
    return block[:, :, 0] * vector[:, :1] + block[:, :, 1] * vector[:, 1:]
