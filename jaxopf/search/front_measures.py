"""The measures of a Pareto front, such as hypervolume and IGD+, and the archive of a run's front.

Points are [points, terms], scaled to 0 at best and 1 at the nadir.
"""

from collections.abc import Sequence
from typing import NamedTuple

import moocore
import numpy as np

#: The corner up to which a hypervolume is measured, in each scaled term.
REFERENCE = 1.1
#: So many candidates may wait, as sorting each small batch in would take longer than scoring it.
_MOST_WAITING = 2000


def non_dominated(values: np.ndarray) -> np.ndarray:
    """Return the rows that no other beats or repeats, by the first term."""
    if not len(values):
        return np.zeros(0, int)
    distinct, rows = np.unique(values, axis=0, return_index=True)
    return rows[moocore.is_nondominated(distinct)]


def span_of(values: np.ndarray) -> np.ndarray:
    """Return each term's range, which is never 0."""
    return np.maximum(np.ptp(values, axis=0), 1e-6 * np.abs(values).max(0) + 1e-12)


class Scale(NamedTuple):
    """Each term at its best and at its worst on a front. NaN if that has no point."""

    ideal: np.ndarray
    nadir: np.ndarray

    @staticmethod
    def of(front: np.ndarray) -> "Scale":
        if not len(front):
            return Scale(*np.full((2, front.shape[1]), np.nan))
        return Scale(front.min(0), front.min(0) + span_of(front))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.asarray((values - self.ideal) / (self.nadir - self.ideal))


def hypervolume(scaled: np.ndarray) -> float:
    inside = scaled[(scaled < REFERENCE).all(1)]
    corner = np.full(scaled.shape[1], REFERENCE)
    return float(moocore.hypervolume(inside, ref=corner)) if len(inside) else 0.0


def igd_plus(scaled: np.ndarray, best_known: np.ndarray) -> float:
    """Return IGD+: the mean distance by which the points fall short of each best known one."""
    return float(moocore.igd_plus(scaled, ref=best_known)) if len(scaled) else np.nan


def spacing(scaled: np.ndarray) -> float:
    """Return Schott's spacing of a front.

    That is the standard deviation of the city-block distance to the nearest other point.
    """
    if len(scaled) < 2:
        return np.nan
    apart = np.abs(scaled[None] - scaled[:, None]).sum(2)
    np.fill_diagonal(apart, np.inf)
    return float(apart.min(1).std(ddof=1))


def compromise(scaled: np.ndarray) -> int:
    """Return the row with the least sum: the usual fuzzy best compromise."""
    return int(scaled.sum(1).argmin())


def covering(scaled: np.ndarray, count: int) -> np.ndarray:
    """Choose `count` rows that cover a front of any size.

    Each term's best comes first, and then always the point that those chosen are furthest from
    dominating.
    """
    if len(scaled) <= count:
        return np.arange(len(scaled))
    ends, by_term = list(dict.fromkeys(scaled.argmin(0).tolist())), scaled.T.copy()
    chosen, shortfall = list[int](), np.full(len(scaled), np.inf)
    while len(chosen) < count:
        chosen.append(row := ends.pop(0) if ends else int(shortfall.argmax()))
        shortfall = np.minimum(shortfall, (by_term[:, row, None] - by_term).max(0))
        shortfall[row] = -np.inf
    return np.array(chosen)


class Archive:
    """The feasible, undominated points among all that a run has scored, kept on the host."""

    def __init__(self, controls: int, terms: int, checkpoints: Sequence[int]) -> None:
        """`checkpoints` are rising counts of evaluations, at each of which the front is noted."""
        self._x, self._values = [np.zeros((0, controls))], [np.zeros((0, terms))]
        self._waiting, self._checkpoints = 0, list(checkpoints)
        self._history: list[np.ndarray] = []
        self._least_violation = np.inf
        #: The least violating candidate, which stands for a run that has no feasible one.
        self.nearest: np.ndarray | None = None

    def add(self, x: np.ndarray, values: np.ndarray, violation: np.ndarray, used: int) -> None:
        """Take the latest candidates, with which `used` are spent. A feasible one violates by 0."""
        row = violation.argmin()
        if violation[row] < self._least_violation or self.nearest is None:
            self.nearest, self._least_violation = x[row].copy(), violation[row]
        first = 0
        while self._checkpoints and self._checkpoints[0] <= used:
            last = max(first, len(x) - (used - self._checkpoints.pop(0)))
            self._take(x[first:last], values[first:last], violation[first:last])
            self._history.append(self.front()[1])
            first = last
        self._take(x[first:], values[first:], violation[first:])
        if self._waiting > _MOST_WAITING:
            self.front()

    def _take(self, x: np.ndarray, values: np.ndarray, violation: np.ndarray) -> None:
        if (is_feasible := violation == 0).any():
            self._x.append(x[is_feasible])
            self._values.append(values[is_feasible])
            self._waiting += len(self._x[-1])

    def front(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the undominated candidates, and their [points, terms] values."""
        if self._waiting:
            x, values = np.concatenate(self._x), np.concatenate(self._values)
            kept = moocore.is_nondominated(values)
            self._x, self._values, self._waiting = [x[kept]], [values[kept]], 0
        return self._x[0], self._values[0]

    def history(self) -> list[np.ndarray]:
        """The front's values at each checkpoint. A run that ended early stays as it was."""
        return self._history + [self.front()[1]] * len(self._checkpoints)


class SearchedFront(NamedTuple):
    """A finished search for a front."""

    archive: Archive
    used: int
    seconds: float
    #: Why it ended before its budget did, and whatever else held it back.
    note: str = ""
