"""Complex arrays as two real ones, because XLA does not vectorise complex arithmetic on a CPU."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.runtime.arrays import Tensor

#: These leave a tangent under 0.2, whose series is then exact to rounding.
_HALVINGS, _ARCTAN_TERMS = 3, 11
#: The series of a sine and a cosine are exact to rounding with so many, up to a right angle.
_SINE_TERMS = 11


def take(values: Tensor, rows: Tensor) -> Array:
    """Gather rows, without the bounds checks that would stop the loop from vectorising."""
    return jnp.asarray(values).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(values: Array, rows: Tensor, terms: Array) -> Array:
    """Add terms to rows, which may repeat."""
    return values.at[rows].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Phasor:
    re: Array
    im: Array

    @staticmethod
    def of(values: np.ndarray) -> "Phasor":
        """Split a host array."""
        return Phasor(*np.ascontiguousarray([values.real, values.imag]))

    @staticmethod
    def polar(magnitude: Array, angle: Array) -> "Phasor":
        return Phasor(magnitude * jnp.cos(angle), magnitude * jnp.sin(angle))

    @staticmethod
    def of_degrees(angle: Array) -> "Phasor":
        """Return exp(j angle), in vectors: a CPU takes a sine one value at a time."""
        return Phasor(*_turned_by_series(angle))

    def __add__(self, other: "Phasor") -> "Phasor":
        return Phasor(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Phasor") -> "Phasor":
        return Phasor(self.re - other.re, self.im - other.im)

    def __mul__(self, other: "Phasor | Array | float") -> "Phasor":
        if isinstance(other, Phasor):
            return Phasor(
                self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
            )
        return Phasor(self.re * other, self.im * other)

    def __getitem__(self, index: int | slice) -> "Phasor":
        return Phasor(self.re[index], self.im[index])

    def conj(self) -> "Phasor":
        return Phasor(self.re, -self.im)

    def abs2(self) -> Array:
        return self.re * self.re + self.im * self.im

    def angle(self) -> Array:
        return jnp.arctan2(self.im, self.re)

    def angle_by_series(self) -> Array:
        """Return what `angle` does, in vectors: a CPU takes `arctan2` one value at a time."""
        return _angle_by_series(self.re, self.im)

    def take(self, rows: Tensor) -> "Phasor":
        return Phasor(take(self.re, rows), take(self.im, rows))

    def add_at(self, rows: Tensor, terms: "Phasor") -> "Phasor":
        return Phasor(add_at(self.re, rows, terms.re), add_at(self.im, rows, terms.im))

    def where(self, keep: Array, otherwise: "Phasor") -> "Phasor":
        return Phasor(
            jnp.where(keep, self.re, otherwise.re), jnp.where(keep, self.im, otherwise.im)
        )


@jax.custom_jvp
def _angle_by_series(re: Array, im: Array) -> Array:
    """Return arctan2(im, re) by halving the angle and summing a Taylor series."""
    x = jnp.abs(re)
    for _ in range(_HALVINGS):  # adding |z| to z halves its angle
        x += jnp.sqrt(x * x + im * im)
    tangent, series = im / x, jnp.zeros_like(x)
    for k in reversed(range(_ARCTAN_TERMS)):
        series = 1 / (2 * k + 1) - series * tangent * tangent
    angle = 2**_HALVINGS * tangent * series
    return jnp.where(re < 0, jnp.where(im < 0, -jnp.pi, jnp.pi) - angle, angle)


@_angle_by_series.defjvp
def _angle_change(at: tuple[Array, Array], change: tuple[Array, Array]) -> tuple[Array, Array]:
    re, im = at
    return _angle_by_series(re, im), (re * change[1] - im * change[0]) / (re * re + im * im)


@jax.custom_jvp
def _turned_by_series(degrees: Array) -> tuple[Array, Array]:
    """Return the cosine and sine of an angle in degrees, from Taylor series of its half."""
    half = (degrees - 360 * jnp.floor(degrees * (1 / 360) + 0.5)) * (np.pi / 360)
    squared, sine, cosine = half * half, jnp.zeros_like(half), jnp.zeros_like(half)
    for k in reversed(range(_SINE_TERMS)):
        sine = 1 / math.factorial(2 * k + 1) - sine * squared
        cosine = 1 / math.factorial(2 * k) - cosine * squared
    sine *= half
    return 1 - 2 * sine * sine, 2 * sine * cosine


@_turned_by_series.defjvp
def _turn_change(
    at: tuple[Array], change: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (cosine, sine), radians = _turned_by_series(*at), change[0] * (np.pi / 180)
    return (cosine, sine), (-sine * radians, cosine * radians)
