"""Plots along the periods. `periods` is the first and the last one to show, counted from 1."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxopf.answers.content import ScheduleSource
from jaxopf.answers.record import content_of
from jaxopf.answers.result import Result
from jaxopf.answers.tables import Columns
from jaxopf.errors import InputError
from jaxopf.report import style
from jaxopf.report.periods.axis import PeriodAxis, Window, starts_of_days
from jaxopf.report.stacks import Layer, stack
from jaxopf.study.objective import unit_of


class _Family(NamedTuple):
    #: One for each that is named.
    colours: tuple[str, ...]
    colour_of_rest: str
    plural: str


#: In the order of the stack.
_FAMILIES = {
    "generator": _Family(
        (style.BLUE, "#56b4e9", "#332288", style.PINK, "#b3dcf2"), "#b4b4b4", "generators"
    ),
    "placed generator": _Family((style.ORANGE, "#f0e442"), style.RED, "placed generators"),
    "placed load": _Family(("#555555", "#999999"), "#2b2b2b", "placed loads"),
    "placed compensator": _Family(("#882255", "#aa4499"), "#e8c4dc", "placed compensators"),
    "storage": _Family((style.GREEN, "#8fd9a8"), "#1b5e3b", "storage units"),
    "placed storage": _Family(("#999933", "#ddcc77"), "#8c6d31", "placed storage units"),
}
_MOST_STORES = 4
_LETTERS_IN_A_THIRD = 27


def _schedule(result: Result, plot: str) -> Columns:
    if not isinstance(result, Result) or (columns := content_of(result).schedule) is None:
        raise InputError(f"plot.{plot} needs the Result of a study with periods.")
    return columns


def _by_period(result: Result, table: str, column: str) -> np.ndarray:
    columns = content_of(result).tables[table]
    return columns[column].reshape(columns["period"][-1], -1)


def _finish(ax: Axes, axis: PeriodAxis, taken_as: str, label: str) -> Axes:
    """Label the axes, and set the legend.

    Sources have long names, so the legend has fewer columns than usual.
    """
    style.finish(ax, axis.label(ax, taken_as), label)
    longest = max(map(len, ax.get_legend_handles_labels()[1]))
    columns = 3 if longest <= _LETTERS_IN_A_THIRD else 2
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small"
    )
    return ax


def schedule(
    result: Result, ax: Axes | None = None, *, periods: Window | None = None, reactive: bool = False
) -> Axes:
    """Each source's P, or its Q, stacked with the load as a line. Charging is below zero."""
    columns, content = _schedule(result, "schedule"), content_of(result)
    axis, unit, load = PeriodAxis.of(columns, periods), "MW", columns["load_mw"]
    outputs = {
        (_family(s, columns), s.name): s.q if reactive else s.p for s in content.sources or ()
    }
    powers = {source: columns[name] for source, name in outputs.items() if name}
    if reactive:
        if not result.converged:
            raise InputError("There is no Q to plot: a period's power flow did not converge.")
        running = _by_period(result, "gen", "in_service")[0]
        generators = [source for source in outputs if source[0] == "generator"]
        powers |= zip(generators, _by_period(result, "gen", "qg_mvar").T[running], strict=True)
        is_on = np.isfinite(_by_period(result, "bus", "vm_pu"))
        unit, load = "MVAr", _by_period(result, "bus", "qd_mvar").sum(1, where=is_on)
    ax, factor = style.axes_or_new(ax), result._units.factor(unit)
    layers = []
    for parts, colour, name in _grouped(powers):
        # Each sign by itself, or a day's charging would cancel its discharging.
        given, taken = (factor * part.sum(0) for part in (parts.clip(min=0), parts.clip(max=0)))
        layers += [Layer(axis.mean(given), colour, name), Layer(axis.mean(taken), colour, None)]
    stack(ax, axis.x, layers, axis.mean(factor * load))
    label = f"{'reactive' if reactive else 'active'} power ({result._units.unit(unit)})"
    return _finish(ax, axis, "means", label)


def _family(source: ScheduleSource, schedule: Columns) -> str:
    """Return the family that a source is stacked with.

    A placed generator that only draws, as a charging station does, is not summed with plants.
    """
    if source.kind == "placed generator" and source.p:
        power = schedule[source.p]
        if power.max() <= 0 and power.min() < 0:
            return "placed load"
    return source.kind


def _grouped(powers: Mapping[tuple[str, str], np.ndarray]) -> Iterator[tuple[np.ndarray, str, str]]:
    """Yield the [sources, periods], colour and name of each layer of the stack.

    The largest of a kind stand alone.
    """
    for kind, (colours, colour_of_rest, plural) in _FAMILIES.items():
        of_kind = {name: values for (its, name), values in powers.items() if its == kind}
        largest = sorted(of_kind, key=lambda name: -np.nansum(np.abs(of_kind[name])))
        largest = largest[: len(colours)] if len(of_kind) > len(colours) + 1 else largest
        named = (name for name in of_kind if name in largest)
        for name, colour in zip(named, (*colours, colour_of_rest), strict=False):
            yield of_kind[name][None], colour, style.literal(name)
        if rest := [name for name in of_kind if name not in largest]:
            label = f"{len(rest)} other {plural}"
            yield np.array([of_kind[name] for name in rest]), colour_of_rest, label


