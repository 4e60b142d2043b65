"""Build the model of `power_flows` on the host. Buses keep the roles that `power_flow` gives."""

from dataclasses import replace

import numpy as np

from jaxopf.errors import InputError
from jaxopf.flow.network import Layout, QLimits, build_network
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.topology import bridges
from jaxopf.grid.units import (
    bus_total,
    shares_for_any_load,
    slack_units,
    unbounded_shares,
    with_set_q,
    with_slacks,
)
from jaxopf.grid.validate import check_for_flow
from jaxopf.model.flows import FlowModel, Inputs
from jaxopf.study.definition import MAX_BUSES


def nominal_inputs(grid: Grid) -> Inputs:
    columns = grid.bus[:, col.PD], grid.bus[:, col.QD], grid.gen[:, col.PG], grid.gen[:, col.VG]
    return Inputs(*(column[None].copy() for column in columns))


def build_flow_model(grid: Grid, hold_q_limits: bool) -> FlowModel:
    """Build the model of a batch of power flows, with PV-PQ switching if `hold_q_limits`."""
    if len(grid.bus) > MAX_BUSES:
        raise InputError(f"{grid.name} is over the limit of {MAX_BUSES:,} buses for a batch.")
    check_for_flow(grid, hold_q_limits)
    grid = with_slacks(with_set_q(grid, enforce_q_limits=False))
    kind = grid.bus[:, col.BUS_TYPE]
    buses = np.concatenate(
        [np.flatnonzero(kind == bus_type) for bus_type in (col.PQ, col.PV, col.REF)]
    )
    none = np.zeros(0, int)
    layout = Layout(buses, int((kind == col.PQ).sum()), int((kind == col.REF).sum()), none, none)
    position = layout.positions(grid)
    regulates = grid.gen_on & (kind[grid.gen_bus] != col.PQ)
    voltage_unit = np.full(len(buses), regulates.argmax(), np.int32)
    voltage_unit[position[grid.gen_bus[regulates]]] = np.flatnonzero(
        regulates
    )  # a bus's last unit wins
    set_q, shares = (
        np.where(grid.gen_on & ~regulates, grid.gen[:, col.QG], 0.0),
        shares_for_any_load(grid),
    )
    network = build_network(grid, layout, kind != col.PQ)
    if hold_q_limits:
        network = replace(network, q_limits=_q_limits(grid, layout, regulates))
    return FlowModel(
        network=network,
        base_mva=np.float64(grid.base_mva),
        nominal=nominal_inputs(grid),
        bus_row=buses.astype(np.int32),
        voltage_unit=voltage_unit,
        table_bus=position,
        table_bus_on=grid.bus_on,
        unit_bus=position[grid.gen_bus],
        unit_on=grid.gen_on,
        is_slack=np.isin(np.arange(len(grid.gen)), slack_units(grid)),
        q_offset=np.where(regulates, shares.offset_mvar, set_q),
        q_fraction=np.where(regulates, shares.fraction, 0.0),
        set_q_mvar=bus_total(grid, set_q)[buses, None],
        splits=np.isin(np.arange(1 + len(grid.branch)), bridges(grid) + 1),
        q_ranges=unbounded_shares(grid),
    )


def _q_limits(grid: Grid, layout: Layout, regulates: np.ndarray) -> QLimits:
    """Return the Q limits in p.u. of the PV and slack buses, summed over their units."""
    first, every = layout.n_magnitudes, np.arange(len(layout.buses), dtype=np.int32)
    low, high = (
        bus_total(grid, np.where(regulates, grid.gen[:, side], 0.0))[layout.buses[first:], None]
        for side in (col.QMIN, col.QMAX)
    )
    return QLimits(every[first:], (every - first).clip(0), *np.divide([low, high], grid.base_mva))
