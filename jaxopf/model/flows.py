"""Power flows for a batch of loads, setpoints and N-1 outages, from and to the case's tables."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.algebra.phasor import Phasor, add_at, take
from jaxopf.flow import equations, tangents, tiles, varied
from jaxopf.flow.equations import Setpoints
from jaxopf.flow.network import Network
from jaxopf.flow.newton import Flow
from jaxopf.flow.tiles import Anchor, Effort
from jaxopf.model.tiling import LEAST_TILE, Tiling, batch_size, in_tiles
from jaxopf.runtime.arrays import Tensor, dot


class States(NamedTuple):
    """The arrays of the public `Flows`."""

    converged: Array
    islanded: Array
    outage: Array
    vm_pu: Array
    va_deg: Array
    pg_mw: Array
    qg_mvar: Array


class Inputs(NamedTuple):
    """The loads and setpoints of a batch, as [batch, rows] in the tables' own order and units."""

    pd_mw: Tensor
    qd_mvar: Tensor
    pg_mw: Tensor
    vg_pu: Tensor
    #: [batch]: a branch row counted from 1, or 0. None if no candidate has an outage.
    outage: Tensor | None = None
    #: What a result's devices give at each bus row. Unlike a load, it does not follow the voltage.
    fed_mw: Tensor | None = None
    fed_mvar: Tensor | None = None


class Outages(NamedTuple):
    """Contingencies at the case's own loads and setpoints, which are slow to pass for each."""

    rows: Tensor


class FlowModel(NamedTuple):
    """A network with no controlled entry, and the maps between it and the tables."""

    network: Network
    base_mva: np.float64
    #: The case's own values, as a batch of one.
    nominal: Inputs
    #: For each of the device's buses, its row, and the generator row that sets its voltage.
    bus_row: Tensor
    voltage_unit: Tensor
    #: For each bus row, its place on the device.
    table_bus: Tensor
    table_bus_on: Tensor
    unit_bus: Tensor
    unit_on: Tensor
    is_slack: Tensor
    #: A unit's Q is offset + fraction * (what its bus needs), in MVAr. On a load bus the offset is
    #: what it injects.
    q_offset: Tensor
    q_fraction: Tensor
    #: [buses, 1] of those injections.
    set_q_mvar: Tensor
    #: [1 + branches]: whether an outage splits an island.
    splits: Tensor
    #: Where an infinite limit makes the shares depend on the bus's Q, as `unbounded_shares` has it.
    q_ranges: Tensor | None = None

    def for_batches(self, wide: bool) -> "FlowModel":
        return self._replace(network=self.network.for_batches(wide))


def _completed(model: FlowModel, inputs: Inputs | Outages) -> Inputs:
    """Give bare outages the case's own loads and setpoints."""
    if isinstance(inputs, Inputs):
        return inputs
    nominal = (
        jnp.broadcast_to(part, (len(inputs.rows), part.shape[1])) for part in model.nominal[:4]
    )
    return Inputs._make([*nominal, inputs.rows, None, None])


def _setpoints(model: FlowModel, inputs: Inputs) -> Setpoints:
    """Turn the tables' rows into the power flow's input, in p.u. and the device's bus order."""
    active, reactive = (take(load.T, model.bus_row) for load in (inputs.pd_mw, inputs.qd_mvar))
    generated = jnp.where(model.unit_on[:, None], inputs.pg_mw.T, 0.0)
    power = Phasor(add_at(-active, model.unit_bus, generated), -reactive + model.set_q_mvar)
    if inputs.fed_mw is not None and inputs.fed_mvar is not None:
        power += Phasor(jnp.transpose(inputs.fed_mw), jnp.transpose(inputs.fed_mvar)).take(
            model.bus_row
        )
    magnitude = take(inputs.vg_pu.T, model.voltage_unit)
    load = Phasor(active, reactive) * (1 / model.base_mva) if model.network.load_law else None
    power, nothing = power * (1 / model.base_mva), Phasor(active[:0], active[:0])
    return Setpoints(power, magnitude, nothing, load, _lost(model, inputs))


def _has_flow(model: FlowModel, inputs: Inputs) -> tuple[Array, Array]:
    """Tell which outages leave a grid to solve, and which split it."""
    if inputs.outage is None:
        return jnp.ones(batch_size(inputs), bool), jnp.zeros(batch_size(inputs), bool)
    rows = jnp.asarray(inputs.outage)
    is_row = (rows >= 0) & (rows < len(model.splits)) & (rows == jnp.round(rows))
    islanded = is_row & take(model.splits, jnp.where(is_row, rows, 0).astype(int))
    return is_row & ~islanded, islanded


def _lost(model: FlowModel, inputs: Inputs) -> Array | None:
    """Return the branch that each candidate loses, as `Setpoints.outage`.

    One that has no flow is solved as the intact grid, so that it delays no other.
    """
    if inputs.outage is None:
        return None
    return jnp.where(_has_flow(model, inputs)[0], inputs.outage, 0).astype(jnp.int32)[None]


