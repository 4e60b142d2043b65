"""Places for the buses of a map, since case files hold no coordinates."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

_PIVOTS, _MOST_BUSES_TO_RELAX, _RELAXATIONS = 50, 600, 150


def positions(size: int, ends: np.ndarray) -> np.ndarray:
    """Return [buses, 2] so that distance on the page follows the number of branches between.

    Pivot MDS (Brandes and Pich, 2006) scales to any grid; stress majorisation tidies small ones.
    """
    graph = sparse.csr_array(
        (np.ones(len(ends)), tuple(ends.T.astype(np.int32))), shape=(size, size)
    )
    sources = (
        np.arange(size)
        if size <= _MOST_BUSES_TO_RELAX
        else np.linspace(0, size - 1, _PIVOTS).astype(int)
    )
    hops = shortest_path(graph, directed=False, unweighted=True, indices=sources)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centred = hops**2 - (hops**2).mean(0) - (hops**2).mean(1, keepdims=True) + (hops**2).mean()
    _, strength, axes = np.linalg.svd(centred, full_matrices=False)
    xy = np.random.default_rng(0).normal(scale=1e-3, size=(size, 2))  # parts buses that coincide
    xy[:, : len(axes[:2])] += axes[:2].T * np.sqrt(strength[:2] / 2)
    if 1 < size <= _MOST_BUSES_TO_RELAX:
        weight = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
        for _ in range(_RELAXATIONS):
            apart = xy[:, None] - xy[None]
            pull = weight * hops / np.maximum(np.linalg.norm(apart, axis=2), 1e-9)
            xy = (weight @ xy + np.einsum("ij,ijk->ik", pull, apart)) / weight.sum(1, keepdims=True)
    return xy
