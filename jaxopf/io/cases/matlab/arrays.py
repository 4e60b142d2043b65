"""MATLAB's arithmetic and indexing on 2-D arrays, each charged to a budget before it allocates."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from jaxopf.io.cases.matlab.lexer import MatlabError

#: A 2-D array, a text, a cell or a struct.
Value: TypeAlias = np.ndarray | str | list["Value"] | dict[str, "Value"]

MAX_ELEMENTS = 20_000_000
MAX_TOTAL_ELEMENTS = 150_000_000
MAX_LOOP_STEPS = 250_000

_ELEMENTWISE: dict[str, np.ufunc] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, ".*": np.multiply,
    "/": np.divide, "./": np.divide, "^": np.power, ".^": np.power,
    "==": np.equal, "~=": np.not_equal, "!=": np.not_equal,
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal,
    "mod": np.mod, "rem": np.fmod,
    "&": np.logical_and, "&&": np.logical_and, "|": np.logical_or, "||": np.logical_or,
}  # fmt: skip


class WorkLimit:
    """The budget of array elements and loop steps that evaluating one file may spend."""

    def __init__(self) -> None:
        self.spent = 0.0
        self.loop_steps = 0
        #: The lines of the loops that are running, outermost first.
        self.loops: list[int] = []

    def step(self, count: int = 1) -> None:
        """Count work that takes time but no memory. Outside loops, the file's length bounds it."""
        if self.loops:
            self.loop_steps += count
            if self.loop_steps > MAX_LOOP_STEPS:
                raise MatlabError(
                    f"this loop is over the limit of {MAX_LOOP_STEPS:,} steps",
                    self.loops[0],
                    "If it does end, save the case again with MATPOWER's savecase",
                )

    def charge(self, *dimensions: float) -> None:
        """Count an array of these dimensions before it is allocated, and raise if over a limit."""
        size = max(math.prod(dimensions), *dimensions)
        if not size <= MAX_ELEMENTS:
            raise MatlabError(f"an array is over the limit of {MAX_ELEMENTS:,} elements")
        self.spent += size
        if self.spent > MAX_TOTAL_ELEMENTS:
            raise MatlabError(
                f"the file is over the limit of {MAX_TOTAL_ELEMENTS:,} elements in all"
            )


def numeric(value: Value | None) -> np.ndarray:
    if not isinstance(value, np.ndarray):
        raise MatlabError("a number or a matrix is needed here, not text, a cell or a struct")
    return value


def scalar(value: Value | None) -> float:
    array = numeric(value)
    if array.size != 1:
        raise MatlabError("a single number is needed here")
    return float(array.item())


def binary(operator: str, left: np.ndarray, right: np.ndarray, budget: WorkLimit) -> np.ndarray:
    """Apply a binary operator as MATLAB does: a matrix product, or element by element."""
    left, right = left.astype(float, copy=False), right.astype(float, copy=False)
    sizes = f"sizes {left.shape} and {right.shape} do not fit '{operator}'"
    if operator == "*" and left.size != 1 and right.size != 1:
        if left.shape[1] != right.shape[0]:
            raise MatlabError(sizes)
        budget.charge(left.shape[0], max(1, left.shape[1]), right.shape[1])
        return left @ right
    if (operator in ("/", "^") and right.size != 1) or (operator == "^" and left.size != 1):
        raise MatlabError(f"matrix '{operator}' is not supported; write '.{operator}' for elements")
    try:
        budget.charge(*np.broadcast_shapes(left.shape, right.shape))
    except ValueError:
        raise MatlabError(sizes) from None
    return _ELEMENTWISE[operator](left, right)


def span(start: float, step: float, stop: float, budget: WorkLimit) -> np.ndarray:
    """Return the row `start:step:stop`."""
    steps = (stop - start) / step + 1e-10 if step else -1.0
    if steps < 0:
        return np.zeros((1, 0))
    budget.charge(steps + 1)
    return (start + step * np.arange(int(steps) + 1))[None]


