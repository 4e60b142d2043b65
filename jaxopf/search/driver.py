"""One run of any algorithm: its random stream, its budget and the best that it has seen."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopf.runtime.arrays import Tensor
from jaxopf.search import epsilon
from jaxopf.search.method import Bounds, Context, Method, Population

#: The most generations in one call of `advance`. A fixed size keeps the count out of the compile.
MAX_STRETCH = 32


class Scores(NamedTuple):
    fitness: Array
    objective: Array
    violation: Array
    #: The objective of a feasible candidate, and otherwise infinite.
    feasible_objective: Array


#: From candidates and a count. Also gives the candidates that they became, if scoring moves them.
Evaluate = Callable[[Array, Array], tuple[Scores, Array | None]]


class Start(NamedTuple):
    key_data: Tensor
    #: The first `n_given` rows replace as many drawn ones.
    given: Tensor
    n_given: Tensor
    #: How many candidates the run may score.
    budget: Tensor
    choice: Tensor


class Best(NamedTuple):
    x: Array
    rank: Array
    objective: Array


class Run(NamedTuple):
    key_data: Array
    generation: Array
    used: Array
    budget: Array
    state: object
    #: The candidates that are to be scored next.
    x: Array
    best: Best
    best_feasible: Best
    #: None unless the ranking is by epsilon.
    first_level: Array | None


class Searched(NamedTuple):
    """A finished run, on the host."""

    #: The best feasible candidate, or if there was none the best by fitness.
    x: np.ndarray
    #: The rows that `advance` gives. Any at which nothing improved may be left out.
    trace: np.ndarray = np.zeros((0, 4))
    used: int = 0
    seconds: float = 0.0
    #: Why it ended before its budget did, and whatever else held it back.
    note: str = ""

    def after(self, evaluations: np.ndarray) -> np.ndarray:
        """The trace's three values as they stood at each of these counts."""
        rows = np.searchsorted(self.trace[:, 3], evaluations, "right")
        return np.vstack([np.full(3, np.inf), self.trace[:, :3]])[rows]


def generation_key(key_data: Tensor, generation: Array) -> Array:
    stream = jax.random.wrap_key_data(jnp.asarray(key_data), impl="threefry2x32")
    return jax.random.fold_in(stream, generation)


def first_candidates(
    start: Start, bounds: Bounds, repair: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Also return the key for the algorithm's first state."""
    key_data, given, n_given = map(jnp.asarray, start[:3])
    draw_key, init_key = jax.random.split(generation_key(key_data, jnp.uint32(0)))
    drawn = jax.random.uniform(draw_key, given.shape, float, bounds.lower[None], bounds.upper[None])
    return repair(jnp.where(jnp.arange(len(given))[:, None] < n_given, given, drawn)), init_key


def begin(
    method: Method, start: Start, bounds: Bounds, repair: Callable[[Array], Array], by_epsilon: bool
) -> Run:
    key_data, _, _, budget, choice = map(jnp.asarray, start)
    x, init_key = first_candidates(start, bounds, repair)
    zero, unknown = jnp.float64(0), jnp.float64(jnp.inf)
    merit = jnp.full((len(x), 3), unknown) if by_epsilon else None
    first = Population(x, jnp.full(len(x), unknown), merit)
    state, nothing = (
        method.init(init_key, first, Context(bounds, zero, choice)),
        Best(x[0], unknown, unknown),
    )
    level = zero if by_epsilon else None
    return Run(key_data, jnp.uint32(0), jnp.int64(0), budget, state, x, nothing, nothing, level)


def advance(
    method: Method,
    run: Run,
    bounds: Bounds,
    repair: Callable[[Array], Array],
    evaluate: Evaluate,
    generations: Array,
) -> tuple[Run, Array]:
    """Score so many generations, or what is left of the budget.

    Also returns, for each, the best fitness so far, its objective, the best feasible objective, and
    the evaluations used; then rows of 0.
    """

    def unfinished(carry: tuple[Array, Run, Array]) -> Array:
        index, run, _ = carry
        return (index < generations) & (run.used < run.budget)

    def generation(carry: tuple[Array, Run, Array]) -> tuple[Array, Run, Array]:
        index, run, trace = carry
        count = jnp.minimum(method.count(run.state, len(run.x)), run.budget - run.used)
        counts = jnp.arange(len(run.x)) < count
        scores, reached = evaluate(run.x, count)
        scores = Scores._make(jnp.where(counts & ~jnp.isnan(p), p, jnp.inf) for p in scores)
        scored = run.x if reached is None else jnp.where(counts[:, None], reached, run.x)
        run = run._replace(
            generation=run.generation + 1,
            used=run.used + count,
            best=_improved(run.best, scored, scores.fitness, scores.objective),
            best_feasible=_improved(
                run.best_feasible, scored, scores.feasible_objective, scores.objective
            ),
        )
        record = jnp.stack([run.best.rank, run.best.objective, run.best_feasible.rank, run.used])
        run = _stepped(method, run, scores, bounds, None if reached is None else scored)
        is_due = jnp.arange(MAX_STRETCH)[:, None] == index  # a scatter would be three launches
        return index + 1, run._replace(x=repair(run.x)), jnp.where(is_due, record[None], trace)

    first = jnp.int32(0), run, jnp.zeros((MAX_STRETCH, 4))
    return lax.while_loop(unfinished, generation, first)[1:]


def _stepped(
    method: Method, run: Run, scores: Scores, bounds: Bounds, reached: Array | None
) -> Run:
    x = run.x if reached is None else jnp.clip(reached, bounds.lower[None], bounds.upper[None])
    state, trials, spent = run.state, Population(x, scores.fitness), run.used / run.budget
    if (level := run.first_level) is not None:
        level = jnp.where(run.generation == 1, epsilon.first_level(scores.violation), level)
        merit = jnp.stack([scores.objective, scores.violation, scores.fitness], 1)
        state, trials = epsilon.ranked((state, trials._replace(merit=merit)), level, spent)
    key, context = (
        generation_key(run.key_data, run.generation),
        Context(bounds, spent, jnp.int32(0), None if reached is None else x - run.x),
    )
    state, x = method.step(key, state, trials, context)
    return run._replace(state=state, x=x, first_level=level)


def _improved(best: Best, x: Array, rank: Array, objective: Array) -> Best:
    row = jnp.argmin(rank)
    challenger = Best(x[row], rank[row], objective[row])
    return jax.tree.map(
        lambda new, old: jnp.where(rank[row] < best.rank, new, old), challenger, best
    )
