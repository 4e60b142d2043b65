"""Sparse L D L' for a GPU, or any batch: independent blocks together, a level at a time."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopf.algebra.elimination import GPU_UNROLL, Elimination, packed
from jaxopf.algebra.ldl.blocks import LdlFactors, invert, product, unit_columns
from jaxopf.algebra.phasor import add_at, take
from jaxopf.runtime.arrays import Tensor

_scan = partial(lax.scan, unroll=GPU_UNROLL)


class Stepped(NamedTuple):
    #: [steps, 4, width] blocks of A[target] -= A[left] inv(A[pivot]) A[right]'
    updates: Tensor
    #: [steps, 3, width] of b[row] -= L[block] b[source]
    sweeps: Tensor
    entry_pivot: Tensor

    @staticmethod
    def plan(order: Elimination) -> "Stepped":
        size, entries, later, pivot = order.size, order.by_level(), order.later, order.pivot
        left, right = order.lower_pairs(entries)
        target = order.lower_block(later[left], later[right])
        updates = [target, size + 1 + left, pivot[left], size + 1 + right]
        sweeps = [later[entries], size + 1 + entries, pivot[entries]]
        return Stepped(
            packed(updates, order.level[pivot[left]], size, wide=True),
            packed(sweeps, order.level[pivot[entries]], size, wide=True),
            pivot.astype(np.int32),
        )

    def factorise(self, matrix: Array) -> LdlFactors:
        def update(matrix: Array, step: Tensor) -> tuple[Array, None]:
            left, pivot, right = (take(matrix, step[k]) for k in (1, 2, 3))
            multiplier = lax.optimization_barrier(product(left, invert(pivot)[0]))
            return add_at(matrix, step[0], -product(multiplier, right.mT)), None

        matrix = _scan(update, matrix, self.updates)[0]
        split = len(matrix) - len(self.entry_pivot)
        inverse, negatives = invert(matrix[:split])
        multipliers = product(matrix[split:], take(inverse, self.entry_pivot))
        return LdlFactors(jnp.concatenate([inverse, multipliers]), negatives[:-1].sum())

    def solve(self, factors: LdlFactors, rhs: Array) -> Array:
        def forward(vector: Array, step: Tensor) -> tuple[Array, None]:
            terms = product(take(factors.blocks, step[1]), take(vector, step[2]))
            return add_at(vector, step[0], -terms), None

        def back(vector: Array, step: Tensor) -> tuple[Array, None]:
            terms = product(take(factors.blocks, step[1]).mT, take(vector, step[0]))
            return add_at(vector, step[2], -terms), None

        vector = _scan(forward, jnp.pad(rhs, [(0, 1), (0, 0), (0, 0)]), self.sweeps)[0]
        vector = product(factors.blocks[: len(vector)], vector)
        return _scan(back, vector, self.sweeps, reverse=True)[0][:-1]

    def inverse_among(self, factors: LdlFactors, buses: Array, variable: int) -> Array:
        """Return the inverse's entries between one variable of some buses, which may repeat."""
        size = len(factors.blocks) - len(self.entry_pivot) - 1
        inverse = take(self.solve(factors, unit_columns(size, buses, variable))[:, variable], buses)
        return (inverse + inverse.T) / 2
