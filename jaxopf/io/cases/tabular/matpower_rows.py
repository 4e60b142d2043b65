"""Turn a user's tables into MATPOWER's rows: branches, loads, bus types and generators."""

from typing import NamedTuple

import numpy as np

from jaxopf.errors import InputError, bus_listing, counted, listing
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.topology import islands
from jaxopf.io.cases.tabular.bases import Scaled
from jaxopf.io.cases.tabular.keys import BusTypes, GridKeys
from jaxopf.io.cases.tabular.table import Table
from jaxopf.io.tables.cells import one_line, words

# Branches and tie lines.


def branch_rows(scaled: Scaled, ends: np.ndarray) -> np.ndarray:
    """Return MATPOWER's branch rows for a table of branches or tie lines, between these `ends`."""
    table = scaled.table
    table.refuse(ends[:, 0] == ends[:, 1], "'from' and 'to' are the same bus.")
    if "b" in table and "half_b" in table:
        raise InputError(f"{table.source.label}: give b or half_b, not both.")
    branch = np.zeros((len(table), col.BR_STATUS + 1))
    branch[:, [col.F_BUS, col.T_BUS]] = ends
    branch[:, col.BR_R], branch[:, col.BR_X] = scaled.get("r"), scaled.get("x")
    branch[:, col.BR_B] = scaled.get("b") + 2 * scaled.get("half_b")
    branch[:, col.RATE_A], branch[:, col.SHIFT] = scaled.get("rate"), scaled.get("shift")
    tap = scaled.near_one("tap", 1.0, "a ratio")
    branch[:, col.TAP] = np.where(tap == 1, 0, tap)  # such tables mark a line with 1
    closed = table.flags("status", table.role != "ties") & ~table.flags("tie", False)
    branch[:, col.BR_STATUS] = closed
    if "length" in table and "_per_" not in "".join(map(table.unit, table.columns)):
        table.note(f"the length is not used, as {table.title('r')} is that of a whole branch.")
    return branch


def current_limits(grid: Grid, tables: list[Table]) -> np.ndarray | None:
    """Return `Grid.current_limits`, or None if there are none.

    A rating in amperes limits the current, as well as the MVA at nominal voltage.
    """
    in_amperes = np.concatenate(
        [np.full(len(table), table.unit("rate") in ("amp", "ka")) for table in tables]
    )
    rating = grid.branch[:, col.RATE_A]
    limits = np.where(in_amperes & (rating > 0), rating, np.inf)
    return np.stack([limits, limits]) if np.isfinite(limits).any() else None


def loops_note(grid: Grid, keys: GridKeys, table: Table) -> list[str]:
    """Return a note if a feeder is meshed, and the study does not say which branches are open.

    A feeder's table often ends with its tie lines, and has nothing to mark them.
    """
    says = keys.open is not None or keys.ties or "status" in table or "tie" in table
    slacks, parts = grid.bus[:, col.BUS_TYPE] == col.REF, islands(grid)
    # A path between two substations is a loop too.
    trees = slacks.sum() + len(np.setdiff1d(parts, parts[slacks]))
    count = grid.branch_on.sum() - len(grid.bus) + trees
    if says or count < 1 or (grid.bus[:, col.BUS_TYPE] == col.PV).any():
        return []
    last = np.arange(len(table) - count, len(table))
    parts = islands(grid, last)
    is_radial_without = len(set(parts)) == trees and len(set(parts[slacks])) == slacks.sum()
    rows = f"grid.open = {(last + 1).tolist()}" if is_radial_without and count < 40 else "grid.open"
    return [
        f"every branch is closed, so the grid has {counted(count, 'loop')}. "
        f"If it has tie lines, give their rows: {rows}. If not, write grid.open = []."
    ]


# The loads of a bus table, or those that a branch table has for its receiving ends.


def has_loads(table: Table) -> bool:
    return any(quantity in table for quantity in ("pd", "qd", "sd"))


def loads_of(scaled: Scaled, power_factor: float | None) -> np.ndarray:
    """Return [rows, 2] in MW and MVAr, from P and Q, or from P or S and a lagging power factor."""
    table = scaled.table
    given = [quantity for quantity in ("pd", "qd", "sd", "power_factor") if quantity in table]
    given += ["power_factor"] if power_factor is not None else []
    if given == ["pd", "qd"]:
        return np.column_stack([scaled.get("pd"), scaled.get("qd")])
    if given not in (["pd", "power_factor"], ["sd", "power_factor"]):
        raise InputError(
            f"{table.source.label}: the loads are given by {' and '.join(given)}. They need pd and "
            "qd, or else pd or sd with one power_factor, in a column or as grid.power_factor."
        )
    size, factor = scaled.get(given[0]), scaled.get("power_factor", power_factor or 1.0)
    factor[size == 0] = 1
    table.refuse((factor <= 0) | (factor > 1), "power_factor must be over 0, and at most 1.")
    apparent = size if "sd" in table else size / factor
    active = size * factor if "sd" in table else size
    return np.column_stack([active, apparent * np.sqrt(1 - factor**2)])


