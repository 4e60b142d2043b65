"""Plots of a grid's solved state, or of its headroom. Of periods: all at once, or `period`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from jaxopf.answers.content import PlacedDevice
from jaxopf.answers.headroom import Headroom
from jaxopf.answers.periods.tables import in_period, period_title, require_period
from jaxopf.answers.record import StateRecord, content_of
from jaxopf.answers.result import Result
from jaxopf.answers.tables import frame
from jaxopf.errors import InputError
from jaxopf.grid import columns as col
from jaxopf.io.tables.shown_units import Units
from jaxopf.report import style
from jaxopf.report.layout import positions

if TYPE_CHECKING:
    import pandas as pd

_MOST_BRANCHES, _MOST_BUS_LABELS, _MOST_TICK_CHARACTERS = 30, 70, 48
_DEVICE_COLOURS = (style.PINK, style.BLUE, style.GREEN, "black", style.GREY, style.RED)
#: Capacities that span this ratio are drawn on a logarithmic scale. Its colours end at the second
#: ratio from the median, or the few buses beside a substation would take them all.
_WIDE_RATIO, _COLOURED_RATIO = 30, 10
_MOST_HATCHED_BARS = 40
#: What stops a bus, by the kind of its limit. Any other kind takes the last.
_STOPPED_BY = {
    "v": ("voltage", style.BLUE, ""),
    "s": ("branch rating", style.RED, "///"),
    "p": ("a unit's P", style.GREEN, "..."),
    "q": ("a unit's Q", style.PINK, "xxx"),
    "nose": ("loss of the flow", style.GREY, ""),
    "": ("another limit", style.ORANGE, "---"),
}


class _State(NamedTuple):
    """One table over the periods that are shown."""

    #: As it is in the first of them.
    table: "pd.DataFrame"
    #: [periods, rows] each.
    columns: dict[str, np.ndarray]
    #: Which they are, to end an axis's title.
    when: str
    #: The title of the one period that is shown, if it is one.
    period: str = ""

    def running(self) -> "_State":
        on = self.table.in_service.to_numpy(bool)
        return self._replace(
            table=self.table[on], columns={k: v[:, on] for k, v in self.columns.items()}
        )


def _schedule(result: StateRecord) -> dict[str, np.ndarray]:
    return (content_of(result).schedule if isinstance(result, Result) else None) or {}


def _state(result: StateRecord, name: str, period: int | None) -> _State:
    """Return a result's table for one period or for all, or refuse if there is none to plot."""
    if not result.converged:
        raise InputError("There is no state to plot: the power flow did not converge.")
    schedule, first = _schedule(result), result._tables[name]
    count, shown, when, title = len(schedule.get("period", ())), first, "", ""
    if period is not None:
        require_period(period, count, "plot")
        first = shown = in_period({name: shown}, period - 1)[name]
        title = style.literal(period_title(schedule, period - 1))
        when = f", in {title}"
    elif schedule:
        first, when = in_period({name: shown}, 0)[name], f", over {count:,} periods"
    if not (rows := len(first[name])):
        raise InputError("There is no branch to plot: the case is one bus.")
    return _State(
        frame(first), {k: np.reshape(v, (-1, rows)) for k, v in shown.items()}, when, title
    )


def _dots(
    ax: Axes,
    places: np.ndarray,
    values: np.ndarray,
    marker: str,
    label: str,
    colour: str,
    size: int,
) -> None:
    """Draw [periods, places] as dots: of several periods the least and the most, with a line."""
    if len(values) > 1:
        values = np.stack([values.min(0), values.max(0)])
        ax.vlines(places, *values, color=colour, linewidth=1)
        size -= 1
    places = np.tile(places, len(values))
    ax.plot(places, values.ravel(), marker, color=colour, markersize=size, label=label)


def label_positions(ax: Axes, labels: Iterable[object]) -> None:
    """Tick positions 0, 1, ... with their labels, as many as fit."""
    names = [str(label) for label in labels]
    fits = len(names) * max(map(len, names)) <= _MOST_TICK_CHARACTERS
    ax.xaxis.set_major_locator(
        MaxNLocator(len(names) + 1 if fits else 12, integer=True, min_n_ticks=1)
    )
    ax.xaxis.set_major_formatter(
        FuncFormatter(lambda k, _: names[int(k)] if 0 <= k < len(names) else "")
    )
    ax.tick_params(axis="x", labelsize="small")
    ax.set_xlim(-0.7, len(names) - 0.3)


