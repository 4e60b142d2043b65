"""Real Dask schedulers and workers, on loopback, that are wrong, absent or lost."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import jaxopf
from tests.jobs.sweeps.test_sweep_faults import finish, launch, parts, wait_for_a_part

pytestmark = pytest.mark.extras

SCHEDULER = """import asyncio, sys
from distributed import Scheduler
async def main():
    async with Scheduler(host="127.0.0.1", port=0, dashboard=False,
                         dashboard_address="127.0.0.1:0", scheduler_file=sys.argv[1]) as scheduler:
        await scheduler.finished()
asyncio.run(main())"""
WORKER = """import asyncio, sys
from distributed import Worker
async def main():
    async with Worker(sys.argv[1], name=sys.argv[2], host="127.0.0.1", nthreads=1, memory_limit=0,
                      dashboard=False, dashboard_address="127.0.0.1:0") as worker:
        print("ready", flush=True)
        await worker.finished()
asyncio.run(main())"""


class Cluster:
    def __init__(self, folder):
        self.folder, self.processes = folder, []
        # One copy for the sweep and its workers, so that an edit during the test cannot part them.
        self.code = self.copy_of_jaxopf("ours")
        contact = folder / "scheduler.json"
        self.scheduler = self.start(SCHEDULER, contact)
        deadline = time.monotonic() + 60
        while not (contact.exists() and contact.read_text().endswith("}")):
            assert self.scheduler.poll() is None and time.monotonic() < deadline
            time.sleep(0.05)
        self.address = json.loads(contact.read_text())["address"]

    def copy_of_jaxopf(self, name):
        shutil.copytree(Path(jaxopf.__file__).parent, self.folder / name / "jaxopf")
        return self.folder / name

    def start(self, program, *arguments, code=None):
        process = subprocess.Popen(
            [sys.executable, "-c", program, *map(str, arguments)],
            cwd=self.folder,
            env=os.environ | {"PYTHONPATH": str(code or self.code)},
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self.processes.append(process)
        return process

    def worker(self, name, code=None):
        process = self.start(WORKER, self.address, name, code=code)
        assert process.stdout.readline() == b"ready\n"
        return process

    def sweep(self, *more, first=""):
        first = f"import sys; sys.path.insert(0, {str(self.code)!r})\n{first}"
        process = launch(self.folder / "out", "--scheduler", self.address, *more, first=first)
        self.processes.append(process)
        return process


@pytest.fixture
def cluster(tmp_path):
    pytest.importorskip("distributed")
    cluster = Cluster(tmp_path)
    yield cluster
    for process in cluster.processes:
        process.kill()
        process.wait()


def wait_until_it_says_it_waits(process, address):
    assert any("Waiting for a worker" in line and address in line for line in process.stderr)


def test_a_worker_with_other_code_is_refused_by_name(cluster):
    code = cluster.copy_of_jaxopf("edited")
    with (code / "jaxopf" / "model" / "terms.py").open("a") as file:
        file.write("EDITED = True\n")
    cluster.worker("odd-one", code)
    status, err = finish(cluster.sweep())
    assert status == 2 and "odd-one" in err and "other jaxopf code" in err
    assert not parts(cluster.folder / "out")


def test_an_older_worker_that_joins_later_is_refused_by_name(cluster):
    older = cluster.folder / "older" / "jaxopf"
    older.mkdir(parents=True)
    (older / "__init__.py").touch()
    process = cluster.sweep()
    wait_until_it_says_it_waits(process, cluster.address)
    cluster.worker("latecomer", older.parent)
    status, err = finish(process)
    assert status == 2 and "latecomer" in err and "an older one" in err
    assert not parts(cluster.folder / "out")


def test_a_worker_with_another_copy_of_the_users_module_is_refused(cluster):
    code = cluster.copy_of_jaxopf("theirs")
    for place, cap in ((cluster.code, 90), (code, 100)):
        (place / "ratings.py").write_text(f"def cap(s): return s.pg_mw[0] - {cap}")
    plugin = cluster.folder / "mine.py"
    plugin.write_text("from ratings import cap\nconstraints = {'cap': cap}")
    cluster.worker("stale", code)
    status, err = finish(cluster.sweep("--plugin", plugin))
    assert status == 2 and "stale" in err and "another definition of the constraint 'cap'" in err


def test_a_scheduler_that_falls_silent_counts_as_lost(cluster):
    process = cluster.sweep(
        first="import jaxopf.jobs.resumable.cluster as c; c._ANSWER_SECONDS = 3"
    )
    wait_until_it_says_it_waits(process, cluster.address)
    cluster.scheduler.send_signal(signal.SIGSTOP)
    stopped = time.monotonic()
    status, err = finish(process)
    assert status == 2 and "Lost the Dask scheduler" in err and time.monotonic() - stopped < 30


def test_workers_that_leave_and_a_lost_scheduler_are_explained(cluster):
    # With no unit running, rows need no compile; there are enough to stop in their midst.
    table = cluster.folder / "dark.csv"
    table.write_text("available_1,available_2,available_3\n" + "0,0,0\n" * 2000)
    plugin = cluster.folder / "mine.py"
    plugin.write_text("CAP = 90\nconstraints = {'cap': lambda s: s.pg_mw[0] - CAP}")
    worker = cluster.worker("only")
    process = cluster.sweep("--scenarios", table, "--plugin", plugin)
    wait_for_a_part(process, cluster.folder / "out")
    worker.kill()
    wait_until_it_says_it_waits(process, cluster.address)
    cluster.scheduler.kill()
    lost = time.monotonic()
    status, err = finish(process)
    assert status == 2 and "Lost the Dask scheduler" in err and "repeat the command" in err
    assert time.monotonic() - lost < 15
    assert not jaxopf.load_result(cluster.folder / "out").table.empty
