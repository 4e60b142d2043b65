"""One topology's values and first derivatives. Its g is the power balance of every bus.

With generators' P and Q as variables, only branches join two of them. Every term and every other
limit depends on one alone, so its Hessian is diagonal, and JAX finds it from the term's own code.
The exception is linear limits on several sizes of devices, whose rows come after the others.
"""

from collections.abc import Collection
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.algebra.paired import packed, unpacked
from jaxopf.algebra.phasor import Phasor, add_at, take
from jaxopf.flow.equations import Loads, Setpoints
from jaxopf.model import limits
from jaxopf.model.controls import FlowInput
from jaxopf.model.devices import Placed
from jaxopf.model.model import Model
from jaxopf.model.point import Point
from jaxopf.optimum.smooth import Smooth
from jaxopf.optimum.sparse import branches
from jaxopf.optimum.sparse.devices import (
    Devices,
    FixedSites,
    Operating,
    network_prices,
    sized,
    sizes_of,
)
from jaxopf.optimum.sparse.variables import Parts, Variables
from jaxopf.refine.program import differentiate
from jaxopf.runtime.arrays import joined


def row_weights(model: Model) -> Array:
    """Return the weights of one flow's rows: the separable ones, and then the branches'."""
    variables = Variables(model)
    x, state = jnp.asarray(model.controls.upper), jnp.zeros(sum(variables.state_sizes))
    separable = _separable(variables, x, state, (model.load.re, model.load.im))[2]
    rows = _branches(variables, x, state)[1]
    return jnp.concatenate([separable, *(jnp.where(row.applies, jnp.inf, 0.0) for row in rows)])


class Expansion:
    """The Lagrangian scale f + y'g + z'c about controls x, in p.u., and a state."""

    def __init__(
        self, fixed_sites: FixedSites, x: Array, state: Array, scale: Array, y: Array, z: Array
    ) -> None:
        model = fixed_sites.built_in(x)
        network = model.network
        self.variables = variables = Variables(model)
        values, magnitude = variables.apart(x, state), variables.magnitude(x, state)
        self.ends, self.rows = _branches(variables, x, state)
        cuts = len(z) - len(network.from_bus) * np.arange(len(self.rows), 0, -1)
        separable_prices, *self.row_prices = jnp.split(z, cuts)
        self._now = Operating(values.angle, magnitude, values.ratio, y.T, self.row_prices)
        self._fixed_sites, self._x, self._state, self._scale = fixed_sites, x, state, scale
        self.devices = Devices(fixed_sites, x, self._now) if sized(model) else None

        def separable(
            x: Array, state: Array, load: tuple[Array, ...]
        ) -> tuple[Array, Array, Array]:
            f, c, _ = _separable(variables, x, state, load)
            return f, jnp.zeros(0), c

        at = x, state, (model.load.re, model.load.im)
        #: Of the objective and the rows that depend on one variable each.
        self.separable = derivatives = differentiate(
            separable, at, (scale, jnp.zeros(0), separable_prices)
        )
        self.c = joined([derivatives.c, *(row.value for row in self.rows)])

        self.price = price = Phasor(y[0], y[1])
        self.end_prices = price.take(network.from_bus), price.take(network.to_bus)
        of_ends = map(branches.End.gradient, self.ends, self.end_prices)
        d, a, b = branches.combined(self.rows, self.row_prices, *of_ends)
        near, far = (end.power for end in self.ends)
        sums = branches.at_buses(network, [near.re, near.im, d, a], [far.re, far.im, -d, b])
        self.scalar_bus, self.scalar_columns = variables.scalar_columns(magnitude, price.im)
        load = model.net_load
        drawn = Phasor(load.re[:, 0], load.im[:, 0]) + network.shunt.conj() * magnitude**2
        injected = self.scalar_columns[:, 2:] * values.scalars[:, None]
        #: [buses, 2]
        self.balance = add_at(
            sums[:, :2] + jnp.stack([drawn.re, drawn.im], 1), self.scalar_bus, injected
        )

        controlled = variables.fed(FlowInput.SUSCEPTANCE, x)
        susceptance = add_at(jnp.asarray(network.shunt.im), variables.shunt_bus, controlled)
        if self.devices:
            self.balance, susceptance = self.devices.added_to(self.balance, susceptance)
        #: The power into each bus's shunts.
        self.shunt = Phasor(network.shunt.re, -susceptance) * magnitude**2
        #: The derivative of each bus's voltage variable in its logarithm; and the same of ratios.
        self.dv_dlog, self.ratio = variables.dv_dlog(x), values.ratio
        paid = price.take(self.scalar_bus)
        #: The network's share of the gradient, in the logarithms of voltages and ratios.
        self.network_gradient = Parts(
            jnp.where(network.unknown[:, 0, 0], sums[:, 2], 0.0),
            sums[:, 3] + 2 * (price.re * self.shunt.re + price.im * self.shunt.im),
            self.scalar_columns[:, 2] * paid.re + self.scalar_columns[:, 3] * paid.im,
            -take(a, network.tap_branch),
            self.devices.gradient if self.devices else values.sizes,
        )
        #: In the controls and in the state.
        self.gradient = list(
            map(jnp.add, self.from_logarithms(self.network_gradient), derivatives.gradient[:2])
        )
        self.load_gradient = [
            part + y[k][:, None] for k, part in enumerate(derivatives.gradient[2])
        ]
        #: Where loads depend on voltage, their first and second derivatives in its logarithm.
        self.load_slopes: list[Phasor] = []
        if loads := Loads.of(network, model.load):
            self._add_dependence(loads, magnitude)

    def _add_dependence(self, loads: Loads, magnitude: Array) -> None:
        """Add the terms of voltage-dependent loads to the balance and the gradients."""
        voltage = packed(Phasor(magnitude, jnp.zeros_like(magnitude)))[..., None]
        self.balance += loads.excess(voltage)[..., 0]
        self.load_slopes = [unpacked(loads.excess(voltage, order)[..., 0]) for order in (1, 2)]
        paid = (self.price * self.load_slopes[0].conj()).re
        self.network_gradient = self.network_gradient._replace(
            voltage=self.network_gradient.voltage + paid
        )
        self.gradient = list(
            map(jnp.add, self.from_logarithms(self.network_gradient), self.separable.gradient[:2])
        )
        more = packed(self.price)[..., None] * loads.excess_share(voltage)
        self.load_gradient = [part + more[:, k] for k, part in enumerate(self.load_gradient)]

    def site_prices(self, placed: tuple[Placed, ...]) -> list[Array]:
        """Return the Lagrangian's [sites, 1] slopes in a further device of each placed kind."""
        model = self.variables.model

        def objective(probes: list[Array]) -> Array:
            probed = (
                replace(p, probe=probe) for p, probe in zip(model.placed, probes, strict=True)
            )
            variables = Variables(replace(model, placed=tuple(probed)))
            return _separable(variables, self._x, self._state, (model.load.re, model.load.im))[0]

        # A term that counts devices, as the loss does, counts one the same wherever it is.
        counted = jax.grad(objective)([jnp.asarray(p.probe) for p in model.placed])
        return [
            (
                network_prices(self._fixed_sites, kind, self._x, self._now)
                + self._scale * in_objective[0]
            )[:, None]
            if kind.sizes
            else jnp.asarray(kind.probe)
            for kind, in_objective in zip(placed, counted, strict=True)
        ]

    def joint_rows(self) -> Array:
        """Return the [rows, sizes] coefficients of the limits on several sizes."""
        model = self.variables.model
        bands = {group: band for group, band in model.bands.items() if _joins_sizes(group)}
        if not bands:
            return jnp.zeros((0, len(self.network_gradient.sizes)))
        alone, load = Variables(replace(model, bands=bands, weights={})), model.load
        rows = jax.jacrev(lambda x: _separable(alone, x, self._state, (load.re, load.im))[1])
        return sizes_of(model, rows(self._x).T).T

    def in_logarithms(self, in_controls: Array, in_state: Array) -> Parts:
        return self.variables.in_logarithms(self._x, in_controls, in_state)

    def from_logarithms(self, parts: Parts) -> tuple[Array, Array]:
        return self.variables.from_logarithms(self._x, parts)