# Bus types: slack, PV and PQ.

_WORDS = {
    **dict.fromkeys(("slack", "swing", "ref", "reference", "substation", "source"), col.REF),
    **dict.fromkeys(("pv", "gen", "generator"), col.PV),
    **dict.fromkeys(("pq", "load"), col.PQ),
}


def stated_types(table: Table, codes: BusTypes | None) -> np.ndarray:
    """Return MATPOWER's bus type for each row, from the column `type`.

    Programs number the types in every order, so only words are read without `bus_types`.
    """
    by_code: dict[str, int] = {}
    if codes:
        for kind, listed in ((col.REF, codes.slack), (col.PV, codes.pv), (col.PQ, codes.pq)):
            for code in listed:
                if by_code.setdefault(_code(code), kind) != kind:
                    raise InputError(f"grid.bus_types: the code {code!r:.20} has two meanings.")
    typed = [_code(cell) for cell in table.cells("type")]
    kinds = np.array(
        [by_code.get(c) or _WORDS.get("".join(words(c)).removesuffix("bus"), 0) for c in typed]
    )
    unknown = sorted({f"{code!r:.20}" for code, kind in zip(typed, kinds, strict=True) if not kind})
    table.refuse(
        kinds == 0,
        f"the bus type {listing(unknown)} has no stated meaning. Give your codes, as in "
        "grid.bus_types = { slack = 1, pv = 2, pq = 3 }.",
    )
    slacks = kinds == col.REF
    if slacks.sum() > max(1, len(kinds) / 2):
        table.refuse(slacks, "most buses are of the slack's type. Check grid.bus_types.")
    return kinds


def _code(cell: object) -> str:
    text = one_line(cell).lower()
    try:
        return f"{float(text.replace(',', '.')):g}"
    except ValueError:
        return text


def source_bus(
    numbers: np.ndarray, ends: np.ndarray, loaded: np.ndarray, others: np.ndarray
) -> float:
    """Return the bus that feeds a grid with no types, if the closed branches leave no doubt.

    No branch leads to it. It is the lowest bus, or the only such bus where the lowest has a load.
    An unloaded bus that alone leads to another may be a second substation, unless it is among the
    `others`, which have generators.
    """
    roots = np.setdiff1d(ends[:, 0], ends[:, 1])
    lowest = numbers.min()
    unloaded = np.setdiff1d(roots, loaded)
    only_fed = ends[np.isin(ends[:, 1], ends[~np.isin(ends[:, 0], unloaded), 1], invert=True)]
    rivals = np.setdiff1d(
        only_fed[~np.isin(only_fed[:, 1], ends[ends[:, 0] == lowest, 1]), 0], others
    )
    if lowest in roots and (lowest not in loaded or not len(unloaded)):
        if len(rivals):
            raise InputError(
                f"No branch leads to bus {bus_listing([lowest, *rivals])}, so each could be a "
                "substation. Give the one, or a list of them, as grid.slack."
            )
        return float(lowest)
    if len(roots) == len(unloaded) == 1 and lowest in loaded:
        return float(roots[0])
    raise InputError("The tables do not show which bus is the slack. Give it as grid.slack.")


# Generators, from the bus table's own columns or from a table of them.

_LIMITS = ("pmin", "pmax", "qmin", "qmax")
_COSTS = ("cost_2", "cost_1", "cost_0")
#: What a bus table may not also have, beside a table of generators.
GENERATOR_COLUMNS = ("pg", "qg", *_LIMITS)


class GeneratorRows(NamedTuple):
    gen: np.ndarray
    gencost: np.ndarray | None
    #: Where each row is written.
    places: list[str]


def of_bus_table(scaled: Scaled, at: np.ndarray, bus: np.ndarray) -> GeneratorRows:
    """Return a generator for each slack and PV bus of a bus table.

    `at` has the grid's bus row for each of the table's.
    """
    table, gen = scaled.table, _rows(scaled, bus[at])
    is_unit = bus[at, col.BUS_TYPE] != col.PQ
    _as_negative_load(table, bus, at[~is_unit], gen[~is_unit][:, [col.PG, col.QG]])
    limits = np.column_stack([scaled.get(limit) for limit in _LIMITS])
    if (idle := ~is_unit & limits.any(1)).any():
        table.note(f"limits of P and Q on a load bus ({_buses(gen[idle])}) are left out.")
    # Every row has these columns, so two zeros are how such a table says nothing.
    for low, high, pair, name in (
        (col.PMIN, col.PMAX, limits[:, :2], "p"),
        (col.QMIN, col.QMAX, limits[:, 2:], "q"),
    ):
        if f"{name}max" in table and (unset := is_unit & ~pair.any(1)).any():
            gen[unset, low], gen[unset, high] = _bare(bus[at], gen[:, col.PG])[unset][
                :, [low, high]
            ].T
            table.note(
                f"{name}min and {name}max of 0 ({_buses(gen[unset])}) are read as not given."
            )
    return GeneratorRows(gen[is_unit], None, [table.places[k] for k in np.flatnonzero(is_unit)])


