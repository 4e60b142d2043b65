"""The columns of `periods.table`, as the profiles of a study's keys."""

import re
from collections.abc import Collection, Iterator, Mapping, Sized
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid.tables import Grid
from jaxopf.io.tables.cells import is_numeric, words
from jaxopf.io.tables.series import labels, named, times, values
from jaxopf.io.tables.series.layout import Layout, holds_table, laid_out, likely_headings
from jaxopf.io.tables.series.stated import LABELS, Key, Stated
from jaxopf.io.tables.series.values import Target
from jaxopf.io.tables.spreadsheet import Frame, Row, frame_rows, read_rows
from jaxopf.study.keys.periods import MAX_PERIODS

HOURS: Key = ("periods", "hours")
PROBABILITY: Key = ("periods", "probability")
#: Of P and Q, and of Q alone.
FACTORS: tuple[Key, Key] = ("periods", "load"), ("periods", "load_q")
_ADVICE = (
    'Name a column from a key, as in load = "demand". The columns that need no key are '
    "load_scale, load_mw, load_mvar, pd_BUS_mw, qd_BUS_mvar and available_BUS, for a bus or unit "
    "in service; the loads in kw and kvar too; hours and probability."
)
_LENGTHS = "hours", "duration"
_OF_A_BUS = re.compile(r"(pd|qd|avail\w*) \d")
#: Titles, comments and notes are lines too.
_SPARE_LINES = 1000
#: A factor beyond this is more likely a percentage or a power.
_LARGEST_LIKELY_FACTOR = 10


class Total(NamedTuple):
    """A column with the sum of all loads."""

    place: int
    #: In the column's unit, and what turns that into MW or MVAr.
    wanted: np.ndarray
    divisor: float
    #: By `load` or `load_q`.
    is_named: bool


class ProfileTable(NamedTuple):
    layout: Layout
    profiles: dict[Key, np.ndarray]
    #: By part: 0 for P, 1 for Q.
    totals: dict[int, Total]
    labels: list[str]
    spacing: times.Spacing | None
    notes: list[str]


class _Roles(NamedTuple):
    """What each column is for, by its place."""

    #: Every column that is read as numbers.
    targets: dict[int, Target]
    #: The column of each key, whether the key names it or it needs none.
    places: list[tuple[Key, int]]
    labels: list[int]
    notes: list[str]


def read_table(stated: Stated, names: Mapping[Key, str], grid: Grid) -> ProfileTable:
    """`names` has the column that each key names."""
    spellings = values.data_columns(grid) | dict.fromkeys(_LENGTHS, Target("hours"))
    fixed = {words(name): target for name, target in spellings.items()}
    fixed |= {(name, u): Target("hours") for name in _LENGTHS for u in ("h", "hours", "min")}
    rows, layout = _layout(stated, names, named.Headings(fixed, names.values()))
    headings = enumerate(map(words, layout.header.cells))
    own = {place: fixed[heading] for place, heading in headings if heading in fixed}
    values.refuse_repeats(layout, own)
    column = stated.label_column
    chosen = [] if column is None else [named.place_of(layout, LABELS, column)]
    targets, places, label_places, notes = _roles(
        layout, own, names, stated.keys, chosen, spellings, grid
    )

    texts = labels.joined_labels(layout, label_places)
    timed = [
        times.Column(layout.heading(place), layout.cells(place))
        for place in dict.fromkeys(chosen + label_places)
    ]
    spacing = times.spacing_of(timed)
    read = values.as_written(layout, targets, grid)
    if targets and not (spacing and spacing.is_in_hours):  # a summary has no time of its own
        labels.refuse_summaries(layout, texts, read[:, list(targets)])
    values.check_values(layout, targets, read, grid)
    notes += times.stray_labels(timed, layout.where, LABELS in stated.keys)
    if spacing is None:
        notes += _gaps(layout, rows, bool(label_places))
    if chosen:
        texts = labels.joined_labels(layout, chosen)

    table = ProfileTable(layout, {}, {}, texts, spacing, notes)
    for key, place in places:
        divisor = named.divisor(layout, place, key, stated.divisor(key) if key in names else 1.0)
        if named.is_total(key, layout.heading(place)):
            table.totals[FACTORS.index(key)] = Total(place, read[:, place], divisor, key in names)
        else:
            table.profiles[key] = read[:, place] / divisor
            notes += _unlikely_factors(layout, place, key, table.profiles[key])
    return table


