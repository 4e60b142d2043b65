"""A JAX that is slow, that does not fit its plugin, or that has no CPU."""

import os
import subprocess
import sys
import tomllib
import warnings
from types import SimpleNamespace

import jax
import jaxlib
import pytest

import jaxopf
from jaxopf import InputError
from jaxopf.runtime import hardware, versions
from tests.references import ROOT


@pytest.fixture
def afresh():
    remembered = versions.warn_if_slow, hardware._cpu, hardware.local_gpus
    yield [function.cache_clear() for function in remembered]
    for function in remembered:
        function.cache_clear()


@pytest.mark.parametrize(
    ("own", "plugins", "expected"),
    [
        ("0.11.1", {}, ['40 times slower on a CPU. Run: pip install "jax==0.11.2"']),
        ("0.11.1", {"cuda13": "0.11.1"}, ['pip install "jax[cuda13]==0.11.2"']),
        ("0.12.1", {"cuda13": "0.11.1"}, ['unused. Run: pip install "jax[cuda13]==0.12.1"']),
        ("0.11.2", {"cuda12": "0.11.2"}, []),
    ],
)
def test_one_warning_says_what_to_install(own, plugins, expected, afresh, monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", own)
    monkeypatch.setattr(versions, "_plugins", lambda: plugins)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            hardware.host()
    assert len(caught) == len(expected)
    assert all(words in str(each.message) for words, each in zip(expected, caught, strict=True))


def test_pip_is_told_to_replace_each_slow_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert all(f"!={slow}" in project["dependencies"][0] for slow in versions._SLOW)


def test_with_no_cpu_backend_a_small_job_takes_the_gpu(afresh, monkeypatch):
    gpu = SimpleNamespace(memory_stats=lambda: None)

    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return [gpu]

    monkeypatch.setattr(jax, "local_devices", local_devices)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert hardware.host().devices == (gpu,)
    with pytest.raises(InputError, match="Add 'cpu' to JAX_PLATFORMS"):
        hardware.select("cpu")


def test_a_platform_that_cannot_start_is_an_error_with_no_traceback():
    command = [sys.executable, "-m", "jaxopf", "solve", "ieee30"]
    environment = os.environ | {"JAX_PLATFORMS": "cuda", "CUDA_VISIBLE_DEVICES": ""}
    ended = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert ended.returncode == 2 and "JAX cannot start any device" in ended.stderr


@pytest.mark.extras
@pytest.mark.parametrize("version", ["3.1.2", "4.0.0rc1"])
def test_an_unknown_pandapower_is_refused_by_its_version(version, monkeypatch):
    pandapower = pytest.importorskip("pandapower")
    net = pandapower.create_empty_network()
    monkeypatch.setattr(pandapower, "__version__", version)
    with pytest.raises(InputError, match=f"pandapower {version}.*'pandapower>=3.2,<4'"):
        jaxopf.power_flow(net)
