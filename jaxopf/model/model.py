"""A problem as one pytree. Loads, limits and weights are data, so they never recompile."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxopf.algebra.phasor import Phasor, take
from jaxopf.flow.network import Network, QLimits
from jaxopf.flow.stability import Feeder
from jaxopf.model.controls import Block, Controls, Limits, Periods
from jaxopf.model.costs import Curves
from jaxopf.model.devices import Placed
from jaxopf.runtime.arrays import Tensor

#: A point is feasible if it breaks no limit by more than this.
FEASIBILITY_TOLERANCE_PU = 1e-6
#: The groups of limits that join periods, and so are not those of any one flow.
RAMP, ENERGY = OVER_TIME = "ramp", "energy"


@dataclass(frozen=True)
class UserFunction:
    """A user's term or limit."""

    name: str
    function: Callable[..., ArrayLike]


class Band(NamedTuple):
    """[rows, flows] limits of a group of quantities, and the penalty on their excess."""

    lower: Tensor
    upper: Tensor
    penalty: np.float64


class Wiring(NamedTuple):
    """Index maps between the controls, the device's buses and the grid's tables."""

    #: The bus of each control that feeds that input of the power flow.
    active_bus: Tensor
    reactive_bus: Tensor
    vg_bus: Tensor
    #: For each bus, its voltage control; any of them if it has none.
    bus_vg: Tensor
    #: For each generator row, its place in [P controls, slack outputs, 0].
    unit_source: Tensor
    unit_bus: Tensor
    #: For each of the device's buses its row of the bus table, and for each row its place.
    bus_row: Tensor
    table_bus: Tensor
    table_bus_on: Tensor
    #: A unit's Q is offset + fraction * (its bus's total), in p.u.
    q_offset: Tensor
    q_fraction: Tensor


