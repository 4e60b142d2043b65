"""How generators share a bus: which one is the slack, and who supplies the reactive power."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.topology import islands


def first_units(grid: Grid) -> np.ndarray:
    """Return the row of the first running unit on each generator bus, in row order."""
    running = np.flatnonzero(grid.gen_on)
    return np.sort(running[np.unique(grid.gen_bus[running], return_index=True)[1]])


class UnitRoles(NamedTuple):
    """Generator rows, as an optimization uses them, and the bus rows whose voltage they hold."""

    #: One for each island, by rising bus row.
    slack: np.ndarray
    #: Every other running unit.
    dispatched: np.ndarray
    buses: np.ndarray


def unit_roles(grid: Grid, every_reference: bool = False) -> UnitRoles:
    """Choose each island's slack unit, and list the units that are dispatched.

    The slack is on the island's first reference bus with a running unit, or else on the bus whose
    first unit has the widest P range. Where switches are to part the island, every reference bus
    has one.
    """
    leaders = first_units(grid)
    island = islands(grid)[grid.gen_bus[leaders]]
    is_reference = grid.bus[grid.gen_bus[leaders], col.BUS_TYPE] == col.REF
    width = grid.gen[leaders, col.PMAX] - grid.gen[leaders, col.PMIN]
    ranked = np.lexsort((np.where(is_reference, 0, -width), ~is_reference))
    chosen = leaders[ranked[np.unique(island[ranked], return_index=True)[1]]]
    chosen = np.union1d(chosen, leaders[is_reference & every_reference])
    slack = chosen[np.argsort(grid.gen_bus[chosen])]
    return UnitRoles(slack, np.setdiff1d(np.flatnonzero(grid.gen_on), slack), grid.gen_bus[leaders])


def bus_total(grid: Grid, per_unit: np.ndarray) -> np.ndarray:
    """Sum a quantity over the running units of each bus."""
    return np.bincount(grid.gen_bus[grid.gen_on], per_unit[grid.gen_on], len(grid.bus))


def case_ramps(grid: Grid) -> dict[int, float]:
    """Return MW per hour by generator row, for the running units whose row states a ramp.

    The column of the longest time that is above 0 counts: the format writes 0 for none.
    """
    rates = grid.gen[:, [col.RAMP_30, col.RAMP_10, col.RAMP_AGC]] * [2, 6, 60]
    rates = rates[np.arange(len(rates)), (rates > 0).argmax(1)]
    rows = np.flatnonzero(grid.gen_on & (rates > 0) & (rates < np.inf))
    return dict(zip(rows.tolist(), rates[rows].tolist(), strict=True))


class ReactiveShares(NamedTuple):
    """Each unit's Q is offset_mvar + fraction * (its bus's total)."""

    offset_mvar: np.ndarray
    fraction: np.ndarray


def reactive_shares(grid: Grid, total_mvar: np.ndarray | float = 0.0) -> ReactiveShares:
    """Put every unit of a bus at the same fraction of its range, as MATPOWER does.

    An infinite limit stands in as the size of the bus's total plus all of its finite limits.
    """
    at_zero, slope = _finite_q_limits(grid)
    low, high = at_zero + slope * np.broadcast_to(np.abs(total_mvar), len(grid.bus))[grid.gen_bus]
    bus_range = bus_total(grid, high - low)[grid.gen_bus]
    count = bus_total(grid, np.ones(len(low)))[grid.gen_bus]
    has_range = bus_range > 1e-12
    fraction = np.where(has_range, high - low, 1.0) / np.where(has_range, bus_range, count.clip(1))
    fraction *= grid.gen_on
    return ReactiveShares(low - fraction * bus_total(grid, low)[grid.gen_bus], fraction)


def _finite_q_limits(grid: Grid) -> np.ndarray:
    """Return [2, 2, units]: Qmin and Qmax at a bus total of 0, and their slopes in its size."""
    limits = np.where(grid.gen_on[:, None], grid.gen[:, [col.QMIN, col.QMAX]], 0.0)
    limits = np.where(np.isnan(limits), [-np.inf, np.inf], limits).T
    finite, slope = np.where(np.isinf(limits), 0.0, limits), np.sign(limits) * np.isinf(limits)
    finite_total = bus_total(grid, np.abs(finite).sum(0))[grid.gen_bus]
    return np.stack([finite + slope * finite_total, slope])


def unbounded_shares(grid: Grid) -> np.ndarray | None:
    """Return what `reactive_shares` needs for any total, if some bus's shares depend on that.

    [2, 4, units]: a unit's Qmin and range, and its bus's, at a total of 0 and as slopes in the
    total's size. A unit whose shares do not depend on the total has zeros.
    """
    limits = _finite_q_limits(grid)
    is_open = bus_total(grid, np.abs(limits[1]).sum(0)) > 0
    is_shared = bus_total(grid, np.ones(len(grid.gen))) > 1
    holds_voltage = grid.bus[:, col.BUS_TYPE] != col.PQ
    if not (varies := grid.gen_on & (is_open & is_shared & holds_voltage)[grid.gen_bus]).any():
        return None
    of_units = np.stack([limits[:, 0], limits[:, 1] - limits[:, 0]], 1)
    totals = [[bus_total(grid, values)[grid.gen_bus] for values in pair] for pair in of_units]
    return np.where(varies, np.concatenate([of_units, totals], 1), 0.0)


def shares_for_any_load(grid: Grid) -> ReactiveShares:
    """Return reactive shares that do not depend on the power flow.

    Sizing infinite limits by the whole load keeps the shares linear and within finite limits.
    """
    return reactive_shares(grid, np.abs(grid.bus[:, col.PD : col.QD + 1]).sum())


# What each bus and unit does in a power flow with no optimization, as MATPOWER's runpf decides it.


def with_set_q(grid: Grid, enforce_q_limits: bool) -> Grid:
    """Leave no Q range to the units that keep their Q, so that the others hold the voltage."""
    if (rules := grid.reactive_rules) is None:
        return grid
    bus, gen = grid.bus.copy(), grid.gen.copy()
    if enforce_q_limits:
        bus[:, col.QD] += rules.qd_change_mvar
        gen[:, col.QG] += rules.qg_change_mvar
    for limit in (col.QMIN, col.QMAX):
        gen[rules.keeps_q, limit] = gen[rules.keeps_q, col.QG]
    return replace(grid, bus=bus, gen=gen)


def with_slacks(grid: Grid) -> Grid:
    """Make a bus with no running unit a load bus, and give each island a slack if it has none."""
    bus, island = grid.bus.copy(), islands(grid)
    kind, has_unit = bus[:, col.BUS_TYPE], bus_total(grid, np.ones(len(grid.gen))) > 0
    kind[grid.bus_on & ~has_unit] = col.PQ
    candidates = np.flatnonzero(has_unit & ~np.isin(island, island[kind == col.REF]))
    candidates = candidates[np.argsort(kind[candidates] != col.PV, kind="stable")]
    kind[candidates[np.unique(island[candidates], return_index=True)[1]]] = col.REF
    return replace(grid, bus=bus)


def slack_units(grid: Grid) -> np.ndarray:
    """Return the first running unit of each slack bus, which takes up what that bus must add."""
    firsts = first_units(grid)
    return firsts[grid.bus[grid.gen_bus[firsts], col.BUS_TYPE] == col.REF]
