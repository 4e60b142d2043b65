"""Evaluate a file as far as it can be, and tell what the rest of it would do to the data."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from jaxopf.io.cases.matlab import syntax
from jaxopf.io.cases.matlab.arrays import Value
from jaxopf.io.cases.matlab.interpreter import Interpreter
from jaxopf.io.cases.matlab.lexer import MatlabError, Token, tokens
from jaxopf.io.cases.matlab.parser import parse


class Rest(NamedTuple):
    """A file from the first outermost statement that cannot be evaluated."""

    error: MatlabError
    line: int
    text: str
    statements: list[syntax.Statement]
    #: How much of the text belongs to that statement, which may have been evaluated in part.
    first_length: int

    def first_use(self, functions: Collection[str]) -> Token | None:
        """Find one of these lower-case names: files written on Windows use any letter case."""
        names = (token for token in self._tokens() if token.kind == "name")
        return next((token for token in names if token.text.lower() in functions), None)

    def changes(self, variables: Collection[str]) -> list[Token]:
        """Return the places that assign to these variables."""
        found: list[Token] = []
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
                found += [target for target in targets if target.text in variables]
                targets = []
            previous = token.kind
        return found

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
    outputs: list[str]
    variables: dict[str, Value]
    row_lines: dict[str, list[int]]
    rest: Rest | None


def evaluate(text: str, inputs: Mapping[str, Value] | None = None) -> Evaluated:
    script, interpreter, rest = parse(text), Interpreter(), None
    interpreter.variables |= inputs or {}
    for index, statement in enumerate(script.statements):
        try:
            if interpreter.run([statement]):
                break
        except MatlabError as error:
            start, end = [*script.starts, len(text)][index : index + 2]
            rest = Rest(error, statement.line, text[start:], script.statements[index:], end - start)
            break
    return Evaluated(script.outputs, interpreter.variables, interpreter.row_lines, rest)


def written_out(rest: Rest, name: str) -> Value | None:
    """Return a variable that the rest of a file sets just once, to a matrix of constants."""
    if len(rest.changes([name])) == 1:
        for statement in rest.statements:
            match statement:
                case syntax.Assign(_, target, syntax.Matrix()) if target.path == [name]:
                    interpreter = Interpreter()
                    with suppress(MatlabError):
                        interpreter.run([statement])
                    return interpreter.variables.get(name)
    return None
