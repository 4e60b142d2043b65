"""Anderson's mixing of each step with the one before (Anderson, 1965).

Voltages that give way leave the anchor further behind, and a few slow candidates would hold their
whole tile up. Mixing removes the slowest part of each one's error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

#: Earlier steps are too far from linear.
_FIRST_STEP = 3


class Mixing(NamedTuple):
    """[buses, 2, batch]: the last step as the Jacobian gave it, and as it was taken."""

    given: Array
    taken: Array

    @staticmethod
    def none(like: Array) -> "Mixing":
        return Mixing(jnp.zeros_like(like), jnp.zeros_like(like))

    def then(self, step: Array, number: Array, dots: Callable[[Array, Array], Array]) -> "Mixing":
        """`dots(a, b)` gives [2, batch] of a.a and a.b."""
        change = step - self.given
        size, overlap = dots(change, step)
        weight = jnp.where((number >= _FIRST_STEP) & (size > 0), overlap / size, 0.0)
        return Mixing(step, step - weight.clip(-10, 1)[None, None] * (self.taken + change))
