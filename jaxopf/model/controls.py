"""The control vector on the device: what each part feeds, and the values that it may take."""

from enum import Enum, auto
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.runtime.arrays import Tensor


class Port(Enum):
    """An input of the power flow that a control can feed, in p.u."""

    #: Power injected at a bus.
    ACTIVE = auto()
    REACTIVE = auto()
    #: The voltage that a bus is held at.
    MAGNITUDE = auto()
    #: The turns ratio of a branch.
    RATIO = auto()
    #: Added to a bus's shunt.
    SUSCEPTANCE = auto()


class Block(NamedTuple):
    """One kind's stretch of the control vector."""

    key: str
    port: Port
    span: range


def positions(blocks: tuple[Block, ...], port: Port) -> np.ndarray:
    """Return the places in the control vector that feed a port."""
    return np.array([k for block in blocks if block.port == port for k in block.span], np.int32)


def feeding(blocks: tuple[Block, ...], port: Port, x: Array) -> Array:
    """Return x[positions(blocks, port)], as slices, which cost less than a gather."""
    parts = [x[block.span.start : block.span.stop] for block in blocks if block.port == port]
    return jnp.concatenate(parts) if parts else x[:0]


class Steps(NamedTuple):
    """A discrete control takes origin + k * size, for whole k from lowest to highest."""

    control: Tensor
    origin: Tensor
    size: Tensor
    lowest: Tensor
    highest: Tensor


class Zones(NamedTuple):
    unit: Tensor
    #: The unit's position among the controls; past their end for a slack.
    control: Tensor
    low: Tensor
    high: Tensor


class Controls(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    steps: Steps
    zones: Zones


def nearest_step(steps: Steps, values: Array) -> Array:
    """Round the discrete controls, given as [candidates, discrete controls]."""
    origin, size, lowest, highest = (part[None] for part in steps[1:])
    return jnp.clip(jnp.round((values - origin) / size), lowest, highest) * size + origin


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
