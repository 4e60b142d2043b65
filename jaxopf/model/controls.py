"""The control vector on the device: what each part feeds, and the values that it may take."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopf.algebra.phasor import take
from jaxopf.model.periods import Ramps, Storage, within_energy, within_ramps
from jaxopf.runtime.arrays import Tensor


class FlowInput(Enum):
    """An input of the power flow that a control can feed, in p.u."""

    #: Power injected at a bus.
    ACTIVE = auto()
    REACTIVE = auto()
    #: A bus's voltage setpoint.
    MAGNITUDE = auto()
    #: The turns ratio of a branch.
    RATIO = auto()
    #: Added to a bus's shunt.
    SUSCEPTANCE = auto()
    #: A branch's share of reactance taken away, its further phase shift, and whether it is open.
    COMPENSATION = auto()
    SHIFT = auto()
    OPEN = auto()
    #: The site or size of a device, which feeds one of the above at wherever it stands.
    PLACED = auto()


BRANCH_INPUTS = (FlowInput.COMPENSATION, FlowInput.SHIFT, FlowInput.OPEN)


class Block(NamedTuple):
    """One kind's slice of the control vector."""

    key: str
    flow_input: FlowInput
    span: range


def positions(blocks: tuple[Block, ...], flow_input: FlowInput) -> np.ndarray:
    """Return the places in the control vector that feed this input of the power flow."""
    return np.array(
        [k for block in blocks if block.flow_input == flow_input for k in block.span], np.int32
    )


def feeding(blocks: tuple[Block, ...], flow_input: FlowInput, x: Array) -> Array:
    """Return x[positions(blocks, flow_input)], as slices, which cost less than a gather."""
    parts = [
        x[block.span.start : block.span.stop] for block in blocks if block.flow_input == flow_input
    ]
    return jnp.concatenate(parts) if parts else x[:0]


class Steps(NamedTuple):
    """A discrete control takes origin + k * size, for whole k from lowest to highest."""

    control: Tensor
    origin: Tensor
    size: Tensor
    lowest: Tensor
    highest: Tensor


class Zones(NamedTuple):
    """The prohibited operating zones of generators, with one entry for each zone."""

    unit: Tensor
    #: The unit's position among the controls; past their end for a slack.
    control: Tensor
    low: Tensor
    high: Tensor


class Choice(NamedTuple):
    """Controls that each name a different site, by its bus number or its row counted from 1."""

    control: Tensor
    sites: Tensor
    #: For switches, [words, sites] of bits: the loops that each branch lies on. Opening a set
    #: leaves a tree if and only if their labels are independent under exclusive or.
    loops: Tensor | None


class Cone(NamedTuple):
    """A range of power factors, which keeps each Q between two multiples of its P.

    A size bounds a free output in the same way, and is then what `active` names.
    """

    #: Their positions among the controls.
    active: Tensor
    reactive: Tensor
    #: Q for each unit of P.
    least: Tensor
    most: Tensor

    def sides(self, x: Array) -> tuple[Array, Array]:
        """Return the least and the most Q, for [controls, batch]."""
        return x[self.active] * self.least, x[self.active] * self.most


#: Each control's least and greatest value.
Limits = tuple[np.ndarray, np.ndarray]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Periods:
    """How the controls of each period are taken from a candidate, and what joins them."""

    #: Those of one period. Its box is not that of any in particular.
    blocks: tuple[Block, ...] = field(metadata={"static": True})
    controls: "Controls"
    #: [a period's controls, periods] of positions in a candidate. A shared control has but one.
    place: Tensor
    #: For each control of a candidate, where it first is in the flattened `place`.
    source: Tensor
    #: Each period's length, and that times its weight, for sums.
    hours: Tensor
    counted_hours: Tensor
    #: [periods]: whether it is the first of its day, so that no ramp leads into it.
    starts_day: Tensor
    ramps: Ramps | None
    storage: Storage | None

    @property
    def count(self) -> int:
        return len(self.hours)

    def apart(self, x: Array) -> Array:
        """Turn [controls, batch] into [periods, a period's controls, batch]."""
        return take(x, self.place.T)

    def together(self, x: Array) -> Array:
        """Undo `apart`."""
        return take(x.swapaxes(0, 1).reshape(-1, x.shape[-1]), self.source)


