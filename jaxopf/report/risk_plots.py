"""Plots of the `risk` of a Result or a PowerFlow."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxopf.answers.power_flow import PowerFlow
from jaxopf.answers.record import content_of
from jaxopf.answers.result import Result
from jaxopf.answers.risk import Risk
from jaxopf.errors import InputError, suggest
from jaxopf.report import grid_plots, style
from jaxopf.report.style import Caption

_MOST_LIMITS = 15


def _risk(result: Result | PowerFlow) -> Risk:
    if not isinstance(result, Result | PowerFlow) or result._content.risk is None:
        raise InputError(
            "There are no samples to plot. That takes a Result or a PowerFlow that has converged, "
            "of a study with [uncertainty]."
        )
    return result._content.risk


def _with_flows(result: Result | PowerFlow) -> Risk:
    """Return the risk, and refuse one in which no sample has a power flow."""
    if (risk := _risk(result)).diverged == risk.samples:
        raise InputError("There is nothing to plot: no sample has a power flow.")
    return risk


def distribution(
    result: Result | PowerFlow, ax: Axes | None = None, term: str | None = None
) -> Axes:
    """Draw a term's histogram over the samples. The default is cost, or else loss."""
    metrics, units = _with_flows(result).metrics, result._units
    term = term or ("cost" if "cost" in metrics else "loss")
    if term not in metrics:
        raise InputError(f"The samples have no term '{term}'. {suggest(term, metrics)}")
    spread, factor, ax = metrics[term], units.factor_of(term), style.axes_or_new(ax)
    ax.stairs(100 * spread.shares, factor * spread.edges, fill=True, color=style.BLUE, alpha=0.5)
    ax.axvline(factor * spread.mean, color="black", linewidth=1.2, label="mean")
    for value, label in ((spread.p05, "5% and 95%"), (spread.p95, None)):
        ax.axvline(factor * value, color=style.GREY, linestyle="--", linewidth=1, label=label)
    ax.ticklabel_format(axis="x", useOffset=False, style="plain")
    return style.finish(ax, style.quantity(term, units), "share of the samples (%)")


def voltage_spread(result: Result | PowerFlow, ax: Axes | None = None) -> Axes:
    """Draw each bus's voltage from its 5% to its 95% quantile, against its limits."""
    spread, table, ax = _with_flows(result).bus, result._tables["bus"], style.axes_or_new(ax)
    periods = int(spread["period"][-1]) if "period" in spread else 1
    low, middle, high = (spread[f"vm_{q}_pu"].reshape(periods, -1) for q in ("p05", "p50", "p95"))
    places = np.arange(count := low.shape[1])
    grid_plots.voltage_band(ax, table["vm_min_pu"][:count], table["vm_max_pu"][:count])
    width = float(np.clip(250 / count, 1, 6))
    ax.vlines(places, low.min(0), high.max(0), style.BLUE, linewidth=width, label="5% to 95%")
    ax.plot(places, np.median(middle, 0), ".", color="black", markersize=2, label="median")
    grid_plots.label_positions(ax, spread["bus"][:count])
    label = f"bus, over {periods:,} periods" if periods > 1 else "bus"
    return style.finish(ax, label, "voltage (p.u.)")


def riskiest_limits(result: Result | PowerFlow, ax: Axes | None = None) -> Axes:
    """Draw how often samples break the limits that they break most, beside any target."""
    risk, units, ax = _risk(result), result._units, style.axes_or_new(ax)
    limits = risk.limits[:_MOST_LIMITS]
    labels, shares = ["any limit"], [risk.any]
    if risk.diverged:
        labels.append("no power flow")
        shares.append(risk.diverged / risk.samples)
    colours = [style.GREY] * len(labels) + [style.BLUE] * len(limits)
    labels += [style.literal(units.limit_name(limit.title, limit.unit)) for limit in limits]
    shares += [limit.probability for limit in limits]
    bars = ax.barh(-np.arange(len(shares)), shares, 0.7, color=colours)
    ax.bar_label(bars, [f"{100 * share:.3g}%" for share in shares], padding=3, fontsize="small")
    ax.set_yticks(-np.arange(len(shares)), labels, fontsize="small")
    ax.set_ylim(0.4 - max(len(shares), 6), 0.6)
    if risk.target is not None:
        scope = "any limit" if risk.joint else "each limit"
        ax.axvline(
            risk.target, color=style.RED, linestyle="--", label=f"target for {scope}", zorder=0
        )
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize="small")
    ax.set_xlim(0, 1.15 * max(*shares, risk.target or 0) or 0.01)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    is_cut = len(risk.limits) > len(limits)
    more = f"; {len(limits)} of {len(risk.limits):,} limits" if is_cut else ""
    return style.finish_sideways(ax, f"share of {risk.samples:,} samples that break it{more}", "")


def figures(result: Result) -> Iterator[tuple[Caption, Callable[..., Axes]]]:
    """Yield the caption of each figure of risk in a report, and what draws it."""
    if (risk := content_of(result).risk) is None:
        return
    yield Caption("Riskiest limits", "Each side of a limit counts apart."), riskiest_limits
    if risk.diverged == risk.samples:
        return
    reading = "Nine samples in ten lie on each bus's line. The grey band is its own limits."
    yield Caption("Voltages over the samples", reading), voltage_spread
    for term in [term for term in ("cost", "loss") if term in risk.metrics]:
        caption = Caption(f"{term.capitalize()} over the samples", "Of those that have a flow.")
        yield caption, partial(distribution, term=term)
