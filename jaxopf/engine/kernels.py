"""The programs that run on a device: a model joined to a search or a refiner, for one task."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopf.flow import implicit
from jaxopf.flow.phasor import Phasor
from jaxopf.model import batch
from jaxopf.model.controls import Controls, repair
from jaxopf.model.model import Model
from jaxopf.model.smooth import Smooth
from jaxopf.refine import first_order, interior_point
from jaxopf.refine.program import Program
from jaxopf.search import driver, pareto, rao
from jaxopf.search.algorithm import Algorithm, Bounds
from jaxopf.search.registry import resolve

if TYPE_CHECKING:
    from optax import GradientTransformation


def _bounds(controls: Controls) -> Bounds:
    return Bounds(jnp.asarray(controls.lower), jnp.asarray(controls.upper))


def begin_search(
    controls: Controls, key_data: Array, given: Array, n_given: Array, *, algorithm: str | Algorithm
) -> driver.Run:
    bounds = _bounds(controls)
    return driver.begin(
        resolve(algorithm), key_data, bounds, partial(repair, controls), given, n_given
    )


def advance_search(
    model: Model,
    run: driver.Run,
    count: Array,
    *,
    algorithm: str | Algorithm,
    shared_draws: bool,
    tiling: batch.Tiling,
) -> tuple[driver.Run, Array]:
    """Run a stretch of generations on one Jacobian, taken at the population's centre."""
    near = batch.anchors(model, run.x, tiling)
    return driver.advance(
        resolve(algorithm, shared_draws),
        run,
        _bounds(model.controls),
        partial(repair, model.controls),
        lambda x: batch.score_near(model, near, x, tiling),
        count,
    )


def pareto_search(
    model: Model,
    run: driver.Run,
    front: pareto.Members,
    count: Array,
    *,
    algorithm: str,
    shared_draws: bool,
    tiling: batch.Tiling,
) -> tuple[driver.Run, pareto.Members]:
    near = batch.anchors(model, run.x, tiling)
    propose = rao.update(algorithm, shared_draws)

    def generation(
        _: Array, carry: tuple[driver.Run, pareto.Members]
    ) -> tuple[driver.Run, pareto.Members]:
        run, front = carry
        scores = batch.score_near(model, near, run.x, tiling)
        values = jnp.stack([scores.metrics[name] for name in sorted(model.weights)], axis=1)
        trials = pareto.Members(run.x, values, jnp.where(scores.feasible, 0.0, scores.violation))
        number = run.generation + 1
        front, x = pareto.step(driver.generation_key(run.key_data, number), front, trials, propose)
        return run._replace(generation=number, x=repair(model.controls, x)), front

    return jax.lax.fori_loop(0, count, generation, (run, front))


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


def interior_point_refine(model: Model, x: Array, voltage: Phasor, barrier: Array) -> Refined:
    smooth = Smooth(model)
    u, state = smooth.variables(x), implicit.state_of(voltage)
    program = Program(smooth.evaluate, smooth.weight(u, state), smooth.parameters, smooth.factorise)
    last = interior_point.minimise(program, u, state, barrier)
    price, sensitivity = last.sensitivity
    return Refined(
        x=smooth.controls(last.u),
        voltage=Phasor.polar(jnp.exp(last.x[:, 1]), last.x[:, 0]),
        status=last.status,
        iterations=last.iterations,
        kkt_residual=last.kkt_residual,
        price=price,
        sensitivity=sensitivity,
    )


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
