"""Someone's solution, in any of the forms that `check` takes, as a vector of controls in p.u."""

import os
from collections import Counter
from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path

import numpy as np

from jaxopf.errors import InputError, listing, suggest
from jaxopf.grid.kilowatts import KILO, mega_name
from jaxopf.grid.tables import Grid
from jaxopf.io.documents import check_version, format_name, read_json, read_toml
from jaxopf.io.folders import MAIN_FILES
from jaxopf.io.tables.cells import Numbers, Row, snake_case
from jaxopf.io.tables.control_lists import device_entries, has_controls, listed_entries
from jaxopf.io.tables.digits import FloatWithText, Printed, as_written
from jaxopf.io.tables.printed_names import (
    Factor,
    Reading,
    entry_of,
    fill_reactive,
    named_vector,
    parse_name,
    reactive_devices,
)
from jaxopf.io.tables.schedules import schedule_entries
from jaxopf.io.tables.spreadsheet import Frame, frame_rows, read_rows
from jaxopf.study.controls import Kind
from jaxopf.study.controls.placed_devices import GeneratorFactors, GeneratorReactive
from jaxopf.study.definition import Study


def read_controls(source: object, study: Study) -> np.ndarray:
    """Read a solution from a file, a table, a dict or a vector, as controls in p.u."""
    return read_printed(source, study).x


def read_printed(source: object, study: Study) -> Reading:
    """Read a solution as `read_controls` does, and keep the digits that each control came with."""
    label = "controls"
    if isinstance(source, str | os.PathLike):
        path = Path(source) / MAIN_FILES["result"] if Path(source).is_dir() else Path(source)
        if (suffix := path.suffix.lower()) not in (".json", ".toml"):
            return _from_table(read_rows(path, has_controls), study, path)
        source = _json_object(path) if suffix == ".json" else read_toml(path, FloatWithText)
        label = str(path)
    if isinstance(source, Frame):
        return _from_table(frame_rows(source, True), study, Path(label))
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
    def without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
        for key, count in Counter(key for key, _ in pairs).items():
            if count > 1:
                raise InputError(f"{path}: {key!r:.40} is given twice.")
        return dict(pairs)

    document = read_json(path, parse_float=FloatWithText, object_pairs_hook=without_repeats)
    if document.get("format") == format_name("result"):
        check_version(document.get("version"), "result", path)
    return document


def _vector(values: object, size: int, place: str, noun: str) -> np.ndarray:
    try:
        array = np.array(values, float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{place} must be a list of numbers.") from None
    if array.shape != (size,):
        raise InputError(
            f"{place} has {array.size} values but needs a list of {size}, one for each {noun}."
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
    """Fill in the omitted controls that cannot move. Refuse any other gap, and invalid sites."""
    x = np.where([number is None for number in reading.printed], _only_values(study), reading.x)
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
    """Read controls from a dict: a value for each name, or a list for each kind of control."""
    wrappers = {snake_case(key): value for key, value in source.items()}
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
    entries = (entry_of(name, cell, label, numbers)._replace(period=t) for name, t, cell in cells)
    return _complete(named_vector(entries, study, label), study, label)


def _by_period(given: object, periods: int, place: str) -> list[tuple[int | None, object]]:
    """Pair each value with its period, or a single value with None."""
    if not periods or not isinstance(given, list | tuple | np.ndarray):
        return [(None, given)]
    if len(given) != periods:
        raise InputError(f"{place} has {len(given)} values, but there are {periods} periods.")
    return list(enumerate(given))


def _from_lists(given: Mapping[object, object], study: Study, label: str) -> Reading:
    """Read a list of values for each kind of control, as a result's `controls` has them."""
    grid, structure = study.grid, study.structure
    spelt = {snake_case(key): values for key, values in given.items()}
    controls = {mega_name(key): values for key, values in spelt.items()}
    reactive = reactive_devices(study)
    keys = [kind.key for kind in structure.kinds] + ([GeneratorFactors.key] if reactive else [])
    if unknown := [key for key in spelt if mega_name(key) not in keys]:
        raise InputError(f"{label}: unknown key '{unknown[0]}'. {suggest(unknown[0], keys)}")
    if len(controls) < len(given):
        raise InputError(f"{label}: two of the keys {listing(given)} mean the same.")
    factors = []
    if reactive and GeneratorFactors.key in controls:
        if GeneratorReactive.key in controls:
            raise InputError(
                f"{label}: give {GeneratorReactive.key} or {GeneratorFactors.key}, not both."
            )
        factors = _factors(controls[GeneratorFactors.key], reactive, label)
        controls[GeneratorReactive.key] = [0] * len(factors)
    parts: list[np.ndarray] = []
    printed: list[Printed | None] = []
    for kind, only in structure.by_kind(_only_values(study)):
        key = next((key for key in spelt if mega_name(key) == kind.key), kind.key)
        if kind.key not in controls and np.isfinite(only).all():
            parts.append(only.ravel())
            printed += [None] * only.size
            continue
        divisor = 1.0 if key == kind.key else KILO
        listed = controls.get(kind.key, [])
        if only.ndim == 1:
            lists = [(label, grid, listed)]
        else:
            lists = _lists_by_period(listed, kind, study, label, key)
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
    """Split a kind's values by period, as (place in messages, grid, values).

    One device alone needs no inner lists.
    """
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
    """Return a kind's controls from one list, and the digits that each was written with."""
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


def _factors(given: object, devices: list[int], label: str) -> list[Factor]:
    place = f"{label}: {GeneratorFactors.key}"
    values = _vector(given, len(devices), place, GeneratorFactors.listed_for)
    return [Factor(place, *fields) for fields in zip(devices, values, _written(given), strict=True)]


def _from_table(rows: list[Row], study: Study, path: Path) -> Reading:
    """Read controls from a schedule, a table of placed devices, or a list of names and values."""
    entries = (
        schedule_entries(rows, study, path)
        or device_entries(rows, study, path)
        or listed_entries(rows, study, path)
    )
    return _complete(named_vector(entries, study, str(path)), study, str(path))
