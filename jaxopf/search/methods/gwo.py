"""Grey wolf optimizer (Mirjalili, Mirjalili and Lewis, 2014).

    x = mean over the three best so far of (leader - A |C leader - x|)

A is uniform on (-a, a) and C on (0, 2), and a falls to 0 over the budget. Every wolf moves, whether
or not it gains.
"""

from dataclasses import dataclass

from jax import Array

from jaxopf.search.draws import uniforms
from jaxopf.search.method import Context, Method, Population, Positive

_LEADERS = 3


@dataclass(frozen=True)
class GreyWolf(Method[Population]):
    name, smallest_population = "gwo", _LEADERS

    a: Positive = 2.0

    def init(self, key: Array, first: Population, context: Context) -> Population:
        return first.rows(slice(_LEADERS))

    def step(
        self, key: Array, state: Population, trials: Population, context: Context
    ) -> tuple[Population, Array]:
        leaders, (size, controls) = state.best_with(trials), trials.x.shape
        draws = uniforms(key, (_LEADERS * size, controls), 0)[:2]
        r1, r2 = (draw.reshape(_LEADERS, size, controls) for draw in draws)
        coefficient_a, leader = self.a * (1 - context.spent) * (2 * r1 - 1), leaders.x[:, None]
        return leaders, (leader - coefficient_a * abs(2 * r2 * leader - trials.x[None])).mean(0)
