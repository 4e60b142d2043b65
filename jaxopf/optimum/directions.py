"""Remove simultaneous charging and discharging of storage, by fixing a direction in each period.

The relaxed optimum may waste energy so, to make room. A direction is fixed through the box of the
signed power, so nothing recompiles. An optimum with fixed directions is a true local optimum unless
such a unit is idle, and might gain by turning round.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxopf.model.model import ENERGY, FEASIBILITY_TOLERANCE_PU
from jaxopf.optimum.attempts import SIMILAR, Attempt, Refinement, attempt_from

Refine = Callable[[Sequence[Attempt]], list[Refinement]]
#: Whether the first is to replace the second.
Improves = Callable[[Refinement, Refinement], bool]

#: Shares of a unit's greatest power: a discharge beyond its own that counts as waste, and a power
#: that counts as none.
_WASTEFUL, _IDLE = 1e-5, 1e-4
#: After so many rounds of new waste, every period of a unit that overflows is fixed.
_PATIENCE = 3
_MAX_TURNS = 60


def overflowing(refined: Refinement) -> np.ndarray:
    """Mark the storage units whose true state of charge passes its upper limit."""
    if refined.discharge is None:
        return np.zeros(0, bool)
    excess = refined.verdict.quantities[ENERGY][: refined.discharge.shape[1]]
    return np.asarray(excess.max(1) > FEASIBILITY_TOLERANCE_PU / 2)


def without_waste(
    attempt: Attempt, relaxed: Refinement, refine: Refine, improves: Improves
) -> Refinement:
    """Return the relaxed optimum, or if storage overflows the best with fixed directions."""
    if not overflowing(relaxed).any():
        return relaxed
    rounds = _Rounds(attempt, refine, improves, relaxed.iterations)
    return rounds.best(relaxed)._replace(iterations=rounds.iterations)


@dataclass
class _Rounds:
    """Rounds of refinement that search for storage's directions.

    Signs are [periods, units]: 1 for a discharge, -1 for a charge, and 0 for either.
    """

    attempt: Attempt
    refine: Refine
    improves: Improves
    iterations: int

    def __post_init__(self) -> None:
        periods = self.attempt.region.periods
        assert periods is not None and periods.storage is not None
        self.periods, self.units = periods, periods.storage
        self.place = np.asarray(periods.place)[self.units.power].T
        self.lower, self.upper = (side[self.place] for side in self.attempt.region.controls[:2])
        self.is_open = (self.lower < 0) & (self.upper > 0)

    def best(self, relaxed: Refinement) -> Refinement:
        """Fix the wasting periods in two ways, keep the better, and then turn its idle units."""
        if not (wasting := self._wasting(relaxed)).any():
            return relaxed  # the limits conflict, with or without waste
        steady, cycling = self._by_power(relaxed) * wasting, self._cycling(relaxed, wasting)
        signs, refined = self._with_fixed_signs(steady, relaxed)
        if (cycling != steady).any():
            other_signs, other = self._with_fixed_signs(cycling, relaxed)
            if self.improves(other, refined):
                signs, refined = other_signs, other
        return self._turned(signs, refined)

    def _wasting(self, refined: Refinement) -> np.ndarray:
        """Mark the [periods, units] in which an overflowing unit both charges and discharges."""
        assert refined.discharge is not None
        beyond = refined.discharge * self.upper - refined.verdict.x[self.place].clip(min=0)
        return np.asarray((beyond > _WASTEFUL * self.upper) & self.is_open & overflowing(refined))

    def _by_power(self, refined: Refinement) -> np.ndarray:
        return np.where(refined.verdict.x[self.place] > 0, 1, -1)

    def _cycling(self, refined: Refinement, wasting: np.ndarray) -> np.ndarray:
        """Choose signs that waste as much energy by charging and discharging in turns.

        A unit charges if half of the period's throughput fits, and otherwise discharges.
        """
        assert refined.discharge is not None
        units, x = self.units, refined.verdict.x[self.periods.place].T[..., None]
        power, capacity = x[:, units.power], units.capacity(x)
        through = 2 * (refined.discharge * self.upper)[..., None] - power
        energy, signs = 0 * capacity, np.zeros(power.shape, int)
        for t, hours in enumerate(self.periods.hours):
            energy = units.carried[t] * energy + units.fresh[t] * capacity
            fits = energy + hours * units.gain(-through[t]) / 2 <= units.top * capacity
            signs[t] = np.where(fits, -1, 1) * wasting[t, :, None]
            energy = energy + hours * units.gain(
                np.where(signs[t], signs[t] * through[t], power[t])
            )
            energy = np.clip(energy, units.floor[t] * capacity, units.top * capacity)
        return signs[..., 0]

    def _with_fixed_signs(
        self, signs: np.ndarray, near: Refinement
    ) -> tuple[np.ndarray, Refinement]:
        """Refine with these signs, and with those of any periods that then waste in their stead."""
        for number in range(_PATIENCE + signs.shape[1] + 1):
            near = self._refined(signs, near)
            more = self._wasting(near) if number < _PATIENCE else self.is_open & overflowing(near)
            if not (more := more & (signs == 0)).any():
                break
            signs = np.where(more, self._by_power(near), signs)
        return signs, near

    def _turned(self, signs: np.ndarray, refined: Refinement) -> Refinement:
        """Turn idle units round: in all periods, and in every other, as neighbours gain in pairs.

        The point stays feasible under each, so none can lose.
        """
        failures = 0
        for turn in range(_MAX_TURNS):
            idle = (signs != 0) & (np.abs(refined.verdict.x[self.place]) <= _IDLE * self.upper)
            if failures == 3 or not idle.any():
                return refined
            chosen = idle & (idle.cumsum(0) % 2 != (2, 0, 1)[turn % 3])
            failures += 1
            if chosen.any() and (turn % 3 == 0 or (chosen != idle).any() or failures == 1):
                other_signs, other = self._with_fixed_signs(
                    np.where(chosen, -signs, signs), refined
                )
                if self.improves(other, refined):
                    signs, refined, failures = other_signs, other, 0
        return (
            refined._replace(status="iteration_limit") if refined.status == "optimal" else refined
        )

    def _refined(self, signs: np.ndarray, near: Refinement) -> Refinement:
        """Refine once from a nearby point, with the signs as bounds on storage's power."""
        region = self.attempt.region
        lower, upper = region.controls.lower.copy(), region.controls.upper.copy()
        lower[self.place[signs > 0]] = upper[self.place[signs < 0]] = 0.0
        region = replace(region, controls=region.controls._replace(lower=lower, upper=upper))
        attempt = attempt_from(self.attempt.model, region, near.verdict, SIMILAR)
        (refined,) = self.refine([attempt._replace(origin=self.attempt.origin)])
        self.iterations += refined.iterations
        return refined
