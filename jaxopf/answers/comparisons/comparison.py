"""The answer of `compare`."""

from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from jaxopf.answers.comparisons.fronts import FrontRows
from jaxopf.answers.comparisons.rows import ComparisonRows
from jaxopf.answers.comparisons.summary import summarise
from jaxopf.answers.record import Record
from jaxopf.answers.summary import Summary
from jaxopf.io.codec import to_document
from jaxopf.io.sweep_manifest import Manifest


class Comparison(Record[Manifest]):
    """A comparison's folder as it stood when it was opened. It may be unfinished."""

    def __init__(self, manifest: Manifest, folder: Path) -> None:
        super().__init__(manifest)
        self._rows = (FrontRows if manifest.terms else ComparisonRows)(manifest, folder)

    @property
    def name(self) -> str:
        return self._rows.name

    @property
    def complete(self) -> bool:
        return self._rows.complete

    @property
    def optima(self) -> dict[str, float]:
        """Each study's refined optimum, which no contestant saw. NaN if none was found."""
        return self._rows.optima

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row for each run. Each of `controls` is ready for `check`."""
        return self._rows.runs

    @cached_property
    def statistics(self) -> pd.DataFrame:
        return self._rows.statistics

    @cached_property
    def ranks(self) -> pd.DataFrame:
        return self._rows.ranks

    @cached_property
    def tests(self) -> pd.DataFrame:
        return self._rows.tests

    @cached_property
    def against(self) -> pd.DataFrame:
        """The tests of one algorithm against each other, corrected for those alone."""
        return self._rows.against

    @property
    def _document(self) -> dict[str, object]:
        return to_document(self._content) | self._rows.tables

    def _summary(self) -> Summary:
        return summarise(self._rows)


class FrontComparison(Comparison):
    """A comparison of Pareto fronts, over several terms."""

    _rows: FrontRows

    @property
    def terms(self) -> list[str]:
        return self._rows.terms

    @property
    def scales(self) -> dict[str, dict[str, list[float]]]:
        """Each study's `ideal` and `nadir`: the terms at their best and worst on its front."""
        return self._rows.scales

    @property
    def refined_fronts(self) -> dict[str, np.ndarray]:
        """[points, terms] for each study, which no contestant saw."""
        return self._rows.refined_fronts

    @cached_property
    def compromises(self) -> pd.DataFrame:
        """Each algorithm's point with the least sum of scaled terms, over all its runs."""
        return self._rows.compromises


def opened(manifest: Manifest, folder: Path) -> Comparison:
    return (FrontComparison if manifest.terms else Comparison)(manifest, folder)


def runs_of(comparison: Comparison) -> ComparisonRows:
    """Return a comparison's rows. It is no member, so that they stay out of the public surface."""
    return comparison._rows
