"""A Pareto front."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxopf.answers.record import PathLike, as_path
from jaxopf.answers.saving import SavedRecord
from jaxopf.answers.summary import Summary, note_facts, settings_line
from jaxopf.answers.tables import Columns, frame, listed_table
from jaxopf.io.codec import Inline, Part
from jaxopf.io.provenance import Provenance
from jaxopf.io.tables.shown_units import Units
from jaxopf.io.tables.table_text import Table, cell, to_csv

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True, eq=False)
class FrontContent(Part):
    provenance: Inline[Provenance]
    settings: dict[str, object]
    terms: list[str]
    hypervolume: float
    search_hypervolume: float
    #: A row of `points`. An empty front has neither this nor a reference point.
    compromise: int | None
    reference_point: np.ndarray | None = None
    #: The terms at each feasible point of the search.
    search_points: Columns
    points: Columns
    command: str | None = None


class Front(SavedRecord[FrontContent]):
    """A Pareto front: feasible, non-dominated points. It is empty if none was feasible."""

    _KIND, _CONTENT = "pareto", FrontContent
    _PATTERNS = ("front.csv", "front.png")

    @property
    def name(self) -> str:
        return self._content.provenance.case

    @property
    def terms(self) -> list[str]:
        return list(self._content.terms)

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A row for each point: its terms, where it came from, and its controls."""
        return frame(self._content.points)

    @property
    def hypervolume(self) -> float:
        """The front's hypervolume, with each term scaled to its range, up to 1.1 in each."""
        return float(self._content.hypervolume)

    @property
    def compromise(self) -> "pd.Series":
        """The point with the least sum of scaled terms: the usual fuzzy best compromise."""
        return self.table.loc[self._content.compromise]

    def save(self, folder: PathLike) -> None:
        """Write pareto.json, which `load_result` opens, and front.csv."""
        self._save(as_path(folder))

    def _note_command(self, command: str) -> None:
        self._content = replace(self._content, command=command)

    @property
    def _units(self) -> Units:
        return Units.of(self._content.provenance)

    def _texts(self) -> dict[str, str]:
        return {"front.csv": to_csv(listed_table(self._content.points))}

    def _image_names(self) -> list[str]:
        return ["front.png"] if self._content.command is not None else []

    def _summary(self) -> Summary:
        front, points = self._content, self._content.points
        facts = {"Settings": settings_line(front.settings)} | note_facts(front.provenance.notes)
        if front.compromise is None:
            return Summary(f"{self.name}: NO FEASIBLE POINT was found.", False, facts, {})
        facts["Hypervolume"] = (
            f"{cell(self.hypervolume)}; the search alone reached {cell(front.search_hypervolume)}"
        )
        notable = {f"least {term}": int(np.argmin(points[term])) for term in self.terms}
        notable["best compromise"] = front.compromise
        shown = ["point", *self.terms]
        tables: dict[str, Table] = {
            "Notable points": {
                "which": list(notable),
                **listed_table({key: points[key][list(notable.values())] for key in shown}),
            },
            "Front": listed_table({key: points[key] for key in (*shown, "source")}),
        }
        verdict = (
            f"{self.name}: {len(points['point'])} feasible, non-dominated "
            f"points for {', '.join(self.terms)}."
        )
        return Summary(verdict, True, facts, tables, units=self._units)
