"""The answer of `sweep`: its table, statistics by group, and tests between algorithms."""

import math
import re
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxopf.answers.record import Record
from jaxopf.answers.summary import Summary
from jaxopf.answers.sweeps import limits, significance
from jaxopf.answers.sweeps.summary import summarise
from jaxopf.answers.sweeps.weights import mean_and_deviation
from jaxopf.errors import InputError
from jaxopf.io.sweep_folder import SweepFolder
from jaxopf.io.sweep_manifest import (
    ENERGY_COLUMNS,
    LOAD_COLUMNS,
    PROBABILITY,
    WEIGHT_PREFIX,
    Manifest,
)
from jaxopf.io.tables.shown_units import Units

_METHOD_AXES = ("algorithm", "population", "minimised")
_MOST_GROUPS = 24
_OUTCOMES = (
    "objective",
    "feasible",
    "status",
    "reason",
    "search_objective",
    "search_feasible",
    "search_fitness",
)
#: Each statistic that is a mean, and its column.
_MEANS = {
    "feasible_share": "feasible",
    "mean": "kept",
    "search_feasible_share": "search_feasible",
    "search_mean": "searched",
}
_UNIT_COLUMN = re.compile(r"(pg|dg_p)_\d+(_unit\d+)?_mw")


class Sweep(Record[Manifest]):
    """A sweep folder as it stood when first read. It may be unfinished."""

    def __init__(self, manifest: Manifest, folder: Path) -> None:
        super().__init__(manifest)
        self._folder = SweepFolder(folder, manifest)

    @property
    def name(self) -> str:
        return self._content.provenance.case

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each scenario and run."""
        return self._folder.table().to_pandas()

    @cached_property
    def states(self) -> pd.DataFrame:
        """For each row of `table`: voltages, prices, loads, generation and flows."""
        if not self._content.states:
            raise InputError(
                "This sweep stores no states. Run it into another folder with --states, or "
                "states=True."
            )
        rows = self.table.scenario * self._runs + self.table.run
        return self._folder.states((rows // self._content.part_rows).unique().tolist()).to_pandas()

    @cached_property
    def _outcomes(self) -> pd.DataFrame:
        """The table without its many control columns, of which it keeps the total generation."""
        manifest, units = self._content, self._unit_columns
        wanted = ["scenario", "run", *manifest.axes, "label", *_OUTCOMES, "cost", "loss"]
        if manifest.slack_columns is not None:
            wanted += [*self._load_columns, *manifest.slack_columns]
        wanted += [PROBABILITY] * self._is_weighted
        names = [name for name in wanted if name in manifest.columns]
        tables, generation = [], []
        for part in self._folder.sound_parts():
            tables.append(part.select(names))
            generation.append(sum(part[name].to_numpy() for name in units))
        rows = pa.concat_tables(tables).to_pandas()
        return rows.assign(generation_mw=np.concatenate(generation)) if units else rows

    @property
    def _load_columns(self) -> tuple[str, str]:
        return ENERGY_COLUMNS if self._units.over_time else LOAD_COLUMNS

    @property
    def _is_weighted(self) -> bool:
        """A user's term of that name has its column after the outcomes, and not before."""
        names = list(self._content.columns)
        return PROBABILITY in names[: names.index("objective")] and "table_row" in self._varied

    @cached_property
    def _unit_columns(self) -> list[str]:
        """Those of every unit's P; none if the slack's is not stored."""
        columns = self._content.columns if self._content.slack_columns else ()
        return list(filter(_UNIT_COLUMN.fullmatch, columns))

    @cached_property
    def _labels(self) -> dict[int, str]:
        """The user's label for each row of the scenario table; empty if it has no labels."""
        if "table_row" not in self._content.axes:
            return {}
        firsts = self._outcomes.drop_duplicates("table_row")
        labels = dict(zip(firsts.table_row, firsts.label, strict=True))
        return labels if any(labels.values()) else {}

    @property
    def _units(self) -> Units:
        return Units.of(self._content.provenance)

    @property
    def _runs(self) -> int:
        return self._content.rows // math.prod(self._content.axes.values())

    @property
    def _has_search(self) -> bool:
        return bool(self._content.specification.settings["generations"])

    @property
    def complete(self) -> bool:
        return bool(len(self._outcomes) == self._content.rows)

    @property
    def feasible(self) -> bool:
        """Whether the sweep is complete and every row is feasible."""
        return self.complete and bool(self._outcomes.feasible.all())

    @property
    def _varied(self) -> list[str]:
        return [axis for axis, size in self._content.axes.items() if size > 1]

    @property
    def _methods(self) -> list[str]:
        """The varied axes that say how a scenario is solved, and not which one."""
        return [a for a in self._varied if a in _METHOD_AXES or a.startswith(WEIGHT_PREFIX)]

    @cached_property
    def _best_runs(self) -> pd.DataFrame:
        """The feasible row with the least objective, for each scenario that has one."""
        feasible = self._outcomes[self._outcomes.feasible]
        return feasible.sort_values(["scenario", "objective"]).drop_duplicates("scenario")

    def _level(self, axis: str) -> pd.Series:
        """Each row's place on an axis. The load_scale column also holds the table's factor."""
        if axis != "load_scale":
            return self._outcomes[axis]
        levels = np.array(self._content.specification.axes[axis])
        level = levels[self._outcomes.scenario.to_numpy() % len(levels)]  # the fastest axis
        is_applied = (level == self._outcomes[axis]).all()
        return pd.Series(level, name=axis if is_applied else "load_scale_axis")

    def statistics(self, by: str | list[str] | None = None) -> pd.DataFrame:
        """Statistics of the objective over each group's feasible rows, with their share.

        By default the groups are those of the algorithm, population and objective axes, or failing
        those of another short axis. Shares, means and deviations go by the scenarios'
        probabilities, if their table has any.
        """
        if by is None:
            rows, groups = self._outcomes, [self._level(axis) for axis in self._default_groups]
        else:
            groups = [by] if isinstance(by, str) else by
            rows = self._outcomes if set(groups) <= set(self._outcomes) else self.table
        rows = rows.assign(
            kept=rows.objective.where(rows.feasible),
            searched=rows.search_objective.where(rows.search_feasible),
        )
        table = rows.groupby(groups).agg(
            rows=("feasible", "size"),
            feasible_share=("feasible", "mean"),
            best=("kept", "min"),
            mean=("kept", "mean"),
            worst=("kept", "max"),
            std=("kept", "std"),
            search_feasible_share=("search_feasible", "mean"),
            search_mean=("searched", "mean"),
        )
        if self._is_weighted:
            keys = [rows[key] if isinstance(key, str) else key for key in groups]
            for name, column in _MEANS.items():
                values = rows[column].astype(float)
                table[name], deviation = mean_and_deviation(values, rows[PROBABILITY], keys)
                if name == "mean":
                    table["std"] = deviation
        return table

    @property
    def _is_fixed(self) -> bool:
        return "broken_limits" in self._content.columns

    @cached_property
    def limits(self) -> pd.DataFrame:
        """For a fixed solution: each limit that breaks, how often, and by how much in its unit."""
        if not self._is_fixed:
            raise InputError("Only a sweep of a fixed solution lists its broken limits.")
        names = ["scenario", "broken_limits", *[PROBABILITY] * self._is_weighted]
        return limits.broken_limits(self._folder.table(names).to_pandas())

    @property
    def _default_groups(self) -> list[str]:
        short = [axis for axis in self._varied if self._content.axes[axis] <= _MOST_GROUPS]
        return self._methods or short[:1] or ["algorithm"]

    @property
    def _shared_scenario(self) -> pd.Series:
        """Each row's scenario, numbered alike for every algorithm, which is the slowest axis."""
        sizes = self._content.axes
        return self._outcomes.scenario % (math.prod(sizes.values()) // sizes["algorithm"])

    @cached_property
    def _paired_fitness(self) -> pd.DataFrame:
        """A column for each algorithm, over the scenarios and runs that all of them have."""
        rows = self._outcomes.assign(scenario=self._shared_scenario)
        return rows.pivot_table("search_fitness", ["scenario", "run"], "algorithm").dropna()

    @cached_property
    def tests(self) -> pd.DataFrame:
        """Wilcoxon tests between each two algorithms, and Friedman's test over three or more.

        They compare `search_fitness`: refinement would hide the differences, and the objective
        alone would reward breaking limits. Each run gives one pair, however many scenarios there
        are. `lower` names an algorithm only where p is below 0.05.
        """
        return significance.compare(self._paired_fitness)

    @cached_property
    def _totals(self) -> pd.DataFrame:
        """Sums over feasible scenarios, each by its best run. Alternatives get a line each.

        A scenario table's rows follow one another, so beside it every other axis is an alternative.
        With probabilities they are expected values, given that a scenario is feasible.
        """
        varied, sizes, rows = self._varied, self._content.axes, self._outcomes
        apart = [a for a in varied if a != "table_row"] if "table_row" in varied else self._methods
        scenarios = math.prod(size for axis, size in sizes.items() if axis not in apart)
        if scenarios == 1:
            return pd.DataFrame()
        figures = "cost", "loss", self._load_columns[0], "generation_mw"
        summed, best = [name for name in figures if name in rows], self._best_runs
        counted = best[summed]
        if self._is_weighted:
            summed = ["feasible_probability", "objective", *summed]
            counted = best.assign(feasible_probability=1.0)[summed].mul(best[PROBABILITY], axis=0)
        counted = counted.assign(feasible_scenarios=1).reindex(rows.index)
        groups = counted.groupby([self._level(axis) for axis in apart] or np.zeros(len(rows)))
        totals = groups[summed].sum(min_count=1)
        if self._is_weighted:
            totals[summed[1:]] = totals[summed[1:]].div(totals.feasible_probability, axis=0)
        totals.insert(0, "scenarios", scenarios)
        totals.insert(0, "feasible_scenarios", groups["feasible_scenarios"].count())
        return totals.reset_index(drop=not apart)

    def _summary(self) -> Summary:
        return summarise(self)
