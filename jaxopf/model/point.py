"""From controls to setpoints, and from a solved power flow to the quantities that matter."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.flow import equations
from jaxopf.flow.equations import Setpoints
from jaxopf.flow.phasor import Phasor, add_at, take
from jaxopf.model.model import Model, UserFunction


class State(NamedTuple):
    """One solved candidate, as your own terms and limits receive it.

    Bus, generator and branch arrays follow the rows of the case's tables, counted from 0.
    `tap` and `shunt_mvar` follow the study's order. Rows that are out of service hold 0.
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


def _split(model: Model, x: Array) -> list[Array]:
    return jnp.split(x, np.cumsum(model.counts)[:-1])


def setpoints(model: Model, x: Array) -> Setpoints:
    """Turn [controls, batch] into a power flow's input."""
    pg, vg, tap, shunt = _split(model, x)
    shape = model.network.n_buses, x.shape[1]
    active = add_at(jnp.broadcast_to(-model.load.re, shape), model.wiring.pg_bus, pg)
    reactive = jnp.asarray(-model.load.im)
    if model.compensators_inject:
        reactive = add_at(jnp.broadcast_to(reactive, shape), model.wiring.compensator_bus, shunt)
        shunt = shunt[:0]
    return Setpoints(
        Phasor(active, jnp.broadcast_to(reactive, shape)),
        take(vg, model.wiring.bus_vg),
        equations.controlled_admittance(model.network, tap, shunt),
    )


@dataclass(frozen=True)
class Point:
    """Candidates with their voltages. Every quantity is [rows, batch] in p.u., made on demand."""

    model: Model
    x: Array
    setpoints: Setpoints
    voltage: Phasor
    power: Phasor

    def base_case(self) -> "Point":
        """Keep the first column, of a point whose batch axis runs over topologies."""
        if self.model.network.n_topologies == 1:
            return self
        columns = self.x, self.setpoints, self.voltage, self.power
        return Point(self.model.topology(0), *jax.tree.map(lambda a: a[:, :1], columns))

    @cached_property
    def unscheduled(self) -> Phasor:
        """What generators add to the scheduled injections: slack P, and all of their Q."""
        return self.power - self.setpoints.power

    @cached_property
    def slack_p(self) -> Array:
        return self.unscheduled.re[self.model.network.n_angles :]

    @cached_property
    def pg(self) -> Array:
        sources = [self.x[: self.model.counts[0]], self.slack_p, jnp.zeros_like(self.x[:1])]
        return take(jnp.concatenate(sources), self.model.wiring.unit_source)

    @cached_property
    def qg(self) -> Array:
        wiring = self.model.wiring
        total = take(self.unscheduled.im, wiring.unit_bus)
        return wiring.q_offset[:, None] + wiring.q_fraction[:, None] * total

    @cached_property
    def load_vm(self) -> Array:
        return jnp.sqrt(self.voltage[: self.model.network.n_magnitudes].abs2())

    @cached_property
    def branch_power(self) -> tuple[Phasor, Phasor]:
        return equations.branch_power(
            self.model.network, _split(self.model, self.x)[2], self.voltage
        )

    @cached_property
    def state(self) -> State:
        wiring, base = self.model.wiring, self.model.base_mva
        polar = jnp.sqrt(self.voltage.abs2()), self.voltage.angle()
        vm, va = (
            jnp.where(wiring.table_bus_on[:, None], take(a, wiring.table_bus), 0.0) for a in polar
        )
        near, far = self.branch_power
        powers = [base * part for part in (self.pg, self.qg, near.re, near.im, far.re, far.im)]
        _, _, tap, shunt = _split(self.model, self.x)
        return State._make([vm, va, *powers, tap, base * shunt])

    def apply(self, user: UserFunction) -> Array:
        """Return [values, batch] of a user's function of one candidate's state."""
        return jax.vmap(lambda state: jnp.ravel(user.function(state)).astype(float), 1, 1)(
            self.state
        )
