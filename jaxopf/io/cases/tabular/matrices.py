"""The matrices of a MATLAB script, function or `.mat` file, each of which may be a table."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.io.cases.matlab import syntax
from jaxopf.io.cases.matlab.arrays import Value
from jaxopf.io.cases.matlab.interpreter import Interpreter
from jaxopf.io.cases.matlab.lexer import MatlabError
from jaxopf.io.cases.matlab.parser import parse
from jaxopf.io.cases.matlab.script import Evaluated, evaluate, written_out

Argument = int | str
_PROGRAM = re.compile(r"(?m)^[ \t]*+(?:function\b|[^%#\n=]*+=[\s.]*+\[)")


class ScriptMatrix(NamedTuple):
    name: str
    values: np.ndarray
    #: The line of each row, if the file holds these very numbers.
    lines: Sequence[int] = ()
    #: What the program does to it, that its reader may not expect.
    note: str = ""
    #: Whether the file writes it out or returns it, so that it is no mere step of a computation.
    is_data: bool = True


def is_program(text: str) -> bool:
    """Whether a text is MATLAB code, and not bare numbers."""
    return bool(_PROGRAM.search(text))


def saved_matrices(path: Path) -> list[ScriptMatrix]:
    from jaxopf.io.cases.mat import saved_variables

    return [ScriptMatrix(*named) for named in _tables(saved_variables(path))]


def choices(text: str) -> list[Argument]:
    """Return the values that a function's `switch` or `if` compares its first input with."""
    with suppress(MatlabError, RecursionError):
        return _choices(parse(text))
    return []


def _choices(script: syntax.Script) -> list[Argument]:
    labels = (_labels(statement, script.inputs[:1]) for statement in _walk(script.statements))
    return list(dict.fromkeys(chain.from_iterable(labels)))


def program_matrices(
    text: str, path: Path, argument: Argument | None, key: str
) -> list[ScriptMatrix]:
    """Run the file as far as it can be run. `key` is the study's, for messages."""
    try:
        script = parse(text)
        inputs = _inputs(script, argument, str(path), key)
        return _evaluated_matrices(script, evaluate(text, inputs))
    except MatlabError as error:
        wanted = getattr(error, "name", None)
        if wanted and argument is None and wanted in script.inputs[:1]:
            raise InputError(f"{path} is a function of {wanted}. Give {key}.argument.") from None
        raise InputError(f"{path}, line {error.line}: {error.problem}.") from None
    except RecursionError:
        raise InputError(f"{path}: an expression is over the limit on nesting.") from None


def _inputs(
    script: syntax.Script, argument: Argument | None, label: str, key: str
) -> dict[str, Value]:
    """Return the variables that a function starts with: its first input, and `nargin`."""
    known = _choices(script)
    offered = listing(map(repr, known), 20)
    if isinstance(argument, str):  # a blank may be filled in between its quotes
        argument = next((choice for choice in known if str(choice) == argument), argument)
    if argument is None and len(known) > 1:
        raise InputError(f"{label} has a table for each of {offered}. Give one as {key}.argument.")
    if argument is not None and not script.inputs:
        raise InputError(f"{key}.argument: {label} is not a function that takes one.")
    if argument is not None and known and argument not in known and not _has_default(script):
        raise InputError(f"{key}.argument is {argument!r:.40}, but {label} has only {offered}.")
    if (chosen := known[0] if argument is None and known else argument) is None:
        return {"nargin": np.zeros((1, 1))}
    value = chosen if isinstance(chosen, str) else np.array([[chosen]], float)
    return {script.inputs[0]: value, "nargin": np.ones((1, 1))}


def _has_default(script: syntax.Script) -> bool:
    """Whether an `otherwise` or an `else` sets anything, as one that only complains does not."""
    return any(
        label is None and any(isinstance(inner, syntax.Assign) for inner in body)
        for statement in script.statements
        if isinstance(statement, syntax.Switch | syntax.If)
        for label, body in statement.branches
    )


