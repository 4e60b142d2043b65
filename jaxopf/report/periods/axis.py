"""The horizontal axis of a schedule: hours from its start, or weighted scenarios side by side."""

import re
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxopf.answers.periods.tables import require_period
from jaxopf.answers.tables import Columns
from jaxopf.errors import InputError
from jaxopf.report import style
from jaxopf.report.stacks import MOST_BARS, MOST_TICKS, mark_failures, name_ticks, short
from jaxopf.study.timeline import day_starts

#: The first and the last period, counted from 1.
Window = tuple[int, int]

_ROUND_HOURS = np.array([0.25, 0.5, 1, 2, 3, 6, 12, *(24 * np.array([1, 2, 7, 14, 28, 56, 91]))])
_MOST_HOURS_AS_HOURS, _MOST_STEPS = 96, 8
#: After a date: the time of day, and its seconds and zone, which a tick has no room for.
_CLOCK = re.compile(r"(?<=\d)(?P<time>[ T]\d\d:\d\d)(:00)?(Z|[+-]\d\d:?\d\d)?$")
_WEEK_HOURS = 168
#: Of the axis, between two labels.
_LEAST_GAP = 1 / 30
_CHARACTERS_ACROSS = 85
#: So few that a year is drawn by weeks, in which weekends make no stripes.
_JOINED_BARS = 100
#: Up to so many days are parted by lines and named, and so many of their periods stay apart.
_MOST_DAYS, _MOST_BARS_OF_DAYS = 36, 1800


def starts_of_days(schedule: Columns) -> np.ndarray:
    """Mark the first period of each day."""
    return day_starts(schedule.get("day", np.zeros(len(schedule["period"]))))


def _briefly(labels: np.ndarray, step_hours: float) -> list[str]:
    """Shorten time stamps for ticks.

    Dates stand alone at midnight, and weeks apart, where summer time moves a tick's hour.
    """
    clocks = map(_CLOCK.search, labels)
    at_midnight = all(clock and clock["time"][1:] == "00:00" for clock in clocks)
    kept = "" if at_midnight or step_hours >= _WEEK_HOURS else r"\g<time>"
    return [_CLOCK.sub(kept, label) for label in labels]


def _round_hours(least: float) -> float:
    """Return the shortest round length in hours that is at least this long."""
    enough = _ROUND_HOURS[least * (1 - 1e-9) <= _ROUND_HOURS]
    return float(enough[0] if len(enough) else 8760 / 2 * np.ceil(least / (8760 / 2)))


