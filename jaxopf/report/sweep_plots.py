"""Plots along an axis of a sweep."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxopf.answers.sweeps.rows import SweepRows
from jaxopf.answers.sweeps.sweep import Sweep, rows_of
from jaxopf.errors import InputError, counted, suggest
from jaxopf.report import style
from jaxopf.report.stacks import (
    MOST_BARS,
    MOST_TICKS,
    Layer,
    mark_failures,
    name_ticks,
    short,
    stack,
)

if TYPE_CHECKING:
    import pandas as pd


_AXIS_LABELS = {
    "load_scale": "load scale (1 = the case's loads)",
    "outage": "branch out (row; 0 = none)",
    "table_row": "row of the scenario table",
    "load_sample": "random load sample",
}
#: Neighbours along these axes are unrelated.
_UNORDERED = ("outage", "load_sample", "minimised")
_MOST_SERIES, _MOST_MARKERS = 8, 40
_UNIT_COLOURS = (style.BLUE, style.ORANGE, style.GREEN, style.PINK, "#56b4e9", "#f0e442", "#8c6d31")
_OTHER_UNITS_COLOURS = ("#b4b4b4", "#d2d2d2")


def longest_axis(sweep: SweepRows, but: Sequence[str] = ("algorithm", "minimised")) -> str:
    sizes = sweep.manifest.axes
    return max((axis for axis in reversed(sizes) if axis not in but), key=sizes.__getitem__)


def sweep_curve(
    sweep: Sweep, ax: Axes | None = None, *, x: str | None = None, y: str = "objective"
) -> Axes:
    """A column against an axis: median and range over feasible rows, with failures marked."""
    own = rows_of(sweep)
    sizes, columns = own.manifest.axes, own.manifest.columns
    x = x or longest_axis(own)
    for name in (x, y):
        if name not in columns:
            raise InputError(f"The sweep has no column '{name}'. {suggest(name, columns)}")
    x = "table_row" if x == "label" and "table_row" in sizes else x  # keeps the table's order
    rows = own.outcomes if {x, y} <= set(own.outcomes) else own.table
    name, units = own.objective if y.endswith("objective") else y, own.units
    factors = {x: units.factor_of(x), y: units.factor_of(name)}
    rows = rows.assign(**{key: rows[key] * by for key, by in factors.items() if by != 1})
    ax = style.axes_or_new(ax)
    split = next((a for a in own.varied if a != x and sizes[a] <= _MOST_SERIES), None)
    usable = rows[rows.search_feasible if y == "search_objective" else rows.feasible]
    levels = own.level(split) if split else None
    series = [(None, usable)] if levels is None else usable.groupby(levels)
    for index, (level, group) in enumerate(series):
        spread = group.groupby(x)[y].agg(["min", "median", "max"])
        if x in sizes and x != "load_scale":  # a line must not bridge a level that failed
            spread = spread.reindex(np.unique(rows[x]))
        look, is_crowded = style.series(index), len(spread) > _MOST_MARKERS
        low, high, colour = spread["min"], spread["max"], look["color"]
        if x in _UNORDERED:
            look["linestyle"] = "none"
            ax.vlines(spread.index, low, high, color=colour, alpha=0.4)
        else:
            look["marker"] = None if is_crowded else look["marker"]
            ax.fill_between(spread.index, low, high, color=colour, alpha=0.18, linewidth=0)
        label = "feasible rows"
        if levels is not None:
            named = own.labels.get(level or 0) if split == "table_row" else None
            label = short(named) if named else style.literal(f"{levels.name} {level}")
        ax.plot(
            spread.index, spread["median"], markersize=3 if is_crowded else 4, label=label, **look
        )
    mark_failures(ax, rows[x].drop(usable.index).unique(), "a row is not feasible")
    return style.finish(ax, _label_axis(ax, own, x), style.quantity(name, units))


def _label_axis(ax: Axes, sweep: SweepRows, x: str) -> str:
    """Set the ticks, and return the axis's title."""
    if x == "table_row" and sweep.labels:
        name_ticks(ax, sweep.labels)
        return "scenario"
    if x in ("table_row", "outage", "load_sample", "population"):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if x == "load_mw":
        return f"total load ({sweep.units.unit('MW')})"
    return _AXIS_LABELS.get(x, style.quantity(x, sweep.units))


