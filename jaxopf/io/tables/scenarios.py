"""Scenario tables: a row for each scenario, of loads and generator availability."""

import difflib
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid import columns as col
from jaxopf.grid.kilowatts import KILO, is_feeder, kilo_name, mega_name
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
    may_group_thousands,
    one_line,
    read_rows,
    warn_of_lines,
    words,
)
from jaxopf.io.tables.summary_rows import summary_rows

#: A heading of labels has one of these words, and otherwise only those that qualify them.
_LABEL_WORD = re.compile(
    r"(?:label|name|scenario|id|t|time|timestamp|timestep|timeslot|date|datetime|snapshot|period"
    r"|step|slot|interval|year|season|quarter|month|week|weekday|day|hour|hr|minute|second)s?"
)
_QUALIFIER = re.compile(
    r"h|min|s|sec|d|of|the|no|nr|number|index|idx|stamp|start|end|beginning|ending|utc|local|half"
)
#: Headings of a column that numbers the rows. `#` has no words.
_COUNTERS = (), ("no",), ("index",), ("unnamed", "0"), ("h",)
_KINDS_READ = (
    "The columns that are read are load_scale, load_mw, load_mvar, pd_BUS_mw, qd_BUS_mvar and "
    "available_BUS, for a bus or unit in service; the loads in kw and kvar too; and as labels, "
    "columns of text or of time."
)
_NOTE = re.compile(r"(?:data )?(?:source|note|remark|comment|reference)s?\s*:|[*†©]", re.IGNORECASE)
_TOTALS = ("load", "total_load", "load_total", "system_load", "demand", "total_demand", "total")
_SWITCH_WORDS = ("true", "false", "yes", "no", "on", "off")
_UNIT = re.compile(r"[(\[]?(?:[kmg]?(?:w|var?)|p\.?u\.?|%)[)\]]?", re.IGNORECASE)
_MOST_ROWS_ABOVE_HEADER = 200
_MOST_NAMED = 100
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
    known |= {kilo_name(name): target for name, target in known.items()}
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
    body = _without_notes(body, targets, path)
    if top is None and (found := _likely_headings(rows)):
        raise InputError(
            f"{path} needs a header with columns that jaxopf reads, and has "
            f"{listing((f'{heading!r:.40}' for heading in found), 20)}. Rename them. {_KINDS_READ}"
        )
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
    read = np.zeros((len(body), len(header.cells)))
    for place, target in targets.items():
        is_share = target.kind in ("load_scale", "available")
        read[:, place] = _column(header, body, place, numbers, is_share, path)
    _refuse_grouped_thousands(header, body, targets, read, grid, path)
    for at, finding, is_certain in summary_rows(labels, read[:, list(targets)]):
        if is_certain:
            raise InputError(
                f"{path}, line {body[at].line}: this row {finding}, and a total or other summary "
                "is not a scenario. Remove the row, or if it is one, make it the first."
            )
        warn_of_lines(path, [body[at]], f"read as a scenario, but it {finding}.")

    _warn_of_bare_kilowatts(header, targets, read, grid, path)
    divisors = np.array(list(map(_divisor, header.cells)))
    read /= divisors

    def columns(kind: str, low: float = -np.inf, high: float = np.inf) -> Columns:
        own = sorted((row, place) for (other, row), place in places.items() if other == kind)
        values = read[:, [place for _, place in own]]
        for at, column in np.argwhere((values < low) | (values > high))[:1]:
            raise InputError(
                f"{path}, line {body[at].line}: {_heading(header, own[column][1])} is "
                f"{values[at, column]:g}; it must be from {low:g} to {high:g}."
            )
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
    for part, total in zip(totals.rows.tolist(), totals.values.T, strict=True):
        place = places[_Target("total", part)]
        heading, wanted = _heading(header, place), total * divisors[place]
        present = _total_load(table, grid)[:, part] * divisors[place]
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
        headings = sum(words(c) in known or _heads_labels(c) for c in row.cells)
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


