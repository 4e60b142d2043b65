"""How far each generator bus is from the law, and the plain flow that a set of limits makes."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopf.algebra.phasor import Phasor, take
from jaxopf.flow.equations import Setpoints
from jaxopf.flow.network import Network


class Gaps(NamedTuple):
    """[generator buses, batch]. Each is found in float64, so float32 keeps its digits."""

    #: (V_set - V) / V, Q_min - Q and Q_max - Q.
    voltage: Array
    low: Array
    high: Array

    @staticmethod
    def at(network: Network, setpoints: Setpoints, voltage: Phasor, power: Phasor) -> "Gaps":
        assert network.q_limits is not None
        buses, _, *limits = network.q_limits
        squared, wanted = voltage.take(buses).abs2(), take(setpoints.magnitude, buses)
        q = take(power.im - setpoints.power.im, buses)
        size = jnp.sqrt(squared.astype(jnp.float32))
        off = (wanted * wanted - squared).astype(jnp.float32)
        off /= (wanted.astype(jnp.float32) + size) * size
        low, high = (jnp.asarray(limit - q, jnp.float32) for limit in limits)
        # A bus whose units are stopped has no setpoint, and no limits.
        return Gaps(jnp.where(take(network.unknown[:, 1], buses), 0.0, off), low, high)

    def after(self, network: Network, voltage: Phasor, moved: Phasor, more_q: Array) -> "Gaps":
        """Follow a small move of the voltage, which adds this Q at each bus, all in float32."""
        assert network.q_limits is not None
        buses = network.q_limits.bus
        voltage, moved, more_q = voltage.take(buses), moved.take(buses), take(more_q, buses)
        squared = (2 * (voltage * moved.conj()).re + moved.abs2()) / voltage.abs2()
        rise = squared / (1 + jnp.sqrt(1 + squared))  # sqrt(1 + squared) - 1, with all its digits
        off = jnp.where(take(network.unknown[:, 1], buses), 0, (self.voltage - rise) / (1 + rise))
        return Gaps(off, self.low - more_q, self.high - more_q)

    @property
    def error(self) -> Array:
        error = jnp.abs(jnp.clip(self.voltage, self.low, self.high))
        return jnp.where(jnp.isfinite(self.voltage), error, jnp.inf)  # clip may drop a NaN

    @property
    def side(self) -> Array:
        """The limit that each bus should be at: -1, 1, or 0 for neither."""
        above, below = self.voltage > self.high, self.voltage < self.low
        return above.astype(jnp.int32) - below.astype(jnp.int32)


def at_sides(network: Network, setpoints: Setpoints, side: Array) -> tuple[Network, Setpoints]:
    """Make each bus that is at a limit a load bus, for its own candidate alone."""
    assert network.q_limits is not None
    _, place, low, high = network.q_limits
    is_limited = take(side != 0, place) & ~network.unknown[:, 1]
    q = jnp.where(is_limited, take(jnp.where(side > 0, high, low), place), 0.0)
    unknown = network.unknown | jnp.stack([jnp.zeros_like(is_limited), is_limited], 1)
    power = Phasor(setpoints.power.re, setpoints.power.im + q)
    return replace(network, unknown=unknown, q_limits=None), setpoints._replace(power=power)
