"""Search, judge and refine many tasks of one shape. Each refined point is judged afresh."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxopf.engine import judging, progress
from jaxopf.engine.judging import verdicts, verdicts_with_pivoting
from jaxopf.engine.refinement import refining
from jaxopf.engine.refinement.banks import refine_banks
from jaxopf.engine.refinement.sites import refine_on_sites
from jaxopf.engine.refinement.steps import refine_on_steps
from jaxopf.engine.searching import Task, search
from jaxopf.engine.settings import INTERIOR_POINT, Settings
from jaxopf.model.model import Model
from jaxopf.model.verdict import Verdict
from jaxopf.optimum.attempts import COLD, SIMILAR, WARM, Attempt, Refinement, attempt_from
from jaxopf.runtime.hardware import Hardware, core_count
from jaxopf.study import confine
from jaxopf.study.definition import Study

_SAME_POINT_PU = 1e-6
#: The most buses of a small job, counted in every topology: of one task, and of all. Unoptimized
#: code then costs the job a second at most.
_SMALL_BUSES, _SMALL_JOB_BUSES = 300, 6000


class Outcome(NamedTuple):
    """What one task's search and refinement reached."""

    #: What the search reached, or with no generations the starting point.
    searched: Verdict
    #: [generations + 1, 3]: best fitness, its objective, and the best feasible objective.
    history: np.ndarray = np.zeros((0, 3))
    refinement: Refinement | None = None
    #: With discrete controls, the optimum that ignores their steps.
    relaxed: Refinement | None = None
    #: Whether refinement found a point at least as good as the one it was given.
    accepted: bool = False
    #: Why the search ended before its budget did, and whatever else hindered it.
    note: str = ""
    ended_early: bool = False

    @property
    def final(self) -> Verdict:
        return self.refinement.verdict if self.refinement and self.accepted else self.searched

    @property
    def status(self) -> str:
        if not self.final.converged.all():
            return "diverged"
        if not self.final.feasible:
            return "infeasible"
        return "optimal" if self._is_certified else "feasible"

    @property
    def _is_certified(self) -> bool:
        """Whether the refiner certified the final point as a local optimum.

        A start that was the optimum already may beat the refiner's copy of it by rounding.
        """
        if not (self.refinement and self.refinement.status == "optimal"):
            return False
        optimum = self.refinement.verdict
        is_same = optimum.feasible and np.abs(optimum.x - self.searched.x).max() < _SAME_POINT_PU
        return self.accepted or bool(is_same)


def sized_for(hardware: Hardware, study: Study, tasks: int) -> Hardware:
    """Choose unoptimized code, which compiles faster, if a job of so many tasks is small.

    A study with discrete choices is never small, as it refines hundreds of times.
    """
    buses = study.model.network.work
    is_small = buses <= _SMALL_BUSES and buses * tasks <= _SMALL_JOB_BUSES
    return replace(hardware, unoptimized_code=is_small and not (hardware.wide or study.has_choices))


def optimize(
    tasks: Sequence[Task], settings: Settings, hardware: Hardware, show: bool = False
) -> list[Outcome]:
    """Search, check and refine each task, and return its outcome."""
    studies = [task.study for task in tasks]
    compile_ahead(studies[0].model, len(tasks), settings, hardware)
    with progress.bar(show, "Searching", len(tasks) * bool(settings.generations)) as tick:
        searches = search(tasks, settings, hardware, tick)
        judged = _judge(studies, [searched.x for searched in searches], settings, hardware)
    marks = settings.population * np.arange(
        1, settings.generations + 2 if settings.generations else 1
    )
    outcomes = [
        Outcome(
            verdict,
            searched.after(marks),
            note=searched.note,
            ended_early=0 < searched.used < settings.budget,
        )
        for verdict, searched in zip(judged, searches, strict=True)
    ]
    if not settings.refiner:
        return outcomes
    given = 0 if settings.generations else len(settings.start)
    barriers = [SIMILAR if task.run < given else COLD for task in tasks]
    with progress.bar(show, "Refining", len(tasks)) as tick:
        return refined(studies, outcomes, barriers, settings, hardware, tick)


def compile_ahead(model: Model, count: int, settings: Settings, hardware: Hardware) -> None:
    """Give spare cores the later stages' programs, in the order of their use.

    An optimized refiner takes so long that it gets a single spare core to itself.
    """
    searches = bool(settings.generations)
    if searches and (core_count() > 2 or hardware.unoptimized_code or not settings.refiner):
        judging.compile_ahead(model, count, hardware)
    refining.compile_ahead(model, count + searches, settings, hardware)  # with its restart


def _judge(
    studies: Sequence[Study], points: Sequence[np.ndarray], settings: Settings, hardware: Hardware
) -> list[Verdict]:
    """Check each point with a fresh power flow. Only searched points get the pivoting fallback."""
    if settings.generations:
        return verdicts_with_pivoting(studies, points, hardware)
    return verdicts([study.model for study in studies], points, hardware)


def refined(
    studies: Sequence[Study],
    outcomes: Sequence[Outcome],
    barriers: Sequence[float],
    settings: Settings,
    hardware: Hardware,
    tick: progress.Tick,
    explores: bool = True,
) -> list[Outcome]:
    """Refine each searched point, by the method that suits the study's sites and steps.

    Without `explores`, sites move only downhill from where they are.
    """
    attempts = [
        attempt_from(
            study.model,
            confine.within_pieces(study, outcome.searched.pg),
            outcome.searched,
            barrier,
        )
        for study, outcome, barrier in zip(studies, outcomes, barriers, strict=True)
    ]
    relaxed: Sequence[Refinement | None] = [None] * len(attempts)
    has_steps, has_sites = (group in studies[0].model.bands for group in ("step", "site"))
    if has_sites:
        tick = progress.scaled(tick, 1 / (1 + has_steps))
        refinements = refine_on_sites(attempts, settings, hardware, tick, explores)
        if has_steps:
            refinements, relaxed = refine_on_steps(
                list(map(_sited, attempts, refinements)), settings, hardware, tick
            )
            refinements = refine_banks(attempts, refinements, settings, hardware, explores)
    elif has_steps:
        refinements, relaxed = refine_on_steps(attempts, settings, hardware, tick)
    elif settings.refiner == INTERIOR_POINT and len(outcomes[0].history):
        refinements = refining.with_restart(attempts, settings, hardware, tick)
    else:
        refinements = refining.run_with_retry(attempts, settings, hardware, tick)
    return [
        outcome._replace(
            refinement=new,
            relaxed=loose,
            accepted=new.verdict.rank(s.model) <= outcome.searched.rank(s.model),
        )
        for s, outcome, new, loose in zip(studies, outcomes, refinements, relaxed, strict=True)
    ]


def _sited(attempt: Attempt, refinement: Refinement) -> Attempt:
    """Return a warm start from a refinement, with the sites fixed where it put them."""
    region = confine.at_sites(attempt.region, refinement.verdict.x)
    return attempt_from(attempt.model, region, refinement.verdict, WARM)._replace(
        origin=refinement.origin
    )
