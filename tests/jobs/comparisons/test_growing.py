"""A comparison's folder takes more runs, algorithms and studies."""

import shutil
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest

import jaxopf
from jaxopf.jobs.comparisons.run import Rules, run_comparison
from jaxopf.jobs.comparisons.runner import Runner
from tests.jobs.comparisons.test_compare import sample
from tests.references import DATA, THREE_BUS


def other(task):
    while True:
        task(task.upper - task.rng.random((30, len(task.lower))) * (task.upper - task.lower))


@pytest.fixture(scope="module")
def problem():
    return jaxopf.load(THREE_BUS)


@pytest.fixture
def compare(problem, monkeypatch):
    """Return the runs, and how many of them were computed. It draws no figures."""
    computed, compute = [], Runner.compute

    def counted(contest, orders, hardware):
        computed.extend(orders)
        return compute(contest, orders, hardware)

    def call(folder, algorithms, runs, cases="a", evaluations=90):
        computed.clear()
        rules, problems = Rules(evaluations, runs, 0, None), dict.fromkeys(cases, problem)
        found = run_comparison(problems, list(algorithms.items()), rules, folder, None, None, False)
        return found.runs, len(computed)

    monkeypatch.setattr(Runner, "compute", counted)
    return call


def assert_same(runs, fresh):
    assert runs.drop(columns="seconds").equals(fresh.drop(columns="seconds"))


def test_only_new_runs_are_computed(compare, tmp_path):
    first, _ = compare(tmp_path / "out", {"x": sample}, 3)
    (tmp_path / "out" / "tables").mkdir()
    both = {"y": other, "x": sample}
    assert compare(tmp_path / "out", {"x": sample}, 5)[1] == 2
    assert compare(tmp_path / "out", both, 5)[1] == 5
    runs, computed = compare(tmp_path / "out", both, 6, "ba")
    assert computed == 14 and compare(tmp_path / "out", both, 6, "ab")[1] == 0
    assert_same(runs, compare(tmp_path / "fresh", both, 6, "ba")[0])
    assert list(runs.seconds[18:21]) == list(first.seconds)
    assert not (tmp_path / "out" / "tables").exists()
    assert len(list(tmp_path.glob("out/earlier-*/tables"))) == 1
    assert not [*tmp_path.glob("out/kept*"), *tmp_path.glob("out/damaged")]


def test_finished_runs_are_never_dropped_or_mixed(compare, tmp_path):
    both = {"x": sample, "y": other}
    compare(tmp_path, both, 4)
    for words, arguments in {
        "the algorithm 'y' .it has finished runs": ({"x": sample}, 4),
        "runs .it has finished 4": (both, 3),
        "the study 'a'": (both, 4, "b"),
        "settings.evaluations": (both, 5, "a", 120),
        "differs in the algorithm 'y'": ({"x": sample, "y": sample, "z": other}, 5, "ab"),
    }.items():
        with pytest.raises(jaxopf.InputError, match=f"different comparison.*{words}"):
            compare(tmp_path, *arguments)
    (tmp_path / "results" / "part-0000000.parquet").unlink()
    assert compare(tmp_path, {"x": other, "y": other}, 4)[1] == 4
    (tmp_path / "results" / "part-0000000.parquet").unlink()
    assert compare(tmp_path, {"y": other}, 4)[1] == 0


def test_a_kill_at_any_step_loses_no_run(compare, tmp_path, monkeypatch):
    first, _ = compare(tmp_path / "first", {"x": sample}, 5)
    both = {"y": other, "x": sample}
    fresh, _ = compare(tmp_path / "fresh", both, 6)

    def killed_at(step, folder):
        steps = count()

        def killing(change):
            def changed(path, *arguments, **options):
                if path.exists() and next(steps) >= step:
                    raise KeyboardInterrupt
                return change(path, *arguments, **options)

            return changed

        with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
            for name in ("replace", "unlink"):
                patch.setattr(Path, name, killing(getattr(Path, name)))
            return not compare(folder, both, 6)
        return True

    for step in count():
        shutil.copytree(tmp_path / "first", folder := tmp_path / str(step))
        if not killed_at(step, folder):
            break
        left = jaxopf.load_result(folder).runs
        assert set(first.seconds) <= set(left.seconds)
        runs, computed = compare(folder, both, 6)
        assert_same(runs, fresh)
        assert computed == 12 - len(left) and not (folder / "damaged").exists()
    assert step >= 10


def test_a_released_folder_grows(tmp_path):
    shutil.copytree(DATA / "stored" / "v1" / "comparison", tmp_path, dirs_exist_ok=True)
    before = jaxopf.load_result(tmp_path)
    problems = {"grid": jaxopf.load(DATA / "stored" / "v1" / "grid.m")}
    entrants = [("x", sample), (None, "rao3"), (None, "tlbo")]
    found = run_comparison(problems, entrants, Rules(500, 3, 0, None), tmp_path, None, None, False)
    assert found.complete and found.optima == before.optima
    assert found.runs[3:].reset_index(drop=True)[before.runs.columns].equals(before.runs)
