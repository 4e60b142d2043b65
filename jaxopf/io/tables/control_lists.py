"""A solution as papers print it: names beside values, among titles, limits and units."""

import re
from collections.abc import Iterator
from pathlib import Path

from jaxopf.errors import InputError, listing
from jaxopf.io.tables.cells import Numbers, Row, is_empty, is_numeric, one_line, unmarked, words
from jaxopf.io.tables.layout import (
    READ,
    Vocabulary,
    is_note,
    laid_out,
    remark_on,
    warn,
    without_comments,
)
from jaxopf.io.tables.printed_names import (
    Entry,
    entry_of,
    is_result,
    parse_name,
    split_unit,
    unit_in,
)
from jaxopf.io.tables.units import is_unit, stated_unit
from jaxopf.study.controls.placement import OutputOf, SizeOf
from jaxopf.study.definition import Study

_LIMIT_WORDS = {"min", "max", "minimum", "maximum", "lower", "upper", "limit", "limits", "range"}
_NO_UNIT = ("nan", "none", "na", "ratio")
_LIST = Vocabulary("control", lambda _: 0, has_sections=True)
#: The headings of a table with a row for each placed device, and the words that they may add.
_OF_DEVICES = {
    "site": "bus|node|site|location|branch|line",
    "pf": "pf|powerfactor",
    "size": "size|capacity|rating|power|p|q|activepower|reactivepower|compensation|shift|",
}
_SPARE_WORDS = ("no", "number", "optimal", "of", "in", "dg", "capacitor", "svc", "storage")


def has_controls(rows: list[Row]) -> bool:
    return any(map(_sets_control, _upright(rows)))


def device_entries(rows: list[Row], study: Study, path: Path) -> list[Entry]:
    """Read a table with a row for each placed device, or return nothing if it is not one."""
    kinds = [kind for kind in study.structure.kinds if not isinstance(kind, OutputOf)]
    sizes = [kind for kind in kinds if isinstance(kind, SizeOf)]
    if not sizes or has_controls(rows):
        return []
    layout = laid_out(rows, Vocabulary("device", lambda h: READ if _role(h) else 0, True, 2), path)
    roles = list(map(_role, layout.headings))
    sized = {k: _size_of(h, sizes) for k, h in enumerate(layout.headings) if roles[k] == "size"}
    if roles.count("site") != 1 or not (sized and all(sized.values()) and layout.body):
        return []
    first, site = next(kind for kind in sizes if kind in sized.values()), roles.index("site")
    symbols = {k: kind.symbols[0] for k, kind in sized.items() if kind}
    symbols |= {k: "dg_pf" for k, role in enumerate(roles) if role == "pf"}
    for kind in (kind for kind in kinds if kind.key == first.site_key):
        symbols[site] = kind.symbols[0]
    numbers = Numbers(split_unit(cell)[0] for row in layout.body for cell in row.cells)
    entries, groups = [], first.all_groups
    for at, row in enumerate(layout.body):
        device, place, read = at, layout.where(at), dict(symbols)
        group = next((group for group in groups if at in group.devices), groups[-1])
        if group.first_site is None:  # the study's own sites number its devices
            fixed = group.numbers.tolist()
            if (number := numbers.read(row.cells[site], f"{place}: the site")) not in fixed:
                raise InputError(f"{place}: the sites of {group.place} are {listing(fixed)}.")
            device, _ = group.devices[fixed.index(number)], read.pop(site, None)
        for k, symbol in read.items():
            if len(groups) > 1 and is_empty(row.cells[k]):  # only some groups have that control
                continue
            name = f"{symbol} {device + 1} {unit_in(layout.heading(k))}"
            entries.append(entry_of(name, row.cells[k], place, numbers))
    others = [k for k, role in enumerate(roles) if k and not role]
    unread = [layout.heading(k) for k in others if any(map(is_numeric, layout.cells(k)))]
    warn(path, [*layout.remarks, *(f"the column {h!r:.40} is not read." for h in unread)])
    return entries


