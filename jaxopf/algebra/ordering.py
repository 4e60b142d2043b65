"""Symbolic LU on the host: block updates in the order of elimination, packed into equal steps.

Every step of a run has the same width, so the device loops over a few small programs whatever the
grid's size. Updates within a step never read what another one writes.
"""

from typing import NamedTuple

import numpy as np

from jaxopf.algebra.elimination import GPU_UNROLL, Elimination, eliminate, packed
from jaxopf.runtime.arrays import Tensor

#: A step of up to this width costs little more than its launch. Each run is more code to compile,
#: so one is cut out only if it is so many times narrower.
_NARROW_STEP, _NARROWER = 512, 6


class Schedule(NamedTuple):
    """The steps of a sparse LU, and of its forward and back substitution (the sweeps).

    Blocks 0..n-1 are the diagonal; block n and row n are scratch for the padding.
    """

    #: Runs of [steps, 4, width] blocks of A[target] -= A[left] inv(A[pivot]) A[right]
    updates: tuple[Tensor, ...]
    #: Runs of [steps, 3, width] of b[row] -= A[block] inv(A[source]) b[source], forward, then back
    sweeps: tuple[Tensor, ...]
    block_column: Tensor
    block_transposed: Tensor

    @property
    def unroll(self) -> int:
        return 1


class Levels(Schedule):
    """A GPU's schedule, with one step for each level of the elimination tree."""

    @property
    def unroll(self) -> int:
        return GPU_UNROLL


class ScheduleColumns(NamedTuple):
    """The columns of a Schedule's updates and sweeps, and the level of each row, not yet packed."""

    updates: list[np.ndarray]
    update_levels: np.ndarray
    sweeps: list[np.ndarray]
    sweep_levels: np.ndarray
    rank: np.ndarray


def _block(order: Elimination, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Return where each entry of the matrix is among the LU's blocks."""
    entry, is_lower = order.entry(row, column)
    return np.where(row == column, row, order.size + 2 + 2 * entry - is_lower)


def lu_work(size: int, rows: np.ndarray, columns: np.ndarray) -> ScheduleColumns:
    """List the LU's Schur complement updates, and the terms of its two substitutions."""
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
    return ScheduleColumns(updates, level[pivot[left]], sweeps, sweep_levels, order.rank)


def _runs(steps: np.ndarray, padding: int) -> tuple[np.ndarray, ...]:
    """Give the longest run of narrow steps a width of its own, and so on within that run.

    A large grid has a few wide levels and many narrow ones, which would be almost all padding.
    """
    used = (steps[:, 0] != padding).sum(1)
    steps = np.ascontiguousarray(steps[..., : max(used.max(), 1)])
    is_narrow = np.r_[False, used * _NARROWER <= used.max(), False]
    edges = np.flatnonzero(np.diff(is_narrow)).reshape(-1, 2)
    if used.max() <= _NARROW_STEP or not len(edges):
        return (steps,)
    start, stop = edges[np.diff(edges).argmax()]
    runs = steps[:start], *_runs(steps[start:stop], padding), steps[stop:]
    return tuple(run for run in runs if len(run))


def schedule(
    size: int, rows: np.ndarray, columns: np.ndarray, wide: bool = False
) -> tuple[Schedule, np.ndarray]:
    """Plan the LU of a structurally symmetric matrix; also return the block of each entry."""
    order, work = eliminate(size, rows, columns), lu_work(size, rows, columns)
    diagonal, lower = np.arange(size + 1), size + 1 + 2 * np.arange(len(order.pivot))

    def runs(columns: list[np.ndarray], levels: np.ndarray) -> tuple[np.ndarray, ...]:
        steps = packed(columns, levels, size, wide)
        return _runs(steps, size) if wide else (steps,)

    plan = (Levels if wide else Schedule)(
        updates=runs(work.updates, work.update_levels),
        sweeps=runs(work.sweeps, work.sweep_levels),
        block_column=np.r_[diagonal, np.c_[order.pivot, order.later].ravel()].astype(np.int32),
        block_transposed=np.r_[diagonal, np.c_[lower + 1, lower].ravel()].astype(np.int32),
    )
    return plan, _block(order, rows, columns).astype(np.int32)
