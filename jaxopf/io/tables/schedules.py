"""A solution over time as a table: a row for each period, and a column for each control."""

import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid.kilowatts import kilo_name, mega_name
from jaxopf.grid.titles import unit_labels
from jaxopf.io.tables.cells import Numbers, is_empty, is_numeric, one_line, snake_case, words
from jaxopf.io.tables.printed_names import Entry, entry_of, parse_name, split_unit, unit_in
from jaxopf.io.tables.spreadsheet import Row, warn_of_lines
from jaxopf.model.terms import available_terms
from jaxopf.study.definition import Study
from jaxopf.study.solved.sources import outputs

#: Columns of a result's schedule that follow from the controls, beside its sources and terms.
_OUTCOMES = "load_mw", "loss_mw", "vm_min_pu", "vm_max_pu", "price_min_per_mw", "price_max_per_mw"
_LABEL = re.compile(
    r"|period|t|label|name|scenario|index|no|unnamed_0|(hour|hr|h|time|date|step)(_\w+)?"
)
_NUMBERING, _LENGTHS = ("period", "t"), ("hours", "probability")
_TOTALS = ("total", "sum", "mean", "average")


class _Cell(NamedTuple):
    heading: str
    content: object
    line: int
    #: Counted from 0.
    period: int


def as_schedule(rows: list[Row], study: Study) -> list[Row] | None:
    """Return a schedule from its header on, turned if the periods run across. None for a list."""
    periods, short_names = study.structure.n_periods, _short_names(study)
    if not periods and _is_numbered_by_period(rows):
        raise InputError(
            f"The table has a row for each period, but {study.name} has no periods. Give the study "
            "that has them."
        )
    for k, given in enumerate(rows if periods else ()):
        row = given._replace(cells=[short_names.get(words(cell), cell) for cell in given.cells])
        names = [(at, name) for at, cell in enumerate(row.cells) if (name := parse_name(cell))]
        if not names:
            continue
        first, name = names[0]
        if name.period is not None:
            return None
        if not any(map(is_numeric, row.cells[first + 1 :])):
            return [row, *rows[k + 1 :]]
        numbers = rows[k - 1].cells[first + 1 :] if k else []
        if len(numbers) != periods or not all(map(is_numeric, numbers)):
            return None
        lines = [["hour", *numbers], *(own.cells[first:] for own in rows[k:] if not own.marked)]
        header, *body = zip(*lines, strict=True)
        turned = [[short_names.get(words(cell), cell) for cell in header], *map(list, body)]
        return [Row(row.line, cells) for cells in turned]
    return None


def _is_numbered_by_period(rows: list[Row]) -> bool:
    first = [row.cells[0] for row in rows[:3]]
    is_numbered = len(first) == 3 and all(map(is_numeric, first[1:]))
    return is_numbered and words(first[0]) == ("period",)


def _short_names(study: Study) -> dict[tuple[str, ...], str]:
    """The only device of its kind may go by the kind's key, as `storage_mw` does."""
    structure, names = study.structure, {}
    for kind in structure.kinds:
        if len(kind) == 1 and kind is not structure.dispatch:
            (name,) = kind.names(study.grid, True)
            names[words(kilo_name(kind.key))] = kilo_name(name)
            names[words(kind.key)] = name
    return names


def schedule_entries(rows: list[Row], study: Study, path: Path) -> list[Entry]:
    cells = list(_cells(rows, study, path))
    numbers = Numbers(split_unit(cell.content)[0] for cell in cells)
    return [
        entry_of(heading, content, f"{path}, line {line}", numbers)._replace(period=period)
        for heading, content, line, period in cells
    ]