@dataclass(frozen=True, eq=False)
class PeriodAxis:
    """The axis along a schedule. Each bar is a period, or neighbours taken together."""

    schedule: Columns
    #: Of the schedule, in the order drawn.
    rows: np.ndarray
    #: Where each of those starts, and where the last ends.
    edges: np.ndarray
    #: Each bar's first position in `rows`.
    firsts: np.ndarray
    #: What a bar is, if not a period.
    bar_name: str = ""

    @staticmethod
    def of(schedule: Columns, periods: Window | None = None) -> "PeriodAxis":
        """Lay out the axis for all periods or a window, joining neighbours if they are many."""
        rows = _rows(periods, len(schedule["period"]))
        if "hours" in schedule:
            edges = np.append(0, schedule["hours"].cumsum())[rows[0] : rows[-1] + 2]
        elif len(rows) <= MOST_TICKS:
            edges = np.append(rows, rows[-1] + 1) + 0.5
        else:
            rows = rows[np.argsort(schedule["load_mw"][rows], kind="stable")]
            edges = np.append(0, schedule["probability"][rows].cumsum())
        unjoined = PeriodAxis(schedule, rows, edges, np.arange(len(rows)))
        if len(rows) <= (_MOST_BARS_OF_DAYS if len(unjoined.day_firsts) else MOST_BARS):
            return unjoined
        width = np.ptp(edges) / _JOINED_BARS
        if "hours" in schedule:
            width = _round_hours(width)
        firsts = np.unique((edges[:-1] / width + 1e-9) // 1, return_index=True)[1]
        firsts = np.union1d(firsts, unjoined.day_firsts)
        length = f"{width / 24:g} days" if width > 24 else f"{width:g} h"
        name = length if "hours" in schedule else "neighbours"
        return PeriodAxis(schedule, rows, edges, firsts, name)

    @property
    def day_firsts(self) -> np.ndarray:
        """Each day's first position in `rows`, if there are several and few enough to show."""
        days = self.schedule["day"][self.rows] if "day" in self.schedule else []
        firsts = np.flatnonzero(day_starts(days))
        return firsts if 1 < len(firsts) <= _MOST_DAYS else firsts[:0]

    @property
    def _is_apart(self) -> bool:
        """Scenarios do not follow one another, so a few stand as separate bars."""
        return "hours" not in self.schedule and len(self.rows) <= MOST_TICKS

    @property
    def x(self) -> np.ndarray:
        """The corners of the bars, which `mean`, `least` and `most` give values for."""
        left, right = self.edges[self.firsts], self.edges[[*self.firsts[1:], -1]]
        if self._is_apart:
            return np.c_[left + 0.15, right - 0.15, right].ravel()
        return np.c_[left, right].ravel()

    def _at_corners(self, values: np.ndarray) -> np.ndarray:
        return np.outer(values, [1, 1, np.nan] if self._is_apart else [1, 1]).ravel()

    def mean(self, values: np.ndarray) -> np.ndarray:
        widths = np.diff(self.edges)
        sums = np.add.reduceat([values[self.rows] * widths, widths], self.firsts, axis=1)
        return self._at_corners(sums[0] / sums[1])

    def least(self, values: np.ndarray) -> np.ndarray:
        return self._at_corners(np.fmin.reduceat(values[self.rows], self.firsts))

    def most(self, values: np.ndarray) -> np.ndarray:
        return -self.least(-values)

    @property
    def centres(self) -> np.ndarray:
        return np.asarray(self.edges[:-1] + np.diff(self.edges) / 2)

    def label(self, ax: Axes, taken_as: str) -> str:
        """Set the ticks, mark the periods that have no flow, and return the axis's title."""
        failed = np.isnan(self.schedule["loss_mw"][self.rows])
        mark_failures(ax, self.centres[failed], "no power flow")
        ax.set_xlim(self.edges[0], self.edges[-1])
        ax.tick_params(axis="x", labelsize="small")
        if len(self.day_firsts):
            title = self._label_days(ax)
        elif "hours" in self.schedule:
            title = self._label_time(ax)
        else:
            title = self._label_scenarios(ax)
        return f"{title}; {taken_as} over {self.bar_name}" if self.bar_name else title

    def _label_scenarios(self, ax: Axes) -> str:
        if not self._is_apart:
            ax.xaxis.set_major_formatter(PercentFormatter(1))
            return "scenarios by rising load, each as wide as its probability"
        self._name_each(ax, [f"{100 * p:.3g}%" for p in self.schedule["probability"][self.rows]])
        return "scenario, and its probability"

    def _label_days(self, ax: Axes) -> str:
        edges, rows = self.edges[[*self.day_firsts, -1]], self.rows[self.day_firsts]
        for edge in edges[1:-1]:
            ax.axvline(edge, color=style.GREY, linewidth=0.6)
        names, weights = self.schedule["day"][rows], self.schedule.get("weight")
        if weights is None or np.diff(weights)[~starts_of_days(self.schedule)[1:]].any():
            sizes, shown = [f"{hours:.3g} h" for hours in np.diff(edges)], "its length"
        else:
            sizes, shown = (
                [f"\N{MULTIPLICATION SIGN}{weight:.4g}" for weight in weights[rows]],
                "how many times it counts",
            )
        self._name_at(ax, edges[:-1] + np.diff(edges) / 2, names, sizes)
        ax.tick_params(axis="x", length=0)
        return f"day, and {shown}"

    def _label_time(self, ax: Axes) -> str:
        labels, (start, end) = self.schedule.get("label"), self.edges[[0, -1]]
        if labels is not None and len(self.rows) <= MOST_TICKS:
            self._name_each(ax, [f"{hours:.3g} h" for hours in np.diff(self.edges)])
            ax.set_xticks(self.edges, minor=True)
            ax.grid(axis="x", which="minor", color=style.LIGHT_GREY, linewidth=0.6)
            ax.tick_params(axis="x", which="major", length=0, pad=7)
            ax.tick_params(axis="x", which="minor", length=5)
            return "period, and its length"
        step = _round_hours((end - start) / _MOST_STEPS)
        ticks = step * np.arange(np.ceil(start / step - 1e-9), end / step + 1e-9)
        if len(ticks) < 3:
            ticks = np.linspace(start, end, 5)
        if labels is not None:
            firsts = np.abs(self.edges[:-1, None] - ticks[ticks < end - 1e-9]).argmin(0)
            names = _briefly(labels[self.rows[firsts]], step)
            name_ticks(ax, dict(zip(self.edges[firsts], names, strict=True)))
            return "time"
        in_days = end - start > _MOST_HOURS_AS_HOURS
        ax.set_xticks(ticks, [f"{tick / (24 if in_days else 1):zg}" for tick in ticks])
        return f"time ({'days' if in_days else 'h'})"

    def _name_each(self, ax: Axes, sizes: list[str]) -> None:
        names = self.schedule.get("label", self.schedule["period"])[self.rows]
        self._name_at(ax, self.centres, names, sizes)

    def _name_at(self, ax: Axes, centres: np.ndarray, names: np.ndarray, sizes: list[str]) -> None:
        """Put a name and a size at each centre, but for those that would overlap."""
        shares, kept = centres / np.ptp(self.edges), [0]
        for k in range(1, len(names)):
            if shares[k] - shares[kept[-1]] >= _LEAST_GAP:
                kept.append(k)
        texts = [(short(str(names[k])), sizes[k]) for k in kept]
        lengths = np.array([max(map(len, lines)) + 1 for lines in texts])
        if ((lengths[1:] + lengths[:-1]) / 2 <= _CHARACTERS_ACROSS * np.diff(shares[kept])).all():
            ax.set_xticks(centres[kept], list(map("\n".join, texts)))
        else:
            turned = list(map(", ".join, texts))
            ax.set_xticks(centres[kept], turned, rotation=45, ha="right", rotation_mode="anchor")


def _rows(periods: Window | None, count: int) -> np.ndarray:
    if periods is None:
        return np.arange(count)
    if not isinstance(periods, tuple | list) or len(periods) != 2:
        raise InputError("periods is the first and the last one to plot, such as (1, 24).")
    for period in periods:
        require_period(period, count, "plot")
    if periods[0] > periods[1]:
        raise InputError(f"periods: the first, {periods[0]}, comes after the last.")
    return np.arange(periods[0] - 1, periods[1])
