"""Commands that scripts put around their data: `clear`, and those that change no variable."""

from collections.abc import Collection
from fnmatch import fnmatchcase

from jaxopf.io.cases.matlab.lexer import MatlabError

#: They act on the screen, the search path or files. Their arguments are not evaluated.
WITHOUT_EFFECT = {
    "addpath", "axis", "bar", "beep", "box", "clc", "clf", "close", "diary", "disp", "display",
    "drawnow", "echo", "figure", "format", "fprintf", "grid", "hold", "home", "legend", "more",
    "pause", "plot", "printf", "rng", "save", "sprintf", "subplot", "tic", "title", "toc",
    "warning", "who", "whos", "xlabel", "xlim", "ylabel", "ylim",
}  # fmt: skip
_EVERYTHING = {"all", "-all", "variables", "-variables", "classes"}


def cleared(
    command: str, words: list[str], variables: Collection[str], shared: Collection[str]
) -> list[str]:
    """Return the variables that `clear` or `clearvars` removes. `shared` are the global ones."""
    kept: list[str] = []
    if words[:1] in (["global"], ["-global"]):
        words, variables = words[1:], [name for name in variables if name in shared]
    elif command == "clear" and words and words[0] in _EVERYTHING:
        words = words[1:]
    if command == "clearvars" and "-except" in words:
        split = words.index("-except")
        words, kept = words[:split], words[split + 1 :]
    if option := next((word for word in words + kept if word.startswith("-")), None):
        raise MatlabError(f"'{command} {option:.20}' is not supported; name the variables")
    return [name for name in variables if _among(name, words or ["*"]) and not _among(name, kept)]


def _among(name: str, patterns: list[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)
