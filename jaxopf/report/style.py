"""The look of every figure. Series differ in line or marker as well as in colour."""

import io
import textwrap
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxopf.io.tables.shown_units import Units

# From Okabe and Ito's palette for colour-blind readers.
BLUE, RED, GREEN, PINK, ORANGE = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"
GREY, LIGHT_GREY = "#555555", "#e2e2e2"
SIZE_INCHES = 7.0, 4.0
VIOLATION = "largest excess over a limit (p.u.)"

BOXES: dict[str, Any] = {
    "patch_artist": True,
    "boxprops": {"facecolor": LIGHT_GREY},
    "medianprops": {"color": BLUE, "linewidth": 2},
}
#: Matplotlib 3.10 renamed the keyword that lays boxes on their side.
HAS_ORIENTATION = matplotlib.__version_info__ >= (3, 10)

_MOST_FOOTNOTES, _FOOTNOTE_POINTS, _FOOTNOTE_LETTERS_PER_INCH = 12, 7, 17

_TITLE_LETTERS = 60

_COLOURS = (BLUE, RED, GREEN, PINK, ORANGE, "black", "#56b4e9")
_LINES = ("-", "--", "-.", ":")
_MARKERS = ("o", "s", "^", "D", "v", "P")


class Caption(NamedTuple):
    """A figure's title, which a report has above it, and how to read it, which goes below."""

    title: str
    reading: str = ""


def series(index: int) -> dict[str, Any]:
    """Return the colour, line and marker of a series, as keywords for `Axes.plot`."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _LINES[index % len(_LINES)],
        "marker": _MARKERS[index % len(_MARKERS)],
    }


def detached_axes() -> Axes:
    """Return axes on a figure that pyplot does not track, so it needs no display or closing."""
    return Figure(figsize=SIZE_INCHES, layout="constrained").add_subplot()


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.figure(figsize=SIZE_INCHES, layout="constrained").add_subplot()


def literal(text: object) -> str:
    """Stop Matplotlib from reading dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def quantity(name: str, units: Units) -> str:
    """Label a term or an objective with its unit."""
    return literal(units.label(name))


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Label the axes, and put any legend above them, where it hides no data."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color=LIGHT_GREY, linewidth=0.6)
    ax.set_axisbelow(True)
    if ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False, style="plain")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=4,
            columnspacing=1.2,
            frameon=False,
            fontsize="small",
            borderaxespad=0.2,
        )
    return ax


def legend_beside(ax: Axes) -> None:
    """Put the legend beside the axes, for many lines or under a title.

    A name that starts with an underscore is listed too.
    """
    lines = ax.get_lines()
    ax.legend(
        lines,
        [str(line.get_label()) for line in lines],
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        handlelength=3,
    )


def titled(ax: Axes, title: str) -> Axes:
    ax.set_title(literal(textwrap.fill(title, _TITLE_LETTERS)), loc="center", fontsize="medium")
    return ax


def finish_sideways(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Label axes that have their categories down the side."""
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="x", color=LIGHT_GREY, linewidth=0.6)
    return ax


def footnotes(ax: Axes, notes: list[str]) -> Axes:
    """Set footnotes below the axis label. A figure of our own size grows to fit them."""
    if not notes:
        return ax
    figure, rest = ax.figure, len(notes) - _MOST_FOOTNOTES
    if rest > 0:
        notes = [*notes[:_MOST_FOOTNOTES], f"The tables have {rest} more notes."]
    is_alone = len(figure.axes) == 1
    inches = (figure.bbox if is_alone else ax.bbox).width / figure.dpi
    width = max(20, int(inches * _FOOTNOTE_LETTERS_PER_INCH))
    lines = [line for note in notes for line in textwrap.wrap(note, width, subsequent_indent="   ")]
    ax.annotate(
        literal("\n".join(lines)),
        (0.02 * is_alone, 0),
        (0, -6),
        xycoords=("subfigure fraction" if is_alone else "axes fraction", ax.xaxis.label),
        textcoords="offset points",
        va="top",
        fontsize=_FOOTNOTE_POINTS,
        color=GREY,
    )
    if is_alone and isinstance(figure, Figure) and tuple(figure.get_size_inches()) == SIZE_INCHES:
        figure.set_figheight(SIZE_INCHES[1] + len(lines) * 1.2 * _FOOTNOTE_POINTS / 72)
    return ax


def has_data(ax: Axes) -> bool:
    """Whether any point is drawn. A line right across the axes has only one coordinate."""
    return bool(np.isfinite(ax.dataLim.get_points()).all())


def image(ax: Axes, kind: str, dpi: int = 200) -> bytes:
    buffer = io.BytesIO()
    figure = ax.figure
    assert isinstance(figure, Figure)
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
        figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()
