"""Statements of a case file as a tree, with MATLAB's precedence and its rules for spaces."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from jaxopf.io.matlab.lexer import MatlabError, Token, tokens

MAX_NESTING = 32

#: Binary operators by how tightly they bind. Unary operators and powers bind tighter still.
_LEVELS = ("||", "&&", "|", "&", "== ~= != < <= > >=", ":", "+ -", "* / .* ./")
_BINDING = {op: level for level, ops in enumerate(_LEVELS) for op in ops.split()}
_UNARY = ("+", "-", "~", "!")
_SEPARATORS = ("newline", ";", ",")
_CLOSERS = ("end", "endif", "endfunction", "else", "elseif", "function")


class Node(NamedTuple):
    kind: str
    line: int
    parts: tuple[Any, ...] = ()


class Script(NamedTuple):
    #: The function's output names; none in a plain script.
    outputs: list[str]
    statements: list[Node]


def parse(text: str) -> Script:
    return _Parser(text).script()


class _Parser:
    def __init__(self, text: str) -> None:
        self.stream = tokens(text)
        self.token, self.next = next(self.stream), next(self.stream)
        self.depth = 0
        self.in_matrix = False

    def advance(self) -> Token:
        token, self.token, self.next = self.token, self.next, next(self.stream)
        return token

    def accept(self, kind: str) -> bool:
        return self.token.kind == kind and bool(self.advance())

    def expect(self, kind: str) -> Token:
        if self.token.kind != kind:
            raise self.unexpected(f"a {kind}" if kind.isalpha() else f"'{kind}'")
        return self.advance()

    def unexpected(self, wanted: str) -> MatlabError:
        found = {"newline": "the end of the line", "eof": self.token.text}.get(self.token.kind)
        found = found or repr(self.token.text[:30])
        return MatlabError(f"expected {wanted} but found {found}", self.token.line)

    @contextmanager
    def nested(self, in_matrix: bool = False) -> Iterator[None]:
        outer, self.in_matrix = self.in_matrix, in_matrix
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise MatlabError(f"nesting is over the limit of {MAX_NESTING} levels", self.token.line)
        yield
        self.depth -= 1
        self.in_matrix = outer

    def skip_separators(self) -> None:
        while self.token.kind in _SEPARATORS:
            self.advance()

    def script(self) -> Script:
        self.skip_separators()
        outputs = []
        if self.token.text == "function":
            self.advance()
            outputs = self.names() if self.token.kind == "[" else [self.expect("name").text]
            self.expect("=")
            # MATLAB ignores the name, and files renamed by hand hold all sorts.
            while self.token.kind not in (*_SEPARATORS, "eof"):
                self.advance()
        statements = self.block()
        if outputs and self.token.text in ("end", "endfunction"):
            self.advance()
            self.skip_separators()
        if self.token.kind != "eof":
            raise self.unexpected("an assignment or the end of the file")
        return Script(outputs, statements)

    def block(self) -> list[Node]:
        statements = []
        self.skip_separators()
        while self.token.kind != "eof" and self.token.text not in _CLOSERS:
            statements.append(self.statement())
            if self.token.kind not in (*_SEPARATORS, "eof") and self.token.text != "end":
                raise self.unexpected("the end of the statement")
            self.skip_separators()
        return statements

    def statement(self) -> Node:
        first = self.token
        if first.text == "if":
            return self.conditional()
        if first.text in ("return", "define_constants"):
            self.advance()
            if self.accept("("):
                self.expect(")")
            return Node(first.text, first.line)
        if first.kind == "[":
            names = self.names()
            self.expect("=")
            return Node("unpack", first.line, (names, self.expression()))
        target = self.reference() if first.kind == "name" else None
        if target is None or not self.accept("="):
            raise MatlabError(
                f"the statement that starts with {first.text[:30]!r} is not supported: a case file "
                "may hold only assignments and 'if'. Save it again with MATPOWER's savecase",
                first.line,
            )
        return Node("assign", first.line, (target, self.expression()))

    def conditional(self) -> Node:
        line = self.token.line
        branches: list[tuple[Node | None, list[Node]]] = []
        with self.nested():
            while not branches or self.token.text == "elseif":
                self.advance()
                branches.append((self.expression(), self.block()))
            if self.token.text == "else":
                self.advance()
                branches.append((None, self.block()))
        if self.token.text not in ("end", "endif"):
            raise MatlabError("this 'if' has no 'end'", line)
        self.advance()
        return Node("if", line, tuple(branches))

    def names(self) -> list[str]:
        self.expect("[")
        names = []
        while not self.accept("]"):
            names.append("~" if self.accept("~") else self.expect("name").text)
            self.accept(",")
        return names

    def expression(self, loosest: int = 0) -> Node:
        """Parse operators of one level as a flat chain, so a long sum does not nest."""
        node = self.unary()
        while (level := self.binding()) >= loosest:
            line, rest = self.token.line, []
            while self.binding() == level:
                rest.append((self.advance().kind, self.expression(level + 1)))
            node = Node("range" if rest[0][0] == ":" else "chain", line, (node, rest))
        return node

    def binding(self) -> int:
        is_sign = self.token.kind in ("+", "-") and self.token.space_before
        if self.in_matrix and is_sign and not self.next.space_before:
            return -1  # [1 -2] has two elements
        return _BINDING.get(self.token.kind, -1)

    def unary(self, in_exponent: bool = False) -> Node:
        line = self.token.line
        if self.token.kind in _UNARY:
            with self.nested(self.in_matrix):
                return Node("unary", line, (self.advance().kind, self.unary(in_exponent)))
        node, rest = self.primary(), []
        while not in_exponent and self.token.kind in ("^", ".^", "'", ".'"):
            operator = self.advance().kind
            rest.append((operator, self.unary(in_exponent=True) if "^" in operator else None))
        return Node("chain", line, (node, rest)) if rest else node

    def primary(self) -> Node:
        token = self.token
        if self.accept("number"):
            return Node(
                "value", token.line, (np.array([[float(token.text.lower().replace("d", "e"))]]),)
            )
        if self.accept("string"):
            quote = token.text[0]
            return Node("value", token.line, (token.text[1:-1].replace(quote * 2, quote),))
        if token.kind == "name":
            return self.reference()
        if token.kind in ("[", "{"):
            return self.matrix()
        if not self.accept("("):
            raise self.unexpected("a value")
        with self.nested():
            node = self.expression()
        self.expect(")")
        return node

    def reference(self) -> Node:
        """Parse name.field.field(arguments), or the same with braces."""
        first = self.expect("name")
        path, bracket = [first.text], ""
        arguments: list[Node | None] | None = None
        while self.accept("."):
            path.append(self.expect("name").text)
        if len(path) > MAX_NESTING:
            raise MatlabError(f"nesting is over the limit of {MAX_NESTING} levels", first.line)
        if self.token.kind in ("(", "{") and not (self.in_matrix and self.token.space_before):
            bracket, arguments = self.advance().kind, []
            closer = ")" if bracket == "(" else "}"
            with self.nested():
                while not self.accept(closer):
                    if arguments:
                        self.expect(",")
                    arguments.append(None if self.accept(":") else self.expression())
        return Node("reference", first.line, (path, arguments, bracket))

    def matrix(self) -> Node:
        opener = self.advance()
        closer = "]" if opener.kind == "[" else "}"
        rows: list[tuple[int, Any]] = []
        with self.nested(in_matrix=True):
            while not self.accept(closer):
                line = self.token.line
                if self.token.kind in _SEPARATORS:
                    self.advance()
                elif self.token.kind == "row":
                    rows.append(
                        (line, np.array([self.advance().text.replace(",", " ").split()], float))
                    )
                else:
                    rows.append((line, self.row(opener, closer)))
        return Node("matrix" if closer == "]" else "cell", opener.line, tuple(rows))

    def row(self, opener: Token, closer: str) -> list[Node]:
        elements = []
        while self.token.kind not in (closer, ";", "newline"):
            if self.token.kind in ("eof", "="):
                raise MatlabError(f"this '{opener.kind}' is never closed", opener.line)
            elements.append(self.expression())
            self.accept(",")
        return elements
