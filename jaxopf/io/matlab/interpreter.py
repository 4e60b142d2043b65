"""Evaluate a parsed case file. Values are 2-D arrays, text, lists (cells) and dicts (structs)."""

from typing import Any

import numpy as np

from jaxopf.io.matlab import arrays, library
from jaxopf.io.matlab.arrays import numeric, scalar
from jaxopf.io.matlab.lexer import MatlabError
from jaxopf.io.matlab.parser import MAX_NESTING, Node

#: What a struct's field or a cell's item costs, in array elements.
_ITEM_COST = 100


class Interpreter:
    def __init__(self) -> None:
        self.variables: dict[str, Any] = {}
        #: The line of each row, for variables and fields that were written out as a matrix.
        self.row_lines: dict[str, list[int]] = {}
        self._budget = arrays.Budget()
        self._ends: list[int] = []

    def run(self, statements: list[Node]) -> bool:
        """Execute statements in order, and tell whether one of them was `return`."""
        for statement in statements:
            try:
                with np.errstate(all="ignore"):
                    if self._execute(statement):
                        return True
            except MatlabError as error:
                error.line = error.line or statement.line
                raise
        return False

    def _execute(self, statement: Node) -> bool:
        match statement.kind:
            case "assign":
                self._assign(*statement.parts)
            case "unpack":
                self._unpack(*statement.parts)
            case "define_constants":
                for numbers in library.INDEX_FUNCTIONS.values():
                    self._define(list(numbers), list(numbers.values()))
            case "if":
                for condition, body in statement.parts:
                    if condition is None or self._holds(condition):
                        return self.run(body)
        return statement.kind == "return"

    def _holds(self, condition: Node) -> bool:
        value = numeric(self._value(condition))
        self._budget.charge(value.size)
        return bool(value.size and value.all())

    def _define(self, names: list[str], numbers: list[int]) -> None:
        self._budget.charge(len(names) * _ITEM_COST)
        if len(names) > len(numbers):
            raise MatlabError(f"the right side gives {len(numbers)} values, not {len(names)}")
        for name, number in zip(names, numbers, strict=False):
            self.variables[name] = np.array([[number]], float)

    def _unpack(self, names: list[str], call: Node) -> None:
        function = ".".join(call.parts[0]) if call.kind == "reference" else ""
        if function in library.INDEX_FUNCTIONS:
            self._define(names, list(library.INDEX_FUNCTIONS[function].values()))
        elif function == "size":
            self._define(names, self._value(call).ravel().tolist())
        else:
            known = ", ".join(library.INDEX_FUNCTIONS)
            raise MatlabError(f"several outputs are supported only from size, {known}")

    def _assign(self, target: Node, source: Node) -> None:
        (*parents, name), arguments, bracket = target.parts
        value = self._value(source)
        holder = self.variables
        for parent in parents:
            if isinstance(holder.get(parent), np.ndarray) and not holder[parent].size:
                del holder[parent]
            holder = holder.setdefault(parent, {})
            if not isinstance(holder, dict):
                raise MatlabError(f"'{parent}' is not a struct")
        if arguments is None:
            holder[name] = value if source.kind == "matrix" else self._copy(value)
            if source.kind == "matrix":
                self.row_lines[".".join([*parents, name])] = [line for line, _ in source.parts]
        elif bracket == "{":
            cell = holder.setdefault(name, [])
            position = self._cell_position(cell, arguments)
            self._budget.charge(max(1, position + 1 - len(cell)) * _ITEM_COST)
            cell += [""] * (position + 1 - len(cell))
            cell[position] = self._copy(value)
        else:
            array = numeric(holder.get(name, np.zeros((0, 0))))
            subscripts = self._subscripts(array.shape, arguments)
            if source.kind == "matrix" and not source.parts:
                holder[name] = arrays.delete(array, subscripts, self._budget)
            else:
                holder[name] = arrays.write(array, subscripts, numeric(value), self._budget)

    def _copy(self, value: Any, depth: int = 0) -> Any:
        """Copy on binding, so that an indexed assignment can work in place."""
        if depth > MAX_NESTING:
            raise MatlabError(f"nesting is over the limit of {MAX_NESTING} levels")
        self._budget.charge(_ITEM_COST + getattr(value, "size", 0))
        if isinstance(value, dict):
            return {key: self._copy(item, depth + 1) for key, item in value.items()}
        if isinstance(value, list):
            return [self._copy(item, depth + 1) for item in value]
        return value.copy() if isinstance(value, np.ndarray) else value

    def _value(self, node: Node) -> Any:
        try:
            return self._evaluate(node)
        except MatlabError as error:
            error.line = error.line or node.line
            raise

    def _evaluate(self, node: Node) -> Any:
        match node.kind:
            case "reference":
                return self._look_up(*node.parts)
            case "unary":
                operator = node.parts[0] if node.parts[0] in "+-" else "=="
                operand = numeric(self._value(node.parts[1]))
                return arrays.binary(operator, np.zeros((1, 1)), operand, self._budget)
            case "chain":
                return self._chain(*node.parts)
            case "range":
                ends = [
                    scalar(self._value(n)) for n in (node.parts[0], *(n for _, n in node.parts[1]))
                ]
                if len(ends) > 3:
                    raise MatlabError("a range is start:stop or start:step:stop")
                step = ends[1] if len(ends) == 3 else 1.0
                return arrays.span(ends[0], step, ends[-1], self._budget)
            case "cell":
                return [self._value(item) for _, row in node.parts for item in row]
            case "matrix":
                return self._matrix(node.parts)
        return node.parts[0]

    def _chain(self, first: Node, rest: list[tuple[str, Node | None]]) -> Any:
        value = self._value(first)
        for operator, operand in rest:
            if operand is None:
                value = value if isinstance(value, list) else numeric(value).T
            elif operator in ("&&", "||") and bool(scalar(value)) == (operator == "||"):
                return np.array([[operator == "||"]])
            else:
                right = numeric(self._value(operand))
                value = arrays.binary(operator, numeric(value), right, self._budget)
        return value

    def _matrix(self, rows: tuple[tuple[int, Any], ...]) -> Any:
        values: list[list[Any]] = [
            [row] if isinstance(row, np.ndarray) else [self._value(item) for item in row]
            for _, row in rows
        ]
        if values and all(isinstance(item, str) for row in values for item in row):
            self._budget.charge(sum(len(item) for row in values for item in row))
            texts = ["".join(row) for row in values]
            return texts[0] if len(texts) == 1 else texts
        lines = [line for line, _ in rows]
        joined = [
            numeric(row[0])
            if len(row) == 1
            else arrays.join([numeric(item) for item in row], 1, [line] * len(row), self._budget)
            for line, row in zip(lines, values, strict=True)
        ]
        return arrays.join(joined, 0, lines, self._budget)

    def _look_up(self, path: list[str], arguments: list[Node | None] | None, bracket: str) -> Any:
        if path[0] not in self.variables:
            return self._built_in(".".join(path), arguments or [])
        value: Any = self.variables
        for name in path:
            if not isinstance(value, dict) or name not in value:
                raise MatlabError(f"'{'.'.join(path)}' is not defined")
            value = value[name]
        if arguments is None:
            return value
        if bracket == "{":
            position = self._cell_position(value, arguments)
            if position >= len(value):
                raise MatlabError(f"subscript {position + 1} is past the end ({len(value)})")
            return value[position]
        return arrays.read(value, self._subscripts(numeric(value).shape, arguments), self._budget)

    def _built_in(self, name: str, arguments: list[Node | None]) -> Any:
        if name == "end" and self._ends:
            return np.array([[self._ends[-1]]], float)
        if not arguments and name in library.CONSTANTS:
            return np.array([[library.CONSTANTS[name]]])
        if not arguments and name == "struct":
            return {}
        if name not in library.FUNCTIONS or any(argument is None for argument in arguments):
            raise MatlabError(
                f"'{name}' is not defined, or is not a function that a case file may use. "
                "Define it, or save the case again with MATPOWER's savecase"
            )
        return library.call(name, [self._value(a) for a in arguments if a], self._budget)

    def _subscripts(
        self, shape: tuple[int, ...], arguments: list[Node | None]
    ) -> arrays.Subscripts:
        if len(arguments) not in (1, 2):
            raise MatlabError("only one or two subscripts are supported")
        lengths = shape if len(arguments) == 2 else (shape[0] * shape[1],)
        subscripts = []
        for length, argument in zip(lengths, arguments, strict=True):
            self._ends.append(length)
            subscripts.append(None if argument is None else numeric(self._value(argument)))
            self._ends.pop()
        return subscripts

    def _cell_position(self, cell: Any, arguments: list[Node | None]) -> int:
        if not isinstance(cell, list):
            raise MatlabError("braces index a cell, and this is not one")
        first, *others = (scalar(s) for s in self._subscripts((len(cell), 1), arguments))
        if not 1 <= first <= arrays.MAX_ELEMENTS or first % 1 or others not in ([], [1]):
            raise MatlabError("a cell takes one subscript, a whole number from 1")
        return int(first) - 1
