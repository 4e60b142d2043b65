"""Anderson's mixing of each step with the one before (Anderson, 1965).

Outages, and voltages that give way, leave the anchor further behind, and a few slow candidates
would hold their whole tile up. Mixing removes the slowest part of each one's error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

Dots = Callable[[Array, Array], Array]


class Mixing(NamedTuple):
    #: What was watched of the last step, as the Jacobian gave it.
    watched: Array
    #: [buses, 2, batch]: what mixing added to that step.
    added: Array

    @staticmethod
    def none(watched: Array, step: Array) -> "Mixing":
        return Mixing(jnp.zeros_like(watched), jnp.zeros_like(step))

    def then(self, watched: Array, step: Array, is_due: Array, dots: Dots) -> "Mixing":
        """`dots(a, b)` gives [2, batch] of a.a and a.b."""
        size, overlap = dots(watched - self.watched, watched)
        weight = jnp.where(is_due & (size > 0), overlap / size, 0.0).clip(-10, 1)
        return Mixing(watched, -weight[None, None] * (self.added + step))
