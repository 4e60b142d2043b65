"""Plots of one solved state, from a Result or a PowerFlow."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

from jaxopf.answers.content import PlacedDevice
from jaxopf.answers.record import StateRecord, content_of
from jaxopf.answers.result import Result
from jaxopf.errors import InputError
from jaxopf.grid import columns as col
from jaxopf.io.tables.shown_units import Units
from jaxopf.report import style
from jaxopf.report.layout import positions

if TYPE_CHECKING:
    import pandas as pd

_MOST_TICKS, _MOST_BUS_LABELS = 30, 70
_DEVICE_COLOURS = (style.PINK, style.BLUE, style.GREEN, "black", style.GREY)


def _solved(result: StateRecord) -> StateRecord:
    if not result.converged:
        raise InputError("There is no state to plot: the power flow did not converge.")
    return result


def label_positions(ax: Axes, labels: Iterable[object]) -> None:
    """Tick positions 0, 1, ... with their labels, as many as fit."""
    names = [str(label) for label in labels]
    fits = len(names) * max(map(len, names)) <= 2 * _MOST_TICKS
    ax.xaxis.set_major_locator(
        MaxNLocator(len(names) + 1 if fits else 12, integer=True, min_n_ticks=1)
    )
    ax.xaxis.set_major_formatter(
        FuncFormatter(lambda k, _: names[int(k)] if 0 <= k < len(names) else "")
    )
    ax.tick_params(axis="x", labelsize="small")
    ax.set_xlim(-0.7, len(names) - 0.3)


def voltage_band(ax: Axes, low: "np.ndarray | pd.Series", high: ArrayLike) -> None:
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
    values: "pd.Series",
    low: "pd.Series | float",
    high: "pd.Series | float",
    tolerance: float,
) -> None:
    outside = np.flatnonzero((values < low - tolerance) | (values > high + tolerance))
    if len(outside):
        ax.plot(
            outside,
            values.iloc[outside],
            "X",
            color=style.RED,
            markersize=8,
            label="outside its limits",
        )


def voltage_profile(result: StateRecord, ax: Axes | None = None) -> Axes:
    """Each bus's voltage against its limits, and what it would be with no device placed."""
    bus, ax = _solved(result).bus, style.axes_or_new(ax)
    voltage_band(ax, bus.vm_min_pu, bus.vm_max_pu)
    if isinstance(result, Result) and (before := content_of(result).before):
        ax.plot(before.vm_pu, ".--", color=style.ORANGE, linewidth=0.8, label="before")
    for label, chosen, marker, colour in (
        ("load bus", bus.type == col.PQ, "o", style.BLUE),
        ("generator bus", bus.type.isin([col.PV, col.REF]), "^", "black"),
    ):
        ax.plot(
            np.flatnonzero(chosen),
            bus.vm_pu[chosen],
            marker,
            color=colour,
            markersize=4,
            label=label,
        )
    _mark_outside(ax, bus.vm_pu, bus.vm_min_pu, bus.vm_max_pu, 1e-6)
    label_positions(ax, bus.index)
    return style.finish(ax, "bus", "voltage (p.u.)")


def _against_limits(
    result: StateRecord, ax: Axes | None, power: str, unit: str, label: str
) -> Axes:
    gen, ax = _solved(result).gen.query("in_service"), style.axes_or_new(ax)
    factor, suffix = result._units.factor(unit), unit.lower()
    values = factor * gen[f"{power}_{suffix}"]
    # A limit far beyond every output would flatten the plot, so its bar runs off the edge.
    reach = 3 * values.abs().max() + factor
    low, high = (
        factor * gen[f"{power}_min_{suffix}"].fillna(-np.inf),
        factor * gen[f"{power}_max_{suffix}"].fillna(np.inf),
    )
    bottom, top = low.clip(lower=-reach), high.clip(upper=reach)
    ax.bar(
        range(len(gen)),
        top - bottom,
        bottom=bottom,
        color=style.LIGHT_GREY,
        edgecolor="#aaaaaa",
        linewidth=0.4,
        label="allowed",
    )
    ax.plot(values.to_numpy(), "o", color=style.BLUE, markersize=5, label="output")
    _mark_outside(ax, values, low, high, 1e-4 * factor)
    ax.use_sticky_edges = False
    ax.autoscale_view()
    ax.set_ylim(max(ax.get_ylim()[0], -reach), min(ax.get_ylim()[1], reach))
    label_positions(ax, gen.bus)
    return style.finish(ax, "generator, by bus", f"{label} ({result._units.unit(unit)})")


