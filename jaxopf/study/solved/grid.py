"""Write controls and a solved state back into a grid's tables."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jaxopf.grid import columns as col
from jaxopf.grid.loads import LOAD, with_loads_as_drawn
from jaxopf.grid.tables import Grid
from jaxopf.model.controls import Port
from jaxopf.model.verdict import Verdict
from jaxopf.study.definition import Study


def with_controls(
    study: Study,
    x: np.ndarray,
    outages: Iterable[int] = (),
    with_devices: bool = True,
    period: int = 0,
) -> Grid:
    """Return the grid whose plain power flow is that of these controls."""
    structure, timeline = study.structure, study.timeline
    old = timeline.grid_in(study.grid, period) if timeline else study.grid
    grid = replace(old, bus=old.bus.copy(), gen=old.gen.copy(), branch=old.branch.copy())
    if old.dependence:  # devices are subtracted from the loads, and do not follow the voltage
        grid = replace(grid, dependence=replace(old.dependence, nominal=old.bus[:, LOAD]))
    grid.bus[old.bus_on, col.BUS_TYPE] = col.PQ
    grid.bus[old.gen_bus[old.gen_on], col.BUS_TYPE] = col.PV
    grid.bus[old.gen_bus[structure.slack_units], col.BUS_TYPE] = col.REF
    grid.branch[list(outages), col.BR_STATUS] = 0
    values = structure.values(old, x, period)
    for placed, (kind, own) in zip(study.model.placed, structure.placements, strict=True):
        if placed.share is not None:
            values[kind.key][own.controls] *= float(placed.share[0, period])
    for kind in structure.kinds:
        if with_devices or kind.port != Port.PLACED:
            kind.write(grid, values)
    return grid


def solved(study: Study, verdict: Verdict) -> Grid:
    """Also fill in the state of the base case or first period, and the loads as they are drawn.

    If its flow failed, slack P and load voltages are NaN.
    """
    grid = with_controls(study, verdict.x)
    pg, qg = (own.reshape(len(own), -1)[:, 0] for own in (verdict.pg, verdict.qg))
    grid.gen[:, col.PG] = pg * grid.base_mva
    is_load = grid.bus[:, col.BUS_TYPE] == col.PQ
    if not verdict.converged[0]:
        grid.bus[is_load, col.VM] = np.nan
        grid.gen[study.structure.slack_units, col.PG] = np.nan
        return grid
    voltage = verdict.voltage.re[:, 0] + 1j * verdict.voltage.im[:, 0]
    buses = study.structure.layout.buses
    grid.bus[buses, col.VM] = np.where(is_load[buses], np.abs(voltage), grid.bus[buses, col.VM])
    grid.bus[buses, col.VA] = np.angle(voltage, deg=True)
    grid.gen[:, col.QG] = qg * grid.base_mva
    return with_loads_as_drawn(grid, grid.bus[:, col.VM])
