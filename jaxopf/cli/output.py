"""What a command does with its answer: print it, save it, and set the exit status."""

import shlex
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from jaxopf.cli.options import LoadedCase
from jaxopf.errors import InputError

if TYPE_CHECKING:
    from jaxopf.answers.front import Front
    from jaxopf.answers.headroom import Headroom
    from jaxopf.answers.record import Content, Record
    from jaxopf.answers.result import Result

#: A day of hours is shown whole.
_MOST_ROWS = 24
#: Keys that are saved, but not printed.
_BULKY = ("history", "solved_case", "case_changes", "entries", "network")


def print_json(document: dict[str, object]) -> None:
    from jaxopf.io.documents import json_ready, to_json

    sys.stdout.write(to_json(json_ready(document)))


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
    loaded: LoadedCase, out: Path | None, export: Path | None, checked: Path | None = None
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
        periods, case = loaded.study.structure.n_periods, loaded.study.grid.path
        replaced = claim_export(export, periods) if periods else [export]
        if any(path.resolve() == case for path in replaced):
            raise InputError(f"--export would overwrite the case that is being read: {case}")
        if not periods:
            claim_export(export)


def save(
    record: "Result | Front | Headroom", out: Path, images: dict[str, bytes] | None = None
) -> None:
    from jaxopf.answers.saving import write_or_keep

    record._note_command(shlex.join(["jaxopf", *sys.argv[1:]]))
    write_or_keep(partial(record._save, images=images), out)


def _export(result: "Result", path: Path) -> None:
    from jaxopf.answers.periods.export import period_paths
    from jaxopf.answers.record import content_of
    from jaxopf.answers.saving import write_or_keep

    write_or_keep(result.export, path, "solved.m")
    if schedule := content_of(result).schedule:
        paths = period_paths(path, len(schedule["period"]))
        print(f"Each period has its own case: {paths[0]} to {paths[-1].name}.", file=sys.stderr)


def result_writes(
    result: "Result", out: Path | None, export: Path | None
) -> Iterator[Callable[[], None]]:
    """Yield a function for each file to write. A diverged power flow is not exported."""
    if out:
        yield partial(save, result, out)
    if export and result.converged:
        yield partial(_export, result, export)
    elif export:
        from jaxopf.answers.periods.export import named_like_periods

        is_there = export.exists() or any(named_like_periods(export))
        stale = " The file that is there is from an earlier run." if is_there else ""
        print(f"{export} is not written: the power flow did not converge.{stale}", file=sys.stderr)
