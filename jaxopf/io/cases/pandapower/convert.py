"""Assemble a Grid from the network that `runpp` would solve, with its costs and voltage limits."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from jaxopf.errors import listing
from jaxopf.flow.pivoting import dc_angles
from jaxopf.grid import columns as col
from jaxopf.grid.source import Source
from jaxopf.grid.tables import Grid
from jaxopf.grid.validate import validated
from jaxopf.io.cases.pandapower import branches, loads, unmodelled
from jaxopf.io.cases.pandapower.elements import column, in_service, using_pandapower
from jaxopf.io.cases.pandapower.options import apply_options
from jaxopf.io.cases.pandapower.units import (
    fixed_generation,
    reactive_rules,
    running_units,
    unit_notes,
)

if TYPE_CHECKING:
    from pandapower.auxiliary import pandapowerNet

    from jaxopf.io.cases.pandapower.units import UnitTable


def grid_from_net(net: pandapowerNet, label: str = "pandapower net") -> Grid:
    """Convert a net, keeping its bus indices as bus numbers."""
    with using_pandapower(f"{label}: pandapower cannot convert it"):
        unmodelled.refuse_faults(net, label)
        unmodelled.refuse_unmodelled(net, label)
        grid = _convert(copy.deepcopy(net), label)
        return _with_dc_angles(validated(grid, Source(label)))


def _convert(net: pandapowerNet, label: str) -> Grid:
    """Let pandapower build its internal PYPOWER case, and make a Grid of the energised part."""
    # The public to_ppc takes few of runpp's options, and always clips the Q of sgens.
    from pandapower.pd2ppc import _pd2ppc

    notes = apply_options(net, label)
    notes += unmodelled.element_notes(net) + branches.prepare_ratings(net)
    whole, live = _pd2ppc(net)
    bus = live["bus"][:, : col.BUS_WIDTH].real.copy()
    bus[:, col.BUS_I] = numbers = _bus_numbers(net, len(bus))

    branch = live["branch"][:, : col.BRANCH_WIDTH].real.copy()
    ends = branch[:, [col.F_BUS, col.T_BUS]].astype(int).T
    branch[:, [col.F_BUS, col.T_BUS]] = numbers[ends.T]
    branch[np.isnan(branch[:, col.RATE_A]), col.RATE_A] = 0
    branch[:, col.RATE_B : col.RATE_C + 1] = 0
    end_shunts = branches.end_shunts(net, live["branch"].real, bus, ends)
    running = live["internal"]["branch_is"]
    currents = branches.current_limits(net, whole["branch"].real)[:, running]
    tap_dependent = np.flatnonzero(branches.tap_dependent(net, len(running))[running])

    groups = running_units(net, whole["gen"].real, live["internal"]["gen_is"], bus)
    gen = np.concatenate([units.gen for units in groups])
    gen[:, col.GEN_BUS] = numbers[gen[:, col.GEN_BUS].astype(int)]
    costs, cost_notes = gencost(net, groups)
    notes += set_voltage_limits(net, groups, bus, ends) + unit_notes(groups, numbers) + cost_notes
    notes += unmodelled.unsupplied_notes(net, len(bus))
    dependence = loads.dependence(net, live["bus"].real)
    notes += loads.share_notes(net, dependence, bus, groups[-1].at)
    return Grid(
        str(net.name or label),
        float(live["baseMVA"]),
        bus,
        gen,
        branch,
        costs,
        unmodelled=tuple(notes),
        end_shunts=end_shunts,
        current_limits=currents if np.isfinite(currents).any() else None,
        tap_dependent=tuple(tap_dependent.tolist()),
        reactive_rules=reactive_rules(net, groups, len(bus)),
        dependence=dependence,
        fixed_generation=tuple(np.unique(numbers[fixed_generation(net, len(bus))]).tolist()),
    )


def _bus_numbers(net: pandapowerNet, count: int) -> np.ndarray:
    """Return the bus number of each of pandapower's bus rows.

    Fused buses take their lowest index, and helper buses numbers past the highest.
    """
    index = net.bus.index.to_numpy(np.int64)
    numbers, at = index.max() + 1 + np.arange(count), net._pd2ppc_lookups["bus"][index]
    live = (at >= 0) & (at < count)
    np.minimum.at(numbers, at[live], index[live])
    return numbers


def _with_dc_angles(grid: Grid) -> Grid:
    """Start the voltage angles from a DC power flow.

    Vector groups shift by up to 150 degrees, which a flat start does not survive.
    """
    bus = grid.bus.copy()
    unknown = np.flatnonzero(bus[:, col.BUS_TYPE] != col.REF)
    power = np.bincount(grid.gen_bus, grid.gen[:, col.PG], len(bus)) - bus[:, col.PD]
    power -= grid.as_matpower().bus[:, col.GS]
    angle = dc_angles(grid, unknown, power / grid.base_mva, np.deg2rad(bus[:, col.VA]))
    bus[unknown, col.VA] = np.rad2deg(angle[unknown])
    return replace(grid, bus=bus)


# Costs: poly_cost and pwl_cost as MATPOWER's gencost.

#: "p" or "q", the element's table, and its index.
_Priced = tuple[str, str, int]
_FREE = [col.POLYNOMIAL, 0, 0, 1, 0]


def gencost(net: pandapowerNet, groups: list[UnitTable]) -> tuple[np.ndarray | None, list[str]]:
    """Return MATPOWER's gencost, if the net has costs, and notes on the costs left out of it."""
    owners = [(units.element, index) for units in groups for index in units.table.index]
    dispatched = set(owners)
    running = {
        (element, index)
        for element in ("sgen", "load", "storage")
        for index in in_service(net[element]).index
    }
    curves: dict[_Priced, list[float]] = {}
    remarks: dict[str, list[str]] = defaultdict(list)
    for key, curve in _curves(net):
        owner, remark = key[1:], ""
        if owner in dispatched:
            if key in curves:
                remark = "is given more than once; the last counts, piecewise after polynomial."
            elif np.isnan(curve).any():
                remark = "has a missing value, or segments that do not join."
        elif owner in running:
            remark = "is left out of the objective, as its power is not dispatched."
        elif key[1] not in net or key[2] not in net[key[1]].index:
            remark = "is left out, as the net has no such element."
        if remark:
            remarks[remark].append(f"{key[1]} {key[2]}")
        curves[key] = curve
    notes = [
        f"the cost of {listing(dict.fromkeys(names))} {remark}" for remark, names in remarks.items()
    ]
    if not curves:
        return None, notes
    powers = "pq" if any(key[0] == "q" for key in curves) else "p"
    rows = [curves.get((power, *owner), _FREE) for power in powers for owner in owners]
    width = max(map(len, rows))
    return np.array([[*row, *[0] * (width - len(row))] for row in rows], float), notes


