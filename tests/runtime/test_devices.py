"""The choice of device, and what a bar says. Stand-ins take the place of GPUs."""

import sys
import threading
from functools import partial
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxopf
from jaxopf.engine import batch_solver
from jaxopf.engine.batches import gpu_block
from jaxopf.engine.progress import bar
from jaxopf.jobs.resumable.cluster import worker_environments
from jaxopf.runtime import activity, hardware


@pytest.fixture
def two_gpus(monkeypatch):
    gpus = [SimpleNamespace(id=k, memory_stats=lambda: {"bytes_limit": 2**33}) for k in range(2)]
    monkeypatch.setattr(hardware, "local_gpus", lambda: gpus)
    monkeypatch.setenv("JAXOPF_THREADS", "2")


T4, H100 = 11.8e9, 63.7e9  # what JAX offers of their memory


def one_gpu(monkeypatch, memory_bytes, cores):
    gpu = Mock(memory_stats=lambda: {"bytes_limit": int(memory_bytes)})
    monkeypatch.setattr(hardware, "local_gpus", lambda: [gpu])
    monkeypatch.setenv("JAXOPF_THREADS", str(cores))


class Chosen(Exception):
    """Ends a job as soon as it has its hardware."""


def takes_gpu(monkeypatch, job, *arguments, **settings):
    select = hardware.select

    def stop(device, work=None):
        raise Chosen(select(device, work).wide)

    with monkeypatch.context() as patch, pytest.raises(Chosen) as chosen:
        patch.setattr("jaxopf.engine.problem.select", stop)
        job(*arguments, **settings)
    return chosen.value.args[0]


@pytest.mark.parametrize(("memory_bytes", "cores"), [(T4, 2), (H100, 2), (H100, 16)])
def test_auto_takes_a_gpu_only_for_jobs_that_repay_its_compiling(monkeypatch, memory_bytes, cores):
    one_gpu(monkeypatch, memory_bytes, cores)
    large, day, small = map(jaxopf.load, ("paper-11", "ieee30-day", "ieee30"))
    takes = partial(takes_gpu, monkeypatch)
    assert not takes(jaxopf.solve, large, runs=4) and not takes(jaxopf.solve, day)
    assert takes(jaxopf.solve, large, runs=5000, generations=5000)
    assert not takes(jaxopf.solve, large, runs=5000, algorithm=plain_optimizer)
    assert not takes(jaxopf.compare, small, algorithms=["rao1", "de", "pso"], evaluations=10_000)
    assert takes(jaxopf.solve, jaxopf.load("ieee30", device="gpu"))


def plain_optimizer(task):
    task(task.lower)


def test_direct_calls_move_to_a_gpu_once_they_would_have_repaid_it(monkeypatch):
    one_gpu(monkeypatch, H100, 2)
    monkeypatch.setattr(batch_solver, "Resident", lambda model, programs, chosen, *_: chosen)
    monkeypatch.setattr(batch_solver, "local_gpus", hardware.local_gpus)
    batches = jaxopf.load("paper-11")._solver
    assert not any(batches.resident(50).wide for _ in range(10_000))
    wide = [batches.resident(100_000).wide for _ in range(200)]
    assert not wide[0] and wide[-1] and wide == sorted(wide)


@given(st.integers(1, 3_000_000), st.sampled_from([1024, 16_384, 131_072]))
def test_a_gpus_blocks_hold_the_batch_with_little_padding(count, tile):
    block = gpu_block(count, tile)
    blocks = -(-count // block)
    assert block <= tile and blocks == -(-count // tile)
    assert block <= 4096 or blocks * block <= 1.13 * count


@pytest.mark.parametrize("platform", ["win32", "darwin", "linux"])
def test_an_extra_is_advised_only_where_it_has_a_wheel(monkeypatch, platform):
    monkeypatch.setattr(hardware, "local_gpus", list)
    monkeypatch.setattr(hardware, "sys", SimpleNamespace(platform=platform))
    with pytest.raises(jaxopf.InputError, match="--device cpu") as refusal:
        hardware.select("gpu")
    assert ("cuda" in str(refusal.value)) == (platform == "linux")


def test_each_gpu_gets_one_worker_that_takes_no_memory_ahead(two_gpus, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,6")
    with pytest.warns(UserWarning, match="Starting 2 workers, not 8"):
        found = worker_environments(8, hardware.select("auto"))
    assert [each["CUDA_VISIBLE_DEVICES"] for each in found] == ["4", "6"]
    assert {each["XLA_PYTHON_CLIENT_PREALLOCATE"] for each in found} == {"false"}
    assert worker_environments(1, hardware.select("gpu:1")) == found[1:]
    assert worker_environments(3, hardware.select("cpu")) == [{"JAX_PLATFORMS": "cpu"}] * 3


def test_a_bar_says_compiling_unless_nothing_waits_for_it(capsys, monkeypatch):
    def ahead():
        activity.mark_as_background()
        with activity.compiling():
            pass

    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with bar(True, "Searching", 1):
        (thread := threading.Thread(target=ahead)).start()
        thread.join()
        assert not capsys.readouterr().err
        with activity.compiling():
            assert "Compiling" in capsys.readouterr().err
