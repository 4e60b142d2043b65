"""Compute the parts of a sweep or comparison on a Dask cluster.

Workers get their input, and return their rows, over the wire.
"""

import asyncio
import logging
import math
import os
import pickle
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib import import_module
from itertools import groupby
from time import monotonic
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxopf.errors import RESUME, InputError, listing
from jaxopf.io.sweep_folder import Rows
from jaxopf.jobs.resumable.on_worker import RESTART
from jaxopf.runtime.hardware import Hardware, core_count
from jaxopf.runtime.identity import code_digest

if TYPE_CHECKING:
    from distributed import Client, Future, SpecCluster

#: A worker that is paused and idle for so long has no memory that it could still free.
_STUCK_SECONDS = 15
#: Dask restarts a worker that goes on to pass its limit, and would do so for ever.
_MOST_LOST_IN_VAIN = 2
MAX_WORKERS = 1024
_CONNECT_SECONDS = 20
#: A scheduler that is silent for so long counts as lost.
_ANSWER_SECONDS = 30
_POLL_SECONDS, _CLOSE_SECONDS = 0.5, 2
#: Tasks kept in the scheduler's hands for each worker thread.
_TASKS_PER_THREAD = 2
#: The scheduler gets more tasks up to these bounds, which keep memory flat.
_TASKS_AHEAD, _BYTES_AHEAD = 256, 64 * 2**20


class Pauses:
    """Watches for paused workers.

    Dask pauses a worker that nears its memory limit, and says so only in that worker's log.
    """

    def __init__(self) -> None:
        self._idle_since: dict[str, float] = {}
        self._told: set[str] = set()
        #: The workers that were paused at some time since a task last finished.
        self._in_vain: dict[str, Mapping[str, Any]] = {}

    def note_progress(self) -> None:
        self._in_vain.clear()

    def stuck(self, workers: Mapping[str, Mapping[str, Any]]) -> list[str]:
        """Take the scheduler's account of its workers. Return those that will do no more."""
        paused = {
            key: account for key, account in workers.items() if account.get("status") == "paused"
        }
        if new := [address for address in paused if address not in self._told]:
            self._told.update(new)
            print(_explained({key: paused[key] for key in new}), file=sys.stderr, flush=True)
        now = monotonic()
        self._idle_since = {
            address: self._idle_since.get(address, now)
            for address, worker in paused.items()
            if not worker["metrics"].get("task_counts", {}).get("executing")
        }
        stuck_workers = [
            key for key, since in self._idle_since.items() if now - since > _STUCK_SECONDS
        ]
        self._in_vain |= paused
        keep_dying = len(self._in_vain.keys() - workers.keys()) >= _MOST_LOST_IN_VAIN
        if len(stuck_workers) == len(workers) and (stuck_workers or keep_dying):
            raise InputError(f"No worker is left to compute. {_explained(self._in_vain)} {RESUME}")
        return stuck_workers


def _explained(paused: Mapping[str, Mapping[str, Any]]) -> str:
    usage = (
        (address if worker["name"] == address else f"{worker['name']} ({address})")
        + f" at {worker['metrics'].get('memory', 0) / 1e6:,.0f} of its "
        f"{(worker['memory_limit'] or 0) / 1e6:,.0f} MB"
        for address, worker in paused.items()
    )
    return (
        f"Dask has paused the worker {listing(usage)}. JAX and its programs hold memory that Dask "
        "cannot free: start each worker with --memory-limit 0, or with one of 2GB or more."
    )


# Start or join a cluster, and run parts on it.


