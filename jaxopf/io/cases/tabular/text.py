"""Tables in plain text: with a separator, or set out by spaces as MATLAB's `load` takes them."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path

from jaxopf.errors import InputError
from jaxopf.io.tables.cells import is_numeric
from jaxopf.io.tables.spreadsheet import Row, delimited

_COMMENT = re.compile(r"\s*(?:%|//)")
#: A comment after a row. In `5%` the sign belongs to its cell, as it does in `#N/A`.
_TRAILING = re.compile(r"(?:(?<=[\s;])%|(?<=\d)% ?[^\W\d]|\s#(?!N/A|[A-Z/0]+[!?])|//).*")
#: Among separators these marks may be part of a name, so only `%` after numbers starts a comment.
_AFTER_NUMBERS = re.compile(r"^([-+\d.,;eE\s]*\d;?)\s+%\s*[^\s,;|].*")
_STARTS_WITH_NUMBER = re.compile(r"[\s\[]*[-+]?\.?\d")
_BLOCK_COMMENT = re.compile(r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$")


def text_rows(text: str, path: Path) -> Iterable[Row]:
    text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), text)
    typed = ["" if _COMMENT.match(line) else line for line in text.split("\n")]
    lines = [_TRAILING.sub("", line) if _STARTS_WITH_NUMBER.match(line) else line for line in typed]
    numbered = [line for line in lines if _STARTS_WITH_NUMBER.match(line)]
    if not _is_spaced(numbered[:1000]):
        return delimited("\n".join(_AFTER_NUMBERS.sub(r"\1", line) for line in typed), path)
    width = Counter(len(_cells(line)) for line in numbered).most_common(1)[0][0]
    rows = []
    for number, line in enumerate(lines, 1):
        if _STARTS_WITH_NUMBER.match(line) and sum(map(is_numeric, cells := _cells(line))) > 1:
            if len(cells) != width:
                raise InputError(
                    f"{path}, line {number} has {len(cells)} values, where most have {width}. "
                    "Give each row a value for every column, or start the line with %."
                )
            rows.append(Row(number, [*cells]))
        else:
            cells = headings(line.strip().lstrip("#"), width) or [line]
            rows.append(Row(number, [*cells], line.lstrip().startswith("#")))
    return rows


def _cells(line: str) -> list[str]:
    return line.strip().lstrip("[").rstrip("]; \t").split()


def _is_spaced(lines: list[str]) -> bool:
    """Tabs are a separator only where they are regular, for then an empty cell has its place."""
    if len({line.count("\t") for line in lines}) == 1 and "\t" in lines[0]:
        return any(re.search(r"\d +[-+.]?\d|;\s*$", line) for line in lines)
    starts = [_cells(line)[:2] for line in lines]
    spaced = sum(
        len(two) == 2 and all(is_numeric(cell) and cell.strip(",") == cell for cell in two)
        for two in starts
    )
    return 2 * spaced > len(lines)


def headings(line: str, width: int) -> list[str]:
    """Split a line into as many headings as there are columns, or return none."""
    line = line.strip(" \t|[];") if line.lstrip().startswith(("[", "|")) else line.strip()
    for separator in (r"\|", r"\t+", ",", ";", r"\s{2,}", r"\s+(?![\s(\[])"):
        if len(parts := [part.strip() for part in re.split(separator, line)]) == width:
            return parts
    return []


def comments_above(lines: list[str], line: int) -> list[str]:
    """Return the last comments before a line that is counted from 1, without their marks."""
    above = [text for text in lines[max(0, line - 8) : line - 1] if text.strip()]
    if above and re.search(r"=\s*\[", above[-1]) and not _COMMENT.match(above[-1]):
        above.pop()
    comments = list(takewhile(_COMMENT.match, reversed(above)))
    return [text.strip().strip("%/") for text in reversed(comments)]
