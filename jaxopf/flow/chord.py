"""The chord method: every candidate steps with one float32 Jacobian, taken at a nearby anchor.

Steps come in passes. Each starts from a mismatch in float64, and follows it in float32: a change D
of the voltage V, whose current is I, adds D conj(I) + (V + D) conj(Y D) to the power, so rounding
errs by a share of D and not of V. Only float64 decides convergence, so the answer is Newton's.
Candidates that stall are left to Newton's method proper. `serial/` has a CPU's form of all this.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxopf.algebra import paired, row_groups, sparse_lu
from jaxopf.algebra.paired import packed, unpacked
from jaxopf.algebra.phasor import Phasor, take
from jaxopf.algebra.row_groups import GroupedMatrix
from jaxopf.flow import equations
from jaxopf.flow.equations import TOLERANCE_PU, Loads, Setpoints
from jaxopf.flow.network import MAX_DENSE_BUSES, Network
from jaxopf.flow.newton import Flow, largest, newton
from jaxopf.flow.outages import Lost
from jaxopf.flow.q_limits import Coupling, Gaps
from jaxopf.runtime.arrays import Tensor, dot, rough

#: The anchor only has to be near the candidates; it is never returned as a solution. A step
#: towards it costs as many launches as thirty of theirs.
_ANCHOR_TOLERANCE_PU = 0.3
#: A candidate stalls once its mismatch exceeds HEAD_START * RATE^k of its first one.
HEAD_START, RATE = 8.0, 0.55
#: Those shares until they reach 0, as a table, since XLA would launch a power apart.
_CEILINGS = (HEAD_START * RATE ** np.arange(256)).astype(np.float32)
#: Where Q limits are enforced, earlier steps are too far from linear.
FIRST_MIXED_STEP = 3
#: Each test of convergence waits for the host, which costs more than a step too many.
_STEPS_PER_TEST = 4

Dots = Callable[[Array, Array], Array]


class Mixing(NamedTuple):
    """Anderson acceleration, which mixes each step with the one before (Anderson, 1965).

    Outages and PV-PQ switching leave the anchor further behind, and a few slow candidates would
    delay their whole tile. Mixing removes the slowest part of each one's error.
    """

    #: What was watched of the last step, as the Jacobian gave it.
    watched: Array
    #: [buses, 2, batch]: what mixing added to that step.
    added: Array

    @staticmethod
    def none(watched: Array, step: Array) -> "Mixing":
        """Start with no earlier step."""
        return Mixing(jnp.zeros_like(watched), jnp.zeros_like(step))

    def then(self, watched: Array, step: Array, is_due: Array, dots: Dots) -> "Mixing":
        """Mix the next step with the last. `dots(a, b)` gives [2, batch] of a.a and a.b."""
        size, overlap = dots(watched - self.watched, watched)
        weight = jnp.where(is_due & (size > 0), overlap / size, 0.0).clip(-10, 1)
        return Mixing(watched, -weight[None, None] * (self.added + step))


class WideAnchor(NamedTuple):
    """The point at which a GPU's chord method takes its Jacobian, and that Jacobian."""

    voltage: Phasor
    #: The Jacobian's dense inverse, or its sparse factors.
    inverse: Array | sparse_lu.Factors
    #: The part of Y that all candidates share, laid out by rows: in float64, and in float32.
    admittances: tuple[Array, Array]


class _Mismatch(NamedTuple):
    """The mismatch at a voltage. It is [buses, 2, batch] in float32."""

    residual: Array
    #: Where Q limits are enforced.
    gaps: Gaps | None


class _Exact(NamedTuple):
    """A tile's state where its mismatch was measured in float64.

    Arrays are [buses, 2, batch]. The voltage and the power are float64, and the rest is then
    rounded.
    """

    voltage: Array
    power: Array
    rough_voltage: Array
    current: Array
    measured: _Mismatch
    #: [batch]
    error: Array


class _ChordIterate(NamedTuple):
    at: _Exact
    mixing: Mixing | None
    steps: Array


