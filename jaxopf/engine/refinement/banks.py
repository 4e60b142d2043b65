"""Choose sites and steps together, for placed devices such as capacitor banks.

The best sites for free sizes are seldom the best for whole steps: a small bank goes further out
along a feeder than a large one. With every other control fixed, a point costs one power flow. So a
beam of the best settings is expanded in large batches, and only the best few are refined.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxopf.engine.refinement import refining
from jaxopf.engine.refinement.sites import Estimates
from jaxopf.engine.settings import Settings
from jaxopf.model.model import FEASIBILITY_TOLERANCE_PU, Model
from jaxopf.model.tiling import LEAST_TILE
from jaxopf.optimum import moves
from jaxopf.optimum.attempts import Attempt, Refinement, attempt_beside
from jaxopf.runtime.hardware import Hardware
from jaxopf.study import confine

#: The search ends when so many of the best settings have had all their neighbours scored.
_BEAM = 24
#: It also descends from so many random settings, for each bank.
_RESTARTS = 3
#: So many of the best are refined, where other controls are free; and at most so often.
_REFINED, _MAX_ROUNDS = 12, 8
#: A bank is tried so many steps up and down.
_JUMPS = (1, 2, 3, 4, 6, 8, 12, 16, 32, 64)
#: The most buses to solve, in all and for one point's neighbours. Results repeat on any machine.
_MAX_BUSES, _NEIGHBOUR_BUSES = 120_000_000, 2_000_000
_ORIGIN = "a neighbouring choice of sites and steps"

Setting = tuple[float, ...]


def refine_banks(
    attempts: Sequence[Attempt],
    refinements: Sequence[Refinement],
    settings: Settings,
    hardware: Hardware,
    explores: bool,
) -> list[Refinement]:
    """Improve on what each attempt found. Without `explores`, go only downhill."""
    shared: dict[tuple[object, ...], Refinement] = {}
    best = []
    for attempt, refinement in zip(attempts, refinements, strict=True):
        search = _BankSearch(attempt, settings, hardware, explores)
        key = (
            attempt.region_key,
            search.setting_of(refinement.verdict.x),
            refinement.verdict.feasible,
        )
        if key not in shared:
            shared[key] = search.improve(refinement)
        best.append(refining.better_of(attempt.model, refinement, shared[key]))
    return best


def _banks(model: Model) -> dict[int, int]:
    """Map each placed size that has steps to the control of its site, or to -1 if that is fixed.

    A bank that is switched in each period is none: a flow alone cannot value another size of it.
    """
    controls, switched = model.controls, {p.group for p in model.placed if p.is_timed}
    return {
        size: -1 if placed.choice is None else int(controls.choices[placed.choice].control[k])
        for placed in model.placed
        for k, size in enumerate(model.size_controls(placed).tolist())
        if placed.group not in switched and size in controls.steps.control
    }


@dataclass
class _BankSearch:
    """A beam search over the sites and steps of banks, for one attempt."""

    attempt: Attempt
    settings: Settings
    hardware: Hardware
    explores: bool
    buses_left: int = _MAX_BUSES

    def __post_init__(self) -> None:
        self.model, self.region = self.attempt.model, self.attempt.region
        self.steps, self.banks = self.model.controls.steps, _banks(self.model)
        self.has_continuous = self._fixed_at(self.attempt.x).controls.has_freedom
        self.draws = np.random.default_rng(0)
        self.estimates = Estimates(self.model, self.hardware)

    def setting_of(self, x: np.ndarray) -> Setting:
        return moves.setting_of(self.region, x)

    def _fixed_at(self, x: np.ndarray) -> Model:
        """Return the region with all sites and steps fixed as they are in x."""
        whole = ((x[self.steps.control] - self.steps.origin) / self.steps.size).round()
        return confine.between_steps(confine.at_sites(self.region, x), whole, whole)

    def improve(self, here: Refinement) -> Refinement:
        """Refine the beam's best settings, round after round, while that gains."""
        if not self.banks or not len(moves.all_moves(self.region, here.verdict.x).control):
            return here
        for number in range(_MAX_ROUNDS if self.has_continuous else 1):
            points = self._best_points(here.verdict.x, restarts=self.explores and not number)
            start = attempt_beside(self.model, self.region, here, _ORIGIN)
            attempts = [
                start._replace(region=self._fixed_at(x), x=x)
                for x in points[: _REFINED if self.has_continuous else 1]
            ]
            refinements = refining.run_once(attempts, self.settings, self.hardware)
            best = min(refinements, key=lambda refinement: refinement.verdict.rank(self.model))
            if not refining.beats(self.model, best, here):
                break
            here = best
        return here

    def _best_points(self, x: np.ndarray, restarts: bool) -> list[np.ndarray]:
        """Run the beam search, and return the best point for each setting of sites, best first."""
        known: dict[Setting, tuple[float, np.ndarray]] = {}
        expanded: set[bytes] = set()

        def expand(point: np.ndarray) -> np.ndarray:
            """Return the best of a point and its neighbours."""
            expanded.add(point.tobytes())
            points, move = self._neighbours(point)
            values = self._values(points)
            order = np.argsort(values, kind="stable")
            for k in order[np.sort(np.unique(move[order], return_index=True)[1])[: 2 * _BEAM]]:
                setting = self.setting_of(points[k])
                if setting not in known or values[k] < known[setting][0] - _noise(values[k]):
                    known[setting] = values[k], points[k].copy()
            return known[self.setting_of(points[order[0]])][1]

        def ranked() -> list[np.ndarray]:
            return [point for _, point in sorted(known.values(), key=lambda pair: pair[0])]

        def expand_beam() -> None:
            while self.buses_left > 0:
                beam = ranked()[: _BEAM if self.explores else 1]
                if not (waiting := [point for point in beam if point.tobytes() not in expanded]):
                    break
                expand(waiting[0])

        expand(x)
        expand_beam()
        for _ in range(_RESTARTS * len(self.banks) * restarts):
            point = self._scattered(x)
            while self.buses_left > 0 and point.tobytes() not in expanded:
                point = expand(point)
        expand_beam()
        return ranked()

    def _scattered(self, x: np.ndarray) -> np.ndarray:
        """Move each bank to a random free site, for a restart."""
        for site in self.banks.values():
            options = moves.all_moves(self.region, x)
            if len(of_site := np.flatnonzero(options.control == site)):
                x = options.rows(self.draws.choice(of_site, 1)).made(x)[0]
        return x

    def _neighbours(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return points, x first, and the move of each.

        A bank takes any free site and many sizes, while one other may take a step up or down.
        """
        options = moves.all_moves(self.region, x)
        sizes, sites = np.array(list(self.banks.items())).T
        stays = np.full(len(sizes), -1)
        owner = {site: bank for bank, site in enumerate(sites.tolist())}
        moved = np.r_[np.arange(len(sizes)), [owner.get(c, -1) for c in options.control.tolist()]]
        move_of = np.r_[stays, np.arange(len(options.control))]
        place = np.searchsorted(self.steps.control, sizes)
        origin, step, lowest, highest = (np.asarray(part)[place] for part in self.steps[1:])
        level = ((x[sizes] - origin) / step).round()
        jumps, nudges = np.r_[0, _JUMPS, np.negative(_JUMPS)], np.arange(2 * len(sizes) + 1)
        shape = len(moved), len(jumps), len(nudges)
        most = max(_NEIGHBOUR_BUSES // max(self.model.network.work, len(x)), 2 * LEAST_TILE)
        count = int(np.prod(shape))
        chosen = np.arange(count) if count <= 3 * most else self.draws.integers(count, size=most)
        row, jump, nudge = np.array(np.unravel_index(np.r_[0, chosen], shape))
        bank, nudged = moved[row], (nudge - 1) // 2
        change = (bank[:, None] == np.arange(len(sizes))) * jumps[jump, None]
        change += (nudged[:, None] == np.arange(len(sizes))) * np.where(nudge % 2, 1, -1)[:, None]
        levels = level + change
        is_new = np.where(bank < 0, jump == 0, nudged != bank)
        kept = is_new & ((lowest <= levels) & (levels <= highest)).all(1)
        kept[0] = True
        move = move_of[row[kept]]
        points = np.tile(x, (len(move), 1))
        points[move >= 0] = options.rows(move[move >= 0]).made(x)
        points[:, sizes] = origin + step * levels[kept]
        return points, move

    def _values(self, points: np.ndarray) -> np.ndarray:
        """Score points by one power flow each.

        Where no other control can mend a broken limit, a feasible point beats any other.
        """
        self.buses_left -= len(points) * self.model.network.work
        objective, fitness, violation = map(np.asarray, self.estimates.of(points)[:3])
        if self.has_continuous:
            return fitness
        return np.where(violation <= FEASIBILITY_TOLERANCE_PU, objective, 1e100 * violation)


def _noise(value: float) -> float:
    """Return the least change that counts: a flow's result depends a little on its batch."""
    return 1e-7 * abs(value) if np.isfinite(value) else 0.0
