"""Tables as CSV, Markdown and LaTeX. Whatever a cell holds, it stays text."""

import csv
import io
import re
from collections.abc import Mapping, Sequence

Table = Mapping[str, Sequence[object]]

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "\n": " ",
}  # fmt: skip


def cell(value: object, digits: int = 7) -> str:
    """Format a value for people."""
    if value is None or value != value:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value + 0.0:.{digits}g}" if isinstance(value, float) else str(value)


def _rows(table: Table) -> list[Sequence[object]]:
    return [list(table), *zip(*table.values(), strict=True)]


def formula_safe(value: object) -> object:
    """Put a quote before text that a spreadsheet would run as a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(tuple("=+-@"))
    return f"'{value}" if is_formula else value


def to_csv(table: Table) -> str:
    """Numbers keep every digit."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows(map(formula_safe, row) for row in _rows(table))
    return buffer.getvalue()


def to_markdown(table: Table, digits: int = 7) -> str:
    def escaped(value: object) -> str:
        text = re.sub(r"([\\`*\[\]<>|&]|\b_|_\b)", r"\\\1", cell(value, digits))
        return text.replace("\n", " ")

    head, *body = (f"| {' | '.join(map(escaped, row))} |" for row in _rows(table))
    return "\n".join([head, "|" + "---|" * len(table), *body]) + "\n"


def to_latex(table: Table, digits: int = 7) -> str:
    def escaped(value: object) -> str:
        return "".join(_LATEX.get(character, character) for character in cell(value, digits))

    head, *body = (" & ".join(map(escaped, row)) + r" \\" for row in _rows(table))
    opening = r"\begin{tabular}{l" + "r" * (len(table) - 1) + "}"
    return (
        "\n".join([opening, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"]) + "\n"
    )
