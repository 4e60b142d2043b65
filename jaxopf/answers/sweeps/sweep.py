"""The answer of `sweep`: its table, statistics by group, and tests between algorithms."""

from functools import cached_property
from pathlib import Path

import pandas as pd

from jaxopf.answers.record import Record
from jaxopf.answers.summary import Summary
from jaxopf.answers.sweeps.rows import SweepRows
from jaxopf.answers.sweeps.summary import summarise
from jaxopf.io.sweep_manifest import Manifest


class Sweep(Record[Manifest]):
    """A sweep folder as it stood when first read. It may be unfinished."""

    def __init__(self, manifest: Manifest, folder: Path) -> None:
        super().__init__(manifest)
        self._rows = SweepRows(manifest, folder)

    @property
    def name(self) -> str:
        return self._rows.name

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each scenario and run."""
        return self._rows.table

    @cached_property
    def states(self) -> pd.DataFrame:
        """For each row of `table`: voltages, prices, loads, generation and flows."""
        return self._rows.states

    @property
    def complete(self) -> bool:
        return self._rows.complete

    @property
    def feasible(self) -> bool:
        """Whether the sweep is complete and every row is feasible."""
        return self._rows.feasible

    def statistics(self, by: str | list[str] | None = None) -> pd.DataFrame:
        """Statistics of the objective over each group's feasible rows, with their share.

        By default the groups are those of the algorithm, population and objective axes, or failing
        those of another short axis. Shares, means and deviations go by the scenarios'
        probabilities, if their table has any.
        """
        return self._rows.statistics(by)

    @cached_property
    def limits(self) -> pd.DataFrame:
        """For a fixed solution: each limit that breaks, how often, and by how much in its unit."""
        return self._rows.limits

    @cached_property
    def tests(self) -> pd.DataFrame:
        """Wilcoxon tests between each two algorithms, and Friedman's test over three or more.

        They compare `search_fitness`: refinement would hide the differences, and the objective
        alone would reward breaking limits. Each run gives one pair, however many scenarios there
        are. `lower` names an algorithm only where p is below 0.05.
        """
        return self._rows.tests

    def _summary(self) -> Summary:
        return summarise(self._rows)


def rows_of(sweep: Sweep) -> SweepRows:
    """Return a sweep's rows. It is no member, so that they stay out of the public surface."""
    return sweep._rows
