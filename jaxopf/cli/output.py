"""What a command does with its answer: print it, save it, and set the exit status."""

import shlex
import sys
from pathlib import Path
from typing import Any

import typer

from jaxopf.cli.options import Loaded
from jaxopf.errors import InputError

_MOST_ROWS = 20


def print_json(document: dict[str, Any]) -> None:
    from jaxopf.io.documents import plain, to_json

    sys.stdout.write(to_json(plain(document)))


def finish(record: Any, as_json: bool, most_rows: int = _MOST_ROWS, **extra: Any) -> None:
    from jaxopf.report.terminal import format_summary

    summary = record._summary()
    if as_json:
        bulky = ("history", "solved_case", "entries")
        print_json(
            {key: value for key, value in record._document.items() if key not in bulky} | extra
        )
        if not summary.good:
            print(format_summary(summary._replace(facts={}, tables={}), 0), file=sys.stderr)
    else:
        print(format_summary(summary, most_rows))
    raise typer.Exit(0 if summary.good else 1)


def check_outputs(loaded: Loaded, kind: str, out: Path | None, export: Path | None = None) -> None:
    from jaxopf.io import files, folders

    if out:
        folders.claim(out, kind)
    if export:
        if export.suffix != ".m":
            raise InputError(
                f"--export writes a MATPOWER file, so its name must end in .m: {export}"
            )
        if export.resolve() == loaded.problem._study.grid.path:
            raise InputError(f"--export would overwrite the case that is being read: {export}")
        files.require_writable(export, folder=False)


def save(record: Any, out: Path | None, export: Path | None = None) -> None:
    if out:
        record._document["command"] = shlex.join(["jaxopf", *sys.argv[1:]])
        record.save(out)
    if export and record.converged:
        record.export(export)
    elif export:
        print(f"{export} is not written: the power flow did not converge.", file=sys.stderr)
