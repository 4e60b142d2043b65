"""Score many candidates at once, in every period or secured topology."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopf.algebra.phasor import Phasor, take
from jaxopf.flow import tiles
from jaxopf.flow.equations import Setpoints
from jaxopf.flow.newton import Flow
from jaxopf.flow.tiles import Anchor, Effort
from jaxopf.model import limits, terms
from jaxopf.model.model import FEASIBILITY_TOLERANCE_PU, Model
from jaxopf.model.point import Point, setpoints, with_voltages
from jaxopf.model.tiling import Tiling, in_tiles
from jaxopf.runtime.arrays import Tensor, dot
from jaxopf.runtime.tight_loop import row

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


class ScoredCandidates(NamedTuple):
    """Scores, and the candidates with the voltages that PV-PQ switching left them."""

    scores: Evaluation
    #: With Q limits enforced, the candidates as they were scored. One with no flow is as given.
    x: Array | None

    @property
    def converged(self) -> Array:
        return self.scores.converged


class Loaded(NamedTuple):
    """Candidates that have loads of their own. None stands for the model's."""

    x: Tensor
    #: [batch, bus rows], or [batch, periods, bus rows].
    pd_mw: Tensor | None
    qd_mvar: Tensor | None
    #: Injections of the same shape, both or neither. Unlike a load, they do not follow the voltage.
    fed_mw: Tensor | None = None
    fed_mvar: Tensor | None = None


#: Those, or [batch, controls] alone.
Candidates = Tensor | Loaded


class Anchors(NamedTuple):
    """The chord method's anchors: of each flow that enforces Q limits, and of each other."""

    q_limited: Anchor | None = None
    unlimited: Anchor | None = None


class _Measured(NamedTuple):
    """What is measured in one flow. Stacked, each field has a first axis over flows."""

    metrics: dict[str, Array]
    penalty: Array
    violation: Array
    converged: Array
    effort: Effort
    ramped: Array
    observed: object


class Observed(NamedTuple):
    #: What was observed of each flow, with a first axis over them.
    flows: Any
    #: [controls, batch] as they were scored, and [flows, units with ramps, batch] of P.
    x: Array
    ramped: Array


def _limited_and_unlimited(model: Model) -> tuple[range, range]:
    """Return the flows that enforce Q limits, and the others.

    They are enforced in the base case or in every period, but not after a contingency.
    """
    limited = model.network.n_periods * model.q_limited
    return range(limited), range(limited, model.network.n_flows)


def _as_loaded(batch: Candidates) -> Loaded:
    return batch if isinstance(batch, Loaded) else Loaded(batch, None, None)


def _by_period(model: Model, pd_mw: Tensor | None, qd_mvar: Tensor | None) -> Phasor | None:
    """Turn a tile's own loads into [periods, buses, batch] in p.u., if it has any."""
    if (given := qd_mvar if pd_mw is None else pd_mw) is None:
        return None
    shape = model.network.n_periods, model.network.n_buses, len(given)

    def in_pu(rows: Tensor | None, nominal: Tensor) -> Array:
        if rows is None:
            return jnp.broadcast_to(nominal.T[..., None], shape)
        columns = take(rows.reshape(len(rows), shape[0], -1).T, model.wiring.bus_row)
        return columns.swapaxes(0, 1) * (1 / model.base_mva)

    return Phasor(in_pu(pd_mw, model.load.re), in_pu(qd_mvar, model.load.im))


def _tile_powers(model: Model, *given: Tensor | None) -> dict[str, Phasor]:
    """Return the fields of the model that a tile's own loads and injections replace."""
    by_field = {"load": _by_period(model, *given[:2]), "fed": _by_period(model, *given[2:])}
    return {name: power for name, power in by_field.items() if power is not None}


def _over_flows(
    function: Callable[..., Tree],
    model: Model,
    flows: range,
    x: Array,
    loads: dict[str, Phasor],
    wide: bool,
    *per_flow: object,
) -> Tree:
    """Map a function over flows: each one's model, [controls, batch] and part of `per_flow`."""

    def loaded(flow_model: Model, index: Array | int) -> Model:
        if not loads:
            return flow_model
        period = jnp.asarray(index if model.periods else 0)
        return replace(flow_model, **jax.tree.map(lambda part: row(part, period), loads))

    def one(arguments: tuple[Array, tuple[object, ...]]) -> Tree:
        index, parts = arguments
        return function(loaded(model.flow(index), index), model.controls_of_flow(x, index), *parts)

    if len(flows) == 1:
        first = jax.tree.map(lambda a: a[0], per_flow)
        if model.network.n_flows == 1 and model.periods is None:
            result = function(loaded(model, 0), x, *first)
        else:
            result = one((jnp.int32(flows[0]), first))
        return jax.tree.map(lambda a: a[None], result)
    arguments = jnp.arange(flows.start, flows.stop), per_flow
    return jax.vmap(one)(arguments) if wide else lax.map(one, arguments)


