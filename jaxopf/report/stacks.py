"""What figures along scenarios or periods share: stacked power, and users' labels as ticks."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxopf.errors import printable
from jaxopf.report import style

#: More scenarios or periods than this are drawn as means of neighbours.
MOST_BARS = 400
MOST_TICKS = 12
_MOST_TICK_CHARACTERS, _CHARACTERS_ACROSS = 20, 70


class Layer(NamedTuple):
    values: np.ndarray
    colour: str
    label: str | None


def stack(ax: Axes, x: np.ndarray, layers: Iterable[Layer], load: np.ndarray) -> None:
    """Draw layers of power stacked, with the load as a line. What consumes hangs below zero."""
    above, below = np.zeros((2, len(x)))
    for values, colour, label in layers:
        base = np.where(values < 0, below, above) if (values > 0).any() else below
        ax.fill_between(x, base, base + values, color=colour, linewidth=0, label=label)
        above, below = above + values.clip(min=0), below + values.clip(max=0)
    ax.plot(x, load, color="black", linewidth=1.2, label="load")
    if not (np.fmin(below, load) < 0).any():
        ax.set_ylim(bottom=0)


def mark_failures(ax: Axes, places: np.ndarray, label: str) -> None:
    """Mark failures along the bottom, as thousands of full lines would hide the data."""
    if len(places):
        transform = ax.get_xaxis_transform()
        ax.vlines(places, 0, 0.04, color="black", linewidth=2.5, label=label, transform=transform)


def name_ticks(ax: Axes, names: Mapping[float, str] | Mapping[int, str]) -> None:
    """Set labels as ticks, thinned out and turned if they would not fit."""
    named = sorted(names.items())
    if sum(len(name) + 1 for _, name in named) > _CHARACTERS_ACROSS:
        named = named[:: -(-len(named) // MOST_TICKS)]
    places, texts = [place for place, _ in named], [short(name) for _, name in named]
    if len(texts) * (max(map(len, texts)) + 1) > _CHARACTERS_ACROSS + MOST_TICKS:
        ax.set_xticks(places, texts, rotation=35, ha="right", rotation_mode="anchor")
    else:
        ax.set_xticks(places, texts)


def short(label: str) -> str:
    text = printable(label)
    is_long = len(text) > _MOST_TICK_CHARACTERS
    return style.literal(text[: _MOST_TICK_CHARACTERS - 1] + "…" if is_long else text)
