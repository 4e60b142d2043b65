"""A solution as papers print it: names beside values, among titles, limits and units."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path

from jaxopf.errors import InputError, listing
from jaxopf.io.tables.cells import Numbers, is_empty, is_numeric, one_line, words
from jaxopf.io.tables.printed_names import (
    Entry,
    entry_of,
    is_result,
    parse_name,
    split_unit,
    unit_in,
)
from jaxopf.io.tables.spreadsheet import Row, warn_of_lines
from jaxopf.study.definition import Study

_LIMIT_WORDS = {"min", "max", "minimum", "maximum", "lower", "upper", "limit", "limits", "range"}
_NO_UNIT = ("nan", "none", "na", "ratio")


def holds_controls(rows: list[Row]) -> bool:
    return any(map(_sets_control, _upright(rows)))


def listed_entries(rows: list[Row], study: Study, path: Path) -> tuple[list[Entry], list[Row]]:
    """Also return the rows above the first control whose numbers are passed over."""
    rows = _without_comments(_upright(rows), path)
    naming = [k for k, row in enumerate(rows) if _names_control(row)]
    if not naming:
        names = study.structure.names(study.grid, True)
        raise InputError(
            f"{path} names no control of {study.name}. It needs rows of a name and a value, "
            f"with names such as {listing(names[:2] + names[-2:])}."
        )
    first = next((k for k in naming if _sets_control(rows[k])), naming[0])
    above, body = rows[:first], rows[first:]
    entries: list[Entry] = []
    unread: list[Row] = []
    blocks = _blocks(body)
    for columns in blocks:
        searched = columns if len(blocks) > 1 else range(columns.stop)
        value_column = _value_column(above, body, columns, searched, path)
        entries += _entries(above, body, columns, value_column, path)
        unread += [row for row in above if is_numeric(row.cells[value_column])]
    return entries, unread


def _names_control(row: Row) -> bool:
    return any(parse_name(cell) for cell in row.cells if isinstance(cell, str))


def _sets_control(row: Row) -> bool:
    names = [k for k, cell in enumerate(row.cells) if isinstance(cell, str) and parse_name(cell)]
    return bool(names) and any(map(is_numeric, row.cells[names[0] + 1 :]))


def _upright(rows: list[Row]) -> list[Row]:
    """Turn a table whose names run along a header into one with a row for each name."""
    headers = [k for k, row in enumerate(rows) if sum(bool(parse_name(c)) for c in row.cells) > 1]
    if not headers or any(map(_sets_control, rows)):
        return rows
    header, *below = rows[headers[-1] :]
    lines = [header, *(row for row in below if not row.marked or any(map(is_numeric, row.cells)))]
    columns = [list(cells) for cells in zip(*(row.cells for row in lines), strict=True)]
    return [Row(lines[-1].line, cells) for cells in columns]


def _without_comments(rows: list[Row], path: Path) -> list[Row]:
    """`#3` in a column before the names numbers the row, unless another row replaces it."""
    live = {parse_name(cell) for row in rows if not row.marked for cell in row.cells}
    kept: list[Row] = []
    skipped: list[Row] = []
    for row in rows:
        if not row.marked:
            kept.append(row)
        elif _sets_control(row):
            is_new = any(name and name not in live for name in map(parse_name, row.cells[1:]))
            (kept if is_new and re.fullmatch(r"#\d+", str(row.cells[0])) else skipped).append(row)
        elif not kept and any(_is_heading(cell) for cell in row.cells[1:]):
            kept.append(row)
    warn_of_lines(path, skipped, "skipped as a comment, though it sets a control.")
    return kept


def _is_heading(cell: object) -> bool:
    return _is_value_heading(cell) or _is_unit_heading(cell) or _is_limit_heading(cell)


def _is_value_heading(cell: object) -> bool:
    return words(cell) in (("value",), ("value", unit_in(cell)))


def _is_unit_heading(cell: object) -> bool:
    return words(cell) in (("unit",), ("units",))


def _is_limit_heading(cell: object) -> bool:
    terms = set(words(cell)) - {"value", "bound", unit_in(cell)}
    return bool(terms) and terms <= _LIMIT_WORDS


def _blocks(body: list[Row]) -> list[range]:
    """Split the columns of a table that is printed in several parts, side by side."""
    width = len(body[0].cells)
    starts = [next(k for k, cell in enumerate(body[0].cells) if parse_name(cell))]
    has_numbers = [any(is_numeric(row.cells[k]) for row in body) for k in range(width)]
    for k in range(starts[0] + 1, width):
        if any(has_numbers[starts[-1] + 1 : k]) and any(
            parse_name(row.cells[k]) and any(map(is_numeric, row.cells[k + 1 :])) for row in body
        ):
            starts.append(k)
    return list(map(range, starts, [*starts[1:], width]))


def _heading(above: list[Row], column: int) -> str:
    cells = [str(row.cells[column]) for row in above if not is_empty(row.cells[column])]
    return one_line(cells[-1]) if cells else ""


def _value_column(
    above: list[Row], body: list[Row], columns: range, searched: range, path: Path
) -> int:
    """Take the column headed `value`, or else the only one with numbers that are not limits."""
    settings = [row for row in body if parse_name(row.cells[columns[0]])]
    beside = [k for k in columns[1:] if not _is_limit_heading(_heading(above, k))]
    numeric = [k for k in beside if any(is_numeric(row.cells[k]) for row in settings)]
    headed = [k for k in searched if any(_is_value_heading(row.cells[k]) for row in above)]
    headed = [k for k in headed if words(_heading(above, k)) == ("value",)] or headed
    if len(headed) > 1 or (not headed and sum(bool(_heading(above, k)) for k in numeric) > 1):
        headings = listing(repr(_heading(above, k)) for k in headed or numeric)
        raise InputError(
            f"{path} has values under each of {headings}. Head only the one to read 'value'."
        )
    if not (choices := headed or numeric or beside):
        raise InputError(
            f"{path}: each name needs its value beside it, after a comma, semicolon or tab."
        )
    for row in settings:
        if any(
            k > choices[0] and not _heading(above, k) and re.match(r"[-.]?\d", str(row.cells[k]))
            for k in beside
        ):
            raise InputError(
                f"{path}, line {row.line}: {one_line(row.cells[columns[0]])} has two values, or a "
                "decimal comma in a comma-separated file. Give one solution at a time."
            )
    if passed_over := [
        repr(_heading(above, k))
        for k in columns[1:]
        if k != choices[0] and _heading(above, k) and any(is_numeric(r.cells[k]) for r in settings)
    ]:
        warnings.warn(
            f"{path}: the numbers under {listing(passed_over)} are not read.", stacklevel=5
        )
    return choices[0]


def _entries(
    above: list[Row], body: list[Row], columns: range, value_column: int, path: Path
) -> Iterator[Entry]:
    def is_unit(cell: object) -> bool:
        return bool(unit_in(cell)) and len(words(cell)) <= 2 and not is_numeric(cell)

    others = [k for k in columns[1:] if k != value_column]
    headed = [k for k in others if _is_unit_heading(_heading(above, k))]
    numbers = Numbers(split_unit(row.cells[value_column])[0] for row in body)
    default_unit = unit_in(_heading(above, value_column))
    for row in body:
        name, cell = row.cells[columns[0]], row.cells[value_column]
        if not (parse_name(name) or is_numeric(cell) or (is_result(name) and not is_empty(cell))):
            continue  # a section's title, or a footnote
        entry = entry_of(name, cell, f"{path}, line {row.line}", numbers)
        stated = [row.cells[k] for k in others if k in headed or is_unit(row.cells[k])]
        units = [unit_in(c) or "".join(words(c)) for c in stated]
        units = [unit for unit in units if unit not in _NO_UNIT]
        yield entry._replace(units=(*entry.units, *units), default_unit=default_unit)
