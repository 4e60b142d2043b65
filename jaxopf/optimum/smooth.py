"""A model as the smooth nonlinear program (NLP) that refinement solves, over all of its flows.

The variables u are the controls scaled to [0, 1], one more for each maximum in the objective, and
the [periods, units] discharges of `Relaxed` storage. The state is [buses, 2, flows].
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxopf.algebra import sparse_lu
from jaxopf.algebra.phasor import Phasor, take
from jaxopf.flow import equations, implicit
from jaxopf.model import limits, terms
from jaxopf.model.model import ENERGY, OVER_TIME, RAMP, Model
from jaxopf.model.periods import accumulated
from jaxopf.model.point import Point, setpoints
from jaxopf.optimum.relaxed import Relaxed
from jaxopf.runtime.arrays import Tensor


@dataclass(frozen=True)
class Smooth:
    """The functions f, g and c of `refine.program` for a model."""

    model: Model

    def controls(self, u: Array) -> Array:
        """Return the controls, in p.u., for the variables u."""
        lower, upper = self.model.controls.lower, self.model.controls.upper
        return lower + (upper - lower) * u[: len(lower)]

    def variables(self, x: Array) -> Array:
        """Return the variables u for controls x, with first values for maxima and discharges."""
        lower, upper = self.model.controls.lower, self.model.controls.upper
        u = jnp.where(upper > lower, (x - lower) / jnp.where(upper > lower, upper - lower, 1), 0.5)
        peaks = map(terms.PEAKS.__getitem__, terms.weighted_peaks(self.model))
        extra = [(first - low) / (high - low) for low, high, first in peaks]
        u = jnp.append(u, jnp.array(extra)) if extra else u
        if (relaxed := Relaxed.of(self.model.controls)) is None:
            return u
        return jnp.append(u, relaxed.least_discharge(self._stored(self.model.columns_of(x))[0]))

    @property
    def n_discharges(self) -> int:
        periods = self.model.periods
        return periods.count * len(periods.storage.power) if periods and periods.storage else 0

    def discharge(self, u: Array) -> Array:
        return u[len(u) - self.n_discharges :]

    def _stored(self, columns: Array) -> tuple[Array, Array]:
        """Return storage's [periods, units] powers and sizes."""
        assert self.model.periods is not None and self.model.periods.storage is not None
        units = self.model.periods.storage
        return take(columns, units.power).T, take(columns, units.size).T

    def _point(self, u: Array, state: Array, parameters: tuple[Array, ...]) -> tuple[Array, Point]:
        """Return the power mismatch g, and the operating point at which terms are evaluated."""
        active, reactive, shift, *probes = parameters
        placed = (
            replace(p, probe=probe) for p, probe in zip(self.model.placed, probes, strict=True)
        )
        model = replace(self.model, load=Phasor(active, reactive), placed=tuple(placed))
        model, x = model.side_by_side(), model.columns_of(self.controls(u) + shift)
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
        """Return the objective f, the power mismatch g and the rows c."""
        g, point = self._point(u, state, parameters)
        f, c, _ = self._whole(point, u)
        return f, g, c

    def weight(self, u: Array, state: Array) -> Array:
        """Return each row's weight: infinite for a limit, finite for a hinge, and 0 if absent."""
        return self._whole(self._point(u, state, self.parameters)[1], u)[2]

    def _whole(self, point: Point, u: Array) -> tuple[Array, Array, Array]:
        f, c, weights = self.parts(point, u)
        if self.model.periods is None:
            return f, c, weights
        links, link_weights = self.links(point, self.discharge(u))
        return f, jnp.append(c, links), jnp.append(weights, link_weights)

    def links(self, point: Point, discharge: Array) -> tuple[Array, Array]:
        """Return the rows that join periods, and their weights: the ramps', and then storage's."""
        rows = [(jnp.zeros(0), jnp.zeros(0)), *_limit_rows(point, {RAMP} & self.model.bands.keys())]
        if (relaxed := Relaxed.of(self.model.controls)) is not None:
            power, size = self._stored(point.x)
            discharge = discharge.reshape(power.shape)
            energy = accumulated(relaxed.carried, relaxed.added(power, discharge, size))
            weights = jnp.where(relaxed.applies, jnp.inf, 0.0)
            rows.append((relaxed.rows(jnp.asarray(energy), power, discharge, size), weights))
        return _flattened(rows)

    def parts(self, point: Point, u: Array | None = None) -> tuple[Array, Array, Array]:
        """Return the smooth part of the objective, the flows' own rows, and their weights.

        Only a maximum needs `u`.
        """
        base = point.base_case()
        f = jnp.zeros(())
        rows: list[tuple[Array, Tensor | float]] = []
        for name, weight in self.model.weights.items():
            term = terms.term(base, name)
            f += weight * terms.over_flows(self.model, name, term.smooth)
            flow_weight = (
                weight * terms.shares(self.model, name)[None] if self.model.periods else weight
            )
            rows += [(hinge.rows, flow_weight * hinge.weight) for hinge in term.hinges]
            if term.peak is not None:
                assert u is not None
                place = self.model.n_controls + terms.weighted_peaks(self.model).index(name)
                low, high, _ = terms.PEAKS[name]
                peak = low + (high - low) * u[place]
                f += weight * peak
                rows.append((term.peak - peak, jnp.where(weight > 0, jnp.inf, 0.0)))
        rows += _limit_rows(point, (g for g in point.model.bands if g not in OVER_TIME))
        return f, *_flattened(rows)

    def solved(self, u: Array, start: Phasor) -> tuple[Array, Array, Phasor]:
        """Return the exact objective, the limits' rows and the voltages, after a power flow.

        The objective is NaN if the power flow fails, and a row with no limit is -1.
        """
        point, converged = Point.in_every_flow(self.model, self.controls(u), start)
        base = point.base_case()
        f = sum(
            weight * terms.over_flows(self.model, name, terms.term(base, name).value)
            for name, weight in self.model.weights.items()
        )
        limited = _limit_rows(point, self.model.bands)
        c = jnp.concatenate([jnp.where(w > 0, rows, -1.0).ravel() for rows, w in limited])
        return jnp.where(converged.all(), f, jnp.nan), c, point.voltage

    def factorise(self, u: Array, state: Array) -> Callable[[Array, bool], Array]:
        """Factorise the power flow's Jacobian, and return a solver with it or its transpose."""
        network, point = self.model.network, self._point(u, state, self.parameters)[1]
        jacobian = equations.jacobian(network, point.setpoints, point.voltage, point.power)
        eliminated = sparse_lu.eliminate(network.plan, jacobian)

        def solve(rhs: Array, transposed: bool) -> Array:
            lu = sparse_lu.factors(network.plan, eliminated, network.n_buses, transposed)
            return sparse_lu.solve(network.plan, jax.tree.map(lambda a: a[..., None], lu), rhs)

        return solve


def _flattened(rows: Iterable[tuple[Array, Tensor | float]]) -> tuple[Array, Array]:
    flat = [(values.ravel(), jnp.broadcast_to(w, values.shape).ravel()) for values, w in rows]
    return jnp.concatenate([c for c, _ in flat]), jnp.concatenate([w for _, w in flat])


def has_lower_rows(group: str) -> bool:
    """Tell whether rows for a group's lower limits follow those for its upper ones."""
    one_sided = limits.USER_PREFIX, limits.TOTAL_PREFIX, limits.POWER_FACTOR, ENERGY
    return not group.startswith((*one_sided, *limits.RATINGS))


def _limit_rows(point: Point, groups: Iterable[str]) -> list[tuple[Array, Array]]:
    """Return each limit as rows that must not exceed 0, with infinite weight where it applies."""
    rows = []
    for group in groups:
        if group in limits.CONTROL_GROUPS:
            continue
        band = point.model.bands[group]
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
        if has_lower_rows(group):
            rows.append((lower - values, has_lower))
    return [(values, jnp.where(applies, jnp.inf, 0.0)) for values, applies in rows]
