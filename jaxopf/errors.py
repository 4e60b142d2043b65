"""The error and the warning that jaxopf raises about its input."""

import difflib
import re
from collections.abc import Iterable

#: For whatever stops a sweep or a comparison.
RESUME = "Finished rows are kept: repeat the command to resume."


class InputError(ValueError):
    """Bad input. The message names the cause, the place and, where there is one, the remedy."""


class UnmodelledWarning(UserWarning):
    """The case holds data that jaxopf reads but does not model."""


def suggest(word: str, choices: Iterable[str], most: int = 20) -> str:
    """Return a sentence that offers the nearest choice, or lists them all."""
    names = list(choices)
    close = difflib.get_close_matches(word.lower(), names, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {listing(names, most)}."


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def counted(count: int, noun: str, ending: str = "s") -> str:
    """Give a count with its noun, which takes the ending unless the count is 1."""
    return f"{count:,} {noun}{'' if count == 1 else ending}"


def bus_listing(numbers: Iterable[float]) -> str:
    """Join bus numbers for a message, as a table has them: they may not be whole."""
    return listing(f"{number:.16g}" for number in numbers)


def printable(text: str) -> str:
    """Keep control characters in a user's text from reaching the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", text)
