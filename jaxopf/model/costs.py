"""Generator cost curves, in MW (or MVAr) and $/h, as padded arrays over all units.

    cost(p) = polynomial(p) + |d sin(e (start - p))| + sum of rise * max(0, p - knot)

The polynomial and the ripple are those of the piece that p falls in. A convex piecewise linear
cost is one piece with knots, so that refinement can cross them; any other is several pieces.
Wind and sun add their expected costs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopf.model.renewables import Renewables
from jaxopf.runtime.arrays import Tensor


class Curves(NamedTuple):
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
