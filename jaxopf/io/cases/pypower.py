"""PYPOWER's `caseN.py` files, read from their syntax tree. Nothing in them is run or imported."""

import ast
import math
import operator
import warnings
from collections.abc import Callable
from pathlib import Path

from jaxopf.errors import InputError, listing
from jaxopf.grid.source import Source
from jaxopf.grid.tables import Grid
from jaxopf.io.cases.matpower import find_case, grid_from_struct
from jaxopf.io.files import read_text

#: A syntax tree takes a few hundred times the memory of its text.
MAX_PYTHON_BYTES = 4 * 2**20
MAX_NESTING = 32

_CONSTANTS = {"pi": math.pi, "nan": math.nan, "NaN": math.nan, "inf": math.inf, "Inf": math.inf}
_OPERATORS: dict[type[ast.operator], Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
}
#: Element types that keep every value as it is written.
_EXACT_TYPES = ("float", "float64", "float_", "double", "object")
_REMEDY = "Import it in Python and pass its dict to jaxopf, or save it as .mat"


class _Refusal(Exception):
    def __init__(self, node: ast.stmt | ast.expr, problem: str) -> None:
        super().__init__(f"line {node.lineno}: {problem}")


def read_py(path: Path) -> Grid:
    reader = _Reader()
    try:
        case = reader.module(_parse(path), path)
    except _Refusal as refusal:
        raise InputError(f"{path}, {refusal}. A case file is never run. {_REMEDY}.") from None
    lines = {key: reader.row_lines.get(id(table), ()) for key, table in case.items()}
    return grid_from_struct(case, path.stem, Source(str(path), lines))


def _parse(path: Path) -> ast.Module:
    text = read_text(path, MAX_PYTHON_BYTES).replace("\xa0", " ")
    try:
        with warnings.catch_warnings(action="ignore"):  # such as stray escapes in docstrings
            return ast.parse(text)
    except SyntaxError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid Python: {error.msg}.") from None
    except (RecursionError, MemoryError):
        raise InputError(f"{path}: an expression is over the limit on nesting.") from None


