"""Counts as papers write them, and what is said of large ones."""

from types import SimpleNamespace

import pytest

import jaxopf
from jaxopf.cli import options
from jaxopf.engine import progress
from tests.references import THREE_BUS


def test_every_way_of_writing_a_count():
    texts = ["100000", "1e5", "1E+05", "0.1e6", "10^5", "1x10^5", "100,000", "100_000", "100 000"]
    assert {options.whole(text) for text in texts} == {100_000}
    assert options.whole(str(2**63 - 1)) == 2**63 - 1 and options.whole("0") == 0


@pytest.mark.parametrize("text", ["1.5", "1e-1", "10.000", "1,5", "nan", "inf", "1e999999999", ""])
def test_what_is_no_count_is_refused(cli, text):
    finished = cli("solve", THREE_BUS, "--evaluations", text)
    assert finished.status == 2 and "--evaluations" in finished.err and "1e5" in finished.err


def test_other_counts_are_read_likewise(cli):
    for command in ("sweep --runs", "sweep --random-loads", "pareto --points", "flow --rows"):
        assert "such as 100000 or 1e5" in cli(*command.split(), "x", THREE_BUS).err
    assert "no comma" in cli("solve", THREE_BUS, "--population", "50,100").err


def test_too_large_a_budget_is_refused_by_its_own_name(cli):
    said = cli("solve", THREE_BUS, "--evaluations", "1e9").err
    assert "1,000,000,000 evaluations are over the limit" in said and "500,000,050" in said
    with pytest.raises(jaxopf.InputError, match=r"100,000,000 evaluations .* and 30 runs"):
        jaxopf.compare(THREE_BUS, "pso", evaluations=1e8, runs=3e1)


def test_there_is_no_estimate_until_there_is_a_basis(capsys, monkeypatch):
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=iter([0, 20, 40]).__next__))
    with progress.bar(True, "Searching", 1000) as tick:
        tick(1)  # after 20 s of compiling
        tick(333)
    first, second = capsys.readouterr().err.splitlines()
    assert "left" not in first and "about 40 s left" in second


def test_advice_on_mealpy_gives_the_command_that_works(cli, write, monkeypatch):
    plugin = write("mine.py", "\nraise ModuleNotFoundError('No module', name='mealpy')")
    said = cli("solve", THREE_BUS, "--plugin", plugin).err
    assert "(mine.py, line 2)" in said and "pip install --no-deps mealpy" in said
    monkeypatch.setattr("importlib.metadata.version", lambda _: "1.26.0")
    monkeypatch.setattr("jaxopf.jobs.load.problem_from", None)  # fails as JAX's import would
    assert 'pip install "numpy>=2"' in cli("solve", THREE_BUS).err
