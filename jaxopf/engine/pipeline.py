"""Search, judge, refine and judge again, for many tasks of one shape."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxopf.engine import progress, refining
from jaxopf.engine.discrete import refine_on_steps
from jaxopf.engine.judging import thorough_verdicts, verdicts
from jaxopf.engine.refining import Refinement
from jaxopf.engine.searching import Task, search
from jaxopf.engine.settings import INTERIOR_POINT, Settings
from jaxopf.model.controls import repair
from jaxopf.model.verdict import Verdict
from jaxopf.runtime.hardware import Hardware
from jaxopf.study import confine
from jaxopf.study.definition import Study


class Outcome(NamedTuple):
    #: What the search reached, or with no generations the starting point.
    searched: Verdict
    history: np.ndarray
    refinement: Refinement | None = None
    #: With discrete controls, the optimum that ignores their steps.
    relaxed: Refinement | None = None
    #: Whether refinement found a point at least as good as the one it was given.
    accepted: bool = False

    @property
    def final(self) -> Verdict:
        return self.refinement.verdict if self.refinement and self.accepted else self.searched

    @property
    def status(self) -> str:
        if not self.final.converged.all():
            return "diverged"
        if not self.final.feasible:
            return "infeasible"
        certified = self.refinement and self.accepted and self.refinement.status == "optimal"
        return "optimal" if certified else "feasible"


def optimize(
    tasks: Sequence[Task], settings: Settings, hardware: Hardware, show: bool = False
) -> list[Outcome]:
    studies = [task.study for task in tasks]
    refining.compile_ahead(studies[0].model, settings, hardware)
    if settings.generations:
        with progress.bar(show, "Searching", len(tasks) * (settings.generations + 1)) as tick:
            found = search(tasks, settings, hardware, tick)
            searched = thorough_verdicts(studies, [each.x for each in found], hardware)
        histories = [each.history for each in found]
    else:
        starts = [_starting_point(task, settings, hardware) for task in tasks]
        searched = verdicts([study.model for study in studies], starts, hardware)
        histories = [np.zeros((0, 3))] * len(tasks)
    outcomes = [Outcome(*pair) for pair in zip(searched, histories, strict=True)]
    if not settings.refiner:
        return outcomes
    with progress.bar(show, "Refining", len(tasks)) as tick:
        given = 0 if settings.generations else len(settings.start)
        barriers = [refining.SIMILAR if task.run < given else refining.COLD for task in tasks]
        return refined(studies, outcomes, barriers, settings, hardware, tick)


def refined(
    studies: Sequence[Study],
    outcomes: Sequence[Outcome],
    barriers: Sequence[float],
    settings: Settings,
    hardware: Hardware,
    tick: progress.Tick,
) -> list[Outcome]:
    attempts = [
        refining.attempt_from(
            study.model, confine.within_pieces(study, each.searched.pg), each.searched, barrier
        )
        for study, each, barrier in zip(studies, outcomes, barriers, strict=True)
    ]
    relaxed: Sequence[Refinement | None] = [None] * len(attempts)
    if "step" in studies[0].model.bands:
        found, relaxed = refine_on_steps(attempts, settings, hardware, tick)
    elif settings.refiner == INTERIOR_POINT and len(outcomes[0].history):
        found = refining.with_second_opinion(attempts, settings, hardware, tick)
    else:
        found = refining.dependable(attempts, settings, hardware, tick)
    return [
        Outcome(
            each.searched,
            each.history,
            new,
            loose,
            new.verdict.rank(s.model) <= each.searched.rank(s.model),
        )
        for s, each, new, loose in zip(studies, outcomes, found, relaxed, strict=True)
    ]


def _starting_point(task: Task, settings: Settings, hardware: Hardware) -> np.ndarray:
    """With no search: the user's starts, or the middle of the ranges; then random points."""
    controls = task.study.model.controls
    if task.run < len(settings.start):
        x = settings.start[task.run].clip(controls.lower, controls.upper)
    elif task.run == 0:
        x = (controls.lower + controls.upper) / 2
    else:
        x = np.random.default_rng([settings.seed, task.run]).uniform(controls.lower, controls.upper)
    if len(controls.steps.control) or len(controls.zones.unit):
        (rows,) = hardware.map(
            lambda lane, *both: lane.call(repair, *both), [(controls, x[None])], 1
        )
        x = rows[0]
    return x