def _evaluated_matrices(script: syntax.Script, run: Evaluated) -> list[ScriptMatrix]:
    """Return the matrices that a run leaves, with notes where they are not as the file shows."""
    written = list(_written(script.statements))
    names = {matrix.name for matrix in written}
    rest = None if run.rest and re.match(r"function\b", run.rest.text) else run.rest
    variables = dict(run.variables)
    for name in sorted(names - variables.keys()) if rest else ():
        if rest and (value := written_out(rest, name)) is not None:
            variables[name] = value
    tables = dict(_tables(variables))
    returned = [name for name in tables if name.split(".")[0] in run.outputs]
    is_chosen = bool(_choices(script))
    if rest and (not tables or (is_chosen and run.outputs and not returned)):
        raise rest.error
    matrices = []
    for name, values in tables.items():
        same = [m for m in written if np.array_equal(m.values, values, equal_nan=True)]
        lines = next((m.lines for m in same if m.name == name), same[0].lines if same else ())
        note = ""
        if not same:
            first = " ".join(f"{value:.6g}" for value in values[min(1, len(values) - 1), :12])
            note = f"it is read as the file computes it, with rows such as {first}."
        if rest and name.split(".")[0] in run.variables:
            changes = rest.changes([name.split(".")[0]])
            if changes and changes[0].start < rest.first_length and not same:
                continue  # it may be changed in part
            if changes:
                note += f" {'The' if note else 'the'} change to it on line {changes[0].line}"
                note += " is not applied."
        is_data = name in (returned or names)
        matrices.append(ScriptMatrix(name, values, lines, note.strip(), is_data))
    return matrices


def _tables(variables: Mapping[str, Value], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Yield each numeric matrix of several columns, also within structs, by its dotted name."""
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _tables(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and _is_table(value):
            yield prefix + name, value.astype(float)


def _is_table(array: np.ndarray) -> bool:
    return array.dtype.kind in "iuf" and array.ndim == 2 and array.size > len(array)


def _written(statements: list[syntax.Statement]) -> Iterator[ScriptMatrix]:
    """Yield the matrices of constants, whether or not the program comes to them."""
    interpreter = Interpreter()
    for statement in _walk(statements):
        match statement:
            case syntax.Assign(
                line, syntax.Reference(_, path, None), syntax.MatrixLiteral() as matrix
            ):
                target = syntax.Reference(line, ["_"], None, "")
                with suppress(MatlabError):
                    interpreter.run([syntax.Assign(line, target, matrix)])
                    values = interpreter.variables["_"]
                    if isinstance(values, np.ndarray) and len(values) == len(matrix.rows):
                        yield ScriptMatrix(".".join(path), values, interpreter.row_lines["_"])


def _walk(statements: list[syntax.Statement]) -> Iterator[syntax.Statement]:
    for statement in statements:
        yield statement
        if isinstance(statement, syntax.If | syntax.Switch):
            for _, body in statement.branches:
                yield from _walk(body)
        elif isinstance(statement, syntax.For | syntax.While):
            yield from _walk(statement.body)


def _labels(statement: syntax.Statement, input_path: list[str]) -> Iterator[Argument]:
    """Yield the constants that one `switch` or `if` compares the input with."""
    match statement:
        case syntax.Switch(_, syntax.Reference(_, path, None), branches) if path == input_path:
            for label, _ in branches:
                yield from _constants(label)
        case syntax.If(_, branches):
            for condition, _ in branches:
                match condition:
                    case syntax.OperatorChain(_, syntax.Reference(_, path), [("==", label)]):
                        yield from _constants(label if path == input_path else None)


def _constants(node: syntax.Expression | None) -> Iterator[Argument]:
    match node:
        case syntax.Cell(_, items):
            for item in items:
                yield from _constants(item)
        case syntax.Constant(_, str(text)):
            yield text
        case syntax.Constant(_, np.ndarray() as number) if number.item().is_integer():
            yield int(number.item())