def anchor(network: Network, centre: Setpoints) -> WideAnchor:
    """Solve the central candidate roughly by Newton's method, and factorise its Jacobian."""
    flow, eliminated = newton(network, centre, network.start, _ANCHOR_TOLERANCE_PU)
    lu = sparse_lu.factors(network.plan, eliminated, network.n_buses)
    lu = jax.tree.map(lambda part: part.astype(jnp.float32), lu)
    # If the centre has no solution the candidates stall at once, and Newton starts them cold.
    voltage = flow.voltage.where(flow.error[0] < _ANCHOR_TOLERANCE_PU, network.start)
    assert network.by_row is not None
    y = jnp.concatenate([packed(network.y.diagonal), packed(network.y.off_diagonal)])
    size, y = 2 * network.n_buses, network.by_row[0].laid_out(y)
    if network.n_buses > MAX_DENSE_BUSES:
        return WideAnchor(voltage, lu, (y, rough(y)))
    identity = jnp.eye(size, dtype=jnp.float32).reshape(-1, 2, size)
    inverse = sparse_lu.solve(network.plan, lu, identity).reshape(size, size)
    return WideAnchor(voltage, inverse, (y, rough(y)))


def first_voltage(network: Network, setpoints: Setpoints, near: Phasor) -> tuple[Array, Tensor]:
    """Return the warm start from the anchor's voltage, and a mask of what steps may change.

    With Q limits, it is the steps that take voltages to their setpoints.
    """
    if network.q_limits is None:
        return packed(equations.at_setpoints(network, setpoints, near)), network.unknown
    shape = network.n_buses, 2, setpoints.magnitude.shape[1]
    return jnp.broadcast_to(packed(near), shape), np.ones(network.unknown.shape, bool)


def iterate(
    network: Network, setpoints: Setpoints, near: WideAnchor, coupling: Coupling | None
) -> tuple[Flow, Array]:
    """Step until every candidate has converged or stalled. Also return the count of steps."""
    lost = None
    if setpoints.outage is not None:
        lost = Lost.of(network, setpoints.outage[0], near.voltage, partial(solve, network, near))
    voltage, _ = first_voltage(network, setpoints, near.voltage)
    tile = _Tile(network, setpoints, near, coupling, lost, *_admittances(network, setpoints, near))

    def improving(now: _ChordIterate) -> Array:
        return _any_improving(now.at.error, first.error, now.steps)

    def advance(now: _ChordIterate) -> _ChordIterate:
        voltage, mixing = tile.after_pass(*now)
        return _ChordIterate(tile.exactly(voltage), mixing, now.steps + _STEPS_PER_TEST)

    first = tile.exactly(voltage)
    like = first.measured.residual
    mixing = Mixing.none(like[:1] if lost else like, like) if coupling or lost else None
    at, _, steps = lax.while_loop(improving, advance, _ChordIterate(first, mixing, jnp.int32(0)))
    return Flow(unpacked(at.voltage), unpacked(at.power), at.error.astype(jnp.float64)), steps


@custom_vmap
def _any_improving(error: Array, first_error: Array, steps: Array) -> Array:
    """Tell whether a candidate of any task or period of a `vmap` is still converging.

    They then all take the same steps, and the loop need not copy the state of those that are done.
    """
    ceiling = first_error * take(_CEILINGS, steps)
    return ((error >= TOLERANCE_PU) & (error < ceiling)).any()


@_any_improving.def_vmap
def _in_every_task(size: int, mapped: list[bool], *given: Array) -> tuple[Array, bool]:
    now, first = (given[k] if mapped[k] else lax.broadcast(given[k], (size,)) for k in (0, 1))
    return _any_improving(now, first, given[2].ravel()[0]), False


def _admittances(
    network: Network, setpoints: Setpoints, near: WideAnchor
) -> list[list[GroupedMatrix]]:
    """Return Y in each precision, as what all candidates share and what their controls set."""
    assert network.by_row is not None
    shared, controlled = network.by_row
    matrices = [[GroupedMatrix(shared, values)] for values in near.admittances]
    if controlled.entries:
        values = controlled.laid_out(packed(setpoints.controlled))
        matrices[0].append(GroupedMatrix(controlled, values))
        matrices[1].append(GroupedMatrix(controlled, rough(values)))
    return matrices


