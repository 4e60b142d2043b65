"""The last word on one candidate: a fresh float64 Newton power flow in each of its flows."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.algebra.phasor import Phasor
from jaxopf.flow.newton import largest
from jaxopf.model import limits, terms
from jaxopf.model.model import FEASIBILITY_TOLERANCE_PU, Model
from jaxopf.model.point import Point
from jaxopf.runtime.compiler import narrow


class Verdict(NamedTuple):
    """One candidate's power flows, terms and limit violations, as the host reads them."""

    x: np.ndarray
    #: [flows]. The numbers below mean nothing where this is false.
    converged: np.ndarray
    metrics: dict[str, np.ndarray]
    #: [rows, flows] values of each group of limited quantities.
    quantities: dict[str, np.ndarray]
    #: [flows] largest excess over a limit; infinite where the power flow failed.
    violations: np.ndarray
    #: The sum of all excesses, which is what refinement minimises when nothing is feasible.
    total_violation: np.ndarray
    #: [buses, flows]
    voltage: Phasor
    #: [generator rows] in the base case, or [generator rows, periods].
    pg: np.ndarray
    qg: np.ndarray
    #: With periods, each term's value in each, whatever its hours.
    rates: dict[str, np.ndarray] | None = None

    @property
    def _counted(self) -> slice:
        """The flows that the terms are of: the base case, or every period."""
        return slice(None if self.pg.ndim > 1 else 1)

    @property
    def has_flow(self) -> bool:
        return bool(self.converged[self._counted].all())

    @property
    def violation(self) -> float:
        return float(self.violations.max())

    @property
    def within_limits(self) -> np.ndarray:
        """Whether each flow is within its limits."""
        return np.asarray(self.violations <= FEASIBILITY_TOLERANCE_PU)

    @property
    def feasible(self) -> bool:
        return bool(self.within_limits.all())

    def breaks(self, model: Model, group: str) -> bool:
        """Tell whether the base case, or any period, is past a limit of this group."""
        values, (lower, upper, _) = self.quantities[group], model.bands[group]
        excess = np.maximum(values - upper, lower - values)[:, self._counted]
        return bool(self.has_flow and excess.max() > FEASIBILITY_TOLERANCE_PU)

    def objective(self, model: Model) -> float:
        total = sum(float(weight * self.metrics[name]) for name, weight in model.weights.items())
        return total if self.has_flow and np.isfinite(total) else np.inf

    def rank(self, model: Model) -> tuple[float, float]:
        """Order points: feasible ones by objective, then the others by total violation."""
        return 0.0 if self.feasible else float(self.total_violation), self.objective(model)


@narrow
def judge(model: Model, x: Array, start: Phasor) -> Verdict:
    """Solve from [buses, flows] voltages, and compute every term that has its data."""
    point, converged = Point.in_every_flow(model, x, start)
    base = point.base_case()
    quantities = {group: limits.quantity(point, group) for group in model.bands}
    excess = jnp.concatenate(
        [limits.excess(quantities[g], band) for g, band in model.bands.items()]
    )
    by_flow = {name: terms.term(base, name).value for name in terms.available_terms(model)}
    metrics = {name: terms.over_flows(model, name, values) for name, values in by_flow.items()}
    defined = jnp.isfinite(sum(by_flow[name] for name in model.weights))
    violations = jnp.where(converged & defined, largest(excess), jnp.inf)
    total = jnp.where(jnp.isfinite(violations).all(), excess.sum(), jnp.inf)
    units = [power if model.periods else power[:, 0] for power in (base.pg, base.qg)]
    rates = by_flow if model.periods else None
    return Verdict._make(
        [x, converged, metrics, quantities, violations, total, point.voltage, *units, rates]
    )


def cold_start(model: Model) -> Phasor:
    """Return the network's starting voltages for every flow, where there is no warm start."""
    start, count = model.network.start, model.network.n_flows
    return Phasor(*np.repeat([start.re, start.im], count, axis=2))
