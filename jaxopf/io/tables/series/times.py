"""What the labels of periods say about their length, and whether that agrees with `hours`."""

import re
from collections.abc import Callable, Iterator, Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from jaxopf.errors import InputError
from jaxopf.io.tables.cells import words

_DAY = 24.0
_ISO_DATE = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)T?")
_LOCAL_DATE = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b")
_CLOCK = re.compile(
    r"(?<![\d.,])(\d\d?)(?:[:h](\d\d)(?::(\d\d(?:\.\d+)?))?|(?=\s*[ap]\.?m\b))\s*(?:([ap])\.?m\b)?",
    re.IGNORECASE,
)
_OFFSET = re.compile(r":\d\d:\d\d(?:\.\d+)?([+-])(\d\d):?(\d\d)$")
_NUMBERS = re.compile(r"(?:[^\W\d]+ ?)?(\d+(?:[.,]\d+)?)(?:\s*[-\u2013]\s*(\d+(?:[.,]\d+)?))?")
_IN_HOURS = {"hour": 1.0, "hr": 1.0, "h": 1.0, "minute": 1 / 60, "min": 1 / 60}
_IN_HOURS |= {"second": 1 / 3600, "sec": 1 / 3600}
_COUNTS = {"t", "time", "timestep", "timeslot", "period", "step", "slot", "interval", "half"}
_COUNTS |= {"timestamp", "date", "datetime", "snapshot"}
#: A workbook's days, and Unix's seconds and milliseconds: their ranges, and the hours in each.
_SERIAL_DATES = (30_000, 80_000, _DAY), (5e8, 5e9, 1 / 3600), (5e11, 5e12, 1 / 3.6e6)
#: 0.333 stands for 20 minutes, and a workbook's times are off by a rounding.
_TOLERANCE = 0.011
#: The heading of labels that come from no column.
INDEX = "the index"


class Column(NamedTuple):
    heading: str
    cells: Sequence[object]


class Spacing(NamedTuple):
    column: Column
    #: From each row to the next.
    steps: np.ndarray
    #: If not, the steps only count.
    is_in_hours: bool = True
    #: Each row's length, where the labels are ranges.
    lengths: np.ndarray | None = None


def spacing_of(columns: Sequence[Column]) -> Spacing | None:
    """Read the finest times that the labels hold. Return None if they hold none."""
    if not columns or len(columns[0].cells) < 2:
        return None
    dated = next(((c, days) for c in columns if (days := _days(c.cells)) is not None), None)
    for column in columns:
        has_clock = any(map(_clock, column.cells[:2]))
        if has_clock and (clock := _every(_clock_or_midnight, column.cells)) is not None:
            return _of_day(column, clock, dated[1] if dated else None)
    numbered = [(c, n) for c in columns if (n := _every(_numbers, c.cells)) is not None]
    timed = [(c, n * unit) for c, n in numbered if (unit := _unit(c.heading))]
    if timed:
        hours = sum((n[:, :1] for _, n in timed[1:] if _is_part_of_hour(n)), timed[0][1])
        if _unit(timed[0][0].heading) == 1 or len(timed) > 1:
            return _of_day(timed[0][0], hours, dated[1] if dated else None)
        return _counted(timed[0][0], hours[:, 0])._replace(is_in_hours=True)
    for column, numbers in reversed(numbered):
        if any(word.removesuffix("s") in _COUNTS for word in words(column.heading)):
            for low, high, hours_each in _SERIAL_DATES:
                if low < numbers[:, 0].min() < high:
                    return Spacing(column, (np.diff(numbers[:, 0]) * hours_each * 60).round() / 60)
            return _counted(column, numbers[:, 0])
    return dated and Spacing(dated[0], np.diff(dated[1]) * _DAY)


def stray_labels(
    columns: Sequence[Column], where: Callable[[int], str], is_vouched_for: bool
) -> Iterator[str]:
    """One mistyped time would leave all others unread, and the periods an hour long."""
    for heading, cells in columns:
        for read in (_clock_or_midnight, *[_numbers] * bool(_unit(heading))):
            strays = [at for at, cell in enumerate(cells) if read(cell) is None]
            if 2 * len(strays) >= len(cells):
                continue
            if strays and (read is _numbers or any(map(_clock, cells))):
                finding = f"{where(strays[0])}: {str(cells[strays[0]])!r:.40} is no time"
                finding += f", as the other values of {heading or 'its column'} are"
                yield _fault(finding, "Correct it.", heading, is_vouched_for)
            break