def stored_energy(result: Result, ax: Axes | None = None, *, periods: Window | None = None) -> Axes:
    """Each storage unit's energy (state of charge), with its limits.

    Many are shown as their sum.
    """
    columns, factor = _schedule(result, "stored_energy"), result._units.factor("MWh")
    stores = {
        source.name: factor
        * np.r_[source.min_mwh, source.max_mwh, source.initial_mwh, columns[source.energy]]
        for source in content_of(result).sources or ()
        if source.energy
    }
    if not stores:
        raise InputError("There is no stored energy to plot: the study has no storage.")
    if len(stores) > _MOST_STORES:
        stores = {f"all {len(stores)} storage units": np.sum(list(stores.values()), axis=0)}
    axis, ax = PeriodAxis.of(columns, periods), style.axes_or_new(ax)
    starts_day = starts_of_days(columns)
    for index, (name, values) in enumerate(stores.items()):
        limits, initial, after, look = values[:2], values[2], values[3:], style.series(index)
        ends = np.stack([np.where(starts_day, initial, np.roll(after, 1)), after])
        if axis.bar_name:
            _band(ax, axis, ends.min(0), ends.max(0), look["color"], name)
        else:
            x, y = _broken_at_days(axis, starts_day[axis.rows], ends[:, axis.rows])
            ax.plot(x, y, look["linestyle"], color=look["color"], label=name)
        ax.hlines(limits, *axis.edges[[0, -1]], color=look["color"], linestyle=":", linewidth=1)
    ax.plot([], [], ":", color=style.GREY, linewidth=1, label="limits")
    label = f"stored energy ({result._units.unit('MWh')})"
    return _finish(ax, axis, "ranges", label)


def _broken_at_days(axis: PeriodAxis, starts_day: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return x and y of a line through [2, periods] starts and ends, with a gap between days."""
    days = np.split(np.arange(len(starts_day)), 1 + np.flatnonzero(starts_day[1:]))
    x = [np.r_[np.nan, axis.edges[day[0] : day[-1] + 2]] for day in days]
    y = [np.r_[np.nan, ends[0, day[0]], ends[1, day]] for day in days]
    return np.array([np.concatenate(x), np.concatenate(y)])[:, 1:]


def _band(
    ax: Axes, axis: PeriodAxis, low: np.ndarray, high: np.ndarray, colour: str, label: str
) -> None:
    """Shade between two values along the periods, with edges that show where it has no width."""
    low, high = axis.least(low), axis.most(high)
    ax.fill_between(axis.x, low, high, color=colour, alpha=0.25, linewidth=0, label=label)
    ax.plot(axis.x, low, axis.x, high, color=colour, linewidth=0.6 if axis.bar_name else 1)


def voltage_band(result: Result, ax: Axes | None = None, *, periods: Window | None = None) -> Axes:
    """From the lowest bus voltage to the highest, and the lowest with no device placed."""
    columns, before = _schedule(result, "voltage_band"), content_of(result).before
    axis, ax = PeriodAxis.of(columns, periods), style.axes_or_new(ax)
    _band(ax, axis, columns["vm_min_pu"], columns["vm_max_pu"], style.BLUE, "all buses")
    if before:
        lowest = axis.least(np.fmin.reduce(before.vm_pu, axis=1))
        ax.plot(axis.x, lowest, "--", color=style.ORANGE, linewidth=1, label="lowest before")
    if result.converged:
        _voltage_limits(ax, axis, result)
    return _finish(ax, axis, "ranges", "voltage (p.u.)")


def _voltage_limits(ax: Axes, axis: PeriodAxis, result: Result) -> None:
    """Draw the voltage limits, and mark the periods in which a bus is outside them."""
    voltage, low, high = (
        _by_period(result, "bus", name)[axis.rows] for name in ("vm_pu", "vm_min_pu", "vm_max_pu")
    )
    if len(limits := np.unique(np.c_[low[0], high[0]][low[0] < high[0]], axis=0)):
        widest = limits[:, 0].min(), limits[:, 1].max()
        label = "limits" if len(limits) == 1 else "widest limits"
        ax.hlines(widest, *axis.edges[[0, -1]], color=style.GREY, linestyle=":", label=label)
    excess = np.nan_to_num(np.maximum(low - voltage, voltage - high))
    if (broken := excess.max(1) > 1e-6).any():
        worst = voltage[broken, excess[broken].argmax(1)]
        look = {"color": style.RED, "markersize": 2 if axis.bar_name else 6}
        ax.plot(axis.centres[broken], worst, "X", label="a bus outside its own limits")[0].set(
            **look
        )


def prices(result: Result, ax: Axes | None = None, *, periods: Window | None = None) -> Axes:
    """Locational marginal prices: the range over the buses, and the mean by load.

    A price is what more load adds to the objective.
    """
    columns = _schedule(result, "prices")
    if "price_min_per_mw" not in columns:
        raise InputError("There are no prices to plot: only a refined optimum has them.")
    objective = content_of(result).provenance.objective
    axis, ax = PeriodAxis.of(columns, periods), style.axes_or_new(ax)
    _band(
        ax, axis, columns["price_min_per_mw"], columns["price_max_per_mw"], style.BLUE, "all buses"
    )
    price = _by_period(result, "bus", "price_per_mw")
    load = _by_period(result, "bus", "pd_mw").clip(min=0) * np.isfinite(price)
    with np.errstate(invalid="ignore"):  # a period may have no load
        mean = np.nansum(price * load, axis=1) / load.sum(1)
    ax.plot(axis.x, axis.mean(mean), color="black", linewidth=1.2, label="mean, weighted by load")
    unit = unit_of(objective, over_time=True)
    name = "price" if objective == "cost" else f"marginal {objective}"
    label = f"{name} ({unit}/MWh)" if unit else "price (objective per MWh)"
    return _finish(ax, axis, "ranges and means", style.literal(label))