def dispatch(result: StateRecord, ax: Axes | None = None) -> Axes:
    """Each running generator's active power against its limits."""
    return _against_limits(result, ax, "pg", "MW", "active power")


def reactive_power(result: StateRecord, ax: Axes | None = None) -> Axes:
    """Each running generator's reactive power against its limits."""
    return _against_limits(result, ax, "qg", "MVAr", "reactive power")


def _loading(branch: "pd.DataFrame", units: Units) -> tuple["pd.Series", str]:
    """Loading where the case has ratings, and apparent power where it has none."""
    if branch.loading_percent.notna().any():
        return branch.loading_percent, "loading (% of rating)"
    ends = (
        np.hypot(branch.p_from_mw, branch.q_from_mvar),
        np.hypot(branch.p_to_mw, branch.q_to_mvar),
    )
    return units.factor("MVA") * np.maximum(*ends), f"flow ({units.unit('MVA')})"


def branch_loading(result: StateRecord, ax: Axes | None = None) -> Axes:
    """The 30 most loaded branches, at the end that carries more."""
    branch, ax = _solved(result).branch.query("in_service"), style.axes_or_new(ax)
    values, label = _loading(branch, result._units)
    values = values.dropna().nlargest(_MOST_TICKS)
    ax.bar(range(len(values)), values, color=style.BLUE)
    if branch.loading_percent.notna().any():
        ax.axhline(100, color="black", linestyle="--", linewidth=1, label="rating")
        _mark_outside(ax, values, 0, 100, 1e-3)
    names = [f"{branch.from_bus[row]}-{branch.to_bus[row]}" for row in values.index]
    ax.set_xticks(range(len(values)), names, rotation=90, fontsize="small")
    return style.finish(ax, "branch, most loaded first", label)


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
    """A ring round a bus, or a mark along a branch. Two kinds may share a site."""
    for index, kind in enumerate(dict.fromkeys(device.kind for device in devices)):
        own, colour = [d for d in devices if d.kind == kind], _DEVICE_COLOURS[index]
        if own[0].branch is None:
            places = xy[bus.index.get_indexer([device.bus for device in own])]
            look = {"marker": "o", "markersize": size**0.5 + 7 + 5 * index, "fillstyle": "none"}
        else:
            lines, along = xy[_ends(bus, branch.loc[[d.branch for d in own]])], 0.4 + index % 2 / 5
            places = lines[:, 0] * (1 - along) + lines[:, 1] * along
            is_switch = np.isnan(own[0].size)
            look = {"marker": "x" if is_switch else "D^"[index % 2], "markersize": 7}
            if is_switch:
                ax.add_collection(LineCollection(list(lines), colors=style.GREY, linestyles=":"))
        marks, key = ax.plot(*places.T, [], [], linestyle="", color=colour, markeredgewidth=2)
        marks.set(**look, zorder=3)
        key.set(**look | {"markersize": 7}, label=kind)


def network(result: StateRecord, ax: Axes | None = None) -> Axes:
    """A map with buses coloured by voltage and branches by loading. The layout is schematic."""
    bus, ax = _solved(result).bus.dropna(subset="vm_pu"), style.axes_or_new(ax)
    devices = (content_of(result).point.devices if isinstance(result, Result) else None) or []
    branch = result.branch.query("in_service")
    ends = _ends(bus, branch)
    opened = result.branch.loc[[device.branch for device in devices if np.isnan(device.size)]]
    xy = positions(len(bus), np.vstack([ends, _ends(bus, opened)]))
    values, label = _loading(branch, result._units)
    values = values.fillna(0).to_numpy()
    top = max(values.max(initial=1e-9), 100 if "%" in label else 0)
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
    _draw_devices(ax, devices, bus, result.branch, xy, size)
    if len(bus) <= _MOST_BUS_LABELS:
        halo = [withStroke(linewidth=2, foreground="white")]
        for number, place in zip(bus.index, xy, strict=True):
            ax.annotate(
                str(number),
                place,
                xytext=(5, 4),
                textcoords="offset points",
                fontsize=7,
                path_effects=halo,
            )
    ax.figure.colorbar(lines, ax=ax, label=label, shrink=0.85, pad=0.02)
    ax.figure.colorbar(dots, ax=ax, label="voltage (p.u.)", shrink=0.85, pad=0.02)
    style.finish(ax, "", "").set_axis_off()
    return ax
