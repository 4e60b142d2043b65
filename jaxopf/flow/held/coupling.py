"""The law within the chord method: each step also moves the generators' voltages.

With S = dQ/d(log V) between generator buses, the moves m solve a small complementarity problem,

    clip(V gap - m, low gap - S m, high gap - S m) = 0,

roughly, by projected Jacobi steps with momentum. The next step measures Q afresh, so neither that
nor cutting S down to each bus's nearest neighbours changes the answer.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopf.algebra import paired
from jaxopf.algebra.paired import packed
from jaxopf.algebra.phasor import Phasor, add_at, take
from jaxopf.flow.equations import Loads, Setpoints, admittances
from jaxopf.flow.held.law import Gaps
from jaxopf.flow.network import Network
from jaxopf.runtime.arrays import rough

#: S takes a solve for each generator bus, which more than so many do not repay.
MAX_COUPLED_BUSES = 600
_NEIGHBOURS, _SWEEPS, _MOMENTUM = 8, 5, 0.35
#: In p.u. A bus whose Q answers its voltage less than this, as a feeder's source, does not move.
_LEAST_SLOPE = 1e-2


class Coupling(NamedTuple):
    #: [neighbours, buses], and [neighbours, buses, 1] of their entries of S over the diagonal.
    neighbour: Array
    share: Array
    #: [buses, 1]: one over the diagonal, or 0.
    compliance: Array

    @staticmethod
    def at(
        network: Network, centre: Setpoints, voltage: Phasor, solve: Callable[[Array], Array]
    ) -> "Coupling":
        """`solve` applies the inverse of the Jacobian at that voltage to [buses, 2, batch]."""
        assert network.q_limits is not None
        buses = jnp.asarray(network.q_limits.bus)
        is_own = jnp.arange(network.n_buses)[:, None] == buses[None]
        own = (is_own & ~network.unknown[:, 1]).astype(jnp.float32)
        step = solve(jnp.stack([jnp.zeros_like(own), own], 1)).astype(float)
        slopes = rough(take(_q_changes(network, centre, packed(voltage), step), buses))
        others = jnp.where(jnp.eye(len(buses), dtype=bool), 0.0, slopes)
        neighbour = lax.top_k(jnp.abs(others), min(_NEIGHBOURS, len(buses)))[1]
        kept = jnp.take_along_axis(others, neighbour, 1)
        # What is left out joins the diagonal, so that voltages which move together do as before.
        diagonal = slopes.sum(1, keepdims=True) - kept.sum(1, keepdims=True)
        compliance = jnp.where(diagonal > _LEAST_SLOPE, 1 / diagonal, 0.0)
        return Coupling(neighbour.T, (kept * compliance).T[..., None], compliance)

    def with_moves(self, network: Network, residual: Array, gaps: Gaps) -> Array:
        """A held magnitude's row of the Jacobian is the identity, and a step is taken back."""
        assert network.q_limits is not None
        low, high = (
            jnp.where(self.compliance > 0, gap * self.compliance, endless)
            for gap, endless in ((gaps.low, -jnp.inf), (gaps.high, jnp.inf))
        )

        def sweep(_: Array, moves: tuple[Array, Array]) -> tuple[Array, Array]:
            now, before = moves
            pairs = zip(self.neighbour, self.share, strict=True)
            pull = reduce(jnp.add, (share * take(now, bus) for bus, share in pairs))
            shift = _MOMENTUM * (now - before) - pull
            return jnp.clip(gaps.voltage, low + shift, high + shift), now

        moves = jnp.clip(gaps.voltage, low, high), jnp.zeros_like(low)
        found = take(lax.fori_loop(0, _SWEEPS, sweep, moves)[0], network.q_limits.place)
        return jnp.where(paired.is_second(residual) & ~network.unknown, -found[:, None], residual)


def _q_changes(network: Network, centre: Setpoints, voltage: Array, step: Array) -> Array:
    """Return the derivative of each bus's Q along [buses, 2, batch] steps from one voltage.

    A step is of angle and log magnitude. `jax.jvp` would compile to many more kernels.
    """
    entries, y = admittances(network, centre)
    terms = paired.times_conjugate(
        take(voltage, entries.row), paired.times(take(voltage, entries.column), y)
    )
    near, far = take(step, entries.row), take(step, entries.column)
    # Each term of the power is V_i conj(Y_ij V_j), as in `equations.jacobian`.
    changes = terms[:, 0] * (near[:, 0] - far[:, 0]) + terms[:, 1] * (near[:, 1] + far[:, 1])
    found = add_at(jnp.zeros_like(step[:, 0]), entries.row, changes)
    loads = Loads.of(network, centre.load)
    return found + loads.excess(voltage, 1)[:, 1] * step[:, 1] if loads else found
