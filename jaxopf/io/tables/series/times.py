"""How long periods last by their labels. Times that are not understood never get a default."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from itertools import takewhile
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from jaxopf.errors import InputError
from jaxopf.io.tables.cells import is_numeric, words
from jaxopf.io.tables.series.stamps import (
    MONTH,
    Stamps,
    has_clock,
    is_stamp,
    length_of,
    span_of,
    stamps_of,
)
from jaxopf.io.tables.units import UNITS, stated_unit

_DAY = 24.0
#: Words of a heading over times, and over numbers that only count the rows.
_TIMES = {"t", "time", "timestamp", "date", "datetime", "snapshot", "start", "end", "from", "to"}
_COUNTS = {"timestep", "timeslot", "period", "step", "slot", "interval"}
_NAMES = {"label", "name", "scenario", "id", "no", "index", "unnamed", "year"}
_ENDS = {"end", "ending", "to", "until", "till", "stop", "finish"}
#: Beside numbered times, these remarks leave their unit alone.
_ZONE_OR_COUNT = re.compile(
    r"(?:utc|gmt|local).*|[a-z]{0,3}t|[ikn]|index|no|number|(?:step|slot|period)s?|hourly|o'clock"
    r"|hh(?::mm)?|(?:africa|america|asia|australia|europe|pacific|us)/.+"
)
_PARTS_OF_HOUR = {"half": 0.5, "halfhour": 0.5, "quarter": 0.25}
_LIKE_A_TIME = re.compile(
    rf"\d[:h]\d\d|\d[-/.](?:\d+|\w{{3,}})[-/.]\d\d|\d\.? \w{{3,}}\.? \d{{4}}|\d{{4}}[-/ ]?[wq]\d"
    rf"|^pt?\d+[dhms]|^{MONTH}[- ]?\d|\d[- ]{MONTH}$|^(?:q\d|\d\d?)[-/ ]20\d\d$|^20\d\d[-_/]\d"
    r"|^\d\d\.\d\d\.$|^\d+ ?(?:[ap]m|uhr|months?|years?|yrs?|[时時])$"
    r"|^(?:midnight|noon|midday)$"
)
_NUMBERED_HOUR = re.compile(r"(?:h|hr|he|hour)[ _]?(\d\d?)")
#: A workbook's and MATLAB's days, and Unix's seconds and milliseconds.
#: Each has its range, the hours in one, and its first day.
_SERIAL_DATES = (
    (3e4, 8e4, _DAY, 693594),
    (7e5, 7.6e5, _DAY, -366),
    (5e8, 5e9, 1 / 3600, 719163),
    (5e11, 5e12, 1 / 3.6e6, 719163),
)
#: One zone for each widespread rule of when the clocks change.
_ZONES = "Europe/Berlin Europe/London Europe/Athens America/New_York Australia/Sydney NZ"
#: 0.333 stands for 20 minutes, and a workbook's times are off by a rounding.
_TOLERANCE = 0.011
#: The heading of labels that come from no column.
INDEX = "the index"
_JOINED = "Ramps and storage take"
_UNLESS = ", unless periods.day parts them."


class TimeColumn(NamedTuple):
    heading: str
    cells: Sequence[object]


class Spacing(NamedTuple):
    """The time steps between a table's rows, as a column of labels gives them."""

    column: TimeColumn
    #: From each row to the next.
    steps: np.ndarray
    #: If not, the steps only count.
    is_in_hours: bool = True
    #: Each row's length, where the labels are ranges or months.
    lengths: np.ndarray | None = None
    #: Each row's hour on the local clock, and its day as an ordinal.
    hours: np.ndarray | None = None
    days: np.ndarray | None = None
    #: Why the labels do not determine the lengths, so that the study must. It follows the heading.
    doubt: str = ""
    #: What was assumed. It too follows the heading.
    remark: str = ""


