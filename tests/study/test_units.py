"""Wind and sun, added units, and a fixed dispatch."""

from itertools import pairwise

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxopf
from jaxopf.model.costs import expected_cost, marginal_cost
from jaxopf.study.solved.grid import by_period, stacked_with_controls
from tests import oracle
from tests.references import FOUR_BUS, THREE_BUS

PRICES = {"direct": 1.6, "reserve": 3, "penalty": 1.5}
WIND = {"rating_mw": 75, "scale": 9, **PRICES}
SOLAR = {"rating_mw": 50, "mu": 6, "sigma": 0.6, **PRICES}
ADDED = {"bus": 4, "pg_mw": [0, 30], "qg_mvar": [-10, 10], "cost": [0.01, 9, 0]}


def renewable(**unit):
    (units,) = jaxopf.load(THREE_BUS, generator={2: unit})._study.model.active_cost.renewables
    return units


@pytest.mark.parametrize(
    ("unit", "costs"),
    [
        ({"wind": WIND}, [43.118522, 67.283352, 155.067568]),
        ({"solar": SOLAR}, [45.248854, 56.805768, 150.913798]),
    ],
)
def test_the_benchmarks_expected_costs(unit, costs):
    power = np.array([[0.0, 20, 50]])
    found = jax.jit(expected_cost)(renewable(**unit), power) + 1.6 * power
    np.testing.assert_allclose(found[0], costs, atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_costs_and_slopes_match_quadrature(seed):
    rng = np.random.default_rng(seed)
    if seed % 2:
        shape, scale, cut_in = rng.uniform(1, 4), rng.uniform(5, 14), float(seed - 1)
        units = renewable(wind=WIND | {"shape": shape, "scale": scale, "cut_in": cut_in})
        density, corners = stats.weibull_min(shape, scale=scale).pdf, [0, cut_in, 16, 25, 200]

        def output(v):
            return 75 * np.clip((v - cut_in) / (16 - cut_in), 0, 1) * (v <= 25)
    else:
        mu, sigma, capped = rng.uniform(4.5, 6.5), rng.uniform(0.3, 0.8), seed == 2
        units = renewable(solar=SOLAR | {"mu": mu, "sigma": sigma, "capped": capped})
        density, corners = stats.lognorm(sigma, scale=np.exp(mu)).pdf, [0, 120, 800, 5e3, 1e6]

        def output(g):
            return min(50 * g / 800 * min(g / 120, 1), 50 if capped else np.inf)

    def exact(s):
        def cost(v):
            return (3 * max(s - output(v), 0) + 1.5 * max(output(v) - s, 0)) * density(v)

        return sum(integrate.quad(cost, a, b, limit=200)[0] for a, b in pairwise(corners))

    power = np.array([[-5, 3, 31, 49, 90.0]])
    cost = jax.jit(expected_cost)
    np.testing.assert_allclose(cost(units, power)[0], list(map(exact, power[0])), rtol=2e-6)
    slope = (cost(units, power + 1e-4) - cost(units, power - 1e-4)) / 2e-4
    np.testing.assert_allclose(jax.jit(marginal_cost)(units, power), slope, atol=1e-6)


def test_renewables_and_clean_units_emit_nothing_and_a_lost_curve_is_noted():
    curve = {"alpha": 4.0, "beta": 0.0, "gamma": 0.0}
    units = {1: {"emission": curve}, 2: {"wind": WIND, "emission": curve}, 3: {"emission": "none"}}
    with pytest.warns(jaxopf.UnmodelledWarning, match="generator 2 runs on wind or sun"):
        problem = jaxopf.load(THREE_BUS, generator=units, objective="emission")
    assert problem._study.model.emission[0].tolist() == [4, 0, 0] and problem.upper[0] == 0.75


@pytest.mark.parametrize("dispatch", ["free", "fixed"])
def test_an_added_unit_and_a_fixed_dispatch_match_pypower(dispatch, tmp_path):
    case = oracle.read_plain_case(FOUR_BUS)
    case["gen"] = np.vstack([case["gen"], [4, 0, 0, 10, -10, 1, 100, 1, 30, 0, *[0] * 11]])
    case["gencost"] = np.vstack([case["gencost"], [2, 0, 0, 3, 0.01, 9, 0]])
    case["bus"][3, 1], added = 2, ADDED
    if dispatch == "fixed":
        case["gen"][1:, 8:10], added = [[60], [12]], ADDED | {"pg_mw": 12}
    problem = jaxopf.load(FOUR_BUS, generator={3: added}, dispatch=dispatch)
    assert len(problem.names) == (3 if dispatch == "fixed" else 5)
    result = jaxopf.solve(problem, generations=0)
    assert result.objective == pytest.approx(oracle.optimum(case)["f"], rel=1e-7)
    assert jaxopf.check(problem, result).objective == pytest.approx(result.objective)
    if dispatch == "fixed":
        with pytest.raises(jaxopf.InputError, match="generator 2 is not what the study fixes"):
            jaxopf.check(problem, result.controls | {"pg_mw": [0, 61, 12]})
        assert jaxopf.check(problem, {"vg_pu": result.controls["vg_pu"]}).feasible


@pytest.mark.parametrize(
    ("generator", "message"),
    [
        ({4: ADDED}, "next free row, which is 3"),
        ({2: ADDED}, "next free row"),
        ({3: ADDED | {"bus": 9}}, "no bus 9"),
        ({3: {"bus": 4}}, "needs the ranges"),
        ({2: {"wind": WIND, "solar": SOLAR}}, "not both"),
        ({2: {"wind": WIND | {"cut_out": 10}}}, "speeds must rise"),
        ({2: {"wind": WIND, "pg_mw": [0, 80]}}, "between 0 and the rating"),
        ({2: {"wind": {"rating_mw": 5}}}, "generator.2.wind.direct: field required"),
    ],
)
def test_a_unit_that_cannot_be_is_refused(generator, message):
    with pytest.raises(jaxopf.InputError, match=message):
        jaxopf.load(FOUR_BUS, generator=generator)


def test_a_fixed_output_past_its_limit_and_a_free_unit_are_noted():
    with pytest.warns(jaxopf.UnmodelledWarning, match="Pg of generator 2 is past a limit"):
        jaxopf.load(FOUR_BUS, dispatch="fixed", generator={2: {"pg_mw": [5, 50]}})
    with pytest.warns(jaxopf.UnmodelledWarning, match="generator 3 has no cost"):
        jaxopf.load(FOUR_BUS, generator={3: ADDED | {"cost": None}})


def test_a_fixed_unit_gives_what_is_available_in_each_period():
    units = {2: {"available": [1, 0.25, 0]}}
    study = jaxopf.load(THREE_BUS, dispatch="fixed", generator=units)._study
    stacked = stacked_with_controls(study, study.model.controls.upper)
    expected = np.array([[60, 40], [30, 40], [0, 40]])
    assert by_period(study, stacked.gen)[:, 1:, 1] == pytest.approx(expected)
    for power in study.model.fixed_pg:  # by unit, and by bus
        np.testing.assert_allclose(100 * power[power.any(1)].T, expected)
