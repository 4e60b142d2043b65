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
from jaxopf.io.sweep_manifest import PROBABILITY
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
_MOST_SERIES, _MOST_MARKERS, _MOST_LIMITS = 8, 40, 15
_LEAST_SPREAD = 1e-9
_UNIT_COLOURS = (style.BLUE, style.ORANGE, style.GREEN, style.PINK, "#56b4e9", "#f0e442", "#8c6d31")
_OTHER_UNITS_COLOURS = ("#b4b4b4", "#d2d2d2")


def longest_axis(sweep: SweepRows, but: Sequence[str] = ("algorithm", "minimised")) -> str:
    sizes = sweep.manifest.axes
    return max((axis for axis in reversed(sizes) if axis not in but), key=sizes.__getitem__)


def sweep_curve(
    sweep: Sweep, ax: Axes | None = None, *, x: str | None = None, y: str = "objective"
) -> Axes:
    """A column against an axis: median and range over feasible rows, with failures marked.

    If no row is feasible, it shows each row that has a value.
    """
    sweep_rows = rows_of(sweep)
    sizes, columns = sweep_rows.manifest.axes, sweep_rows.manifest.columns
    x = x or longest_axis(sweep_rows)
    for name in (x, y):
        if name not in columns:
            raise InputError(f"The sweep has no column '{name}'. {suggest(name, columns)}")
    x = "table_row" if x == "label" and "table_row" in sizes else x  # keeps the table's order
    rows = sweep_rows.outcomes if {x, y} <= set(sweep_rows.outcomes) else sweep_rows.table
    name, units = sweep_rows.objective if y.endswith("objective") else y, sweep_rows.units
    factors = {x: units.factor_of(x), y: units.factor_of(name)}
    rows = rows.assign(**{key: rows[key] * by for key, by in factors.items() if by != 1})
    ax = style.axes_or_new(ax)
    split = next((a for a in sweep_rows.varied if a != x and sizes[a] <= _MOST_SERIES), None)
    usable = rows[rows.search_feasible if y == "search_objective" else rows.feasible]
    levels = sweep_rows.level(split) if split else None
    series = [(None, usable)] if levels is None else usable.groupby(levels)
    for index, (level, group) in enumerate(series if len(usable) else ()):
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
            named = sweep_rows.labels.get(level or 0) if split == "table_row" else None
            label = short(named) if named else style.literal(f"{levels.name} {level}")
        ax.plot(
            spread.index, spread["median"], markersize=3 if is_crowded else 4, label=label, **look
        )
    failed = rows.drop(usable.index)
    if usable.empty:  # beside feasible rows, their values could flatten the curve
        known = failed.dropna(subset=y)
        ax.plot(known[x], known[y], "x", color=style.RED, markersize=4, label="not feasible")
        failed = failed.drop(known.index)
    mark_failures(ax, failed[x].unique(), "no value" if usable.empty else "a row is not feasible")
    return style.finish(ax, _label_axis(ax, sweep_rows, x), style.quantity(name, units))


def distributions(sweep: SweepRows) -> Iterator[tuple[style.Caption, Axes]]:
    """Yield histograms of all rows, feasible or not, for a fixed solution or random loads."""
    if not (sweep.is_fixed or "load_sample" in sweep.varied) or sweep.methods:
        return
    wanted = ["objective", "cost", "loss", "violation_pu"]
    names = [name for name in wanted if name in sweep.manifest.columns and name != sweep.objective]
    rows = sweep.folder.table(
        [*names, "feasible", *([PROBABILITY] if sweep.is_weighted else [])]
    ).to_pandas()
    if sweep.is_weighted:  # other axes repeat each row of the table
        rows[PROBABILITY] /= rows[PROBABILITY].sum()
    reading = "All rows that have a power flow, feasible or not."
    for name in names:
        known = rows.dropna(subset=name)
        term = sweep.objective if name == "objective" else name
        is_telling = name == "objective" or (len(known) and np.ptp(known[name]) > _LEAST_SPREAD)
        if len(known) and is_telling and not (name == "violation_pu" and known.feasible.all()):
            title = "the largest excess" if name == "violation_pu" else term
            caption = style.Caption(f"Distribution of {title}", reading)
            yield caption, _histogram(sweep, known, name, term)
    if sweep.is_fixed and len(sweep.limits):
        reading = f"The share of all rows in which each breaks, for the {_MOST_LIMITS} most broken."
        yield style.Caption("Limits that break", reading), _broken_limits(sweep)


