"""One run of any algorithm: its random stream, its generations and the best that it has seen."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopf.search.algorithm import Algorithm, Bounds

#: The most generations in one call of `advance`. A fixed size keeps the count out of the compile.
MAX_STRETCH = 32


class Scores(Protocol):
    @property
    def fitness(self) -> Array: ...
    @property
    def objective(self) -> Array: ...
    @property
    def feasible(self) -> Array: ...


class Best(NamedTuple):
    x: Array
    rank: Array
    objective: Array


class Run(NamedTuple):
    key_data: Array
    generation: Array
    state: Any
    #: The candidates that are to be scored next.
    x: Array
    best: Best
    best_feasible: Best


def generation_key(key_data: Array, generation: Array) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(key_data, impl="threefry2x32"), generation)


def begin(
    algorithm: Algorithm,
    key_data: Array,
    bounds: Bounds,
    repair: Callable[[Array], Array],
    given: Array,
    n_given: Array,
) -> Run:
    """Start from the first `n_given` rows of `given`, and draw the rest within the bounds."""
    draw_key, init_key = jax.random.split(generation_key(key_data, jnp.uint32(0)))
    drawn = jax.random.uniform(draw_key, given.shape, float, bounds.lower[None], bounds.upper[None])
    x = repair(jnp.where(jnp.arange(len(given))[:, None] < n_given, given, drawn))
    nothing = Best(x[0], jnp.float64(jnp.inf), jnp.float64(jnp.inf))
    return Run(key_data, jnp.uint32(0), algorithm.init(init_key, x, bounds), x, nothing, nothing)


def advance(
    algorithm: Algorithm,
    run: Run,
    bounds: Bounds,
    repair: Callable[[Array], Array],
    evaluate: Callable[[Array], Scores],
    count: Array,
) -> tuple[Run, Array]:
    """Score `count` generations.

    Also returns, for each, the best fitness so far, its objective, and the best feasible objective.
    """

    def generation(index: Array, carry: tuple[Run, Array]) -> tuple[Run, Array]:
        run, history = carry
        scores = evaluate(run.x)
        feasible_objective = jnp.where(scores.feasible, scores.objective, jnp.inf)
        best = _improved(run.best, run.x, scores.fitness, scores.objective)
        best_feasible = _improved(run.best_feasible, run.x, feasible_objective, scores.objective)
        number = run.generation + 1
        state, x = algorithm.step(
            generation_key(run.key_data, number), run.state, run.x, scores.fitness, bounds
        )
        record = jnp.stack([best.rank, best.objective, best_feasible.objective])
        run = Run(run.key_data, number, state, repair(x), best, best_feasible)
        return run, history.at[index].set(record)

    return lax.fori_loop(0, count, generation, (run, jnp.zeros((MAX_STRETCH, 3))))


def _improved(best: Best, x: Array, rank: Array, objective: Array) -> Best:
    rank = jnp.where(jnp.isnan(rank), jnp.inf, rank)
    row = jnp.argmin(rank)
    challenger = Best(x[row], rank[row], objective[row])
    return jax.tree.map(
        lambda new, old: jnp.where(rank[row] < best.rank, new, old), challenger, best
    )
