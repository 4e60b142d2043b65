"""The `busdata` and `linedata` of Saadat's Power System Analysis, as a MATPOWER struct.

Each column means what it does to the book's programs, `lfybus`, `lfnewton` and `dispatch`.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxopf.errors import InputError, bus_listing, listing
from jaxopf.grid import columns as col
from jaxopf.grid.source import Source
from jaxopf.grid.validate import ASSUMED_VOLTAGE_LIMITS, PLAUSIBLE_PU
from jaxopf.io.cases.matlab.script import Evaluated, Rest, written_out

_NUMBER, _CODE, _VM, _VA, _PD, _QD, _PG, _QG, _QMIN, _QMAX, _INJECTED = range(11)
_FROM, _TO, _R, _X, _HALF_B, _TAP = range(6)
_LOAD, _SLACK, _REGULATED = 0, 1, 2
_HEADINGS = {
    "busdata": "bus, code, V, angle, Pd, Qd, Pg, Qg, Qmin, Qmax, injected Mvar",
    "linedata": "from, to, R, X, B/2, tap",
}
_NETWORK = ("basemva", "busdata", "linedata")
_DISPATCH = ("cost", "mwlimits")
_SOLVERS = ("lfnewton", "lfgauss", "decouple", "perturb")
#: A solver that is pasted into the file ends by storing its answer in the table.
_STORES_VOLTAGES = re.compile(r"busdata\(:, ?[34]\) ?= ?(?:Vm|deltad)'")


class LayoutError(InputError):
    """A file's tables are named as Saadat's are, but are not laid out so."""


class Converted(NamedTuple):
    struct: dict[str, object]
    source: Source
    notes: list[str]


def has_tables(variables: Mapping[str, object]) -> bool:
    return any(name.lower() in _HEADINGS for name in variables)


def from_script(script: Evaluated, label: str) -> Converted:
    """Convert the data as it stands where the script starts to compute with it."""
    variables: dict[str, object] = {**script.variables}
    notes: list[str] = []
    rest = script.rest
    if rest:
        if not all(_spelling(name, variables) in variables for name in _HEADINGS):
            raise rest.error
        notes.append(_skipped(rest, variables))
        for name in _DISPATCH:
            if name not in variables and (matrix := written_out(rest, name)) is not None:
                variables[name] = matrix
            elif changes := rest.changes([_spelling(name, variables)]):
                notes.append(f"the change to {name} on line {changes[0].line} is not applied.")
    known = (*_NETWORK, *_DISPATCH)
    tables = (name for name, lines in script.row_lines.items() if len(lines) > 1)
    if unused := [name for name in tables if name in variables and name.lower() not in known]:
        notes.append(f"other matrices ({listing(unused)}) are not read as part of the grid.")
    lines = {name: script.row_lines.get(_spelling(name, variables), ()) for name in _HEADINGS}
    calls_the_programs = bool(rest and rest.first_use(_SOLVERS))
    converted = from_variables(variables, Source(label, lines), calls_the_programs)
    return converted._replace(notes=notes + converted.notes)


def _skipped(rest: Rest, variables: Mapping[str, object]) -> str:
    """Return the note on the skipped end of a script, or raise if it changes the network first."""
    watched = {"mpc", "baseMVA", *(_spelling(name, variables) for name in _NETWORK)}
    changes = [c for c in rest.changes(watched) if not _STORES_VOLTAGES.match(rest.text, c.start)]
    return rest.note(changes, _SOLVERS)


def from_variables(
    variables: Mapping[str, object], source: Source, may_be_wider: bool = False
) -> Converted:
    """Convert `busdata` and `linedata`, with any `cost` and `mwlimits`, to a MATPOWER struct.

    Further columns are allowed only where a call to the book's programs proves the layout.
    """
    given = {name: variables.get(_spelling(name, variables)) for name in (*_NETWORK, *_DISPATCH)}
    notes: list[str] = []
    buses, lines = (_table(name, given[name], source, may_be_wider, notes) for name in _HEADINGS)
    _check_layout(buses, lines, source)
    base = _real(given["basemva"])
    if given["basemva"] is None:
        base = np.array([[100.0]])
        notes.append("there is no basemva: 100 MVA is assumed.")
    if base is None or base.size != 1:
        raise InputError(f"{source.label}: basemva must be a single number.")
    buses[buses[:, _VM] <= 0, _VM] = 1.0
    # The programs number the units by bus, whatever the order of the rows.
    rows = np.array([row for row in np.argsort(buses[:, _NUMBER]) if buses[row, _CODE] != _LOAD])
    bus, branch = _bus(buses, notes), _branch(lines)
    _charge_outside_taps(bus, lines, float(base.item()), notes)
    cost, limits = (
        _unit_table(name, given[name], (len(rows), width), notes)
        for name, width in zip(_DISPATCH, (3, 2), strict=True)
    )
    gen = _gen(buses[rows], notes)
    gen[:, col.MBASE] = base.item()
    gen[:, [col.PMIN, col.PMAX]] = (
        _assumed_mw_limits(buses, rows, cost is not None, notes) if limits is None else limits
    )
    struct: dict[str, object] = {"baseMVA": base, "bus": bus, "gen": gen, "branch": branch}
    if cost is not None:
        struct["gencost"] = np.array([[col.POLYNOMIAL, 0, 0, 3, *row[::-1]] for row in cost])
    low, high = ASSUMED_VOLTAGE_LIMITS
    notes.append(
        f"Saadat's tables have no voltage limits or ratings: {low} to {high} p.u. is assumed, "
        "and no limit on flows."
    )
    bus_lines = source.lines.get("busdata", ())
    places = {"bus": bus_lines, "branch": source.lines.get("linedata", ())}
    places["gen"] = [bus_lines[row] for row in rows] if len(bus_lines) == len(buses) else ()
    return Converted(struct, Source(source.label, places), notes)


def _spelling(name: str, variables: Mapping[str, object]) -> str:
    """Return a variable's name in the letter case that the file uses."""
    return name if name in variables else next((n for n in variables if n.lower() == name), name)