class _Reader:
    """Evaluates the literal assignments of a Python case file, and refuses any other statement."""

    def __init__(self) -> None:
        self.variables: dict[str, object] = {}
        #: The line of each item of each list of rows, by the list's identity.
        self.row_lines: dict[int, list[int]] = {}
        self.modules = {"np", "numpy", "math"}

    def module(self, tree: ast.Module, path: Path) -> dict[str, object]:
        """Return the case dict of a file: what its function returns, or else its variables."""
        functions = {node.name: node for node in tree.body if isinstance(node, ast.FunctionDef)}
        for statement in tree.body:
            if not isinstance(statement, ast.FunctionDef) and not _is_main_guard(statement):
                self.execute(statement)
        if not functions:
            return find_case(self.variables, str(path), [])[1]
        if len(functions) > 1 and path.stem not in functions:
            raise InputError(
                f"{path} has several functions ({listing(functions)}). "
                "Name the file after the one that returns the case."
            )
        return self.returned(functions.get(path.stem) or next(iter(functions.values())))

    def returned(self, function: ast.FunctionDef) -> dict[str, object]:
        """Evaluate a function's body, and return the dict that it returns."""
        if function.decorator_list:
            raise _Refusal(function, "a decorator may change the case")
        for argument in ast.walk(function.args):
            if isinstance(argument, ast.arg):  # it hides the module's variable of that name
                self.variables.pop(argument.arg, None)
        for statement in function.body:
            if isinstance(statement, ast.Return):
                case = statement.value and self.value(statement.value, 0)
                if not isinstance(case, dict):
                    raise _Refusal(statement, "the function must return the case as one dict")
                return case
            self.execute(statement)
        raise _Refusal(function, "the function returns nothing")

    def execute(self, statement: ast.stmt) -> None:
        match statement:
            case ast.Import(names):
                self.modules |= {n.asname or n.name for n in names if n.name in ("numpy", "math")}
            case ast.ImportFrom(_, names):
                for alias in names:
                    self.variables.pop(alias.asname or alias.name, None)
            case ast.Pass() | ast.Expr(ast.Constant()):
                pass
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(
                ast.Name(name), _, ast.expr() as value
            ):
                self.variables[name] = self.value(value, 0)
            case ast.Assign([ast.Subscript(ast.Name(name), ast.Constant(str(key)))], value) if (
                isinstance(struct := self.variables.get(name), dict)
            ):
                struct[key] = self.value(value, 0)
            case _:
                raise _Refusal(statement, "only assignments of plain literals are read")

    def value(self, node: ast.expr, depth: int) -> object:
        if depth > MAX_NESTING:
            raise _Refusal(node, f"nesting is over the limit of {MAX_NESTING} levels")
        match node:
            case ast.Constant(str() | None as text):
                return text
            case ast.List(items) | ast.Tuple(items):
                return self.sequence(items, depth + 1)
            case ast.Name(name) if name in self.variables:
                return self.variables[name]
            case ast.Dict(keys, values):
                return {
                    _key(key or item): self.value(item, depth + 1)
                    for key, item in zip(keys, values, strict=True)
                }
            case ast.Call(function, [], fields) if self.library_name(function) == "dict":
                if all(field.arg for field in fields):
                    return {field.arg: self.value(field.value, depth + 1) for field in fields}
            case ast.Call(function, [rows, *types], options) if self.library_name(function) in (
                "array",
                "asarray",
            ):
                types = [*types, *(option.value for option in options)]
                if all(self.is_exact_type(kind) for kind in types):
                    return self.value(rows, depth + 1)
        return self.number(node, depth)

    def sequence(self, items: list[ast.expr], depth: int) -> list[object]:
        # A name in a list may only be a number: lists that share lists can double at each line.
        values = [
            self.value(item, depth)
            if isinstance(item, ast.List | ast.Tuple | ast.Constant)
            else self.number(item, depth)
            for item in items
        ]
        if values and isinstance(values[0], list):
            self.row_lines[id(values)] = [item.lineno for item in items]
        return values

    def number(self, node: ast.expr, depth: int) -> float:
        """Evaluate arithmetic on literals, named numbers and constants such as `pi`."""
        if depth > MAX_NESTING:
            raise _Refusal(node, f"nesting is over the limit of {MAX_NESTING} levels")
        try:
            match node:
                case ast.Constant(int() | float() as number):
                    return float(number)
                case ast.Name(name) if isinstance(known := self.variables.get(name), float):
                    return known
                case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                    size = self.number(operand, depth + 1)
                    return -size if isinstance(sign, ast.USub) else size
                case ast.BinOp(left, kind, right) if type(kind) in _OPERATORS:
                    operands = self.number(left, depth + 1), self.number(right, depth + 1)
                    return _OPERATORS[type(kind)](*operands)
                case ast.Call(function, [ast.Constant(str(text))], []) if (
                    self.library_name(function) == "float"
                ):
                    return float(text)
        except (ArithmeticError, ValueError):
            raise _Refusal(node, "this has no value as a real number") from None
        if (constant := self.library_name(node)) in _CONSTANTS:
            return _CONSTANTS[constant]
        raise _Refusal(node, f"the value in column {node.col_offset + 1} is not a plain literal")

    def library_name(self, node: ast.expr) -> str:
        """Return `array` for `array` or `np.array`, unless the file gave the name a value."""
        match node:
            case ast.Name(name) if name not in self.variables:
                return name
            case ast.Attribute(ast.Name(module), name) if module in self.modules:
                return name
        return ""

    def is_exact_type(self, node: ast.expr) -> bool:
        name = node.value if isinstance(node, ast.Constant) else self.library_name(node)
        return name in _EXACT_TYPES


def _key(node: ast.expr) -> str:
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return node.value
    raise _Refusal(node, "a key must be plain text")


def _is_main_guard(statement: ast.stmt) -> bool:
    """Whether a statement is `if __name__ == "__main__":`, which is skipped.

    PYPOWER imports a case file, so this block never runs for it either.
    """
    match statement:
        case ast.If(ast.Compare(ast.Name("__name__"), [ast.Eq()], [ast.Constant("__main__")])):
            return not statement.orelse
    return False
