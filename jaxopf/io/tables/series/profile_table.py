"""The columns of `periods.table`, as the profiles of a study's keys."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence, Sized
from itertools import compress, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxopf.errors import InputError, listing, suggest
from jaxopf.grid.tables import Grid
from jaxopf.io.tables.cells import Row, is_numeric, is_value, snake_case, words
from jaxopf.io.tables.layout import TableLayout, has_table
from jaxopf.io.tables.series import labels, times, values
from jaxopf.io.tables.series.stamps import length_of
from jaxopf.io.tables.series.stated import LABELS, Key, StatedProfiles
from jaxopf.io.tables.series.values import Target
from jaxopf.io.tables.spreadsheet import Frame, frame_rows, numbered, read_rows
from jaxopf.io.tables.units import UNITS, is_unit, stated_unit
from jaxopf.study.keys.periods import MAX_PERIODS, PeriodKeys

HOURS: Key = ("periods", "hours")
PROBABILITY: Key = ("periods", "probability")
DAY: Key = ("periods", "day")
#: Of P and Q, and of Q alone.
FACTORS: tuple[Key, Key] = ("periods", "load"), ("periods", "load_q")
_ADVICE = (
    'Name a column from a key, as in load = "demand". The columns that need no key are '
    "load_scale, load_mw, load_mvar, pd_BUS_mw, qd_BUS_mvar and available_BUS, for a bus or unit "
    "in service; the loads in kw and kvar too; hours and probability."
)
_LENGTHS = "hours", "duration"
#: With a unit of time, these head the periods' lengths too.
_STEP = re.compile(
    r"(?:(?:period|block|step|interval|slot|time)_)?(?:duration|length|[dδ]t)(?:_|$)"
)
_KINDS = {"pd_mw": "pd", "qd_mvar": "qd", "follows": "share", "load": "share", "load_q": "share"}
#: As in `MW share`, `5 kW site` and `Mill 5 MW (hourly)`, where the unit is not the column's.
_OF_A_SHARE = re.compile(
    r"(?i)w[ _](?:share|factor|ratio)|\b(?!20\d\d )\d+ ?[kmg]w(?: [a-z(\[]|[\W_]+(?:0-1|normali))"
)
_OF_A_BUS = re.compile(r"(pd|qd|avail\w*) \d")
#: Titles, comments and notes are lines too.
_SPARE_LINES = 1000


class Total(NamedTuple):
    """A column with the sum of all loads."""

    place: int
    #: In the column's unit, and what turns that into MW or MVAr.
    wanted: np.ndarray
    divisor: float
    #: By `load` or `load_q`.
    is_named: bool


class ProfileTable(NamedTuple):
    """What `periods.table` gives: a profile for each key, and the periods' labels and times."""

    layout: TableLayout
    profiles: dict[Key, np.ndarray]
    #: By part: 0 for P, 1 for Q.
    totals: dict[int, Total]
    labels: list[str]
    #: The column that `periods.day` names.
    day: int | None
    spacing: times.Spacing | None
    notes: list[str]


class _Roles(NamedTuple):
    """What each column is for, by its place."""

    #: Every column that is read as numbers.
    targets: dict[int, Target]
    #: The column of each key, whether the key names it or it needs none.
    places: list[tuple[Key, int]]
    labels: list[int]
    unknown: list[int]
    notes: list[str]


