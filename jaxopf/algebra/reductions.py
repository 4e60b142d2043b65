"""Maxima and sums in a row loop, since a kernel may hold no reduction of XLA's own."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopf.runtime.tight_loop import each, row


def larger(most: Array, values: Array) -> Array:
    """Return the larger of a running maximum and the values' magnitudes.

    They are compared by their bits: that is faster, and XLA's vectorised max may drop a NaN.
    """
    whole = jnp.dtype(f"int{8 * most.dtype.itemsize}")
    old, new = (lax.bitcast_convert_type(part, whole) for part in (most, values))
    return lax.bitcast_convert_type(jnp.maximum(old, new & jnp.iinfo(whole).max), most.dtype)


def largest(values: Array) -> Array:
    """Return the largest magnitude over the first axis. NaN counts as infinite."""
    nothing = jnp.zeros(values.shape[1:], values.dtype)
    most = each(len(values), lambda k, most: larger(most, row(values, k)), nothing)
    return jnp.where(jnp.isnan(most), jnp.inf, most)


def dots(a: Array, b: Array) -> Array:
    """Return the dot products a.a and a.b of [rows, 2, batch] arrays, as [2, batch]."""

    def add(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        return sums[0] + row(a, k) * row(a, k), sums[1] + row(a, k) * row(b, k)

    return jnp.stack([jnp.add(*both) for both in each(len(a), add, (jnp.zeros_like(a[0]),) * 2)])