def voltage_band(ax: Axes, low: "np.ndarray | pd.Series", high: ArrayLike) -> None:
    """Shade the allowed voltage range behind each bus."""
    edges = np.arange(len(low) + 1) - 0.5
    ax.stairs(
        high,
        edges,
        baseline=np.asarray(low, float),
        fill=True,
        color=style.LIGHT_GREY,
        label="allowed",
    )
    ax.use_sticky_edges = False


def _mark_outside(
    ax: Axes,
    values: np.ndarray,
    low: np.ndarray | float,
    high: np.ndarray | float,
    tolerance: float,
) -> None:
    """Mark each place of [periods, places] that is outside its limits, at its worst value."""
    excess = np.nan_to_num(np.fmax(low - values, values - high))
    outside = np.flatnonzero(excess.max(0) > tolerance)
    if len(outside):
        ax.plot(
            outside,
            values[excess.argmax(0)[outside], outside],
            "X",
            color=style.RED,
            markersize=8,
            label="outside its limits",
        )


def voltage_profile(
    result: StateRecord, ax: Axes | None = None, *, period: int | None = None
) -> Axes:
    """Each bus's voltage against its limits, and what it would be with no device placed."""
    (bus, columns, when, _), ax = _state(result, "bus", period), style.axes_or_new(ax)
    voltage_band(ax, bus.vm_min_pu, bus.vm_max_pu)
    if isinstance(result, Result) and (before := content_of(result).before):
        old = np.atleast_2d(before.vm_pu if period is None else before.vm_pu[period - 1])
        label = "before" if len(old) == 1 else "lowest before"
        ax.plot(np.fmin.reduce(old), ".--", color=style.ORANGE, linewidth=0.8, label=label)
    for label, chosen, marker, colour in (
        ("load bus", bus.type == col.PQ, "o", style.BLUE),
        ("generator bus", bus.type.isin([col.PV, col.REF]), "^", "black"),
    ):
        if len(places := np.flatnonzero(chosen)):
            _dots(ax, places, columns["vm_pu"][:, places], marker, label, colour, 4)
    _mark_outside(ax, columns["vm_pu"], columns["vm_min_pu"], columns["vm_max_pu"], 1e-6)
    label_positions(ax, bus.index)
    return style.finish(ax, "bus" + when, "voltage (p.u.)")


def _against_limits(
    result: StateRecord, ax: Axes | None, period: int | None, power: str, unit: str, label: str
) -> Axes:
    """Draw each running generator's P or Q over a bar for its limits."""
    (gen, columns, when, _), ax = _state(result, "gen", period).running(), style.axes_or_new(ax)
    factor, suffix = result._units.factor(unit), unit.lower()
    values, low, high = (factor * columns[f"{power}{of}_{suffix}"] for of in ("", "_min", "_max"))
    # A limit far beyond every output would flatten the plot, so its bar runs off the edge.
    extent = 3 * np.abs(values).max() + factor
    low, high = np.where(np.isfinite(low), low, -np.inf), np.where(np.isfinite(high), high, np.inf)
    bottom, top = low.min(0).clip(min=-extent), high.max(0).clip(max=extent)
    ax.bar(
        range(len(gen)),
        top - bottom,
        width=min(0.8, 0.2 * len(gen)),  # a feeder's one unit would fill the plot
        bottom=bottom,
        color=style.LIGHT_GREY,
        edgecolor="#aaaaaa",
        linewidth=0.4,
        label="allowed",
    )
    _dots(ax, np.arange(len(gen)), values, "o", "output", style.BLUE, 5)
    _mark_outside(ax, values, low, high, 1e-4 * factor)
    ax.use_sticky_edges = False
    ax.autoscale_view()
    ax.set_ylim(max(ax.get_ylim()[0], -extent), min(ax.get_ylim()[1], extent))
    label_positions(ax, gen.bus)
    return style.finish(ax, "generator, by bus" + when, f"{label} ({result._units.unit(unit)})")