def may_be_times(column: TimeColumn, is_first: bool) -> bool:
    """Whether a column of numbers that no key names may be times.

    It may if they are starts and ends, dates, or even steps from 0 or of time.
    """
    first, *others = words(column.heading) or [""]
    if first in ("start", "end", "from", "to") and len(others) < 2:
        return True
    is_named = _terms(column.heading) & (_TIMES | _COUNTS)
    spacing = spacing_of([column])
    if not spacing or not (is_first or is_named or spacing.is_in_hours):
        return False
    is_even = np.allclose(spacing.steps, _usual(spacing.steps) or np.nan)
    is_likely = is_named or not str(column.cells[0]).strip("0.")
    return spacing.days is not None or bool(is_likely and is_even)


def _terms(heading: str) -> set[str]:
    return {word.removesuffix("s") for word in words(heading)}


def _hours_in(heading: str) -> float:
    """Return the length of the heading's unit, or 0. A bare `Day` is a label."""
    stated, terms = stated_unit(heading, ("time",)).unit, words(heading)
    units = [unit.size for word in terms if (unit := UNITS.get(word)) and unit.measure == "time"]
    units = [size for size in units if size < _DAY]
    if stated and stated.measure == "time" and (stated.size < _DAY or _terms(heading) & _TIMES):
        return stated.size
    return units[-1] if units else 0.0


def spacing_of(columns: Sequence[TimeColumn]) -> Spacing | None:
    """Read the finest times that the labels hold. Return None if they hold none."""
    read = [(column, stamps_of(column.cells)) for column in columns]
    dated = [(c, s) for c, s in read if s.days is not None] or _dates_in_parts(columns)
    days = dated[0][1].days if dated else None
    spans = [(c, np.array(n)) for c in columns if (n := _every(span_of, c.cells))]
    timed = [(c, stamps) for c, s in read if (stamps := _elapsed(c) or s).hours is not None]
    if clock := _paired(timed or _by_heading(spans)):
        return _of_day(*clock, days)
    counts = [_counted(c, n) for c, n in reversed(spans) if _is_count(c, n)]
    counts.sort(key=lambda count: (not count.is_in_hours, not count.doubt))
    if counts and counts[0].is_in_hours:
        return counts[0]
    if dated and len(columns[0].cells) > 1:
        return _of_dates(*(_paired(dated) or dated[0]))
    unread = (c for c in columns if _is_like_times(c, any(c is numeric for numeric, _ in spans)))
    if unknown := next(unread, None):
        doubt = f"has times such as {str(unknown.cells[0])!r:.40}, which are not understood"
        return Spacing(unknown, np.ones(len(unknown.cells) - 1), False, doubt=doubt)
    return counts[0] if counts else None


def _every(read: Callable[[object], object], cells: Sequence[object]) -> list[object]:
    """Read all the cells, or return nothing if one cannot be read."""
    values = list(takewhile(lambda value: value is not None, map(read, cells)))
    return values if len(values) == len(cells) else []


def _elapsed(column: TimeColumn) -> Stamps | None:
    """Read times with a unit in each cell, as `15 min`, or on a clock with no colon, as `0030`."""
    texts = [re.sub(r"^([0-2]\d)([0-5][05])$", r"\1:\2", str(cell)) for cell in column.cells]
    if all(":" in text and ":" not in str(c) for text, c in zip(texts, column.cells, strict=True)):
        return stamps_of(texts) if min(texts) < "1" else None
    hours = _every(length_of, column.cells) if re.search("[a-z]", texts[-1]) else []
    return Stamps(hours=np.c_[hours, np.full(len(hours), np.nan)]) if hours else None


def _by_heading(spans: list[tuple[TimeColumn, np.ndarray]]) -> list[tuple[TimeColumn, Stamps]]:
    """Read numbers whose heading has a unit of time.

    A column of minutes joins that of the hours.
    """
    timed: list[tuple[TimeColumn, np.ndarray]] = []
    for column, numbers in spans:
        part = max(_PARTS_OF_HOUR.get(word, 0) for word in (*words(column.heading), ""))
        unit = _hours_in(column.heading) or float(part == 0.5)
        # Under `Interval (15 min)`, 1, 2, 3 count such intervals, and 0, 15, 30 are minutes.
        several = re.search(r"(?i)(?<!\d)(?!24)(\d+)[ _-]?(?:min|sec|h)", column.heading)
        if several and _usual(np.diff(numbers[:, 0])) == 1:
            part = int(several[1])
        hours = numbers * unit * (part if part and not (numbers[:, 0] % 1).any() else 1)
        if unit and timed and hours[:, 0].max() < 1:
            timed[0] = timed[0][0], timed[0][1] + hours[:, :1]
        elif unit:
            timed.append((column, hours))
    return [(column, Stamps(hours=hours)) for column, hours in timed]


