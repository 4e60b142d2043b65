"""Several algorithms in one program. Most of a search's compile is its power flow."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopf.search.method import Context, Stepping, Trials


class PortfolioState(NamedTuple):
    choice: Array
    states: tuple[object, ...]


@dataclass(frozen=True)
class Portfolio(Stepping[PortfolioState, Trials]):
    """Several algorithms, of which a run's context chooses one.

    Under `vmap` all would be computed.
    """

    members: tuple[Stepping[Any, Trials], ...]

    @property
    def is_dense(self) -> bool:
        return any(member.is_dense for member in self.members)

    def init(self, key: Array, first: Trials, context: Context) -> PortfolioState:
        return PortfolioState(
            context.choice, tuple(m.init(key, first, context) for m in self.members)
        )

    def count(self, state: PortfolioState, population: int) -> Array:
        pairs = zip(self.members, state.states, strict=True)
        return jnp.array(
            [member.count(member_state, population) for member, member_state in pairs]
        )[state.choice]

    def step(
        self, key: Array, state: PortfolioState, trials: Trials, context: Context
    ) -> tuple[PortfolioState, Array]:
        def step_of(k: int, states: tuple[object, ...]) -> tuple[tuple[object, ...], Array]:
            member_state, x = self.members[k].step(key, states[k], trials, context)
            return (*states[:k], member_state, *states[k + 1 :]), x

        branches = [partial(step_of, k) for k in range(len(self.members))]
        states, x = lax.switch(state.choice, branches, state.states)
        return PortfolioState(state.choice, states), x
