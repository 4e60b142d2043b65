"""For a CPU core: one block at a time, in tight loops with no padding."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopf.flow.elimination import Elimination
from jaxopf.flow.ldl.blocks import Factors, invert, product
from jaxopf.runtime.arrays import Tensor
from jaxopf.runtime.tight_loop import each, one_kernel, plus_row, row, with_row


class Serial(NamedTuple):
    #: [buses, 3] in the order of elimination: the pivot, and where its entries start and end.
    pivots: Tensor
    #: [entries, 3]: the later bus, the pivot, and where the entry's targets would start if its
    #: pivot's entries started at 0.
    entries: Tensor
    #: For each entry, and each of its pivot's up to it, the block that the two update.
    targets: Tensor

    @staticmethod
    def plan(order: Elimination) -> "Serial":
        turn = order.rank[order.pivot]
        bounds = np.searchsorted(turn, np.arange(order.size + 1))
        left, right = order.lower_pairs(np.arange(len(turn)))
        offsets = np.searchsorted(left, np.arange(len(turn))) - bounds[turn]
        targets = order.lower_block(order.later[left], order.later[right])
        return Serial(
            np.c_[np.argsort(order.rank), bounds[:-1], bounds[1:]].astype(np.int32),
            np.c_[order.later, order.pivot, offsets].astype(np.int32),
            targets.astype(np.int32),
        )

    def factorise(self, matrix: Array) -> Factors:
        return _factorise(self, matrix)

    def solve(self, factors: Factors, rhs: Array) -> Array:
        return _solve(self, factors, rhs)


@one_kernel
def add_products(values: Array, rows: Tensor, blocks: Array, source: Array, taken: Tensor) -> Array:
    def add(k: Array, values: Array) -> Array:
        term = product(row(blocks, k), row(source, row(taken, k)))
        return plus_row(values, row(rows, k), term)

    return each(len(blocks), add, values)


@one_kernel
def _factorise(plan: Serial, matrix: Array) -> Factors:
    """Entries are taken last first, so each can make way for its multiplier once it is used."""
    size = len(plan.pivots)

    def eliminate(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot, start, end = row(plan.pivots, turn)
        inverse, negatives = invert(row(carry[0], pivot))

        def use_entry(k: Array, matrix: Array) -> Array:
            entry = start + end - 1 - k
            multiplier = product(row(matrix, size + 1 + entry), inverse)
            offset = row(plan.entries, entry)[2]

            def update(other: Array, matrix: Array) -> Array:
                target = row(plan.targets, offset + other)
                old, right = row(matrix, target), row(matrix, size + 1 + other)
                return with_row(matrix, target, old - product(multiplier, right.T))

            matrix = lax.fori_loop(start, entry + 1, update, matrix)
            return with_row(matrix, size + 1 + entry, multiplier)

        matrix = lax.fori_loop(start, end, use_entry, with_row(carry[0], pivot, inverse))
        return matrix, carry[1] + negatives

    matrix, negatives = lax.fori_loop(
        jnp.int32(0), jnp.int32(size), eliminate, (matrix, jnp.zeros(()))
    )
    return Factors(matrix, negatives)


@one_kernel
def _solve(plan: Serial, factors: Factors, rhs: Array) -> Array:
    size, count = len(plan.pivots), len(plan.entries)

    def forward(entry: Array, vector: Array) -> Array:
        later, pivot, _ = row(plan.entries, entry)
        multiplier = row(factors.blocks, size + 1 + entry)
        return with_row(vector, later, row(vector, later) - product(multiplier, row(vector, pivot)))

    def back(k: Array, vector: Array) -> Array:
        later, pivot, _ = row(plan.entries, count - 1 - k)
        multiplier = row(factors.blocks, size + count - k)
        return with_row(
            vector, pivot, row(vector, pivot) - product(multiplier.T, row(vector, later))
        )

    vector = lax.fori_loop(0, count, forward, rhs)
    return lax.fori_loop(0, count, back, product(factors.blocks[:size], vector))
