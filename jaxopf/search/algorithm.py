"""The interface that every population algorithm has, built in or a user's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Bounds(NamedTuple):
    """The range of each control, in p.u."""

    lower: Array
    upper: Array


@dataclass(
    frozen=True, repr=False
)  # the default repr keeps a user's algorithm out of the disk cache
class Algorithm:
    """A population algorithm as two pure JAX functions.

    `init(key, x, bounds)` returns any pytree of state, for a first population x of shape
    [population, controls] that is not yet scored.

    `step(key, state, x, fitness, bounds)` receives the latest candidates with their fitness (lower
    is better; infinite if the power flow failed) and returns the new state and the next
    candidates. jaxopf moves those into range, onto steps and out of zones before it scores them.
    """

    name: str
    init: Callable[[Array, Array, Bounds], Any]
    step: Callable[[Array, Any, Array, Array, Bounds], tuple[Any, Array]]


class Population(NamedTuple):
    x: Array
    fitness: Array

    @property
    def best(self) -> Array:
        return self.x[jnp.argmin(self.fitness)][None]

    @property
    def worst(self) -> Array:
        return self.x[jnp.argmax(self.fitness)][None]


def greedy(name: str, propose: Callable[[Array, Population], Array]) -> Algorithm:
    """Make an algorithm in which a trial replaces its parent only if it ranks better."""

    def init(key: Array, x: Array, bounds: Bounds) -> Population:
        return Population(x, jnp.full(len(x), jnp.inf))

    def step(
        key: Array, parents: Population, x: Array, fitness: Array, bounds: Bounds
    ) -> tuple[Population, Array]:
        better = fitness < parents.fitness
        survivors = Population(
            jnp.where(better[:, None], x, parents.x), jnp.where(better, fitness, parents.fitness)
        )
        return survivors, propose(key, survivors)

    return Algorithm(name, init, step)


def uniform_pair(key: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Draw two arrays uniform on (0, 1), at 16 bits each: hashing is what costs time."""
    words = jax.random.bits(key, (-(-shape[0] // 2), shape[1]), jnp.uint64)
    halves = jnp.concatenate([words, words >> 32]).astype(jnp.uint32)[: shape[0]]
    first, second = (
        ((part.astype(jnp.int32)).astype(float) + 0.5) / 2**16
        for part in (halves & 0xFFFF, halves >> 16)
    )
    return first, second


def partners(key: Array, size: int) -> Array:
    """Draw, for each candidate, the index of another one."""
    offset = jax.random.bits(key, (size,), jnp.uint32) % (size - 1)
    return (jnp.arange(size) + 1 + offset.astype(int)) % size
