"""One run of any algorithm: its random stream, its budget, and the loop over its generations.

A search for one point ranks by fitness, or by the epsilon-constraint method (Takahama and Sakai,
2006). There a candidate whose violation is within a level counts as feasible. The level starts
where a fifth of the first population is within it, and falls to 0.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopf.runtime.arrays import Tensor
from jaxopf.search.method import Bounds, Context, Method, Population, Stepping, Trials

#: The most generations in one call of `advance`. A fixed size keeps the count out of the compile.
MAX_CHUNK = 32
#: The share of the first population that is within the first epsilon level.
_FIRST_SHARE = 0.2
#: The level is first * (1 - spent / _END) ** _POWER.
_END, _POWER = 0.8, 5

Record = TypeVar("Record")
Tree = TypeVar("Tree")


class Scores(NamedTuple):
    fitness: Array
    objective: Array
    violation: Array
    #: The objective of a feasible candidate, and otherwise infinite.
    feasible_objective: Array


#: From candidates and a count. Also gives the candidates that they became, if scoring moves them.
Evaluate = Callable[[Array, Array], tuple[Scores, Array | None]]


class Start(NamedTuple):
    """What a run starts from: its random key, any given candidates, and its budget."""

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


class Leaders(NamedTuple):
    """What a search for one point keeps, whatever its algorithm."""

    best: Best
    best_feasible: Best
    #: None unless the ranking is by epsilon.
    first_level: Array | None


class Run(NamedTuple):
    """The state of a run between two generations."""

    key_data: Array
    generation: Array
    used: Array
    budget: Array
    state: Any
    #: The candidates that are to be scored next.
    x: Array
    #: None in a search for a front, whose archive is on the host.
    leaders: Leaders | None


class Generation(NamedTuple):
    """A generation once it is scored."""

    run: Run
    #: As the algorithm takes them, and how far scoring moved each, if it can.
    trials: Any
    moved: Array | None
    #: What goes back to the host.
    record: Any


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
        """Return the trace's three values as they stood at each of these counts."""
        rows = np.searchsorted(self.trace[:, 3], evaluations, "right")
        return np.vstack([np.full(3, np.inf), self.trace[:, :3]])[rows]


def generation_key(key_data: Tensor, generation: Array) -> Array:
    stream = jax.random.wrap_key_data(jnp.asarray(key_data), impl="threefry2x32")
    return jax.random.fold_in(stream, generation)


def start_run(
    method: Stepping[Any, Trials],
    start: Start,
    bounds: Bounds,
    repair: Callable[[Array], Array],
    unscored: Callable[[Array], Trials],
) -> Run:
    """Draw the first candidates, and make the algorithm's first state from them."""
    key_data, given, n_given, budget, choice = map(jnp.asarray, start)
    draw_key, init_key = jax.random.split(generation_key(key_data, jnp.uint32(0)))
    drawn = jax.random.uniform(draw_key, given.shape, float, bounds.lower[None], bounds.upper[None])
    x = repair(jnp.where(jnp.arange(len(given))[:, None] < n_given, given, drawn))
    state = method.init(init_key, unscored(x), Context(bounds, jnp.float64(0), choice))
    return Run(key_data, jnp.uint32(0), jnp.int64(0), budget, state, x, None)


def run_generations(
    method: Stepping[Any, Any],
    run: Run,
    bounds: Bounds,
    repair: Callable[[Array], Array],
    score: Callable[[Run, Array], Generation],
    generations: Array,
    blank: Record,
) -> tuple[Run, Record]:
    """Score and step so many generations, or what is left of the budget.

    `score` gets the run with that generation counted, and how many of its candidates count. The
    generations' records come back stacked, and then rows of zeros. `blank` has the shape of one.
    """

    def unfinished(carry: tuple[Array, Run, Record]) -> Array:
        index, run, _ = carry
        return (index < generations) & (run.used < run.budget)

    def generation(carry: tuple[Array, Run, Record]) -> tuple[Array, Run, Record]:
        index, run, records = carry
        count = jnp.minimum(method.count(run.state, len(run.x)), run.budget - run.used)
        run = run._replace(generation=run.generation + 1, used=run.used + count)
        run, trials, moved, record = score(run, count)
        context = Context(bounds, run.used / run.budget, jnp.int32(0), moved)
        key = generation_key(run.key_data, run.generation)
        state, x = method.step(key, run.state, trials, context)
        records = jax.tree.map(partial(_with_record, index), records, record)
        return index + 1, run._replace(state=state, x=repair(x)), records

    records = jax.tree.map(lambda part: jnp.zeros((MAX_CHUNK, *part.shape)), blank)
    return lax.while_loop(unfinished, generation, (jnp.int32(0), run, records))[1:]


