"""Write controls and a solved state back into a grid's tables."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.model.verdict import Verdict
from jaxopf.study.definition import Study


def with_controls(study: Study, x: np.ndarray, outages: Iterable[int] = ()) -> Grid:
    """Return the grid whose plain power flow is that of these controls."""
    grid, structure = study.grid, study.structure
    bus, gen, branch = grid.bus.copy(), grid.gen.copy(), grid.branch.copy()
    pg, vg, tap, shunt = structure.split(x * structure.engineering_scale(grid))
    bus[grid.bus_on, col.BUS_TYPE] = col.PQ
    bus[grid.gen_bus[grid.gen_on], col.BUS_TYPE] = col.PV
    bus[grid.gen_bus[structure.slack_units], col.BUS_TYPE] = col.REF
    bus[structure.vg_buses, col.VM] = vg
    gen[structure.pg_units, col.PG] = pg
    gen[grid.gen_on, col.VG] = bus[grid.gen_bus[grid.gen_on], col.VM]
    branch[structure.layout.tap_branches, col.TAP] = tap
    branch[list(outages), col.BR_STATUS] = 0
    if study.model.compensators_inject:
        bus[structure.compensator_buses, col.QD] -= shunt
    else:
        bus[structure.compensator_buses, col.BS] += shunt
    return replace(grid, bus=bus, gen=gen, branch=branch)


def solved(study: Study, verdict: Verdict) -> Grid:
    """Also fill in the base case's voltages and generator outputs."""
    grid = with_controls(study, verdict.x)
    voltage = verdict.voltage.re[:, 0] + 1j * verdict.voltage.im[:, 0]
    buses = study.structure.layout.buses
    grid.bus[buses, col.VM], grid.bus[buses, col.VA] = np.abs(voltage), np.angle(voltage, deg=True)
    grid.gen[:, col.PG], grid.gen[:, col.QG] = (
        verdict.pg * grid.base_mva,
        verdict.qg * grid.base_mva,
    )
    return grid
