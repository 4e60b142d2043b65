"""Arrays on the host and on a device."""

import math

import jax
import numpy as np

#: NumPy's array while a pytree is built or read on the host, and JAX's inside a program.
Tensor = jax.Array | np.ndarray
_ALIGNMENT = 64


def dot(a: Tensor, b: Tensor) -> jax.Array:
    """Multiply matrices in full precision: a GPU's default would round float32 to ten bits."""
    return jax.numpy.matmul(a, b, precision="highest")


def rough(values: jax.Array) -> jax.Array:
    """Round to float32."""
    return values.astype(np.float32)


def joined(parts: list[jax.Array]) -> jax.Array:
    """Concatenate computed vectors. XLA's own way would compute them in one loop, unvectorised."""
    whole, start = jax.numpy.zeros(sum(map(len, parts))), 0
    for part in parts:
        whole, start = jax.lax.dynamic_update_slice(whole, part, (start,)), start + len(part)
    return whole


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an empty array, aligned so that JAX's CPU backend takes it without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.__array_interface__["data"][0] % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)