@dataclass(frozen=True)
class Dispatch:
    """Each unit's P along one axis, stacked under the load. The other axes are held fixed."""

    sweep: SweepRows
    x: str
    #: The load and each unit's P by level of `x`; NaN where no run is feasible.
    power: "pd.DataFrame"
    caption: style.Caption

    @staticmethod
    def of(sweep: SweepRows) -> "Dispatch | None":
        """None if no scenario varies or is feasible, or if the slack's P is not stored."""
        varied, best = sweep.varied, sweep.best_runs
        x = (
            "table_row"
            if "table_row" in varied
            else longest_axis(sweep, ("algorithm", "population"))
        )
        if x not in varied or best.empty or not sweep.unit_columns:
            return None
        rows, held = sweep.outcomes, []
        for axis in (axis for axis in varied if axis != x):
            levels = sweep.level(axis)
            counts = levels[best.index].value_counts(sort=False)
            level = counts.idxmax()  # the first of those with the most feasible scenarios
            rows, best = (part[levels[part.index] == level] for part in (rows, best))
            held.append(f"{levels.name} {level}")
        held += ["best run"] * (sweep.runs > 1)
        along = sweep.level(x)
        power = sweep.folder.table(["load_mw", *sweep.unit_columns]).to_pandas().loc[best.index]
        power = power.groupby(along[best.index]).first().reindex(np.unique(along[rows.index]))
        reading = "Each unit's P, stacked" + f" ({', '.join(held)})" * bool(held) + "."
        return Dispatch(sweep, x, power, style.Caption("Dispatch", reading))

    def draw(self, ax: Axes) -> Axes:
        x, units = self.x, self.sweep.units
        power = self.power * units.factor("MW")
        title = _label_axis(ax, self.sweep, x)
        if x == "load_sample":
            power, title = power.sort_values("load_mw"), f"{title}s, by rising load"
        elif x in _UNORDERED:
            name_ticks(ax, dict(enumerate(map(str, power.index))))
        elif x != "table_row" and len(power) <= MOST_TICKS:
            ax.set_xticks(power.index, [f"{level:.4g}" for level in power.index])
        if x in _UNORDERED:
            power = power.reset_index(drop=True)
        failed = power.index[power.load_mw.isna()].to_numpy()
        if (together := -(-len(power) // MOST_BARS)) > 1:
            bars = np.arange(len(power)) // together
            power = (
                power.groupby(bars).mean().set_index(power.index.to_series().groupby(bars).mean())
            )
            title += f"; means of {together}"
        edges = np.repeat(_edges(power.index.to_numpy(float)), 2)[1:-1]
        layers = (
            Layer(np.repeat(power[unit].to_numpy(), 2), colour, label)
            for unit, colour, label in self._layers()
        )
        stack(ax, edges, layers, np.repeat(power.load_mw.to_numpy(), 2))
        mark_failures(ax, failed, "not feasible")
        ax.set_xlim(edges[0], edges[-1])
        return style.finish(ax, title, f"P ({units.unit('MW')})")

    def _layers(self) -> Iterator[tuple[str, str, str | None]]:
        """The slacks, then the units by output. The first have names, and the rest are grey."""
        slacks = self.sweep.manifest.slack_columns or ()
        size = self.power.drop(columns="load_mw").abs().mean()
        units = sorted(size.index, key=lambda unit: (unit not in slacks, -size[unit]))
        for unit, colour in zip(units, _UNIT_COLOURS, strict=False):
            place = unit.removeprefix("pg_").removesuffix("_mw").replace("_unit", ", unit ")
            name = f"bus {place}".replace("bus dg_p_", "placed ")
            yield unit, colour, name + " (slack)" * (unit in slacks)
        others = units[len(_UNIT_COLOURS) :]
        label = counted(len(others), "other unit")
        for k, unit in enumerate(others):
            yield unit, _OTHER_UNITS_COLOURS[k % 2], None if k else label


def _edges(centres: np.ndarray) -> np.ndarray:
    """Where bars meet, halfway between neighbours."""
    if len(centres) == 1:
        return np.array([centres[0] - 0.5, centres[0] + 0.5])
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return np.asarray((padded[1:] + padded[:-1]) / 2)