class Controls(NamedTuple):
    """The values that the controls may take: their box, steps, zones, sites and periods."""

    #: The finite box that a search or a refiner works in. `Model.control_limits` may be wider.
    lower: np.ndarray
    upper: np.ndarray
    steps: Steps
    zones: Zones
    choices: tuple[Choice, ...] = ()
    cone: Cone | None = None
    periods: Periods | None = None

    @property
    def site_controls(self) -> np.ndarray:
        return np.array([k for choice in self.choices for k in choice.control], np.int32)

    @property
    def has_freedom(self) -> bool:
        return bool((self.lower < self.upper).any())


def nearest_step(steps: Steps, values: Array) -> Array:
    """Round the discrete controls, given as [candidates, discrete controls]."""
    origin, size, lowest, highest = (part[None] for part in steps[1:])
    return jnp.clip(jnp.round((values - origin) / size), lowest, highest) * size + origin


def valid_sites(choice: Choice, x: Array) -> Array:
    """Move each device in turn to the nearest site still possible, for [controls, batch].

    No two share a site, and open switches leave the grid radial.
    """
    sites, wanted = jnp.asarray(choice.sites), lax.stop_gradient(x[choice.control])

    def take_site(left: Array, wish: Array) -> tuple[Array, Array]:
        distance = jnp.where(left.any(0), jnp.abs(sites[:, None] - wish[None]), jnp.inf)
        chosen = distance.argmin(0)
        if choice.loops is None:
            return left & (jnp.arange(len(sites))[:, None] != chosen[None])[None], sites[chosen]
        label = jnp.take_along_axis(left, chosen[None, None], 1)
        is_first = jnp.arange(len(label))[:, None, None] == (label != 0).argmax(0, keepdims=True)
        loop = jnp.where(is_first, label & -label, 0)
        return jnp.where((left & loop).any(0, keepdims=True), left ^ label, left), sites[chosen]

    labels = jnp.ones((1, len(sites)), bool) if choice.loops is None else jnp.asarray(choice.loops)
    first = jnp.broadcast_to(labels[..., None], (*labels.shape, x.shape[1]))
    return lax.scan(take_site, first, jnp.nan_to_num(wanted))[1]


def repair(controls: Controls, x: Array) -> Array:
    """Move [candidates, controls] into their ranges, onto steps and sites, and out of zones.

    Then keep ramps and stored energy within their limits, as far as the controls decide them.
    """
    x = jnp.clip(x, controls.lower[None], controls.upper[None])
    steps, zones = controls.steps, controls.zones
    if len(steps.control):
        x = x.at[:, steps.control].set(nearest_step(steps, x[:, steps.control]))
    if len(zones.control):
        power = x.at[:, zones.control].get(mode="clip")
        below, above = power - zones.low[None], zones.high[None] - power
        shift = jnp.where((below > 0) & (above > 0), jnp.where(below < above, -below, above), 0.0)
        x = x.at[:, zones.control].add(shift, mode="drop")
    if (cone := controls.cone) is not None:
        x = x.at[:, cone.reactive].set(jnp.clip(x.T[cone.reactive], *cone.sides(x.T)).T)
    for choice in controls.choices:
        x = x.at[:, choice.control].set(valid_sites(choice, x.T).T)
    return x if controls.periods is None else _in_time(controls.periods, x)


def _in_time(periods: Periods, x: Array) -> Array:
    """Clip [candidates, controls] to the ramp limits and to the limits of the state of charge."""
    by_period, changed = periods.apart(x.T), []
    if periods.ramps and (units := periods.ramps.steered):
        ramped = within_ramps(units, periods.starts_day, by_period[:, units.control])
        changed.append((units.control, ramped))
    if storage := periods.storage:
        changed.append((storage.power, within_energy(storage, periods.hours, by_period)))
    for rows, values in changed:
        x = x.at[:, take(periods.place, rows).T.ravel()].set(values.reshape(-1, len(x)).T)
    return x
