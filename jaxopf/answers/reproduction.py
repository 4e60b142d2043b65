"""The paper's studies: as printed, replayed, searched with a penalty or Q limits, and refined."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from jaxopf.answers.content import Statistics
from jaxopf.answers.latex_pages import fitted_latex
from jaxopf.answers.saving import SavedRecord
from jaxopf.answers.summary import Summary, settings_line
from jaxopf.answers.tables import Columns, by_column, listed_table
from jaxopf.io.codec import Part
from jaxopf.io.tables.markup import to_latex, to_markdown
from jaxopf.io.tables.table_text import Table, to_csv

STUDIES = range(1, 12)
ALGORITHMS = ("rao1", "rao2", "rao3")


@dataclass(frozen=True, kw_only=True, eq=False)
class PrintedPoint(Part):
    metrics: dict[str, float]
    objective: float


@dataclass(frozen=True, kw_only=True, eq=False)
class ComputedPoint(Part):
    objective: float
    feasible: bool
    reason: str
    metrics: dict[str, float]
    violation_pu: dict[str, float]
    named_controls: dict[str, float]
    vm_pu: np.ndarray | None


@dataclass(frozen=True, kw_only=True, eq=False)
class PrintedStatistics(Part):
    study: str
    algorithm: str
    best: float
    worst: float
    mean: float
    std: float


@dataclass(frozen=True, kw_only=True, eq=False)
class EntryStatistics(Part):
    printed: PrintedStatistics | None
    rao: Statistics
    refined: Statistics
    held: Statistics | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class ReproducedStudy(Part):
    """One study with one algorithm."""

    study: str
    algorithm: str
    minimised: str
    printed: PrintedPoint | None
    #: The printed controls, on our data.
    replayed: ComputedPoint | None
    rao: ComputedPoint
    refined: ComputedPoint
    statistics: EntryStatistics
    #: [runs, generations + 1]
    fitness: np.ndarray
    bus: Columns
    #: No feasible point of the study lies under it.
    lower_bound: float | None = None
    #: The same search with PV-PQ switching in the flow, and its `fitness`.
    held: ComputedPoint | None = None
    held_fitness: np.ndarray | None = None

    @property
    def computed(self) -> dict[str, ComputedPoint | None]:
        q_limited = {"held": self.held} if self.held else {}
        return {"replayed": self.replayed, "rao": self.rao, **q_limited, "refined": self.refined}


@dataclass(frozen=True, kw_only=True, eq=False)
class ReproductionContent(Part):
    format: str
    version: object
    case: str
    source: str
    settings: dict[str, object]
    entries: list[ReproducedStudy]
    versions: dict[str, str]

    def by_study(self) -> dict[str, list[ReproducedStudy]]:
        studies = dict.fromkeys(entry.study for entry in self.entries)
        return {study: [e for e in self.entries if e.study == study] for study in studies}

    def tables(self) -> dict[str, Table]:
        """The paper's result, statistics and control tables, by file name."""
        entries = self.entries
        return {
            "results": by_column([_side_by_side(entry) for entry in entries]),
            "metrics": by_column(
                [_side_by_side(entry, term) for entry in entries for term in entry.refined.metrics]
            ),
            "statistics": by_column([row for entry in entries for row in _statistics(entry)]),
            **{
                f"controls-{study}": _controls(of_study)
                for study, of_study in self.by_study().items()
            },
        }


def _figure_files(study: str) -> list[str]:
    kinds = product(("convergence", "voltage"), ("png", "pdf"))
    return [f"figures/{figure}-{study}.{suffix}" for figure, suffix in kinds]