def _is_count(column: TimeColumn, numbers: np.ndarray) -> bool:
    """Whether a column of numbers counts time, as it does under a heading such as `step`.

    Under any heading, so do ranges that tile a day, and even steps from 0 or from a date.
    """
    (starts, ends), terms = numbers.T, _terms(column.heading)
    if terms & (_TIMES | _COUNTS) or ("index" in terms and (starts % 1).any()):
        return True
    if len(steps := np.diff(starts)) and np.isin(starts[1:] - ends[:-1], (0, 1)).all():
        return bool(ends.max() <= _DAY or not np.ptp(ends - starts))
    if len(steps) < 2 or terms & _NAMES or not is_numeric(column.cells[0]):
        return False
    is_dated = any(low < starts[0] < high for low, high, *_ in _SERIAL_DATES[1:])
    # A few rows of a share may rise evenly by chance.
    is_elapsed = not starts[0] and steps[0] != 1 and steps[0] > (len(steps) < 5)
    return bool((is_dated or is_elapsed) and np.allclose(steps, steps[0]))


def _is_like_times(column: TimeColumn, are_numbers: bool) -> bool:
    """Whether a column that could not be read looks like times.

    Under `time`, any figures do but a count, such as that of `1st` and `2nd`.
    """
    texts = [str(cell).lower() for cell in column.cells]
    like = [bool(_LIKE_A_TIME.search(text)) for text in texts]
    hours = [int(match[1]) for match in map(_NUMBERED_HOUR.fullmatch, texts) if match]
    if len(hours) == len(texts) and (np.diff(hours) % _DAY != 1).any():
        return True  # H1, H3, H5 are no single hours
    is_headed = _terms(column.heading) & _TIMES or _hours_in(column.heading)
    if is_headed and not (are_numbers or any(like)):
        figures = [re.sub(r"\D", "", text)[:9] for text in texts]
        is_count = all(figures) and (np.diff([int(digits) for digits in figures]) == 1).all()
        like = [bool(digits) and not is_count for digits in figures]
    return len(texts) > 1 and 2 * sum(like) > len(texts)


def _dates_in_parts(columns: Sequence[TimeColumn]) -> list[tuple[TimeColumn, Stamps]]:
    """Read dates from the three columns `year`, `month` and `day`."""
    named = {"".join(words(column.heading)): column for column in columns}
    with suppress(KeyError, ValueError, OverflowError):
        parts = zip(*(named[name].cells for name in ("year", "month", "day")), strict=True)
        days = [(date(*(int(float(str(n))) for n in ymd)).toordinal(), np.nan) for ymd in parts]
        return [(named["day"], Stamps(np.array(days)))]
    return []


def _paired(stamped: list[tuple[TimeColumn, Stamps]]) -> tuple[TimeColumn, Stamps] | None:
    """Take the first column of starts, and give it the ends that another holds."""
    stamped = sorted(stamped, key=lambda pair: bool(_terms(pair[0].heading) & _ENDS))
    if len(stamped) < 2:
        return next(iter(stamped), None)
    (column, starts), (other, ends) = stamped[0], stamped[-1]
    is_tiled = len(column.cells) > 1 and str(other.cells[:-1]) == str(column.cells[1:])
    if not (is_tiled or _terms(other.heading) & _ENDS - _terms(column.heading)):
        return column, starts
    days, hours, offsets = (
        np.c_[start[:, 0], end[:, 0]] if start is not None and end is not None else start
        for start, end in zip(starts[:3], ends[:3], strict=True)
    )
    # Only both columns may show whether the day or the month is first.
    both = stamps_of([f"{a} to {b}" for a, b in zip(column.cells, other.cells, strict=True)]).days
    days = days if both is None else both
    return column, starts._replace(days=days, hours=hours, offsets=offsets)


