"""Users' own terms, limits and algorithms."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxopf
from tests.compiling import unoptimized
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


@unoptimized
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


@pytest.mark.parametrize(
    "limit",
    [
        lambda s: s.pg_mw[0] <= 150,
        lambda s: jnp.all(s.vm_pu < 1.05),
        lambda s: (s.pg_mw <= 150).astype(float),
        lambda s: jnp.array([s.pg_mw[0] - 150, s.pg_mw[1] <= 60]),
    ],
)
def test_a_comparison_is_refused_with_the_right_form(limit):
    with pytest.raises(jaxopf.InputError, match=r"true or false.*write \(state.pg_mw\[0\] - 150"):
        jaxopf.load(THREE_BUS, constraints={"cap": limit})


@pytest.mark.parametrize(
    "function",
    [
        lambda s: s.pg_mw[3],
        lambda s: s.pg_mw[-4],
        lambda s: jnp.hypot(s.p_from_mw, s.q_from_mvar)[11],
        lambda s: s.vm_pu[jnp.array([1, 3])].sum(),
        lambda s: s.vm_pu.at[7].set(0).sum(),
    ],
)
@pytest.mark.parametrize("role", ["terms", "constraints"])
def test_an_index_past_the_end_is_refused(function, role):
    with pytest.raises(jaxopf.InputError, match="'mine' reads past the end"):
        jaxopf.load(THREE_BUS, **{role: {"mine": function}})


def test_sound_indices_and_comparisons_are_accepted():
    limits = {
        "masked": lambda s: jnp.where(s.pg_mw > 50, s.qg_mvar, 0.0) - (s.vm_pu > 1) * 5,
        "looked_up": lambda s: jnp.array([1.0, 2.0])[jnp.searchsorted(jnp.ones(2), s.pg_mw[-3])],
        "curve": lambda s: jnp.interp(s.pg_mw[s.vm_pu.argmax()], jnp.arange(3.0), jnp.ones(3)),
    }
    assert jaxopf.load(THREE_BUS, constraints=limits).names


def test_a_changed_constant_is_seen_in_the_same_process():
    price = {"now": 1.0}
    problem = jaxopf.load(THREE_BUS, terms={"paid": lambda state: price["now"] * state.pg_mw[1]})
    x = (problem.lower + problem.upper) / 2
    assert jaxopf.check(problem, x).metrics["paid"] == pytest.approx(65)
    price["now"] = 2.0
    assert jaxopf.check(problem, x).metrics["paid"] == pytest.approx(130)
