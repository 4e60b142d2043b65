"""Draft the study for a table that is given in place of a case.

Comments and the look of the numbers may propose a column here, since the user reads the draft.
A unit that the file does not state is left blank.
"""

import json
import os
import re
import warnings
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from jaxopf.errors import InputError
from jaxopf.io.cases.saadat import LayoutError
from jaxopf.io.cases.tabular import matrices, names, sources
from jaxopf.io.cases.tabular.keys import BLANK, Role
from jaxopf.io.cases.tabular.names import Column
from jaxopf.io.cases.tabular.table import as_toml, layout_of
from jaxopf.io.files import read_text
from jaxopf.io.tables.layout import TableLayout
from jaxopf.io.tables.text import headings

#: A draft only adds to a refusal, which must come quickly.
_MOST_BYTES = 2**21
_BRANCH = ("from", "to", "r", "x")
_WORDS_IN_NAMES = {
    "buses": ("buses", "bus", "loads", "load", "nodes", "node"),
    "branches": ("branches", "branch", "lines", "line"),
}
_UNSEEN: dict[Role, list[Column | None]] = {
    "buses": [Column("bus"), Column("pd"), Column("qd")],
    "branches": [Column(quantity) for quantity in _BRANCH],
}
#: The tables of a MATPOWER case or a pandapower net, whose own readers know better what is wrong.
_OF_OTHER_FORMATS = re.compile(r"mpc\..*|(?:.*\.)?gen|ext_grid")
_BY_KV = ("ohm", "kv", "amp", "ka", "siemens", "us")
_SAADAT_WIDTHS = {"busdata": 11, "linedata": 6}


class StudyNeeded(InputError):
    """The refusal of a bare table. All lines of its message but the first are a study file."""

    @property
    def lines(self) -> list[str]:
        return str(self).split("\n")


class _DraftTable(NamedTuple):
    """One table of a drafted study: its keys, and the proposed columns, None where unknown."""

    role: Role
    keys: dict[str, object]
    columns: list[Column | None]
    #: Whether the file's own header says all that is needed.
    is_headed: bool
    remark: str = ""
    #: The names of the file's other tables.
    others: tuple[str, ...] = ()


def study_needed(path: Path, refusal: InputError) -> InputError:
    """Return the error that holds the study to write, or `refusal` if the file has no table."""
    with warnings.catch_warnings(action="ignore"):
        drafts = _tables(path, isinstance(refusal, LayoutError))
        if not drafts:
            return refusal
        for role in _UNSEEN:
            if role not in drafts and (role == "branches" or not _has(drafts, "pd", "sd")):
                beside = (_tables(other).get(role) for other in _companions(path, role))
                unseen = _DraftTable(
                    role, {"file": BLANK}, _UNSEEN[role], False, "your other table"
                )
                drafts[role] = next(filter(None, beside), unseen)
    study = _study(drafts)
    is_saadat = isinstance(refusal, LayoutError) or _sets_saadats_tables(path)
    opening = f"{refusal} Or read its tables" if is_saadat else f"{path} is not a case. Read it"
    blanks = f", fill in each {BLANK}" if any(BLANK in line for line in study) else ""
    first = (
        f"{opening} through a study: save this beside it as a .toml file{blanks}, and give that."
    )
    return StudyNeeded("\n".join([" ".join(first.split("\n")), "", *study]))


def _sets_saadats_tables(path: Path) -> bool:
    text = read_text(path).lower() if path.suffix.lower() == ".m" else ""
    return all(re.search(rf"\b{name} *= *\[", text) for name in _SAADAT_WIDTHS)


def _has(drafts: dict[Role, _DraftTable], *quantities: str) -> bool:
    return any(c and c.quantity in quantities for table in drafts.values() for c in table.columns)


