"""Derivatives of a solved tile of power flows, by the implicit function theorem.

With u the angles and log magnitudes, S(u, setpoints) the injections and J = dS/du the Jacobian, a
change of the setpoints moves a solution by the du and dS that solve

    dS where a value is unknown, du where it is fixed  =  wanted
    dS - J du                                          =  direct

`wanted` is the change of the schedule or of the fixed value, and `direct` that of S at fixed
voltages. One LU at the solution gives both, and its transpose gives a gradient.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopf.algebra import paired, sparse_lu
from jaxopf.algebra.paired import unpacked
from jaxopf.algebra.phasor import Phasor
from jaxopf.flow import equations, varied
from jaxopf.flow.equations import Setpoints
from jaxopf.flow.network import Network
from jaxopf.flow.newton import Flow
from jaxopf.flow.q_limits import Gaps, at_sides
from jaxopf.flow.serial import tangents as serial
from jaxopf.runtime.tangent_rule import with_tangent_rule

#: V and S; du, as angle and log magnitude, and dS; or the two right-hand sides.
_Pair = tuple[Phasor, Phasor]


def differentiable(network: Network, setpoints: Setpoints, flow: Flow) -> Flow:
    """Give a flow that was solved at these setpoints its derivatives in them, of any order."""
    network, flow = varied.after_outages(network, setpoints), lax.stop_gradient(flow)
    if network.q_limits is not None:  # around a solution each bus stays on its side
        side = Gaps.at(network, lax.stop_gradient(setpoints), flow.voltage, flow.power).side
        network, setpoints = at_sides(network, setpoints, side)
    return Flow(*with_tangent_rule(_tangents, flow[:2], (network, setpoints)), flow.error)


def _tangents(
    solution: _Pair, inputs: tuple[Network, Setpoints], changes: tuple[Network, Setpoints]
) -> _Pair:
    """Return the changes of the voltage and of S."""
    (voltage, _), (network, setpoints), (_, change) = solution, inputs, changes

    def system(pair: _Pair) -> _Pair:
        state, rise = pair
        return _chosen(network, rise, state), rise - _rise(network, setpoints, voltage, state)

    def at_fixed_voltages(controlled: Phasor, load: Phasor | None) -> Phasor:
        changed = setpoints._replace(controlled=controlled, load=load)
        return equations.injection(network, changed, voltage)

    given = (setpoints.controlled, setpoints.load), (change.controlled, change.load)
    direct, magnitude = (
        jax.jvp(at_fixed_voltages, *given)[1],
        change.magnitude / setpoints.magnitude,
    )
    wanted = _chosen(network, change.power, Phasor(jnp.zeros_like(magnitude), magnitude))
    # JAX cannot differentiate a linear solve in a part of its right-hand side, so tie all parts.
    every = sum(jax.tree.leaves((wanted, direct)))
    rhs = jax.tree.map(lambda part: jnp.where(False, every, part), (wanted, direct))
    at = lax.stop_gradient((network, setpoints, voltage))
    state, rise = lax.custom_linear_solve(
        system,
        rhs,
        lambda _, pair: _solve(*at, *pair),
        lambda _, pair: _solve_transposed(*at, *pair),
    )
    return _moved(voltage, state), rise


def _solve(
    network: Network, setpoints: Setpoints, voltage: Phasor, wanted: Phasor, direct: Phasor
) -> _Pair:
    """Return the du and dS that solve the module's system."""
    rhs = _packed(_chosen(network, wanted - direct, wanted))
    if network.serial is not None:
        state, rise = map(unpacked, serial.tangent(network, setpoints, _packed(voltage), rhs))
    else:
        state = unpacked(_by_levels(network, setpoints, voltage, rhs, transposed=False))
        rise = _rise(network, setpoints, voltage, state)
    return state, direct + rise


def _solve_transposed(
    network: Network, setpoints: Setpoints, voltage: Phasor, of_state: Phasor, of_power: Phasor
) -> _Pair:
    """Solve the transposed (adjoint) system, for the cotangents of `wanted` and `direct`."""
    if network.serial is not None:
        solution = serial.adjoint(network, setpoints, *map(_packed, (voltage, of_state, of_power)))
    else:
        back = jax.linear_transpose(partial(_rise, network, setpoints, voltage), of_state)
        rhs = _packed(of_state + back(of_power)[0])
        solution = _by_levels(network, setpoints, voltage, rhs, transposed=True)
    adjoint = unpacked(solution)
    return adjoint, _chosen(network, of_power - adjoint, of_power)


def _chosen(network: Network, if_unknown: Phasor, if_fixed: Phasor) -> Phasor:
    """Choose each bus's first part by its angle, and its second by its magnitude."""
    return Phasor(
        jnp.where(network.unknown[:, 0], if_unknown.re, if_fixed.re),
        jnp.where(network.unknown[:, 1], if_unknown.im, if_fixed.im),
    )


def _packed(values: Phasor) -> Array:
    return paired.by_part(values.re[:, None], values.im[:, None])


def _moved(voltage: Phasor, state: Phasor) -> Phasor:
    """Return the change of the voltage that du stands for."""
    return voltage * Phasor(state.im, state.re)


def _rise(network: Network, setpoints: Setpoints, voltage: Phasor, state: Phasor) -> Phasor:
    """Return J du."""
    injection = partial(equations.injection, network, setpoints)
    rise: Phasor = jax.jvp(injection, (voltage,), (_moved(voltage, state),))[1]
    return rise


def _by_levels(
    network: Network, setpoints: Setpoints, voltage: Phasor, rhs: Array, transposed: bool
) -> Array:
    """Factorise the Jacobian in a GPU's form, and solve with it or its transpose."""
    plan, power = network.plan, equations.injection(network, setpoints, voltage)
    eliminated = sparse_lu.eliminate(plan, equations.jacobian(network, setpoints, voltage, power))
    return sparse_lu.solve(plan, sparse_lu.factors(plan, eliminated, len(rhs), transposed), rhs)