def dispatch(result: StateRecord, ax: Axes | None = None, *, period: int | None = None) -> Axes:
    """Each running generator's active power against its limits."""
    return _against_limits(result, ax, period, "pg", "MW", "active power")


def reactive_power(
    result: StateRecord, ax: Axes | None = None, *, period: int | None = None
) -> Axes:
    """Each running generator's reactive power against its limits."""
    return _against_limits(result, ax, period, "qg", "MVAr", "reactive power")


def _loading(branch: _State, units: Units) -> tuple["pd.Series", str]:
    """Return each branch's greatest loading and a label, or its MVA if the case has no ratings."""
    columns, label = branch.columns, "loading (% of rating)"
    if np.isnan(values := columns["loading_percent"]).all():
        ends = (
            np.hypot(columns[f"p_{end}_mw"], columns[f"q_{end}_mvar"]) for end in ("from", "to")
        )
        values, label = units.factor("MVA") * np.maximum(*ends), f"flow ({units.unit('MVA')})"
    if len(values) > 1:
        label = f"greatest {label}"
    return branch.table.assign(shown=values.max(0)).shown, label


def branch_loading(
    result: StateRecord, ax: Axes | None = None, *, period: int | None = None
) -> Axes:
    """The 30 most loaded branches, at the end that carries more."""
    state, ax = _state(result, "branch", period).running(), style.axes_or_new(ax)
    branch, (values, label) = state.table, _loading(state, result._units)
    values = values.dropna().nlargest(_MOST_BRANCHES)
    ax.bar(range(len(values)), values, color=style.BLUE)
    if branch.loading_percent.notna().any():
        ax.axhline(100, color="black", linestyle="--", linewidth=1, label="rating")
        _mark_outside(ax, values.to_numpy()[None], 0, 100, 1e-3)
    names = [f"{branch.from_bus[row]}-{branch.to_bus[row]}" for row in values.index]
    ax.set_xticks(range(len(values)), names, rotation=90, fontsize="small")
    return style.finish(ax, "branch, most loaded first" + state.when, label)


def _ends(bus: "pd.DataFrame", branch: "pd.DataFrame") -> np.ndarray:
    return np.stack([bus.index.get_indexer(branch[side]) for side in ("from_bus", "to_bus")], 1)


def _draw_devices(
    ax: Axes,
    devices: list[PlacedDevice],
    bus: "pd.DataFrame",
    branch: "pd.DataFrame",
    xy: np.ndarray,
    size: float,
) -> None:
    """Mark placed devices on a map, by a ring round a bus or a mark along a branch.

    Two kinds may share a site.
    """
    for index, kind in enumerate(dict.fromkeys(device.kind for device in devices)):
        of_kind, colour = [d for d in devices if d.kind == kind], _DEVICE_COLOURS[index]
        is_switch = np.isnan(of_kind[0].size)
        if of_kind[0].branch is None:
            places = xy[bus.index.get_indexer([device.bus for device in of_kind])]
            look = {"marker": "o", "markersize": size**0.5 + 7 + 5 * index, "fillstyle": "none"}
        else:
            lines, along = (
                xy[_ends(bus, branch.loc[[d.branch for d in of_kind]])],
                0.4 + index % 2 / 5,
            )
            places = lines[:, 0] * (1 - along) + lines[:, 1] * along
            look = {"marker": "x" if is_switch else "D^"[index % 2], "markersize": 7}
            if is_switch:
                ax.add_collection(LineCollection(list(lines), colors=style.GREY, linestyles=":"))
        marks, key = ax.plot(*places.T, [], [], linestyle="", color=colour, markeredgewidth=2)
        marks.set(**look, zorder=3)
        key.set(**look | {"markersize": 7}, label=kind if is_switch else f"placed {kind}")


def _label_buses(ax: Axes, numbers: Iterable[object], xy: np.ndarray) -> None:
    halo = [withStroke(linewidth=2, foreground="white")]
    for number, place in zip(numbers, xy, strict=True) if len(xy) <= _MOST_BUS_LABELS else ():
        ax.annotate(
            str(number),
            place,
            xytext=(5, 4),
            textcoords="offset points",
            fontsize=7,
            path_effects=halo,
        )


