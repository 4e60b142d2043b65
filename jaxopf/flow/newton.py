"""The Newton-Raphson power flow, with a Jacobian and a sparse LU for each candidate."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopf.algebra import sparse_lu
from jaxopf.algebra.paired import packed, unpacked
from jaxopf.algebra.phasor import Phasor
from jaxopf.flow import equations, varied
from jaxopf.flow.equations import TOLERANCE_PU, Setpoints
from jaxopf.flow.network import Network

MAX_ITERATIONS = 20
#: A candidate is dropped after this many steps that failed to reduce its mismatch.
MAX_SETBACKS = 3
#: Steps are shortened to this change of log magnitude, which keeps them off low-voltage solutions.
MAX_MAGNITUDE_STEP = 0.4
_RESCUE_WIDTH = 256


class Flow(NamedTuple):
    """The power flows of a batch, in p.u., whether they converged or not."""

    voltage: Phasor
    #: Net injection at each bus.
    power: Phasor
    #: [batch] largest power mismatch in p.u.; NaN or large where the iteration failed.
    error: Array

    @property
    def converged(self) -> Array:
        return self.error < TOLERANCE_PU


#: From a network, its setpoints and a start.
Solver = Callable[[Network, Setpoints, Phasor], Flow]
_Packed = tuple[Array, Array, Array]


class _Iterate(NamedTuple):
    flow: Flow
    next_voltage: Phasor
    eliminated: Array
    setbacks: Array
    steps: Array


def newton(
    network: Network, setpoints: Setpoints, start: Phasor, tolerance: float = TOLERANCE_PU
) -> tuple[Flow, Array]:
    """Solve each candidate. Also return the eliminated Jacobians at the returned voltages."""
    plan, size = network.plan, network.n_buses

    def active(error: Array, setbacks: Array) -> Array:
        return (error >= tolerance) & (setbacks < MAX_SETBACKS)

    def unfinished(state: _Iterate) -> Array:
        return active(state.flow.error, state.setbacks).any() & (state.steps <= MAX_ITERATIONS)

    def iterate(state: _Iterate) -> _Iterate:
        voltage = state.next_voltage
        power = equations.injection(network, setpoints, voltage)
        residual = equations.mismatch(network, setpoints, power)
        error = largest(residual.reshape(2 * size, -1))
        setbacks = state.setbacks + (error >= state.flow.error)
        matrix = sparse_lu.eliminate(plan, equations.jacobian(network, setpoints, voltage, power))
        step = sparse_lu.solve(plan, sparse_lu.factors(plan, matrix, size), residual)
        step *= jnp.minimum(1.0, MAX_MAGNITUDE_STEP / jnp.abs(step[:, 1]).max(0))[None, None]
        moved = voltage * Phasor.polar(1 - step[:, 1], -step[:, 0])
        moved = moved.where(active(error, setbacks)[None], voltage)
        return _Iterate(Flow(voltage, power, error), moved, matrix, setbacks, state.steps + 1)

    voltage = equations.at_setpoints(network, setpoints, start)
    batch = voltage.re.shape[1]
    first = _Iterate(
        Flow(voltage, voltage, jnp.full(batch, jnp.inf)),
        voltage,
        jnp.zeros((len(plan.block_column), 2, 2, batch)),
        jnp.zeros(batch, jnp.int32),
        jnp.int32(0),
    )
    last = lax.while_loop(unfinished, iterate, first)
    return last.flow, last.eliminated


def largest(residual: Array) -> Array:
    """Return each column's largest magnitude, or NaN. XLA's vectorised max may drop a NaN."""
    magnitudes = jnp.where(jnp.isnan(residual), jnp.inf, jnp.abs(residual))
    return magnitudes.max(0, initial=None if len(residual) else 0.0)  # a GPU launches that apart


def rescue(
    solve: Solver, network: Network, setpoints: Setpoints, start: Phasor, flow: Flow
) -> Flow:
    """Solve the unconverged candidates again with `solve`, gathered into groups."""
    batch = len(flow.error)

    def solve_group(state: tuple[_Packed, Array]) -> tuple[_Packed, Array]:
        flows, pending = state
        group = lax.top_k(pending.astype(jnp.float32), min(_RESCUE_WIDTH, batch))[1]
        # Spare lanes repeat the first, so that converged candidates stay exactly as they are.
        group = jnp.where(pending[group], group, group[0])
        scheduled = jax.tree.map(lambda a: a[:, group], setpoints)
        solved = _packed(solve(varied.after_outages(network, scheduled), scheduled, start))
        flows = jax.tree.map(lambda old, new: old.at[..., group].set(new), flows, solved)
        return flows, pending.at[group].set(False)

    first = _packed(flow), ~flow.converged
    voltage, power, error = lax.while_loop(lambda state: state[1].any(), solve_group, first)[0]
    return Flow(unpacked(voltage), unpacked(power), error)


def _packed(flow: Flow) -> _Packed:
    """Lay a flow out as the chord method keeps it, so that a loop with no trip copies nothing."""
    return packed(flow.voltage), packed(flow.power), flow.error
