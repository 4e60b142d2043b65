"""Prepare a job on a Dask worker: choose its device, unpickle it, and check the user's code."""

import pickle
from functools import lru_cache
from importlib import import_module
from typing import NamedTuple

from pydantic import TypeAdapter

from jaxopf.engine.settings import ADAM
from jaxopf.errors import InputError, listing
from jaxopf.io.sweep_folder import Rows
from jaxopf.jobs.resumable.work import Work
from jaxopf.runtime import compiler
from jaxopf.runtime.hardware import Hardware, how_to_get_a_gpu, select
from jaxopf.search import registry

RESTART = "Restart each worker with the code that runs here"


class Ready(NamedTuple):
    work: Work
    hardware: Hardware

    @property
    def task_rows(self) -> int:
        return self.work.batch_rows(self.hardware).fewest if self.hardware.wide else 1

    def compute(self, orders: bytes) -> Rows:
        return self.work.compute(pickle.loads(orders), self.hardware)


def prepared(job: bytes, device: str) -> Ready | str:
    """Return the job, or what this worker has that does not suit it.

    A task takes one core, since a Dask worker runs one on each of its threads.
    """
    try:
        hardware = select(device)
    except InputError:
        return (
            f"has no device '{device}'. It needs a GPU. {how_to_get_a_gpu()}, or leave the "
            "device out for each worker to take what it has"
        )
    try:
        work, changed = _unpickled(job)
    except InputError:
        raise
    except Exception as error:  # the user's modules are imported here, and may raise anything
        return f"cannot load your code ({type(error).__name__}: {error}). {RESTART}"
    if changed:
        return f"has another definition of {listing(changed)}. {RESTART}"
    return Ready(work, hardware if hardware.wide else Hardware(hardware.devices[:1]))


@lru_cache(maxsize=2)
def _unpickled(job: bytes) -> tuple[Work, list[str]]:
    """Unpickle a job, and name the user's code that differs on this worker.

    Unpickling once keeps the identity of users' functions, and so their compiled programs. A
    function from a module travels by name alone, and this machine's copy may be another.
    """
    work: Work = pickle.loads(job)
    _import_ahead(work)
    return work, list(dict.fromkeys(title for code in work.codes for title in code.changed()))


def _import_ahead(work: Work) -> None:
    """Import all that tasks will need, as imports that run side by side can deadlock."""
    compiler.prepare_for_threads()
    compiler.import_lapack()
    import_module("jaxopf.flow.pivoting")
    TypeAdapter(int)  # pydantic imports more with its first validator
    for settings in (method for code in work.codes for method in code.methods.values()):
        if isinstance(settings.algorithm, str):
            registry.resolve(settings.algorithm)  # and more for an algorithm's parameters
        if settings.refiner == ADAM:
            import_module("optax")
