"""The dates, times and lengths that cells spell out. A column is read whole or not at all."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, timedelta
from itertools import compress
from typing import NamedTuple

import numpy as np

from jaxopf.io.tables.units import UNITS

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
MONTH = rf"({'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|t?ember|ober)?\b\.?"
_YEAR = r"(?<![\d.])((?:19|20)\d\d)"
_COMPACT = re.compile(
    rf"{_YEAR}(0[1-9]|1[0-2])([0-3]\d)(?:[t:_ -]?([0-2]\d)([0-5]\d)?([0-5]\d)?(?![:\d])|(?!\d))"
)
_DAY_FIRST = re.compile(
    rf"(?<![\d:])(\d\d?)(?:st|nd|rd|th)?[-./ ]*{MONTH}[-,/ ]*(\d{{4}}|\d\d\b(?!:))"
)
_MONTH_FIRST = re.compile(rf"\b{MONTH}[-/ ]*(\d\d?)(?:st|nd|rd|th)?[-,/ ]+(\d{{4}})")
_WHOLE_MONTH = re.compile(rf"{_YEAR}[-/m]?(\d\d)|{_YEAR}[- ]?q([1-4])|{MONTH}[- ]{_YEAR}")
_DATE = re.compile(
    r"(\d{4})[-/.年](\d\d?)[-/.月](\d\d?)[t日]?|(\d\d?)([-/.])(\d\d?)\5(\d{4}|\d\d)(?!\d)"
)
_CLOCK = (
    r"(?<![\d.,])(?<!\bd)(?<!\bday)"  # D1H05 is a day and its hour
    r"(\d\d?)(?:[:h](\d\d)(?::(\d\d(?:\.\d+)?))?|(?=\s*[ap]\.?m\b))\s*(?:([ap])\.?m\b)?"
    r"(?:(?:\(?(?:utc|gmt) ?|(?=\+|-\d{4}%s))([+-])(\d\d?)(?::?(\d\d))?)?"
)
#: By whether `-05:00` after a time is its offset from UTC, and not the end of a range.
_CLOCKS = {False: re.compile(_CLOCK % ""), True: re.compile(_CLOCK % "|-")}
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_LENGTH = re.compile(rf"{_NUMBER} ?([a-z]+),? ?")
_SPAN = re.compile(
    rf"(?:[^\W\d]+ ?|[(\[])?{_NUMBER}(?:h?\s*(?:[-\u2013]|to|, )\s*{_NUMBER}(?: ?h|[)\]])?)?"
)


class Stamps(NamedTuple):
    """The dates and times of day of a column.

    Each array is [rows, 2], of starts and ends, with NaN for no end.
    """

    #: As ordinals.
    days: np.ndarray | None = None
    #: On the local clock, and how far that is ahead of UTC.
    hours: np.ndarray | None = None
    offsets: np.ndarray | None = None
    #: The figures before each time of day that are no known date.
    rest: Sequence[str] = ()
    #: Whether the dates are also the firsts of months, if day and month change places.
    may_be_months: bool = False


def _in_figures(cell: object) -> str:
    """Spell a compact date, a month's name, a whole month or a quarter as ISO 8601 does a date."""
    text = unicodedata.normalize("NFKC", str(cell)).strip().lower().removesuffix(".0")
    if month := _WHOLE_MONTH.fullmatch(text):
        number = _MONTHS.index(month[5]) + 1 if month[5] else month[2] or 3 * int(month[4]) - 2
        return f"{month[1] or month[3] or month[6]}-{number}-1"
    text = re.sub(r"(?<=-\d\d[t ])\d\d$", r"\g<0>:00", text)
    text = re.sub(r"^(\d\d?) ?(?:uhr|[时時])$", r"\1:00", text)
    text = re.sub(r"([-/.]\d\d+ \d\d)\.([0-5]\d)$", r"\1:\2", text)  # 13.06.2024 06.30
    text = _COMPACT.sub(lambda m: "{}-{}-{} {}:{}:{}".format(*m.groups("00")), text)
    for pattern, day, name in ((_DAY_FIRST, 1, 2), (_MONTH_FIRST, 2, 1)):
        while named := pattern.search(text):
            iso = f"{_year(named[3])}-{_MONTHS.index(named[name]) + 1}-{named[day]} "
            text = text[: named.start()] + iso + text[named.end() :]
    return text


def _year(figures: str) -> int:
    return int(figures) + (2000 if len(figures) < 3 else 0)


def has_clock(cell: object) -> bool:
    return bool(_CLOCKS[False].search(_DATE.sub(" ", _in_figures(cell))))


