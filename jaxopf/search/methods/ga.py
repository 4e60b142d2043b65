"""A real-coded genetic algorithm: NSGA-II (Deb et al., 2002) for one objective.

Parents win binary tournaments, cross by simulated binary crossover (Deb and Agrawal, 1995) and
mutate polynomially. The best of parents and children survive.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopf.runtime.tight_loop import call_as_kernel
from jaxopf.search.draws import below, uniforms
from jaxopf.search.method import Context, Method, NonNegative, Population, Share


@dataclass(frozen=True)
class Breeding:
    """Tournament selection, simulated binary crossover (SBX) and polynomial mutation."""

    #: The chance that two parents cross, which they then do in half of their controls.
    crossover: Share = 0.9
    eta_crossover: NonNegative = 15.0
    #: The chance for each control; by default one over their number.
    mutation: Share | None = None
    eta_mutation: NonNegative = 20.0

    def children(self, key: Array, parents: Array, context: Context) -> Array:
        """Breed a generation. Parents are in order, so the lower of two rows wins a tournament."""
        (size, controls), (cross_key, mutate_key) = parents.shape, jax.random.split(key)
        spread, coin, (crosses, *tournament) = uniforms(cross_key, (-(-size // 2), controls), 5)
        a, b = (parents[below(jnp.minimum(*tournament[k : k + 2]), size)] for k in (0, 2))
        beta = _root(jnp.where(spread < 0.5, 2 * spread, 0.5 / (1 - spread)), self.eta_crossover)
        beta = jnp.where(coin < 0.25, -beta, beta)  # either child may lie on either side
        beta = jnp.where((coin < 0.5) & (crosses < self.crossover)[:, None], beta, 1.0)
        middle, half = (a + b) / 2, beta * (a - b) / 2
        children = jnp.concatenate([middle + half, middle - half])[:size]

        draw, chance, _ = uniforms(mutate_key, (size, controls), 0)
        shift = 1 - _root(2 * jnp.minimum(draw, 1 - draw), self.eta_mutation)
        mutates = chance < (1 / controls if self.mutation is None else self.mutation)
        return children + mutates * jnp.sign(draw - 0.5) * shift * context.span


@dataclass(frozen=True)
class GeneticAlgorithm(Breeding, Method[Population]):
    name = "ga"

    def init(self, key: Array, first: Population, context: Context) -> Population:
        return first

    def step(
        self, key: Array, state: Population, trials: Population, context: Context
    ) -> tuple[Population, Array]:
        survivors = state.best_with(trials)
        return survivors, self.children(key, survivors.x, context)


def _root(values: Array, eta: float) -> Array:
    """Return values ** (1 / (eta + 1)), in float32's precision."""

    def root(values: Array) -> Array:
        return jnp.exp(jnp.log(values.astype(jnp.float32)) / (eta + 1)).astype(values.dtype)

    # Fused with the choice of parents, a CPU would take it one number at a time.
    return lax.platform_dependent(values, cpu=partial(call_as_kernel, root), default=root)
