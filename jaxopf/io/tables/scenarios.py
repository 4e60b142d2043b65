"""Scenario tables: a row for each scenario, of loads and generator availability."""

import difflib
import os
import re
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxopf.errors import InputError, listing, suggest
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.titles import unit_labels
from jaxopf.io.tables.spreadsheet import (
    Frame,
    Numbers,
    Row,
    frame_rows,
    is_empty,
    is_failed_formula,
    is_numeric,
    is_percentage,
    one_line,
    read_rows,
    warn_of_lines,
    words,
)

_LABELS = ("label", "name", "scenario", "id", "hour", "time", "timestamp", "date", "datetime")
#: Headings of a column that numbers the rows. `#` has no words.
_COUNTERS = (), ("no",), ("index",), ("unnamed", "0")
_TOTALS = ("load", "total_load", "load_total", "system_load", "demand", "total_demand", "total")
_SWITCH_WORDS = ("true", "false", "yes", "no", "on", "off")
_UNIT = re.compile(r"[(\[]?(?:[kmg]?(?:w|var?)|p\.?u\.?|%)[)\]]?", re.IGNORECASE)
_MOST_ROWS_ABOVE_HEADER = 200
#: A total agrees with the other columns within this share, as both may be rounded.
_TOTAL_TOLERANCE = 1e-3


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


class _Target(NamedTuple):
    kind: str
    #: The bus or generator row; for a total, 0 for P and 1 for Q.
    row: int = 0


def _data_columns(grid: Grid) -> dict[str, _Target]:
    known = {"load_scale": _Target("load_scale")}
    for part, (symbol, unit) in enumerate((("pd", "mw"), ("qd", "mvar"))):
        for name in (*_TOTALS, symbol, f"total_{symbol}", f"{symbol}_total"):
            known[f"{name}_{unit}"] = _Target("total", part)
        for row in np.flatnonzero(grid.bus_on).tolist():
            name = f"{symbol}_{grid.bus_numbers[row]}"
            known[f"{name}_{unit}"] = known[name] = _Target(symbol, row)
    units = enumerate(unit_labels(grid))
    return known | {
        f"available_{label}": _Target("available", row) for row, label in units if grid.gen_on[row]
    }


def read_scenarios(source: object, grid: Grid) -> ScenarioTable:
    """Read a CSV, xlsx or Parquet file, or a DataFrame."""
    names = _data_columns(grid)
    known = {words(name): target for name, target in names.items()}
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        rows = read_rows(path, lambda sheet: _holds_scenarios(sheet, known))
    elif isinstance(source, Frame):
        path, rows = Path("scenarios"), _rows_with_index(source, known)
    else:
        raise InputError("scenarios must be the path of a table, or a DataFrame.")

    top = _header_position(rows, known)
    if top is not None:
        rows[top : top + 2] = _with_units(rows[top], rows[top + 1 : top + 2], known)
    header = rows[top or 0]
    targets = {k: known[words(c)] for k, c in enumerate(header.cells) if words(c) in known}
    body = [] if top is None else _without_comments(rows[top + 1 :], targets, path)
    if not body:
        examples = ["load_scale", "load_mw", f"pd_{grid.bus_numbers[-1]}_mw", list(names)[-1]]
        raise InputError(
            f"{path} needs a header with columns such as {listing(examples)}, and rows below it."
        )
    above = [row for row in rows[:top] if any(is_numeric(row.cells[k]) for k in targets)]
    warn_of_lines(path, above, f"numbers above the header on line {header.line} are not read.")
    places: dict[_Target, int] = {}
    for place, target in targets.items():
        if places.setdefault(target, place) != place:
            raise InputError(
                f"{path}, line {header.line}: the column {header.cells[place]!r} is given twice."
            )
    labels = _labels(header, body, targets, names, path)
    numbers = Numbers(row.cells[place] for row in body for place in targets)

    def columns(kind: str, low: float = -np.inf, high: float = np.inf) -> Columns:
        own = sorted((row, place) for (other, row), place in places.items() if other == kind)
        values = np.zeros((len(body), len(own)))
        for k, (_, place) in enumerate(own):
            is_share = kind in ("load_scale", "available")
            values[:, k] = _column(header, body, place, numbers, is_share, path)
        for at, column in np.argwhere((values < low) | (values > high))[:1]:
            raise InputError(
                f"{path}, line {body[at].line}: {_heading(header, own[column][1])} is "
                f"{values[at, column]:g}; it must be from {low:g} to {high:g}."
            )
        sums = values[:-1].sum(0)
        if len(body) > 3 and sums.any() and np.allclose(values[-1], sums) and not labels[-1]:
            warn_of_lines(path, body[-1:], "read as a scenario, but it is the sum of those above.")
        return Columns(np.array([row for row, _ in own], int), values)

    table = ScenarioTable(
        labels=labels,
        load_scale=columns("load_scale", 0).values.prod(1),
        pd_mw=columns("pd"),
        qd_mvar=columns("qd"),
        available=columns("available", 0, 1),
    )
    setters = [k for k, target in targets.items() if target.kind in ("load_scale", "pd", "qd")]
    totals = columns("total")
    for part, wanted in zip(totals.rows.tolist(), totals.values.T, strict=True):
        place = places[_Target("total", part)]
        heading, present = _heading(header, place), _total_load(table, grid)[:, part]
        if not setters:
            table = table._replace(load_scale=_scale_to(wanted, present, heading, body, path))
            setters = [place]
            continue
        for at in np.flatnonzero(~np.isclose(present, wanted, _TOTAL_TOLERANCE))[:1]:
            raise InputError(
                f"{path}, line {body[at].line}: {heading} is {wanted[at]:g}, but with "
                f"{listing(_heading(header, k) for k in setters)} the loads add up to "
                f"{present[at]:g}. Remove one of these columns."
            )
    return table


