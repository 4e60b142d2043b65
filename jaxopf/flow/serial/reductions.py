"""Maxima and sums in a row loop, since a kernel may hold no reduction of XLA's own."""

import jax.numpy as jnp
from jax import Array

from jaxopf.runtime.tight_loop import each, row


def magnitude(values: Array) -> Array:
    """NaN counts as infinite, as XLA's vectorised max may drop it."""
    return jnp.where(jnp.isnan(values), jnp.inf, jnp.abs(values))


def largest(values: Array) -> Array:
    """Over the first axis."""
    return each(
        len(values),
        lambda k, most: jnp.maximum(most, magnitude(row(values, k))),
        jnp.zeros(values.shape[1:], values.dtype),
    )


def dots(a: Array, b: Array) -> Array:
    """Of [rows, 2, batch] arrays: a.a and a.b, as [2, batch]."""

    def add(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        return sums[0] + row(a, k) * row(a, k), sums[1] + row(a, k) * row(b, k)

    return jnp.stack([jnp.add(*both) for both in each(len(a), add, (jnp.zeros_like(a[0]),) * 2)])
