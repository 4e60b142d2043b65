"""Plots of a comparison. Gaps are on a log scale, so that a weak algorithm flattens no other."""

import textwrap
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxopf.answers.comparisons.columns import gap
from jaxopf.answers.comparisons.comparison import Comparison, runs_of
from jaxopf.answers.comparisons.fronts import FrontRows
from jaxopf.answers.comparisons.rows import ComparisonRows
from jaxopf.answers.comparisons.statistics import ALL_CASES
from jaxopf.errors import InputError
from jaxopf.report import front_plots, style
from jaxopf.report.style import Caption

_BOXES = Caption(
    "Where the feasible runs ended",
    "A box holds the middle half, its line is the median, and the whiskers reach the best and the "
    "worst.",
)
#: The refiner's own precision. A smaller gap is drawn here.
_LEAST_GAP = 1e-8
_NAME_LETTERS = 32


class _Measure(NamedTuple):
    """What an axis shows of each run."""

    label: str
    #: From what is stored.
    shown: Callable[[np.ndarray], np.ndarray]
    scale: str = "linear"
    #: What refinement reached, as it is shown.
    refined: float = np.nan


def _measure(comparison: ComparisonRows, case: str, as_gap: bool) -> _Measure:
    """Choose what an axis shows: the hypervolume, the gap to the optimum, or the objective."""
    if isinstance(comparison, FrontRows):
        volume = comparison.refined_volume(case) or np.nan
        return _Measure("hypervolume", np.asarray, refined=volume)
    optimum, objective = comparison.optima[case], comparison.objectives[case]
    if as_gap and not np.isnan(optimum):
        return _Measure(
            "relative gap to the optimum",
            lambda values: np.maximum(gap(values, optimum), _LEAST_GAP),
            "log",
        )
    units = comparison.units(case)
    factor = units.factor_of(objective)
    label = style.quantity(objective, units)
    return _Measure(label, lambda values: factor * values, refined=factor * optimum)


def _name(comparison: ComparisonRows, case: str, algorithm: str) -> str:
    return style.literal(comparison.marks.signed(case, algorithm))


def _finished(comparison: ComparisonRows, case: str, ax: Axes) -> Axes:
    studies = ", ".join(comparison.cases) if case == ALL_CASES else case
    return style.footnotes(style.titled(ax, studies), comparison.marks.footnotes(case))


def convergence(
    comparison: ComparisonRows, ax: Axes | None, case: str | None, as_gap: bool = True
) -> Axes:
    """Draw each algorithm's median convergence curve on one case, by evaluations."""
    case = comparison.case(case)
    used, measure = comparison.checkpoints, _measure(comparison, case, as_gap)
    medians = {name: np.median(values, axis=0) for name, values in comparison.curves(case).items()}
    if not all(map(len, medians.values())):
        raise InputError(f"There is no hypervolume to plot: {case} has no refined front.")
    ax = style.axes_or_new(ax)
    if not any(np.isfinite(median).any() for median in medians.values()):
        return _run_ends(comparison, ax, case)
    runs = comparison.statistics[comparison.statistics.case == case].set_index("algorithm")
    for name in sorted(medians, key=lambda name: -measure.shown(medians[name])[-1]):  # as they end
        index, median = list(medians).index(name), medians[name]
        lacking = runs.feasible_share[name] <= 0.5
        label = _name(comparison, case, name) + (" (mostly infeasible)" if lacking else "")
        known = np.where(np.isfinite(median), measure.shown(median), np.nan)
        (line,) = ax.plot(used, known, label=label, linewidth=1.3, **style.series(index))
        every = len(used) // 7
        line.set(markevery=(2 + 3 * index % every, every), markersize=4)
    if not np.isnan(measure.refined):
        label = f"refined: {measure.refined:.7g}"
        ax.axhline(measure.refined, color="black", linestyle=":", linewidth=1.2, label=label)
    ax.set(xlim=(0, used[-1]), yscale=measure.scale)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.locator_params(axis="x", nbins=5)  # budgets have long labels
    style.finish(ax, "evaluations", f"median {measure.label}")
    style.legend_beside(ax)
    return _finished(comparison, case, ax)


