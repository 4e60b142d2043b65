"""Whole numbers as papers write them: 100000, 1e5, 2.5e4, 10^5, 3x10^4, 100,000."""

import re
from decimal import Decimal, InvalidOperation

import typer

_POWER = re.compile(r"(?:([\d.]+)\s*[x*\N{MULTIPLICATION SIGN}]\s*)?10\s*(?:\^|\*\*)\s*(\d+)")
_GROUPED = re.compile(r"[1-9]\d{0,2}([, \N{NARROW NO-BREAK SPACE}])\d{3}(\1\d{3})*")
#: Ten, or ten thousand.
_AMBIGUOUS = re.compile(r"\d{1,3}\.\d{3}")
_MOST_DIGITS = 30


def whole(text: str) -> int:
    """Raises ValueError for anything else."""
    text = text.strip()
    if power := _POWER.fullmatch(text):
        text = f"{power[1] or 1}e{power[2]}"
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    try:
        number = Decimal(text)
    except InvalidOperation:
        raise ValueError(text) from None
    is_sane = number.is_finite() and abs(number.adjusted()) < _MOST_DIGITS
    if not is_sane or number != int(number) or _AMBIGUOUS.fullmatch(text):
        raise ValueError(text)
    return int(number)


def parse(given: object) -> int:
    try:
        return whole(str(given))
    except ValueError:
        raise typer.BadParameter(
            f"it takes a whole number, such as 100000 or 1e5; got '{given}'."
        ) from None


def parse_unlisted(given: object) -> int:
    """For an option that a sweep takes as a list, where 50,100 is two numbers."""
    if "," in str(given):
        raise typer.BadParameter(f"it takes one number here, with no comma; got '{given}'.")
    return parse(given)
