"""The notebooks run, ship with their outputs, and install jaxopf where it is missing."""

import json
import subprocess
import sys
from types import SimpleNamespace

import pytest

from tests.references import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def code_cells(path):
    return [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]


def shown(cells):
    outputs = [output for cell in cells for output in cell.get("outputs", ())]
    assert "error" not in {output["output_type"] for output in outputs}
    return {kind for output in outputs for kind in output.get("data", ())}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_ships_with_its_outputs_and_the_same_first_cell(path):
    assert {"image/png", "text/html"} <= shown(code_cells(path))
    assert code_cells(path)[0]["source"] == code_cells(NOTEBOOKS[0])[0]["source"]


@pytest.fixture
def first_cell(tmp_path, monkeypatch):
    """Run it in an empty folder, and return what it asks pip for."""
    (tmp_path / "notebooks").mkdir()
    monkeypatch.chdir(tmp_path / "notebooks")

    def run(installed, source="", status=0):
        calls = []

        def pip(command, **_):
            calls.append(command[command.index("install") + 1 :])
            return SimpleNamespace(returncode=status, stdout="ERROR: no space left")

        present = [SimpleNamespace(name=name, version=installed[name]) for name in installed]
        cell = "".join(code_cells(NOTEBOOKS[0])[0]["source"])
        with monkeypatch.context() as patch:
            patch.setattr("importlib.metadata.distributions", lambda: present)
            patch.setattr(subprocess, "run", pip)
            try:
                exec(cell.replace('SOURCE = ""', f"SOURCE = {source!r}"), {})
            except SystemExit as stop:
                return calls, str(stop)
        return calls, None

    return run


def in_colab(monkeypatch, **modules):
    colab = SimpleNamespace(**modules)
    monkeypatch.setitem(sys.modules, "google", SimpleNamespace(colab=colab))
    monkeypatch.setitem(sys.modules, "google.colab", colab)


@pytest.mark.parametrize("place", ["wheel", "checkout below", "checkout above", "upload", "none"])
def test_the_first_cell_finds_what_to_install(place, first_cell, tmp_path, monkeypatch):
    here = tmp_path / "notebooks"
    checkout = tmp_path if place == "checkout above" else here / "clone"
    wheel = here / "jaxopf-1-py3-none-any.whl"
    if place.startswith("checkout"):
        (checkout / "jaxopf").mkdir(parents=True)
        for name in ("pyproject.toml", "jaxopf/version.py"):
            (checkout / name).touch()
    elif place == "wheel":
        wheel.touch()
    elif place == "upload":
        in_colab(monkeypatch, files=SimpleNamespace(upload=lambda: {wheel.name: b""}))
    calls, stop = first_cell({"jax": "0.7.2"})
    if place == "none":
        assert not calls and "follow the steps" in stop
    else:
        source = checkout if place.startswith("checkout") else wheel
        assert calls == [[str(source), "jax==0.7.2"]] and not stop


@pytest.mark.parametrize("plugin", [{}, {"jax_cuda13_plugin": "0.11.1"}])
def test_the_first_cell_replaces_the_slow_jax_and_its_plugin(plugin, first_cell):
    calls, stop = first_cell({"jax": "0.11.1", "numpy": "2.1.3"} | plugin, "a.whl")
    wanted = "jax[cuda13]==0.11.2" if plugin else "jax==0.11.2"
    assert calls == [["a.whl", "numpy==2.1.3", wanted]]
    assert "Restart" in stop  # as JAX is imported here


def test_the_first_cell_mounts_drive_and_shows_pips_error(first_cell, monkeypatch, capsys):
    mounted = []
    in_colab(monkeypatch, drive=SimpleNamespace(mount=mounted.append))
    _, stop = first_cell({}, "/content/drive/MyDrive/a.whl", status=1)
    assert mounted == ["/content/drive"]
    assert "pip failed" in stop and "ERROR: no space left" in capsys.readouterr().out


@pytest.mark.extras
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs_at_reduced_size(path, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("JAXOPF_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND")
    notebook, resources = nbformat.read(path, as_version=4), {"metadata": {"path": tmp_path}}
    notebook.cells.insert(0, nbformat.v4.new_code_cell("import gc; gc.set_threshold(200_000)"))
    nbclient.NotebookClient(notebook, timeout=300, resources=resources).execute()
    assert {"image/png", "text/html"} <= shown(notebook.cells)
