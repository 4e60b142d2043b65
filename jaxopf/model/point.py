"""From controls to setpoints, and from a solved power flow to the quantities that matter."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.algebra.paired import packed
from jaxopf.algebra.phasor import Phasor, add_at, take
from jaxopf.flow import equations, implicit, varied
from jaxopf.flow.equations import Loads, Setpoints
from jaxopf.model.controls import BRANCH_INPUTS, FlowInput, feeding, valid_sites
from jaxopf.model.devices import Placed
from jaxopf.model.model import Model, UserFunction
from jaxopf.runtime.arrays import Tensor


class State(NamedTuple):
    """One solved candidate, as your own terms and limits receive it.

    Bus, generator and branch arrays follow the rows of the case's tables, counted from 0.
    `tap` and `shunt_mvar` follow the study's order. Rows that are out of service hold 0.
    The rest has a value for each placed device or open switch, as a result's `controls` has: sites
    are integers, bus numbers or branch rows counted from 1. With periods it is of one of them:
    `dg_mw` and `svc_mvar` are then sizes, and `dg_output_mw` and `svc_output_mvar` what is given.
    """

    vm_pu: Array
    va_rad: Array
    pg_mw: Array
    qg_mvar: Array
    p_from_mw: Array
    q_from_mvar: Array
    p_to_mw: Array
    q_to_mvar: Array
    tap: Array
    shunt_mvar: Array
    dg_bus: Tensor = np.zeros(0, int)
    dg_mw: Tensor = np.zeros(0)
    dg_mvar: Tensor = np.zeros(0)
    svc_bus: Tensor = np.zeros(0, int)
    svc_mvar: Tensor = np.zeros(0)
    series_branch: Tensor = np.zeros(0, int)
    series_compensation: Tensor = np.zeros(0)
    shifter_branch: Tensor = np.zeros(0, int)
    shifter_deg: Tensor = np.zeros(0)
    open_branch: Tensor = np.zeros(0, int)
    storage_mw: Tensor = np.zeros(0)
    dg_output_mw: Tensor = np.zeros(0)
    dg_output_mvar: Tensor = np.zeros(0)
    svc_output_mvar: Tensor = np.zeros(0)
    storage_bus: Tensor = np.zeros(0, int)
    storage_size_mw: Tensor = np.zeros(0)
    placed_storage_mw: Tensor = np.zeros(0)
    placed_storage_mvar: Tensor = np.zeros(0)


#: The fields of a State that tell of devices, as they are where there is none.
NO_DEVICES: dict[str, np.ndarray] = State._field_defaults
#: For a field that every device of a kind has, the field of their sizes, which is as long.
SIZE_OF_FIELD = {
    **dict.fromkeys(("dg_bus", "dg_mvar", "dg_output_mw", "dg_output_mvar"), "dg_mw"),
    **dict.fromkeys(("svc_bus", "svc_output_mvar"), "svc_mvar"),
    **dict.fromkeys(("storage_bus", "placed_storage_mvar"), "storage_size_mw"),
    "series_branch": "series_compensation",
    "shifter_branch": "shifter_deg",
}
_OUTPUT_OF_SIZE = {
    "dg_mw": "dg_output_mw",
    "dg_mvar": "dg_output_mvar",
    "svc_mvar": "svc_output_mvar",
}


def state_shapes(sizes: tuple[int, ...]) -> State:
    """Return a State of shapes alone, for tracing, given the length of each field."""
    types = (NO_DEVICES[name].dtype if name in NO_DEVICES else float for name in State._fields)
    return State._make(jax.ShapeDtypeStruct((n,), t) for n, t in zip(sizes, types, strict=True))


def setpoints(model: Model, x: Array) -> Setpoints:
    """Turn [controls, batch] into a power flow's input."""
    wiring, fed = model.wiring, partial(feeding, model.blocks, x=x)

    def injected(load: Tensor, buses: Tensor, power: Array) -> Array:
        drawn = jnp.broadcast_to(-load, (model.network.n_buses, x.shape[1]))
        return add_at(drawn, buses, power) if len(power) else drawn

    load = model.net_load
    power = Phasor(
        injected(load.re, wiring.active_bus, fed(FlowInput.ACTIVE)),
        injected(load.im, wiring.reactive_bus, fed(FlowInput.REACTIVE)),
    )
    magnitude = take(fed(FlowInput.MAGNITUDE), wiring.bus_vg)
    if model.placed:
        power, controlled = _with_devices(model, x, power)
    else:
        controlled = equations.controlled_admittance(
            model.network, fed(FlowInput.RATIO), fed(FlowInput.SUSCEPTANCE)
        )
    nominal = model.load * jnp.ones_like(x[:1]) if model.network.load_law else None
    return Setpoints(power, magnitude, controlled, nominal)