def _heads_labels(heading: object) -> bool:
    terms = [term for term in words(heading) if not _QUALIFIER.fullmatch(term)]
    return bool(terms) and all(map(_LABEL_WORD.fullmatch, terms))


def _likely_headings(rows: list[Row]) -> list[str]:
    """Those of the fullest row above the first numbers."""
    above = takewhile(
        lambda row: not any(map(is_numeric, row.cells)), rows[:_MOST_ROWS_ABOVE_HEADER]
    )
    filled = ([one_line(cell) for cell in row.cells if not is_empty(cell)] for row in above)
    return max(filled, key=len, default=[])


def _with_units(header: Row, below: list[Row], known: Collection[tuple[str, ...]]) -> list[Row]:
    """Join a row of units to the headings above it, where a wrong unit is then refused."""
    cells = [cell for row in below for cell in row.cells]
    has_units = any(_UNIT.fullmatch(str(cell)) for cell in cells) or not any(
        words(cell) for cell in cells if not _QUALIFIER.fullmatch(str(cell).strip("()[]"))
    )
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


def _without_notes(rows: list[Row], places: Collection[int], path: Path) -> list[Row]:
    """Drop the text below the table. A label whose values are missing must not pass for that."""

    def texts(row: Row) -> list[str]:
        return [cell for cell in row.cells if isinstance(cell, str) and cell]

    def is_marked(row: Row) -> bool:
        start = _NOTE.match(" ".join(texts(row)))
        return start is not None and (":" in start[0] or not has_values(row))

    def has_values(row: Row) -> bool:
        return any(_is_value(row.cells[k]) for k in places)

    def length(row: Row) -> int:
        return len(re.findall(r"[^\W\d_]{2,}", " ".join(texts(row))))

    end = len(rows)
    while end and (is_marked(rows[end - 1]) or not has_values(rows[end - 1])):
        end -= 1
    if end in (0, len(rows)):
        return rows
    first, longest = rows[end], max(map(length, rows[:end][-_MOST_ROWS_ABOVE_HEADER:]))
    is_apart = first.line > rows[end - 1].line + 1
    if is_marked(first) or (length(first) > 1 and not longest):
        doubtful = list(filter(has_values, rows[end:]))
    elif is_apart and length(first) > longest:
        doubtful = rows[end:]
    else:
        return rows
    warn_of_lines(path, doubtful, "passed over as a note below the table.")
    return rows[:end]


def _labels(
    header: Row, body: list[Row], data: Collection[int], names: Collection[str], path: Path
) -> list[str]:
    """Join the columns that hold no data. One that was meant as data must not end up here."""
    places: list[int] = []
    unknown: list[str] = []
    at = f"{path}, line {header.line}"
    for place, heading in enumerate(header.cells):
        cells = [row.cells[place] for row in body]
        if place in data or all(map(is_empty, [heading, *cells])):
            continue
        is_label = _heads_labels(heading) or words(heading) in _COUNTERS
        if is_empty(heading):
            is_index = not places and place < min(data)  # as pandas writes it
            if not is_index and any(map(is_numeric, cells)):
                raise InputError(f"{at}: column {place + 1} has values but no heading.")
        elif not is_label and _is_meant_as_data(str(heading), cells, names, at):
            unknown.append(str(heading))
        places.append(place)
    if unknown:
        raise InputError(
            f"{at}: unknown column{'s' * (len(unknown) > 1)} "
            f"{listing((f'{heading!r:.40}' for heading in unknown), _MOST_NAMED)}."
            f"{_hint(unknown[:_MOST_NAMED], names)} Rename or delete "
            f"{'them' if len(unknown) > 1 else 'it'}. {_KINDS_READ}"
        )
    labels = [" ".join(str(row.cells[place]) for place in places).strip() for row in body]
    last_texts = [cell for k in places if not is_numeric(cell := body[-1].cells[k])]
    if words(" ".join(map(str, last_texts))) in (("total",), ("sum",), ("grand", "total")):
        raise InputError(
            f"{path}, line {body[-1].line}: a total is not a scenario. Remove the row."
        )
    failed = [row for row in body if any(is_failed_formula(row.cells[k]) for k in places)]
    warn_of_lines(path, failed, "the label holds a spreadsheet's error code.")
    return labels


