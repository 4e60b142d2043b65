"""A primal-dual interior-point method with a filter line search.

The state moves with the controls instead of being solved for at each iterate, so a start needs
no solution of g = 0. Every row is elastic: c + s - t = 0 with s, t > 0, and t costs the row's
weight. That makes t the epigraph variable of a hinge, gives an interior to limits that meet,
and ends an impossible problem at its least total violation.

Each `step` evaluates the program once, at a trial point. Compile time grows with every copy of
the program, so the start and the line search are phases of that one loop.

The symbols are those of Wächter and Biegler (2006): the barrier parameter mu, the step lengths
alpha and alpha_z, the fraction to the boundary tau, the inertia correction delta_w, the barrier
Hessian Sigma, and the filter's constraint violation theta and barrier objective phi.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopf.refine.program import Barrier, Linearisation, Program

RUNNING, OPTIMAL, INFEASIBLE, STALLED, ITERATION_LIMIT, CUT_OFF = range(6)

TOLERANCE = 1e-8
#: What the objective is scaled to.
_OBJECTIVE_SIZE, _SIZE_PER_ROW = 100.0, 0.1
#: The cost of each unit of a hard limit's violation, in objectives.
_HARD_WEIGHT = 1e4
#: Infeasibility that no step removes looks like a drift, and must not be damped without end.
_MOST_DAMPING = 1.0
#: No part of the state moves further than this in one step.
_LONGEST_STATE_STEP = 0.7
_FILTER_SIZE, _MAX_BACKTRACKS = 16, 8
#: The objective is taken to fall by no more than so many times what first order allows.
_CAUTION, _LIKELY_STATE_MOVE = 2.0, 0.1


class Positives(NamedTuple):
    """The variables that stay positive: s, t, u and 1 - u; or their multipliers, z first."""

    slack: Array
    elastic: Array
    lower: Array
    upper: Array


class PrimalDual(NamedTuple):
    """A point or a direction: the state x, the multipliers y of g, and the positive pairs."""

    x: Array
    y: Array
    primal: Positives
    dual: Positives


class Iterate(NamedTuple):
    """All that the method carries from one evaluation of the program to the next."""

    point: PrimalDual
    direction: PrimalDual
    #: The step lengths along the direction: of x, y and the primal variables, and of the duals.
    alpha: Array
    alpha_z: Array
    backtracks: Array
    #: The factor on the objective.
    scale: Array
    mu: Array
    #: The last inertia correction, and the least that it was allowed to be.
    delta_w: Array
    damping: Array
    #: Infeasibility, objective and sum of logarithms of recent iterates.
    filter: Array
    #: The scaled objective's derivative in the program's parameters.
    sensitivity: tuple[Array, ...]
    kkt_residual: Array
    iterations: Array
    iteration_limit: Array
    status: Array
    #: If not None, an optimum is wanted only if it is under the cutoff. The floor is an estimate of
    #: the least that it can be, and the method gives up once that is higher.
    cutoff: Array | None = None
    floor: Array | None = None


def pushed_inside(u: Array, mu: Array) -> Array:
    """Move a start strictly inside its bounds.

    A small first mu moves it little, which keeps the iterates near a warm start.
    """
    return jnp.clip(u, _bound_push(mu), 1 - _bound_push(mu))


def init(
    program: Program,
    u: Array,
    x: Array,
    y: Array,
    mu: Array,
    limit: Array,
    cutoff: Array | None = None,
) -> Iterate:
    """Make the first iterate, at a u that is inside its bounds."""
    ones = jnp.ones(len(program.weight))
    primal = Positives(ones, ones, u, 1 - u)
    point = PrimalDual(x, y, primal, jax.tree.map(jnp.zeros_like, primal))
    zero = jnp.zeros(())
    return Iterate(
        point=point,
        direction=jax.tree.map(jnp.zeros_like, point),
        alpha=zero,
        alpha_z=zero,
        backtracks=jnp.int32(0),
        scale=zero + 1,
        mu=mu,
        delta_w=zero,
        damping=zero,
        filter=jnp.full((_FILTER_SIZE, 3), jnp.inf).at[:, 2].set(0.0),
        sensitivity=jax.tree.map(jnp.zeros_like, program.parameters),
        kkt_residual=zero + jnp.inf,
        iterations=jnp.int32(-2),
        iteration_limit=limit,
        status=jnp.int32(RUNNING),
        cutoff=cutoff,
        floor=None if cutoff is None else zero - jnp.inf,
    )


def advance(program: Program, now: Iterate, count: Array) -> Iterate:
    """Take up to `count` more iterations."""
    last = now.iterations + count
    _ = program.weight  # once, outside the loop
    return lax.while_loop(
        lambda now: (now.status == RUNNING) & (now.iterations < last),
        lambda now: step(program, now),
        now,
    )


def step(program: Program, now: Iterate) -> Iterate:
    """Evaluate the trial point, and then start, accept the point, or backtrack."""
    alphas = PrimalDual._make([now.alpha] * 3 + [now.alpha_z])
    trial = jax.tree.map(
        lambda alpha, here, d: jax.tree.map(lambda a, b: a + alpha * b, here, d),
        alphas,
        now.point,
        now.direction,
    )
    s, t, u, headroom = trial.primal
    z = jnp.where(program.weight > 0, trial.dual.slack, 0.0)
    at = program.linearise(u, trial.x, now.scale, trial.y, z)
    at = at._replace(c=jnp.where(program.weight > 0, at.c, -1.0))  # an absent row is a constant
    # A row that a step left further from its limit than foreseen keeps that room.
    s = jnp.maximum(s, t - at.c)
    trial = trial._replace(primal=trial.primal._replace(slack=s))
    errors = jnp.abs(at.g.ravel()), _in_use(program, jnp.abs(at.c + s - t))
    objective = now.scale * at.f + _total(_in_use(program, _weights(program, now.scale) * t))
    logarithms = _sum_of_logs(_in_use(program, s * t, 1.0)) + _sum_of_logs(u * headroom)
    measures = jnp.stack([_total(*errors), objective, logarithms])
    passes = _passes_filter(measures, now.filter, now.mu)

    def accept() -> Iterate:
        # A step that never passes is taken anyway, and the filter starts afresh.
        seen = jnp.concatenate([measures[None], now.filter[:-1]])
        seen = jnp.where(passes | (jnp.arange(3) == 2)[None], seen, jnp.inf)
        return _accept(program, now._replace(filter=seen), trial, at, objective, _largest(*errors))

    def backtrack() -> Iterate:
        return now._replace(alpha=now.alpha / 2, backtracks=now.backtracks + 1)

    moves_on = passes | (now.backtracks >= _MAX_BACKTRACKS) | (now.iterations < 0)
    phase = jnp.where(now.iterations == -2, 0, jnp.where(moves_on, 1, 2))
    return lax.switch(phase, [lambda: _start(program, now, at), accept, backtrack])


def _row_count(program: Program) -> Array | int:
    return len(program.weight) if program.rows_in_use is None else program.rows_in_use


def _in_use(program: Program, rows: Array, otherwise: float = 0.0) -> Array:
    """Keep spare rows out of a sum, so that the iterates do not depend on how many there are."""
    if program.rows_in_use is None:
        return rows
    return jnp.where(jnp.arange(len(rows), dtype=jnp.int32) < program.rows_in_use, rows, otherwise)


def _objective_size(program: Program) -> Array:
    """Return the size that the objective is scaled to.

    It grows with the rows, or the barrier of a large problem would dwarf the objective.
    """
    return jnp.maximum(_OBJECTIVE_SIZE, _SIZE_PER_ROW * jnp.asarray(_row_count(program), float))


def _start(program: Program, now: Iterate, at: Linearisation) -> Iterate:
    """Choose the scale, slacks and multipliers from the first evaluation."""
    mu, c, is_hard = now.mu, at.c, jnp.isinf(program.weight)
    value = at.f + jnp.where(is_hard, 0.0, program.weight * jnp.maximum(c, 0)).sum()
    size = jnp.abs(jnp.append(at.gradient[0], value)).max()
    scale = _objective_size(program) / jnp.where(size > 1e-12, size, 1.0)
    weight = _weights(program, scale)
    # A hinge starts on its central path; a broken hard limit as an infeasibility to remove.
    smaller = mu / weight * (1 + 2 * mu / (jnp.hypot(weight * c, 2 * mu) + weight * jnp.abs(c)))
    s = jnp.where(is_hard, jnp.maximum(jnp.abs(c), _bound_push(mu)), smaller + jnp.maximum(-c, 0))
    t = jnp.where(is_hard, mu / (weight - mu / s), smaller + jnp.maximum(c, 0))
    primal = now.point.primal._replace(slack=s, elastic=t)
    point = now.point._replace(primal=primal, dual=Positives._make(mu / side for side in primal))
    return now._replace(point=point, scale=scale, iterations=now.iterations + 1)


def _accept(
    program: Program,
    now: Iterate,
    point: PrimalDual,
    at: Linearisation,
    objective: Array,
    infeasibility: Array,
) -> Iterate:
    """Test a point for convergence, lower mu, and find the next direction and step lengths."""
    (s, t, u, headroom), (z, z_t, z_lower, z_upper) = point.primal, point.dual
    size = jnp.maximum(jnp.abs(objective), 1e-5 * _objective_size(program))
    gap = _total(_in_use(program, s * z + t * z_t), u * z_lower + headroom * z_upper)
    stationarity = _largest(jnp.abs(at.gradient[0] - z_lower + z_upper), jnp.abs(at.gradient[1]))
    stationarity /= 100 * jnp.maximum(_largest(jnp.abs(point.y), _in_use(program, z)), size)
    residual = jnp.maximum(jnp.maximum(infeasibility, stationarity), gap / size)

    centering = jnp.clip((1 - jnp.minimum(now.alpha, now.alpha_z)) ** 2, 0.1, 1.0)
    mu = jnp.maximum(centering * gap, 0.1 * TOLERANCE * size) / (2 * (_row_count(program) + len(u)))
    mu = jnp.maximum(mu, jnp.minimum(now.mu, 1e-5 * infeasibility))
    # The next step is damped if the quadratic model misled: the last step had to be shortened, or
    # it was a full one along a flat valley near the optimum, and left as much infeasibility.
    drifts = (now.alpha > 0.9) & (gap < 1e-4 * size) & (now.filter[0, 0] > 0.5 * now.filter[1, 0])
    misled = (now.backtracks > 2) | (drifts & (infeasibility > TOLERANCE))
    damping = jnp.where(now.damping > 1e-6, now.damping / 4, 0.0)
    damping = jnp.where(misled, jnp.clip(10 * now.delta_w, 1e-3, _MOST_DAMPING), damping)
    is_broken = _largest(jnp.where(jnp.isinf(program.weight), t, 0.0)) > 100 * TOLERANCE
    direction, delta_w = _direction(program, point, at, mu, damping, now.delta_w)
    tau = jnp.clip(1 - mu, 0.99, 0.9999)  # the fraction to the boundary
    alpha, alpha_z = (
        tau / jnp.maximum(_largest_relative_decrease(sides, changes), tau)
        for sides, changes in ((point.primal, direction.primal), (point.dual, direction.dual))
    )
    alpha = jnp.minimum(alpha, _LONGEST_STATE_STEP / program.step_norm(direction.x))
    status = jnp.where(now.iterations + 1 >= now.iteration_limit, ITERATION_LIMIT, RUNNING)
    status = jnp.where(jnp.isfinite(_total(direction.x) + objective), status, STALLED)
    if now.cutoff is not None:
        floor = (objective - _CAUTION * (gap + _possible_decrease(program, point, at))) / now.scale
        status = jnp.where(floor > now.cutoff, CUT_OFF, status)
        now = now._replace(floor=floor)
    status = jnp.where(residual <= TOLERANCE, jnp.where(is_broken, INFEASIBLE, OPTIMAL), status)
    return now._replace(
        point=point,
        direction=direction,
        alpha=alpha,
        alpha_z=alpha_z,
        backtracks=jnp.int32(0),
        mu=mu,
        delta_w=delta_w,
        damping=damping,
        sensitivity=at.gradient[2],
        kkt_residual=residual,
        iterations=now.iterations + 1,
        status=status.astype(jnp.int32),
    )


def _possible_decrease(program: Program, point: PrimalDual, at: Linearisation) -> Array:
    """Estimate to first order how far the objective can still fall.

    That is what meeting the equations may save, and what the remaining gradient may give.
    """
    (s, t, _, _), (z, _, z_lower, z_upper) = point.primal, point.dual
    from_residuals = jnp.abs(_total(point.y * at.g, _in_use(program, z * (at.c + s - t))))
    in_state = _LIKELY_STATE_MOVE * jnp.abs(at.gradient[1])
    return from_residuals + _total(jnp.abs(at.gradient[0] - z_lower + z_upper), in_state)


def _direction(
    program: Program,
    point: PrimalDual,
    at: Linearisation,
    mu: Array,
    damping: Array,
    last_delta_w: Array,
) -> tuple[PrimalDual, Array]:
    """Solve the KKT system for Newton's step towards primal * dual = mu.

    All but x, u, y and z are eliminated first. Also return the inertia correction.
    """
    (s, t, u, headroom), (z, z_t, z_lower, z_upper) = point.primal, point.dual
    present = program.weight > 0
    barrier = Barrier(
        row_sigma_inv=jnp.where(present, s / z + t / z_t, jnp.inf),
        row_offset=at.c + mu / z - mu / z_t,
        bound_sigma=z_lower / u + z_upper / headroom,
        bound_gradient=mu / headroom - mu / u,
    )
    d = at.step(barrier, damping, last_delta_w)
    dz = jnp.where(present, d.z, mu - z)
    primal = Positives((mu - s * dz) / z - s, (mu + t * dz) / z_t - t, d.u, -d.u)
    dual = Positives(
        dz, -dz, (mu - z_lower * d.u) / u - z_lower, (mu + z_upper * d.u) / headroom - z_upper
    )
    primal, dual = (
        sides._replace(slack=_in_use(program, sides.slack), elastic=_in_use(program, sides.elastic))
        for sides in (primal, dual)
    )
    return (PrimalDual(d.x, d.y, primal, dual)), d.delta_w


def _largest_relative_decrease(sides: Positives, changes: Positives) -> Array:
    """Return the largest share of itself that a positive variable loses in a full step."""
    s, t, lower, upper = (-change / side for side, change in zip(sides, changes, strict=True))
    return _largest(jnp.maximum(s, t), jnp.maximum(lower, upper))


def _passes_filter(measures: Array, seen: Array, mu: Array) -> Array:
    """Tell whether the filter line search accepts a trial point.

    It does if no recent iterate is better in both infeasibility and barrier objective.
    """
    theta, phi = measures[0], measures[1] - mu * measures[2]
    seen_phi = seen[:, 1] - mu * seen[:, 2]
    improves = (theta < (1 - 1e-5) * seen[:, 0]) | (phi < seen_phi + 1e-10 * jnp.abs(seen_phi))
    bounded = theta < 10 * jnp.maximum(seen[0, 0], 1.0)
    return ((improves.all() & bounded) | (theta < TOLERANCE)) & jnp.isfinite(phi)


def _total(*parts: Array) -> Array:
    return reduce(jnp.add, (part.sum() for part in parts))


def _largest(*parts: Array) -> Array:
    return reduce(jnp.maximum, (part.max(initial=0.0) for part in parts))


def _sum_of_logs(values: Array) -> Array:
    """Sum logarithms, with one for every four values, as a CPU takes them one at a time."""
    groups = jnp.pad(values, (0, -len(values) % 4), constant_values=1.0).reshape(4, -1)
    return jnp.log(reduce(jnp.multiply, groups)).sum()


def _weights(program: Program, scale: Array) -> Array:
    """Return the scaled cost of each row's violation, which is large for a hard limit."""
    is_soft = (program.weight > 0) & jnp.isfinite(program.weight)
    return jnp.where(is_soft, scale * program.weight, _HARD_WEIGHT * _objective_size(program))


def _bound_push(mu: Array) -> Array:
    """Return how far inside its bounds a start is put."""
    return jnp.clip(mu, 1e-8, 0.1)
