"""The nonlinear program (NLP) that the interior-point method solves, and what its steps share.

    minimise  f(u, x) + sum of weight * max(0, c(u, x))
    subject to  g(u, x) = 0  and  0 <= u <= 1

A row of c with infinite weight is a hard limit, and one with weight 0 is absent. A program brings
its own linear algebra, so one barrier method serves a dense step and a sparse one.

Both steps use the inertia correction here, and the products with the Lagrangian's derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

_FIRST_DELTA_W, _MOST_DELTA_W = 1e-4, 1e16

Factors = TypeVar("Factors")


class Barrier(NamedTuple):
    """The barrier's terms in the KKT system. Sigma is its Hessian: multiplier over slack.

    For the rows, dz = (C d + row_offset) / row_sigma_inv. The bounds on u add `bound_sigma` to the
    Hessian's diagonal, and `bound_gradient` to the gradient.
    """

    row_sigma_inv: Array
    row_offset: Array
    bound_sigma: Array
    bound_gradient: Array


class Step(NamedTuple):
    """The change of u, of x, and of the multipliers y of g and z of c."""

    u: Array
    x: Array
    y: Array
    z: Array
    #: The inertia correction: what was added to the Hessian's diagonal to head for a minimum.
    delta_w: Array


class Linearisation(NamedTuple):
    """A program's values and gradient at a point, and the solver of its KKT system there."""

    f: Array
    g: Array
    c: Array
    #: The gradient of the Lagrangian scale f + y'g + z'c in u, in x and in the parameters.
    gradient: tuple[Array, Array, tuple[Array, ...]]
    #: (barrier, least delta_w, last delta_w) -> Newton's step
    step: Callable[[Barrier, Array, Array], Step]


class Program(Protocol):
    """What the interior-point method asks of a problem."""

    @property
    def weight(self) -> Array: ...

    @property
    def rows_in_use(self) -> Array | None:
        """If not None, the rows after so many only fill a shape. They must be absent."""

    @property
    def parameters(self) -> tuple[Array, ...]:
        """Constants of the problem. The optimum's sensitivity to them is reported."""

    def linearise(self, u: Array, x: Array, scale: Array, y: Array, z: Array) -> Linearisation: ...

    def step_norm(self, dx: Array) -> Array:
        """Return how far a step moves the part of the state that g is not linear in."""


def with_inertia_correction(
    factorise: Callable[[Array], tuple[Factors, Array]], least: Array, last: Array
) -> tuple[Factors, Array]:
    """Factorise with a rising delta_w on the diagonal, until the inertia is a minimum's.

    Return the factors and that delta_w. `last` is the previous iteration's.
    """
    traced = jax.jit(factorise, inline=True)  # so that it is traced once

    def attempt(state: tuple[Factors, Array, Array, Array]) -> tuple[Factors, Array, Array, Array]:
        delta_w = state[-1]
        first = jnp.where(last > 0, jnp.maximum(last / 4, 1e-10), _FIRST_DELTA_W)
        factors, is_minimum = traced(delta_w)
        return factors, is_minimum, delta_w, jnp.where(delta_w > 0, 8 * delta_w, first)

    blank, unmet = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced, least))
    factors, _, delta_w, _ = lax.while_loop(
        lambda state: ~state[1] & (state[-1] < _MOST_DELTA_W), attempt, (blank, unmet, least, least)
    )
    return factors, delta_w


# Products with a Lagrangian's derivatives, with no matrix formed.

#: (u, x, parameters) -> f, g, c
Evaluate = Callable[[Array, Array, tuple[Array, ...]], tuple[Array, Array, Array]]
Gradient = tuple[Array, Array, tuple[Array, ...]]


class Derivatives(NamedTuple):
    """A Lagrangian's values and gradient at a point, and products with its derivatives."""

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
