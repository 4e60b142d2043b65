"""The sparse program. Its state and its balances have a first axis over topologies."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxopf.engine.sparse.devices import Seats
from jaxopf.engine.sparse.expansion import Expansion, row_weights
from jaxopf.engine.sparse.step import coupled_step, over_topologies, single_step
from jaxopf.engine.sparse.variables import Variables
from jaxopf.flow import equations, implicit
from jaxopf.flow.ldl.pattern import Pattern
from jaxopf.flow.phasor import Phasor
from jaxopf.model import limits
from jaxopf.model.model import Model
from jaxopf.model.point import Point, setpoints
from jaxopf.model.smooth import Smooth
from jaxopf.model.terms import PEAKS
from jaxopf.refine.program import Linearisation

#: Generators' P and Q start this share of their ranges inside them, times the first barrier.
_MARGIN = 0.1


def is_local(model: Model) -> bool:
    """Tell whether nothing joins variables that lie apart, as the L-index and users' functions do.

    So does a rated current where a tap is a control.
    """
    distant = {*PEAKS, *(term.name for term in model.user_terms)} & model.weights.keys()
    tapped_currents = len(model.network.tap_branch) and limits.BRANCH_CURRENTS[0] in model.bands
    return not (distant or model.user_limits or tapped_currents)


@dataclass(frozen=True)
class SparseProgram:
    model: Model
    pattern: Pattern
    #: If not None, the topologies after so many only fill a shape, and cost next to nothing.
    in_use: Array | None = None

    def first_state(self, x: Array, voltage: Phasor, barrier: Array) -> tuple[Array, Array]:
        """Return the state and prices. Generators give what these voltages need, if they can."""
        model, network = self.model, self.model.network
        columns = jnp.broadcast_to(x[:, None], (len(x), network.n_topologies))
        scheduled = setpoints(model, columns)
        held = equations.at_setpoints(network, scheduled, voltage)
        power = equations.injection(network, scheduled, held)
        point, outputs = Point(model, columns, scheduled, held, power), []
        share = _MARGIN * jnp.minimum(barrier, 1.0)
        for group in ("gen_q", "slack_p"):
            low, high, _ = model.bands[group]
            margin = jnp.where(jnp.isfinite(high - low), share * (high - low), 0.0)
            outputs.append(limits.quantity(point, group).clip(low + margin, high - margin))
        polar = implicit.state_of(voltage)
        state = jnp.concatenate([polar[:, 0], polar[:, 1], *outputs]).T
        return state, jnp.zeros((network.n_topologies, 2, network.n_buses))

    def voltage(self, x: Array, state: Array) -> Phasor:
        magnitude = jax.vmap(partial(Variables(self.model).magnitude, x))(state)
        return Phasor.polar(magnitude.T, state[:, : self.model.network.n_buses].T)

    def reach(self, dx: Array) -> Array:
        return jnp.abs(dx[:, : 2 * self.model.network.n_buses]).max()

    @property
    def parameters(self) -> tuple[Array, ...]:
        return Smooth(replace(self.model, placed=())).parameters

    @cached_property
    def seats(self) -> Seats:
        """`weight` asks for them first, and so outside the loop of iterations."""
        return Seats.of(self.model)

    @cached_property
    def weight(self) -> Array:
        """Hinges belong to the objective, which is the base case's."""
        model = self.seats.model
        indices = jnp.arange(model.network.n_topologies)
        weights = jax.vmap(lambda index: row_weights(model.flow(index)))(indices)
        applies = jnp.isinf(weights) | (indices == 0)[:, None]
        if self.in_use is not None:
            applies &= (indices < self.in_use)[:, None]
        return jnp.where(applies, weights, 0.0).ravel()

    @property
    def rows_in_use(self) -> Array | None:
        each = len(self.weight) // self.model.network.n_topologies
        return None if self.in_use is None else self.in_use * each

    def _expand(
        self, x: Array, state: Array, scale: Array, y: Array, z: Array, index: Array
    ) -> Expansion:
        multipliers = scale * (index == 0), y[index], z.reshape(len(y), -1)[index]
        return Expansion(self.seats.topology(index), x, state[index], *multipliers)

    def site_prices(self, x: Array, state: Array, scale: Array, y: Array, z: Array) -> list[Array]:
        """The Lagrangian's slopes in the probes. They cost too much to find at every iterate."""
        if not (placed := self.model.placed):
            return []
        expand = partial(self._expand, x, state, scale, y, jnp.where(self.weight > 0, z, 0.0))
        each = jax.vmap(lambda index: expand(index).site_prices(placed))(jnp.arange(len(y)))
        return [prices.sum(0) for prices in each]

    def linearise(self, u: Array, state: Array, scale: Array, y: Array, z: Array) -> Linearisation:
        model, x = self.model, Smooth(self.model).controls(u)
        expand = partial(self._expand, x, state, scale, y, z)

        def values(at: Expansion) -> tuple[list[Array], list[Array]]:
            """What is a topology's own, and what is summed over them."""
            in_x, in_state = at.gradient
            return [at.own.f, at.balance.T, at.c, in_state], [*at.load_gradient, in_x]

        if model.network.n_topologies == 1:
            at = Expansion(self.seats, x, state[0], scale, y[0], z)
            own, sums = values(at)
            own, step = [part[None] for part in own], partial(single_step, at, self.pattern)
        else:
            own, sums = over_topologies(
                lambda index: values(expand(index)), model, self.pattern, self.in_use
            )
            step = partial(coupled_step, model, x, expand, self.pattern, self.in_use)
        (f, g, c, in_state), in_parameters = own, tuple(sums)
        in_u = sums[-1] * (model.controls.upper - model.controls.lower)
        return Linearisation(f[0], g, c.ravel(), (in_u, in_state, in_parameters), step)
