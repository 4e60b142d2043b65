"""Optimizers in plain Python, and those of other libraries."""

import numpy as np
import pytest

import jaxopf
from jaxopf.engine.user_code import PARTIAL, python_fingerprint
from tests.compiling import unoptimized
from tests.references import THREE_BUS
from tests.search.test_libraries import LOWER, UPPER, bowl, run


def hill_climb(task):
    x = task.rng.uniform(task.lower, task.upper, (20, len(task.lower)))
    fitness = task(x)
    while True:
        spread = 0.3 * (1 - task.used / task.evaluations) ** 2 * (task.upper - task.lower)
        trial = x[fitness.argmin()] + spread * np.random.standard_normal(x.shape)
        found = task(trial)
        better = found < fitness
        x[better], fitness[better] = trial[better].clip(task.lower, task.upper), found[better]


def test_a_numpy_loop_is_searched_judged_and_repeats():
    first, again = (
        jaxopf.solve(THREE_BUS, algorithm=hill_climb, evaluations=1010, runs=2) for _ in range(2)
    )
    assert first.status == "optimal" and first.runs.equals(again.runs)
    searched = first.runs.search_objective
    assert searched[0] != searched[1] and searched.max() == pytest.approx(first.objective, rel=1e-2)
    assert first.history["feasible_objective"][:, -1] == pytest.approx(searched.to_numpy())
    assert first.history["fitness"].shape == (2, 21)


def test_what_a_task_gives_and_counts():
    seen = {}

    def probe(task):
        middle = (task.lower + task.upper) / 2
        seen["one"], seen["far"] = task(middle), task(np.tile(task.upper + 9, (20, 1)))
        seen["edge"] = task(list(task.upper))
        try:
            task(np.tile(middle, (50, 1)))
        except Exception:
            seen["swallowed"] = True
        finally:
            seen["used"] = task.used

    result = jaxopf.solve(THREE_BUS, algorithm=probe, evaluations=60, refine=False)
    assert type(seen["one"]) is float and seen["far"].flags.writeable
    assert seen["far"] == pytest.approx(seen["edge"]) and seen["used"] == 60
    assert "swallowed" not in seen and not result.to_dict()["notes"]


def typo(task):
    task(task.rng.uniform(task.lower, task.uper))


@pytest.mark.parametrize("job", ["solve", "sweep", "compare"])
def test_one_that_fails_at_once_stops_the_job_with_its_own_error(job, tmp_path):
    calls = {
        "solve": lambda: jaxopf.solve(THREE_BUS, algorithm=typo, refine=False),
        "sweep": lambda: jaxopf.sweep(
            THREE_BUS, tmp_path, algorithm=typo, load_scale=[1.0], refine=False
        ),
        "compare": lambda: jaxopf.compare(THREE_BUS, typo, evaluations=60, runs=1, out=tmp_path),
    }
    line = typo.__code__.co_firstlineno + 1
    with pytest.raises(jaxopf.InputError, match=rf"'typo'.*'uper' \(test_plain.py, line {line}\)"):
        calls[job]()
    assert not list(tmp_path.rglob("*.parquet"))


def test_candidates_with_nan_get_a_note():
    def leaky(task):
        while True:
            task(np.vstack([np.tile(task.upper, (19, 1)), task.upper * np.nan]))

    with pytest.warns(UserWarning, match=r"held back: 3 of its candidates held NaN \(test_plain"):
        result = jaxopf.solve(THREE_BUS, algorithm=leaky, evaluations=60, refine=False)
    assert result.converged and "NaN" in result.to_dict()["notes"][0]
    assert "‡ leaky" in jaxopf.plot.convergence(result).texts[-1].get_text()


def test_a_sweep_takes_one_and_knows_it_by_its_constants(tmp_path):
    def walk(reach):
        return lambda task: task(task.lower + reach * task.rng.random((20, 5)))

    options = {"load_scale": [1.0], "refine": False}
    row = jaxopf.sweep(THREE_BUS, tmp_path, algorithm=walk(0.5), **options).table.iloc[0]
    assert "the search ended early: after 20 of 7,550 evaluations it returned" in row.reason
    again = jaxopf.sweep(THREE_BUS, tmp_path, algorithm=walk(0.5), **options)
    assert again.complete and "† <lambda>: 1 of 1 runs ended early" in str(again._summary().facts)
    assert "it returned" in jaxopf.plot.algorithms(again).texts[-1].get_text()
    with pytest.raises(jaxopf.InputError, match="differs in the algorithm"):
        jaxopf.sweep(THREE_BUS, tmp_path, algorithm=walk(0.6), **options)


def test_a_fingerprint_follows_helpers_and_admits_what_it_cannot_see():
    def digest(source):
        exec(source, names := {})
        return python_fingerprint(names["mine"])

    source = "F = 0.5\ndef step(x): return F * x + 1\ndef mine(task, n=3): return step(n)"
    changes = [("0.5", "0.6"), ("+ 1", "- 1"), ("n=3", "n=4"), ("def step", "\n# remark\ndef step")]
    found = [digest(source.replace(*change)) == digest(source) for change in changes]
    assert found == [False, False, False, True] and not digest(source).endswith(PARTIAL)
    assert digest(source.replace("0.5", "[0.5]")).endswith(PARTIAL)


@unoptimized
def test_an_algorithm_on_the_device_can_learn_what_is_spent():
    def step(key, state, x, fitness, bounds, spent):
        return state, x.at[:, 0].set(0.1 + spent).at[3, 1].set(np.nan)

    cheaper_later = jaxopf.load(
        THREE_BUS, objective="early", terms={"early": lambda s: -s.pg_mw[1]}
    )
    clock = jaxopf.Algorithm("clock", lambda *_: 0, step)
    start = np.tile([0.1, 0.9, 1.0, 1.0, 1.0], (4, 1))
    with pytest.warns(UserWarning, match="candidates held NaN"):
        result = jaxopf.solve(
            cheaper_later, algorithm=clock, population=4, evaluations=16, start=start, refine=False
        )
    assert -result.history["objective"][0] == pytest.approx([10, 35, 60, 85])


@pytest.mark.extras
@pytest.mark.filterwarnings("ignore")
def test_other_libraries_optimizers_as_classes_and_as_instances():
    from evosax.algorithms import PSO, Sep_CMA_ES
    from pymoo.algorithms.soo.nonconvex.de import DE

    mealpy = pytest.importorskip("mealpy")
    entrants = [
        mealpy.GWO.OriginalGWO,
        mealpy.JA.OriginalJA(epoch=30, pop_size=20),
        DE(pop_size=20),
        PSO,
        Sep_CMA_ES(population_size=20, solution=np.zeros(5)),
    ]
    found = jaxopf.compare(THREE_BUS, entrants, evaluations=600, runs=2, population=20).runs
    assert list(found.algorithm[::2]) == ["OriginalGWO", "OriginalJA", "DE", "PSO", "Sep_CMA_ES"]
    assert found.note.eq("").all() and found.evaluations.eq(600).all()
    assert found.feasible.all() and found.gap.max() < 5e-3 and found.objective.is_unique


@pytest.mark.extras
def test_evosax_is_folded_into_the_box():
    from evosax.algorithms import Sep_CMA_ES

    def inside(x):
        assert (x >= LOWER).all() and (x <= UPPER).all()
        return bowl(x)

    found = run(Sep_CMA_ES, 1000, inside)
    assert not found.note and found.trace[-1, 0] == pytest.approx(1, abs=1e-5)