def _is_defined(model: FlowModel, inputs: Inputs, needed: Phasor) -> Array:
    """Tell which candidates have valid numbers even where no mismatch would show a fault.

    No mismatch reads a slack's P, a PV bus's Q, or a voltage that a later unit overrides.
    """
    holds_voltage = model.unit_on & (model.unit_bus >= model.network.n_magnitudes)
    voltage = jnp.where(inputs.vg_pu.T > 0, inputs.vg_pu.T, jnp.nan)
    values = jnp.where(holds_voltage[:, None], needed.re + needed.im + voltage, 0.0)
    # As a product, because XLA's sum over a long leading axis is several times slower.
    return jnp.isfinite(dot(jnp.ones(len(values)), values))


def _states(
    model: FlowModel,
    inputs: Inputs,
    scheduled: Setpoints,
    flow: Flow,
    converged: Array | None = None,
) -> States:
    """Turn a tile's flow into the tables' rows, with the batch as the last axis."""
    has_flow, islanded = _has_flow(model, inputs)
    polar = jnp.sqrt(flow.voltage.abs2()), jnp.rad2deg(flow.voltage.angle_by_series())
    vm, va = (jnp.where(model.table_bus_on[:, None], take(a, model.table_bus), 0.0) for a in polar)
    needed = (flow.power - scheduled.power).take(model.unit_bus) * model.base_mva
    if converged is None:
        converged = flow.converged & has_flow & _is_defined(model, inputs, needed)
    pg = jnp.where(model.unit_on[:, None], inputs.pg_mw.T, 0.0)
    pg += jnp.where(model.is_slack[:, None], needed.re, 0.0)
    qg = model.q_offset[:, None] + model.q_fraction[:, None] * needed.im
    if model.q_ranges is not None:
        at_zero, slope = model.q_ranges[..., None]
        low, q_range, bus_low, whole = at_zero + slope * jnp.abs(needed.im)
        has_range = whole > 1e-12
        shared = low + (needed.im - bus_low) * q_range / jnp.where(has_range, whole, 1.0)
        qg = jnp.where(has_range, shared, qg)
    masked = (jnp.where(converged[None], table, jnp.nan) for table in (vm, va, pg, qg))
    outage = jnp.zeros(len(converged)) if inputs.outage is None else inputs.outage
    return States._make([converged, islanded, jnp.asarray(outage, int), *masked])


def anchor(model: FlowModel, sample: Inputs | Outages, *, tiling: Tiling) -> Anchor:
    """Linearise the intact grid at the sample's mean. A wild value counts as the case's own."""

    def mean(values: Tensor, nominal: Tensor) -> Array:
        return jnp.where(jnp.isfinite(values), values, nominal).mean(0, keepdims=True)

    whole = _completed(model, sample)
    fed = jax.tree.map(lambda values: values.mean(0, keepdims=True), whole[5:])
    centre = Inputs._make([*map(mean, whole[:4], model.nominal[:4]), None, *fed])
    return tiles.anchor(model.network, _setpoints(model, centre))


def solve_near(
    model: FlowModel,
    near: Anchor,
    inputs: Inputs | Outages,
    count: Array | None = None,
    *,
    tiling: Tiling,
) -> tuple[States, Effort]:
    """Solve a batch, or only its first `count`, in tiles that start from the anchor."""

    def solve_tile(given: Inputs | Outages) -> tuple[States, Effort]:
        inputs = _completed(model, given)
        scheduled = _setpoints(model, inputs)
        flow, effort = tiles.solve_near(model.network, scheduled, near)
        return _states(model, inputs, scheduled, flow), effort

    has_outages = isinstance(inputs, Outages) or inputs.outage is not None
    if has_outages and not tiling.wide:  # what each lane has of its own fills a cache
        tiling = tiling._replace(tile=LEAST_TILE)
    return in_tiles(solve_tile, inputs, tiling, count)


def solved_voltages(states: States) -> tuple[Array, Array, Array]:
    """Pick what `smooth_states` needs of an answer."""
    return states.converged, states.vm_pu, states.va_deg


def smooth_states(model: FlowModel, sample: Inputs, *, tiling: Tiling) -> Callable[..., States]:
    """Return what finds a tile's states again from its voltages, and can be differentiated."""

    def from_voltages(inputs: Inputs, solved: tuple[Array, Array, Array]) -> States:
        converged, *polar = solved
        magnitude, angle = (take(part.T, model.bus_row) for part in polar)
        scheduled, voltage = _setpoints(model, inputs), Phasor.of_degrees(angle) * magnitude
        network = varied.after_outages(model.network, scheduled)
        flow = Flow(voltage, equations.injection(network, scheduled, voltage), 1.0 - converged)
        flow = tangents.differentiable(model.network, scheduled, flow)
        return _states(model, inputs, scheduled, flow, converged)

    return from_voltages