def _with_record(index: Array, records: Array, record: Array) -> Array:
    """Write one generation's record into its row."""
    if record.ndim > 1:
        return records.at[index].set(record)
    # For so few numbers a selection is cheaper: a scatter is three launches on a GPU.
    return jnp.where(jnp.arange(len(records))[:, None] == index, record[None], records)


def begin(
    method: Method, start: Start, bounds: Bounds, repair: Callable[[Array], Array], by_epsilon: bool
) -> Run:
    """Start a search for one point."""
    unknown = jnp.float64(jnp.inf)

    def unscored(x: Array) -> Population:
        merit = jnp.full((len(x), 3), unknown) if by_epsilon else None
        return Population(x, jnp.full(len(x), unknown), merit)

    run = start_run(method, start, bounds, repair, unscored)
    nothing = Best(run.x[0], unknown, unknown)
    return run._replace(leaders=Leaders(nothing, nothing, jnp.float64(0) if by_epsilon else None))


def advance(
    method: Method,
    run: Run,
    bounds: Bounds,
    repair: Callable[[Array], Array],
    evaluate: Evaluate,
    generations: Array,
) -> tuple[Run, Array]:
    """Advance a search for one point.

    Each generation's record is the best fitness so far, its objective, the best feasible objective,
    and the evaluations used.
    """

    def score(run: Run, count: Array) -> Generation:
        assert run.leaders is not None
        counts, (best, best_feasible, level) = jnp.arange(len(run.x)) < count, run.leaders
        scores, reached = evaluate(run.x, count)
        scores = Scores._make(jnp.where(counts & ~jnp.isnan(p), p, jnp.inf) for p in scores)
        x = run.x if reached is None else jnp.where(counts[:, None], reached, run.x)
        best = _improved(best, x, scores.fitness, scores.objective)
        best_feasible = _improved(best_feasible, x, scores.feasible_objective, scores.objective)
        record = jnp.stack([best.rank, best.objective, best_feasible.rank, run.used])
        if reached is not None:
            x = jnp.clip(x, bounds.lower[None], bounds.upper[None])
        state, trials = run.state, Population(x, scores.fitness)
        if level is not None:
            level = jnp.where(run.generation == 1, first_level(scores.violation), level)
            merit = jnp.stack([scores.objective, scores.violation, scores.fitness], 1)
            unranked = state, trials._replace(merit=merit)
            state, trials = ranked(unranked, level, run.used / run.budget)
        run = run._replace(state=state, leaders=Leaders(best, best_feasible, level))
        return Generation(run, trials, None if reached is None else x - run.x, record)

    return run_generations(method, run, bounds, repair, score, generations, jnp.zeros(4))


def _improved(best: Best, x: Array, rank: Array, objective: Array) -> Best:
    row = jnp.argmin(rank)
    challenger = Best(x[row], rank[row], objective[row])
    return jax.tree.map(
        lambda new, old: jnp.where(rank[row] < best.rank, new, old), challenger, best
    )


# The epsilon-constraint ranking.


def first_level(violation: Array) -> Array:
    """Return the first epsilon level, from the first population's violations."""
    level = jnp.sort(violation)[int(_FIRST_SHARE * len(violation))]
    return jnp.where(jnp.isfinite(level), level, 0.0)


def ranked(tree: Tree, first: Array, spent: Array) -> Tree:
    """Give each Population in a tree its fitness at this point of the run."""
    level = first * jnp.maximum(1 - spent / _END, 0) ** _POWER

    def anew(node: object) -> object:
        if not isinstance(node, Population) or node.merit is None:
            return node
        objective, violation, strict = node.merit.T
        return node._replace(fitness=jnp.where(violation <= level, objective, strict))

    return jax.tree.map(anew, tree, is_leaf=lambda node: isinstance(node, Population))
