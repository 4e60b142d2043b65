"""Steps, zones, fuels, outages and fronts."""

from itertools import product

import numpy as np
import pytest

import jaxopf
from jaxopf.engine.refinement import barrier
from jaxopf.model.verdict import cold_start
from jaxopf.optimum import screening
from jaxopf.optimum.attempts import Attempt
from jaxopf.runtime.hardware import select
from jaxopf.search.front_measures import non_dominated
from tests import oracle
from tests.compiling import unoptimized
from tests.references import OPTIMA, THREE_BUS

extras = pytest.mark.extras


@pytest.mark.parametrize(
    ("name", "gap"),
    [
        ("ieee30", 3e-6),
        pytest.param("ieee118", 5e-6, marks=extras),
    ],
)
def test_discrete_controls_beat_plain_rounding(name, gap, cli):
    budget = [] if name == "ieee30" else ["--generations", 0]
    found = cli("solve", name, "--tap-step", 0.0125, "--shunt-step", 1, "--json", *budget).json
    assert found["feasible"] and 0 < found["objective"] / OPTIMA[name] - 1 < gap
    assert found["continuous_objective"] == pytest.approx(OPTIMA[name], rel=1e-7)
    for point in (found, found["search"]):
        steps = np.r_[
            (np.array(point["controls"]["tap"]) - 1) / 0.0125, point["controls"]["shunt_mvar"]
        ]
        np.testing.assert_allclose(steps, steps.round(), atol=1e-10)


def test_a_point_off_its_steps_is_not_feasible_until_repaired():
    problem = jaxopf.load("ieee30", tap_step=0.0125, shunt_step=1)
    x = jaxopf.solve("ieee30", generations=0).x
    assert {limit["kind"] for limit in jaxopf.check(problem, x).violations} == {"step"}
    assert "step" not in {
        limit["kind"] for limit in jaxopf.check(problem, problem.repair(x)).violations
    }


@unoptimized
def test_zones_and_fuels_match_an_enumeration_with_pypower():
    fuels = [{"up_to_mw": 50, "cost": [0.05, 11, 0]}, {"up_to_mw": 100, "cost": [0.04, 10, 35]}]
    generator = {
        1: {"zones_mw": [[85, 110]]},
        2: {"zones_mw": [[25, 35], [50, 72]]},
        3: {"fuels": fuels},
    }
    costs = []
    for first, second, third in product(
        [(10, 85), (110, 150)], [(10, 25), (35, 50), (72, 120)], [(10, 50), (50, 100)]
    ):
        case = oracle.read_plain_case(THREE_BUS)
        case["gen"][:, [9, 8]] = first, second, third
        case["gencost"][2, 4:] = fuels[third[0] == 50]["cost"]
        if case["gen"][:, 9].sum() < 200 < case["gen"][:, 8].sum():
            costs.append(oracle.optimum(case)["f"])
    result = jaxopf.solve(jaxopf.load(THREE_BUS, generator=generator))
    assert result.feasible and result.objective == pytest.approx(min(costs), rel=1e-6)
    assert min(costs) < sorted(costs)[1] - 1e-3
    inside = jaxopf.check(jaxopf.load(THREE_BUS, generator=generator), [0.6, 0.7, 1.02, 1.01, 1])
    assert [(limit["kind"], round(limit["value"])) for limit in inside.violations] == [("zone", 10)]


def test_secure_dispatch_holds_in_pypower_after_each_outage(cli, tmp_path):
    found = cli(
        "solve", "ieee30", "--secure", "1,2,5", "--export", tmp_path / "solved.m", "--json"
    ).json
    assert found["feasible"] and found["objective"] == pytest.approx(824.7841, rel=1e-5)
    for outage in (None, 1, 2, 5):
        assert oracle.worst_excess_of_export(tmp_path / "solved.m", outage) < 1e-6


