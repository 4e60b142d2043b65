"""The tree that a case file parses to."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np

from jaxopf.io.cases.matlab.lexer import MatlabError


class Constant(NamedTuple):
    line: int
    value: np.ndarray | str


class Reference(NamedTuple):
    """name.field.field(arguments), or the same with braces. None among them is a colon."""

    line: int
    path: list[str]
    arguments: list[Expression | None] | None
    bracket: str


class Unary(NamedTuple):
    line: int
    operator: str
    operand: Expression


class OperatorChain(NamedTuple):
    """Operators of one level, left to right. A transpose has no operand."""

    line: int
    first: Expression
    rest: list[tuple[str, Expression | None]]


class Range(NamedTuple):
    line: int
    ends: list[Expression]


class MatrixLiteral(NamedTuple):
    line: int
    #: Each row with its line. A row of plain numbers is already an array.
    rows: list[tuple[int, np.ndarray | list[Expression]]]


class Cell(NamedTuple):
    line: int
    items: list[Expression]


Expression: TypeAlias = Constant | Reference | Unary | OperatorChain | Range | MatrixLiteral | Cell


class Assign(NamedTuple):
    line: int
    target: Reference
    source: Expression


class Unpack(NamedTuple):
    line: int
    names: list[str]
    source: Expression


class Bare(NamedTuple):
    """An expression or a call by itself. `clear a` is the call `clear('a')`, as in MATLAB."""

    line: int
    expression: Expression


class If(NamedTuple):
    line: int
    branches: list[tuple[Expression | None, list[Statement]]]


class Switch(NamedTuple):
    line: int
    subject: Expression
    #: Each `case` with its label, and `otherwise` with None.
    branches: list[tuple[Expression | None, list[Statement]]]


class For(NamedTuple):
    line: int
    name: str
    columns: Expression
    body: list[Statement]


class While(NamedTuple):
    line: int
    condition: Expression
    body: list[Statement]


class Jump(NamedTuple):
    line: int
    #: "return", "break" or "continue".
    keyword: str


class Unreadable(NamedTuple):
    """The rest of a file, from a statement that does not parse. Reaching it raises the error."""

    line: int
    error: MatlabError


Statement: TypeAlias = Assign | Unpack | Bare | If | Switch | For | While | Jump | Unreadable


class Script(NamedTuple):
    #: The function's output names; none in a plain script.
    outputs: list[str]
    statements: list[Statement]
    #: Where in the text each statement starts.
    starts: list[int]
    #: The function's parameters.
    inputs: list[str]
