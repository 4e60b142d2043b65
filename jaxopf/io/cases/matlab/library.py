"""The constants, functions and commands that a MATLAB case file may use."""

from collections.abc import Callable, Collection
from fnmatch import fnmatchcase

import numpy as np
from numpy.typing import ArrayLike

from jaxopf.io.cases.matlab.arrays import Value, WorkLimit, binary, numeric, scalar
from jaxopf.io.cases.matlab.lexer import MatlabError

CONSTANTS = {
    "pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan,
    "eps": np.finfo(float).eps, "true": True, "false": False,
    # Scripts time themselves. A time that reaches the data is refused there, as NaN.
    "tic": np.nan, "toc": np.nan, "cputime": np.nan, "clock": np.nan,
}  # fmt: skip


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


#: MATPOWER's idx_* functions, in the order of their outputs, which is not always column order.
INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}


def _along_first_axis(reduce: Callable[..., ArrayLike]) -> Callable[[np.ndarray], ArrayLike]:
    """MATLAB reduces a vector to a number and a matrix to a row."""
    return lambda a: reduce(a, axis=0 if min(a.shape) > 1 else None)


def _find(a: np.ndarray) -> np.ndarray:
    positions = np.flatnonzero(a.T) + 1.0
    return positions[None] if len(a) == 1 else positions[:, None]


_OF_ONE_ARRAY: dict[str, Callable[[np.ndarray], ArrayLike]] = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan")},
    **{name: getattr(np, name) for name in ("abs", "sign", "floor", "ceil", "isinf", "isnan")},
    **{name: getattr(np, name) for name in ("isfinite", "deg2rad", "rad2deg")},
    **{name: _along_first_axis(getattr(np, name)) for name in ("sum", "any", "all")},
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "fix": np.trunc,
    "round": lambda a: np.trunc(a + np.copysign(0.5, a)),
    "max": _along_first_axis(np.fmax.reduce),
    "min": _along_first_axis(np.fmin.reduce),
    "find": _find,
    "isempty": lambda a: a.size == 0,
    "numel": lambda a: float(a.size),
    "length": lambda a: float(max(a.shape) if a.size else 0),
    "size": lambda a: np.array(a.shape, float),
}
#: What sorting one element costs, in array elements.
_SORTING_COST = 10
_FILLS = {"zeros": 0.0, "ones": 1.0, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
FUNCTIONS = {*_OF_ONE_ARRAY, *_FILLS, "repmat", "mod", "rem", "ismember"}


def call(name: str, values: list[Value], budget: WorkLimit) -> np.ndarray:
    """Call one of `FUNCTIONS`, as MATLAB defines it."""
    arguments = [numeric(value).astype(float, copy=False) for value in values]
    if name in _FILLS and arguments:
        return np.full(_shape(arguments, (1, 1), budget), _FILLS[name])
    if name == "repmat" and len(arguments) > 1:
        return np.tile(arguments[0], _shape(arguments[1:], arguments[0].shape, budget))
    if name == "size" and len(arguments) == 2 and scalar(arguments[1]) in (1, 2):
        return np.array([[arguments[0].shape[int(scalar(arguments[1])) - 1]]], float)
    if name in ("max", "min") and len(arguments) == 2:
        a, b = arguments
        return np.where(binary(">" if name == "max" else "<", a, b, budget) | np.isnan(b), a, b)
    if name in ("mod", "rem") and len(arguments) == 2:
        a, b = arguments
        remainder = binary(name, a, b, budget)
        return np.where(b == 0, a, remainder) if name == "mod" else remainder
    if name == "ismember" and len(arguments) == 2:
        budget.charge(_SORTING_COST * sum(argument.size for argument in arguments))
        return np.isin(arguments[0], arguments[1])
    if name in _OF_ONE_ARRAY and len(arguments) == 1:
        if name in ("max", "min") and arguments[0].size == 0:
            return np.zeros((0, 0))
        if name not in ("size", "numel", "length", "isempty"):
            budget.charge(arguments[0].size)
        return np.atleast_2d(_OF_ONE_ARRAY[name](arguments[0]))
    raise MatlabError(f"{name} with {len(arguments)} arguments is not supported")


def _shape(
    arguments: list[np.ndarray], tile: tuple[int, ...], budget: WorkLimit
) -> tuple[int, int]:
    """Read the size arguments of `zeros` or `repmat`, and charge for that many copies of `tile`."""
    if sum(argument.size for argument in arguments) not in (1, 2):
        raise MatlabError("only two-dimensional arrays are supported")
    sizes = np.concatenate([argument.ravel() for argument in arguments]).clip(0)
    budget.charge(sizes[0] * max(1, tile[0]), sizes[-1] * max(1, tile[1]))
    if not (sizes == np.round(sizes)).all():
        raise MatlabError("a size must be a whole number")
    return int(sizes[0]), int(sizes[-1])


# Commands that scripts put around their data: `clear`, and those that change no variable.

#: They act on the screen, the search path or files. Their arguments are not evaluated.
WITHOUT_EFFECT = {
    "addpath", "axis", "bar", "beep", "box", "clc", "clf", "close", "diary", "disp", "display",
    "drawnow", "echo", "figure", "format", "fprintf", "grid", "hold", "home", "legend", "more",
    "pause", "plot", "printf", "rng", "save", "sprintf", "subplot", "tic", "title", "toc",
    "warning", "who", "whos", "xlabel", "xlim", "ylabel", "ylim",
}  # fmt: skip
_EVERYTHING = {"all", "-all", "variables", "-variables", "classes"}


def cleared(
    command: str, words: list[str], variables: Collection[str], shared: Collection[str]
) -> list[str]:
    """Return the variables that `clear` or `clearvars` removes. `shared` are the global ones."""
    kept: list[str] = []
    if words[:1] in (["global"], ["-global"]):
        words, variables = words[1:], [name for name in variables if name in shared]
    elif command == "clear" and words and words[0] in _EVERYTHING:
        words = words[1:]
    if command == "clearvars" and "-except" in words:
        split = words.index("-except")
        words, kept = words[:split], words[split + 1 :]
    if option := next((word for word in words + kept if word.startswith("-")), None):
        raise MatlabError(f"'{command} {option:.20}' is not supported; name the variables")
    return [name for name in variables if _among(name, words or ["*"]) and not _among(name, kept)]


def _among(name: str, patterns: list[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)
