"""Plots of searches and fronts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxopf.answers import older_folders
from jaxopf.answers.comparisons.comparison import Comparison, runs_of
from jaxopf.answers.comparisons.fronts import FrontRows
from jaxopf.answers.comparisons.marks import Marks
from jaxopf.answers.comparisons.statistics import ALL_CASES
from jaxopf.answers.content import ResultContent
from jaxopf.answers.front import Front
from jaxopf.answers.record import content_of
from jaxopf.answers.result import Result
from jaxopf.answers.sweeps.summary import marks_of
from jaxopf.answers.sweeps.sweep import Sweep, rows_of
from jaxopf.errors import InputError
from jaxopf.io.tables.shown_units import Units
from jaxopf.report import comparison_plots, front_plots, style


def convergence(
    results: Result | Sequence[Result] | Comparison,
    ax: Axes | None = None,
    *,
    case: str | None = None,
    gap: bool = True,
) -> Axes:
    """The best penalised objective by generation: median and range over runs, and the optimum.

    For a comparison, the median gap to the optimum by evaluations, on `case` or the first one.
    Without `gap` it is the objective itself, and for fronts the hypervolume.
    """
    if isinstance(results, Comparison):
        return comparison_plots.convergence(runs_of(results), ax, case, gap)
    listed = [results] if isinstance(results, Result) else list(results)
    if not all(result.history.get("fitness", np.zeros(0)).size for result in listed):
        raise InputError("There is no search to plot: this result has no generations.")
    marks = _marks(listed)
    curves = [
        (marks.signed(ALL_CASES, content_of(result).algorithm), result.history["fitness"])
        for result in listed
    ]
    refined = [r.objective for r in listed if r.feasible and content_of(r).refinement]
    objective = content_of(listed[0]).provenance.objective
    optimum, units = min(refined, default=None), listed[0]._units
    ax = draw_convergence(style.axes_or_new(ax), curves, optimum, objective, units)
    return style.footnotes(ax, marks.footnotes(ALL_CASES))


def _marks(results: Sequence[Result]) -> Marks:
    contents = list(map(content_of, results))
    algorithms = [content.algorithm for content in contents for _ in content.runs]
    return Marks.of_one_case(algorithms, pd.concat(map(_search_notes, contents), ignore_index=True))


def _search_notes(content: ResultContent) -> pd.DataFrame:
    if any(run.note for run in content.runs):
        rows = [(bool(run.ended_early), run.note or "") for run in content.runs]
        return pd.DataFrame(rows, columns=["early", "note"])
    texts = older_folders.notes_by_run(content.provenance.notes, len(content.runs))
    return older_folders.search_notes(texts)


def draw_convergence(
    ax: Axes,
    curves: Sequence[tuple[str, np.ndarray]],
    optimum: float | None,
    objective: str,
    units: Units,
) -> Axes:
    """Draw the median and range of each named [runs, generations] of fitness, and any optimum."""
    early, last, factor = [], [], units.factor_of(objective)
    alpha = min(0.18, 0.4 / len(curves))  # bands lie over each other
    for index, (name, fitness) in enumerate(curves):
        # Feasibility-first ranking marks an infeasible best with a huge number.
        low, middle, high = np.percentile(
            np.where(fitness < 1e50, factor * fitness, np.nan), [0, 50, 100], axis=0
        )
        look = style.series(index)
        del look["marker"]
        label = f"{name}: median and range of {len(fitness)} runs" if len(fitness) > 1 else name
        ax.plot(middle, label=style.literal(label if len(curves) == 1 else name), **look)
        ax.fill_between(range(len(low)), low, high, color=look["color"], alpha=alpha, linewidth=0)
        early += [middle[len(middle) // 20], high[-1]]
        last.append(low[-1])
    if optimum is not None:
        optimum *= factor
        ax.axhline(
            optimum, color="black", linestyle=":", linewidth=1.2, label=f"refined: {optimum:.7g}"
        )
        last.append(optimum)
    # The first generations' penalties are orders of magnitude larger than all that follows.
    bottom, top = np.fmin.reduce(last), np.fmax.reduce(early)
    if bottom > 0 and top > 5 * bottom:
        ax.set_yscale("log")
    elif top > bottom:
        ax.set_ylim(bottom - 0.08 * (top - bottom), top + 0.15 * (top - bottom))
    ax.margins(x=0)
    ax.locator_params(axis="x", integer=True)
    return style.finish(ax, "generation", f"{style.quantity(objective, units)} + penalty")


def algorithms(
    results: "Sweep | Sequence[Result] | Comparison",
    ax: Axes | None = None,
    *,
    case: str | None = None,
    gap: bool = True,
) -> Axes:
    """Box plots of the penalised objective that each algorithm's search reached.

    Over several scenarios, whose spread would hide all else, they show the excess over the least
    that any search reached in the same scenario. For a comparison they show the feasible runs'
    gaps to the optimum, on `case` or the first one, and without `gap` the objective itself.
    """
    if isinstance(results, Comparison):
        return comparison_plots.boxes(runs_of(results), ax, case, gap)
    samples: Mapping[str, np.ndarray]
    measure = ", before refinement"
    if isinstance(results, Sequence):
        samples = {content_of(r).algorithm: r.history["fitness"][:, -1] for r in results}
        feasible = [r.runs.search_feasible for r in results]
        objective, marks = content_of(results[0]).provenance.objective, _marks(results)
        units = results[0]._units
    else:
        sweep = rows_of(results)
        searched = sweep.outcomes.dropna(subset="search_fitness")
        if (scenario := sweep.shared_scenario[searched.index]).nunique() > 1:
            least = searched.search_fitness.groupby(scenario).transform("min")
            searched = searched.assign(search_fitness=searched.search_fitness - least)
            measure = ",\nabove the scenario's least"
        groups = dict(iter(searched.groupby("algorithm")))
        samples = {name: rows.search_fitness for name, rows in groups.items()}
        feasible = [rows.search_feasible for rows in groups.values()]
        objective, marks, units = sweep.objective, marks_of(sweep), sweep.units
    if not samples:
        raise InputError("There is no search to plot: no row has generations.")
    samples = {name: values * units.factor_of(objective) for name, values in samples.items()}
    ax = style.axes_or_new(ax)
    labels = [
        f"{style.literal(marks.signed(ALL_CASES, name))}\n{ok.sum()} of {len(ok)} feasible"
        for name, ok in zip(samples, feasible, strict=True)
    ]
    ax.boxplot(list(samples.values()), tick_labels=labels, **style.BOXES)
    everything = np.concatenate(list(samples.values()))
    if everything.min() > 0 and everything.max() > 20 * everything.min():
        ax.set_yscale("log")
    style.finish(ax, "", f"{style.quantity(objective, units)} + penalty{measure}")
    return style.footnotes(ax, marks.footnotes(ALL_CASES))


def pareto_front(
    front: Front | Comparison, ax: Axes | None = None, *, case: str | None = None
) -> Axes:
    """The front with its best compromise. A third term is shown by colour.

    For a comparison, each algorithm's median run over the refined front, on `case` or the first
    one. Each two terms get a panel; axes that you give show the first two.
    """
    if isinstance(front, Comparison) and isinstance(runs := runs_of(front), FrontRows):
        return front_plots.fronts(runs, style.axes_or_new(ax), case, ax is None)
    if isinstance(front, Comparison):
        raise InputError("There is no front to plot: this comparison has one objective.")
    if front.table.empty:
        raise InputError("There is no front to plot: no point is feasible.")
    (first, second, *third), units, ax = front.terms, front._units, style.axes_or_new(ax)
    table, searched, best = (
        {term: points[term] * units.factor_of(term) for term in front.terms}
        for points in (front.table, content_of(front).search_points, front.compromise)
    )
    if len(searched[first]) and content_of(front).settings["refine"]:
        ax.plot(
            searched[first],
            searched[second],
            "+",
            color=style.GREY,
            markersize=5,
            label="search alone",
        )
    colour: dict[str, Any] = (
        {"c": table[third[0]], "cmap": "viridis"} if third else {"color": style.BLUE}
    )
    dots = ax.scatter(table[first], table[second], s=16, label="front", zorder=2, **colour)
    if third:
        ax.figure.colorbar(dots, ax=ax, label=style.quantity(third[0], units))
    ax.plot(
        best[first],
        best[second],
        "*",
        color=style.RED,
        markersize=15,
        markeredgecolor="white",
        label="best compromise",
    )
    return style.finish(ax, style.quantity(first, units), style.quantity(second, units))
