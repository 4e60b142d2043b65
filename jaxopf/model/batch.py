"""Score many candidates at once, in every period or secured topology."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopf.flow import implicit, tiles
from jaxopf.flow.equations import Setpoints
from jaxopf.flow.network import Network
from jaxopf.flow.newton import Flow
from jaxopf.flow.tiles import Anchor, Effort
from jaxopf.model import limits, terms
from jaxopf.model.model import FEASIBILITY_TOLERANCE_PU, Model
from jaxopf.model.point import Point, setpoints, with_voltages
from jaxopf.model.tiling import CENTRE_SAMPLE, Tiling, in_tiles, joining_vmap

#: Under feasibility-first ranking, this lifts every infeasible candidate above all feasible ones.
_INFEASIBLE_RANK = 1e100

Tree = TypeVar("Tree")


class Evaluation(NamedTuple):
    """Scores of candidates. Where the power flow fails, the numbers are infinite."""

    #: The weighted sum of terms, with no penalty.
    objective: Array
    #: What a search ranks by: lower is better.
    fitness: Array
    #: The largest excess over any limit, in p.u.
    violation: Array
    converged: Array
    #: The value of each term that the objective names.
    metrics: dict[str, Array]

    @property
    def feasible(self) -> Array:
        return self.violation <= FEASIBILITY_TOLERANCE_PU


class Reached(NamedTuple):
    scores: Evaluation
    #: Where Q limits are held, the candidates as they were scored. One with no flow is as given.
    x: Array | None

    @property
    def converged(self) -> Array:
        return self.scores.converged


class Anchors(NamedTuple):
    #: Of each flow that holds Q limits, and of each other.
    held: Anchor | None = None
    plain: Anchor | None = None


class _Measured(NamedTuple):
    """Of one flow. Stacked, each has a first axis over flows."""

    metrics: dict[str, Array]
    penalty: Array
    violation: Array
    converged: Array
    effort: Effort
    ramped: Array


def _held_and_plain(model: Model) -> tuple[range, range]:
    """Q limits are held in the base case or in every period, but not after an outage."""
    held = model.network.n_periods * model.holds_q
    return range(held), range(held, model.network.n_flows)


def _over_flows(
    function: Callable[..., Tree], model: Model, flows: range, x: Array, wide: bool, *each: object
) -> Tree:
    """Give a function each flow's model, its [controls, batch], and its part of `each`."""

    def one(arguments: tuple[Array, tuple[object, ...]]) -> Tree:
        index, own = arguments
        return function(model.flow(index), model.controls_of_flow(x, index), *own)

    if len(flows) == 1:
        first = jax.tree.map(lambda a: a[0], each)
        is_whole = model.network.n_flows == 1 and model.periods is None
        result = function(model, x, *first) if is_whole else one((jnp.int32(flows[0]), first))
        return jax.tree.map(lambda a: a[None], result)
    arguments = jnp.arange(flows.start, flows.stop), each
    return jax.vmap(one)(arguments) if wide else lax.map(one, arguments)


