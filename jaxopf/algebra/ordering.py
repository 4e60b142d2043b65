"""Symbolic LU on the host: block updates in the order of elimination, packed into equal steps.

Every step has the same width, so the device loops over one small program whatever the grid's
size. Updates within a step never read what another one writes.
"""

from typing import NamedTuple

import numpy as np

from jaxopf.algebra.elimination import GPU_UNROLL, Elimination, eliminate, packed
from jaxopf.runtime.arrays import Tensor


class Schedule(NamedTuple):
    """Blocks 0..n-1 are the diagonal; block n and row n are scratch for the padding."""

    #: [steps, 4, width] blocks of A[target] -= A[left] inv(A[pivot]) A[right]
    updates: Tensor
    #: [steps, 3, width] of b[row] -= A[block] inv(A[source]) b[source], forward and then back
    sweeps: Tensor
    block_column: Tensor
    block_transposed: Tensor

    @property
    def unroll(self) -> int:
        return 1


class Levels(Schedule):
    """For a GPU: one step for each level."""

    @property
    def unroll(self) -> int:
        return GPU_UNROLL


class Work(NamedTuple):
    """The columns of a Schedule's updates and sweeps, and the level of each row, not yet packed."""

    updates: list[np.ndarray]
    update_levels: np.ndarray
    sweeps: list[np.ndarray]
    sweep_levels: np.ndarray
    rank: np.ndarray


def _block(order: Elimination, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    entry, is_lower = order.entry(row, column)
    return np.where(row == column, row, order.size + 2 + 2 * entry - is_lower)


def lu_work(size: int, rows: np.ndarray, columns: np.ndarray) -> Work:
    order = eliminate(size, rows, columns)
    pivot, later, level = order.pivot, order.later, order.level
    lower = size + 1 + 2 * np.arange(len(pivot))
    upper = lower + 1
    left, right = order.pairs(order.by_level())
    updates = [_block(order, later[left], later[right]), lower[left], pivot[left], upper[right]]
    forward, back = order.by_level(), np.argsort(-level[later], kind="stable")
    sweeps = [
        np.r_[down[forward], up[back]]
        for down, up in ((later, pivot), (lower, upper), (pivot, later))
    ]
    sweep_levels = np.r_[level[pivot[forward]], -level[later[back]]]
    return Work(updates, level[pivot[left]], sweeps, sweep_levels, order.rank)


def schedule(
    size: int, rows: np.ndarray, columns: np.ndarray, wide: bool = False
) -> tuple[Schedule, np.ndarray]:
    """Plan the LU of a structurally symmetric matrix; also return the block of each entry."""
    order, work = eliminate(size, rows, columns), lu_work(size, rows, columns)
    diagonal, lower = np.arange(size + 1), size + 1 + 2 * np.arange(len(order.pivot))
    plan = (Levels if wide else Schedule)(
        updates=packed(work.updates, work.update_levels, size, wide),
        sweeps=packed(work.sweeps, work.sweep_levels, size, wide),
        block_column=np.r_[diagonal, np.c_[order.pivot, order.later].ravel()].astype(np.int32),
        block_transposed=np.r_[diagonal, np.c_[lower + 1, lower].ravel()].astype(np.int32),
    )
    return plan, _block(order, rows, columns).astype(np.int32)
