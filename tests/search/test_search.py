import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxopf
from jaxopf.search.draws import below, partners, uniform_pair, uniforms
from jaxopf.search.method import Population
from jaxopf.search.methods import rao


@pytest.mark.parametrize("name", rao.DIRECTIONS)
@pytest.mark.parametrize("shared", [False, True])
def test_updates_follow_the_equations_on_negative_variables(name, shared):
    rng, key = np.random.default_rng(0), jax.random.key(4)
    x, fitness = rng.normal(size=(7, 3)), rng.normal(size=7)
    weight_key, partner_key = jax.random.split(key)
    r1, r2 = uniform_pair(weight_key, (1 if shared else 7, 3))
    other = np.asarray(partners(partner_key, 7))
    best, worst = x[fitness.argmin()], x[fitness.argmax()]
    a, b = np.array(
        [(x[k], x[j]) if fitness[k] < fitness[j] else (x[j], x[k]) for k, j in enumerate(other)]
    ).swapaxes(0, 1)
    expected = {
        "rao1": x + r1 * (best - worst),
        "rao2": x + r1 * (best - worst) + r2 * (abs(a) - abs(b)),
        "rao3": x + r1 * (best - abs(worst)) + r2 * (abs(a) - b),
        "jaya": x + r1 * (best - abs(x)) - r2 * (worst - abs(x)),
    }
    np.testing.assert_allclose(
        rao.Rao(name, shared).propose(key, Population(jnp.array(x), jnp.array(fitness))),
        expected[name],
    )


@pytest.mark.parametrize("seed", [0, 2**40 + 7])
def test_draws_come_from_the_bits_that_jax_gives(seed):
    key = jax.random.key(seed)
    words = np.asarray(jax.random.bits(key, (4, 3), jnp.uint64))
    halves = np.concatenate([words, words >> 32])[:7]
    for found, part in zip(uniform_pair(key, (7, 3)), (halves, halves >> 16), strict=True):
        np.testing.assert_array_equal(found, ((part & 0xFFFF) + 0.5) / 2**16)
    offsets = np.asarray(jax.random.bits(key, (7,), jnp.uint32)) % 6
    np.testing.assert_array_equal(partners(key, 7), (np.arange(7) + 1 + offsets) % 7)


def test_draws_are_uniform_independent_and_never_oneself():
    first, second = map(np.asarray, uniform_pair(jax.random.key(0), (400, 50)))
    assert min(stats.kstest(draws.ravel(), "uniform").pvalue for draws in (first, second)) > 0.01
    quarters = [part.ravel() for draws in (first, second) for part in (draws[:200], draws[200:])]
    assert np.abs(np.corrcoef(quarters) - np.eye(4)).max() < 0.04
    chosen = jax.vmap(lambda key: partners(key, 4))(jax.random.split(jax.random.key(0), 200))
    assert [set(column.tolist()) for column in chosen.T] == [{0, 1, 2, 3} - {k} for k in range(4)]


def test_indices_avoid_those_that_are_taken():
    draws = uniforms(jax.random.key(0), (4000, 0), 1)[2][0]
    for taken in ([], [2], [3, 0], [1, 4]):
        counts = np.bincount(below(draws, 5, *map(jnp.array, taken)), minlength=5)
        assert not counts[taken].any() and stats.chisquare(np.delete(counts, taken)).pvalue > 0.01


@pytest.mark.parametrize(
    ("algorithm", "ceiling"), [("rao1", 800.8), ("rao2", 800.15), ("rao3", 800.15)]
)
def test_the_papers_first_study_at_its_budget(algorithm, ceiling, cli):
    finished = cli(
        "solve", "paper-1", "--runs", 30, "--no-refine", "--algorithm", algorithm, "--json"
    )
    assert finished.status == 0 and finished.json["feasible"]
    assert finished.json["objective"] <= ceiling
    assert all(run["objective"] == run["search_objective"] for run in finished.json["runs"])


def test_a_run_depends_on_its_seed_and_number_alone():
    few, many, longer, other = (
        jaxopf.solve("paper-1", refine=False, **options).history["fitness"]
        for options in ({"runs": 2}, {"runs": 5}, {"generations": 130}, {"seed": 1})
    )
    np.testing.assert_array_equal(few, many[:2])
    np.testing.assert_array_equal(few[0], longer[0, :101])
    assert few[0, -1] != few[1, -1] and few[0, -1] != other[0, -1]
    assert (np.diff(many) <= 0).all()


def test_a_starting_population_is_used_and_the_best_feasible_is_kept():
    first = jaxopf.solve("paper-1", refine=False, runs=4)
    again = jaxopf.solve("paper-1", refine=False, start=[first.x], generations=1, seed=9)
    assert again.feasible and again.objective <= first.objective + 1e-6
    assert first.objective == pytest.approx(
        np.nanmin(first.history["feasible_objective"]), rel=1e-8
    )


def test_feasibility_first_ranks_any_feasible_point_ahead():
    problem = jaxopf.load("ieee30", search={"ranking": "feasibility"})
    x = np.random.default_rng(0).uniform(problem.lower, problem.upper, (4000, 24))
    scores = problem.evaluate(x)
    assert (
        scores.feasible.any()
        and scores.fitness[scores.feasible].max() < scores.fitness[~scores.feasible].min()
    )
    np.testing.assert_array_equal(
        scores.fitness[scores.feasible], scores.objective[scores.feasible]
    )


def test_plain_rao_on_118_buses_is_called_infeasible(cli, tmp_path):
    finished = cli("solve", "paper-11", "--no-refine", "--out", tmp_path)
    assert (
        finished.status == 1 and "NOT FEASIBLE" in finished.out and "Broken limits" in finished.out
    )
    assert not jaxopf.load_result(tmp_path).feasible