def read_table(
    stated: StatedProfiles, keys: PeriodKeys, names: Mapping[Key, str], grid: Grid
) -> ProfileTable:
    """Read `periods.table` into profiles. `names` has the column that each key names."""
    known = values.StandardColumns(grid, *((name, Target("hours")) for name in _LENGTHS))
    of_days = {DAY: keys.day} if isinstance(keys.day, str) else {}
    rows, layout = _layout(stated, {**names, **of_days}, known, bool(keys.window))
    days = [_place_of(layout, DAY, name) for name in of_days.values()]
    column = stated.label_column
    chosen = [] if column is None else [_place_of(layout, LABELS, column)]
    named = [(key, _place_of(layout, key, name)) for key, name in names.items()]
    peaked = {_place_of(layout, ("periods", "scale_to_peak"), name) for name in keys.scale_to_peak}
    layout = _with_units(layout, keys.units)
    standard = {
        k: t for k, heading in enumerate(layout.headings) if (t := _standard_target(known, heading))
    }
    values.refuse_repeats(layout, standard)
    targets, places, label_places, unknown, notes = _roles(
        layout, standard, named, stated.keys, chosen + days, known.names, grid
    )
    label_places = sorted({*label_places, *days} - targets.keys())
    layout, peaks = _peaks(layout, peaked, places, targets, grid)

    timed, spacing = _timed(layout, list(dict.fromkeys(chosen + label_places)), unknown)
    kept = np.ones(len(layout.body), bool)
    kept &= times.within(spacing, keys.window, layout.name) if keys.window else True
    is_empty = [
        bool(targets) and not any(is_value(r.cells[k]) for k in targets) for r in layout.body
    ]
    if spacing and 0 < (kept & is_empty).sum() < kept.sum():
        for _, is_skipped in times.clock_changes(spacing):
            kept &= ~(is_skipped & is_empty)  # an hour that never was
    if spacing and not kept.all():
        layout = layout._replace(body=list(compress(layout.body, kept)))
        columns = _columns_at(layout, timed)
        alone = times.Spacing(columns[0], np.zeros(0), doubt="has just one row in the window")
        spacing = times.spacing_of(columns) if kept.sum() > 1 else alone
    _check_length(layout.path, len(layout.body))

    for place in (place for place, target in targets.items() if target.kind == "hours"):
        is_bare = not stated_unit(layout.heading(place), ("time",)).unit
        if is_bare and None not in (lengths := list(map(length_of, layout.cells(place)))):
            for row, length in zip(layout.body, lengths, strict=True):
                row.cells[place] = length
    texts = labels.joined_labels(layout, label_places)
    read = values.as_written(layout, targets, grid) / peaks
    if targets and not (spacing and spacing.is_in_hours):  # a summary has no time of its own
        labels.refuse_summaries(layout, texts, read[:, list(targets)])
    spacing, strays = times.despite_strays(
        spacing, _columns_at(layout, timed), layout.where, LABELS in stated.keys
    )
    notes += strays
    notes += _unused(layout, [k for k in unknown if k not in timed], known.names)
    if spacing is None:
        notes += _gaps(layout, rows, bool(label_places))
    if chosen:
        texts = labels.joined_labels(layout, chosen)

    table = ProfileTable(layout, {}, {}, texts, next(iter(days), None), spacing, notes)
    for key, place in places:
        target = _named_target(layout, place, key) if key in names else targets[place]
        default = stated.divisor(key) if key in names else 1.0
        name = names.get(key, "")
        divisor, remarks = values.divisor(layout, place, target, default, ".".join(key), name)
        notes += remarks
        if target.kind == "total":
            table.totals[FACTORS.index(key)] = Total(place, read[:, place], divisor, key in names)
        else:
            table.profiles[key] = read[:, place] / divisor
    values.check_values(layout, targets, read, grid)
    return table


def _columns_at(layout: TableLayout, places: Sequence[int]) -> list[times.TimeColumn]:
    return [times.TimeColumn(layout.heading(place), layout.cells(place)) for place in places]


def _timed(
    layout: TableLayout, places: list[int], unknown: list[int]
) -> tuple[list[int], times.Spacing | None]:
    """Read the labels' times. If they give no lengths, so may columns that no key names."""
    spacing = times.spacing_of(_columns_at(layout, places))
    if spacing and spacing.is_in_hours:
        return places, spacing
    more = [k for k in unknown if times.may_be_times(_columns_at(layout, [k])[0], k == 0)]
    wider = times.spacing_of(_columns_at(layout, places + more)) if more else None
    is_better = wider and (wider.is_in_hours or wider.doubt or wider.days is not None)
    return (places + more, wider) if is_better else (places, spacing)