def _fault(finding: str, remedy: str, heading: str, is_vouched_for: bool) -> str:
    """Refuse, or return the note."""
    if not is_vouched_for:
        key = "periods.labels" + f" = {heading!r}" * (heading not in ("", INDEX))
        raise InputError(f"{finding}. {remedy} If all is as you mean it, say so with {key}.")
    return f"{finding}."


def _every(
    read: Callable[[object], tuple[float, float] | None], cells: Sequence[object]
) -> np.ndarray | None:
    """[rows, 2] of starts and ends, with NaN for no end."""
    found = []
    for cell in cells:
        if (span := read(cell)) is None:
            return None
        found.append(span)
    return np.array(found)


def _clock(cell: object) -> tuple[float, float] | None:
    if isinstance(cell, timedelta):
        return cell.total_seconds() / 3600, np.nan
    text, offset = str(cell).strip(), 0.0
    if _ISO_DATE.match(text) and (zone := _OFFSET.search(text)):
        offset = float(f"{zone[1]}1") * (int(zone[2]) + int(zone[3]) / 60)
        text = text[: zone.start(1)]
    found = []
    for hour, minute, second, half in _CLOCK.findall(_LOCAL_DATE.sub("", _ISO_DATE.sub("", text))):
        whole = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
        found.append(whole + int(minute or 0) / 60 + float(second or 0) / 3600 - offset)
    return (found[0], found[1] if len(found) == 2 else np.nan) if found else None


def _clock_or_midnight(cell: object) -> tuple[float, float] | None:
    """Spreadsheets leave out a day's 00:00."""
    is_date = re.search(r"\d{4}", str(cell)) or _LOCAL_DATE.search(str(cell))
    return _clock(cell) or ((0.0, np.nan) if is_date else None)


def _numbers(cell: object) -> tuple[float, float] | None:
    if not (match := _NUMBERS.fullmatch(str(cell).strip())):
        return None
    start, end = (float(part.replace(",", ".")) for part in match.groups("nan"))
    return start, end


def _unit(heading: str) -> float:
    """In hours; 0 for a heading that names none. The last word decides, as in `Hour (min)`."""
    terms = [word.removesuffix("s") or "sec" for word in words(heading)]
    units = [_IN_HOURS[term] for term in terms if term in _IN_HOURS]
    return units[-1] if units and "half" not in terms else 0.0


def _is_part_of_hour(hours: np.ndarray) -> bool:
    return bool(hours[:, 0].max() < 1)


def _days(cells: Sequence[object]) -> np.ndarray | None:
    """Of day first and month first, take the order that keeps the dates closest together."""
    texts = list(map(str, cells))
    readings = []
    for pattern, orders in ((_ISO_DATE, [(1, 2, 3)]), (_LOCAL_DATE, [(4, 3, 1), (4, 1, 3)])):
        if pattern.search(texts[0]) and all(matches := list(map(pattern.search, texts))):
            for order in orders:
                parts = (map(int, match.group(*order)) for match in matches if match)
                try:
                    readings.append(
                        [date(y + 2000 * (y < 100), m, d).toordinal() for y, m, d in parts]
                    )
                except ValueError:
                    continue
    return (
        np.array(min(readings, key=lambda days: np.abs(np.diff(days)).sum())) if readings else None
    )


def _of_day(column: Column, hours: np.ndarray, days: np.ndarray | None) -> Spacing:
    starts, ends = hours.T
    steps = np.diff(starts)
    if days is not None:
        steps = steps + np.diff(days) * _DAY
        # A day's last row may be its 00:00 at the end, under the same date.
        is_end = (np.diff(days) == 0) & (starts[1:] == 0) & (steps <= -_DAY / 2)
        steps = steps + _DAY * (is_end.astype(int) - np.r_[0, is_end[:-1]])
    elif np.ptp(starts) <= _DAY:
        steps = np.where(steps <= -_DAY / 2, steps + _DAY, steps)  # over midnight
    lengths = np.where(ends > starts, ends - starts, ends - starts + _DAY)
    is_tiled = np.allclose(lengths[:-1], steps, _TOLERANCE) and not np.isnan(lengths[-1])
    return Spacing(column, steps, lengths=lengths if is_tiled else None)