def score(
    model: Model,
    tile: Candidates,
    solve: Callable[..., tuple[Flow, Effort]],
    wide: bool,
    near: Anchors,
    observe: Callable[[Point], object] = lambda _: None,
) -> tuple[ScoredCandidates, Effort, Observed]:
    """Score a tile, with the batch last. Also sum its effort, and `observe` each of its flows."""

    def measured(
        flow_model: Model, x: Array, scheduled: Setpoints, flow: Flow, effort: Effort
    ) -> _Measured:
        point = Point(flow_model, x, scheduled, flow.voltage, flow.power)
        metrics = {name: terms.term(point, name).value for name in model.weights}
        converged = flow.converged
        if "load" in loads:  # no mismatch reads a slack's load, or the Q at a generator bus
            converged &= jnp.isfinite(
                dot(jnp.ones(len(flow_model.load.re)), flow_model.load.re + flow_model.load.im)
            )
        outcome = *limits.penalty_and_violation(point), converged, effort
        return _Measured(metrics, *outcome, limits.ramped(model, point), observe(point))

    def without_q_limits(flow_model: Model, x: Array, anchor: Anchor | None) -> _Measured:
        scheduled = setpoints(flow_model, x)
        return measured(flow_model, x, scheduled, *solve(flow_model.network, scheduled, anchor))

    def with_q_limits(
        flow_model: Model, x: Array, anchor: Anchor | None
    ) -> tuple[Array, _Measured]:
        flow_model = flow_model.with_q_limits()
        scheduled = setpoints(flow_model, x)
        flow, effort = solve(flow_model.network, scheduled, anchor)
        x = jnp.where(flow.converged[None], with_voltages(flow_model, x, flow.voltage), x)
        return x, measured(flow_model, x, scheduled, flow, effort)

    (x, *given), (limited_flows, other_flows) = _as_loaded(tile), _limited_and_unlimited(model)
    columns, loads, parts = jnp.transpose(x), _tile_powers(model, *given), []
    if limited_flows:
        moved, limited = _over_flows(
            with_q_limits, model, limited_flows, columns, loads, wide, near.q_limited
        )
        columns, parts = model.periods.together(moved) if model.periods else moved[0], [limited]
    if other_flows:
        parts.append(
            _over_flows(without_q_limits, model, other_flows, columns, loads, wide, near.unlimited)
        )
    by_flow = jax.tree.map(lambda *rows: jnp.concatenate(rows), *parts)
    metrics = {
        name: terms.over_flows(model, name, values) for name, values in by_flow.metrics.items()
    }
    objective = sum(weight * metrics[name] for name, weight in model.weights.items())
    penalty, violation = by_flow.penalty.sum(0), by_flow.violation.max(0)
    if periods := model.periods:
        more, worst = limits.between_periods(model, periods.apart(columns), by_flow.ramped)
        penalty = (penalty + more) * periods.counted_hours.mean()
        violation = jnp.maximum(violation, worst)
    converged = by_flow.converged.all(0) & jnp.isfinite(objective + penalty)
    ordered = jnp.where(
        violation <= FEASIBILITY_TOLERANCE_PU, objective, _INFEASIBLE_RANK * (penalty + violation)
    )
    fitness = jnp.where(model.feasibility_first, ordered, objective + penalty)
    objective, fitness, violation, metrics = jax.tree.map(
        lambda a: jnp.where(converged, a, jnp.inf), (objective, fitness, violation, metrics)
    )
    scores = Evaluation(objective, fitness, violation, converged, metrics)
    effort = by_flow.effort.sum(0, dtype=by_flow.effort.dtype)
    observed = Observed(by_flow.observed, columns, by_flow.ramped)
    return ScoredCandidates(scores, columns if model.q_limited else None), effort, observed


def anchors(model: Model, batch: Candidates, *, tiling: Tiling) -> Anchors:
    """Linearise each flow at the centre of some candidates, ignoring wild values."""
    x, *loads = _as_loaded(batch)
    lower, upper = model.controls.lower[None], model.controls.upper[None]
    tame = jnp.where(jnp.isnan(x), (lower + upper) / 2, jnp.clip(x, lower, upper))

    def unlimited(flow_model: Model, x: Array) -> Anchor:
        return tiles.anchor(flow_model.network, setpoints(flow_model, x))

    def limited(flow_model: Model, x: Array) -> Anchor:
        return unlimited(flow_model.with_q_limits(), x)

    centre = tame.mean(0)[:, None], _tile_powers(model, *jax.tree.map(_finite_mean, loads))
    return Anchors._make(
        _over_flows(function, model, flows, *centre, tiling.wide) if flows else None
        for function, flows in zip((limited, unlimited), _limited_and_unlimited(model), strict=True)
    )


def _finite_mean(values: Array) -> Array:
    is_finite = jnp.isfinite(values)
    total = jnp.where(is_finite, values, 0.0).sum(0, keepdims=True)
    return total / jnp.maximum(is_finite.sum(0, keepdims=True), 1)


def score_near(
    model: Model, near: Anchors, batch: Candidates, count: Array | None = None, *, tiling: Tiling
) -> tuple[ScoredCandidates, Effort]:
    """Score candidates, or only their first `count`."""

    def score_tile(tile: Candidates) -> tuple[ScoredCandidates, Effort]:
        return score(model, tile, tiles.solve_near, tiling.wide, near)[:2]

    return in_tiles(score_tile, batch, tiling, count)


def smooth_score(
    model: Model, sample: Candidates, *, tiling: Tiling
) -> Callable[..., ScoredCandidates]:
    """Return what scores a tile of candidates like these, and can be differentiated."""
    near = anchors(model, sample, tiling=tiling)
    return lambda tile, _: score(model, tile, tiles.solve_smoothly, tiling.wide, near)[0]
