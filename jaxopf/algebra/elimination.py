"""Minimum-degree ordering of the buses, and the fill-in that it causes. All on the host."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

#: Buses up to this far above the least degree go in the same level: less depth for a little fill.
_DEGREE_SLACK = 2
#: Steps in one trip of a GPU's loop, whose counter is a launch of its own.
GPU_UNROLL = 4


@dataclass(frozen=True, eq=False)
class Elimination:
    """The entries below a factor's diagonal, by pivot and then bus in the order of elimination."""

    #: For each bus, its turn, and its level: pivots of one level do not depend on each other.
    rank: np.ndarray
    level: np.ndarray
    #: For each entry, its pivot and the later bus that it joins to that.
    pivot: np.ndarray
    later: np.ndarray

    @property
    def size(self) -> int:
        return len(self.rank)

    @cached_property
    def _sorted_keys(self) -> tuple[np.ndarray, np.ndarray]:
        keys = np.append(self.pivot * self.size + self.later, self.size**2)
        order = np.argsort(keys)
        return keys[order], order

    def entry(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the entry that joins each two buses, and whether `a` is the later of them."""
        keys, order = self._sorted_keys
        is_later = self.rank[a] > self.rank[b]
        wanted = np.where(is_later, b, a).astype(np.int64) * self.size + np.where(is_later, a, b)
        return order[np.searchsorted(keys, wanted)], is_later

    def by_level(self) -> np.ndarray:
        """Return the entries, sorted by their pivot's level."""
        return np.argsort(self.level[self.pivot], kind="stable")

    def lower_block(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the block of the lower triangle that joins each two buses.

        The diagonal is numbered first, then one scratch block, then the entries.
        """
        return np.where(a == b, a, self.size + 1 + self.entry(a, b)[0])

    def pairs(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pair each of these entries with every one of the same pivot."""
        turn = self.rank[self.pivot]
        return self._pairs(entries, np.searchsorted(turn, turn[entries], "right"))

    def lower_pairs(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pair each of these entries with those of the same pivot, up to itself."""
        return self._pairs(entries, entries + 1)

    def _pairs(self, entries: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        turn = self.rank[self.pivot]
        count = ends - np.searchsorted(turn, turn[entries])
        others = np.arange(count.sum()) + np.repeat(ends - count.cumsum(), count)
        return np.repeat(entries, count), others


def eliminate(size: int, rows: np.ndarray, columns: np.ndarray) -> Elimination:
    """Order a structurally symmetric matrix by minimum degree."""
    low, high = np.sort([rows, columns], axis=0).astype(np.int64)
    return _of_links(size, np.unique((low * size + high)[low != high]).tobytes())


@lru_cache(maxsize=8)
def _of_links(size: int, links: bytes) -> Elimination:
    """Eliminate a graph symbolically. Its edges come as bytes, so that they can key the cache."""
    neighbours: dict[int, set[int]] = {bus: set() for bus in range(size)}
    for link in np.frombuffer(links, np.int64).tolist():
        neighbours[link // size].add(link % size)
        neighbours[link % size].add(link // size)
    order: list[int] = []
    counts: list[int] = []
    rows: list[int] = []
    level = [0] * size
    while neighbours:
        most = min(map(len, neighbours.values())) + _DEGREE_SLACK
        ready = (bus for bus, near in neighbours.items() if len(near) <= most)
        touched: set[int] = set()
        for pivot in sorted(ready, key=lambda bus: len(neighbours[bus])):
            if pivot in touched:
                continue
            later = neighbours.pop(pivot)
            for bus in later:
                neighbours[bus] |= later
                neighbours[bus] -= {bus, pivot}
                level[bus] = max(level[bus], level[pivot] + 1)
            touched |= later
            order.append(pivot)
            counts.append(len(later))
            rows += later
    rank, pivots, buses = np.argsort(order), np.repeat(order, counts), np.array(rows, np.int64)
    return Elimination(
        rank, np.array(level), pivots, buses[np.lexsort((rank[buses], rank[pivots]))]
    )


def packed(columns: list[np.ndarray], level: np.ndarray, padding: int, wide: bool) -> np.ndarray:
    """Cut work, which is grouped by level, into [steps, columns, width], no level sharing a step.

    A GPU pays for steps, so a `wide` one holds any level. A CPU pays for padding, so there the
    width keeps that under half of the work.
    """
    sizes = np.diff(np.flatnonzero(np.r_[True, np.diff(level) != 0, True]))
    width = max(1, sizes.max() if wide else len(level) // len(sizes) // 2, min(len(level), 8))
    gaps = -sizes % width
    steps = np.full((max(width, len(level) + gaps.sum()), len(columns)), padding, np.int32)
    steps[np.arange(len(level)) + np.repeat(gaps.cumsum() - gaps, sizes)] = np.transpose(columns)
    return np.ascontiguousarray(steps.reshape(-1, width, len(columns)).transpose(0, 2, 1))