def _of_day(column: TimeColumn, stamps: Stamps, days: np.ndarray | None) -> Spacing:
    """Return the spacing of times of day, across midnight and daylight saving changes."""
    assert stamps.hours is not None
    days = days if stamps.days is None else stamps.days
    offsets = 0 if stamps.offsets is None else stamps.offsets
    local, (starts, ends) = stamps.hours[:, 0], (stamps.hours - offsets).T
    steps, lengths, doubt = np.diff(starts), ends - starts, ""
    if re.search(r"(?i)(?<!h:)\bmm:ss", column.heading):
        doubt = "has minutes where hours are expected"
    if days is not None:
        lengths = lengths + np.nan_to_num(days[:, 1] - days[:, 0]) * _DAY
        days = days[:, 0]
        # A day's last row may be its 00:00 at the end, under the same date.
        is_end = (np.diff(days) == 0) & (local[1:] == 0) & (steps <= -_DAY / 2)
        steps = steps + _DAY * (np.diff(days) + is_end - np.r_[0, is_end[:-1]])
    elif np.ptp(starts) <= _DAY:
        is_next_day = (steps <= -_DAY / 2) | ((steps < 0) & np.isclose(ends[:-1], starts[1:]))
        # A date that is not understood does no harm if it changes only as the clock starts again.
        is_new = np.diff(np.unique([*stamps.rest] or starts * 0, return_inverse=True)[1]) != 0
        if is_new.sum() > is_next_day.sum() + (local[:-1] % _DAY == 0).sum():
            doubt = f"has dates such as {str(column.cells[0])!r:.40}, which are not understood"
        steps = np.where(is_next_day, steps + _DAY, steps)  # over midnight
    elif _hours_in(column.heading) < 1:  # minutes may start again
        steps = _counted(column, stamps.hours).steps
    spacing = Spacing(column, steps, True, None, local, days, doubt)
    if days is not None and not np.any(offsets) and (even := _across_clock_changes(spacing)):
        return even
    return _with_lengths(spacing, np.where(lengths <= 0, lengths + _DAY, lengths))


def _with_lengths(spacing: Spacing, lengths: np.ndarray) -> Spacing:
    """Add the lengths of ranges to a spacing, or a doubt if they overlap or leave gaps.

    A range may end just before the next starts, as 00:00-00:59 and hours 1-6 do.
    """
    if np.isnan(lengths).any():
        return spacing
    gaps = spacing.steps - lengths[:-1]
    is_whole = not (has_clock(spacing.column.cells[0]) or (lengths % 1).any())
    for gap in (0, 1 / 3600, 1 / 60, *((1, _DAY) if is_whole else ())):
        if np.allclose(gaps, gap, 0, 1e-4):
            return spacing._replace(lengths=lengths + gap)
    if np.allclose(lengths, _usual(spacing.steps), 0, 0.02):  # a row is missing, or a day
        return spacing
    return spacing._replace(doubt="has ranges that overlap or leave gaps")


def clock_changes(spacing: Spacing) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each zone, yield each row's offset from UTC, and whether the clocks skipped its time."""
    if spacing.days is None or spacing.hours is None or spacing.days.max() > 1e6:  # as 9999 is
        return
    local = (spacing.days - 1) * _DAY + spacing.hours
    again = np.r_[False, local[1:] <= np.maximum.accumulate(local)[:-1]].tolist()
    times = [datetime.min + timedelta(seconds=round(3600 * hours)) for hours in local.tolist()]
    for zone in map(ZoneInfo, _ZONES.split()):
        first, second = (
            np.array([zone.utcoffset(t.replace(fold=fold)) for t in times], "m8[s]").astype(int)
            / 3600
            for fold in (0, 1)
        )
        yield np.where(again, second, first), second > first


