"""Tokens of a case file. A row of plain numbers is one token, which keeps big tables cheap."""

import re
from collections.abc import Iterator
from typing import NamedTuple

MAX_TOKENS = 3_000_000


class MatlabError(Exception):
    """A fault in a MATLAB file, with its line."""

    def __init__(self, problem: str, line: int = 0, remedy: str = "") -> None:
        """`remedy` is for a MATPOWER case, and does not suit a file of other tables."""
        super().__init__(f"{problem}. {remedy}" if remedy else problem)
        self.problem, self.line = problem, line


class UndefinedName(MatlabError):
    def __init__(self, name: str) -> None:
        super().__init__(
            f"'{name:.60}' is not defined, or is not a function that a case file may use",
            remedy="Define it, or save the case again with MATPOWER's savecase",
        )
        self.name = name


class Token(NamedTuple):
    #: "number", "row", "name", "words" (of a command), "string", "newline", "eof", the operator
    #: itself, or "invalid". That one is an error only to a parser that gets as far as it.
    kind: str
    text: str
    line: int
    space_before: bool
    start: int


_NUMBER = r"(?:[0-9]++(?:\.(?![*/^]|\.\.)[0-9]*+)?+|\.[0-9]++)(?:[eEdD][+-]?+[0-9]++)?+"
_SIGNED_NUMBER = r"[+-]?+(?:(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][+-]?+[0-9]++)?+|Inf)"
_ROW = re.compile(
    rf"[ \t]*+{_SIGNED_NUMBER}(?:(?:[ \t]*+,[ \t]*+|[ \t]++){_SIGNED_NUMBER})*+[ \t,]*+(?=[;%\n\]])"
)
_TOKEN = re.compile(
    rf"""(?P<space>[^\S\n]++|\.\.\.[^\n]*+\n?(?:[ \t]*+%(?!\{{)[^\n]*+\n)*+)
    |(?P<comment>[%\#][^\n]*+)
    |(?P<newline>\n)
    |(?P<number>{_NUMBER}(?![A-Za-z_0-9]|\.[0-9]))
    |(?P<name>[A-Za-z][A-Za-z_0-9]*+)
    |(?P<operator>\.[*/^']|[=~!<>]=|&&|\|\||\.(?![0-9])|[-+*/^=<>&|~!:;,()\[\]{{}}'])""",
    re.VERBOSE,
)
_STRINGS = {"'": re.compile(r"'(?:[^'\n]|'')*+'"), '"': re.compile(r'"(?:[^"\n]|"")*+"')}
#: What follows the name in command syntax, such as `format long` or `clearvars -except a`.
_WORDS = re.compile(
    r"""[ \t]++(?=[\w'"]|-[A-Za-z])(?:'[^'\n]*+'|\.\.\.[^\n]*+\n|[^;,%#=\n])++(?!=)"""
)
KEYWORDS = {
    "break", "case", "catch", "continue", "else", "elseif", "end", "endfor", "endfunction",
    "endif", "endswitch", "endwhile", "for", "function", "if", "otherwise", "parfor", "return",
    "switch", "try", "while",
}  # fmt: skip
_BLOCK_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)
_UNKNOWN_WORD = re.compile(r"[\w.]++")
ENDS_A_VALUE = {"number", "name", "string", ")", "]", "}", "'", ".'"}


def tokens(text: str, line: int = 1) -> Iterator[Token]:
    """Yield the tokens of a text, and then "eof" without end."""
    position, count, previous, spaced = 0, 0, "newline", False
    at_statement, after_command = True, False
    brackets: list[str] = []
    while position < len(text):
        inside = brackets[-1] if brackets else ""
        start, character = position, text[position]
        transposes = previous in ENDS_A_VALUE and not (spaced and inside in ("[", "{"))
        count += 1
        if count > MAX_TOKENS:
            raise MatlabError(f"the file is over the limit of {MAX_TOKENS:,} rows and tokens", line)
        if after_command and (m := _WORDS.match(text, start)):
            kind, position = "words", m.end()
        elif inside == "[" and previous in ("[", ";", "newline") and (m := _ROW.match(text, start)):
            kind, position = "row", m.end()
        elif character == '"' or (character == "'" and not transposes):
            m = _STRINGS[character].match(text, start)
            kind, position = ("string", m.end()) if m else ("invalid", start + 1)
        elif m := _TOKEN.match(text, start):
            kind, position = (m[0] if m.lastgroup == "operator" else str(m.lastgroup)), m.end()
        else:
            m = _UNKNOWN_WORD.match(text, start)
            kind, position = "invalid", m.end() if m else start + 1

        after_command = at_statement and kind == "name" and text[start:position] not in KEYWORDS
        if kind == "comment" and text[start + 1 : start + 2] == "{":
            position = max(position, _block_comment_end(text, start, line))
        if kind in ("space", "comment"):
            spaced = True
        else:
            yield Token(kind, text[start:position], line, spaced, start)
            # A quote after these opens a text, where after a name it would transpose.
            takes_text = kind == "name" and text[start:position] in ("switch", "case")
            previous, spaced = "keyword" if takes_text else kind, False
            if kind in ("(", "[", "{"):
                brackets.append(kind)
            elif kind in (")", "]", "}") and brackets:
                brackets.pop()
            at_statement = not brackets and kind in ("newline", ";", ",")
        line += text.count("\n", start, position)
    while True:
        yield Token("eof", "the end of the file", line, False, position)


def _block_comment_end(text: str, start: int, line: int) -> int:
    """Return where the block comment that opens here ends, or 0 if none opens."""
    line_start = text.rfind("\n", 0, start) + 1
    if not _BLOCK_MARK.match(text, line_start):
        return 0
    depth = 0
    for mark in _BLOCK_MARK.finditer(text, line_start):
        depth += 1 if mark[1] == "{" else -1
        if depth == 0:
            return mark.end()
    raise MatlabError("a block comment is not closed; add a line holding only %}", line)
