"""Products with a Lagrangian's derivatives, with no matrix formed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

#: (u, x, parameters) -> f, g, c
Evaluate = Callable[[Array, Array, tuple[Array, ...]], tuple[Array, Array, Array]]
Gradient = tuple[Array, Array, tuple[Array, ...]]


class Derivatives(NamedTuple):
    f: Array
    g: Array
    c: Array
    #: In u, in x and in the parameters.
    gradient: Gradient
    #: (du, dx) -> the change of f, g and c.
    forward: Callable[[Array, Array], tuple[Array, Array, Array]]
    #: (du, dx, w) -> H d + C' w, in u and in x.
    curvature: Callable[[Array, Array, Array], tuple[Array, Array]]


def differentiate(
    evaluate: Evaluate, at: Gradient, multipliers: tuple[Array, Array, Array]
) -> Derivatives:
    """Differentiate scale f + y'g + z'c at (u, x, parameters), for multipliers (scale, y, z)."""
    (u, x, parameters), (scale, y, z) = at, multipliers

    def values_and_gradient(u: Array, x: Array, z: Array) -> tuple[tuple[Array, ...], Gradient]:
        values, pull_back = jax.vjp(evaluate, u, x, parameters)
        return values, pull_back((scale, y, z))

    ((f, g, c), gradient), tangent = jax.linearize(values_and_gradient, u, x, z)
    return Derivatives(
        f,
        g,
        c,
        gradient,
        forward=lambda du, dx: tangent(du, dx, jnp.zeros_like(z))[0],
        curvature=lambda du, dx, w: tangent(du, dx, w)[1][:2],
    )
