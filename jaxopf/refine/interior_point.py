"""A primal-dual interior-point method whose linear algebra is in control space.

The state moves with the controls instead of being solved for at each iterate, so a start needs
no solution of g = 0. Every row is elastic: c + s - t = 0 with s, t > 0, and t costs the row's
weight. That makes t the epigraph variable of a hinge, gives an interior to limits that meet,
and ends an impossible problem at its least total violation.

Each `step` evaluates the program once, at a trial point. Compile time grows with every copy of
the program, so the start and the line search are phases of that one loop.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopf.refine.newton_step import Barrier, Linearisation, linearise, newton_step
from jaxopf.refine.program import Program

RUNNING, OPTIMAL, INFEASIBLE, STALLED, ITERATION_LIMIT = range(5)


MAX_ITERATIONS = 200
_TOLERANCE = 1e-8
#: The objective is scaled to this size, and a hard limit's violation costs this much for each unit.
_OBJECTIVE_SIZE, _HARD_WEIGHT = 100.0, 1e6
#: A floor under each row's softness, which keeps the reduced Hessian factorisable.
_LEAST_SOFTNESS = 1e-11
#: No part of the state moves further than this in one step.
_LONGEST_STATE_STEP = 0.7
_FILTER_SIZE, _MAX_BACKTRACKS = 16, 8


class Point(NamedTuple):
    x: Array
    y: Array
    #: [s, t, u, 1 - u], all positive, and their multipliers [z, weight - z, lower, upper].
    primal: Array
    dual: Array


class Iterate(NamedTuple):
    point: Point
    direction: Point
    length: Array
    dual_length: Array
    backtracks: Array
    scale: Array
    barrier: Array
    shift: Array
    damping: Array
    #: Infeasibility, objective and sum of logarithms of recent iterates.
    filter: Array
    sensitivity: Any
    kkt_residual: Array
    iterations: Array
    status: Array


class Solution(NamedTuple):
    u: Array
    x: Array
    #: The objective's derivative in the program's parameters.
    sensitivity: Any
    kkt_residual: Array
    iterations: Array
    status: Array


def minimise(program: Program, u: Array, x: Array, barrier: Array) -> Solution:
    first = init(program, u, x, barrier)
    last = lax.while_loop(lambda now: now.status == RUNNING, lambda now: step(program, now), first)
    return Solution(
        _parts(program, last.point.primal)[2],
        last.point.x,
        jax.tree.map(lambda derivative: derivative / last.scale, last.sensitivity),
        last.kkt_residual,
        last.iterations,
        last.status,
    )


def init(program: Program, u: Array, x: Array, barrier: Array) -> Iterate:
    """Start near u. A small first barrier keeps the iterates near a start that is already good."""
    u = jnp.clip(u, _push(barrier), 1 - _push(barrier))
    primal = jnp.concatenate([jnp.ones(2 * len(program.weight)), u, 1 - u])
    point = Point(x, jnp.zeros_like(x), primal, jnp.zeros_like(primal))
    zero = jnp.zeros(())
    return Iterate(
        point=point,
        direction=jax.tree.map(jnp.zeros_like, point),
        length=zero,
        dual_length=zero,
        backtracks=jnp.int32(0),
        scale=zero + 1,
        barrier=barrier,
        shift=zero,
        damping=zero,
        filter=jnp.full((_FILTER_SIZE, 3), jnp.inf).at[:, 2].set(0.0),
        sensitivity=jax.tree.map(jnp.zeros_like, program.parameters),
        kkt_residual=zero + jnp.inf,
        iterations=jnp.int32(-2),
        status=jnp.int32(RUNNING),
    )


def step(program: Program, now: Iterate) -> Iterate:
    lengths = Point(now.length, now.length, now.length, now.dual_length)
    trial = jax.tree.map(lambda a, length, d: a + length * d, now.point, lengths, now.direction)
    s, t, u, _ = _parts(program, trial.primal)
    z = jnp.where(program.weight > 0, _parts(program, trial.dual)[0], 0.0)
    at = linearise(program, u, trial.x, now.scale, trial.y, z)
    at = at._replace(c=jnp.where(program.weight > 0, at.c, -1.0))  # an absent row is a constant
    errors = jnp.abs(jnp.concatenate([at.g.ravel(), at.c + s - t]))
    objective = now.scale * at.f + (_weights(program, now.scale) * t).sum()
    measures = jnp.stack([errors.sum(), objective, jnp.log(trial.primal).sum()])
    passes = _passes_filter(measures, now.filter, now.barrier)

    def advance() -> Iterate:
        # A step that never passes is taken anyway, and the filter starts afresh.
        seen = jnp.concatenate([measures[None], now.filter[:-1]])
        seen = jnp.where(passes | (jnp.arange(3) == 2)[None], seen, jnp.inf)
        return _advance(program, now._replace(filter=seen), trial, at, objective, errors.max())

    def backtrack() -> Iterate:
        return now._replace(length=now.length / 2, backtracks=now.backtracks + 1)

    moves_on = passes | (now.backtracks >= _MAX_BACKTRACKS) | (now.iterations < 0)
    phase = jnp.where(now.iterations == -2, 0, jnp.where(moves_on, 1, 2))
    return lax.switch(phase, [lambda: _start(program, now, at), advance, backtrack])


def _start(program: Program, now: Iterate, at: Linearisation) -> Iterate:
    """Choose the scale, slacks and multipliers from the first evaluation."""
    mu, c, is_hard = now.barrier, at.c, jnp.isinf(program.weight)
    value = at.f + jnp.where(is_hard, 0.0, program.weight * jnp.maximum(c, 0)).sum()
    size = jnp.abs(jnp.append(at.gradient[0], value)).max()
    scale = _OBJECTIVE_SIZE / jnp.where(size > 1e-12, size, 1.0)
    weight = _weights(program, scale)
    # A hinge starts on its central path; a broken hard limit as an infeasibility to remove.
    smaller = mu / weight * (1 + 2 * mu / (jnp.hypot(weight * c, 2 * mu) + weight * jnp.abs(c)))
    s = jnp.where(is_hard, jnp.maximum(jnp.abs(c), _push(mu)), smaller + jnp.maximum(-c, 0))
    t = jnp.where(is_hard, mu / (weight - mu / s), smaller + jnp.maximum(c, 0))
    primal = jnp.concatenate([s, t, now.point.primal[2 * len(c) :]])
    point = now.point._replace(primal=primal, dual=mu / primal)
    return now._replace(point=point, scale=scale, iterations=now.iterations + 1)


def _advance(
    program: Program,
    now: Iterate,
    point: Point,
    at: Linearisation,
    objective: Array,
    infeasibility: Array,
) -> Iterate:
    """Accept a point: test it for convergence, cut the barrier, and find the next direction."""
    _, t, _, _ = _parts(program, point.primal)
    z, _, lower, upper = _parts(program, point.dual)
    size = jnp.maximum(jnp.abs(objective), 1e-5 * _OBJECTIVE_SIZE)
    gap = (point.primal * point.dual).sum()
    stationarity = jnp.abs(jnp.append(at.gradient[0] - lower + upper, at.gradient[1])).max()
    stationarity /= 100 * jnp.maximum(jnp.abs(jnp.append(point.y, z)).max(), size)
    residual = jnp.maximum(jnp.maximum(infeasibility, stationarity), gap / size)

    cut = jnp.clip((1 - jnp.minimum(now.length, now.dual_length)) ** 2, 0.1, 1.0)
    mu = jnp.maximum(cut * gap, 0.1 * _TOLERANCE * size) / len(point.primal)
    mu = jnp.maximum(mu, jnp.minimum(now.barrier, 1e-3 * infeasibility))
    # The next step is damped if the quadratic model misled: the last step had to be shortened, or
    # it was a full one along a flat valley near the optimum, and left as much infeasibility.
    drifts = (now.length > 0.9) & (gap < 1e-4 * size) & (now.filter[0, 0] > 0.5 * now.filter[1, 0])
    misled = (now.backtracks > 2) | (drifts & (infeasibility > _TOLERANCE))
    damping = jnp.where(now.damping > 1e-6, now.damping / 4, 0.0)
    damping = jnp.where(misled, jnp.maximum(10 * now.shift, 1e-3), damping)
    direction, shift = _direction(program, point, at, mu, damping, now.shift)
    share = jnp.clip(1 - mu, 0.99, 0.9999)
    length, dual_length = (
        share / jnp.maximum((-change / values).max(), share)
        for values, change in zip(point[2:], direction[2:], strict=True)
    )
    length = jnp.minimum(length, _LONGEST_STATE_STEP / jnp.abs(direction.x).max())
    is_broken = (jnp.isinf(program.weight) & (t > 100 * _TOLERANCE)).any()
    status = jnp.where(now.iterations + 1 >= MAX_ITERATIONS, ITERATION_LIMIT, RUNNING)
    status = jnp.where(jnp.isfinite(direction.x.sum() + objective), status, STALLED)
    status = jnp.where(residual <= _TOLERANCE, jnp.where(is_broken, INFEASIBLE, OPTIMAL), status)
    return now._replace(
        point=point,
        direction=direction,
        length=length,
        dual_length=dual_length,
        backtracks=jnp.int32(0),
        barrier=mu,
        shift=shift,
        damping=damping,
        sensitivity=at.gradient[2],
        kkt_residual=residual,
        iterations=now.iterations + 1,
        status=status.astype(jnp.int32),
    )


def _direction(
    program: Program, point: Point, at: Linearisation, mu: Array, damping: Array, last_shift: Array
) -> tuple[Point, Array]:
    """Newton's step towards primal * dual = mu, with all but x, u, y and z eliminated."""
    s, t, u, headroom = _parts(program, point.primal)
    z, rest, lower, upper = _parts(program, point.dual)
    present = program.weight > 0
    barrier = Barrier(
        row_softness=jnp.where(present, s / z + t / rest + _LEAST_SOFTNESS, jnp.inf),
        row_offset=at.c + mu / z - mu / rest,
        bound_curvature=lower / u + upper / headroom,
        bound_gradient=mu / headroom - mu / u,
    )
    d = newton_step(program, at, u, point.x, barrier, damping, last_shift)
    dz = jnp.where(present, d.z, mu - z)
    primal = [(mu - s * dz) / z - s, (mu + t * dz) / rest - t, d.u, -d.u]
    dual = [dz, -dz, (mu - lower * d.u) / u - lower, (mu + upper * d.u) / headroom - upper]
    return Point(d.x, d.y, jnp.concatenate(primal), jnp.concatenate(dual)), d.shift


def _passes_filter(measures: Array, seen: Array, mu: Array) -> Array:
    """Tell whether no recent iterate is better in both infeasibility and barrier objective."""
    infeasibility, merit = measures[0], measures[1] - mu * measures[2]
    seen_merit = seen[:, 1] - mu * seen[:, 2]
    improves = (infeasibility < (1 - 1e-5) * seen[:, 0]) | (
        merit < seen_merit + 1e-10 * jnp.abs(seen_merit)
    )
    bounded = infeasibility < 10 * jnp.maximum(seen[0, 0], 1.0)
    return ((improves.all() & bounded) | (infeasibility < _TOLERANCE)) & jnp.isfinite(merit)


def _parts(program: Program, values: Array) -> list[Array]:
    rows = len(program.weight)
    return jnp.split(values, [rows, 2 * rows, rows + len(values) // 2])


def _weights(program: Program, scale: Array) -> Array:
    is_soft = (program.weight > 0) & jnp.isfinite(program.weight)
    return jnp.where(is_soft, scale * program.weight, _HARD_WEIGHT)


def _push(barrier: Array) -> Array:
    """How far inside its bounds a start is put."""
    return jnp.clip(barrier, 1e-8, 0.1)