def test_emergency_ratings_apply_after_an_outage_only():
    case = oracle.read_plain_case(THREE_BUS)
    case["branch"][:, 5:7] = 90, 200
    normal, emergency = (
        jaxopf.solve(jaxopf.load(case, secure="all", emergency_rating=r), generations=0)
        for r in "ab"
    )
    assert normal.feasible and emergency.feasible and emergency.objective < normal.objective - 1
    assert emergency.objective == pytest.approx(oracle.optimum(case)["f"], rel=1e-6)


@extras
def test_outages_that_split_or_cannot_be_secured_are_named(cli):
    tight = {"branch": {2: {"rate_mva": 45}}, "secure": "all"}
    found = jaxopf.solve(
        jaxopf.load(THREE_BUS, **tight, generator={3: {"pg_mw": [10, 90]}}), generations=0
    ).to_dict()
    assert not found["feasible"] and found["security"]["insecurable"] == [3]
    assert 3 in {limit["outage"] for limit in found["violations"]}
    assert (jaxopf.load("ieee30", secure="all")._study.structure.splitting + 1).tolist() == [
        13,
        16,
        34,
    ]
    assert "losing branch row 13 cuts off bus 11" in cli("solve", "ieee30", "--secure", "1,13").err


def test_the_cost_emission_front(cli, tmp_path):
    assert cli("pareto", "ieee30", "--points", 30, "--out", tmp_path).status == 0
    front = jaxopf.load_result(tmp_path)
    values = front.table[front.terms].to_numpy()
    assert (
        len(values) == 30
        and (np.diff(values[:, 0]) > 0).all()
        and (np.diff(values[:, 1]) < 0).all()
    )
    assert values[0, 0] == pytest.approx(OPTIMA["ieee30"], rel=1e-6)
    assert values[-1, 1] == pytest.approx(0.20482, rel=1e-4)  # as solve gives for emission alone
    assert front.hypervolume > front.to_dict()["search_hypervolume"] > 0.9
    rows = "".join(f"{name},{value}\n" for name, value in front.compromise.iloc[4:].items())
    (tmp_path / "best.csv").write_text(rows)
    checked = jaxopf.check("ieee30", tmp_path / "best.csv")
    assert checked.feasible and checked.objective == pytest.approx(front.compromise.cost)
    assert (tmp_path / "front.png").exists() and "<img" in jaxopf.write_report(tmp_path).read_text()


@extras
@unoptimized
def test_a_front_of_three_terms():
    front = jaxopf.pareto("ieee30", ["cost", "emission", "loss"], points=20, generations=30)
    values = front.table[front.terms].to_numpy()
    assert len(non_dominated(values)) == len(values) == 20
    assert values[:, 0].min() == pytest.approx(OPTIMA["ieee30"], rel=1e-6)
    assert len(jaxopf.plot.pareto_front(front).figure.axes) == 2


def test_check_does_not_stop_at_a_far_solution_of_the_power_flow():
    case, best = oracle.read_plain_case(THREE_BUS), jaxopf.solve(THREE_BUS, generations=0)
    case["bus"][1:, 8] = -150
    far = oracle.power_flow(case)
    assert far["success"] and (np.cos(np.deg2rad(far["bus"][1:, 8])) < 0).all()
    checked = jaxopf.check(case, best)
    assert checked.feasible and checked.objective == pytest.approx(best.objective, rel=1e-9)


def test_outages_count_towards_the_higher_limit_on_iterations():
    """With 108 of them, 118 buses take just over 200 to reach their least violation."""
    model = jaxopf.load("ieee118", secure="all")._study.model
    attempt = Attempt(model, model, model.controls.lower, cold_start(model))
    sets = (attempt._replace(watched=tuple(range(1, n))) for n in (1, 109))
    rounds = (screening.with_watched_outages(each, select("cpu")) for each in sets)
    assert [barrier._task(each, None, select("cpu"))[-2] for each in rounds] == [200, 500]
