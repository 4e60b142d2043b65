"""The last word on one candidate: a fresh float64 Newton power flow in every topology."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.flow import implicit
from jaxopf.flow.newton import largest
from jaxopf.flow.phasor import Phasor
from jaxopf.model import limits, terms
from jaxopf.model.model import FEASIBILITY_TOLERANCE_PU, Model
from jaxopf.model.point import Point, setpoints


class Verdict(NamedTuple):
    x: Any
    #: [topologies]. The numbers below mean nothing where this is false.
    converged: Any
    metrics: dict[str, Any]
    #: [rows, topologies] values of each group of limited quantities.
    quantities: dict[str, Any]
    #: [topologies] largest excess over a limit; infinite where the power flow failed.
    violations: Any
    #: The sum of all excesses, which is what refinement minimises when nothing is feasible.
    total_violation: Any
    #: [buses, topologies]
    voltage: Phasor
    pg: Any
    qg: Any

    @property
    def violation(self) -> float:
        return float(self.violations.max())

    @property
    def holds(self) -> np.ndarray:
        """Whether each topology is within its limits."""
        return np.asarray(self.violations <= FEASIBILITY_TOLERANCE_PU)

    @property
    def feasible(self) -> bool:
        return bool(self.holds.all())

    def objective(self, model: Model) -> float:
        total = sum(float(weight * self.metrics[name]) for name, weight in model.weights.items())
        return total if self.converged[0] and np.isfinite(total) else np.inf

    def rank(self, model: Model) -> tuple[float, float]:
        """Order points: feasible ones by objective, then the others by total violation."""
        return 0.0 if self.feasible else float(self.total_violation), self.objective(model)


def judge(model: Model, x: Array, start: Phasor) -> Verdict:
    """Solve from [buses, topologies] voltages, and compute every term that has its data."""
    columns = jnp.broadcast_to(x[:, None], (len(x), model.network.n_topologies))
    scheduled = setpoints(model, columns)
    flow = implicit.solve(model.network, scheduled, start)
    point = Point(model, columns, scheduled, flow.voltage, flow.power)
    base = point.base_case()
    quantities = {group: limits.quantity(point, group) for group in model.bands}
    excess = jnp.concatenate(
        [limits.excess(quantities[g], band) for g, band in model.bands.items()]
    )
    metrics = {name: terms.term(base, name).value[0] for name in terms.available_terms(model)}
    defined = jnp.isfinite(sum(metrics[name] for name in model.weights))
    violations = jnp.where(flow.converged & defined, largest(excess), jnp.inf)
    return Verdict(
        x=x,
        converged=flow.converged,
        metrics=metrics,
        quantities=quantities,
        violations=violations,
        total_violation=jnp.where(jnp.isfinite(violations).all(), excess.sum(), jnp.inf),
        voltage=flow.voltage,
        pg=base.pg[:, 0],
        qg=base.qg[:, 0],
    )


def cold_start(model: Model) -> Phasor:
    start, count = model.network.start, model.network.n_topologies
    return Phasor(*np.repeat([start.re, start.im], count, axis=2))
