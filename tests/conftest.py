import json
import os
import shutil
import tempfile
from typing import NamedTuple

import pytest
from hypothesis import settings

import jaxopf  # noqa: F401  (turns float64 on before JAX is imported)
from jaxopf.cli.main import run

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


def pytest_configure(config):
    """Workers and subprocesses share one new cache, so each program compiles once in a test run.

    JAXOPF_TEST_CACHE names one to keep from run to run instead.
    """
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
