"""Run the examples in the manual and the docstrings."""

import doctest
import inspect
import re
import shlex
import shutil

import numpy as np
import pytest

import jaxopf
from jaxopf.cli.commands import app
from tests import oracle
from tests.references import ROOT, THREE_BUS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def write_bare_feeder():
    case = oracle.read_plain_case(ROOT / "cases" / "feeder33.m")  # its matrix is in ohms
    np.savetxt("loads33.m", case["bus"][:, [0, 2, 3]] * [1, 1000, 1000], "%g")
    np.savetxt("lines33.m", np.c_[1:38, case["branch"][:, :4]], "%g")


@pytest.mark.extras
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, cli, tmp_path, monkeypatch):
    """A block whose first line is `# NAME.ext` is a file. `console` blocks are not run."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(THREE_BUS, "mygrid.m")
    write_bare_feeder()
    names = {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.S | re.M):
        if file := re.match(r"# (\S+\.\w+)\n", code):
            (tmp_path / file[1]).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            for line in code.replace("\\\n", "").splitlines():
                finished = cli(*shlex.split(line, comments=True)[1:])
                assert finished.status == int("exit status 1" in line), finished.err
    for study in tmp_path.glob("*.toml"):
        assert jaxopf.load(
            study, constraints=names.get("constraints"), terms=names.get("terms")
        ).names
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.S | re.M)
    headings = re.findall(r"^#+ (.*)", prose, re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_to_headings_that_exist():
    links = [
        (page.parent / target if target else page, anchor)
        for page in PAGES
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", page.read_text())
    ]
    assert links and [(page, anchor) for page, anchor in links if anchor not in anchors(page)] == []


def test_docstring_examples():
    functions = [
        jaxopf.load,
        jaxopf.solve,
        jaxopf.check,
        jaxopf.bound,
        jaxopf.headroom,
        jaxopf.power_flow,
        jaxopf.power_flows,
        jaxopf.Problem.evaluate,
    ]
    runner = doctest.DocTestRunner()
    for function in functions:
        (example,) = doctest.DocTestFinder().find(function)
        outcome = runner.run(example)
        assert outcome.attempted and not outcome.failed


def names_in_code(page):
    """Those in the page's blocks, and between its backticks."""
    code = re.findall(r"^```.*?^```|`[^`]+`", page.read_text(), re.S | re.M)
    return set(re.findall(r"(?:--)?\w[\w-]*(?<!-)", " ".join(code)))


def test_the_manual_covers_the_whole_public_surface():
    """A name counts only as code, and a member or an argument only on a page with its owner."""
    import typer.main

    wanted = [(name, name) for name in (*jaxopf.__all__, *jaxopf.plot.__all__)]
    for owner in jaxopf.__all__:
        if inspect.isfunction(item := getattr(jaxopf, owner)):
            wanted += [(owner, name) for name in inspect.signature(item).parameters]
        elif inspect.isclass(item) and not issubclass(item, BaseException):
            wanted += [(owner, name) for name in set(dir(item)) - set(dir(tuple)) if name[0] != "_"]
    for owner, command in typer.main.get_command(app).commands.items():
        flags = [flag for option in command.params for flag in option.opts if flag[:2] == "--"]
        wanted += [(owner, flag) for flag in flags]
    pages = list(map(names_in_code, PAGES))
    assert [pair for pair in wanted if not any({*pair} <= own for own in pages)] == []
