"""Evaluate a parsed case file. Values are 2-D arrays, text, lists (cells) and dicts (structs)."""

from collections.abc import Iterator

import numpy as np

from jaxopf.io.cases.matlab import arrays, library, syntax
from jaxopf.io.cases.matlab.arrays import Value, numeric, scalar
from jaxopf.io.cases.matlab.lexer import MatlabError, UndefinedName
from jaxopf.io.cases.matlab.parser import MAX_NESTING
from jaxopf.io.cases.matlab.syntax import Expression, Statement

#: What a struct's field or a cell's item costs, in array elements.
_ITEM_COST = 100
#: Indexing takes as long as this many other steps.
_SUBSCRIPT_STEPS = 5


def _cell(value: Value) -> list[Value]:
    if not isinstance(value, list):
        raise MatlabError("braces index a cell, and this is not one")
    return value


def _matches(subject: Value, label: Value) -> bool:
    """Whether a `switch` takes a `case`. A cell lists several labels."""
    if isinstance(label, list):
        return any(_matches(subject, item) for item in label)
    if isinstance(subject, str) or isinstance(label, str):
        return isinstance(subject, str) and isinstance(label, str) and subject == label
    return scalar(subject) == scalar(label)


class Interpreter:
    """Runs parsed statements on one workspace of variables, within a budget of work."""

    def __init__(self) -> None:
        self.variables: dict[str, Value] = {}
        #: The line of each row, for variables and fields that were written out as a matrix.
        self.row_lines: dict[str, list[int]] = {}
        self._budget = arrays.WorkLimit()
        self._ends: list[int] = []
        self._globals: set[str] = set()

    def run(self, statements: list[Statement]) -> bool:
        """Evaluate statements in order, and tell whether one of them was `return`."""
        with np.errstate(all="ignore"):
            return self._block(statements) == "return"

    def _block(self, statements: list[Statement]) -> str | None:
        """Run statements, and return the keyword that left the block early, if one did."""
        for statement in statements:
            try:
                self._budget.step()
                if jump := self._execute(statement):
                    return jump
            except MatlabError as error:
                error.line = error.line or statement.line
                raise
        return None

    def _execute(self, statement: Statement) -> str | None:
        match statement:
            case syntax.Assign(_, target, source):
                self._assign(target, source)
            case syntax.Unpack(_, names, source):
                self._unpack(names, source)
            case syntax.Bare(_, syntax.Reference(_, [name], arguments)) if (
                name not in self.variables
            ):
                self._command(name, arguments or [])
            case syntax.Bare(_, expression):
                self._value(expression)
            case syntax.If(_, branches):
                for condition, body in branches:
                    if condition is None or self._is_true(condition):
                        return self._block(body)
            case syntax.Switch(_, subject, branches):
                chosen = self._value(subject)
                for label, body in branches:
                    if label is None or _matches(chosen, self._value(label)):
                        return self._block(body)
            case syntax.For() | syntax.While():
                return self._loop(statement)
            case syntax.Jump(_, keyword):
                return keyword
            case syntax.Unreadable(_, error):
                raise error
        return None

    def _loop(self, loop: syntax.For | syntax.While) -> str | None:
        self._budget.loops.append(loop.line)
        try:
            for _ in self._passes(loop):
                self._budget.step()
                if (jump := self._block(loop.body)) in ("break", "return"):
                    return jump if jump == "return" else None
            return None
        finally:
            self._budget.loops.pop()

    def _passes(self, loop: syntax.For | syntax.While) -> Iterator[None]:
        """Yield before each pass of a loop, with a `for` loop's variable set."""
        if isinstance(loop, syntax.While):
            while self._is_true(loop.condition):
                yield
            return
        # A copy, because the body may change the matrix in place.
        columns = numeric(self._copy(self._value(loop.columns)))
        self.variables[loop.name] = np.zeros((0, 0))
        for column in columns.T:
            self.variables[loop.name] = column[:, None]
            yield

    def _command(self, name: str, arguments: list[Expression | None]) -> None:
        """Run a call that stands alone, such as `define_constants` or `clear`."""
        if name == "define_constants":
            for numbers in library.INDEX_FUNCTIONS.values():
                self._define(list(numbers), list(numbers.values()))
        elif name == "global":
            # They stay undefined until they are set: their values elsewhere are unknown.
            self._globals.update(self._words(name, arguments))
        elif name in ("clear", "clearvars"):
            words = self._words(name, arguments)
            self._budget.charge(len(self.variables) * (1 + len(words)) * _ITEM_COST)
            for variable in library.cleared(name, words, self.variables, self._globals):
                del self.variables[variable]
        elif name not in library.WITHOUT_EFFECT:
            self._built_in(name, arguments)

    def _words(self, command: str, arguments: list[Expression | None]) -> list[str]:
        values = [self._value(argument) for argument in arguments if argument]
        words = [value for value in values if isinstance(value, str)]
        if len(words) < len(arguments):
            raise MatlabError(f"'{command}' takes the names of variables")
        return words

    def _is_true(self, condition: Expression) -> bool:
        value = numeric(self._value(condition))
        self._budget.charge(value.size)
        return bool(value.size and value.all())

    def _define(self, names: list[str], numbers: list[int]) -> None:
        self._budget.charge(len(names) * _ITEM_COST)
        self._budget.step(len(names))
        if len(names) > len(numbers):
            raise MatlabError(f"the right side gives {len(numbers)} values, not {len(names)}")
        for name, number in zip(names, numbers, strict=False):
            self.variables[name] = np.array([[number]], float)

    def _unpack(self, names: list[str], call: Expression) -> None:
        """Run `[a, b] = f`, where f is `size` or one of MATPOWER's idx_* functions."""
        function = ".".join(call.path) if isinstance(call, syntax.Reference) else ""
        if function in library.INDEX_FUNCTIONS:
            self._define(names, list(library.INDEX_FUNCTIONS[function].values()))
        elif function == "size":
            self._define(names, numeric(self._value(call)).ravel().tolist())
        elif function and function not in library.FUNCTIONS:
            raise UndefinedName(function)
        else:
            known = ", ".join(library.INDEX_FUNCTIONS)
            raise MatlabError(f"several outputs are supported only from size, {known}")

    def _assign(self, target: syntax.Reference, source: Expression) -> None:
        """Assign to a variable, a struct's field, a cell's item or part of an array."""
        _, (*parents, name), arguments, bracket = target
        value = self._value(source)
        struct = self.variables
        for parent in parents:
            inner = struct.get(parent)
            if inner is None or (isinstance(inner, np.ndarray) and not inner.size):
                inner = struct[parent] = {}
            if not isinstance(inner, dict):
                raise MatlabError(f"'{parent}' is not a struct")
            struct = inner
        if arguments is None and isinstance(source, syntax.MatrixLiteral):
            struct[name] = value
            self.row_lines[".".join(target.path)] = [line for line, _ in source.rows]
        elif arguments is None:
            struct[name] = self._copy(value)
        elif bracket == "{":
            cell = _cell(struct.setdefault(name, []))
            position = self._cell_position(cell, arguments)
            self._budget.charge(max(1, position + 1 - len(cell)) * _ITEM_COST)
            cell += [""] * (position + 1 - len(cell))
            cell[position] = self._copy(value)
        else:
            array = numeric(struct.get(name, np.zeros((0, 0))))
            subscripts = self._subscripts(array.shape, arguments)
            if isinstance(source, syntax.MatrixLiteral) and not source.rows:
                struct[name] = arrays.delete(array, subscripts, self._budget)
            else:
                struct[name] = arrays.write(array, subscripts, numeric(value), self._budget)

    def _copy(self, value: Value, depth: int = 0) -> Value:
        """Copy on binding, so that an indexed assignment can work in place."""
        if depth > MAX_NESTING:
            raise MatlabError(f"nesting is over the limit of {MAX_NESTING} levels")
        self._budget.step()
        self._budget.charge(_ITEM_COST + getattr(value, "size", 0))
        if isinstance(value, dict):
            return {key: self._copy(item, depth + 1) for key, item in value.items()}
        if isinstance(value, list):
            return [self._copy(item, depth + 1) for item in value]
        return value.copy() if isinstance(value, np.ndarray) else value

    def _value(self, node: Expression) -> Value:
        try:
            self._budget.step()
            return self._evaluate(node)
        except MatlabError as error:
            error.line = error.line or node.line
            raise

    def _evaluate(self, node: Expression) -> Value:
        match node:
            case syntax.Constant(_, value):
                return value
            case syntax.Reference(_, path, arguments, bracket):
                return self._look_up(path, arguments, bracket)
            case syntax.Unary(_, operator, operand):
                operator = operator if operator in "+-" else "=="
                right = numeric(self._value(operand))
                return arrays.binary(operator, np.zeros((1, 1)), right, self._budget)
            case syntax.OperatorChain(_, first, rest):
                return self._chain(first, rest)
            case syntax.Range():
                ends = [scalar(self._value(end)) for end in node.ends]
                if len(ends) > 3:
                    raise MatlabError("a range is start:stop or start:step:stop")
                step = ends[1] if len(ends) == 3 else 1.0
                return arrays.span(ends[0], step, ends[-1], self._budget)
            case syntax.Cell(_, items):
                return [self._value(item) for item in items]
            case syntax.MatrixLiteral():
                return self._matrix(node)

    def _chain(self, first: Expression, rest: list[tuple[str, Expression | None]]) -> Value:
        """Apply operators from left to right. `&&` and `||` short-circuit."""
        self._budget.step(len(rest))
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

    def _matrix(self, matrix: syntax.MatrixLiteral) -> Value:
        """Evaluate `[...]` to an array, or to text if all of its items are text."""
        self._budget.step(len(matrix.rows))
        values: list[list[Value]] = [
            [row] if isinstance(row, np.ndarray) else [self._value(item) for item in row]
            for _, row in matrix.rows
        ]
        if values and all(isinstance(item, str) for row in values for item in row):
            self._budget.charge(sum(len(item) for row in values for item in row))
            texts: list[Value] = ["".join(map(str, row)) for row in values]
            return texts[0] if len(texts) == 1 else texts
        lines = [line for line, _ in matrix.rows]
        joined = [
            numeric(row[0])
            if len(row) == 1
            else arrays.join([numeric(item) for item in row], 1, [line] * len(row), self._budget)
            for line, row in zip(lines, values, strict=True)
        ]
        return arrays.join(joined, 0, lines, self._budget)

    def _look_up(
        self, path: list[str], arguments: list[Expression | None] | None, bracket: str
    ) -> Value:
        """Evaluate a name: a variable with its fields and subscripts, or else a built-in."""
        if path[0] not in self.variables:
            return self._built_in(".".join(path), arguments or [])
        value: Value = self.variables
        for name in path:
            if not isinstance(value, dict) or name not in value:
                raise MatlabError(f"'{'.'.join(path)}' is not defined")
            value = value[name]
        if arguments is None:
            return value
        if bracket == "{":
            cell = _cell(value)
            position = self._cell_position(cell, arguments)
            if position >= len(cell):
                raise MatlabError(f"subscript {position + 1} is past the end ({len(cell)})")
            return cell[position]
        array = numeric(value)
        return arrays.read(array, self._subscripts(array.shape, arguments), self._budget)

    def _built_in(self, name: str, arguments: list[Expression | None]) -> Value:
        if name == "end" and self._ends:
            return np.array([[self._ends[-1]]], float)
        if (not arguments or name == "toc") and name in library.CONSTANTS:
            return np.array([[library.CONSTANTS[name]]])
        if not arguments and name == "struct":
            return {}
        if name not in library.FUNCTIONS or any(argument is None for argument in arguments):
            raise UndefinedName(name)
        return library.call(name, [self._value(a) for a in arguments if a], self._budget)

    def _subscripts(
        self, shape: tuple[int, ...], arguments: list[Expression | None]
    ) -> arrays.Subscripts:
        """Evaluate subscripts, with `end` as the length along each one's axis."""
        if len(arguments) not in (1, 2):
            raise MatlabError("only one or two subscripts are supported")
        lengths = shape if len(arguments) == 2 else (shape[0] * shape[1],)
        self._budget.step(_SUBSCRIPT_STEPS)
        subscripts = []
        for length, argument in zip(lengths, arguments, strict=True):
            self._ends.append(length)
            subscripts.append(None if argument is None else numeric(self._value(argument)))
            self._ends.pop()
        return subscripts

    def _cell_position(self, cell: list[Value], arguments: list[Expression | None]) -> int:
        first, *others = (scalar(s) for s in self._subscripts((len(cell), 1), arguments))
        if not 1 <= first <= arrays.MAX_ELEMENTS or first % 1 or others not in ([], [1]):
            raise MatlabError("a cell takes one subscript, a whole number from 1")
        return int(first) - 1
