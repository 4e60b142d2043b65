"""Find the shadow price of each limit of an optimum, from the interior-point multipliers.

A multiplier is the fall of the objective for each p.u. by which one side of a limit is loosened.
The refiner only hands over its vector of them. It is taken apart here, on the host and on demand.
"""

from collections.abc import Iterable

import numpy as np

from jaxopf.model import limits
from jaxopf.model.model import ENERGY, OVER_TIME, RAMP, Model
from jaxopf.model.periods import accumulated
from jaxopf.optimum.attempts import Duals, Refinement
from jaxopf.optimum.degeneracy import BINDING_TOLERANCE_PU, degenerate_limits, in_flows, limit_on_p
from jaxopf.optimum.smooth import has_lower_rows
from jaxopf.optimum.sparse.expansion import groups_in_order
from jaxopf.optimum.sparse.program import is_local

#: The first axis of a group's multipliers.
UPPER, LOWER = 0, 1


def limit_multipliers(model: Model, optimum: Refinement) -> dict[str, np.ndarray]:
    """Return [2, rows, flows] multipliers for each group of `model.bands`; NaN if undefined."""
    if (duals := optimum.duals) is None or optimum.sensitivity is None:
        return {}
    x, slope = optimum.verdict.x, optimum.sensitivity.copy()
    net, of_storage = _by_group(model, duals)
    if of_storage is not None:
        net[ENERGY] = _unrelax_storage(duals.region, x, of_storage, slope)
    if model.controls.cone is not None:
        net[limits.POWER_FACTOR] = _reassign_cone_multipliers(
            model, x, net[limits.POWER_FACTOR], slope
        )
    slope[np.r_[model.controls.steps.control, model.controls.site_controls]] = np.nan
    net["control"] = in_flows(model, -slope)
    multipliers = {group: np.maximum([signed, -signed], 0.0) + 0.0 for group, signed in net.items()}
    is_degenerate = degenerate_limits(model, duals.region, optimum.verdict)
    for group, sides in multipliers.items():
        sides[:, is_degenerate[group]] = np.nan
    if "zone" in model.bands:
        multipliers["zone"] = _take_for_zones(model, optimum.verdict.quantities, multipliers)
    _drop_inner_bounds(model, duals.region, multipliers)
    return multipliers


def _by_group(model: Model, duals: Duals) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """Return each group's [rows, flows], upper less lower; and storage's [periods, 4, units].

    Where two sides meet, only that difference is determined. The rows are read from the end, since
    those of the objective's corners come first.
    """
    region, left = duals.region, duals.rows
    # A compiled program has its dictionaries sorted.
    groups = [g for g in sorted(region.bands) if g not in (*limits.CONTROL_GROUPS, *OVER_TIME)]
    net: dict[str, np.ndarray] = {}
    of_storage = None
    if region.periods and region.periods.storage:
        shape = region.periods.count, 4, len(region.periods.storage.power)
        left, tail = np.split(left, [len(left) - np.prod(shape)])
        of_storage = tail.reshape(shape)
    if RAMP in region.bands:
        left, tail = np.split(left, [len(left) - 2 * region.bands[RAMP].upper.size])
        net |= _from_end(region, [RAMP], tail.reshape(-1, duals.n_flows))
    if is_local(region):
        groups, rows = groups_in_order(groups), left.reshape(duals.n_flows, -1).T
    else:
        count = sum(_row_count(region, group) for group in groups)
        rows = left[len(left) - count * duals.n_flows :].reshape(count, duals.n_flows)
    # An outage that screening left out does not hold the optimum back.
    whole = np.zeros((len(rows), model.network.n_flows))
    whole[:, duals.flows] = rows[:, : len(duals.flows)]
    return net | _from_end(region, groups, whole), of_storage


def _row_count(model: Model, group: str) -> int:
    if group.startswith(limits.TOTAL_PREFIX):
        return len(np.asarray(limits.capped(model, group).signs))
    return len(model.bands[group].upper) * (2 if has_lower_rows(group) else 1)


def _from_end(model: Model, groups: Iterable[str], rows: np.ndarray) -> dict[str, np.ndarray]:
    """Read these groups' multipliers off the end of the rows, as upper less lower."""
    net = {}
    for group in reversed(list(groups)):
        rows, of_group = np.split(rows, [len(rows) - _row_count(model, group)])
        band = model.bands[group]
        if group.startswith(limits.TOTAL_PREFIX):  # one limit, stated for each flow and sign
            net[group] = np.full(band.upper.shape, of_group.sum())
            continue
        net[group] = np.where(np.isfinite(band.upper), of_group[: len(band.upper)], 0.0)
        if has_lower_rows(group):
            net[group] -= np.where(np.isfinite(band.lower), of_group[len(band.upper) :], 0.0)
    return net


