"""A table whose columns have names and units. No unit is guessed."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from jaxopf.errors import InputError, listing, suggest
from jaxopf.grid.validate import MAX_ROWS
from jaxopf.io.cases.tabular import names, sources
from jaxopf.io.cases.tabular.keys import BLANK, Role, TableKeys
from jaxopf.io.cases.tabular.names import Column
from jaxopf.io.tables.cells import Numbers, Row, is_empty, is_numeric, may_group_thousands, one_line
from jaxopf.io.tables.layout import TableLayout, laid_out, remark_on

_NEEDED: dict[Role, tuple[str, ...]] = {
    "buses": (),
    "branches": ("from", "to", "r", "x"),
    "ties": ("from", "to", "r", "x"),
    "generators": ("bus",),
}
#: Printed tables leave these empty, or put a dash, where there is none.
_NONE_IS_ZERO = {
    "pd", "qd", "sd", "pg", "qg", "gs", "bs", "qc", "b", "half_b", "tap", "shift", "rate",
}  # fmt: skip
_NOTHING = ("", "-", "--", "\u2013", "\u2014")
_SWITCH_WORDS = {
    "status": {"closed": 1, "close": 1, "on": 1, "nc": 1, "open": 0, "off": 0, "no": 0, "yes": 1},
    "tie": {"yes": 1, "tie": 1, "no": 0},
}


@dataclass(frozen=True)
class Table:
    """One table of a `[grid]`, whose columns are read by quantity."""

    role: Role
    source: sources.Cells
    rows: list[Row]
    #: Each quantity's position and unit.
    columns: dict[str, tuple[int, str]]
    #: The grid's notes, which reading a column may add to.
    notes: list[str]
    #: The file's other tables, if the study did not name this one.
    others: tuple[sources.Cells, ...] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, quantity: str) -> bool:
        return quantity in self.columns

    def unit(self, quantity: str) -> str:
        return self.columns[quantity][1] if quantity in self else ""

    def title(self, quantity: str) -> str:
        return str(Column(quantity, self.unit(quantity)))

    @cached_property
    def places(self) -> list[str]:
        return [f"{self.source.label}, {self.source.counts} {row.line}" for row in self.rows]

    def note(self, text: str) -> None:
        if (note := f"grid.{self.role}: {text}") not in self.notes:
            self.notes.append(note)

    def refuse(self, bad: ArrayLike, problem: str) -> None:
        if len(rows := np.flatnonzero(bad)):
            more = f" (and {len(rows) - 1} more)" if len(rows) > 1 else ""
            raise InputError(f"{self.places[rows[0]]}{more}: {problem}")

    def cells(self, quantity: str) -> list[object]:
        return [row.cells[self.columns[quantity][0]] for row in self.rows]

    @cached_property
    def _numbers(self) -> Numbers:
        numeric = self.columns.keys() - {"name"}
        return Numbers(cell for quantity in numeric for cell in self.cells(quantity))

    def typed(self, quantity: str) -> np.ndarray:
        """Return a column's numbers as they were typed, with no conversion of units."""
        cells, title = self.cells(quantity), self.title(quantity)
        if quantity in _NONE_IS_ZERO and any(empty := [_is_nothing(cell) for cell in cells]):
            lines = listing(row.line for row, lacks in zip(self.rows, empty, strict=True) if lacks)
            self.note(f"an empty {title} ({self.source.counts} {lines}) is read as none.")
            cells = [0.0 if lacks else cell for cell, lacks in zip(cells, empty, strict=True)]
        if meanings := _SWITCH_WORDS.get(quantity):
            cells = [meanings.get(str(cell).lower(), cell) for cell in cells]
        values = np.array(
            [
                cell
                if _is_no_limit(cell, quantity)
                else self._numbers.read(cell, f"{place}: {title}")
                for cell, place in zip(cells, self.places, strict=True)
            ],
            float,
        )
        if self.unit(quantity) in ("kw", "kvar", "kva", "w", "var"):
            self._refuse_grouped(cells, values, title)
        return values

    def _refuse_grouped(self, cells: list[object], values: np.ndarray, title: str) -> None:
        """Refuse a number whose mark could be a thousands separator.

        Among whole numbers in the hundreds, 1.244 is as likely to be 1244.
        """
        grouped = np.array([may_group_thousands(cell) for cell in cells])
        others = np.abs(values[~grouped])
        if not (others % 1).any():
            self.refuse(
                grouped & (100 * np.abs(values) <= others.max(initial=0)),
                f"the mark in {title} could be for decimals or thousands. Write it with no "
                "grouping, or with another count of decimals.",
            )

    def whole(self, quantity: str, named: Mapping[str, int]) -> np.ndarray:
        """Return bus numbers. `named` has those of buses that go by names."""
        if named:
            values = np.array(
                [named.get(one_line(c).lower(), -1) for c in self.cells(quantity)], float
            )
            self.refuse(values < 0, f"'{quantity}' is none of the buses that the branches name.")
            return values
        values = self.typed(quantity)
        self.refuse(
            (values % 1 != 0) | (values < 0),
            f"'{quantity}' is not a bus number. Check the order of grid.{self.role}.columns.",
        )
        return values

    def flags(self, quantity: str, default: bool) -> np.ndarray:
        if quantity not in self:
            return np.full(len(self), default)
        values = self.typed(quantity)
        self.refuse(~np.isin(values, (0, 1)), f"'{quantity}' must be 1 or 0.")
        return np.asarray(values == 1)


