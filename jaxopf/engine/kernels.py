"""The programs that run on a device: a model joined to a search or a refiner, for one task."""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.algebra.ldl.pattern import Pattern
from jaxopf.algebra.phasor import Phasor
from jaxopf.flow import implicit
from jaxopf.model import batch
from jaxopf.model.controls import Controls, repair
from jaxopf.model.model import FEASIBILITY_TOLERANCE_PU, Model
from jaxopf.model.tiling import Tiling
from jaxopf.optimum.smooth import Smooth
from jaxopf.optimum.sparse.program import SparseProgram
from jaxopf.refine import first_order, interior_point
from jaxopf.refine.dense_step import DenseProgram
from jaxopf.refine.interior_point import Iterate
from jaxopf.runtime.compiler import narrow
from jaxopf.search import driver
from jaxopf.search.fronts import driver as fronts
from jaxopf.search.fronts.members import Members
from jaxopf.search.method import Bounds, Method, Stepping

if TYPE_CHECKING:
    from optax import GradientTransformation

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
    """For NumPy's arrays or JAX's."""
    arrays = np if isinstance(scores.objective, np.ndarray) else jnp
    feasible = arrays.where(scores.violation <= _SURELY_FEASIBLE_PU, scores.objective, np.inf)
    return driver.Scores(scores.fitness, scores.objective, scores.violation, feasible)


def advance_search(
    model: Model, run: driver.Run, generations: Array, *, method: Method, tiling: Tiling
) -> tuple[driver.Run, Array]:
    """Run a stretch of generations on one Jacobian, taken at the population's centre."""
    alive = jnp.arange(len(run.x)) % method.count(run.state, len(run.x))
    near = batch.anchors(model, run.x[alive], tiling=tiling)

    def evaluate(x: Array, count: Array) -> tuple[driver.Scores, Array | None]:
        needed = None if len(x) <= tiling.lanes(len(x)) else count  # one tile is solved whole
        scores, reached = batch.score_near(model, near, x, needed, tiling=tiling)[0]
        return search_scores(scores), reached

    controls = model.controls
    return driver.advance(
        method, run, _bounds(controls), partial(repair, controls), evaluate, generations
    )


def sure_violation(violation: np.ndarray) -> np.ndarray:
    """0 where a fresh power flow will find the candidate feasible too."""
    return np.where(violation <= _SURELY_FEASIBLE_PU, 0.0, violation)


@narrow
def begin_front(
    controls: Controls, start: driver.Start, *, method: Stepping[Any, Members], terms: int
) -> fronts.Run:
    return fronts.begin(method, start, _bounds(controls), partial(repair, controls), terms)


def advance_front(
    model: Model,
    run: fronts.Run,
    generations: Array,
    *,
    method: Stepping[Any, Members],
    tiling: Tiling,
) -> tuple[fronts.Run, Members]:
    """As `advance_search`. The terms are in the order of their names."""
    near = batch.anchors(model, run.x, tiling=tiling)

    def evaluate(x: Array, count: Array) -> Members:
        needed = None if len(x) <= tiling.lanes(len(x)) else count
        scores, reached = batch.score_near(model, near, x, needed, tiling=tiling)[0]
        values = jnp.stack([scores.metrics[name] for name in sorted(model.weights)], axis=1)
        return Members(x if reached is None else reached, values, scores.violation)

    bounds, repaired = _bounds(model.controls), partial(repair, model.controls)
    return fronts.advance(
        method, run, bounds, repaired, evaluate, FEASIBILITY_TOLERANCE_PU, generations
    )


class Refined(NamedTuple):
    x: Array
    voltage: Phasor
    status: Array
    iterations: Array
    kkt_residual: Array
    #: The objective's change for each p.u. of load at each bus, P and Q.
    price: Phasor
    #: The objective's change for each unit of a control that is held fixed.
    sensitivity: Array
    #: The same for a device at each site, for each of `Model.placed`.
    site_prices: tuple[Array, ...]
    #: With a cutoff, an estimate of the least that the objective can be.
    floor: Array | None
    #: With storage, the relaxation's [periods, units] discharges, as shares of the greatest.
    discharge: Array | None


def _program(
    model: Model, pattern: Pattern | None, in_use: Array | None = None
) -> DenseProgram | SparseProgram:
    if pattern is not None:
        return SparseProgram(model, pattern, in_use)
    smooth = Smooth(model)
    u = smooth.variables(jnp.asarray(model.controls.upper))
    weight = smooth.weight(u, jnp.zeros((model.network.n_buses, 2, model.network.n_flows)))
    return DenseProgram(smooth.evaluate, weight, smooth.parameters, smooth.factorise)


@narrow
def begin_interior_point(
    model: Model,
    pattern: Pattern | None,
    x: Array,
    voltage: Phasor,
    barrier: Array,
    limit: Array,
    cutoff: Array | None = None,
) -> Iterate:
    """With a pattern the steps are sparse, and without one dense."""
    program, smooth = _program(model, pattern), Smooth(model)
    u = interior_point.pushed_inside(smooth.variables(x), barrier)
    if isinstance(program, SparseProgram):
        state, y = program.first_state(smooth.controls(u), voltage, barrier)
    else:
        state = implicit.state_of(voltage)
        y = jnp.zeros_like(state)
    return interior_point.init(program, u, state, y, barrier, limit, cutoff)


@narrow
def advance_interior_point(
    model: Model, pattern: Pattern | None, now: Iterate, count: Array, in_use: Array | None = None
) -> tuple[Iterate, Refined]:
    program = _program(model, pattern, in_use)
    last = interior_point.advance(program, now, count)
    x, state = Smooth(model).controls(last.point.primal.lower), last.point.x
    slopes = list(last.sensitivity)
    if isinstance(program, SparseProgram):
        voltage = program.voltage(x, state)
        slopes += program.site_prices(x, state, last.scale, last.point.y, last.point.dual.slack)
    else:
        voltage = Phasor.polar(jnp.exp(state[:, 1]), state[:, 0])
    active, reactive, sensitivity, *sites = (slope / last.scale for slope in slopes)
    outcome = last.status, last.iterations, last.kkt_residual
    prices = Phasor(active, reactive), sensitivity, tuple(sites)
    discharge = Smooth(model).discharge(last.point.primal.lower).reshape(model.network.n_flows, -1)
    extras = last.floor, discharge if discharge.size else None
    return last, Refined(x, voltage, *outcome, *prices, *extras)


def first_order_refine(
    model: Model,
    x: Array,
    voltage: Phasor,
    steps: Array,
    *,
    optimizer: "GradientTransformation | None",
) -> tuple[Array, Phasor]:
    smooth = Smooth(model)
    u, voltage = first_order.minimise(smooth.solved, smooth.variables(x), voltage, steps, optimizer)
    return smooth.controls(u), voltage
