"""The fast path: every candidate steps with one float32 Jacobian, taken at a point near them.

The mismatch stays in float64 and alone decides convergence, so the answer is Newton's. Candidates
that stall are left to Newton's method proper. This is a GPU's form; `serial/` has a CPU's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopf.algebra import paired, sparse_lu
from jaxopf.algebra.paired import packed, unpacked
from jaxopf.algebra.phasor import Phasor, take
from jaxopf.flow import equations
from jaxopf.flow.equations import TOLERANCE_PU, Loads, Setpoints
from jaxopf.flow.held.coupling import Coupling
from jaxopf.flow.held.law import Gaps
from jaxopf.flow.mixing import Mixing
from jaxopf.flow.network import Network
from jaxopf.flow.newton import Flow, largest, newton
from jaxopf.runtime.arrays import Tensor, dot

#: Up to this many rows, one dense product takes the place of the sweeps' many launches.
_MAX_DENSE_ROWS = 1200
#: The anchor only has to be near the candidates; it is never returned as a solution. A step
#: towards it costs as many launches as thirty of theirs.
_ANCHOR_TOLERANCE_PU = 0.3
#: A candidate stalls once its mismatch exceeds HEAD_START * RATE^k of its first one.
HEAD_START, RATE = 8.0, 0.55
#: Where Q limits are held, earlier steps are too far from linear.
FIRST_MIXED_STEP = 3
#: Each test of convergence waits for the host, which costs more than a step too many.
_STEPS_PER_TEST = 4


class Anchor(NamedTuple):
    voltage: Phasor
    #: The Jacobian's dense inverse, or its sparse factors.
    inverse: Array | sparse_lu.Factors


class _Iterate(NamedTuple):
    voltage: Array
    residual: Array
    gaps: Gaps | None
    mixing: Mixing | None
    error: Array
    ceiling: Array
    steps: Array


def anchor(network: Network, centre: Setpoints) -> Anchor:
    flow, eliminated = newton(network, centre, network.start, _ANCHOR_TOLERANCE_PU)
    lu = sparse_lu.factors(network.plan, eliminated, network.n_buses)
    lu = jax.tree.map(lambda part: part.astype(jnp.float32), lu)
    # If the centre has no solution the candidates stall at once, and Newton starts them cold.
    voltage = flow.voltage.where(flow.error[0] < _ANCHOR_TOLERANCE_PU, network.start)
    size = 2 * network.n_buses
    if size > _MAX_DENSE_ROWS:
        return Anchor(voltage, lu)
    identity = jnp.eye(size, dtype=jnp.float32).reshape(-1, 2, size)
    return Anchor(voltage, sparse_lu.solve(network.plan, lu, identity).reshape(size, size))


def first_voltage(network: Network, setpoints: Setpoints, near: Phasor) -> tuple[Array, Tensor]:
    """Also mark what steps may change. Where Q is held, they take voltages to their setpoints."""
    if network.q_limits is None:
        return packed(equations.at_setpoints(network, setpoints, near)), network.unknown
    shape = network.n_buses, 2, setpoints.magnitude.shape[1]
    return jnp.broadcast_to(packed(near), shape), np.ones(network.unknown.shape, bool)


def iterate(
    network: Network, setpoints: Setpoints, near: Anchor, coupling: Coupling | None
) -> tuple[Flow, Array]:
    """Step until every candidate has converged or stalled. Also return the count of steps."""
    assert network.by_row is not None
    (entry, column), scheduled = network.by_row, packed(setpoints.power)
    parts = map(packed, (network.y.diagonal, network.y.off_diagonal, setpoints.controlled))
    spread = [jnp.broadcast_to(part, (len(part), *scheduled.shape[1:])) for part in parts]
    y = take(jnp.concatenate([*spread, jnp.zeros_like(scheduled[:1])]), entry)
    loads = Loads.of(network, setpoints.load)

    def injection(voltage: Array) -> Array:
        """One sum over padded rows is one launch, and adds in a fixed order as no scatter does."""
        currents = paired.times(take(voltage, column), y)
        power = paired.times_conjugate(voltage[:, None], currents).sum(1)
        return power + loads.excess(voltage) if loads else power

    def measure(voltage: Array) -> tuple[Array, Gaps | None]:
        power = injection(voltage)
        residual = jnp.where(network.unknown, power - scheduled, 0.0).astype(jnp.float32)
        return residual, coupling and Gaps.at(
            network, setpoints, unpacked(voltage), unpacked(power)
        )

    def improving(now: _Iterate) -> Array:
        return ((now.error >= TOLERANCE_PU) & (now.error < now.ceiling)).any()

    def advance(now: _Iterate) -> _Iterate:
        voltage, residual, gaps, mixing = now[:4]
        for k in range(_STEPS_PER_TEST):
            if coupling and gaps and mixing:
                step = solve(network, near, coupling.with_moves(network, residual, gaps))
                mixing = mixing.then(step, step, now.steps + k >= FIRST_MIXED_STEP, _dots)
                step += mixing.added
            else:
                step = solve(network, near, residual)
            # Each part gets its own copy of both, or XLA would launch the division apart.
            other, is_second = jnp.flip(step, 1), paired.is_second(step)
            both = jnp.where(is_second, other, step), jnp.where(is_second, step, other)
            voltage += paired.change(voltage, free, *both)
            residual, gaps = measure(voltage)
        ceiling, steps = now.ceiling * RATE**_STEPS_PER_TEST, now.steps + _STEPS_PER_TEST
        return _Iterate(voltage, residual, gaps, mixing, _error(residual, gaps), ceiling, steps)

    voltage, free = first_voltage(network, setpoints, near.voltage)
    residual, gaps = measure(voltage)
    error, mixing = _error(residual, gaps), coupling and Mixing.none(residual, residual)
    first = _Iterate(voltage, residual, gaps, mixing, error, error * HEAD_START, jnp.int32(0))
    last = lax.while_loop(improving, advance, first)
    power = unpacked(injection(last.voltage))
    return Flow(unpacked(last.voltage), power, last.error.astype(jnp.float64)), last.steps


def _error(residual: Array, gaps: Gaps | None) -> Array:
    rows = _as_rows(residual)
    return largest(rows if gaps is None else jnp.concatenate([rows, gaps.error]))


def _dots(a: Array, b: Array) -> Array:
    return (a[None] * jnp.stack([a, b])).sum((1, 2))


def solve(network: Network, near: Anchor, residual: Array) -> Array:
    if isinstance(near.inverse, sparse_lu.Factors):
        return sparse_lu.solve(network.plan, near.inverse, residual)
    return dot(near.inverse, _as_rows(residual)).reshape(residual.shape)


def _as_rows(residual: Array) -> Array:
    return residual.reshape(-1, residual.shape[-1])
