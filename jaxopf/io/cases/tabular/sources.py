"""Find a table's cells: in a text, a sheet, a MATLAB matrix, or what Python hands over."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from jaxopf.errors import InputError, listing, suggest
from jaxopf.io.cases.tabular import matrices
from jaxopf.io.cases.tabular.keys import TableKeys
from jaxopf.io.files import read_text
from jaxopf.io.tables.cells import Row, is_numeric
from jaxopf.io.tables.spreadsheet import Frame, frame_rows, numbered, read_sheets

TEXT_SUFFIXES = (".m", ".txt", ".dat", ".csv", ".tsv")
SUFFIXES = (*TEXT_SUFFIXES, ".mat", ".xlsx", ".xlsm", ".parquet")


class Cells(NamedTuple):
    """The raw rows of one table, and where they came from."""

    #: What messages call it.
    label: str
    rows: list[Row]
    #: The key that chooses it in its file, `sheet` or `variable`, and its value there.
    key: str = ""
    name: str = ""
    #: What `Row.line` counts.
    counts: str = "line"
    #: The comments just above it. They may be stale, so they only serve a draft.
    comments: Sequence[str] = ()
    note: str = ""
    #: A hidden sheet, or a program's working variable, is read only if it is named.
    is_offered: bool = True


def tables_in(path: Path, argument: matrices.Argument | None, key: str) -> list[Cells]:
    """Return every table in a file: its sheets or MATLAB matrices, or the one of a text."""
    suffix = path.suffix.lower()
    if not path.exists():
        raise InputError(f"{key}: there is no file {path}.")
    if suffix in (".xls", ".ods"):
        raise InputError(f"{path}: this kind of workbook is not read. Save it as xlsx or CSV.")
    text = read_text(path) if suffix in (".m", ".txt", ".dat") else ""
    lines = text.split("\n")
    if matrices.is_program(text):
        in_program = matrices.program_matrices(text, path, argument, key)
        return [_of_matrix(matrix, path, lines) for matrix in in_program]
    if argument is not None:
        raise InputError(f"{key}.argument: {path} is not a function that takes one.")
    if suffix == ".mat":
        return [_of_matrix(matrix, path, []) for matrix in matrices.saved_matrices(path)]
    sheets = read_sheets(path)
    return [
        Cells(
            f"{path}, sheet {sheet}" if len(sheets) > 1 else str(path),
            sheet.rows,
            "sheet" if sheet.name else "",
            sheet.name,
            "row" if sheet.name else "line",
            _comments_above(lines, next((r.line for r in sheet.rows if not r.marked), 1)),
            is_offered=len(sheets) == 1 or (not sheet.hidden and _has_numbers(sheet.rows)),
        )
        for sheet in sheets
    ]


def _comments_above(lines: list[str], line: int) -> list[str]:
    """Return the last comments before a line that is counted from 1, without their marks."""
    above = [text.strip() for text in lines[max(0, line - 8) : line - 1] if text.strip()]
    if above and re.match(r"[^%/].*=\s*\[", above[-1]):
        above.pop()
    comments = takewhile(lambda text: text.startswith(("%", "//")), reversed(above))
    return [text.strip("%/") for text in comments][::-1]


def _has_numbers(rows: list[Row]) -> bool:
    return any(sum(map(is_numeric, row.cells)) > 1 for row in rows)


def _of_matrix(matrix: matrices.ScriptMatrix, path: Path, text: list[str]) -> Cells:
    lines = matrix.lines or range(1, len(matrix.values) + 1)
    return Cells(
        f"{path}, {matrix.name}",
        [Row(*row) for row in zip(lines, matrix.values.tolist(), strict=True)],
        "variable",
        matrix.name,
        "line" if matrix.lines else "row",
        _comments_above(text, lines[0]) if matrix.lines else (),
        matrix.note,
        matrix.is_data,
    )


def candidates(keys: TableKeys, key: str) -> list[Cells]:
    """Return the tables that a study's keys may mean: one, if they name a sheet or a variable."""
    if (keys.file is None) == (keys.data is None):
        raise InputError(f"{key} needs either a file or data.")
    tables = (
        [_of_data(keys.data, key)]
        if keys.file is None
        else tables_in(Path(keys.file), keys.argument, key)
    )
    for kind, name in (("sheet", keys.sheet), ("variable", keys.variable)):
        if name is not None:
            named = {cells.name: cells for cells in tables if cells.key == kind}
            if name not in named:
                hint = suggest(name, named) if named else "Leave the key out."
                raise InputError(
                    f"{key}.{kind}: {keys.file or 'the data'} has no table {name!r:.40} "
                    f"that can be read. {hint}"
                )
            tables = [named[name]._replace(is_offered=True)]
    if not (offered := [cells for cells in tables if cells.is_offered] or tables):
        raise InputError(f"{key}: {keys.file} holds no table of numbers.")
    return offered


def undecided(tables: list[Cells], key: str, file: str | None) -> InputError:
    names = listing(f"'{cells.name}'" for cells in tables)
    return InputError(f"{file} holds the tables {names}. Name one as {key}.{tables[0].key}.")


def _of_data(data: object, key: str) -> Cells:
    """Return the cells of a DataFrame or a list of rows."""
    if isinstance(data, Frame):
        header, *rows = frame_rows(data, any(data.index.names))
        # A frame that was given no names has the columns 0, 1, 2.
        names = [] if all(map(is_numeric, header.cells)) else [header._replace(line=0)]
        return Cells(key, names + [row._replace(line=row.line - 1) for row in rows], counts="row")
    if not (isinstance(data, list | tuple) and data and all(map(_is_row, data))):
        advice = (
            " Rows of grid.branches that are tie lines go in grid.open." if "ties" in key else ""
        )
        raise InputError(f"{key} must be a file, a list of rows, or a DataFrame.{advice}")
    if len({len(row) for row in data}) > 1:
        raise InputError(f"{key}: the rows differ in length.")
    return Cells(key, numbered(data), counts="row")


def _is_row(row: object) -> bool:
    return isinstance(row, list | tuple) or getattr(row, "ndim", 0) == 1
