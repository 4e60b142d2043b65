"""A sweep's axes, and the scenario that each index in their product stands for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxopf.engine.settings import Settings
from jaxopf.errors import InputError
from jaxopf.grid import columns as col
from jaxopf.io.sweep_manifest import PROBABILITY, WEIGHT_PREFIX
from jaxopf.model.terms import available_terms
from jaxopf.study.definition import Study
from jaxopf.study.keys.rows import running_branches
from jaxopf.study.keys.spec import MAX_SWEEP_ROWS, Axes
from jaxopf.study.objective import parse_objective
from jaxopf.study.scenario_table import ScenarioTable

#: A value on an axis. Its type goes by the axis's name, which a type checker cannot follow.
Level: TypeAlias = Any


class Scenario(NamedTuple):
    """One combination of a sweep's axes: all that a worker needs beside the study."""

    number: int
    #: The columns that name it in the results.
    labels: dict[str, Level]
    #: [buses, 2] in MW and MVAr.
    load: np.ndarray
    #: The share of each unit's Pmax that is available; None if all of it is.
    available: np.ndarray | None
    #: The branch row that is out, counted from 1, or 0.
    outage: int
    weights: dict[str, float]
    #: The algorithm's name and the population.
    method: tuple[str, int]
    #: In a study with periods, what each bus's load is multiplied by in all of them.
    factors: np.ndarray | None = None


#: A scenario and a run's number: one row to compute.
Order = tuple[Scenario, int]


@dataclass(frozen=True)
class Plan:
    """A sweep's study, axes and methods, from which any scenario can be built by its number."""

    study: Study
    axes: Axes
    table: ScenarioTable | None
    methods: dict[tuple[str, int], Settings]
    #: Each axis's values. The last varies fastest, so that neighbours share a compile.
    levels: dict[str, Sequence[Level]]

    @staticmethod
    def build(
        study: Study, axes: Axes, table: ScenarioTable | None, methods: Sequence[Settings]
    ) -> "Plan":
        if len(stoppable := stoppable_units(table)):
            study = study.with_stoppable(stoppable)
        if axes.outages == "all":
            outages = tuple((np.flatnonzero(study.grid.branch_on) + 1).tolist())
        else:
            outages = axes.outages
            running_branches(study.grid, (row for row in outages if row), "outages")
        optional: dict[str, Sequence[Level]] = {
            "minimised": axes.objectives,
            **{WEIGHT_PREFIX + term: values for term, values in axes.weights.items()},
            "outage": outages,
            "table_row": range(1, len(table.labels) + 1) if table else (),
            "load_sample": range(axes.random_loads),
        }
        levels: dict[str, Sequence[Level]] = {
            "algorithm": tuple(dict.fromkeys(settings.algorithm_name for settings in methods)),
            "population": tuple(dict.fromkeys(settings.population for settings in methods)),
            **{name: values for name, values in optional.items() if len(values)},
            "load_scale": axes.load_scale or (1.0,),
        }
        plan = Plan(
            study, axes, table, {(s.algorithm_name, s.population): s for s in methods}, levels
        )
        if plan.rows > MAX_SWEEP_ROWS:
            raise InputError(
                f"The sweep has {plan.rows:,} rows, over the limit of {MAX_SWEEP_ROWS:,}."
            )
        for objective in axes.objectives or (study.spec.objective,):  # fail before any work
            plan._weights(objective, tuple(values[0] for values in axes.weights.values() if values))
        return plan

    @property
    def settings(self) -> Settings:
        """What all methods share."""
        return next(iter(self.methods.values()))

    @property
    def rows(self) -> int:
        return math.prod(map(len, self.levels.values())) * self.settings.runs

    @cached_property
    def _weights(self) -> Callable[[str | None, tuple[float, ...]], dict[str, float]]:
        """Read an objective, with a level of each weight axis, once for all its scenarios."""

        @lru_cache(maxsize=1)
        def weights(objective: str | None, levels: tuple[float, ...]) -> dict[str, float]:
            base = self.study.weights
            if objective is not None:
                base = parse_objective(objective, available_terms(self.study.model))
            terms = (axis.removeprefix(WEIGHT_PREFIX) for axis in self._weight_axes)
            return self.study.weighted(base | dict(zip(terms, levels, strict=True))).weights

        return weights

    @cached_property
    def _weight_axes(self) -> list[str]:
        return [axis for axis in self.levels if axis.startswith(WEIGHT_PREFIX)]

    def scenario(self, number: int) -> Scenario:
        """Build the scenario at this index in the product of the axes."""
        labels, rest = {}, number
        for axis, values in reversed(self.levels.items()):
            rest, place = divmod(rest, len(values))
            labels[axis] = values[place]
        labels = {axis: labels[axis] for axis in self.levels}
        load, available = self.study.grid.bus[:, col.PD : col.QD + 1], None
        if self.table:
            row = labels["table_row"] - 1
            labels["label"] = self.table.labels[row]
            if self.table.probability is not None:
                labels[PROBABILITY] = float(self.table.probability[row])
            load = self.table.loads(load, np.array([row]))[0]
            available = np.ones(len(self.study.grid.gen))
            available[self.table.available.rows] = self.table.available.values[row]
        spread = np.ones((len(load), 1))
        if "load_sample" in labels:
            draws = np.random.default_rng([self.settings.seed, labels["load_sample"], 1])
            spread = 1 + self.axes.load_spread * draws.uniform(-1, 1, (len(load), 1))
        method = labels["algorithm"], labels["population"]
        load = load * spread * labels["load_scale"]
        if self.table:
            labels["load_scale"] *= float(self.table.load_scale[row])
        weights = self._weights(
            labels.get("minimised"), tuple(labels[axis] for axis in self._weight_axes)
        )
        factors = spread[:, 0] * labels["load_scale"] if self.study.timeline else None
        outage = labels.get("outage", 0)
        return Scenario(number, labels, load, available, outage, weights, method, factors)


def stoppable_units(table: ScenarioTable | None) -> np.ndarray:
    """Return the generator rows that some scenario switches off."""
    if table is None:
        return np.zeros(0, int)
    return table.available.rows[(table.available.values == 0).any(0)]
