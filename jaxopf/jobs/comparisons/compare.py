"""`jaxopf.compare`: run the algorithms, and write a paper's tables and figures."""

import os
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from jaxopf.answers.comparisons.comparison import Comparison, runs_of
from jaxopf.answers.comparisons.rows import ComparisonRows
from jaxopf.answers.comparisons.statistics import ALL_CASES, too_few_runs
from jaxopf.answers.comparisons.summary import paper_tables
from jaxopf.answers.latex_pages import fitted_latex
from jaxopf.answers.record import PathLike, as_path
from jaxopf.answers.summary import for_people
from jaxopf.answers.tables import listed_table
from jaxopf.engine.problem import Problem
from jaxopf.engine.settings import AnyAlgorithm
from jaxopf.errors import RESUME, InputError, listing
from jaxopf.io import folders
from jaxopf.io.cases.case import Case
from jaxopf.io.documents import json_ready, to_json
from jaxopf.io.files import write_atomically
from jaxopf.io.tables.markup import to_markdown
from jaxopf.io.tables.table_text import to_csv
from jaxopf.jobs.comparisons.growing import OUTPUTS, set_aside
from jaxopf.jobs.comparisons.run import Fronts, Rules, named, run_comparison
from jaxopf.jobs.load import as_problem
from jaxopf.jobs.write_report import write_report
from jaxopf.report import comparison_plots, style
from jaxopf.search import registry
from jaxopf.study.keys.schema import given, parsed
from jaxopf.study.keys.spec import Pareto

_MOST_TERMS = 4


