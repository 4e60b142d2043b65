"""MATPOWER cases: `.m` files in both directions, and the struct that every other reader fills."""

import re
from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid import columns as col
from jaxopf.grid.source import Source
from jaxopf.grid.tables import Grid
from jaxopf.grid.validate import validated
from jaxopf.io.cases import saadat
from jaxopf.io.cases.matlab.lexer import MatlabError, UndefinedName
from jaxopf.io.cases.matlab.script import Evaluated, evaluate
from jaxopf.io.files import read_text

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
_MAY_FEED = ("switch", "dcline", "branchdc", "dcbranch", "buslink", "storage")
_CAPABILITY_COLUMNS = slice(10, 16)
#: MATPOWER's functions that a script may go on to call. None of them changes its variables.
_SOLVERS = ("runpf", "runopf", "rundcpf", "rundcopf", "runuopf", "runduopf", "runcpf", "opf")
_PROGRAMS = (*_SOLVERS, "mpoption", "savecase", "makeYbus", "makePTDF", "case_info")


def read_m(path: Path) -> Grid:
    """Read a `.m` file that has a MATPOWER case or Saadat's tables."""
    try:
        script = evaluate(text := read_text(path))
        if _is_saadat(script.variables, script.outputs):
            struct, source, notes = saadat.from_script(script, str(path))
        else:
            if script.rest:
                further = evaluate(text, skip_until=_PROGRAMS)
                has_case = _structs(further.variables) or "bus" in further.variables
                script = further if has_case else script
            struct, source, notes = _from_script(script, str(path))
    except MatlabError as error:
        raise InputError(f"{path}, line {error.line}: {error}.") from None
    except RecursionError:
        raise InputError(f"{path}: an expression is over the limit on nesting.") from None
    return grid_from_struct(struct, path.stem, source, notes)


def grid_from_variables(variables: Mapping[str, object], path: Path) -> Grid:
    """Find the case in a saved workspace."""
    source = Source(str(path))
    if _is_saadat(variables, []):
        struct, source, notes = saadat.from_variables(variables, source)
        return grid_from_struct(struct, path.stem, source, notes)
    return grid_from_struct(find_case(variables, str(path), [])[1], path.stem, source)


def _is_saadat(variables: Mapping[str, object], outputs: list[str]) -> bool:
    """Whether the variables are Saadat's tables and no MATPOWER case.

    A MATPOWER case may be assembled from matrices that have Saadat's names.
    """
    is_version_1 = len(outputs) >= len(_REQUIRED) and outputs[0] == "baseMVA"
    is_loose = all(key in variables for key in _REQUIRED)
    is_matpower = is_version_1 or is_loose or _structs(variables)
    return saadat.has_tables(variables) and not is_matpower


def _from_script(script: Evaluated, label: str) -> tuple[dict[str, object], Source, list[str]]:
    """Return an evaluated file's MATPOWER struct, the lines of its rows, and notes.

    Raise if a statement that could not be evaluated may affect the case.
    """
    outputs, variables, lines, rest, unknown = script
    if rest and not (isinstance(rest.error, UndefinedName) and rest.error.name in _PROGRAMS):
        raise rest.error
    for name, error in unknown.items():
        parent, _, field = name.rpartition(".")
        is_case = field in (*outputs, "mpc", *_structs(variables))
        if field in (*_REQUIRED, "gencost", "version") or (is_case and not parent):
            raise error
    case: dict[str, object]
    if len(outputs) > 1:  # version 1 returns its matrices by position
        fields = (*_REQUIRED, *(("areas", "gencost") if len(outputs) > 5 else ("gencost",)))
        names = dict(zip(fields, outputs, strict=False))
        case = {key: variables[name] for key, name in names.items() if name in variables}
        case["version"] = "1"
        case_variables = outputs
    else:
        if rest and not all(output in variables for output in outputs):
            raise rest.error
        struct, case = find_case(variables, label, outputs)
        names = {key: f"{struct}.{key}".lstrip(".") for key in case}
        case_variables = [struct] if struct else [*_REQUIRED, "gencost"]
    notes = []
    if unknown:
        line = min(error.line for error in unknown.values())
        notes.append(
            f"line {line} cannot be evaluated, and is skipped. Only {listing(unknown)} can depend "
            "on that, and none of the case's matrices."
        )
    if rest:
        if not all(key in case for key in _REQUIRED):
            raise rest.error
        # A function's case is the one that it returns, so it has no change that may be left out.
        notes.append(rest.note(rest.changes(case_variables), () if outputs else _SOLVERS))
    return case, Source(label, {key: lines.get(name, ()) for key, name in names.items()}), notes


def find_case(
    variables: Mapping[str, object], label: str, outputs: list[str]
) -> tuple[str, dict[str, object]]:
    """Return the name and fields of the case among variables: a struct, or loose matrices."""
    structs = outputs or _structs(variables)
    if len(structs) > 1 and "mpc" not in structs:
        raise InputError(f"{label} holds several cases ({listing(structs)}). Save one to a file.")
    if not structs:
        return "", {"version": _loose_version(variables), **variables}
    name = "mpc" if "mpc" in structs else structs[0]
    if not isinstance(case := variables.get(name), dict):
        raise InputError(f"{label}: the function returns '{name}' but never makes it a struct.")
    return name, case


