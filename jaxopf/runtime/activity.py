"""Tell whoever shows progress that the work is waiting for a compile."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_lock = threading.Lock()
_waiting: set[int] = set()
_watchers: list[Callable[[bool], None]] = []
_this_thread = threading.local()


@contextmanager
def watching(on_change: Callable[[bool], None]) -> Iterator[None]:
    """Within the block, tell `on_change` whether any thread is waiting for a compile."""
    with _lock:
        _watchers.append(on_change)
    try:
        yield
    finally:
        with _lock:
            _watchers.remove(on_change)


def mark_as_background() -> None:
    """Keep this thread's compiles out of the progress display, as nothing waits for them."""
    _this_thread.is_background = True


@contextmanager
def compiling() -> Iterator[None]:
    """Mark this thread as waiting for a compile, and add up how long it waits."""
    started = time.perf_counter()
    _change(set.add)
    try:
        yield
    finally:
        _change(set.discard)
        waited = time.perf_counter() - started
        _this_thread.seconds_compiling = getattr(_this_thread, "seconds_compiling", 0.0) + waited


def _change(how: Callable[[set[int], int], None]) -> None:
    if not getattr(_this_thread, "is_background", False):
        with _lock:
            how(_waiting, threading.get_ident())
            for on_change in _watchers:
                on_change(bool(_waiting))


class Stopwatch:
    """Times this thread's work, leaving out its waits for a compile."""

    def __init__(self) -> None:
        self._started = self._now()

    def seconds(self) -> float:
        return self._now() - self._started

    @staticmethod
    def _now() -> float:
        return time.perf_counter() - getattr(_this_thread, "seconds_compiling", 0.0)