def with_voltages(model: Model, x: Array, voltage: Phasor) -> Array:
    """Give [controls, batch] the voltages of a flow. A stopped unit keeps its setpoint."""
    span = next(block.span for block in model.blocks if block.flow_input == FlowInput.MAGNITUDE)
    buses, before, setpoint, after = model.wiring.vg_bus, *jnp.split(x, [span.start, span.stop])
    is_stopped = take(model.network.unknown[:, 1], buses)
    magnitude = jnp.where(is_stopped, setpoint, jnp.sqrt(voltage.take(buses).abs2()))
    return jnp.concatenate([before, magnitude, after])


def _with_devices(model: Model, x: Array, power: Phasor) -> tuple[Phasor, Phasor]:
    """Return the injections and the controlled admittances, with the placed devices in them."""
    network, chosen = model.network, [valid_sites(choice, x) for choice in model.controls.choices]
    tap, susceptance = (
        feeding(model.blocks, flow_input, x)
        for flow_input in (FlowInput.RATIO, FlowInput.SUSCEPTANCE)
    )
    inputs = {
        FlowInput.ACTIVE: power.re,
        FlowInput.REACTIVE: power.im,
        FlowInput.SUSCEPTANCE: susceptance,
    }
    for placed in model.placed:
        flow_input, amounts = placed.flow_input, placed.amounts(x, chosen)
        if flow_input == FlowInput.SUSCEPTANCE:
            inputs[flow_input] = jnp.concatenate([inputs[flow_input], amounts])
            continue
        if flow_input not in inputs:
            assert network.varied is not None
            inputs[flow_input] = jnp.zeros((len(network.varied.turn.re), x.shape[1]))
        inputs[flow_input] = add_at(inputs[flow_input], placed.target, amounts)
        if placed.reactive_share is not None:
            reactive = amounts * placed.reactive_share
            inputs[FlowInput.REACTIVE] = add_at(inputs[FlowInput.REACTIVE], placed.target, reactive)
    power, susceptance = (
        Phasor(inputs[FlowInput.ACTIVE], inputs[FlowInput.REACTIVE]),
        inputs[FlowInput.SUSCEPTANCE],
    )
    if network.varied is None:
        return power, equations.controlled_admittance(network, tap, susceptance)
    changes = varied.Changes._make(map(inputs.get, BRANCH_INPUTS))
    return power, varied.controlled_admittance(network, tap, susceptance, changes)