class Unmoved(NamedTuple):
    """Active power that is no control, in p.u."""

    #: [generator rows, periods] and [buses, periods]
    by_unit: Tensor
    by_bus: Tensor


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """An OPF problem as a device sees it: the network, controls, limits, costs and weights.

    A candidate has several flows: of the base case and each secured outage (N-1 contingency), or of
    each period. They are the last axis of all that differs between them.
    """

    blocks: tuple[Block, ...] = field(metadata={"static": True})
    user_terms: tuple[UserFunction, ...] = field(metadata={"static": True})
    user_limits: tuple[UserFunction, ...] = field(metadata={"static": True})
    network: Network
    wiring: Wiring
    controls: Controls
    base_mva: np.float64
    #: [buses, periods] in p.u. In a tile with loads of its own, a flow has [buses, batch].
    load: Phasor
    bands: dict[str, Band]
    active_cost: Curves | None
    reactive_cost: Curves | None
    #: [5, units]: alpha, beta, gamma, omega and mu.
    emission: Tensor | None
    #: Only the terms named here are computed during a search.
    weights: dict[str, np.float64]
    feasibility_first: np.bool_
    fixed_pg: Unmoved | None = None
    placed: tuple[Placed, ...] = ()
    #: Set for a grid that is radial, or that its switches make so.
    feeder: Feeder | None = None
    #: [2, controls]: a point, and a factor on each control's distance from it.
    origin: Tensor | None = None
    #: Whether a candidate that is scored first becomes the voltages that its Q limits allow.
    q_limited: bool = field(default=False, metadata={"static": True})
    #: [buses, batch] of a tile's own constant injections. The flow has them, and no term does.
    fed: Phasor | None = None

    @property
    def net_load(self) -> Phasor:
        """The load, less the generation that is fixed."""
        load = self.load if self.fed is None else self.load - self.fed
        return load if self.fixed_pg is None else Phasor(load.re - self.fixed_pg.by_bus, load.im)

    @property
    def periods(self) -> Periods | None:
        return self.controls.periods

    @property
    def n_controls(self) -> int:
        return self.blocks[-1].span.stop

    @property
    def control_limits(self) -> Limits:
        """The study's own limits on its controls, on the host.

        They may be infinite, and alone decide what is feasible.
        """
        lower, upper, _ = self.bands["control"]
        if self.periods:
            return np.ravel(lower)[self.periods.source], np.ravel(upper)[self.periods.source]
        return np.asarray(lower)[:, 0], np.asarray(upper)[:, 0]

    def planned_for(self, wide: bool) -> "Model":
        """Prepare the model for a GPU's (`wide`) or a CPU's programs of one candidate."""
        unswitched = self.without_q_limits()
        return replace(unswitched, network=self.network.in_levels()) if wide else unswitched

    def without_q_limits(self) -> "Model":
        """Turn PV-PQ switching off.

        A verdict and a refiner take a point as it is, and so share the programs of a study without
        it.
        """
        return replace(self, q_limited=False) if self.q_limited else self

    def with_q_limits(self) -> "Model":
        """Return the base case or one period alone, with a network that enforces its Q limits."""
        base = self.flow(0) if self.network.n_topologies > 1 else self
        limits = QLimits(self.wiring.vg_bus, self.wiring.bus_vg, *base.bands["gen_q"][:2])
        return replace(base, network=replace(base.network, q_limits=limits))

    def for_batches(self, wide: bool) -> "Model":
        return replace(self, network=self.network.for_batches(wide))

    def flow(self, index: int | Array) -> "Model":
        """Return the model of one period, or of the base case (0) or one secured outage."""

        def pick(values: Tensor) -> Array:
            return jax.lax.dynamic_index_in_dim(values, index, values.ndim - 1)

        if self.periods is None:
            return self._picked(pick)
        model, costs = self.side_by_side(), self.active_cost
        box = [self.controls_of_flow(side, index) for side in self.controls[:2]]
        if costs is not None:
            of_period = jax.tree.map(pick, (costs.breaks, costs.price, costs.rated_share))
            costs = costs._replace(
                breaks=of_period[0], price=of_period[1], rated_share=of_period[2]
            )
        return replace(
            model,
            network=replace(self.network, n_periods=1),
            controls=Controls._make([*box, *self.periods.controls[2:]]),
            load=jax.tree.map(pick, self.load),
            bands=_picked_bands({g: b for g, b in self.bands.items() if g not in OVER_TIME}, pick),
            active_cost=costs,
            fixed_pg=jax.tree.map(pick, self.fixed_pg),
            placed=tuple(replace(p, share=jax.tree.map(pick, p.share)) for p in model.placed),
        )

    def controls_of_flow(self, x: Tensor, index: int | Array) -> Tensor:
        """Pick one flow's controls from a candidate's, which are the first axis."""
        return (
            x if self.periods is None else take(x, take(self.periods.place.T, jnp.asarray(index)))
        )

    def side_by_side(self) -> "Model":
        """Return the model for one candidate whose flows are the batch, each with its controls."""
        if (periods := self.periods) is None:
            return self
        controls = periods.controls._replace(periods=periods)
        return replace(self, blocks=periods.blocks, controls=controls)

    def size_controls(self, placed: Placed) -> np.ndarray:
        """Return where a group's sizes are in a candidate: [devices], or [periods, devices]."""
        in_flow = np.array(placed.sizes or (), int)
        if self.periods is None:
            return in_flow
        return np.asarray(self.periods.place)[in_flow].T[slice(None) if placed.is_timed else 0]

    def columns_of(self, x: Array) -> Array:
        """Lay one candidate out as [controls of a flow, flows], for `side_by_side`."""
        if self.periods is None:
            return jnp.broadcast_to(x[:, None], (len(x), self.network.n_flows))
        return take(x, self.periods.place)

    def with_topologies(self, indices: np.ndarray) -> "Model":
        """Keep some topologies, on the host."""
        return self._picked(lambda values: values[..., indices])

    def _picked(self, pick: Callable[[Tensor], Tensor]) -> "Model":
        network = replace(self.network, y=jax.tree.map(pick, self.network.y))
        return replace(self, network=network, bands=_picked_bands(self.bands, pick))


def _picked_bands(bands: dict[str, Band], pick: Callable[[Tensor], Tensor]) -> dict[str, Band]:
    return {name: Band(pick(b.lower), pick(b.upper), b.penalty) for name, b in bands.items()}
