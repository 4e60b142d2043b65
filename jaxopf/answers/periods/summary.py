"""What a result's summary says of its periods."""

from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np

from jaxopf.answers.content import Limit, ResultContent, ScheduleSource
from jaxopf.answers.tables import Columns, listed_table, part_table
from jaxopf.errors import listing
from jaxopf.io.tables.shown_units import Units
from jaxopf.io.tables.table_text import Table
from jaxopf.study.timeline import day_starts

#: More sources of a kind than this are shown as their sum.
_MOST_SOURCES = {"generator": 6}
_MOST_OTHER_SOURCES = 3
_AS_STATED = "hours", "probability", "weight"
_AFTER_SOURCES = "loss_mw", "cost", "vm_min_pu", "vm_max_pu", "price_min_per_mw", "price_max_per_mw"


def spans(periods: Iterable[int], most: int = 8) -> str:
    """Write periods as ranges, such as "1-6, 22"."""
    runs = groupby(enumerate(sorted(periods)), lambda pair: pair[1] - pair[0])
    ends = ([period for _, period in run] for _, run in runs)
    return listing((f"{run[0]}-{run[-1]}" if run[1:] else run[0] for run in ends), most)


def period_facts(schedule: Columns, units: Units) -> dict[str, str]:
    count = len(schedule["period"])
    if "hours" not in schedule:
        return {"Periods": f"{count:,} scenarios, weighted by their probabilities"}
    counted = schedule["hours"] * schedule.get("weight", 1)
    text = f"{count:,}"
    if "day" in schedule:
        days = day_starts(schedule["day"]).sum()
        text += f" in {days:,} day{'' if days == 1 else 's'}"
    text += f", of {schedule['hours'].sum():g} h in all"
    if "weight" in schedule:
        text += f", which count as {counted.sum():g} h"
    if np.isfinite(load := float(counted @ schedule["load_mw"])):
        text += f", with {load * units.factor('MWh'):,.1f} {units.unit('MWh')} of load"
    return {"Periods": text}


def schedule_table(result: ResultContent, units: Units) -> Table:
    """Return the schedule's columns that fit a terminal, with the digits that an engineer reads."""
    if (schedule := result.schedule) is None:
        return {}
    first = [name for name in ("period", "day", "label", *_AS_STATED) if name in schedule]
    if "hours" in schedule and np.ptp(schedule["hours"]) == 0:
        first.remove("hours")
    shown = {name: schedule[name] for name in (*first, "load_mw")}
    for kind, sources in groupby(result.sources or (), lambda source: source.kind):
        shown |= _of_sources(kind, list(sources), schedule)
    shown |= {name: schedule[name] for name in _AFTER_SOURCES if name in schedule}
    return listed_table({name: _rounded(name, values, units) for name, values in shown.items()})


def _of_sources(kind: str, sources: Sequence[ScheduleSource], schedule: Columns) -> Columns:
    """Return the schedule's columns for the sources of one kind, or their sum if they are many."""
    power = "mvar" if sources[0].p is None else "mw"
    parts = {
        power: [source.p or source.q for source in sources],
        "mwh": [source.energy for source in sources],
    }
    named = {unit: list(filter(None, names)) for unit, names in parts.items() if any(names)}
    if len(sources) <= _MOST_SOURCES.get(kind, _MOST_OTHER_SOURCES):
        return {
            name: schedule[name]
            for columns in zip(*named.values(), strict=True)
            for name in columns
        }
    total = "_".join(["all", *kind.split()]) + ("" if kind.endswith("storage") else "s")
    return {
        f"{total}_{unit}": np.sum([schedule[name] for name in names], axis=0)
        for unit, names in named.items()
    }


def _rounded(name: str, values: np.ndarray, units: Units) -> np.ndarray:
    if values.dtype.kind != "f" or name in _AS_STATED:
        return values
    in_kilo = units.factor_of(name) != 1
    return values.round(4 if name.endswith("_pu") or in_kilo else 2) + 0.0


def same_limits(limits: Sequence[Limit]) -> list[list[Limit]]:
    """Group the limits that differ only in their period."""
    same: dict[tuple[str, str], list[Limit]] = {}
    for limit in limits:
        same.setdefault((limit.name, limit.side), []).append(limit)
    return list(same.values())


def limits_over_periods(limits: Sequence[Limit]) -> Table:
    """Tabulate limits, a row for each, with the values of its first period in the list."""
    same = same_limits(limits)
    firsts = [group[0] for group in same]
    return {
        **part_table(firsts, ["name", "value", "side", "limit", "unit"]),
        "period": [limit.period for limit in firsts],
        "all_periods": [
            spans(filter(None, (limit.period for limit in group)), 4) or "shared" for group in same
        ],
    }
