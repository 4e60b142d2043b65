"""Build the ramp limits and storage that link periods, and refuse what no schedule could meet."""

import math
from typing import NamedTuple

import numpy as np

from jaxopf.errors import InputError
from jaxopf.grid.tables import Grid
from jaxopf.grid.units import case_ramps
from jaxopf.model.controls import Zones
from jaxopf.model.periods import Ramps, Steered, Storage
from jaxopf.study.controls.placed_devices import PlacedStoragePower, StorageSizes
from jaxopf.study.controls.storage import StoragePower
from jaxopf.study.keys.controls import StorageKeys
from jaxopf.study.keys.periods import StorageTraits
from jaxopf.study.keys.spec import Spec
from jaxopf.study.structure import Structure
from jaxopf.study.timeline import Timeline

_ROUNDING = 1e-9


def _ramp_floor(floor: np.ndarray, rise: np.ndarray) -> np.ndarray:
    """Return the least output from which all later floors can be met, rising by `rise` a period.

    All arrays are [periods, units].
    """
    climbed = rise.cumsum(0)
    return np.maximum(floor, climbed + np.maximum.accumulate((floor - climbed)[::-1])[::-1])


def build_ramps(
    grid: Grid, spec: Spec, structure: Structure, p_limits: np.ndarray, zones: Zones
) -> tuple[Ramps, np.ndarray] | None:
    """Build the ramp constraints, and the limit on each change of P. None if no unit has a ramp.

    `p_limits` is [periods, generator rows, 2] in p.u.
    """
    timeline = structure.timeline
    assert timeline is not None
    rates, starts = {}, {row - 1: unit.initial_mw for row, unit in spec.generator.items()}
    if spec.periods and spec.periods.ramps == "case":
        if timeline.are_scenarios:
            raise InputError(
                "periods.ramps needs periods that follow one another, but periods.probability "
                "makes them scenarios. Give periods.hours instead."
            )
        rates = case_ramps(grid)
    for row, unit in spec.generator.items():
        if unit.ramp_mw_per_hour is not None:
            rates[row - 1] = unit.ramp_mw_per_hour
        elif unit.initial_mw is not None and row - 1 not in rates:
            raise InputError(f"generator.{row}.initial_mw needs a ramp_mw_per_hour.")
    if not len(rows := np.array([row for row in sorted(rates) if grid.gen_on[row]], np.int32)):
        return None
    stated = [(rates[row], starts.get(row)) for row in rows.tolist()]
    rate, initial = np.array(stated, float).T / grid.base_mva
    step, (low, high) = timeline.hours[:, None] * rate, p_limits[:, rows].transpose(2, 0, 1)
    for day in timeline.days:
        low[day] = _ramp_floor(low[day], step[day])
        high[day] = -_ramp_floor(-high[day], step[day])
    step[np.ix_(timeline.starts_day, np.isnan(initial))] = np.inf
    initial = np.nan_to_num(initial)
    _refuse_unreachable(rows, initial, timeline.starts_day, step, low, high)
    is_steered, steered = np.isin(rows, structure.pg_units), None
    if is_steered.any():
        control = [structure.pg_units.tolist().index(row) for row in rows[is_steered]]
        columns = (part[..., is_steered, None] for part in (initial, step, low, high))
        steered = Steered._make(
            [np.array(control, np.int32), *columns, _padded_zones(zones, rows[is_steered])]
        )
    return Ramps(rows, initial[:, None], steered), step.T


