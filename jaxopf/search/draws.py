"""Random numbers for a generation. Hashing them is much of an algorithm's time and compile."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopf.runtime.tight_loop import call_as_kernel

#: Threefry's turns in each of its five groups of rounds, by turns.
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def _threefry(key_data: Array, count: int) -> Array:
    """Hash 0, 1, 2, ... by Threefry-2x32 (Salmon et al., 2011), as `jax.random.bits` does."""
    first, second = key_data
    schedule = first, second, first ^ second ^ jnp.uint32(0x1BD11BDA)
    high, low = jnp.full(count, first), jnp.arange(count, dtype=jnp.uint32) + second
    for group in range(1, 6):
        for turn in _ROTATIONS[1 - group % 2]:
            high += low
            low = high ^ (low << turn | low >> 32 - turn)
        high, low = high + schedule[group % 3], low + (schedule[(group + 1) % 3] + group)
    return high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64)


def _words(key: Array, count: int) -> tuple[Array, Array]:
    """Draw the high and low halves of `count` random 64-bit words.

    On a CPU JAX hashes in a loop of many small calls, which takes several times as long.
    """

    def on_cpu() -> Array:
        """Hash in a kernel of its own, or XLA would within each use, one word at a time."""
        return call_as_kernel(partial(_threefry, count=count), jax.random.key_data(key))

    words = lax.platform_dependent(
        cpu=on_cpu, default=lambda: jax.random.bits(key, (count,), jnp.uint64)
    )
    return (words >> 32).astype(jnp.uint32), words.astype(jnp.uint32)


def uniform_pair(key: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Draw two arrays uniform on (0, 1), at 16 bits each: hashing is what costs time."""
    high, low = _words(key, -(-shape[0] // 2) * shape[1])
    halves = jnp.concatenate([low, high]).reshape(-1, shape[1])[: shape[0]]
    first, second = (
        ((part.astype(jnp.int32)).astype(float) + 0.5) / 2**16
        for part in (halves & 0xFFFF, halves >> 16)
    )
    return first, second


def partners(key: Array, size: int) -> Array:
    """Draw, for each candidate, the index of another one."""
    offset = jnp.bitwise_xor(*_words(key, size)) % (size - 1)
    return (jnp.arange(size) + 1 + offset.astype(int)) % size


def uniforms(key: Array, shape: tuple[int, ...], extra: int) -> tuple[Array, Array, Array]:
    """Draw at once two [candidates, controls] arrays, and [extra, candidates] at 32 bits."""
    rows, columns = shape
    first, second = uniform_pair(key, (rows, columns + extra))
    finer = first[:, columns:] + (second[:, columns:] - 0.5) / 2**16
    return first[:, :columns], second[:, :columns], finer.T


def below(uniform: Array, count: Array | int, *taken: Array) -> Array:
    """Turn uniform numbers into indices under `count` that avoid up to two distinct others."""
    index = (uniform * (count - len(taken))).astype(int)
    for other in (jnp.minimum(*taken), jnp.maximum(*taken)) if len(taken) == 2 else taken:
        index += index >= other
    return index
