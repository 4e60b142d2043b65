"""Someone's solution, in any of the forms that `check` takes, as a vector of controls in p.u."""

import json
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from decimal import Decimal
from pathlib import Path

import numpy as np

from jaxopf.errors import InputError, listing, suggest
from jaxopf.grid.kilowatts import KILO, mega_name
from jaxopf.grid.tables import Grid
from jaxopf.io.documents import check_version, format_name, read_json, read_toml
from jaxopf.io.files import read_text
from jaxopf.io.folders import MAIN_FILES
from jaxopf.io.tables.digits import Literal, Printed, as_written
from jaxopf.io.tables.power_factors import Factor, fill_reactive, reactive_block
from jaxopf.io.tables.printed_names import (
    Entry,
    Reading,
    is_result,
    named_vector,
    parse_name,
    unit_in,
)
from jaxopf.io.tables.schedules import as_schedule, schedule_cells
from jaxopf.io.tables.spreadsheet import (
    Frame,
    Numbers,
    Row,
    frame_rows,
    is_empty,
    is_numeric,
    one_line,
    read_rows,
    warn_of_lines,
    words,
)
from jaxopf.study.controls import Kind
from jaxopf.study.controls.placement.generators import GeneratorFactors
from jaxopf.study.definition import Study

_LIMIT_WORDS = {"min", "max", "minimum", "maximum", "lower", "upper", "limit", "limits", "range"}
_NO_UNIT = ("nan", "none", "na", "ratio")
_VALUE_WITH_UNIT = re.compile(r"(.*\d)\s*([kM]W|[kM]VAr|kV|p\.?u\.?)", re.IGNORECASE)


def read_controls(source: object, study: Study) -> np.ndarray:
    return read_printed(source, study).x


def read_printed(source: object, study: Study) -> Reading:
    label = "controls"
    if isinstance(source, str | os.PathLike):
        path = Path(source) / MAIN_FILES["result"] if Path(source).is_dir() else Path(source)
        if (suffix := path.suffix.lower()) not in (".json", ".toml"):
            return _from_table(read_rows(path, _holds_controls), study, path)
        source = _json_object(path) if suffix == ".json" else read_toml(path, Literal)
        label = str(path)
    if isinstance(source, Frame):
        return _from_table(
            frame_rows(source.reset_index(allow_duplicates=True)), study, Path(label)
        )
    if (
        hasattr(source, "to_dict")
        and hasattr(source, "keys")
        and any(map(parse_name, source.keys()))
    ):
        source = source.to_dict()  # a Series, whose order need not be ours
    if isinstance(source, Mapping):
        return _from_object(source, study, label)
    x = _vector(source, study.structure.n_controls, label, "control")
    return _complete(Reading(x, [Printed(number) for number in _written(source)]), study, label)


def _json_object(path: Path) -> Mapping[str, object]:
    def refuse_repeats(pairs: list[tuple[str, object]]) -> None:
        for key, count in Counter(key for key, _ in pairs).items():
            if count > 1:
                raise InputError(f"{path}: {key!r:.40} is given twice.")

    document = read_json(path, parse_float=Literal)
    if document.get("format") == format_name("result"):
        check_version(document.get("version"), "result", path)
    elif path.is_file():  # a pipe cannot be read again
        json.loads(read_text(path), object_pairs_hook=refuse_repeats)
    return document