def _refuse_unreachable(
    rows: np.ndarray,
    initial: np.ndarray,
    starts_day: np.ndarray,
    step: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> None:
    """Refuse a ramp rate or an initial output with which a unit cannot keep to its P limits."""
    if (gaps := low > high + _ROUNDING).any():
        period, unit = np.argwhere(gaps)[-1]
        raise InputError(
            f"generator.{rows[unit] + 1}.ramp_mw_per_hour is too slow: from period {period + 1} "
            "the unit cannot stay within the later periods' limits."
        )
    too_far = np.maximum(low - initial, initial - high) > step + _ROUNDING
    if (far := too_far[starts_day].any(0)).any():
        raise InputError(
            f"generator.{rows[far][0] + 1}.initial_mw is out of reach: at its ramp_mw_per_hour "
            "the unit cannot come within its limits in time."
        )


def _padded_zones(zones: Zones, rows: np.ndarray) -> np.ndarray:
    """Return [zones, 2, units, 1] of these units' prohibited zones, padded with empty ones."""
    by_unit = [np.c_[zones.low, zones.high][zones.unit == row] for row in rows]
    most = max(map(len, by_unit))
    return np.stack([np.pad(edges, [(0, most - len(edges)), (0, 0)]) for edges in by_unit], -1)[
        ..., None
    ]


class _Unit(NamedTuple):
    """A storage unit, fixed or placed."""

    place: str
    keys: StorageTraits
    #: Positions among a period's controls.
    power: int
    size: int
    capacity: float
    hours_of_size: float
    #: For charge and for discharge, in any one unit.
    ratings: tuple[float, float]
    #: The share of its capacity that a full charge takes in an hour.
    charge_rate: float


def _units(grid: Grid, spec: Spec, structure: Structure) -> list[_Unit]:
    spans, units = {block.key: block.span for block in structure.instant.blocks}, []
    numbered = zip(spans.get(StoragePower.key, ()), sorted(spec.storage.items()), strict=True)
    for k, (number, stated) in numbered:
        rate = stated.ratings_mw[0] / stated.energy_mwh if stated.energy_mwh else math.inf
        capacity = stated.energy_mwh / grid.base_mva
        units.append(
            _Unit(f"storage.{number}", stated, k, k, capacity, 0.0, stated.ratings_mw, rate)
        )
    for group in structure.groups(StorageSizes):
        keys = group.keys_as(StorageKeys)
        traits = 0.0, keys.hours, (keys.charge_share, 1.0), keys.charge_share / keys.hours
        powers, sizes = (spans[of.key] for of in (PlacedStoragePower, StorageSizes))
        units += [_Unit(group.place, keys, powers[k], sizes[k], *traits) for k in group.devices]
    return units


def build_storage(grid: Grid, spec: Spec, structure: Structure) -> Storage | None:
    """Build the state-of-charge model of all storage units, or None if there are none."""
    timeline = structure.timeline
    assert timeline is not None
    if not (units := _units(grid, spec, structure)):
        return None

    def column(values: object) -> np.ndarray:
        return np.array(values, float)[:, None]

    kept = column([1 - unit.keys.standing_loss for unit in units]) ** timeline.hours
    floors = [_floors(unit, timeline, retained) for unit, retained in zip(units, kept, strict=True)]
    floor, needed = np.stack(floors, -1)[..., None]
    kept, starts_day = kept.T[..., None], timeline.starts_day[:, None, None]
    return Storage(
        power=np.array([unit.power for unit in units], np.int32),
        size=np.array([unit.size for unit in units], np.int32),
        fixed_capacity=column([unit.capacity for unit in units]),
        hours_of_size=column([unit.hours_of_size for unit in units]),
        charge_efficiency=column([unit.keys.charge_efficiency for unit in units]),
        discharge_efficiency=column([unit.keys.discharge_efficiency for unit in units]),
        rating_ratio=column([u.ratings[1] / u.ratings[0] if all(u.ratings) else 1 for u in units]),
        top=column([unit.keys.range[1] for unit in units]),
        carried=np.where(starts_day, 0.0, kept),
        fresh=np.where(starts_day, kept * column([unit.keys.initial for unit in units]), 0.0),
        floor=floor,
        needed=needed,
    )


def _floors(unit: _Unit, timeline: Timeline, kept: np.ndarray) -> np.ndarray:
    """Return a unit's least state of charge in each period, as `floor` and `needed`, or refuse.

    `kept` is the share that each period's standing loss leaves.
    """
    keys, (low, top) = unit.keys, unit.keys.range
    final = keys.initial if keys.final is None else keys.final
    if not low <= keys.initial <= top or final > top:
        key, share = ("final", final) if low <= keys.initial <= top else ("initial", keys.initial)
        raise InputError(
            f"{unit.place}.{key} is {share:g}, outside its range of {low:g} to {top:g}."
        )
    floor = np.where(np.roll(timeline.starts_day, -1), max(low, final), low)
    rise = np.minimum(1.0, timeline.hours * keys.charge_efficiency * unit.charge_rate)
    needed, shares, rises = floor.tolist(), np.maximum(kept, 1e-300).tolist(), rise.tolist()
    for day in timeline.days:
        most = keys.initial
        for t in range(day.start, day.stop):
            if (most := min(top, shares[t] * most + rises[t])) < needed[t] - _ROUNDING:
                raise _unreachable(unit, timeline, slice(day.start, t + 1), most, needed[t])
        for t in range(day.stop - 1, day.start, -1):
            needed[t - 1] = min(top, max(needed[t - 1], (needed[t] - rises[t]) / shares[t]))
    return np.stack([floor, needed])


def _unreachable(
    unit: _Unit, timeline: Timeline, periods: slice, most: float, floor: float
) -> InputError:
    key = "final cannot be reached" if floor > unit.keys.range[0] else "range cannot be kept"
    day = f" of the day {timeline.day_names[periods.start]!r:.40}" if timeline.day_names else ""
    loss = ", less its standing_loss," if unit.keys.standing_loss else ""
    return InputError(
        f"{unit.place}.{key}: charging at full power for all {timeline.hours[periods].sum():g} "
        f"hours{day}{loss} takes it from {unit.keys.initial:g} to {most:.4g}, not to {floor:g}."
    )
