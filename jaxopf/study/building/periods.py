"""Extend the model of one instant over a study's periods, for a multi-period OPF."""

from dataclasses import replace

import numpy as np

from jaxopf.algebra.phasor import Phasor
from jaxopf.grid.tables import Grid
from jaxopf.model.controls import Cone, Controls, Periods, Steps, Zones
from jaxopf.model.costs import Curves
from jaxopf.model.model import ENERGY, RAMP, Band, Model, Unmoved
from jaxopf.study.building.links import build_ramps, build_storage
from jaxopf.study.building.ranges import outside_zones
from jaxopf.study.keys.spec import Spec
from jaxopf.study.structure import Structure
from jaxopf.study.timeline import Timeline


def over_periods(model: Model, grid: Grid, spec: Spec, structure: Structure) -> Model:
    """Return the multi-period model: controls, limits and loads by period, ramps and storage."""
    timeline, place, base = structure.timeline, structure.place, grid.base_mva
    assert timeline is not None
    limits_mw, fixed = timeline.p_limits(grid), structure.dispatch.fixed_units
    fixed_pu = structure.dispatch.fixed_mw(grid, limits_mw) / base
    p_limits = np.where(grid.gen_on[:, None], limits_mw, 0.0) / base
    p_limits[:, fixed] = fixed_pu[:, fixed, None]
    source = np.unique(place, return_index=True)[1].astype(np.int32)
    zones = _zones(model.controls.zones, place)
    limits, box = (
        outside_zones(zones, _derated(sides, structure, p_limits).reshape(-1, 2)[source])
        for sides in (model.control_limits, model.controls[:2])
    )
    bands = {
        group: _band(*(np.repeat(side, timeline.count, 1) for side in band[:2]))
        for group, band in model.bands.items()
    }
    bands["control"] = _band(*(side[place] for side in limits))
    bands["slack_p"] = _band(*p_limits[:, structure.slack_units].T)

    p_limits[:, structure.pg_units] = np.stack(limits, 1)[place[: len(structure.pg_units)].T]
    ramps, steps = build_ramps(grid, spec, structure, p_limits, model.controls.zones) or (None,) * 2
    if steps is not None:
        bands[RAMP] = _band(-steps, steps)
    if (storage := build_storage(grid, spec, structure)) is not None:
        top = np.zeros((2 * len(storage.power), timeline.count))
        bands[ENERGY] = _band(top - np.inf, top)

    periods = Periods(
        blocks=model.blocks,
        controls=model.controls,
        place=place,
        source=source,
        hours=timeline.hours,
        counted_hours=timeline.counted_hours,
        starts_day=timeline.starts_day,
        ramps=ramps,
        storage=storage,
    )
    shares = [placement.share for _, placement in structure.placements]
    return replace(
        model,
        blocks=structure.blocks,
        network=replace(model.network, n_periods=timeline.count),
        controls=_controls(periods, box, zones),
        load=Phasor(*(timeline.loads(grid).T[:, structure.layout.buses] / base)),
        bands=bands,
        active_cost=model.active_cost and _costs(model.active_cost, timeline),
        fixed_pg=model.fixed_pg and _fixed_pg(grid, structure, fixed_pu.T.copy()),
        placed=tuple(
            placed
            if share is None
            else replace(placed, share=np.full((1, timeline.count), share, float))
            for placed, share in zip(model.placed, shares, strict=True)
        ),
    )


def _band(lower: np.ndarray, upper: np.ndarray) -> Band:
    return Band(np.array(lower), np.array(upper), np.float64(0))


def _derated(
    sides: tuple[np.ndarray, np.ndarray], structure: Structure, p_limits: np.ndarray
) -> np.ndarray:
    """Return the controls' ranges in each period, as [a period's controls, periods, 2].

    Only a unit's Pmax can fall, and take its Pmin along.
    """
    ranges = np.repeat(np.stack(sides, 1)[:, None], len(p_limits), 1)
    dispatch = ranges[: len(structure.pg_units)]
    np.minimum(dispatch, p_limits[:, structure.pg_units, 1].T[..., None], out=dispatch)
    return ranges


def _in_every_period(controls: np.ndarray, place: np.ndarray) -> tuple[np.ndarray, ...]:
    """Locate some of a period's controls in a candidate, for all periods.

    Return their positions, in order and each once, and the row and period of each.
    """
    whole, first = np.unique(place[controls], return_index=True)
    return whole, *np.divmod(first, place.shape[1])


def _zones(zones: Zones, place: np.ndarray) -> Zones:
    """Repeat the controls' prohibited zones for every period.

    A slack's are a limit of each period.
    """
    of_controls = Zones._make(np.asarray(part)[zones.control < len(place)] for part in zones)
    repeated = Zones._make(np.repeat(part, place.shape[1]) for part in of_controls)
    return repeated._replace(control=place[of_controls.control].ravel())


def _controls(periods: Periods, box: tuple[np.ndarray, np.ndarray], zones: Zones) -> Controls:
    """Lay out a period's steps, sites and power factor limits over the whole candidate."""
    place, instant = np.asarray(periods.place), periods.controls
    control, rows, _ = _in_every_period(np.asarray(instant.steps.control), place)
    steps = Steps._make([control, *(part[rows] for part in instant.steps[1:])])
    choices = tuple(choice._replace(control=place[choice.control, 0]) for choice in instant.choices)
    if (cone := instant.cone) is not None:
        reactive, rows, period = _in_every_period(np.asarray(cone.reactive), place)
        cone = Cone(place[cone.active[rows], period], reactive, cone.least[rows], cone.most[rows])
    return Controls(*box, steps, zones, choices, cone, periods)


def _costs(curves: Curves, timeline: Timeline) -> Curves:
    """Add each period's prices and renewable availability to the cost curves."""

    def by_unit(profiles: dict[int, np.ndarray], otherwise: float) -> np.ndarray | None:
        table = np.full((curves.polynomial.shape[-1], timeline.count), otherwise)
        for row, values in profiles.items():
            table[row] = values
        return table if profiles else None

    rated = {row: shares for row, shares in timeline.available.items() if row in timeline.rating_mw}
    return curves._replace(
        breaks=np.repeat(np.asarray(curves.breaks)[..., None], timeline.count, 2),
        price=by_unit(timeline.price, 0.0),
        rated_share=by_unit(rated, 1.0),
    )


def _fixed_pg(grid: Grid, structure: Structure, by_unit: np.ndarray) -> Unmoved:
    by_bus = np.zeros((len(grid.bus), by_unit.shape[1]))
    np.add.at(by_bus, grid.gen_bus, by_unit)
    return Unmoved(by_unit, by_bus[structure.layout.buses])
