"""Plots of a comparison of fronts."""

from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxopf.answers.comparisons.fronts import FrontRows
from jaxopf.report import style

#: Rows and columns of panels, and the figure's height in inches, for each count of terms.
_PANELS = {3: (2, 2, 6.0), 4: (3, 2, 8.0)}


def fronts(comparison: FrontRows, ax: Axes, case: str | None, whole_figure: bool) -> Axes:
    """Draw each algorithm's median front over the refined one.

    With `whole_figure`, each two terms get a panel. Otherwise `ax` shows the first two.
    """
    case, figure = comparison.case(case), ax.figure
    pairs = list(combinations(range(len(comparison.terms)), 2))
    notes = comparison.marks.footnotes(case)
    if len(pairs) == 1 or not whole_figure:
        _panel(comparison, ax, case, pairs[0])
        style.legend_beside(ax)
        return style.footnotes(style.titled(ax, case), notes)
    assert isinstance(figure, Figure)
    rows, columns, height = _PANELS[len(comparison.terms)]
    ax.remove()
    figure.set_figheight(height)
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(len(pairs))]
    for panel, pair in zip(panels, pairs, strict=True):
        _panel(comparison, panel, case, pair)
        panel.locator_params(nbins=4)
        if legend := panel.get_legend():
            legend.remove()
    lines = panels[0].get_lines()
    labels = [str(line.get_label()) for line in lines]
    figure.legend(lines, labels, loc="outside right upper", frameon=False, fontsize="small")
    style.titled(panels[0], case)
    style.footnotes(panels[(rows - 1) * columns], notes)
    return panels[0]


def _panel(comparison: FrontRows, ax: Axes, case: str, pair: tuple[int, int]) -> None:
    units, terms = comparison.units(case), [comparison.terms[place] for place in pair]

    def shown(front: np.ndarray) -> np.ndarray:
        return np.asarray(front[:, pair] * [units.factor_of(term) for term in terms]).T

    refined = comparison.refined_fronts[case]
    label = "refined" if len(refined) else "refined (no feasible point)"
    ax.plot(*shown(refined), ".", color=style.GREY, markersize=3, label=label, zorder=3)
    for name, front in comparison.median_fronts(case).items():
        label = comparison.marks.signed(case, name) + ("" if len(front) else " (mostly infeasible)")
        look = style.series(comparison.algorithms.index(name))
        (line,) = ax.plot(*shown(front), label=style.literal(label), **look)
        line.set(linestyle="none", markersize=4, markerfacecolor="none", markeredgewidth=0.7)
    style.finish(ax, *(style.quantity(term, units) for term in terms))
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=6)  # costs have long labels
