"""Multi-objective search for a Pareto front: members with several terms, dominance, and a run.

All that such a run scores goes back to the host.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopf.runtime.arrays import dot
from jaxopf.search.driver import Generation, Run, Start, run_generations, start_run
from jaxopf.search.method import Bounds, Context, Greedy, Population, State, Stepping

#: Every two members are compared in each generation.
MAX_POPULATION = 2000


class Members(NamedTuple):
    """Scored candidates with several terms."""

    x: Array
    #: [members, terms]
    values: Array
    #: 0 if feasible, and infinite with no power flow or before scoring.
    violation: Array

    def rows(self, chosen: Array) -> "Members":
        return jax.tree.map(lambda part: part[chosen], self)

    def joined(self, others: "Members") -> "Members":
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self, others)


@dataclass(frozen=True)
class FrontMethod(Stepping[State, Members]):
    """An algorithm that searches for a front."""

    @abstractmethod
    def kept(self, state: State) -> Members:
        """Return what the algorithm would give as its front, the least violating first."""


def beats(first: Members, second: Members, in_a_tie: Array | bool = False) -> Array:
    """Tell whether the first beats the second, by constrained domination (Deb et al., 2002).

    That is by dominance if both are feasible, and otherwise by less violation.
    """
    no_worse, better = jnp.bool_(True), jnp.asarray(in_a_tie)
    for term in range(first.values.shape[-1]):  # XLA is slow to reduce so short an axis
        value, other = first.values[..., term], second.values[..., term]
        no_worse, better = no_worse & (value <= other), better | (value < other)
    are_feasible = (first.violation == 0) & (second.violation == 0)
    return jnp.where(are_feasible, no_worse & better, first.violation < second.violation)


def beaten(pool: Members, by_repeats: bool) -> Array:
    """Return a matrix whose [i, j] tells whether member j beats member i.

    With `by_repeats`, so does an earlier one that equals it.
    """
    place = jnp.arange(len(pool.x))
    theirs, mine = jax.tree.map(lambda a: a[None], pool), jax.tree.map(lambda a: a[:, None], pool)
    return beats(theirs, mine, by_repeats and place[None] < place[:, None])


def count(pairs: Array, among: Array) -> Array:
    """Count the marked columns that are true in each row.

    A product is several times as fast as a sum.
    """
    return dot(pairs.astype(jnp.float32), among.astype(jnp.float32))


@dataclass(frozen=True)
class ByDominance(FrontMethod[Members]):
    """Rao's algorithms and Jaya for a front.

    Parents and trials compete on domination, and then on spread. The best half is kept, and
    proposes new trials with rank as fitness.
    """

    proposer: Greedy

    def init(self, key: Array, first: Members, context: Context) -> Members:
        middle = (context.bounds.lower + context.bounds.upper) / 2
        return first._replace(x=jnp.broadcast_to(middle[None], first.x.shape))

    def step(
        self, key: Array, state: Members, trials: Members, context: Context
    ) -> tuple[Members, Array]:
        pool, size = state.joined(trials), len(state.x)
        dominators = count(beaten(pool, by_repeats=False), jnp.ones(2 * size))
        survivors = pool.rows(jnp.lexsort((-_crowding_distance(pool), dominators))[:size])
        ranked = Population(survivors.x, jnp.arange(size, dtype=float))
        return survivors, self.proposer.propose(key, ranked)

    def kept(self, state: Members) -> Members:
        return state


def _crowding_distance(pool: Members) -> Array:
    """Return the crowding distance of Deb et al. (2002), among feasible members."""
    values = jnp.where(pool.violation[:, None] == 0, pool.values, jnp.nan)
    order = jnp.argsort(values, axis=0)
    ranked = jnp.pad(
        jnp.take_along_axis(values, order, 0), [(1, 1), (0, 0)], constant_values=jnp.nan
    )
    span = jnp.nanmax(values, 0, keepdims=True) - jnp.nanmin(values, 0, keepdims=True)
    gaps = jnp.nan_to_num((ranked[2:] - ranked[:-2]) / span, nan=1e6)
    return jnp.take_along_axis(gaps, jnp.argsort(order, axis=0), 0).sum(1)


# One run.


def _unscored(x: Array, terms: int) -> Members:
    unknown = jnp.full((len(x), terms), jnp.inf, jnp.float64)
    return Members(x, unknown, unknown[:, 0])


def begin(
    method: Stepping[Any, Members],
    start: Start,
    bounds: Bounds,
    repair: Callable[[Array], Array],
    terms: int,
) -> Run:
    """Start a search for a front of so many terms."""
    return start_run(method, start, bounds, repair, lambda x: _unscored(x, terms))


def advance(
    method: Stepping[Any, Members],
    run: Run,
    bounds: Bounds,
    repair: Callable[[Array], Array],
    evaluate: Callable[[Array, Array], Members],
    terms: int,
    tolerance: float,
    generations: Array,
) -> tuple[Run, Members]:
    """Advance a search for a front. Each generation's record is its members as they were scored.

    `evaluate` takes candidates and how many of them count. A violation within `tolerance` is none.
    """

    def score(run: Run, count: Array) -> Generation:
        x, values, violation = scored = evaluate(run.x, count)
        counts = (jnp.arange(len(x)) < count) & ~jnp.isnan(violation)
        trials = Members(
            jnp.where(counts[:, None], x, run.x),
            jnp.where(counts[:, None], values, jnp.inf),
            jnp.where(counts, jnp.where(violation <= tolerance, 0.0, violation), jnp.inf),
        )
        return Generation(run, trials, None, scored)

    return run_generations(method, run, bounds, repair, score, generations, _unscored(run.x, terms))
