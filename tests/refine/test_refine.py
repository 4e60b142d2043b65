"""Refinement on public cases, and on the cases that tend to break a solver."""

import re

import numpy as np
import optax
import pytest

import jaxopf
from tests import oracle
from tests.compiling import unoptimized
from tests.references import AWKWARD, MATPOWER, OPTIMA, PGLIB, THREE_BUS

extras = pytest.mark.extras


@pytest.mark.parametrize("name", ["case5_pjm", "case5_pjm__sad", "case5_pjm__api"])
def test_pglib_optimum_holds_in_pypower(name, cli, tmp_path):
    """Each grid is a compile, so `bench/pglib.py` has the full set."""
    published = float(
        re.search(rf"_{name} \| \d+ \| \d+ \| \S+ \| (\S+)", (PGLIB / "BASELINE.md").read_text())[1]
    )
    path = PGLIB / name.partition("__")[2] / f"pglib_opf_{name}.m"
    finished = cli("solve", path, "--generations", 0, "--export", tmp_path / "solved.m", "--json")
    assert finished.status == 0 and finished.json["objective"] == pytest.approx(published, rel=1e-4)
    assert oracle.worst_excess_of_export(tmp_path / "solved.m") < 1e-6


def test_prices_match_pypower():
    result = jaxopf.solve(MATPOWER / "case30.m", generations=0)
    theirs = oracle.optimum(oracle.read_plain_case(MATPOWER / "case30.m"))
    assert result.objective == pytest.approx(theirs["f"], rel=1e-7)
    np.testing.assert_allclose(
        result.bus[["price_per_mw", "price_per_mvar"]], theirs["bus"][:, 13:15], atol=2e-3
    )
    assert result.to_dict()["refinement"]["kkt_residual"] <= 1e-8 and result.binding


@pytest.mark.parametrize("name", ["ieee30", "paper-1"])
def test_an_export_gives_the_same_state(name, tmp_path):
    result = jaxopf.solve(name, generations=0)
    result.export(tmp_path / "solved.m")
    case = oracle.read_plain_case(tmp_path / "solved.m")
    case["bus"][:, 7:9] = 1, 0
    theirs = oracle.power_flow(case)
    np.testing.assert_allclose(result.bus[["vm_pu", "va_deg"]], theirs["bus"][:, 7:9], atol=1e-7)
    np.testing.assert_allclose(result.gen[["pg_mw", "qg_mvar"]], theirs["gen"][:, 1:3], atol=1e-5)


def test_every_cost_form_and_every_running_unit(tmp_path):
    """Cubic, padded, piecewise linear and reactive costs, with several units on a bus."""
    from pypower.totcost import totcost

    case = oracle.read_plain_case(AWKWARD)
    case["gencost"] = np.vstack(
        [case["gencost"], np.tile([2, 0, 0, 3, 0.002, 0, 0, 0, 0, 0], (6, 1))]
    )
    result = jaxopf.solve(case, generations=0)
    assert result.status == "optimal" and "vg_25_pu" in jaxopf.load(case).names
    result.export(tmp_path / "solved.m")
    theirs = oracle.power_flow(oracle.read_plain_case(tmp_path / "solved.m"))
    running = np.tile(case["gen"][:, 7] > 0, 2)
    assert result.objective == pytest.approx(
        totcost(case["gencost"], theirs["gen"][:, 1:3].T.ravel())[running].sum(), rel=1e-8
    )
    assert oracle.worst_excess(theirs) < 1e-6
    assert result.gen.pg_mw[4] == pytest.approx(
        20, abs=1e-4
    )  # on the knot: 17 $/MWh below, 26 above


