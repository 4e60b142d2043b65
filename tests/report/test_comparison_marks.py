"""What a comparison's reader must be told, in every table and figure."""

from functools import partial

import pytest

import jaxopf
from jaxopf.answers.comparisons.comparison import runs_of
from jaxopf.report import comparison_plots
from tests.references import THREE_BUS


def sample(task):
    while True:
        task(task.rng.uniform(task.lower, task.upper, (30, len(task.lower))))


def quitter(task):
    task(task.rng.uniform(task.lower, task.upper, (30, len(task.lower))))
    raise RuntimeError("lost its way")


def test_runs_that_ended_early_are_marked_wherever_shown(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxopf.report.style.image", lambda *_, **__: b"")  # drawing is slow
    studies = [THREE_BUS, jaxopf.load(THREE_BUS, objective="2*cost")]
    job = partial(jaxopf.compare, studies, ["rao3", sample, quitter], evaluations=9e1, runs=3.0)
    with pytest.warns(UserWarning) as warned:
        found = job(out=tmp_path)
    first, *_, last = (str(each.message) for each in warned)
    assert "that takes 5 runs" in first and "quitter: 6 of 6 runs ended early" in last
    assert list(found.statistics.ended_early) == [0, 0, 3] * 2
    assert list(found.against.algorithm) == ["sample"] * 4
    tables = list((tmp_path / "tables").iterdir())
    assert len(tables) == 32 and all("lost its way" in path.read_text("utf-8") for path in tables)
    assert "quitter †" in (tmp_path / "tables" / "ranks-all.md").read_text("utf-8")
    for _, _, ax in comparison_plots.figures(runs_of(found)):
        names = ax.get_legend().get_texts() if ax.get_legend() else ax.get_yticklabels()
        assert sum("quitter †" in name.get_text() for name in names) == 1
        assert "lost its way" in " ".join(ax.texts[-1].get_text().split())

    (tmp_path / "tables" / "against.csv").unlink()  # as the first release left its tables
    (tmp_path / "tables" / "ranks-all.md").write_text("p = 9e-14")
    with pytest.warns(UserWarning):
        job(out=tmp_path)
    assert "2 studies as blocks" in (tmp_path / "tables" / "ranks-all.md").read_text("utf-8")
    assert next(tmp_path.glob("earlier-*/tables/ranks-all.md")).read_text() == "p = 9e-14"


@pytest.mark.filterwarnings("ignore")
def test_a_study_with_an_optimum_and_no_feasible_run_is_drawn(tmp_path):
    narrow = {"qg_mvar": [10, 10.01]}
    problem = jaxopf.load(THREE_BUS, generator={1: narrow, 2: narrow})
    found = jaxopf.compare(problem, ["rao3", sample], evaluations=90, runs=3, out=tmp_path)
    assert not found.runs.feasible.any() and found.optima[problem.name] > 0
    assert (tmp_path / "figures" / "convergence.png").exists()
    assert "no median run is feasible" in jaxopf.plot.convergence(found).get_xlabel()
    drawn = {name: ax for name, _, ax in comparison_plots.figures(runs_of(found))}
    assert list(drawn) == ["convergence", "boxes", "ranks"]
    assert drawn["boxes"].dataLim.x1 == pytest.approx(found.runs.violation_pu.max())