def network(
    result: StateRecord | Headroom, ax: Axes | None = None, *, period: int | None = None
) -> Axes:
    """A map with buses coloured by voltage and branches by loading. The layout is schematic.

    Of several periods it shows that with the greatest load, unless `period` picks another. Of a
    `Headroom` it colours the buses by their hosting capacity.
    """
    if isinstance(result, Headroom):
        if period is not None:
            raise InputError("A hosting capacity holds for all periods, so there is none to pick.")
        return _capacity_map(result, ax)
    if period is None and (schedule := _schedule(result)):
        period = int(schedule["load_mw"].argmax()) + 1
    bus, state = _state(result, "bus", period).table, _state(result, "branch", period)
    bus, ax = bus.dropna(subset="vm_pu"), style.axes_or_new(ax)
    devices = (content_of(result).point.devices if isinstance(result, Result) else None) or []
    ends = _ends(bus, state.running().table)
    opened = state.table.loc[[device.branch for device in devices if np.isnan(device.size)]]
    xy = positions(len(bus), np.vstack([ends, _ends(bus, opened)]))
    values, label = _loading(running := state.running(), result._units)
    is_percent = not np.isnan(running.columns["loading_percent"]).all()
    values = values.fillna(0).to_numpy()
    top = max(values.max(initial=1e-9), 100 if is_percent else 0)
    size = float(np.clip(4000 / len(bus), 4, 90))
    darker_with_load = ListedColormap(colormaps["Oranges"](np.linspace(0.25, 1, 256)))
    lines = LineCollection(
        list(xy[ends]),
        array=values,
        cmap=darker_with_load,
        clim=(0, top),
        linewidths=0.8 + 3 * values / top,
    )
    ax.add_collection(lines)
    x, y = xy.T
    for name, chosen, marker in (
        ("load bus", bus.type == col.PQ, "o"),
        ("generator bus", bus.type != col.PQ, "s"),
    ):
        dots = ax.scatter(
            x[chosen], y[chosen], c=bus.vm_pu[chosen], s=size, marker=marker, cmap="viridis",
            vmin=bus.vm_pu.min(), vmax=bus.vm_pu.max(), edgecolors="black", linewidths=0.4,
            zorder=2,
        )  # fmt: skip
        ax.plot([], [], marker, color="white", markeredgecolor="black", label=name)
    _draw_devices(ax, devices, bus, state.table, xy, size)
    sources = (content_of(result).sources if isinstance(result, Result) else None) or []
    if stores := [source.bus for source in sources if source.kind == "storage"]:
        places = xy[bus.index.get_indexer(stores)].T
        marks, key = ax.plot(*places, "D", [], [], "D", color=style.GREEN, fillstyle="none")
        marks.set(markersize=size**0.5 + 5, markeredgewidth=2, zorder=3)
        key.set(markeredgewidth=2, label="fixed storage")
    if state.period:
        ax.text(0, 0, state.period, transform=ax.transAxes, va="top", fontsize="small")
    _label_buses(ax, bus.index, xy)
    # One above the other, so that each label stands beside its own scale alone.
    for drawn, name, bottom in ((dots, "voltage (p.u.)", 0.54), (lines, label, 0.02)):
        scale = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.02, bottom, 0.025, 0.44)))
        scale.set_label(name, fontsize="small")
        scale.ax.tick_params(labelsize="small")
    style.finish(ax, "", "").set_axis_off()
    return ax


def _capacities(headroom: Headroom) -> tuple["pd.Series", str, Normalize]:
    """Return the hosting capacities as they are shown, their label, and a scale that suits them."""
    if not isinstance(headroom, Headroom) or headroom.buses.empty:
        raise InputError("There is no hosting capacity to plot: it takes generation or load.")
    values = headroom.buses.mw * headroom._units.factor("MW")
    finite, label = (
        values[np.isfinite(values)],
        f"{headroom._quantity} ({headroom._units.unit('MW')})",
    )
    most = float(finite.max()) if finite.any() else 1.0
    if finite.any() and most > _WIDE_RATIO * (median := finite.median()) > 0:
        least = max(finite.min(), median / _COLOURED_RATIO**3)
        return values, label, LogNorm(least, median * _COLOURED_RATIO)
    return values, label, Normalize(0, most)