def _vector(values: object, size: int, place: str, each: str) -> np.ndarray:
    try:
        array = np.array(values, float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{place} must be a list of numbers.") from None
    if array.shape != (size,):
        raise InputError(
            f"{place} has {array.size} values but needs a list of {size}, one for each {each}."
        )
    return array


def _written(values: object) -> list[Decimal]:
    return [as_written(cell) for cell in np.array(values, object)]


def _only_values(study: Study) -> np.ndarray:
    """The value of each control that cannot move, and NaN for the others."""
    (lower, upper), steps = study.model.control_limits, study.model.controls.steps
    only = np.where(lower == upper, lower, np.nan)
    single = steps.lowest == steps.highest
    only[steps.control[single]] = (steps.origin + steps.size * steps.lowest)[single]
    return only


def _complete(reading: Reading, study: Study, label: str) -> Reading:
    x = np.where([each is None for each in reading.printed], _only_values(study), reading.x)
    if not np.isfinite(x).all():
        names = np.array(study.structure.names(study.grid, True))[~np.isfinite(x)]
        raise InputError(f"{label}: {listing(names)} has no value. Give every control a number.")
    for kind, values in study.structure.by_kind(x):
        if fault := kind.fault(study.grid, values):
            raise InputError(
                f"{label}: {kind.key}: {fault}. Problem.repair moves a vector onto valid sites."
            )
    return reading._replace(x=x)


def _from_object(source: Mapping[object, object], study: Study, label: str) -> Reading:
    wrappers = {"_".join(words(key)): value for key, value in source.items()}
    controls = wrappers.get("controls", wrappers.get("named_controls", source))
    if not isinstance(controls, Mapping):
        keys = listing((kind.key for kind in study.structure.kinds), 20)
        raise InputError(f"{label}: the controls must be an object with {keys}.")
    if not any(map(parse_name, controls)):
        return _from_lists(controls, study, label)
    cells = [
        (name, *pair)
        for name, given in controls.items()
        for pair in _by_period(given, study.structure.n_periods, f"{label}: {name}")
    ]
    numbers = Numbers(cell for _, _, cell in cells)
    entries = (_entry(name, cell, label, numbers)._replace(period=t) for name, t, cell in cells)
    return _complete(named_vector(entries, study, label), study, label)


def _by_period(given: object, periods: int, place: str) -> list[tuple[int | None, object]]:
    if not periods or not isinstance(given, list | tuple | np.ndarray):
        return [(None, given)]
    if len(given) != periods:
        raise InputError(f"{place} has {len(given)} values, but there are {periods} periods.")
    return list(enumerate(given))


def _from_lists(given: Mapping[object, object], study: Study, label: str) -> Reading:
    grid, structure = study.grid, study.structure
    spelt = {"_".join(words(key)): values for key, values in given.items()}
    controls = {mega_name(key): values for key, values in spelt.items()}
    reactive = reactive_block(study)
    keys = [kind.key for kind in structure.kinds] + [GeneratorFactors.key] * bool(reactive)
    if unknown := [key for key in spelt if mega_name(key) not in keys]:
        raise InputError(f"{label}: unknown key '{unknown[0]}'. {suggest(unknown[0], keys)}")
    if len(controls) < len(given):
        raise InputError(f"{label}: two of the keys {listing(given)} mean the same.")
    factors = []
    if reactive and GeneratorFactors.key in controls:
        if reactive.key in controls:
            raise InputError(f"{label}: give {reactive.key} or {GeneratorFactors.key}, not both.")
        factors = _factors(controls[GeneratorFactors.key], len(reactive.span), label)
        controls[reactive.key] = [0] * len(factors)
    parts: list[np.ndarray] = []
    printed: list[Printed | None] = []
    for kind, only in structure.by_kind(_only_values(study)):
        key = next((key for key in spelt if mega_name(key) == kind.key), kind.key)
        if kind.key not in controls and np.isfinite(only).all():
            parts.append(only.ravel())
            printed += [None] * only.size
            continue
        divisor = 1.0 if key == kind.key else KILO
        own = controls.get(kind.key, [])
        if only.ndim == 1:
            lists = [(label, grid, own)]
        else:
            lists = _lists_by_period(own, kind, study, label, key)
        for place, at, cells in lists:
            values, numbers = _from_list(cells, kind, at, divisor, place, key)
            parts.append(values)
            printed += [Printed(number, 1 / (divisor * kind.scale(grid))) for number in numbers]
    x = np.concatenate(parts) / structure.engineering_scale(grid)
    if factors:
        fill_reactive(x, printed, factors, study)
    return _complete(Reading(x, printed), study, label)


def _lists_by_period(
    given: object, kind: Kind, study: Study, label: str, key: str
) -> list[tuple[str, Grid, object]]:
    """One device alone needs no inner lists."""
    timeline, grid, size = study.timeline, study.grid, kind.listed_size(study.grid)
    assert timeline is not None
    rows = np.array(given, object) if isinstance(given, list | tuple) else np.asarray(given, object)
    if not (size or rows.size):
        return []
    if rows.shape[:1] != (timeline.count,) or (
        rows.ndim == 1 and size > 1 and np.ndim(rows[0]) == 0
    ):
        raise InputError(
            f"{label}: {key} needs {timeline.count} lists, one for each period, each with a value "
            f"for each {kind.listed_for}."
        )
    has_fixed = kind is study.structure.dispatch and len(study.structure.dispatch.fixed_units)
    return [
        (
            f"{label}, period {t + 1}",
            timeline.grid_in(grid, t) if has_fixed else grid,
            row if np.ndim(row) else [row],
        )
        for t, row in enumerate(rows)
    ]


def _from_list(
    cells: object, kind: Kind, grid: Grid, divisor: float, label: str, key: str
) -> tuple[np.ndarray, list[Decimal]]:
    listed = _vector(cells, kind.listed_size(grid), f"{label}: {key}", kind.listed_for) / divisor
    try:
        values = kind.unlisted(grid, listed)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    # A list may hold more than the controls, which are found in it by their values.
    pairs = zip(listed.tolist(), _written(cells), strict=True)
    longest = dict(sorted(pairs, key=lambda pair: -int(pair[1].as_tuple().exponent)))
    return values, [
        longest[v] if v in longest else as_written(v * divisor) for v in values.tolist()
    ]


def _factors(given: object, count: int, label: str) -> list[Factor]:
    place = f"{label}: {GeneratorFactors.key}"
    pairs = zip(_vector(given, count, place, "placed device"), _written(given), strict=True)
    return [Factor(place, device, *pair) for device, pair in enumerate(pairs, 1)]


def _entry(name: object, cell: object, place: str, numbers: Numbers) -> Entry:
    text, (number, unit) = one_line(name), _split_unit(cell)

    def value() -> float:
        if isinstance(number, bool):
            raise InputError(f"{place}: {text} is {number}; it must be a plain number.")
        return numbers.read(number, f"{place}: {text}")

    return Entry(text, place, value, number, (unit,))


def _split_unit(cell: object) -> tuple[object, str]:
    match = _VALUE_WITH_UNIT.fullmatch(cell) if isinstance(cell, str) else None
    return (match[1], unit_in(match[2])) if match else (cell, "")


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


def _holds_controls(rows: list[Row]) -> bool:
    return any(map(_sets_control, _upright(rows)))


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


def _from_table(rows: list[Row], study: Study, path: Path) -> Reading:
    if schedule := as_schedule(rows, study):
        return _from_schedule(schedule, study, path)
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
    reading = _complete(named_vector(entries, study, str(path)), study, str(path))
    warn_of_lines(path, unread, "numbers above the first control are not read.")
    return reading


def _from_schedule(rows: list[Row], study: Study, path: Path) -> Reading:
    cells = list(schedule_cells(rows, study, path))
    numbers = Numbers(_split_unit(cell.content)[0] for cell in cells)
    entries = (
        _entry(heading, content, f"{path}, line {line}", numbers)._replace(period=period)
        for heading, content, line, period in cells
    )
    return _complete(named_vector(entries, study, str(path)), study, str(path))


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
            f"{path}: the numbers under {listing(passed_over)} are not read.", stacklevel=4
        )
    return choices[0]


def _entries(
    above: list[Row], body: list[Row], columns: range, value_column: int, path: Path
) -> Iterator[Entry]:
    def is_unit(cell: object) -> bool:
        return bool(unit_in(cell)) and len(words(cell)) <= 2 and not is_numeric(cell)

    others = [k for k in columns[1:] if k != value_column]
    headed = [k for k in others if _is_unit_heading(_heading(above, k))]
    numbers = Numbers(_split_unit(row.cells[value_column])[0] for row in body)
    default_unit = unit_in(_heading(above, value_column))
    for row in body:
        name, cell = row.cells[columns[0]], row.cells[value_column]
        if not (parse_name(name) or is_numeric(cell) or (is_result(name) and not is_empty(cell))):
            continue  # a section's title, or a footnote
        entry = _entry(name, cell, f"{path}, line {row.line}", numbers)
        stated = [row.cells[k] for k in others if k in headed or is_unit(row.cells[k])]
        units = [unit_in(c) or "".join(words(c)) for c in stated]
        units = [unit for unit in units if unit not in _NO_UNIT]
        yield entry._replace(units=(*entry.units, *units), default_unit=default_unit)
