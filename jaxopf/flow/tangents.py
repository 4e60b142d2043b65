"""Derivatives of a solved tile of power flows, by the implicit function theorem.

With u the angles and log magnitudes, S(u, setpoints) the injections and J = dS/du, a change of the
setpoints moves a solution by the du and dS that solve

    dS where a value is unknown, du where it is held  =  wanted
    dS - J du                                         =  direct

`wanted` is the change of the schedule or of the held value, and `direct` that of S at fixed
voltages. One LU at the solution gives both, and its transpose gives a gradient.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopf.algebra import paired, sparse_lu
from jaxopf.algebra.paired import packed, unpacked
from jaxopf.algebra.phasor import Phasor
from jaxopf.flow import equations, varied
from jaxopf.flow.equations import Setpoints
from jaxopf.flow.held.law import Gaps, at_sides
from jaxopf.flow.network import Network
from jaxopf.flow.newton import Flow
from jaxopf.flow.serial import tangents as serial

#: [buses, 2, batch] each.
_Pair = tuple[Array, Array]


def differentiable(network: Network, setpoints: Setpoints, flow: Flow) -> Flow:
    """Give a flow that was solved at these setpoints its derivatives in them, of any order."""
    network, flow = varied.after_outages(network, setpoints), lax.stop_gradient(flow)
    if network.q_limits is not None:  # around a solution each bus stays on its side
        side = Gaps.at(network, lax.stop_gradient(setpoints), flow.voltage, flow.power).side
        network, setpoints = at_sides(network, setpoints, side)
    return Flow(*_solution(network, setpoints, flow.voltage, flow.power), flow.error)


@jax.custom_jvp
def _solution(
    network: Network, setpoints: Setpoints, voltage: Phasor, power: Phasor
) -> tuple[Phasor, Phasor]:
    return voltage, power


@_solution.defjvp
def _implicit(
    primals: tuple[Network, Setpoints, Phasor, Phasor],
    tangents: tuple[Network, Setpoints, Phasor, Phasor],
) -> tuple[tuple[Phasor, Phasor], tuple[Phasor, Phasor]]:
    (network, setpoints, *_), change = primals, tangents[1]
    voltage, power = _solution(*primals)  # so that a second derivative follows the solution

    def system(pair: _Pair) -> _Pair:
        state, rise = pair
        through_state = _rise(network, setpoints, voltage, state)
        return jnp.where(network.unknown, rise, state), rise - through_state

    def at_fixed_voltages(controlled: Phasor, load: Phasor | None) -> Phasor:
        return equations.injection(
            network, setpoints._replace(controlled=controlled, load=load), voltage
        )

    given = (setpoints.controlled, setpoints.load), (change.controlled, change.load)
    direct = packed(jax.jvp(at_fixed_voltages, *given)[1])
    magnitude = (change.magnitude / setpoints.magnitude)[:, None]
    held = jnp.where(paired.is_second(direct), magnitude, 0.0)
    wanted = jnp.where(network.unknown, packed(change.power), held)
    # JAX cannot differentiate a linear solve in only a part of its right-hand side.
    direct = jnp.where(False, wanted, direct)
    at = lax.stop_gradient((network, setpoints, voltage))
    state, rise = lax.custom_linear_solve(
        system,
        (wanted, direct),
        lambda _, pair: _solve(*at, *pair),
        lambda _, pair: _solve_transposed(*at, *pair),
    )
    return (voltage, power), (_moved(voltage, state), unpacked(rise))


def _solve(
    network: Network, setpoints: Setpoints, voltage: Phasor, wanted: Array, direct: Array
) -> _Pair:
    rhs = wanted - jnp.where(network.unknown, direct, 0.0)
    if network.serial is not None:
        state, rise = serial.tangent(network, setpoints, packed(voltage), rhs)
    else:
        state = _by_levels(network, setpoints, voltage, rhs, transposed=False)
        rise = _rise(network, setpoints, voltage, state)
    return state, direct + rise


def _solve_transposed(
    network: Network, setpoints: Setpoints, voltage: Phasor, of_state: Array, of_power: Array
) -> _Pair:
    if network.serial is not None:
        adjoint = serial.adjoint(network, setpoints, packed(voltage), of_state, of_power)
    else:
        back = jax.linear_transpose(partial(_rise, network, setpoints, voltage), of_state)
        rhs = of_state + back(of_power)[0]
        adjoint = _by_levels(network, setpoints, voltage, rhs, transposed=True)
    return adjoint, of_power - jnp.where(network.unknown, adjoint, 0.0)


def _moved(voltage: Phasor, state: Array) -> Phasor:
    """Return the change of the voltage that du stands for."""
    return voltage * Phasor(state[:, 1], state[:, 0])


def _rise(network: Network, setpoints: Setpoints, voltage: Phasor, state: Array) -> Array:
    """Return J du."""
    injection = partial(equations.injection, network, setpoints)
    return packed(jax.jvp(injection, (voltage,), (_moved(voltage, state),))[1])


def _by_levels(
    network: Network, setpoints: Setpoints, voltage: Phasor, rhs: Array, transposed: bool
) -> Array:
    plan, power = network.plan, equations.injection(network, setpoints, voltage)
    eliminated = sparse_lu.eliminate(plan, equations.jacobian(network, setpoints, voltage, power))
    return sparse_lu.solve(plan, sparse_lu.factors(plan, eliminated, len(rhs), transposed), rhs)
