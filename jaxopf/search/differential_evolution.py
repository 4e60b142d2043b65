"""DE/rand/1/bin (Storn and Price, 1997): mix x with a + F (b - c), for three other candidates."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopf.search.algorithm import Population, greedy, uniform_pair

_F, _CROSSOVER = 0.5, 0.9
SMALLEST_POPULATION = 4


def _propose(key: Array, population: Population) -> Array:
    x = population.x
    order_key, mix_key, forced_key = jax.random.split(key, 3)
    # The next three in a random ring are distinct from each other and from the candidate.
    ring = jax.random.permutation(order_key, len(x))
    place = jnp.argsort(ring)
    a, b, c = (x[ring[(place + k) % len(x)]] for k in (1, 2, 3))
    forced = jax.random.randint(forced_key, (len(x), 1), 0, x.shape[1])
    crosses = uniform_pair(mix_key, (len(x), x.shape[1]))[0] < _CROSSOVER
    return jnp.where(crosses | (jnp.arange(x.shape[1])[None] == forced), a + _F * (b - c), x)


differential_evolution = greedy("de", _propose)
