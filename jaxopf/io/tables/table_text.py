"""Tables, their cells, and CSV. Whatever a cell holds, it stays text."""

import csv
import io
from collections.abc import Mapping, Sequence

Table = Mapping[str, Sequence[object]]


class Figure(str):
    """A number that has been written out, and is still to be set as one."""


def is_text(column: Sequence[object]) -> bool:
    return (
        len(column) > 0 and isinstance(column[0], str | bool) and not isinstance(column[0], Figure)
    )


def cell(value: object, digits: int = 7) -> str:
    """Format a value for people."""
    if value is None or value != value:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value + 0.0:.{digits}g}" if isinstance(value, float) else str(value)


def rows_of(table: Table) -> list[Sequence[object]]:
    return [list(table), *zip(*table.values(), strict=True)]


def formula_safe(value: object) -> object:
    """Put a quote before text that a spreadsheet would run as a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(tuple("=+-@"))
    return f"'{value}" if is_formula else value


def to_csv(table: Table) -> str:
    """Return a table as CSV. Numbers keep every digit."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows(map(formula_safe, row) for row in rows_of(table))
    return buffer.getvalue()
