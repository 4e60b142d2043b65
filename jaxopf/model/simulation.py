"""All that a batch's power flows show: each limit's excess, and the state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopf.algebra.phasor import take
from jaxopf.flow import implicit, tiles
from jaxopf.flow.equations import Loads, Setpoints
from jaxopf.flow.network import Network
from jaxopf.flow.newton import Flow
from jaxopf.flow.tiles import Effort
from jaxopf.model import batch, limits
from jaxopf.model.batch import Anchors, Candidates, Loaded
from jaxopf.model.model import FEASIBILITY_TOLERANCE_PU, OVER_TIME, Model
from jaxopf.model.point import Point, State
from jaxopf.model.tiling import Tiling, in_tiles
from jaxopf.runtime.arrays import Tensor


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Solved candidates, as a pytree. Where a flow fails, the state is NaN, the rest infinite."""

    #: The weighted sum of terms, with no penalty.
    objective: Array
    converged: Array
    #: [..., limits] in p.u., by the rows of `Problem.limits`. It is at most 0 where a limit is met.
    excess: Array
    #: Of the intact grid. With periods, its arrays are [..., periods, rows].
    state: State
    #: The value of each term that the objective names.
    metrics: dict[str, Array]

    @property
    def feasible(self) -> Array:
        return self.converged & (self.excess <= FEASIBILITY_TOLERANCE_PU).all(-1)

    def __repr__(self) -> str:
        return f"<Simulation shaped {jnp.shape(self.converged)}>"


class Sides(NamedTuple):
    """Each finite side of a limit. Its excess is sign * (quantity - limit)."""

    #: Where its quantity is among the [flows, rows] of all groups, in `groups_in_order`.
    place: Tensor
    #: [sides, 1]
    sign: Tensor
    limit: Tensor


class SimulationModel(NamedTuple):
    """A model to simulate, and the sides of its limits to report."""

    model: Model
    sides: Sides

    @property
    def network(self) -> Network:
        return self.model.network

    def for_batches(self, wide: bool) -> "SimulationModel":
        return self._replace(model=self.model.for_batches(wide))


def groups_in_order(model: Model) -> list[str]:
    """Sort the groups of limits, with those that join periods last."""
    return sorted(model.bands, key=lambda group: (group in OVER_TIME, group))


def anchors(whole: SimulationModel, sample: Candidates, *, tiling: Tiling) -> Anchors:
    return batch.anchors(whole.model, sample, tiling=tiling)


def simulate_near(
    whole: SimulationModel,
    near: Anchors,
    given: Candidates,
    count: Array | None = None,
    *,
    tiling: Tiling,
) -> tuple[Simulation, Effort]:
    """Simulate candidates, or only their first `count`."""

    def of_tile(tile: Candidates) -> tuple[Simulation, Effort]:
        return simulate_tile(whole, tile, tiles.solve_near, tiling.wide, near)

    return in_tiles(of_tile, given, tiling, count)


def smooth_simulation(
    whole: SimulationModel, sample: Candidates, *, tiling: Tiling
) -> Callable[..., Simulation]:
    """Return what simulates a tile of candidates like these, and can be differentiated."""
    near = anchors(whole, sample, tiling=tiling)
    return lambda tile, _: simulate_tile(whole, tile, tiles.solve_smoothly, tiling.wide, near)[0]


class Judged(NamedTuple):
    """What a sweep's row takes of a simulation."""

    converged: Tensor
    excess: Tensor
    metrics: dict[str, Tensor]
    pg_mw: Tensor
    #: The P and Q that all loads draw.
    load: Tensor


def judge_loads(
    whole: SimulationModel, x: Array, loads: Array, count: Array, *, tiling: Tiling
) -> Judged:
    """Judge one candidate at the first `count` of [batch, bus rows, 2] loads, as a verdict does.

    A flow with over 90° across a branch may be a far solution, and counts as failed.
    """
    model = whole.model

    def solve(network: Network, scheduled: Setpoints, _: None) -> tuple[Flow, Effort]:
        flow = implicit.afresh(network, scheduled, network.start)
        across = flow.voltage.take(network.from_bus) * flow.voltage.take(network.to_bus).conj()
        is_far = (across.re < 0).any(0)
        return flow._replace(error=jnp.where(is_far, jnp.inf, flow.error)), jnp.int32(0)

    def of_tile(loads: Array) -> tuple[Judged, None]:
        given = Loaded(jnp.broadcast_to(x, (len(loads), len(x))), loads[..., 0], loads[..., 1])
        simulation, _ = simulate_tile(whole, given, solve, tiling.wide, Anchors())
        drawn = take(loads.transpose(1, 2, 0), model.wiring.bus_row)
        if (law := model.network.load_law) is not None:
            magnitude = take(simulation.state.vm_pu, model.wiring.bus_row)
            drawn += Loads(law, drawn).excess(jnp.stack([magnitude, 0 * magnitude], 1))
        shown = (
            simulation.converged,
            simulation.excess,
            simulation.metrics,
            simulation.state.pg_mw,
            drawn.sum(0),
        )
        return Judged._make(shown), None

    return in_tiles(of_tile, loads, tiling, count)[0]


def simulate_tile(
    whole: SimulationModel,
    tile: Candidates,
    solve: Callable[..., tuple[Flow, Effort]],
    wide: bool,
    near: Anchors,
) -> tuple[Simulation, Effort]:
    """Simulate one tile, with the batch as the last axis."""
    (model, sides), groups = whole, groups_in_order(whole.model)

    def observe(point: Point) -> tuple[Array, State]:
        quantities = [limits.quantity(point, group) for group in groups if group not in OVER_TIME]
        angle = point.by_bus_row(point.voltage.angle_by_series())
        return jnp.concatenate(quantities), point.state._replace(va_rad=angle)

    (scores, _), effort, observed = batch.score(model, tile, solve, wide, near, observe)
    (quantities, states), converged = observed.flows, scores.converged
    if periods := model.periods:
        x = periods.apart(observed.x)
        joined = [limits.over_time(model, g, x, observed.ramped) for g in groups if g in OVER_TIME]
        quantities = jnp.concatenate([quantities, *joined], 1)
    values = take(quantities.reshape(-1, len(converged)), sides.place)
    excess = jnp.where(converged[None], sides.sign * (values - sides.limit), jnp.inf)

    def shown(flows: Array) -> Array:
        kept = flows if model.periods else flows[0]
        is_site = jnp.issubdtype(kept.dtype, jnp.integer)
        return (
            kept if is_site else jnp.where(jnp.broadcast_to(converged, kept.shape), kept, jnp.nan)
        )

    state = jax.tree.map(shown, states)
    return Simulation(scores.objective, converged, excess, state, scores.metrics), effort
