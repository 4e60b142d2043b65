"""Tell any table's header and data from the titles, units, comments, totals and notes around them.

Profiles, scenarios, controls and `[grid]` all come through here, each with its own vocabulary.
"""

import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from jaxopf.errors import listing
from jaxopf.io.tables.cells import Row, is_empty, is_numeric, is_value, one_line, unmarked, words
from jaxopf.io.tables.text import NOTE, second_table
from jaxopf.io.tables.units import CALENDAR, is_unit, stated_unit

_TOTAL = re.compile(r"\W*(?:grand )?(?:totals?|sum)(?: loads?)?\W*$", re.IGNORECASE)
_MEAN = re.compile(r"\W*(?:mean|average)\W*$", re.IGNORECASE)
#: In a row of units, these say that there is none.
_NO_UNIT = re.compile(r"|hh mm(?: ss)?|factor|ratio|share|fraction|number|text|utc|local")
_MOST_ROWS_ABOVE, _MOST_HEADER_ROWS, _NEAR = 200, 3, 5
#: A heading's rank: it names a column that is read, or helps only to tell the header.
READ, HINTED = 2, 1


class Vocabulary(NamedTuple):
    """What a reader expects of its table, by which the header and the data are found."""

    #: What a row is, in messages.
    noun: str
    rank: Callable[[str], int]
    #: Whether lines of text may stand among the rows. If not, each is a row that lacks its values.
    has_sections: bool = False
    #: How many known headings make a header.
    fewest: int = 1


class TableLayout(NamedTuple):
    """A table split into its header and its rows of data."""

    path: Path | str
    #: Its cells are all empty if there is none.
    header: Row
    body: list[Row]
    noun: str
    #: What `Row.line` counts.
    counts: str = "line"
    #: What was passed over, for a warning or a note.
    remarks: Sequence[str] = ()
    #: The text around the header, in the first rows and the last, which may name a unit.
    texts: Sequence[str] = ()

    @property
    def name(self) -> str:
        return os.path.basename(self.path)

    @property
    def headings(self) -> list[str]:
        return list(map(one_line, self.header.cells))

    def heading(self, place: int) -> str:
        return one_line(self.header.cells[place])

    def cells(self, place: int) -> list[object]:
        return [row.cells[place] for row in self.body]

    def where(self, position: int | None = None) -> str:
        """Name a row of the body, or else the header, for a message."""
        row = self.header if position is None else self.body[position]
        return f"{self.path}, {self.counts} {row.line}"


def remark_on(rows: Sequence[Row], remark: str, counts: str = "line") -> list[str]:
    lines = listing(row.line for row in rows)
    return [f"{counts}{'s' if len(rows) > 1 else ''} {lines}: {remark}"] if rows else []


def warn(path: Path | str, remarks: Sequence[str]) -> None:
    for remark in remarks:
        mark = "," if re.match(r"(?:line|row)s? \d", remark) else ":"
        warnings.warn(f"{path}{mark} {remark}", stacklevel=3)


def laid_out(
    rows: list[Row], kind: Vocabulary, path: Path | str, counts: str = "line"
) -> TableLayout:
    """Split raw rows into a header and data, with remarks on the rows that are skipped.

    With no known header, the body starts at the first row of numbers.
    """
    rank = cache(kind.rank)
    top, start, header = _header(rows, kind._replace(rank=rank))
    places = [k for k, heading in enumerate(header) if rank(heading) == READ]

    def has_values(row: Row) -> bool:
        cells = [unmarked(row.cells[0]), *row.cells[1:]] if row.marked else row.cells
        if kind.has_sections or not places:
            return any(map(is_numeric, cells[:2])) or is_data(row._replace(cells=cells))
        return any(is_value(cells[k]) for k in places)

    body, remarks = without_comments(rows[start:], has_values, kind, 0 not in places, counts)
    typed = {str(row.cells) for row in rows[top:start]}  # it may head each printed page
    firsts = {str(row.cells[0]) for row in rows[top:start]}
    body = [row for row in body if str(row.cells[0]) not in firsts or str(row.cells) not in typed]
    body, notes = _without_notes(body, has_values)
    last = next((row for row in reversed(body) if has_values(row)), None)
    data: list[Row] = []
    skipped = []
    for row, below in zip(body, [*body[1:], None], strict=False):
        is_text = not has_values(row)
        if is_text and data and below and has_values(below) and _filled(row) > 1:
            is_header = sum(rank(one_line(cell)) == READ for cell in row.cells) > 1
            if is_header or _filled(data[-1]) != _filled(row) == _filled(below) > 2:
                raise second_table(f"{path}, {counts} {row.line}")
        # A scenario may be called so, but no bus, and no period of a schedule.
        is_mean = kind.has_sections and row is last and _MEAN.match(str(row.cells[0]))
        is_foot = is_mean or _is_total(row, places, row is last)
        if not is_text and (is_foot or (not data and _counts(row))):
            skipped.append(row)
        elif not (is_text and kind.has_sections):
            data.append(row)
        elif (last and row.line < last.line) or any(map(is_numeric, row.cells)):
            skipped.append(row)
    above = [row for row in rows[:top] if data and has_values(row) and any(header)]
    if kind.fewest > 1 and any(not r.marked and _filled(r) >= _filled(data[0]) for r in above):
        raise second_table(f"{path}, {counts} {rows[top].line}")
    line = rows[min(top, len(rows) - 1)].line
    shown = one_line(" ".join(map(str, skipped[0].cells)))[:40] if skipped else ""
    remarks += remark_on(skipped, f"skipped, as it is no {kind.noun} ({shown}).", counts)
    remarks += remark_on(notes, "passed over as a note below the table.", counts)
    remarks += remark_on(above, f"numbers above the header on line {line} are not read.", counts)
    around = (*rows[:top], *rows[start : start + _NEAR], *rows[start:][-_NEAR:])
    texts = [c for row in around for c in row.cells if isinstance(c, str) and not is_numeric(c)]
    return TableLayout(path, Row(line, [*header]), data, kind.noun, counts, remarks, texts)


