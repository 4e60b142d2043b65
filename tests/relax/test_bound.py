"""Lower bounds hold, and are as tight as other people's."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxopf
from jaxopf.relax import objective as relaxed_objective
from jaxopf.relax.bound import lower_bound
from jaxopf.relax.products import cliques
from jaxopf.runtime.hardware import select
from tests import oracle
from tests.references import AWKWARD, BOUNDS, FOUR_BUS, OPTIMA, PGLIB, THREE_BUS

pytestmark = pytest.mark.filterwarnings("ignore::jaxopf.UnmodelledWarning")


@pytest.mark.parametrize("row", BOUNDS, ids=lambda row: f"{row['study']}-{row['relaxation']}")
def test_it_is_the_relaxations_optimum_and_under_the_true_one(row):
    problem = jaxopf.load(row["study"])
    found = jaxopf.bound(problem, relaxation=row["relaxation"])
    tolerance = {"soc": 2e-5, "sdp": 2e-4}[row["relaxation"]] * (
        25 if problem.objective == "loss" else 1
    )
    assert found.lower_bound == pytest.approx(float(row["bound"]), rel=tolerance)
    assert found.lower_bound < OPTIMA[row["study"]] and found.dropped == []


@pytest.mark.parametrize(
    ("path", "optimum", "gap"),
    [
        ("pglib_opf_case5_pjm.m", 1.7552e04, 14.55),
        ("api/pglib_opf_case30_as__api.m", 4.9962e03, 44.61),
        ("sad/pglib_opf_case14_ieee__sad.m", 2.7768e03, 21.53),
        ("pglib_opf_case300_ieee.m", 5.6522e05, 2.63),
    ],
)
def test_the_cones_gap_is_that_of_pglibs_baseline(path, optimum, gap):
    found = jaxopf.bound(PGLIB / path, relaxation="soc").lower_bound
    assert 0 < 100 * (1 - found / optimum) < gap + 0.05


def random_study(seed):
    """All of one shape, so that they share their compiled programs."""
    rng, case = np.random.default_rng(seed), oracle.read_plain_case(FOUR_BUS)
    case["bus"][:, 2:4] *= rng.uniform(0.3, 1.1, (4, 1))
    case["bus"][:, 4:6] = rng.uniform(0, 3, (4, 2))
    branch = case["branch"]
    branch[:, 2:5] *= rng.uniform(0.5, 1.5, (4, 3))
    branch[:, 5], branch[:, 9] = rng.uniform(55, 120, 4), rng.uniform(-3, 3, 4)
    branch[:, 11:13] = rng.uniform([-25, 5], [-5, 25], (4, 2))
    flipped = rng.random(4) < 0.5
    branch[flipped, :2] = branch[flipped, 1::-1]
    units = {
        row: {
            "cost": [rng.uniform(-1e-4, 1e-4) * (seed % 2), rng.uniform(-0.01, 0.04), 14, 5],
            "emission": {
                "alpha": 4.0,
                "beta": -5.0,
                "gamma": 6.0,
                "omega": 1e-3,
                "mu": rng.normal(),
            },
        }
        for row in (1, 2)
    }
    weights = rng.uniform(0, [1, 30, 1e3, 300]) * (rng.random(4) < 0.6) + [1e-3, 0, 0, 0]
    return jaxopf.load(
        case,
        objective="{}*cost + {}*loss + {}*emission + {}*voltage_deviation".format(*weights),
        generator=units,
        taps={"branches": [4]},
        compensators={"buses": [3], "range_mvar": [-5, 15]},
    )


def test_no_feasible_point_is_under_it_even_when_the_solver_stops_early():
    gaps = []
    for seed in range(20):
        problem = random_study(seed)
        result = jaxopf.solve(problem, generations=0, runs=2)
        for relaxation in ("soc", "sdp") if result.feasible else ():
            model, cpu = problem._study.model, select("cpu")
            stopped = [lower_bound(model, relaxation, cpu, n) for n in (1, 3, 6, 9, 200)]
            values = [each.certified.value for each in stopped]
            assert max(values) <= result.objective, (seed, relaxation)
            gaps.append(1 - values[-1] / result.objective)
    assert len(gaps) >= 24 and np.median(gaps) < 0.01


def test_every_cost_form_is_bounded_closely():
    optimum = oracle.optimum(oracle.read_plain_case(THREE_BUS))["f"]
    assert optimum * (1 - 1e-4) < jaxopf.bound(THREE_BUS).lower_bound <= optimum
    found, best = jaxopf.bound(AWKWARD), jaxopf.solve(AWKWARD, generations=0)
    assert best.objective * 0.999 < found.lower_bound <= best.objective
    assert found.dropped == ["the cost of generator 2 counts as its convex envelope"]
    for name, known in (
        ("windsolar30", 782.2775),
        ("orpd30-steps", 4.412382),
        ("feeder69", 0.2249917),
    ):
        assert 0.9 * known < jaxopf.bound(name).lower_bound <= known


def test_fuels_and_reactive_costs():
    case = oracle.read_plain_case(THREE_BUS)
    case["gencost"] = np.vstack([case["gencost"], [[2, 0, 0, 3, 0.02, 0, 0]] * 3])
    fuels = [{"up_to_mw": 50, "cost": [0.05, 11, 0]}, {"up_to_mw": 100, "cost": [0.04, 10, 35]}]
    found, costs = jaxopf.bound(jaxopf.load(case, generator={3: {"fuels": fuels}})), []
    for fuel, limits in zip(fuels, ([50, 10], [100, 50]), strict=True):
        case["gen"][2, 8:10], case["gencost"][2, 4:] = limits, fuel["cost"]
        costs.append(jaxopf.bound(case).lower_bound)
    assert 0.99 * min(costs) < found.lower_bound <= min(costs) and "generator 3" in found.dropped[0]
    assert 0.999 < costs[-1] / jaxopf.solve(case, generations=0).objective <= 1


def test_what_is_dropped_is_named_and_what_has_no_bound_is_refused(cli):
    problem = jaxopf.load(
        "ieee30-valve",
        objective="cost + l_index",
        tap_step=0.01,
        secure=[1],
        generator={2: {"zones_mw": [[30, 40]]}},
        branch={1: {"angle_deg": [-120, 120]}},
        constraints={"mine": lambda state: state.pg_mw[0] / 100 - 1},
    )
    dropped = "; ".join(jaxopf.bound(problem, relaxation="soc").dropped)
    for word in ("ripple", "l_index", "steps", "zones", "outages", "mine", "branch 1 span"):
        assert word in dropped
    own = jaxopf.load(THREE_BUS, objective="cost + mine", terms={"mine": lambda s: s.pg_mw[0]})
    for refused, reason in ((own, "term mine"), ("feeder33-dg", "placed devices")):
        with pytest.raises(jaxopf.InputError, match=reason):
            jaxopf.solve(refused, bound=True)
    assert "Did you mean 'sdp'" in cli("bound", "ieee30", "--relaxation", "spd").err
    found = cli("bound", "ieee30", "--load-vm", "1.2:1.3", "--json")
    assert (found.status, found.json["status"], found.json["lower_bound"]) == (
        1,
        "infeasible",
        None,
    )


def test_a_solve_keeps_its_bound(cli, tmp_path):
    shown = cli("solve", THREE_BUS, "--generations", 0, "--bound", "--out", tmp_path).out
    result = jaxopf.load_result(tmp_path)
    assert "Lower bound" in shown and result.bound.lower_bound <= result.objective


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7)), max_size=16))
def test_cliques_cover_the_edges_and_make_a_chordal_graph(pairs):
    edges = np.array([pair for pair in pairs if pair[0] != pair[1]], int).reshape(-1, 2)
    found = list(map(set, cliques(8, edges)))
    assert all(any(set(edge) <= clique for clique in found) for edge in edges.tolist())
    assert not any(a <= b or b <= a for a, b in combinations(found, 2))
    while any(found):  # a chordal graph always has a node whose neighbours are all joined
        around = {n: set().union(*(c for c in found if n in c)) for n in set().union(*found)}
        node = next(n for n, others in around.items() if others in found)
        found = [clique - {node} for clique in found]


@given(st.lists(st.floats(-3, 3), min_size=10, max_size=10), st.floats(-3, 3))
def test_an_envelope_lies_under_any_pieces(coefficients, corner):
    pieces, x = np.reshape(coefficients, (2, 5)).round(6), np.linspace(-2, 2, 1001)
    slopes, intercepts = relaxed_objective.under_pieces(pieces, np.array([corner]), -2, 2)
    curve = np.where(x > corner, np.polyval(pieces[1], x), np.polyval(pieces[0], x))
    assert (np.outer(x, slopes) + intercepts <= curve[:, None] + 1e-9).all()
