"""Improve discrete taps and compensators by batched neighbour moves, then by branch and bound.

A setting, in whole steps for each device, is valued by refining the continuous controls around it.
"""

import heapq
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import combinations, count

import numpy as np

from jaxopf.engine.progress import Tick
from jaxopf.engine.refinement import refining
from jaxopf.engine.settings import INTERIOR_POINT, Settings
from jaxopf.optimum.attempts import WARM, Attempt, Refinement, attempt_beside, attempt_from
from jaxopf.runtime.hardware import Hardware
from jaxopf.study import confine

_MAX_ROUNDS = 30
#: How many single moves a round values, and how many of the best are then paired up.
_MAX_SINGLES, _PAIRED = 24, 5
#: A relative gain below this is not worth a branch.
_BRANCHING_GAP = 1e-6
#: Branch and bound stops after so many refinements, or sooner on a large problem: the second
#: number is divided by controls times states. Neither depends on the machine, so results repeat.
_MAX_NODES, _NODE_WORK = 2000, 8_000_000
_NODES_AT_ONCE = 4
_ORIGIN = "a neighbouring setting"

Setting = tuple[int, ...]


def refine_on_steps(
    attempts: Sequence[Attempt], settings: Settings, hardware: Hardware, tick: Tick
) -> tuple[list[Refinement], list[Refinement]]:
    """Return the best discrete point for each attempt, and its continuous relaxation."""
    loose = [a._replace(model=confine.without_steps(a.model)) for a in attempts]
    relaxed = refining.run_with_retry(loose, settings, hardware)
    # The long part depends on the region alone, so the runs that chose the same one share it.
    shared: dict[tuple[int, bytes], Refinement] = {}
    best = []
    for attempt, relaxation in zip(attempts, relaxed, strict=True):
        key = attempt.region_key
        if key not in shared:
            shared[key] = _Lattice(attempt, settings, hardware).explore()
        lattice = _Lattice(attempt, settings, hardware)
        rounded = lattice.ranked(
            map(lattice.nearest, (relaxation.verdict.x, attempt.x)), relaxation
        )[0]
        leads = refining.beats(attempt.model, lattice.values[rounded], shared[key])
        best.append(lattice.descend(rounded) if leads else shared[key])
        tick(1)
    return best, relaxed


