"""What one cell of a table holds: a name, nothing, or a number with either decimal mark."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple, SupportsFloat

from jaxopf.errors import InputError

_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_MEANT_AS_NUMBER = re.compile(
    r"[-+\u2212\u2013~$(']{0,2}[.,]?\d[\d.,'\s]*+(?:e[-+]?\d+)?\s*(?:%|\)|[kmg]w|[km]var|p\.?u\.?)?",
    re.IGNORECASE,
)
#: The typographic minus, and the full-width signs and digits of East Asian keyboards.
_TO_ASCII = {0x2212: "-"} | {0xFEE0 + ord(character): character for character in "+-.0123456789"}
_FAILED_FORMULA = re.compile(r"#(?:N/A|NV|[A-Z/0]{3,}[!?])")
_MARK = re.compile(r"\s*(?:#+|%+|//+)")
_SWITCH_WORDS = ("true", "false", "yes", "no", "on", "off")


class Row(NamedTuple):
    line: int
    cells: list[object]
    #: It starts with `#`, `%` or `//`. Only the table's columns can tell whether it is a comment.
    marked: bool = False
    #: Its first cell is in quotes or in a workbook, where such a mark is more likely plain text.
    quoted: bool = False


class Percent(float):
    """A workbook's cell that shows its value times 100."""


class UnsavedFormula(str):
    """A formula that no spreadsheet program has computed yet."""


def words(heading: object) -> tuple[str, ...]:
    """Reduce a name to its words and numbers, so that "Pg ₂ (MW)" equals "pg_2_mw"."""
    text = re.sub(r"p\. ?u", "pu", unicodedata.normalize("NFKC", str(heading)).lower())
    return tuple(re.findall(r"[^\W\d_]+|\d+", text))


def snake_case(heading: object) -> str:
    return "_".join(words(heading))


def one_line(cell: object) -> str:
    return " ".join(str(cell).split())


def is_empty(cell: object) -> bool:
    return isinstance(cell, str) and not cell  # pandas' NA cannot be compared


def is_numeric(cell: object) -> bool:
    """Whether a cell is meant as a number, even one that `Numbers` refuses."""
    text = _ascii(str(cell).strip())
    return isinstance(cell, UnsavedFormula) or bool(_MEANT_AS_NUMBER.fullmatch(text))


def is_failed_formula(cell: object) -> bool:
    return isinstance(cell, str) and bool(_FAILED_FORMULA.fullmatch(cell))


def is_value(cell: object) -> bool:
    return is_numeric(cell) or is_failed_formula(cell) or str(cell).lower() in _SWITCH_WORDS


def is_marked(cell: object) -> bool:
    """Whether a line, or its first cell, starts as a comment does."""
    return isinstance(cell, str) and bool(_MARK.match(cell)) and not _FAILED_FORMULA.match(cell)


def unmarked(cell: object) -> str:
    return _MARK.sub("", str(cell), 1).strip() if is_marked(cell) else str(cell)


def is_percentage(cell: object) -> bool:
    return isinstance(cell, Percent) or (isinstance(cell, str) and cell.rstrip().endswith("%"))


def may_group_thousands(cell: object) -> bool:
    return isinstance(cell, str) and bool(_GROUPED.fullmatch(_ascii(cell)))


def _ascii(text: str) -> str:
    return text if text.isascii() else text.translate(_TO_ASCII)


class Numbers:
    """Reads a file's numeric cells, deciding once from all of them what a comma means."""

    def __init__(self, cells: Iterable[object]) -> None:
        texts = (_ascii(c.rstrip("% \xa0")) for c in cells if isinstance(c, str))
        self._comma = any(
            "," in text
            and not _GROUPED.fullmatch(text)
            and _NUMBER.fullmatch(text.replace(",", "."))
            for text in texts
        )

    def read(self, cell: object, place: str, is_share: bool = False) -> float:
        """Return a cell's finite number, or refuse it.

        `place` names the cell in a message. Only a share may be a percentage.
        """
        if isinstance(cell, UnsavedFormula):
            raise InputError(
                f"{place} is a formula with no saved value. "
                "Open the workbook in a spreadsheet program, and save it."
            )
        if is_percentage(cell) and not is_share:
            raise InputError(f"{place} is a percentage; it must be a plain number.")
        if isinstance(cell, str):
            value = self._parsed(_ascii(cell).strip().removesuffix("%").rstrip(), place)
            value = value / 100 if is_percentage(cell) else value
        else:
            try:
                value = float(cell) if isinstance(cell, float | int | SupportsFloat) else math.nan
            except (TypeError, ValueError, OverflowError):
                value = math.nan
        if not math.isfinite(value):
            shown = f"{cell!r:.40}" if isinstance(cell, str) else one_line(cell)[:40]
            raise InputError(
                f"{place} is {'empty' if is_empty(cell) else shown}; it must be a plain number."
            )
        return value

    def _parsed(self, text: str, place: str) -> float:
        if self._comma and "." in text:
            raise InputError(
                f"{place} is {text!r:.40}, but other cells have a decimal "
                "comma. Use one mark throughout."
            )
        if not self._comma and "," in text and _GROUPED.fullmatch(text):
            raise InputError(
                f"{place} is '{text}', and its comma could mark decimals or thousands. "
                "Write it with a decimal point and no grouping."
            )
        text = text.replace(",", "." if self._comma else ",")
        text = {"true": "1", "false": "0"}.get(text.lower(), text)
        return float(text) if _NUMBER.fullmatch(text) else math.nan
