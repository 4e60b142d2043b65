"""The answer of `compare`."""

import json
import math
from functools import cached_property
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd

from jaxopf.answers.comparisons import statistics
from jaxopf.answers.comparisons.marks import Marks
from jaxopf.answers.comparisons.summary import summarise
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
        controls = [json.loads(text) for text in self._rows.controls.fillna("null")]
        return self._rows.drop(columns="curve").assign(controls=pd.Series(controls, dtype=object))

    @cached_property
    def statistics(self) -> pd.DataFrame:
        return self._marks.beside(statistics.summary(self._rows))

    @cached_property
    def ranks(self) -> pd.DataFrame:
        return self._marks.beside(statistics.mean_ranks(self._rows))

    @cached_property
    def tests(self) -> pd.DataFrame:
        return self._marks.beside(statistics.pairwise(self._rows))

    @cached_property
    def against(self) -> pd.DataFrame:
        """The tests of one algorithm against each other, corrected for those alone."""
        return self._marks.beside(statistics.pairwise(self._rows, self._focus))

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
        return dict(zip(self.optima, self._content.provenance.minimised, strict=True))

    @property
    def _evaluations(self) -> int:
        return int(str(self._content.specification.settings["evaluations"]))

    def _units(self, case: str) -> Units:
        return Units.of(self._content.provenance, case)

    def _case(self, case: str | None) -> str:
        """The one that is asked for, or the first."""
        if case is not None and case not in self.optima:
            raise InputError(f"The comparison has no case '{case}'. {suggest(case, self.optima)}")
        return next(iter(self.optima)) if case is None else case

    def _curves(self, case: str) -> dict[str, np.ndarray]:
        """[runs, checkpoints] of the best feasible objective so far; infinite before the first."""
        groups = self._rows[self._rows.case == case].groupby("algorithm", sort=False).curve
        found = {name: np.array(list(map(json.loads, texts)), float) for name, texts in groups}
        return {name: np.where(np.isnan(values), np.inf, values) for name, values in found.items()}

    @property
    def _best_runs(self) -> pd.DataFrame:
        """Each algorithm's best run on each case, of those that have a point."""
        ranked = self.runs.loc[statistics.standing(self._rows).sort_values(kind="stable").index]
        return ranked.dropna(subset="controls").drop_duplicates(["case", "algorithm"]).sort_index()

    @property
    def _tables(self) -> dict[str, object]:
        names = "statistics", "ranks", "tests", "against", "runs"
        return {name: plain(getattr(self, name).to_dict("records")) for name in names}

    @property
    def _document(self) -> dict[str, object]:
        return to_document(self._content) | self._tables

    def _summary(self) -> Summary:
        return summarise(self)