def _run_ends(comparison: ComparisonRows, ax: Axes, case: str) -> Axes:
    """Draw how near to feasible each run came, where no median run is feasible and has a line."""
    measure, runs = _measure(comparison, case, False), comparison.runs.query("case == @case")
    for index, (name, group) in enumerate(runs.groupby("algorithm", sort=False)):
        look = style.series(index)
        look.update(linestyle="none", fillstyle="none")
        violation = group.violation_pu.mask(group.feasible, 0.0)
        ax.plot(
            violation, measure.shown(group.objective), label=_name(comparison, case, name), **look
        )
    if not np.isnan(measure.refined):
        label = f"refined: {measure.refined:.7g}"
        ax.axhline(measure.refined, color="black", linestyle=":", linewidth=1.2, label=label)
    style.finish(ax, f"{style.VIOLATION} at a run's end; no median run is feasible", measure.label)
    style.legend_beside(ax)
    return _finished(comparison, case, ax)


def boxes(
    comparison: ComparisonRows, ax: Axes | None, case: str | None, as_gap: bool = True
) -> Axes:
    """Draw box plots of where each algorithm's feasible runs ended, or else of the violations."""
    case, ax = comparison.case(case), style.axes_or_new(ax)
    measure, runs = _measure(comparison, case, as_gap), comparison.ranked
    runs = runs[runs.case == case]
    groups = dict(iter(runs.groupby("algorithm", sort=False)))
    median = {
        name: group.objective.where(group.feasible, np.inf).median()
        for name, group in groups.items()
    }
    names = sorted(groups, key=lambda name: -median[name])
    column = "hypervolume" if "hypervolume" in runs else "objective"
    samples = [measure.shown(groups[n][column][groups[n].feasible].to_numpy()) for n in names]
    labels = [
        f"{textwrap.fill(_name(comparison, case, name), _NAME_LETTERS)} "
        f"({len(sample)} of {len(groups[name])})"
        for name, sample in zip(names, samples, strict=True)
    ]
    if not samples:
        raise InputError(f"There is nothing to plot: no run on {case} is finished.")
    if not runs.feasible.any():
        measure = _Measure(f"{style.VIOLATION}; no run is feasible", np.asarray)
        order = sorted(range(len(names)), key=lambda k: -groups[names[k]].violation_pu.median())
        samples = [groups[names[k]].violation_pu.dropna().to_numpy() for k in order]
        labels = [labels[k] for k in order]
    sideways = {"orientation": "horizontal"} if style.HAS_ORIENTATION else {"vert": False}
    ax.boxplot(samples, tick_labels=labels, whis=(0, 100), widths=0.6, **sideways, **style.BOXES)
    ax.set(xscale=measure.scale)
    if ax.get_xscale() == "log":  # those between the decades are long, and close together
        ax.tick_params(axis="x", which="minor", labelsize="x-small")
    else:
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.locator_params(axis="x", nbins=5)  # costs have long labels
    label = measure.label
    if not np.isnan(measure.refined):
        label += f"; dotted: refined, {measure.refined:.7g}"
        ax.axvline(measure.refined, color="black", linestyle=":", linewidth=1.2)
    style.finish_sideways(ax, label, "algorithm (feasible runs)")
    return _finished(comparison, case, ax)


def mean_ranks(comparison: Comparison, ax: Axes | None = None, *, case: str | None = None) -> Axes:
    """Friedman's mean ranks on one case, or by default over all. The best is at the top."""
    return _ranks(runs_of(comparison), ax, case)


