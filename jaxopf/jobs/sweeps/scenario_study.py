"""The study that one scenario stands for, as if its changes had been made in the case file."""

from dataclasses import replace

import numpy as np

from jaxopf.errors import listing
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.topology import islands
from jaxopf.jobs.sweeps.plan import Scenario
from jaxopf.study.definition import Study
from jaxopf.study.overlay import overlaid
from jaxopf.study.rows import split_reason
from jaxopf.study.structure import Structure, build_structure


def study_or_reason(study: Study, scenario: Scenario, stoppable: np.ndarray) -> Study | str:
    """Return the scenario's study, or why part of its grid has no supply."""
    if scenario.outage:
        lost = scenario.outage - 1
        for outages in ([lost], *([lost, row] for row in study.structure.secured if row != lost)):
            if reason := split_reason(study.grid, outages):
                return reason
    grid, structure = _changed_grid(study, scenario), study.structure
    if not grid.gen_on[structure.slack_units].all():
        island = islands(grid)
        if (dark := grid.bus_on & ~np.isin(island, island[grid.gen_bus[grid.gen_on]])).any():
            return f"no unit is running to supply bus {listing(grid.bus_numbers[dark])}"
        structure = _with_new_slack(study, grid, stoppable)
    return study.varied(grid, structure, scenario.weights)


def _changed_grid(study: Study, scenario: Scenario) -> Grid:
    grid, available = study.grid, scenario.available
    if available is not None and not available.all():
        # The study's voltage limits go by which buses have a running unit.
        grid = overlaid(_without_units(study.case, available == 0), study.spec)
    bus, gen, branch = grid.bus.copy(), grid.gen.copy(), grid.branch.copy()
    bus[:, [col.PD, col.QD]] = scenario.load
    if available is not None:
        gen[:, col.PMAX] *= np.where(available > 0, available, 1.0)
        gen[:, col.PMIN] = np.minimum(gen[:, col.PMIN], gen[:, col.PMAX])
    if scenario.outage:
        branch[scenario.outage - 1, col.BR_STATUS] = 0
    return replace(grid, bus=bus, gen=gen, branch=branch)


def _without_units(grid: Grid, stopped: np.ndarray) -> Grid:
    gen = grid.gen.copy()
    gen[stopped, col.GEN_STATUS] = 0
    return replace(grid, gen=gen)


def _with_new_slack(study: Study, grid: Grid, stoppable: np.ndarray) -> Structure:
    """Take the slacks that `grid` would get on its own.

    Stopped units at other buses stay as idle controls, so that scenarios with the same slacks
    share a compile. Taps and secured outages stay those of the whole sweep.
    """
    chosen = build_structure(replace(study.grid, gen=grid.gen), study.spec).slack_units
    slack_buses = grid.gen_bus[np.r_[chosen, study.structure.slack_units]]
    bus = study.grid.bus.copy()
    bus[bus[:, col.BUS_TYPE] == col.REF, col.BUS_TYPE] = col.PV
    bus[grid.gen_bus[chosen], col.BUS_TYPE] = col.REF
    template = _without_units(
        replace(study.grid, bus=bus), ~grid.gen_on & np.isin(grid.gen_bus, slack_buses)
    )
    return build_structure(template, study.spec, stoppable)
