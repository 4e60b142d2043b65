"""What a command does with its answer: print it, save it, and set the exit status."""

import shlex
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import typer

from jaxopf.cli.options import Loaded
from jaxopf.errors import InputError

_MOST_ROWS = 20


def print_json(document: dict[str, Any]) -> None:
    from jaxopf.io.documents import plain, to_json

    sys.stdout.write(to_json(plain(document)))


def finish(
    record: Any,
    as_json: bool,
    writes: Iterable[Callable[[], None]] = (),
    most_rows: int = _MOST_ROWS,
    **extra: Any,
) -> None:
    """Write the files, and show the answer whether or not that works."""
    from jaxopf.report.terminal import format_summary

    failures = []
    for write in writes:
        try:
            write()
        except InputError as failure:
            failures.append(str(failure))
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
    if failures:
        raise InputError(" ".join(failures))
    raise typer.Exit(0 if summary.good else 1)


def check_outputs(
    loaded: Loaded, out: Path | None, export: Path | None, checked: Path | None = None
) -> None:
    """Refuse, before computing, to write a result where that would lose work."""
    from jaxopf.answers.result import Result, claim_export

    if out:
        Result._claim(out, has_runs=checked is None, inputs=[checked] if checked else [])
    if export:
        if export.suffix != ".m":
            raise InputError(
                f"--export writes a MATPOWER file, so its name must end in .m: {export}"
            )
        if export.resolve() == loaded.problem._study.grid.path:
            raise InputError(f"--export would overwrite the case that is being read: {export}")
        claim_export(export)


def save(record: Any, out: Path, images: dict[str, bytes] | None = None) -> None:
    record._document["command"] = shlex.join(["jaxopf", *sys.argv[1:]])
    record._save(out, images)


def result_writes(
    result: Any, out: Path | None, export: Path | None
) -> Iterator[Callable[[], None]]:
    if out:
        yield partial(save, result, out)
    if export and result.converged:
        yield partial(result.export, export)
    elif export:
        stale = " The file that is there is from an earlier run." * export.exists()
        print(f"{export} is not written: the power flow did not converge.{stale}", file=sys.stderr)