def _structs(variables: Mapping[str, object]) -> list[str]:
    """Return the names of the structs that look like a case."""
    return [name for name, value in variables.items() if isinstance(value, dict) and "bus" in value]


def _loose_version(variables: Mapping[str, object]) -> str:
    """Infer the case format's version from the width of `gen`, for matrices in no struct."""
    gen = _numbers(variables.get("gen"))
    return "2" if gen is not None and gen.shape[1] >= col.GEN_WIDTH else "1"


def grid_from_struct(
    case: Mapping[str, object], name: str, source: Source, notes: Sequence[str] = ()
) -> Grid:
    """Validate a MATPOWER struct or a PYPOWER dict. `notes` are those of its reader."""
    if missing := [key for key in _REQUIRED if key not in case]:
        raise InputError(
            f"{source.label} has no {listing(missing)}. A case needs {listing(_REQUIRED)}."
        )
    base, bus, gen, branch = (_matrix(case, key, source) for key in _REQUIRED)
    if base.size != 1:
        raise InputError(f"{source.label}: baseMVA must be a single number.")
    # Columns past these hold results in version 1. Files that claim it with 13 have angle limits.
    if _is_version_1(case.get("version")) and branch.shape[1] != col.BRANCH_WIDTH:
        gen, branch = gen[:, : col.PMIN + 1], branch[:, : col.BR_STATUS + 1]
    gencost = None
    if _is_filled(case.get("gencost")) and (gencost := _numbers(case["gencost"])) is None:
        notes = [*notes, "gencost is left out: it is not real numbers in rows of equal length."]
    names = case.get("bus_name")
    bus_names = None
    if isinstance(names, list | tuple) and all(isinstance(item, str) for item in names):
        bus_names = tuple(names)
    raw = Grid(name, base.item(), bus, gen, branch, gencost, bus_names, source=source)
    grid = validated(raw, source, [key for key in _MAY_FEED if _is_filled(case.get(key))])
    return replace(grid, unmodelled=(*notes, *grid.unmodelled, *_unmodelled(case, grid)))


def _is_version_1(version: object) -> bool:
    return not isinstance(version, dict) and str(version).strip("[]. '0") == "1"


def _matrix(case: Mapping[str, object], key: str, source: Source) -> np.ndarray:
    if (matrix := _numbers(case[key])) is None:
        raise InputError(f"{source.label}: {key} must be real numbers, in rows of equal length.")
    return matrix


def _numbers(value: object) -> np.ndarray | None:
    try:
        matrix = np.atleast_2d(np.asarray(value))
        return matrix.astype(float) if matrix.ndim == 2 and matrix.dtype.kind in "biufO" else None
    except (TypeError, ValueError, OverflowError):
        return None


def _is_filled(value: object) -> bool:
    if hasattr(value, "shape"):
        return 0 not in value.shape
    return value is not None and (not isinstance(value, Sized) or len(value) > 0)


def _unmodelled(case: Mapping[str, object], grid: Grid) -> tuple[str, ...]:
    """Return notes on what the case has and jaxopf does not model, such as DC lines."""
    notes = [
        f"{kind} ({listing(present)}) are not modelled: results leave them out."
        for kind, keys in _UNMODELLED_FIELDS.items()
        if (present := [key for key in keys if _is_filled(case.get(key))])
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
    grid = grid.as_matpower()
    lines = [_header(name)]
    lines += [
        f"% {line}." if line.strip() in "{}" else f"% {line}" for line in comment.splitlines()
    ]
    lines += ["mpc.version = '2';", f"mpc.baseMVA = {_number(grid.base_mva)};"]
    for key in ("bus", "gen", "branch", "gencost"):
        if (table := getattr(grid, key)) is not None:
            lines += ["", _matrix_text(key, table)]
    if grid.bus_names:
        quoted = (re.sub(r"[\0\n\r]", " ", text).replace("'", "''") for text in grid.bus_names)
        lines += ["", "mpc.bus_name = {", *(f"\t'{text}';" for text in quoted), "};"]
    return "\n".join(lines) + "\n"


def _matrix_text(key: str, table: np.ndarray) -> str:
    rows = ("\t" + "\t".join(map(_number, row)) + ";" for row in table.tolist())
    return "\n".join([f"mpc.{key} = [", *rows, "];"])


_FORMATTED = re.compile(r"^mpc\.(\w+) = \[\n([^]]+)\];", re.MULTILINE)


def formatted_matrices(text: str) -> dict[str, np.ndarray]:
    """Read back the matrices that have rows from a text of `format_m`."""
    return {
        key: np.array([row.rstrip(";").split() for row in rows.splitlines()], float)
        for key, rows in _FORMATTED.findall(text)
    }


def with_matrices(text: str, matrices: Mapping[str, np.ndarray]) -> str:
    """Replace each of a text's `formatted_matrices` by the matrix of the same name."""
    return _FORMATTED.sub(lambda match: _matrix_text(match[1], matrices[match[1]]), text)


def renamed(text: str, name: str) -> str:
    """Give the text of `format_m` the name of the file that it is saved in, as MATLAB expects."""
    return _header(name) + text[text.index("\n") :]


def _header(name: str) -> str:
    function = re.sub(r"\W", "_", name, flags=re.ASCII)
    return f"function mpc = {function if function[:1].isalpha() else 'case_' + function}"


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")