def _across_clock_changes(spacing: Spacing) -> Spacing | None:
    """Return the spacing in UTC, if daylight saving time explains its uneven steps.

    Local times are even in UTC, if they skip or repeat just the hour that the clocks did.
    """
    if np.allclose(spacing.steps, _usual(spacing.steps), _TOLERANCE):
        return None
    for offsets, _ in clock_changes(spacing):
        steps = spacing.steps - np.diff(offsets)
        if np.ptp(offsets) and np.allclose(steps, _usual(steps), _TOLERANCE):
            at = spacing.column.cells[np.flatnonzero(np.diff(offsets))[0] + 1]
            remark = f"is read as local time, as the clocks changed before {at!s:.40}"
            return spacing._replace(steps=steps, remark=remark)
    return None


def _of_dates(column: TimeColumn, stamps: Stamps) -> Spacing:
    """Return the spacing of dates with no time of day: days, months or ranges of them."""
    assert stamps.days is not None
    days, ends = stamps.days.T
    spacing = Spacing(column, np.diff(days) * _DAY, hours=np.zeros(len(days)), days=days)
    if stamps.may_be_months:
        spacing = spacing._replace(remark="is read as days. Write months as 2024-01")
    if (spacing.steps == 0).any():  # only a day of 24 rows shows what each is
        is_hourly = np.median(np.unique(days, return_counts=True)[1]) == _DAY
        doubt = "" if is_hourly else "has a date for several rows, but no time of day"
        steps = np.where(spacing.steps < 0, -1.0, 1.0)
        return Spacing(column, steps, False, days=days, doubt=doubt)
    day, month = np.timedelta64(1, "D"), np.timedelta64(1, "M")
    dates = np.datetime64("0001-01-01") + (days.astype(int) - 1) * day
    months = dates.astype("M8[M]")
    are_ends = ((dates + day).astype("M8[M]") > months).all()
    if np.isnan(ends).all() and (are_ends or not np.ptp(dates - months)):
        apart = np.diff(months).astype(int)
        if np.ptp(apart) or apart[0] < 0:
            return Spacing(column, np.sign(apart), False, days=days, doubt="leaves out months")
        firsts = months + (1 - apart[0]) * month if are_ends else months
        lengths = ((firsts + apart[0] * month).astype("M8[D]") - firsts).astype(float) * _DAY
        return Spacing(column, np.ones(len(apart)), False, lengths, days=days)
    return _with_lengths(spacing, (ends - days) * _DAY)


def _counted(column: TimeColumn, spans: np.ndarray) -> Spacing:
    """Return the spacing of bare numbers: serial dates, or a count of the rows.

    A count may start again, as for each day: from 0 or 1, or from where it began.
    """
    numbers = spans[:, 0]
    for low, high, hours_each, first_day in _SERIAL_DATES:
        if low < numbers.min() < high:
            days, hours = np.divmod((numbers * hours_each * 60).round() / 60, _DAY)
            steps = np.diff(numbers) * hours_each
            if hours_each == _DAY or len(set(steps)) > 1:
                steps = (steps * 60).round() / 60  # days are rounded, and a logger's clock jitters
            return Spacing(column, steps, hours=hours, days=days + first_day)
    steps = np.diff(numbers)
    again = (numbers[:-1] == numbers.max()) & (numbers[1:] == numbers.min()) & (steps < 0)
    again &= numbers.min() <= 1 or numbers.min() == numbers[0]
    usual = _usual(steps)
    spacing = Spacing(column, np.where(again & ((steps > 0).sum() > 1), usual, steps), False)
    unit, unknown, remark = stated_unit(column.heading)
    if _terms(column.heading) & _TIMES and not _ZONE_OR_COUNT.fullmatch(remark or "no"):
        unknown = remark
    if unknown := unit.name if unit and unit.measure != "time" else unknown:
        return spacing._replace(doubt=f"has '{unknown}', which is not understood")
    if "date" in _terms(column.heading) and len(steps):
        doubt = f"has dates such as {str(column.cells[0])!r:.40}, which are not understood"
        return Spacing(column, np.ones(len(steps)), False, doubt=doubt)
    if np.isclose(usual, 1) or not usual:
        return spacing
    finding = f"has no unit, and steps by {usual:g}"
    if _terms(column.heading) & _COUNTS and np.isnan(spans[0, 1]) and not usual % 1:
        return spacing._replace(remark=f"{finding}, so each period lasts an hour")
    return spacing._replace(doubt=finding)


