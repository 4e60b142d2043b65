"""Write controls and a solved state back into a grid's tables.

A stacked grid has all periods as one grid, in which each is an island. Whatever the host does to a
grid it can so do to a year of them, with no loop. Each table holds period after period, and buses
are numbered by their rows.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from jaxopf.grid import columns as col
from jaxopf.grid.loads import LOAD, parts_of, with_loads_as_drawn
from jaxopf.grid.tables import Dependence, Grid
from jaxopf.model.controls import FlowInput
from jaxopf.model.verdict import Verdict
from jaxopf.study.definition import Study
from jaxopf.study.solved.sources import feeds

#: The column of the bus table that each input of the flow changes, and the sign.
_FED = {
    FlowInput.ACTIVE: (col.PD, -1),
    FlowInput.REACTIVE: (col.QD, -1),
    FlowInput.SUSCEPTANCE: (col.BS, 1),
}


def with_controls(
    study: Study,
    x: np.ndarray,
    outages: Iterable[int] = (),
    with_devices: bool = True,
    period: int = 0,
) -> Grid:
    """Return the grid whose ordinary power flow is that of these controls."""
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
    for placed, (kind, placement) in zip(study.model.placed, structure.placements, strict=True):
        if placed.share is not None:
            values[kind.key][placement.controls] *= float(placed.share[0, period])
    for kind in structure.kinds:
        if with_devices or kind.flow_input != FlowInput.PLACED:
            kind.write(grid, values)
    return grid


def solved(study: Study, verdict: Verdict) -> Grid:
    """Return the grid with a verdict's controls, and the state of its base case or first period.

    Loads are as they are drawn. If the flow failed, slack P and load voltages are NaN.
    """
    grid = with_controls(study, verdict.x)
    pg, qg = (power.reshape(len(power), -1)[:, 0] for power in (verdict.pg, verdict.qg))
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


def by_period(study: Study, table: np.ndarray) -> np.ndarray:
    """View a stacked table or column with a first axis over the periods, if there are any."""
    count = study.structure.n_periods
    return table.reshape(count, len(table) // count, *table.shape[1:]) if count else table


def stacked_with_controls(study: Study, x: np.ndarray, with_devices: bool = True) -> Grid:
    """Return the stacked grid of all periods with these controls, as `with_controls` does one."""
    first = with_controls(study, x, with_devices=with_devices)
    if (timeline := study.timeline) is None:
        return first
    old, structure, loads = study.grid, study.structure, timeline.loads(study.grid)
    grid = _repeated(first, timeline.count, loads)
    bus, gen, branch = (by_period(study, table) for table in (grid.bus, grid.gen, grid.branch))
    bus[..., LOAD], bus[..., col.BS] = loads, old.bus[:, col.BS]
    for feed in feeds(study, x):
        if with_devices or feed.kind.flow_input != FlowInput.PLACED:
            column, sign = _FED[feed.flow_input]
            np.add.at(bus[..., column].T, feed.rows, sign * feed.amounts.T)
    limits, fixed = timeline.p_limits(old), structure.dispatch.fixed_units
    gen[..., [col.PMIN, col.PMAX]] = limits
    gen[:, fixed, col.PG] = structure.dispatch.fixed_mw(old, limits)[:, fixed]
    for kind, values in structure.by_kind(x * structure.engineering_scale(old)):
        if kind is structure.dispatch:
            gen[:, kind.rows, col.PG] = values
        elif kind.flow_input == FlowInput.MAGNITUDE:
            bus[:, kind.rows, col.VM] = values
            gen[:, old.gen_on, col.VG] = bus[:, old.gen_bus[old.gen_on], col.VM]
        elif kind.flow_input == FlowInput.RATIO:
            branch[:, kind.rows, col.TAP] = values
    return grid


def _repeated(one: Grid, count: int, nominal_loads: np.ndarray) -> Grid:
    """Stack so many copies of a grid as islands, with their buses renumbered."""
    bus, gen, branch = (np.tile(table, (count, 1)) for table in (one.bus, one.gen, one.branch))
    starts = 1 + len(one.bus) * np.arange(count)[:, None]
    bus[:, col.BUS_I] = 1 + np.arange(len(bus))
    gen[:, col.GEN_BUS] = (starts + one.gen_bus).ravel()
    branch[:, col.F_BUS] = (starts + one.from_bus).ravel()
    branch[:, col.T_BUS] = (starts + one.to_bus).ravel()
    grid = Grid(one.name, one.base_mva, bus, gen, branch)
    if one.dependence:
        law = Dependence(*np.tile(parts_of(one), (count, 1)))
        grid = replace(grid, dependence=replace(law, nominal=nominal_loads.reshape(-1, 2)))
    return replace(
        grid,
        end_shunts=None if one.end_shunts is None else np.tile(one.end_shunts, count),
        current_limits=None if one.current_limits is None else np.tile(one.current_limits, count),
    )


def in_pieces(study: Study, stacked: Grid, most_buses: int) -> Iterator[Grid]:
    """Yield views of a stacked grid with up to `most_buses` each, and at least one period."""
    count, step = study.structure.n_periods, max(1, most_buses // len(study.grid.bus))
    if count <= step:
        yield stacked
        return

    def part(table: np.ndarray, start: int) -> np.ndarray:
        rows = len(table) // count
        return table[start * rows : (start + step) * rows]

    law, shunts = stacked.dependence, stacked.end_shunts
    for start in range(0, count, step):
        bus, gen, branch = (
            part(array, start) for array in (stacked.bus, stacked.gen, stacked.branch)
        )
        yield Grid(
            stacked.name,
            stacked.base_mva,
            bus,
            gen,
            branch,
            end_shunts=None if shunts is None else part(shunts.T, start).T,
            dependence=law and Dependence(*(part(array, start) for array in vars(law).values())),
        )


def stacked_solved(study: Study, verdict: Verdict) -> Grid:
    """Return the stacked grid of all periods with a verdict's state, as `solved` does one."""
    if study.timeline is None:
        return solved(study, verdict)
    grid, buses = stacked_with_controls(study, verdict.x), study.structure.layout.buses
    bus, gen = by_period(study, grid.bus), by_period(study, grid.gen)
    voltage = np.where(verdict.converged, verdict.voltage.re + 1j * verdict.voltage.im, np.nan).T
    is_load = bus[:, buses, col.BUS_TYPE] == col.PQ
    bus[:, buses, col.VM] = np.where(is_load, np.abs(voltage), bus[:, buses, col.VM])
    bus[:, buses, col.VA] = np.angle(voltage, deg=True)
    gen[..., col.PG], gen[..., col.QG] = verdict.pg.T * grid.base_mva, verdict.qg.T * grid.base_mva
    gen[np.flatnonzero(~verdict.converged)[:, None], study.structure.slack_units, col.PG] = np.nan
    return with_loads_as_drawn(grid, grid.bus[:, col.VM])


