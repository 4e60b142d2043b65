"""The variables of the sparse program, and their two arrangements.

The barrier method knows the controls, and a state: each bus's angle and log magnitude, then the Q
of each generator bus and the P of each slack. The step knows them by what they touch.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.algebra.phasor import take
from jaxopf.model.controls import FlowInput, feeding, positions
from jaxopf.model.model import Model
from jaxopf.optimum.sparse.devices import sized, sizes_of

#: The flow's inputs whose controls each touch one bus.
_AT_ONE_BUS = (FlowInput.ACTIVE, FlowInput.REACTIVE, FlowInput.SUSCEPTANCE)


class Parts(NamedTuple):
    """Values for the variables, grouped by what they touch in the KKT matrix."""

    angle: Array
    #: Each bus's log magnitude, or at a PV bus its control.
    voltage: Array
    #: Controls at one bus, generators' Q and slacks' P.
    scalars: Array
    ratio: Array
    #: Of placed devices.
    sizes: Array


@dataclass(frozen=True)
class Variables:
    """Converts between the controls and state, and `Parts`."""

    model: Model

    @property
    def is_free(self) -> Array:
        """Whether each bus's voltage magnitude is in the state, and not set by a control."""
        return jnp.asarray(self.model.network.unknown[:, 1, 0])

    @property
    def state_sizes(self) -> list[int]:
        network = self.model.network
        outputs = len(self.model.wiring.vg_bus), network.n_buses - network.n_angles
        return [network.n_buses, network.n_buses, *outputs]

    def split(self, state: Array) -> list[Array]:
        return jnp.split(state, np.cumsum(self.state_sizes)[:-1])

    def fed(self, flow_input: FlowInput, x: Array) -> Array:
        """Pick from x the controls that feed this input of the power flow."""
        return feeding(self.model.blocks, flow_input, x)

    def magnitude(self, x: Array, state: Array) -> Array:
        setpoint = take(self.fed(FlowInput.MAGNITUDE, x), self.model.wiring.bus_vg)
        return jnp.where(self.is_free, jnp.exp(self.split(state)[1]), setpoint)

    def apart(self, x: Array, state: Array) -> Parts:
        """Rearrange values for the controls and the state as `Parts`."""
        angle, log_v, *outputs = self.split(state)
        setpoint = take(self.fed(FlowInput.MAGNITUDE, x), self.model.wiring.bus_vg)
        scalars = jnp.concatenate(
            [*(self.fed(flow_input, x) for flow_input in _AT_ONE_BUS), *outputs]
        )
        voltage, ratio = jnp.where(self.is_free, log_v, setpoint), self.fed(FlowInput.RATIO, x)
        return Parts(angle, voltage, scalars, ratio, sizes_of(self.model, x))

    def together(self, parts: Parts, idle: Array | float = 0.0) -> tuple[Array, Array]:
        """Undo `apart`. `idle` is for the voltage control of a bus whose units have all stopped."""
        blocks, vg_bus = self.model.blocks, self.model.wiring.vg_bus
        counts = [len(positions(blocks, flow_input)) for flow_input in _AT_ONE_BUS]
        *controls, outputs = jnp.split(parts.scalars, np.cumsum(counts))
        left = dict(zip(_AT_ONE_BUS, controls, strict=True)) | {
            FlowInput.MAGNITUDE: jnp.where(
                take(self.is_free, vg_bus), idle, take(parts.voltage, vg_bus)
            ),
            FlowInput.RATIO: parts.ratio,
            FlowInput.PLACED: parts.sizes,
        }
        pieces, sizes = [], {placed.keys[1] for placed in sized(self.model)}
        for block in blocks:
            if block.flow_input == FlowInput.PLACED and block.key not in sizes:  # fixed sites
                pieces.append(jnp.zeros(len(block.span)))
                continue
            piece, left[block.flow_input] = jnp.split(left[block.flow_input], [len(block.span)])
            pieces.append(piece)
        log_v = jnp.where(self.is_free, parts.voltage, 0.0)
        return jnp.concatenate(pieces), jnp.concatenate([parts.angle, log_v, outputs])

    def dv_dlog(self, x: Array) -> Array:
        """Return the derivative of each bus's voltage variable in the logarithm of its voltage."""
        setpoint = take(self.fed(FlowInput.MAGNITUDE, x), self.model.wiring.bus_vg)
        return jnp.where(self.is_free, 1.0, setpoint)

    def in_logarithms(self, x: Array, in_controls: Array, in_state: Array) -> Parts:
        """Rearrange a gradient at x, and take it to the logarithms of voltages and ratios."""
        parts, ratio = self.apart(in_controls, in_state), self.fed(FlowInput.RATIO, x)
        return parts._replace(voltage=parts.voltage * self.dv_dlog(x), ratio=parts.ratio * ratio)

    def from_logarithms(self, x: Array, parts: Parts) -> tuple[Array, Array]:
        """Undo `in_logarithms`."""
        voltage, ratio = parts.voltage / self.dv_dlog(x), parts.ratio / self.fed(FlowInput.RATIO, x)
        return self.together(parts._replace(voltage=voltage, ratio=ratio))

    @property
    def shunt_bus(self) -> Array:
        """The compensators' buses. Their admittance entries follow each varied branch's four."""
        network, count = (
            self.model.network,
            len(positions(self.model.blocks, FlowInput.SUSCEPTANCE)),
        )
        start = 4 * len(network.varied.turn.re if network.varied else network.tap_branch)
        return jnp.asarray(network.controlled.row[start : start + count])

    def scalar_columns(self, magnitude: Array, q_price: Array) -> tuple[Array, Array]:
        """Return each scalar's bus, and its [4] column in that bus's block of the step's matrix."""
        network, wiring = self.model.network, self.model.wiring
        slacks = jnp.arange(network.n_angles, network.n_buses, dtype=jnp.int32)
        squared = take(magnitude, self.shunt_bus) ** 2
        is_running = 1.0 - take(self.is_free, wiring.vg_bus)
        # Each group: buses, curvature with log V, and the P and Q that one unit of it injects.
        groups = (
            (wiring.active_bus, 0.0, 1.0, 0.0),
            (wiring.reactive_bus, 0.0, 0.0, 1.0),
            (self.shunt_bus, 2 * take(q_price, self.shunt_bus) * squared, 0.0, squared),
            (wiring.vg_bus, 0.0, 0.0, is_running),
            (slacks, 0.0, 1.0, 0.0),
        )
        spread = [[jnp.broadcast_to(part, group[0].shape) for part in group] for group in groups]
        buses, *entries = (jnp.concatenate(parts) for parts in zip(*spread, strict=True))
        return buses, -jnp.stack([jnp.zeros(len(buses)), *entries], 1)
