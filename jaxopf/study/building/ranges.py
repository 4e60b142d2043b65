"""Gather every kind's ranges, steps, prohibited zones and sites into the model's, in p.u."""

from collections.abc import Iterator

import numpy as np

from jaxopf.errors import InputError
from jaxopf.grid.tables import Grid
from jaxopf.model.controls import Choice, Cone, Controls, Limits, Steps, Zones
from jaxopf.study.keys.spec import Spec
from jaxopf.study.structure import Structure


def build_controls(grid: Grid, spec: Spec, structure: Structure) -> tuple[Controls, Limits]:
    """Build a model's `Controls`, and the controls' limits, of which its box is a finite part."""
    stated, boxes = [], []
    for kind in structure.kinds:
        ranges = kind.ranges(grid, spec)
        stated.append(ranges / kind.scale(grid))
        boxes.append(kind.box(grid, ranges) / kind.scale(grid))
    zones = _zones(grid, spec, structure)
    limits, box = outside_zones(zones, np.concatenate(stated)), np.concatenate(boxes)
    # A zone may have taken all of the box.
    is_zoned = np.isin(np.arange(len(box)), zones.control)[:, None]
    lower, upper = outside_zones(zones, np.where(is_zoned, box.T.clip(*limits).T, box))
    steps = _steps(grid, spec, structure, lower, upper)
    choices = tuple(_choices(grid, structure))
    return Controls(lower, upper, steps, zones, choices, _cone(structure)), limits


def outside_zones(zones: Zones, ranges: np.ndarray) -> Limits:
    """Pull in each end of a range that lies inside a prohibited zone, to that zone's edge."""
    lower, upper = ranges.T.copy()
    for control, zone_low, zone_high in zip(*zones[1:], strict=True):
        if control < len(lower):
            if zone_low < upper[control] < zone_high:
                upper[control] = max(zone_low, lower[control])
            if zone_low < lower[control] < zone_high:
                lower[control] = min(zone_high, upper[control])
    return lower, upper


def _choices(grid: Grid, structure: Structure) -> Iterator[Choice]:
    for kind, block in zip(structure.kinds, structure.blocks, strict=True):
        for sites in kind.sites(grid):
            labels = None if sites.loops is None else _as_bits(sites.loops)
            yield Choice(
                np.array(block.span, np.int32)[sites.controls], sites.numbers.astype(float), labels
            )


def _cone(structure: Structure) -> Cone | None:
    """Gather the limits that tie one control to another: Q to P, or an output to its size."""
    spans = {block.key: np.array(block.span, np.int32) for block in structure.blocks}
    cones = [
        (
            spans[shares.key][shares.others],
            spans[kind.key][shares.controls],
            *(np.full(len(shares.controls), side)[:, None] for side in (shares.least, shares.most)),
        )
        for kind in structure.kinds
        for shares in kind.shares()
    ]
    return Cone._make(map(np.concatenate, zip(*cones, strict=True))) if cones else None


def _as_bits(loops: np.ndarray) -> np.ndarray:
    """Pack a [loops, sites] mask into 32-bit words along its loops."""
    words = np.pad(loops, [(0, -len(loops) % 32), (0, 0)]).reshape(-1, 32, loops.shape[1])
    return (words << np.arange(32, dtype=np.uint32)[:, None]).sum(1, dtype=np.uint32)


def _steps(
    grid: Grid, spec: Spec, structure: Structure, lower: np.ndarray, upper: np.ndarray
) -> Steps:
    """Find the discrete controls, and the lowest and highest step within each one's range."""
    size = np.concatenate([kind.steps(spec) / kind.scale(grid) for kind in structure.kinds])
    control = np.flatnonzero(size).astype(np.int32)
    origin = np.array([structure.owner(k)[0].step_origin for k in control.tolist()])
    lowest = np.ceil((lower[control] - origin) / size[control] - 1e-9)
    highest = np.floor((upper[control] - origin) / size[control] + 1e-9)
    if (lowest > highest).any():
        name = structure.names(grid, True)[control[np.argmax(lowest > highest)]]
        raise InputError(f"No step of {name} lies in its range. Use a smaller step.")
    return Steps(control, origin, size[control], lowest, highest)


def _zones(grid: Grid, spec: Spec, structure: Structure) -> Zones:
    rows = [
        (unit, structure.n_controls if device is None else block.span[device], low, high)
        for kind, block in zip(structure.kinds, structure.blocks, strict=True)
        for unit, device, low, high in kind.zones(grid, spec)
    ]
    unit, control, low, high = np.array(rows).reshape(-1, 4).T
    return Zones(
        unit.astype(np.int32), control.astype(np.int32), low / grid.base_mva, high / grid.base_mva
    )
