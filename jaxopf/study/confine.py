"""Confine a model to the smooth region around a point. No shape changes, so nothing recompiles."""

from dataclasses import replace

import numpy as np

from jaxopf.model.model import FEASIBILITY_TOLERANCE_PU, Model
from jaxopf.runtime.arrays import Tensor
from jaxopf.study.definition import Study

#: A cost may jump at a break, so refinement stays this far inside its piece.
_BREAK_MARGIN_PU = 2e-8
#: A point within this share of the box from a side is stopped by it, and so many times the box's
#: width is then added there.
_NEAR_SIDE, _GROWTH = 1e-3, 3.0
#: A limit this far off is none. In multiples of the whole load, or of 1 p.u. if that is more.
_FAR_LIMIT = 1000


def within_pieces(study: Study, pg: np.ndarray) -> Model:
    """Confine each unit to the fuel piece, and between the prohibited zones, of its P in p.u."""
    model, structure = study.model, study.structure
    zones, curves = model.side_by_side().controls.zones, model.active_cost
    has_pieces = curves is not None and len(curves.breaks) > 0 and "cost" in model.weights
    if not (len(zones.unit) or has_pieces):
        return model
    slack, pg = model.bands["slack_p"], pg.reshape(len(pg), -1)
    dispatch, periods = structure.place[: len(structure.pg_units)], slice(pg.shape[1])
    floor, ceiling = np.array([pg, pg])  # a fixed unit stays in its piece
    floor[structure.pg_units], ceiling[structure.pg_units] = (
        a[dispatch] for a in model.control_limits
    )
    floor[structure.slack_units], ceiling[structure.slack_units] = (
        a[:, periods] for a in slack[:2]
    )
    low, high, pg = floor.copy(), ceiling.copy(), np.clip(pg, floor, ceiling)
    for unit, zone_low, zone_high in zip(zones.unit, zones.low, zones.high, strict=True):
        nearer_low = pg[unit] < (zone_low + zone_high) / 2
        is_below = (zone_high > ceiling[unit]) | (nearer_low & (zone_low >= floor[unit]))
        high[unit] = np.where(is_below, np.minimum(high[unit], zone_low), high[unit])
        low[unit] = np.where(is_below, low[unit], np.maximum(low[unit], zone_high))
    if curves is not None and has_pieces:
        breaks = curves.breaks.reshape(-1, *pg.shape) / model.base_mva
        passed = np.clip(pg, low, high) > breaks
        low = np.maximum(low, np.where(passed, breaks + _BREAK_MARGIN_PU, -np.inf).max(0))
        high = np.minimum(high, np.where(passed, np.inf, breaks - _BREAK_MARGIN_PU).min(0))
        fixed_breaks = np.where(passed, -np.inf, np.inf).reshape(curves.breaks.shape)
        model = replace(model, active_cost=curves._replace(breaks=fixed_breaks))
    high = np.maximum(low, high)
    lower, upper = np.full((2, model.n_controls), [[-np.inf], [np.inf]])
    lower[dispatch], upper[dispatch] = low[structure.pg_units], high[structure.pg_units]
    # After an outage the slack may be in another piece, but not in a zone.
    has_zone = np.isin(structure.slack_units, zones.unit)[:, None]
    narrowed = has_zone | (np.arange(model.network.n_topologies) == 0)
    slack = slack._replace(
        lower=np.where(narrowed, low[structure.slack_units], slack.lower),
        upper=np.where(narrowed, high[structure.slack_units], slack.upper),
    )
    return with_control_limits(replace(model, bands=model.bands | {"slack_p": slack}), lower, upper)


def with_control_limits(model: Model, lower: np.ndarray, upper: np.ndarray) -> Model:
    """Narrow the controls' limits as well as their box, so that `with_wider_box` keeps to them."""
    band, place = model.bands["control"], model.periods.place if model.periods else np.s_[:, None]
    low, high = (np.clip(side, lower[place], upper[place]) for side in band[:2])
    boxed = _boxed(model, *(side.clip(lower, upper) for side in model.controls[:2]))
    return replace(boxed, bands=model.bands | {"control": band._replace(lower=low, upper=high)})


