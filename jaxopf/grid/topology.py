"""The grid as a graph: islands, the outages that make new ones, and loops."""

from collections.abc import Iterable

import numpy as np

from jaxopf.grid.tables import Grid


def islands(grid: Grid, without: Iterable[int] = ()) -> np.ndarray:
    """Label each bus with the lowest bus row of its island, with some branch rows taken out."""
    on = grid.branch_on.copy()
    on[list(without)] = False
    parent = list(range(len(grid.bus)))

    def root(bus: int) -> int:
        while parent[bus] != bus:
            parent[bus] = parent[parent[bus]]
            bus = parent[bus]
        return bus

    for start, end in zip(grid.from_bus[on].tolist(), grid.to_bus[on].tolist(), strict=True):
        low, high = sorted((root(start), root(end)))
        parent[high] = low
    return np.array([root(bus) for bus in range(len(parent))])


def cut_off_buses(grid: Grid, outages: Iterable[int]) -> np.ndarray:
    """Return the bus numbers that losing these branch rows parts from the rest of their island."""
    before, after = islands(grid), islands(grid, outages)
    size = np.bincount(after, minlength=len(after))
    parted = np.zeros(len(after), bool)
    for island in np.unique(before[before != after]):
        members = before == island
        largest = after[members][np.argmax(size[after[members]])]
        parted |= members & (after != largest)
    return grid.bus_numbers[parted]


def _arrivals(grid: Grid, sources: np.ndarray) -> dict[int, tuple[int, int]]:
    """Walk out from the sources, and return for each bus the bus and branch row that led to it."""
    links = _links(grid)
    arrival = dict.fromkeys(sources.tolist(), (-1, -1))
    waiting = list(arrival)
    for bus in waiting:
        for neighbour, row in links[bus]:
            if neighbour not in arrival:
                arrival[neighbour] = bus, row
                waiting.append(neighbour)
    return arrival


def feeding_directions(grid: Grid, sources: np.ndarray) -> np.ndarray:
    """Return 1 for each branch whose from end is nearer a source, -1 if its to end is, 0 if off."""
    direction = grid.branch_on.astype(np.int32)
    for bus, row in _arrivals(grid, sources).values():
        if row >= 0 and grid.to_bus[row] == bus:
            direction[row] = -1
    return direction


def loops(grid: Grid, sources: np.ndarray) -> np.ndarray:
    """Return [loops, branches] of a basis of the loops, with the source buses taken as one."""
    arrival = _arrivals(grid, sources)
    closing = np.setdiff1d(np.flatnonzero(grid.branch_on), [row for _, row in arrival.values()])
    basis = closing[:, None] == np.arange(len(grid.branch))
    for loop, row in zip(basis, closing, strict=True):
        for bus in (grid.from_bus[row], grid.to_bus[row]):
            while arrival[bus][0] >= 0:
                bus, upward = arrival[bus]
                loop[upward] ^= True
    return basis


def reduced_at(basis: np.ndarray, branches: Iterable[int]) -> tuple[np.ndarray, list[int]]:
    """Change a basis of loops so that each of these branches in turn lies on just its own one.

    Also return the branches for which that worked. The loops past their count have none of them.
    """
    basis, pivots = basis.copy(), list[int]()
    for branch in branches:
        done = len(pivots)
        if len(through := np.flatnonzero(basis[done:, branch])):
            basis[[done, done + through[0]]] = basis[[done + through[0], done]]
            basis[basis[:, branch] & (np.arange(len(basis)) != done)] ^= basis[done]
            pivots.append(branch)
    return basis, pivots


def _links(grid: Grid) -> list[list[tuple[int, int]]]:
    """List each bus's neighbours, with the branch rows that lead to them."""
    links: list[list[tuple[int, int]]] = [[] for _ in grid.bus]
    for row in np.flatnonzero(grid.branch_on).tolist():
        links[grid.from_bus[row]].append((int(grid.to_bus[row]), row))
        links[grid.to_bus[row]].append((int(grid.from_bus[row]), row))
    return links


def bridges(grid: Grid) -> np.ndarray:
    """Return the rows of the branches that lie on no loop, so that losing one splits an island."""
    links = _links(grid)
    depth: dict[int, int] = {}
    low_link, bridge_rows = {}, []
    for root in range(len(links)):
        if root in depth:
            continue
        depth[root] = low_link[root] = 0
        path = [(root, -1, iter(links[root]))]
        while path:
            bus, arrival, onward = path[-1]
            neighbour, row = next(onward, (-1, -1))
            if row < 0:
                path.pop()
                if path:
                    parent = path[-1][0]
                    low_link[parent] = min(low_link[parent], low_link[bus])
                    bridge_rows += [arrival] if low_link[bus] == depth[bus] else []
            elif neighbour not in depth:
                depth[neighbour] = low_link[neighbour] = len(path)
                path.append((neighbour, row, iter(links[neighbour])))
            elif row != arrival:
                low_link[bus] = min(low_link[bus], depth[neighbour])
    return np.array(sorted(bridge_rows), int)
