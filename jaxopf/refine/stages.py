"""Minimise a quadratic over a chain of stages, by Riccati's recursion.

A stage has variables y = [tied, own, carried, 1]. It chooses the tied and the own, and the stage
before hands it the carried. Its share of the quadratic is

    y' Q y / 2 + sum of (stiffness * r / 2 + pull) * r,  r = tied - linked * (tied before)

The whole is convex if and only if every Cholesky factor of the recursion exists.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxopf.runtime.arrays import dot


class Stages(NamedTuple):
    """Each has a first axis over the stages."""

    #: Q, whose last row and column so hold the slopes.
    quadratic: Array
    #: [tied]
    stiffness: Array
    pull: Array
    #: 1 if the stage is tied to the one before, and otherwise 0.
    linked: Array
    #: The next stage's [carried, 1] from this one's [own, carried, 1].
    onward: Array


def minimiser(stages: Stages, entry: Array) -> tuple[Array, Array]:
    """Return every stage's y, and whether that is a minimum.

    The first stage's [carried, 1] is entry @ [free, 1], for the best values of some free variables.
    """
    (_, tied), (_, handed, rest) = stages.pull.shape, stages.onward.shape
    chosen = tied + rest - handed

    def back(later: Array, stage: Stages) -> tuple[Array, tuple[Array, Array]]:
        """`later` is what all later stages add at best, in this one's [tied, next carried, 1]."""

        def through(matrix: Array) -> Array:
            return jnp.hstack([matrix[:, :tied], dot(matrix[:, tied:], stage.onward)])

        whole = stage.quadratic + through(through(later).T) + _springs(stage, tied + rest, 1.0)
        factor = _cholesky(whole[:chosen, :chosen])
        springs = -jnp.eye(chosen, tied) * (stage.linked * stage.stiffness)[None]
        gain = jnp.hstack([springs, whole[:chosen, chosen:]])
        gain = solve_triangular(factor, gain, lower=True)
        alone = jnp.pad(whole[chosen:, chosen:], (tied, 0))
        alone += stage.linked * _springs(stage, tied + handed, -1.0)
        return (alone - dot(gain.T, gain)).at[-1, -1].set(0.0), (factor, gain)

    def forth(given: Array, stage: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        factor, gain, onward = stage
        best = -solve_triangular(factor, dot(gain, given), lower=True, trans="T")
        y = jnp.append(best, given[tied:])
        return jnp.append(y[:tied], dot(onward, y[tied:])), y

    nothing = jnp.zeros((tied + handed, tied + handed))
    first, kept = lax.scan(back, nothing, stages, reverse=True)
    free = dot(entry.T, dot(first[tied:, tied:], entry))
    carried = entry[:, -1]
    if len(free) > 1:
        carried -= dot(entry[:, :-1], cho_solve((_cholesky(free[:-1, :-1]), True), free[:-1, -1]))
    y = lax.scan(forth, jnp.pad(carried, (tied, 0)), (*kept, stages.onward))[1]
    return y, jnp.isfinite(y.sum())


def _springs(stage: Stages, size: int, side: float) -> Array:
    """Their terms in the tied variables at one end alone."""
    stiffness, pull = (jnp.pad(a, (0, size - len(a))) for a in (stage.stiffness, side * stage.pull))
    slopes = jnp.where(jnp.arange(size)[None] == size - 1, pull[:, None], 0.0)
    return jnp.eye(size) * stiffness[None] + slopes + slopes.T


def _cholesky(matrix: Array) -> Array:
    """Rounding in the largest entries must not pass for negative curvature."""
    return lax.linalg.cholesky(matrix * (1 + 1e-14 * jnp.eye(len(matrix))), symmetrize_input=False)
