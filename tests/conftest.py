import gc
import json
import os
import shutil
import tempfile
from typing import NamedTuple

import pytest
from hypothesis import settings

import jaxopf  # noqa: F401  (turns float64 on before JAX is imported)
from jaxopf.cli.main import run

#: These start first and in this order, so that the workers end together. Neighbours have few shapes
#: in common, or both workers would compile the same program at once.
LONGEST = (
    "test_notebooks.py",
    "runtime/test_runtime.py",
    "optimum/test_sparse_step.py",
    "test_docs.py",
    "jobs/sweeps/test_sweep_faults.py",
    "engine/test_loads_as_inputs.py",
    "flow/test_held_q.py",
    "engine/test_rough_problems.py",
    "jobs/test_benchmarks.py",
    "jobs/test_paper.py",
    "jobs/test_risk.py",
    "jobs/test_combinations.py",
    "gpu/test_on_gpu.py",
    "engine/test_sites.py",
    "flow/test_power_flow.py",
    "refine/test_refine.py",
    "runtime/test_tight_loop.py",
    "runtime/test_imports.py",
    "search/test_methods.py",
    "study/test_periods.py",
    "study/test_units.py",
)

gc.set_threshold(200_000)  # as the command does: tracing makes many objects, but few cycles
os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("quick", max_examples=60, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="Skip each test that needs a compile.")


@pytest.fixture(scope="session", autouse=True)
def _no_compiling_if_quick(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("--quick"):
            patch.setattr("jaxopf.runtime.compiler.compiled", lambda *_: pytest.skip("it compiles"))
            patch.setattr("jaxopf.runtime.hardware.Hardware.compile_ahead", lambda *_, **__: None)
        yield


@pytest.fixture(autouse=True)
def _in_haste_if_unoptimized(request, monkeypatch):
    if request.node.get_closest_marker("unoptimized"):
        from jaxopf.runtime import compiler

        program = compiler._program
        monkeypatch.setattr(compiler, "_program", lambda *key: program(*key[:-1], True))


def pytest_collection_modifyitems(config, items):
    if hasattr(config, "workerinput"):
        place = {f"tests/{name}": k for k, name in enumerate(LONGEST)}
        items.sort(key=lambda item: place.get(item.nodeid.partition("::")[0], len(place)))


def pytest_configure(config):
    """Workers and subprocesses share one new cache, so each program compiles once in a test run.

    JAXOPF_TEST_CACHE names one to keep from run to run instead.
    """
    config.option.loadscopereorder = False  # xdist would start with the files of most tests
    if kept := os.environ.get("JAXOPF_TEST_CACHE"):
        os.environ["JAXOPF_CACHE"] = kept
    elif not hasattr(config, "workerinput"):
        os.environ["JAXOPF_CACHE"] = folder = tempfile.mkdtemp(prefix="jaxopf-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


class Finished(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def cli(capsys):
    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return Finished(status, *capsys.readouterr())

    return call


@pytest.fixture
def write(tmp_path):
    def to_file(name, content):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return to_file
