"""Run parts of a sweep on Dask. Workers get their input, and return their rows, over the wire."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

from jaxopf.errors import InputError
from jaxopf.runtime.hardware import core_count
from jaxopf.study.sweeps.worker import Job, Order, Row, compute_remotely

MAX_WORKERS = 1024
_CONNECT_SECONDS = 20
#: Tasks kept in the scheduler's hands for each worker thread. A bound keeps memory flat.
_TASKS_PER_THREAD = 2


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
def connected(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    import dask
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        address: Any = scheduler
        if workers:
            stack.enter_context(dask.config.set({"distributed.worker.profile.enabled": False}))
            address = stack.enter_context(
                LocalCluster(
                    n_workers=workers,
                    threads_per_worker=max(1, core_count() // workers),
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    worker_dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    memory_limit=0,
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = stack.enter_context(
                Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
            )
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from None
        yield client


def computed(
    client: Any, job: Job, device: str, parts: Sequence[int], orders: Callable[[int], list[Order]]
) -> Iterator[tuple[int, list[Row]]]:
    """Yield parts as they finish. Dask gives the tasks of a lost worker to another."""
    import cloudpickle
    from distributed import KilledWorker, as_completed

    pickled, waiting = cloudpickle.dumps(job), iter(parts)
    running: dict[Any, int] = {}
    finished = as_completed(loop=client.loop)

    def top_up() -> None:
        wanted = _TASKS_PER_THREAD * max(1, sum(client.nthreads().values()))
        for part in islice(waiting, max(0, wanted - len(running))):
            future = client.submit(compute_remotely, pickled, device, orders(part), pure=False)
            running[future] = part
            finished.add(future)

    top_up()
    for future in finished:
        try:
            rows = future.result()
        except (KilledWorker, ImportError, OSError) as error:
            raise InputError(
                f"The cluster failed ({type(error).__name__}: {error}). Each worker needs this "
                "jaxopf and enough memory. Finished rows are kept: repeat the command to resume."
            ) from None
        yield running.pop(future), rows
        future.release()
        top_up()