def _rows_with_index(frame: Frame, known: Collection[tuple[str, ...]]) -> list[Row]:
    named = [name for name in frame.index.names if name is not None]
    if any(words(name) in known for name in named):
        return frame_rows(frame.reset_index(allow_duplicates=True))
    if named:
        warnings.warn(
            f"scenarios: the index {listing(named)} is not read. "
            "To label the rows with it, call reset_index().",
            stacklevel=3,
        )
    return frame_rows(frame)


def _header_position(rows: list[Row], known: Collection[tuple[str, ...]]) -> int | None:
    """A title or a comment may name a column too, so take the row that is most like a header."""

    def likeness(position: int) -> tuple[bool, bool, int]:
        row = rows[position]
        headings = sum(words(c) in known or "_".join(words(c)) in _LABELS for c in row.cells)
        is_prose = row.marked and row.cells[0] != "#"
        return not any(map(is_numeric, row.cells)), not is_prose, headings

    naming = []
    for position, row in enumerate(rows[:_MOST_ROWS_ABOVE_HEADER]):
        if any(isinstance(c, str) and words(c) in known for c in row.cells):
            naming.append(position)
    if not naming:  # "Load" names a column only with its unit below it
        for position, row in enumerate(rows[:_MOST_ROWS_ABOVE_HEADER]):
            joined = _with_units(row, rows[position + 1 : position + 2], known)[0]
            if any(words(cell) in known for cell in joined.cells):
                return position
    return max(naming, key=likeness, default=None)


def _with_units(header: Row, below: list[Row], known: Collection[tuple[str, ...]]) -> list[Row]:
    """Join a row of units to the headings above it, where a wrong unit is then refused."""
    cells = [cell for row in below for cell in row.cells]
    has_units = any(_UNIT.fullmatch(str(cell)) for cell in cells) or not any(map(words, cells))
    if not has_units or any(map(_is_value, cells)):
        return [header, *below]
    headings = list(header.cells)
    for place, unit in enumerate(cells):
        name = words(headings[place])
        is_share = name in known and name[0] not in ("pd", "qd") and words(unit) == ("pu",)
        if _UNIT.fullmatch(str(unit)) and words(unit) != name[-1:] and not is_share:
            headings[place] = f"{headings[place]} {unit}"
    return [header._replace(cells=headings)]


def _holds_scenarios(rows: list[Row], known: Collection[tuple[str, ...]]) -> bool:
    """Notes may name a column, but have no numbers below the name."""
    top = _header_position(rows, known)
    if top is None:
        return False
    header = _with_units(rows[top], rows[top + 1 : top + 2], known)[0]
    places = [k for k, cell in enumerate(header.cells) if words(cell) in known]
    return any(_is_value(row.cells[k]) for row in rows[top + 1 :] for k in places)


def _is_value(cell: object) -> bool:
    return is_numeric(cell) or is_failed_formula(cell) or str(cell).lower() in _SWITCH_WORDS


def _without_comments(rows: list[Row], places: Collection[int], path: Path) -> list[Row]:
    """Tell comments from labels such as `#2 peak`, and say so wherever it could be either."""
    plain = [row for row in rows if not row.marked]
    # Among the hours 1 and 3, `#2` is an hour that was commented out.
    are_numbered = bool(plain) and all(str(row.cells[0])[:1].isdigit() for row in plain)
    kept, labelled, skipped = [], [], []
    for row in rows:
        if not row.marked:
            kept.append(row)
            continue
        first = str(row.cells[0])
        is_numbered = first[1:2].isdigit()
        if any(_is_value(row.cells[k] if k else first.lstrip("# ")) for k in places):
            is_label = row.quoted or not plain or (is_numbered and not are_numbered)
            if is_label and 0 not in places:
                kept.append(row)
                labelled.append(row)
            else:
                skipped.append(row)
        elif is_numbered:
            skipped.append(row)
    warn_of_lines(
        path,
        skipped,
        "skipped as a comment, though it looks like a scenario. "
        "To have it read, remove the # or put its label in quotes.",
    )
    if plain:
        warn_of_lines(
            path,
            labelled,
            "read as a scenario whose label starts with #. To leave it out, delete the row.",
        )
    return kept