def _ranks(comparison: ComparisonRows, ax: Axes | None, case: str | None) -> Axes:
    ranks = comparison.ranks
    if ranks.empty:
        raise InputError("There are no ranks to plot: no run is finished for every algorithm.")
    case = ranks.case.iloc[-1] if case is None else comparison.case(case)
    ranks = ranks[ranks.case == case][::-1]
    ax = style.axes_or_new(ax)
    bars = ax.barh(range(len(ranks)), ranks.mean_rank, 0.6, color=style.BLUE)
    ax.set_yticks(range(len(ranks)), [_name(comparison, case, name) for name in ranks.algorithm])
    ax.bar_label(bars, fmt="%.2f", padding=3, fontsize="small")
    ax.margins(x=0.08, y=0.02)
    style.finish_sideways(ax, "mean rank (1 is best)", "")
    return _finished(comparison, case, ax)


def _of_objective(comparison: ComparisonRows, case: str) -> Iterator[tuple[str, Caption, Axes]]:
    reading = (
        "Each line is the median over an algorithm's runs of the best feasible point so far. It "
        "starts once most runs have one."
    )
    curves, runs = comparison.curves(case).values(), comparison.runs
    ax = convergence(comparison, style.detached_axes(), case)
    if any(np.isfinite(np.median(values, axis=0)).any() for values in curves):
        yield "convergence", Caption("Convergence", reading), ax
        ax = convergence(comparison, style.detached_axes(), case, False)
        yield "objective", Caption("Objective", "The same lines, in the objective's own unit."), ax
    else:
        reading = "Most runs found no feasible point. Each mark is a run's best point."
        yield "convergence", Caption("Where the runs ended", reading), ax
    yield _boxes(comparison, case)
    if runs.feasible[runs.case == case].any() and not np.isnan(comparison.optima[case]):
        caption = _BOXES._replace(reading="The same boxes, in the objective's own unit.")
        yield "objective-boxes", caption, boxes(comparison, style.detached_axes(), case, False)


def _boxes(comparison: ComparisonRows, case: str) -> tuple[str, Caption, Axes]:
    caption, runs = _BOXES, comparison.runs
    if not runs.feasible[runs.case == case].any():
        caption = _BOXES._replace(title="How far from feasible the runs ended")
    return "boxes", caption, boxes(comparison, style.detached_axes(), case)


def _of_fronts(comparison: FrontRows, case: str) -> Iterator[tuple[str, Caption, Axes]]:
    caption = Caption("Fronts", "The front of each algorithm's median run, over the refined front.")
    yield "fronts", caption, front_plots.fronts(comparison, style.detached_axes(), case, True)
    if len(comparison.refined_fronts[case]):
        reading = "Each line is the median over an algorithm's runs, for the front found so far."
        ax = convergence(comparison, style.detached_axes(), case)
        yield "hypervolume", Caption("Hypervolume", reading), ax
    if (
        len(comparison.refined_fronts[case])
        or not comparison.runs.query("case == @case").feasible.any()
    ):
        yield _boxes(comparison, case)


def figures(comparison: ComparisonRows) -> Iterator[tuple[str, Caption, Axes]]:
    """Yield the file name, caption and axes of each figure. The axes name their study."""
    started = [case for case in comparison.cases if (comparison.runs.case == case).any()]
    for case in started:
        suffix = f"-{comparison.cases.index(case) + 1}" if len(comparison.cases) > 1 else ""
        for name, caption, ax in (
            _of_fronts(comparison, case)
            if isinstance(comparison, FrontRows)
            else _of_objective(comparison, case)
        ):
            if style.has_data(ax):
                yield name + suffix, caption, ax
    if len(comparison.ranks):
        over = "studies" if len(started) > 1 else "runs"
        reading = f"Each bar is an algorithm's mean place over the {over}."
        ax = _ranks(comparison, style.detached_axes(), None)
        yield "ranks", Caption("Friedman mean ranks", reading), ax
