"""Complex arrays as [rows, 2, batch], so that one fused loop gives both parts of a result."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopf.algebra.phasor import Phasor
from jaxopf.runtime.arrays import Tensor


def packed(values: Phasor) -> Array:
    return jnp.stack([values.re, values.im], axis=1)


def unpacked(values: Array) -> Phasor:
    return Phasor(values[:, 0], values[:, 1])


def by_part(first: Array, second: Array) -> Array:
    """Take the real part from one array and the imaginary from another, in a way that fuses."""
    return jnp.where(np.array([[[True], [False]]]), first, second)


def is_second(values: Array) -> Array:
    """Mark the second of each pair: an imaginary part, a Q or a magnitude."""
    return lax.broadcasted_iota(jnp.int32, values.shape, values.ndim - 2) == 1


def times_j(values: Array) -> Array:
    return jnp.flip(values, -2) * np.array([-1, 1], values.dtype).reshape(
        *[1] * (values.ndim - 2), 2, 1
    )


def times(a: Array, b: Array) -> Array:
    return a * b[..., :1, :] + times_j(a) * b[..., 1:, :]


def times_conjugate(a: Array, b: Array) -> Array:
    return a * b[..., :1, :] - times_j(a) * b[..., 1:, :]


def apply(block: Array, vector: Array) -> Array:
    """Multiply [..., 2, 2, batch] blocks by [..., 2, batch] vectors."""
    return block[..., 0, :] * vector[..., :1, :] + block[..., 1, :] * vector[..., 1:, :]


def change(voltage: Array, unknown: Tensor, angle: Array, shrink: Array) -> Array:
    """Return the change in voltage from subtracting a Newton step of angle and log magnitude.

    (1 - jh) / (1 + jh) turns by almost -2h and has modulus 1, with no sine or cosine.
    """
    angle, shrink = angle.astype(voltage.dtype), shrink.astype(voltage.dtype)
    shrink, squared = jnp.where(unknown[..., 1:, :], shrink, 0.0), 0.25 * angle * angle
    scale = (1 - shrink) / (1 + squared)
    # No 1 is taken away, so that a small step keeps its digits in float32.
    return voltage * (-2 * squared * scale - shrink) - times_j(voltage) * (angle * scale)
