"""A progress bar on stderr, with an estimate of the time left."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from jaxopf.runtime import activity

Tick = Callable[[float], None]

_LOG_INTERVAL_SECONDS = 10.0
_COMPILING = "Compiling"


def no_tick(amount: float) -> None:
    """Report progress to nobody."""


def scaled(tick: Tick, share: float) -> Tick:
    return lambda amount: tick(share * amount)


@contextmanager
def bar(shown: bool, label: str, total: float) -> Iterator[Tick]:
    """Yield a thread-safe function that advances the bar. With no total it shows only compiling."""
    if not shown:
        yield no_tick
    elif sys.stderr.isatty() or ("ipykernel" in sys.modules and find_spec("ipywidgets")):
        from rich.console import Console
        from rich.progress import Progress

        with Progress(
            console=Console(stderr=True), transient=True, redirect_stdout=False
        ) as progress:
            task = progress.add_task(label, total=total or None, visible=bool(total))

            def relabel(is_compiling: bool) -> None:
                text = _COMPILING if is_compiling else label
                progress.update(task, description=text, visible=is_compiling or bool(total))

            with activity.watching(relabel):
                yield lambda amount: progress.advance(task, amount)
    else:
        with activity.watching(_log_compiling()):
            yield _log_lines(label, total)


def _log_compiling() -> Callable[[bool], None]:
    said = threading.Event()

    def say_once(is_compiling: bool) -> None:
        if is_compiling and not said.is_set():
            said.set()
            print(f"{_COMPILING} ...", file=sys.stderr, flush=True)

    return say_once


def _log_lines(label: str, total: float) -> Tick:
    """Return a tick that prints a line now and then, for a log file, where no bar can redraw."""
    lock, done = threading.Lock(), 0.0
    started = written = time.monotonic()
    # The time up to the first line is mostly that of compiling, and foretells nothing.
    first_time, first_share = started, 1.0

    def tick(amount: float) -> None:
        nonlocal done, written, first_time, first_share
        with lock:
            done, now = done + amount, time.monotonic()
            if (
                done
                and total
                and (done >= total * (1 - 1e-9) or now - written > _LOG_INTERVAL_SECONDS)
            ):
                written, share = now, min(round(done / total, 6), 1.0)
                left = ""
                if first_share < share < 1:
                    seconds = (now - first_time) * (1 - share) / (share - first_share)
                    left = f", about {seconds:.0f} s left"
                elif share < first_share:
                    first_time, first_share = now, share
                filled = "#" * int(20 * share)
                print(
                    f"{label} [{filled:<20}] {share:.0%} in {now - started:.1f} s{left}",
                    file=sys.stderr,
                )

    return tick
