"""`compare` with terms: its fronts against PYPOWER, its folder and its outputs."""

import json
import shutil
from functools import partial

import numpy as np
import pandas as pd
import pytest

import jaxopf
from jaxopf.answers.comparisons.comparison import runs_of
from jaxopf.jobs.comparisons import front_runner
from jaxopf.report import comparison_plots
from jaxopf.search import front_measures
from tests import oracle
from tests.references import DATA, THREE_BUS

TERMS = ["loss", "cost"]
STORED = DATA / "stored" / "v2" / "comparison"


def sample(task):
    while True:
        task(task.rng.uniform(task.lower, task.upper, (50, len(task.lower))))


def by_pypower(x):
    """The terms, and the largest excess over a limit."""
    case = oracle.read_plain_case(THREE_BUS)
    units = len(case["gen"])
    case["gen"][1:, 1], case["gen"][:, 5] = x[: units - 1] * case["baseMVA"], x[units - 1 :]
    solved = oracle.power_flow(case)
    cost = sum(map(np.polyval, solved["gencost"][:, 4:], solved["gen"][:, 1]))
    return [solved["branch"][:, [13, 15]].sum(), cost], oracle.worst_excess(solved)


@pytest.fixture(autouse=True)
def _no_drawing(monkeypatch):
    monkeypatch.setattr("jaxopf.report.style.image", lambda *_, **__: b"")


def test_the_command_measures_writes_resumes_and_grows(cli, write, tmp_path):
    plugin = write("mine.py", f"from {__name__} import sample\noptimizers = {{'a & b': sample}}")
    command = ["compare", THREE_BUS, "--algorithms", "rao3,a & b", "--evaluations", 1015]
    command += ["--runs", 2, "--plugin", plugin, "--out", tmp_path / "out", "--points", 8]
    first = cli(*command, "--terms", "loss,cost", "--json").json
    runs, scale = pd.DataFrame(first["runs"]), first["scales"]["three_bus"]
    refined = np.array(first["refined_fronts"]["three_bus"])
    assert first["version"] == 2 and runs.evaluations.eq(1015).all() and runs.feasible.all()
    assert scale["ideal"] == list(refined.min(0)) and scale["nadir"] == pytest.approx(
        refined.max(0)
    )
    assert scale["ideal"][1] == pytest.approx(
        oracle.optimum(oracle.read_plain_case(THREE_BUS))["f"], rel=1e-6
    )
    for run in runs.itertuples():
        front = (np.array(run.front) - scale["ideal"]) / np.ptp(refined, axis=0)
        assert len(front_measures.non_dominated(front)) == len(front) == run.points <= 8
        left, low = np.minimum(front, 1.1).T
        assert run.hypervolume == pytest.approx(np.diff(left, append=1.1) @ (1.1 - low))
        assert list(run.terms.values()) == run.front[front.sum(1).argmin()]
    assert first["ranks"][0]["algorithm"] == "rao3" and first["against"][0]["a12"] == 0

    best, out = first["compromises"][0], tmp_path / "out"
    checked = jaxopf.check(THREE_BUS, out / "controls" / "three_bus-rao3.json")
    terms, excess = by_pypower(checked.x)
    assert excess <= 1e-6 and terms == pytest.approx([best["loss"], best["cost"]])
    assert r"a \& b" in (out / "tables" / "compromise.tex").read_text()
    assert len(pd.read_csv(out / "tables" / "fronts.csv")) == runs.points.sum() + len(refined)
    assert (out / "report.html").read_text().count("<figure>") == 4

    (out / "results" / "part-0000000.parquet").unlink()
    command[7] = 3
    grown = pd.DataFrame(cli(*command, "--terms", "loss,cost", "--json").json["runs"])
    again = grown[grown.run < 2].reset_index(drop=True)
    assert len(grown) == 6 and again.drop(columns="seconds").equals(runs.drop(columns="seconds"))
    assert "settings.terms" in cli(*command, "--terms", "cost,loss").err
    assert "settings.terms" in cli(*command[:-2]).err


def test_a_task_gives_each_term_and_only_confirmed_points_count(monkeypatch):
    seen, judge = {}, front_runner.verdicts_with_pivoting

    def probe(task):
        x = task.rng.uniform(task.lower, task.upper, (50, len(task.lower)))
        seen.update(x=x, fitness=task(x), apart=task.scores(x), terms=task.terms, used=task.used)

    def doubting(*arguments):
        first, *others = judge(*arguments)
        seen["doubted"] = [float(first.metrics[term]) for term in TERMS]
        return [first._replace(violations=np.ones(1)), *others]

    monkeypatch.setattr(front_runner, "verdicts_with_pivoting", doubting)
    with pytest.warns(UserWarning, match="1 of its points failed a fresh power flow"):
        found = jaxopf.compare(THREE_BUS, probe, terms=TERMS, points=8, evaluations=200, runs=1)
    values, violation = seen["apart"]
    assert seen["terms"] == tuple(TERMS) and seen["used"] == 100
    assert seen["doubted"] not in found.runs.front[0]
    for row in violation.argmin(), violation.argmax():
        terms, excess = by_pypower(seen["x"][row])
        assert values[row] == pytest.approx(terms) and (violation[row] > 0) == (excess > 1e-6)
    penalty = seen["fitness"] - values
    assert violation.max() > 0 and penalty[violation == 0] == pytest.approx(0, abs=1e-6)
    assert penalty[:, 0] == pytest.approx(4e-3 * penalty[:, 1], abs=1e-6) and penalty.max() > 0


def test_a_version_2_folder_opens_whole_and_every_figure_names_its_study(tmp_path):
    shutil.copytree(STORED, tmp_path / "old")
    found = jaxopf.load_result(tmp_path / "old")
    assert found.complete and found.terms == ["cost", "loss", "voltage_deviation"]
    assert np.shape(found.runs.front[0])[1] == 3 and len(found.compromises) == 2
    assert json.dumps(found.to_dict(), allow_nan=False)
    single = jaxopf.load_result(DATA / "stored" / "v1" / "comparison")
    for each, count in (found, 4), (single, 5):
        drawn = {name: ax for name, _, ax in comparison_plots.figures(runs_of(each))}
        assert [ax.get_title() for ax in drawn.values()] == [each.name] * count
    assert drawn["objective"].get_ylabel().startswith("median cost")
    assert len(jaxopf.plot.pareto_front(found).figure.axes) == 3
    shutil.rmtree(tmp_path / "old" / "results")
    assert jaxopf.write_report(tmp_path / "old").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"terms": "cost"}, "two to four different terms"),
        ({"terms": ["cost", "cost"]}, "two to four different terms"),
        ({"terms": ["cost", "los"]}, "three_bus: Unknown objective term 'los'"),
        ({"terms": ["cost", "emission"]}, "needs generator.ROW.emission"),
        ({"terms": 2}, "terms"),
        ({"points": 2}, "points"),
        ({"terms": None, "points": 9}, "Give its terms too"),
        ({"terms": None}, "'nsga2' searches for a front"),
        ({"algorithms": "pso"}, "nsga2, mopso, and not 'pso'"),
        ({"algorithms": "mopso(divisions=0)"}, "divisions"),
        ({"algorithms": "nsga2(population=2001)"}, "at most 2000"),
        ({"algorithms": jaxopf.Algorithm("mine", print, print)}, "'mine' is a jaxopf.Algorithm"),
    ],
)
def test_bad_requests_are_refused(options, words):
    job = partial(jaxopf.compare, THREE_BUS, algorithms="nsga2", terms=TERMS, evaluations=9000)
    with pytest.raises(jaxopf.InputError, match=words):
        job(**options)
