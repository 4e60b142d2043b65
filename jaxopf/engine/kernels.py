"""The programs that run on a device: a model joined to a search, for one task."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.model import batch
from jaxopf.model.controls import Controls, repair
from jaxopf.model.model import FEASIBILITY_TOLERANCE_PU, Model
from jaxopf.model.tiling import Tiling
from jaxopf.runtime.compiler import narrow
from jaxopf.search import driver, fronts
from jaxopf.search.fronts import Members
from jaxopf.search.method import Bounds, Method, Stepping

#: A search that converges ends at the very edge of what it takes as feasible. A fresh power flow
#: differs by its tolerance, and must still agree.
_SURELY_FEASIBLE_PU = 0.9 * FEASIBILITY_TOLERANCE_PU


def _bounds(controls: Controls) -> Bounds:
    return Bounds(jnp.asarray(controls.lower), jnp.asarray(controls.upper))


@narrow
def begin_search(
    controls: Controls, start: driver.Start, *, method: Method, by_epsilon: bool
) -> driver.Run:
    return driver.begin(method, start, _bounds(controls), partial(repair, controls), by_epsilon)


def search_scores(scores: batch.Evaluation) -> driver.Scores:
    """Turn an evaluation into the scores that a search ranks by, in NumPy or JAX."""
    arrays = np if isinstance(scores.objective, np.ndarray) else jnp
    feasible = arrays.where(scores.violation <= _SURELY_FEASIBLE_PU, scores.objective, np.inf)
    return driver.Scores(scores.fitness, scores.objective, scores.violation, feasible)


def _scored(
    model: Model, near: batch.Anchors, x: Array, count: Array, tiling: Tiling
) -> batch.ScoredCandidates:
    """Score the first `count` candidates by the chord method, from these anchors."""
    needed = None if len(x) <= tiling.lanes(len(x)) else count  # one tile is solved whole
    return batch.score_near(model, near, x, needed, tiling=tiling)[0]


def advance_search(
    model: Model, run: driver.Run, generations: Array, *, method: Method, tiling: Tiling
) -> tuple[driver.Run, Array]:
    """Run a chunk of generations on one Jacobian, taken at the population's centre."""
    alive = jnp.arange(len(run.x)) % method.count(run.state, len(run.x))
    near = batch.anchors(model, run.x[alive], tiling=tiling)

    def evaluate(x: Array, count: Array) -> tuple[driver.Scores, Array | None]:
        scores, reached = _scored(model, near, x, count, tiling)
        return search_scores(scores), reached

    controls = model.controls
    return driver.advance(
        method, run, _bounds(controls), partial(repair, controls), evaluate, generations
    )


def sure_violation(violation: np.ndarray) -> np.ndarray:
    """Return the violation, or 0 where a fresh power flow will surely find it feasible too."""
    return np.where(violation <= _SURELY_FEASIBLE_PU, 0.0, violation)


@narrow
def begin_front(
    controls: Controls, start: driver.Start, *, method: Stepping[Any, Members], terms: int
) -> driver.Run:
    return fronts.begin(method, start, _bounds(controls), partial(repair, controls), terms)


def advance_front(
    model: Model,
    run: driver.Run,
    generations: Array,
    *,
    method: Stepping[Any, Members],
    tiling: Tiling,
) -> tuple[driver.Run, Members]:
    """Run a chunk of generations of a search for a front. Terms are sorted by name."""
    near = batch.anchors(model, run.x, tiling=tiling)

    def evaluate(x: Array, count: Array) -> Members:
        scores, reached = _scored(model, near, x, count, tiling)
        values = jnp.stack([scores.metrics[name] for name in sorted(model.weights)], axis=1)
        return Members(x if reached is None else reached, values, scores.violation)

    bounds, repaired = _bounds(model.controls), partial(repair, model.controls)
    return fronts.advance(
        method,
        run,
        bounds,
        repaired,
        evaluate,
        len(model.weights),
        FEASIBILITY_TOLERANCE_PU,
        generations,
    )
