"""A comparison in short, and its tables as a paper would print them."""

import math
from typing import NamedTuple

import pandas as pd

from jaxopf.answers.comparisons.marks import EARLY, NOTED
from jaxopf.answers.comparisons.rows import ComparisonRows
from jaxopf.answers.comparisons.side_by_side import across_studies, best_controls
from jaxopf.answers.comparisons.statistics import ALL_CASES, NO_WINNER
from jaxopf.answers.findings import q_limit_advice
from jaxopf.answers.summary import Summary, note_facts
from jaxopf.io.tables.table_text import Table


class PaperTable(NamedTuple):
    title: str
    table: Table
    footnotes: list[str]


def summarise(comparison: ComparisonRows) -> Summary:
    manifest, runs = comparison.manifest, comparison.runs
    verdict = (
        f"{comparison.name}: {runs.feasible.sum():,} of {manifest.rows:,} runs are feasible after "
        f"at most {comparison.evaluations:,} evaluations, with no refinement"
    )
    verdict += "." if comparison.complete else f"; {manifest.rows - len(runs):,} are not run yet."
    facts = {
        k: text for case in comparison.cases for k, text in comparison.best_known(case).items()
    }
    facts["Reading"] = comparison.READING
    if comparison.too_few_runs:
        facts["Too few runs"] = comparison.too_few_runs
    papers = paper_tables(comparison)
    tables = {
        paper.title: paper.table
        for name, paper in papers.items()
        if not name.startswith(("tests", "controls"))
    }
    noted = comparison.statistics[comparison.statistics.note != ""]
    signed = list(map(comparison.marks.signed, noted.case, noted.algorithm))
    legend = f"{EARLY} Runs ended early, and count with what they had found; {NOTED} other notes"
    tables[legend] = noted[["case", "algorithm", "note"]].assign(algorithm=signed).to_dict("list")
    notes = [*manifest.provenance.notes, *q_limit_advice(runs, "breaks_q_limits")]
    is_good = comparison.complete and bool(runs.feasible.any())
    return Summary(verdict, is_good, facts | note_facts(notes), tables)


def paper_tables(comparison: ComparisonRows) -> dict[str, PaperTable]:
    """Return all tables of a comparison, by the start of each one's file name."""
    papers: dict[str, PaperTable] = {}
    focus = comparison.focus
    for number, case in enumerate(comparison.cases, 1):
        ranks, tests, against = (
            table[table.case == case].drop(columns=["case", "note"])
            for table in (comparison.ranks, comparison.tests, comparison.against)
        )
        on = f"on {case} in hypervolume" if comparison.manifest.terms else f"on {case}"
        of_tests = {
            "ranks": (f"Friedman mean ranks {on}{_friedman(ranks)}", _tally(ranks, tests)),
            "against": (f"{focus} against each rival {on}, by Mann-Whitney tests", against),
            "tests": (f"Each two algorithms {on}, by Mann-Whitney tests", tests),
        }
        of_tests |= comparison.further_tests(case)
        suffix = f"-{number}" if len(comparison.cases) > 1 else ""
        for name, (title, table) in (comparison.measure_tables(case) | of_tests).items():
            papers[name + suffix] = _marked(comparison, case, title, table)
            if name in of_tests and comparison.too_few_runs:
                papers[name + suffix].footnotes.append(comparison.too_few_runs)
        if controls := best_controls(comparison, case):
            point = "best compromise" if comparison.manifest.terms else "best run"
            title = f"Controls of the {point} of each algorithm on {case}"
            papers[f"controls{suffix}"] = PaperTable(
                title, controls, comparison.marks.footnotes(case)
            )
    if comparison.statistics.case.nunique() > 1:
        measure = "hypervolume" if comparison.manifest.terms else "objective"
        over = "" if comparison.manifest.terms else ", over feasible runs"
        papers[f"{measure}-all"] = PaperTable(
            f"{measure.capitalize()} on each study{over}",
            across_studies(comparison),
            comparison.marks.footnotes(ALL_CASES),
        )
    if len(overall := comparison.ranks[comparison.ranks.case == ALL_CASES]):
        blocks = comparison.ranks.case.nunique() - 1
        title = f"Friedman mean ranks with {blocks} studies as blocks{_friedman(overall)}"
        table = overall[["algorithm", "mean_rank"]]
        papers["ranks-all"] = _marked(comparison, ALL_CASES, title, table)
    return papers


def _marked(comparison: ComparisonRows, case: str, title: str, table: pd.DataFrame) -> PaperTable:
    marks, columns = comparison.marks, table.to_dict("list")
    for name in columns.keys() & {"algorithm", "rival", "better"}:
        columns[name] = [marks.signed(case, algorithm) for algorithm in columns[name]]
    return PaperTable(title, columns, marks.footnotes(case))


def _friedman(ranks: pd.DataFrame) -> str:
    p_value = ranks.friedman_p.max()
    return "" if math.isnan(p_value) else f" (p = {p_value:.2g})"


def _tally(ranks: pd.DataFrame, tests: pd.DataFrame) -> pd.DataFrame:
    """Count how many rivals each algorithm beats, and loses to, after Holm's correction."""
    decided = tests[tests.better != NO_WINNER]
    loser = decided.rival.where(decided.better == decided.algorithm, decided.algorithm)
    return ranks[["algorithm", "mean_rank"]].assign(
        wins=[int((decided.better == name).sum()) for name in ranks.algorithm],
        losses=[int((loser == name).sum()) for name in ranks.algorithm],
    )
