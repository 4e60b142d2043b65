"""Find a table's header and its rows of data, among titles, units, comments and notes."""

import re
from collections.abc import Collection, Container
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from jaxopf.errors import InputError, listing
from jaxopf.io.tables.cells import is_empty, is_failed_formula, is_numeric, one_line, words
from jaxopf.io.tables.spreadsheet import Row, warn_of_lines

#: A heading of labels has one of these words, and otherwise only those that qualify them.
_LABEL_WORD = re.compile(
    r"(?:label|name|scenario|id|t|time|timestamp|timestep|timeslot|date|datetime|snapshot|period"
    r"|step|slot|interval|year|season|quarter|month|week|weekday|day|hour|hr|minute|second)s?"
)
_QUALIFIER = re.compile(
    r"h|min|s|sec|d|of|the|no|nr|number|index|idx|stamp|start|end|beginning|ending|utc|local|half"
    r"|hh|mm"
)
_NOTE = re.compile(r"(?:data )?(?:source|note|remark|comment|reference)s?\s*:|[*†©]", re.IGNORECASE)
_SWITCH_WORDS = ("true", "false", "yes", "no", "on", "off")
_UNIT = re.compile(r"[(\[]?(?:[kmg]?(?:w|var?)|p\.?u\.?|%|\S{1,5}/[km]wh)[)\]]?", re.IGNORECASE)
_MOST_ROWS_ABOVE_HEADER = 200

#: The words of the headings whose columns are read as numbers.
Known = Container[tuple[str, ...]]


class Layout(NamedTuple):
    path: Path
    header: Row
    body: list[Row]
    #: What a row is, in messages.
    noun: str

    def heading(self, place: int) -> str:
        return one_line(self.header.cells[place])

    def cells(self, place: int) -> list[object]:
        return [row.cells[place] for row in self.body]

    def where(self, position: int | None = None) -> str:
        """A row of the body, or else the header."""
        row = self.header if position is None else self.body[position]
        return f"{self.path}, line {row.line}"


def laid_out(rows: list[Row], known: Known, path: Path, noun: str, advice: str) -> Layout:
    """The body is empty if there are no headings. `advice` is for those who have other ones."""
    top = _header_position(rows, known)
    if top is None:
        if found := likely_headings(rows):
            raise InputError(
                f"{path} needs a header with columns that jaxopf reads, and has "
                f"{listing((f'{heading!r:.40}' for heading in found), 20)}. {advice}"
            )
        return Layout(path, rows[0], [], noun)
    header, *below = _with_units(rows[top], rows[top + 1 : top + 2], known) + rows[top + 2 :]
    places = [k for k, cell in enumerate(header.cells) if words(cell) in known]
    body = _without_notes(_without_comments(below, places, path, noun), places, path)
    if body:
        above = [row for row in rows[:top] if any(is_numeric(row.cells[k]) for k in places)]
        warn_of_lines(path, above, f"numbers above the header on line {header.line} are not read.")
    return Layout(path, header, body, noun)


def _header_position(rows: list[Row], known: Known) -> int | None:
    """A title or a comment may name a column too, so take the row that is most like a header."""

    def likeness(position: int) -> tuple[bool, bool, int]:
        row = rows[position]
        headings = sum(words(c) in known or heads_labels(c) for c in row.cells)
        is_prose = row.marked and row.cells[0] != "#"
        return not any(map(is_numeric, row.cells)), not is_prose, headings

    naming = []
    for position, row in enumerate(rows[:_MOST_ROWS_ABOVE_HEADER]):
        if any(isinstance(c, str) and words(c) in known for c in row.cells):
            naming.append(position)
    if not naming:  # "Load" names a column only with its unit below it
        for position, row in enumerate(rows[:_MOST_ROWS_ABOVE_HEADER]):
            joined = _with_units(row, rows[position + 1 : position + 2], known)[0]
            if any(words(cell) in known for cell in joined.cells):
                return position
    return max(naming, key=likeness, default=None)


def heads_labels(heading: object) -> bool:
    terms = [term for term in words(heading) if not _QUALIFIER.fullmatch(term)]
    return bool(terms) and all(map(_LABEL_WORD.fullmatch, terms))


def likely_headings(rows: list[Row]) -> list[str]:
    """Those of the fullest row above the first numbers."""
    above = takewhile(
        lambda row: not any(map(is_numeric, row.cells)), rows[:_MOST_ROWS_ABOVE_HEADER]
    )
    filled = ([one_line(cell) for cell in row.cells if not is_empty(cell)] for row in above)
    return max(filled, key=len, default=[])