def _real(value: object) -> np.ndarray | None:
    is_real = isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "biuf"
    return np.array(value, float) if is_real else None


def _table(
    name: str, value: object, source: Source, may_be_wider: bool, notes: list[str]
) -> np.ndarray:
    """Return the book's columns of `busdata` or `linedata`, and refuse another width or a NaN."""
    width = _HEADINGS[name].count(",") + 1
    if (table := _real(value)) is None or not table.size:
        raise LayoutError(
            f"{source.label} has no matrix {name}. A case in Saadat's layout needs basemva, "
            "busdata and linedata in one file."
        )
    if table.shape[1] < width or (table.shape[1] > width and not may_be_wider):
        raise LayoutError(
            f"{source.label}: {name} has {table.shape[1]} columns, where Saadat's layout has "
            f"{width}: {_HEADINGS[name]}. Rearrange the columns."
        )
    if table.shape[1] > width:
        notes.append(f"the columns of {name} after the first {width} are left out.")
    source.refuse(name, np.isnan(table[:, :width]).any(1), "a value is NaN. Give it a number.")
    return table[:, :width]


def _check_layout(buses: np.ndarray, lines: np.ndarray, source: Source) -> None:
    """Refuse tables whose values do not fit Saadat's columns.

    Other programs give these names to tables with other columns, which must not be misread.
    """

    def refuse(name: str, bad: np.ndarray, problem: str) -> None:
        problem += f". Only Saadat's layout is read: {_HEADINGS[name]}."
        source.refuse(name, bad, problem, LayoutError)

    def implausible(values: np.ndarray) -> np.ndarray:
        low, high = PLAUSIBLE_PU
        return (values != 0) & ((values < low) | (values > high))

    code = buses[:, _CODE]
    is_load, is_slack = code == _LOAD, code == _SLACK
    codes = "0 (load), 1 (slack) or 2 (PV)"
    refuse("busdata", ~np.isin(code, (_LOAD, _SLACK, _REGULATED)), f"the code must be {codes}")
    if not is_slack.any():
        raise InputError(f"{source.label}: busdata has no slack bus. The codes are {codes}.")
    if is_slack.sum() > 1 and is_slack.sum() >= is_load.sum():
        refuse("busdata", is_slack, f"so many slack buses suggest other codes than {codes}")
    refuse("busdata", implausible(buses[:, _VM]), "column 3 is not a voltage in p.u")
    refuse(
        "busdata",
        _swapped(buses),
        "load buses have generation and no load, as if swapped. If they do generate, give that as "
        "a negative load",
    )
    if np.isin(lines[:, _R], buses[:, _NUMBER]).all() and (np.diff(lines[:, _FROM]) == 1).all():
        refuse("linedata", lines[:, _R] > 0, "column 3 holds bus numbers")
    refuse("linedata", implausible(lines[:, _TAP]), "column 6 is not a tap ratio")


def _swapped(buses: np.ndarray) -> np.ndarray:
    """Mark the load buses that only generate, unless the others show them to be small plants."""
    is_load, load, output = buses[:, _CODE] == _LOAD, buses[:, _PD], buses[:, _PG]
    generates = is_load & (output > 0) & (load == 0)
    consumes = is_load & (load > 0) & (output == 0)
    loads_export = output[is_load].sum() > load[is_load].sum()
    units_import = load[~is_load].sum() > output[~is_load].sum()
    are_most = not consumes.any() or (generates.sum() > consumes.sum() and units_import)
    return np.asarray(generates & (loads_export and are_most))


