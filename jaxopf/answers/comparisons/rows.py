"""A comparison's runs, and all that its answer, summary and plots derive from them."""

import json
import math
from functools import cached_property
from pathlib import Path
from typing import ClassVar, TypeAlias, cast

import numpy as np
import pandas as pd

from jaxopf.answers.comparisons import statistics
from jaxopf.answers.comparisons.columns import TARGETS, checkpoints
from jaxopf.answers.comparisons.marks import Marks
from jaxopf.errors import InputError, suggest
from jaxopf.io.documents import json_ready
from jaxopf.io.sweep_folder import SweepFolder
from jaxopf.io.sweep_manifest import Manifest
from jaxopf.io.tables.shown_units import Units

Titled: TypeAlias = tuple[str, pd.DataFrame]

#: Further below the optimum than the limits' tolerance can explain.
_CLEARLY_BELOW = -1e-5


class ComparisonRows:
    """The stored runs of a comparison for one objective, with their statistics and tests."""

    _JSON_COLUMNS: ClassVar[tuple[str, ...]] = ("controls",)
    #: What a report lists of each run, and a file of controls of its point, beside the usual.
    RUN_COLUMNS: ClassVar[tuple[str, ...]] = ("objective", "gap")
    SOLUTION_KEYS: ClassVar[tuple[str, ...]] = ("objective",)
    READING: ClassVar[str] = (
        "best, mean, worst and deviation are of feasible runs. Medians, ranks and tests put an "
        "infeasible run behind every feasible one; a median is missing unless most runs have it"
    )

    def __init__(self, manifest: Manifest, folder: Path) -> None:
        self.manifest = manifest
        self._rows: pd.DataFrame = SweepFolder(folder, manifest).table().to_pandas()

    @property
    def name(self) -> str:
        return self.manifest.provenance.case

    @property
    def complete(self) -> bool:
        return len(self._rows) == self.manifest.rows

    @property
    def optima(self) -> dict[str, float]:
        return dict(self.manifest.optima or {})

    @cached_property
    def runs(self) -> pd.DataFrame:
        read = {
            name: pd.Series(list(map(json.loads, self._rows[name].fillna("null"))), dtype=object)
            for name in self._JSON_COLUMNS
        }
        return self._rows.drop(columns="curve").assign(**read)

    @cached_property
    def statistics(self) -> pd.DataFrame:
        return self.marks.beside(statistics.summary(self._rows))

    @cached_property
    def ranks(self) -> pd.DataFrame:
        return self.marks.beside(statistics.mean_ranks(self.ranked))

    @cached_property
    def tests(self) -> pd.DataFrame:
        return self.marks.beside(statistics.pairwise(self.ranked))

    @cached_property
    def against(self) -> pd.DataFrame:
        return self.marks.beside(statistics.pairwise(self.ranked, self.focus))

    @property
    def ranked(self) -> pd.DataFrame:
        """The runs, with what they are ranked by as their `objective`."""
        return self._rows

    @property
    def cases(self) -> list[str]:
        return list(map(str, cast(list[object], self.manifest.specification.axes["case"])))

    @property
    def algorithms(self) -> list[str]:
        return list(map(str, cast(list[object], self.manifest.specification.axes["algorithm"])))

    @property
    def focus(self) -> str:
        """The algorithm that is tested against each rival: the user's first, or else the first."""
        return [*(self.manifest.own_algorithms or ()), *self.algorithms][0]

    @cached_property
    def marks(self) -> Marks:
        return Marks(self._rows.assign(early=self._rows.evaluations < self.evaluations))

    @property
    def too_few_runs(self) -> str:
        return statistics.too_few_runs(len(self.algorithms), self.manifest.runs)

    @property
    def objectives(self) -> dict[str, str]:
        return dict(zip(self.cases, self.manifest.provenance.minimised, strict=True))

    @property
    def evaluations(self) -> int:
        return int(str(self.manifest.specification.settings["evaluations"]))

    def units(self, case: str) -> Units:
        return Units.of(self.manifest.provenance, case)

    def case(self, case: str | None) -> str:
        """Return the name of the case that is asked for, or of the first."""
        # Programs may ask for one of several studies of one name by its number, as "name (2)".
        numbered = {
            f"{name.partition(' (')[0]} ({k + 1})": name for k, name in enumerate(self.cases)
        }
        if case is not None and case not in self.cases:
            if case in numbered:
                return numbered[case]
            raise InputError(f"The comparison has no case '{case}'. {suggest(case, self.cases)}")
        return self.cases[0] if case is None else case

    @property
    def checkpoints(self) -> np.ndarray:
        return checkpoints(self.evaluations)

    def curves(self, case: str) -> dict[str, np.ndarray]:
        """Return each algorithm's convergence curves, as [runs, checkpoints].

        A value is infinite until a feasible point is found.
        """
        groups = self._rows[self._rows.case == case].groupby("algorithm", sort=False).curve
        curves = {name: np.array(list(map(json.loads, texts)), float) for name, texts in groups}
        return {name: np.where(np.isnan(values), np.inf, values) for name, values in curves.items()}

    @property
    def best_runs(self) -> pd.DataFrame:
        """Each algorithm's best run on each case, of those that have a point."""
        return self._first_by(self.runs)

    @staticmethod
    def _first_by(runs: pd.DataFrame) -> pd.DataFrame:
        ranked = runs.loc[statistics.standing(runs).sort_values(kind="stable").index]
        return ranked.dropna(subset="controls").drop_duplicates(["case", "algorithm"]).sort_index()

    def best_known(self, case: str) -> dict[str, str]:
        return {f"Optimum of {case}": self._optimum_fact(case)}

    def _optimum_fact(self, case: str) -> str:
        objective, optimum, runs = (
            self.objectives[case],
            self.optima[case],
            self.runs,
        )
        if math.isnan(optimum):
            return f"refinement found no feasible point for {objective}, so there are no gaps"
        beaten = (runs.gap[runs.case == case] < _CLEARLY_BELOW).sum()
        units = self.units(case)
        value = units.text(optimum, units.of_term(objective), 10)
        text = f"{objective} = {value}, by refinement"
        return f"{text}. It is a local one: {beaten} runs are below it" if beaten else text

    def further_tests(self, case: str) -> dict[str, Titled]:
        """Return the tables of tests in other measures than the one that ranks go by."""
        return {}

    def measure_tables(self, case: str) -> dict[str, Titled]:
        """Return a study's titled tables of the objective and the gaps, by file name."""
        objective, units = self.objectives[case], self.units(case)
        of_case = self.statistics[self.statistics.case == case]
        figures = of_case[["best", "median", "mean", "worst", "std"]] * units.factor_of(objective)
        values = of_case[["algorithm", "feasible_share"]].join(figures)
        speed = of_case[["algorithm", "best_gap", "median_gap", *TARGETS, "seconds"]]
        speed = speed.assign(**{name: _whole(of_case[name]) for name in TARGETS})
        return {
            "objective": (f"{units.label(objective)} on {case}", values),
            "gaps": (f"Gap to the optimum, and median effort, on {case}", speed),
        }

    @property
    def _frames(self) -> dict[str, pd.DataFrame]:
        return {name: getattr(self, name) for name in ("statistics", "ranks", "tests", "against")}

    @property
    def csv_frames(self) -> dict[str, pd.DataFrame]:
        return self._frames

    @property
    def tables(self) -> dict[str, object]:
        frames = self._frames | {"runs": self.runs}
        return {name: json_ready(frame.to_dict("records")) for name, frame in frames.items()}


def _whole(values: pd.Series) -> pd.Series:
    return values.round().astype("Int64").astype(object).where(values.notna(), None)
