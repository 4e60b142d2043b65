"""The lists of rows that the serial kernels walk, planned once on the host."""

from typing import NamedTuple

import numpy as np

from jaxopf.algebra.ordering import lu_work
from jaxopf.runtime.arrays import Tensor

#: So many terms are added to a row at once. More would be padding, as a bus has three neighbours.
_ADMITTANCE_TERMS, _SWEEP_TERMS = 4, 3


class Sums(NamedTuple):
    """Each line adds a few terms, factor times source row, to a target row."""

    #: [lines, 1 + terms]: the target, and then the sources.
    rows: Tensor
    #: [lines, terms]: where each factor is found. Padding points at a zero.
    factors: Tensor


class SerialPlan(NamedTuple):
    """What a CPU's kernels walk to multiply by Ybus, to factorise, and to substitute."""

    #: Y V, from the diagonal and then the other fixed entries.
    currents: Sums
    #: [entries, 2] by row: the column of a controlled entry, and its number.
    controlled: Tensor
    #: [buses + 1, 2]: where each bus's lines of those two start.
    starts: Tensor
    #: [updates, 4], as in a Schedule.
    updates: Tensor
    #: Forward and then back, from the LU's blocks.
    sweeps: Sums


def serial_plan(size: int, rows: np.ndarray, columns: np.ndarray, n_fixed: int) -> SerialPlan:
    """Plan for these entries of Y: `n_fixed` off-diagonal ones, and then the controlled ones."""
    buses, work = np.arange(size), lu_work(size, rows, columns)
    targets, sources = np.r_[buses, rows[:n_fixed]], np.r_[buses, columns[:n_fixed]]
    currents = _sums(
        targets, targets, sources, np.arange(len(targets)), _ADMITTANCE_TERMS, len(targets)
    )
    by_row = np.argsort(rows[n_fixed:], kind="stable")
    starts = [
        np.searchsorted(owners, np.arange(size + 1))
        for owners in (currents.rows[:, 0], rows[n_fixed:][by_row])
    ]
    target, block, source = work.sweeps
    is_back = np.arange(len(target)) >= len(target) // 2
    turn = np.where(is_back, 2 * size - work.rank[target], work.rank[target])
    return SerialPlan(
        currents,
        np.c_[columns[n_fixed:][by_row], by_row].astype(np.int32),
        np.transpose(starts).astype(np.int32),
        np.transpose(work.updates).astype(np.int32),
        _sums(turn, target, source, block, _SWEEP_TERMS, size),
    )


def _sums(
    turn: np.ndarray,
    target: np.ndarray,
    source: np.ndarray,
    factor: np.ndarray,
    terms: int,
    zero: int,
) -> Sums:
    """Cut the terms of each turn, which share a target, into lines."""
    order = np.argsort(turn, kind="stable")
    place = (np.arange(len(turn)) - np.searchsorted(turn[order], turn[order])) % terms
    line, firsts = np.cumsum(place == 0) - 1, order[place == 0]
    rows = np.column_stack([target[firsts], *[source[firsts]] * terms])
    factors = np.full((len(firsts), terms), zero)
    rows[line, 1 + place], factors[line, place] = source[order], factor[order]
    return Sums(rows.astype(np.int32), factors.astype(np.int32))
