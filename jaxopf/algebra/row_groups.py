"""A sparse complex matrix times a batch of vectors, by gathers alone: sliced ELLPACK.

A scatter would add in no fixed order on a GPU. Rows of about one length share a group, since
padding all to the longest is 3 times the work on 118 buses, and 12 times on 13,659.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import accumulate, chain, combinations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopf.algebra import paired
from jaxopf.algebra.phasor import take
from jaxopf.runtime.arrays import Tensor

#: Each group is more code to compile.
_MOST_GROUPS = 3


class RowGroups(NamedTuple):
    """A sparse matrix's pattern, with its rows grouped by length."""

    #: [terms, rows] for each group. Padding is one entry past the last.
    entries: tuple[Tensor, ...]
    columns: tuple[Tensor, ...]
    #: Each row's place among the rows of all groups. An empty one's is past the last.
    place: Tensor

    def laid_out(self, values: Array) -> Array:
        """Arrange [entries, 2, batch or 1] as a GroupedMatrix has them, once ahead of a loop."""
        values = jnp.pad(values, [(0, 1), (0, 0), (0, 0)])
        return take(values, jnp.concatenate([group.ravel() for group in self.entries]))


class GroupedMatrix(NamedTuple):
    groups: RowGroups
    #: [terms times rows, 2, batch or 1], of one group after another.
    values: Array

    def group_sums(self, vectors: Array) -> Iterator[Array]:
        """Yield each group's rows of the matrix times the vectors."""
        start = 0
        for columns in self.groups.columns:
            values = self.values[start : (start := start + columns.size)]
            pairs = zip(columns, values.reshape(*columns.shape, *values.shape[1:]), strict=True)
            yield reduce(jnp.add, (paired.times(take(vectors, k), y) for k, y in pairs))


def product(matrices: Sequence[GroupedMatrix], vectors: Array) -> Array:
    """Multiply [columns, 2, batch] by the sum of some matrices.

    One launch finds all sums. Without the barriers XLA gives each group its own, and takes more to
    slice the values.
    """
    matrices, vectors = lax.optimization_barrier((matrices, vectors))
    parts = [[*matrix.group_sums(vectors), jnp.zeros_like(vectors[:1])] for matrix in matrices]
    sums = lax.optimization_barrier(jnp.concatenate(list(chain(*parts))))
    starts = accumulate((sum(map(len, groups)) for groups in parts), initial=0)
    places = (matrix.groups.place + start for matrix, start in zip(matrices, starts, strict=False))
    return reduce(jnp.add, (take(sums, place) for place in places))


def row_groups(size: int, rows: np.ndarray, columns: np.ndarray) -> RowGroups:
    """Group the entries at these positions, which may repeat, with the least padding."""
    length, order = np.bincount(rows, minlength=size), np.argsort(rows, kind="stable")
    term = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
    entry = np.full((length.max(), size), len(rows), np.int32)
    entry[term, rows[order]] = order
    widths = _widths(length[length > 0])
    group = np.where(length > 0, np.searchsorted(widths, length), len(widths))
    entries = tuple(entry[:width, group == k] for k, width in enumerate(widths))
    place = np.argsort(np.argsort(group, kind="stable")).clip(max=np.count_nonzero(length))
    column = np.append(columns, 0).astype(np.int32)
    return RowGroups(entries, tuple(column[members] for members in entries), place.astype(np.int32))


def _widths(lengths: np.ndarray) -> np.ndarray:
    """Choose the groups' widths that need the least padding."""
    distinct, count = np.unique(lengths, return_counts=True)
    if len(distinct) <= _MOST_GROUPS:
        return distinct
    choices = (
        np.r_[narrower, distinct[-1]] for narrower in combinations(distinct[:-1], _MOST_GROUPS - 1)
    )
    return min(choices, key=lambda widths: count @ widths[np.searchsorted(widths, distinct)])
