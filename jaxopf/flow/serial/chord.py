"""The chord method of `flow.chord`, with the shared Jacobian as sparse factors."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopf.flow import chord, paired, sparse_lu
from jaxopf.flow.chord import HEAD_START, RATE
from jaxopf.flow.equations import TOLERANCE_PU, Loads, Setpoints
from jaxopf.flow.held.coupling import Coupling
from jaxopf.flow.held.law import Gaps
from jaxopf.flow.held.mixing import Mixing
from jaxopf.flow.network import Network
from jaxopf.flow.newton import Flow
from jaxopf.flow.paired import packed, unpacked
from jaxopf.flow.phasor import Phasor, take
from jaxopf.flow.serial.newton import eliminate, newton
from jaxopf.flow.serial.reductions import dots, largest, magnitude
from jaxopf.runtime.arrays import Tensor
from jaxopf.runtime.tight_loop import accumulate, each, one_kernel, row, with_row

#: The anchor only has to be near the candidates; it is never returned as a solution.
_ANCHOR_TOLERANCE_PU = 3e-2


class Anchor(NamedTuple):
    voltage: Phasor
    #: [lines, terms, 2, 2, 1] of the plan's currents, and negated of its sweeps.
    admittances: Array
    multipliers: Array
    inverse_pivots: Array


class _Iterate(NamedTuple):
    voltage: Array
    power: Array
    residual: Array
    error: Array
    gaps: Gaps | None = None
    mixing: Mixing | None = None


@one_kernel
def anchor(network: Network, centre: Setpoints) -> Anchor:
    assert network.serial is not None
    currents, sweeps = network.serial.currents, network.serial.sweeps
    flow, jacobian = newton(network, centre, network.start, _ANCHOR_TOLERANCE_PU)
    eliminated, inverse = eliminate(network, jacobian)
    multipliers = -sparse_lu.product(
        take(eliminated, sweeps.factors.ravel()), take(inverse, sweeps.rows[:, 1:].ravel())
    )
    y = jax.tree.map(
        lambda *parts: jnp.concatenate([*parts, jnp.zeros((1, 1))]),
        network.y.diagonal,
        network.y.off_diagonal,
    )
    # If the centre has no solution the candidates stall at once, and Newton starts them cold.
    return Anchor(
        flow.voltage.where(flow.error[0] < _ANCHOR_TOLERANCE_PU, network.start),
        take(sparse_lu.blocks(y.re, -y.im, y.im, y.re), currents.factors),
        multipliers.reshape(*sweeps.factors.shape, 2, 2, 1).astype(jnp.float32),
        inverse.astype(jnp.float32),
    )


@one_kernel
def solve(network: Network, near: Anchor, residual: Array) -> Array:
    return paired.apply(near.inverse_pivots, _swept(network, near, residual))


@one_kernel
def iterate(
    network: Network, setpoints: Setpoints, near: Anchor, coupling: Coupling | None
) -> tuple[Flow, Array]:
    """Step until every candidate has converged or stalled. Also return the count of steps."""
    assert network.serial is not None
    plan = network.serial
    scheduled, controlled = packed(setpoints.power), packed(setpoints.controlled)
    loads = Loads.of(network, setpoints.load)

    def measure(now: _Iterate) -> _Iterate:
        """A bus is finished while its current is still in the nearest cache."""
        voltage = now.voltage
        excess = loads.excess(voltage) if loads else None

        def fixed_terms(line: Array) -> Array:
            return _line_sum(plan.currents.rows, near.admittances, line, voltage)[1]

        def add_controlled(k: Array, current: Array) -> Array:
            column, entry = row(plan.controlled, k)
            return current + paired.times(row(voltage, column), row(controlled, entry))

        def at_bus(bus: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            power, residual, error = found
            first, last = row(plan.starts, bus), row(plan.starts, bus + 1)
            current = lax.fori_loop(
                first[0] + 1, last[0], lambda k, i: i + fixed_terms(k), fixed_terms(first[0])
            )
            if len(controlled):
                current = lax.fori_loop(first[1], last[1], add_controlled, current)
            own = paired.times_conjugate(row(voltage, bus), current)
            power = with_row(power, bus, own if excess is None else own + row(excess, bus))
            mismatch = row(power, bus) - row(scheduled, bus)
            mismatch = jnp.where(row(network.unknown, bus), mismatch, 0.0).astype(jnp.float32)
            error = jnp.maximum(error, magnitude(mismatch))
            return power, with_row(residual, bus, mismatch), error

        nothing = now.power, now.residual, jnp.zeros_like(now.residual[0])
        power, residual, error = each(network.n_buses, at_bus, nothing)
        error = jnp.maximum(*error)
        if coupling is None:
            return _Iterate(voltage, power, residual, error)
        gaps = Gaps.at(network, setpoints, unpacked(voltage), unpacked(power))
        error = jnp.maximum(error, largest(gaps.error))
        return _Iterate(voltage, power, residual, error, gaps, now.mixing)

    def improving(state: tuple[_Iterate, Array, Array]) -> Array:
        now, ceiling, _ = state
        return ((now.error >= TOLERANCE_PU) & (now.error < ceiling)).any()

    def advance(state: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        now, ceiling, steps = state
        if coupling and now.gaps and now.mixing:
            swept = _swept(network, near, coupling.with_moves(network, now.residual, now.gaps))
            given = paired.apply(near.inverse_pivots, swept)
            now = now._replace(mixing=now.mixing.then(given, steps, dots))
        else:
            swept = _swept(network, near, now.residual)

        def move(bus: Array, voltage: Array) -> tuple[Array, Array]:
            if now.mixing:
                step = row(now.mixing.taken, bus)
            else:
                step = paired.apply(row(near.inverse_pivots, bus), row(swept, bus))
            return bus, paired.change(row(voltage, bus), row(free, bus), step[:1], step[1:])

        voltage = accumulate(network.n_buses, move, now.voltage)
        return measure(now._replace(voltage=voltage, residual=swept)), ceiling * RATE, steps + 1

    voltage, free = chord.first_voltage(network, setpoints, near.voltage)
    blank = jnp.zeros(voltage.shape, jnp.float32)
    mixing = coupling and Mixing.none(blank)
    first = measure(_Iterate(voltage, jnp.zeros_like(voltage), blank, blank[0, 0], None, mixing))
    state = first, first.error * HEAD_START, jnp.int32(0)
    last, _, steps = lax.while_loop(improving, advance, state)
    error = last.error.astype(jnp.float64)
    return Flow(unpacked(last.voltage), unpacked(last.power), error), steps


def _swept(network: Network, near: Anchor, residual: Array) -> Array:
    assert network.serial is not None
    lines = network.serial.sweeps.rows
    return accumulate(len(lines), partial(_line_sum, lines, near.multipliers), residual)


def _line_sum(rows: Tensor, factors: Array, line: Array, values: Array) -> tuple[Array, Array]:
    """Return the target of one line of `Sums`, and what is to be added to it."""
    target, *sources = row(rows, line)
    pairs = zip(row(factors, line), sources, strict=True)
    return target, reduce(jnp.add, (paired.apply(block, row(values, k)) for block, k in pairs))
