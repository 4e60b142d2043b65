"""Fit a table to the page of LaTeX's `article`, with no package: wrap its texts, then split it."""

import re
from collections.abc import Iterator, Sequence
from itertools import product, takewhile

from jaxopf.io.tables.markup import LINE_BREAK, to_latex
from jaxopf.io.tables.table_text import Table, cell, is_text

#: In ems, at any of the class's sizes: the text's width, and the space beside each column. A table
#: with a title is set smaller, and smaller again if it is wide.
_BARE, _TITLED, _TIGHT = (32.5, 1.2), (35.5, 0.9), (40.0, 0.75)
_PAGE_LINES, _FOOTNOTE_LETTERS = 34, 75
#: The lengths at which texts are wrapped, in the order of trying.
_CELL_LETTERS = (18, 12)
_MOST_KEYS = 3
#: Computer Modern's widths, rounded up. Any other character counts as a whole em.
_EMS = {
    **dict.fromkeys("abcdefghijklmnopqrstuvwxyz_", 0.55),
    **dict.fromkeys("0123456789/$*", 0.52),
    **dict.fromkeys("ABCDEFGHIJKLNOPQRSTUVXYZ=+w", 0.8),
    **dict.fromkeys("frst()", 0.41),
    **dict.fromkeys("ijl.,:;- ", 0.34),
}


def fitted_latex(
    table: Table, digits: int = 7, title: str = "", footnotes: Sequence[str] = ()
) -> str:
    """Format a table as LaTeX that fits the page: whole, or in parts.

    Each part repeats the headings and the naming columns.
    """
    table, setting = _most_spacious(table, digits, (_TITLED, _TIGHT) if title else (_BARE,))
    page, gap = setting
    groups = list(_column_groups(table, [width + gap for width in _widths(table, digits)], page))
    below = sum(1 + len(note) // _FOOTNOTE_LETTERS for note in footnotes)
    parts = [
        {name: table[name][rows] for name in names}
        for names, rows in product(groups, _row_groups(table, max(10, _PAGE_LINES - below)))
    ]
    texts = [
        to_latex(
            part,
            digits,
            f"{title} (continued)" if title and k else title,
            footnotes if k == len(parts) - 1 else (),
            tight=setting == _TIGHT,
        )
        for k, part in enumerate(parts)
    ]
    return ("" if title else "\\par\\medskip\n").join(texts)


def _most_spacious(
    table: Table, digits: int, settings: Sequence[tuple[float, float]]
) -> tuple[Table, tuple[float, float]]:
    """Return the first form that fits across the page; or else one to be split."""
    wide, narrow = (
        dict(_wrapped(*column, digits, letters) for column in table.items())
        for letters in _CELL_LETTERS
    )
    forms = [
        (table, settings[0]),
        *((wide, setting) for setting in settings),
        (narrow, settings[-1]),
    ]
    for form, (page, gap) in forms:
        if sum(_widths(form, digits)) + gap * len(form) <= page:
            return form, (page, gap)
    return wide, settings[-1]


def _widths(table: Table, digits: int) -> list[float]:
    def ems(value: object) -> float:
        lines = cell(value, digits).split(LINE_BREAK)
        return max(sum(_EMS.get(letter, 1.0) for letter in line) for line in lines)

    return [max(map(ems, [name, *values])) for name, values in table.items()]


def _wrapped(
    name: str, values: Sequence[object], digits: int, most: int
) -> tuple[str, Sequence[object]]:
    """Break a heading to the width of its column, and texts that are long."""

    def wrap(text: str, letters: int) -> str:
        more = f"{{0,{min(letters, most) - 1}}}"
        lines = re.findall(rf"\S.{more}(?:$|(?<=[,_-])|(?<=\S)(?=[\s(]))|\S\S{more}", text)
        return LINE_BREAK.join(lines) or text

    letters = max(
        map(len, [*re.split(r"\s|(?<=_)", name), *(cell(value, digits) for value in values), " "])
    )
    if is_text(values):
        values = [wrap(v, most) if isinstance(v, str) else v for v in values]
    # The space keeps apart two names that differ only in such spaces, which wrapping drops.
    return wrap(name, letters) + name[len(name.rstrip()) :], values


def _column_groups(table: Table, widths: list[float], page: float) -> Iterator[list[str]]:
    """Split the columns into groups that fit the page's width. Each starts with the naming ones."""
    names = list(table)
    keys = max(1, len(list(takewhile(is_text, list(table.values())[:_MOST_KEYS]))))
    group, used = names[:keys], sum(widths[:keys])
    for name, width in zip(names[keys:], widths[keys:], strict=True):
        if used + width > page and len(group) > keys:
            yield group
            group, used = names[:keys], sum(widths[:keys])
        group, used = [*group, name], used + width
    yield group


def _row_groups(table: Table, most_lines: int) -> Iterator[slice]:
    first, used = 0, 0
    for row, values in enumerate(zip(*table.values(), strict=True)):
        lines = 1 + max(str(value).count(LINE_BREAK) for value in values)
        if (used := used + lines) > most_lines and row > first:
            yield slice(first, row)
            first, used = row, lines
    yield slice(first, None)