@dataclass(frozen=True)
class _Tile:
    """What stays the same through the chord steps of one tile of candidates."""

    network: Network
    setpoints: Setpoints
    near: WideAnchor
    coupling: Coupling | None
    lost: Lost | None
    y: list[GroupedMatrix]
    rough_y: list[GroupedMatrix]

    def exactly(self, voltage: Array) -> _Exact:
        """Measure the mismatch in float64."""
        network, setpoints, current = self.network, self.setpoints, self._current(voltage)
        power = paired.times_conjugate(voltage, current)
        if loads := Loads.of(network, setpoints.load):
            power += loads.excess(voltage)
        # XLA would launch a stack apart, and without the barrier the residual too.
        scheduled = paired.by_part(setpoints.power.re[:, None], setpoints.power.im[:, None])
        drift = 0 if self.coupling else self._drift(voltage)  # its moves take drift out
        residual = jnp.where(network.unknown, rough(power - scheduled), drift)
        residual = lax.optimization_barrier(residual)
        gaps = self.coupling and Gaps.at(network, setpoints, unpacked(voltage), unpacked(power))
        measured, error = _Mismatch(residual, gaps), _error(residual, gaps)
        return _Exact(voltage, power, rough(voltage), rough(current), measured, error)

    def _drift(self, voltage: Array) -> Array:
        """Return how far float32 has taken each fixed magnitude past its setpoint.

        Its row of the Jacobian is the identity, so as a residual the next step takes it back.
        """
        wanted = self.setpoints.magnitude[:, None] ** 2
        excess = rough(voltage**2 + jnp.flip(voltage, 1) ** 2 - wanted)
        return paired.by_part(jnp.zeros_like(excess), excess / rough(2 * wanted))

    def after_pass(
        self, at: _Exact, mixing: Mixing | None, steps: Array
    ) -> tuple[Array, Mixing | None]:
        """Take a pass of steps in float32, and return the voltage after them."""
        moved = jnp.zeros_like(at.rough_voltage)
        for k in range(_STEPS_PER_TEST):
            measured = self._nearby(at, moved) if k else at.measured
            step, mixing = self._step(measured, mixing, steps + k)
            # Each part gets its own copy of both, or XLA would launch the division apart.
            other = jnp.flip(step, 1)
            both = paired.by_part(step, other), paired.by_part(other, step)
            moved += paired.change(at.rough_voltage + moved, np.ones((1, 2, 1), bool), *both)
        return at.voltage + moved, mixing

    def _nearby(self, at: _Exact, moved: Array) -> _Mismatch:
        """Measure the mismatch in float32, after a move from where it is known exactly."""
        network, origin, (residual, gaps) = self.network, at.rough_voltage, at.measured
        more = paired.times_conjugate(origin + moved, self._current(moved))
        more += paired.times_conjugate(moved, at.current)
        if loads := Loads.of(network, self.setpoints.load):
            more += rough(loads.excess(at.voltage + moved) - loads.excess(at.voltage))
        gaps = gaps and gaps.after(network, unpacked(origin), unpacked(moved), more[:, 1])
        return _Mismatch(jnp.where(network.unknown, residual + more, 0), gaps)

    def _step(
        self, measured: _Mismatch, mixing: Mixing | None, number: Array
    ) -> tuple[Array, Mixing | None]:
        """Return one chord step, corrected for Q limits or an outage and then mixed."""
        residual, gaps = measured
        if self.coupling and gaps:
            residual = self.coupling.with_moves(self.network, residual, gaps)
        step = solve(self.network, self.near, residual)
        if mixing is None:
            return step, None
        if self.lost:
            across, step = self.lost.corrected(step)
            mixing = mixing.then(across[None], step, number > 0, _dots)
        else:
            mixing = mixing.then(step, step, number >= FIRST_MIXED_STEP, _dots)
        return step + mixing.added, mixing

    def _current(self, voltage: Array) -> Array:
        """Return Y V, in the voltage's precision."""
        current = row_groups.product(self.y if voltage.dtype == float else self.rough_y, voltage)
        return current - self.lost.spread(self.lost.currents(voltage)) if self.lost else current


def _error(residual: Array, gaps: Gaps | None) -> Array:
    rows = _as_rows(residual)
    return largest(rows if gaps is None else jnp.concatenate([rows, gaps.error]))


def _dots(a: Array, b: Array) -> Array:
    return (a[None] * jnp.stack([a, b])).sum((1, 2))


def solve(network: Network, near: WideAnchor, residual: Array) -> Array:
    """Apply the inverse of the anchor's Jacobian to [buses, 2, batch]."""
    if isinstance(near.inverse, sparse_lu.Factors):
        return sparse_lu.solve(network.plan, near.inverse, residual)
    return dot(near.inverse, _as_rows(residual)).reshape(residual.shape)


def _as_rows(residual: Array) -> Array:
    return residual.reshape(-1, residual.shape[-1])