class Reproduction(SavedRecord[ReproductionContent]):
    """The answer of `reproduce`."""

    _KIND, _CONTENT = "reproduction", ReproductionContent
    _PATTERNS = (
        *(
            f"tables/{name}.{suffix}"
            for name in (
                "results",
                "metrics",
                "statistics",
                *(f"controls-paper-{n}" for n in STUDIES),
            )
            for suffix in ("csv", "md", "tex")
        ),
        *(name for number in STUDIES for name in _figure_files(f"paper-{number}")),
    )

    @property
    def name(self) -> str:
        return self._content.case

    def _texts(self) -> dict[str, str]:
        return {
            f"tables/{name}.{suffix}": text
            for name, table in self._content.tables().items()
            for suffix, text in (
                ("csv", to_csv(table)),
                ("md", to_markdown(table, digits=9)),
                ("tex", fitted_latex(table, digits=9)),
            )
        }

    def _earlier_texts(self) -> dict[str, str]:
        tables = self._content.tables().items()
        return {f"tables/{name}.tex": to_latex(table, digits=9) for name, table in tables}

    def _image_names(self) -> list[str]:
        return [name for entry in self._content.entries for name in _figure_files(entry.study)]

    def _summary(self) -> Summary:
        content, entries = self._content, self._content.entries
        q_limited = [entry.held for entry in entries if entry.held]
        verdict = (
            f"Feasible: {_feasible_count([e.refined for e in entries])} refined results, "
            f"{_feasible_count([e.rao for e in entries])} from Rao alone"
            + (
                f" with the paper's penalty, {_feasible_count(q_limited)} with Q limits held"
                if q_limited
                else ""
            )
            + ", and "
            f"{_feasible_count([e.replayed for e in entries if e.replayed])} printed solutions "
            "replayed on our data."
        )
        facts = {"Source": content.source, "Settings": settings_line(content.settings)}
        good = all(entry.refined.feasible for entry in entries)
        tables = {"Best objective of each study": content.tables()["results"]}
        return Summary(verdict, good, facts, tables)


def _feasible_count(points: Sequence[ComputedPoint]) -> str:
    return f"{sum(point.feasible for point in points)} of {len(points)}"


def _side_by_side(entry: ReproducedStudy, term: str | None = None) -> dict[str, object]:
    """Return a row with one term, or else the objective, from each source."""

    def value(point: PrintedPoint | ComputedPoint | None) -> float | None:
        if point is None:
            return None
        return point.objective if term is None else point.metrics.get(term)

    row: dict[str, object] = {"study": entry.study, "algorithm": entry.algorithm}
    row |= {"minimised": entry.minimised} if term is None else {"term": term}
    if term is None and entry.lower_bound is not None:
        row["lower_bound"] = entry.lower_bound
    row["printed"] = value(entry.printed)
    for source, point in entry.computed.items():
        row |= {source: value(point), f"{source}_feasible": point.feasible if point else None}
    return row


def _statistics(entry: ReproducedStudy) -> Iterator[dict[str, object]]:
    statistics = entry.statistics
    sources: dict[str, PrintedStatistics | Statistics | None]
    sources = {
        "printed": statistics.printed,
        "rao": statistics.rao,
        "held": statistics.held,
        "refined": statistics.refined,
    }
    for source, figures in sources.items():
        if figures:
            yield {
                "study": entry.study,
                "algorithm": entry.algorithm,
                "source": source,
                "feasible": f"{figures.feasible} of {figures.runs}"
                if isinstance(figures, Statistics)
                else "not stated",
                "best": figures.best,
                "mean": figures.mean,
                "worst": figures.worst,
                "std": figures.std,
            }


def _controls(entries: Sequence[ReproducedStudy]) -> Table:
    table: dict[str, list[object]] = {
        "control": [*entries[0].refined.named_controls, "objective", "feasible"]
    }
    for entry in entries:
        for source, point in entry.computed.items():
            if point:
                label = f"{entry.algorithm} {'printed' if source == 'replayed' else source}"
                values = [round(value, 6) for value in point.named_controls.values()]
                table[label] = [*values, point.objective, point.feasible]
    return listed_table(table)
