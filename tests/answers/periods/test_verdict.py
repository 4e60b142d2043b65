"""The verdict on a schedule, against PYPOWER period by period."""

import numpy as np
import pytest

import jaxopf
from tests import oracle
from tests.answers.periods import day
from tests.replay import replay

CASE = oracle.read_plain_case(day.FOUR_BUS)
VARIATIONS = {
    "half hours": {"hours": 0.5},
    "uneven hours": {"hours": [0.25, 3, 1, 1.5]},
    "full": {"initial": 1.0},
    "empty": {"initial": 0.0, "final": 0.4},
    "narrow": {"range": [0.4, 0.6]},
    "negative price": {"price": [14, -30, -5, 16]},
}
OF_A_FLOW = ("p", "q", "v", "s")


def drawn(seed):
    uniform = np.random.default_rng(seed).uniform
    return day.controls(
        pg_mw=uniform(30, 80, (4, 2)),
        vg_pu=uniform(1.0, 1.07, (4, 2)),
        storage_mw=uniform(-10, 10, (4, 1)),
        placed_storage_mw=uniform(-4, 4, (4, 1)),
    )


@pytest.mark.parametrize("changes", VARIATIONS.values(), ids=VARIATIONS)
def test_each_period_is_as_pypower_finds_it(changes):
    problem, keys, kinds = day.problem(**changes), day.keys(**changes), set()
    for controls in (day.controls(), *map(drawn, range(3))):
        result = jaxopf.check(problem, controls)
        flows, costs, energy, broken, *_ = replay(CASE, keys, controls)
        schedule = result.schedule
        assert result.objective == pytest.approx(costs.sum(), rel=1e-8)
        assert list(schedule.cost) == pytest.approx(costs, abs=1e-4)
        stored = schedule[["storage_1_mwh", "placed_storage_1_mwh"]].to_numpy()
        assert stored == pytest.approx(energy, abs=1e-10)
        losses = [flow["branch"][:, [13, 15]].sum() for flow in flows]
        assert result.metrics["loss"] == pytest.approx(schedule.hours @ losses, abs=1e-5)
        for period, flow in enumerate(flows, 1):
            bus, gen, branch = (
                table[table.period == period] for table in (result.bus, result.gen, result.branch)
            )
            for ours, theirs in (
                (bus[["vm_pu", "va_deg"]], flow["bus"][:, 7:9]),
                (gen[["pg_mw", "qg_mvar", "pg_max_mw"]], flow["gen"][:, [1, 2, 8]]),
                (branch[["p_from_mw", "q_from_mvar"]], flow["branch"][:, 13:15]),
                (bus.pd_mw - bus.pg_mw + [*flow["gen"][:, 1], 0, 0], flow["bus"][:, 2]),
            ):
                assert ours.to_numpy() == pytest.approx(theirs, abs=1e-5)
            own = [v for v in result.violations if v["kind"] in OF_A_FLOW and v["period"] == period]
            worst = max((v["excess_pu"] for v in own), default=0)
            assert worst == pytest.approx(max(0, oracle.worst_excess(flow)), abs=1e-6)
        joining = [v for v in result.violations if v["kind"] in ("ramp", "energy")]
        found = {
            (
                v["kind"],
                1 + ("generator 2" in v["name"] or "placed" in v["name"]),
                v["period"],
            ): abs(v["value"] - v["limit"])
            for v in joining
        }
        assert found == pytest.approx(broken, abs=1e-5)
        assert result.feasible == (not broken and max(map(oracle.worst_excess, flows)) < 1e-6)
        kinds |= {v["kind"] for v in result.violations}
    assert {"ramp", "energy", "p"} <= kinds


@pytest.fixture(scope="module")
def problem():
    return day.problem()


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({}, ""),
        (
            {"pg_mw": [[0, 50], [0, 61], [0, 60], [0, 60]]},
            "change in P of generator 2 (bus 2) is 11 MW (max 10) in period 2 (=dawn)",
        ),
        (
            {"storage_mw": [[-6], [-4], [3], [1.8]]},
            "energy in storage 1 (bus 3) is 13.9333 MWh (min 15) in period 4 (dusk)",
        ),
        (
            {"placed_storage_mw": [[0], [-4.5], [0], [0]]},
            "P of placed storage 1 against its size is -4.5 MW (min -4) in period 2 (=dawn)",
        ),
        ({"dg_mw": [21]}, "P of placed generator 1 is 21 MW (max 20)"),
    ],
)
def test_a_violation_has_its_own_value_and_period(changes, reason, problem):
    result = jaxopf.check(problem, day.controls(**changes))
    assert result.to_dict()["reason"] == reason and len(result.violations) == bool(reason)


def test_a_flow_that_fails_names_its_period(problem, tmp_path):
    result = jaxopf.check(problem, day.controls(storage_mw=[[0], [0], [-5000], [0]]))
    assert result.status == "diverged" and result.bus.empty and np.isnan(result.objective)
    assert result.to_dict()["reason"] == "the power flow does not converge in period 3 (noon)"
    assert list(result.schedule.loss_mw.isna()) == [False, False, True, False]
    assert {v["kind"] for v in result.violations if v["period"] == 3} == {"p", "energy"}
    result.save(tmp_path)
    assert jaxopf.load_result(tmp_path).to_dict() == result.to_dict()


@pytest.mark.parametrize("buses_at_once", [12, 100])
def test_before_is_each_period_with_no_placed_device(buses_at_once, problem, monkeypatch):
    monkeypatch.setattr("jaxopf.answers.devices._BUSES_AT_ONCE", buses_at_once)
    bare = day.controls(dg_mw=[0], placed_storage_mw=[[0]] * 4)
    flows = replay(CASE, day.keys(), bare).flows
    before = jaxopf.check(problem, day.controls()).to_dict()["before"]
    losses = [flow["branch"][:, [13, 15]].sum() for flow in flows]
    assert before["loss_mwh"] == pytest.approx(np.dot([1, 0.5, 2, 1], losses), abs=1e-5)
    assert np.array(before["vm_pu"]) == pytest.approx(np.array([f["bus"][:, 7] for f in flows]))


def test_q_limits_are_enforced_in_each_period(problem):
    controls = day.controls(vg_pu=[[1.05, 1.04], [1.05, 1.04], [1.03, 1.07], [1.05, 1.04]])
    result = jaxopf.check(problem, controls, enforce_q_limits=True)
    (held,) = result.to_dict()["q_limited"]
    flows = replay(CASE, day.keys(), result.controls).flows
    assert (held["bus"], held["period"]) == (2, 3) and held["reached_pu"] < 1.07
    assert flows[2]["gen"][1, 2] == pytest.approx(50, abs=1e-4)


def test_rounding_reaches_as_far_as_the_worst_corner(problem):
    controls = day.controls(storage_mw=[["-6.0"], ["-4.0"], ["3.1"], ["0.1"]])
    controls |= {
        key: np.add(controls[key], 1e-9)
        for key in controls
        if key[-3:] in ("_mw", "_pu") and key != "storage_mw"
    }
    plain = jaxopf.check(problem, controls).objective
    audit = jaxopf.check(problem, controls, claimed=f"{plain - 100:.2f} $").audit
    corner = controls | {"storage_mw": np.array(controls["storage_mw"], float) + 0.05}
    costs = replay(CASE, day.keys(), corner).costs
    assert audit["rounding_reach"] == pytest.approx(plain - costs.sum(), rel=1e-3)
    assert not audit["rounding_explains_value"]
