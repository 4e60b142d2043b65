"""Improve discrete taps and compensators by neighbour moves.

A setting is valued by refining the continuous controls around it. Each round values a batch of
neighbours, chosen by the optimum's slope in each device.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from jaxopf.problem import confine
from jaxopf.runtime.hardware import Hardware
from jaxopf.study import refining
from jaxopf.study.progress import Tick
from jaxopf.study.refining import Attempt, Refinement
from jaxopf.study.settings import Settings

_MAX_ROUNDS = 30
#: How many single moves a round values, and how many of the best are then paired up.
_MAX_SINGLES, _PAIRED = 24, 6
_LEAST_GAIN = 1e-8

Setting = tuple[int, ...]


def refine_on_steps(
    attempts: Sequence[Attempt], settings: Settings, hardware: Hardware, tick: Tick
) -> tuple[list[Refinement], list[Refinement]]:
    """Return the best discrete point for each attempt, and its continuous relaxation."""
    loose = [a._replace(model=confine.without_steps(a.model)) for a in attempts]
    relaxed = refining.dependable(loose, settings, hardware)
    # Runs that reach the same relaxation would walk the same path, so they share its values.
    known: dict[int, dict[Setting, Refinement]] = {}
    best = []
    for attempt, relaxation in zip(attempts, relaxed, strict=True):
        walk = _Walk(attempt, settings, hardware, known.setdefault(id(attempt.region), {}))
        best.append(walk.descend(relaxation))
        tick(1)
    return best, relaxed


class _Walk:
    def __init__(
        self,
        attempt: Attempt,
        settings: Settings,
        hardware: Hardware,
        known: dict[Setting, Refinement],
    ) -> None:
        self.attempt, self.settings, self.hardware, self.known = attempt, settings, hardware, known
        self.steps = attempt.model.controls.steps

    def descend(self, relaxation: Refinement) -> Refinement:
        points = relaxation.verdict.x, self.attempt.x
        starts = [confine.step_counts(self.attempt.model, x) for x in points]
        here = self._ranked(starts, relaxation)[0]
        for _ in range(_MAX_ROUNDS):
            current = self.known[here]
            singles = self._ranked(self._downhill(here), current)
            moves = [np.subtract(single, here) for single in singles]
            gains = [
                move
                for move, single in zip(moves, singles, strict=True)
                if self._beats(single, here)
            ]
            # Moves that gain often gain together. If none does, two may still offset each other.
            joint = (
                np.cumsum(gains, axis=0)[1:]
                if gains
                else map(sum, combinations(moves[:_PAIRED], 2))
            )
            ranked = self._ranked([*singles, *(np.add(here, move) for move in joint)], current)
            if not ranked or not self._beats(ranked[0], here):
                break
            here = ranked[0]
        return self.known[here]

    def _downhill(self, here: Setting) -> list[np.ndarray]:
        """Single steps against the slope, steepest first; both ways if no slope is known."""
        sensitivity, unit = self.known[here].sensitivity, np.eye(len(here), dtype=int)
        if sensitivity is None:
            moves = [sign * row for row in unit for sign in (1, -1)]
        else:
            slope = np.nan_to_num(sensitivity[self.steps.control] * self.steps.size)
            moves = [unit[k] * (-1 if slope[k] > 0 else 1) for k in np.argsort(-np.abs(slope))]
        moved = [np.add(here, move) for move in moves]
        allowed = [s for s in moved if ((s >= self.steps.lowest) & (s <= self.steps.highest)).all()]
        return allowed[:_MAX_SINGLES]

    def _ranked(self, counts: Sequence[np.ndarray | Setting], near: Refinement) -> list[Setting]:
        """Value the settings that are new, and return all of them, best first."""
        model, region = self.attempt.model, self.attempt.region
        wanted = list(dict.fromkeys(tuple(map(int, setting)) for setting in counts))
        new = [setting for setting in wanted if setting not in self.known]
        barrier = refining.WARM if near.verdict.feasible else refining.COLD
        regions = [confine.on_steps(region, np.array(setting)) for setting in new]
        attempts = [refining.attempt_from(model, fixed, near.verdict, barrier) for fixed in regions]
        self.known.update(
            zip(new, refining.run(attempts, self.settings, self.hardware), strict=True)
        )
        return sorted(wanted, key=lambda setting: self.known[setting].verdict.rank(model))

    def _beats(self, setting: Setting, other: Setting) -> bool:
        new, old = (self.known[s].verdict.rank(self.attempt.model) for s in (setting, other))
        if new[0] or old[0]:
            return new[0] < old[0] * (1 - 1e-3)
        return new[1] < old[1] - _LEAST_GAIN * abs(old[1])
