"""Plots of a comparison. Gaps are on a log scale, so that a weak algorithm flattens no other."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from jaxopf.answers.comparisons.columns import checkpoints, gap
from jaxopf.errors import InputError
from jaxopf.report import style

if TYPE_CHECKING:
    from jaxopf.answers.comparisons.comparison import Comparison

#: The refiner's own precision. A smaller gap is drawn here.
_LEAST_GAP = 1e-8


def _shown(comparison: "Comparison", case: str, objective: np.ndarray) -> np.ndarray:
    optimum = comparison.optima[case]
    if np.isnan(optimum):
        return objective * comparison._units(case).factor_of(comparison._objectives[case])
    return np.maximum(gap(objective, optimum), _LEAST_GAP)


def _name(comparison: "Comparison", case: str, algorithm: str) -> str:
    return style.literal(comparison._marks.signed(case, algorithm))


def _measure(comparison: "Comparison", case: str, ax: Axes, axis: str) -> str:
    """Set an axis's scale, and return its label."""
    if np.isnan(comparison.optima[case]):
        return style.quantity(comparison._objectives[case], comparison._units(case))
    ax.set(**{f"{axis}scale": "log"})
    return "relative gap to the optimum"


def convergence(comparison: "Comparison", ax: Axes | None, case: str | None) -> Axes:
    case, ax = comparison._case(case), style.axes_or_new(ax)
    used, curves = checkpoints(comparison._evaluations), comparison._curves(case)
    medians = {name: np.median(values, axis=0) for name, values in curves.items()}
    for name in sorted(medians, key=lambda name: -medians[name][-1]):  # as the lines end
        index, median = list(medians).index(name), medians[name]
        label = _name(comparison, case, name) + " (mostly infeasible)" * bool(np.isinf(median[-1]))
        known = np.where(np.isfinite(median), _shown(comparison, case, median), np.nan)
        (line,) = ax.plot(used, known, label=label, linewidth=1.3, **style.series(index))
        line.set(markevery=(2 + 3 * index % 14, 14), markersize=4)
    ax.set_xlim(0, used[-1])
    ax.xaxis.set_major_formatter("{x:,.0f}")
    lines = ax.get_lines()
    style.finish(ax, "evaluations", f"median {_measure(comparison, case, ax, 'y')}")
    labels = [str(line.get_label()) for line in lines]
    ax.legend(
        lines,
        labels,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        handlelength=3,
    )
    return style.footnotes(ax, comparison._marks.footnotes(case))


def boxes(comparison: "Comparison", ax: Axes | None, case: str | None) -> Axes:
    case, ax = comparison._case(case), style.axes_or_new(ax)
    runs = comparison.runs[comparison.runs.case == case]
    groups = dict(iter(runs.groupby("algorithm", sort=False)))
    median = {
        name: own.objective.where(own.feasible, np.inf).median() for name, own in groups.items()
    }
    names = sorted(groups, key=lambda name: -median[name])
    samples = [
        _shown(comparison, case, groups[n].objective[groups[n].feasible].to_numpy()) for n in names
    ]
    labels = [
        f"{_name(comparison, case, name)} ({len(sample)} of {len(groups[name])})"
        for name, sample in zip(names, samples, strict=True)
    ]
    if not samples:
        raise InputError(f"There is nothing to plot: no run on {case} is finished.")
    sideways = {"orientation": "horizontal"} if style.HAS_ORIENTATION else {"vert": False}
    ax.boxplot(samples, tick_labels=labels, whis=(0, 100), widths=0.6, **sideways, **style.BOXES)
    label = _measure(comparison, case, ax, "x") if runs.feasible.any() else "no run is feasible"
    style.finish_sideways(ax, label, "algorithm (feasible runs)")
    return style.footnotes(ax, comparison._marks.footnotes(case))


def mean_ranks(
    comparison: "Comparison", ax: Axes | None = None, *, case: str | None = None
) -> Axes:
    """Friedman's mean ranks on one case, or by default over all. The best is at the top."""
    ranks = comparison.ranks
    if ranks.empty:
        raise InputError("There are no ranks to plot: no run is finished for every algorithm.")
    case = ranks.case.iloc[-1] if case is None else comparison._case(case)
    ranks = ranks[ranks.case == case][::-1]
    ax = style.axes_or_new(ax)
    bars = ax.barh(range(len(ranks)), ranks.mean_rank, 0.6, color=style.BLUE)
    ax.set_yticks(range(len(ranks)), [_name(comparison, case, name) for name in ranks.algorithm])
    ax.bar_label(bars, fmt="%.2f", padding=3, fontsize="small")
    ax.margins(x=0.08, y=0.02)
    style.finish_sideways(ax, "mean rank (1 is best)", "")
    return style.footnotes(ax, comparison._marks.footnotes(case))


def figures(comparison: "Comparison") -> Iterator[tuple[str, str, Axes]]:
    """Yield the file name, caption and axes of each figure."""
    started = [case for case in comparison.optima if (comparison.runs.case == case).any()]
    for number, case in enumerate(started, 1):
        suffix = f"-{number}" * (len(comparison.optima) > 1)
        yield (
            f"convergence{suffix}",
            f"{case}: each line is the median over an algorithm's runs of the best feasible point "
            "so far. It starts once most runs have one.",
            convergence(comparison, style.detached_axes(), case),
        )
        yield (
            f"boxes{suffix}",
            f"{case}: where the feasible runs ended. A box holds the middle half, its line is the "
            "median, and the whiskers reach the best and the worst.",
            boxes(comparison, style.detached_axes(), case),
        )
    if len(comparison.ranks):
        over = "the studies" if len(started) > 1 else f"the runs on {started[0]}"
        caption = f"Friedman mean ranks over {over}: each bar is an algorithm's mean place."
        yield "ranks", caption, mean_ranks(comparison, style.detached_axes())
