"""Apply a study's limits and outages to its grid."""

from dataclasses import replace

import numpy as np

from jaxopf.errors import InputError
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.study.rows import bus_rows, split_reason, table_rows
from jaxopf.study.spec import Spec


def overlaid(grid: Grid, spec: Spec) -> Grid:
    bus, gen, branch = grid.bus.copy(), grid.gen.copy(), grid.branch.copy()
    has_unit = np.isin(np.arange(len(bus)), grid.gen_bus[grid.gen_on])
    for limits, buses in ((spec.limits.load_vm_pu, ~has_unit), (spec.limits.gen_vm_pu, has_unit)):
        if limits:
            bus[buses, col.VMIN], bus[buses, col.VMAX] = limits
    for row, node in zip(bus_rows(grid, spec.bus, "bus"), spec.bus.values(), strict=True):
        if node.vm_pu:
            bus[row, [col.VMIN, col.VMAX]] = node.vm_pu
    units = table_rows(spec.generator, gen, "generator")
    for row, unit in zip(units, spec.generator.values(), strict=True):
        if unit.pg_mw:
            gen[row, [col.PMIN, col.PMAX]] = unit.pg_mw
        if unit.qg_mvar:
            gen[row, [col.QMIN, col.QMAX]] = unit.qg_mvar
    for row, line in zip(
        table_rows(spec.branch, branch, "branch"), spec.branch.values(), strict=True
    ):
        if line.rate_mva is not None:
            branch[row, col.RATE_A] = line.rate_mva
            if grid.current_limits is not None:
                others = np.arange(len(branch)) != row
                grid = replace(grid, current_limits=np.where(others, grid.current_limits, np.inf))
        if line.angle_deg:
            branch[row, [col.ANGMIN, col.ANGMAX]] = line.angle_deg
    outages = table_rows(spec.outages, branch, "outages")
    if reason := split_reason(grid, outages):
        raise InputError(f"outages: {reason}.")
    branch[outages, col.BR_STATUS] = 0
    tap_range = None if "ratio" in spec.taps.model_fields_set else grid.tap_range
    return replace(grid, bus=bus, gen=gen, branch=branch, tap_range=tap_range)