@pytest.mark.parametrize(
    ("table", "row", "columns", "values"),
    [
        ("gen", 1, [8, 9], [55, 55]),
        ("gen", 2, [3, 4], [15, 15]),
        ("gen", 0, [8, 9], [80.001, 80]),
        ("bus", 1, [11, 12], [1.01, 1.01]),
        ("gen", 0, [3, 4, 8], [np.inf, -np.inf, np.inf]),
    ],
    ids=["Pmin = Pmax", "Qmin = Qmax", "narrow slack", "fixed voltage", "no limits"],
)
def test_limits_that_meet_or_are_infinite(table, row, columns, values):
    case = oracle.read_plain_case(THREE_BUS)
    case[table][row, columns] = values
    result = jaxopf.solve(case, generations=0, runs=3)
    case["gen"] = case["gen"].clip(-999, 999)
    assert (result.runs.status == "optimal").all()
    assert list(result.runs.objective) == pytest.approx(
        [oracle.optimum(case, 1e-8)["f"]] * 3, rel=1e-6
    )


def test_a_start_whose_power_flow_diverges():
    problem = jaxopf.load(THREE_BUS, generator={2: {"pg_mw": [0, 20_000]}})
    result = jaxopf.solve(problem, generations=0)
    assert np.isnan(result.runs.search_objective[0])
    assert result.objective == pytest.approx(
        jaxopf.solve(THREE_BUS, generations=0).objective, rel=1e-7
    )


def test_an_optimum_is_never_made_worse():
    best = jaxopf.solve("ieee30", generations=0)
    for refine in (True, "adam"):
        again = jaxopf.solve("ieee30", generations=0, start=best.x, refine=refine, refine_steps=20)
        assert again.feasible and again.objective <= best.objective


def test_steps_for_a_refiner_that_takes_none_get_a_warning():
    with pytest.warns(jaxopf.UnmodelledWarning, match="refine_steps does nothing"):
        jaxopf.solve(THREE_BUS, generations=0, refine_steps=20)


def test_with_nothing_feasible_the_conflict_is_named():
    result = jaxopf.solve(
        jaxopf.load(THREE_BUS, generator={row: {"pg_mw": [10, 60]} for row in (1, 2, 3)}),
        generations=0,
    )
    assert result.status == result.to_dict()["refinement"]["status"] == "infeasible"
    (broken,) = result.violations
    assert broken["name"] == "P of slack generator 1 (bus 1)" and 80 < broken["value"] < 83
    assert {"P of generator 2 (bus 2)", "P of generator 3 (bus 3)"} <= {
        limit["name"] for limit in result.binding
    }
    assert "price_per_mw" not in result.bus


def test_with_no_power_flow_at_all_nothing_is_claimed(cli, write, tmp_path):
    heavy = write("heavy.m", THREE_BUS.read_text().replace("150\t40", "9000\t40"))
    finished = cli(
        "solve",
        heavy,
        "--generations",
        0,
        "--json",
        "--out",
        tmp_path / "out",
        "--export",
        tmp_path / "x.m",
    )
    assert (
        finished.status == 1
        and finished.json["status"] == "diverged"
        and finished.json["objective"] is None
    )
    assert (
        not (tmp_path / "x.m").exists()
        and "NOT FEASIBLE" in jaxopf.write_report(tmp_path / "out").read_text()
    )


@extras
def test_islands_with_a_slack_each():
    one = oracle.read_plain_case(THREE_BUS)
    other = {key: one[key].copy() for key in ("bus", "gen", "branch", "gencost")}
    for table, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        other[table][:, columns] += 10
    both = one | {key: np.vstack([one[key], other[key]]) for key in other}
    assert jaxopf.solve(both, generations=0).objective == pytest.approx(
        2 * oracle.optimum(one)["f"], rel=1e-7
    )


@pytest.mark.parametrize(
    ("refine", "gap"),
    [("adam", 1e-4), pytest.param(optax.lbfgs(), 2e-2, marks=[extras, unoptimized])],
    ids=["adam", "lbfgs"],
)
def test_the_first_order_refiner_gets_close(refine, gap):
    result = jaxopf.solve("ieee30", generations=0, refine=refine)
    assert result.status == "feasible" and 0 <= result.objective / OPTIMA["ieee30"] - 1 < gap
