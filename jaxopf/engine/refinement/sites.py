"""Choose the sites of devices and open switches by iterated local search: descend, kick, repeat.

A setting is valued by refining the continuous controls around it, with any steps relaxed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import jax
import numpy as np

from jaxopf.engine.batches import Resident
from jaxopf.engine.judging import verdicts
from jaxopf.engine.problem import evaluator
from jaxopf.engine.progress import Tick, no_tick, scaled
from jaxopf.engine.refinement import refining
from jaxopf.engine.settings import Settings
from jaxopf.model.batch import Evaluation, ScoredCandidates
from jaxopf.model.model import Model
from jaxopf.model.tiling import LEAST_TILE
from jaxopf.optimum import moves
from jaxopf.optimum.attempts import Attempt, Refinement, attempt_beside
from jaxopf.optimum.sizes import is_all_sparse
from jaxopf.runtime.hardware import Hardware
from jaxopf.study import confine

#: So many moves are valued together, and a quick descent ends when they all fail.
_MOVES_AT_ONCE = 6
#: The estimates for switches are nearly exact, so even a thorough descent values only so many.
_EXCHANGES = 12
#: The most refinements of one search, and of buses in its estimates. The second number is divided
#: by free controls times states. None depends on the machine, so results repeat.
_MAX_NODES, _NODE_WORK, _FEWEST_NODES, _ESTIMATED_BUSES = 2500, 2_500_000, 60, 60_000_000
#: However many controls it has, a sparse step costs about as much as a dense one with so many.
_SPARSE_CONTROLS = 20
#: Kicks end once so many for each device have gained nothing.
_IDLE_KICKS = 4
#: How many numbers of the latest estimates are kept.
_KEPT_VALUES = 4_000_000
_ORIGIN = "a neighbouring choice of sites"


@dataclass
class Estimates:
    """Scores a search's neighbours by one power flow each, with no PV-PQ switching."""

    model: Model
    hardware: Hardware

    @cached_property
    def _evaluator(self) -> Resident[ScoredCandidates]:
        return evaluator(self.model.without_q_limits(), self.hardware).resident(LEAST_TILE)

    def of(self, points: np.ndarray) -> Evaluation:
        """Score points. A short batch is padded, or it would compile a program of its own."""
        padded = np.resize(points, (max(len(points), LEAST_TILE + 1), points.shape[1]))
        scores = self._evaluator.solve(padded).scores
        return jax.tree.map(lambda part: np.asarray(part)[: len(points)], scores)


def refine_on_sites(
    attempts: Sequence[Attempt], settings: Settings, hardware: Hardware, tick: Tick, explores: bool
) -> list[Refinement]:
    """Descend from each attempt. With `explores`, also search widely from a neutral start."""
    # The long part depends on the region alone, so the runs that chose the same one share it.
    regions = {attempt.region_key: attempt for attempt in attempts if explores}
    share = 0.7 * explores
    shared = {
        key: _SiteSearch(attempt, settings, hardware).explore(
            scaled(tick, share * len(attempts) / len(regions))
        )
        for key, attempt in regions.items()
    }
    best = []
    for attempt in attempts:
        search, rival = _SiteSearch(attempt, settings, hardware), shared.get(attempt.region_key)
        descended = search.descend(search.start(attempt))
        if rival and refining.beats(search.model, descended, rival):
            descended = search.descend(descended, is_thorough=True)
        best.append(refining.better_of(search.model, descended, rival or descended))
        tick(1 - share)
    return best


