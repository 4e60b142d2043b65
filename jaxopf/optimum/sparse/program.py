"""The OPF as a `Program` with a sparse KKT system.

Its state and its balances have a first axis over flows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxopf.algebra.ldl.pattern import Pattern
from jaxopf.algebra.phasor import Phasor, add_at
from jaxopf.flow import equations, implicit
from jaxopf.model import limits
from jaxopf.model.model import Model
from jaxopf.model.point import Point, setpoints
from jaxopf.model.terms import PEAKS
from jaxopf.optimum.smooth import Smooth
from jaxopf.optimum.sparse.devices import FixedSites
from jaxopf.optimum.sparse.expansion import Expansion, point_of, row_weights
from jaxopf.optimum.sparse.periods import Links, period_step
from jaxopf.optimum.sparse.step import coupled_step, over_flows, single_step
from jaxopf.optimum.sparse.variables import Variables
from jaxopf.refine.program import Linearisation
from jaxopf.runtime.arrays import joined

#: Generators' P and Q start this share of their ranges inside them, times the first barrier.
_MARGIN = 0.1


def is_local(model: Model) -> bool:
    """Tell whether the sparse step applies: nothing joins variables that lie apart.

    The L-index and users' functions join such variables, and so does a rated current where a tap is
    a control.
    """
    distant = {*PEAKS, *(term.name for term in model.user_terms)} & model.weights.keys()
    tapped_currents = len(model.network.tap_branch) and limits.BRANCH_CURRENTS[0] in model.bands
    return not (distant or model.user_limits or tapped_currents)


@dataclass(frozen=True)
class SparseProgram:
    """A local model as a `Program`: one topology, N-1 contingencies, or several periods."""

    model: Model
    pattern: Pattern
    #: If not None, the topologies after so many only fill a shape, and cost next to nothing.
    in_use: Array | None = None

    def first_state(self, x: Array, voltage: Phasor, barrier: Array) -> tuple[Array, Array]:
        """Return the first state and prices.

        Generators give what these voltages need, if they can.
        """
        model, network = self.model.side_by_side(), self.model.network
        columns = self.model.columns_of(x)
        scheduled = setpoints(model, columns)
        regulated = equations.at_setpoints(network, scheduled, voltage)
        power = equations.injection(network, scheduled, regulated)
        point, outputs = Point(model, columns, scheduled, regulated, power), []
        share = _MARGIN * jnp.minimum(barrier, 1.0)
        for group in ("gen_q", "slack_p"):
            low, high, _ = model.bands[group]
            margin = jnp.where(jnp.isfinite(high - low), share * (high - low), 0.0)
            outputs.append(limits.quantity(point, group).clip(low + margin, high - margin))
        polar = implicit.state_of(voltage)
        state = jnp.concatenate([polar[:, 0], polar[:, 1], *outputs]).T
        return state, jnp.zeros((network.n_flows, 2, network.n_buses))

    def voltage(self, x: Array, state: Array) -> Phasor:
        variables = Variables(self.model.side_by_side())
        magnitude = jax.vmap(variables.magnitude)(self.model.columns_of(x).T, state)
        return Phasor.polar(magnitude.T, state[:, : self.model.network.n_buses].T)

    def step_norm(self, dx: Array) -> Array:
        return jnp.abs(dx[:, : 2 * self.model.network.n_buses]).max()

    @property
    def parameters(self) -> tuple[Array, ...]:
        return Smooth(replace(self.model, placed=())).parameters

    @cached_property
    def fixed_sites(self) -> FixedSites:
        """The devices' sites. `weight` asks first, so they are found outside the iterations."""
        return FixedSites.of(self.model)

    @cached_property
    def weight(self) -> Array:
        """The weights of each flow's rows, and then of those that join periods."""
        fixed_sites, indices = self.fixed_sites, jnp.arange(self.model.network.n_flows)
        weights = jax.vmap(lambda index: row_weights(fixed_sites.flow(index).model))(indices)
        if self.in_use is not None:
            weights = jnp.where((indices < self.in_use)[:, None], weights, 0.0)
        return jnp.append(weights, self._link_weights) if self.model.periods else weights.ravel()

    @cached_property
    def _link_weights(self) -> Array:
        model, x = self.model, jnp.asarray(self.model.controls.upper)
        state = jnp.zeros((model.network.n_flows, sum(Variables(model).state_sizes)))
        return self._links(x, state, jnp.zeros(Smooth(model).n_discharges))[1]

    def _links(self, x: Array, state: Array, discharge: Array) -> tuple[Array, Array]:
        model = self.model
        magnitude = jnp.zeros((model.network.n_buses, len(state)))
        point = point_of(model.side_by_side(), model.columns_of(x), state.T, magnitude)
        return Smooth(model).links(point, discharge)

    def _apart(self, z: Array) -> list[Array]:
        """Split values of the rows into [flows, rows] and the links'."""
        links = len(self._link_weights) if self.model.periods else 0
        return [z[: len(z) - links].reshape(self.model.network.n_flows, -1), z[len(z) - links :]]

    @property
    def rows_in_use(self) -> Array | None:
        per_topology = len(self.weight) // self.model.network.n_topologies
        return None if self.in_use is None else self.in_use * per_topology

    def _expand(
        self, x: Array, state: Array, scale: Array, y: Array, z: Array, index: Array
    ) -> Expansion:
        x = jnp.asarray(self.model.controls_of_flow(x, index))
        return Expansion(self.fixed_sites.flow(index), x, state[index], scale, y[index], z[index])

    def site_prices(self, x: Array, state: Array, scale: Array, y: Array, z: Array) -> list[Array]:
        """Return the Lagrangian's slopes in the probes, which cost too much at every iterate."""
        if not self.model.placed:
            return []
        z = self._apart(jnp.where(self.weight > 0, z, 0.0))[0]

        def of_flow(index: Array) -> list[Array]:
            return self._expand(x, state, scale, y, z, index).site_prices(
                self.model.flow(index).placed
            )

        return [prices.sum(0) for prices in jax.vmap(of_flow)(jnp.arange(len(y)))]

    def linearise(self, u: Array, state: Array, scale: Array, y: Array, z: Array) -> Linearisation:
        """Evaluate every flow, and choose the step for one topology, several, or periods."""
        model, x = self.model, Smooth(self.model).controls(u)
        expand = partial(self._expand, x, state, scale, y, self._apart(z)[0])
        if model.periods:
            return self._over_periods(expand, x, state, u[len(x) :], self._apart(z)[1])

        def values(at: Expansion) -> tuple[list[Array], list[Array]]:
            """Return what is stacked over the topologies, and what is summed over them."""
            in_x, in_state = at.gradient
            return [at.separable.f, at.balance.T, at.c, in_state], [*at.load_gradient, in_x]

        if model.network.n_topologies == 1:
            at = Expansion(self.fixed_sites, x, state[0], scale, y[0], z)
            stacks, sums = values(at)
            stacks, step = [part[None] for part in stacks], partial(single_step, at, self.pattern)
        else:
            stacks, sums = over_flows(
                lambda index: values(expand(index)), model, self.pattern, self.in_use
            )
            step = partial(coupled_step, model, x, expand, self.pattern, self.in_use)
        (f, g, c, in_state), in_parameters = stacks, tuple(sums)
        in_u = sums[-1] * (model.controls.upper - model.controls.lower)
        return Linearisation(f[0], g, c.ravel(), (in_u, in_state, in_parameters), step)

    def _over_periods(
        self,
        expand: Callable[[Array], Expansion],
        x: Array,
        state: Array,
        discharge: Array,
        z: Array,
    ) -> Linearisation:
        """Linearise each period, and add the rows of ramps and storage that link them."""
        model, at = self.model, (x, state, discharge)
        assert model.periods is not None

        def values(index: Array) -> tuple[list[Array], Array]:
            period = expand(index)
            return [
                period.balance.T,
                period.c,
                *period.gradient,
                *period.load_gradient,
            ], period.separable.f

        stacks, f = over_flows(values, model, self.pattern, None)
        g, c, in_controls, in_state, *in_load = stacks
        rows, change = jax.linearize(lambda *at: self._links(*at)[0], *at)
        in_x, linked, in_discharge = jax.linear_transpose(change, *at)(z)
        in_x = add_at(in_x, model.periods.place.T.ravel(), in_controls.ravel())
        in_u = jnp.append(in_x * (model.controls.upper - model.controls.lower), in_discharge)
        gradient = in_u, in_state + linked, (*(part[..., 0].T for part in in_load), in_x)
        step = partial(period_step, model, expand, self.pattern, Links(z, change), in_x)
        return Linearisation(f, g, joined([c.ravel(), rows]), gradient, step)