def _boxed(model: Model, lower: np.ndarray, upper: np.ndarray) -> Model:
    return replace(model, controls=model.controls._replace(lower=lower, upper=upper))


def with_wider_box(region: Model, whole: Model, x: np.ndarray) -> Model | None:
    """Move out each side of a region's box that x has reached, and that is none of its limits.

    Return None if there is no such side.
    """
    (lower, upper), (least, most) = region.controls[:2], region.control_limits
    # A side within the whole model's box was put there on purpose, for a step or a site.
    open_below = (least < lower) & (lower <= whole.controls.lower)
    open_above = (most > upper) & (upper >= whole.controls.upper)
    if not (open_below | open_above).any():
        return None
    width = np.maximum(upper - lower, whole.controls.upper - whole.controls.lower)
    width = np.where(width > 0, width, 1.0)  # a zone may have left nothing of the box
    falls = open_below & (x < lower + _NEAR_SIDE * width)
    rises = open_above & (x > upper - _NEAR_SIDE * width)
    if not (falls | rises).any():
        return None
    return _boxed(
        region,
        np.where(falls, np.maximum(least, x - _GROWTH * width), lower),
        np.where(rises, np.minimum(most, x + _GROWTH * width), upper),
    )


def without_far_limits(region: Model) -> Model:
    """Drop the limits on slack P, Q and V that are too far off to matter.

    A file may write "none" as 1e10, which would ruin a refiner's start and its precision. The
    verdict still checks the answer against them.
    """
    load = region.load
    far = _FAR_LIMIT * max(1.0, float((np.abs(load.re) + np.abs(load.im)).sum(0).max()))
    changed = {
        group: band._replace(
            lower=np.where(band.lower < -far, -np.inf, band.lower),
            upper=np.where(band.upper > far, np.inf, band.upper),
        )
        for group, band in region.bands.items()
        if group in ("slack_p", "gen_q", "load_v")
    }
    return replace(region, bands=region.bands | changed)


def within_radius(region: Model, x: np.ndarray, radius: np.ndarray) -> Model | None:
    """Confine each control to within `radius` of x, or return None if its limits allow no value."""
    least, most = region.control_limits
    discrete = np.r_[region.controls.steps.control, region.controls.site_controls]
    lower, upper = least.copy(), most.copy()
    lower[discrete], upper[discrete] = (
        region.controls.lower[discrete],
        region.controls.upper[discrete],
    )
    if (np.maximum(lower - x, x - upper) > radius + FEASIBILITY_TOLERANCE_PU).any():
        return None
    lower, upper = (side.clip(x - radius, x + radius) for side in (lower, upper))
    return with_control_limits(_boxed(region, lower, upper), lower, upper)


def between_steps(model: Model, lowest: Tensor, highest: Tensor) -> Model:
    """Confine each discrete control between two whole numbers of steps from its origin."""
    steps = model.controls.steps
    lower, upper = model.controls.lower.copy(), model.controls.upper.copy()
    lower[steps.control] = steps.origin + steps.size * lowest
    upper[steps.control] = steps.origin + steps.size * highest
    return _boxed(model, lower, upper)


def at_sites(model: Model, x: np.ndarray) -> Model:
    """Fix each device's site and each open switch as the controls x have them."""
    lower, upper, sites = (
        model.controls.lower.copy(),
        model.controls.upper.copy(),
        model.controls.site_controls,
    )
    lower[sites] = upper[sites] = x[sites]
    return _boxed(model, lower, upper)


def without_steps(model: Model) -> Model:
    """Allow any distance from a step, for judging a point of the continuous relaxation."""
    if (band := model.bands.get("step")) is None:
        return model
    return replace(model, bands=model.bands | {"step": band._replace(upper=band.upper + np.inf)})
