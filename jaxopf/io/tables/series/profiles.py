"""Turn a study's table and its columns' names into numbers, so that nothing later needs a file."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid.tables import Grid
from jaxopf.io.tables.cells import is_empty, is_failed_formula, snake_case
from jaxopf.io.tables.series import times, values
from jaxopf.io.tables.series.profile_table import (
    DAY,
    FACTORS,
    HOURS,
    PROBABILITY,
    ProfileTable,
    read_table,
)
from jaxopf.io.tables.series.stamps import MONTH
from jaxopf.io.tables.series.stated import LABELS, Key, StatedProfiles
from jaxopf.study.keys.periods import TABLE_KEYS, day_names, profiles_of
from jaxopf.study.keys.rows import bus_rows
from jaxopf.study.keys.schema import parsed
from jaxopf.study.keys.spec import Spec
from jaxopf.study.overlay import overlaid
from jaxopf.study.scenario_table import Columns
from jaxopf.study.timeline import day_starts, joining_keys

Profiles = dict[Key, np.ndarray]
#: Times, and what messages call the place of each.
Timing = tuple[times.Spacing, Callable[[int], str]]
_LONG = "(?:day|weekday|week|month|season|quarter|year)"
_LONG_HEADING = re.compile(rf"{_LONG}s?(?:_of_.*|_no|_number)?")
_LONG_LABEL = re.compile(
    rf"{MONTH}|(?:{_LONG} ?\d+|q[1-4]|(?:.* )?20\d\d|\d\d?/\d\d?)$"
    r"|(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?$"
)
#: So many rows are more likely the half or quarter hours of one day.
_PARTS_OF_DAY = (48, 96, 144, 288)
#: Beyond these, a profile is more likely a percentage or a power.
_LARGEST_LIKELY = {"follows": 1.25, "load": 3, "load_q": 10}
#: The key of a column that a job names, and the study need not.
_OF_A_JOB: Key = ("headroom", "follows")


def with_profiles(
    grid: Grid, spec: Spec, stated: StatedProfiles, column: str | None = None
) -> tuple[Grid, Spec, np.ndarray | None]:
    """Resolve a study's profiles (time series) into lists of numbers in its `Spec`.

    The grid gains the notes. Also return the shares in a further `column`, if there is a table.
    """
    given = dict(profiles_of(spec))
    names = {key: name for key, name in given.items() if isinstance(name, str)}
    if stated.table is None:
        day = spec.periods and spec.periods.day
        for key, name in [*names.items(), (LABELS, stated.label_column), (DAY, day)]:
            if isinstance(name, str):
                raise InputError(
                    f"{'.'.join(key)} names the column {name!r:.40}, but there is no "
                    "periods.table. Give that, or a list."
                )
    if spec.periods is None:
        return grid, spec, None
    for name in TABLE_KEYS if stated.table is None else ():
        if getattr(spec.periods, name):
            raise InputError(f"periods.{name} is about periods.table, but there is none.")
    profiles = {k: np.array(v) / stated.divisor(k) for k, v in given.items() if k not in names}
    labels, notes = list(spec.periods.labels), []
    days = list(spec.periods.day) if isinstance(spec.periods.day, tuple) else []
    timings = list(_of_series(stated.times))
    if stated.table is not None:
        # `loads.scale` multiplies whatever the table gives, even a total.
        unscaled = spec.loads.model_copy(update={"scale": 1.0})
        loaded = overlaid(grid, spec.model_copy(update={"loads": unscaled}))
        names |= {} if column is None else {_OF_A_JOB: column}
        table = read_table(stated, spec.periods, names, loaded)
        _add_table(profiles, table, loaded, {*stated.keys, *names})
        if LABELS not in stated.keys or stated.label_column:
            labels = table.labels if any(table.labels) else labels
        if len(labels) not in (0, count := len(table.labels)):
            raise InputError(
                f"periods.labels has {len(labels):,} values, but {table.layout.path} has "
                f"{count:,} periods."
            )
        notes += table.notes
        if table.day is not None:
            days = _days(table, table.day)
        if table.spacing:
            timings.insert(0, (table.spacing, table.layout.where))
        is_timed = any(timing.is_in_hours or timing.lengths is not None for timing, _ in timings)
        if not (is_timed or profiles.keys() & {HOURS, PROBABILITY}):
            notes += _not_hours(table, days)
    if not timings and LABELS in stated.keys:
        timings += _timed(labels, "", LABELS)
    for spacing, where in timings:
        labels = labels or list(map(str, spacing.column.cells))
        if len(days) == len(spacing.column.cells):
            spacing = times.within_days(spacing, day_starts(days))
        if PROBABILITY not in profiles:
            notes += _infer_hours(profiles, spacing, where, LABELS in stated.keys)
    notes += _unlikely(profiles, names, spec)
    shares = profiles.pop(_OF_A_JOB, None)

    keys = spec.model_dump(exclude_unset=True)
    changes = {key: profile.tolist() for key, profile in profiles.items()}
    changes |= {DAY: days} if days else {}
    cleared = dict.fromkeys((HOURS, PROBABILITY, *FACTORS))  # they may have given way
    cleared |= dict.fromkeys(("periods", name) for name in TABLE_KEYS)
    for key, value in (cleared | changes | {LABELS: labels or None}).items():
        _put(keys, key, value)
    grid = replace(grid, unmodelled=(*grid.unmodelled, *notes))
    return grid, parsed(Spec, keys, "the profiles"), shares


def _days(table: ProfileTable, place: int) -> list[str]:
    layout, cells = table.layout, table.layout.cells(place)
    for at in (at for at, cell in enumerate(cells) if is_empty(cell) or is_failed_formula(cell)):
        raise InputError(
            f"{layout.where(at)}: {layout.heading(place)} has no value. periods.day needs the day "
            "in every row."
        )
    return day_names(cells)


def _unlikely(profiles: Profiles, names: Mapping[Key, str], spec: Spec) -> Iterator[str]:
    """Yield notes on profiles whose size suggests another unit or meaning."""
    for key, profile in profiles.items():
        peak = np.abs(profile).max(initial=0)
        if key in names and peak > _LARGEST_LIKELY.get(key[-1], np.inf):
            total = ", or end it in MW for a total" if key == FACTORS[0] else ""
            yield (
                f"{'.'.join(key)} is a factor, and {names[key]!r:.40} goes up to {peak:g}. List it "
                f"in periods.scale_to_peak, or put % in its heading for percentages{total}."
            )
        elif key[-1] == "follows" and peak > _LARGEST_LIKELY["follows"]:
            yield f"{'.'.join(key)} goes up to {peak:g}, so a device exceeds its size."
        elif key == HOURS and peak > 24 and (joining := joining_keys(spec)):
            yield (
                f"periods.hours goes up to {peak:g}, and {listing(joining)} takes a period as "
                "that long. To count a period many times, give periods.weight."
            )


def _put(table: dict[Any, object], key: Key, value: object) -> None:
    """Set a nested key, or remove it if the value is None."""
    name = int(key[0]) if key[0].isdigit() else key[0]
    if len(key) > 1:
        inner = table.setdefault(name, {})
        if isinstance(inner, tuple):  # of groups, counted from 1
            inner = dict(enumerate(inner, 1))
        assert isinstance(inner, dict)
        _put(inner, key[1:], value)
    elif value is None:
        table.pop(name, None)
    else:
        table[name] = value


def _timed(cells: Sequence[object], heading: str, key: Key) -> Iterator[Timing]:
    if len(cells) and (spacing := times.spacing_of([times.TimeColumn(heading, cells)])):
        yield spacing, lambda at: f"{'.'.join(key)}, period {at + 1}"


def _not_hours(table: ProfileTable, days: Sequence[str]) -> Iterator[str]:
    """For rows that last an hour by default, yield a note if the table suggests another length."""
    layout, counted = table.layout, table.spacing
    rows_a_day = days.count(days[0]) if days else len(layout.body)
    nouns = ["row"] if rows_a_day in _PARTS_OF_DAY else []
    names_days = bool(days) and rows_a_day > 1  # then a season or a month is no row's length
    for place, heading in enumerate([] if names_days else layout.headings):
        cells = [str(row.cells[place]).lower() for row in layout.body[:2]]
        is_long = _LONG_HEADING.fullmatch(snake_case(heading)) or all(map(_LONG_LABEL.match, cells))
        if is_long and (not counted or counted.column.heading == heading):
            nouns.insert(0, heading or "row")
    if nouns:
        yield (
            f"each {nouns[0]} of {layout.name} counts as one hour, unless you give periods.hours "
            "or periods.probability."
        )


def _of_series(indexes: Mapping[Key, list[object]]) -> Iterator[Timing]:
    """Yield the times in the index of the profiles given as Series, which must agree."""
    if not (
        indexes := {key: cells for key, cells in indexes.items() if any(_timed(cells, "", key))}
    ):
        return
    first, index = next(iter(indexes.items()))
    for key, other in indexes.items():
        if len(other) == len(index) and other != index:
            raise InputError(
                f"{'.'.join(first)} and {'.'.join(key)} are Series with different times. Align "
                "them, or give their values alone, with to_numpy()."
            )
    yield from _timed(index, times.INDEX, first)


def _add_table(profiles: Profiles, table: ProfileTable, grid: Grid, keys: set[Key]) -> None:
    """Add a table's columns to the profiles, with a total load as a factor on the loads.

    A profile from a study below gives way to a column that states it too. `keys` do not.
    """
    layout, count = table.layout, len(table.layout.body)
    taken = {*table.profiles, *(FACTORS[part] for part in table.totals)}
    if taken & {HOURS, PROBABILITY}:
        taken |= {HOURS, PROBABILITY}
    if FACTORS[0] in taken and keys.isdisjoint(FACTORS):  # load_scale is a factor on Q too
        taken.add(FACTORS[1])
    for key in list(profiles):
        if key in taken:
            del profiles[key]
        elif profiles[key].ndim and len(profiles[key]) != count:
            raise InputError(
                f"{'.'.join(key)} has {len(profiles[key]):,} values, but {layout.path} has "
                f"{count:,} periods."
            )
    profiles |= table.profiles
    if not table.totals:
        return
    bus_load_keys = [key for key in profiles if key[1] in ("pd_mw", "qd_mvar")]
    pd, qd = _bus_loads(profiles, count, grid)
    unscaled = values.total_load(pd, qd, grid)
    for part, (place, wanted, divisor, is_named) in sorted(table.totals.items()):
        present, key = unscaled[:, part] * divisor, FACTORS[part]
        setters = [] if is_named else [*bus_load_keys, *([key] if key in profiles else [])]
        if setters:
            factor = profiles.get(key, profiles.get(FACTORS[0], 1.0))
            values.check_total(
                layout, place, wanted, present * factor, list(map(".".join, setters))
            )
        else:
            # As in a scenario table, a total Q with nothing beside it scales P too.
            key = key if is_named or FACTORS[0] in profiles else FACTORS[0]
            profiles[key] = values.scale_to(layout, place, wanted, present)


def _bus_loads(profiles: Profiles, count: int, grid: Grid) -> Iterator[Columns]:
    """Yield the profiles of single buses' loads: those of P, and then those of Q."""
    for kind in ("pd_mw", "qd_mvar"):
        by_bus = {int(key[2]): profile for key, profile in profiles.items() if key[1] == kind}
        columns = np.zeros((count, len(by_bus)))
        for place, profile in enumerate(by_bus.values()):
            columns[:, place] = profile
        yield Columns(bus_rows(grid, by_bus, f"periods.{kind}"), columns)


def _infer_hours(
    profiles: Profiles, spacing: times.Spacing, where: Callable[[int], str], is_vouched_for: bool
) -> list[str]:
    """Set the periods' lengths from their times, or check those given. Return the notes."""
    hours = profiles.get(HOURS)
    if hours is not None and hours.ndim and len(hours) != len(spacing.column.cells):
        return []  # which the study refuses
    lengths, notes = times.period_lengths(spacing, hours, where, is_vouched_for)
    if lengths is not None:
        profiles[HOURS] = np.array(lengths)
    return notes