def _with_units(header: Row, below: list[Row], known: Known) -> list[Row]:
    """Join a row of units to the headings above it, where a wrong unit is then refused."""
    cells = [cell for row in below for cell in row.cells]
    has_units = any(_UNIT.fullmatch(str(cell)) for cell in cells) or not any(
        words(cell) for cell in cells if not _QUALIFIER.fullmatch(str(cell).strip("()[]"))
    )
    if not has_units or any(map(is_value, cells)):
        return [header, *below]
    headings = list(header.cells)
    for place, unit in enumerate(cells):
        name = words(headings[place])
        is_share = name in known and name[0] not in ("pd", "qd") and words(unit) == ("pu",)
        is_wanted = bool(name and words(unit)) and name + words(unit) in known
        if words(unit) != name[-1:] and (
            is_wanted or (_UNIT.fullmatch(str(unit)) and not is_share)
        ):
            headings[place] = f"{headings[place]} {unit}"
    return [header._replace(cells=headings)]


def holds_table(rows: list[Row], known: Known) -> bool:
    """Notes may name a column, but have no numbers below the name."""
    top = _header_position(rows, known)
    if top is None:
        return False
    header = _with_units(rows[top], rows[top + 1 : top + 2], known)[0]
    places = [k for k, cell in enumerate(header.cells) if words(cell) in known]
    return any(is_value(row.cells[k]) for row in rows[top + 1 :] for k in places)


def is_value(cell: object) -> bool:
    return is_numeric(cell) or is_failed_formula(cell) or str(cell).lower() in _SWITCH_WORDS


def _without_comments(rows: list[Row], places: Collection[int], path: Path, noun: str) -> list[Row]:
    """Tell comments from labels such as `#2 peak`, and say so wherever it could be either."""
    plain = [row for row in rows if not row.marked]
    # Among the hours 1 and 3, `#2` is an hour that was commented out.
    are_numbered = bool(plain) and all(str(row.cells[0])[:1].isdigit() for row in plain)
    kept, labelled, skipped = [], [], []
    for row in rows:
        if not row.marked:
            kept.append(row)
            continue
        first = str(row.cells[0])
        is_numbered = first[1:2].isdigit()
        if any(is_value(row.cells[k] if k else first.lstrip("# ")) for k in places):
            is_label = row.quoted or not plain or (is_numbered and not are_numbered)
            if is_label and 0 not in places:
                kept.append(row)
                labelled.append(row)
            else:
                skipped.append(row)
        elif is_numbered:
            skipped.append(row)
    warn_of_lines(
        path,
        skipped,
        f"skipped as a comment, though it looks like a {noun}. "
        "To have it read, remove the # or put its label in quotes.",
    )
    if plain:
        warn_of_lines(
            path,
            labelled,
            f"read as a {noun} whose label starts with #. To leave it out, delete the row.",
        )
    return kept


def _without_notes(rows: list[Row], places: Collection[int], path: Path) -> list[Row]:
    """Drop the text below the table. A label whose values are missing must not pass for that."""

    def texts(row: Row) -> list[str]:
        return [cell for cell in row.cells if isinstance(cell, str) and cell]

    def is_marked(row: Row) -> bool:
        start = _NOTE.match(" ".join(texts(row)))
        return start is not None and (":" in start[0] or not has_values(row))

    def has_values(row: Row) -> bool:
        return any(is_value(row.cells[k]) for k in places)

    def length(row: Row) -> int:
        return len(re.findall(r"[^\W\d_]{2,}", " ".join(texts(row))))

    end = len(rows)
    while end and (is_marked(rows[end - 1]) or not has_values(rows[end - 1])):
        end -= 1
    if end in (0, len(rows)):
        return rows
    first, longest = rows[end], max(map(length, rows[:end][-_MOST_ROWS_ABOVE_HEADER:]))
    is_apart = first.line > rows[end - 1].line + 1
    if is_marked(first) or (length(first) > 1 and not longest):
        doubtful = list(filter(has_values, rows[end:]))
    elif is_apart and length(first) > longest:
        doubtful = rows[end:]
    else:
        return rows
    warn_of_lines(path, doubtful, "passed over as a note below the table.")
    return rows[:end]