def _standard_target(known: values.StandardColumns, heading: str) -> Target | None:
    """Return what a column that needs no key is for, or None if the heading is no such column.

    Lengths that went unused would leave the periods an hour long, so their unit may be any.
    """
    name, unit = snake_case(re.split(r"[(\[]", heading)[0]), stated_unit(heading, ("time",)).unit
    is_timed = unit and unit.measure == "time" and _STEP.match(name)
    is_length = is_timed or name in ("duration", "no_of_hours", "number_of_hours")
    return Target("hours") if is_length else known.get(heading)


def _match(name: str, heading: str) -> int:
    """Score how well a heading matches the name that a key gives.

    From 4 for the same text to 1 for the name with a remark, and 0 for another name.
    """
    wanted, spelt = words(name), words(heading)
    if not wanted or spelt[: len(wanted)] != wanted:
        return 0
    if spelt == wanted:
        return 4 if heading == name else 3
    rest = spelt[len(wanted) + (spelt[len(wanted)] == "in") :]
    is_priced = stated_unit(" ".join(rest), ("price",)).unit and rest[-1] in UNITS
    if is_unit(" ".join(rest[:1])) or (is_priced and (len(rest) < 3 or rest[1] == "per")):
        return 2 if len(rest) == 1 or is_priced else 1
    brackets = re.finditer(r"[(\[]", heading)
    return int(any(words(heading[: bracket.start()]) == wanted for bracket in brackets))


def _place_of(layout: TableLayout, key: Key, name: str) -> int:
    """Find the column that a key names.

    The closest spelling wins, so that `P` and `p` may both be columns.
    """
    matches = [_match(name, heading) for heading in layout.headings]
    best = max(*matches, 1)
    places = [k for k, match in enumerate(matches) if match == best]
    if len(places) > 1:
        raise InputError(
            f"{layout.where()}: {'.'.join(key)} names {name!r:.40}, which could be "
            f"{listing(f'{layout.heading(k)!r:.40} in column {k + 1}' for k in places)}."
        )
    if not places:
        raise _missing(key, name, layout.path, list(filter(None, layout.headings)))
    return places[0]


def _missing(key: Key, name: str, table: Path | str, headings: Collection[str]) -> InputError:
    offer = suggest(name, (heading[:40] for heading in headings))
    return InputError(
        f"{'.'.join(key)}: {table} has no column {name!r:.40}. "
        + (offer if headings else "It needs a header, and below it a row for each period.")
    )


def _with_units(layout: TableLayout, units: Mapping[str, str]) -> TableLayout:
    """Head columns with these units, and with nothing else that could be taken for one."""
    headings: list[object] = [*layout.headings]
    for name, unit in units.items():
        place = _place_of(layout, ("periods", "units"), name)
        if not is_unit(unit):
            raise InputError(
                f"periods.units: {unit!r:.40} is no unit such as kW, ct/kWh, min or pu."
            )
        stem = re.split(r"[(\[]", layout.heading(place))[0].strip()
        is_unitless = stated_unit(stem, ("price",)) == stated_unit("")
        headings[place] = f"{stem if is_unitless else f'column {place + 1}'} ({unit})"
    return layout._replace(header=layout.header._replace(cells=headings))