def _histogram(sweep: SweepRows, rows: "pd.DataFrame", column: str, term: str) -> Axes:
    ax, values = style.detached_axes(), rows[column].to_numpy() * sweep.units.factor_of(term)
    weights = rows[PROBABILITY].to_numpy() if sweep.is_weighted else np.ones(len(rows))
    pad = max(_LEAST_SPREAD, 1e-6 * np.abs(values).max())
    edges = np.linspace(values.min() - pad, values.max() + pad, min(40, 6 + int(len(rows) ** 0.5)))
    below, feasible = np.zeros(len(edges) - 1), rows.feasible.to_numpy()
    for chosen, label, colour, hatch in (
        (feasible, "feasible", style.BLUE, None),
        (~feasible, "not feasible", style.ORANGE, "//"),
    ):
        if chosen.any():
            heights = np.histogram(values[chosen], edges, weights=weights[chosen])[0]
            label = f"{label} ({counted(int(chosen.sum()), 'row')})"
            ax.bar(
                edges[:-1], heights, np.diff(edges), below, align="edge", label=label,
                color=colour, hatch=hatch, edgecolor="white",
            )  # fmt: skip
            below = below + heights
    ax.set_ylim(0, 1.05 * below.max())
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=6)  # costs have long labels
    ax.locator_params(axis="y", integer=not sweep.is_weighted)
    label = style.VIOLATION if column == "violation_pu" else style.quantity(term, sweep.units)
    return style.finish(ax, label, "probability" if sweep.is_weighted else "rows")


def _broken_limits(sweep: SweepRows) -> Axes:
    ax, limits = style.detached_axes(), sweep.limits.head(_MOST_LIMITS)[::-1]
    ax.barh(range(len(limits)), 100 * limits.share, 0.6, color=style.ORANGE)
    names = map(sweep.units.limit_name, limits["name"], limits.unit)
    labels = [
        style.literal(f"{name} ({side})") for name, side in zip(names, limits.side, strict=True)
    ]
    ax.set_yticks(range(len(limits)), labels, fontsize="small")
    ax.set(xlim=(0, 100), ylim=(-0.6, max(len(limits), 4) - 0.4))
    return style.finish_sideways(ax, "probability (%)" if sweep.is_weighted else "rows (%)", "")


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
class DispatchStack:
    """Each unit's P along one axis, stacked under the load. The other axes are fixed."""

    sweep: SweepRows
    x: str
    #: The load and each unit's P by level of `x`; NaN where no run is feasible.
    power: "pd.DataFrame"
    caption: style.Caption

    @staticmethod
    def of(sweep: SweepRows) -> "DispatchStack | None":
        """Gather a sweep's dispatch along its main axis.

        Return None if no scenario varies or is feasible, or if the slack's P is not stored.
        """
        varied, best = sweep.varied, sweep.best_runs
        x = (
            "table_row"
            if "table_row" in varied
            else longest_axis(sweep, ("algorithm", "population"))
        )
        if x not in varied or best.empty or not sweep.unit_columns:
            return None
        rows, fixed = sweep.outcomes, []
        for axis in (axis for axis in varied if axis != x):
            levels = sweep.level(axis)
            counts = levels[best.index].value_counts(sort=False)
            level = counts.idxmax()  # the first of those with the most feasible scenarios
            rows, best = (part[levels[part.index] == level] for part in (rows, best))
            fixed.append(f"{levels.name} {level}")
        if sweep.runs > 1:
            fixed.append("best run")
        along = sweep.level(x)
        power = sweep.folder.table(["load_mw", *sweep.unit_columns]).to_pandas().loc[best.index]
        power = power.groupby(along[best.index]).first().reindex(np.unique(along[rows.index]))
        reading = "Each unit's P, stacked" + (f" ({', '.join(fixed)})" if fixed else "") + "."
        return DispatchStack(sweep, x, power, style.Caption("Dispatch", reading))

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
        """Yield each unit's column, colour and label: the slacks, and then the units by output.

        The first have names, and the rest are grey.
        """
        slacks = self.sweep.manifest.slack_columns or ()
        size = self.power.drop(columns="load_mw").abs().mean()
        units = sorted(size.index, key=lambda unit: (unit not in slacks, -size[unit]))
        for unit, colour in zip(units, _UNIT_COLOURS, strict=False):
            place = unit.removeprefix("pg_").removesuffix("_mw").replace("_unit", ", unit ")
            name = f"bus {place}".replace("bus dg_p_", "placed ")
            yield unit, colour, f"{name} (slack)" if unit in slacks else name
        others = units[len(_UNIT_COLOURS) :]
        label = counted(len(others), "other unit")
        for k, unit in enumerate(others):
            yield unit, _OTHER_UNITS_COLOURS[k % 2], None if k else label


def _edges(centres: np.ndarray) -> np.ndarray:
    """Return where bars meet, halfway between neighbours."""
    if len(centres) == 1:
        return np.array([centres[0] - 0.5, centres[0] + 0.5])
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return np.asarray((padded[1:] + padded[:-1]) / 2)
