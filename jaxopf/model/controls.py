"""The values that controls may take: ranges, steps and prohibited zones, in p.u."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.errors import InputError
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.study.spec import Spec
from jaxopf.study.structure import Structure

#: A search needs finite ranges, so a voltage with no sensible limit gets these.
_WIDEST_VM_PU = 0.1, 2.0


class Steps(NamedTuple):
    """A discrete control takes origin + k * size, for whole k from lowest to highest."""

    control: Any
    origin: Any
    size: Any
    lowest: Any
    highest: Any


class Zones(NamedTuple):
    unit: Any
    #: The unit's position among the controls; past their end for a slack.
    control: Any
    low: Any
    high: Any


class Controls(NamedTuple):
    lower: Any
    upper: Any
    steps: Steps
    zones: Zones


def build_controls(grid: Grid, spec: Spec, structure: Structure) -> Controls:
    _, _, n_taps, n_shunts = structure.counts
    if n_shunts and spec.compensators.range_mvar is None:
        raise InputError("compensators: give their range, such as range_mvar = [0, 30].")
    reach_mw = 2 * np.abs(grid.bus[:, col.PD]).sum() + grid.base_mva
    low, high = (grid.gen[:, [col.PMIN, col.PMAX]][structure.pg_units]).T
    low = np.where(np.isfinite(low), low, np.minimum(high, 0) - reach_mw)
    high = np.where(np.isfinite(high), high, np.maximum(low, 0) + reach_mw)
    shunt_range = spec.compensators.range_mvar or (0.0, 0.0)
    ratio = _per_device(spec.taps.ratio, (n_taps, 2), "taps.ratio")
    if grid.tap_range is not None and "ratio" not in spec.taps.model_fields_set:
        own = grid.tap_range[structure.layout.tap_branches]
        ratio = np.where(np.isnan(own), ratio, own)
    lower, upper = np.concatenate(
        [
            np.stack([low, high], 1) * grid.gen_on[structure.pg_units, None] / grid.base_mva,
            grid.bus[:, [col.VMIN, col.VMAX]][structure.vg_buses].clip(*_WIDEST_VM_PU),
            ratio,
            _per_device(shunt_range, (n_shunts, 2), "compensators.range_mvar") / grid.base_mva,
        ]
    ).T.copy()
    zones = _zones(grid, spec, structure)
    for control, zone_low, zone_high in zip(*zones[1:], strict=True):
        if control < len(lower):  # a range must not end inside a zone
            if zone_low < upper[control] < zone_high:
                upper[control] = max(zone_low, lower[control])
            if zone_low < lower[control] < zone_high:
                lower[control] = min(zone_high, upper[control])
    return Controls(lower, upper, _steps(grid, spec, structure, lower, upper), zones)


def _per_device(value: Any, shape: tuple[int, ...], place: str) -> np.ndarray:
    array = np.array(value, float)
    if array.shape not in (shape, shape[1:]):
        raise InputError(
            f"{place}: give one value for all, or one for each of the {shape[0]} devices."
        )
    return np.broadcast_to(array, shape)


def _steps(
    grid: Grid, spec: Spec, structure: Structure, lower: np.ndarray, upper: np.ndarray
) -> Steps:
    n_pg, n_vg, n_taps, n_shunts = structure.counts
    for count, step, place in (
        (n_taps, spec.taps.step, "taps"),
        (n_shunts, spec.compensators.step_mvar, "compensators"),
    ):
        if np.any(step) and not count:
            raise InputError(
                f"A step is given, but no {place} are controls. List them with --{place}."
            )
    size = np.r_[
        np.zeros(n_pg + n_vg),
        _per_device(spec.taps.step, (n_taps,), "taps.step"),
        _per_device(spec.compensators.step_mvar, (n_shunts,), "compensators.step_mvar")
        / grid.base_mva,
    ]
    control = np.flatnonzero(size).astype(np.int32)
    origin = np.repeat([0.0, 0.0, 1.0, 0.0], structure.counts)[control]
    lowest = np.ceil((lower[control] - origin) / size[control] - 1e-9)
    highest = np.floor((upper[control] - origin) / size[control] + 1e-9)
    if (lowest > highest).any():
        name = structure.names(grid, True)[control[np.argmax(lowest > highest)]]
        raise InputError(f"No step of {name} lies in its range. Use a smaller step.")
    return Steps(control, origin, size[control], lowest, highest)


def _zones(grid: Grid, spec: Spec, structure: Structure) -> Zones:
    rows = []
    position = {unit: place for place, unit in enumerate(structure.pg_units.tolist())}
    for row, unit in spec.generator.items():
        zones = np.array(sorted(unit.zones_mw)).reshape(-1, 2)
        if (zones[1:, 0] < zones[:-1, 1]).any():
            raise InputError(f"generator.{row}.zones_mw: the zones overlap. Merge them.")
        control = position.get(row - 1, sum(structure.counts))
        rows += [(row - 1, control, *zone) for zone in zones * grid.gen_on[row - 1] / grid.base_mva]
    unit_rows, controls, low, high = np.array(rows).reshape(-1, 4).T.copy()
    return Zones(unit_rows.astype(np.int32), controls.astype(np.int32), low, high)


def nearest_step(steps: Steps, values: Array) -> Array:
    """Round the discrete controls, given as [candidates, discrete controls]."""
    origin, size, lowest, highest = (part[None] for part in steps[1:])
    return origin + size * jnp.clip(jnp.round((values - origin) / size), lowest, highest)


def repair(controls: Controls, x: Array) -> Array:
    """Move [candidates, controls] into their ranges, onto their steps and out of zones."""
    x = jnp.clip(x, controls.lower[None], controls.upper[None])
    steps, zones = controls.steps, controls.zones
    if len(steps.control):
        x = x.at[:, steps.control].set(nearest_step(steps, x[:, steps.control]))
    if len(zones.control):
        power = x.at[:, zones.control].get(mode="clip")
        below, above = power - zones.low[None], zones.high[None] - power
        shift = jnp.where((below > 0) & (above > 0), jnp.where(below < above, -below, above), 0.0)
        x = x.at[:, zones.control].add(shift, mode="drop")
    return x
