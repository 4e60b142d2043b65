"""Sparse L D L' for a CPU core: one block at a time, in tight loops with no padding."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopf.algebra.elimination import Elimination
from jaxopf.algebra.ldl.blocks import LdlFactors, invert, product, unit_columns
from jaxopf.algebra.phasor import take
from jaxopf.runtime.arrays import Tensor
from jaxopf.runtime.tight_loop import each, one_kernel, plus_row, row, with_row

#: So many columns of an inverse are found together, and stay in a core's cache.
_TILE = 32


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

    def factorise(self, matrix: Array) -> LdlFactors:
        return _factorise(self, matrix)

    def solve(self, factors: LdlFactors, rhs: Array) -> Array:
        return _solve(self, factors, rhs)

    def inverse_among(self, factors: LdlFactors, buses: Array, variable: int) -> Array:
        """Return the inverse's entries between one variable of some buses, which may repeat.

        Only the pivots that those buses lead to take part, and only one triangle is found.
        """
        size, count = len(self.pivots), len(buses)
        tiles = jnp.pad(buses, (0, -count % min(count, _TILE)), "edge").reshape(
            -1, min(count, _TILE)
        )
        numbers = jnp.arange(len(tiles), dtype=jnp.int32)
        none = jnp.full(size, -1, jnp.int32)
        last_tile = _passed_on(self, none.at[tiles].max(numbers[:, None]))

        def columns(number: Array) -> Array:
            tile = tiles[number]
            on_path = _passed_on(self, none.at[tile].set(0)) == 0
            rhs = unit_columns(size, tile, variable)
            solution = _solve_in_part(self, factors.blocks, rhs, on_path, last_tile >= number)
            return take(solution[:, variable], buses).T

        upper = jnp.triu(lax.map(columns, numbers).reshape(-1, count)[:count])
        return upper + jnp.triu(upper, 1).T


@one_kernel
def add_products(values: Array, rows: Tensor, blocks: Array, source: Array, taken: Tensor) -> Array:
    """Add each of blocks @ source[taken] to its row of the values."""

    def add(k: Array, values: Array) -> Array:
        term = product(row(blocks, k), row(source, row(taken, k)))
        return plus_row(values, row(rows, k), term)

    return each(len(blocks), add, values)


@one_kernel
def _factorise(plan: Serial, matrix: Array) -> LdlFactors:
    """Factorise in place, and count the negative eigenvalues.

    Entries are taken last first, so each can make way for its multiplier once it is used.
    """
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
    return LdlFactors(matrix, negatives)


@one_kernel
def _solve(plan: Serial, factors: LdlFactors, rhs: Array) -> Array:
    """Solve by forward and back substitution."""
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


@one_kernel
def _passed_on(plan: Serial, marks: Array) -> Array:
    """Give each bus the greatest mark of itself and its descendants in the elimination tree."""

    def pass_on(entry: Array, marks: Array) -> Array:
        later, pivot, _ = row(plan.entries, entry)
        return with_row(marks, later, jnp.maximum(row(marks, later), row(marks, pivot)))

    return each(len(plan.entries), pass_on, marks)


@one_kernel
def _solve_in_part(plan: Serial, blocks: Array, rhs: Array, on_path: Array, wanted: Array) -> Array:
    """Solve for a sparse right-hand side. Only the rows that are `wanted` come out right.

    Forward substitution leaves zeros but at the pivots `on_path`, so it skips the others.
    """
    size = len(plan.pivots)

    def forward(turn: Array, vector: Array) -> Array:
        pivot, start, end = row(plan.pivots, turn)

        def use(entry: Array, vector: Array) -> Array:
            term = product(row(blocks, size + 1 + entry), row(vector, pivot))
            return plus_row(vector, row(plan.entries, entry)[0], -term)

        return lax.fori_loop(start, jnp.where(row(on_path, pivot), end, start), use, vector)

    def back(k: Array, vector: Array) -> Array:
        pivot, start, end = row(plan.pivots, size - 1 - k)

        def substitute(_: Array, vector: Array) -> Array:
            def use(entry: Array, solution: Array) -> Array:
                later = row(vector, row(plan.entries, entry)[0])
                return solution - product(row(blocks, size + 1 + entry).T, later)

            solution = product(row(blocks, pivot), row(vector, pivot))
            return with_row(vector, pivot, lax.fori_loop(start, end, use, solution))

        return each(row(wanted, pivot), substitute, vector)

    return each(size, back, each(size, forward, rhs))