def compare(
    problems: Problem | Case | Sequence[Problem | Case],
    algorithms: str | Sequence[AnyAlgorithm] | Mapping[str, AnyAlgorithm],
    *,
    evaluations: int,
    terms: str | Sequence[str] | None = None,
    points: int | None = None,
    runs: int = 30,
    out: PathLike | None = None,
    seed: int = 0,
    population: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Comparison:
    """Run each algorithm on each study at one budget of evaluations, with no refinement.

    An algorithm is a built-in name, a function of a task, an `Algorithm`, or an optimizer of
    mealpy, pymoo or evosax. A dict names each one, and "all" stands for every built-in one. `out`
    gets the runs, tables, figures and a report; the same call resumes it.

    With two to four `terms`, each run searches for their front, which is thinned to `points`.
    """
    if evaluations is None:
        raise InputError("A comparison needs a budget of evaluations.")
    rules = Rules(*map(_whole, (evaluations, runs, seed, population)))
    fronts = _fronts(terms, _whole(points))
    built_in = registry.FRONT_NAMES if fronts else registry.NAMES
    studies, labelled = _loaded(problems), _labelled_algorithms(algorithms, built_in)
    is_count = isinstance(rules.runs, int) and rules.runs > 0
    if is_count and (advice := too_few_runs(len(labelled), rules.runs)):
        warnings.warn(advice, stacklevel=2)
    with tempfile.TemporaryDirectory() if out is None else nullcontext(out) as folder:
        _claim(path := as_path(folder))
        comparison = run_comparison(
            named(studies, path, fronts),
            labelled,
            rules,
            path,
            workers,
            scheduler,
            progress,
            fronts,
        )
    if out is None:
        return _warned_of(comparison)
    # Tables from before there was this one have no marks, and Friedman's test over runs.
    if (path / "tables/tests.csv").exists() and not (path / "tables/against.csv").exists():
        set_aside(path)
    try:
        for name, content in _files(runs_of(comparison)):
            if not os.path.lexists(path / name):  # one that is there may have been edited
                write_atomically(path / name, content)
        write_report(path)
    except InputError as failure:
        raise InputError(f"{failure} {RESUME}") from None
    return _warned_of(comparison)


def _whole(number: Any) -> Any:
    """Turn a float such as 1e5 into an int. Anything else is refused with the other settings."""
    number = getattr(number, "tolist", lambda: number)()
    return int(number) if isinstance(number, float) and number.is_integer() else number


def _fronts(terms: str | Sequence[str] | None, points: int | None) -> Fronts | None:
    if terms is None:
        if points is not None:
            raise InputError("points is the size of a front. Give its terms too.")
        return None
    listed = [part.strip() for part in terms.split(",")] if isinstance(terms, str) else terms
    wanted = parsed(Pareto, given({"terms": listed, "points": points}), "option")
    names = list(wanted.terms)
    if not 2 <= len(names) <= _MOST_TERMS or len(set(names)) < len(names):
        raise InputError(f"A front needs two to four different terms, not: {', '.join(names)}.")
    if wanted.points < len(names):
        raise InputError(f"A front of {len(names)} terms needs at least as many points.")
    return Fronts(names, wanted.points)


def _warned_of(comparison: Comparison) -> Comparison:
    for note in runs_of(comparison).marks.footnotes(ALL_CASES):
        warnings.warn(note, stacklevel=3)
    return comparison


def _loaded(problems: Problem | Case | Sequence[Problem | Case]) -> list[Problem]:
    listed = (
        problems if isinstance(problems, Sequence) and not isinstance(problems, str) else [problems]
    )
    loaded = list(map(as_problem, listed))
    if not loaded:
        raise InputError("A comparison needs at least one study.")
    return loaded


def _labelled_algorithms(
    algorithms: str | Sequence[AnyAlgorithm] | Mapping[str, AnyAlgorithm],
    built_in: Sequence[str],
) -> list[tuple[str | None, AnyAlgorithm]]:
    """Pair each algorithm with its label, or with None, and expand "all" into the built-in ones."""
    labelled: list[tuple[str | None, AnyAlgorithm]] = []
    if isinstance(algorithms, Mapping):
        labelled += [(str(label), algorithm) for label, algorithm in algorithms.items()]
    else:
        for algorithm in algorithms if isinstance(algorithms, list | tuple) else [algorithms]:
            is_all = isinstance(algorithm, str) and algorithm.lower() == "all"
            labelled += [(None, one) for one in (built_in if is_all else [algorithm])]
    if not labelled or any(algorithm is None for _, algorithm in labelled):
        raise InputError("A comparison needs at least one algorithm, and None is none.")
    return labelled


def _claim(path: Path) -> None:
    """Refuse, before computing, a folder in which the outputs would mix with a user's files."""
    folders.require_usable(path, "comparison")
    is_ours = (path / folders.MAIN_FILES["comparison"]).exists()
    taken = [name for name in OUTPUTS if os.path.lexists(path / name) and not is_ours]
    if (report := path / folders.REPORT).exists() and not folders.is_report(report):
        taken.append(folders.REPORT)
    elif report.exists():
        folders.require_replaceable(report)
    if taken:
        raise InputError(
            f"{path} holds {listing(taken)}, which this comparison did not write. "
            "Move it, or choose another folder."
        )


def _files(comparison: ComparisonRows) -> Iterator[tuple[str, str | bytes]]:
    """Yield the name and content of each table, figure and file of best controls."""
    for name, frame in comparison.csv_frames.items():
        yield f"tables/{name}.csv", to_csv(listed_table(frame.to_dict("list")))
    for name, (title, table, footnotes) in paper_tables(comparison).items():
        shown = for_people(table)
        yield f"tables/{name}.md", to_markdown(shown, title=title, footnotes=footnotes)
        yield f"tables/{name}.tex", fitted_latex(shown, title=title, footnotes=footnotes)
    for name, _, ax in comparison_plots.figures(comparison):
        for suffix in ("png", "pdf"):
            yield f"figures/{name}.{suffix}", style.image(ax, suffix, dpi=300)
    taken: set[str] = set()
    for best in comparison.best_runs.to_dict("records"):
        name = re.sub(r"[^\w.=-]+", "_", f"{best['case']}-{best['algorithm']}", flags=re.ASCII)[
            :120
        ].strip("._")
        while name.lower() in taken:
            name += "_"
        taken.add(name.lower())
        keys = "case", "algorithm", "run", *comparison.SOLUTION_KEYS, "feasible", "controls"
        yield f"controls/{name}.json", to_json(json_ready({key: best[key] for key in keys}))
