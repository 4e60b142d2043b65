"""The interface of a user's own algorithm on the device."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxopf.search.method import Bounds, Context, Method, Population


@dataclass(frozen=True)
class Algorithm:
    """A population algorithm as two pure JAX functions.

    `init(key, x, bounds)` returns any pytree of state, for a first population x of shape
    [population, controls] that is not yet scored.

    `step(key, state, x, fitness, bounds)` receives the latest candidates with their fitness (lower
    is better; infinite if the power flow failed) and returns the new state and the next
    candidates. jaxopf moves those into range, onto steps and out of zones before it scores them.
    If it has a parameter `spent`, that gets the share of the budget that is used, from 0 to 1.
    """

    name: str
    init: Callable[[Array, Array, Bounds], Any]
    step: Callable[..., tuple[Any, Array]]


def step_of(algorithm: Algorithm, spent: Array) -> Callable[..., tuple[Any, Array]]:
    """Return an algorithm's `step` as a function of five arguments, with any `spent` bound."""
    with suppress(TypeError, ValueError):  # not every callable has a signature
        if "spent" in list(inspect.signature(algorithm.step).parameters)[5:]:
            return lambda *arguments: algorithm.step(*arguments, spent=spent)
    return algorithm.step


@dataclass(frozen=True)
class UserMethod(Method[object]):
    """A user's algorithm, as the driver takes it."""

    algorithm: Algorithm

    def init(self, key: Array, first: Population, context: Context) -> object:
        return self.algorithm.init(key, first.x, context.bounds)

    def step(
        self, key: Array, state: object, trials: Population, context: Context
    ) -> tuple[object, Array]:
        step = step_of(self.algorithm, context.spent)
        return step(key, state, trials.x, trials.fitness, context.bounds)
