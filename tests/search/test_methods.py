"""Every built-in algorithm on standard functions, beside other implementations of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopf
from jaxopf.search import driver, registry
from jaxopf.search.method import Bounds
from tests.compiling import unoptimized_jit
from tests.references import OTHER_ALGORITHMS
from tests.search import functions
from tests.search.functions import BUDGET, POPULATION, SEEDS, one_run, rastrigin, sphere


@pytest.mark.parametrize("name", registry.NAMES)
def test_it_minimises_a_bowl_where_nan_never_wins_at_exactly_its_budget(name):
    run = one_run(name, sphere, budget=BUDGET + 7, blind=4)
    assert run.used == BUDGET + 7 and np.isfinite(run.x).all()
    assert run.leaders.best.rank < (3 if name == "woa" else 0.01)


@pytest.mark.parametrize("row", OTHER_ALGORITHMS, ids=lambda row: "-".join(list(row.values())[:2]))
def test_it_gains_as_many_digits_as_an_independent_implementation(row):
    function = getattr(functions, row["function"])
    seeds = range(7 * SEEDS)  # on Rastrigin's function a few runs' median jumps between basins
    ours = np.median(
        [one_run(row["algorithm"], function, seed).leaders.best.rank for seed in seeds]
    )
    own, other = 2 - np.log10([ours, float(row["median"])])  # a random point has about 100
    assert own == pytest.approx(other, rel=0.2, abs=0.6)


def test_woa_reaches_its_sources_published_means():
    """Mirjalili and Lewis (2016) give 1.41e-30 and 0."""
    for function, reach, published in ((sphere, 100.0, 1.41e-30), (rastrigin, 5.12, 0.0)):
        found = [
            functions.as_published("woa", function, reach, seed).leaders.best.rank
            for seed in range(30)
        ]
        assert np.mean(found) <= published + (1e-13 if function is rastrigin else 0)


def test_every_phase_counts_and_a_shrinking_population_lasts_longer():
    generations = {name: one_run(name, rastrigin).generation for name in ("rao1", "tlbo", "lshade")}
    assert generations["rao1"] == generations["tlbo"] == BUDGET // POPULATION
    assert generations["lshade"] == pytest.approx(BUDGET * np.log(20 / 4) / (20 - 4), rel=0.02)


def test_a_scout_is_one_evaluation():
    scored = []

    def score(x, count):
        jax.debug.callback(lambda count: scored.append(int(count)), count)
        return driver.Scores._make([jnp.ones(len(x))] * 4)

    method, bounds = registry.resolve("abc(limit=3)").method, Bounds(jnp.zeros(2), jnp.ones(2))
    unoptimized_jit(
        lambda: functions.whole_run(method, functions.start(0, 6, 2, 50), bounds, score).used
    )().block_until_ready()
    jax.effects_barrier()
    assert scored == [6, 6, 6, 6, 6, 1, 6, 6, 1, 6]


def test_the_epsilon_ranking_finds_its_way_along_a_narrow_feasible_band():
    """The least x0 on a circle is -1. Feasibility first sticks where it first meets the circle."""

    def score(x, count):
        violation = jnp.maximum(abs(sphere(x) - 1) - 1e-5, 0)
        strict = jnp.where(violation > 0, 1e100 * violation, x[:, 0])
        return driver.Scores(strict, x[:, 0], violation, jnp.where(violation > 0, jnp.inf, x[:, 0]))

    method, bounds = (
        registry.resolve("de(f=0.7)").method,
        Bounds(jnp.full(4, -2.0), jnp.full(4, 2.0)),
    )
    found = []
    for by_epsilon in (True, False):
        run = unoptimized_jit(
            lambda start, e=by_epsilon: functions.whole_run(method, start, bounds, score, e)
        )
        found.append(
            [run(functions.start(k, 20, 4, 6000)).leaders.best_feasible.rank for k in range(5)]
        )
    assert max(found[0]) < -0.999 < np.median(found[1])


def test_spellings_share_one_name():
    assert (
        registry.resolve(" L-SHADE( P=0.20,population=30 )").name == "lshade(p=0.2, population=30)"
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"algorithm": "swarm"}, "Choose from: rao1"),
        ({"algorithm": "pso(inertia=1)"}, "are w, w_end, c1"),
        ({"algorithm": "pso(w=1, w=2)"}, "each given once"),
        ({"algorithm": "pso(w=high)"}, "write w=NUMBER"),
        ({"algorithm": "pso(w=nan)"}, "w: input should be"),
        ({"algorithm": "de(cr=1.5)"}, "cr: input should be less"),
        ({"algorithm": "abc(limit=2.5)"}, "limit: input should be a valid integer"),
        ({"algorithm": "ga(population=1)"}, "population"),
        ({"algorithm": "shade", "population": 3}, "4 or more"),
        ({"algorithm": 7}, "is no algorithm"),
        ({"algorithm": lambda a, b: 0}, "a function of one task"),
        ({"evaluations": 40}, "first population"),
        ({"evaluations": 400, "generations": 9}, "not both"),
    ],
)
def test_bad_settings_are_refused(options, words):
    with pytest.raises(jaxopf.InputError, match=words):
        jaxopf.solve("ieee30", **options)
