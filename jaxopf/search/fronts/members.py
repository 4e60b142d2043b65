"""Candidates with several terms, and what the driver asks of an algorithm that takes them."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopf.runtime.arrays import dot
from jaxopf.search.method import State, Stepping

#: Every two members are compared in each generation.
MAX_POPULATION = 2000


class Members(NamedTuple):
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
    @abstractmethod
    def kept(self, state: State) -> Members:
        """What it would give as its front, the least violating first."""


def beats(first: Members, second: Members, in_a_tie: Array | bool = False) -> Array:
    """By dominance if both are feasible, and otherwise by less violation (Deb et al., 2002)."""
    no_worse, better = jnp.bool_(True), jnp.asarray(in_a_tie)
    for term in range(first.values.shape[-1]):  # XLA is slow to reduce so short an axis
        own, other = first.values[..., term], second.values[..., term]
        no_worse, better = no_worse & (own <= other), better | (own < other)
    are_feasible = (first.violation == 0) & (second.violation == 0)
    return jnp.where(are_feasible, no_worse & better, first.violation < second.violation)


def beaten(pool: Members, by_repeats: bool) -> Array:
    """[i, j] tells whether j beats i. With `by_repeats`, so does an earlier one that equals it."""
    place = jnp.arange(len(pool.x))
    theirs, mine = jax.tree.map(lambda a: a[None], pool), jax.tree.map(lambda a: a[:, None], pool)
    return beats(theirs, mine, by_repeats and place[None] < place[:, None])


def count(pairs: Array, among: Array) -> Array:
    """The marked columns that are true in each row. A product is several times a sum's speed."""
    return dot(pairs.astype(jnp.float32), among.astype(jnp.float32))
