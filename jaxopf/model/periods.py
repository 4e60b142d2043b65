"""What joins periods: generators' ramp limits, and the state of charge of storage.

A unit's P may differ from that of the period before by its ramp, times the later one's hours.
Stored energy follows from one signed power s, which is positive for a discharge:

    E(t) = (1 - standing loss)^hours E(t - 1)
           + hours (charge efficiency max(-s, 0) - max(s, 0) / discharge efficiency)

Before the first period of each day, E is the initial energy. Arrays are [periods, rows, batch], in
p.u. and hours.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopf.runtime.arrays import Tensor


class Steered(NamedTuple):
    """The ramped units whose P is a control."""

    #: Their positions among a period's controls.
    control: Tensor
    #: [units, 1]
    initial: Tensor
    #: [periods, units, 1]: the most that P may change, and the range from which every later
    #: period's can still be reached.
    step: Tensor
    low: Tensor
    high: Tensor
    #: [zones, 2, units, 1] of the prohibited zones' ends. Padding is empty.
    zones: Tensor


class Ramps(NamedTuple):
    """The units that have ramp limits."""

    #: Generator rows.
    unit: Tensor
    #: [units, 1] before the first period of each day; 0 where that has no limit.
    initial: Tensor
    steered: Steered | None

    def changes(self, starts_day: Tensor, power: Array) -> Array:
        """Return each unit's change of P from the period before."""
        before = jnp.roll(power, 1, 0)
        return power - jnp.where(starts_day[:, None, None], self.initial[None], before)


def within_ramps(units: Steered, starts_day: Tensor, power: Array) -> Array:
    """Clip each period's P in turn to its ramp limits, stopping short of a prohibited zone."""

    def clip_period(before: Array, period: tuple[Tensor, ...]) -> tuple[Array, Array]:
        wanted, is_first, step, low, high = period
        before = jnp.where(is_first, first, before)
        low, high = jnp.maximum(low, before - step), jnp.minimum(high, before + step)
        clipped = jnp.clip(wanted, low, high)
        for bottom, top in units.zones:
            way_out = jnp.where(bottom >= low, bottom, jnp.where(top <= high, top, clipped))
            clipped = jnp.where((bottom < clipped) & (clipped < top), way_out, clipped)
        return clipped, clipped

    first = jnp.broadcast_to(units.initial, power.shape[1:])
    return lax.scan(clip_period, first, (power, starts_day, units.step, units.low, units.high))[1]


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
    #: The rating for discharge, for each unit of that for charge.
    rating_ratio: Tensor
    #: A share of the capacity.
    top: Tensor
    #: [periods, units, 1]: an idle unit ends a period with the first share of the energy before,
    #: and the second of its capacity. The first is 0 where a day starts, and the second elsewhere.
    carried: Tensor
    fresh: Tensor
    #: [periods, units, 1] at each period's end: the least that is allowed, and the least from
    #: which every later one can still be reached.
    floor: Tensor
    needed: Tensor

    def capacity(self, x: Tensor) -> Tensor:
        return self.fixed_capacity + self.hours_of_size * x[0, self.size]

    def gain(self, power: Tensor) -> Tensor:
        """Return the energy gained in an hour. It is concave: the lesser of its two lines."""
        charging = power < 0
        return -power * (charging * self.charge_efficiency + ~charging / self.discharge_efficiency)

    def energy(self, hours: Tensor, x: Tensor) -> Tensor:
        """Return the state of charge, as energy, at each period's end. For NumPy or JAX."""
        gains = hours[:, None, None] * self.gain(x[:, self.power])
        return accumulated(self.carried, self.fresh * self.capacity(x)[None] + gains)

    def excess(self, hours: Tensor, x: Array) -> Array:
        """Return how far each unit's energy is over its top, and then under its floor."""
        energy, capacity = self.energy(hours, x), self.capacity(x)
        return jnp.concatenate([energy - self.top * capacity, self.floor * capacity - energy], 1)


def accumulated(carried: Tensor, added: Tensor) -> Tensor:
    """Solve y(t) = carried(t) y(t - 1) + added(t) along the first axis, where carried(0) is 0.

    It doubles the span of each sum in turn, and so needs no loop in a compiled program.
    """
    for doublings in range((len(added) - 1).bit_length()):
        earlier = np.maximum(np.arange(len(added)) - 2**doublings, 0)
        added, carried = added + carried * added[earlier], carried * carried[earlier]
    return added


def within_energy(units: Storage, hours: Tensor, x: Array) -> Array:
    """Clip each period's power in turn so that the state of charge stays within its limits."""
    capacity = units.capacity(x)

    def power_for(gain: Tensor) -> Array:
        return -jnp.where(
            gain > 0, gain / units.charge_efficiency, gain * units.discharge_efficiency
        )

    def clip_period(energy: Array, period: tuple[Tensor, ...]) -> tuple[Array, Array]:
        wanted, length, needed, carried, fresh = period
        energy = carried * energy + fresh * capacity
        least, most = (power_for((s * capacity - energy) / length) for s in (units.top, needed))
        clipped = jnp.clip(wanted, least, most)
        return energy + length * units.gain(clipped), clipped

    periods = x[:, units.power], hours, units.needed, units.carried, units.fresh
    return lax.scan(clip_period, jnp.zeros_like(capacity), periods)[1]
