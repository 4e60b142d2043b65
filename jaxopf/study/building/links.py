"""Assemble ramps and storage for a model, and refuse what no schedule could meet."""

from typing import NamedTuple

import numpy as np

from jaxopf.errors import InputError
from jaxopf.grid.tables import Grid
from jaxopf.grid.units import case_ramps
from jaxopf.model.controls import Zones
from jaxopf.model.periods.ramps import Ramps, Steered
from jaxopf.model.periods.storage import Storage
from jaxopf.study.controls.placement.storage import PlacedStoragePower, StorageSizes
from jaxopf.study.controls.storage import StoragePower
from jaxopf.study.keys.periods import StorageTraits
from jaxopf.study.keys.spec import Spec
from jaxopf.study.structure import Structure

_ROUNDING = 1e-9


def _least_to_reach(floor: np.ndarray, rise: np.ndarray) -> np.ndarray:
    """For [periods, units]: the least from which all later floors can be met, rising so much."""
    climbed = rise.cumsum(0)
    return np.maximum(floor, climbed + np.maximum.accumulate((floor - climbed)[::-1])[::-1])


def build_ramps(
    grid: Grid, spec: Spec, structure: Structure, p_limits: np.ndarray, zones: Zones
) -> tuple[Ramps, np.ndarray] | None:
    """From [periods, generator rows, 2] limits in p.u. Also return each change's own limit."""
    assert structure.timeline is not None
    rates, starts = {}, {row - 1: unit.initial_mw for row, unit in spec.generator.items()}
    if spec.periods and spec.periods.ramps == "case":
        if structure.timeline.is_weighted:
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
    step = structure.timeline.hours[:, None] * rate
    low = _least_to_reach(p_limits[:, rows, 0], step)
    high = -_least_to_reach(-p_limits[:, rows, 1], step)
    step[0, np.isnan(initial)] = np.inf
    initial = np.nan_to_num(initial)
    _refuse_unreachable(rows, initial, step, low, high)
    is_steered, steered = np.isin(rows, structure.pg_units), None
    if is_steered.any():
        control = [structure.pg_units.tolist().index(row) for row in rows[is_steered]]
        columns = (part[..., is_steered, None] for part in (initial, step, low, high))
        steered = Steered._make(
            [np.array(control, np.int32), *columns, _padded_zones(zones, rows[is_steered])]
        )
    return Ramps(rows, initial[:, None], steered), step.T


def _refuse_unreachable(
    rows: np.ndarray, initial: np.ndarray, step: np.ndarray, low: np.ndarray, high: np.ndarray
) -> None:
    if (gaps := low > high + _ROUNDING).any():
        period, unit = np.argwhere(gaps)[-1]
        raise InputError(
            f"generator.{rows[unit] + 1}.ramp_mw_per_hour is too slow: from period {period + 1} "
            "the unit cannot stay within the later periods' limits."
        )
    if (far := np.maximum(low[0] - initial, initial - high[0]) > step[0] + _ROUNDING).any():
        raise InputError(
            f"generator.{rows[far][0] + 1}.initial_mw is out of reach: at its ramp_mw_per_hour "
            "the unit cannot come within its limits in time."
        )


def _padded_zones(zones: Zones, rows: np.ndarray) -> np.ndarray:
    each = [np.c_[zones.low, zones.high][zones.unit == row] for row in rows]
    most = max(map(len, each))
    return np.stack([np.pad(own, [(0, most - len(own)), (0, 0)]) for own in each], -1)[..., None]


class _Unit(NamedTuple):
    place: str
    keys: StorageTraits
    power: int
    size: int
    capacity: float
    hours_of_size: float
    rate: float


def _units(grid: Grid, spec: Spec, structure: Structure) -> list[_Unit]:
    spans = {block.key: block.span for block in structure.instant.blocks}
    units = [
        _Unit(f"storage.{number}", own, k, k, own.energy_mwh / grid.base_mva, 0.0, own.rate)
        for k, (number, own) in zip(
            spans.get(StoragePower.key, ()), sorted(spec.storage.items()), strict=True
        )
    ]
    if keys := spec.place.storage:
        placed = (spans.get(kind.key, ()) for kind in (PlacedStoragePower, StorageSizes))
        units += [
            _Unit("place.storage", keys, power, size, 0.0, keys.hours, 1 / keys.hours)
            for power, size in zip(*placed, strict=True)
        ]
    return units


def build_storage(grid: Grid, spec: Spec, structure: Structure) -> Storage | None:
    assert structure.timeline is not None
    if not (units := _units(grid, spec, structure)):
        return None
    hours = structure.timeline.hours
    floor, needed = np.stack([_floors(unit, hours) for unit in units], -1)[..., None]

    def column(values: object) -> np.ndarray:
        return np.array(values, float)[:, None]

    return Storage(
        power=np.array([unit.power for unit in units], np.int32),
        size=np.array([unit.size for unit in units], np.int32),
        fixed_capacity=column([unit.capacity for unit in units]),
        hours_of_size=column([unit.hours_of_size for unit in units]),
        charge_efficiency=column([unit.keys.charge_efficiency for unit in units]),
        discharge_efficiency=column([unit.keys.discharge_efficiency for unit in units]),
        initial=column([unit.keys.initial for unit in units]),
        top=column([unit.keys.range[1] for unit in units]),
        floor=floor,
        needed=needed,
    )


def _floors(unit: _Unit, hours: np.ndarray) -> np.ndarray:
    keys, (low, top) = unit.keys, unit.keys.range
    final = keys.initial if keys.final is None else keys.final
    if not low <= keys.initial <= top or final > top:
        key, share = ("final", final) if low <= keys.initial <= top else ("initial", keys.initial)
        raise InputError(
            f"{unit.place}.{key} is {share:g}, outside its range of {low:g} to {top:g}."
        )
    floor = np.append(np.full(len(hours) - 1, low), max(low, final))
    rise = np.minimum(1.0, hours * keys.charge_efficiency * unit.rate)
    if (most := keys.initial + rise.sum()) < final - _ROUNDING:
        raise InputError(
            f"{unit.place}.final cannot be reached: charging at full power for all "
            f"{hours.sum():g} hours takes it from {keys.initial:g} to {most:.4g}, not to {final:g}."
        )
    return np.stack([floor, _least_to_reach(floor, rise)])