def _curves(net: pandapowerNet) -> Iterator[tuple[_Priced, list[float]]]:
    """Yield each polynomial and piecewise linear cost as a row of gencost, with what it prices."""
    for cost in net.poly_cost.itertuples():
        for power, coefficients in (
            ("p", (cost.cp2_eur_per_mw2, cost.cp1_eur_per_mw, cost.cp0_eur)),
            ("q", (cost.cq2_eur_per_mvar2, cost.cq1_eur_per_mvar, cost.cq0_eur)),
        ):
            if power == "p" or any(coefficients):
                yield (power, cost.et, cost.element), [col.POLYNOMIAL, 0, 0, 3, *coefficients]
    for cost in net.pwl_cost.itertuples():
        segments = np.array(cost.points, float).reshape(-1, 3)
        # A curve with gaps becomes NaN, which only the jobs that use costs refuse.
        joined = len(segments) and all(np.isclose(a[1], b[0]) for a, b in pairwise(segments))
        points = [segments[0, 0], segments[0, 0] * segments[0, 2]] if joined else [np.nan] * 2
        for low, high, slope in segments:
            points += [high, points[-1] + (high - low) * slope]
        curve = [col.PW_LINEAR, 0, 0, len(points) // 2, *points]
        yield (cost.power_type, cost.et, cost.element), curve


# Voltage limits: all that a net states for a bus intersect, and a fixed voltage wins.

_DEFAULT_LOW_PU, _DEFAULT_HIGH_PU = 0.9, 1.1
#: What pandapower writes into the other rows of a table once one row is given limits.
_FILL_IN_LOW_PU, _FILL_IN_HIGH_PU = 0.0, 2.0
_ROUNDING_PU = 1e-6


def set_voltage_limits(
    net: pandapowerNet, groups: list[UnitTable], bus: np.ndarray, ends: np.ndarray
) -> list[str]:
    """Fill in the limits of `bus`, which has its numbers. `ends` holds each branch's bus rows."""
    stated_low, stated_high = _stated(net, groups, len(bus))
    # A default must not contradict the one limit that is stated.
    default_low = np.where(stated_high <= _DEFAULT_LOW_PU, _FILL_IN_LOW_PU, _DEFAULT_LOW_PU)
    default_high = np.where(stated_low >= _DEFAULT_HIGH_PU, _FILL_IN_HIGH_PU, _DEFAULT_HIGH_PU)
    low = np.where(np.isnan(stated_low), default_low, stated_low)
    high = np.where(np.isnan(stated_high), default_high, stated_high)

    # The net has no word on a helper bus, so it is never tighter than the buses beside it.
    numbers = bus[:, col.BUS_I].astype(np.int64)
    helper = numbers > net.bus.index.max()
    for near, far in (ends, ends[::-1]):
        beside = helper[near] & ~helper[far]
        np.minimum.at(low, near[beside], low[far[beside]])
        np.maximum.at(high, near[beside], high[far[beside]])

    for units in groups:
        fixed = ~units.is_controllable
        low[units.at[fixed]] = high[units.at[fixed]] = units.gen[fixed, col.VG]
    bus[:, col.VMIN], bus[:, col.VMAX] = low, high
    overruled = (low < stated_low - _ROUNDING_PU) | (high > stated_high + _ROUNDING_PU)
    unlimited = ~helper & ((low == _FILL_IN_LOW_PU) | (high == _FILL_IN_HIGH_PU))
    return [
        f"bus {listing(numbers[rows])} {remark}"
        for rows, remark in (
            (overruled, "is held outside its voltage limits by a unit that is not controllable."),
            (low > high, "has voltage limits, its own and its units', that leave no voltage."),
            (
                unlimited,
                "has pandapower's fill-in voltage limit of 0 or 2 p.u., which is no limit.",
            ),
        )
        if rows.any()
    ]


def _stated(
    net: pandapowerNet, groups: list[UnitTable], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the tightest limits of each row's buses and units, NaN where there is none."""
    low, high = np.full((2, count), np.nan)
    at = net._pd2ppc_lookups["bus"][net.bus.index]
    live = (at >= 0) & (at < count)
    for tightest, tighter, name, fill_in in (
        (low, np.fmax, "min_vm_pu", _FILL_IN_LOW_PU),
        (high, np.fmin, "max_vm_pu", _FILL_IN_HIGH_PU),
    ):
        tighter.at(tightest, at[live], column(net.bus, name)[live])
        for units in groups:
            unit_limits = column(units.table, name)
            tighter.at(tightest, units.at, np.where(unit_limits == fill_in, np.nan, unit_limits))
    return low, high
