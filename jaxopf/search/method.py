"""What the driver asks of an algorithm, and the parts that the built-in ones share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated, ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from annotated_types import Ge, Gt, Le
from jax import Array

State = TypeVar("State")
Trials = TypeVar("Trials")

Share = Annotated[float, Ge(0), Le(1)]
Positive = Annotated[float, Gt(0), Le(1e6)]
NonNegative = Annotated[float, Ge(0), Le(1e6)]


class Bounds(NamedTuple):
    """The range of each control, in p.u."""

    lower: Array
    upper: Array


class Context(NamedTuple):
    """What the driver tells an algorithm at each step."""

    bounds: Bounds
    #: The share of the budget of evaluations that is used, from 0 to 1.
    spent: Array
    #: Which member of a `Portfolio` runs.
    choice: Array
    #: Where scoring moves candidates, how far it moved each of the trials.
    moved: Array | None = None

    @property
    def lower(self) -> Array:
        return self.bounds.lower[None]

    @property
    def span(self) -> Array:
        return (self.bounds.upper - self.bounds.lower)[None]


class Population(NamedTuple):
    """Candidates and their fitness.

    Keep any fitness in one of these, so that the driver can rank it anew.
    """

    x: Array
    fitness: Array
    #: [candidates, 3] under epsilon ranking: the objective, the violation, and the fitness at 0.
    merit: Array | None = None

    @property
    def best(self) -> Array:
        return self.x[jnp.argmin(self.fitness)][None]

    @property
    def worst(self) -> Array:
        return self.x[jnp.argmax(self.fitness)][None]

    def rows(self, chosen: Array | slice) -> "Population":
        return jax.tree.map(lambda part: part[chosen], self)

    def replaced(self, where: Array, others: "Population") -> "Population":
        def choose(current: Array, other: Array) -> Array:
            return jnp.where(where.reshape(-1, *[1] * (current.ndim - 1)), other, current)

        return jax.tree.map(choose, self, others)

    def improved_by(self, trials: "Population") -> "Population":
        """Replace each parent by its trial, but only if that ranks better."""
        return self.replaced(trials.fitness < self.fitness, trials)

    def best_with(self, others: "Population") -> "Population":
        """Keep as many as there are here, the best first. In a tie these stay."""
        pool = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self, others)
        return pool.rows(jnp.argsort(pool.fitness)[: len(self.x)])


@dataclass(frozen=True)
class Stepping(ABC, Generic[State, Trials]):
    """An algorithm, whose scored candidates are `Trials`."""

    name: ClassVar[str]
    smallest_population: ClassVar[int] = 2

    @property
    def is_dense(self) -> bool:
        """Whether the algorithm factorises a matrix over every two controls."""
        return False

    @abstractmethod
    def init(self, key: Array, first: Trials, context: Context) -> State:
        """Make the first state. `first` is not yet scored: its scores are infinite."""

    @abstractmethod
    def step(
        self, key: Array, state: State, trials: Trials, context: Context
    ) -> tuple[State, Array]:
        """Take the scored candidates, and return the next ones."""

    def count(self, state: State, population: int) -> Array | int:
        """How many of the next candidates, from the first, are to be scored."""
        return population

    def preferred_population(self, controls: int, evaluations: int) -> int | None:
        """Return a population for this budget, or None if the study's suits the algorithm."""
        return None


#: An algorithm for one objective.
Method: TypeAlias = Stepping[State, Population]


@dataclass(frozen=True)
class Greedy(Method[Population]):
    """An algorithm in which each trial replaces its parent if it is better."""

    @abstractmethod
    def propose(self, key: Array, population: Population) -> Array: ...

    def init(self, key: Array, first: Population, context: Context) -> Population:
        return first

    def step(
        self, key: Array, state: Population, trials: Population, context: Context
    ) -> tuple[Population, Array]:
        survivors = state.improved_by(trials)
        return survivors, self.propose(key, survivors)