def _study(drafts: dict[Role, _DraftTable]) -> list[str]:
    """Return the lines of the drafted `[grid]`, with blanks for what only the user knows."""
    columns = [column for table in drafts.values() for column in table.columns if column]
    open_ended = [c.quantity for c in columns if c.lacks_unit]
    open_ended += [] if _has(drafts, "r") else ["r", "x"]
    lines = ["[grid]"]
    in_ohms = any(column.unit.partition("_")[0] in _BY_KV for column in columns)
    if (in_ohms or "r" in open_ended) and not _has(drafts, "base"):
        spare = "" if in_ohms else "; delete it if r and x are in p.u."
        lines.append(f'base_kv = "{BLANK}"  # between lines{spare}')
    per_unit = any(c.unit == "pu" and not c.quantity.startswith("v") for c in columns)
    if per_unit or open_ended:
        spare = "" if per_unit else "  # delete it if no power or impedance is in p.u."
        lines.append(f'base_mva = "{BLANK}"{spare}')
    if _has(drafts, "type"):
        codes = ", ".join(f'{kind} = "{BLANK}"' for kind in ("slack", "pv", "pq"))
        lines.append(f"bus_types = {{ {codes} }}  # your codes; words need none")
    if (
        _has(drafts, "pd", "sd")
        and not _has(drafts, "qd", "power_factor")
        and all(None not in table.columns for table in drafts.values())
    ):
        lines.append(f'power_factor = "{BLANK}"')
    for role in _UNSEEN:
        if table := drafts.get(role):
            keys = [f"{key} = {json.dumps(v, ensure_ascii=False)}" for key, v in table.keys.items()]
            keys += [] if table.is_headed else [f"columns = {as_toml(table.columns)}"]
            lines.append(
                f"{role} = {{ {', '.join(keys)} }}"
                + (f"  # {table.remark}" if table.remark else "")
            )
    taken = {value for table in drafts.values() for value in table.keys.values()}
    if others := sorted({name for table in drafts.values() for name in table.others} - taken):
        lines.append(f"# Not used: {json.dumps(others)}. Any `ties` or `generators` go as above.")
    if not all(table.is_headed for table in drafts.values()):
        lines.append('# Check the columns against your files; "" passes over one.')
    by_units: dict[str, list[str]] = {}
    for quantity in dict.fromkeys(open_ended):
        by_units.setdefault(", ".join(names.UNITS[quantity]), []).append(quantity)
    lines += [f"# Units of {', '.join(those)}: {units}" for units, those in by_units.items()]
    lines += [
        f"# Columns of {role}, with a unit as in {'pg_mw' if role == 'buses' else 'b_pu'}: "
        + ", ".join("base_kv" if q == "base" else q for q in names.quantities(role))
        for role, table in drafts.items()
        if None in table.columns
    ]
    return lines


def _companions(path: Path, role: Role) -> list[Path]:
    """Find the files beside this one whose names suggest the other table.

    `linedata33.m` goes with `loaddata33.m` or `busdata33.m`.
    """
    other = _WORDS_IN_NAMES["branches" if role == "buses" else "buses"]
    wanted = {
        path.name.lower().replace(old, new, 1) for old in other for new in _WORDS_IN_NAMES[role]
    }
    with suppress(OSError):
        return sorted(p for p in path.parent.iterdir() if p.name.lower() in wanted and p != path)
    return []


def _tables(path: Path, has_other_layout: bool = True) -> dict[Role, _DraftTable]:
    """Return the file's longest table of each kind."""
    drafts: dict[Role, _DraftTable] = {}
    is_small = os.path.isfile(path) and os.path.getsize(path) <= _MOST_BYTES
    if path.suffix.lower() not in sources.SUFFIXES or not is_small:
        return drafts
    with suppress(InputError):
        text = read_text(path) if path.suffix.lower() in sources.TEXT_SUFFIXES else ""
        if "BUS DATA FOLLOW" in text[:1000].upper() or re.search(r"\bmpc\.", text):
            return drafts
        choices = matrices.choices(text) if matrices.is_program(text) else []
        tables = sources.tables_in(path, next(iter(choices), None), "")
        widths = {cells.name.lower(): len(cells.rows[0].cells) for cells in tables}
        is_saadat = _SAADAT_WIDTHS.items() <= widths.items() and not has_other_layout
        if is_saadat or any(map(_OF_OTHER_FORMATS.fullmatch, widths)):
            return drafts
        offered = [cells for cells in tables if cells.is_offered]
        for cells in sorted(offered, key=lambda cells: -len(cells.rows)):
            keys: dict[str, object] = {"file": path.name}
            keys |= {cells.key: cells.name} if len(offered) > 1 else {}
            keys |= {"argument": choices[0] if len(choices) == 1 else BLANK} if choices else {}
            remark = f"argument: one of {json.dumps(choices)}" if len(choices) > 1 else ""
            with suppress(InputError):
                if table := _drafted(cells, keys, remark or " ".join(cells.note.split())):
                    others = tuple(other.name for other in offered if other is not cells)
                    drafts.setdefault(table.role, table._replace(others=others))
    has_loads = "branches" in drafts and _has({"branches": drafts["branches"]}, "pd", "sd")
    if has_loads and "buses" in drafts and not drafts["buses"].is_headed:
        del drafts["buses"]
    return drafts


