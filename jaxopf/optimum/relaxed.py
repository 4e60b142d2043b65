"""Storage's state of charge as linear rows: a convex relaxation, for a refiner.

Beside each signed power s is a discharge d >= max(s, 0):

    gain(t) = -hours (charge efficiency s + (1 / discharge efficiency - charge efficiency) d)

That is exact where d = max(s, 0). A larger d charges and discharges at once, which wastes energy.
Where the box of s allows one direction alone, that direction's own line holds and d is idle.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopf.algebra.phasor import take
from jaxopf.model.controls import Controls


class Relaxed(NamedTuple):
    """The coefficients of storage's rows. Each is [periods, units], or one period's.

    A discharge is given as a share of `most`.
    """

    #: The energy that goes for each unit of s, and of d.
    drain: Array
    waste: Array
    most: Array
    fixed_capacity: Array
    hours_of_size: Array
    rating_ratio: Array
    top: Array
    carried: Array
    fresh: Array
    floor: Array

    @staticmethod
    def of(controls: Controls) -> "Relaxed | None":
        if (periods := controls.periods) is None or (units := periods.storage) is None:
            return None
        low, high = (take(side, take(periods.place, units.power).T) for side in controls[:2])
        charging, discharging = units.charge_efficiency.T, 1 / units.discharge_efficiency.T
        hours = periods.hours[:, None]
        drain = hours * jnp.where(low < 0, charging, discharging)
        waste = hours * jnp.where((low < 0) & (high > 0), discharging - charging, 0.0)
        shared = units.fixed_capacity, units.hours_of_size, units.rating_ratio, units.top
        timed = units.carried, units.fresh, units.floor
        parts = drain, waste, high, *(a.T for a in shared), *(a[..., 0] for a in timed)
        return Relaxed._make(jnp.broadcast_arrays(*parts))

    def least_discharge(self, power: Array) -> Array:
        return jnp.maximum(power, 0) / jnp.where(self.most > 0, self.most, 1.0)

    def added(self, power: Array, discharge: Array, size: Array) -> Array:
        """Return the energy at a period's end, less what is `carried` from the period before."""
        gain = -self.drain * power - self.waste * self.most * discharge
        return self.fresh * self._capacity(size) + gain

    def rows(self, energy: Array, power: Array, discharge: Array, size: Array) -> Array:
        """Return the [..., 4, units] rows that must not exceed 0.

        They are the upper and lower limits on energy, d >= s, and the rating, within which charge
        and discharge share the period.
        """
        capacity, given = self._capacity(size), self.most * discharge
        rating = jnp.where(self.hours_of_size > 0, size, self.most)
        limits = energy - self.top * capacity, self.floor * capacity - energy
        in_use = given + self.rating_ratio * (given - power)
        return jnp.stack([*limits, power - given, in_use - rating], -2)

    @property
    def applies(self) -> Array:
        """A mask of the `rows` that are in force. Those on the discharge need a lossy unit."""
        is_lossy = self.waste > 0
        return jnp.stack([jnp.ones_like(is_lossy)] * 2 + [is_lossy] * 2, -2)

    def _capacity(self, size: Array) -> Array:
        return self.fixed_capacity + self.hours_of_size * size
