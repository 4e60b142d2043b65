"""Minimise a quadratic over a chain of stages, by Riccati's recursion.

A stage has variables y = [tied, own, carried, 1]. It chooses the tied and the own, and the stage
before hands it the carried. Its share of the quadratic is

    y' Q y / 2 + sum of (link_sigma * r / 2 + link_gradient) * r,  r = tied - linked * (tied before)

The whole is convex if and only if every Cholesky factor of the recursion exists.

In a multi-period OPF a stage is a period, ramp limits tie it, and stored energy is carried.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxopf.runtime.arrays import dot


class Stages(NamedTuple):
    """The terms of the quadratic. Each field has a first axis over the stages."""

    #: Q, whose last row and column so hold the slopes.
    quadratic: Array
    #: [tied]
    link_sigma: Array
    link_gradient: Array
    #: 1 if the stage is tied to the one before, and otherwise 0.
    linked: Array
    #: The next stage's [carried, 1] from this one's [own, carried, 1].
    onward: Array


def minimiser(stages: Stages, entry: Array) -> tuple[Array, Array]:
    """Return every stage's y, and whether that is a minimum.

    The first stage's [carried, 1] is entry @ [free, 1], for the best values of some free variables.
    """
    (_, tied), (_, handed, rest) = stages.link_gradient.shape, stages.onward.shape
    chosen = tied + rest - handed

    def backward(cost_to_go: Array, stage: Stages) -> tuple[Array, tuple[Array, Array]]:
        """Eliminate what a stage chooses, by a Schur complement.

        `cost_to_go` is what all later stages add at best, in this one's [tied, next carried, 1].
        """

        def through(matrix: Array) -> Array:
            return jnp.hstack([matrix[:, :tied], dot(matrix[:, tied:], stage.onward)])

        whole = (
            stage.quadratic + through(through(cost_to_go).T) + _link_terms(stage, tied + rest, 1.0)
        )
        factor = _cholesky(whole[:chosen, :chosen])
        coupling = -jnp.eye(chosen, tied) * (stage.linked * stage.link_sigma)[None]
        gain = jnp.hstack([coupling, whole[:chosen, chosen:]])
        gain = solve_triangular(factor, gain, lower=True)
        alone = jnp.pad(whole[chosen:, chosen:], (tied, 0))
        alone += stage.linked * _link_terms(stage, tied + handed, -1.0)
        return (alone - dot(gain.T, gain)).at[-1, -1].set(0.0), (factor, gain)

    def forward(given: Array, stage: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        factor, gain, onward = stage
        best = -solve_triangular(factor, dot(gain, given), lower=True, trans="T")
        y = jnp.append(best, given[tied:])
        return jnp.append(y[:tied], dot(onward, y[tied:])), y

    nothing = jnp.zeros((tied + handed, tied + handed))
    first, kept = lax.scan(backward, nothing, stages, reverse=True)
    free = dot(entry.T, dot(first[tied:, tied:], entry))
    carried = entry[:, -1]
    if len(free) > 1:
        carried -= dot(entry[:, :-1], cho_solve((_cholesky(free[:-1, :-1]), True), free[:-1, -1]))
    y = lax.scan(forward, jnp.pad(carried, (tied, 0)), (*kept, stages.onward))[1]
    return y, jnp.isfinite(y.sum())


def _link_terms(stage: Stages, size: int, side: float) -> Array:
    """Return the quadratic of a link between stages, in the tied variables at one end alone."""
    link_sigma, link_gradient = (
        jnp.pad(a, (0, size - len(a))) for a in (stage.link_sigma, side * stage.link_gradient)
    )
    slopes = jnp.where(jnp.arange(size)[None] == size - 1, link_gradient[:, None], 0.0)
    return jnp.eye(size) * link_sigma[None] + slopes + slopes.T


def _cholesky(matrix: Array) -> Array:
    """Factorise with a slightly raised diagonal.

    Rounding in the largest entries must not pass for negative curvature.
    """
    return lax.linalg.cholesky(matrix * (1 + 1e-14 * jnp.eye(len(matrix))), symmetrize_input=False)
