"""Symbolic LU on the host: block updates in the order of elimination, packed into equal steps.

Every step has the same width, so the device loops over one small program whatever the grid's
size. Updates within a step never read what another one writes.
"""

from typing import NamedTuple

import numpy as np

from jaxopf.flow.elimination import eliminate, packed
from jaxopf.runtime.arrays import Tensor


class Schedule(NamedTuple):
    """Blocks 0..n-1 are the diagonal; block n and row n are scratch for the padding."""

    #: [steps, 4, width] blocks of A[target] -= A[left] inv(A[pivot]) A[right]
    updates: Tensor
    #: [steps, 3, width] of b[row] -= A[block] inv(A[source]) b[source], forward and then back
    sweeps: Tensor
    block_column: Tensor
    block_transposed: Tensor


def schedule(size: int, rows: np.ndarray, columns: np.ndarray) -> tuple[Schedule, np.ndarray]:
    """Plan the LU of a structurally symmetric matrix; also return the block of each entry."""
    order = eliminate(size, rows, columns)
    pivot, later, level = order.pivot, order.later, order.level
    lower = size + 1 + 2 * np.arange(len(pivot))
    upper = lower + 1

    def block(row: np.ndarray, column: np.ndarray) -> np.ndarray:
        entry, is_lower = order.entry(row, column)
        return np.where(row == column, row, size + 2 + 2 * entry - is_lower)

    left, right = order.pairs(order.by_level())
    updates = [block(later[left], later[right]), lower[left], pivot[left], upper[right]]
    forward, back = order.by_level(), np.argsort(-level[later], kind="stable")
    sweeps = [
        np.r_[down[forward], up[back]]
        for down, up in ((later, pivot), (lower, upper), (pivot, later))
    ]
    diagonal = np.arange(size + 1)
    plan = Schedule(
        updates=packed(updates, level[pivot[left]], size),
        sweeps=packed(sweeps, np.r_[level[pivot[forward]], -level[later[back]]], size),
        block_column=np.r_[diagonal, np.c_[pivot, later].ravel()].astype(np.int32),
        block_transposed=np.r_[diagonal, np.c_[upper, lower].ravel()].astype(np.int32),
    )
    return plan, block(rows, columns).astype(np.int32)
