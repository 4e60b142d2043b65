"""People see a feeder in kW and kvar, while all that programs read stays in MW and MVAr."""

import json
import re
import shutil

import numpy as np
import pytest

import jaxopf
from jaxopf.answers.comparisons.comparison import runs_of
from jaxopf.answers.comparisons.summary import paper_tables
from jaxopf.report import plot, style
from jaxopf.report.terminal import format_summary
from tests.references import DATA


@pytest.fixture(autouse=True)
def _reports_without_figures(monkeypatch):
    monkeypatch.setattr("jaxopf.report.html._figures", lambda _: ())


def as_feeder(tmp_path, main, **changes):
    """A stored answer, relabelled so that nothing need be solved."""
    folder = main.partition("/")[0]
    shutil.copytree(DATA / "stored" / "v1" / folder, tmp_path / folder)
    document = json.loads((tmp_path / main).read_text())
    (tmp_path / main).write_text(json.dumps(document | {"feeders": ["grid"]} | changes))
    return jaxopf.load_result(tmp_path / folder)


def test_a_power_flow(cli):
    shown = cli("flow", "feeder33").out
    assert "load 3715 kW" in shown and "loss_kw" in shown and "_mw" not in shown
    assert cli("flow", "feeder33", "--json").json["load_mw"] == pytest.approx(3.715)
    assert "_kw" not in cli("flow", "ieee30").out
    flow = jaxopf.power_flow("feeder33")
    ax = plot.dispatch(flow, style.detached_axes())
    assert ax.get_ylabel() == "active power (kW)"
    assert ax.lines[0].get_ydata() == pytest.approx(1000 * flow.gen.pg_mw.to_numpy())


def test_a_check_with_its_claim_and_report(tmp_path):
    controls = {"dg_bus": [14, 24, 30], "dg_kw": [750, 1100, 1070]}
    result = jaxopf.check("feeder33-dg", controls, claimed="71.46")
    assert result.audit["matches"] and result.audit["claimed"] == 0.07146
    assert result.devices["size"].tolist() == pytest.approx([0.75, 1.1, 1.07])
    shown = format_summary(result._summary(), 20)
    assert "is read in kW" in shown and re.search(r"bus 24 +1100 +kW", shown)
    result.save(tmp_path)
    page = jaxopf.write_report(tmp_path).read_text()
    assert "dg_p_1_kw" in page and "Loss (kW)" in page and "(MW)" not in page
    assert "dg_p_1_mw,0.75" in (tmp_path / "controls.csv").read_text()
    broken = jaxopf.check("feeder33-dg", controls | {"dg_kw": [0, 3100, 0]})
    assert "is 3100 kW (max 3000)" in repr(broken) and broken.violations[0]["unit"] == "MW"


def test_a_comparison(tmp_path):
    comparison = as_feeder(tmp_path, "comparison/comparison.json", minimised=["loss"])
    title, table, _ = paper_tables(runs_of(comparison))["objective"]
    assert title == "loss (kW) on grid"
    assert table["best"] == pytest.approx(1000 * comparison.statistics.best.to_numpy())
    assert ">kW</td>" in jaxopf.write_report(tmp_path / "comparison").read_text()


def test_a_front(tmp_path):
    front = as_feeder(tmp_path, "pareto/pareto.json")
    in_kw = 1000 * front.table.loss.to_numpy()
    assert front._summary().shortened(99)["Front"]["loss_kw"] == pytest.approx(in_kw)
    ax = plot.pareto_front(front, style.detached_axes())
    assert ax.get_ylabel() == "loss (kW)"
    assert np.array(ax.collections[0].get_offsets()) == pytest.approx(
        np.c_[front.table.cost, in_kw]
    )


def test_a_sweep(tmp_path):
    sweep = as_feeder(tmp_path, "sweep/manifest.json", minimised="loss")
    groups = sweep._summary().shortened(99)["Objective over feasible rows"]
    assert groups["best_kw"] == pytest.approx(
        1000 * sweep.statistics().best.to_numpy(), nan_ok=True
    )
    ax = plot.sweep_curve(sweep, style.detached_axes(), y="pg_2_mw")
    assert ax.get_ylabel() == "pg_2_kw"
    assert ax.lines[0].get_ydata()[0] == pytest.approx(1000 * sweep.table.pg_2_mw[:2].median())