def _peaks(
    layout: TableLayout,
    peaked: Collection[int],
    places: list[tuple[Key, int]],
    targets: dict[int, Target],
    grid: Grid,
) -> tuple[TableLayout, np.ndarray]:
    """Make these columns shares, and return what divides each: the peak of all its rows."""
    peaks = np.ones(len(layout.header.cells))
    for place in peaked:
        heading, keys = layout.heading(place), [key for key, at in places if at == place]
        layout = _with_units(layout, {heading: "pu"})
        filled = layout._replace(body=[r for r in layout.body if is_numeric(r.cells[place])])
        peak = np.abs(values.as_written(filled, {place: Target("share")}, grid)).max(initial=0)
        is_share = all(key[-1] in ("load", "load_q", "available", "follows") for key in keys)
        if not (keys and is_share and peak):
            raise InputError(
                f"periods.scale_to_peak: {heading!r:.40} must be the column of a load, load_q, "
                "available or follows, and not all 0."
            )
        peaks[place], targets[place] = peak, Target("share")
    return layout, peaks


def _roles(
    layout: TableLayout,
    needing_no_key: Mapping[int, Target],
    named: list[tuple[Key, int]],
    keys: Collection[Key],
    chosen_labels: Collection[int],
    spellings: Collection[str],
    grid: Grid,
) -> _Roles:
    """Decide what each column is for: a key's profile, a label, or nothing known.

    The `keys` that a study gives overrule the columns that stand for them.
    """
    places, names = list(named), dict(named)
    targets = {place: _named_target(layout, place, key) for key, place in places}
    overruled, notes = [*chosen_labels], []
    for place, target in needing_no_key.items():
        key = _key_of(target, grid)
        rivals = (HOURS, PROBABILITY) if key in (HOURS, PROBABILITY) else (key,)
        given = next((".".join(rival) for rival in rivals if rival in keys or rival in names), "")
        is_free = place not in targets and place not in chosen_labels
        if key == HOURS and is_free and _tells_time(layout, place, bool(given)):
            continue
        if not given and place not in chosen_labels:
            targets[place] = target
            places.append((key, place))
        elif is_free:
            overruled.append(place)
            column = f"{layout.heading(place)!r:.40} of {layout.name}"
            notes.append(f"the column {column} is not used, as {given} is given.")
    data = {*targets, *overruled} - {*chosen_labels}
    label_places, unknown = labels.other_columns(layout, data, spellings, chosen_labels)
    of_no_bus = [k for k in unknown if _OF_A_BUS.match(" ".join(words(layout.heading(k))))]
    labels.refuse_unknown(layout, of_no_bus, spellings, _ADVICE)
    if not (targets or overruled):
        raise InputError(f"{layout.where()}: none of the columns is used. {_ADVICE}")
    return _Roles(targets, places, label_places, unknown, notes)


def _key_of(target: Target, grid: Grid) -> Key:
    """Return the study's key that a standard column stands for."""
    kind, row = target
    if kind in ("pd", "qd"):
        return "periods", "pd_mw" if kind == "pd" else "qd_mvar", str(grid.bus_numbers[row])
    if kind == "available":
        return "generator", str(row + 1), kind
    return FACTORS[row] if kind in ("total", "load_scale") else ("periods", kind)


def _named_target(layout: TableLayout, place: int, key: Key) -> Target:
    """Return what the column that a key names is for.

    With the unit of a power, the column of a factor on the loads is their sum.
    """
    kind, unit = key[1] if key[0] == "periods" else key[-1], stated_unit(layout.heading(place)).unit
    if key in FACTORS and unit and not _OF_A_SHARE.search(layout.heading(place)):
        total = Target("total", FACTORS.index(key))
        return total if unit.measure == total.measure[0] else Target("share")
    return Target(_KINDS.get(kind, kind))


def _check_length(path: Path | str, rows: int, spare: int = 0) -> None:
    if rows > MAX_PERIODS + spare:
        raise InputError(
            f"{path} has {rows:,} rows, over the limit of {MAX_PERIODS:,} periods. "
            "periods.window takes some dates out of it."
        )


