"""Mark the algorithms that did not get a whole run, with the reason, wherever they are shown."""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from jaxopf.answers.comparisons.statistics import ALL_CASES

EARLY, NOTED = "†", "‡"
_MOST_REASONS = 2


class Mark(NamedTuple):
    #: How many of the algorithm's runs ended early.
    ended_early: int = 0
    note: str = ""

    @property
    def sign(self) -> str:
        return EARLY if self.ended_early else NOTED if self.note else ""


class Marks:
    """The mark of each algorithm on each case, and over all cases."""

    def __init__(self, runs: pd.DataFrame) -> None:
        """Each run has its `case`, `algorithm` and `note`, and whether it ended `early`."""
        runs = runs[["case", "algorithm", "early"]].assign(note=runs.note.fillna(""))
        noted = runs[runs.algorithm.isin(runs.algorithm[runs.early | (runs.note != "")])]
        groups = pd.concat([noted, noted.assign(case=ALL_CASES)]).groupby(
            ["case", "algorithm"], sort=False
        )
        self._marks = {key: mark for key, group in groups if (mark := _mark(group)).note}

    @classmethod
    def of_one_case(cls, algorithms: Iterable[str], notes: pd.DataFrame) -> "Marks":
        """Mark runs, given each one's algorithm, its `note` and whether it ended `early`."""
        return cls(notes.assign(case="", algorithm=list(algorithms)))

    def of(self, case: str, algorithm: str) -> Mark:
        return self._marks.get((case, algorithm), Mark())

    def signed(self, case: str, algorithm: str) -> str:
        return f"{algorithm} {sign}" if (sign := self.of(case, algorithm).sign) else algorithm

    def footnotes(self, case: str, algorithms: Iterable[str] | None = None) -> list[str]:
        names = [name for of_case, name in self._marks if of_case == case]
        marks = {name: self.of(case, name) for name in (algorithms or names)}
        return [f"{mark.sign} {name}: {mark.note}." for name, mark in marks.items() if mark.note]

    def beside(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add the marks as columns, to a table of algorithms or of pairs of them."""
        if "rival" in table:
            pairs = zip(table.case, table.algorithm, table.rival, strict=True)
            return table.assign(note=[" ".join(self.footnotes(case, two)) for case, *two in pairs])
        marks = list(map(self.of, table.case, table.algorithm))
        return table.assign(
            ended_early=[mark.ended_early for mark in marks], note=[mark.note for mark in marks]
        )


def _mark(runs: pd.DataFrame) -> Mark:
    """Sum up in a note which of an algorithm's runs ended early or were hindered, and why.

    Notes that differ only in their numbers are one reason, for which the first stands.
    """
    parts = []
    for what, affected in (
        ("ended early", runs[runs.early]),
        ("were held back", runs[~runs.early & (runs.note != "")]),
    ):
        if len(affected):
            kinds = affected.note.str.replace(r"\d[\d,.]*", "", regex=True)
            reasons = affected.note[~kinds.duplicated()].head(_MOST_REASONS)
            which = "in one, " if affected.note.nunique() > 1 else ""
            why = which + "; in another, ".join(reasons)
            parts.append(f"{len(affected):,} of {len(runs):,} runs {what}: {why}")
    return Mark(int(runs.early.sum()), ". ".join(parts))
