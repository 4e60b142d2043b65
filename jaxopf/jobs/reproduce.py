"""`jaxopf.reproduce`: run the paper's studies, and write its tables and figures."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxopf.answers.content import Assessment, ResultContent
from jaxopf.answers.record import PathLike, as_path, content_of
from jaxopf.answers.reproduction import (
    ALGORITHMS,
    STUDIES,
    ComputedPoint,
    EntryStatistics,
    PrintedPoint,
    PrintedStatistics,
    ReproducedStudy,
    Reproduction,
    ReproductionContent,
)
from jaxopf.engine.problem import Problem, study_of
from jaxopf.errors import InputError, listing
from jaxopf.io.cases import catalog
from jaxopf.io.codec import Part, from_document
from jaxopf.io.documents import VERSIONS, format_name, read_json
from jaxopf.io.provenance import versions
from jaxopf.jobs.bound import bound
from jaxopf.jobs.check import check
from jaxopf.jobs.load import load
from jaxopf.jobs.solve import solve
from jaxopf.report.paper import save


class Budget(NamedTuple):
    """The runs, their size and their seed. What is None comes from each study."""

    runs: int
    population: int | None
    generations: int | None
    seed: int


@dataclass(frozen=True, kw_only=True, eq=False)
class _Solution(Part):
    study: str
    algorithm: str
    #: The value of each term.
    printed: dict[str, float]
    controls: dict[str, object]


@dataclass(frozen=True, kw_only=True, eq=False)
class _Paper(Part):
    source: str
    solutions: list[_Solution]
    statistics: list[PrintedStatistics]


def reproduce(
    out: PathLike,
    *,
    studies: Sequence[int] = STUDIES,
    algorithms: Sequence[str] = ALGORITHMS,
    runs: int = 30,
    population: int | None = None,
    generations: int | None = None,
    seed: int = 0,
    device: str = "auto",
    progress: bool = False,
) -> Reproduction:
    """Run the studies of Gupta et al. (2021), by default all of them at the paper's budgets."""
    folder = as_path(out)
    Reproduction._claim(folder)
    budget = Budget(runs, population, generations, seed)
    reproduction = run_studies(list(studies), list(algorithms), budget, device, progress)
    save(reproduction, folder)
    return reproduction


def run_studies(
    studies: Sequence[int], algorithms: Sequence[str], budget: Budget, device: str, progress: bool
) -> Reproduction:
    """Solve each study with each algorithm. Printed solutions are only replayed, afterwards."""
    for chosen, allowed, what in (
        (studies, STUDIES, "studies"),
        (algorithms, ALGORITHMS, "algorithms"),
    ):
        if not chosen or any(item not in allowed for item in chosen):
            raise InputError(
                f"The paper's {what} are {listing(allowed, 11)}; got {listing(chosen) or 'none'}."
            )
    paper = from_document(_Paper, read_json(catalog.FOLDER / "printed.json"))
    entries = []
    for number in dict.fromkeys(studies):
        problem = load(f"paper-{number}", device=device)
        with_q_limits = load(problem.name, hold_q_limits=True, device=device)
        lowest = bound(problem).lower_bound
        for algorithm in dict.fromkeys(algorithms):
            if progress:
                print(f"{problem.name}, {algorithm}", file=sys.stderr)
            options = {"algorithm": algorithm, "progress": progress, **budget._asdict()}
            entry = _entry(problem, algorithm, content_of(solve(problem, **options)), paper)
            if budget.generations != 0:
                entry = _with_q_limits(
                    entry, content_of(solve(with_q_limits, refine=False, **options))
                )
            entries.append(replace(entry, lower_bound=lowest))
    content = ReproductionContent(
        format=format_name("reproduction"),
        version=VERSIONS["reproduction"],
        case="the paper's studies",
        source=paper.source,
        settings={key: value for key, value in budget._asdict().items() if value is not None},
        entries=entries,
        versions=versions(),
    )
    return Reproduction(content)


def _entry(problem: Problem, algorithm: str, ours: ResultContent, paper: _Paper) -> ReproducedStudy:
    """Set our result for one study and algorithm beside the printed one and its replay."""
    key, weights = (problem.name, algorithm), study_of(problem).weights
    solution = {(item.study, item.algorithm): item for item in paper.solutions}.get(key)
    figures = {(item.study, item.algorithm): item for item in paper.statistics}.get(key)
    printed = replayed = None
    if solution:
        objective = sum(weight * solution.printed[term] for term, weight in weights.items())
        printed = PrintedPoint(metrics=solution.printed, objective=objective)
        replayed = _final_point(content_of(check(problem, solution.controls)))
    elif figures:
        printed = PrintedPoint(metrics=dict.fromkeys(weights, figures.best), objective=figures.best)
    assert ours.optimization
    search, statistics = ours.optimization.search, ours.optimization.statistics
    return ReproducedStudy(
        study=problem.name,
        algorithm=algorithm,
        minimised=problem.objective,
        printed=printed,
        replayed=replayed,
        rao=_essentials(search.point, search.vm_pu),
        refined=_final_point(ours),
        statistics=EntryStatistics(
            printed=figures, rao=statistics.search, refined=statistics.final
        ),
        fitness=ours.optimization.history["fitness"],
        bus={name: ours.tables["bus"][name] for name in ("bus", "type", "vm_min_pu", "vm_max_pu")},
    )


def _with_q_limits(entry: ReproducedStudy, q_limited: ResultContent) -> ReproducedStudy:
    """Add to an entry the search that ran with PV-PQ switching (`hold_q_limits`)."""
    assert q_limited.optimization
    return replace(
        entry,
        held=_final_point(q_limited),
        held_fitness=q_limited.optimization.history["fitness"],
        statistics=replace(entry.statistics, held=q_limited.optimization.statistics.search),
    )


def _final_point(result: ResultContent) -> ComputedPoint:
    return _essentials(result.point, result.tables.get("bus", {}).get("vm_pu"))


def _essentials(point: Assessment, vm_pu: np.ndarray | None) -> ComputedPoint:
    return ComputedPoint(
        objective=point.objective,
        feasible=point.feasible,
        reason=point.reason,
        metrics=point.metrics,
        violation_pu=point.violation_pu,
        named_controls=point.named_controls.value,
        vm_pu=vm_pu,
    )