def _is_nothing(cell: object) -> bool:
    return isinstance(cell, str) and cell in _NOTHING


def _is_no_limit(cell: object, quantity: str) -> bool:
    is_limit = quantity in ("pmin", "pmax", "qmin", "qmax")
    return is_limit and str(cell).lower().lstrip("+-") == str(math.inf)


def read_table(keys: TableKeys, role: Role, notes: list[str]) -> Table:
    """Read the table that a study's keys name.

    Of a file's several tables, take the only one that has the columns.
    """
    key = f"grid.{role}"
    candidates = sources.candidates(keys, key)
    if len(candidates) == 1:
        table = _table(candidates[0], keys, role)
    else:
        fitting = []
        for cells in candidates:
            with suppress(InputError):
                fitting.append(_table(cells, keys, role))
        fitting = [table for table in fitting if role != "buses" or "bus" in table]
        if len(fitting) != 1:
            raise sources.undecided(candidates, key, keys.file)
        (table,) = fitting
        if keys.columns:
            table.note(
                f"the {table.source.key} {table.source.name} of {os.path.basename(str(keys.file))} "
                "is read, as no other has as many columns."
            )
    notes += table.notes
    others = tuple(cells for cells in candidates if cells is not table.source)
    return replace(table, notes=notes, others=others)


def unread_note(tables: list[Table]) -> list[str]:
    """Name the sheets or matrices that were passed over in choosing, and that no table took."""
    read = {table.source.label for table in tables}
    unread = {c.name: None for table in tables for c in table.others if c.label not in read}
    if not unread:
        return []
    return [f"other tables ({listing(unread)}) are not read as part of the grid."]


def layout_of(cells: sources.Cells, role: Role) -> TableLayout:
    """Find a table's header and rows of data.

    Keep the columns of the header and the data, as a title or a footnote may be wider.
    """
    if len(cells.rows) > MAX_ROWS:
        raise InputError(f"{cells.label} is over the limit of {MAX_ROWS:,} rows for a grid.")
    layout = laid_out(cells.rows, names.vocabulary(role), cells.label, cells.counts)
    if not layout.body:
        raise InputError(f"{cells.label} has no rows of numbers.")
    header = layout.header
    used = {k for row in layout.body for k, cell in enumerate(row.cells) if not is_empty(cell)}
    headed = {k for k, heading in enumerate(header.cells) if heading}
    if headed != used and any(row.marked and row.line == header.line for row in cells.rows):
        header, headed = header._replace(cells=[""] * len(header.cells)), set()  # a mere comment
    header, *body = (
        row._replace(cells=[row.cells[k] for k in sorted(used | headed)])
        for row in (header, *layout.body)
    )
    return layout._replace(header=header, body=body)


