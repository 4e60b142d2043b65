"""`compare`: its budget, its folder and its outputs."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import jaxopf
from jaxopf.answers.comparisons.comparison import runs_of
from jaxopf.answers.comparisons.summary import paper_tables
from jaxopf.jobs.comparisons.naming import case_names
from jaxopf.jobs.comparisons.run import Rules, run_comparison
from jaxopf.report import style
from tests.references import DATA, THREE_BUS

PLUGIN = """
def sample(task):
    while True:
        task(task.rng.uniform(task.lower, task.upper, (30, len(task.lower))))

def fragile(task):
    task(task.lower[None].repeat(30, 0))
    if task.rng.random() < 0.5:
        raise RuntimeError("lost <b>its</b> way")

optimizers = {"sample": sample, "=fragile & co": fragile}
"""
ALGORITHMS = "rao3,tlbo,pso(w=0.6,c1=1.7),sample,=fragile & co"


def sample(task):
    while True:
        task(task.rng.uniform(task.lower, task.upper, (30, len(task.lower))))


def test_the_command_counts_judges_writes_and_resumes(cli, write, tmp_path):
    out = tmp_path / "out"
    command = ["compare", THREE_BUS, "--algorithms", ALGORITHMS, "--evaluations", 1015, "--runs", 6]
    command += ["--plugin", write("mine.py", PLUGIN), "--out", out, "--json"]
    finished = cli(*command)
    runs, optimum = pd.DataFrame(finished.json["runs"]), finished.json["optima"]["three_bus"]
    fragile = runs.algorithm == "=fragile & co"
    assert finished.status == 0 and len(runs) == 30 and len(finished.json["tests"]) == 10
    assert runs.evaluations[~fragile].eq(1015).all() and runs.evaluations[fragile].eq(30).all()
    assert runs.feasible[~fragile].all() and not runs.feasible[fragile].any()
    assert set(runs.note[fragile].str.contains("RuntimeError: lost")) == {True, False}
    assert optimum == pytest.approx(jaxopf.solve(THREE_BUS, generations=0).objective)
    assert runs.objective[~fragile].is_unique and runs.gap[runs.algorithm == "sample"].min() > 1e-5
    assert finished.json["ranks"][-1]["algorithm"] == "=fragile & co"

    best = runs[runs.algorithm == "tlbo"].objective.min()
    assert cli("check", THREE_BUS, out / "controls" / "three_bus-tlbo.json", "--json").json[
        "objective"
    ] == pytest.approx(best)
    alone = jaxopf.solve(THREE_BUS, evaluations=1015, seed=int(runs.seed[0]), runs=6, refine=False)
    assert list(alone.runs.objective) == pytest.approx(list(runs.objective[:6]), rel=1e-9)
    reached = np.argmax(alone.history["feasible_objective"] <= optimum * 1.001, axis=1)
    assert list(runs["evaluations_to_1e-3"][:6]) == list(50 * (reached + 1))

    assert "'=fragile & co" in (out / "tables" / "statistics.csv").read_text()
    assert r"=fragile \& co" in (out / "tables" / "objective.tex").read_text()
    assert "Evaluations to 1%" in (out / "tables" / "gaps.md").read_text()
    report = (out / "report.html").read_text()
    assert "lost &lt;b&gt;its" in report and report.count("<figure>") == 5
    assert len(list((out / "figures").glob("*.p[nd][gf]"))) == 10

    (out / "tables" / "gaps.md").write_text("my own edit")
    (out / "results" / "part-0000001.parquet").unlink()
    again = pd.DataFrame(cli(*command).json["runs"])
    assert again.drop(columns="seconds").equals(runs.drop(columns="seconds"))
    assert again.seconds[:4].equals(runs.seconds[:4])
    assert next(out.glob("earlier-*/tables/gaps.md")).read_text() == "my own edit"
    command[5] = 2000
    assert "holds a different comparison" in cli(*command).err


def test_several_studies_are_ranked_together(tmp_path):
    studies = [THREE_BUS, jaxopf.load(THREE_BUS, objective="2*cost")]
    entrants = {"a": sample, "b": sample, "c": sample}
    found = jaxopf.compare(studies, entrants, evaluations=90, runs=3)
    assert list(found.optima) == ["three_bus (cost)", "three_bus (2*cost)"]
    assert (
        list(found.ranks.case.unique()) == [*found.optima, "(all)"] and len(found.statistics) == 6
    )
    assert found.runs.objective.is_unique and json.dumps(found.to_dict(), allow_nan=False)
    assert jaxopf.plot.convergence(found, case="three_bus (2*cost)").get_yscale() == "log"
    boxes = jaxopf.plot.algorithms(found, style.detached_axes(), gap=False)
    assert boxes.get_xlabel().startswith(r"cost (\$/h)") and boxes.get_xlim()[0] > 1000

    tables, runs = paper_tables(runs_of(found)), found.runs.query("algorithm == 'b'")
    across, controls = tables["objective-all"].table, tables["controls-2"].table
    assert list(across) == ["Study", "Statistic", "a", "b", "c"]
    expected = runs.groupby("case", sort=False).objective.agg(["min", "mean", "max", "std"])
    assert list(map(float, across["b"])) == pytest.approx(expected.to_numpy().ravel(), rel=1e-4)
    best = runs.loc[runs.objective[3:].idxmin()]
    assert controls["Control"][:4] == ["PG1 (MW)", "PG2 (MW)", "PG3 (MW)", "VG1 (p.u.)"]
    expected = [*best.controls["pg_mw"], *best.controls["vg_pu"], best.objective]
    assert list(map(float, controls["b"][:-1])) == pytest.approx(expected, abs=1e-4)


def test_studies_of_one_name_are_named_by_what_differs():
    def names(*keys):
        return case_names([jaxopf.load(THREE_BUS, **own)._study for own in keys], None)

    assert names({}, {"loads": {"scale": 0.9}}) == ["three_bus", "three_bus (loads.scale = 0.9)"]
    assert names({}, {}) == ["three_bus (1)", "three_bus (2)"]
    taps = {"taps": {"branches": [2], "ratio": [0.9, 1.1], "step": 0.01}, "objective": "loss"}
    assert names({}, taps) == ["three_bus (cost)", "three_bus (loss, taps)"]


def test_a_study_keeps_its_name_in_a_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxopf.report.style.image", lambda *_, **__: b"")  # drawing is slow
    one, two = jaxopf.load(THREE_BUS), jaxopf.load(THREE_BUS, objective="2*cost")
    numbered = {"three_bus (1)": one, "three_bus (2)": two}  # as earlier releases named them
    run_comparison(numbered, [("a", sample)], Rules(90, 2, 0, None), tmp_path, None, None, False)
    three = jaxopf.load(THREE_BUS, objective="3*cost")
    found = jaxopf.compare([two, three, one], {"a": sample}, evaluations=90, runs=2, out=tmp_path)
    assert list(found.optima) == ["three_bus (2)", "three_bus (3*cost)", "three_bus (1)"]


@pytest.mark.extras
def test_dask_gives_the_same_runs(tmp_path):
    options = {"algorithms": ["rao3"], "evaluations": 300, "runs": 5}
    here, there = (jaxopf.compare(THREE_BUS, **options, workers=n).runs for n in (None, 1))
    assert here.drop(columns="seconds").equals(there.drop(columns="seconds"))


def test_a_version_1_folder_opens_whole(tmp_path):
    shutil.copytree(DATA / "stored" / "v1" / "comparison", tmp_path / "old")
    found = jaxopf.load_result(tmp_path / "old")
    assert found.complete and len(found.runs) == 6 and found.statistics.feasible_share.eq(1).all()
    assert found.runs.controls[0]["pg_mw"] and jaxopf.write_report(tmp_path / "old").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"algorithms": []}, "at least one algorithm"),
        ({"algorithms": ["pso", "PSO"]}, "listed more than once"),
        ({"evaluations": 0}, "evaluations"),
        ({"runs": 0}, "runs"),
        ({"algorithms": "all", "runs": 100_000}, "over the limit"),
    ],
)
def test_bad_requests_are_refused(options, words):
    with pytest.raises(jaxopf.InputError, match=words):
        jaxopf.compare(THREE_BUS, **{"algorithms": "pso", "evaluations": 500} | options)


def test_a_users_own_figures_are_not_mixed_with(tmp_path):
    (tmp_path / "figures").mkdir()
    with pytest.raises(jaxopf.InputError, match="holds figures"):
        jaxopf.compare(THREE_BUS, "pso", evaluations=500, out=tmp_path)