def within_days(spacing: Spacing, starts_day: np.ndarray) -> Spacing:
    """Replace each step into another day, which says nothing of a period's length."""
    steps, is_inner = spacing.steps, ~starts_day[1:]
    if not is_inner.any():
        return spacing
    return spacing._replace(steps=np.where(is_inner, steps, _usual(steps[is_inner])))


def _usual(steps: np.ndarray) -> float:
    """The most common step forward, and of several the shortest."""
    sizes, counts = np.unique(steps[steps > 0].round(9), return_counts=True)
    return float(sizes[counts.argmax()]) if len(sizes) else 0.0


def _to_seconds(hours: np.ndarray | float) -> np.ndarray:
    """Round lengths to whole seconds, unless they are not nearly whole, as 1.5 s is not."""
    seconds = np.asarray(hours) * 3600
    is_whole = np.isclose(seconds.round(), seconds, _TOLERANCE)
    return np.where(is_whole, seconds.round(), seconds.round(5)) / 3600


def despite_strays(
    spacing: Spacing | None,
    columns: Sequence[TimeColumn],
    where: Callable[[int], str],
    is_vouched_for: bool,
) -> tuple[Spacing | None, list[str]]:
    """Refuse a mistyped time, or if it is vouched for, take the usual step of the others."""
    for heading, cells in columns:
        tests = [is_stamp] if any(map(has_clock, cells[:50])) else []
        for is_read in [*tests, span_of] if _hours_in(heading) else tests:
            strays = [at for at, cell in enumerate(cells) if not is_read(cell)]
            if not strays:
                break
            if 2 * len(strays) < len(cells):
                finding = f"{where(strays[0])}: {str(cells[strays[0]])!r:.40} is no time"
                finding += f", as the other values of {heading or 'its column'} are"
                note = _fault(finding, "Correct it.", heading, is_vouched_for)
                if rest := spacing_of([TimeColumn(heading, list(filter(is_read, cells)))]):
                    steps = np.full(len(cells) - 1, _usual(rest.steps))
                    spacing = Spacing(TimeColumn(heading, cells), steps)
                return spacing, [note]
    return spacing, []


def _fault(finding: str, remedy: str, heading: str, is_vouched_for: bool) -> str:
    """Refuse faulty times, or only return a note if `periods.labels` vouches for them."""
    if is_vouched_for:
        return f"{finding}."
    key = "periods.labels" if heading in ("", INDEX) else f"periods.labels = {heading!r}"
    raise InputError(f"{finding}. {remedy} If all is as you mean it, say so with {key}.")


