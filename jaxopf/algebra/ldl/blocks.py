"""Algebra on [..., 4, 4] blocks and [..., 4, columns] right-hand sides, for XLA to fuse."""

from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_SIGNS = (-1.0) ** np.add.outer(range(4), range(4))
#: Counted for a pivot that is singular or not finite, so that no such matrix has the right inertia.
_FAILED = 1e9


class LdlFactors(NamedTuple):
    """The factors of L D L', and the matrix's inertia as its count of negative eigenvalues."""

    #: The inverse of each pivot in its diagonal block, and L in the others.
    blocks: Array
    negative_eigenvalues: Array


def stacked(entries: list[list[Array]]) -> Array:
    return jnp.stack([entry for row in entries for entry in row], 1).reshape(-1, 4, 4)


def unit_columns(size: int, buses: Array, variable: int) -> Array:
    """Return [size, 4, buses] right-hand sides, each 1 at that variable of its bus."""
    places = jnp.arange(4 * size, dtype=jnp.int32)[:, None]
    return (places == (4 * buses + variable)[None]).astype(float).reshape(size, 4, -1)


def product(a: Array, b: Array) -> Array:
    return reduce(jnp.add, (a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1])))


def invert(block: Array) -> tuple[Array, Array]:
    """Return a symmetric block's inverse, and how many of its eigenvalues are negative.

    Cofactors need no pivoting, and no scaling of the variables upsets them. Taken cyclically, the
    minors of all 16 entries are shifted views of the block.
    """
    block = (block + block.mT) / 2
    tiled = jnp.tile(block, (*[1] * (block.ndim - 2), 2, 2))
    (a, b, c), (d, e, f), (g, h, i) = (
        [tiled[..., row : row + 4, column : column + 4] for column in (1, 2, 3)]
        for row in (1, 2, 3)
    )
    minors = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
    cofactors = minors * jnp.broadcast_to(_SIGNS, minors.shape)
    determinant = reduce(jnp.add, (tiled[..., 0, k] * cofactors[..., 0, k] for k in range(4)))
    scale = 1 / jnp.where(determinant == 0, 1, determinant)
    # Jacobi's rule: each change of sign along the leading minors is a negative eigenvalue.
    second = tiled[..., 0, 0] * tiled[..., 1, 1] - tiled[..., 0, 1] ** 2
    below = [minor < 0 for minor in (tiled[..., 0, 0], second, cofactors[..., 3, 3], determinant)]
    flips = [below[0], *(p != q for p, q in pairwise(below))]
    changes = reduce(jnp.add, (flip.astype(float) for flip in flips))
    is_sound = jnp.isfinite(determinant) & (determinant != 0)
    return cofactors * scale[..., None, None], jnp.where(is_sound, changes, _FAILED)