def _unrelax_storage(
    region: Model, x: np.ndarray, rows: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    """Return the multipliers of stored energy, and take those of `Relaxed` out of `slope`.

    Its rows on the discharge repeat the limits on a unit's power, and so take part of their worth.
    """
    assert region.periods is not None and region.periods.storage is not None
    units, place = region.periods.storage, np.asarray(region.periods.place)
    power, size = place[units.power].T, place[units.size, 0]
    is_placed = np.asarray(units.hours_of_size)[:, 0] > 0
    waste = region.periods.hours[:, None] * (
        1 / units.discharge_efficiency.T - units.charge_efficiency.T
    )
    waste = np.where((region.controls.lower < 0)[power], waste, 0.0)
    waste = np.where((region.controls.upper > 0)[power], waste, 0.0)
    full = rows[:, 0] - rows[:, 1]
    covering, rated = (np.where(waste > 0, rows[:, k], 0.0) for k in (2, 3))
    onward = np.roll(np.asarray(units.carried)[..., 0], -1, 0)
    from_then_on = accumulated(onward[::-1], full[::-1])[::-1]
    slope[power] += rated * units.rating_ratio.T - covering
    slope[power] -= np.where(x[power] > 0, waste * from_then_on, 0.0)
    slope[size[is_placed]] += rated.sum(0)[is_placed]
    # All limits of a unit of no size meet in one point, and any of them may stand for the rest.
    is_absent = is_placed & (x[size] <= BINDING_TOLERANCE_PU)
    slope[size[is_absent]] = slope[power[:, is_absent]] = full[:, is_absent] = np.nan
    return np.vstack([full.T, -full.T])


def _reassign_cone_multipliers(
    model: Model, x: np.ndarray, rows: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    """Return the multipliers of power factors and of outputs against sizes, and adjust `slope`.

    The range of a Q or an output follows from that of its P or size. At the largest size both bind,
    and the refiner splits their worth. It all goes to the size, which is the one that a user sets.
    """
    cone, flow_cone = model.controls.cone, model.side_by_side().controls.cone
    assert cone is not None and flow_cone is not None
    place = model.periods.place if model.periods else np.arange(len(x))[:, None]
    at = np.broadcast_to(place[flow_cone.reactive], (len(flow_cone.reactive), rows.shape[1]))

    def by_cone(values: np.ndarray) -> np.ndarray:
        return np.bincount(at.ravel(), values.ravel(), len(x))[cone.reactive]

    shares, sign = np.array([cone.most, cone.least])[..., 0], np.array([[1.0], [-1.0]])
    given = np.array([by_cone(side) for side in np.split(rows, 2)])
    free = slope[cone.reactive] - (sign * given).sum(0)
    is_tight = np.abs(x[cone.reactive] - shares * x[cone.active]) <= BINDING_TOLERANCE_PU
    reassigned = np.where(is_tight, np.maximum(-sign * free, 0.0), 0.0)
    np.add.at(slope, cone.active, (sign * shares * (given - reassigned)).sum(0))
    # Where the range states a side already, that side is no limit of its own.
    stated = np.isfinite(model.bands[limits.POWER_FACTOR].upper)
    is_limit = np.array([by_cone(side) > 0 for side in np.split(stated, 2)])
    slope[cone.reactive] = free + np.where(is_limit, sign * reassigned, 0.0).sum(0)
    whole = np.zeros((2, len(x)))
    whole[:, cone.reactive] = reassigned
    return whole[:, at].reshape(rows.shape)


def _take_for_zones(
    model: Model, quantities: dict[str, np.ndarray], multipliers: dict[str, np.ndarray]
) -> np.ndarray:
    """Move to each prohibited zone the multiplier of the bound on P that stands for its edge."""
    zones = model.side_by_side().controls.zones
    taken = np.full((2, *model.bands["zone"].upper.shape), np.nan)
    for zone, unit in enumerate(zones.unit.tolist()):
        if limit := limit_on_p(model, unit):
            group, row = limit
            for side, edge in ((UPPER, zones.low[zone]), (LOWER, zones.high[zone])):
                is_there = np.abs(quantities[group][row] - edge) <= BINDING_TOLERANCE_PU
                taken[UPPER, zone, is_there] = multipliers[group][side, row, is_there]
                multipliers[group][side, row, is_there] = np.nan
    return taken


def _drop_inner_bounds(model: Model, region: Model, multipliers: dict[str, np.ndarray]) -> None:
    """Set to NaN the multipliers of bounds that lie inside the study's own limits.

    Such a bound is a box or a piece's edge, and says nothing of the limit.
    """
    (lower, upper), (least, most) = region.controls[:2], model.control_limits
    for side, is_inner in ((UPPER, upper < most), (LOWER, lower > least)):
        multipliers["control"][side][in_flows(model, is_inner)] = np.nan
    piece, whole = region.bands["slack_p"], model.bands["slack_p"]
    multipliers["slack_p"][np.array([piece.upper < whole.upper, piece.lower > whole.lower])] = (
        np.nan
    )
