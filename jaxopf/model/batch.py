"""Score many candidates at once, in every secured topology."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxopf.flow import chord, implicit
from jaxopf.flow.newton import Flow
from jaxopf.model import limits, terms
from jaxopf.model.model import FEASIBILITY_TOLERANCE_PU, Model
from jaxopf.model.point import Point, setpoints

#: Under feasibility-first ranking, this lifts every infeasible candidate above all feasible ones.
_INFEASIBLE_RANK = 1e100
#: So few candidates do not repay the cost of a shared Jacobian.
FEW_CANDIDATES = 8
#: Tiles are whole vectors wide: 64 candidates take less time than 50.
_LANES = 16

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


class Tiling(NamedTuple):
    """How a device takes a batch."""

    #: The most candidates solved together.
    tile: int
    #: How many stalled candidates go to Newton's method together.
    rescue: int
    #: Whether topologies run side by side, or one after another.
    wide: bool


def blank(model: Model, size: int) -> Evaluation:
    zeros = jnp.zeros(size)
    return Evaluation(
        zeros, zeros, zeros, jnp.zeros(size, bool), dict.fromkeys(model.weights, zeros)
    )


def _over_topologies(
    function: Callable[..., Tree], model: Model, wide: bool, *each: chord.Anchor
) -> Tree:
    def one(arguments: tuple[Array, tuple[chord.Anchor, ...]]) -> Tree:
        return function(model.topology(arguments[0]), *arguments[1])

    arguments = jnp.arange(model.network.n_topologies), each
    if model.network.n_topologies == 1:
        result = function(model, *jax.tree.map(lambda a: a[0], each))
        return jax.tree.map(lambda a: a[None], result)
    return jax.vmap(one)(arguments) if wide else lax.map(one, arguments)


def _score(
    model: Model, x: Array, solve: Callable[..., Flow], wide: bool, *each: chord.Anchor
) -> Evaluation:
    columns = x.T

    def in_topology(
        model: Model, *own: chord.Anchor
    ) -> tuple[dict[str, Array], Array, Array, Array]:
        scheduled = setpoints(model, columns)
        flow = solve(model.network, scheduled, *own)
        point = Point(model, columns, scheduled, flow.voltage, flow.power)
        metrics = {name: terms.term(point, name).value for name in model.weights}
        return metrics, *limits.penalty_and_violation(point), flow.converged

    metrics, penalty, violation, converged = _over_topologies(in_topology, model, wide, *each)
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
    return Evaluation(objective, fitness, violation, converged, metrics)


def anchors(model: Model, x: Array, tiling: Tiling) -> chord.Anchor:
    """Linearise each topology at the centre of [candidates, controls], ignoring wild values."""
    lower, upper = model.controls.lower[None], model.controls.upper[None]
    tame = jnp.where(jnp.isnan(x), (lower + upper) / 2, jnp.clip(x, lower, upper))
    centre = tame.mean(0)[:, None]
    return _over_topologies(
        lambda m: chord.anchor(m.network, setpoints(m, centre)), model, tiling.wide
    )


def score_near(
    model: Model, near: chord.Anchor, x: Array, tiling: Tiling, count: Array | None = None
) -> Evaluation:
    """Score [candidates, controls], or only their first `count`, a tile at a time."""
    solve = partial(chord.solve, rescue_width=tiling.rescue)
    tiles = -(-len(x) // tiling.tile)
    if tiles == 1:
        padded = x[np.arange(len(x) + -len(x) % _LANES) % len(x)]
        return jax.tree.map(lambda a: a[: len(x)], _score(model, padded, solve, tiling.wide, near))
    # The last tile overlaps the one before it, which saves padding a copy of the batch.
    size = min(tiling.tile, _LANES * -(-len(x) // (_LANES * tiles)))

    def score_tile(index: Array, scores: Evaluation) -> Evaluation:
        tile = _score(
            model, lax.dynamic_slice_in_dim(x, index * size, size), solve, tiling.wide, near
        )
        write = partial(lax.dynamic_update_slice_in_dim, start_index=index * size, axis=0)
        return jax.tree.map(write, scores, tile)

    needed = -(-(len(x) if count is None else count) // size)
    return lax.fori_loop(0, needed, score_tile, blank(model, len(x)))


def score(model: Model, x: Array, count: Array | None = None, *, tiling: Tiling) -> Evaluation:
    if len(x) <= FEW_CANDIDATES:
        return score_by_newton(model, x, tiling.wide)
    sample = x[:: -(-len(x) // 256)] if count is None else x[jnp.arange(128) * count // 128]
    return score_near(model, anchors(model, sample, tiling), x, tiling, count)


def score_by_newton(model: Model, x: Array, wide: bool) -> Evaluation:
    """The differentiable path."""
    return _score(
        model, x, lambda network, scheduled: implicit.solve(network, scheduled, network.start), wide
    )


@partial(jax.jit, static_argnames="tiling")
def score_traced(model: Model, x: Array, tiling: Tiling) -> Evaluation:
    """`score` for use under transformations: vmap joins the batch, and grad is implicit."""

    @custom_vmap
    def joined(model: Model, x: Array) -> Evaluation:
        return score(model, x, tiling=tiling)

    @joined.def_vmap
    def join_batches(size: int, _: object, model: Model, x: Array) -> tuple[Evaluation, Evaluation]:
        scores = joined(model, x.reshape(-1, x.shape[-1]))
        return jax.tree.map(lambda a: a.reshape(size, -1), scores), jax.tree.map(
            lambda _: True, scores
        )

    differentiable = jax.custom_jvp(lambda model, x: joined(model, x))

    @differentiable.defjvp
    def implicit_derivative(
        primals: tuple[Model, Array], tangents: tuple[Model, Array]
    ) -> tuple[Evaluation, Evaluation]:
        model, x = primals
        scores, derivative = jax.linearize(lambda x: score_by_newton(model, x, tiling.wide), x)
        # Transposed, this mask clears the NaN that a failed candidate's gradient may hold.
        return scores, derivative(jnp.where(scores.converged[:, None], tangents[1], 0.0))

    return differentiable(model, x)
