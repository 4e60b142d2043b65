"""A sweep in short, with the user's labels and without the columns that say nothing."""

from collections.abc import Sequence

import pandas as pd

from jaxopf.answers.comparisons.marks import Marks
from jaxopf.answers.comparisons.statistics import ALL_CASES
from jaxopf.answers.findings import q_limit_advice
from jaxopf.answers.summary import Summary, note_facts, settings_line
from jaxopf.answers.sweeps import row_statistics
from jaxopf.answers.sweeps.rows import SweepRows
from jaxopf.io.sweep_manifest import PROBABILITY
from jaxopf.io.tables.table_text import Table


def summarise(sweep: SweepRows) -> Summary:
    manifest, rows, varied = sweep.manifest, sweep.outcomes, sweep.varied
    verdict = f"{sweep.name}: {rows.feasible.sum():,} of {manifest.rows:,} rows are feasible"
    verdict += "." if sweep.complete else f"; {manifest.rows - len(rows):,} are not computed yet."
    failed = rows.loc[~rows.feasible, [*_keys(sweep), "status", "reason"]]
    tables = {
        "Limits that break, and their excess": sweep.limits.to_dict("list")
        if sweep.is_fixed
        else {},
        **_objective_table(sweep),
        **_totals_table(sweep),
        "Algorithms compared on the search's penalised objective": sweep.tests.to_dict("list"),
        "Rows that are not feasible": failed.to_dict("list"),
    }
    is_search_alone = sweep.has_search and not manifest.specification.settings["refine"]
    advice = q_limit_advice(rows, "search_breaks_q_limits") if is_search_alone else []
    facts = {
        "Minimised": manifest.provenance.objective if "minimised" not in varied else "by row",
        "Axes": ", ".join(f"{axis} ({manifest.axes[axis]:,})" for axis in varied) or "none",
        "Settings": "one solution, held fixed"
        if sweep.is_fixed
        else settings_line(manifest.specification.settings),
        "Status": ", ".join(f"{n:,} {status}" for status, n in rows.status.value_counts().items()),
        **_too_few_runs(sweep),
        **_refined_alike(sweep),
        **note_facts([*manifest.provenance.notes, *advice, *marks_of(sweep).footnotes(ALL_CASES)]),
    }
    unit = sweep.units.of_term(sweep.objective)
    return Summary(verdict, sweep.feasible, facts, tables, unit, sweep.units)


def marks_of(sweep: SweepRows) -> Marks:
    noted = sweep.search_notes
    return Marks.of_one_case(sweep.outcomes.algorithm[noted.index], noted)


def _keys(sweep: SweepRows) -> list[str]:
    """The columns that tell the rows apart."""
    axes = [*sweep.varied, *(["label"] if sweep.labels else [])]
    if sweep.is_weighted:
        axes.append(PROBABILITY)
    return ["scenario", *(["run"] if sweep.runs > 1 else []), *axes]


def _lists_rows(sweep: SweepRows) -> bool:
    """Whether each group is one row, so that statistics would only repeat its objective."""
    return sweep.runs == 1 and set(sweep.varied) <= set(sweep.default_groups)


def row_table(sweep: SweepRows) -> Table:
    """Each row's keys and main figures."""
    rows, slacks = sweep.outcomes, sweep.manifest.slack_columns or ()
    searched = ["search_objective", "search_feasible"] if sweep.has_search else []
    figures = [sweep.load_columns[0], "cost", "loss", *slacks, *searched]
    figures = [name for name in figures if name in rows]
    figures = [name for name in figures if not rows[name].equals(rows.objective)]
    shown = [*_keys(sweep), "status", "objective", *_telling(rows, figures)]
    return dict(rows[shown].to_dict("list"))


def _telling(table: pd.DataFrame, names: Sequence[str]) -> list[str]:
    """Leave out columns that are empty, or the same in each of several rows."""
    fewest = min(2, len(table))
    return [
        name
        for name in names
        if table[name].notna().any() and table[name].nunique(dropna=False) >= fewest
    ]


def _objective_table(sweep: SweepRows) -> dict[str, Table]:
    if _lists_rows(sweep):
        return {"Rows": row_table(sweep)}
    groups = sweep.statistics()
    table = groups.reset_index(drop=sweep.default_groups[0] not in sweep.varied)
    keys = [name for name in table if name not in groups]
    if "table_row" in keys and sweep.labels:
        table["label"] = table.table_row.map(sweep.labels)
        keys.append("label")
    searched = ["search_feasible_share", "search_mean"] if sweep.has_search else []
    # A figure that is the same in every group is still the answer; a share of 1 is no news.
    figures = [
        name
        for name in ("feasible_share", "best", "mean", "worst", "std", *searched)
        if table[name].notna().any() and not (name.endswith("share") and table[name].eq(1).all())
    ]
    shown = table[[*keys, *_telling(table, ["rows"]), *figures]]
    weighted = ", by their probabilities" if sweep.is_weighted else ""
    return {f"Objective over feasible rows{weighted}": shown.to_dict("list")}


def _totals_table(sweep: SweepRows) -> dict[str, Table]:
    totals = sweep.totals
    if totals.empty or not totals.feasible_scenarios.any():
        return {}
    counts = zip(totals.feasible_scenarios, totals.scenarios, strict=True)
    table = totals.assign(scenarios=[f"{counted:,} of {planned:,}" for counted, planned in counts])
    table = table.drop(columns="feasible_scenarios").dropna(axis=1, how="all")
    by_best_run = ", each by its best run" if sweep.runs > 1 else ""
    energy = sweep.units.unit("MW") + "h"
    title = f"Totals over feasible scenarios{by_best_run}"
    if sweep.is_weighted:
        title = f"Expected values over feasible scenarios{by_best_run}"
        if any(table.objective.equals(table.get(term)) for term in ("cost", "loss")):
            table = table.drop(columns="objective")
    elif not sweep.units.over_time:
        title += f" ($ and {energy}, if each lasts an hour)"
    shown = sweep.units.table(dict(table.to_dict("list")), sweep.units.of_term(sweep.objective))
    return {title: {name: list(map(_without_exponent, shown[name])) for name in shown}}


def _without_exponent(value: object) -> object:
    return round(value) if isinstance(value, float) and 1e6 <= abs(value) < 1e15 else value


def _refined_alike(sweep: SweepRows) -> dict[str, str]:
    if "algorithm" not in sweep.varied or not sweep.manifest.specification.settings["refine"]:
        return {}
    return {
        "Refined": "refinement takes most searches to one optimum, so only the search columns tell "
        "algorithms apart. `jaxopf compare` is made for that"
    }


def _too_few_runs(sweep: SweepRows) -> dict[str, str]:
    if "algorithm" not in sweep.varied or sweep.paired_fitness.shape[1] < 2:
        return {}
    if (runs := row_statistics.count_runs(sweep.paired_fitness)) >= row_statistics.FEWEST_RUNS:
        return {}
    return {
        "Algorithms": f"too few runs to test one against another: {runs}, where it takes "
        f"{row_statistics.FEWEST_RUNS} or more. Scenarios do not count, as they share a run's "
        "random numbers"
    }
