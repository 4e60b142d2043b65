"""One run of an algorithm for fronts. All that it scores goes back to the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopf.search.driver import MAX_STRETCH, Start, first_candidates, generation_key
from jaxopf.search.fronts.members import Members
from jaxopf.search.method import Bounds, Context, Stepping


class Run(NamedTuple):
    key_data: Array
    generation: Array
    used: Array
    budget: Array
    state: object
    #: The candidates that are to be scored next.
    x: Array


def begin(
    method: Stepping[Any, Members],
    start: Start,
    bounds: Bounds,
    repair: Callable[[Array], Array],
    terms: int,
) -> Run:
    key_data, _, _, budget, choice = map(jnp.asarray, start)
    x, key = first_candidates(start, bounds, repair)
    unknown = jnp.full((len(x), terms), jnp.inf, jnp.float64)
    first = Members(x, unknown, unknown[:, 0])
    state = method.init(key, first, Context(bounds, jnp.float64(0), choice))
    return Run(key_data, jnp.uint32(0), jnp.int64(0), budget, state, x)


def advance(
    method: Stepping[Any, Members],
    run: Run,
    bounds: Bounds,
    repair: Callable[[Array], Array],
    evaluate: Callable[[Array, Array], Members],
    tolerance: float,
    generations: Array,
) -> tuple[Run, Members]:
    """Score so many generations, or what is left of the budget. Also return each as it was scored.

    `evaluate` takes candidates and how many of them count. A violation within `tolerance` is none.
    """

    def unfinished(carry: tuple[Array, Run, Members]) -> Array:
        index, run, _ = carry
        return (index < generations) & (run.used < run.budget)

    def generation(carry: tuple[Array, Run, Members]) -> tuple[Array, Run, Members]:
        index, run, record = carry
        count = jnp.minimum(size, run.budget - run.used)
        x, values, violation = scored = evaluate(run.x, count)
        counts = (jnp.arange(size) < count) & ~jnp.isnan(violation)
        trials = Members(
            jnp.where(counts[:, None], x, run.x),
            jnp.where(counts[:, None], values, jnp.inf),
            jnp.where(counts, jnp.where(violation <= tolerance, 0.0, violation), jnp.inf),
        )
        run = run._replace(generation=run.generation + 1, used=run.used + count)
        context = Context(bounds, run.used / run.budget, jnp.int32(0))
        key = generation_key(run.key_data, run.generation)
        state, x = method.step(key, run.state, trials, context)
        record = jax.tree.map(lambda whole, new: whole.at[index].set(new), record, scored)
        return index + 1, run._replace(state=state, x=repair(x)), record

    size, evaluate = len(run.x), jax.jit(evaluate, inline=True)  # so that it is traced once
    shapes = jax.eval_shape(evaluate, run.x, run.used)
    blank = jax.tree.map(lambda part: jnp.zeros((MAX_STRETCH, *part.shape)), shapes)
    return lax.while_loop(unfinished, generation, (jnp.int32(0), run, blank))[1:]