def of_generator_table(
    scaled: Scaled, at: np.ndarray, bus: np.ndarray, has_types: bool
) -> GeneratorRows:
    """Return the generators of `grid.generators`, and update `bus` to match.

    A unit with a voltage setpoint makes its bus PV, unless the bus has a type. One with just P and
    Q is a negative load.
    """
    table, runs = scaled.table, scaled.table.flags("status", True)
    if "vm" in table and not has_types:
        regulated = at[runs & (scaled.get("vm") != 0)]
        bus[regulated, col.BUS_TYPE] = np.maximum(bus[regulated, col.BUS_TYPE], col.PV)
    gen = _rows(scaled, bus[at])
    gen[:, col.GEN_STATUS] = runs
    is_unit = bus[at, col.BUS_TYPE] != col.PQ
    is_unit |= any(quantity in table for quantity in (*_LIMITS, *_COSTS))
    fixed = runs & ~is_unit
    _as_negative_load(table, bus, at[fixed], gen[fixed][:, [col.PG, col.QG]])
    gencost = None
    if any(quantity in table for quantity in _COSTS):
        polynomials = np.column_stack([scaled.get(quantity) for quantity in _COSTS])
        gencost = np.array([[col.POLYNOMIAL, 0, 0, 3, *row] for row in polynomials])
        if "pmax" not in table:
            table.note("with no pmax, each unit but the slack keeps its pg, whatever it costs.")
    return GeneratorRows(gen[is_unit], gencost, [table.places[k] for k in np.flatnonzero(is_unit)])


def completed(listed: GeneratorRows | None, bus: np.ndarray, label: str) -> GeneratorRows:
    """Put first a unit for each slack that has none."""
    gen, gencost, places = listed or GeneratorRows(np.zeros((0, col.PMIN + 1)), None, [])
    lacking = bus[(bus[:, col.BUS_TYPE] != col.PQ) & ~np.isin(bus[:, col.BUS_I], gen[:, 0])]
    if len(idle := lacking[lacking[:, col.BUS_TYPE] == col.PV]):
        raise InputError(f"{label}: {_buses(idle)} is of type PV, but has no generator.")
    if len(lacking) and gencost is not None:
        raise InputError(
            f"{label}: the generators have costs, so the slack ({_buses(lacking)}) needs a row too."
        )
    added = _bare(lacking, np.zeros(len(lacking)))
    return GeneratorRows(np.vstack([added, gen]), gencost, [label] * len(added) + places)


def _bare(buses: np.ndarray, pg_mw: np.ndarray) -> np.ndarray:
    """Return gen rows with no stated limits: a slack has none, and another unit keeps its P."""
    gen = np.zeros((len(buses), col.PMIN + 1))
    gen[:, [col.GEN_BUS, col.VG]] = buses[:, [col.BUS_I, col.VM]]
    gen[:, [col.GEN_STATUS, col.QMIN, col.QMAX]] = 1, -np.inf, np.inf
    is_slack = buses[:, [col.BUS_TYPE]] == col.REF
    gen[:, col.PG] = pg_mw
    gen[:, [col.PMIN, col.PMAX]] = np.where(is_slack, [-np.inf, np.inf], pg_mw[:, None])
    return gen


def _rows(scaled: Scaled, buses: np.ndarray) -> np.ndarray:
    """Return a gen row for each of the table's rows, with the outputs and limits that it states."""
    table, gen = scaled.table, _bare(buses, scaled.get("pg"))
    if "pmin" in table and "pmax" not in table:
        raise InputError(f"{table.source.label}: there is a column for pmin, but none for pmax.")
    if "pmax" in table:
        gen[:, col.PMIN], gen[:, col.PMAX] = scaled.get("pmin"), scaled.get("pmax")
    gen[:, col.QG] = scaled.get("qg")
    gen[:, col.QMIN], gen[:, col.QMAX] = scaled.get("qmin", -np.inf), scaled.get("qmax", np.inf)
    if "qmin" not in table and "qmax" not in table:
        keeps_q = buses[:, col.BUS_TYPE] == col.PQ
        gen[keeps_q, col.QMIN] = gen[keeps_q, col.QMAX] = gen[keeps_q, col.QG]
    if table.role == "generators":
        gen[:, col.VG] = scaled.near_one("vm", gen[:, col.VG], "a voltage")
    return gen


def _as_negative_load(table: Table, bus: np.ndarray, at: np.ndarray, output: np.ndarray) -> None:
    if output.any():
        np.subtract.at(bus[:, col.PD : col.QD + 1], at, output)
        table.note(
            f"generation on a load bus ({_buses(bus[at[output.any(1)]])}) is subtracted from its "
            "load, and is scaled with it."
        )


def _buses(rows: np.ndarray) -> str:
    return "bus " + bus_listing(rows[:, 0])
