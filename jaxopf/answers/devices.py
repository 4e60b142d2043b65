"""The placed devices and open switches of a point, and the grid as it would be without them."""

from dataclasses import replace

import numpy as np

from jaxopf.answers.content import Before, PlacedDevice
from jaxopf.answers.tables import Columns, state_tables
from jaxopf.grid import columns as col
from jaxopf.grid.titles import branch_title
from jaxopf.study.definition import Study
from jaxopf.study.solved.grid import by_period, in_pieces, stacked_with_controls

#: In one factorisation of periods side by side. Memory grows with it, and speed does not.
_BUSES_AT_ONCE = 20_000


def placed_devices(study: Study, x: np.ndarray) -> list[PlacedDevice] | None:
    """List a point's placed devices and open switches, or return None if the study has none."""
    if not study.model.placed:
        return None
    grid, values = study.grid, study.structure.values(study.grid, x)
    devices = [device for kind in study.structure.kinds for device in kind.devices(values)]
    has_groups = any(device.group for device in devices)
    return [
        PlacedDevice(
            kind=device.kind,
            at=f"bus {device.site}" if device.is_at_bus else branch_title(grid, device.site - 1),
            bus=device.site if device.is_at_bus else None,
            branch=None if device.is_at_bus else device.site,
            size=device.size,
            unit=device.unit,
            q_mvar=device.q_mvar,
            power_factor=device.power_factor,
            energy_mwh=device.energy_mwh,
            group=(device.group or 1) if has_groups else None,
        )
        for device in devices
    ]


def show_as_generation(study: Study, x: np.ndarray, bus: Columns) -> None:
    """Add placed generators to a bus table's generation.

    A solved case subtracts placed generators from the load, and a result's table does not.
    """
    grid = study.grid
    for device in placed_devices(study, x) or ():
        if np.isfinite(device.q_mvar):
            row = grid.bus_rows(np.array(device.bus))
            bus["pg_mw"][row] += device.size
            bus["qg_mvar"][row] += device.q_mvar


def before(study: Study, x: np.ndarray) -> Before | None:
    """Solve the grid with no placed device, for its loss and voltages. None if that fails.

    It has the same other controls, and the switches as the case has them.
    """
    from jaxopf.flow import pivoting  # slow to import

    grid = stacked_with_controls(study, x, with_devices=False)
    by_period(study, grid.branch)[..., col.BR_STATUS] = study.grid_as_given.branch[:, col.BR_STATUS]
    grid = replace(grid)  # it may have cached the statuses
    for piece in in_pieces(study, grid, _BUSES_AT_ONCE):
        flow = pivoting.newton(piece, *pivoting.schedule(piece))
        if not flow.converged:
            return None
        piece.bus[:, col.VM] = np.abs(flow.voltage)
        piece.bus[:, col.VA] = np.angle(flow.voltage, deg=True)
    tables = state_tables(grid)
    loss_mw = by_period(study, tables["branch"]["loss_mw"]).sum(-1)
    vm_pu = by_period(study, tables["bus"]["vm_pu"])
    if (timeline := study.timeline) is None:
        return Before(loss_mw=float(loss_mw), vm_pu=vm_pu)
    total = float(timeline.counted_hours @ loss_mw)
    if timeline.are_scenarios:
        return Before(loss_mw=total, vm_pu=vm_pu)
    return Before(loss_mw=total / timeline.counted_hours.sum(), vm_pu=vm_pu, loss_mwh=total)