@dataclass
class _Lattice:
    """A search over the whole steps of discrete controls, which remembers what it has valued."""

    attempt: Attempt
    settings: Settings
    hardware: Hardware
    values: dict[Setting, Refinement] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.model, self.steps = self.attempt.model, self.attempt.model.controls.steps
        self.loose = confine.without_steps(self.model)

    def explore(self) -> Refinement:
        """Round the continuous relaxation, descend from there, and then branch and bound."""
        region = confine.between_steps(self.attempt.region, self.steps.lowest, self.steps.highest)
        start = self.attempt._replace(model=self.loose, region=region).from_middle()
        (root,) = refining.run_with_retry([start], self.settings, self.hardware)
        best = self.descend(self.ranked([self.nearest(root.verdict.x)], root)[0])
        is_bound = self.settings.refiner == INTERIOR_POINT and root.verdict.feasible
        return self._branch_and_bound(root, best) if is_bound else best

    def _position(self, x: np.ndarray) -> np.ndarray:
        return (x[self.steps.control] - self.steps.origin) / self.steps.size

    def nearest(self, x: np.ndarray) -> np.ndarray:
        return self._position(x).round().clip(self.steps.lowest, self.steps.highest)

    def ranked(self, settings: Iterable[np.ndarray | Setting], near: Refinement) -> list[Setting]:
        """Value the settings that are new, in one batch, and return all of them, best first."""
        wanted = list(dict.fromkeys(tuple(map(int, setting)) for setting in settings))
        new = [setting for setting in wanted if setting not in self.values]
        regions = [confine.between_steps(self.attempt.region, *np.array([s, s])) for s in new]
        attempts = [attempt_beside(self.model, fixed, near, _ORIGIN) for fixed in regions]
        self.values.update(
            zip(new, refining.run_once(attempts, self.settings, self.hardware), strict=True)
        )
        return sorted(wanted, key=lambda setting: self.values[setting].verdict.rank(self.model))

    def descend(self, here: Setting) -> Refinement:
        """Move by single steps and their combinations until none gains."""
        for _ in range(_MAX_ROUNDS):
            current = self.values[here]
            singles = self.ranked(self._downhill(here), current)
            moves = [np.subtract(single, here) for single in singles]
            gains = moves[
                : sum(
                    refining.beats(self.model, self.values[single], current) for single in singles
                )
            ]
            # Moves that gain often gain together. If none does, two may still offset each other.
            joint = (
                np.cumsum(gains, axis=0)
                if gains
                else [a + b for a, b in combinations(moves[:_PAIRED], 2)]
            )
            best = self.ranked([here, *(here + move for move in joint)], current)[0]
            if not refining.beats(self.model, self.values[best], current):
                break
            here = best
        return self.values[here]

    def _downhill(self, here: Setting) -> np.ndarray:
        """Return the single steps that do not go up the optimum's slope, steepest first."""
        sensitivity = self.values[here].sensitivity
        slope = np.zeros(len(here)) if sensitivity is None else sensitivity[self.steps.control]
        signs = np.array([[1], [-1]])
        change, moved = np.ravel(signs * np.nan_to_num(slope * self.steps.size)), signs + here
        in_range = np.ravel((moved >= self.steps.lowest) & (moved <= self.steps.highest))
        usable = np.flatnonzero(in_range & (change <= 0))
        side, device = np.divmod(usable[np.argsort(change[usable])[:_MAX_SINGLES]], len(here))
        return here + signs[side] * (np.arange(len(here)) == device[:, None])

    def _branch_and_bound(self, root: Refinement, best: Refinement) -> Refinement:
        """Find gains that lie many steps away, as between parallel transformers.

        The lowest bound goes first, and is split on the device whose rounding has cost most so far.
        """
        network, order = self.model.network, count()
        work = self.model.n_controls * 2 * network.work
        budget = min(_MAX_NODES, _NODE_WORK // work)
        cost, splits = np.zeros((2, len(self.steps.control)))
        waiting = [
            (
                root.verdict.objective(self.model),
                next(order),
                self.steps.lowest,
                self.steps.highest,
                root,
            )
        ]
        while (
            waiting
            and budget > 0
            and refining.beats(self.model, waiting[0][-1], best, _BRANCHING_GAP)
        ):
            children, parents = [], []
            for bound, _, low, high, node in [
                heapq.heappop(waiting) for _ in waiting[:_NODES_AT_ONCE]
            ]:
                position = self._position(node.verdict.x)
                distance = np.abs(position - position.round())
                if distance.max() < 1e-3:
                    leaf = self.values[self.ranked([position.round()], node)[0]]
                    best, budget = refining.better_of(self.model, best, leaf), budget - 1
                    continue
                expected = np.where(splits > 0, cost / splits.clip(1), 1e30) * distance**2
                device = np.where(distance < 1e-3, -np.inf, expected).argmax()
                split = np.arange(len(low)) == device
                children += [
                    (low, np.where(split, np.floor(position), high), node),
                    (np.where(split, np.ceil(position), low), high, node),
                ]
                parents.append((bound, device, distance[device]))
            attempts = [
                attempt_from(
                    self.loose,
                    confine.between_steps(self.attempt.region, low, high),
                    node.verdict,
                    WARM,
                )._replace(watched=node.watched)
                for low, high, node in children
            ]
            nodes = refining.run_once(attempts, self.settings, self.hardware)
            budget -= len(nodes)
            bounds = [
                r.verdict.objective(self.model) if r.verdict.feasible else np.inf for r in nodes
            ]
            for k, (bound, device, distance) in enumerate(parents):
                cost[device] += (
                    min(min(bounds[2 * k : 2 * k + 2]) - bound, abs(bound)) / distance**2
                )
                splits[device] += 1
            for (low, high, _), bound, node in zip(children, bounds, nodes, strict=True):
                if refining.beats(self.model, node, best, _BRANCHING_GAP) and node.verdict.feasible:
                    heapq.heappush(waiting, (bound, next(order), low, high, node))
        return best
