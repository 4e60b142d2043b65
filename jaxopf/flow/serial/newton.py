"""The Newton-Raphson power flow for a CPU core, with a Jacobian and an LU for each candidate."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxopf.algebra import paired, sparse_lu
from jaxopf.algebra.paired import packed, times_j, unpacked
from jaxopf.algebra.phasor import Phasor
from jaxopf.algebra.reductions import largest
from jaxopf.flow import equations, varied
from jaxopf.flow.equations import TOLERANCE_PU, Loads, Setpoints
from jaxopf.flow.network import Entries, Network
from jaxopf.flow.newton import MAX_ITERATIONS, MAX_MAGNITUDE_STEP, MAX_SETBACKS, Flow, Solver
from jaxopf.runtime.tight_loop import accumulate, each, once_if, one_kernel, plus_row, row

#: From this mismatch on a Jacobian is kept, for as long as each step leaves at most such a share.
_NEAR_PU, _LEAST_RATE = 0.03, 0.4


class SerialFactors(NamedTuple):
    #: L, the pivots and U in the Jacobian's own blocks.
    eliminated: Array
    inverse_pivots: Array


class _SerialIterate(NamedTuple):
    voltage: Array
    power: Array
    error: Array
    lu: SerialFactors
    #: The step from this voltage.
    step: Array
    setbacks: Array
    steps: Array


def newton(
    network: Network,
    setpoints: Setpoints,
    start: Phasor,
    tolerance: float = TOLERANCE_PU,
    precision: DTypeLike = jnp.float64,
    factorises_last: bool = False,
) -> tuple[Flow, SerialFactors]:
    """Solve each candidate. Also return the last Jacobian's factors, if `factorises_last`.

    `precision` is that of the factors and steps alone.
    """
    batch, scheduled = setpoints.magnitude.shape[1], packed(setpoints.power)
    entries, y = equations.admittances(network, setpoints)
    loads = Loads.of(network, setpoints.load)

    def is_active(error: Array, setbacks: Array, steps: Array) -> Array:
        return (error >= tolerance) & (setbacks < MAX_SETBACKS) & (steps <= MAX_ITERATIONS)

    def iterate(now: _SerialIterate) -> _SerialIterate:
        """Take the pending step, measure the mismatch, and find the next step.

        The first call takes a step of 0, so that each loop is compiled once.
        """
        angle, shrink = now.step[:, :1], now.step[:, 1:]
        voltage = now.voltage + paired.change(now.voltage, network.unknown, angle, shrink)
        power, jacobian = _linearised(network, entries, y, loads, voltage, precision)
        residual = jnp.where(network.unknown, power - scheduled, 0.0).astype(precision)
        error = jnp.maximum(*largest(residual)).astype(jnp.float64)
        setbacks, steps = now.setbacks + (error >= now.error), now.steps + 1
        moves = is_active(error, setbacks, steps)
        lu = factorised(network, jacobian, moves.any() | factorises_last)
        step = solved(network, lu, residual, moves.any())
        length = jnp.minimum(1.0, MAX_MAGNITUDE_STEP / largest(step[:, 1]))
        step = jnp.where(moves[None, None], step * length[None, None], 0.0)
        return _SerialIterate(voltage, power, error, lu, step, setbacks, steps)

    def blank(*shape: int) -> Array:
        return jnp.zeros((*shape, batch), precision)

    voltage, size = packed(equations.at_setpoints(network, setpoints, start)), network.n_buses
    lu = SerialFactors(blank(len(network.plan.block_column), 2, 2), blank(size, 2, 2))
    counts = jnp.zeros(batch, jnp.int32), jnp.int32(0)
    first = _SerialIterate(voltage, voltage, jnp.full(batch, jnp.inf), lu, blank(size, 2), *counts)
    last = lax.while_loop(
        lambda now: is_active(now.error, now.setbacks, now.steps).any(), iterate, first
    )
    return Flow(unpacked(last.voltage), unpacked(last.power), last.error), last.lu


def _linearised(
    network: Network,
    entries: Entries,
    y: Array,
    loads: Loads | None,
    voltage: Array,
    precision: DTypeLike,
) -> tuple[Array, Array]:
    """Return the injections, and the Jacobian of `equations.jacobian`."""

    def block(bus: Array, by_angle: Array, by_magnitude: Array, otherwise: Array | float) -> Array:
        is_magnitude = paired.is_second(jnp.zeros((2, 2, 1)))
        both = jnp.where(is_magnitude, by_magnitude[:, None], by_angle[:, None])
        return jnp.where(row(network.unknown, bus)[:, None], both, otherwise).astype(precision)

    def add_entry(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        bus, column, place = (row(part, k) for part in entries)
        current = paired.times(row(voltage, column), row(y, k))
        term = paired.times_conjugate(row(voltage, bus), current)
        slopes = block(bus, -times_j(term), term, 0.0)
        return plus_row(sums[0], bus, term), plus_row(sums[1], place, slopes)

    def add_diagonal(bus: Array, matrix: Array) -> Array:
        injected = row(power, bus)
        rise = injected if slope is None else injected + row(slope, bus)
        return plus_row(matrix, bus, block(bus, times_j(injected), rise, jnp.eye(2)[..., None]))

    blank = jnp.zeros((len(network.plan.block_column), 2, 2, voltage.shape[-1]), precision)
    power, matrix = each(len(y), add_entry, (jnp.zeros_like(voltage), blank))
    slope = loads.excess(voltage, 1) if loads else None
    matrix = each(network.n_buses, add_diagonal, matrix)
    return (power + loads.excess(voltage) if loads else power), matrix


def factorised(network: Network, matrix: Array, is_wanted: Array | bool = True) -> SerialFactors:
    """Return the LU of each candidate's Jacobian. The work is skipped unless `is_wanted`."""
    assert network.serial is not None
    updates = network.serial.updates

    def update(k: Array, matrix: Array) -> tuple[Array, Array]:
        target, *others = row(updates, k)
        left, pivot, right = (row(matrix, block)[None] for block in others)
        multiplier = sparse_lu.product(left, sparse_lu.inverse(pivot))
        return target, -sparse_lu.product(multiplier, right)[0]

    matrix = accumulate(len(updates) * is_wanted, update, matrix)
    return SerialFactors(matrix, sparse_lu.inverse(matrix[: network.n_buses]))


