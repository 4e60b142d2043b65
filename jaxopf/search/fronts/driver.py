"""A search for a front. All that it scores goes back to the host."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopf.search.driver import Generation, Run, Start, run_generations, start_run
from jaxopf.search.fronts.members import Members
from jaxopf.search.method import Bounds, Stepping


def _unscored(x: Array, terms: int) -> Members:
    unknown = jnp.full((len(x), terms), jnp.inf, jnp.float64)
    return Members(x, unknown, unknown[:, 0])


def begin(
    method: Stepping[Any, Members],
    start: Start,
    bounds: Bounds,
    repair: Callable[[Array], Array],
    terms: int,
) -> Run:
    """Start a search for a front of so many terms."""
    return start_run(method, start, bounds, repair, lambda x: _unscored(x, terms))


def advance(
    method: Stepping[Any, Members],
    run: Run,
    bounds: Bounds,
    repair: Callable[[Array], Array],
    evaluate: Callable[[Array, Array], Members],
    terms: int,
    tolerance: float,
    generations: Array,
) -> tuple[Run, Members]:
    """Advance a search for a front. Each generation's record is its members as they were scored.

    `evaluate` takes candidates and how many of them count. A violation within `tolerance` is none.
    """

    def score(run: Run, count: Array) -> Generation:
        x, values, violation = scored = evaluate(run.x, count)
        counts = (jnp.arange(len(x)) < count) & ~jnp.isnan(violation)
        trials = Members(
            jnp.where(counts[:, None], x, run.x),
            jnp.where(counts[:, None], values, jnp.inf),
            jnp.where(counts, jnp.where(violation <= tolerance, 0.0, violation), jnp.inf),
        )
        return Generation(run, trials, None, scored)

    return run_generations(method, run, bounds, repair, score, generations, _unscored(run.x, terms))