@dataclass
class _SiteSearch:
    """An iterated local search over sites, which remembers each setting that it has valued."""

    attempt: Attempt
    settings: Settings
    hardware: Hardware
    values: dict[tuple[float, ...], Refinement] = field(default_factory=dict)
    #: For settings whose refinement gave up, about the least that they can reach.
    floors: dict[tuple[float, ...], float] = field(default_factory=dict)
    #: The moves from points that a descent may well come back to, most promising first.
    orders: dict[bytes, np.ndarray] = field(default_factory=dict)
    #: The share of the budget that is used.
    spent: float = 0.0

    def __post_init__(self) -> None:
        self.model, self.region = confine.without_steps(self.attempt.model), self.attempt.region
        self.has_continuous = confine.at_sites(self.region, self.attempt.x).controls.has_freedom
        self.estimates = Estimates(self.model, self.hardware)

    def start(self, attempt: Attempt) -> Refinement:
        """Value an attempt's own sites, with the continuous controls refined."""
        fixed = attempt._replace(model=self.model, region=confine.at_sites(self.region, attempt.x))
        if self.has_continuous:
            (refinement,) = refining.run_with_retry([fixed], self.settings, self.hardware)
        else:
            (refinement,) = self._judged([fixed])
        return self.values.setdefault(moves.setting_of(self.region, attempt.x), refinement)

    def explore(self, tick: Tick = no_tick) -> Refinement:
        """Descend from a neutral start, then kick and descend until gains or the budget end."""
        neutral = self.attempt.from_rest()._replace(x=moves.first_point(self.region))
        best = self.descend(self.start(neutral), is_thorough=True)
        devices, draws = len(self.region.controls.site_controls), np.random.default_rng(0)
        idle, shown = 0, 0.0
        while devices > 1 and idle < _IDLE_KICKS * devices and self.spent < 1:
            kicked, idle = self._kicked(best, draws), idle + 1
            if refining.beats(self.model, kicked, best):
                best, idle = self.descend(kicked, is_thorough=True), 0
            done = min(1, max(shown, self.spent, idle / (_IDLE_KICKS * devices)))
            tick(done - shown)
            shown = done
        tick(1 - shown)
        return best

    def descend(
        self, here: Refinement, is_thorough: bool = False, fixed_control: int = -1
    ) -> Refinement:
        """Take the best of the first moves that gain. If thorough, end only when none does."""
        has_sizes = any(p.sizes and p.choice is not None for p in self.model.placed)
        at_once = _MOVES_AT_ONCE if has_sizes else 1 + self.has_continuous
        while self.spent < 1:
            points = self._in_order(here)
            if fixed_control >= 0:
                points = points[points[:, fixed_control] == here.verdict.x[fixed_control]]
            depth = (len(points) if has_sizes else _EXCHANGES) if is_thorough else at_once
            for start in range(0, min(depth, len(points)), at_once):
                neighbour = self._best(points[start : start + at_once], here, must_gain=True)
                if refining.beats(self.model, neighbour, here) or self.spent >= 1:
                    here = refining.better_of(self.model, here, neighbour)
                    break
            else:
                break
        return here

    def _kicked(self, best: Refinement, draws: np.random.Generator) -> Refinement:
        """Force some random moves, let the rest adapt to the last, and then release that too."""
        x, fixed_control = best.verdict.x, -1
        for _ in range(draws.integers(1, 4)):
            options = moves.affordable(self.region, x, moves.all_moves(self.region, x), ())
            options = options.rows(np.isfinite(self._fitness(options.made(x))))
            if len(options.control):
                move = options.rows(draws.integers(len(options.control), size=1))
                x, fixed_control = move.made(x)[0], int(move.control[0])
        return self.descend(self.descend(self._best(x[None], best), fixed_control=fixed_control))

    def _in_order(self, here: Refinement) -> np.ndarray:
        """Return the points that are one move from here, most promising first."""
        x, prices = here.verdict.x, moves.prices_at(self.model, here)
        if (points := self.orders.pop(x.tobytes(), None)) is None:
            options = moves.affordable(self.region, x, moves.all_moves(self.region, x), prices)
            points = moves.in_order_of_promise(self.region, x, options, self._fitness, prices)
        self.orders[x.tobytes()] = points
        while len(self.orders) * points.size > _KEPT_VALUES:
            del self.orders[next(iter(self.orders))]
        return points

    def _fitness(self, points: np.ndarray) -> np.ndarray:
        if not len(points):
            return np.zeros(0)
        self.spent += len(points) * self.model.network.work / _ESTIMATED_BUSES
        return np.asarray(self.estimates.of(points).fitness)

    def _best(self, points: np.ndarray, near: Refinement, must_gain: bool = False) -> Refinement:
        """Value the settings that are new, in one batch.

        With `must_gain`, one that is clearly worse than `near` is given up, and counts as `near`.
        """
        rival = near.verdict if must_gain and near.verdict.feasible else None
        cutoff = rival.objective(self.model) if rival else np.inf
        wanted = {moves.setting_of(self.region, x): x for x in points}
        template = attempt_beside(self.model, self.region, near, _ORIGIN)._replace(rival=rival)
        new = {
            setting: template._replace(region=confine.at_sites(self.region, x), x=x)
            for setting, x in wanted.items()
            if setting not in self.values and self.floors.get(setting, -np.inf) <= cutoff
        }
        if self.has_continuous:
            refinements = refining.run_once(list(new.values()), self.settings, self.hardware)
            free = self.model.n_controls - len(self.model.controls.site_controls)
            if is_all_sparse(self.model):
                free = min(free, _SPARSE_CONTROLS)
            work = free * 2 * self.model.network.work
            self.spent += len(new) / np.clip(_NODE_WORK // work, _FEWEST_NODES, _MAX_NODES)
        else:
            refinements = self._judged(list(new.values()))
        for setting, refinement in zip(new, refinements, strict=True):
            if refinement.floor is None:
                self.values[setting] = refinement
            else:
                self.floors[setting] = refinement.floor
        valued = (self.values[setting] for setting in wanted if setting in self.values)
        return min(valued, key=lambda refinement: refinement.verdict.rank(self.model), default=near)

    def _judged(self, attempts: Sequence[Attempt]) -> list[Refinement]:
        """Value attempts by a power flow, which is the optimum if no other control is free."""
        points = [attempt.region.controls.lower for attempt in attempts]
        judged = verdicts([self.model] * len(points), points, self.hardware)
        return [
            Refinement(
                verdict, "optimal" if verdict.feasible else "infeasible", a.origin, 0, np.nan
            )
            for a, verdict in zip(attempts, judged, strict=True)
        ]
