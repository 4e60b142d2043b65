"""What the report shows of an answer with periods. Its size does not grow with their count."""

import re
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from jaxopf.answers.periods.tables import in_period, period_title
from jaxopf.answers.record import content_of
from jaxopf.answers.result import Result
from jaxopf.answers.tables import Columns, listed_table, readable_tables
from jaxopf.io.tables.table_text import Table
from jaxopf.report.periods import plots
from jaxopf.report.periods.axis import PeriodAxis, Window, starts_of_days
from jaxopf.report.style import Caption

_WEEK_HOURS, _MOST_CLOSE_PERIODS = 168, 336
_FEW_DAYS = 4
_MOST_CELLS = 20_000


def figures(result: Result) -> Iterator[tuple[Caption, Callable[..., Axes]]]:
    """Yield the caption of each figure along the periods, and what draws it."""
    content = content_of(result)
    if (schedule := content.schedule) is None:
        return
    sources = content.sources or []
    has_storage = any(source.energy for source in sources)
    stacked = "What each source gives, stacked."
    if has_storage:
        stacked += " Charging is below zero."
    band = "The band runs from the lowest bus voltage to the highest."
    if content.before is not None:
        band += " “Before” is the grid with no placed device."
    price = "What one more MWh of load at a bus adds to the objective."
    wanted: list[tuple[str, str, Callable[..., Axes], bool]] = [
        ("Schedule", stacked, plots.schedule, True),
        ("Stored energy", "", plots.stored_energy, has_storage),
        ("Voltages", band, plots.voltage_band, True),
        ("Prices", price, plots.prices, "price_min_per_mw" in schedule),
        (
            "Schedule of reactive power",
            "Lines and shunts give or take what the sources leave.",
            partial(plots.schedule, reactive=True),
            result.converged and any(source.q for source in sources),
        ),
    ]
    window = _around_peak(result)
    for title, reading, draw, applies in wanted:
        if applies:
            yield Caption(title, reading), draw
            if window:
                yield Caption(f"{title} around the greatest load"), partial(draw, periods=window)


def _around_peak(result: Result) -> Window | None:
    """Choose the periods for a close-up around the peak load, or None if it needs none.

    They are one of many days; or up to a week, where the whole is too long to show each period.
    """
    schedule = content_of(result).schedule or {}
    day = starts_of_days(schedule).cumsum()
    rows = np.flatnonzero(day == day[schedule["load_mw"].argmax()])
    if day[-1] > _FEW_DAYS and 1 < len(rows) <= _MOST_CLOSE_PERIODS:
        return int(rows[0]) + 1, int(rows[-1]) + 1
    if "hours" not in schedule or not PeriodAxis.of(schedule).bar_name:
        return None
    total, peak = len(schedule["hours"]), int(schedule["load_mw"].argmax())
    count = int(np.clip(round(_WEEK_HOURS / schedule["hours"][peak]), 24, _MOST_CLOSE_PERIODS))
    first = int(np.clip(peak - count // 2, 0, total - count))
    return first + 1, first + count


def tables(result: Result, most_rows: int) -> dict[str, Table]:
    """Return the schedule, and the bus, gen and branch tables, for a report.

    A table that is too long to show whole is that of the period with the greatest load.
    """
    content, units = content_of(result), result._units
    assert content.schedule is not None
    schedule, count = content.schedule, len(content.schedule["period"])
    rows = min(most_rows, max(1, _MOST_CELLS // len(schedule)))
    first = {
        name: values[:rows].round(6) if values.dtype.kind == "f" else values[:rows]
        for name, values in schedule.items()
    }
    cut = f" (first {rows:,} of {count:,}; schedule.csv has all)" if count > rows else ""
    by_title: dict[str, Table] = {f"Schedule with every control{cut}": listed_table(first)}
    peak = int(schedule["load_mw"].argmax())
    for name, table in content.tables.items():
        is_long = len(table["period"]) > most_rows
        shown = in_period({name: table}, peak) if is_long else {name: table}
        note = f" at the greatest load, in {period_title(schedule, peak)}" if is_long else ""
        by_title |= {
            title + note: readable for title, readable in readable_tables(shown, units).items()
        }
    return by_title


def front_table(points: Columns) -> dict[str, Table]:
    """Return a front's table, without the controls of each period if those make it too wide."""
    shared = {name: values for name, values in points.items() if not re.search(r"_t\d+$", name)}
    if len(shared) == len(points) or sum(map(len, points.values())) <= _MOST_CELLS:
        return {"Front with its controls": listed_table(points)}
    return {
        "Front with the controls that all periods share (front.csv has all)": listed_table(shared)
    }
