"""Tables in plain text: with a separator, or set out by spaces or tabs."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from jaxopf.errors import InputError
from jaxopf.io.tables.cells import Row, is_marked, is_numeric, unmarked
from jaxopf.io.tables.units import is_unit

SEPARATORS = "\t;|,"
NOTE = re.compile(r"(?:data )?(?:source|note|remark|comment|reference)s?\s*:", re.IGNORECASE)
#: A comment after a row. In `5%` the sign belongs to its cell, as it does in `#N/A`.
_TRAILING = re.compile(r"(?:(?<=[\s;])%|(?<=\d)% ?[^\W\d]|\s#(?!N/A|[A-Z/0]+[!?])|//).*")
#: Among separators these marks may be part of a name, so they start a comment only after a number.
_AFTER_NUMBERS = re.compile(
    r"^(\t*[-+\d.eE ]+[,;\t][-+\d.,;eE\s]*\d;?)\s+% *[^\s,;|].*"
    r"|^(.*[,;\t] ?[-+]?[\d.,]*\d)\s+[%#] +[^\W\d][^,;\t|]*$"
)
_STARTS_WITH_NUMBER = re.compile(r"[\s\[]*[-+]?\.?\d")
#: MATLAB's block comments, and what is left by copying from Markdown.
_NO_TEXT = re.compile(r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$|^```\w*$")
_SAMPLE = 200


def text_rows(text: str, path: Path) -> Iterator[Row]:
    """Split a text into rows of cells, detecting the separator or the alignment by spaces."""
    lines = _NO_TEXT.sub(lambda block: "\n" * block[0].count("\n"), text).split("\n")
    if declared := re.match(r'"?sep=(.)', lines[0], re.IGNORECASE):
        return _delimited(["", *lines[1:]], declared[1], path)
    filled = [line for line in lines[: 50 * _SAMPLE] if line.strip()]
    sample = [line for line in filled if not (is_marked(line) or NOTE.match(line))][:_SAMPLE]
    if _is_spaced(sample, filled):
        return _spaced(lines, path)
    import clevercsv  # slow to import

    sample = [line[:2000] for line in (sample if len(sample) > 1 else filled[:_SAMPLE])]
    shown, with_commas = "\n".join(sample), [line for line in sample if "," in line]
    # Beside another separator, commas are in names and decimals, however evenly they fall.
    if 3 * sum(bool(re.match(r'[^"]*[\t;|]', line)) for line in with_commas) > 2 * len(with_commas):
        shown = shown.replace(",", ".")
    dialect = clevercsv.Detector().detect(shown, delimiters=list(SEPARATORS))
    return _delimited(lines, (dialect and dialect.delimiter) or ",", path)


def _delimited(lines: list[str], separator: str, path: Path) -> Iterator[Row]:
    """Yield the rows of a text with a separator, as in CSV."""

    def cleaned(line: str) -> str:
        """Drop a comment after a row's numbers, and the quotes of a comment line with an odd count.

        A lone quote in a comment would swallow the lines below it.
        """
        line = line.replace('"', "") if line.count('"') % 2 and is_marked(line) else line
        return (_AFTER_NUMBERS.sub(r"\1\2", line) if "%" in line or "#" in line else line) + "\n"

    lines, start = [*map(cleaned, lines), "\n"], 0
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for cells in reader:
        if cells and reader.line_num == len(lines):  # the empty line added above is in a cell
            raise InputError(f"{path}, line {start + 1}: a quote is opened and never closed.")
        quoted = lines[start].lstrip().startswith('"')
        yield Row(reader.line_num, [*cells], bool(cells) and is_marked(cells[0]), quoted)
        start = reader.line_num


def _cells(line: str) -> list[str]:
    return _TRAILING.sub("", line).strip().lstrip("[").rstrip("]; \t").split()


def _is_spaced(sample: list[str], filled: list[str]) -> bool:
    """Whether the columns are set out by white space, and not by a separator.

    Tabs are a separator where they are regular, for then an empty cell has its place.
    """
    rows = [line for line in sample if _STARTS_WITH_NUMBER.match(line)]
    if len(rows) < len(sample) / 2 and not any(mark in "".join(sample[-3:]) for mark in SEPARATORS):
        rows = sample
    if not rows:
        return False
    above = filled[start - 1] if (start := filled.index(rows[0])) else ""
    if len({line.count("\t") for line in rows}) == 1 and "\t" in rows[0]:
        gaps = {tuple(not cell.strip() for cell in line.rstrip().split("\t")) for line in rows}
        is_indexed = above.startswith("\t") and not rows[0].startswith("\t")  # as pandas writes
        is_named = len(re.split(r"\t+", unmarked(above).strip())) == len(rows[0].split()) > 1
        if len(gaps) == 1 and is_named and not is_indexed and ";" not in rows[0]:
            return any(*gaps) or above.rstrip().count("\t") != rows[0].rstrip().count("\t")
        is_headed = above.count("\t") == rows[0].count("\t") and ";" not in rows[0]
        return not is_headed and any(re.search(r"\d +[-+.]?[\d.]+(?:\s|$)|;\s*$", r) for r in rows)
    if any(0 < above.count(m) == rows[0].count(m) for m in ";|,"):
        return False
    spaced = 0
    for line, cells in zip(rows, map(_cells, rows), strict=True):
        has_two = all(is_numeric(cell) and cell.strip(",") == cell for cell in cells[:2])
        is_labelled = not re.search("[;|,]", line) and any(map(is_numeric, cells[-1:]))
        spaced += len(cells) > 1 and (has_two or is_labelled)
    return 2 * spaced > len(rows)


def _spaced(lines: list[str], path: Path) -> Iterator[Row]:
    """Yield the rows of a table set out by white space. All rows of numbers must be as wide."""
    rows = {k: line for k, line in enumerate(lines, 1) if not (is_marked(line) or NOTE.match(line))}
    rows = {k: line for k, line in rows.items() if any(map(is_numeric, _cells(line)))}
    if all(line.rstrip().endswith(" %") for line in rows.values()):  # signs, not empty comments
        rows = {k: line.replace(" %", "%") for k, line in rows.items()}
    counts = Counter(len(_cells(line)) for line in reversed(rows.values()))  # the later of equals
    width = counts.most_common(1)[0][0]
    model = next(line for line in rows.values() if len(_cells(line)) == width)
    numbered = [k for k, line in rows.items() if _STARTS_WITH_NUMBER.match(line)]
    widths = {k: len(c) for k in numbered if sum(map(is_numeric, c := _cells(rows[k]))) > 1}
    for k in (k for k, count in widths.items() if count != width):
        for above, start in zip(widths, list(widths)[1:], strict=False):
            if start > above + 1 and widths[above] != widths[start] == widths.get(start + 1):
                raise second_table(f"{path}, line {start}")
        raise InputError(
            f"{path}, line {k} has {widths[k]} values, where most have {width}. "
            "Give each row a value for every column, or start the line with %."
        )
    for k, line in enumerate(lines, 1):
        cells = _cells(rows[k]) if k in rows else []
        if len(cells) != width:
            cells = headings(unmarked(line), width) or _under(line, model) or [line]
        yield Row(k, [*cells], is_marked(line))


def second_table(place: str) -> InputError:
    return InputError(
        f"{place}: a second table starts here, so this holds two tables. "
        "Give each a file or a sheet of its own."
    )


def _under(line: str, model: str) -> list[str]:
    """Set each of a line's units in the column that is nearest, as some columns have none."""
    if not all(map(is_unit, line.split())):
        return []
    middles = [sum(cell.span()) for cell in re.finditer(r"\S+", model.expandtabs())]
    cells = [""] * len(middles)
    for unit in re.finditer(r"\S+", line.expandtabs()):
        cells[min((abs(at - sum(unit.span())), k) for k, at in enumerate(middles))[1]] += unit[0]
    return cells


def headings(line: str, width: int) -> list[str]:
    """Split a line into as many headings as there are columns, or return none."""
    line = line.strip(" \t|[];") if line.lstrip().startswith(("[", "|")) else line.strip()
    for separator in (r"\|", r"\t+", ",", ";", r"\s{2,}", r"\s+(?![\s(\[])"):
        if len(parts := [part.strip() for part in re.split(separator, line)]) == width:
            return parts
    return []
