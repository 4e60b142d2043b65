"""Rao's algorithms and Jaya for a front: parents and trials compete on domination, then spread."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopf.search.fronts.members import FrontMethod, Members, beaten, count
from jaxopf.search.method import Context, Greedy, Population


@dataclass(frozen=True)
class ByDominance(FrontMethod[Members]):
    """Keep the best half of parents and trials, and propose new trials with rank as fitness."""

    proposer: Greedy

    def init(self, key: Array, first: Members, context: Context) -> Members:
        middle = (context.bounds.lower + context.bounds.upper) / 2
        return first._replace(x=jnp.broadcast_to(middle[None], first.x.shape))

    def step(
        self, key: Array, state: Members, trials: Members, context: Context
    ) -> tuple[Members, Array]:
        pool, size = state.joined(trials), len(state.x)
        dominators = count(beaten(pool, by_repeats=False), jnp.ones(2 * size))
        survivors = pool.rows(jnp.lexsort((-_room(pool), dominators))[:size])
        ranked = Population(survivors.x, jnp.arange(size, dtype=float))
        return survivors, self.proposer.propose(key, ranked)

    def kept(self, state: Members) -> Members:
        return state


def _room(pool: Members) -> Array:
    """The crowding distance of Deb et al. (2002), among feasible members."""
    values = jnp.where(pool.violation[:, None] == 0, pool.values, jnp.nan)
    order = jnp.argsort(values, axis=0)
    ranked = jnp.pad(
        jnp.take_along_axis(values, order, 0), [(1, 1), (0, 0)], constant_values=jnp.nan
    )
    span = jnp.nanmax(values, 0, keepdims=True) - jnp.nanmin(values, 0, keepdims=True)
    gaps = jnp.nan_to_num((ranked[2:] - ranked[:-2]) / span, nan=1e6)
    return jnp.take_along_axis(gaps, jnp.argsort(order, axis=0), 0).sum(1)
