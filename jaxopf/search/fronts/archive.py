"""The feasible, undominated points among all that a run has scored, kept on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import moocore
import numpy as np

#: So many candidates may wait, as sorting each small batch in would take longer than scoring it.
_MOST_WAITING = 2000


class Archive:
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
        """The candidates, and their [points, terms] values."""
        if self._waiting:
            x, values = np.concatenate(self._x), np.concatenate(self._values)
            kept = moocore.is_nondominated(values)
            self._x, self._values, self._waiting = [x[kept]], [values[kept]], 0
        return self._x[0], self._values[0]

    def history(self) -> list[np.ndarray]:
        """The front's values at each checkpoint. A run that ended early stays as it was."""
        return self._history + [self.front()[1]] * len(self._checkpoints)


class Found(NamedTuple):
    """A finished run."""

    archive: Archive
    used: int
    seconds: float
    #: Why it ended before its budget did, and whatever else held it back.
    note: str = ""