def _table(cells: sources.Cells, keys: TableKeys, role: Role) -> Table:
    """Name the columns of raw cells, by the header or `columns`, and check for the needed ones."""
    layout = layout_of(cells, role)
    notes = [note for note in (cells.note, *layout.remarks) if note]
    if keys.columns is None:
        columns = _from_header(cells.label, layout, role, notes)
    else:
        columns = _from_keys(cells.label, layout, keys.columns, role, notes)
    given = [column.quantity for column in columns if column.quantity]
    advice = "" if keys.columns else f" {_advice(columns, role)}"
    if twice := sorted({quantity for quantity in given if given.count(quantity) > 1}):
        raise InputError(
            f"{cells.label}: several columns hold {listing(twice)}. "
            f'Pass over all but one, with "" in grid.{role}.columns.{advice}'
        )
    if missing := [quantity for quantity in _NEEDED[role] if quantity not in given]:
        raise InputError(
            f"{cells.label}: grid.{role} needs a column for {listing(missing)}.{advice}"
        )
    named = {c.quantity: (k, c.unit) for k, c in enumerate(columns) if c.quantity}
    # Two tables may stand side by side, and one is then the shorter.
    rows = [r for r in layout.body if not all(_is_nothing(r.cells[k]) for k, _ in named.values())]
    # A form may have hints under its header, such as "1 = closed", and they belong to no bus.
    ends = [k for quantity, (k, _) in named.items() if quantity in ("from", "to", "bus")]
    if len(rows) > 1 and ends:
        is_sparse = 2 * sum(is_numeric(rows[0].cells[k]) for k, _ in named.values()) < len(named)
        if is_sparse and all(is_empty(rows[0].cells[k]) for k in ends):
            notes += remark_on([rows.pop(0)], "skipped, as it names no bus.", cells.counts)
    if not rows:
        raise InputError(f"{cells.label}: none of its columns is used.{advice}")
    return Table(role, cells, rows, named, [f"grid.{role}: {note}" for note in notes])


def _from_header(label: str, layout: TableLayout, role: Role, notes: list[str]) -> list[Column]:
    """Identify columns by their headings. Refuse an unknown one that could change the flow."""
    width = len(layout.body[0].cells)
    columns = names.columns_of(layout.headings, role)
    if not any(column and column.quantity for column in columns):
        known = listing((names.spellings(q)[0] for q in names.quantities(role)), 30)
        raise InputError(
            f"{label} has no header that names its {width} columns. Name each in "
            f'grid.{role}.columns, with its unit, or "" to pass over it: {known}.'
        )
    unknown = []
    for k, (heading, column) in enumerate(zip(layout.headings, columns, strict=True)):
        if column and column.lacks_unit:
            raise InputError(
                f"{label}: the column {heading!r:.40} has no unit. Head it "
                f"{_either(names.spellings(column.quantity))}. {_advice(columns, role)}"
            )
        if column is None and names.could_change_a_number(heading, role):
            raise InputError(
                f"{label}: the column {heading!r:.40} is not known in a table of {role}. "
                f'{_advice(columns, role)}, where "" passes over one.'
            )
        is_unnamed = not heading and k > 0 and any(map(is_numeric, layout.cells(k)))
        if column is None or is_unnamed:
            unknown.append(f"{heading!r:.40}" if heading else f"number {k + 1}")
    if unknown:
        notes.append(f"the column {listing(unknown)} is not known, and is left out.")
    return [column or Column() for column in columns]


def _from_keys(
    label: str, layout: TableLayout, typed: tuple[str, ...], role: Role, notes: list[str]
) -> list[Column]:
    """Identify columns by the study's `columns`, with a note where a heading disagrees."""
    key, first = f"grid.{role}.columns", layout.body[0]
    if len(typed) != len(first.cells):
        shown = one_line(" ".join(f"{c:g}" if type(c) is float else str(c) for c in first.cells))
        raise InputError(
            f"{key} has {len(typed)} names, but {label} has {len(first.cells)} columns "
            f'({shown:.80}). Name each; "" passes over one.'
        )
    columns = []
    for name in typed:
        if (column := names.column_of(name, role)) is None:
            known = [spelling for q in names.quantities(role) for spelling in names.spellings(q)]
            raise InputError(f"{key}: {name!r:.40} is not known. {suggest(name, known, 80)}")
        if column.lacks_unit:
            options = _either(names.spellings(column.quantity))
            raise InputError(f"{key}: {name!r:.40} has no unit. Write {options}.")
        columns.append(column)
    for heading, column in zip(layout.headings, columns, strict=False):
        stated = names.column_of(heading, role)
        if column.quantity and stated and stated.unit and stated != column:
            notes.append(f"the column {heading!r:.40} is read as {column}, as `columns` says.")
    return columns


def _either(options: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(options[:-1]), options[-1]]))


def _advice(columns: Iterable[Column | None], role: Role) -> str:
    return f"The study can name them all, in grid.{role}: columns = {as_toml(columns)}"


def as_toml(columns: Iterable[Column | None]) -> str:
    return json.dumps([BLANK if column is None else str(column) for column in columns])
