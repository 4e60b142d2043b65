"""Stored energy, from one signed power s that is positive for a discharge:

E(t) = E(t - 1) + hours (charge efficiency max(-s, 0) - max(s, 0) / discharge efficiency)
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopf.runtime.arrays import Tensor


class Storage(NamedTuple):
    """The units of `[storage]`, then the placed ones. Values are [units, 1]."""

    #: Positions among a period's controls: of each power, and of a placed unit's size.
    power: Tensor
    size: Tensor
    #: The capacity is the first, and so many hours of the size.
    fixed_capacity: Tensor
    hours_of_size: Tensor
    charge_efficiency: Tensor
    discharge_efficiency: Tensor
    #: Shares of the capacity.
    initial: Tensor
    top: Tensor
    #: [periods, units, 1] at each period's end: the least that is allowed, and the least from
    #: which every later one can still be reached.
    floor: Tensor
    needed: Tensor

    def capacity(self, x: Tensor) -> Tensor:
        return self.fixed_capacity + self.hours_of_size * x[0, self.size]

    def gain(self, power: Tensor) -> Tensor:
        """For each hour. It is concave: the lesser of its two lines."""
        charging = power < 0
        return -power * (charging * self.charge_efficiency + ~charging / self.discharge_efficiency)

    def energy(self, hours: Tensor, x: Tensor) -> Tensor:
        """At each period's end. For NumPy's arrays or JAX's."""
        gains = hours[:, None, None] * self.gain(x[:, self.power])
        return self.initial * self.capacity(x) + gains.cumsum(0)

    def excess(self, hours: Tensor, x: Array) -> Array:
        """How far each unit is over its top, and then under its floor."""
        energy, capacity = self.energy(hours, x), self.capacity(x)
        return jnp.concatenate([energy - self.top * capacity, self.floor * capacity - energy], 1)


def within_energy(units: Storage, hours: Tensor, x: Array) -> Array:
    """Each period in turn takes the nearest power that leaves the energy within its limits."""
    capacity = units.capacity(x)

    def power_for(gain: Tensor) -> Array:
        return -jnp.where(
            gain > 0, gain / units.charge_efficiency, gain * units.discharge_efficiency
        )

    def settle(energy: Array, period: tuple[Tensor, ...]) -> tuple[Array, Array]:
        wanted, length, needed = period
        least, most = (power_for((s * capacity - energy) / length) for s in (units.top, needed))
        own = jnp.clip(wanted, least, most)
        return energy + length * units.gain(own), own

    periods = x[:, units.power], hours, units.needed
    return lax.scan(settle, jnp.asarray(units.initial * capacity), periods)[1]
