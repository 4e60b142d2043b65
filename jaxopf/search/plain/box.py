"""A task as another library's optimizer sees it, and how such an optimizer is made."""

import inspect
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxopf.search.plain.task import BaseTask

#: A run that gets this far through its schedule counts as having run it.
_WHOLE_SCHEDULE = 0.9
#: The terms and the violation of a candidate that has no power flow.
NO_FLOW = 1e30


class Box:
    """A task with only the controls that can move, and with finite scores.

    Libraries divide by ranges and sum fitnesses, so no range is 0 and no fitness infinite.
    """

    def __init__(self, task: BaseTask) -> None:
        self.task, self._moves = task, task.lower < task.upper
        self.lower, self.upper = task.lower[self._moves], task.upper[self._moves]

    def __call__(self, x: ArrayLike) -> Any:
        return np.minimum(self.task(self._whole(x)), self.task._last_rank)

    def scores(self, x: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        values, violation = self.task.scores(self._whole(x))
        return np.minimum(values, NO_FLOW), np.minimum(violation, NO_FLOW)

    def _whole(self, x: ArrayLike) -> np.ndarray:
        given = np.asarray(x, float)
        whole = np.tile(self.task.lower, (*given.shape[:-1], 1))
        whole[..., self._moves] = given
        return whole

    def __deepcopy__(self, _: object) -> "Box":
        """Do not copy: a library that copies its problem must still spend the one budget."""
        return self

    def with_fixed_controls(self) -> "Box":
        """Return a box with every control, for an instance that was made for all of them.

        Its library must bear ranges of 0.
        """
        wide = Box(self.task)
        wide._moves, wide.lower, wide.upper = self._moves | True, self.task.lower, self.task.upper
        return wide

    def note_schedule(self, reached: int, keyword: str, planned: int) -> None:
        """Say so if the budget ended well before the steps that an instance was made for."""
        if reached < _WHOLE_SCHEDULE * planned:
            self.task._notes.append(
                f"the budget lasted for {reached:,} of its {planned:,} steps, which cuts short any "
                f"schedule: give the class, or {keyword}={max(reached, 1)}"
            )


def kind_of(given: object) -> type:
    """Return the class of an instance, of a class, or of a class with some of its settings."""
    given = given.func if isinstance(given, partial) else given
    return given if isinstance(given, type) else type(given)


def is_instance(given: object) -> bool:
    return not isinstance(given, type | partial)


def open_settings(given: Any, **offered: object) -> dict[str, object]:
    """Keep the offered settings that the class takes and the user's `partial` does not set."""
    parameters = inspect.signature(given).parameters
    preset = given.keywords if isinstance(given, partial) else {}
    return {k: value for k, value in offered.items() if k in parameters and k not in preset}
