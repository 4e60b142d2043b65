"""Scenario tables: a row for each scenario, of loads and generator availability."""

import os
from pathlib import Path

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid.tables import Grid
from jaxopf.io.tables.cells import is_value
from jaxopf.io.tables.layout import TableLayout, has_table, warn
from jaxopf.io.tables.series import labels, values
from jaxopf.io.tables.spreadsheet import Frame, frame_rows, read_rows
from jaxopf.study.scenario_table import Columns, ScenarioTable
from jaxopf.study.timeline import PROBABILITY_TOLERANCE

_KINDS_READ = (
    "The columns that are read are load_scale, load_mw, load_mvar, pd_BUS_mw, qd_BUS_mvar and "
    "available_BUS, for a bus or unit in service; the loads in kw and kvar too; probability; and "
    "as labels, columns of text or of time."
)
_FIT_PERIODS = ("load_scale", "probability")


def read_scenarios(source: object, grid: Grid, has_periods: bool = False) -> ScenarioTable:
    """Read a scenario table from a CSV, xlsx or Parquet file, or a DataFrame."""
    known = values.StandardColumns(grid)
    kind, names = labels.vocabulary("scenario", known.get), known.names
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        rows = read_rows(path, lambda sheet: has_table(sheet, kind))
    elif isinstance(source, Frame):
        index = [str(name) for name in source.index.names if name is not None]
        path, rows = Path("scenarios"), frame_rows(source, is_read := any(map(known.get, index)))
        if index and not is_read:
            warn(path, [f"the index {listing(index)} is not read. For labels, call reset_index()."])
    else:
        raise InputError("scenarios must be the path of a table, or a DataFrame.")

    layout = labels.headed(rows, kind, path, f"Rename them. {_KINDS_READ}")
    targets = {
        k: standard for k, heading in enumerate(layout.headings) if (standard := known.get(heading))
    }
    for place in [k for k, target in targets.items() if target.kind == "probability"]:
        if len(targets) > 1 and not any(map(is_value, layout.cells(place))):  # "high" is a label
            del targets[place]
    values.refuse_repeats(layout, targets)
    absolute = [k for k, target in targets.items() if target.kind not in _FIT_PERIODS]
    if has_periods and absolute:
        raise InputError(
            f"{layout.where()}: {listing(map(layout.heading, absolute))} is of one instant, and "
            "the study has periods. Its scenarios take load_scale and probability; give anything "
            "else as a profile."
        )
    label_places, unknown = labels.other_columns(layout, targets, names)
    labels.refuse_unknown(layout, unknown, names, _KINDS_READ)
    texts = labels.joined_labels(layout, label_places)
    read = values.as_written(layout, targets, grid)
    labels.refuse_summaries(layout, texts, read[:, list(targets)])
    values.check_values(layout, targets, read, grid)

    divisors = {}
    for place, target in targets.items():
        divisors[place], remarks = values.divisor(layout, place, target)
        warn(path, remarks)

    def places_of(kind: str) -> list[tuple[int, int]]:
        return sorted((row, place) for place, (other, row) in targets.items() if other == kind)

    def columns(kind: str) -> Columns:
        rows, places = np.array(places_of(kind), int).reshape(-1, 2).T
        return Columns(rows, read[:, places] / [divisors[k] for k in places])

    pd, qd, scale = columns("pd"), columns("qd"), columns("load_scale").values.prod(1)
    setters = [
        layout.heading(k) for k, t in targets.items() if t.kind in ("load_scale", "pd", "qd")
    ]
    for (part, place), total in zip(places_of("total"), columns("total").values.T, strict=True):
        unit = divisors[place]
        present = values.total_load(pd, qd, grid)[:, part] * scale * unit
        if setters:
            values.check_total(layout, place, total * unit, present, setters)
        else:
            scale = values.scale_to(layout, place, total * unit, present)
            setters = [layout.heading(place)]
    weights = [_as_weights(layout, read[:, place]) for _, place in places_of("probability")]
    return ScenarioTable(texts, scale, pd, qd, columns("available"), *weights)


def _as_weights(layout: TableLayout, probability: np.ndarray) -> np.ndarray:
    """Scale probabilities to add up to 1, with a warning if they did not."""
    if not (total := float(probability.sum())):
        raise InputError(f"{layout.path}: every probability is 0.")
    if abs(total - 1) > PROBABILITY_TOLERANCE:
        warn(
            layout.path,
            [f"the probabilities add up to {total:.6g}, and are scaled to add up to 1."],
        )
    return probability / total
