"""An augmented Lagrangian method over the unit box, driven by any optax optimizer.

It needs gradients only, so its memory is linear in the problem's size. It returns the best point
that it visited, which is near an optimum but comes with no certificate.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

if TYPE_CHECKING:
    from optax import GradientTransformation, OptState

Guess = TypeVar("Guess")
Tree = TypeVar("Tree")
#: (u, guess) -> objective (NaN if it cannot be evaluated), rows that must not exceed 0, next guess
Evaluate = Callable[[Array, Guess], tuple[Array, Array, Guess]]

#: Aiming this far inside the limits makes the iterates cross to the feasible side.
_MARGIN = 1e-4
#: The penalty beside an objective of slope 1, and the share of the multiplier update in a step.
_PENALTY, _MULTIPLIER_RATE = 8.0, 0.02
_FIRST_RATE, _LAST_RATE = 2e-2, 1e-5
#: Adam must soon forget the large gradients of an infeasible start.
_ADAM_MEMORY = 0.95


class AdamIterate(NamedTuple, Generic[Guess]):
    u: Array
    guess: Guess
    optimizer_state: "OptState"
    multipliers: Array
    #: The last point that could be evaluated.
    retreat: Array
    #: Violation, objective, u and guess of the best point so far.
    best: tuple[Array, Array, Array, Guess]


def minimise(
    evaluate: Evaluate[Guess],
    u: Array,
    guess: Guess,
    steps: Array,
    optimizer: "GradientTransformation | None",
) -> tuple[Array, Guess]:
    """Take `steps` first-order steps, and return the best point visited and its guess.

    With no optimizer, use Adam at a rate that decays over the steps.
    """
    import optax

    if optimizer is None:
        optimizer = optax.adam(
            lambda count: _FIRST_RATE * (_LAST_RATE / _FIRST_RATE) ** ((count / steps) ** 2),
            b2=_ADAM_MEMORY,
        )
    optimizer = optax.with_extra_args_support(optimizer)
    steepest = jnp.abs(jax.grad(lambda u: evaluate(u, guess)[0])(u)).max()
    scale = 1 / jnp.where(steepest > 1e-12, steepest, 1.0)
    rows = evaluate(u, guess)[1]

    def step(_: Array, now: AdamIterate[Guess]) -> AdamIterate[Guess]:
        def lagrangian(u: Array) -> tuple[Array, tuple[Array, Array, Guess, Array]]:
            f, c, guess = evaluate(u, now.guess)
            estimate = jnp.maximum(now.multipliers + _PENALTY * (c + _MARGIN), 0)
            return scale * f + (estimate**2).sum() / (2 * _PENALTY), (f, c, guess, estimate)

        (value, (f, c, guess, estimate)), gradient = jax.value_and_grad(lagrangian, has_aux=True)(
            now.u
        )
        blocked = ((now.u <= 0) & (gradient > 0)) | ((now.u >= 1) & (gradient < 0))
        gradient = jnp.where(blocked, 0.0, gradient)
        change, state = optimizer.update(
            gradient, now.optimizer_state, now.u, value=value, grad=gradient,
            value_fn=lambda u: lagrangian(jnp.clip(u, 0, 1))[0],
        )  # fmt: skip
        violation = c.max(initial=0.0)
        improves = (violation < now.best[0]) | ((violation == now.best[0]) & (f < now.best[1]))
        moved = AdamIterate(
            u=jnp.clip(now.u + change, 0, 1),
            guess=guess,
            optimizer_state=state,
            multipliers=now.multipliers + _MULTIPLIER_RATE * (estimate - now.multipliers),
            retreat=now.u,
            best=_either(improves, (violation, f, now.u, guess), now.best),
        )
        usable = jnp.isfinite(value + moved.u.sum())
        return _either(usable, moved, now._replace(u=(now.u + now.retreat) / 2))

    nothing = jnp.float64(jnp.inf), jnp.float64(jnp.inf), u, guess
    start = AdamIterate(
        u, guess, optimizer.init(u), jnp.zeros_like(rows), jnp.full_like(u, 0.5), nothing
    )
    return lax.fori_loop(0, steps, step, start).best[2:]


def _either(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
