"""Generators, from the bus table's own columns or from a table of them."""

from typing import NamedTuple

import numpy as np

from jaxopf.errors import InputError, bus_listing
from jaxopf.grid import columns as col
from jaxopf.io.cases.tabular.bases import Scaled
from jaxopf.io.cases.tabular.table import Table

_LIMITS = ("pmin", "pmax", "qmin", "qmax")
_COSTS = ("cost_2", "cost_1", "cost_0")
#: What a bus table may not also have, beside a table of generators.
OWN_COLUMNS = ("pg", "qg", *_LIMITS)


class Units(NamedTuple):
    gen: np.ndarray
    gencost: np.ndarray | None
    #: Where each row is written.
    places: list[str]


def of_bus_table(scaled: Scaled, at: np.ndarray, bus: np.ndarray) -> Units:
    """Each slack and PV bus has a unit. `at` has the grid's bus row for each of the table's."""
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
    return Units(gen[is_unit], None, [table.places[k] for k in np.flatnonzero(is_unit)])


def of_own_table(scaled: Scaled, at: np.ndarray, bus: np.ndarray, has_types: bool) -> Units:
    """A unit with a voltage holds it, unless its bus has a type. One with just P and Q is fixed."""
    table, runs = scaled.table, scaled.table.flags("status", True)
    if "vm" in table and not has_types:
        held = at[runs & (scaled.get("vm") != 0)]
        bus[held, col.BUS_TYPE] = np.maximum(bus[held, col.BUS_TYPE], col.PV)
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
    return Units(gen[is_unit], gencost, [table.places[k] for k in np.flatnonzero(is_unit)])


def completed(listed: Units | None, bus: np.ndarray, label: str) -> Units:
    """Put first a unit for each slack that has none."""
    gen, gencost, places = listed or Units(np.zeros((0, col.PMIN + 1)), None, [])
    lacking = bus[(bus[:, col.BUS_TYPE] != col.PQ) & ~np.isin(bus[:, col.BUS_I], gen[:, 0])]
    if len(idle := lacking[lacking[:, col.BUS_TYPE] == col.PV]):
        raise InputError(f"{label}: {_buses(idle)} is of type PV, but has no generator.")
    if len(lacking) and gencost is not None:
        raise InputError(
            f"{label}: the generators have costs, so the slack ({_buses(lacking)}) needs a row too."
        )
    added = _bare(lacking, np.zeros(len(lacking)))
    return Units(np.vstack([added, gen]), gencost, [label] * len(added) + places)


def _bare(buses: np.ndarray, pg_mw: np.ndarray) -> np.ndarray:
    """Units with no stated limits: a slack has none, and another keeps its P."""
    gen = np.zeros((len(buses), col.PMIN + 1))
    gen[:, [col.GEN_BUS, col.VG]] = buses[:, [col.BUS_I, col.VM]]
    gen[:, [col.GEN_STATUS, col.QMIN, col.QMAX]] = 1, -np.inf, np.inf
    is_slack = buses[:, [col.BUS_TYPE]] == col.REF
    gen[:, col.PG] = pg_mw
    gen[:, [col.PMIN, col.PMAX]] = np.where(is_slack, [-np.inf, np.inf], pg_mw[:, None])
    return gen


def _rows(scaled: Scaled, buses: np.ndarray) -> np.ndarray:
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
