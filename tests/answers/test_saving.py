"""No output replaces a file that jaxopf did not write, and a folder is wholly old or wholly new."""

import json
import os
import re
import shutil
from pathlib import Path

import pytest

import jaxopf
from tests.references import DATA, THREE_BUS

STORED = DATA / "stored" / "v1"
SOLVE = ("solve", THREE_BUS, "--generations", 0)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def solved(tmp_path):
    """A released solve's folder, with its report."""
    shutil.copytree(STORED / "result", tmp_path / "out")
    jaxopf.write_report(tmp_path / "out")
    return tmp_path / "out"


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (SOLVE, "bus.csv"),
        (SOLVE, "result.json"),
        (("pareto", THREE_BUS), "front.png"),
        (("reproduce",), "tables/results.tex"),
        (("reproduce",), "figures/voltage-paper-3.pdf"),
    ],
)
def test_a_users_own_file_is_refused_before_computing(command, name, cli, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{}")
    finished = cli(*command, "--out", tmp_path)
    assert finished.status == 2 and name in finished.err and not finished.out
    assert contents(tmp_path) == {tmp_path / name: b"{}"}


def test_an_edited_table_is_the_users(solved):
    (solved / "controls.csv").write_text("name,value\npg_2_mw,61\n")
    with pytest.raises(jaxopf.InputError, match=r"controls\.csv.*changed since"):
        jaxopf.load_result(solved).save(solved)


def test_check_loses_neither_runs_nor_its_input(solved, cli, tmp_path):
    before = contents(solved)
    finished = cli("check", THREE_BUS, solved / "controls.csv", "--out", solved)
    assert finished.status == 2 and "runs of a solve" in finished.err
    with pytest.raises(jaxopf.InputError, match="runs of a solve"):
        jaxopf.check(THREE_BUS, solved).save(solved)
    assert contents(solved) == before
    checked = tmp_path / "checked"
    assert [cli("check", THREE_BUS, solved, "--out", checked).status for _ in "12"] == [0, 0]
    for source in (checked, checked / "controls.csv"):
        assert "is being read" in cli("check", THREE_BUS, source, "--out", checked).err


def test_a_new_answer_replaces_our_files_and_drops_their_report(solved, cli):
    (solved / "notes.txt").write_text("mine")
    assert cli(*SOLVE, "--out", solved).status == 0
    assert jaxopf.load_result(solved).to_dict()["settings"]["generations"] == 0
    assert not (solved / "report.html").exists() and (solved / "notes.txt").read_text() == "mine"


def test_a_users_own_report_and_case_are_kept(solved, cli):
    for name in ("report.html", "other.m"):
        (solved / name).write_text("mine")
    assert cli("report", solved).status == cli(*SOLVE, "--export", solved / "other.m").status == 2
    assert [cli(*SOLVE, "--out", solved, "--export", solved / "new.m").status for _ in "12"] == [
        0,
        0,
    ]
    assert (solved / "report.html").read_text() == (solved / "other.m").read_text() == "mine"


@pytest.mark.parametrize("method", ["open", "replace"])
@pytest.mark.parametrize("name", ["gen.csv", "result.json"])
def test_a_failed_write_shows_the_answer_and_changes_nothing(
    method, name, solved, cli, monkeypatch
):
    """A full disk fails an open for writing, and a file that Excel holds fails a rename."""
    before, real = contents(solved), getattr(Path, method)

    def failing(path, *arguments, **keywords):
        if name in path.name and (arguments == ("wb",) or (method, path.name) == ("replace", name)):
            raise OSError(28, "No space left on device")
        return real(path, *arguments, **keywords)

    monkeypatch.setattr(Path, method, failing)
    finished = cli(*SOLVE, "--out", solved, "--json")
    assert finished.status == 2 and f"Cannot write {solved / name}" in finished.err
    assert json.loads(finished.out)["status"] == "optimal" and contents(solved) == before


@pytest.mark.parametrize("name", ["gen.csv", "report.html", "solved.m"])
def test_a_file_that_another_program_holds_is_refused_before_computing(
    name, solved, cli, monkeypatch
):
    """Windows refuses to move a file that is open."""
    jaxopf.load_result(solved).export(solved / "solved.m")
    before, real = contents(solved), os.replace

    def held(source, target):
        if Path(source).name == name:
            raise PermissionError(13, "It is being used by another process")
        real(source, target)

    monkeypatch.setattr(os, "replace", held)
    finished = cli(*SOLVE, "--out", solved, "--export", solved / "solved.m")
    assert finished.status == 2 and f"Cannot write {solved / name}" in finished.err
    assert not finished.out and contents(solved) == before


@pytest.mark.parametrize(
    ("option", "name"),
    [("--out", "new/" + "x" * 300), ("--export", "new/" + "x" * 300 + ".m")],
    ids=["out", "export"],
)
def test_a_name_that_the_system_refuses_is_refused_before_computing(option, name, cli, tmp_path):
    finished = cli(*SOLVE, option, tmp_path / name)
    assert finished.status == 2 and "Cannot write" in finished.err
    assert not finished.out and not list(tmp_path.iterdir())


def test_an_answer_whose_place_fails_later_is_kept_elsewhere(cli, tmp_path, monkeypatch):
    solve = jaxopf.solve

    def then_blocked(*arguments, **keywords):
        (tmp_path / "out").write_text("in the way")
        return solve(*arguments, **keywords)

    monkeypatch.setattr(jaxopf, "solve", then_blocked)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    finished = cli(*SOLVE, "--out", tmp_path / "out", "--export", tmp_path / "out" / "a.m")
    folder, case = re.findall(r"kept as (\S+) instead", finished.err)
    assert finished.status == 2 and jaxopf.load_result(folder).feasible
    assert jaxopf.power_flow(case).converged
