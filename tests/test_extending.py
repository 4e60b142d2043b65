"""Users' own terms, limits and algorithms."""

import numpy as np
import pytest

import jaxopf
from tests.references import THREE_BUS

PLUGIN = """
import jax
import jax.numpy as jnp
import jaxopf

terms = {"imbalance": lambda state: (state.pg_mw[1] - state.pg_mw[2]) ** 2}
constraints = {"corridor": lambda state: (state.p_from_mw[1] - 55) / 100}

def init(key, x, bounds):
    return x[0], jnp.inf

def step(key, state, x, fitness, bounds):
    better = fitness.min() < state[1]
    best = jnp.where(better, x[fitness.argmin()], state[0]), jnp.minimum(fitness.min(), state[1])
    return best, best[0] + 0.03 * (bounds.upper - bounds.lower) * jax.random.normal(key, x.shape)

algorithms = [jaxopf.Algorithm("climb", init, step)]
"""


def test_a_plugin_works_through_a_study_file_and_in_a_sweep(cli, write, tmp_path):
    study = write(
        "study.toml",
        f"""case = '{THREE_BUS}'
        objective = "cost + 0.05*imbalance"
        constraints = ["corridor"]
        search = {{ algorithm = "climb", population = 16, generations = 40 }}""",
    )
    options = [study, "--plugin", write("mine.py", PLUGIN), "--json"]
    found = cli("solve", *options).json
    pg = found["controls"]["pg_mw"]
    assert found["status"] == "optimal" and found["settings"]["algorithm"] == "climb"
    assert found["objective"] == pytest.approx(
        found["metrics"]["cost"] + 0.05 * (pg[1] - pg[2]) ** 2
    )
    assert found["tables"]["branch"]["p_from_mw"][1] == pytest.approx(55, abs=1e-4)
    assert 0 < found["runs"][0]["search_objective"] / found["objective"] - 1 < 0.01
    assert (
        cli(
            "sweep", *options, "--out", tmp_path / "sweep", "--load-scale", "0.9,1", "--no-refine"
        ).status
        == 0
    )
    table = jaxopf.load_result(tmp_path / "sweep").table
    assert table.objective[1] == found["runs"][0]["search_objective"] and "imbalance" in table


def test_the_state_follows_the_cases_rows():
    probes = {
        name: lambda state, name=name: getattr(state, name)[-2] for name in jaxopf.State._fields[:8]
    }
    problem = jaxopf.load(THREE_BUS.with_name("awkward.m"), terms=probes)
    result = jaxopf.check(problem, (problem.lower + problem.upper) / 2)
    expected = {**result.branch.iloc[-2], **result.bus.iloc[-2], **result.gen.iloc[-2]}
    expected["va_rad"] = np.deg2rad(expected["va_deg"])
    assert {name: result.metrics[name] for name in probes} == pytest.approx(
        {name: expected[name] for name in probes}
    )


def test_faulty_functions_are_refused_before_any_compile():
    with pytest.raises(jaxopf.InputError, match="'t' must return one number"):
        jaxopf.load(THREE_BUS, terms={"t": lambda state: state.vm_pu})
    with pytest.raises(
        jaxopf.InputError, match=r"'c' must be a JAX function.*no attribute 'volts'"
    ):
        jaxopf.load(THREE_BUS, constraints={"c": lambda state: state.volts})
    shrinking = jaxopf.Algorithm("shrink", lambda *_: (), lambda key, state, x, *_: (state, x[1:]))
    with pytest.raises(jaxopf.InputError, match="'shrink' must be JAX functions"):
        jaxopf.solve(THREE_BUS, algorithm=shrinking)