def check_request(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and scheduler is not None:
        raise InputError(
            "Give workers to start a local cluster, or scheduler to join one; not both."
        )
    if workers is not None and not (isinstance(workers, int) and 1 <= workers <= MAX_WORKERS):
        raise InputError(f"workers is {workers}; it must be from 1 to {MAX_WORKERS}.")
    if workers is not None or scheduler is not None:
        try:
            import distributed  # noqa: F401
        except ImportError:
            raise InputError("Workers need Dask: install jaxopf's 'dask' extra.") from None


@contextmanager
def connected(workers: int | None, scheduler: str | None, hardware: Hardware) -> Iterator["Client"]:
    """Yield a client of a new local cluster or of the given scheduler, and close it after."""
    import dask
    from distributed import Client

    with ExitStack() as stack:
        # Dask logs a traceback for each broken connection, where we give one message.
        for logger in map(logging.getLogger, ("distributed", "distributed.client")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        address = scheduler
        if workers:
            stack.enter_context(dask.config.set({"distributed.worker.profile.enabled": False}))
            address = stack.enter_context(_local_cluster(workers, hardware))
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from None
        client.loop.asyncio_loop.set_exception_handler(_log_unless_cancelled_fetch)
        try:
            yield client
        finally:
            with suppress(OSError, CancelledError):  # a lost scheduler takes no leave
                client.close(timeout=_CLOSE_SECONDS)


def worker_environments(workers: int, hardware: Hardware) -> list[dict[str, str]]:
    """Return each local worker's environment variables.

    Each GPU gets one worker, which sees no other and takes its memory as it needs it.
    """
    if not hardware.wide:
        return [{"JAX_PLATFORMS": "cpu"}] * workers
    if workers > len(hardware.devices):
        message = f"Starting {len(hardware.devices)} workers, not {workers}: one for each GPU."
        warnings.warn(f"{message} For workers on the CPU, choose that device.", stacklevel=2)
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return [
        {
            "CUDA_VISIBLE_DEVICES": visible.split(",")[gpu.id] if visible else str(gpu.id),
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        }
        for gpu in hardware.devices[:workers]
    ]


@contextmanager
def _local_cluster(workers: int, hardware: Hardware) -> Iterator["SpecCluster"]:
    from distributed import Nanny, Scheduler, SpecCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    threads = 1 if hardware.wide else max(1, core_count() // workers)
    options = loopback | {"nthreads": threads, "memory_limit": 0, "silence_logs": logging.CRITICAL}
    scheduler = {"cls": Scheduler, "options": loopback | {"port": 0}}
    with SpecCluster(scheduler=scheduler, silence_logs=logging.CRITICAL) as cluster:

        async def start_new_workers() -> None:
            await cluster

        # A new process runs the user's script, and so may start JAX, before Dask gives it `env`.
        for environment, alike in groupby(worker_environments(workers, hardware)):
            for _ in alike:
                nanny = {"cls": Nanny, "options": options | {"env": environment}}
                cluster.worker_spec[len(cluster.worker_spec)] = nanny
            with _inherited(environment):
                cluster.sync(start_new_workers)
        yield cluster


@contextmanager
def _inherited(environment: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables for a while, so that new processes inherit them."""
    before = {name: os.environ[name] for name in environment if name in os.environ}
    os.environ.update(environment)
    try:
        yield
    finally:
        for name in environment:
            os.environ.pop(name, None)
        os.environ.update(before)


def _log_unless_cancelled_fetch(loop: asyncio.AbstractEventLoop, event: dict[str, object]) -> None:
    """Log an error of the event loop, unless a cancelled fetch caused it.

    A fetch that we cancel leaves a task of Dask's behind, which fails once its rows are lost.
    """
    # By name, as this may run while Python shuts down and can import nothing.
    if type(event.get("exception")).__name__ != "AllExit":
        loop.default_exception_handler(event)


class _Sent(NamedTuple):
    #: Each part's place among the task's rows.
    spans: dict[int, slice]
    size: int


class _Tasks:
    """The parts that wait here, and those in the scheduler's hands."""

    def __init__(
        self,
        submit: Callable[[bytes], "Future"],
        job_size: int,
        parts: Sequence[int],
        orders: Callable[[int], Sequence[object]],
    ) -> None:
        self._submit, self._job_size, self._orders = submit, job_size, orders
        self.waiting, self._count = deque(parts), len(parts)
        self.running: dict[Future, _Sent] = {}
        self.news = threading.Event()
        #: How many rows the workers want in a task.
        self.rows = 1

    def top_up(self, threads: int) -> None:
        """Submit waiting parts, ahead of need.

        A cluster that adapts starts workers only for the tasks that it sees.
        """
        sent_bytes = sum(sent.size for sent in self.running.values())
        until = monotonic() + _POLL_SECONDS  # finished rows wait meanwhile
        while self.waiting and (
            len(self.running) < _TASKS_PER_THREAD * max(threads, 1)
            or (
                len(self.running) < _TASKS_AHEAD
                and sent_bytes < _BYTES_AHEAD
                and monotonic() < until
            )
        ):
            batch: list[object] = []
            spans: dict[int, slice] = {}
            share = self._count / max(threads, 1)  # so that no GPU is left with nothing
            while self.waiting and len(batch) < self.rows and len(spans) < share:
                first, part = len(batch), self.waiting.popleft()
                batch += self._orders(part)
                spans[part] = slice(first, len(batch))
            sent_bytes += self.send(pickle.dumps(batch), spans)

    def send(self, orders: bytes, spans: dict[int, slice]) -> int:
        future = self._submit(orders)
        future.add_done_callback(lambda _: self.news.set())
        self.running[future] = _Sent(spans, self._job_size + len(orders))
        return self.running[future].size

    def take_back(self, futures: Sequence["Future"]) -> None:
        for future in reversed(futures):
            self.waiting.extendleft(reversed(self.running.pop(future).spans))
            future.release()


def computed(
    client: "Client",
    job: bytes,
    device: str,
    parts: Sequence[int],
    orders: Callable[[int], Sequence[object]],
) -> Iterator[tuple[int, Rows]]:
    """Yield parts as they finish. Dask gives the tasks of a lost worker to another."""
    address, task = client.scheduler.address, _checked_task(code_digest(), device)
    tasks = _Tasks(partial(client.submit, task, job, pure=False), len(job), parts, orders)
    pauses, threads, looked = Pauses(), None, -math.inf
    with _watching(client, address):
        # The workers at hand are checked before any row is written; later ones by their tasks.
        answers = {}
        with suppress(TimeoutError):
            answers = client.run(task, job, on_error="ignore", callback_timeout=_ANSWER_SECONDS)
        _refuse([answer for answer in answers.values() if not isinstance(answer, int)])
        if answers:
            tasks.rows = min(answers.values())
        else:
            tasks.send(b"", {})  # the first worker to come will say
        while tasks.waiting or any(sent.spans for sent in tasks.running.values()):
            if threads is None or monotonic() - looked > _POLL_SECONDS:
                threads, looked = _look_after(client, tasks, pauses, threads != 0), monotonic()
            tasks.top_up(threads)
            tasks.news.wait(_POLL_SECONDS)
            tasks.news.clear()
            for future in [future for future in tasks.running if future.done()]:
                # A lost worker takes with it all that it had done.
                if not future.done() or (answer := _fetched(future)) is None:
                    continue
                spans = tasks.running.pop(future).spans
                future.release()
                if isinstance(answer, Rows):
                    pauses.note_progress()
                    yield from ((part, answer[span]) for part, span in spans.items())
                elif answer > tasks.rows:
                    tasks.rows = answer
                    tasks.take_back(list(tasks.running))
                    break
            if client.status != "running":
                raise ConnectionError


def _look_after(client: "Client", tasks: _Tasks, pauses: Pauses, had_workers: bool) -> int:
    """Say why nothing moves, and free the tasks of stuck workers. Return the count of threads."""
    workers = client.sync(client.scheduler.identity, callback_timeout=_ANSWER_SECONDS)["workers"]
    if had_workers and not workers:
        address = client.scheduler.address
        print(
            f"Waiting for a worker to join the Dask scheduler at {address}, which has none. "
            f"Unless the cluster starts its own, start one with: dask worker {address}",
            file=sys.stderr,
            flush=True,
        )
    if stuck := pauses.stuck(workers):
        processing = client.sync(client.scheduler.processing, callback_timeout=_ANSWER_SECONDS)
        keys = {key for address in stuck for key in processing.get(address, ())}
        tasks.take_back([future for future in tasks.running if future.key in keys])
    return sum(worker["nthreads"] for worker in workers.values())


def _checked_task(digest: str, device: str) -> Callable[..., Rows | int | tuple[str, str]]:
    """Make the task, which returns the answer of `gate.answer` or its worker and a complaint.

    It is local so that it travels whole, and takes bytes: nothing of it may rest on the worker's
    jaxopf before that is known to be ours.
    """
    restart = RESTART

    def sweep_part(
        job: bytes, orders: bytes = b"", dask_worker: object = None
    ) -> "Rows | int | tuple[str, str]":  # quoted, or unpickling the task would import Rows
        from distributed import get_worker

        worker = dask_worker or get_worker()
        name, address = (getattr(worker, key) for key in ("name", "address"))
        who = address if name == address else f"{name} ({address})"
        try:
            import_module("jaxopf")  # alone first, so that other threads wait for all of it
            from jaxopf.runtime.identity import code_digest
        except ImportError:
            return who, f"has no jaxopf, or an older one. {restart}"
        if code_digest() != digest:
            return who, f"has other jaxopf code. {restart}"
        from jaxopf.jobs.resumable import gate

        answer = gate.answer(job, device, orders)
        return (who, answer) if isinstance(answer, str) else answer

    return sweep_part


def _refuse(complaints: Sequence[tuple[str, str]]) -> None:
    if complaints:
        names = [worker for worker, _ in complaints[1:]]
        others = f"Also refused: {listing(names)}. " if names else ""
        raise InputError(f"The Dask worker {' '.join(complaints[0])}. {others}{RESUME}")


def _fetched(future: "Future") -> Rows | int | None:
    """Fetch a task's answer, or None if it left with its worker and Dask computes it again."""
    from distributed import KilledWorker

    client, task_failed = future.client, future.status == "error"

    async def gather() -> Rows | int | tuple[str, str]:
        answer: Rows | int | tuple[str, str] = await client.gather(future, asynchronous=True)
        return answer

    # Future.result would wait without end for rows that are lost as it fetches them.
    fetch = asyncio.run_coroutine_threadsafe(gather(), client.loop.asyncio_loop)
    while not wait([fetch], _POLL_SECONDS).done:
        client.nthreads(callback_timeout=_ANSWER_SECONDS)
        if not future.done():
            fetch.cancel()
            return None
    try:
        answer = fetch.result()
    except (KilledWorker, ImportError, OSError) as error:
        if not task_failed:
            raise
        raise InputError(
            f"The cluster failed ({type(error).__name__}: {error}). Each worker needs this "
            f"jaxopf and enough memory. {RESUME}"
        ) from None
    if isinstance(answer, Rows | int):
        return answer
    _refuse([answer])
    return None


@contextmanager
def _watching(client: "Client", address: str) -> Iterator[None]:
    """Turn each of the ways in which Dask reports a lost scheduler into one message."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if client.status == "running" and not isinstance(error, OSError | CancelledError):
            raise
        raise InputError(
            f"Lost the Dask scheduler at {address}. Start it again, or leave it out to compute "
            f"here. {RESUME}"
        ) from None
