"""MOPSO (Coello Coello, Toscano Pulido and Salazar Lechuga, 2004).

    v = w v + c1 r1 (personal best - x) + c2 r2 (leader - x),    x = x + v

A repository keeps undominated points on a grid over their terms. Sparse cells lead more often, and
crowded ones lose points when it is full. With the chance (1 - spent)^(5 / mutation), one control of
a particle is drawn anew within that share of its range.

The source has c1 = c2 = rebound = 1, with which the swarm stalls far from the ZDT fronts.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from annotated_types import Ge, Le
from jax import Array

from jaxopf.search.draws import below, uniforms
from jaxopf.search.fronts import MAX_POPULATION, FrontMethod, Members, beaten, beats, count
from jaxopf.search.method import Context, NonNegative, Positive, Share


class FrontSwarm(NamedTuple):
    #: A place that is empty has an infinite violation.
    repository: Members
    personal_best: Members
    velocity: Array


@dataclass(frozen=True)
class MultiObjectiveSwarm(FrontMethod[FrontSwarm]):
    name = "mopso"

    w: NonNegative = 0.4
    c1: NonNegative = 1.5
    c2: NonNegative = 1.5
    #: The share of its speed with which a particle turns back at a bound.
    rebound: Share = 0.0
    mutation: Positive = 0.5
    #: Of the grid, along each term.
    divisions: Annotated[int, Ge(1), Le(1000)] = 30
    repository: Annotated[int, Ge(1), Le(MAX_POPULATION)] = 100

    def init(self, key: Array, first: Members, context: Context) -> FrontSwarm:
        empty = first.rows(jnp.arange(self.repository) % len(first.x))
        return FrontSwarm(empty, first, jnp.zeros_like(first.x))

    def step(
        self, key: Array, state: FrontSwarm, trials: Members, context: Context
    ) -> tuple[FrontSwarm, Array]:
        x, (lower, upper) = trials.x, (bound[None] for bound in context.bounds)
        flight_key, luck_key = jax.random.split(key)
        r1, r2, (coin, wheel, chance, which, where) = uniforms(flight_key, x.shape, 5)
        repository, neighbours = self._updated(state.repository.joined(trials), luck_key)
        moves = beats(trials, state.personal_best) | (
            ~beats(state.personal_best, trials) & (coin < 0.5)
        )
        rows = jnp.arange(len(x))
        personal_best = state.personal_best.joined(trials).rows(rows + len(x) * moves)
        # A cell's chance is inverse to its count, and its points share that.
        shares = jnp.cumsum(jnp.where(neighbours > 0, 1.0 / neighbours**2, 0.0))
        leader = repository.x[(shares[None, :-1] < wheel[:, None] * shares[-1]).sum(1)]
        acceleration = self.c1 * r1 * (personal_best.x - x) + self.c2 * r2 * (leader - x)
        velocity = self.w * state.velocity + acceleration
        x = jnp.clip(flown := x + velocity, lower, upper)

        mutation_rate = (1 - context.spent) ** (5 / self.mutation)
        low, high = (
            jnp.clip(x + side * mutation_rate * context.span, lower, upper) for side in (-1, 1)
        )
        is_chosen = jnp.arange(x.shape[1])[None] == below(which, x.shape[1])[:, None]
        mutates = is_chosen & (chance < mutation_rate)[:, None]
        swarm = FrontSwarm(
            repository, personal_best, jnp.where(x == flown, velocity, -self.rebound * velocity)
        )
        return swarm, jnp.where(mutates, low + where[:, None] * (high - low), x)

    def kept(self, state: FrontSwarm) -> Members:
        return state.repository

    def _updated(self, pool: Members, key: Array) -> tuple[Members, Array]:
        """Return the new repository, and how many share each one's cell: 0 for an empty place."""
        size = len(pool.x)
        stays = (count(beaten(pool, by_repeats=True), jnp.ones(size)) == 0) & (
            pool.violation < jnp.inf
        )
        values = jnp.where(stays[:, None], pool.values, jnp.nan)
        low, high = jnp.nanmin(values, 0)[None], jnp.nanmax(values, 0)[None]
        along = jnp.nan_to_num((values - low) / (high - low)) * self.divisions
        along = jnp.minimum(along.astype(jnp.int64), self.divisions - 1)
        cell = (along * self.divisions ** jnp.arange(along.shape[1])[None]).sum(1)
        # Taking one from each cell in turn leaves out those of the most crowded.
        luck = uniforms(key, (size, 0), 1)[2][0]
        ahead = count((cell[None] == cell[:, None]) & (luck[None] < luck[:, None]), stays)
        order = jnp.argsort(jnp.where(stays, ahead + luck, jnp.inf))[: self.repository]
        cell, stays, kept = cell[order], stays[order], pool.rows(order)
        neighbours = stays * count(cell[None] == cell[:, None], stays)
        return kept._replace(violation=jnp.where(stays, kept.violation, jnp.inf)), neighbours
