"""A sweep's rows, and all that its answer, summary and plots derive from them."""

import math
import re
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxopf.answers import older_folders
from jaxopf.answers.sweeps import row_statistics
from jaxopf.answers.sweeps.row_statistics import mean_and_deviation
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
    "search_note",
    "search_ended_early",
    "search_breaks_q_limits",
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


class SweepRows:
    """The stored rows of a sweep, read when first needed, with their statistics."""

    def __init__(self, manifest: Manifest, folder: Path) -> None:
        self.manifest, self.folder = manifest, SweepFolder(folder, manifest)

    @property
    def name(self) -> str:
        return self.manifest.provenance.case

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.folder.table().to_pandas()

    @cached_property
    def states(self) -> pd.DataFrame:
        if not self.manifest.states:
            raise InputError(
                "This sweep stores no states. Run it into another folder with --states, or "
                "states=True."
            )
        rows = self.table.scenario * self.runs + self.table.run
        return self.folder.states((rows // self.manifest.part_rows).unique().tolist()).to_pandas()

    @cached_property
    def outcomes(self) -> pd.DataFrame:
        """The table without its many control columns, of which it keeps the total generation."""
        manifest, units = self.manifest, self.unit_columns
        wanted = ["scenario", "run", *manifest.axes, "label", *_OUTCOMES, "cost", "loss"]
        if manifest.slack_columns is not None:
            wanted += [*self.load_columns, *manifest.slack_columns]
        if self.is_weighted:
            wanted.append(PROBABILITY)
        names = [name for name in wanted if name in manifest.columns]
        tables, generation = [], []
        for part in self.folder.sound_parts():
            tables.append(part.select(names))
            generation.append(sum(part[name].to_numpy() for name in units))
        rows = pa.concat_tables(tables).to_pandas()
        return rows.assign(generation_mw=np.concatenate(generation)) if units else rows

    @cached_property
    def search_notes(self) -> pd.DataFrame:
        """Each row's `note` on its search, and whether that ended `early`; or no rows if none."""
        rows = self.outcomes
        if "search_note" in rows:
            notes = pd.DataFrame({"early": rows.search_ended_early, "note": rows.search_note})
        else:
            notes = older_folders.search_notes(rows.reason)
        return notes if (notes.note != "").any() else notes[:0]

    @property
    def load_columns(self) -> tuple[str, str]:
        return ENERGY_COLUMNS if self.units.over_time else LOAD_COLUMNS

    @property
    def is_weighted(self) -> bool:
        """Whether the scenarios have probabilities.

        A user's term of that name has its column after the outcomes, and not before.
        """
        names = list(self.manifest.columns)
        return PROBABILITY in names[: names.index("objective")] and "table_row" in self.varied

    @cached_property
    def unit_columns(self) -> list[str]:
        """The columns of every unit's P; none if the slack's is not stored."""
        columns = self.manifest.columns if self.manifest.slack_columns else ()
        return list(filter(_UNIT_COLUMN.fullmatch, columns))

    @cached_property
    def labels(self) -> dict[int, str]:
        """The user's label for each row of the scenario table; empty if it has no labels."""
        if "table_row" not in self.manifest.axes:
            return {}
        firsts = self.outcomes.drop_duplicates("table_row")
        labels = dict(zip(firsts.table_row, firsts.label, strict=True))
        return labels if any(labels.values()) else {}

    @property
    def units(self) -> Units:
        return Units.of(self.manifest.provenance)

    @property
    def objective(self) -> str:
        """What every row minimised, or just "objective" where an axis changes that."""
        axes = self.manifest.axes
        varies = any(axis == "minimised" or axis.startswith(WEIGHT_PREFIX) for axis in axes)
        return "objective" if varies else self.manifest.provenance.objective

    @property
    def runs(self) -> int:
        return self.manifest.runs

    @property
    def has_search(self) -> bool:
        return bool(self.manifest.specification.settings["generations"])

    @property
    def complete(self) -> bool:
        return bool(len(self.outcomes) == self.manifest.rows)

    @property
    def feasible(self) -> bool:
        return self.complete and bool(self.outcomes.feasible.all())

    @property
    def varied(self) -> list[str]:
        return [axis for axis, size in self.manifest.axes.items() if size > 1]

    @property
    def methods(self) -> list[str]:
        """The varied axes that say how a scenario is solved, and not which one."""
        return [a for a in self.varied if a in _METHOD_AXES or a.startswith(WEIGHT_PREFIX)]

    @cached_property
    def best_runs(self) -> pd.DataFrame:
        """The feasible row with the least objective, for each scenario that has one."""
        feasible = self.outcomes[self.outcomes.feasible]
        return feasible.sort_values(["scenario", "objective"]).drop_duplicates("scenario")

    def level(self, axis: str) -> pd.Series:
        """Each row's place on an axis. The load_scale column also holds the table's factor."""
        if axis != "load_scale":
            return self.outcomes[axis]
        levels = np.array(self.manifest.specification.axes[axis])
        level = levels[self.outcomes.scenario.to_numpy() % len(levels)]  # the fastest axis
        is_applied = (level == self.outcomes[axis]).all()
        return pd.Series(level, name=axis if is_applied else "load_scale_axis")

    def statistics(self, by: str | list[str] | None = None) -> pd.DataFrame:
        """Tabulate the objective over each group's feasible rows. See `Sweep.statistics`."""
        if by is None:
            rows, groups = self.outcomes, [self.level(axis) for axis in self.default_groups]
        else:
            groups = [by] if isinstance(by, str) else by
            rows = self.outcomes if set(groups) <= set(self.outcomes) else self.table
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
        if self.is_weighted:
            keys = [rows[key] if isinstance(key, str) else key for key in groups]
            for name, column in _MEANS.items():
                values = rows[column].astype(float)
                table[name], deviation = mean_and_deviation(values, rows[PROBABILITY], keys)
                if name == "mean":
                    table["std"] = deviation
        return table

    @property
    def is_fixed(self) -> bool:
        """Whether one fixed solution is checked in every scenario."""
        return "broken_limits" in self.manifest.columns

    @cached_property
    def limits(self) -> pd.DataFrame:
        if not self.is_fixed:
            raise InputError("Only a sweep of a fixed solution lists its broken limits.")
        names = ["scenario", "broken_limits", *([PROBABILITY] if self.is_weighted else [])]
        return row_statistics.broken_limits(self.folder.table(names).to_pandas())

    @property
    def default_groups(self) -> list[str]:
        short = [axis for axis in self.varied if self.manifest.axes[axis] <= _MOST_GROUPS]
        return self.methods or short[:1] or ["algorithm"]

    @property
    def shared_scenario(self) -> pd.Series:
        """Each row's scenario, numbered alike for every algorithm, which is the slowest axis."""
        sizes = self.manifest.axes
        return self.outcomes.scenario % (math.prod(sizes.values()) // sizes["algorithm"])

    @cached_property
    def paired_fitness(self) -> pd.DataFrame:
        """A column for each algorithm, over the scenarios and runs that all of them have."""
        rows = self.outcomes.assign(scenario=self.shared_scenario)
        return rows.pivot_table("search_fitness", ["scenario", "run"], "algorithm").dropna()

    @cached_property
    def tests(self) -> pd.DataFrame:
        return row_statistics.compare(self.paired_fitness)

    @cached_property
    def totals(self) -> pd.DataFrame:
        """Sums over feasible scenarios, each by its best run. Alternatives get a line each.

        A scenario table's rows follow one another, so beside it every other axis is an alternative.
        With probabilities they are expected values, given that a scenario is feasible.
        """
        varied, sizes, rows = self.varied, self.manifest.axes, self.outcomes
        apart = [a for a in varied if a != "table_row"] if "table_row" in varied else self.methods
        scenarios = math.prod(size for axis, size in sizes.items() if axis not in apart)
        if scenarios == 1:
            return pd.DataFrame()
        figures = "cost", "loss", self.load_columns[0], "generation_mw"
        summed, best = [name for name in figures if name in rows], self.best_runs
        counted = best[summed]
        if self.is_weighted:
            summed = ["feasible_probability", "objective", *summed]
            counted = best.assign(feasible_probability=1.0)[summed].mul(best[PROBABILITY], axis=0)
        counted = counted.assign(feasible_scenarios=1).reindex(rows.index)
        groups = counted.groupby([self.level(axis) for axis in apart] or np.zeros(len(rows)))
        totals = groups[summed].sum(min_count=1)
        if self.is_weighted:
            totals[summed[1:]] = totals[summed[1:]].div(totals.feasible_probability, axis=0)
        totals.insert(0, "scenarios", scenarios)
        totals.insert(0, "feasible_scenarios", groups["feasible_scenarios"].count())
        return totals.reset_index(drop=not apart)
