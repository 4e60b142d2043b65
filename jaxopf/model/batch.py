"""Score many candidates at once, in every secured topology."""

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
    #: Of the base case, if that holds Q limits; and of each other topology.
    held: Anchor | None = None
    plain: Anchor | None = None


def _has_plain_flows(model: Model) -> bool:
    return model.network.n_topologies > model.holds_q


def _over_topologies(
    function: Callable[..., Tree], model: Model, wide: bool, *each: Anchor | None
) -> Tree:
    """Over those that take a plain flow."""

    def one(arguments: tuple[Array, tuple[Anchor | None, ...]]) -> Tree:
        return function(model.topology(arguments[0]), *arguments[1])

    arguments = jnp.arange(int(model.holds_q), model.network.n_topologies), each
    if model.network.n_topologies == 1:
        result = function(model, *jax.tree.map(lambda a: a[0], each))
        return jax.tree.map(lambda a: a[None], result)
    return jax.vmap(one)(arguments) if wide else lax.map(one, arguments)


def _score(
    model: Model, x: Array, solve: Callable[..., tuple[Flow, Effort]], wide: bool, near: Anchors
) -> tuple[Reached, Effort]:
    """With the batch as the last axis. Also sum what `solve` says beside the flows."""

    def measured(
        model: Model, scheduled: Setpoints, flow: Flow, effort: Effort
    ) -> tuple[dict[str, Array], Array, Array, Array, Effort]:
        point = Point(model, columns, scheduled, flow.voltage, flow.power)
        metrics = {name: terms.term(point, name).value for name in model.weights}
        return metrics, *limits.penalty_and_violation(point), flow.converged, effort

    def in_topology(model: Model, own: Anchor | None) -> tuple[object, ...]:
        scheduled = setpoints(model, columns)
        return measured(model, scheduled, *solve(model.network, scheduled, own))

    columns, found = x.T, []
    if model.holds_q:
        base = model.holding()
        scheduled = setpoints(base, columns)
        flow, effort = solve(base.network, scheduled, near.held)
        moved = with_voltages(base, columns, flow.voltage)
        columns = jnp.where(flow.converged[None], moved, columns)
        found.append(jax.tree.map(lambda a: a[None], measured(base, scheduled, flow, effort)))
    if _has_plain_flows(model):
        found.append(_over_topologies(in_topology, model, wide, near.plain))
    metrics, penalty, violation, converged, efforts = jax.tree.map(
        lambda *parts: jnp.concatenate(parts), *found
    )
    metrics = {name: values[0] for name, values in metrics.items()}
    objective = sum(weight * metrics[name] for name, weight in model.weights.items())
    penalty, violation = penalty.sum(0), violation.max(0)
    converged = converged.all(0) & jnp.isfinite(objective + penalty)
    ordered = jnp.where(
        violation <= FEASIBILITY_TOLERANCE_PU, objective, _INFEASIBLE_RANK * (penalty + violation)
    )
    fitness = jnp.where(model.feasibility_first, ordered, objective + penalty)
    objective, fitness, violation, metrics = jax.tree.map(
        lambda a: jnp.where(converged, a, jnp.inf), (objective, fitness, violation, metrics)
    )
    scores = Evaluation(objective, fitness, violation, converged, metrics)
    return Reached(scores, columns if model.holds_q else None), efforts.sum(0, dtype=efforts.dtype)


def anchors(model: Model, x: Array, *, tiling: Tiling) -> Anchors:
    """Linearise each topology at the centre of [candidates, controls], ignoring wild values."""
    lower, upper = model.controls.lower[None], model.controls.upper[None]
    tame = jnp.where(jnp.isnan(x), (lower + upper) / 2, jnp.clip(x, lower, upper))
    centre = tame.mean(0)[:, None]

    def anchor(model: Model) -> Anchor:
        return tiles.anchor(model.network, setpoints(model, centre))

    return Anchors(
        anchor(model.holding()) if model.holds_q else None,
        _over_topologies(anchor, model, tiling.wide) if _has_plain_flows(model) else None,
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
