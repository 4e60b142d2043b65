"""The study that one scenario stands for, as if its changes had been made in the case file."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from jaxopf.errors import listing
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.topology import islands
from jaxopf.jobs.sweeps.plan import Scenario
from jaxopf.study.controls.switches import Switches
from jaxopf.study.definition import Study
from jaxopf.study.keys.rows import split_reason
from jaxopf.study.keys.spec import Spec
from jaxopf.study.overlay import for_optimizing
from jaxopf.study.structure import Structure, build_structure

#: Scenarios that share a grid lie side by side, or recur with the hours of a day.
_GRIDS_KEPT = 32


class ScenarioStudies:
    """Builds what an outage, an availability or an objective needs once for all its loads."""

    def __init__(self, study: Study, stoppable: np.ndarray) -> None:
        self._study, self._stoppable = study, stoppable
        self._split_reason = lru_cache(_GRIDS_KEPT)(self._find_split_reason)
        self._varied = lru_cache(_GRIDS_KEPT)(self._build_varied)
        self._weighted = lru_cache(_GRIDS_KEPT)(self._build_weighted)

    def but_for_loads(self, scenario: Scenario) -> Study | str:
        """Return what `study_or_reason` does, with the loads of the whole sweep's study."""
        shares = None if scenario.available is None else tuple(scenario.available.tolist())
        return self._weighted(scenario.outage, shares, tuple(scenario.weights.items()))

    def study_or_reason(self, scenario: Scenario) -> Study | str:
        """Return the scenario's study, or why part of its grid has no supply."""
        if isinstance(shared := self.but_for_loads(scenario), str):
            return shared
        if shared.timeline and scenario.factors is not None:
            timeline = shared.timeline.scaled(scenario.factors)
            shared = replace(shared, structure=replace(shared.structure, timeline=timeline))
        return shared.with_load(scenario.load)

    def _build_weighted(
        self, outage: int, shares: tuple[float, ...] | None, weights: tuple[tuple[str, float], ...]
    ) -> Study | str:
        varied = self._varied(outage, shares)
        return varied if isinstance(varied, str) else varied.weighted(dict(weights))

    def _build_varied(self, outage: int, shares: tuple[float, ...] | None) -> Study | str:
        """Return the study under an outage and availabilities, or why a bus has no supply."""
        study = self._study
        if outage and (reason := self._split_reason(outage - 1)):
            return reason
        available = np.ones(len(study.grid.gen)) if shares is None else np.array(shares)
        structure, runs = study.structure, available > 0
        # Wind and sun derate units anew in each row. A new slack goes by the derated ranges.
        if (available != runs).any() and runs[structure.slack_units].all():
            at_full = self._varied(outage, tuple(runs.astype(float).tolist()))
            if not isinstance(at_full, str):
                derated = at_full.with_p_limits(_derated(at_full.grid.gen, study.spec, available))
                return derated.with_ratings(_ratings(study.spec, available))
        grid = _changed_grid(study, outage, available)
        if not grid.gen_on[structure.slack_units].all():
            island = islands(grid)
            if (dark := grid.bus_on & ~np.isin(island, island[grid.gen_bus[grid.gen_on]])).any():
                return f"no unit is running to supply bus {listing(grid.bus_numbers[dark])}"
            structure = _with_new_slack(study, grid, self._stoppable)
        return study.varied(grid, structure).with_ratings(_ratings(study.spec, available))

    def _find_split_reason(self, lost: int) -> str:
        """Say how losing this branch, alone or with a secured outage, islands the grid, if so."""
        for kind in self._study.structure.kinds:
            if isinstance(kind, Switches):  # they may feed the rest another way
                parted = kind.unfed(self._study.grid, np.array([lost]))
                return (
                    f"losing branch row {lost + 1} cuts off bus {listing(parted)}"
                    if len(parted)
                    else ""
                )
        pairs = ([lost, row] for row in self._study.structure.secured if row != lost)
        reasons = (split_reason(self._study.grid, outages) for outages in ([lost], *pairs))
        return next(filter(None, reasons), "")


def _changed_grid(study: Study, outage: int, available: np.ndarray) -> Grid:
    grid = study.grid
    if not available.all():
        # The study's voltage limits go by which buses have a running unit.
        grid = for_optimizing(_without_units(study.case, available == 0), study.spec)
    branch = grid.branch.copy()
    if outage:
        branch[outage - 1, col.BR_STATUS] = 0
    return replace(grid, gen=_derated(grid.gen, study.spec, available), branch=branch)


def _ratings(spec: Spec, available: np.ndarray) -> dict[int, float]:
    """Return the ratings of the wind and solar units that run derated, by their rows from 1."""
    return {
        row: unit.renewable.rating_mw * float(available[row - 1])
        for row, unit in spec.generator.items()
        if unit.renewable and 0 < available[row - 1] < 1
    }


def _derated(gen: np.ndarray, spec: Spec, available: np.ndarray) -> np.ndarray:
    gen, most = gen.copy(), gen[:, col.PMAX]
    gen[:, col.PMAX] *= np.where(available > 0, available, 1.0)
    for row, rating in _ratings(spec, available).items():
        gen[row - 1, col.PMAX] = min(most[row - 1], rating)
    gen[:, col.PMIN] = np.minimum(gen[:, col.PMIN], gen[:, col.PMAX])
    return gen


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
