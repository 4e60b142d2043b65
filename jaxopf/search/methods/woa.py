"""Whale optimization algorithm (Mirjalili and Lewis, 2016). With equal chance, a whale takes

    guide - A |C guide - x|                 the guide is the best so far, or any whale if |A| >= 1
    best + |best - x| exp(b l) cos(2 pi l)

A is uniform on (-a, a), C on (0, 2) and l on (-1, 1), once for each whale, and a falls to 0 over
the budget. Every whale moves, whether or not it gains.
"""

from dataclasses import dataclass
from typing import Annotated

import jax.numpy as jnp
from annotated_types import Ge, Le
from jax import Array

from jaxopf.search.draws import below, uniforms
from jaxopf.search.method import Context, Method, Population, Positive


@dataclass(frozen=True)
class Whale(Method[Population]):
    name = "woa"

    a: Positive = 2.0
    b: Annotated[float, Ge(0), Le(100)] = 1.0

    def init(self, key: Array, first: Population, context: Context) -> Population:
        return first.rows(slice(1))

    def step(
        self, key: Array, state: Population, trials: Population, context: Context
    ) -> tuple[Population, Array]:
        x = trials.x
        leader = state.improved_by(trials.rows(trials.fitness.argmin(keepdims=True)))
        r1, r2, turn, coin, other = uniforms(key, (len(x), 0), 5)[2][..., None]
        coefficient_a, turn = self.a * (1 - context.spent) * (2 * r1 - 1), 2 * turn - 1
        guide = jnp.where(abs(coefficient_a) < 1, leader.x, x[below(other[:, 0], len(x))])
        encircling = guide - coefficient_a * abs(2 * r2 * guide - x)
        spiral = leader.x + abs(leader.x - x) * jnp.exp(self.b * turn) * jnp.cos(2 * jnp.pi * turn)
        return leader, jnp.where(coin < 0.5, encircling, spiral)