def _decimal_log_ticks(axis: Axis, ticks: tuple[int, ...] = (1,)) -> None:
    axis.set_major_locator(LogLocator(subs=ticks))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axis.set_minor_formatter(NullFormatter())


def hosting_capacity(result: Headroom, ax: Axes | None = None) -> Axes:
    """Each bus's hosting capacity, marked by the kind of limit that stops it."""
    (values, label, scale), ax = _capacities(result), style.axes_or_new(ax)
    kinds, is_finite = result.buses.kind, np.isfinite(values)
    kinds = kinds.where(kinds.isin(_STOPPED_BY), "")
    for kind, (name, colour, hatch) in _STOPPED_BY.items():
        if len(places := np.flatnonzero(is_finite & (kinds == kind))):
            look: dict[str, Any] = {"color": colour, "edgecolor": "white", "linewidth": 0}
            look["hatch"] = hatch if len(values) <= _MOST_HATCHED_BARS else ""
            ax.bar(places, values.iloc[places], min(0.8, 0.2 * len(values)), label=name, **look)
    if len(places := np.flatnonzero(~is_finite)):
        top = np.full(len(places), 0.98)
        ax.plot(places, top, "^k", transform=ax.get_xaxis_transform(), label="unlimited")
    if isinstance(scale, LogNorm) and scale.vmin:
        ax.set_yscale("log")
        ax.set_ylim(bottom=scale.vmin / 2)
        _decimal_log_ticks(ax.yaxis)
    label_positions(ax, values.index)
    return style.finish(ax, "bus", label)


def _capacity_map(headroom: Headroom, ax: Axes | None) -> Axes:
    """Draw the map with each bus coloured by its hosting capacity."""
    (values, label, scale), grid = _capacities(headroom), content_of(headroom).network
    assert grid is not None
    values, ax = values.reindex(grid["bus"]), style.axes_or_new(ax)
    ends = np.stack([values.index.get_indexer(grid[side]) for side in ("from_bus", "to_bus")], 1)
    xy, size = positions(len(values), ends), float(np.clip(4000 / len(values), 4, 90))
    ax.add_collection(LineCollection(list(xy[ends]), colors="#999999", linewidths=1))
    look: dict[str, Any] = {"edgecolors": "black", "linewidths": 0.4, "zorder": 2}
    shown = values[is_finite := np.isfinite(values)].clip(lower=scale.vmin)
    x, y = xy.T
    dots = ax.scatter(x[is_finite], y[is_finite], size, shown, norm=scale, cmap="viridis", **look)
    for name, chosen, marker, area in (
        ("unlimited", np.isinf(values), "^", size),
        ("not asked for", values.isna(), "o", size / 3),
    ):
        if chosen.any():
            ax.scatter(x[chosen], y[chosen], area, "white", marker=marker, label=name, **look)
    _label_buses(ax, values.index, xy)
    beside, is_cut = ax.inset_axes((1.02, 0.1, 0.025, 0.8)), isinstance(scale, LogNorm)
    ax.figure.colorbar(dots, cax=beside, label=label, extend="max" if is_cut else "neither")
    if is_cut:
        _decimal_log_ticks(beside.yaxis, (1, 3))
    style.finish(ax, "", "").set_axis_off()
    return ax


def pv_curve(result: Headroom, ax: Axes | None = None) -> Axes:
    """The weakest buses' voltages as the load is scaled, with the first limit and the nose."""
    if not isinstance(result, Headroom) or result.factor is None or result.nose is None:
        raise InputError("There is no PV curve to plot: it takes a headroom with scale.")
    curve, ax = result.curve.drop(columns="load_mw"), style.axes_or_new(ax)
    for k, (name, vm_pu) in enumerate(curve.items()):
        (line,) = ax.plot(vm_pu, **style.series(k), label=f"bus {name.split('_')[1]}")
        line.set_marker("")
    if result.factor < result.nose:
        label = f"first limit, {result.factor:.4g}"
        ax.axvline(result.factor, color=style.GREY, linestyle="--", linewidth=1, label=label)
    if result.nose < np.inf:
        ax.axvline(result.nose, color="black", linewidth=1, label=f"nose, {result.nose:.4g}")
    return style.finish(ax, "factor on all loads and units' P", "voltage (p.u.)")