def is_stamp(cell: object) -> bool:
    """Whether a cell looks like a timestamp.

    Spreadsheets leave out a day's 00:00, and its date may be in any language.
    """
    return has_clock(cell) or bool(
        _DATE.search(_in_figures(cell)) or re.search(r"\d{4}", str(cell))
    )


def stamps_of(cells: Sequence[object]) -> Stamps:
    """Parse a column's dates and times of day. What it does not have is None."""
    if not any(map(is_stamp, cells[:2])):
        return Stamps()
    texts = list(map(_in_figures, cells))
    days, may_be_months = _days([_DATE.findall(text) for text in texts])
    undated = [_DATE.sub(" ", text) for text in texts]
    hours, offsets = _clocks(undated, False)
    if (days is not None or len(cells) > 1) and all(
        re.search(r"\d ?-\d\d:\d\d\W*$", text) for text in undated
    ):
        starts, ends = hours.T
        # An offset stays, or changes by an hour with the clocks. The ends of ranges keep up.
        is_range = (ends[:-1] == starts[1:]).all() or np.allclose(
            ends - starts, ends[0] - starts[0]
        )
        if not np.ptp(ends) or (days is not None and np.ptp(ends) == 1 and not is_range):
            hours, offsets = _clocks(undated, True)
    missing = np.isnan(hours[:, 0])
    is_dated = days is not None and not np.nansum(hours)
    are_stamps = all(map(is_stamp, compress(cells, missing)))
    if is_dated or missing[:2].all() or not are_stamps:
        return Stamps(days, may_be_months=may_be_months)
    hours[missing, 0] = 0
    rest = ["".join(re.findall(r"\d", _CLOCKS[True].split(text)[0])) for text in undated]
    return Stamps(days, hours, offsets, rest)


def _clocks(texts: list[str], minus_is_offset: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the times of day and their offsets from UTC, each [rows, 2] in hours."""
    hours, offsets = np.full((len(texts), 2), np.nan), np.zeros((len(texts), 2))
    for row, text in enumerate(texts):
        for end, parts in enumerate(_CLOCKS[minus_is_offset].findall(text)[:2]):
            hour, minute, second, half, sign, ahead, more = parts
            whole = int(hour) % 12 + (12 if half == "p" else 0) if half else int(hour)
            hours[row, end] = whole + int(minute or 0) / 60 + float(second or 0) / 3600
            offsets[row, end] = int(f"{sign}1") * (int(ahead or 0) + int(more or 0) / 60)
    return hours, offsets


def _days(row_dates: list[list[tuple[str, ...]]]) -> tuple[np.ndarray | None, bool]:
    """Return the dates as ordinals, and whether they may be months with day and month swapped.

    Dots put the day first. Otherwise take the order that keeps the dates closest together.
    """
    readings = []
    for day, month in ((3, 5), (5, 3)) if all(row_dates) else ():
        days = np.full((len(row_dates), 2), np.nan)
        with suppress(ValueError):
            for row, dates in enumerate(row_dates):
                for end, parts in enumerate(dates[:2]):
                    year, *rest = parts[:3] if parts[0] else (parts[6], parts[month], parts[day])
                    days[row, end] = date(_year(year), *map(int, rest)).toordinal()
            readings.append(days)
    if len(readings) < 2 or row_dates[0][0][4] in ("", "."):
        return next(iter(readings), None), False
    best, other = sorted(readings, key=lambda days: np.abs(np.diff(days[~np.isnan(days)])).sum())
    return best, all(date.fromordinal(int(day)).day == 1 for day in other[:, 0])


def length_of(cell: object) -> float | None:
    """Return the hours in `15 min`, `1 days 06:00:00`, `0:15` or a timedelta, or else None."""
    if isinstance(cell, timedelta):
        return cell.total_seconds() / 3600
    text, hours = str(cell).strip().lower(), 0.0
    while (part := _LENGTH.match(text)) and (unit := UNITS.get(part[2])) and unit.measure == "time":
        text, hours = text[part.end() :], hours + float(part[1].replace(",", ".")) * unit.size
    if re.fullmatch(r"\d+(?::\d\d){1,2}(?:\.\d+)?", text):
        return hours + sum(float(part) / 60**k for k, part in enumerate(text.split(":")))
    return None if text or not str(cell).strip() else hours


def span_of(cell: object) -> tuple[float, float] | None:
    """Parse a number or a range, such as `t3`, `0-8` or `(0, 8]`. A number's end is NaN."""
    if not (match := _SPAN.fullmatch(str(cell).strip())):
        return None
    start, end = (float(part.replace(",", ".")) for part in match.groups("nan"))
    return start, end