def solved(
    network: Network, lu: SerialFactors, rhs: Array, is_wanted: Array | bool = True
) -> Array:
    """Solve by forward and back substitution. The work is skipped unless `is_wanted`."""
    assert network.serial is not None
    sweeps, (eliminated, inverse) = network.serial.sweeps, lu

    def line(k: Array, values: Array) -> tuple[Array, Array]:
        target, *sources = row(sweeps.rows, k)
        terms = (
            paired.apply(row(eliminated, block), paired.apply(row(inverse, bus), row(values, bus)))
            for block, bus in zip(row(sweeps.factors, k), sources, strict=True)
        )
        return target, -reduce(jnp.add, terms)

    return paired.apply(inverse, accumulate(len(sweeps.rows) * is_wanted, line, rhs))


@one_kernel
def in_float32(network: Network, setpoints: Setpoints, start: Phasor) -> Flow:
    """Solve to the full tolerance by Newton's method, with its Jacobians in float32.

    A tile's Jacobians outgrow the cache, so half the bytes take about half the time. Once every
    candidate is near its solution, the last Jacobian serves the remaining steps.
    """
    flow, lu = newton(network, setpoints, start, _NEAR_PU, jnp.float32, factorises_last=True)
    entries, y = equations.admittances(network, setpoints)
    scheduled, loads = packed(setpoints.power), Loads.of(network, setpoints.load)

    def residual_of(power: Array) -> Array:
        return jnp.where(network.unknown, power - scheduled, 0.0).astype(jnp.float32)

    def improving(state: tuple[Array, Array, Array, Array]) -> Array:
        *_, error, ceiling = state
        return ((error >= TOLERANCE_PU) & (error < ceiling)).any()

    def advance(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        voltage, power, _, ceiling = state
        step = solved(network, lu, residual_of(power))
        voltage += paired.change(voltage, network.unknown, step[:, :1], step[:, 1:])

        def add_entry(k: Array, current: Array) -> Array:
            term = paired.times(row(voltage, row(entries.column, k)), row(y, k))
            return plus_row(current, row(entries.row, k), term)

        power = paired.times_conjugate(voltage, each(len(y), add_entry, jnp.zeros_like(voltage)))
        if loads:
            power += loads.excess(voltage)
        error = jnp.maximum(*largest(residual_of(power))).astype(jnp.float64)
        return voltage, power, error, ceiling * _LEAST_RATE

    first = packed(flow.voltage), packed(flow.power), flow.error, jnp.float64(_NEAR_PU)
    voltage, power, error, _ = lax.while_loop(improving, advance, first)
    return Flow(unpacked(voltage), unpacked(power), error)


def rescue(
    solve: Solver, network: Network, setpoints: Setpoints, start: Phasor, flow: Flow
) -> Flow:
    """Solve the unconverged candidates again, one at a time."""

    def solve_one(k: Array, flow: Flow) -> Flow:
        def of_candidate(values: Array) -> Array:
            return lax.dynamic_slice_in_dim(values, k, 1, -1) if values.shape[-1] > 1 else values

        def again(flow: Flow) -> Flow:
            scheduled = jax.tree.map(of_candidate, setpoints)
            new_flow = solve(varied.after_outages(network, scheduled), scheduled, start)
            put = lambda old, new: lax.dynamic_update_slice_in_dim(old, new, k, -1)  # noqa: E731
            return jax.tree.map(put, flow, new_flow)

        return once_if(~(row(flow.error, k) < TOLERANCE_PU), again, flow)

    # A kernel copies what it is given, even if it has nothing to do.
    solve_all = partial(one_kernel(each), len(flow.error), solve_one)
    return once_if(~flow.converged.all(), solve_all, flow)
