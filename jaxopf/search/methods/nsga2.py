"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan, 2002), with its constrained domination.

Parents and children are sorted into fronts, and within a front by crowding distance. The first half
survives, and breeds as in `ga`. A repeated point falls to the next front.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from jaxopf.search.fronts import FrontMethod, Members, beaten, count
from jaxopf.search.method import Context
from jaxopf.search.methods.ga import Breeding


@dataclass(frozen=True)
class NonDominatedSorting(Breeding, FrontMethod[Members]):
    name = "nsga2"

    def init(self, key: Array, first: Members, context: Context) -> Members:
        return first

    def step(
        self, key: Array, state: Members, trials: Members, context: Context
    ) -> tuple[Members, Array]:
        pool, size = state.joined(trials), len(state.x)
        front = _fronts(pool, size)
        order = jnp.lexsort((-_crowding(pool, front), front + pool.violation))
        survivors = pool.rows(order[:size])
        return survivors, self.children(key, survivors.x, context)

    def kept(self, state: Members) -> Members:
        return state


def _fronts(pool: Members, wanted: int) -> Array:
    """Return each member's front, by non-dominated sorting.

    Number the feasible fronts until they hold enough. All other members share the next one.
    """
    pairs = beaten(pool, by_repeats=True).astype(jnp.float32)
    is_feasible = pool.violation == 0

    def unfinished(carry: tuple[Array, Array]) -> Array:
        return (~carry[0]).sum() < jnp.minimum(wanted, is_feasible.sum())

    def peel(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left = carry[0] & (~is_feasible | (count(pairs, carry[0]) > 0))
        return left, carry[1] + left

    first = jnp.ones(len(pool.x), bool), jnp.zeros(len(pool.x), jnp.int32)
    return lax.while_loop(unfinished, peel, first)[1]


def _crowding(pool: Members, front: Array) -> Array:
    """Return the crowding distance: the gap between a member's neighbours in its front.

    It is summed over the terms.
    """
    place, distance = jnp.arange(len(front), dtype=jnp.int32), jnp.zeros(len(front))
    is_feasible = pool.violation == 0
    for values in jnp.where(is_feasible[:, None], pool.values, 0.0).T:
        fronts, ranked, order = lax.sort((front, values, place), num_keys=2)
        span = values.max(where=is_feasible, initial=-jnp.inf) + (-values).max(
            where=is_feasible, initial=-jnp.inf
        )
        gap = (ranked[2:] - ranked[:-2]) / jnp.where(span > 0, span, 1.0)
        gap = jnp.where(fronts[2:] == fronts[:-2], gap, jnp.inf)
        distance = distance.at[order].add(
            jnp.pad(gap, 1, constant_values=jnp.inf), unique_indices=True
        )
    return distance
