"""`evaluate` and `simulate` with each candidate's own loads, and their derivatives."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopf
from jaxopf.runtime.hardware import Hardware, select
from tests import derivatives, oracle, replay
from tests.compiling import unoptimized, unoptimized_jit
from tests.references import THREE_BUS

BATTERY = {"initial": 0.5, "charge_efficiency": 0.95, "discharge_efficiency": 0.9}
STUDIES = {
    "secured": {
        "taps": {"branches": [3]},
        "compensators": {"buses": [3], "range_mvar": [0, 20]},
        "loads": {"exponents": [1.5, 3.0]},
        "secure": [1],
    },
    "periods": {
        "periods": {"load": [0.8, 1.0, 0.9], "hours": [1, 2, 1]},
        "storage": {1: {"bus": 3, "power_mw": 40, "energy_mwh": 10} | BATTERY},
        "generator": {2: {"ramp_mw_per_hour": 1}},
        "place": {
            "generator": {"count": 1, "buses": [2, 3], "pg_mw": [0, 20], "follows": [0.2, 1, 0.5]}
        },
    },
}


def small_case():
    """With a load bus."""
    case = oracle.read_plain_case(THREE_BUS)
    case["bus"][2, 1:3] = 1, 90
    return case | {"gen": case["gen"][:2], "gencost": case["gencost"][:2]}


@cache
def load(name, wide=False):
    device = Hardware(select("cpu").devices[:1], 2**28) if wide else "cpu"
    return jaxopf.load(small_case(), device=device, **STUDIES[name])


@unoptimized
@pytest.mark.parametrize("name", STUDIES)
def test_each_lane_is_pypowers_flow_at_its_own_loads(name):
    problem = load(name)
    x, pd_mw, qd_mvar = derivatives.lanes(problem, 3)
    x = np.asarray(problem.repair(x))
    found = problem.simulate(x, pd_mw, qd_mvar)
    for lane in range(3):
        controls = jaxopf.check(problem, x[lane]).controls
        for period, factor in enumerate(STUDIES[name].get("periods", {}).get("load", [1])):
            at = (lane, period) if name == "periods" else lane
            case = small_case()
            case["bus"][:, 2:4] = np.c_[pd_mw[at], qd_mvar[at]] / factor
            theirs = replay.replay(case, STUDIES[name], controls)
            flow = theirs.flows[period]
            assert_allclose(found.state.vm_pu[at], flow["bus"][:, 7], atol=1e-7)
            assert_allclose(found.state.va_rad[at], np.deg2rad(flow["bus"][:, 8]), atol=1e-7)
            assert_allclose(found.state.pg_mw[at], flow["gen"][:, 1], atol=1e-5)
            assert_allclose(found.state.q_to_mvar[at], flow["branch"][:, 16], atol=1e-5)
        if name == "secured":
            assert_allclose(found.objective[lane], theirs.terms["cost"], rtol=1e-8)
            assert_allclose(found.excess[lane].max().clip(0), theirs.excess, atol=1e-7)
    scores = problem.evaluate(x, pd_mw, qd_mvar)
    assert_allclose(scores.objective, found.objective, rtol=1e-9)
    assert_allclose(scores.violation, found.excess.max(1).clip(0), atol=1e-8)
    assert np.array_equal(scores.feasible, found.feasible)


@unoptimized
@pytest.mark.parametrize("name", STUDIES)
def test_the_rows_of_limits_are_those_that_a_check_names(name):
    problem = load(name)
    x, *_ = derivatives.lanes(problem, 3)
    x[0], x[1] = problem.upper + 0.01, problem.lower - 0.01
    x[:, np.char.startswith(problem.names, "dg_site")] = 3
    found = problem.simulate(x, problem.pd_mw, problem.qd_mvar)
    assert np.isfinite(found.excess).all() and not problem.limits.duplicated().any()
    for own, excess in zip(x, np.asarray(found.excess), strict=True):
        broken = problem.limits.assign(excess=excess)[excess > 1e-6]
        ours = {row[1:-1]: row.excess for row in broken.itertuples()}
        theirs = {
            tuple(limit.get(key) or 0 for key in problem.limits): limit["excess_pu"]
            for limit in jaxopf.check(problem, own).violations
        }
        assert ours == pytest.approx(theirs, abs=1e-7)
    assert (found.excess[0] > 0).sum() > 3


@unoptimized
def test_loads_broadcast_and_the_studys_own_stand_in():
    problem = load("secured")
    x, pd_mw, qd_mvar = derivatives.lanes(problem, 3)
    whole = problem.evaluate(x[:2, None], pd_mw, qd_mvar).objective
    assert whole.shape == (2, 3)
    assert_allclose(whole[1], problem.evaluate(x[1], pd_mw, qd_mvar).objective, rtol=1e-9)
    alone = problem.evaluate(x, pd_mw=pd_mw), problem.evaluate(x, qd_mvar=qd_mvar)
    both = problem.evaluate(x, pd_mw, problem.qd_mvar), problem.evaluate(x, problem.pd_mw, qd_mvar)
    assert_allclose([e.fitness for e in alone], [e.fitness for e in both], rtol=1e-7)
    assert problem.simulate(x[:0], pd_mw[:0], qd_mvar[:0]).excess.shape == (0, len(problem.limits))


@pytest.mark.parametrize(
    ("name", "loads", "message"),
    [
        ("secured", {"pd_mw": np.ones(4)}, r"pd_mw has shape \(4,\).* 3 rows of the bus table"),
        ("secured", {"qd_mvar": 1.0}, r"qd_mvar has shape \(\)"),
        ("secured", {"qd_mvar": ["a", 1, 2]}, "qd_mvar must be an array of numbers"),
        ("secured", {"pd_mw": np.ones((5, 3))}, r"do not fit each other: x \(2,\), pd_mw \(5,\)"),
        ("periods", {"pd_mw": np.ones(3)}, "last two axes must hold the 3 periods and the 3 rows"),
        ("secured", {"pd_mw": np.broadcast_to(1.0, (10**8, 1, 3))}, "Split the batch"),
    ],
)
def test_wrong_loads_are_refused_by_name(name, loads, message):
    problem = load(name)
    with pytest.raises(jaxopf.InputError, match=message):
        problem.simulate([problem.lower] * 2, **loads)


@unoptimized
def test_a_load_that_is_not_finite_fails_its_own_candidate_with_a_gradient_of_0():
    problem = load("secured")
    x, pd_mw, qd_mvar = derivatives.lanes(problem, 7)
    clean = problem.evaluate(x, pd_mw, qd_mvar).fitness
    pd_mw[0, 0], pd_mw[1, 2], qd_mvar[2, 1], qd_mvar[3, 0] = np.inf, np.nan, -np.inf, np.nan
    pd_mw[4, 2] = 1e9
    one = jax.value_and_grad(lambda *given: problem.evaluate(*given).fitness, (0, 1, 2))
    fitness, slopes = unoptimized_jit(jax.vmap(one))(x, pd_mw, qd_mvar)
    for found in (fitness, problem.evaluate(x, pd_mw, qd_mvar).fitness):
        assert_allclose(found, np.r_[[np.inf] * 5, clean[5:]], rtol=1e-7)
    for slope in slopes:
        assert not slope[:5].any() and np.isfinite(slope).all() and slope[5:].any(1).all()
    failed = problem.simulate(x[:3], pd_mw[:3], qd_mvar[:3])
    assert np.isnan(failed.state.vm_pu).all() and np.isinf(failed.excess).all()


@unoptimized
@pytest.mark.parametrize(
    ("name", "wide", "check"),
    [
        ("secured", False, derivatives.check_forward),
        ("secured", True, derivatives.check_reverse),
        ("periods", False, derivatives.check_second),
        ("periods", False, derivatives.check_reverse),
    ],
)
def test_derivatives_are_the_finite_differences(name, wide, check):
    problem = load(name, wide)
    inputs = derivatives.lanes(problem, 3)
    check(lambda *given: derivatives.mixed(problem.simulate(*given)), inputs, unoptimized_jit)


def test_a_gradients_memory_grows_only_with_its_inputs_and_outputs():
    problem = load("periods")
    slope = unoptimized_jit(jax.grad(lambda x: problem.evaluate(x).fitness.sum()))
    x = jax.ShapeDtypeStruct((2**20, len(problem.names)), jnp.float64)
    used = slope.lower(x).compile().memory_analysis()
    assert used.temp_size_in_bytes < 1.5 * used.output_size_in_bytes
