"""The entry point: it turns errors into one message and an exit status."""

import gc
import io
import os
import sys
import warnings
from contextlib import suppress

from jaxopf.cli.commands import app
from jaxopf.cli.options import INSTALL_MEALPY
from jaxopf.errors import RESUME, InputError, UnmodelledWarning, printable

BAD_INPUT, INTERRUPTED = 2, 130


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the locale
    gc.set_threshold(200_000)  # imports make few cycles, but many objects to scan for them
    status = run(sys.argv[1:])
    with suppress(OSError):
        sys.stdout.flush()
    if status == INTERRUPTED:
        os._exit(status)  # a compile in another thread cannot be stopped, and would delay the exit
    gc.freeze()  # spares the scan at exit
    sys.exit(status)


def run(arguments: list[str]) -> int:
    """Run one command and return its exit status. Bad input gets a message and no traceback."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", UnmodelledWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="jaxopf")
        except InputError as error:
            print("Error:", "\n".join(map(printable, _lines(error))), file=sys.stderr)
            return BAD_INPUT
        except (ImportError, AttributeError, TypeError):
            if not (advice := _about_old_numpy()):
                raise
            print(f"Error: {advice}", file=sys.stderr)
            return BAD_INPUT
        except SystemExit as stop:
            if stop.code == INTERRUPTED:
                resume = f" {RESUME}" if arguments[0] in ("sweep", "compare") else ""
                print(f"Interrupted.{resume}", file=sys.stderr, flush=True)
            return int(stop.code or 0)
    return 0


def _lines(error: InputError) -> list[str]:
    """Return the lines of an error that are meant as lines.

    Any other line break in a message comes from a user's text.
    """
    from jaxopf.io.cases.tabular.draft import StudyNeeded

    return error.lines if isinstance(error, StudyNeeded) else [str(error)]


def _about_old_numpy() -> str:
    """Return advice if NumPy is too old for JAX, or else an empty string."""
    from importlib.metadata import version

    if not version("numpy").startswith("1."):
        return ""
    return (
        f"JAX needs NumPy 2, and here is {version('numpy')}, as `pip install mealpy` leaves it. "
        'Run `pip install "numpy>=2"`: mealpy works with it, whatever pip says. Elsewhere, '
        f"use `{INSTALL_MEALPY}`."
    )


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"Warning: {printable(str(message))}", file=sys.stderr)
