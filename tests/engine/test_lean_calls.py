"""Direct calls keep an anchor, and must not show it in their answers."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxopf
from jaxopf.engine.batches import Resident
from tests import oracle
from tests.references import THREE_BUS


@pytest.fixture(scope="module")
def candidates():
    problem = jaxopf.load("ieee30")
    x = np.random.default_rng(0).uniform(problem.lower, problem.upper, (1200, 24))
    return x, np.asarray(problem.evaluate(x).objective)


@pytest.mark.parametrize("size", [1, 30, 100])
def test_answers_do_not_depend_on_earlier_calls(size, candidates):
    (x, expected), problem = candidates, jaxopf.load("ieee30")
    wild = np.tile(problem.upper, (size, 1))
    wild[:, :5] = 2.0
    for before in (wild, 1e4 * wild, np.nan * wild, x[-size:]):
        problem.evaluate(before)
        scores = problem.evaluate(x[:size])
        assert isinstance(scores.objective, jax.Array) and scores.objective.shape == (size,)
        np.testing.assert_allclose(scores.objective, expected[:size], rtol=1e-8)


def test_the_anchor_is_kept_and_then_renewed(candidates, monkeypatch):
    (x, expected), problem, anchored = candidates, jaxopf.load("ieee30"), Resident._anchored
    taken = []
    monkeypatch.setattr(Resident, "_anchored", lambda *both: taken.append(1) or anchored(*both))
    found = [problem.evaluate(batch).objective for batch in np.split(x, 40)]
    assert 1 < len(taken) < 10
    np.testing.assert_allclose(np.concatenate(found), expected, rtol=1e-8)


def test_calls_from_several_threads(candidates):
    (x, expected), problem = candidates, jaxopf.load("ieee30")
    batches = np.split(x, np.cumsum([1, 30, 89] * 10)[:-1])
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda batch: problem.evaluate(batch).objective, batches))
    np.testing.assert_allclose(np.concatenate(found), expected, rtol=1e-8)


def test_a_problem_that_has_been_called_still_pickles(candidates):
    (x, expected), problem = candidates, jaxopf.load("ieee30")
    problem.evaluate(x[:30])
    copy = pickle.loads(pickle.dumps(problem))
    np.testing.assert_allclose(copy.evaluate(x[:30]).objective, expected[:30], rtol=1e-8)


def test_a_seeded_solve_repeats_exactly_whatever_was_evaluated(candidates):
    problem = jaxopf.load("paper-1")
    first = jaxopf.solve(problem, refine=False).history["fitness"]
    problem.evaluate(candidates[0][:30])
    np.testing.assert_array_equal(jaxopf.solve(problem, refine=False).history["fitness"], first)


@pytest.mark.parametrize("buses", [1, 2])
def test_the_smallest_grids(buses):
    case = oracle.read_plain_case(THREE_BUS)
    case["bus"][0, 2] = 20
    case["bus"][buses:, 1] = 4
    expected = jaxopf.power_flow(case).gen.pg_mw.to_numpy()
    voltages = case["gen"][:, 5]
    found = jax.jit(lambda vg_pu: jaxopf.power_flows(case, vg_pu=vg_pu).pg_mw)(voltages)
    np.testing.assert_allclose(found, expected, atol=1e-5)
