"""The power flow as a root g(state, setpoints) = 0, for implicit differentiation.

A state is [buses, 2, batch]: angle and log magnitude of every bus.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxopf.algebra import sparse_lu
from jaxopf.algebra.phasor import Phasor
from jaxopf.flow import equations, tangents
from jaxopf.flow.equations import Setpoints
from jaxopf.flow.network import Network
from jaxopf.flow.newton import Flow, newton
from jaxopf.flow.serial import newton as serial_newton
from jaxopf.runtime.tight_loop import one_kernel

#: Newton doubles its digits each step, so this costs little and keeps sums of mismatches small.
_TIGHT_TOLERANCE_PU = 1e-10


def state_of(voltage: Phasor) -> Array:
    return jnp.stack([voltage.angle(), 0.5 * jnp.log(voltage.abs2())], axis=1)


def residual(network: Network, setpoints: Setpoints, state: Array) -> tuple[Array, Phasor, Phasor]:
    """Return g, whose Jacobian is `equations.jacobian`, with the voltages and injections."""
    voltage = Phasor.polar(jnp.exp(state[:, 1]), state[:, 0])
    power = equations.injection(network, setpoints, voltage)
    fixed = jnp.stack(jnp.broadcast_arrays(network.start.angle(), jnp.log(setpoints.magnitude)), 1)
    error = jnp.where(network.unknown, equations.mismatch(network, setpoints, power), state - fixed)
    return error, voltage, power


@one_kernel
def _in_one_kernel(network: Network, setpoints: Setpoints, start: Phasor) -> Flow:
    return serial_newton.newton(network, setpoints, start, _TIGHT_TOLERANCE_PU)[0]


def afresh(network: Network, setpoints: Setpoints, start: Phasor) -> Flow:
    """Solve each candidate by Newton's method alone, so that no other has a say in its digits."""
    if network.serial is not None:
        return _in_one_kernel(network, setpoints, start)
    return newton(network, setpoints, start, _TIGHT_TOLERANCE_PU)[0]


def solve(network: Network, setpoints: Setpoints, start: Phasor) -> Flow:
    """Solve by Newton's method, differentiably in the setpoints. A failure stays at its start."""
    network, frozen, start = lax.stop_gradient((network, setpoints, start))
    if network.serial is not None:
        flow = afresh(network, frozen, start)
        flow = flow._replace(voltage=flow.voltage.where(flow.converged[None], start))
        return tangents.differentiable(network, setpoints, flow)
    flow, eliminated = newton(network, frozen, start, _TIGHT_TOLERANCE_PU)
    state = lax.custom_root(
        lambda state: residual(network, setpoints, state)[0],
        state_of(flow.voltage.where(flow.converged[None], start)),
        lambda _, solved: solved,
        lambda jacobian, rhs: sparse_lu.linear_solve(network.plan, eliminated, jacobian, rhs),
    )
    return Flow(*residual(network, setpoints, state)[1:], flow.error)