def _roles(
    layout: Layout,
    needing_no_key: Mapping[int, Target],
    names: Mapping[Key, str],
    keys: Collection[Key],
    chosen_labels: Collection[int],
    spellings: Collection[str],
    grid: Grid,
) -> _Roles:
    """The `keys` that a study gives overrule the columns that stand for them."""
    places = [(key, named.place_of(layout, key, name)) for key, name in names.items()]
    targets = {place: _named_target(layout, place, key) for key, place in places}
    overruled, notes = [*chosen_labels], []
    for place, target in needing_no_key.items():
        key = _key_of(target, grid)
        rivals = (HOURS, PROBABILITY) if key in (HOURS, PROBABILITY) else (key,)
        given = next((".".join(own) for own in rivals if own in keys or own in names), "")
        is_free = place not in targets and place not in chosen_labels
        if key == HOURS and is_free and _tells_time(layout, place, bool(given)):
            continue
        if not given and place not in chosen_labels:
            targets[place] = target
            places.append((key, place))
        elif is_free:
            overruled.append(place)
            column = f"{layout.heading(place)!r:.40} of {layout.path.name}"
            notes.append(f"the column {column} is not used, as {given} is given.")
    data = {*targets, *overruled} - {*chosen_labels}
    label_places, unknown = labels.other_columns(layout, data, spellings)
    unknown = [place for place in unknown if place not in chosen_labels]
    of_no_bus = [k for k in unknown if _OF_A_BUS.match(" ".join(words(layout.heading(k))))]
    labels.refuse_unknown(layout, of_no_bus, spellings, _ADVICE)
    if not (targets or overruled):
        raise InputError(f"{layout.where()}: none of the columns is used. {_ADVICE}")
    return _Roles(targets, places, label_places, notes + _unused(layout, unknown, spellings))


def _unlikely_factors(layout: Layout, place: int, key: Key, column: np.ndarray) -> Iterator[str]:
    heading = layout.heading(place)
    if named.is_share(key, heading) and np.abs(column).max() > _LARGEST_LIKELY_FACTOR:
        total = " or end it in MW for a total," * (key == FACTORS[0])
        yield (
            f"{'.'.join(key)} is a factor, and {heading!r:.40} of {layout.path.name} goes up to "
            f"{np.abs(column).max():g}. Put % in its heading for percentages,{total} or scale it."
        )


def _key_of(target: Target, grid: Grid) -> Key:
    kind, row = target
    if kind in ("pd", "qd"):
        return "periods", "pd_mw" if kind == "pd" else "qd_mvar", str(grid.bus_numbers[row])
    if kind == "available":
        return "generator", str(row + 1), kind
    return FACTORS[row] if kind in ("total", "load_scale") else ("periods", kind)


def _named_target(layout: Layout, place: int, key: Key) -> Target:
    kind, heading = named.kind_of(key), layout.heading(place)
    if named.is_total(key, heading):
        return Target("total", FACTORS.index(key))
    if kind in ("available", "probability"):
        return Target(kind)
    return Target("share" if named.is_share(key, heading) else "plain")