def drawn_loads(study: Study, vm_pu: np.ndarray) -> np.ndarray:
    """Return [rows, 2] loads as drawn at a stacked grid's voltages, with no device subtracted."""
    grid = study.grid
    if timeline := study.timeline:
        loads = timeline.loads(grid)
        if grid.dependence is None:
            return loads.reshape(-1, 2)
        grid = _repeated(grid, timeline.count, loads)
        grid.bus[:, LOAD] = loads.reshape(-1, 2)
    return with_loads_as_drawn(grid, vm_pu).bus[:, LOAD]


def case_matrices(study: Study, stacked: Grid) -> dict[str, np.ndarray]:
    """Return each period's MATPOWER tables, as [periods, rows, columns]."""
    old, matpower, timeline = study.grid, stacked.as_matpower(), study.timeline
    assert timeline is not None
    numbers = {"bus": [col.BUS_I], "gen": [col.GEN_BUS], "branch": [col.F_BUS, col.T_BUS]}
    cases = {name: by_period(study, getattr(matpower, name)).copy() for name in numbers}
    for name, columns in numbers.items():
        cases[name][..., columns] = getattr(old, name)[:, columns]
    if (first := timeline.grid_in(old, 0).gencost) is not None and first is not old.gencost:
        cases["gencost"] = np.repeat(first[None], timeline.count, axis=0)
        for row, prices in timeline.price.items():
            cases["gencost"][:, row, col.COST + int(first[row, col.NCOST]) - 2] = prices
    return cases
