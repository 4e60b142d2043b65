"""A solution over time as a table: a row for each period, and a column for each control."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid.kilowatts import kilo_name, mega_name
from jaxopf.grid.titles import unit_labels
from jaxopf.io.tables.cells import Numbers, Row, is_empty, is_numeric, one_line, snake_case, words
from jaxopf.io.tables.layout import HINTED, READ, TableLayout, Vocabulary, laid_out, warn
from jaxopf.io.tables.printed_names import Entry, entry_of, parse_name, split_unit
from jaxopf.io.tables.series import times
from jaxopf.model.terms import available_terms
from jaxopf.study.definition import Study
from jaxopf.study.keys.periods import day_names
from jaxopf.study.solved.sources import outputs

#: Columns of a result's schedule that follow from the controls, beside its sources and terms.
_OUTCOMES = "load_mw", "loss_mw", "vm_min_pu", "vm_max_pu", "price_min_per_mw", "price_max_per_mw"
_LABEL = re.compile(
    r"|period|t|label|name|scenario|index|no|unnamed_0|(hour|hr|h|time|date|step|timestamp|datetime)(_\w+)?"
)
_NUMBERING, _LENGTHS = ("period", "t"), ("hours", "probability", "weight")


def schedule_entries(rows: list[Row], study: Study, path: Path) -> list[Entry]:
    """Read a schedule, whose periods may run down or across. Return nothing for another table."""
    count, short_names = study.structure.n_periods, _short_names(study)

    def name_of(cell: object) -> str:
        return short_names.get(words(cell), one_line(cell))

    def rank(heading: str) -> int:
        is_label = heading and _LABEL.fullmatch(_key(heading))
        return READ if parse_name(name_of(heading)) else HINTED if is_label else 0

    cells = ((k, at, cell) for k, row in enumerate(rows) for at, cell in enumerate(row.cells))
    named = ((k, at, parsed) for k, at, cell in cells if (parsed := parse_name(name_of(cell))))
    k, first, name = next(named, (0, 0, None))
    if name is None or name.period is not None:
        return []
    row = rows[k]
    if any(map(is_numeric, row.cells[first + 1 :])):
        numbers = rows[k - 1].cells[first + 1 :] if k else []
        if not count or len(numbers) != count or not all(map(is_numeric, numbers)):
            return []
        heading = "hour" if "hour" in str(rows[k - 1].cells[first]).lower() else "step"
        lines = [[heading, *numbers], *(line.cells[first:] for line in rows[k:] if not line.marked)]
        rows = [Row(row.line, list(cells)) for cells in zip(*lines, strict=True)]
    layout = laid_out(rows, Vocabulary("period", rank, has_sections=True), path)
    if not count and len(layout.body) > 1 and words(layout.heading(0)) == ("period",):
        raise InputError(
            f"The table has a row for each period, but {study.name} has no periods. Give the study "
            "that has them."
        )
    if not count or not any(layout.headings):
        return []
    warn(path, layout.remarks)
    if (given := len(layout.body)) != count:
        raise InputError(
            f"{path} has {given:,} rows of values, but {study.name} has {count:,} periods. "
            "Give a row for each."
        )
    header = layout.header._replace(cells=list(map(name_of, layout.headings)))
    return _entries(layout._replace(header=header), study, path)


def _short_names(study: Study) -> dict[tuple[str, ...], str]:
    """Map each short heading to its control's full name.

    The only device of its kind may go by the kind's key, as `storage_mw` does.
    """
    structure, names = study.structure, {}
    for kind in structure.kinds:
        if len(kind) == 1 and kind is not structure.dispatch:
            (name,) = kind.names(study.grid, True)
            names[words(kilo_name(kind.key))] = kilo_name(name)
            names[words(kind.key)] = name
    return names


def _entries(layout: TableLayout, study: Study, path: Path) -> list[Entry]:
    """Return an entry for each cell of every column that may be a control, with its period."""
    header, keys = layout.headings, list(map(_key, layout.headings))
    columns = [layout.cells(k) for k in range(len(header))]
    naming = {
        key: column for key, column in zip(keys, columns, strict=True) if _LABEL.fullmatch(key)
    }
    order = _by_number(naming, path) or _by_label(naming, study) or list(range(len(layout.body)))
    by_period = np.argsort(order).tolist()
    outcomes, skipped, read, others = _outcomes(study), [], [], []
    for heading, key, cells in zip(header, keys, columns, strict=True):
        if key not in (*_LENGTHS, *outcomes) and not parse_name(heading):
            others.append(times.TimeColumn(heading, [cells[k] for k in by_period]))
        if key in _LENGTHS:
            _compare_lengths(key, cells, order, study, path)
        elif key in outcomes:
            skipped.append(heading)
        elif key == "day" and study.timeline and study.timeline.day_names:
            if tuple(day_names(cells[k] for k in by_period)) != study.timeline.day_names:
                warn(path, ["the column 'day' differs from the study's own, which is used."])
        elif key in naming and (key or cells is columns[0]):
            continue
        elif parse_name(heading) or any(map(is_numeric, cells)):
            read.append((heading, cells))
        elif cells is not columns[0]:  # such as "charge" beside a power with no sign
            warn(path, [f"the text under {heading!r:.40} is not read."])
    _compare_times(others, study, path)
    if skipped and not set(_OUTCOMES[:4]) <= set(header):  # else it is a result's own
        warn(path, [f"skipped, as these follow from the controls: {listing(skipped, 20)}."])
    numbers = Numbers(split_unit(cell)[0] for _, cells in read for cell in cells)
    return [
        entry_of(heading, cell, layout.where(at), numbers)._replace(period=order[at])
        for heading, cells in read
        for at, cell in enumerate(cells)
    ]


def _compare_times(columns: list[times.TimeColumn], study: Study, path: Path) -> None:
    """Warn of times that run backwards, or are not the study's. Either may mark a period's end."""
    assert study.timeline is not None
    labels, hours = study.timeline.labels, study.timeline.hours
    of_table = times.spacing_of(columns)
    if of_table is None or any(tuple(map(str, cells)) == labels for _, cells in columns):
        return
    of_table = times.within_days(of_table, study.timeline.starts_day)
    is_off = (of_table.steps <= 0).any()
    if of_table.is_in_hours and not study.timeline.are_scenarios:
        is_off |= not any(
            np.allclose(of_table.steps, expected, 0.011) for expected in (hours[:-1], hours[1:])
        )
    of_study = times.spacing_of([times.TimeColumn("hour", labels)]) if labels else None
    if of_study and of_table.hours is not None and of_study.hours is not None:
        ahead = (of_table.hours - of_study.hours + 12) % 24 - 12
        is_off |= not any(np.allclose(ahead, expected, 0, 0.01) for expected in (0, hours, -hours))
    if of_study and of_table.days is not None and of_study.days is not None:
        is_off |= of_table.days[0] != of_study.days[0]
    if is_off:
        heading, cells = of_table.column
        finding = f"the times under {heading!r:.40} ({listing(cells, 3)}) are not the study's"
        remedy = "The rows are read as they stand, unless a column 'period' numbers them"
        warn(path, [f"{finding}. {remedy}."])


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
    """Warn if a column of hours, probabilities or weights differs from the study's.

    A column headed "hours" may just as well count them.
    """
    assert study.timeline is not None
    timeline, numbers = study.timeline, Numbers(cells)
    wanted = (timeline.counted_hours / timeline.hours if key == "weight" else timeline.hours)[order]
    if all(is_numeric(cell) and not is_empty(cell) for cell in cells):
        given = np.array([numbers.read(cell, f"{path}: {key}", is_share=True) for cell in cells])
        if not np.allclose(given, wanted, rtol=0.01) and not (np.diff(given) == wanted[1:]).all():
            warn(path, [f"the column '{key}' differs from the study's own, which is used."])


def _outcomes(study: Study) -> set[str]:
    """Return the keys of the columns that follow from the controls, and so are skipped."""
    structure, labels = study.structure, unit_labels(study.grid)
    names = [*_OUTCOMES, *available_terms(study.model)]
    names += [f"pg_{labels[row]}_mw" for row in structure.dispatch.fixed_units]
    for output in outputs(study, study.model.controls.lower):
        names += filter(None, [*output.columns, output.energy_column])
    return set(map(_key, set(names) - set(structure.instant.names(study.grid, True))))


def _key(heading: object) -> str:
    return mega_name(snake_case(heading))
