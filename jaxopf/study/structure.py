"""Which devices are controls, and in what order. Scenarios that share this share one compile."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.flow.network import Layout
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.topology import bridges, islands
from jaxopf.grid.units import first_units
from jaxopf.study import overlay
from jaxopf.study.spec import Spec


class Structure(NamedTuple):
    """Everything is a row of the grid's tables, counted from 0."""

    layout: Layout
    pg_units: np.ndarray
    #: One for each island, in the order of the layout's last buses.
    slack_units: np.ndarray
    vg_buses: np.ndarray
    compensator_buses: np.ndarray
    #: Branches whose outage the controls must survive.
    secured: np.ndarray
    #: Branches left out of `secure = "all"` because their loss splits the grid.
    splitting: np.ndarray

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of P, voltage, tap and compensator controls."""
        parts = self.pg_units, self.vg_buses, self.layout.tap_branches, self.compensator_buses
        return tuple(map(len, parts))

    def split(self, x: np.ndarray) -> list[np.ndarray]:
        return np.split(x, np.cumsum(self.counts)[:-1], axis=-1)

    def names(self, grid: Grid, engineering_units: bool = False) -> tuple[str, ...]:
        active, reactive = ("mw", "mvar") if engineering_units else ("pu", "pu")
        units = unit_labels(grid)
        return (
            *(f"pg_{units[row]}_{active}" for row in self.pg_units),
            *(f"vg_{number}_pu" for number in grid.bus_numbers[self.vg_buses]),
            *(f"tap_{row + 1}" for row in self.layout.tap_branches),
            *(f"shunt_{number}_{reactive}" for number in grid.bus_numbers[self.compensator_buses]),
        )

    def engineering_scale(self, grid: Grid) -> np.ndarray:
        """Factors from p.u. to MW and MVAr for each control."""
        return np.repeat([grid.base_mva, 1.0, 1.0, grid.base_mva], self.counts)


def unit_labels(grid: Grid) -> list[str]:
    """Name each generator row by its bus: 7, then 7_unit2 for a second unit there."""
    seen: Counter[int] = Counter()
    labels = []
    for number in grid.bus_numbers[grid.gen_bus].tolist():
        seen[number] += 1
        labels.append(f"{number}" if seen[number] == 1 else f"{number}_unit{seen[number]}")
    return labels


def build_structure(grid: Grid, spec: Spec, may_stop: Iterable[int] = ()) -> Structure:
    """`may_stop` lists the units that a scenario may switch off, leaving a load bus behind."""
    leaders = first_units(grid)
    slack_units = _slack_units(grid, leaders)
    steady = grid.gen_on.copy()
    steady[list(may_stop)] = False
    rank = np.zeros(len(grid.bus), int)
    rank[grid.gen_bus[steady]] = 1
    rank[grid.gen_bus[slack_units]] = 2
    buses = np.array([row for row in np.argsort(rank, kind="stable") if grid.bus_on[row]])

    if spec.taps.branches == "all":
        has_range = grid.tap_range is not None and ~np.isnan(grid.tap_range[:, 0])
        taps = np.flatnonzero(grid.branch_on & ((grid.branch[:, col.TAP] != 0) | has_range))
    else:
        taps = overlay.table_rows(spec.taps.branches, grid.branch, "taps.branches")
    compensators = overlay.bus_rows(grid, spec.compensators.buses, "compensators.buses")
    shunts = compensators if spec.compensators.model == "susceptance" else compensators[:0]

    if spec.secure == "all":
        listed = np.flatnonzero(grid.branch_on)
    else:
        listed = overlay.running_branches(grid, spec.secure, "secure")
    splits = np.isin(listed, bridges(grid)) if len(listed) else np.zeros(0, bool)
    if spec.secure != "all" and splits.any():
        reasons = (overlay.split_reason(grid, [row]) for row in listed[splits])
        raise InputError(f"secure: {listing(reasons)}. No controls can secure that; leave it out.")
    return Structure(
        layout=Layout(buses, int((rank[buses] == 0).sum()), len(slack_units), taps, shunts),
        pg_units=np.setdiff1d(np.flatnonzero(grid.gen_on), slack_units),
        slack_units=slack_units,
        vg_buses=grid.gen_bus[leaders],
        compensator_buses=compensators,
        secured=listed[~splits],
        splitting=listed[splits],
    )


def _slack_units(grid: Grid, leaders: np.ndarray) -> np.ndarray:
    """Pick each island's first reference bus with a running unit, or else its widest unit."""
    island = islands(grid)[grid.gen_bus[leaders]]
    is_reference = grid.bus[grid.gen_bus[leaders], col.BUS_TYPE] == col.REF
    width = grid.gen[leaders, col.PMAX] - grid.gen[leaders, col.PMIN]
    ranked = np.lexsort((np.where(is_reference, 0, -width), ~is_reference))
    chosen = leaders[ranked[np.unique(island[ranked], return_index=True)[1]]]
    return chosen[np.argsort(grid.gen_bus[chosen])]
