"""Tell a table's header and its data from the titles, totals and remarks around them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxopf.errors import InputError, listing
from jaxopf.grid.validate import MAX_ROWS
from jaxopf.io.cases.tabular.keys import Role
from jaxopf.io.cases.tabular.names import column_of, is_unit
from jaxopf.io.cases.tabular.sources import Cells
from jaxopf.io.tables.cells import is_empty, is_numeric, one_line
from jaxopf.io.tables.spreadsheet import Row

#: How far down a header is looked for, and how many rows it may take.
_MOST_ROWS_ABOVE, _MOST_HEADER_ROWS = 50, 3
_TOTAL = re.compile(r"\W*(?:totals?|sum)(?: loads?)?\W*$", re.IGNORECASE)


class Layout(NamedTuple):
    #: Empty where there is no header.
    headings: list[str]
    data: list[Row]
    notes: list[str]


def layout_of(cells: Cells, role: Role) -> Layout:
    rows = cells.rows
    if len(rows) > MAX_ROWS:
        raise InputError(f"{cells.label} is over the limit of {MAX_ROWS:,} rows for a grid.")
    starts = [
        k
        for k, row in enumerate(rows[:_MOST_ROWS_ABOVE])
        if _is_data(row) and (k == 0 or not _is_data(rows[k - 1]))
    ]
    if not starts:
        raise InputError(f"{cells.label} has no rows of numbers.")
    headers = {start: _header(rows[:start], role) for start in starts}
    start = next((k for k in starts if _known(headers[k], role) > 1), starts[0])
    if any(_is_data(row) and _filled(row) >= _filled(rows[start]) for row in rows[:start]):
        raise _second_table(cells, rows[start - 1])
    data, skipped = [], [row for row in rows[:start] if _is_data(row) or _is_struck(row)]
    above = [_texts(row) for row in rows[:start]]
    last = max(k for k, row in enumerate(rows) if _is_data(row))
    for k, row in enumerate(rows[start:], start):
        if _is_struck(row) or _is_total(row) or (k == start and _counts_columns(row)):
            skipped.append(row)
        elif row.marked or (above and _texts(row) in above):
            continue
        elif any(map(is_numeric, row.cells[:2])) or _is_data(row):
            data.append(row)
        elif k < last and _known(_texts(row), role) > 1:
            raise _second_table(cells, row)
        elif k < last or any(map(is_numeric, row.cells)):
            skipped.append(row)
    notes = []
    if skipped:
        lines = f"{cells.counts}{'s' * (len(skipped) > 1)} {listing(row.line for row in skipped)}"
        shown = one_line(" ".join(map(str, skipped[0].cells)))[:40]
        notes.append(f"passed over as no row of data: {lines} ({shown}).")
    if not data:
        raise InputError(f"{cells.label} has no rows of numbers.")
    headings = headers[start] if _known(headers[start], role) > 1 else []
    # A title or a footnote may be wider than the table.
    filled: list[Sequence[object]] = [headings, *(row.cells for row in data)]
    used = sorted({k for row in filled for k, cell in enumerate(row) if not is_empty(cell)})
    data = [row._replace(cells=[row.cells[k] for k in used]) for row in data]
    return Layout([headings[k] for k in used] if headings else [], data, notes)


def _second_table(cells: Cells, row: Row) -> InputError:
    return InputError(
        f"{cells.label}, {cells.counts} {row.line}: a second table starts here. "
        "Give each a file or a sheet of its own."
    )


def _filled(row: Row) -> int:
    return sum(not is_empty(cell) for cell in row.cells)


def _is_data(row: Row) -> bool:
    """The slack's row may hold nothing but its number."""
    numbers = sum(map(is_numeric, row.cells))
    words = sum(bool(re.search(r"[^\W\d]", str(c))) and not is_numeric(c) for c in row.cells)
    is_numbered = is_numeric(row.cells[0]) and words <= 1
    return not row.marked and (is_numbered or (numbers > 1 and 2 * numbers >= words))


def _texts(row: Row) -> list[str]:
    return [str(cell) for cell in row.cells]


def _is_total(row: Row) -> bool:
    return not is_numeric(row.cells[0]) and any(map(_TOTAL.match, _texts(row)))


def _counts_columns(row: Row) -> bool:
    """pandas heads columns that have no names with 0, 1, 2."""
    typed = [text for text in _texts(row) if text]
    return len(typed) > 2 and typed == [str(k) for k in range(len(typed))]


def _is_struck(row: Row) -> bool:
    """Whether it is data that has been commented out."""
    return row.marked and sum(map(is_numeric, row.cells)) > 1


def _header(above: list[Row], role: Role) -> list[str]:
    """Join the rows over the data, as far as that makes more of the headings known."""
    rows = [row for row in above if _filled(row) > 1 and not _is_struck(row)]
    best: list[str] = []
    joined: list[str] = []
    for row in reversed(rows[-_MOST_HEADER_ROWS:]):
        if _is_data(row):
            break
        upper = [one_line(cell).lstrip("# ") for cell in row.cells]
        for k, lower in enumerate(joined):
            if k and not upper[k] and is_unit(lower):  # under a merged cell
                upper[k] = upper[k - 1]
        joined = [
            " ".join(two).strip() for two in zip(upper, joined or [""] * len(upper), strict=True)
        ]
        if not best or _score(joined, role) >= _score(best, role) > 0 or not _known(best, role):
            best = joined
    return best


def _known(headings: list[str], role: Role) -> int:
    return sum(
        bool(column and column.quantity) for column in (column_of(h, role) for h in headings)
    )


def _score(headings: list[str], role: Role) -> int:
    columns = (column_of(heading, role) for heading in headings)
    return sum(2 - column.lacks_unit for column in columns if column and column.quantity)