def period_lengths(
    spacing: Spacing, hours: np.ndarray | None, where: Callable[[int], str], is_vouched_for: bool
) -> tuple[np.ndarray | float | None, list[str]]:
    """Return the hours that the times give, if the study has none, and notes.

    Times that contradict the hours or one another are refused, or only noted if vouched for.
    """
    (heading, cells), steps, is_in_hours, lengths, *_ = spacing
    usual, name = _usual(steps), heading or "the label"
    is_noted = spacing.remark and (hours is None or is_in_hours)
    notes = [f"{where(0)}: {name} {spacing.remark}."] if is_noted else []

    def step_at(at: int) -> str:
        return f"{where(at + 1)}: {name} goes from {cells[at]!s:.40} to {cells[at + 1]!s:.40}"

    if hours is None and spacing.doubt:
        raise InputError(
            f"{where(0)}: {name} {spacing.doubt}. Give each period's length as periods.hours, or "
            "write times such as 2024-06-01 12:30."
        )
    if lengths is not None and hours is None:
        lengths = _to_seconds(lengths)
        return lengths if np.ptp(lengths) else float(lengths[0]), notes
    steps = lengths if lengths is not None and is_in_hours else steps
    if hours is not None and spacing.hours is not None and np.allclose(spacing.hours, hours):
        return None, notes  # the column repeats the lengths
    if hours is not None and (np.ptp(hours) or (spacing.doubt and is_in_hours)):
        stated = np.broadcast_to(hours, len(cells))  # each was stated, so each is taken at its word
        # A time may mark its period's start or its end.
        off = [
            ~np.isclose(steps, p, _TOLERANCE) for p in (stated[: len(steps)], stated[-len(steps) :])
        ]
        if is_in_hours and not spacing.doubt and all(map(np.any, off)):
            at = int(off[0].argmax())
            finding = f"periods.hours is {stated[at]:g}, though by {name} it is {steps[at]:g}"
            notes.append(f"{where(at)}: {finding}. {_JOINED} the period as that long.")
        return None, notes

    taken = float(_to_seconds(usual)) if hours is None and is_in_hours and usual else None
    odd = ~np.isclose(steps, usual, _TOLERANCE) | (steps <= 0)
    days = (steps - usual) / _DAY
    leaps = odd & is_in_hours & (0 < usual < _DAY) & (np.abs(days - days.round()) < 1e-3)
    for at in np.flatnonzero((odd & ~leaps)[: len(cells) - 1])[:1].tolist():
        finding, remedy = step_at(at), "Put the rows in order, each time once."
        if not steps.any():
            remedy += f" If these are lengths, give periods.hours = {heading!r}."
        if steps[at] > 0:
            finding += f", where most steps are {usual:g}{' h' if is_in_hours else ''}"
            remedy = "Add what is missing, or give each period its hours."
        return taken, [_fault(finding, remedy, heading, is_vouched_for)]
    if hours is not None and is_in_hours and hours.any():
        for at in np.flatnonzero(~leaps & ~np.isclose(steps, hours.mean(), _TOLERANCE))[:1]:
            finding = f"{where(at)}: periods.hours is {hours.mean():g}"
            finding += f", but by {name} it is {steps[at]:g}"
            if not is_vouched_for:
                raise InputError(f"{finding}. Correct periods.hours, or leave it out.")
            return None, [f"{finding}. {_JOINED} the periods as that long."]
    for at in np.flatnonzero(leaps)[:1].tolist():
        notes.append(f"{step_at(at)}. {_JOINED} the two periods as neighbours{_UNLESS}")
    if taken and taken > _DAY:
        notes.append(f"{step_at(0)}, so each period lasts {taken:g} hours, unless you give them.")
    return taken, notes


def within(spacing: Spacing | None, window: Sequence[str], table: str) -> np.ndarray:
    """Mark the rows from the window's first date or time up to and including its last."""
    if spacing is None or spacing.days is None:
        raise InputError(
            f"periods.window needs dates, and no column of {table} has one in each row."
        )
    bounds = []
    for text in (window[0], window[-1]):
        days = stamps_of([text]).days if re.match(r"\d{4}-\d\d?-\d", text) else None
        if days is None:
            raise InputError(f"periods.window: {text!r:.40} is no date such as 2024-06-01.")
        if has_clock(text) and spacing.hours is not None:
            hour = 0 if (hours := stamps_of([text]).hours) is None else hours[0, 0]
            bounds.append(((spacing.days - days[0, 0]) * _DAY + spacing.hours - hour).round(4))
        else:
            bounds.append(spacing.days - days[0, 0])
    first, last = (date.fromordinal(int(day)) for day in (spacing.days.min(), spacing.days.max()))
    inside = (bounds[0] >= 0) & (bounds[1] <= 0)
    if not inside.any() or bounds[0].min() >= 1 or bounds[1].max() <= -1:
        raise InputError(
            f"periods.window is {' to '.join(window)}, but {table} has no rows for all or part of "
            f"that. It runs from {first} to {last}."
        )
    return inside
