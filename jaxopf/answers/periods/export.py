"""A solved case for each period. A result keeps the first, and what differs in the others."""

import glob
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

from jaxopf.answers.content import CaseChange, ResultContent
from jaxopf.answers.periods.tables import period_title
from jaxopf.answers.tables import Columns
from jaxopf.grid import columns as col
from jaxopf.io.cases.matpower import formatted_matrices, with_matrices
from jaxopf.io.tables.cells import one_line

#: [periods, rows, columns] by the name of a case's matrix.
Matrices = Mapping[str, np.ndarray]
#: What the result's tables hold already, but for what devices add to it.
_IN_TABLES = {
    "bus": {col.VM: "vm_pu", col.VA: "va_deg", col.PD: "pd_mw", col.QD: "qd_mvar"},
    "gen": {col.PG: "pg_mw", col.QG: "qg_mvar", col.VG: "vg_pu"},
}


def changes(cases: Matrices, tables: Mapping[str, Columns]) -> list[CaseChange]:
    """List the cells of the periods' cases that neither the first case nor the tables give."""
    changed = []
    for name, matrix in cases.items():
        known = _as_tables_tell(name, matrix[0], tables, len(matrix))
        differs = ~np.isclose(known, matrix, 0, 0, equal_nan=True)
        changed += [
            CaseChange(matrix=name, row=row + 1, column=column + 1, values=matrix[:, row, column])
            for row, column in np.argwhere(differs.any(0)).tolist()
        ]
    return changed


def _as_tables_tell(
    name: str, first: np.ndarray, tables: Mapping[str, Columns], count: int
) -> np.ndarray:
    """Repeat the first period's matrix, and fill in the columns that the result's tables have."""
    matrix = np.repeat(first[None], count, axis=0)
    for column, key in _IN_TABLES.get(name, {}).items():
        values = tables[name][key].reshape(count, -1)
        matrix[..., column] = np.where(np.isfinite(values), values, first[:, column])
    return matrix


def period_matrices(result: ResultContent) -> dict[str, np.ndarray]:
    """Return the solved case's matrices in each period, or in the one instant."""
    assert result.solved_case
    first = formatted_matrices(result.solved_case.value)
    if not (result.case_changes and result.schedule):
        return {name: matrix[None] for name, matrix in first.items()}
    count = len(result.schedule["period"])
    cases = {
        name: _as_tables_tell(name, matrix, result.tables, count) for name, matrix in first.items()
    }
    for change in result.case_changes.value:
        cells = cases[change.matrix][:, change.row - 1, change.column - 1]
        cells[:] = np.where(np.isnan(change.values), cells, change.values)
    return cases


def case_texts(result: ResultContent) -> Callable[[int], str]:
    """Return what gives the MATPOWER text of a period, counted from 1."""
    assert result.solved_case and result.schedule
    first, schedule = result.solved_case.value, result.schedule
    count, cases = len(schedule["period"]), period_matrices(result)
    header, outcome, rest = first.split("\n", 2)

    def text(period: int) -> str:
        title = one_line(period_title(schedule, period - 1))
        remark = f"% This is {title} of {count}. The line above is of them all."
        body = with_matrices(rest, {name: matrix[period - 1] for name, matrix in cases.items()})
        return "\n".join([header, outcome, remark, body])

    return text


def period_paths(path: Path, count: int) -> list[Path]:
    """Return the file of each period: day_t01.m, day_t02.m and so on for day.m.

    They sort in order.
    """
    width = len(str(count))
    return [path.with_name(f"{path.stem}_t{t:0{width}}{path.suffix}") for t in range(1, count + 1)]


def named_like_periods(path: Path) -> Iterator[Path]:
    """Yield the existing files that are named as `period_paths` would, for any count of periods."""
    for other in path.parent.glob(f"{glob.escape(path.stem)}_t*{glob.escape(path.suffix)}"):
        if re.fullmatch(r"_t[0-9]+", other.stem.removeprefix(path.stem)):
            yield other
