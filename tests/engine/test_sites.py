"""Placed devices and switches, against enumerations in PYPOWER."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import jaxopf
from jaxopf.optimum import moves
from tests import oracle
from tests.compiling import unoptimized
from tests.references import AWKWARD, FOUR_BUS, TWO_FEEDERS

extras = pytest.mark.extras
SWITCHED = {"objective": "loss", "switches": {"branches": "all"}}
GENERATORS = {"count": 2, "pg_mw": [0, 3], "power_factor": 0.9, "total": 3.0}


def is_radial(grid, opened):
    """With the two substations taken as one bus, what is closed must be a tree."""
    closed = np.setdiff1d(np.arange(len(grid.branch)), np.array(opened, int) - 1)
    ends = np.maximum([grid.from_bus[closed], grid.to_bus[closed]], 1) - 1
    size = len(grid.bus) - 1
    graph = coo_array((np.ones(len(closed)), tuple(ends)), shape=(size, size))
    return len(closed) == size - 1 and connected_components(graph, directed=False)[0] == 1


def loss_of(case):
    return oracle.power_flow(case)["branch"][:, [13, 15]].sum()


@pytest.fixture(scope="module")
def switched():
    return jaxopf.load(TWO_FEEDERS, **SWITCHED)


@pytest.fixture(scope="module")
def radial_losses(switched):
    found = {}
    for opened in combinations(range(1, 11), 3):
        if is_radial(switched._study.grid, opened):
            case = oracle.read_plain_case(TWO_FEEDERS)
            case["branch"][:, 10] = ~np.isin(np.arange(1, 11), opened)
            found[opened] = loss_of(case)
    return found


@given(st.lists(st.floats(-3, 14), min_size=3, max_size=3))
def test_any_switches_are_repaired_to_a_radial_grid_which_then_stays(switched, rows):
    x = np.array(switched.repair([1, 1, *rows]))
    assert is_radial(switched._study.grid, x[2:]) and (switched.repair(x) == x).all()
    neighbours = moves.all_moves(switched._study.model, x).made(x)
    exchanges = [np.r_[x[2:k], row, x[k + 1 :]] for k in (2, 3, 4) for row in range(1, 11)]
    valid = {tuple(each) for each in exchanges if is_radial(switched._study.grid, each)}
    assert {tuple(each[2:]) for each in neighbours} == valid - {tuple(x[2:])}


def test_on_a_large_grid_the_best_priced_moves_are_kept(monkeypatch):
    model = jaxopf.load("feeder33-dg")._study.model
    monkeypatch.setattr(moves, "_MOST_MOVE_VALUES", 3 * 7)
    x, prices = np.array([1, 2, 3, 4, 0, 0, 0.0]), -np.arange(32.0)
    kept = moves.affordable(model, x, moves.all_moves(model, x), (prices,))
    assert kept.site.tolist() == [33] * 3 and kept.control.tolist() == [1, 2, 3]


def test_more_loops_than_a_word_has_bits():
    problem = jaxopf.load("ieee118", switches={"branches": "all"})
    grid, x = problem._study.grid, np.random.default_rng(0).uniform(problem.lower, problem.upper)
    opened = np.array(problem.repair(x))[130:].astype(int)
    closed = np.setdiff1d(np.arange(186), opened - 1)
    graph = coo_array(
        (np.ones(117), (grid.from_bus[closed], grid.to_bus[closed])), shape=(118, 118)
    )
    assert len(opened) == 69 and connected_components(graph, directed=False)[0] == 1


def test_switches_match_an_enumeration(switched, radial_losses, tmp_path):
    x = np.array([[1, 1, *opened] for opened in radial_losses], float)
    scores = switched.evaluate(x)
    np.testing.assert_allclose(scores.objective, list(radial_losses.values()), atol=1e-6)
    assert (scores.feasible == (x == 10).any(1))[np.array(scores.objective) < 0.3].all()
    result = jaxopf.solve(switched, generations=0)
    best = min((opened for opened in radial_losses if 10 in opened), key=radial_losses.get)
    assert tuple(result.devices.branch) == best and result.status == "optimal"
    assert result.to_dict()["before"]["loss_mw"] == pytest.approx(radial_losses[8, 9, 10])
    result.save(tmp_path)
    assert "Open switches" in jaxopf.write_report(tmp_path).read_text()
    for stored in ("controls.csv", "result.json"):
        assert jaxopf.check(switched, tmp_path / stored).objective == pytest.approx(
            result.objective
        )
    assert not switched.evaluate([1, 1, 1, 5, 10]).feasible
    for rows, fault in (
        ([1, 5, 10], "cuts off bus"),
        ([8, 8, 9], "twice"),
        ([8, 9, 9.5], "no switch"),
    ):
        with pytest.raises(jaxopf.InputError, match=fault):
            jaxopf.check(switched, [1, 1, *rows])


@extras
@unoptimized
def test_a_sweep_switches_round_each_outage(switched, radial_losses, tmp_path):
    table = jaxopf.sweep(switched, tmp_path, outages=[1, 5, 8], generations=2).table
    for row in table.itertuples():
        known = [loss for opened, loss in radial_losses.items() if {row.outage, 10} <= set(opened)]
        assert row.open_1 == row.outage and row.objective == pytest.approx(min(known), abs=1e-7)


@unoptimized
def test_two_generators_under_a_cap_match_an_enumeration(tmp_path):
    buses, share = [12, 13, 14, 22], np.tan(np.arccos(0.9))

    def least_loss(rows):
        def loss(sizes):
            case = oracle.read_plain_case(TWO_FEEDERS)
            case["bus"][rows, 2:4] -= np.outer(sizes, [1, share])
            return loss_of(case)

        cap = {"type": "ineq", "fun": lambda sizes: 3 - sizes.sum()}
        return minimize(loss, [1, 1], bounds=[(0, 3)] * 2, constraints=cap, tol=1e-10).fun

    problem = jaxopf.load(
        TWO_FEEDERS, objective="loss", place={"generator": GENERATORS | {"buses": buses}}
    )
    result = jaxopf.solve(problem, generations=0)
    assert result.objective == pytest.approx(
        min(map(least_loss, map(list, combinations([3, 4, 5, 7], 2)))), rel=1e-5
    )
    assert [limit["kind"] for limit in result.binding if not limit["control"]] == ["total"]
    assert result.bus.pg_mw.sum() - result.bus.pd_mw.sum() == pytest.approx(result.objective)
    result.export(tmp_path / "solved.m")
    assert loss_of(oracle.read_plain_case(tmp_path / "solved.m")) == pytest.approx(result.objective)
    assert "placed generator" in jaxopf.plot.network(result).get_legend_handles_labels()[1]
    assert "before" in jaxopf.plot.voltage_profile(result).get_legend_handles_labels()[1]


@pytest.mark.filterwarnings("ignore::jaxopf.UnmodelledWarning")
def test_every_device_at_once_matches_pypower(tmp_path):
    """Each candidate has its own sites, among them a tap and a phase shifter."""
    place = {
        "generator": {"count": 1, "pg_mw": [0, 9], "qg_mvar": [-3, 3], "cost": [0.5, 7, 0]},
        "compensator": {"buses": [70, 8], "range_mvar": [[-4, 4], [0, 2]], "total": 5},
        "series": {"count": 2, "compensation": [-0.2, 0.5], "branches": [3, 4, 7]},
        "shifter": {"count": 1, "shift_deg": [-3, 3], "branches": [1, 3, 7]},
    }
    problem = jaxopf.load(
        AWKWARD, objective="loss", place=place, taps={"branches": [7], "ratio": [0.99, 1.02]}
    )
    middle, span = (problem.lower + problem.upper) / 2, problem.upper - problem.lower
    is_free = np.array([not name.startswith(("pg", "vg")) for name in problem.names])
    x = np.array(
        problem.repair(
            middle + is_free * span * np.random.default_rng(0).uniform(-0.5, 0.5, (6, len(span)))
        )
    )
    for each, objective in zip(x, problem.evaluate(x).objective, strict=True):
        result = jaxopf.check(problem, each)
        result.export(tmp_path / "solved.m")
        solved = oracle.power_flow(oracle.read_plain_case(tmp_path / "solved.m"))
        assert solved["branch"][:, [13, 15]].sum() == pytest.approx(float(objective), abs=1e-5)
        flows = result.branch.p_to_mw
        np.testing.assert_allclose(flows, solved["branch"][:, 15], atol=1e-6)
    result.save(tmp_path / "out")
    np.testing.assert_allclose(jaxopf.check(problem, tmp_path / "out" / "controls.csv").x, x[-1])


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (
            {"place": {"generator": GENERATORS | {"count": 3}}},
            "3 devices need as many different sites, but there are 2",
        ),
        ({"place": {"generator": {"pg_mw": [0, 1]}}}, "give the count"),
        ({"place": {"generator": GENERATORS | {"pg_mw": [2, 3]}}}, "add up to 4"),
        ({"place": {"generator": GENERATORS | {"qg_mvar": [0, 1]}}}, "not both"),
        ({"place": {"generator": GENERATORS | {"buses": [3, 7]}}}, "no bus 7"),
        ({"place": {"generator": GENERATORS | {"pg_mw": [[0, 1]] * 3}}}, "one for each of the 2"),
        ({"place": {"series": {"count": 1, "compensation": [0, 50]}}}, "must be under 1"),
        ({"place": {"shifter": {"count": 1}}}, "place.shifter.shift_deg: field required"),
        ({"switches": {"branches": "all"}, "secure": [1]}, "every outage splits it"),
        ({"switches": {"branches": [1]}, "outages": [1]}, "among the outages"),
    ],
)
def test_a_study_that_cannot_be_met_is_refused(study, message):
    with pytest.raises(jaxopf.InputError, match=message):
        jaxopf.load(FOUR_BUS, **study)


def test_too_few_switches_are_refused_and_none_to_choose_is_noted():
    with pytest.raises(jaxopf.InputError, match="no switch lies on the loop of branch rows"):
        jaxopf.load("ieee30", switches={"branches": [1, 2]})
    with pytest.warns(jaxopf.UnmodelledWarning, match="no switch is a control"):
        assert len(jaxopf.load("feeder69", switches={"branches": "all"}).names) == 1
