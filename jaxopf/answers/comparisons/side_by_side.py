"""The tables in which papers give each algorithm a column: best controls, and all studies."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxopf.answers.comparisons.fronts import FrontRows
from jaxopf.answers.comparisons.rows import ComparisonRows
from jaxopf.answers.comparisons.statistics import ALL_CASES
from jaxopf.answers.summary import for_people
from jaxopf.io.tables.presentation import aligned
from jaxopf.io.tables.table_text import Figure, Table, cell

_SYMBOLS = {"pg": "PG", "vg": "VG", "tap": "T", "shunt": "QC", "dg": "DG", "svc": "SVC"}
_STATISTICS = {"best": "Best", "mean": "Mean", "worst": "Worst", "std": "Std. dev."}
_DECIMALS = 5

#: The texts that name a row, and its value for each algorithm.
_Row = tuple[Sequence[str], Sequence[object]]


def best_controls(comparison: ComparisonRows, case: str) -> Table:
    """Tabulate each algorithm's best point: the controls that all periods share, and its terms."""
    best, units = comparison.best_runs.query("case == @case"), comparison.units(case)
    names = (comparison.manifest.control_names or {}).get(case, {})
    points = pd.DataFrame(
        [dict(_named(controls, names)) for controls in best.controls], dtype=float
    )
    if points.empty:
        return {}
    rows: list[_Row] = [
        ([_title(units.name(name))], (values * units.factor_of(name)).round(_DECIMALS).tolist())
        for name, values in points.items()
    ]
    if isinstance(comparison, FrontRows):
        reached = pd.DataFrame(list(best.terms), dtype=float)
    else:
        reached = pd.DataFrame({comparison.objectives[case]: best.objective})
    rows += [([units.label(t)], (v * units.factor_of(t)).tolist()) for t, v in reached.items()]
    rows.append((["Feasible"], best.feasible.tolist()))
    return _table(["Control"], [comparison.marks.signed(case, a) for a in best.algorithm], rows)


def _named(
    controls: Mapping[str, list[object]], names: Mapping[str, list[str]]
) -> Iterator[tuple[str, object]]:
    """Yield the name and value of each control that all periods share.

    A folder of an earlier release has no names, so its controls go by their places.
    """
    for key, values in controls.items():
        if np.ndim(np.array(values, float)) == 1:
            stem, unit = re.split(r"(?=_(?:mw|mvar|pu|deg)$)|$", key)[:2]
            places = (f"{stem}_no._{k}{unit}" for k in range(1, len(values) + 1))
            yield from (p for p in zip(names.get(key, places), values, strict=True) if p[0])


def _title(name: str) -> str:
    """Turn pg_2_mw into PG2 (MW)."""
    symbol, _, rest = name.replace(".", "").partition("_")
    # With a word in its place, the heading has only the unit translated.
    (heading,) = for_people({f"x_{rest}": []})
    rest = heading.removeprefix("X ").replace("no ", "no. ")
    rest = re.sub(r"^[pq] ", lambda match: match[0].upper(), rest)
    joint = "" if symbol in _SYMBOLS and rest[:1].isdigit() else " "
    return f"{_SYMBOLS.get(symbol, symbol.capitalize())}{joint}{rest}"


def across_studies(comparison: ComparisonRows) -> Table:
    """Tabulate the statistics of the objective, or of the hypervolume, on each study in turn."""
    rows: list[_Row] = []
    for case, of_case in comparison.statistics.groupby("case", sort=False):
        figures = of_case.set_index("algorithm").reindex(comparison.algorithms)
        if isinstance(comparison, FrontRows):
            label, values = (
                "",
                figures[[f"{name}_hypervolume" for name in _STATISTICS]].round(_DECIMALS),
            )
        else:
            objective, units = comparison.objectives[case], comparison.units(case)
            label, values = (
                units.label(objective),
                figures[[*_STATISTICS]] * units.factor_of(objective),
            )
        for k, title in enumerate(_STATISTICS.values()):
            rows.append(([[case, label, "", ""][k], title], values.iloc[:, k].tolist()))
        if (figures.feasible_share < 1).any():
            rows.append((["", "Feasible share"], figures.feasible_share.round(2).tolist()))
    names = [comparison.marks.signed(ALL_CASES, name) for name in comparison.algorithms]
    return _table(["Study", "Statistic"], names, rows)


def _table(headings: list[str], algorithms: list[str], rows: list[_Row]) -> Table:
    """Build a table with a column for each algorithm.

    Numbers of one row share a format, and an algorithm's name stays as it was written.
    """
    figures = [
        [
            Figure(cell(value))
            for value in aligned("std" if names[-1] == _STATISTICS["std"] else "", values)
        ]
        for names, values in rows
    ]
    table: dict[str, Sequence[object]] = {
        f"{heading} " if heading in algorithms else heading: [names[k] for names, _ in rows]
        for k, heading in enumerate(headings)
    }
    return table | {Figure(name): [row[k] for row in figures] for k, name in enumerate(algorithms)}