def _layout(
    stated: Stated, names: Mapping[Key, str], known: named.Headings
) -> tuple[list[Row], Layout]:
    path = stated.table if isinstance(stated.table, Path) else Path("periods.table")

    def check_length(rows: int, spare: int = _SPARE_LINES) -> None:
        if rows > MAX_PERIODS + spare:
            raise InputError(
                f"{path} has {rows:,} rows, over the limit of {MAX_PERIODS:,} periods."
            )

    if isinstance(stated.table, Frame):
        check_length(stated.table.shape[0], 0)
        is_counted = type(stated.table.index).__name__ == "RangeIndex"
        keeps_index = not is_counted or any(stated.table.index.names)
        frame = stated.table.reset_index(allow_duplicates=True) if keeps_index else stated.table
        header, *rows = frame_rows(frame)
        rows = [header._replace(cells=list(map(str, header.cells))), *rows]
    elif isinstance(stated.table, Mapping):
        columns = _columns(stated.table)
        check_length(len(next(iter(columns.values()))), 0)
        cells = [list(columns), *zip(*columns.values(), strict=True)]
        rows = [Row(line, list(row)) for line, row in enumerate(cells, 1)]
    elif not path.exists():
        raise InputError(f"periods.table: there is no file {path}.")
    else:
        rows = read_rows(path, lambda sheet: holds_table(sheet, known), check_length)
    if names and not holds_table(rows, known):
        headings = likely_headings(rows)
        for key, name in names.items():
            if words(name) not in map(words, headings):
                raise named.missing(key, name, str(path), headings)
    layout = laid_out(rows, known, path, "period", _ADVICE)
    if not layout.body or (_lies_across(layout) and not any(map(is_numeric, names.values()))):
        raise InputError(f"{path} needs a header, and below it a row for each period.")
    check_length(len(layout.body), 0)
    return rows, layout


def _lies_across(layout: Layout) -> bool:
    """Whether what passed for the header is a profile, with its name at the left."""
    first, *others = layout.header.cells
    return not is_numeric(first) and len(others) > 1 and all(map(is_numeric, others))


def _columns(table: Mapping[object, object]) -> dict[str, list[object]]:
    columns = {}
    for name, column in table.items():
        is_list = isinstance(column, Sized) and not isinstance(column, str | Mapping | set)
        if not is_list or getattr(column, "ndim", 1) != 1:
            raise InputError(f"periods.table: the column {name!r:.40} must be a list.")
        columns[str(name)] = list(column)  # type: ignore[call-overload]
    if not columns:
        raise InputError("periods.table has no columns.")
    for (one, own), (other, its) in pairwise(columns.items()):
        if len(own) != len(its):
            raise InputError(
                f"periods.table: the column {one!r:.40} has {len(own):,} values, but "
                f"{other!r:.40} has {len(its):,}."
            )
    return columns


def _tells_time(layout: Layout, place: int, has_other_hours: bool) -> bool:
    """Papers head their column of 1 to 24 with `Hours`, and those are no lengths."""
    cells = layout.cells(place)
    if words(layout.heading(place))[0] != "hours":
        return False
    if 2 * sum(map(is_numeric, cells)) < len(cells):
        return True
    spacing = times.spacing_of([times.Column("t", cells)])
    if spacing is None or len(cells) < 3:
        return False
    step = np.median(spacing.steps)
    if step <= 0 or np.isclose(spacing.steps, step).mean() <= 0.5:
        return False
    if has_other_hours or not str(cells[0]).strip("0.,") or (len(cells) > 5 and step <= 1):
        return True
    raise InputError(
        f"{layout.where()}: {layout.heading(place)} rises in even steps, so it could be the time "
        'or each period\'s length. Rename it to hour for the time, or set hours = "hours".'
    )


def _unused(layout: Layout, places: list[int], names: Collection[str]) -> list[str]:
    headings = [layout.heading(place) for place in places]
    note = (
        f"no key names the column {listing(f'{heading!r:.40}' for heading in headings)} of "
        f"{layout.path.name}, so it is not used.{labels.hint(headings, names)}"
    )
    return [note] * bool(places)


def _gaps(layout: Layout, rows: list[Row], has_labels: bool) -> Iterator[str]:
    """With no times to tell, an empty line may be a period whose values are missing."""
    first, last = layout.body[0].line, layout.body[-1].line
    empty = sorted(set(range(first, last)) - {row.line for row in rows})
    if has_labels or not empty or len(empty) >= max(2, len(layout.body) - 1):  # double spacing
        return
    if len(layout.header.cells) == 1:
        raise InputError(
            f"{layout.path}, line {empty[0]}: {layout.heading(0)} is empty. Fill the gap, or "
            "delete the line."
        )
    yield f"line {listing(empty)} of {layout.path.name} is empty, and counts as no period."
