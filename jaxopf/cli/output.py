"""What a command does with its answer: print it, save it, and set the exit status."""

import shlex
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from jaxopf.cli.options import Loaded
from jaxopf.errors import InputError

if TYPE_CHECKING:
    from jaxopf.answers.front import Front
    from jaxopf.answers.record import Content, Record
    from jaxopf.answers.result import Result

_MOST_ROWS = 20
#: Keys that are saved, but not printed.
_BULKY = ("history", "solved_case", "entries")


def print_json(document: dict[str, object]) -> None:
    from jaxopf.io.documents import plain, to_json

    sys.stdout.write(to_json(plain(document)))


def finish(
    record: "Record[Content]",
    as_json: bool,
    writes: Iterable[Callable[[], None]] = (),
    most_rows: int = _MOST_ROWS,
    **extra: object,
) -> None:
    """Write the files, and show the answer whether or not that works."""
    from jaxopf.answers.record import content_of
    from jaxopf.io.codec import to_document
    from jaxopf.report.terminal import format_summary

    failures = []
    for write in writes:
        try:
            write()
        except InputError as failure:
            failures.append(str(failure))
    summary = record._summary()
    if as_json:
        print_json(to_document(content_of(record), lambda key: key not in _BULKY) | extra)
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
        if export.resolve() == loaded.study.grid.path:
            raise InputError(f"--export would overwrite the case that is being read: {export}")
        claim_export(export)


def save(record: "Result | Front", out: Path, images: dict[str, bytes] | None = None) -> None:
    record._note_command(shlex.join(["jaxopf", *sys.argv[1:]]))
    record._save(out, images)


def result_writes(
    result: "Result", out: Path | None, export: Path | None
) -> Iterator[Callable[[], None]]:
    if out:
        yield partial(save, result, out)
    if export and result.converged:
        yield partial(result.export, export)
    elif export:
        stale = " The file that is there is from an earlier run." * export.exists()
        print(f"{export} is not written: the power flow did not converge.{stale}", file=sys.stderr)
