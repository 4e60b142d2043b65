"""Clusters that adapt, pause or have other devices. Their workers are threads of this process."""

import os
import threading
from contextlib import contextmanager
from types import SimpleNamespace

import pandas as pd
import pytest

import jaxopf
from jaxopf.jobs.comparisons import run
from jaxopf.jobs.resumable import cluster, missing_parts, on_worker
from jaxopf.jobs.sweeps.worker import Job
from jaxopf.runtime import hardware
from tests.jobs.sweeps.test_sweep_resuming import DARK
from tests.references import THREE_BUS

pytestmark = pytest.mark.extras
distributed = pytest.importorskip("distributed")

ROWS = pd.concat([DARK] * 16, ignore_index=True)


@contextmanager
def threads(workers):
    with distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        memory_limit=0,
    ) as found:
        yield found


def sweep(folder, on, device="auto"):
    problem = jaxopf.load(THREE_BUS, device=device)
    return jaxopf.sweep(problem, folder, scenarios=ROWS, scheduler=on.scheduler_address)


@pytest.fixture
def batches(monkeypatch):
    """The size of each batch that a worker computes."""
    sizes, compute = [], Job.compute

    def counted(job, orders, on):
        sizes.append(len(orders))
        return compute(job, orders, on)

    monkeypatch.setattr(Job, "compute", counted)
    return sizes


@pytest.fixture
def gpus(monkeypatch):
    found = [SimpleNamespace(id=k, memory_stats=lambda: {"bytes_limit": 2**33}) for k in range(2)]
    monkeypatch.setattr(hardware, "local_gpus", lambda: found)


def test_a_cluster_with_no_workers_sees_enough_work_to_grow(tmp_path):
    with threads(0) as adapting:
        adaptive = adapting.adapt(minimum=0, maximum=2, interval="300ms")
        assert sweep(tmp_path, adapting).complete
        assert max(entry["n"] for _, entry in adaptive.log if entry["status"] == "up") == 2


def test_paused_workers_are_named_and_their_tasks_move(tmp_path, capsys, monkeypatch):
    def pause(worker):
        worker.status = distributed.Status.paused

    def pausing(job, orders, on):
        if (worker := distributed.get_worker()).name in names:
            worker.loop.add_callback(pause, worker)
        else:
            noticed.wait(60)  # or it might finish all before the client looks
        return compute(job, orders, on)

    compute, explained, names, noticed = Job.compute, cluster._explained, [0], threading.Event()
    monkeypatch.setattr(cluster, "_explained", lambda found: noticed.set() or explained(found))
    monkeypatch.setattr(Job, "compute", pausing)
    monkeypatch.setattr(cluster, "_STUCK_SECONDS", 0)
    with threads(2) as two:
        assert sweep(tmp_path / "one paused", two).complete
        assert f"paused the worker 0 ({two.workers[0].address})" in capsys.readouterr().err
        names.append(1)
        with pytest.raises(jaxopf.InputError, match=r"No worker is left.*--memory-limit 0"):
            sweep(tmp_path / "both", two)


def test_workers_that_pause_and_die_in_turn_stop_the_job():
    def lose(address):
        worker = {"name": "small", "status": "paused", "memory_limit": 5e8, "metrics": {}}
        return watch.stuck({address: worker}) + watch.stuck({})

    watch = cluster.Pauses()
    assert not lose("first")
    watch.note_progress()
    assert not lose("second")
    with pytest.raises(jaxopf.InputError, match=r"small \(third\).*500 MB"):
        lose("third")


def test_a_worker_with_no_gpu_or_a_failure_is_named(tmp_path, monkeypatch):
    def failing(*_):
        raise jaxopf.InputError("It found no tuning.txt.")

    with threads(1) as one:
        with pytest.raises(jaxopf.InputError, match=r"worker 0 \(tcp.*has no device 'gpu'"):
            sweep(tmp_path, one, "gpu")
        monkeypatch.setattr(Job, "compute", failing)
        with pytest.raises(jaxopf.InputError, match=r"worker 0 \(tcp.*stopped: It found no tuning"):
            sweep(tmp_path, one)
    assert jaxopf.load_result(tmp_path).table.empty


@pytest.mark.parametrize("at_hand", [True, False])
def test_a_gpus_task_is_as_wide_as_a_local_batch(at_hand, tmp_path, batches, monkeypatch):
    wide = hardware.Hardware(hardware.select("cpu").devices[:1], 2**33)
    monkeypatch.setattr(on_worker, "select", lambda device: {"gpu": wide}[device])
    with threads(int(at_hand)) as one:
        one.adapt(minimum=int(at_hand), maximum=1, interval="100ms")
        assert sweep(tmp_path, one, "gpu").complete
    assert batches == [len(ROWS)] if at_hand else max(batches) > len(ROWS) / 2


def test_local_workers_are_told_their_device(gpus):
    def told(device, seconds):
        problem = jaxopf.load(THREE_BUS, device=device)
        return missing_parts.place_for(
            problem, hardware.Workload(seconds, programs=1), 2, None
        ).device

    assert [told("cpu", 10**9), told("auto", 1), told("gpu:1", 1)] == ["cpu", "cpu", "gpu"]


def test_a_worker_has_its_environment_from_its_first_line(monkeypatch):
    class Recording(distributed.Worker):
        def __init__(self, *arguments, env, **options):
            seen.append(os.environ["CUDA_VISIBLE_DEVICES"])
            super().__init__(*arguments, **options)

    seen, before = [], os.environ.get("CUDA_VISIBLE_DEVICES")
    monkeypatch.setattr(distributed, "Nanny", Recording)
    own = [{"CUDA_VISIBLE_DEVICES": number} for number in "46"]
    monkeypatch.setattr(cluster, "worker_environments", lambda *_: own)
    with cluster.connected(2, None, hardware.select("cpu")) as client:
        assert len(client.nthreads()) == 2
    assert seen == ["4", "6"] and os.environ.get("CUDA_VISIBLE_DEVICES") == before


def test_the_client_leaves_the_gpus_to_its_workers(gpus, monkeypatch):
    def optimum(study, on):
        raise SystemExit(on.wide)

    monkeypatch.setattr(run, "_optimum", optimum)
    for workers, on_gpu in ((2, False), (None, True)):
        with pytest.raises(SystemExit) as stop:
            jaxopf.compare(
                jaxopf.load(THREE_BUS, device="gpu"), "pso", evaluations=99, workers=workers
            )
        assert stop.value.code is on_gpu