def _labels(
    header: Row, body: list[Row], data: Collection[int], names: Collection[str], path: Path
) -> list[str]:
    """Join the columns that hold no data. One that was meant as data must not end up here."""
    places: list[int] = []
    for place, heading in enumerate(header.cells):
        cells = [row.cells[place] for row in body]
        if place in data or all(map(is_empty, [heading, *cells])):
            continue
        if is_empty(heading):
            is_index = not places and place < min(data)  # as pandas writes it
            if not is_index and any(map(is_numeric, cells)):
                raise InputError(
                    f"{path}, line {header.line}: column {place + 1} has values but no heading."
                )
        elif "_".join(words(heading)) not in _LABELS and words(heading) not in _COUNTERS:
            _check_remark(str(heading), cells, names, f"{path}, line {header.line}")
        places.append(place)
    labels = [" ".join(str(row.cells[place]) for place in places).strip() for row in body]
    last_texts = [cell for k in places if not is_numeric(cell := body[-1].cells[k])]
    if words(" ".join(map(str, last_texts))) in (("total",), ("sum",), ("grand", "total")):
        raise InputError(
            f"{path}, line {body[-1].line}: a total is not a scenario. Remove the row."
        )
    failed = [row for row in body if any(is_failed_formula(row.cells[k]) for k in places)]
    warn_of_lines(path, failed, "the label holds a spreadsheet's error code.")
    return labels


def _check_remark(heading: str, cells: Sequence[object], names: Collection[str], at: str) -> None:
    name = "_".join(words(heading))
    has_values = any(map(_is_value, cells))
    is_near = bool(
        re.match(r"(pd|qd|avail\w*)_\d", name) or difflib.get_close_matches(name, names, 1, 0.85)
    )
    if any(map(is_numeric, cells)) or (has_values and is_near):
        raise InputError(f"{at}: unknown column {heading!r:.40}. {suggest(name, names)}")
    if has_values or is_near:
        advice = f" {suggest(name, names)}" if is_near else ""
        warnings.warn(
            f"{at}: the column {heading!r:.40} only labels the rows, and changes nothing.{advice}",
            stacklevel=4,
        )


def _heading(header: Row, place: int) -> str:
    return one_line(header.cells[place])


def _column(
    header: Row, body: list[Row], place: int, numbers: Numbers, is_share: bool, path: Path
) -> np.ndarray:
    heading, file = _heading(header, place), str(path)
    values = np.array(
        [numbers.read(r.cells[place], f"{file}, line {r.line}: {heading}", is_share) for r in body]
    )
    if "%" not in heading:
        return values
    if not is_share:
        raise InputError(f"{path}, line {header.line}: {heading} cannot be a percentage.")
    bare = np.array([not is_percentage(row.cells[place]) for row in body])
    if bare.any() and 0 < values[bare].max() <= 2:
        remark = f"despite its heading, {heading} is read as factors, as no value is above 2."
        warn_of_lines(path, [header], remark)
        return values
    return np.where(bare, values / 100, values)


def _total_load(table: ScenarioTable, grid: Grid) -> np.ndarray:
    """[scenarios, 2] in MW and MVAr."""
    base = grid.bus[:, [col.PD, col.QD]] * grid.bus_on[:, None]
    active, reactive = base.T
    pd, qd = table.pd_mw, table.qd_mvar
    keeps_power_factor = (active != 0) & ~np.isin(np.arange(len(base)), qd.rows)
    q_per_p = np.divide(reactive, active, out=np.zeros(len(base)), where=keeps_power_factor)
    more_p = pd.values - active[pd.rows]
    more_q = more_p @ q_per_p[pd.rows] + (qd.values - reactive[qd.rows]).sum(1)
    return (base.sum(0) + np.c_[more_p.sum(1), more_q]) * table.load_scale[:, None]


def _scale_to(
    wanted: np.ndarray, present: np.ndarray, heading: str, body: list[Row], path: Path
) -> np.ndarray:
    for at in np.flatnonzero(np.isclose(present, 0) | (np.sign(wanted) == -np.sign(present)))[:1]:
        raise InputError(
            f"{path}, line {body[at].line}: {heading} is {wanted[at]:g}, and the case's loads, "
            f"which add up to {present[at]:g}, cannot be scaled to that."
        )
    return wanted / present
