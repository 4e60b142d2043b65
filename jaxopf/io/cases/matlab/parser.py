"""Statements of a case file as a tree, with MATLAB's precedence and its rules for spaces."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from jaxopf.io.cases.matlab import syntax
from jaxopf.io.cases.matlab.lexer import KEYWORDS, MatlabError, Token, tokens
from jaxopf.io.cases.matlab.syntax import Expression, Script, Statement

MAX_NESTING = 32

#: Binary operators by how tightly they bind. Unary operators and powers bind tighter still.
_LEVELS = ("||", "&&", "|", "&", "== ~= != < <= > >=", ":", "+ -", "* / .* ./")
_BINDING = {op: level for level, ops in enumerate(_LEVELS) for op in ops.split()}
_UNARY = ("+", "-", "~", "!")
_SEPARATORS = ("newline", ";", ",")
_CLOSERS = (
    "end", "endif", "endfor", "endwhile", "endswitch", "endfunction", "else", "elseif", "case",
    "otherwise", "function",
)  # fmt: skip
#: They can set variables from inside the arguments of a call that is otherwise passed over.
SETS_VARIABLES = ("eval", "evalc", "evalin", "assignin")


def parse(text: str) -> Script:
    return _Parser(text).script()


def _unsupported(first: Token) -> MatlabError:
    return MatlabError(
        f"the statement that starts with {first.text[:30]!r} is not supported",
        first.line,
        "Save the case again with MATPOWER's savecase",
    )


class _Parser:
    """A recursive-descent parser, with one token of lookahead."""

    def __init__(self, text: str) -> None:
        self.stream = tokens(text)
        self.token, self.next = next(self.stream), next(self.stream)
        self.depth = 0
        self.in_matrix = False
        self.loops = 0
        self.sets_variables = False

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
        if self.token.kind == "invalid":
            problem = (
                f"{self.token.text[:20]!r} is not a number, name or operator that is supported"
            )
            if self.token.text in "'\"":
                problem = "a quoted text is not closed on its line"
            return MatlabError(problem, self.token.line)
        actual = {"newline": "the end of the line", "eof": self.token.text}.get(self.token.kind)
        actual = actual or repr(self.token.text[:30])
        return MatlabError(f"expected {wanted} but found {actual}", self.token.line)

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
        """Parse the whole file. A statement that does not parse ends it, as `Unreadable`."""
        self.skip_separators()
        is_function = self.token.text == "function"
        outputs, inputs = self.header() if is_function else ([], [])
        script = Script(outputs, [], [], inputs)
        self.skip_separators()
        while (first := self.token).kind != "eof":
            if is_function and first.text in ("end", "endfunction"):
                self.advance()
                self.skip_separators()
                if self.token.kind != "eof" and self.token.text != "function":
                    raise self.unexpected("the end of the file")
                is_function = False
                continue
            script.starts.append(first.start)
            try:
                script.statements.append(self.whole_statement())
            except MatlabError as error:
                script.statements.append(syntax.Unreadable(first.line, error))
                break
        return script

    def header(self) -> tuple[list[str], list[str]]:
        """Parse the `function` line, and return the names of the outputs and of the inputs."""
        self.advance()
        outputs, inputs = [], []
        if self.token.kind == "[" or self.next.kind == "=":
            outputs = self.names() if self.token.kind == "[" else [self.expect("name").text]
            self.expect("=")
        # MATLAB ignores the name, and files renamed by hand hold all sorts.
        while self.token.kind not in (*_SEPARATORS, "eof"):
            if self.advance().kind == "(":
                while self.token.kind in ("name", ",", "~"):
                    if (token := self.advance()).kind != ",":
                        inputs.append(token.text)
        return outputs, inputs

    def block(self) -> list[Statement]:
        statements = []
        self.skip_separators()
        while self.token.kind != "eof" and self.token.text not in _CLOSERS:
            statements.append(self.whole_statement())
        return statements

    def whole_statement(self) -> Statement:
        statement = self.statement()
        if self.token.kind not in (*_SEPARATORS, "eof") and self.token.text != "end":
            raise self.unexpected("the end of the statement")
        self.skip_separators()
        return statement

    def statement(self) -> Statement:
        first = self.token
        if first.text == "if":
            return self.conditional()
        if first.text == "switch":
            return self.switch()
        if first.text in ("for", "parfor", "while"):
            return self.loop()
        if first.text == "return" or (self.loops and first.text in ("break", "continue")):
            self.advance()
            if self.accept("("):
                self.expect(")")
            return syntax.Jump(first.line, first.text)
        if first.text in _CLOSERS:
            raise self.unexpected("an assignment or the end of the file")
        if first.text in KEYWORDS or first.kind == "!":
            raise _unsupported(first)
        if self.next.kind == "words":
            return self.command()
        if first.kind == "[" and self.next.kind in ("name", "~"):
            return self.unpacking_or_matrix()
        self.sets_variables = False
        expression = self.expression()
        if isinstance(expression, syntax.Reference) and self.accept("="):
            return syntax.Assign(first.line, expression, self.expression())
        if self.sets_variables:
            raise _unsupported(first)
        return syntax.Bare(first.line, expression)

    def command(self) -> Statement:
        """Parse command syntax, such as `format long`, as a call with text arguments."""
        name, text = self.advance(), re.sub(r"\.\.\..*\n", " ", self.advance().text)
        words: list[Expression | None] = [
            syntax.Constant(name.line, word.strip("'\"")) for word in text.split()
        ]
        return syntax.Bare(name.line, syntax.Reference(name.line, [name.text], words, "("))

    def unpacking_or_matrix(self) -> Statement:
        """Parse `[a, ~] = f`, or a `[a b]` that only displays."""
        opener = self.advance()
        names: list[str] = []
        while self.token.kind in ("name", "~") and self.next.kind in ("name", ",", "]"):
            names.append(self.advance().text)
            self.accept(",")
        if self.token.kind == "]" and self.next.kind == "=":
            self.advance()
            self.advance()
            return syntax.Unpack(opener.line, names, self.expression())
        shown = self.matrix(opener)
        if self.token.kind == "=":
            raise _unsupported(opener)
        return syntax.Bare(opener.line, shown)

    def conditional(self) -> Statement:
        opener = self.token
        branches: list[tuple[Expression | None, list[Statement]]] = []
        with self.nested():
            while not branches or self.token.text == "elseif":
                self.advance()
                branches.append((self.expression(), self.block()))
            if self.token.text == "else":
                self.advance()
                branches.append((None, self.block()))
        self.close(opener)
        return syntax.If(opener.line, branches)

    def switch(self) -> Statement:
        opener = self.advance()
        branches: list[tuple[Expression | None, list[Statement]]] = []
        with self.nested():
            subject = self.expression()
            self.skip_separators()
            while self.token.text == "case":
                self.advance()
                branches.append((self.expression(), self.block()))
            if self.token.text == "otherwise":
                self.advance()
                branches.append((None, self.block()))
        self.close(opener)
        return syntax.Switch(opener.line, subject, branches)

    def loop(self) -> Statement:
        opener = self.advance()
        loop: Statement
        self.loops += 1
        with self.nested():
            if opener.text == "while":
                loop = syntax.While(opener.line, self.expression(), self.block())
            else:
                in_parentheses = self.accept("(")
                name = self.expect("name").text
                self.expect("=")
                columns = self.expression()
                if in_parentheses:
                    self.expect(")")
                loop = syntax.For(opener.line, name, columns, self.block())
        self.loops -= 1
        self.close(opener)
        return loop

    def close(self, opener: Token) -> None:
        if self.token.text not in ("end", "end" + opener.text):
            raise MatlabError(f"this '{opener.text}' has no 'end'", opener.line)
        self.advance()

    def names(self) -> list[str]:
        self.expect("[")
        names = []
        while not self.accept("]"):
            names.append("~" if self.accept("~") else self.expect("name").text)
            self.accept(",")
        return names

    def expression(self, loosest: int = 0) -> Expression:
        """Parse operators of one level as a flat chain, so a long sum does not nest."""
        node = self.unary()
        while (level := self.binding()) >= loosest:
            line, rest = self.token.line, []
            while self.binding() == level:
                rest.append((self.advance().kind, self.expression(level + 1)))
            if rest[0][0] == ":":
                node = syntax.Range(line, [node, *(end for _, end in rest)])
            else:
                node = syntax.OperatorChain(line, node, [*rest])
        return node

    def binding(self) -> int:
        """Return the precedence of the next token as a binary operator, or -1 if it is none."""
        is_sign = self.token.kind in ("+", "-") and self.token.space_before
        if self.in_matrix and is_sign and not self.next.space_before:
            return -1  # [1 -2] has two elements
        return _BINDING.get(self.token.kind, -1)

    def unary(self, in_exponent: bool = False) -> Expression:
        line = self.token.line
        if self.token.kind in _UNARY:
            with self.nested(self.in_matrix):
                return syntax.Unary(line, self.advance().kind, self.unary(in_exponent))
        node, rest = self.primary(), []
        while not in_exponent and self.token.kind in ("^", ".^", "'", ".'"):
            operator = self.advance().kind
            rest.append((operator, self.unary(in_exponent=True) if "^" in operator else None))
        return syntax.OperatorChain(line, node, rest) if rest else node

    def primary(self) -> Expression:
        token = self.token
        if self.accept("number"):
            number = float(token.text.lower().replace("d", "e"))
            return syntax.Constant(token.line, np.array([[number]]))
        if self.accept("string"):
            quote = token.text[0]
            return syntax.Constant(token.line, token.text[1:-1].replace(quote * 2, quote))
        if token.kind == "name":
            return self.reference()
        if token.kind in ("[", "{"):
            return self.matrix(self.advance())
        if not self.accept("("):
            raise self.unexpected("a value")
        with self.nested():
            node = self.expression()
        self.expect(")")
        return node

    def reference(self) -> Expression:
        first = self.expect("name")
        self.sets_variables |= first.text in SETS_VARIABLES
        path, bracket = [first.text], ""
        arguments: list[Expression | None] | None = None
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
        return syntax.Reference(first.line, path, arguments, bracket)

    def matrix(self, opener: Token) -> Expression:
        closer = "]" if opener.kind == "[" else "}"
        rows: list[tuple[int, np.ndarray | list[Expression]]] = []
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
        if closer == "]":
            return syntax.MatrixLiteral(opener.line, rows)
        return syntax.Cell(opener.line, [item for _, row in rows for item in row])

    def row(self, opener: Token, closer: str) -> list[Expression]:
        elements = []
        while self.token.kind not in (closer, ";", "newline"):
            if self.token.kind in ("eof", "="):
                raise MatlabError(f"this '{opener.kind}' is never closed", opener.line)
            elements.append(self.expression())
            self.accept(",")
        return elements