def _layout(
    stated: StatedProfiles,
    names: Mapping[Key, str],
    known: values.StandardColumns,
    has_window: bool,
) -> tuple[list[Row], TableLayout]:
    """Read the table from a file, a DataFrame or a dict, and return its raw rows and its layout."""
    path = stated.table if isinstance(stated.table, Path) else Path("periods.table")
    kind = labels.vocabulary(
        "period", lambda h: _standard_target(known, h) or any(_match(n, h) for n in names.values())
    )

    def check_length(rows: int) -> None:
        _check_length(path, 0 if has_window else rows, _SPARE_LINES)

    if isinstance(table := stated.table, Frame):
        check_length(table.shape[0])
        is_counted = type(table.index).__name__ == "RangeIndex" and not any(table.index.names)
        rows = frame_rows(table, not is_counted)
    elif isinstance(table, Mapping):
        columns = _columns(table)
        check_length(len(next(iter(columns.values()))))
        rows = numbered([columns, *zip(*columns.values(), strict=True)])
    elif not path.exists():
        raise InputError(f"periods.table: there is no file {path}.")
    else:
        rows = read_rows(path, lambda sheet: has_table(sheet, kind), check_length)
    if names and not has_table(rows, kind):
        headings = labels.likely_headings(rows)
        for key, name in names.items():
            if not any(_match(name, heading) for heading in headings):
                raise _missing(key, name, path, headings)
    layout = labels.headed(rows, kind, path, _ADVICE)
    first, *others = layout.header.cells  # a profile with its name at the left is no header
    lies_across = not is_numeric(first) and len(others) > 1 and all(map(is_numeric, others))
    if lies_across and not any(map(is_numeric, names.values())):
        raise InputError(f"{path} needs a header, and below it a row for each period.")
    return rows, layout


def _columns(table: Mapping[object, object]) -> dict[str, list[object]]:
    """Return a dict's columns as lists, and refuse any that is no list or differs in length."""
    columns = {}
    for name, column in table.items():
        is_list = isinstance(column, Sized) and not isinstance(column, str | Mapping | set)
        if not is_list or getattr(column, "ndim", 1) != 1:
            raise InputError(f"periods.table: the column {name!r:.40} must be a list.")
        columns[str(name)] = list(column)  # type: ignore[call-overload]
    if not columns:
        raise InputError("periods.table has no columns.")
    for (one, cells), (other, other_cells) in pairwise(columns.items()):
        if len(cells) != len(other_cells):
            raise InputError(
                f"periods.table: the column {one!r:.40} has {len(cells):,} values, but "
                f"{other!r:.40} has {len(other_cells):,}."
            )
    return columns


def _tells_time(layout: TableLayout, place: int, has_other_hours: bool) -> bool:
    """Whether a column headed `Hours` is the time, and not the periods' lengths.

    Papers head their column of 1 to 24 with `Hours`, and those are no lengths.
    """
    cells = layout.cells(place)
    if words(layout.heading(place))[0] != "hours":
        return False
    if 2 * sum(map(is_numeric, cells)) < len(cells):
        return True
    spacing = times.spacing_of([times.TimeColumn("t", cells)])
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


def _unused(layout: TableLayout, places: list[int], names: Collection[str]) -> list[str]:
    headings = [layout.heading(place) for place in places]
    note = (
        f"no key names the column {listing(f'{heading!r:.40}' for heading in headings)} of "
        f"{layout.name}, so it is not used.{labels.hint(headings, names)}"
    )
    return [note] if places else []


def _gaps(layout: TableLayout, rows: list[Row], has_labels: bool) -> Iterator[str]:
    """Note the empty lines within a table, or refuse them if it has one column.

    With no times to tell, an empty line may be a period whose values are missing.
    """
    first, last = layout.body[0].line, layout.body[-1].line
    empty = sorted(set(range(first, last)) - {row.line for row in rows})
    if has_labels or not empty or len(empty) >= max(2, len(layout.body) - 1):  # double spacing
        return
    if len(layout.header.cells) == 1:
        raise InputError(
            f"{layout.path}, line {empty[0]}: {layout.heading(0)} is empty. Fill the gap, or "
            "delete the line."
        )
    yield f"line {listing(empty)} of {layout.name} is empty, and counts as no period."