def _counted(column: Column, numbers: np.ndarray) -> Spacing:
    """A count may start again, as for each day: from 0 or 1, or from where it began."""
    steps = np.diff(numbers)
    again = (numbers[:-1] == numbers.max()) & (numbers[1:] == numbers.min()) & (steps < 0)
    again &= numbers.min() <= 1 or numbers.min() == numbers[0]
    usual = _usual(steps)
    return Spacing(
        column, np.where(again & ((steps > 0).sum() > 1), usual, steps), is_in_hours=False
    )


def _usual(steps: np.ndarray) -> float:
    """The most common step forward, and of several the shortest."""
    if not (steps > 0).any():
        return 0.0
    sizes, counts = np.unique(steps[steps > 0].round(9), return_counts=True)
    return float(sizes[counts.argmax()])


class Lengths(NamedTuple):
    #: What the times give, where the study states no hours.
    hours: float | list[float] | None
    notes: list[str]


def settle(
    spacing: Spacing,
    hours: float | Sequence[float] | None,
    where: Callable[[int], str],
    is_vouched_for: bool,
) -> Lengths:
    """Refuse times that contradict the hours or one another, or only note it if vouched for."""
    (heading, cells), steps, is_in_hours, lengths = spacing
    usual, name = _usual(steps), heading or "the label"

    def step_at(at: int) -> str:
        return f"{where(at + 1)}: {name} goes from {cells[at]!s:.40} to {cells[at + 1]!s:.40}"

    def fault(finding: str, remedy: str, taken: float | None = None) -> Lengths:
        return Lengths(taken, [_fault(finding, remedy, heading, is_vouched_for)])

    if lengths is not None:
        if hours is None:
            return Lengths(_rounded(lengths), [])
        steps = lengths
    if hours is not None and np.ptp(hours):  # each was stated, so each is taken at its word
        own = np.asarray(hours)
        # A time may mark its period's start or its end.
        off = [~np.isclose(steps, p, _TOLERANCE) for p in (own[: len(steps)], own[-len(steps) :])]
        if not is_in_hours or not all(map(np.any, off)):
            return Lengths(None, [])
        at = int(off[0].argmax())
        found = f"{where(at)}: periods.hours is {own[at]:g}, though by {name} it is {steps[at]:g}."
        return Lengths(None, [found])

    stated = None if hours is None else float(np.mean(hours))
    taken = round(usual * 3600) / 3600 if hours is None and is_in_hours and usual else None
    odd = ~np.isclose(steps, usual, _TOLERANCE) | (steps <= 0)
    days = (steps - usual) / _DAY
    leaps = odd & is_in_hours & (0 < usual < _DAY) & (np.abs(days - days.round()) < 1e-3)
    for at in np.flatnonzero((odd & ~leaps)[: len(cells) - 1])[:1].tolist():
        if steps[at] <= 0:
            return fault(step_at(at), "Put the rows in order, each time once.", taken)
        finding = f"{step_at(at)}, where most steps are {usual:g}{' h' * is_in_hours}"
        return fault(finding, "Add what is missing, or give each period its hours.", taken)
    if stated and is_in_hours and not np.allclose(steps[~leaps], stated, _TOLERANCE):
        at = int((~leaps & ~np.isclose(steps, stated, _TOLERANCE)).argmax())
        finding = f"{where(at)}: periods.hours is {stated:g}, but by {name} it is {steps[at]:g}"
        return fault(finding, "Correct periods.hours, or leave it out.")
    notes = [
        f"{step_at(at)}. Ramps and storage take the two periods as neighbours."
        for at in np.flatnonzero(leaps)[:1].tolist()
    ]
    if taken and taken > _DAY:
        notes.append(f"{step_at(0)}, so each period lasts {taken:g} hours, unless you give them.")
    if hours is None and not is_in_hours and not np.isclose(usual, 1):
        notes.append(
            f"{where(0)}: {name} has no unit, and steps by {usual:g}. Each period lasts an hour, "
            "unless you give periods.hours."
        )
    return Lengths(taken, notes)


def _rounded(lengths: np.ndarray) -> float | list[float]:
    whole_seconds = (lengths * 3600).round() / 3600
    return whole_seconds.tolist() if np.ptp(whole_seconds) else float(whole_seconds[0])
