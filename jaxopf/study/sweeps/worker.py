"""Compute rows of a sweep. A row depends on its scenario and run alone, never on its batch."""

import pickle
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from jaxopf.grid import columns as col
from jaxopf.problem.definition import Study
from jaxopf.problem.overlay import split_reason
from jaxopf.runtime.hardware import Hardware, select
from jaxopf.study import describe, findings
from jaxopf.study.pipeline import Outcome, optimize
from jaxopf.study.searching import Task
from jaxopf.study.settings import INTERIOR_POINT, Settings
from jaxopf.study.sweeps.plan import Scenario

Row = dict[str, Any]
#: A scenario and a run's number.
Order = tuple[Scenario, int]


@dataclass(frozen=True)
class Job:
    """What all rows share."""

    study: Study
    methods: dict[tuple[str, int], Settings]
    _ready: dict[tuple[str, int], Settings] = field(default_factory=dict)

    def settings(self, method: tuple[str, int], hardware: Hardware) -> Settings:
        """With no search, start from the optimum of the study itself: a quarter fewer iterations.

        Every worker finds that same start, so rows stay independent of how they are shared out.
        """
        if method not in self._ready:
            settings, model = self.methods[method], self.study.model
            is_rough = {"step", "zone"} & model.bands.keys() or (
                model.active_cost and len(model.active_cost.breaks)
            )
            if settings.refiner == INTERIOR_POINT and not (
                settings.generations or len(settings.start) or is_rough
            ):
                (nominal,) = optimize([Task(self.study, 0)], settings, hardware)
                if nominal.status == "optimal":
                    settings = replace(settings, start=nominal.final.x[None])
            self._ready[method] = settings
        return self._ready[method]


def compute(job: Job, orders: Sequence[Order], hardware: Hardware) -> list[Row]:
    rows = [
        {"scenario": scenario.number, "run": run, **scenario.labels} for scenario, run in orders
    ]
    studies: dict[int, Study | str] = {}
    groups: dict[Any, list[tuple[Row, Task]]] = defaultdict(list)
    for row, (scenario, run) in zip(rows, orders, strict=True):
        if scenario.number not in studies:
            studies[scenario.number] = _study_or_reason(job.study, scenario)
        if isinstance(study := studies[scenario.number], str):
            row |= {
                "feasible": False,
                "search_feasible": False,
                "status": "islanded",
                "reason": study,
                "iterations": 0,
            }
        else:
            groups[scenario.method, tuple(scenario.weights)].append((row, Task(study, run)))
    for (method, _), members in groups.items():
        outcomes = optimize([task for _, task in members], job.settings(method, hardware), hardware)
        for (row, task), outcome in zip(members, outcomes, strict=True):
            row |= _figures(task.study, outcome)
    return rows


def compute_remotely(pickled_job: bytes, device: str, orders: Sequence[Order]) -> list[Row]:
    """One Dask task. It takes one core, since a Dask worker runs a task on each of its threads."""
    hardware = select(device)
    return compute(
        _unpickled(pickled_job),
        orders,
        hardware if hardware.wide else Hardware(hardware.devices[:1]),
    )


@lru_cache(maxsize=2)
def _unpickled(pickled_job: bytes) -> Job:
    """Unpickling once keeps the identity of users' functions, and so their compiled programs."""
    job: Job = pickle.loads(pickled_job)
    return job


def _study_or_reason(study: Study, scenario: Scenario) -> Study | str:
    bus, gen, branch = (
        table.copy() for table in (study.grid.bus, study.grid.gen, study.grid.branch)
    )
    bus[:, [col.PD, col.QD]] = scenario.load
    if scenario.available is not None:
        gen[:, col.GEN_STATUS] *= scenario.available > 0
        gen[:, col.PMAX] *= np.where(scenario.available > 0, scenario.available, 1.0)
        gen[:, col.PMIN] = np.minimum(gen[:, col.PMIN], gen[:, col.PMAX])
    if scenario.outage:
        lost = scenario.outage - 1
        for outages in ([lost], *([lost, row] for row in study.structure.secured if row != lost)):
            if reason := split_reason(study.grid, outages):
                return reason
        branch[lost, col.BR_STATUS] = 0
    return study.weighted(scenario.weights).varied(
        replace(study.grid, bus=bus, gen=gen, branch=branch)
    )


def _figures(study: Study, outcome: Outcome) -> Row:
    structure = study.structure
    controls = outcome.final.x * structure.engineering_scale(study.grid)
    figures = {
        **describe.run(study, outcome),
        "reason": findings.reason(study, outcome.final),
        "search_fitness": outcome.history[-1, 0] if len(outcome.history) else None,
        **describe.metrics(study, outcome.final),
    }
    known = {
        k: None if isinstance(v, float) and not np.isfinite(v) else v for k, v in figures.items()
    }
    return known | dict(zip(structure.names(study.grid, True), controls.tolist(), strict=True))