def has_table(rows: list[Row], kind: Vocabulary) -> bool:
    """Whether the rows have a known header with values below it.

    Notes may name a column, but have no numbers below the name.
    """
    _, start, header = _header(rows, kind)
    places = [k for k, heading in enumerate(header) if kind.rank(heading) == READ]
    return any(is_value(row.cells[k]) for row in rows[start:] for k in places)


def is_data(row: Row) -> bool:
    """Whether a row looks like data. The slack's row may hold nothing but its number."""
    numbers = sum(map(is_numeric, row.cells))
    texts = sum(bool(re.search(r"[^\W\d]", str(c))) and not is_numeric(c) for c in row.cells)
    return (is_numeric(row.cells[0]) and texts <= 1) or (numbers > 1 and 2 * numbers >= texts)


def _filled(row: Row) -> int:
    return sum(not is_empty(cell) for cell in row.cells)


def _header(rows: list[Row], kind: Vocabulary) -> tuple[int, int, list[str]]:
    """Return the header's first row, the row after its last, and its headings.

    A title or a comment may name a column too, so take the rows that are most like a header.
    """
    candidates: list[tuple[tuple[int, ...], int, int, list[str]]] = []
    for top, row in enumerate(rows[:_MOST_ROWS_ABOVE]):
        is_text = not any(map(is_numeric, row.cells))
        has_text_header = any(likeness[0] for likeness, *_ in candidates)
        if not is_text and (has_text_header or (kind.has_sections and is_data(row))):
            continue
        readings = list(_joined(rows[top : top + _MOST_HEADER_ROWS], kind))
        ranks = max(([*map(kind.rank, reading)] for reading in readings), key=sum)
        if READ in ranks and sum(map(bool, ranks)) >= kind.fewest:
            is_prose = row.marked and row.cells[0] != "#"
            likeness = is_text, not is_prose, sum(ranks), _filled(row) > 1, -top
            candidates.append((likeness, top, top + len(readings), readings[-1]))
    if not candidates:
        starts = (k for k, row in enumerate(rows) if not row.marked and is_data(row))
        start = next(starts, len(rows))
        return start, start, [""] * len(rows[0].cells)
    _, top, start, header = max(candidates)
    above = rows[top - 1]
    over = [str(c) for c in above.cells if not is_empty(c)] if top else []
    # Units may stand above the header too, but a title such as `Day` is none.
    if any(any(stated_unit(c)) for c in over) and all(map(is_unit, over)) and not above.marked:
        return top - 1, start, _with_row(header, above)
    return top, start, header


def _joined(rows: list[Row], kind: Vocabulary) -> Iterator[list[str]]:
    """Yield the first row's headings, and then those with each row that continues them."""
    header = [one_line(unmarked(rows[0].cells[0])), *map(one_line, rows[0].cells[1:])]
    yield header
    for row in rows[1:]:
        if any(map(is_value, row.cells)) or (rows[0].marked and row.marked and _filled(row) == 1):
            return
        joined, lower = _with_row(header, row), list(map(one_line, row.cells))
        best = max(sum(map(kind.rank, headings)) for headings in (header, lower))
        # Beside empty cells, `a` or `day` is as likely a label whose values are missing.
        is_label = lower[0].lower() in ("a", *CALENDAR) and not all(lower)
        has_units = any(map(is_unit, lower[is_label:]))
        is_better = not row.marked and _filled(rows[0]) > 1 and sum(map(kind.rank, joined)) > best
        if not (has_units or is_better or (joined == header and not row.marked)):
            return
        yield (header := joined)


