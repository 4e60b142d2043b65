"""W = V conj(V)' as variables. It has rank one; a relaxation asks only that it is semidefinite.

The SOCP relaxation asks that of each edge, and the SDP of each clique of a chordal extension.
"""

import heapq
from collections import defaultdict
from itertools import combinations

import numpy as np

from jaxopf.errors import InputError
from jaxopf.relax.conic import Affine, ConicProgram, stacked, triangle

#: Summed over the cliques, the cube of a matrix's entries is about the work of one iteration.
_MAX_SEMIDEFINITE_WORK = 2e10


class Products:
    """The entries of W that lie in a semidefinite block.

    The second-order cone has each edge's 2x2 block, and the chordal form each clique's block.
    """

    def __init__(
        self,
        program: ConicProgram,
        lowest: np.ndarray,
        highest: np.ndarray,
        edges: np.ndarray,
        chordal: bool,
    ) -> None:
        self.lowest, self.highest = lowest, highest
        edges = np.unique(np.sort(edges[edges[:, 0] != edges[:, 1]], axis=1), axis=0)
        blocks = defaultdict(list)
        for clique in cliques(len(lowest), edges) if chordal else edges.tolist():
            blocks[len(clique)].append(clique)
        if (
            sum(len(of_size) * (2 * n * n + n) ** 3 for n, of_size in blocks.items())
            > _MAX_SEMIDEFINITE_WORK
        ):
            raise InputError("The grid is too large for the semidefinite relaxation. Use 'soc'.")
        pairs = {
            pair
            for of_size in blocks.values()
            for nodes in of_size
            for pair in combinations(nodes, 2)
        }
        first, second = np.array(sorted(pairs), int).reshape(-1, 2).T
        self._keys, largest = first * len(lowest) + second, highest[first] * highest[second]
        self.squares = program.variables(lowest**2, highest**2)
        upper = (
            program.variables(-largest, largest, True)
            + program.variables(-largest, largest, True) * 1j
        )
        self._all = stacked(upper, upper.conj(), self.squares)
        for size, of_size in blocks.items():
            self._require_semidefinite(program, np.array(of_size), size)

    def __call__(self, first: np.ndarray, second: np.ndarray) -> Affine:
        """Return V[first] conj(V[second]), for nodes that share a block."""
        keys = np.minimum(first, second) * len(self.lowest) + np.maximum(first, second)
        pair = np.searchsorted(self._keys, keys) + len(self._keys) * (first > second)
        return self._all[np.where(first == second, 2 * len(self._keys) + first, pair)]

    def _require_semidefinite(self, program: ConicProgram, nodes: np.ndarray, size: int) -> None:
        if size == 2:
            first, second = nodes.T
            program.require_under_product(
                self(first, second), self.squares[first], self.squares[second]
            )
            return
        # X + jY is semidefinite if and only if [[X, -Y], [Y, X]] is.
        row, column, factor = triangle(2 * size)
        entries = self(nodes[:, row % size].ravel(), nodes[:, column % size].ravel())
        turn = np.where((row < size) & (column >= size), 1j, 1) * factor
        program.require_semidefinite((entries * np.tile(turn, len(nodes))).real, 2 * size)


def cliques(size: int, edges: np.ndarray) -> list[list[int]]:
    """Return the maximal cliques of a chordal extension of a graph, by minimum degree.

    Eliminate the node with the fewest neighbours, join those to each other, and repeat.
    """
    around: list[set[int]] = [set() for _ in range(size)]
    for a, b in edges.tolist():
        around[a].add(b)
        around[b].add(a)
    waiting = sorted((len(others), node) for node, others in enumerate(around))
    containing: list[list[set[int]]] = [[] for _ in range(size)]
    maximal, gone = [], set()
    while waiting:
        degree, node = heapq.heappop(waiting)
        if node in gone or degree != len(around[node]):
            continue
        gone.add(node)
        clique = around[node] | {node}
        if degree and not any(clique <= earlier for earlier in containing[node]):
            maximal.append(sorted(clique))
        for other in around[node]:
            containing[other].append(clique)
            around[other] = (around[other] | clique) - {other, node}
            heapq.heappush(waiting, (len(around[other]), other))
    return maximal
