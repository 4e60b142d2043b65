"""Success-history based adaptive differential evolution (Tanabe and Fukunaga, 2013).

    mutant = x + F (pbest - x) + F (a - b),   with b from the population or an archive of losers

Each trial draws F and its crossover rate around one of a memory of recently successful means.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import jax.numpy as jnp
from annotated_types import Ge, Le
from jax import Array
from jax.scipy.special import ndtri

from jaxopf.search.draws import below, uniforms
from jaxopf.search.method import Context, Method, Population, Share

Count = Annotated[int, Ge(1), Le(100_000)]
_SPREAD = 0.1


class History(NamedTuple):
    #: In order of fitness. Only the first `size` are alive.
    parents: Population
    size: Array
    archive: Array
    archived: Array
    #: [memory, 2] of F and the crossover rate, the oldest first; and [population, 2] on trial.
    means: Array
    tried: Array


@dataclass(frozen=True)
class Shade(Method[History]):
    name, smallest_population = "shade", 4

    #: By default the population.
    memory: Count | None = None
    #: The most that pbest may lie down the ranking, and the archive's size, in populations.
    p: Share = 0.2
    archive: Annotated[float, Ge(0), Le(10)] = 1.0

    def init(self, key: Array, first: Population, context: Context) -> History:
        size, controls = first.x.shape
        archive = jnp.zeros((max(1, round(self.archive * size)), controls))
        means, tried = jnp.full((self.memory or size, 2), 0.5), jnp.full((size, 2), 0.5)
        return History(first, jnp.int64(size), archive, jnp.int64(0), means, tried)

    def count(self, state: History, population: int) -> Array:
        return state.size

    def next_size(self, first: int, spent: Array) -> Array:
        return jnp.int64(first)

    def elite(self, size: Array, uniform: Array) -> Array:
        """Return among how many of the best each trial finds its pbest."""
        return jnp.round(2 + uniform * jnp.maximum(self.p * size - 2, 0))

    def mean_rate(self, weights: Array, rates: Array, replaced: Array) -> Array:
        return (weights * rates).sum()

    def step(
        self, key: Array, state: History, trials: Population, context: Context
    ) -> tuple[History, Array]:
        mixing, _, (slot, *draws) = uniforms(key, trials.x.shape, 9)
        state = self._selected(state, trials, slot, context.spent)
        recall, normal, cauchy, share, pick, first, second, forced = draws
        x, size, rows = state.parents.x, state.size, jnp.arange(len(trials.x))
        mean_f, mean_rate = state.means[below(recall, len(state.means))].T
        rate = jnp.where(mean_rate < 0, 0.0, jnp.clip(mean_rate + _SPREAD * ndtri(normal), 0, 1))
        # Drawing again until F is positive is the same as drawing from that part alone.
        least = -jnp.arctan2(mean_f, _SPREAD)
        f = jnp.minimum(mean_f + _SPREAD * jnp.tan(least + cauchy * (jnp.pi / 2 - least)), 1.0)

        a = below(first, size, rows)
        b = below(second, size + state.archived, rows, a)
        loser = jnp.where((b < size)[:, None], x[b], state.archive[b - size])
        mutant = x + f[:, None] * (x[below(pick, self.elite(size, share))] - x + x[a] - loser)
        inside = jnp.clip(mutant, context.lower, context.bounds.upper[None])
        mutant = jnp.where(inside == mutant, mutant, (inside + x) / 2)
        is_forced = jnp.arange(x.shape[1])[None] == below(forced, x.shape[1])[:, None]
        crossed = jnp.where((mixing < rate[:, None]) | is_forced, mutant, x)
        return state._replace(tried=jnp.stack([f, rate], 1)), crossed

    def _selected(self, state: History, trials: Population, slot: Array, spent: Array) -> History:
        """Select the survivors, and update the memory of means and the archive of losers."""
        parents, is_alive = state.parents, jnp.arange(len(trials.x)) < state.size
        wins = is_alive & (trials.fitness < parents.fitness) & jnp.isfinite(parents.fitness)
        gains = jnp.where(wins, parents.fitness - trials.fitness, 0.0)
        weights, (f, rate) = gains / gains.sum(), state.tried.T
        newest = [
            (weights * f * f).sum() / (weights * f).sum(),
            self.mean_rate(weights, rate, state.means[0, 1]),
        ]
        means = jnp.where(wins.any(), jnp.vstack([state.means[1:], jnp.stack(newest)]), state.means)

        size = self.next_size(len(trials.x), spent)
        room = jnp.round(self.archive * size).astype(int)
        place = state.archived + jnp.cumsum(wins) - 1
        place = jnp.where(
            wins, jnp.where(place < room, place, below(slot, room)), len(state.archive)
        )
        archive = state.archive.at[place].set(parents.x, mode="drop")

        parents = parents.replaced(is_alive & (trials.fitness <= parents.fitness), trials)
        order = jnp.argsort(jnp.where(is_alive, parents.fitness, jnp.inf))
        archived = jnp.minimum(state.archived + wins.sum(), room)
        return History(parents.rows(order), size, archive, archived, means, state.tried)
