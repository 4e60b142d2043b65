"""A model as the smooth program that refinement solves, over all topologies at once.

The variables u are the controls scaled to [0, 1], and one more for each maximum in the objective.
The state is [buses, 2, topologies].
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxopf.flow import equations, implicit, sparse_lu
from jaxopf.flow.phasor import Phasor
from jaxopf.model import limits, terms
from jaxopf.model.model import Model
from jaxopf.model.point import Point, setpoints
from jaxopf.runtime.arrays import Tensor


@dataclass(frozen=True)
class Smooth:
    model: Model

    def controls(self, u: Array) -> Array:
        lower, upper = self.model.controls.lower, self.model.controls.upper
        return lower + (upper - lower) * u[: len(lower)]

    def variables(self, x: Array) -> Array:
        lower, upper = self.model.controls.lower, self.model.controls.upper
        u = jnp.where(upper > lower, (x - lower) / jnp.where(upper > lower, upper - lower, 1), 0.5)
        peaks = map(terms.PEAKS.__getitem__, terms.weighted_peaks(self.model))
        extra = [(first - low) / (high - low) for low, high, first in peaks]
        return jnp.append(u, jnp.array(extra)) if extra else u

    def _point(self, u: Array, state: Array, parameters: tuple[Array, ...]) -> tuple[Array, Point]:
        active, reactive, shift, *probes = parameters
        placed = (
            replace(p, probe=probe) for p, probe in zip(self.model.placed, probes, strict=True)
        )
        model = replace(self.model, load=Phasor(active, reactive), placed=tuple(placed))
        x = jnp.broadcast_to((self.controls(u) + shift)[:, None], (len(shift), state.shape[-1]))
        scheduled = setpoints(model, x)
        g, voltage, power = implicit.residual(model.network, scheduled, state)
        return g, Point(model, x, scheduled, voltage, power)

    @property
    def parameters(self) -> tuple[Array, ...]:
        """The P and Q loads, a shift of every control, and a further device at every site."""
        load, probes = self.model.load, (jnp.asarray(placed.probe) for placed in self.model.placed)
        return load.re, load.im, jnp.zeros(self.model.n_controls), *probes

    def evaluate(
        self, u: Array, state: Array, parameters: tuple[Array, ...]
    ) -> tuple[Array, Array, Array]:
        g, point = self._point(u, state, parameters)
        f, c, _ = self.parts(point, u)
        return f, g, c

    def weight(self, u: Array, state: Array) -> Array:
        return self.parts(self._point(u, state, self.parameters)[1], u)[2]

    def parts(self, point: Point, u: Array | None = None) -> tuple[Array, Array, Array]:
        """Return the smooth part of the objective, the rows, and their weights.

        Only a maximum needs `u`.
        """
        base = point.base_case()
        f = jnp.zeros(())
        rows: list[tuple[Array, Tensor | float]] = []
        for name, weight in self.model.weights.items():
            term = terms.term(base, name)
            f += weight * term.smooth[0]
            rows += [(hinge.rows, weight * hinge.weight) for hinge in term.hinges]
            if term.peak is not None:
                assert u is not None
                place = self.model.n_controls + terms.weighted_peaks(self.model).index(name)
                low, high, _ = terms.PEAKS[name]
                peak = low + (high - low) * u[place]
                f += weight * peak
                rows.append((term.peak - peak, jnp.where(weight > 0, jnp.inf, 0.0)))
        rows += _limit_rows(point)
        c = jnp.concatenate([values.ravel() for values, _ in rows])
        weights = jnp.concatenate([jnp.broadcast_to(w, values.shape).ravel() for values, w in rows])
        return f, c, weights

    def solved(self, u: Array, start: Phasor) -> tuple[Array, Array, Phasor]:
        """Return the exact objective, the limits' rows and the voltages, after a power flow.

        The objective is NaN if the power flow fails, and a row with no limit is -1.
        """
        point, converged = Point.in_every_flow(self.model, self.controls(u), start)
        base = point.base_case()
        f = sum(
            weight * terms.term(base, name).value[0] for name, weight in self.model.weights.items()
        )
        c = jnp.concatenate(
            [jnp.where(w > 0, rows, -1.0).ravel() for rows, w in _limit_rows(point)]
        )
        return jnp.where(converged.all(), f, jnp.nan), c, point.voltage

    def factorise(self, u: Array, state: Array) -> Callable[[Array, bool], Array]:
        network, point = self.model.network, self._point(u, state, self.parameters)[1]
        jacobian = equations.jacobian(network, point.setpoints, point.voltage, point.power)
        eliminated = sparse_lu.eliminate(network.plan, jacobian)

        def solve(rhs: Array, transposed: bool) -> Array:
            lu = sparse_lu.factors(network.plan, eliminated, network.n_buses, transposed)
            return sparse_lu.solve(network.plan, jax.tree.map(lambda a: a[..., None], lu), rhs)

        return solve


def _limit_rows(point: Point) -> list[tuple[Array, Array]]:
    """Return each limit as rows that must not exceed 0, with infinite weight where it applies."""
    rows = []
    for group, band in point.model.bands.items():
        if group in limits.CONTROL_GROUPS:
            continue
        has_upper, has_lower = jnp.isfinite(band.upper), jnp.isfinite(band.lower)
        upper, lower = jnp.where(has_upper, band.upper, 1.0), jnp.where(has_lower, band.lower, 0.0)
        if group in limits.RATINGS:  # squared, because |S| has a corner at 0
            squared = limits.squared_loading(point, group)
            rows.append(((squared - upper**2) / (2 * upper), has_upper))
            continue
        if group.startswith(limits.TOTAL_PREFIX):  # by signs, because |size| has a corner at 0
            placed = limits.capped(point.model, group)
            rows.append((jnp.asarray(placed.signs) @ placed.size(point.x) - upper, has_upper))
            continue
        values = limits.quantity(point, group)
        rows.append((values - upper, has_upper))
        if not group.startswith((limits.USER_PREFIX, limits.POWER_FACTOR)):
            rows.append((lower - values, has_lower))
    return [(values, jnp.where(applies, jnp.inf, 0.0)) for values, applies in rows]
