"""Put a study's tables together as a grid."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from jaxopf.errors import InputError, bus_listing, listing
from jaxopf.grid import columns as col
from jaxopf.grid.kilowatts import are_feeder_loads
from jaxopf.grid.source import Source
from jaxopf.grid.tables import Grid
from jaxopf.grid.validate import ASSUMED_VOLTAGE_LIMITS, validated
from jaxopf.io.cases.tabular import matpower_rows
from jaxopf.io.cases.tabular.bases import Scaled
from jaxopf.io.cases.tabular.keys import GridKeys
from jaxopf.io.cases.tabular.matpower_rows import has_loads, loads_of
from jaxopf.io.cases.tabular.table import Table, read_table, unread_note
from jaxopf.io.tables.cells import is_numeric, one_line


@dataclass(frozen=True)
class _Places(Source):
    """A `Source` that names each row's own file and line in a refusal.

    The rows of one of MATPOWER's tables may come from several files.
    """

    ISLAND_REMEDY = "Connect it, or name its source in grid.slack."

    places: Mapping[str, list[str]] = field(default_factory=dict)

    def refuse(
        self, table: str, bad: ArrayLike, problem: str, error: type[InputError] = InputError
    ) -> None:
        rows, places = np.flatnonzero(bad), self.places.get(table, [])
        label = places[rows[0]] if len(rows) and rows[0] < len(places) else self.label
        Source(label).refuse(table, bad, problem, error)


def grid_from_tables(keys: GridKeys, name: str, label: str, has_voltage_limits: bool) -> Grid:
    """Read the tables that a `[grid]` names, and build the validated Grid.

    `has_voltage_limits` tells that the study sets its own, so that ours need no note.
    """
    return _Builder(keys, label).grid(name, has_voltage_limits)


def _numbered_names(table: Table) -> dict[str, int]:
    """Number buses that go by names: as `bus001` does, or else in the order that they appear."""
    pairs = zip(table.cells("from"), table.cells("to"), strict=True)
    ends = [one_line(cell) for pair in pairs for cell in pair]
    if 2 * sum(map(is_numeric, ends)) >= len(ends):
        return {}
    names = list({name.lower(): name for name in ends if name}.values())
    parts = [re.fullmatch(r"\D*([0-9]{1,9})", name) for name in names]
    numbers = [int(part[1]) for part in parts if part]
    numbers = numbers if len(set(numbers)) == len(names) else list(range(1, len(names) + 1))
    named = dict(zip(names, numbers, strict=True))
    table.note(
        f"the buses are numbered: {listing((f'{n:.20} is {k}' for n, k in named.items()), 4)}."
    )
    return named


class _Builder:
    """Reads a `[grid]`'s tables and fills in MATPOWER's, with a note on each assumption."""

    def __init__(self, keys: GridKeys, label: str) -> None:
        self.keys, self.label = keys, label
        self.notes: list[str] = []
        self.buses = read_table(keys.buses, "buses", self.notes) if keys.buses else None
        self.lines = [read_table(keys.branches, "branches", self.notes)]
        self.lines += [read_table(keys.ties, "ties", self.notes)] if keys.ties else []
        self.units = (
            read_table(keys.generators, "generators", self.notes) if keys.generators else None
        )
        self.notes += unread_note([t for t in (self.buses, *self.lines, self.units) if t])
        self.names = _numbered_names(self.lines[0])
        self.named = {name.lower(): number for name, number in self.names.items()}
        self.ends = [
            np.c_[t.whole("from", self.named), t.whole("to", self.named)] for t in self.lines
        ]
        self.unit_buses = self.units.whole("bus", self.named) if self.units else np.zeros(0)
        self.has_types = self.buses is not None and "type" in self.buses
        self.base_mva = keys.base_mva or np.nan
        numbers, self.listed = self._numbers()
        self.bus = np.zeros((len(numbers), col.BUS_WIDTH))
        self.bus[:, col.BUS_I] = numbers
        self.bus[:, [col.BUS_TYPE, col.BUS_AREA, col.ZONE, col.VM]] = col.PQ, 1, 1, 1
        self.bus[:, [col.VMIN, col.VMAX]] = ASSUMED_VOLTAGE_LIMITS
        self.base_kv = self._base_kv()
        self.bus[:, col.BASE_KV] = np.nan_to_num(self.base_kv)

    def grid(self, name: str, has_voltage_limits: bool) -> Grid:
        self._add_loads()
        # With nothing in p.u., the base is ours to choose.
        usual_mva = 10.0 if are_feeder_loads(self.bus[:, col.PD]) else 100.0
        self.base_mva = self.keys.base_mva or usual_mva
        branch = np.vstack(
            [
                matpower_rows.branch_rows(self._scaled(table, self._rows(table, ends)), ends)
                for table, ends in zip(self.lines, self.ends, strict=True)
            ]
        )
        self._open(branch)
        assumed = self._set_types(branch)
        self._add_bus_columns()
        gen, gencost, gen_places = self._units()
        gen[:, col.MBASE] = self.base_mva
        assumed += self._set_source_voltage(gen, has_voltage_limits)
        if assumed:
            self.notes.append(f"the tables do not say, so it is assumed that {'; '.join(assumed)}.")
        bus_places = np.full(len(self.bus), self.lines[0].source.label, object)
        by_number = {number: name for name, number in self.names.items()}
        names = np.array([by_number.get(number, "") for number in self.bus[:, col.BUS_I]], object)
        has_names = self.buses is not None and "name" in self.buses
        if self.buses:
            bus_places[self.listed] = self.buses.places
            names[self.listed] = self.buses.cells("name") if has_names else names[self.listed]
        places = {"bus": list(bus_places), "gen": gen_places, "gencost": gen_places}
        places["branch"] = [place for table in self.lines for place in table.places]
        bus_names = tuple(map(str, names)) if has_names or by_number else None
        raw = Grid(name, self.base_mva, self.bus, gen, branch, gencost, bus_names)
        grid = validated(raw, _Places(self.label, places=places))
        notes = (
            *self.notes,
            *grid.unmodelled,
            *matpower_rows.loops_note(grid, self.keys, self.lines[0]),
        )
        return replace(
            grid, unmodelled=notes, current_limits=matpower_rows.current_limits(grid, self.lines)
        )

    def _numbers(self) -> tuple[np.ndarray, np.ndarray]:
        """Return all bus numbers, and the row among them of each row of the bus table."""
        joined, table = np.unique(self.ends[0]), self.buses
        if table is None:
            return joined, np.zeros(0, int)
        if "bus" not in table:
            if len(table) != len(joined) or len(table.columns) < len(table.rows[0].cells):
                raise InputError(
                    f"{table.source.label}: grid.buses needs a column 'bus'. Head one so, or "
                    "name it in grid.buses.columns."
                )
            table.note("with no column 'bus', its rows are taken as the buses in rising order.")
            return joined, np.arange(len(joined))
        listed = table.whole("bus", self.named)
        repeats = np.ones(len(listed), bool)
        repeats[np.unique(listed, return_index=True)[1]] = False
        table.refuse(repeats, f"bus {bus_listing(listed[repeats])} is listed more than once.")
        # A table of loads may leave out the buses that have none; one with types lists them all.
        absent = np.zeros(0) if self.has_types else np.setdiff1d(joined, listed)
        if len(absent) > 1 or (len(absent) and absent[0] != joined[0]):
            table.note(f"bus {bus_listing(absent)} is not listed, and so has no load.")
        numbers = np.union1d(listed, absent) if len(absent) else listed
        order = np.argsort(numbers)
        return numbers, order[np.searchsorted(numbers[order], listed)]

    def _rows(self, table: Table, numbers: np.ndarray) -> np.ndarray:
        """Return the grid's bus row for each of a table's bus numbers, and refuse unknown ones."""
        known = self.bus[:, col.BUS_I]
        unknown = ~np.isin(numbers, known)
        table.refuse(
            unknown.reshape(len(table), -1).any(1),
            f"bus {bus_listing(np.unique(numbers[unknown]))} is not among the grid's buses.",
        )
        order = np.argsort(known)
        return np.asarray(order[np.searchsorted(known[order], numbers)])

    def _base_kv(self) -> np.ndarray:
        base_kv = np.full(len(self.bus), self.keys.base_kv or np.nan)
        if self.buses and "base" in self.buses:
            stated_kv = self.buses.typed("base")
            self.buses.refuse(stated_kv <= 0, "base_kv must be positive.")
            if self.keys.base_kv:
                self.buses.refuse(
                    stated_kv != self.keys.base_kv, "base_kv differs from grid.base_kv."
                )
            base_kv[self.listed if np.ptp(stated_kv) else slice(None)] = (
                stated_kv if np.ptp(stated_kv) else stated_kv[0]
            )
        return base_kv

    def _scaled(self, table: Table, rows: np.ndarray) -> Scaled:
        """Pair a table with its rows' bases.

        `rows` has the bus of each of the table's rows, or its two ends.
        """
        both = self.base_kv[rows].reshape(len(table), -1)
        base_kv = np.where(both[:, 0] == both[:, -1], both[:, 0], np.nan)
        return Scaled(table, self.keys.base_mva, base_kv, self.base_mva)

    def _add_loads(self) -> None:
        """Set PD and QD from the bus table, or from the branch table at each `to` bus."""
        with_loads = [t for t in (self.buses, self.lines[0]) if t is not None and has_loads(t)]
        if len(with_loads) != 1:
            raise InputError(
                f"{self.label}: both grid.buses and grid.branches have loads. Pass over those of "
                'one, with "" in its columns.'
                if with_loads
                else f"{self.label}: no table has loads. Give grid.buses, or else grid.branches, "
                "columns such as pd_kw and qd_kvar."
            )
        (table,) = with_loads
        rows = self.listed if table is self.buses else self._rows(table, self.ends[0][:, 1])
        loads = loads_of(self._scaled(table, rows), self.keys.power_factor)
        loaded = loads.any(1)
        table.refuse(
            loaded & (np.bincount(rows[loaded], minlength=len(self.bus))[rows] > 1),
            "several branches give a load for this 'to' bus. Leave it on one of them.",
        )
        self.bus[rows[loaded], col.PD : col.QD + 1] = loads[loaded]
        for ties in self.lines[1:]:
            if has_loads(ties):
                ties.note("its loads are left out.")

    def _open(self, branch: np.ndarray) -> None:
        """Take the branches that `grid.open` lists out of service."""
        rows, count = np.array(self.keys.open or (), int), len(self.lines[0])
        if (rows > count).any():
            raise InputError(
                f"{self.label}: grid.open has row {rows.max()}, but there are {count} branches."
            )
        branch[rows - 1, col.BR_STATUS] = 0

    def _set_types(self, branch: np.ndarray) -> list[str]:
        """Set the bus types, inferring the slack if none is stated. Return what was assumed."""
        keys, numbers, kinds = self.keys, self.bus[:, col.BUS_I], self.bus[:, col.BUS_TYPE]
        if self.buses and self.has_types:
            kinds[self.listed] = matpower_rows.stated_types(self.buses, keys.bus_types)
        elif keys.bus_types:
            raise InputError(f"{self.label}: grid.bus_types needs a column 'type' in grid.buses.")
        if unknown := [number for number in keys.slack if number not in numbers]:
            raise InputError(f"{self.label}: grid.slack: there is no bus {listing(unknown)}.")
        stated = numbers[kinds == col.REF]
        if keys.slack and len(stated) and set(stated) != set(keys.slack):
            raise InputError(
                f"{self.label}: grid.slack is {listing(keys.slack)}, but by its type the slack is "
                f"bus {bus_listing(stated)}."
            )
        kinds[np.isin(numbers, keys.slack)] = col.REF
        if (kinds == col.REF).any():
            return []
        if self.has_types:
            raise InputError(f"{self.label}: no bus has the slack's type. Check grid.bus_types.")
        closed = branch[branch[:, col.BR_STATUS] > 0]
        generating = self.unit_buses
        if self.buses and "pg" in self.buses:
            generating = numbers[self.listed][self.buses.typed("pg") != 0]
        loaded = numbers[self.bus[:, col.PD] != 0]
        slack = matpower_rows.source_bus(numbers, closed[:, :2], loaded, generating)
        kinds[numbers == slack] = col.REF
        return [f"bus {slack:.16g} is the slack (grid.slack)"]

    def _add_bus_columns(self) -> None:
        """Copy the bus table's voltages, voltage limits, shunts and injected Q."""
        if not self.buses:
            return
        bus, rows, scaled = self.bus, self.listed, self._scaled(self.buses, self.listed)
        bus[rows, col.VM] = scaled.near_one("vm", 1.0, "a voltage")
        for quantity, column in (("vmin", col.VMIN), ("vmax", col.VMAX)):
            bus[rows, column] = scaled.near_one(quantity, bus[rows, column], "a voltage")
        for quantity, column in (("va", col.VA), ("gs", col.GS), ("bs", col.BS)):
            bus[rows, column] = scaled.get(quantity)
        if (injected := scaled.get("qc")).any():
            bus[rows, col.QD] -= injected
            self.buses.note(
                f"qc (bus {bus_listing(bus[rows[injected != 0], col.BUS_I])}) is subtracted from "
                "the load, and is scaled with it. A capacitor's susceptance is bs."
            )

    def _units(self) -> matpower_rows.GeneratorRows:
        """Return the generators, from their table or the bus table, with one for each slack."""
        listed, buses = None, self.buses
        if table := self.units:
            if buses and (twice := buses.columns.keys() & set(matpower_rows.GENERATOR_COLUMNS)):
                raise InputError(
                    f"{self.label}: with grid.generators, {listing(sorted(twice))} belongs there. "
                    'Pass over it in grid.buses.columns, with "".'
                )
            rows = self._rows(table, self.unit_buses)
            listed = matpower_rows.of_generator_table(
                self._scaled(table, rows), rows, self.bus, self.has_types
            )
        elif buses:
            listed = matpower_rows.of_bus_table(
                self._scaled(buses, self.listed), self.listed, self.bus
            )
        complete = matpower_rows.completed(listed, self.bus, self.label)
        if table and (added := len(complete.gen) - len(listed.gen if listed else ())):
            table.note(
                f"the slack has no row, so its unit is put first, and [generator.{added + 1}] is "
                "the table's first. To number them as the table does, give the slack a row."
            )
        return complete

    def _set_source_voltage(self, gen: np.ndarray, has_voltage_limits: bool) -> list[str]:
        """Set the slack's voltage and its limits, and return what was assumed.

        A feeder's substation keeps its voltage; among generators, the slack's is a control.
        """
        bus, assumed = self.bus, []
        stated = self.buses.columns.keys() & {"vm", "vmin", "vmax"} if self.buses else set()
        slacks = np.flatnonzero(bus[:, col.BUS_TYPE] == col.REF)
        with_voltage = self.unit_buses if self.units and "vm" in self.units else np.zeros(0)
        if self.keys.slack_vm_pu:
            gen[np.isin(gen[:, col.GEN_BUS], bus[slacks, col.BUS_I]), col.VG] = (
                self.keys.slack_vm_pu
            )
        elif "vm" not in stated and not np.isin(bus[slacks, col.BUS_I], with_voltage).all():
            assumed.append("the slack is at 1 p.u. (grid.slack_vm_pu)")
        is_feeder = not (bus[:, col.BUS_TYPE] == col.PV).any()
        for row in slacks:
            bus[row, col.VM] = gen[gen[:, col.GEN_BUS] == bus[row, col.BUS_I], col.VG][0]
            low, high = bus[row, [col.VMIN, col.VMAX]]
            has_range = stated >= {"vmin", "vmax"} and row in self.listed
            if is_feeder and (self.keys.slack_vm_pu or not has_range):
                bus[row, [col.VMIN, col.VMAX]] = bus[row, col.VM]
            elif is_feeder and low < high:
                assumed.append(
                    f"an optimum may set the slack from {low:g} to {high:g} p.u., as its row has "
                    "it (grid.slack_vm_pu holds it)"
                )
        if not is_feeder and "vm" not in stated and not len(with_voltage):
            assumed.append("PV buses are at 1 p.u. (a column vm_pu)")
        if not has_voltage_limits and not stated >= {"vmin", "vmax"}:
            low, high = ASSUMED_VOLTAGE_LIMITS
            assumed.append(f"voltages may range from {low} to {high} p.u. (limits.load_vm_pu)")
        return assumed
