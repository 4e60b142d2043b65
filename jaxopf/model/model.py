"""A problem as one pytree. Loads, limits and weights are data, so they never recompile."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax

from jaxopf.flow.network import Network
from jaxopf.flow.phasor import Phasor
from jaxopf.model.controls import Controls
from jaxopf.study.costs import Curves

#: A point is feasible if it breaks no limit by more than this.
FEASIBILITY_TOLERANCE_PU = 1e-6


@dataclass(frozen=True, repr=False)
class UserFunction:
    """A user's term or limit. Its repr holds an address, which keeps it out of the disk cache."""

    name: str
    function: Callable[..., Any]


class Band(NamedTuple):
    """[rows, topologies] limits of a group of quantities, and the penalty on their excess."""

    lower: Any
    upper: Any
    penalty: Any


class Wiring(NamedTuple):
    """Index maps between the controls, the device's buses and the grid's tables."""

    pg_bus: Any
    vg_bus: Any
    compensator_bus: Any
    #: For each bus, its voltage control; any of them if it has none.
    bus_vg: Any
    #: For each generator row, its place in [P controls, slack outputs, 0].
    unit_source: Any
    unit_bus: Any
    #: For each row of the bus table, its place on the device.
    table_bus: Any
    table_bus_on: Any
    #: A unit's Q is offset + fraction * (its bus's total), in p.u.
    q_offset: Any
    q_fraction: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    counts: tuple[int, ...] = field(metadata={"static": True})
    compensators_inject: bool = field(metadata={"static": True})
    user_terms: tuple[UserFunction, ...] = field(metadata={"static": True})
    user_limits: tuple[UserFunction, ...] = field(metadata={"static": True})
    network: Network
    wiring: Wiring
    controls: Controls
    base_mva: Any
    #: [buses, 1] in p.u.
    load: Phasor
    #: [buses] Gs in p.u. What it consumes is load, not loss.
    conductance: Any
    bands: dict[str, Band]
    active_cost: Curves | None
    reactive_cost: Curves | None
    #: [5, units]: alpha, beta, gamma, omega and mu.
    emission: Any
    #: Only the terms named here are computed during a search.
    weights: dict[str, Any]
    feasibility_first: Any

    def topology(self, index: Any) -> "Model":
        """Return the model of the base case (0) or of one secured outage."""

        def pick(values: Any) -> Any:
            return jax.lax.dynamic_index_in_dim(values, index, values.ndim - 1)

        return replace(
            self,
            network=replace(self.network, y=jax.tree.map(pick, self.network.y)),
            bands={
                name: Band(pick(b.lower), pick(b.upper), b.penalty)
                for name, b in self.bands.items()
            },
        )
