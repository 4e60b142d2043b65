"""Generator cost curves, in MW (or MVAr) and $/h, as padded arrays over all units.

    cost(p) = polynomial(p) + |d sin(e (start - p))| + sum of rise * max(0, p - knot)

The polynomial and the valve-point ripple are those of the piece that p falls in. A convex piecewise
linear cost is one piece with knots, so that refinement can cross them; any other is several pieces.

Wind and sun add the expected cost of scheduling s when the available power W is random:

    cost(s) = reserve E[(s - W)+] + penalty E[(W - s)+]

The integrals are exact. The second expectation is the first plus E[W] - s, and the slope of the
first is P(W < s).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammainc, gammaln, ndtr

from jaxopf.runtime.arrays import Tensor

_TINY = 1e-12


class WindFarms(NamedTuple):
    """Wind units, whose output rises in a line from cut-in to rated speed.

    The speed is Weibull. Arrays are [units, 1].
    """

    rating_mw: Tensor
    scale: Tensor
    shape: Tensor
    cut_in: Tensor
    rated_speed: Tensor
    cut_out: Tensor

    def _speed(self, power: Array) -> Array:
        share = jnp.where(
            power < 0, 0.0, jnp.where(power > self.rating_mw, 1, power / self.rating_mw)
        )
        return share * (self.rated_speed - self.cut_in) + self.cut_in

    def _exponent(self, speed: Tensor) -> Array:
        return jnp.maximum(speed / self.scale, _TINY) ** self.shape

    def below(self, power: Array) -> Array:
        """Return P(W < s), the chance that less than this power is available."""
        faster, storm = (jnp.exp(-self._exponent(v)) for v in (self._speed(power), self.cut_out))
        return jnp.where(power < 0, 0.0, jnp.where(power > self.rating_mw, 1, 1 - faster + storm))

    def shortfall_and_mean(self, power: Array) -> tuple[Array, Array]:
        """Return E[(s - W)+] and E[W], by E[min(W, s)] = the integral of P(W > w) up to s."""
        speeds = jnp.concatenate([self.cut_in, self.rated_speed, self._speed(power)], 1)
        whole = self.scale * jnp.exp(gammaln(1 + 1 / self.shape))
        area = whole * gammainc(1 / self.shape, self._exponent(speeds))
        area -= speeds * jnp.exp(-self._exponent(self.cut_out))
        delivered = (area - area[:, :1]) * self.rating_mw / (self.rated_speed - self.cut_in)
        return jnp.maximum(power, 0) - delivered[:, 2:], delivered[:, 1:2]


class SolarFarms(NamedTuple):
    """Solar units, whose output grows as G^2 up to the knee, and then as G.

    The irradiance G is lognormal. Arrays are [units, 1].
    """

    rating_mw: Tensor
    mu: Tensor
    sigma: Tensor
    standard: Tensor
    knee: Tensor
    capped: Tensor

    def _irradiance(self, power: Tensor) -> Array:
        linear = jnp.maximum(power, _TINY) * self.standard / self.rating_mw
        return jnp.where(linear < self.knee, jnp.sqrt(linear * self.knee), linear)

    def _moment(self, order: int, up_to: Tensor) -> Array:
        """Return the partial moment E[G^order; G < up_to]."""
        whole = jnp.exp(order * self.mu + (order * self.sigma) ** 2 / 2)
        return whole * ndtr((jnp.log(up_to) - self.mu) / self.sigma - order * self.sigma)

    def _output_below(self, irradiance: Array) -> Array:
        low = jnp.minimum(irradiance, self.knee)
        linear = self._moment(1, irradiance) - self._moment(1, low)
        return (self._moment(2, low) / self.knee + linear) * self.rating_mw / self.standard

    def below(self, power: Array) -> Array:
        """Return P(W < s), the chance that less than this power is available."""
        is_beyond = self.capped & (power > self.rating_mw)
        return jnp.where(is_beyond, 1.0, self._moment(0, self._irradiance(power)))

    def shortfall_and_mean(self, power: Array) -> tuple[Array, Array]:
        """Return E[(s - W)+] and E[W]."""

        def delivered(power: Tensor) -> Array:
            irradiance = self._irradiance(power)
            return self._output_below(irradiance) + power * (1 - self._moment(0, irradiance))

        unlimited = self._output_below(jnp.full_like(self.mu, jnp.inf))
        power = jnp.maximum(power, 0)
        deliverable = jnp.where(self.capped, jnp.minimum(power, self.rating_mw), power)
        mean = jnp.where(self.capped, delivered(self.rating_mw), unlimited)
        return power - delivered(deliverable), mean


class Renewables(NamedTuple):
    unit: Tensor
    #: [units, 1] in $/MWh, and 0 for a unit that is off.
    reserve: Tensor
    penalty: Tensor
    source: WindFarms | SolarFarms


@jax.custom_jvp
def expected_cost(units: Renewables, power: Array) -> Array:
    """Return the expected reserve and penalty cost, for [units, batch] of scheduled MW."""
    shortfall, mean = units.source.shortfall_and_mean(power)
    return units.reserve * shortfall + units.penalty * (shortfall + mean - power)


def marginal_cost(units: Renewables, power: Array) -> Array:
    return (units.reserve + units.penalty) * units.source.below(power) - units.penalty


def cost_and_slope(units: Renewables, power: Array) -> tuple[Array, Array]:
    return expected_cost(units, power), marginal_cost(units, power)


@expected_cost.defjvp
def _with_slope(
    primals: tuple[Renewables, Array], tangents: tuple[Renewables, Array]
) -> tuple[Array, Array]:
    return expected_cost(*primals), marginal_cost(*primals) * tangents[1]


class Curves(NamedTuple):
    """The cost curves of all units, for P or for Q."""

    #: [pieces - 1, units]: the output above which the next piece applies. Periods are a last axis.
    breaks: Tensor
    #: [pieces, degree + 1, units], highest power first.
    polynomial: Tensor
    #: [pieces, 3, units]: d, e and start; None if no unit has a ripple.
    valve: Tensor | None
    knot_unit: Tensor
    knot: Tensor
    rise: Tensor
    renewables: tuple[Renewables, ...] = ()
    #: [units, periods]: a further linear coefficient, and the share of a wind or solar unit's
    #: rating that is available.
    price: Tensor | None = None
    rated_share: Tensor | None = None


def of_piece(curves: Curves, table: Tensor, power: Array) -> Tensor:
    """Pick from a [pieces, values, units] table by the [units, batch] outputs."""
    chosen = table[0, :, :, None]
    for k in range(len(curves.breaks)):
        beyond = power > curves.breaks[k].reshape(len(power), -1)
        chosen = jnp.where(beyond[None], table[k + 1, :, :, None], chosen)
    return chosen