def _role(heading: str) -> str:
    """Return what a heading of a table of devices names: "site", "pf", "size" or nothing."""
    name = "".join(word for word in words(heading) if not (word in _SPARE_WORDS or is_unit(word)))
    roles = (role for role, pattern in _OF_DEVICES.items() if re.fullmatch(pattern, name))
    return next(roles, "") if name or unit_in(heading) else ""


def _size_of(heading: str, sizes: list[SizeOf]) -> SizeOf | None:
    """Return the kind of size that a heading names, or None if devices of several kinds have it.

    The unit tells P from Q.
    """
    is_reactive = unit_in(heading).endswith("var") or bool({"q", "reactive"} & {*words(heading)})
    fitting = [kind for kind in sizes if (kind.unit == "MVAr") == is_reactive or len(sizes) == 1]
    return fitting[0] if len({kind.table for kind in fitting}) == 1 else None


def listed_entries(rows: list[Row], study: Study, path: Path) -> list[Entry]:
    """Read a table with a control's name and value in each row, or in blocks side by side."""
    rows = _upright(rows)
    top = next((k for k, row in enumerate(rows) if _sets_control(row)), 0)
    body = [row for row in rows[top:] if _sets_control(row) or not is_note(row)]
    body, remarks = without_comments(body, _sets_control, _LIST)
    rows = [r for r in rows[:top] if not r.marked or any(map(_is_heading, r.cells[1:]))] + body
    naming = [k for k, row in enumerate(rows) if _names_control(row)]
    if not naming:
        names = study.structure.names(study.grid, True)
        raise InputError(
            f"{path} names no control of {study.name}. It needs rows of a name and a value, "
            f"with names such as {listing(names[:2] + names[-2:])}."
        )
    first = next((k for k in naming if _sets_control(rows[k])), naming[0])
    above, body = rows[:first], rows[first:]
    entries: list[Entry] = []
    unread: list[Row] = []
    blocks = _blocks(body)
    for columns in blocks:
        searched = columns if len(blocks) > 1 else range(columns.stop)
        value_column = _value_column(above, body, columns, searched, path)
        entries += _entries(above, body, columns, value_column, path)
        unread += [row for row in above if is_numeric(row.cells[value_column])]
    warn(path, remarks + remark_on(unread, "numbers above the first control are not read."))
    return entries


def _names_control(row: Row) -> bool:
    return any(parse_name(cell) for cell in row.cells if isinstance(cell, str))


def _sets_control(row: Row) -> bool:
    """Whether a row has a control's name, and a number to the right of it."""
    names = [k for k, c in enumerate(row.cells) if isinstance(c, str) and parse_name(unmarked(c))]
    return bool(names) and any(map(is_numeric, row.cells[names[0] + 1 :]))


def _upright(rows: list[Row]) -> list[Row]:
    """Turn a table whose names run along a header into one with a row for each name."""
    headers = [k for k, row in enumerate(rows) if sum(bool(parse_name(c)) for c in row.cells) > 1]
    if not headers or any(map(_sets_control, rows)):
        return rows
    header, *below = rows[headers[-1] :]
    lines = [header, *(row for row in below if not row.marked or any(map(is_numeric, row.cells)))]
    columns = [list(cells) for cells in zip(*(row.cells for row in lines), strict=True)]
    return [Row(lines[-1].line, cells) for cells in columns]


def _is_heading(cell: object) -> bool:
    return _is_value_heading(cell) or _is_unit_heading(cell) or _is_limit_heading(cell)


def _is_value_heading(cell: object) -> bool:
    return words(cell) in (("value",), ("value", unit_in(cell)))


def _is_unit_heading(cell: object) -> bool:
    return words(cell) in (("unit",), ("units",))


def _is_limit_heading(cell: object) -> bool:
    terms = set(words(cell)) - {"value", "bound", unit_in(cell)}
    return bool(terms) and terms <= _LIMIT_WORDS


def _has_unit(cell: object) -> bool:
    return bool(unit_in(cell)) and len(words(cell)) <= 2 and not is_numeric(cell)