def _cells(rows: list[Row], study: Study, path: Path) -> Iterator[_Cell]:
    """Yield those of every column that may hold a control."""
    header, body = _header_and_body(rows, path)
    if len(body) != (count := study.structure.n_periods):
        raise InputError(
            f"{path} has {len(body):,} rows of values, but {study.name} has {count:,} periods. "
            "Give a row for each."
        )
    keys = list(map(_key, header))
    columns = [[row.cells[k] for row in body] for k in range(len(header))]
    naming = {key: own for key, own in zip(keys, columns, strict=True) if _LABEL.fullmatch(key)}
    order = _by_number(naming, path) or _by_label(naming, study) or list(range(count))
    outcomes, skipped = _outcomes(study), []
    for heading, key, cells in zip(header, keys, columns, strict=True):
        if key in _LENGTHS:
            _compare_lengths(key, cells, order, study, path)
        elif key in outcomes:
            skipped.append(heading)
        elif key in naming and (key or cells is columns[0]):
            continue
        elif parse_name(heading) or any(map(is_numeric, cells)):
            yield from map(_Cell, [heading] * count, cells, (row.line for row in body), order)
        elif cells is not columns[0]:  # such as "charge" beside a power with no sign
            warnings.warn(f"{path}: the text under {heading!r:.40} is not read.", stacklevel=4)
    if skipped and not set(_OUTCOMES[:4]) <= set(header):  # else it is a result's own
        note = f"{path}: skipped, as these follow from the controls: {listing(skipped, 20)}."
        warnings.warn(note, stacklevel=4)


def _header_and_body(rows: list[Row], path: Path) -> tuple[list[str], list[Row]]:
    header, below = list(map(one_line, rows[0].cells)), rows[1:]
    if below and not any(map(is_numeric, below[0].cells)):
        units = map(unit_in, below[0].cells)
        header = [
            f"{heading} ({unit})" if unit and unit != unit_in(heading) else heading
            for heading, unit in zip(header, units, strict=True)
        ]
    filled = [row for row in below if any(map(is_numeric, row.cells[len(header) > 1 :]))]
    is_left_out = [row.marked and not re.fullmatch(r"#\d+", str(row.cells[0])) for row in filled]
    if filled and "".join(words(filled[-1].cells[0])) in _TOTALS:
        is_left_out[-1] = True
    pairs = list(zip(filled, is_left_out, strict=True))
    warn_of_lines(path, [row for row, out in pairs if out], "skipped, as it is no period.")
    return header, [row for row, out in pairs if not out]


def _by_label(naming: Mapping[str, list[object]], study: Study) -> list[int]:
    """Each row's period, if a column holds the study's own labels."""
    assert study.timeline is not None
    periods = {one_line(label): t for t, label in enumerate(study.timeline.labels)}
    for cells in naming.values():
        if len(periods) == len(cells) and set(map(one_line, cells)) == set(periods):
            return [periods[one_line(cell)] for cell in cells]
    return []


def _by_number(naming: Mapping[str, list[object]], path: Path) -> list[int]:
    """Each row's period. Rows may be in any order if they are numbered, from 1 or from 0."""
    cells = next((naming[key] for key in _NUMBERING if key in naming), [])
    if not (cells and all(map(is_numeric, cells))):
        return []
    numbers = Numbers(cells)
    given = np.array([numbers.read(cell, f"{path}: a period's number") for cell in cells])
    periods = given - bool(given.min())
    if len(missing := np.setdiff1d(np.arange(len(cells)), periods)):
        raise InputError(
            f"{path} has no row for period {listing(missing + bool(given.min()))}. "
            f"Number the rows from 1 to {len(cells)}, each once."
        )
    return [int(period) for period in periods]


def _compare_lengths(
    key: str, cells: list[object], order: list[int], study: Study, path: Path
) -> None:
    """A column headed "hours" may just as well count them."""
    assert study.timeline is not None
    numbers, own = Numbers(cells), study.timeline.hours[order]
    if all(is_numeric(cell) and not is_empty(cell) for cell in cells):
        given = np.array([numbers.read(cell, f"{path}: {key}", is_share=True) for cell in cells])
        if not np.allclose(given, own, rtol=0.01) and not (np.diff(given) == own[1:]).all():
            note = f"{path}: the column '{key}' differs from the study's own, which is used."
            warnings.warn(note, stacklevel=5)


def _outcomes(study: Study) -> set[str]:
    structure, labels = study.structure, unit_labels(study.grid)
    names = [*_OUTCOMES, *available_terms(study.model)]
    names += [f"pg_{labels[row]}_mw" for row in structure.dispatch.fixed_units]
    for output in outputs(study, study.model.controls.lower):
        names += filter(None, [*output.columns, output.energy_column])
    return set(map(_key, set(names) - set(structure.instant.names(study.grid, True))))


def _key(heading: object) -> str:
    return mega_name(snake_case(heading))