def _with_row(header: list[str], row: Row) -> list[str]:
    """Join a further row of the header, such as one of units, to the headings.

    Every word of a row of units joins its heading, where an unknown one is then refused.
    """
    joined, left = [], ""
    for heading, cell in zip(header, row.cells, strict=True):
        lower = one_line(cell if str(cell) == "%" else unmarked(cell))
        lower = lower[1:-1] if re.fullmatch(r"[(\[].*[)\]]", lower) else lower
        left = heading or (left if is_unit(lower) else "")  # under a merged cell
        terms = words(lower)
        is_new = terms != words(left)[-len(terms) :] and not _NO_UNIT.fullmatch(" ".join(terms))
        if is_new or (lower == "%" and "%" not in left):
            joined.append(f"{left} ({lower})" if left else lower)
        else:
            joined.append(heading)
    return joined


def without_comments(
    rows: list[Row],
    has_values: Callable[[Row], bool],
    kind: Vocabulary,
    has_labels: bool = True,
    counts: str = "line",
) -> tuple[list[Row], list[str]]:
    """Tell comments from labels such as `#2 peak`, with a remark wherever it could be either."""
    if not (marked := [row for row in rows if row.marked]):
        return rows, []
    unmarked_rows = [row for row in rows if not row.marked and has_values(row)]
    # Among the hours 1 and 3, `#2` is an hour that was commented out.
    are_numbered = bool(unmarked_rows) and all(
        str(row.cells[0])[:1].isdigit() for row in unmarked_rows
    )
    labelled, skipped = {}, []
    for row in marked:
        first = str(row.cells[0])
        is_numbered = bool(re.fullmatch(r"#\d+" if kind.has_sections else r"(?s)#\d.*", first))
        is_text = not kind.has_sections and (row.quoted or not unmarked_rows)
        if has_labels and has_values(row) and (is_text or (is_numbered and not are_numbered)):
            labelled[row.line] = row
        elif is_numbered or has_values(row):
            skipped.append(row)
    remarks = remark_on(
        skipped,
        f"skipped as a comment, though it looks like a {kind.noun}. "
        "To have it read, remove the mark at its start.",
        counts,
    ) + remark_on(
        list(labelled.values()) if unmarked_rows else [],
        f"read as a {kind.noun} whose label starts with #. To leave it out, delete the row.",
        counts,
    )
    return [row for row in rows if not row.marked or row.line in labelled], remarks


def is_note(row: Row) -> bool:
    return bool(NOTE.match(" ".join(cell for cell in row.cells if isinstance(cell, str)).lstrip()))


def _is_total(row: Row, places: list[int], is_last: bool) -> bool:
    """Whether a row is a total, by its label.

    Elsewhere than at the foot, a whole row may just have that name.
    """
    is_named = any(isinstance(cell, str) and _TOTAL.match(cell) for cell in row.cells)
    if not is_named or is_numeric(row.cells[0]):
        return False
    return is_last or not (places and all(is_value(row.cells[k]) for k in places))


def _counts(row: Row) -> bool:
    """Whether a row is 0, 1, 2, as pandas heads columns that have no names."""
    typed = [str(cell) for cell in row.cells if not is_empty(cell)]
    return len(typed) > 2 and typed == [str(k) for k in range(len(typed))]


def _without_notes(
    rows: list[Row], has_values: Callable[[Row], bool]
) -> tuple[list[Row], list[Row]]:
    """Drop the text below the table, and return too what may have been data.

    A label whose values are missing must not pass for a note.
    """

    def text(row: Row) -> str:
        return " ".join(cell for cell in row.cells if isinstance(cell, str) and cell)

    def is_marked(row: Row) -> bool:
        return is_note(row) or (text(row).startswith(("*", "†", "©")) and not has_values(row))

    def length(row: Row) -> int:
        return len(re.findall(r"[^\W\d_]{2,}", text(row)))

    end = len(rows)
    while end and (is_marked(rows[end - 1]) or not has_values(rows[end - 1])):
        end -= 1
    if end in (0, len(rows)):
        return rows, []
    first, longest = rows[end], max(map(length, rows[:end][-_MOST_ROWS_ABOVE:]))
    if is_marked(first) or (length(first) > 1 and not longest):
        return rows[:end], list(filter(has_values, rows[end:]))
    is_apart = first.line > rows[end - 1].line + 1
    return (rows[:end], rows[end:]) if is_apart and length(first) > longest else (rows, [])
