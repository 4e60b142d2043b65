"""The answer of `sweep`: its table, statistics by group, and tests between algorithms."""

import math
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from jaxopf.answers import comparison
from jaxopf.answers.record import Record
from jaxopf.answers.summary import Summary, note_facts, settings_line
from jaxopf.io.sweep_folder import SweepFolder
from jaxopf.io.sweep_manifest import WEIGHT_PREFIX, Manifest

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
    def _outcomes(self) -> pd.DataFrame:
        """The table without its many control columns."""
        return self._folder.table(["scenario", "run", *self._content.axes, *_OUTCOMES]).to_pandas()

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
        those of another short axis.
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
        return rows.groupby(groups).agg(
            rows=("feasible", "size"),
            feasible_share=("feasible", "mean"),
            best=("kept", "min"),
            mean=("kept", "mean"),
            worst=("kept", "max"),
            std=("kept", "std"),
            search_feasible_share=("search_feasible", "mean"),
            search_mean=("searched", "mean"),
        )

    @property
    def _default_groups(self) -> list[str]:
        methods = [a for a in self._varied if a in _METHOD_AXES or a.startswith(WEIGHT_PREFIX)]
        short = [axis for axis in self._varied if self._content.axes[axis] <= _MOST_GROUPS]
        return methods or short[:1] or ["algorithm"]

    @cached_property
    def _paired_fitness(self) -> pd.DataFrame:
        """A column for each algorithm, over the scenarios and runs that all of them have."""
        rows, sizes = self._outcomes, self._content.axes
        each = math.prod(sizes.values()) // sizes["algorithm"]  # the slowest axis
        rows = rows.assign(scenario=rows.scenario % each)
        return rows.pivot_table("search_fitness", ["scenario", "run"], "algorithm").dropna()

    @cached_property
    def tests(self) -> pd.DataFrame:
        """Wilcoxon tests between each two algorithms, and Friedman's test over three or more.

        They compare `search_fitness`: refinement would hide the differences, and the objective
        alone would reward breaking limits. Each run gives one pair, however many scenarios there
        are. `lower` names an algorithm only where p is below 0.05.
        """
        return comparison.compare(self._paired_fitness)

    def _too_few_runs(self) -> dict[str, str]:
        if "algorithm" not in self._varied or self._paired_fitness.shape[1] < 2:
            return {}
        if (runs := comparison.count_runs(self._paired_fitness)) >= comparison.FEWEST_RUNS:
            return {}
        return {
            "Algorithms": f"too few runs to test one against another: {runs}, where it takes "
            f"{comparison.FEWEST_RUNS} or more. Scenarios do not count, as they share a run's "
            "random numbers"
        }

    def _summary(self) -> Summary:
        rows, total = self._outcomes, self._content.rows
        verdict = f"{self.name}: {rows.feasible.sum():,} of {total:,} rows are feasible"
        verdict += "." if self.complete else f"; {total - len(rows):,} are not computed yet."
        failed = rows[~rows.feasible][["scenario", "run", *self._varied, "status", "reason"]]
        tables = {
            "Objective over feasible rows": self.statistics().reset_index(),
            "Algorithms compared on the search's penalised objective": self.tests,
            "Rows that are not feasible": failed,
        }
        facts = {
            "Minimised": self._content.provenance.objective
            if "minimised" not in self._varied
            else "by row",
            "Axes": ", ".join(f"{axis} ({self._content.axes[axis]})" for axis in self._varied)
            or "none",
            "Settings": settings_line(self._content.specification.settings),
            "Status": ", ".join(
                f"{n:,} {status}" for status, n in rows.status.value_counts().items()
            ),
            **self._too_few_runs(),
            **note_facts(self._content.provenance.notes),
        }
        return Summary(
            verdict, self.feasible, facts, {k: t.to_dict("list") for k, t in tables.items()}
        )
