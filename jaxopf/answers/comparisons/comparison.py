"""The answer of `compare`."""

import json
import math
from functools import cached_property
from pathlib import Path
from typing import ClassVar, cast

import numpy as np
import pandas as pd

from jaxopf.answers.comparisons import statistics
from jaxopf.answers.comparisons.columns import checkpoints
from jaxopf.answers.comparisons.marks import Marks
from jaxopf.answers.comparisons.summary import Titled, objective_tables, optimum_fact, summarise
from jaxopf.answers.record import Record
from jaxopf.answers.summary import Summary
from jaxopf.errors import InputError, suggest
from jaxopf.io.codec import to_document
from jaxopf.io.documents import plain
from jaxopf.io.sweep_folder import SweepFolder
from jaxopf.io.sweep_manifest import Manifest
from jaxopf.io.tables.shown_units import Units


class Comparison(Record[Manifest]):
    """A comparison's folder as it stood when it was opened. It may be unfinished."""

    _JSON_COLUMNS: ClassVar[tuple[str, ...]] = ("controls",)
    #: What a report lists of each run, and a file of controls of its point, beside the usual.
    _RUN_COLUMNS: ClassVar[tuple[str, ...]] = ("objective", "gap")
    _SOLUTION_KEYS: ClassVar[tuple[str, ...]] = ("objective",)
    _READING: ClassVar[str] = (
        "best, mean, worst and deviation are of feasible runs. Medians, ranks and tests put an "
        "infeasible run behind every feasible one; a median is missing unless most runs have it"
    )

    def __init__(self, manifest: Manifest, folder: Path) -> None:
        super().__init__(manifest)
        self._rows: pd.DataFrame = SweepFolder(folder, manifest).table().to_pandas()

    @property
    def name(self) -> str:
        return self._content.provenance.case

    @property
    def complete(self) -> bool:
        return len(self._rows) == self._content.rows

    @property
    def optima(self) -> dict[str, float]:
        """Each study's refined optimum, which no contestant saw. NaN if none was found."""
        return dict(self._content.optima or {})

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row for each run. Each of `controls` is ready for `check`."""
        read = {
            name: pd.Series(list(map(json.loads, self._rows[name].fillna("null"))), dtype=object)
            for name in self._JSON_COLUMNS
        }
        return self._rows.drop(columns="curve").assign(**read)

    @cached_property
    def statistics(self) -> pd.DataFrame:
        return self._marks.beside(statistics.summary(self._rows))

    @cached_property
    def ranks(self) -> pd.DataFrame:
        return self._marks.beside(statistics.mean_ranks(self._ranked))

    @cached_property
    def tests(self) -> pd.DataFrame:
        return self._marks.beside(statistics.pairwise(self._ranked))

    @cached_property
    def against(self) -> pd.DataFrame:
        """The tests of one algorithm against each other, corrected for those alone."""
        return self._marks.beside(statistics.pairwise(self._ranked, self._focus))

    @property
    def _ranked(self) -> pd.DataFrame:
        """The runs, with what they are ranked by as their `objective`."""
        return self._rows

    @property
    def _cases(self) -> list[str]:
        return list(map(str, cast(list[object], self._content.specification.axes["case"])))

    @property
    def _algorithms(self) -> list[str]:
        return list(map(str, cast(list[object], self._content.specification.axes["algorithm"])))

    @property
    def _focus(self) -> str:
        """The first that the user wrote, or else the first."""
        return [*(self._content.own_algorithms or ()), *self._algorithms][0]

    @cached_property
    def _marks(self) -> Marks:
        return Marks(self._rows.assign(early=self._rows.evaluations < self._evaluations))

    @property
    def _too_few_runs(self) -> str:
        runs = self._content.rows // math.prod(self._content.axes.values())
        return statistics.too_few_runs(len(self._algorithms), runs)

    @property
    def _objectives(self) -> dict[str, str]:
        return dict(zip(self._cases, self._content.provenance.minimised, strict=True))

    @property
    def _evaluations(self) -> int:
        return int(str(self._content.specification.settings["evaluations"]))

    def _units(self, case: str) -> Units:
        return Units.of(self._content.provenance, case)

    def _case(self, case: str | None) -> str:
        """The one that is asked for, or the first."""
        if case is not None and case not in self._cases:
            raise InputError(f"The comparison has no case '{case}'. {suggest(case, self._cases)}")
        return self._cases[0] if case is None else case

    @property
    def _checkpoints(self) -> np.ndarray:
        return checkpoints(self._evaluations)

    def _curves(self, case: str) -> dict[str, np.ndarray]:
        """[runs, checkpoints] of what had been reached; infinite before a feasible objective."""
        groups = self._rows[self._rows.case == case].groupby("algorithm", sort=False).curve
        found = {name: np.array(list(map(json.loads, texts)), float) for name, texts in groups}
        return {name: np.where(np.isnan(values), np.inf, values) for name, values in found.items()}

    @property
    def _best_runs(self) -> pd.DataFrame:
        """Each algorithm's best run on each case, of those that have a point."""
        return self._first_by(self.runs)

    @staticmethod
    def _first_by(runs: pd.DataFrame) -> pd.DataFrame:
        ranked = runs.loc[statistics.standing(runs).sort_values(kind="stable").index]
        return ranked.dropna(subset="controls").drop_duplicates(["case", "algorithm"]).sort_index()

    def _best_known(self, case: str) -> dict[str, str]:
        return {f"Optimum of {case}": optimum_fact(self, case)}

    def _own_tables(self, case: str) -> dict[str, Titled]:
        return objective_tables(self, case)

    @property
    def _frames(self) -> dict[str, pd.DataFrame]:
        return {name: getattr(self, name) for name in ("statistics", "ranks", "tests", "against")}

    @property
    def _csv_frames(self) -> dict[str, pd.DataFrame]:
        return self._frames

    @property
    def _tables(self) -> dict[str, object]:
        frames = self._frames | {"runs": self.runs}
        return {name: plain(frame.to_dict("records")) for name, frame in frames.items()}

    @property
    def _document(self) -> dict[str, object]:
        return to_document(self._content) | self._tables

    def _summary(self) -> Summary:
        return summarise(self)
