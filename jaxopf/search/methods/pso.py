"""Particle swarm with an inertia weight (Shi and Eberhart, 1998) and one global best.

    v = w v + c1 r1 (personal best - x) + c2 r2 (best - x),    x = x + v

The defaults equal Clerc's constriction, as Eberhart and Shi (2000) recommend.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopf.search.draws import uniforms
from jaxopf.search.method import Context, Method, NonNegative, Population, Positive


class Swarm(NamedTuple):
    personal_best: Population
    velocity: Array


@dataclass(frozen=True)
class ParticleSwarm(Method[Swarm]):
    name = "pso"

    w: NonNegative = 0.7298
    #: If given, w moves to this in a straight line over the budget.
    w_end: NonNegative | None = None
    c1: NonNegative = 1.49618
    c2: NonNegative = 1.49618
    #: The greatest speed, as a share of each range.
    v_max: Positive = 0.5

    def init(self, key: Array, first: Population, context: Context) -> Swarm:
        return Swarm(first, jnp.zeros_like(first.x))

    def step(
        self, key: Array, state: Swarm, trials: Population, context: Context
    ) -> tuple[Swarm, Array]:
        x, personal_best = trials.x, state.personal_best.improved_by(trials)
        r1, r2, _ = uniforms(key, x.shape, 0)
        w = self.w if self.w_end is None else self.w + (self.w_end - self.w) * context.spent
        acceleration = self.c1 * r1 * (personal_best.x - x) + self.c2 * r2 * (
            personal_best.best - x
        )
        most = self.v_max * context.span
        velocity = jnp.clip(w * state.velocity + acceleration, -most, most)
        return Swarm(personal_best, velocity), x + velocity
