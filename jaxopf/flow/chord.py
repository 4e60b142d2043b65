"""The fast path: every candidate steps with one float32 Jacobian, taken at a point near them.

The mismatch stays in float64 and alone decides convergence, so the answer is Newton's. Candidates
that stall are handed to Newton's method proper.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopf.flow import equations, sparse_lu
from jaxopf.flow.equations import TOLERANCE_PU, Setpoints
from jaxopf.flow.network import Network
from jaxopf.flow.newton import Flow, largest, newton, rescue
from jaxopf.flow.phasor import Phasor

#: Up to this many unknowns one dense product beats the sparse sweeps.
_MAX_DENSE_UNKNOWNS = 400
#: The anchor only has to be near the candidates; it is never returned as a solution.
_ANCHOR_TOLERANCE_PU = 3e-2
#: A candidate stalls once its mismatch exceeds HEAD_START * RATE^k of its first one.
_HEAD_START, _RATE = 8.0, 0.55


class Anchor(NamedTuple):
    voltage: Phasor
    #: The Jacobian's dense inverse over the unknowns, or its sparse factors.
    inverse: Array | sparse_lu.Factors


def anchor(network: Network, centre: Setpoints) -> Anchor:
    """Linearise at the power flow of one central candidate."""
    flow, eliminated = newton(network, centre, network.start, _ANCHOR_TOLERANCE_PU)
    lu = sparse_lu.factors(network.plan, eliminated, network.n_buses)
    lu = jax.tree.map(lambda part: part.astype(jnp.float32), lu)
    # If the centre has no solution the candidates stall at once, and Newton starts them cold.
    voltage = flow.voltage.where(flow.error[0] < _ANCHOR_TOLERANCE_PU, network.start)
    unknowns = network.n_angles + network.n_magnitudes
    if unknowns > _MAX_DENSE_UNKNOWNS:
        return Anchor(voltage, lu)
    identity = _spread(network, jnp.eye(unknowns, dtype=jnp.float32))
    inverse = sparse_lu.solve(network.plan, lu, jnp.stack(identity, axis=1))
    return Anchor(voltage, _unknowns(network, inverse[:, 0], inverse[:, 1]))


def solve(network: Network, setpoints: Setpoints, near: Anchor, rescue_width: int) -> Flow:
    """Solve a tile of candidates to the full tolerance."""

    def measure(voltage: Phasor) -> tuple[Phasor, Phasor, Array, Array]:
        current = equations.current(network, setpoints.controlled, voltage, wide=True)
        error = voltage * current.conj() - setpoints.power
        reactive = jnp.where(network.unknown[:, 1], error.im.astype(jnp.float32), 0.0)
        residual = _unknowns(network, error.re.astype(jnp.float32), reactive)
        return voltage, current, residual, largest(residual)

    def improving(state: tuple) -> Array:
        *_, error, ceiling = state
        return ((error >= TOLERANCE_PU) & (error < ceiling)).any()

    def iterate(state: tuple) -> tuple:
        voltage, _, residual, _, ceiling = state
        angle, magnitude = (step.astype(jnp.float64) for step in _step(network, near, residual))
        # (1 - jh) / (1 + jh) turns by almost -2h and has modulus 1, with no sine or cosine.
        half = 0.5 * angle
        scale = (1 - jnp.where(network.unknown[:, 1], magnitude, 0.0)) / (1 + half * half)
        return *measure(voltage * Phasor(1 - half * half, -angle) * scale), ceiling * _RATE

    first = measure(equations.at_setpoints(network, setpoints, near.voltage))
    voltage, current, _, error, _ = lax.while_loop(
        improving, iterate, (*first, first[-1] * _HEAD_START)
    )
    flow = Flow(voltage, voltage * current.conj(), error.astype(jnp.float64))
    return rescue(network, setpoints, near.voltage, flow, rescue_width)


def _step(network: Network, near: Anchor, residual: Array) -> tuple[Array, Array]:
    if isinstance(near.inverse, sparse_lu.Factors):
        step = sparse_lu.solve(network.plan, near.inverse, jnp.stack(_spread(network, residual), 1))
        return step[:, 0], step[:, 1]
    # A GPU's default precision would round the product to ten bits and slow the convergence.
    return _spread(network, jnp.matmul(near.inverse, residual, precision=lax.Precision.HIGHEST))


def _unknowns(network: Network, angle_rows: Array, magnitude_rows: Array) -> Array:
    return jnp.concatenate([angle_rows[: network.n_angles], magnitude_rows[: network.n_magnitudes]])


def _spread(network: Network, unknowns: Array) -> tuple[Array, Array]:
    """Undo `_unknowns`, with zeros for held values."""
    angle, magnitude = (
        jnp.pad(part, [(0, network.n_buses - len(part)), (0, 0)])
        for part in (unknowns[: network.n_angles], unknowns[network.n_angles :])
    )
    return angle, magnitude