def _drafted(cells: sources.Cells, keys: dict[str, object], remark: str) -> _DraftTable | None:
    """Propose a table's role and columns from its header or comments, or else from its numbers."""
    readings = []
    for role in _UNSEEN:
        layout = layout_of(cells, role)
        width = len(layout.body[0].cells)
        if len(layout.body) < 2 or width < 2:
            return None
        for heads in [layout.headings, *_commented(cells, width)]:
            columns = names.columns_of(heads, role)
            known = [column.quantity for column in columns if column and column.quantity]
            if set(known) >= ({"bus"} if role == "buses" else {"from", "to"}) and len(known) > 1:
                is_whole = all(column and not column.lacks_unit for column in columns)
                is_headed = heads == layout.headings and is_whole and len(set(known)) == len(known)
                score = len(known) + sum(bool(column and column.unit) for column in columns)
                readings.append((score, _DraftTable(role, keys, columns, is_headed, remark)))
    if readings:
        return max(readings, key=lambda reading: reading[0])[1]
    role, columns = _by_look(layout)
    return _DraftTable(role, keys, columns, False, remark) if columns else None


def _commented(cells: sources.Cells, width: int) -> list[list[str]]:
    """Return the headers that the comments over a table may be, in one line or in two."""
    headers = []
    for comment in cells.comments:
        comment = re.sub(r"\((?:[^()]*,[^()]*|\d+)\)", "", comment)  # codes, or a column's number
        comment = re.sub(r"(\w+) and (\w+) in ([\w.]+)", r"\1 \3, \2 \3", comment)
        if parts := headings(comment, width):
            headers.append(parts)
    pairs = pairwise(headers)
    return headers + [[" ".join(two) for two in zip(*pair, strict=True)] for pair in pairs]


def _by_look(layout: TableLayout) -> tuple[Role, list[Column | None]]:
    """Guess a table's role and columns from its numbers alone.

    Branches have two columns that join their buses into a graph; buses have one of numbers.
    """
    width = len(layout.body[0].cells)
    whole = [_whole(layout.cells(k)) for k in range(min(3, width))]
    is_numbered = len(set(whole[0])) == len(layout.body)
    for first in (1, 0) if is_numbered else (0,):
        if width >= first + len(_BRANCH) and _is_network(whole[first], whole[first + 1]):
            # Whole numbers after the ends are more likely loads than impedances.
            is_impedance = not _whole(layout.cells(first + 2))
            known = [*[Column()] * first, *_UNSEEN["branches"][: 4 if is_impedance else 2]]
            return "branches", [*known, *[None] * (width - len(known))]
    if not is_numbered:
        return "buses", []
    return "buses", _UNSEEN["buses"] if width == 3 else [Column("bus"), *[None] * (width - 1)]


def _whole(cells: list[object]) -> list[float]:
    """Return the cells as numbers if all are whole, and otherwise nothing."""
    with suppress(ValueError):
        values = [float(str(cell)) for cell in cells]
        return values if all(value.is_integer() for value in values) else []
    return []


def _is_network(starts: list[float], ends: list[float]) -> bool:
    """Whether two columns could be the from and to buses of a connected grid.

    A column of types has few values, and one of loads has many that are no buses.
    """
    if not starts or not ends or any(a == b for a, b in zip(starts, ends, strict=True)):
        return False
    return len({*starts, *ends}) <= len(ends) + 1 and 2 * len(set(ends)) > len(ends)