def _is_meant_as_data(
    heading: str, cells: Sequence[object], names: Collection[str], at: str
) -> bool:
    """Warn of a column of text that only might be."""
    if any(map(is_numeric, cells)):
        return True
    name = "_".join(words(heading))
    has_values = any(map(_is_value, cells))
    is_near = bool(
        re.match(r"(pd|qd|avail\w*)_\d", name) or difflib.get_close_matches(name, names, 1, 0.85)
    )
    if has_values != is_near:
        warnings.warn(
            f"{at}: the column {heading!r:.40} only labels the rows, and changes nothing."
            + _hint([heading], names),
            stacklevel=4,
        )
    return has_values and is_near


def _hint(headings: Sequence[str], names: Collection[str]) -> str:
    """Offer another spelling, but never another bus."""
    by_numbers = defaultdict(list)
    for name in names:
        by_numbers[tuple(re.findall(r"\d+", name))].append(name)
    close = [
        match
        for name in ("_".join(words(heading)) for heading in headings)
        for match in difflib.get_close_matches(
            name, by_numbers[tuple(re.findall(r"\d+", name))], 1, 0.7
        )
    ]
    return f" Did you mean {listing(map(repr, close))}?" if close else ""


def _refuse_grouped_thousands(
    header: Row,
    body: list[Row],
    targets: Mapping[int, _Target],
    read: np.ndarray,
    grid: Grid,
    path: Path,
) -> None:
    """`1.050` is in doubt if 1050 fits the column or the case, and no cell has other decimals."""
    cells = (row.cells[place] for row in body for place in targets)
    if any(isinstance(c, str) and "." in c and not may_group_thousands(c) for c in cells):
        return
    loads = grid.bus[:, [col.PD, col.QD]] * grid.bus_on[:, None]
    for place, (kind, row) in targets.items():
        if kind in ("load_scale", "available"):
            continue
        is_dotted = np.array(
            [may_group_thousands(c := r.cells[place]) and "." in str(c) for r in body]
        )
        if not is_dotted.any():
            continue
        sizes = np.abs(read[:, place])
        least, whole = sizes[is_dotted].min(), sizes[~is_dotted].max(initial=0)
        own = abs(loads[:, row].sum() if kind == "total" else loads[row, int(kind == "qd")])
        if whole >= 100 * least or (sizes.max() * 200 <= own * _divisor(header.cells[place])):
            first = body[np.argmax(is_dotted)]
            text = str(first.cells[place])
            raise InputError(
                f"{path}, line {first.line}: {_heading(header, place)} is '{text}', which is "
                "ambiguous: its point could mark decimals or thousands. Write "
                f"{text.replace('.', '')} with no grouping, or {text}0 for decimals."
            )


def _divisor(heading: object) -> float:
    """What turns a column's numbers into MW or MVAr."""
    name = "_".join(words(heading))
    return 1.0 if mega_name(name) == name else KILO


def _warn_of_bare_kilowatts(
    header: Row, targets: Mapping[int, _Target], read: np.ndarray, grid: Grid, path: Path
) -> None:
    whole = np.abs(grid.bus[grid.bus_on, col.PD]).sum()
    doubtful = [
        _heading(header, place)
        for place, target in targets.items()
        if target.kind in ("pd", "qd")
        and words(header.cells[place])[-1].isdigit()
        and np.abs(read[:, place]).max() > 2 * whole
    ]
    if doubtful and is_feeder(grid):
        remark = (
            f"with no unit, {listing(doubtful)} is read in MW or MVAr, and is then far above the "
            f"feeder's whole load of {whole:g} MW. For kW or kvar, end the heading in that unit."
        )
        warn_of_lines(path, [header], remark)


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
