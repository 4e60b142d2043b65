"""Find the degenerate limits of an optimum: those that bind but have no unique multiplier.

Loosening such a limit gains less than tightening it costs, and the interior-point method gives any
number in between. Either the objective has a corner there, or other limits fix the same quantity.
The grid's own equations are not examined: limits that only they tie together share their worth.
"""

from collections.abc import Iterator

import numpy as np

from jaxopf.model import limits
from jaxopf.model.costs import Curves
from jaxopf.model.model import ENERGY, RAMP, Model
from jaxopf.model.verdict import Verdict
from jaxopf.runtime.arrays import Tensor

#: A point that is this near to a limit sits on it.
BINDING_TOLERANCE_PU = 1e-5

#: A [rows, flows] mask for each group of `Model.bands`.
Masks = dict[str, np.ndarray]


def degenerate_limits(model: Model, region: Model, optimum: Verdict) -> Masks:
    """Mark the limits with no unique multiplier. `region` is the refined part of `model`."""
    masks = {group: np.zeros(band.upper.shape, bool) for group, band in model.bands.items()}
    for group, row, is_corner in _corners(model, optimum):
        masks[group][row, : is_corner.shape[-1]] |= is_corner
    pinned = {
        group: on_limit | masks[group] for group, on_limit in _on_limits(region, optimum).items()
    }
    _mark_ramps(model, pinned, masks)
    _mark_storage(model, optimum, pinned, masks)
    for group in model.bands:
        if group.startswith(limits.TOTAL_PREFIX) and pinned[group].any():
            sizes = limits.capped(model, group).sizes or range(0)
            is_absent = _is_zero(optimum.quantities["control"][sizes])
            if (pinned["control"][sizes] | is_absent).all():
                masks[group][:] = masks["control"][sizes] = True
        elif group.startswith(limits.USER_PREFIX):
            _mark_equalities(optimum, group, pinned, masks)
    return masks


def in_flows(model: Model, values: np.ndarray) -> np.ndarray:
    """Turn a candidate's [controls] into [a flow's controls, flows]. An outage sets none."""
    if model.periods:
        return np.asarray(values[model.periods.place])
    return np.pad(values[:, None], [(0, 0), (0, model.network.n_flows - 1)])


def limit_on_p(model: Model, unit: int) -> tuple[str, int] | None:
    """Return the group and row that limit a generator's P, unless that is fixed."""
    source, n_active = int(model.wiring.unit_source[unit]), len(model.wiring.active_bus)
    if source < n_active:
        return "control", source
    is_slack = source - n_active < len(model.bands["slack_p"].upper)
    return ("slack_p", source - n_active) if is_slack else None


def _is_zero(values_pu: np.ndarray) -> np.ndarray:
    return np.abs(values_pu) <= BINDING_TOLERANCE_PU


def _on_limits(region: Model, optimum: Verdict) -> Masks:
    """Mark what sits on a limit of the region. So does a control that is fixed at a step."""
    values, (lower, upper) = optimum.quantities, region.controls[:2]
    masks = {
        group: _is_zero(np.minimum(band.upper - values[group], values[group] - band.lower))
        for group, band in region.bands.items()
    }
    is_bounded = _is_zero(np.minimum(upper - optimum.x, optimum.x - lower))
    masks["control"] = in_flows(region, is_bounded) if region.periods else is_bounded[:, None]
    if (cone := region.side_by_side().controls.cone) is not None:
        on_cone = np.logical_or(*np.split(masks[limits.POWER_FACTOR], 2))
        masks["control"][cone.reactive] |= on_cone[:, : masks["control"].shape[1]]
    return masks


def _corners(model: Model, optimum: Verdict) -> Iterator[tuple[str, int | slice, np.ndarray]]:
    """Yield groups, rows and the periods in which they are at a corner of the objective."""
    periods = model.network.n_periods  # no term counts after an outage
    if "voltage_deviation" in model.weights:
        yield "load_v", slice(None), _is_zero(optimum.quantities["load_v"][:, :periods] - 1)
    if "cost" not in model.weights:
        return
    pg, qg = (output.reshape(len(output), -1)[:, :periods] for output in (optimum.pg, optimum.qg))
    for unit, corner_mw in _cost_corners(model.active_cost):
        if limit := limit_on_p(model, unit):
            yield *limit, _is_zero(pg[unit] - corner_mw / model.base_mva)
    for unit, corner_mvar in _cost_corners(model.reactive_cost):
        for row in np.flatnonzero(model.wiring.vg_bus == model.wiring.unit_bus[unit]).tolist():
            yield "gen_q", row, _is_zero(qg[unit] - corner_mvar / model.base_mva)


