"""Evaluate a file as far as it can be, and tell what the rest of it would do to the data."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from itertools import pairwise, takewhile
from typing import NamedTuple

from jaxopf.io.cases.matlab import syntax
from jaxopf.io.cases.matlab.arrays import Value
from jaxopf.io.cases.matlab.interpreter import Interpreter
from jaxopf.io.cases.matlab.lexer import (
    ENDS_A_VALUE,
    KEYWORDS,
    MatlabError,
    Token,
    UndefinedName,
    tokens,
)
from jaxopf.io.cases.matlab.library import WITHOUT_EFFECT
from jaxopf.io.cases.matlab.parser import SETS_VARIABLES, parse

_FIELD = re.compile(r"\w+(\.\w+)?")


class Rest(NamedTuple):
    """The unevaluated end of a file, from the first outermost statement that fails."""

    error: MatlabError
    line: int
    text: str
    statements: list[syntax.Statement]
    #: How much of the text belongs to that statement, which may have been evaluated in part.
    first_length: int

    def first_use(self, functions: Collection[str]) -> Token | None:
        """Find the first use of one of these functions, whose names are in lower case.

        Files written on Windows use any letter case.
        """
        names = (token for token in self._tokens() if token.kind == "name")
        return next((token for token in names if token.text.lower() in functions), None)

    def changes(self, variables: Collection[str]) -> list[Token]:
        """Return the places that assign to these variables."""
        assigned: list[Token] = []
        targets: list[Token] = []
        depth, previous, in_list = 0, "", False
        for token in self._tokens():
            if token.kind in ("(", "[", "{"):
                if depth == 0 and (in_list := token.kind == "["):
                    targets = []
                depth += 1
            elif token.kind in (")", "]", "}"):
                depth = max(0, depth - 1)
            elif token.kind == "name" and previous != ".":
                if depth == 0:
                    targets = [token]
                elif depth == 1 and in_list:
                    targets.append(token)
            elif token.kind == "=" and depth == 0:
                assigned += [target for target in targets if target.text in variables]
                targets = []
            previous = token.kind
        return assigned

    def sole_effects(self, barred: Collection[str]) -> list[str] | None:
        """Return the variables and fields that the text assigns, or None if it may do more.

        A call of another script may, for example.
        """
        depth, at_start, is_bare, has_value = 0, True, False, False
        names, barred = set(), {*barred, *SETS_VARIABLES, "return", "global"}
        for token in self._tokens():
            is_end = depth == 0 and token.kind in ("newline", ";", ",")
            # In `if (a) b`, a statement starts with no separator.
            starts = (
                depth == 0 and not is_end and (at_start or (has_value and token.kind == "name"))
            )
            if depth < 0 or token.text in barred or (is_bare and (is_end or starts)):
                return None
            if starts or (depth == 0 and token.kind == "="):
                is_bare = starts and token.text not in KEYWORDS and token.text not in WITHOUT_EFFECT
            depth += (token.kind in ("(", "[", "{")) - (token.kind in (")", "]", "}"))
            at_start = is_end or (starts and token.text in ("else", "otherwise", "try", "catch"))
            has_value = token.kind in ENDS_A_VALUE and token.text not in KEYWORDS
            names.add(token.text)
        if depth or is_bare:
            return None
        targets = [_field_at(self.text, token.start) for token in self.changes(names)]
        return targets + re.findall(r"for\s*\(\s*(\w+)", self.text)

    def note(self, changes: list[Token], solvers: Collection[str]) -> str:
        """Say what is skipped. Raise the error if the data would change before it is solved."""
        solver = self.first_use(solvers)
        if changes and (not solver or changes[0].start < max(solver.start, self.first_length)):
            if changes[0].start < self.first_length:
                raise self.error
            raise MatlabError(
                f"{self.error}. It cannot be skipped, because line {changes[0].line} goes on to "
                f"change {changes[0].text}",
                self.error.line,
            )
        start = self.text[:80].splitlines()[0].split("%")[0].strip()[:40]
        note = f"the script is skipped from line {self.line} ({start}): "
        if changes:
            change = changes[0]
            return note + f"its change to {change.text} on line {change.line} is not applied."
        return note + "what it computes, and any option or change in what it calls, is left out."

    def _tokens(self) -> Iterator[Token]:
        for token in tokens(self.text, self.line):
            if token.kind == "eof":
                return
            yield token


class Evaluated(NamedTuple):
    """The workspace that a file leaves, and what of the file could not be evaluated."""

    outputs: list[str]
    variables: dict[str, Value]
    row_lines: dict[str, list[int]]
    rest: Rest | None
    #: The variables and fields that skipped statements assign, and the failure behind each.
    unknown: dict[str, MatlabError]


def evaluate(
    text: str, inputs: Mapping[str, Value] | None = None, skip_until: Collection[str] = ()
) -> Evaluated:
    """Evaluate a MATLAB file up to its first failure.

    With `skip_until`, pass over failing statements that only assign, up to a call of one of those
    functions.
    """
    script, interpreter, rest = parse(text), Interpreter(), None
    interpreter.variables |= inputs or {}
    unknown: dict[str, MatlabError] = {}
    for index, (start, end) in enumerate(pairwise([*script.starts, len(text)])):
        statement = script.statements[index]
        try:
            if unknown:
                _require_known(text[start:end], unknown, skip_until)
            if interpreter.run([statement]):
                break
        except MatlabError as error:
            error.line = error.line or statement.line
            failed = Rest(error, statement.line, text[start:end], [statement], end - start)
            targets = failed.sole_effects(skip_until) if skip_until else None
            if targets is None or not (targets or error in unknown.values()):
                rest = failed._replace(text=text[start:], statements=script.statements[index:])
                break
            unknown |= {name: unknown.get(name, error) for name in targets}
    return Evaluated(script.outputs, interpreter.variables, interpreter.row_lines, rest, unknown)


def _require_known(text: str, unknown: Mapping[str, MatlabError], stops: Collection[str]) -> None:
    """Fail a statement that names an unknown value, or a struct with one, as that value failed."""
    pairs = pairwise(takewhile(lambda token: token.kind != "eof", tokens(f";{text}")))
    names = {_field_at(text, b.start - 1) for a, b in pairs if b.kind == "name" and a.kind != "."}
    roots, called = {name.partition(".")[0] for name in names}, names.intersection(stops)
    for name, error in unknown.items():
        if name in names or name in roots or (name.partition(".")[0] in names and not called):
            raise error
    if called:
        raise UndefinedName(min(called))


def _field_at(text: str, start: int) -> str:
    """A variable's name, with its first field if it has one."""
    return next(_FIELD.finditer(text, start))[0]


def written_out(rest: Rest, name: str) -> Value | None:
    """Return a variable that the rest of a file sets just once, to a matrix of constants."""
    if len(rest.changes([name])) == 1:
        for statement in rest.statements:
            match statement:
                case syntax.Assign(_, target, syntax.MatrixLiteral()) if target.path == [name]:
                    interpreter = Interpreter()
                    with suppress(MatlabError):
                        interpreter.run([statement])
                    return interpreter.variables.get(name)
    return None
