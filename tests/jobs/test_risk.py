"""`[uncertainty]`: the risk of a dispatch, and a dispatch that keeps a risk."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxopf
from bench.common import case_path
from jaxopf.runtime.hardware import Hardware, select
from tests import oracle
from tests.compiling import unoptimized
from tests.engine.test_loads_as_inputs import small_case
from tests.references import DATA, THREE_BUS

WIND = {"rating_mw": 60, "scale": 9, "direct": 1.6, "reserve": 3, "penalty": 1.5}
SUN = {"rating_mw": 50, "mu": 6, "sigma": 0.6, "direct": 1.6, "reserve": 3, "penalty": 1.5}
LOADS = {"load_std": 0.1, "balance": "pmax", "samples": 4000}


def two_buses(lowest_pu=0.97):
    """A lossless line feeds 100 MW at a power factor of 1."""
    case = oracle.read_plain_case(THREE_BUS)
    case = case | {name: case[name][:rows].copy() for name, rows in (("bus", 2), ("branch", 1))}
    case["bus"][1, [1, 2, 3, 12]], case["branch"][0, 2:6] = (1, 100, 0, lowest_pu), (0, 0.2, 0, 0)
    case["gen"][0, [3, 5, 8]] = 1000, 1, 1000
    return case | {"gen": case["gen"][:1], "gencost": case["gencost"][:1]}


def tight_case():
    """The cheap unit is at its Pmax at the optimum."""
    case = small_case()
    case["gen"][0, 8], case["gencost"][1, 5] = 90, 20
    return case


def probabilities(risk):
    return {(limit["name"], limit["side"]): limit["probability"] for limit in risk["limits"]}


@unoptimized
@pytest.mark.parametrize(("sampling", "error"), [("random", 0.008), ("lhs", 2e-4), ("sobol", 3e-4)])
def test_two_buses_have_the_closed_form(sampling, error):
    keys = {"load_std": 0.2, "samples": 20_000, "sampling": sampling}
    risk = jaxopf.power_flow(two_buses(), uncertainty=keys).risk
    most_pu = 0.97 * np.sqrt(1 - 0.97**2) / 0.2  # P = V sin(angle) / x, and V = cos(angle)
    expected = stats.norm.sf(most_pu, 1, 0.2)
    assert probabilities(risk)["V at bus 2", "min"] == pytest.approx(expected, abs=error)
    assert risk["any_interval"][0] < expected < risk["any_interval"][1]
    assert_allclose(risk["gen"]["pg_p95_mw"], stats.norm.ppf(0.95, 100, 20), rtol=0.01)
    assert_allclose([risk["gen"]["pg_mean_mw"], risk["gen"]["pg_std_mw"]], [[100], [20]], rtol=0.02)


@unoptimized
def test_a_sample_past_the_nose_counts_as_breaking_a_limit():
    case = two_buses(lowest_pu=0.1)
    case["bus"][1, 2] = 200
    risk = jaxopf.power_flow(case, uncertainty={"load_std": 0.2, "samples": 20_000}).risk
    assert risk["diverged"] / 20_000 == pytest.approx(stats.norm.sf(250, 200, 40), abs=0.007)
    assert risk["any"] == pytest.approx(risk["diverged"] / 20_000, abs=1e-4)
    assert np.isfinite(risk["metrics"]["cost"]["p95"])


@unoptimized
@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_tables_samples_are_pypowers(is_weighted):
    rng, case = np.random.default_rng(0), tight_case()
    case["bus"][2, 12], case["branch"][1, 5] = 0.975, 52
    table = pd.DataFrame({"pd_2": rng.normal(50, 15, 60), "pd_3": rng.normal(90, 15, 60)})
    weights = rng.dirichlet(np.ones(60)) if is_weighted else np.full(60, 1 / 60)
    given = table.assign(probability=weights) if is_weighted else table
    problem = jaxopf.load(case, uncertainty={"table": given, "balance": "pmax"})
    risk, flows = jaxopf.check(problem, [0.6, 1.02, 1.01]).risk, []
    for loads in table.to_numpy():
        own = {key: np.copy(value) for key, value in case.items()} | {
            "version": "2",
            "baseMVA": 100,
        }
        own["bus"][1:, 3] *= loads / own["bus"][1:, 2]
        own["bus"][1:, 2], own["gen"][1, 1] = loads, 60 + (loads.sum() - 140) * 120 / (90 + 120)
        flows.append(oracle.power_flow(own))
    bus, gen, branch = (
        np.array([flow[name] for flow in flows]) for name in ("bus", "gen", "branch")
    )
    excess = {
        ("V at bus 3", "min"): 0.975 - bus[:, 2, 7],
        ("P of slack generator 1 (bus 1)", "max"): gen[:, 0, 1] - 90,
        ("flow on branch 2 (1-3), from end", "max"): np.hypot(*branch[:, 1, 13:15].T) - 52,
    }
    found = {(limit["name"], limit["side"]): limit for limit in risk["limits"]}
    for key, own in excess.items():
        wanted = weights @ (own > 0), np.average(own, weights=weights * (own > 0)), own.max()
        keys = "probability", "mean_excess", "worst_excess"
        assert_allclose([found[key][each] for each in keys], wanted, rtol=1e-4)
    assert risk["any"] == pytest.approx(weights @ [oracle.worst_excess(f) > 1e-6 for f in flows])
    loss = (branch[..., 13] + branch[..., 15]).sum(1)
    assert risk["metrics"]["loss"]["mean"] == pytest.approx(weights @ loss, rel=1e-6)
    assert risk["metrics"]["loss"]["p95"] == pytest.approx(
        np.quantile(loss, 0.95, weights=weights, method="inverted_cdf"), rel=1e-6
    )
    assert_allclose(risk["bus"]["vm_mean_pu"], weights @ bus[..., 7], atol=1e-8)


@unoptimized
@pytest.mark.parametrize("correlation", [-1.0, 0.0, 0.6])
def test_loads_have_their_spread_and_correlation(correlation):
    case = small_case()
    case["branch"][:, 2] = 0  # so that the units give the load
    keys = LOADS | {"load_correlation": correlation}
    units = {1: {"participation": 1}, 2: {"participation": 3}}
    study = {"bus": {2: {"load_std": 0.3}}, "generator": units}
    problem = jaxopf.load(case, uncertainty=keys | {"balance": "slack"}, **study)
    spread = jaxopf.check(problem, [0.6, 1.02, 1.01]).risk["gen"]["pg_std_mw"]
    total = np.sqrt(15**2 + 9**2 + 2 * correlation * 15 * 9)
    assert_allclose(spread, [total / 4, 3 * total / 4], rtol=0.04)


@unoptimized
def test_wind_and_sun_follow_their_own_distributions_and_cost_what_is_expected():
    case = oracle.read_plain_case(THREE_BUS)
    case["gen"][0, 8], case["gencost"][0, 4], case["branch"][:, 2] = 400, 0, 0
    units = {2: {"wind": WIND}, 3: {"solar": SUN}}
    problem = jaxopf.load(case, generator=units, uncertainty={"samples": 20_000, "sampling": "lhs"})
    result = jaxopf.check(problem, [0.3, 0.2, 1, 1, 1])
    gen, shares = result.risk["gen"], [0.5, 0.95]
    speed, light = stats.weibull_min(2, scale=9), stats.lognorm(0.6, scale=np.exp(6))
    wind = np.interp(speed.ppf(shares[0] - speed.sf(25)), [3, 16], [0, 60])
    assert_allclose(gen["pg_p50_mw"][1:], [wind, 50 * light.ppf(0.5) / 800], rtol=2e-3)
    assert gen["pg_p95_mw"][2] == pytest.approx(50 * light.ppf(0.95) / 800, rel=2e-3)
    assert not any("generator 3" in name for name, _ in probabilities(result.risk))
    made_up = 10 * (30 + 20 - sum(gen["pg_mean_mw"][1:]))  # by the slack, at its price
    assert result.risk["metrics"]["cost"]["mean"] == pytest.approx(result.objective + made_up, 1e-4)


@unoptimized
def test_a_noisy_unit_stays_in_its_range_and_one_on_a_load_bus_keeps_its_q(write):
    text = THREE_BUS.read_text().replace("3\t2\t150", "3\t1\t150").replace("3\t40\t0", "3\t95\t7")
    write("grid.m", text)
    study = write("study.toml", 'case = "grid.m"\n[uncertainty]\n[generator.3]\npg_std = 0.2')
    flow = jaxopf.power_flow(study)
    gen = pd.DataFrame(flow.risk["gen"]).iloc[2]
    assert_allclose([gen.pg_p05_mw, gen.pg_p95_mw], [stats.norm.ppf(0.05, 95, 19), 100], rtol=0.02)
    assert_allclose([gen.qg_mean_mvar, gen.qg_std_mvar], [7, 0], atol=1e-4)
    assert flow.risk["bus"]["vm_p50_pu"][2] == pytest.approx(flow.bus.vm_pu[3], abs=3e-4)


def test_118_buses_reach_the_reference_values():
    """Those are from IPOPT and lightsim2grid, with other samples."""
    keys = {"load_std": 0.05, "load_correlation": 0.3}
    flow = jaxopf.power_flow(case_path("case118"), uncertainty=keys | {"samples": 100_000}).risk
    loss = [flow["metrics"]["loss"][key] for key in ("mean", "std", "p05", "p95")]
    assert_allclose(loss, [133.85, 8.35, 121.68, 148.89], atol=0.25)
    assert flow["bus"]["vm_std_pu"][52] == pytest.approx(0.00105, abs=2e-5)
    keys |= {"balance": "pmax", "risk": 0.05}
    safe = jaxopf.solve(jaxopf.load(case_path("case118"), uncertainty=keys), generations=0)
    plain = safe.risk["plain"]
    assert safe.status == "optimal" and plain["objective"] == pytest.approx(129_660.69, abs=0.01)
    assert safe.objective - plain["objective"] == pytest.approx(129_702.49 - 129_660.69, rel=0.15)
    assert 0.045 < safe.risk["limits"][0]["probability"] < 0.06 and plain["any"] > 0.99
    jointly = jaxopf.load(case_path("case118"), uncertainty=keys | {"joint": True})
    found = jaxopf.solve(jointly, generations=0)
    assert found.risk["any"] == pytest.approx(0.05, abs=0.009)
    assert "each side of Q at bus 92" in found.to_dict()["notes"][-1]


@pytest.fixture(scope="module")
def safe():
    problem = jaxopf.load(tight_case(), uncertainty=LOADS | {"risk": 0.05})
    return problem, jaxopf.solve(problem, runs=2, generations=30)


def test_a_safe_dispatch_keeps_its_risk_on_fresh_samples_and_repeats(safe):
    problem, result = safe
    assert result.status == "optimal" and result.objective > result.risk["plain"]["objective"]
    # The slack takes 90 / 210 of the change in load, and a little loss.
    margin = stats.norm.ppf(0.95) * np.hypot(5, 9) * 90 / 210
    assert 90 - result.gen.pg_mw[1] == pytest.approx(margin, rel=0.12)
    assert (result.runs.search_objective >= result.objective - 1e-3).all()  # it had the margins
    again = jaxopf.check(problem, result)
    assert again.feasible and again.risk["any"] == result.risk["any"]
    assert jaxopf.solve(problem, runs=2, generations=30).risk == result.risk
    other = jaxopf.load(tight_case(), uncertainty=LOADS | {"seed": 1})
    assert jaxopf.check(other, result).risk["metrics"] != result.risk["metrics"]


def test_a_dispatch_clearly_over_its_risk_is_not_feasible(safe, tmp_path):
    plain = jaxopf.solve(jaxopf.load(tight_case()), generations=0)
    found = jaxopf.check(safe[0], plain)
    assert not found.feasible and found.status == "infeasible" and not found.violations
    assert "P of slack generator 1 (bus 1) (max) in " in found.to_dict()["reason"]
    found.export(tmp_path / "plain.m")
    assert "NOT FEASIBLE: the risk is over 5%" in (tmp_path / "plain.m").read_text()


def test_where_no_margins_can_do_it_the_limit_is_named():
    case = tight_case()
    case["gen"][0, 9] = 85
    result = jaxopf.solve(jaxopf.load(case, uncertainty=LOADS | {"risk": 0.05}), generations=0)
    assert not result.feasible and not result.runs.feasible.any()
    assert "as P of slack generator 1 (bus 1) spreads wider" in result.to_dict()["reason"]


def test_every_contestant_has_the_margins(safe):
    with pytest.warns(UserWarning, match="runs"):
        found = jaxopf.compare(safe[0], ["rao3", "rao1"], evaluations=1550, runs=2)
    assert list(found.optima.values()) == pytest.approx([safe[1].objective], rel=1e-7)
    assert (found.runs.objective >= safe[1].objective - 1e-3).all()


def test_it_is_saved_and_drawn(safe, tmp_path):
    safe[1].save(tmp_path)
    assert jaxopf.load_result(tmp_path).risk == safe[1].risk
    page = jaxopf.write_report(tmp_path).read_text()
    titles = (
        "Riskiest limits",
        "Voltages over the",
        "Cost over the",
        "Loss over the",
        "Plain optimum",
    )
    assert all(title in page for title in titles)
    with pytest.raises(jaxopf.InputError, match="no term 'emission'"):
        jaxopf.plot.distribution(safe[1], term="emission")
    with pytest.raises(jaxopf.InputError, match="no samples to plot"):
        jaxopf.plot.riskiest_limits(jaxopf.power_flow(THREE_BUS))


def test_a_stored_risk_opens():
    risk = jaxopf.load_result(DATA / "stored" / "v1" / "risk").risk
    assert risk["target"] == 0.05 and risk["limits"][0]["side"] == "max"
    assert sum(risk["metrics"]["cost"]["shares"]) == pytest.approx(1)


@unoptimized
def test_the_gpus_form_draws_the_same_samples(safe):
    wide = Hardware(select("cpu").devices[:1], 2**28)
    found = jaxopf.power_flow(tight_case(), uncertainty=LOADS, device=wide).risk
    wanted = jaxopf.power_flow(tight_case(), uncertainty=LOADS).risk
    assert probabilities(found) == pytest.approx(probabilities(wanted))
    assert_allclose(found["bus"]["vm_p05_pu"], wanted["bus"]["vm_p05_pu"], atol=1e-6)


@unoptimized
def test_placed_sun_over_periods_keeps_its_risk_in_each():
    sun = {"count": 1, "buses": [2, 3], "pg_mw": [0, 20], "follows": [0.2, 1, 0.5]}
    study = {"periods": {"load": [0.8, 1.0, 0.9]}, "place": {"generator": sun}}
    problem = jaxopf.load(tight_case(), uncertainty=LOADS | {"risk": 0.1}, **study)
    result = jaxopf.solve(problem, generations=0)
    slack = [own for own in result.risk["limits"] if own["kind"] == "p" and own["side"] == "max"]
    assert result.feasible and sorted(own["period"] for own in slack) == [1, 2, 3]
    assert [own["probability"] for own in slack] == pytest.approx([0.1] * 3, abs=0.02)
    assert len(result.risk["bus"]["period"]) == 9 and jaxopf.plot.voltage_spread(result)


@pytest.mark.parametrize(
    ("keys", "study", "message"),
    [
        ({"risk": 0.001, "samples": 5000}, {}, "5,000 samples are too few .* at least 10,000"),
        ({"load_std": 5}, {}, "load_std: give a share"),
        ({"load_std": 0}, {}, "nothing is uncertain"),
        ({"load_correlation": 1.2}, {}, "load_correlation"),
        ({"load_correlation": -0.6}, {"bus": {1: {"pd_mw": 5}}}, "3 loads cannot .* least is -0.5"),
        ({}, {"generator": {2: {"participation": 0}}}, "participations of generator 2 add up to 0"),
        ({"balance": "pmax"}, {"generator": {2: {"participation": 1}}}, "both share out"),
        ({}, {"generator": {2: {"participation": 1, "pg_std": 0.1}}}, "cannot take part"),
        ({}, {"generator": {1: {"wind": WIND}}}, "generator 1 is a slack"),
        ({}, {"generator": {2: {"pg_std": 0.1}}, "dispatch": "fixed"}, 'dispatch = "fixed"'),
        ({"risk": 0.05}, {"generator": {1: {"zones_mw": [[20, 30]]}}}, "generator 1 .* zones_mw"),
        ({"table": pd.DataFrame({"load_scale": [1, 2]})}, {}, "Leave out uncertainty.load_std"),
        ({"table": 3}, {}, "must be the path of a table"),
        ({"sampling": "lhs", "samples": 10**8}, {"bus": {1: {"pd_mw": 5}}}, 'limit for "lhs"'),
        (None, {"bus": {2: {"load_std": 0.1}}}, r"bus.2.load_std needs an \[uncertainty\]"),
    ],
)
def test_what_cannot_be_sampled_is_refused_by_name(keys, study, message):
    keys = None if keys is None else {"load_std": 0.1} | keys
    with pytest.raises(jaxopf.InputError, match=message):
        jaxopf.load(THREE_BUS, uncertainty=keys, **study)


def test_other_jobs_refuse_a_target_or_say_that_they_take_the_forecast(tmp_path):
    problem = jaxopf.load(THREE_BUS, uncertainty=LOADS | {"risk": 0.05})
    for job in (jaxopf.pareto, lambda problem: jaxopf.sweep(problem, tmp_path / "sweep")):
        with pytest.raises(jaxopf.InputError, match=r"uncertainty\.risk: .* sets no margins"):
            job(problem)
    with pytest.warns(jaxopf.UnmodelledWarning, match="bound takes the forecast alone"):
        jaxopf.bound(jaxopf.load("ieee118-risk", uncertainty={"risk": "none"}), relaxation="soc")