def _cost_corners(curves: Curves | None) -> Iterator[tuple[int, float | np.ndarray]]:
    """Yield units and outputs: knots, the starts of ripples, and the ends of wind and sun."""
    if curves is None:
        return
    yield from zip(curves.knot_unit.tolist(), curves.knot.tolist(), strict=True)
    if curves.valve is not None:
        height, frequency, start = np.swapaxes(curves.valve, 0, 1)
        ripples = height * frequency != 0
        yield from zip(ripples.nonzero()[1].tolist(), start[ripples].tolist(), strict=True)
    for farms in curves.renewables:
        for unit, rating in zip(farms.unit.tolist(), farms.source.rating_mw[:, 0], strict=True):
            share = 1.0 if curves.rated_share is None else curves.rated_share[unit]
            yield from ((unit, 0.0), (unit, np.asarray(share * rating)))


def _overdetermined(
    starts_day: Tensor,
    level_binds: np.ndarray,
    change_binds: np.ndarray,
    change_rests: np.ndarray | bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the levels and changes of a series in which binding changes join two binding levels.

    Each is [periods]. The level before each day is given. A change that rests at a corner joins
    levels too, but is no limit.
    """
    firsts = np.flatnonzero(starts_day)
    is_period = np.insert(np.ones(len(level_binds), bool), firsts, False)
    run = np.cumsum(np.insert(~(change_binds | change_rests), firsts, True))
    binds = np.insert(level_binds, firsts, True)
    run_before = np.roll(np.maximum.accumulate(np.where(binds, run, -1)), 1)[is_period]
    run_after = np.minimum.accumulate(np.where(binds, run, len(run) + 1)[::-1])[::-1][is_period]
    changes = change_binds & (run_before == run_after)
    return np.isin(run[is_period], run[is_period][changes]), changes


def _mark_ramps(model: Model, pinned: Masks, masks: Masks) -> None:
    """Mark where a unit ramps at its full rate from one limit on P exactly to another."""
    if not (model.periods and model.periods.ramps):
        return
    for ramp, unit in enumerate(model.periods.ramps.unit.tolist()):
        if limit := limit_on_p(model, unit):
            group, row = limit
            levels, masks[RAMP][ramp] = _overdetermined(
                model.periods.starts_day, pinned[group][row], pinned[RAMP][ramp]
            )
            masks[group][row] |= levels


def _mark_storage(model: Model, optimum: Verdict, pinned: Masks, masks: Masks) -> None:
    """Mark where storage runs at full power from one limit on energy exactly to another."""
    if not (model.periods and (units := model.periods.storage)):
        return
    is_lossy = np.ravel(units.charge_efficiency * units.discharge_efficiency < 1)
    cone = model.periods.controls.cone
    for unit, row in enumerate(units.power.tolist()):
        sides = [unit, unit + len(is_lossy)]
        is_idle = is_lossy[unit] & _is_zero(optimum.quantities["control"][row])
        full_or_empty = np.logical_or(*pinned[ENERGY][sides])
        levels, changes = _overdetermined(
            model.periods.starts_day, full_or_empty, pinned["control"][row], is_idle
        )
        masks[ENERGY][sides] = levels
        masks["control"][row] |= changes
        if cone is not None:
            masks[limits.POWER_FACTOR][np.tile(cone.reactive == row, 2)] = changes


def _mark_equalities(optimum: Verdict, group: str, pinned: Masks, masks: Masks) -> None:
    """Mark a user's equality constraints.

    A user states h = 0 as h <= 0 and -h <= 0, of which only the difference has a multiplier.
    """
    binding = [optimum.quantities[g][pinned[g]] for g in masks if g.startswith(limits.USER_PREFIX)]
    values = optimum.quantities[group]
    masks[group] = pinned[group] & np.isin(-values, np.concatenate(binding))
