"""The entry point of a task on a Dask worker.

Its threads pass here one at a time, as imports that run side by side can deadlock.
"""

import threading
from typing import TYPE_CHECKING

from jaxopf.errors import InputError

if TYPE_CHECKING:
    from jaxopf.io.sweep_folder import Rows

_lock = threading.Lock()


def answer(job: bytes, device: str, orders: bytes) -> "Rows | int | str":
    """Return rows, or a complaint. With no orders, how many rows a task should have at least."""
    try:
        with _lock:
            from jaxopf.jobs.resumable import on_worker

            ready = on_worker.prepared(job, device)
        if isinstance(ready, str):
            return ready
        return ready.compute(orders) if orders else ready.task_rows
    except InputError as error:
        return f"stopped: {str(error).rstrip('.')}"
