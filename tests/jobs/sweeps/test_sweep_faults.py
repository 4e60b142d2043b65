"""Real processes that are killed, interrupted or starved, and must lose and double nothing."""

import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

from jaxopf.cli.main import run
from tests.references import THREE_BUS

ROWS = 96
ARGUMENTS = ["sweep", THREE_BUS, "--load-scale", "0.7:1.2:48", "--runs", 2, "--generations", 300]


# A test run in the background inherits an ignored SIGINT, which a terminal's command would not.
PROGRAM = """import resource, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
{}
from jaxopf.cli.main import main
main()"""


def launch(folder, *more, first=""):
    command = [sys.executable, "-c", PROGRAM.format(first), *ARGUMENTS, "--out", folder, *more]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    environment = os.environ | {"JAXOPF_THREADS": "2"}  # with more it might end before its fault
    return subprocess.Popen(list(map(str, command)), env=environment, text=True, **pipes)


def finish(process):
    _, err = process.communicate(timeout=240)
    assert "Traceback" not in err, err
    return process.returncode, err


def parts(folder):
    return sorted(folder.glob("results/*.parquet"))


def wait_for_a_part(process, folder):
    deadline = time.monotonic() + 240
    while not parts(folder):
        assert process.poll() is None and time.monotonic() < deadline, process.communicate()
        time.sleep(0.005)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    assert run(list(map(str, [*ARGUMENTS, "--out", folder]))) == 0
    return folder


@pytest.fixture
def repeat(cli, tmp_path):
    """Give the command again. It meets no fault, so it needs no process of its own."""
    return lambda: cli(*ARGUMENTS, "--out", tmp_path)


def assert_same_rows(folder, whole):
    found, expected = (pd.read_parquet(path / "results") for path in (folder, whole))
    assert list(zip(found.scenario, found.run, strict=True)) == [
        divmod(row, 2) for row in range(ROWS)
    ]
    for column in ("objective", "search_objective"):
        np.testing.assert_allclose(found[column], expected[column], rtol=1e-7)


@pytest.mark.parametrize(("sent", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_stopped_sweep_resumes(sent, status, tmp_path, whole, repeat):
    process = launch(tmp_path)
    wait_for_a_part(process, tmp_path)
    process.send_signal(sent)
    assert finish(process)[0] == status
    assert 0 < len(pd.read_parquet(tmp_path / "results")) < ROWS
    kept = {path: path.stat().st_mtime_ns for path in parts(tmp_path)}
    status, _, err = repeat()
    assert status == 0 and "Resuming" in err
    assert {path: path.stat().st_mtime_ns for path in kept} == kept
    assert_same_rows(tmp_path, whole)


def test_a_second_writer_is_refused(tmp_path, whole, repeat):
    first = launch(tmp_path)
    wait_for_a_part(first, tmp_path)
    first.send_signal(signal.SIGSTOP)
    status, _, err = repeat()
    first.send_signal(signal.SIGCONT)
    assert status == 2 and "Another sweep is writing" in err and finish(first)[0] == 0
    assert_same_rows(tmp_path, whole)


def test_a_failed_write_leaves_no_half_part(tmp_path, whole, repeat):
    shutil.copytree(whole, tmp_path, dirs_exist_ok=True)
    for path in parts(tmp_path)[3:]:
        path.unlink()
    status, err = finish(
        launch(tmp_path, first="resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))")
    )
    assert status == 2 and "Cannot write" in err
    assert len(list((tmp_path / "results").iterdir())) == 3
    assert repeat().status == 0
    assert_same_rows(tmp_path, whole)


def test_damaged_parts_are_recomputed(tmp_path, whole, repeat):
    shutil.copytree(whole, tmp_path, dirs_exist_ok=True)
    truncated, flipped, swapped, other = parts(tmp_path)[:4]
    truncated.write_bytes(truncated.read_bytes()[:500])
    value = pd.read_parquet(flipped).objective.to_numpy()[2].tobytes()
    flipped.write_bytes(flipped.read_bytes().replace(value[1:5], bytes(4)))
    shutil.copy(other, swapped)
    status, _, err = repeat()
    assert status == 0 and all(path.name in err for path in (truncated, flipped, swapped))
    assert_same_rows(tmp_path, whole)


@pytest.mark.extras
def test_a_killed_dask_worker_loses_nothing(tmp_path, whole):
    psutil = pytest.importorskip("psutil")
    process = launch(tmp_path, "--workers", 2)
    wait_for_a_part(process, tmp_path)
    children = psutil.Process(process.pid).children()
    listening = [
        c
        for p in (psutil.Process(process.pid), *children)
        for c in p.net_connections()
        if c.status == "LISTEN"
    ]
    assert listening and {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
    max(children, key=lambda child: child.memory_info().rss).kill()
    assert len(parts(tmp_path)) < len(parts(whole))
    assert finish(process)[0] == 0
    assert_same_rows(tmp_path, whole)


@pytest.mark.extras
def test_joining_a_scheduler_resumes_and_compiles_once(tmp_path, whole):
    distributed = pytest.importorskip("distributed")
    shutil.copytree(whole, tmp_path, dirs_exist_ok=True)
    for path in parts(tmp_path)[::2]:
        path.unlink()
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        cluster.get_client() as client,
    ):
        assert finish(launch(tmp_path, "--scheduler", cluster.scheduler_address))[0] == 0
        programs = client.run(
            eval,
            "__import__('jaxopf.runtime.compiler').runtime.compiler._program.cache_info().misses",
        )
    assert list(programs.values()) == [5]  # judge; begin and advance the search and the refiner
    assert_same_rows(tmp_path, whole)