def _score(
    model: Model, x: Array, solve: Callable[..., tuple[Flow, Effort]], wide: bool, near: Anchors
) -> tuple[Reached, Effort]:
    """With the batch as the last axis. Also sum what `solve` says beside the flows."""

    def measured(
        own: Model, x: Array, scheduled: Setpoints, flow: Flow, effort: Effort
    ) -> _Measured:
        point = Point(own, x, scheduled, flow.voltage, flow.power)
        metrics = {name: terms.term(point, name).value for name in model.weights}
        outcome = *limits.penalty_and_violation(point), flow.converged, effort
        return _Measured(metrics, *outcome, limits.ramped(model, point))

    def plain(own: Model, x: Array, anchor: Anchor | None) -> _Measured:
        scheduled = setpoints(own, x)
        return measured(own, x, scheduled, *solve(own.network, scheduled, anchor))

    def holding(own: Model, x: Array, anchor: Anchor | None) -> tuple[Array, _Measured]:
        own = own.holding()
        scheduled = setpoints(own, x)
        flow, effort = solve(own.network, scheduled, anchor)
        x = jnp.where(flow.converged[None], with_voltages(own, x, flow.voltage), x)
        return x, measured(own, x, scheduled, flow, effort)

    columns, parts, (held_flows, plain_flows) = x.T, [], _held_and_plain(model)
    if held_flows:
        moved, own = _over_flows(holding, model, held_flows, columns, wide, near.held)
        columns, parts = model.periods.together(moved) if model.periods else moved[0], [own]
    if plain_flows:
        parts.append(_over_flows(plain, model, plain_flows, columns, wide, near.plain))
    found = jax.tree.map(lambda *each: jnp.concatenate(each), *parts)
    metrics = {name: terms.over_flows(model, name, own) for name, own in found.metrics.items()}
    objective = sum(weight * metrics[name] for name, weight in model.weights.items())
    penalty, violation = found.penalty.sum(0), found.violation.max(0)
    if periods := model.periods:
        more, worst = limits.between_periods(model, periods.apart(columns), found.ramped)
        penalty, violation = (penalty + more) * periods.hours.mean(), jnp.maximum(violation, worst)
    converged = found.converged.all(0) & jnp.isfinite(objective + penalty)
    ordered = jnp.where(
        violation <= FEASIBILITY_TOLERANCE_PU, objective, _INFEASIBLE_RANK * (penalty + violation)
    )
    fitness = jnp.where(model.feasibility_first, ordered, objective + penalty)
    objective, fitness, violation, metrics = jax.tree.map(
        lambda a: jnp.where(converged, a, jnp.inf), (objective, fitness, violation, metrics)
    )
    scores = Evaluation(objective, fitness, violation, converged, metrics)
    effort = found.effort.sum(0, dtype=found.effort.dtype)
    return Reached(scores, columns if model.holds_q else None), effort


def anchors(model: Model, x: Array, *, tiling: Tiling) -> Anchors:
    """Linearise each flow at the centre of [candidates, controls], ignoring wild values."""
    lower, upper = model.controls.lower[None], model.controls.upper[None]
    tame = jnp.where(jnp.isnan(x), (lower + upper) / 2, jnp.clip(x, lower, upper))
    centre = tame.mean(0)[:, None]

    def plain(own: Model, x: Array) -> Anchor:
        return tiles.anchor(own.network, setpoints(own, x))

    def holding(own: Model, x: Array) -> Anchor:
        return plain(own.holding(), x)

    return Anchors._make(
        _over_flows(function, model, flows, centre, tiling.wide) if flows else None
        for function, flows in zip((holding, plain), _held_and_plain(model), strict=True)
    )


def score_near(
    model: Model, near: Anchors, x: Array, count: Array | None = None, *, tiling: Tiling
) -> tuple[Reached, Effort]:
    """Score [candidates, controls], or only their first `count`."""
    return in_tiles(
        lambda x: _score(model, x, tiles.solve_near, tiling.wide, near), x, tiling, count
    )


def _score_by_newton(model: Model, x: Array, wide: bool) -> Reached:
    """The differentiable path."""

    def solve(network: Network, scheduled: Setpoints, _: None) -> tuple[Flow, Effort]:
        return implicit.solve(network, scheduled, network.start), jnp.int32(0)

    scores, columns = _score(model, x, solve, wide, Anchors())[0]
    return Reached(scores, None if columns is None else columns.T)


@partial(jax.jit, static_argnames="tiling")
def score_traced(model: Model, x: Array, tiling: Tiling) -> Reached:
    """For use under transformations: vmap joins the batch, and grad is implicit."""

    @joining_vmap
    def score(model: Model, x: Array) -> Reached:
        near = anchors(model, x[:: -(-len(x) // CENTRE_SAMPLE)], tiling=tiling)
        return score_near(model, near, x, tiling=tiling)[0]

    differentiable = jax.custom_jvp(lambda model, x: score(model, x))

    @differentiable.defjvp
    def implicit_derivative(
        primals: tuple[Model, Array], tangents: tuple[Model, Array]
    ) -> tuple[Reached, Reached]:
        model, x = primals
        found, derivative = jax.linearize(lambda x: _score_by_newton(model, x, tiling.wide), x)
        # Transposed, this mask clears the NaN that a failed candidate's gradient may hold.
        return found, derivative(jnp.where(found.converged[:, None], tangents[1], 0.0))

    return differentiable(model, x)
