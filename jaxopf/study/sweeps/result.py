"""The answer of `sweep`: its table, statistics by group, and tests between algorithms."""

import warnings
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxopf.io.sweep_folder import SweepFolder
from jaxopf.study.record import Record
from jaxopf.study.summary import Summary, settings_line
from jaxopf.study.sweeps.plan import WEIGHT_PREFIX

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


class Sweep(Record):
    """A sweep folder as it stood when first read. It may be unfinished."""

    def __init__(self, manifest: dict[str, Any], folder: Path) -> None:
        super().__init__(manifest)
        self._folder = SweepFolder(folder, self._document)

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each scenario and run."""
        return self._folder.table().to_pandas()

    @cached_property
    def _outcomes(self) -> pd.DataFrame:
        """The table without its many control columns."""
        return self._folder.table(
            ["scenario", "run", *self._document["axes"], *_OUTCOMES]
        ).to_pandas()

    @property
    def complete(self) -> bool:
        return bool(len(self._outcomes) == self._document["rows"])

    @property
    def feasible(self) -> bool:
        """Whether the sweep is complete and every row is feasible."""
        return self.complete and bool(self._outcomes.feasible.all())

    @property
    def _varied(self) -> list[str]:
        return [axis for axis, size in self._document["axes"].items() if size > 1]

    def statistics(self, by: str | list[str] | None = None) -> pd.DataFrame:
        """Statistics of the objective over each group's feasible rows, with their share.

        By default the groups are those of the algorithm, population and objective axes, or failing
        those of another short axis.
        """
        if by is None:
            sizes = self._document["axes"]
            by = [a for a in self._varied if a in _METHOD_AXES or a.startswith(WEIGHT_PREFIX)]
            by = (
                by
                or [axis for axis in self._varied if sizes[axis] <= _MOST_GROUPS][:1]
                or ["algorithm"]
            )
        by = [by] if isinstance(by, str) else by
        rows = self._outcomes if set(by) <= set(self._outcomes) else self.table
        rows = rows.assign(
            kept=rows.objective.where(rows.feasible),
            searched=rows.search_objective.where(rows.search_feasible),
        )
        return rows.groupby(by).agg(
            rows=("feasible", "size"),
            feasible_share=("feasible", "mean"),
            best=("kept", "min"),
            mean=("kept", "mean"),
            worst=("kept", "max"),
            std=("kept", "std"),
            search_feasible_share=("search_feasible", "mean"),
            search_mean=("searched", "mean"),
        )

    @cached_property
    def tests(self) -> pd.DataFrame:
        """Wilcoxon tests between each two algorithms, and Friedman's test over three or more.

        They compare `search_fitness`, paired by scenario and run: refinement would hide the
        differences, and the objective alone would reward breaking limits.
        """
        from scipy import stats

        blocks = [axis for axis in self._document["axes"] if axis != "algorithm"] + ["run"]
        paired = self._outcomes.pivot_table("search_fitness", blocks, "algorithm").dropna()
        names = list(paired) if len(paired) > 1 else []
        found = []
        with warnings.catch_warnings(action="ignore"):  # SciPy warns of ties and small samples
            for a, b in combinations(names, 2):
                difference = paired[a] - paired[b]
                p_value = stats.wilcoxon(difference).pvalue if difference.any() else 1.0
                lower = {-1: a, 0: "neither", 1: b}[int(np.sign(difference.median()))]
                found.append(("Wilcoxon", f"{a} / {b}", len(paired), p_value, lower))
            if len(names) > 2:
                p_value = stats.friedmanchisquare(*paired.to_numpy().T).pvalue
                found.append(
                    ("Friedman", "all", len(paired), p_value, paired.rank(axis=1).mean().idxmin())
                )
        return pd.DataFrame(found, columns=["test", "algorithms", "pairs", "p_value", "lower"])

    def _summary(self) -> Summary:
        rows, total = self._outcomes, self._document["rows"]
        verdict = f"{self.name}: {rows.feasible.sum():,} of {total:,} rows are feasible"
        verdict += "." if self.complete else f"; {total - len(rows):,} are not computed yet."
        failed = rows[~rows.feasible][["scenario", "run", *self._varied, "status", "reason"]]
        tables = {
            "Objective over feasible rows": self.statistics().reset_index(),
            "Algorithms compared on the search's penalised objective": self.tests,
            "Rows that are not feasible": failed,
        }
        facts = {
            "Minimised": self._document["minimised"]
            if "minimised" not in self._varied
            else "by row",
            "Axes": ", ".join(f"{axis} ({self._document['axes'][axis]})" for axis in self._varied)
            or "none",
            "Settings": settings_line(self._document["specification"]["settings"]),
            "Status": ", ".join(
                f"{n:,} {status}" for status, n in rows.status.value_counts().items()
            ),
        }
        return Summary(
            verdict, self.feasible, facts, {k: t.to_dict("list") for k, t in tables.items()}
        )
