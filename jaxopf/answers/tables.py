"""The tables of answers: arrays while they are kept, lists or frames when they are shown."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.units import bus_total
from jaxopf.io.codec import Part, to_document
from jaxopf.io.documents import json_ready
from jaxopf.io.tables.shown_units import Units
from jaxopf.io.tables.table_text import Table

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, np.ndarray]
_ArraysOrLists = Mapping[str, np.ndarray | Sequence[object]]


def listed_table(columns: _ArraysOrLists) -> dict[str, list[object]]:
    """Turn columns into lists, with None for a number that is not finite."""
    return {name: json_ready(values) for name, values in columns.items()}


def by_column(rows: Sequence[Mapping[str, object]]) -> Table:
    keys = dict.fromkeys(key for row in rows for key in row)
    return listed_table({key: [row.get(key) for row in rows] for key in keys})


def part_table(parts: Sequence[Part], fields: Iterable[str] | None = None) -> Table:
    """A row for each part, with these of its fields or with all."""
    if fields is None:
        return by_column([to_document(part) for part in parts])
    return listed_table({name: [getattr(part, name) for part in parts] for name in fields})


def frame(columns: _ArraysOrLists) -> "pd.DataFrame":
    """Make a table that is indexed by its first column, with NaN for an unknown number."""
    import pandas as pd

    table = pd.DataFrame(listed_table(columns))
    table = table.astype({name: float for name in table if table[name].isna().all()})
    return table.set_index(table.columns[0]) if columns else table


def readable_tables(tables: Mapping[str, Columns], units: Units) -> dict[str, Table]:
    """The bus, generator and branch tables by title, rounded to what an engineer reads."""
    titles = {"bus": "Buses", "gen": "Generators", "branch": "Branches"}
    return {
        titles[name]: {
            key: [round(v, 4) if isinstance(v, float) else v for v in values]
            for key, values in units.table(listed_table(table)).items()
        }
        for name, table in tables.items()
    }


def bus_voltages_pu(grid: Grid) -> np.ndarray:
    return np.where(grid.bus_on, grid.bus[:, col.VM], np.nan)


def state_tables(grid: Grid) -> dict[str, Columns]:
    """Return the bus, gen and branch tables of a solved grid, with its branch flows.

    The first column of each is its index: the bus number, or the row counted from 1.
    """
    bus, gen, branch = grid.bus, grid.gen, grid.branch
    voltage = bus[:, col.VM] * np.exp(1j * np.deg2rad(bus[:, col.VA]))
    near, far = voltage[grid.from_bus], voltage[grid.to_bus]
    yff, yft, ytf, ytt = grid.branch_admittance * grid.base_mva
    s_from, s_to = near * (yff * near + yft * far).conj(), far * (ytf * near + ytt * far).conj()
    rating = np.where(branch[:, col.RATE_A] > 0, branch[:, col.RATE_A], np.nan)
    currents = {}
    if grid.current_limits is not None:
        carried = np.abs([yff * near + yft * far, ytf * near + ytt * far]) / grid.current_limits
        rated = np.isfinite(grid.current_limits).any(0)
        currents["current_percent"] = np.where(rated, 100 * carried.max(0), np.nan)
    return {
        "bus": {
            "bus": grid.bus_numbers,
            **({"name": np.array(grid.bus_names, object)} if grid.bus_names else {}),
            "type": bus[:, col.BUS_TYPE].astype(int),
            "vm_pu": bus_voltages_pu(grid),
            "va_deg": np.where(grid.bus_on, bus[:, col.VA], np.nan),
            "pg_mw": bus_total(grid, gen[:, col.PG]),
            "qg_mvar": bus_total(grid, gen[:, col.QG]),
            "pd_mw": bus[:, col.PD],
            "qd_mvar": bus[:, col.QD],
            "vm_min_pu": bus[:, col.VMIN],
            "vm_max_pu": bus[:, col.VMAX],
        },
        "gen": {
            "gen": np.arange(1, len(gen) + 1),
            "bus": grid.bus_numbers[grid.gen_bus],
            "in_service": grid.gen_on,
            "pg_mw": gen[:, col.PG] * grid.gen_on,
            "qg_mvar": gen[:, col.QG] * grid.gen_on,
            "vg_pu": np.where(grid.gen_on, bus[grid.gen_bus, col.VM], gen[:, col.VG]),
            "pg_min_mw": gen[:, col.PMIN],
            "pg_max_mw": gen[:, col.PMAX],
            "qg_min_mvar": gen[:, col.QMIN],
            "qg_max_mvar": gen[:, col.QMAX],
        },
        "branch": {
            "branch": np.arange(1, len(branch) + 1),
            "from_bus": grid.bus_numbers[grid.from_bus],
            "to_bus": grid.bus_numbers[grid.to_bus],
            "in_service": grid.branch_on,
            "tap": grid.tap_ratio,
            "p_from_mw": s_from.real,
            "q_from_mvar": s_from.imag,
            "p_to_mw": s_to.real,
            "q_to_mvar": s_to.imag,
            "loss_mw": (s_from + s_to).real,
            "rate_mva": rating,
            "loading_percent": 100 * np.maximum(np.abs(s_from), np.abs(s_to)) / rating,
            **currents,
        },
    }
