"""The built-in studies: replayed solutions, optima, and the reproduction."""

import json

import pandas as pd
import pytest

import jaxopf
from tests.references import OPTIMA, PRINTED, REPLAYED


@pytest.mark.parametrize(
    ("printed", "replayed"),
    list(zip(PRINTED, REPLAYED, strict=True)),
    ids=lambda e: f"{e['study']}-{e['algorithm']}",
)
def test_check_replays_the_printed_solutions(printed, replayed, cli, write):
    finished = cli(
        "check", printed["study"], write("controls.json", json.dumps(printed["controls"])), "--json"
    )
    found = finished.json
    assert found["metrics"] == pytest.approx(replayed["recomputed"], abs=2e-6, rel=1e-9)
    assert found["violation_pu"] == pytest.approx(replayed["violation_pu"], abs=2e-7)
    broken = {kind for kind, excess in replayed["violation_pu"].items() if excess > 1e-6}
    assert {limit["kind"] for limit in found["violations"]} >= broken
    assert found["feasible"] == (not found["violations"]) == (finished.status == 0)


@pytest.mark.parametrize(
    "name",
    ["paper-1", "paper-2", "paper-11", "ieee30"]
    + [pytest.param(name, marks=pytest.mark.extras) for name in ("paper-4", "ieee30-valve")],
)
def test_refinement_reaches_the_best_known_optimum(name):
    """Each study is a compile, so `bench/optima.py` has the full set."""
    searched = name not in ("paper-2", "paper-4")
    result = jaxopf.solve(name, runs=6, generations=None if searched else 0)
    assert (result.runs.status == "optimal").all()
    assert list(result.runs.objective) == pytest.approx([OPTIMA[name]] * 6, rel=1e-6)


def test_reproduce_writes_tables_figures_and_a_report(cli, tmp_path):
    assert (
        cli(
            "reproduce", "--out", tmp_path, "--studies", "1", "--algorithms", "rao3", "--runs", 3
        ).status
        == 0
    )
    (row,) = pd.read_csv(tmp_path / "tables" / "results.csv").itertuples()
    assert (row.printed, row.replayed) == pytest.approx((799.9683, 799.9701028))
    assert row.rao > row.refined == pytest.approx(OPTIMA["paper-1"]) and row.refined_feasible
    assert 0.9999 * row.refined < row.lower_bound <= row.refined
    assert r"replayed\_\\feasible" in (tmp_path / "tables" / "results.tex").read_text()
    assert "| 800.8813 |" in (tmp_path / "tables" / "statistics.md").read_text()
    assert len(pd.read_csv(tmp_path / "tables" / "controls-paper-1.csv")) == 26
    assert {path.stem for path in (tmp_path / "figures").iterdir()} == {
        "convergence-paper-1",
        "voltage-paper-1",
    }
    assert jaxopf.write_report(tmp_path).read_text().count("<img") == 2
