"""Each branch's flows and limits in one topology, with their first and second derivatives.

A branch depends on three numbers: the angle d across it, a = log(|V_from| / ratio) and
b = log |V_to|. The power that enters its ends is

    S_from = conj(Yff) exp(2a) + conj(Yft) exp(a + b + jd)
    S_to   = conj(Ytt) exp(2b) + conj(Ytf) exp(a + b - jd)
"""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopf.algebra.phasor import Phasor, add_at, take
from jaxopf.flow.network import Network
from jaxopf.model.limits import BRANCH_CURRENTS, BRANCH_ENDS
from jaxopf.model.model import Model

#: Derivatives in d, a and b; and the lower triangle of the second ones, in the order of _PAIRS.
Gradient = tuple[Array, ...]
Hessian = tuple[Array, ...]
_PAIRS = tuple((i, j) for i in range(3) for j in range(i + 1))


class End(NamedTuple):
    """The power that enters one end of each branch, as a self term and a mutual term.

    Both are exponentials, each with its coefficients of jd, a and b.
    """

    self_term: Phasor
    mutual_term: Phasor
    self_exponent: tuple[int, ...]
    mutual_exponent: tuple[int, ...]

    @property
    def power(self) -> Phasor:
        return self.self_term + self.mutual_term

    def _derivative(self, *variables: int) -> Phasor:
        """Differentiate the power in these variables: 0 for d, 1 for a and 2 for b."""
        parts = []
        for part, exponent in (
            (self.self_term, self.self_exponent),
            (self.mutual_term, self.mutual_exponent),
        ):
            factor = 1 + 0j
            for variable in variables:
                factor *= exponent[variable] * (1 if variable else 1j)
            if factor:
                turned = Phasor(-part.im, part.re) if factor.imag else part
                parts.append(turned * (factor.real + factor.imag))
        return reduce(Phasor.__add__, parts) if parts else self.self_term * 0.0

    @property
    def slopes(self) -> tuple[Phasor, ...]:
        return tuple(self._derivative(variable) for variable in range(3))

    def gradient(self, price: Phasor) -> Gradient:
        """Return the gradient of price.re P + price.im Q."""
        return tuple(_dot(price, slope) for slope in self.slopes)

    def hessian(self, price: Phasor) -> Hessian:
        return tuple(_dot(price, self._derivative(*pair)) for pair in _PAIRS)

    def over_voltage(self, magnitude: Array, variable: int) -> "End":
        """Divide by the magnitude whose logarithm is that variable, which leaves a current."""
        self_exponent, mutual_exponent = (
            tuple(n - (k == variable) for k, n in enumerate(exponent)) for exponent in self[2:]
        )
        return End(
            self.self_term * (1 / magnitude),
            self.mutual_term * (1 / magnitude),
            self_exponent,
            mutual_exponent,
        )


Ends = tuple[End, End]


class BranchLimit(NamedTuple):
    """One limit on every branch, whose value must not exceed 0."""

    value: Array
    gradient: Gradient
    applies: Array
    #: For a rating, what it limits, and 1 / rating. An angle limit is linear.
    rated: End | None = None
    per_rating: Array | float = 0.0

    def hessians(self, multiplier: Array, sigma: Array) -> list[Hessian]:
        """Return the parts of the limit's Hessian: its barrier's, and a rating's curvature."""
        parts = [tuple(sigma * self.gradient[i] * self.gradient[j] for i, j in _PAIRS)]
        if self.rated is not None:
            weight, slopes = multiplier * self.per_rating, self.rated.slopes
            parts.append(self.rated.hessian(self.rated.power * weight))
            parts.append(tuple(weight * _dot(slopes[i], slopes[j]) for i, j in _PAIRS))
        return parts


def _dot(a: Phasor, b: Phasor) -> Array:
    return a.re * b.re + a.im * b.im


def _summed(derivatives: Iterable[tuple[Array, ...]]) -> tuple[Array, ...]:
    return tuple(reduce(jnp.add, parts) for parts in zip(*derivatives, strict=True))