def _joins_sizes(group: str) -> bool:
    return group.startswith(limits.TOTAL_PREFIX) or group == limits.POWER_FACTOR


def groups_in_order(groups: Collection[str]) -> list[str]:
    """Arrange groups of limits as their rows are in a flow's c."""
    separable = sorted((g for g in groups if g not in limits.OF_BRANCHES), key=_joins_sizes)
    return separable + [g for g in limits.OF_BRANCHES if g in groups]


def _separable(
    variables: Variables, x: Array, state: Array, load: tuple[Array, ...]
) -> tuple[Array, Array, Array]:
    """Return the objective, the rows but for the branches', and their weights."""
    groups = groups_in_order(variables.model.bands)
    bands = {g: variables.model.bands[g] for g in groups if g not in limits.OF_BRANCHES}
    model = replace(variables.model, load=Phasor(*load), bands=bands)
    magnitude = variables.magnitude(x, state)[:, None]
    return Smooth(model).parts(point_of(model, x[:, None], state[:, None], magnitude))


def point_of(model: Model, x: Array, state: Array, magnitude: Array) -> Point:
    """Make a `Point` with a last axis over flows, and no angles.

    Generators give what the state says.
    """
    (q, p), zero = Variables(model).split(state)[2:], jnp.zeros_like(magnitude)
    p_at_buses = jnp.pad(p, [(model.network.n_angles, 0), (0, 0)])
    outputs = Phasor(p_at_buses, add_at(zero, model.wiring.vg_bus, q))
    nothing = Setpoints(Phasor(zero, zero), zero, Phasor(zero, zero))
    return Point(model, x, nothing, Phasor(magnitude, zero), outputs)


def _branches(
    variables: Variables, x: Array, state: Array
) -> tuple[branches.Ends, list[branches.BranchLimit]]:
    model, angle, magnitude = (
        variables.model,
        variables.split(state)[0],
        variables.magnitude(x, state),
    )
    ends = branches.ends(model, Phasor.polar(magnitude, angle), variables.fed(FlowInput.RATIO, x))
    return ends, branches.rows(model, ends, angle, magnitude)