def _is_unit_column(body: list[Row], column: int) -> bool:
    return 2 * sum(is_unit(row.cells[column]) for row in body) > len(body)


def _blocks(body: list[Row]) -> list[range]:
    """Split the columns of a table that is printed in several parts, side by side."""
    width = len(body[0].cells)
    starts = [next(k for k, cell in enumerate(body[0].cells) if parse_name(cell))]
    has_numbers = [any(is_numeric(row.cells[k]) for row in body) for k in range(width)]
    for k in range(starts[0] + 1, width):
        if any(has_numbers[starts[-1] + 1 : k]) and any(
            parse_name(row.cells[k]) and any(map(is_numeric, row.cells[k + 1 :])) for row in body
        ):
            starts.append(k)
    return list(map(range, starts, [*starts[1:], width]))


def _heading(above: list[Row], column: int) -> str:
    cells = [str(row.cells[column]) for row in above if not is_empty(row.cells[column])]
    return one_line(cells[-1]) if cells else ""


def _value_column(
    above: list[Row], body: list[Row], columns: range, searched: range, path: Path
) -> int:
    """Take the column headed `value`, or else the only one with numbers that are not limits."""
    settings = [row for row in body if parse_name(row.cells[columns[0]])]
    beside = [k for k in columns[1:] if not _is_limit_heading(_heading(above, k))]
    numeric = [k for k in beside if any(is_numeric(row.cells[k]) for row in settings)]
    headed = [k for k in searched if any(_is_value_heading(row.cells[k]) for row in above)]
    headed = [k for k in headed if words(_heading(above, k)) == ("value",)] or headed
    if len(headed) > 1 or (not headed and sum(bool(_heading(above, k)) for k in numeric) > 1):
        headings = listing(repr(_heading(above, k)) for k in headed or numeric)
        raise InputError(
            f"{path} has values under each of {headings}. Head only the one to read 'value'."
        )
    if not (choices := headed or numeric or beside):
        raise InputError(
            f"{path}: each name needs its value beside it, after a comma, semicolon or tab."
        )
    for row in settings:
        if any(
            k > choices[0] and not _heading(above, k) and re.match(r"[-.]?\d", str(row.cells[k]))
            for k in beside
        ):
            raise InputError(
                f"{path}, line {row.line}: {one_line(row.cells[columns[0]])} has two values, or a "
                "decimal comma in a comma-separated file. Give one solution at a time."
            )
    if passed_over := [
        repr(_heading(above, k))
        for k in columns[1:]
        if k != choices[0] and _heading(above, k) and any(is_numeric(r.cells[k]) for r in settings)
    ]:
        warn(path, [f"the numbers under {listing(passed_over)} are not read."])
    return choices[0]


def _entries(
    above: list[Row], body: list[Row], columns: range, value_column: int, path: Path
) -> Iterator[Entry]:
    """Yield an entry for each named value of one block of columns, with the units stated for it."""
    others = [k for k in columns[1:] if k != value_column]
    headed = [k for k in others if _is_unit_heading(_heading(above, k)) or _is_unit_column(body, k)]
    numbers = Numbers(split_unit(row.cells[value_column])[0] for row in body)
    default_unit = unit_in(heading := _heading(above, value_column))
    if words(heading)[:1] == ("value",) and (remark := stated_unit(heading).remark):
        warn(path, [f"'{remark}' in {heading!r:.40} is not taken as a unit."])
    for row in body:
        name, cell = row.cells[columns[0]], row.cells[value_column]
        if not (parse_name(name) or is_numeric(cell) or (is_result(name) and not is_empty(cell))):
            continue  # a section's title, or a footnote
        entry = entry_of(name, cell, f"{path}, line {row.line}", numbers)
        stated = [row.cells[k] for k in others if k in headed or _has_unit(row.cells[k])]
        units = [unit_in(c) or "".join(words(c)) for c in stated]
        units = [unit for unit in units if unit not in _NO_UNIT]
        yield entry._replace(units=(*entry.units, *units), default_unit=default_unit)
