"""Compute rows of a sweep. A row depends on its scenario and run alone, never on its batch."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from jaxopf.answers.tables import Columns
from jaxopf.engine.pipeline import optimize, sized_for
from jaxopf.engine.searching import Task
from jaxopf.engine.settings import INTERIOR_POINT, Settings
from jaxopf.io.sweep_folder import Rows
from jaxopf.jobs.resumable.work import BatchRows, Code
from jaxopf.jobs.sweeps import batching, fixed_solution, row_columns
from jaxopf.jobs.sweeps.fixed_solution import FixedUnderLoads
from jaxopf.jobs.sweeps.plan import Order
from jaxopf.jobs.sweeps.scenario_study import ScenarioStudies
from jaxopf.model.terms import available_terms
from jaxopf.runtime.hardware import Hardware
from jaxopf.study.definition import Study


@dataclass(frozen=True)
class Job:
    """What all rows of a sweep share, and how a batch of them is computed."""

    code: Code
    #: The generator rows that some scenario switches off.
    stoppable: np.ndarray
    states: bool
    rows: int
    #: Whether `FixedUnderLoads` takes the rows that it can. That is for the whole sweep to say.
    batches_loads: bool = False
    _ready: dict[tuple[str, int], Settings] = field(default_factory=dict)

    @property
    def study(self) -> Study:
        return self.code.study

    @property
    def methods(self) -> dict[tuple[str, int], Settings]:
        return self.code.methods

    @property
    def codes(self) -> list[Code]:
        return [self.code]

    @cached_property
    def studies(self) -> ScenarioStudies:
        return ScenarioStudies(self.study, self.stoppable)

    def batch_rows(self, hardware: Hardware) -> BatchRows:
        return batching.sweep_batch_rows(self.study, next(iter(self.methods.values())), hardware)

    def settings(self, method: tuple[str, int], hardware: Hardware) -> Settings:
        """Return a method's settings. With no search, the study's optimum is the warm start.

        That saves a quarter of the iterations. Every worker finds the same start, so rows stay
        independent of how they are shared out.
        """
        if method not in self._ready:
            settings = self.methods[method]
            if settings.refiner == INTERIOR_POINT and not (
                settings.generations or len(settings.start) or self.study.has_choices
            ):
                (nominal,) = optimize([Task(self.study, 0)], settings, hardware)
                if nominal.status == "optimal":
                    settings = replace(settings, start=nominal.final.x[None])
            self._ready[method] = settings
        return self._ready[method]

    def compute(self, orders: Sequence[Order], hardware: Hardware) -> Rows:
        """Compute these rows, in groups that share a method and a shape."""
        hardware = replace(hardware, in_bulk=not next(iter(self.methods.values())).generations)
        hardware = sized_for(hardware, self.study, self.rows)
        results = row_columns.before_solving(self.study, orders)
        states = row_columns.StateColumns(self.study.grid, orders) if self.states else None
        studies: dict[int, Study | str] = {}
        groups: dict[tuple[tuple[str, int], Hashable], dict[int, Task]] = defaultdict(dict)
        for row in self._fill_fixed_rows(orders, results, hardware):
            scenario, run = orders[row]
            if scenario.number not in studies:
                studies[scenario.number] = self.studies.study_or_reason(scenario)
            if isinstance(study := studies[scenario.number], str):
                results["reason"][row] = study
            else:
                groups[scenario.method, _shape(study)][row] = Task(study, run)
        for (method, _), members in groups.items():
            tasks, settings = list(members.values()), self.settings(method, hardware)
            start = _controls_by_name(settings.start, self.study, tasks[0].study)
            if settings.fixed:
                of_tasks = [task.study for task in tasks]
                outcomes = fixed_solution.outcomes(self.study, of_tasks, start[0], hardware)
                broken = results.setdefault("broken_limits", np.full(len(orders), None, object))
                broken[list(members)] = list(map(fixed_solution.broken_limits, of_tasks, outcomes))
            else:
                outcomes = optimize(tasks, replace(settings, start=start), hardware)
            columns = row_columns.of_outcomes(self.study, tasks, outcomes)
            _fill(results, np.array(list(members)), columns)
            if states:
                for row, task, outcome in zip(members, tasks, outcomes, strict=True):
                    states.fill(row, task.study, outcome)
        return Rows(results, states.columns(results) if states else {})

    def _fill_fixed_rows(
        self, orders: Sequence[Order], results: Columns, hardware: Hardware
    ) -> list[int]:
        """Fill the rows of a fixed solution that differ only in loads, and return the rest."""
        settings, is_left = next(iter(self.methods.values())), np.ones(len(orders), bool)
        groups: dict[Study | str, list[int]] = defaultdict(list)
        for row, (scenario, _) in enumerate(orders if self.batches_loads else ()):
            if scenario.available is None or (scenario.available == 1).all():
                groups[self.studies.but_for_loads(scenario)].append(row)
        for study, rows in groups.items():
            if isinstance(study, Study):
                loads = [orders[row][0].load for row in rows]
                is_judged, columns = FixedUnderLoads(study, settings.start[0]).columns(
                    loads, hardware
                )
                _fill(results, done := np.array(rows)[is_judged], columns)
                is_left[done] = False
        return list(np.flatnonzero(is_left).tolist())


def _fill(results: Columns, rows: np.ndarray, columns: Columns) -> None:
    count = len(results["scenario"])
    for name, values in columns.items():
        if name not in results:
            results[name] = np.full(count, None if values.dtype == object else np.nan)
        results[name][rows] = values


def _shape(study: Study) -> Hashable:
    """Return a key that is equal for the studies of one sweep that can share a batch."""
    units = study.structure.slack_units, study.structure.pg_units
    terms = study.model.weights, available_terms(study.model)
    return *(rows.tobytes() for rows in units), *map(tuple, terms)


def _controls_by_name(x: np.ndarray, given_for: Study, wanted_for: Study) -> np.ndarray:
    """Rearrange [candidates, controls] for a study with another slack."""
    known = dict(zip(given_for.structure.names(given_for.grid), x.T, strict=True))
    names = wanted_for.structure.names(wanted_for.grid)
    return np.column_stack([known.get(name, np.zeros(len(x))) for name in names])
