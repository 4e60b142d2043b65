"""Apply a study's added units, loads, limits and outages to its grid."""

from dataclasses import replace

import numpy as np

from jaxopf.errors import InputError
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.validate import gencost_fault
from jaxopf.study.controls.compensators import without_replaced_shunts
from jaxopf.study.controls.switches import with_switches_closed
from jaxopf.study.keys.loads import with_loads
from jaxopf.study.keys.rows import bus_rows, split_reason, table_rows
from jaxopf.study.keys.spec import Generator, Spec


def with_added_units(grid: Grid, spec: Spec) -> Grid:
    """Append the generator rows that name a bus. Their cost rows are 0, as the study has those."""
    for row, unit in sorted(spec.generator.items()):
        if unit.bus is None:
            continue
        place, count = f"generator.{row}", len(grid.gen)
        if row <= count and grid.gen[row - 1, col.GEN_BUS] == unit.bus:
            continue
        if row != count + 1:
            raise InputError(
                f"{place}.bus: a unit is added as the next free row, which is {count + 1}."
            )
        if unit.qg_mvar is None or (unit.pg_mw is None and not unit.renewable):
            raise InputError(f"{place}: an added unit needs the ranges pg_mw and qg_mvar.")
        (at,) = bus_rows(grid, [unit.bus], f"{place}.bus")
        bus, gen = grid.bus.copy(), np.pad(grid.gen, [(0, 1), (0, 0)])
        setpoints = grid.gen[grid.gen_on & (grid.gen_bus == at), col.VG]
        gen[-1, [col.GEN_BUS, col.MBASE, col.GEN_STATUS]] = unit.bus, grid.base_mva, 1
        gen[-1, col.VG] = setpoints[-1] if len(setpoints) else bus[at, col.VM] or 1.0
        bus[at, col.BUS_TYPE] = max(bus[at, col.BUS_TYPE], col.PV)
        gencost, rules = grid.gencost, grid.reactive_rules
        if gencost is not None and not gencost_fault(grid):
            free = np.zeros(gencost.shape[1])
            free[[col.MODEL, col.NCOST]] = col.POLYNOMIAL, min(1, len(free) - col.COST)
            gencost = np.insert(gencost, np.arange(count, len(gencost) + 1, count), free, axis=0)
        if rules is not None:
            keeps_q, change = (
                np.pad(part, (0, 1)) for part in (rules.keeps_q, rules.qg_change_mvar)
            )
            rules = replace(rules, keeps_q=keeps_q, qg_change_mvar=change)
        grid = replace(grid, bus=bus, gen=gen, gencost=gencost, reactive_rules=rules)
    return grid


def _p_range(unit: Generator, place: str) -> tuple[float, float] | None:
    """Return a unit's P range as the study states it, or None.

    A renewable's is up to its rating.
    """
    stated = (unit.pg_mw, unit.pg_mw) if isinstance(unit.pg_mw, float | int) else unit.pg_mw
    if not (source := unit.renewable):
        return stated
    if unit.wind and unit.solar:
        raise InputError(f"{place}: give wind or solar, not both.")
    if unit.wind and not unit.wind.cut_in < unit.wind.rated_speed <= unit.wind.cut_out:
        raise InputError(
            f"{place}.wind: the speeds must rise from cut_in to rated_speed and cut_out."
        )
    if stated and (stated[0] < 0 or stated[1] > source.rating_mw):
        raise InputError(
            f"{place}.pg_mw must lie between 0 and the rating, {source.rating_mw:g} MW."
        )
    return stated or (0.0, source.rating_mw)


def for_optimizing(grid: Grid, spec: Spec) -> Grid:
    """Return the overlaid grid with all switches closed, and without any replaced shunts."""
    return without_replaced_shunts(with_switches_closed(overlaid(grid, spec), spec), spec)


def overlaid(grid: Grid, spec: Spec) -> Grid:
    """Return the grid with a study's added units, loads, limits and outages applied."""
    grid = with_loads(with_added_units(grid, spec), spec.loads, spec.bus)
    bus, gen, branch = grid.bus.copy(), grid.gen.copy(), grid.branch.copy()
    units = table_rows(spec.generator, gen, "generator")
    sources = (unit.renewable for unit in spec.generator.values())
    gen[units[[s is not None and not s.rating_mw for s in sources]], col.GEN_STATUS] = 0
    runs = grid.gen_on & (gen[:, col.GEN_STATUS] > 0)
    has_unit = np.isin(np.arange(len(bus)), grid.gen_bus[runs])
    for limits, buses in ((spec.limits.load_vm_pu, ~has_unit), (spec.limits.gen_vm_pu, has_unit)):
        if limits:
            bus[buses, col.VMIN], bus[buses, col.VMAX] = limits
    for row, node in zip(bus_rows(grid, spec.bus, "bus"), spec.bus.values(), strict=True):
        if node.vm_pu:
            bus[row, [col.VMIN, col.VMAX]] = node.vm_pu
    for row, unit in zip(units, spec.generator.values(), strict=True):
        if p_range := _p_range(unit, f"generator.{row + 1}"):
            gen[row, [col.PMIN, col.PMAX]] = p_range
            # A range alone must leave Pg as it is, or the digests in stored sweeps would not match.
            if unit.bus is not None or unit.renewable or not isinstance(unit.pg_mw, tuple):
                gen[row, col.PG] = np.clip(gen[row, col.PG], *p_range)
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
    if reason := split_reason(with_switches_closed(grid, spec), outages):
        raise InputError(f"outages: {reason}.")
    branch[outages, col.BR_STATUS] = 0
    tap_range = None if "ratio" in spec.taps.model_fields_set else grid.tap_range
    return replace(grid, bus=bus, gen=gen, branch=branch, tap_range=tap_range)
