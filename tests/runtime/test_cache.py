"""The cache beside JAX's own, and where it cannot be kept."""

import errno
import os
import pwd
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxopf
from jaxopf.engine.pipeline import sized_for
from jaxopf.runtime import cache, compiler, hardware

SCRIPT = """
import numpy
from jaxopf.runtime import compiler, hardware
def shifted(x):
    return 2 * x + 1
answer = hardware.select("cpu").first_lane().call(shifted, numpy.arange(3.0))
print(answer.sum(), compiler.trace_counts.total())
"""


def test_jaxs_own_cache_does_not_spoil_ours(tmp_path):
    def run(ours):
        environment = os.environ | {
            "JAXOPF_CACHE": str(tmp_path / ours),
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        return subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment).split()

    assert [run(ours) for ours in "abb"] == [[b"9.0", b"1"], [b"9.0", b"1"], [b"9.0", b"0"]]


def test_an_entry_that_fails_when_called_is_replaced(tmp_path, monkeypatch):
    def doubled(x):
        return 2 * x

    def spoiled(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function not found")

    def call():
        compiler._program.cache_clear()
        before = compiler.trace_counts.total()
        answer = hardware.select("cpu").first_lane().call(doubled, np.ones(2))
        return answer.tolist(), compiler.trace_counts.total() - before

    monkeypatch.setenv("JAXOPF_CACHE", str(tmp_path))
    monkeypatch.setattr(compiler, "_program", compiler.lru_cache(compiler._Program))
    assert call() == ([2, 2], 1)
    with monkeypatch.context() as patch:
        patch.setattr(
            compiler.serialize_executable, "deserialize_and_load", lambda *_, **__: spoiled
        )
        assert call() == ([2, 2], 1)
    assert call() == ([2, 2], 0)


def test_a_job_in_haste_never_takes_the_optimized_program(tmp_path, monkeypatch):
    @compiler.narrow
    def tripled(x):
        return 3 * x

    def traces(unoptimized_code):
        compiler._program.cache_clear()
        before = compiler.trace_counts.total()
        lane = replace(hardware.select("cpu"), unoptimized_code=unoptimized_code).first_lane()
        assert lane.call(tripled, np.ones(2)).tolist() == [3, 3]
        return compiler.trace_counts.total() - before

    monkeypatch.setenv("JAXOPF_CACHE", str(tmp_path))
    monkeypatch.setattr(compiler, "_program", compiler.lru_cache(compiler._Program))
    assert list(map(traces, [False, True, True, False])) == [1, 1, 0, 0]


@pytest.mark.parametrize(
    ("name", "tasks", "unoptimized_code"),
    [("paper-11", 30, True), ("paper-11", 4000, False), ("orpd30-steps", 1, False)],
)
def test_only_a_small_job_compiles_in_haste(name, tasks, unoptimized_code):
    sized = sized_for(hardware.select("cpu"), jaxopf.load(name)._study, tasks)
    assert sized.unoptimized_code == unoptimized_code


def test_a_full_disk_leaves_no_file(tmp_path, monkeypatch):
    def half(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setenv("JAXOPF_CACHE", str(tmp_path))
    monkeypatch.setattr(Path, "write_bytes", half)
    cache.store("key", b"program")
    assert not list(tmp_path.iterdir())


def test_with_no_home_there_is_no_cache(monkeypatch):
    def unknown(user):
        raise KeyError(user)

    monkeypatch.setattr(pwd, "getpwuid", unknown)
    for name in ("HOME", "XDG_CACHE_HOME", "JAXOPF_CACHE"):
        monkeypatch.delenv(name, raising=False)
    assert cache.cache_folder() is None
    monkeypatch.setenv("JAXOPF_CACHE", "~/programs")
    assert cache.cache_folder() is None
