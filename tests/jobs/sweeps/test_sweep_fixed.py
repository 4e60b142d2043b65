"""One solution held over scenarios."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxopf
from jaxopf.jobs.sweeps import fixed_solution
from jaxopf.report import html
from tests import oracle
from tests.compiling import unoptimized
from tests.engine.test_loads_as_inputs import load
from tests.references import THREE_BUS

CONTROLS = {"pg_mw": [0, 60, 40], "vg_pu": [1.02, 1.01, 1.0]}


def test_broken_limits_are_counted_as_pypower_finds_them(cli, write, tmp_path):
    path = write("held.csv", "pg_2_mw,60\npg_3_mw,40\nvg_1_pu,1.02\nvg_2_pu,1.01\nvg_3_pu,1")
    options = "--fixed", path, "--load-scale", "1,1.3,1.5,40", "--out", tmp_path / "out"
    finished = cli("sweep", THREE_BUS, *options, "--json")
    excess = []
    for scale in (1.3, 1.5):
        case = oracle.read_plain_case(THREE_BUS)
        case["bus"][:, 2:4] *= scale
        excess.append(oracle.power_flow(case)["gen"][0, 1] - 150)
    slack = finished.json["limits"][0]
    assert finished.status == 1 and "P of slack" in slack["name"]
    assert (slack["rows"], slack["share"], slack["worst_scenario"]) == (2, 0.5, 2)
    assert [slack["mean_excess"], slack["worst_excess"]] == pytest.approx(
        [np.mean(excess), max(excess)]
    )
    sweep = jaxopf.load_result(tmp_path / "out")
    assert list(sweep.table.status) == ["feasible", "infeasible", "infeasible", "diverged"]
    assert sweep.table.pg_2_mw.eq(60).all() and sweep.limits.name[0] == slack["name"]
    assert "Limits that break" in jaxopf.write_report(tmp_path / "out").read_text()
    with pytest.raises(jaxopf.InputError, match="different sweep"):
        other = CONTROLS | {"pg_mw": [0, 61, 40]}
        jaxopf.sweep(THREE_BUS, tmp_path / "out", load_scale="1,1.3,1.5,40", fixed=other)


def test_a_unit_gives_no_more_than_is_available_and_nothing_else_is_clipped(tmp_path):
    scenarios = pd.DataFrame({"available_2": [1, 0.25, 0]})
    over = CONTROLS | {"pg_mw": [0, 60, 105]}
    sweep = jaxopf.sweep(THREE_BUS, tmp_path, scenarios=scenarios, fixed=over)
    assert list(sweep.table.pg_2_mw) == pytest.approx([60, 30, 0])
    assert sweep.limits.loc[0, ["rows", "worst_excess"]].tolist() == pytest.approx([3, 5])


def test_less_load_does_not_clip_a_unit_that_has_no_limit(monkeypatch):
    """The box of a search shrinks with the load, and is no limit."""
    case = oracle.read_plain_case(THREE_BUS)
    case["gen"][1, 8] = np.inf
    whole = jaxopf.load(case)._study
    lighter = whole.with_load(0.1 * case["bus"][:, 2:4])
    x = whole.model.controls.upper
    assert lighter.model.controls.upper[0] < x[0]
    monkeypatch.setattr(
        fixed_solution, "verdicts_with_pivoting", lambda studies, points, hardware: points
    )
    (outcome,) = fixed_solution.outcomes(whole, [lighter], x, None)
    assert list(outcome.final) == list(x)


def test_a_solution_that_holds_lists_no_limit(tmp_path):
    sweep = jaxopf.sweep(THREE_BUS, tmp_path, random_loads=3, load_spread=0.01, fixed=CONTROLS)
    assert sweep.feasible and sweep.limits.empty and "held fixed" in sweep._repr_html_()


def test_options_of_a_search_are_refused(tmp_path):
    with pytest.raises(jaxopf.InputError, match="Leave out generations, runs"):
        jaxopf.sweep(THREE_BUS, tmp_path, fixed=CONTROLS, runs=2, generations=5)


def test_rows_that_are_not_feasible_are_drawn_too(tmp_path):
    over = CONTROLS | {"pg_mw": [0, 60, 105]}
    sweep = jaxopf.sweep(THREE_BUS, tmp_path / "over", random_loads=12, fixed=over)
    drawn = {caption.title: ax for caption, ax in html._figures(sweep)}
    assert not sweep.table.feasible.any() and "Limits that break" in drawn
    assert list(drawn["Objective"].lines[0].get_ydata()) == list(sweep.table.objective)
    for term in ("cost", "loss"):
        assert sum(bar.get_height() for bar in drawn[f"Distribution of {term}"].patches) == 12
    diverged = jaxopf.sweep(THREE_BUS, tmp_path / "none", load_scale="40,50", fixed=CONTROLS)
    assert not list(html._figures(diverged))


@unoptimized
def test_many_loads_at_once_give_the_rows_of_one_at_a_time(monkeypatch, tmp_path):
    problem = load("secured")
    axes = {"random_loads": 12, "load_scale": [0.5, 1.4, 30], "objectives": ["cost", "loss"]}
    controls, tables = [0.6, 1.02, 1.01, 1.0, 0.1], []
    for least in (10**6, 1):
        monkeypatch.setattr(fixed_solution, "_LEAST_ROWS", least)
        tables.append(jaxopf.sweep(problem, tmp_path / str(least), fixed=controls, **axes).table)
    slow, quick = (table.drop(columns="broken_limits") for table in tables)
    pd.testing.assert_frame_equal(slow, quick, rtol=1e-8, atol=1e-8)
    assert set(quick.status) == {"feasible", "infeasible", "diverged"}
    assert not slow.equals(quick), "Both took the same way."
    for ours, theirs in zip(
        *(map(json.loads, table.broken_limits) for table in tables), strict=True
    ):
        assert ours == [each | {"excess": pytest.approx(each["excess"])} for each in theirs]
