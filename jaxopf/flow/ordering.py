"""Symbolic LU on the host: an elimination order, and its block updates packed into equal steps.

Every step has the same width, so the device loops over one small program whatever the grid's
size. Updates within a step never read what another one writes.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxopf.runtime.arrays import Tensor

#: Buses up to this far above the least degree go in the same level: less depth for a little fill.
_DEGREE_SLACK = 2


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
    entries = list(zip(rows.tolist(), columns.tolist(), strict=True))
    block = {(bus, bus): bus for bus in range(size + 1)}
    depth = [0] * size
    updates: dict[int, list[tuple[int, ...]]] = defaultdict(list)
    forward, back = defaultdict(list), defaultdict(list)
    eliminated = _minimum_degree(size, entries)
    for pivot, later in eliminated:
        for bus in later:
            block[bus, pivot] = len(block)
            block[pivot, bus] = len(block)
            depth[bus] = max(depth[bus], depth[pivot] + 1)
    for pivot, later in eliminated:
        for bus in later:
            left = block[bus, pivot]
            forward[depth[pivot]].append((bus, left, pivot))
            back[depth[bus]].append((pivot, block[pivot, bus], bus))
            updates[depth[pivot]] += [
                (block[bus, other], left, pivot, block[pivot, other]) for other in later
            ]
    sweeps = [forward[level] for level in sorted(forward)]
    sweeps += [back[level] for level in sorted(back, reverse=True)]
    plan = Schedule(
        updates=_pack([updates[level] for level in sorted(updates)], (size,) * 4),
        sweeps=_pack(sweeps, (size,) * 3),
        block_column=np.array([column for _, column in block], np.int32),
        block_transposed=np.array([block[column, row] for row, column in block], np.int32),
    )
    return plan, np.array([block[entry] for entry in entries], np.int32)


def _minimum_degree(size: int, entries: list[tuple[int, int]]) -> list[tuple[int, list[int]]]:
    """Return each pivot in order, with the neighbours that it has when eliminated."""
    neighbours: dict[int, set[int]] = {bus: set() for bus in range(size)}
    for row, column in entries:
        if row != column:
            neighbours[row].add(column)
            neighbours[column].add(row)
    eliminated = []
    while neighbours:
        ranked = sorted(neighbours, key=lambda bus: len(neighbours[bus]))
        most = len(neighbours[ranked[0]]) + _DEGREE_SLACK
        touched: set[int] = set()
        for pivot in ranked:
            if pivot in touched or len(neighbours[pivot]) > most:
                continue
            later = neighbours.pop(pivot)
            for bus in later:
                neighbours[bus] |= later
                neighbours[bus] -= {bus, pivot}
            touched |= later
            eliminated.append((pivot, sorted(later)))
    return eliminated


def _pack(levels: Sequence[Sequence[tuple[int, ...]]], padding: tuple[int, ...]) -> np.ndarray:
    """Cut levels into steps of one width, which keeps the padding under half of the work."""
    total = sum(map(len, levels))
    width = max(1, total // max(1, len(levels)) // 2, min(total, 8))
    padded = [padding] * width if not total else []
    for level in levels:
        padded += [*level, *[padding] * (-len(level) % width)]
    steps = np.array(padded, np.int32).reshape(-1, width, len(padding))
    return np.ascontiguousarray(steps.transpose(0, 2, 1))
