"""Assemble a Grid from the network that `runpp` would solve."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxopf.flow.pivoting import dc_angles
from jaxopf.grid import columns as col
from jaxopf.grid.source import Source
from jaxopf.grid.tables import Grid
from jaxopf.grid.validate import validated
from jaxopf.io.cases.pandapower import branches, loads, unmodelled
from jaxopf.io.cases.pandapower.costs import gencost
from jaxopf.io.cases.pandapower.library import using_pandapower
from jaxopf.io.cases.pandapower.options import apply_options
from jaxopf.io.cases.pandapower.units import (
    fixed_generation,
    reactive_rules,
    running_units,
    unit_notes,
)
from jaxopf.io.cases.pandapower.voltages import set_voltage_limits

if TYPE_CHECKING:
    from pandapower.auxiliary import pandapowerNet


def grid_from_net(net: pandapowerNet, label: str = "pandapower net") -> Grid:
    """Convert a net, keeping its bus indices as bus numbers."""
    with using_pandapower(f"{label}: pandapower cannot convert it"):
        unmodelled.refuse_faults(net, label)
        unmodelled.refuse_unmodelled(net, label)
        grid = _convert(copy.deepcopy(net), label)
        return _with_dc_angles(validated(grid, Source(label)))


def _convert(net: pandapowerNet, label: str) -> Grid:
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
    """Fused buses take their lowest index, and helper buses numbers past the highest."""
    index = net.bus.index.to_numpy(np.int64)
    numbers, at = index.max() + 1 + np.arange(count), net._pd2ppc_lookups["bus"][index]
    live = (at >= 0) & (at < count)
    np.minimum.at(numbers, at[live], index[live])
    return numbers


def _with_dc_angles(grid: Grid) -> Grid:
    """Vector groups shift by up to 150 degrees, which a flat start does not survive."""
    bus = grid.bus.copy()
    unknown = np.flatnonzero(bus[:, col.BUS_TYPE] != col.REF)
    power = np.bincount(grid.gen_bus, grid.gen[:, col.PG], len(bus)) - bus[:, col.PD]
    power -= grid.as_matpower().bus[:, col.GS]
    angle = dc_angles(grid, unknown, power / grid.base_mva, np.deg2rad(bus[:, col.VA]))
    bus[unknown, col.VA] = np.rad2deg(angle[unknown])
    return replace(grid, bus=bus)
