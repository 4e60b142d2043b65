"""Dask pauses a worker that nears its memory limit, and says so only in that worker's log."""

import sys
from collections.abc import Mapping
from time import monotonic
from typing import Any

from jaxopf.errors import RESUME, InputError, listing

#: A worker that is paused and idle for so long has no memory that it could still free.
_STUCK_SECONDS = 15
#: Dask restarts a worker that goes on to pass its limit, and would do so for ever.
_MOST_LOST_IN_VAIN = 2


class Pauses:
    def __init__(self) -> None:
        self._idle_since: dict[str, float] = {}
        self._told: set[str] = set()
        #: The workers that were paused at some time since a task last finished.
        self._in_vain: dict[str, Mapping[str, Any]] = {}

    def note_progress(self) -> None:
        self._in_vain.clear()

    def stuck(self, workers: Mapping[str, Mapping[str, Any]]) -> list[str]:
        """Take the scheduler's account of its workers. Return those that will do no more."""
        paused = {key: each for key, each in workers.items() if each.get("status") == "paused"}
        if new := [address for address in paused if address not in self._told]:
            self._told.update(new)
            print(_explained({key: paused[key] for key in new}), file=sys.stderr, flush=True)
        now = monotonic()
        self._idle_since = {
            address: self._idle_since.get(address, now)
            for address, worker in paused.items()
            if not worker["metrics"].get("task_counts", {}).get("executing")
        }
        found = [key for key, since in self._idle_since.items() if now - since > _STUCK_SECONDS]
        self._in_vain |= paused
        keep_dying = len(self._in_vain.keys() - workers.keys()) >= _MOST_LOST_IN_VAIN
        if len(found) == len(workers) and (found or keep_dying):
            raise InputError(f"No worker is left to compute. {_explained(self._in_vain)} {RESUME}")
        return found


def _explained(paused: Mapping[str, Mapping[str, Any]]) -> str:
    each = (
        (address if worker["name"] == address else f"{worker['name']} ({address})")
        + f" at {worker['metrics'].get('memory', 0) / 1e6:,.0f} of its "
        f"{(worker['memory_limit'] or 0) / 1e6:,.0f} MB"
        for address, worker in paused.items()
    )
    return (
        f"Dask has paused the worker {listing(each)}. JAX and its programs hold memory that Dask "
        "cannot free: start each worker with --memory-limit 0, or with one of 2GB or more."
    )
