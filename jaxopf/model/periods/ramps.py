"""A unit's P may differ from that of the period before by its ramp, times the later one's hours."""

from typing import NamedTuple

import jax.numpy as jnp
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
    #: Generator rows.
    unit: Tensor
    #: [units, 1] before the first period of each day; 0 where that has no limit.
    initial: Tensor
    steered: Steered | None

    def changes(self, starts_day: Tensor, power: Array) -> Array:
        before = jnp.roll(power, 1, 0)
        return power - jnp.where(starts_day[:, None, None], self.initial[None], before)


def within_ramps(units: Steered, starts_day: Tensor, power: Array) -> Array:
    """Each period in turn takes the nearest P that it can reach. It stops short of a zone."""

    def settle(before: Array, period: tuple[Tensor, ...]) -> tuple[Array, Array]:
        wanted, is_first, step, low, high = period
        before = jnp.where(is_first, first, before)
        low, high = jnp.maximum(low, before - step), jnp.minimum(high, before + step)
        own = jnp.clip(wanted, low, high)
        for bottom, top in units.zones:
            way_out = jnp.where(bottom >= low, bottom, jnp.where(top <= high, top, own))
            own = jnp.where((bottom < own) & (own < top), way_out, own)
        return own, own

    first = jnp.broadcast_to(units.initial, power.shape[1:])
    return lax.scan(settle, first, (power, starts_day, units.step, units.low, units.high))[1]