@dataclass(frozen=True)
class Point:
    """Candidates with their voltages. Every quantity is [rows, batch] in p.u., made on demand."""

    model: Model
    x: Array
    setpoints: Setpoints
    voltage: Phasor
    power: Phasor

    @staticmethod
    def in_every_flow(model: Model, x: Array, start: Phasor) -> tuple["Point", Array]:
        """Solve one candidate from [buses, flows] voltages; also tell which converged."""
        model, columns = model.side_by_side(), model.columns_of(x)
        scheduled = setpoints(model, columns)
        flow = implicit.solve(model.network, scheduled, start)
        return Point(model, columns, scheduled, flow.voltage, flow.power), flow.converged

    def base_case(self) -> "Point":
        """Drop the outages, of a point whose batch axis runs over flows. Periods all stay."""
        if self.model.network.n_topologies == 1:
            return self
        columns = self.x, self.setpoints, self.voltage, self.power
        return Point(self.model.flow(0), *jax.tree.map(lambda a: a[:, :1], columns))

    @cached_property
    def unscheduled(self) -> Phasor:
        """What generators add to the scheduled injections: slack P, and all of their Q."""
        return self.power - self.setpoints.power

    @cached_property
    def total_load(self) -> Array:
        """The P that all loads draw at these voltages."""
        nominal, loads = self.model.load.re.sum(0), Loads.of(self.model.network, self.model.load)
        return nominal + loads.excess(packed(self.voltage))[:, 0].sum(0) if loads else nominal

    @cached_property
    def slack_p(self) -> Array:
        return self.unscheduled.re[self.model.network.n_angles :]

    @cached_property
    def pg(self) -> Array:
        sources = [
            feeding(self.model.blocks, FlowInput.ACTIVE, self.x),
            self.slack_p,
            jnp.zeros_like(self.x[:1]),
        ]
        moved, fixed = (
            take(jnp.concatenate(sources), self.model.wiring.unit_source),
            self.model.fixed_pg,
        )
        return moved if fixed is None else moved + fixed.by_unit

    @property
    def stored(self) -> Array:
        """What the units of `[storage]` give. They follow the dispatch."""
        return feeding(self.model.blocks[1:], FlowInput.ACTIVE, self.x)

    @cached_property
    def chosen(self) -> list[Array]:
        """The sites that the devices of each choice are at."""
        return [valid_sites(choice, self.x) for choice in self.model.controls.choices]

    def placed_amounts(self, flow_input: FlowInput) -> list[tuple[Tensor, Array]]:
        """Return the targets, and what they get, of the devices that feed this input."""
        groups = (placed for placed in self.model.placed if placed.flow_input == flow_input)
        return [(placed.target, placed.amounts(self.x, self.chosen)) for placed in groups]

    def on_branches(self, flow_input: FlowInput) -> Array | None:
        """Return what each branch gets of the devices that feed this input, or None if none do."""
        varied, groups = self.model.network.varied, self.placed_amounts(flow_input)
        if varied is None or not groups:
            return None
        fed = jnp.zeros((len(varied.turn.re) + 1, self.x.shape[1]))
        for target, amounts in groups:
            fed = add_at(fed, target, amounts)
        return take(fed, varied.place)

    @cached_property
    def qg(self) -> Array:
        wiring = self.model.wiring
        total = take(self.unscheduled.im, wiring.unit_bus)
        return total * wiring.q_fraction[:, None] + wiring.q_offset[:, None]

    @cached_property
    def load_vm(self) -> Array:
        return jnp.sqrt(self.voltage[: self.model.network.n_magnitudes].abs2())

    @cached_property
    def branch_power(self) -> tuple[Phasor, Phasor]:
        if self.model.network.varied is not None:
            return varied.branch_power(self.model.network, self.setpoints.controlled, self.voltage)
        return equations.branch_power(
            self.model.network, feeding(self.model.blocks, FlowInput.RATIO, self.x), self.voltage
        )

    def by_bus_row(self, values: Array) -> Array:
        """Put the device's buses in the order of the bus table, with 0 for an isolated one."""
        wiring = self.model.wiring
        return jnp.where(wiring.table_bus_on[:, None], take(values, wiring.table_bus), 0.0)

    @cached_property
    def state(self) -> State:
        base = self.model.base_mva
        vm, va = map(self.by_bus_row, (jnp.sqrt(self.voltage.abs2()), self.voltage.angle()))
        near, far = self.branch_power
        powers = [base * part for part in (self.pg, self.qg, near.re, near.im, far.re, far.im)]
        by_key = {b.key: self.x[b.span.start : b.span.stop] for b in self.model.blocks}
        controls = by_key["tap"], base * by_key["shunt_mvar"]
        return State._make([vm, va, *powers, *controls, *self._devices().values()])

    def _devices(self) -> dict[str, Array]:
        """Return the State's fields of devices, with one group after another."""
        groups: dict[str, dict[str, Array]] = {}
        for placed in self.model.placed:  # a Q or an output that is a control replaces its default
            groups.setdefault(placed.group, {}).update(self._fields(placed))
        every = [*groups.values(), {"storage_mw": self.model.base_mva * self.stored}]
        return {
            key: jnp.concatenate(
                [fields[key] for fields in every if key in fields]
                or [jnp.zeros((0, self.x.shape[1]), none.dtype)]
            )
            for key, none in NO_DEVICES.items()
        }

    def _fields(self, placed: Placed) -> dict[str, Array]:
        """Return the State's fields that one size of one group of devices fills."""
        site_key, key = placed.keys
        sites = placed.sites[:, None] if placed.choice is None else self.chosen[placed.choice]
        fields = {site_key: jnp.broadcast_to(sites, (len(sites), self.x.shape[1])).astype(int)}
        if placed.sizes is None:
            return fields
        fields[key] = size = placed.stated_size(self.x, self.model.base_mva)
        share = 0.0 if placed.reactive_share is None else placed.reactive_share
        if key in _OUTPUT_OF_SIZE:
            fields[_OUTPUT_OF_SIZE[key]] = placed.given(size)
        if key in ("dg_mw", "dg_output_mw"):
            fields["dg_output_mvar"] = placed.given(size) * share
        if key in ("dg_mw", "storage_size_mw"):
            fields["dg_mvar" if key == "dg_mw" else "placed_storage_mvar"] = size * share
        return fields

    def apply(self, user: UserFunction) -> Array:
        """Return [values, batch] of a user's function of one candidate's state."""
        return jax.vmap(lambda state: jnp.ravel(user.function(state)).astype(float), 1, 1)(
            self.state
        )
