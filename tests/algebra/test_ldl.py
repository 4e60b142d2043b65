"""The symmetric block factorisation against dense algebra."""

import jax
import numpy as np
import pytest

from jaxopf.algebra.ldl.pattern import pattern
from tests.compiling import unoptimized_jit


@pytest.mark.parametrize("wide", [False, True], ids=["serial", "stepped"])
@pytest.mark.parametrize(("size", "count"), [(1, 1), (2, 1), (3, 3), (23, 50)])
def test_solves_and_inertia_match_numpy(size, count, wide):
    """Links may be parallel, reversed or loops, and leave buses alone."""
    starts, ends = np.random.default_rng(2).integers(size, size=(2, count))
    blocks = pattern(size, starts, ends, wide)
    some = np.random.default_rng(3).integers(size // 2, size, size=count, dtype=np.int32)

    @unoptimized_jit
    def solve(blocks, own, links, rhs):
        matrix = jax.numpy.pad(own, [(0, blocks.n_blocks - size), (0, 0), (0, 0)])
        factors = blocks.plan.factorise(blocks.add(matrix, 0 * links, 0 * links, links))
        among = blocks.plan.inverse_among(factors, some, 2)
        return blocks.plan.solve(factors, rhs), factors.negative_eigenvalues, among

    for seed in range(20):
        rng = np.random.default_rng(seed)
        own, links = rng.normal(size=(size, 4, 4)), rng.normal(size=(count, 4, 4))
        own += own.mT + 12 * rng.choice([-1, 1], (size, 4, 1)) * np.eye(4)
        dense, rhs = np.zeros((size, size, 4, 4)), rng.normal(size=(size, 4, 3))
        dense[range(size), range(size)] = own
        np.add.at(dense, (starts, ends), links)
        np.add.at(dense, (ends, starts), links.mT)
        dense = dense.transpose(0, 2, 1, 3).reshape(4 * size, -1)
        found, negatives, among = solve(blocks, own, links, rhs)
        np.testing.assert_allclose(dense @ found.reshape(-1, 3), rhs.reshape(-1, 3), atol=1e-8)
        entries = np.ix_(4 * some + 2, 4 * some + 2)
        np.testing.assert_allclose(among, np.linalg.inv(dense)[entries], atol=1e-8)
        assert negatives == (np.linalg.eigvalsh(dense) < 0).sum()
    assert solve(blocks, 0 * own, 0 * links, rhs)[1] > 4 * size