def ends(model: Model, voltage: Phasor, ratio: Array) -> Ends:
    """Return both ends of every branch, for [buses] voltages and the controlled ratios."""
    network, y = model.network, model.network.y.branch
    near, far = voltage.take(network.from_bus), voltage.take(network.to_bus)
    if len(ratio):
        near = near * take(jnp.append(1 / ratio, 1.0), network.branch_tap)
    across = near * far.conj()
    yff, yft, ytf, ytt = (Phasor(y.re[k, :, 0], -y.im[k, :, 0]) for k in range(4))
    return (
        End(yff * near.abs2(), yft * across, (0, 2, 0), (1, 1, 1)),
        End(ytt * far.abs2(), ytf * across.conj(), (0, 0, 2), (-1, 1, 1)),
    )


def arguments(network: Network, angle: Array, log_v: Array, log_ratio: Array) -> Gradient:
    """Return d, a and b; or, given changes, theirs."""
    a = take(log_v, network.from_bus)
    if len(log_ratio):
        a -= take(jnp.append(log_ratio, 0.0), network.branch_tap)
    d = take(angle, network.from_bus) - take(angle, network.to_bus)
    return d, a, take(log_v, network.to_bus)


def rows(model: Model, both: Ends, angle: Array, magnitude: Array) -> list[BranchLimit]:
    """Return the rows that `Smooth` has for thermal ratings and angle limits."""
    network, limits = model.network, []
    rated = dict(zip(BRANCH_ENDS, both, strict=True))
    for k, buses in enumerate((network.from_bus, network.to_bus)):
        rated[BRANCH_CURRENTS[k]] = both[k].over_voltage(take(magnitude, buses), k + 1)
    for group, end in rated.items():
        if group in model.bands:
            applies = jnp.isfinite(model.bands[group].upper[:, 0])
            rating = jnp.where(applies, model.bands[group].upper[:, 0], 1.0)
            per_rating = 1 / rating
            value = (end.power.abs2() - rating**2) * per_rating / 2
            limits.append(
                BranchLimit(value, end.gradient(end.power * per_rating), applies, end, per_rating)
            )
    if band := model.bands.get("angle"):
        across = take(angle, network.from_bus) - take(angle, network.to_bus)
        across -= 2 * jnp.pi * jnp.round(across / (2 * jnp.pi))
        zero = jnp.zeros_like(across)
        for sign, limit in ((1.0, band.upper[:, 0]), (-1.0, band.lower[:, 0])):
            applies = jnp.isfinite(limit)
            value = sign * (across - jnp.where(applies, limit, 0.0))
            limits.append(BranchLimit(value, (zero + sign, zero, zero), applies))
    return limits


def combined(limits: list[BranchLimit], weights: list[Array], *others: Gradient) -> Gradient:
    """Sum the rows' gradients, weighted, and any others."""
    pairs = zip(limits, weights, strict=True)
    return _summed([*others, *(tuple(w * part for part in row.gradient) for row, w in pairs)])


def along(gradient: Gradient, change: Gradient) -> Array:
    """Return the directional derivative along a change of d, a and b."""
    return reduce(jnp.add, map(jnp.multiply, gradient, change))


def hessian(
    both: Ends,
    prices: tuple[Phasor, Phasor],
    limits: list[BranchLimit],
    multipliers: list[Array],
    sigma: list[Array],
) -> Hessian:
    """Return the Hessian of each branch's share of the Lagrangian, with its rows' barriers."""
    of_rows = (
        part for parts in map(BranchLimit.hessians, limits, multipliers, sigma) for part in parts
    )
    return _summed([*map(End.hessian, both, prices), *of_rows])


def at_buses(network: Network, at_from: list[Array], at_to: list[Array]) -> Array:
    """Sum columns over the branches into [buses, columns]."""
    total = add_at(
        jnp.zeros((network.n_buses, len(at_from))), network.from_bus, jnp.stack(at_from, 1)
    )
    return add_at(total, network.to_bus, jnp.stack(at_to, 1))
