"""L-SHADE (Tanabe and Fukunaga, 2014): SHADE whose population shrinks in a line with the budget."""

from dataclasses import dataclass
from typing import Annotated

import jax.numpy as jnp
from annotated_types import Ge, Le
from jax import Array

from jaxopf.search.method import Share
from jaxopf.search.methods.shade import Count, Shade

#: A mean crossover rate that has reached 0 stays there, marked so.
_TERMINAL = -1.0


@dataclass(frozen=True)
class LinearShade(Shade):
    name = "lshade"

    memory: Count | None = 6
    p: Share = 0.11
    archive: Annotated[float, Ge(0), Le(10)] = 2.6
    last_population: Annotated[int, Ge(4), Le(100_000)] = 4

    def preferred_population(self, controls: int, evaluations: int) -> int:
        """Return the first population, which is smaller for a small budget.

        The source's 18 for each control suits its budget, of 10,000 evaluations for each.
        """
        suited = round(0.75 * evaluations**0.5)
        return max(
            self.last_population,
            18 * controls if evaluations >= 10_000 * controls else min(18 * controls, suited),
        )

    def next_size(self, first: int, spent: Array) -> Array:
        return jnp.round(first + min(self.last_population - first, 0) * spent).astype(int)

    def elite(self, size: Array, uniform: Array) -> Array:
        return jnp.maximum(jnp.round(self.p * size), 2)

    def mean_rate(self, weights: Array, rates: Array, replaced: Array) -> Array:
        total = (weights * rates).sum()
        lehmer = (weights * rates * rates).sum() / total
        return jnp.where((replaced == _TERMINAL) | (total == 0), _TERMINAL, lehmer)
