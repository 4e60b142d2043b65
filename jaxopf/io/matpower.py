"""MATPOWER cases: `.m` files in both directions, and the struct that every other reader fills."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.source import Source
from jaxopf.grid.validate import validated
from jaxopf.io.files import read_text
from jaxopf.io.matlab.interpreter import Interpreter
from jaxopf.io.matlab.lexer import MatlabError
from jaxopf.io.matlab.parser import parse

_REQUIRED = ("baseMVA", "bus", "gen", "branch")
#: Fields that change a power flow or an optimum in MATPOWER or one of its extensions.
_UNMODELLED_FIELDS = {
    "DC lines": ("dcline",),
    "DC grids": ("busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch"),
    "user constraints": ("A", "user_constraints", "userfcn"),
    "user costs": ("N", "H", "Cw", "fparm"),
    "reserve requirements": ("reserves",),
    "interface flow limits": ("if",),
    "soft limits": ("softlims",),
    "storage units": ("storage",),
    "switches": ("switch",),
    "three-phase elements": ("bus3p", "buslink"),
}
_CAPABILITY_COLUMNS = slice(10, 16)


def read_m(path: Path) -> Grid:
    interpreter = Interpreter()
    try:
        script = parse(read_text(path))
        interpreter.run(script.statements)
    except MatlabError as error:
        raise InputError(f"{path}, line {error.line}: {error}.") from None
    except RecursionError:
        raise InputError(f"{path}: an expression is over the limit on nesting.") from None
    variables, lines = interpreter.variables, interpreter.row_lines
    if len(script.outputs) > 1:  # version 1 returns its matrices by position
        fields = (*_REQUIRED, *(("areas", "gencost") if len(script.outputs) > 5 else ("gencost",)))
        names = dict(zip(fields, script.outputs, strict=False))
        case = {key: variables[name] for key, name in names.items() if name in variables}
        case["version"] = "1"
    else:
        struct, case = find_case(variables, str(path), script.outputs)
        names = {key: f"{struct}.{key}".lstrip(".") for key in case}
    source = Source(str(path), {key: lines.get(name, ()) for key, name in names.items()})
    return replace(grid_from_struct(case, path.stem, source), path=path.resolve())


def find_case(
    variables: Mapping[str, Any], label: str, outputs: list[str]
) -> tuple[str, dict[str, Any]]:
    """Return the name and fields of the case among variables: a struct, or loose matrices."""
    structs = outputs or [n for n, v in variables.items() if isinstance(v, dict) and "bus" in v]
    if len(structs) > 1 and "mpc" not in structs:
        raise InputError(f"{label} holds several cases ({listing(structs)}). Save one to a file.")
    if not structs:
        return "", {"version": _loose_version(variables), **variables}
    name = "mpc" if "mpc" in structs else structs[0]
    if not isinstance(variables.get(name), dict):
        raise InputError(f"{label}: the function returns '{name}' but never makes it a struct.")
    return name, variables[name]


def _loose_version(variables: Mapping[str, Any]) -> str:
    return "2" if np.shape(variables.get("gen", ()))[-1:] >= (col.GEN_WIDTH,) else "1"


def grid_from_struct(case: Mapping[str, Any], name: str, source: Source) -> Grid:
    """Validate a MATPOWER struct or a PYPOWER dict."""
    if missing := [key for key in _REQUIRED if key not in case]:
        raise InputError(
            f"{source.label} has no {listing(missing)}. A case needs {listing(_REQUIRED)}."
        )
    base, bus, gen, branch = (_matrix(case, key, source) for key in _REQUIRED)
    if base.size != 1:
        raise InputError(f"{source.label}: baseMVA must be a single number.")
    # Columns past these hold results in version 1. Files that claim it with 13 have angle limits.
    if str(case.get("version")).strip("[]. '0") == "1" and branch.shape[1] != col.BRANCH_WIDTH:
        gen, branch = gen[:, : col.PMIN + 1], branch[:, : col.BR_STATUS + 1]
    gencost = _matrix(case, "gencost", source) if _is_filled(case.get("gencost")) else None
    names = case.get("bus_name")
    is_named = isinstance(names, list | tuple) and all(isinstance(item, str) for item in names)
    grid = validated(
        Grid(
            name, base.item(), bus, gen, branch, gencost, tuple(names or ()) if is_named else None
        ),
        source,
    )
    return replace(grid, unmodelled=_unmodelled(case, grid))


def _matrix(case: Mapping[str, Any], key: str, source: Source) -> np.ndarray:
    try:
        matrix = np.atleast_2d(np.asarray(case[key]))
        if matrix.ndim == 2 and matrix.dtype.kind in "biufO":
            return matrix.astype(float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{source.label}: {key} must be real numbers, in rows of equal length.")


def _is_filled(value: Any) -> bool:
    if hasattr(value, "shape"):
        return 0 not in value.shape
    return value is not None and (not hasattr(value, "__len__") or len(value) > 0)


def _unmodelled(case: Mapping[str, Any], grid: Grid) -> tuple[str, ...]:
    notes = [
        f"{kind} ({listing(found)}) are not modelled: results leave them out."
        for kind, keys in _UNMODELLED_FIELDS.items()
        if (found := [key for key in keys if _is_filled(case.get(key))])
    ]
    gen = grid.gen
    curves = gen[:, _CAPABILITY_COLUMNS]
    has_reactive_range = gen[:, [col.QMIN, col.QMAX]].any(1)
    for rows, note in (
        (
            (curves[:, 0] != curves[:, 1]) & curves[:, 2:].any(1),
            "capability curves (gen rows {}) are not modelled: only the P and Q ranges hold.",
        ),
        (
            (gen[:, col.PMIN] < 0) & (gen[:, col.PMAX] == 0) & has_reactive_range,
            "dispatchable loads (gen rows {}) are optimized as negative generators: "
            "their constant power factor is not modelled.",
        ),
    ):
        if (rows & grid.gen_on).any():
            notes.append(note.format(listing(np.flatnonzero(rows & grid.gen_on) + 1)))
    return tuple(notes)


def format_m(grid: Grid, name: str, comment: str = "") -> str:
    """Return a version 2 case file whose numbers read back exactly."""
    lines = [_header(name)]
    lines += [
        f"% {line}." if line.strip() in "{}" else f"% {line}" for line in comment.splitlines()
    ]
    lines += ["mpc.version = '2';", f"mpc.baseMVA = {_number(grid.base_mva)};"]
    for key in ("bus", "gen", "branch", "gencost"):
        if (table := getattr(grid, key)) is not None:
            rows = ("\t" + "\t".join(map(_number, row)) + ";" for row in table.tolist())
            lines += ["", f"mpc.{key} = [", *rows, "];"]
    if grid.bus_names:
        quoted = (re.sub(r"[\0\n\r]", " ", text).replace("'", "''") for text in grid.bus_names)
        lines += ["", "mpc.bus_name = {", *(f"\t'{text}';" for text in quoted), "};"]
    return "\n".join(lines) + "\n"


def renamed(text: str, name: str) -> str:
    """Give the text of `format_m` the name of the file that it is saved in, as MATLAB expects."""
    return _header(name) + text[text.index("\n") :]


def _header(name: str) -> str:
    function = re.sub(r"\W", "_", name, flags=re.ASCII)
    return f"function mpc = {function if function[:1].isalpha() else 'case_' + function}"


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")
