"""Solve a tile of candidates to the full tolerance, in the way that its network is planned for."""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxopf.algebra import reductions
from jaxopf.algebra.phasor import Phasor
from jaxopf.flow import chord, newton, tangents, varied
from jaxopf.flow.equations import Setpoints
from jaxopf.flow.network import Network
from jaxopf.flow.newton import Flow
from jaxopf.flow.q_limits import MAX_COUPLED_BUSES, Coupling, in_levels, with_pv_pq_switching
from jaxopf.flow.serial import chord as serial_chord
from jaxopf.flow.serial import newton as serial_newton

#: [2]: the steps of the chord method, and the candidates that it left to Newton's.
Effort: TypeAlias = Array
#: What Newton's method for a tile counts as, and outages: no new anchor would shorten those.
_STEPS_APART = 1

_by_rows = with_pv_pq_switching(lambda *given: serial_newton.newton(*given)[0], reductions.largest)
_in_float32 = with_pv_pq_switching(serial_newton.in_float32, newton.largest)


class Anchor(NamedTuple):
    """The point near a batch whose Jacobian all its candidates share, and their warm start."""

    jacobian: chord.WideAnchor | serial_chord.SerialAnchor
    #: Set where the chord method is to enforce Q limits.
    coupling: Coupling | None = None

    @property
    def voltage(self) -> Phasor:
        return self.jacobian.voltage


def _effort(steps: Array | int, before_rescue: Flow) -> Effort:
    return jnp.stack([steps, (~before_rescue.converged).sum()]).astype(jnp.int32)


def anchor(network: Network, centre: Setpoints) -> Anchor:
    """Linearise at the power flow of one central candidate, solved with no Q limits."""
    form = chord if network.serial is None else serial_chord
    jacobian = form.anchor(network, centre)
    limits = network.q_limits
    if limits is None or len(limits.bus) > MAX_COUPLED_BUSES or network.varied is not None:
        return Anchor(jacobian)
    solve = partial(form.solve, network, jacobian)
    return Anchor(jacobian, Coupling.at(network, centre, jacobian.voltage, solve))


def solve_near(network: Network, setpoints: Setpoints, near: Anchor) -> tuple[Flow, Effort]:
    """Solve by the chord method where the anchor serves, and by Newton's for what that leaves."""
    if network.varied is not None:
        # No anchor serves switches. Series devices take 20 mixed steps, which gains nothing.
        return solve_apart(network, setpoints, network.start)[0], jnp.zeros(2, jnp.int32)
    has_q_limits, has_outages = network.q_limits is not None, setpoints.outage is not None
    if has_q_limits and (near.coupling is None or has_outages):
        return solve_apart(network, setpoints, near.voltage)
    if isinstance(near.jacobian, chord.WideAnchor):
        flow, steps = chord.iterate(network, setpoints, near.jacobian, near.coupling)
        solved = newton.rescue(in_levels, network, setpoints, near.voltage, flow)
    else:
        flow, steps = serial_chord.iterate(network, setpoints, near.jacobian, near.coupling)
        solved = serial_newton.rescue(_by_rows, network, setpoints, near.voltage, flow)
    return solved, _effort(_STEPS_APART if has_outages else steps, flow)


def solve_smoothly(network: Network, setpoints: Setpoints, near: Anchor) -> tuple[Flow, Effort]:
    """Solve as `solve_near` does, and let the flow be differentiated in its setpoints."""
    flow, effort = solve_near(network, lax.stop_gradient(setpoints), near)
    return tangents.differentiable(network, setpoints, flow), effort


def solve_apart(network: Network, setpoints: Setpoints, start: Phasor) -> tuple[Flow, Effort]:
    """Solve by Newton's method, for candidates whose own admittances let them share no Jacobian."""
    with_outages = varied.after_outages(network, setpoints)
    if network.serial is None:
        solved = flow = in_levels(with_outages, setpoints, start)
    else:
        flow = _in_float32(with_outages, setpoints, start)
        solved = serial_newton.rescue(_by_rows, network, setpoints, start, flow)
    return solved, _effort(_STEPS_APART, flow)