def join(
    parts: Sequence[np.ndarray], axis: int, lines: Sequence[int], budget: WorkLimit
) -> np.ndarray:
    """Concatenate, skipping empty parts as MATLAB does."""
    kept = [(part, line) for part, line in zip(parts, lines, strict=True) if part.size]
    if not kept:
        return np.zeros((0, 0))
    widths = [part.shape[1 - axis] for part, _ in kept]
    if len(set(widths)) > 1:
        usual = int(np.bincount(widths).argmax())
        width, line = next((w, n) for w, (_, n) in zip(widths, kept, strict=True) if w != usual)
        if axis:
            raise MatlabError("the parts of this row have different heights", line)
        raise MatlabError(f"this row has {width} values where others have {usual}", line)
    budget.charge(sum(part.size for part, _ in kept))
    return np.concatenate([part for part, _ in kept], axis)


def _positions(index: np.ndarray | None, length: int, grow: bool, budget: WorkLimit) -> np.ndarray:
    """Turn a subscript into positions from 0. None stands for a colon."""
    budget.charge(length if index is None else index.size)
    if index is None:
        return np.arange(length)
    flat = index.ravel("F")
    flat = np.flatnonzero(flat) + 1 if flat.dtype == bool else flat
    if not ((flat >= 1) & (flat == np.round(flat))).all():
        raise MatlabError("a subscript must be a whole number from 1")
    if (flat > (MAX_ELEMENTS if grow else length)).any():
        raise MatlabError(f"subscript {flat.max():g} is past the end ({length})")
    return flat.astype(np.int64) - 1


Subscripts = Sequence[np.ndarray | None]


def read(array: np.ndarray, subscripts: Subscripts, budget: WorkLimit) -> np.ndarray:
    """Return `A(i, j)` or `A(k)`, in the shape that MATLAB gives."""
    if len(subscripts) == 2:
        rows, columns = (_positions(subscripts[k], array.shape[k], False, budget) for k in (0, 1))
        budget.charge(len(rows), len(columns))
        return array[np.ix_(rows, columns)]
    index = subscripts[0]
    values = array.T.flat[_positions(index, array.size, False, budget)]
    if index is None:
        return values[:, None]
    if array.size != 1 and 1 in array.shape and 1 in index.shape:
        return values[None] if array.shape[0] == 1 else values[:, None]
    return values[:, None] if index.dtype == bool else values.reshape(index.shape, order="F")


def write(
    array: np.ndarray, subscripts: Subscripts, value: np.ndarray, budget: WorkLimit
) -> np.ndarray:
    """Assign in place, or into a grown copy, and return the array."""
    if len(subscripts) == 2:
        extent = array.shape if array.size else value.shape
        rows, columns = (_positions(subscripts[k], extent[k], True, budget) for k in (0, 1))
        budget.charge(len(rows), len(columns))
        place: tuple[np.ndarray, ...] = np.ix_(rows, columns)
        shape: tuple[int, ...] = (len(rows), len(columns))
        fits = value.squeeze().shape == tuple(n for n in shape if n != 1)
    else:
        flat = _positions(subscripts[0], array.size, min(array.shape) <= 1, budget)
        is_column = array.shape[1] == 1 and array.shape[0] > 1
        place = (flat, 0 * flat) if is_column else np.divmod(flat, max(1, len(array)))[::-1]
        shape, fits = flat.shape, value.size == len(flat)
    if value.size != 1 and not fits:
        raise MatlabError(f"a value of size {value.shape} does not fit a target of size {shape}")
    grown = [max(n, int(p.max(initial=-1)) + 1) for n, p in zip(array.shape, place, strict=True)]
    if tuple(grown) != array.shape or array.dtype != np.result_type(array, value):
        budget.charge(*grown)
        old, array = array, np.zeros(grown, np.result_type(array, value))
        array[: old.shape[0], : old.shape[1]] = old
    array[place] = value.item() if value.size == 1 else value.reshape(shape, order="F")
    return array


def delete(array: np.ndarray, subscripts: Subscripts, budget: WorkLimit) -> np.ndarray:
    """Return the array after `A(i, :) = []`, `A(:, j) = []` or a vector's `A(k) = []`."""
    if len(subscripts) == 1 and 1 in array.shape:
        axis = int(array.shape[0] == 1)
        index = subscripts[0]
    elif len(subscripts) == 2 and any(subscript is None for subscript in subscripts):
        axis = int(subscripts[1] is not None)
        index = subscripts[axis]
    else:
        raise MatlabError("only whole rows or columns can be deleted")
    budget.charge(array.size)
    return np.delete(array, _positions(index, array.shape[axis], False, budget), axis)
