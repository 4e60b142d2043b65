"""The columns that only name a table's rows, told from those that were meant as data."""

import difflib
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.io.tables.cells import (
    Row,
    is_empty,
    is_failed_formula,
    is_numeric,
    is_value,
    snake_case,
    words,
)
from jaxopf.io.tables.layout import HINTED, READ, TableLayout, Vocabulary, laid_out, remark_on, warn
from jaxopf.io.tables.series.summary_rows import summary_rows
from jaxopf.io.tables.units import stated_unit

#: A heading of labels has one of these words, and otherwise only those that qualify them.
_LABEL_WORD = re.compile(
    r"(?:label|name|scenario|id|t|time|timestamp|timestep|timeslot|date|datetime|snapshot|period"
    r"|step|slot|interval|year|season|quarter|month|week|weekday|day|hour|hr|minute|second)s?"
)
_QUALIFIER = re.compile(
    r"h|min|s|sec|d|of|the|no|nr|number|index|idx|stamp|start|end|beginning|ending|utc|local|half"
    r"|hh|mm"
)
#: Headings of a column that numbers the rows. `#` has no words.
_COUNTERS = (), ("no",), ("index",), ("unnamed", "0"), ("h",)
_MOST_NAMED = 100


def heads_labels(heading: object) -> bool:
    """Whether a heading is that of labels or times, such as `Scenario` or `Hour of day`.

    A bracket may say anything but a unit of power.
    """
    unit = stated_unit(str(heading)).unit
    name = heading if unit and unit.measure != "time" else re.split(r"(?<=.)[(\[]", str(heading))[0]
    terms = [term for term in words(name) if not _QUALIFIER.fullmatch(term)]
    return bool(terms) and all(map(_LABEL_WORD.fullmatch, terms))


def vocabulary(noun: str, is_read: Callable[[str], object]) -> Vocabulary:
    return Vocabulary(noun, lambda h: READ if is_read(h) else HINTED if heads_labels(h) else 0)


def likely_headings(rows: list[Row]) -> list[str]:
    """Return the cells of the fullest row above the first numbers."""
    above = takewhile(lambda row: not any(map(is_numeric, row.cells)), rows[:200])
    return max(
        ([str(c) for c in row.cells if not is_empty(c)] for row in above), key=len, default=[]
    )


def headed(rows: list[Row], kind: Vocabulary, path: Path, advice: str) -> TableLayout:
    """Lay out a table that must have a known header and rows below it.

    `advice` is for a table whose headings are all unknown.
    """
    layout = laid_out(rows, kind, path)
    if not (layout.body and any(layout.header.cells)):
        headings = [] if any(layout.header.cells) else likely_headings(rows)
        has = f", and has {listing((f'{h!r:.40}' for h in headings), 20)}" if headings else ""
        raise InputError(
            f"{path} needs a header with columns that jaxopf reads, and below it a row for each "
            f"{kind.noun}{has}. {advice}"
        )
    warn(path, layout.remarks)
    return layout


def other_columns(
    layout: TableLayout, data: Collection[int], names: Collection[str], chosen: Collection[int] = ()
) -> tuple[list[int], list[int]]:
    """Return the places of the labels, and those of the columns that look like unknown data.

    A key has `chosen` some as labels already, so they are never in doubt.
    """
    labels: list[int] = []
    unknown: list[int] = []
    for place, heading in enumerate(layout.header.cells):
        if place in data or all(map(is_empty, [heading, *(cells := layout.cells(place))])):
            continue
        is_label = heads_labels(heading) or words(heading) in _COUNTERS
        if is_empty(heading):
            is_index = not labels and all(place < other for other in data)  # as pandas writes it
            if not is_index and any(map(is_numeric, cells)):
                raise InputError(f"{layout.where()}: column {place + 1} has values but no heading.")
        elif place in chosen and not is_label:
            continue
        elif not is_label and _is_meant_as_data(str(heading), cells, names, layout.where()):
            unknown.append(place)
            continue
        labels.append(place)
    return labels, unknown


def refuse_unknown(
    layout: TableLayout, places: Sequence[int], names: Collection[str], advice: str
) -> None:
    if unknown := [str(layout.header.cells[place]) for place in places]:
        raise InputError(
            f"{layout.where()}: unknown column{'s' if len(unknown) > 1 else ''} "
            f"{listing((f'{heading!r:.40}' for heading in unknown), _MOST_NAMED)}."
            f"{hint(unknown, names)} Rename or delete "
            f"{'them' if len(unknown) > 1 else 'it'}. {advice}"
        )


def joined_labels(layout: TableLayout, places: Sequence[int]) -> list[str]:
    """Return each row's label: its cells in these columns, joined by spaces."""
    body = layout.body
    failed = [row for row in body if any(is_failed_formula(row.cells[k]) for k in places)]
    warn(layout.path, remark_on(failed, "the label holds a spreadsheet's error code."))
    return [" ".join(str(row.cells[place]) for place in places).strip() for row in body]


def refuse_summaries(layout: TableLayout, labels: Sequence[str], values: np.ndarray) -> None:
    """Refuse a row that is surely a total or an average, and warn of one that may be."""
    noun = layout.noun
    for at, finding, is_certain in summary_rows(labels, values):
        if is_certain:
            raise InputError(
                f"{layout.where(at)}: this row {finding}, and a total or other summary "
                f"is not a {noun}. Remove the row, or if it is one, make it the first."
            )
        warn(layout.path, remark_on([layout.body[at]], f"read as a {noun}, but it {finding}."))


def _is_meant_as_data(
    heading: str, cells: Sequence[object], names: Collection[str], at: str
) -> bool:
    """Whether an unknown column looks like data. Warn of a column of text that only might be."""
    if any(map(is_numeric, cells)):
        return True
    name = snake_case(heading)
    has_values = any(map(is_value, cells))
    is_near = bool(
        re.match(r"(pd|qd|avail\w*)_\d", name) or difflib.get_close_matches(name, names, 1, 0.85)
    )
    if has_values != is_near:
        warnings.warn(
            f"{at}: the column {heading!r:.40} only labels the rows, and changes nothing."
            + hint([heading], names),
            stacklevel=4,
        )
    return has_values and is_near


def hint(headings: Sequence[str], names: Collection[str]) -> str:
    """Suggest known names for misspelt headings, but never one of another bus."""
    by_numbers = defaultdict(list)
    for name in names:
        by_numbers[tuple(re.findall(r"\d+", name))].append(name)
    close = [
        match
        for name in (snake_case(heading) for heading in headings[:_MOST_NAMED])
        for match in difflib.get_close_matches(
            name, by_numbers[tuple(re.findall(r"\d+", name))], 1, 0.7
        )
        if match != name
    ]
    return f" Did you mean {listing(map(repr, close))}?" if close else ""