def _bus(buses: np.ndarray, notes: list[str]) -> np.ndarray:
    """Return MATPOWER's bus table. Injected Mvar and a load bus's generation are negative load."""
    bus = np.zeros((len(buses), col.BUS_WIDTH))
    bus[:, [col.BUS_I, col.VM, col.VA, col.PD, col.QD]] = buses[:, [_NUMBER, _VM, _VA, _PD, _QD]]
    bus[:, col.BUS_TYPE] = np.array([col.PQ, col.REF, col.PV])[buses[:, _CODE].astype(int)]
    bus[:, [col.BUS_AREA, col.ZONE, col.VMIN, col.VMAX]] = 1, 1, *ASSUMED_VOLTAGE_LIMITS
    fixed = buses[:, [_PG, _QG]] * (buses[:, [_CODE]] == _LOAD)
    bus[:, [col.PD, col.QD]] -= fixed
    bus[:, col.QD] -= buses[:, _INJECTED]
    for rows, what in (
        (fixed.any(1), "generation on a load bus"),
        (buses[:, _INJECTED] != 0, "injected Mvar"),
    ):
        if rows.any():
            notes.append(
                f"{what} (bus {bus_listing(buses[rows, _NUMBER])}) is constant power, as in "
                "Saadat's programs: it is subtracted from the load, and is scaled with it."
            )
    return bus


def _branch(lines: np.ndarray) -> np.ndarray:
    branch = np.zeros((len(lines), col.BR_STATUS + 1))
    branch[:, [col.F_BUS, col.T_BUS, col.BR_R, col.BR_X]] = lines[:, [_FROM, _TO, _R, _X]]
    branch[:, col.BR_B] = 2 * lines[:, _HALF_B]
    branch[:, col.TAP] = np.where(lines[:, _TAP] == 1, 0, lines[:, _TAP])  # 1 marks a line
    branch[:, col.BR_STATUS] = 1
    return branch


def _charge_outside_taps(bus: np.ndarray, lines: np.ndarray, base: float, notes: list[str]) -> None:
    """Add bus shunts so that a transformer's line charging is as in Saadat's programs.

    `lfybus` puts a transformer's charging on the bus, and MATPOWER behind the ratio.
    """
    rows = np.flatnonzero(~np.isin(lines[:, _TAP], (0, 1)) & (lines[:, _HALF_B] != 0))
    bus_rows = {number: row for row, number in enumerate(bus[:, col.BUS_I])}
    for line in lines[rows]:
        if line[_FROM] in bus_rows:
            bus[bus_rows[line[_FROM]], col.BS] += base * line[_HALF_B] * (1 - line[_TAP] ** -2)
    if len(rows):
        notes.append(
            f"a tap does not scale the charging (linedata rows {listing(rows + 1)}), as in "
            "Saadat's programs: the difference is a shunt at the from bus."
        )


def _gen(units: np.ndarray, notes: list[str]) -> np.ndarray:
    """Return MATPOWER's gen table for the slack and PV rows of `busdata`."""
    gen = np.zeros((len(units), col.PMIN + 1))
    gen[:, [col.GEN_BUS, col.PG, col.QG, col.VG]] = units[:, [_NUMBER, _PG, _QG, _VM]]
    gen[:, [col.QMIN, col.QMAX]] = units[:, [_QMIN, _QMAX]]
    gen[:, col.GEN_STATUS] = 1
    unlimited = units[:, _QMAX] == 0
    gen[unlimited, col.QMIN], gen[unlimited, col.QMAX] = -np.inf, np.inf
    if unlimited.any():
        notes.append(
            f"a Qmax of 0 (bus {bus_listing(units[unlimited, _NUMBER])}) means no Q limits, as in "
            "Saadat's programs."
        )
    if (~unlimited & (units[:, _CODE] == _REGULATED)).any():
        notes.append(
            "voltage setpoints are not moved in steps of 0.01 p.u. to meet Q limits, as they are "
            "in Saadat's programs."
        )
    return gen


def _unit_table(
    name: str, value: object, shape: tuple[int, int], notes: list[str]
) -> np.ndarray | None:
    """Return `cost` or `mwlimits` if it has this shape, and otherwise leave it out with a note."""
    if (table := _real(value)) is not None and table.shape == shape:
        return table
    if value is not None:
        notes.append(
            f"{name} is left out: it needs {shape[1]} columns, and a row for each of the "
            f"{shape[0]} slack and PV buses."
        )
    return None


def _assumed_mw_limits(
    buses: np.ndarray, rows: np.ndarray, has_costs: bool, notes: list[str]
) -> np.ndarray:
    """Return [units, 2] of Pmin and Pmax, for a file with no `mwlimits`."""
    units = buses[rows]
    if has_costs:
        # `dispatch` sets no maximum, but a search needs one.
        most = 2 * np.abs(buses[:, _PD]).sum()
        notes.append(f"with no mwlimits, each unit may give 0 to {most:g} MW, twice the load.")
        return np.tile([0, most], (len(units), 1))
    notes.append("with no cost or mwlimits, each PV unit keeps its MW, and the slack has no limit.")
    return np.where(units[:, [_CODE]] == _SLACK, [-np.inf, np.inf], units[:, [_PG]])
