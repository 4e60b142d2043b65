"""Scenario tables: a row for each scenario, of loads and generator availability."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxopf.errors import InputError, listing, suggest
from jaxopf.grid.tables import Grid
from jaxopf.io.spreadsheet import Numbers, Row, read_rows, words
from jaxopf.problem.structure import unit_labels

_LABELS = ("label", "name", "scenario", "id", "hour", "time", "timestamp", "date", "datetime")


class Columns(NamedTuple):
    #: The bus or generator row that each column is for.
    rows: np.ndarray
    #: [scenarios, columns]
    values: np.ndarray


class ScenarioTable(NamedTuple):
    labels: list[str]
    load_scale: np.ndarray
    pd_mw: Columns
    qd_mvar: Columns
    available: Columns


def _known_columns(grid: Grid) -> dict[str, tuple[str, int]]:
    known = {"load_scale": ("load_scale", 0), **dict.fromkeys(_LABELS, ("label", 0))}
    for row, number in enumerate(grid.bus_numbers.tolist()):
        if grid.bus_on[row]:
            known |= {f"pd_{number}_mw": ("pd", row), f"qd_{number}_mvar": ("qd", row)}
            known |= {f"pd_{number}": ("pd", row), f"qd_{number}": ("qd", row)}
    units = enumerate(unit_labels(grid))
    return known | {
        f"available_{label}": ("available", row) for row, label in units if grid.gen_on[row]
    }


def read_scenarios(source: Any, grid: Grid) -> ScenarioTable:
    """Read a CSV, xlsx or Parquet file, or a DataFrame."""
    if isinstance(source, str | os.PathLike):
        path, rows = Path(source), read_rows(Path(source))
    elif hasattr(source, "itertuples"):
        cells = [source.columns, *source.itertuples(index=False)]
        path, rows = Path("scenarios"), [Row(line, list(row)) for line, row in enumerate(cells, 1)]
    else:
        raise InputError("scenarios must be the path of a table, or a DataFrame.")
    names = _known_columns(grid)
    known = {words(name): target for name, target in names.items()}

    def is_data(cell: Any) -> bool:
        return known.get(words(cell), ("label",))[0] != "label"

    top = next((k for k, row in enumerate(rows[:20]) if any(map(is_data, row.cells))), None)
    if top is None or top + 1 == len(rows):
        examples = listing(["load_scale", *list(names)[len(_LABELS) + 1 :][:2], list(names)[-1]])
        raise InputError(
            f"{path} needs a header with columns such as {examples}, and rows below it."
        )
    header, body = rows[top], rows[top + 1 :]
    places: dict[tuple[str, int], int] = {}
    label_places = []
    for place, heading in enumerate(header.cells):
        target = known.get(words(heading))
        if heading == "" and all(row.cells[place] == "" for row in body):
            continue
        is_index = heading == "" and place == 0  # as pandas writes it
        is_remark = target is None and not any(
            re.match(r"[-+.]?\d", str(row.cells[place])) for row in body
        )
        if is_index or is_remark or target == ("label", 0):
            label_places.append(place)
        elif target is None:
            problem = f"unknown column {heading!r:.40}. {suggest(str(heading), names)}"
            problem = problem if heading != "" else f"column {place + 1} has values but no heading."
            raise InputError(f"{path}, line {header.line}: {problem}")
        elif places.setdefault(target, place) != place:
            raise InputError(f"{path}, line {header.line}: the column '{heading}' is given twice.")
    if words(_label(body[-1].cells, label_places)) in (("total",), ("sum",)):
        raise InputError(
            f"{path}, line {body[-1].line}: a total is not a scenario. Remove the row."
        )
    numbers = Numbers(path, (row.cells[place] for row in body for place in places.values()))

    def columns(kind: str, low: float = -np.inf, high: float = np.inf) -> Columns:
        own = sorted((row, place) for (other, row), place in places.items() if other == kind)
        values = np.array(
            [[numbers.read(c[p], line, header.cells[p]) for _, p in own] for line, c in body]
        )
        for at, column in np.argwhere((values < low) | (values > high))[:1]:
            raise InputError(
                f"{path}, line {body[at].line}: {header.cells[own[column][1]]} is "
                f"{values[at, column]:g}; it must be from {low:g} to {high:g}."
            )
        return Columns(np.array([row for row, _ in own], int), values)

    return ScenarioTable(
        labels=[_label(row.cells, label_places) for row in body],
        load_scale=columns("load_scale", 0).values.prod(1),
        pd_mw=columns("pd"),
        qd_mvar=columns("qd"),
        available=columns("available", 0, 1),
    )


def _label(cells: Sequence[Any], places: list[int]) -> str:
    return " ".join(str(cells[place]) for place in places).strip()
