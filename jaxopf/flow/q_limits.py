"""PV-PQ switching: generators give up their voltage to keep Q within its limits.

At each bus that holds a voltage, the slack's too, V is at its setpoint with Q inside its limits, or
Q is at its maximum with V under the setpoint, or at its minimum with V over it:

    clip(V_set - V, Q_min - Q, Q_max - Q) = 0

A network obeys this complementarity condition if it has `q_limits`. Arrays here run over the buses
that those name. `Coupling` meets it within the chord method, and `with_pv_pq_switching` by rounds
of power flows with fixed bus types.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopf.algebra import paired
from jaxopf.algebra.paired import packed
from jaxopf.algebra.phasor import Phasor, add_at, take
from jaxopf.flow import equations, newton
from jaxopf.flow.equations import TOLERANCE_PU, Loads, Setpoints, admittances
from jaxopf.flow.network import Network
from jaxopf.flow.newton import Flow, Solver
from jaxopf.runtime.arrays import rough

#: `Coupling` takes a solve for each generator bus, which more than so many do not repay.
MAX_COUPLED_BUSES = 600
_NEIGHBOURS, _SWEEPS, _MOMENTUM = 8, 5, 0.35
#: In p.u. A bus whose Q answers its voltage less than this, as a feeder's source, does not move.
_LEAST_SLOPE = 1e-2

#: Buses that all move at once can cycle, so after so many rounds only the worst does.
_FREE_ROUNDS, _MAX_ROUNDS = 10, 40
#: A flow this near its solution can tell the sides.
_NEAR_PU = 1e-4
#: Voltages that change by more than this share may have left for a low-voltage solution.
_LONGEST_LEAP = 0.15
#: Shares past 1: the worst bus moves while all others return to their setpoints; and the end.
_AFRESH, _OVER = 1.5, 2.0


class Gaps(NamedTuple):
    """How far each generator bus is from its voltage setpoint and from its Q limits.

    Arrays are [generator buses, batch]. Each is found in float64, so float32 keeps its digits.
    """

    #: (V_set - V) / V, Q_min - Q and Q_max - Q.
    voltage: Array
    low: Array
    high: Array

    @staticmethod
    def at(network: Network, setpoints: Setpoints, voltage: Phasor, power: Phasor) -> "Gaps":
        assert network.q_limits is not None
        buses, _, *limits = network.q_limits
        squared, wanted = voltage.take(buses).abs2(), take(setpoints.magnitude, buses)
        q = take(power.im - setpoints.power.im, buses)
        size = jnp.sqrt(squared.astype(jnp.float32))
        off = (wanted * wanted - squared).astype(jnp.float32)
        off /= (wanted.astype(jnp.float32) + size) * size
        low, high = (jnp.asarray(limit - q, jnp.float32) for limit in limits)
        # A bus whose units are stopped has no setpoint, and no limits.
        return Gaps(jnp.where(take(network.unknown[:, 1], buses), 0.0, off), low, high)

    def after(self, network: Network, voltage: Phasor, moved: Phasor, more_q: Array) -> "Gaps":
        """Follow a small move of the voltage, which adds this Q at each bus, all in float32."""
        assert network.q_limits is not None
        buses = network.q_limits.bus
        voltage, moved, more_q = voltage.take(buses), moved.take(buses), take(more_q, buses)
        squared = (2 * (voltage * moved.conj()).re + moved.abs2()) / voltage.abs2()
        rise = squared / (1 + jnp.sqrt(1 + squared))  # sqrt(1 + squared) - 1, with all its digits
        off = jnp.where(take(network.unknown[:, 1], buses), 0, (self.voltage - rise) / (1 + rise))
        return Gaps(off, self.low - more_q, self.high - more_q)

    @property
    def error(self) -> Array:
        """The residual of the complementarity condition at each bus."""
        error = jnp.abs(jnp.clip(self.voltage, self.low, self.high))
        return jnp.where(jnp.isfinite(self.voltage), error, jnp.inf)  # clip may drop a NaN

    @property
    def side(self) -> Array:
        """The limit that each bus should be at: -1, 1, or 0 for neither."""
        above, below = self.voltage > self.high, self.voltage < self.low
        return above.astype(jnp.int32) - below.astype(jnp.int32)


def at_sides(network: Network, setpoints: Setpoints, side: Array) -> tuple[Network, Setpoints]:
    """Switch each bus that is at a Q limit from PV to PQ, for its own candidate alone."""
    assert network.q_limits is not None
    _, place, low, high = network.q_limits
    is_limited = take(side != 0, place) & ~network.unknown[:, 1]
    q = jnp.where(is_limited, take(jnp.where(side > 0, high, low), place), 0.0)
    unknown = network.unknown | jnp.stack([jnp.zeros_like(is_limited), is_limited], 1)
    power = Phasor(setpoints.power.re, setpoints.power.im + q)
    return replace(network, unknown=unknown, q_limits=None), setpoints._replace(power=power)


class Coupling(NamedTuple):
    """The Q-V sensitivities by which each chord step also moves the generators' voltages.

    With S = dQ/d(log V) between generator buses, the moves m solve a small complementarity problem,

        clip(V gap - m, low gap - S m, high gap - S m) = 0,

    roughly, by projected Jacobi steps with momentum. The next step measures Q afresh, so neither
    that nor cutting S down to each bus's nearest neighbours changes the answer.
    """

    #: [neighbours, buses], and [neighbours, buses, 1] of their entries of S over the diagonal.
    neighbour: Array
    share: Array
    #: [buses, 1]: one over the diagonal, or 0.
    compliance: Array

    @staticmethod
    def at(
        network: Network, centre: Setpoints, voltage: Phasor, solve: Callable[[Array], Array]
    ) -> "Coupling":
        """Find the sensitivities at the anchor, and keep each bus's strongest.

        `solve` applies the inverse of the Jacobian at that voltage to [buses, 2, batch].
        """
        assert network.q_limits is not None
        buses = jnp.asarray(network.q_limits.bus)
        is_its_bus = jnp.arange(network.n_buses)[:, None] == buses[None]
        unit_moves = (is_its_bus & ~network.unknown[:, 1]).astype(jnp.float32)
        step = solve(jnp.stack([jnp.zeros_like(unit_moves), unit_moves], 1)).astype(float)
        slopes = rough(take(_q_changes(network, centre, packed(voltage), step), buses))
        others = jnp.where(jnp.eye(len(buses), dtype=bool), 0.0, slopes)
        neighbour = lax.top_k(jnp.abs(others), min(_NEIGHBOURS, len(buses)))[1]
        kept = jnp.take_along_axis(others, neighbour, 1)
        # What is left out joins the diagonal, so that voltages which move together do as before.
        diagonal = slopes.sum(1, keepdims=True) - kept.sum(1, keepdims=True)
        compliance = jnp.where(diagonal > _LEAST_SLOPE, 1 / diagonal, 0.0)
        return Coupling(neighbour.T, (kept * compliance).T[..., None], compliance)

    def with_moves(self, network: Network, residual: Array, gaps: Gaps) -> Array:
        """Find the generators' voltage moves, and put them in the residual for the next step.

        They go in negated: a fixed magnitude's row of the Jacobian is the identity, and a step is
        subtracted.
        """
        assert network.q_limits is not None
        low, high = (
            jnp.where(self.compliance > 0, gap * self.compliance, endless)
            for gap, endless in ((gaps.low, -jnp.inf), (gaps.high, jnp.inf))
        )

        def sweep(_: Array, moves: tuple[Array, Array]) -> tuple[Array, Array]:
            now, before = moves
            pairs = zip(self.neighbour, self.share, strict=True)
            off_diagonal = reduce(jnp.add, (share * take(now, bus) for bus, share in pairs))
            shift = _MOMENTUM * (now - before) - off_diagonal
            return jnp.clip(gaps.voltage, low + shift, high + shift), now

        moves = jnp.clip(gaps.voltage, low, high), jnp.zeros_like(low)
        bus_moves = take(lax.fori_loop(0, _SWEEPS, sweep, moves)[0], network.q_limits.place)
        return jnp.where(
            paired.is_second(residual) & ~network.unknown, -bus_moves[:, None], residual
        )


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
    q_change = add_at(jnp.zeros_like(step[:, 0]), entries.row, changes)
    loads = Loads.of(network, centre.load)
    return q_change + loads.excess(voltage, 1)[:, 1] * step[:, 1] if loads else q_change


class _Round(NamedTuple):
    #: The last flow that was solved, with the Q limits in its error; its sides; and its gaps.
    flow: Flow
    side: Array
    gaps: Gaps
    #: Buses move if their error is at least this share of the worst.
    share: Array
    number: Array


def with_pv_pq_switching(solve_fixed_types: Solver, largest: Callable[[Array], Array]) -> Solver:
    """Extend a solver to networks with `q_limits`. `largest` is a maximum that suits it.

    Each round solves with fixed bus types, and then puts each bus on the side that it asks for.
    """

    def solve(network: Network, setpoints: Setpoints, start: Phasor) -> Flow:
        if network.q_limits is None:
            return solve_fixed_types(network, setpoints, start)

        def advance(now: _Round) -> _Round:
            error, is_going = now.gaps.error, now.share < _OVER
            moves = (error >= TOLERANCE_PU) & (
                error >= (now.share.clip(max=1) * largest(error))[None]
            )
            # From one limit, the way to the other leads through the setpoint.
            others = now.side * (now.share != _AFRESH)[None]
            side = jnp.where(moves & is_going[None], now.gaps.side * (now.side == 0), others)
            flow = solve_fixed_types(*at_sides(network, setpoints, side), now.flow.voltage)
            gaps = Gaps.at(network, setpoints, flow.voltage, flow.power)
            worst, leap = largest(gaps.error), largest(gaps.voltage - now.gaps.voltage)
            is_solved = (flow.error < _NEAR_PU) & ((leap < _LONGEST_LEAP) | (now.share == _AFRESH))
            tried = flow._replace(error=jnp.maximum(flow.error, worst.astype(float))), side, gaps
            kept = jax.tree.map(partial(_where, is_solved & is_going), tried, now[:3])
            # Any other round is taken back, and fewer buses move.
            share = jnp.where(is_solved, (now.number >= _FREE_ROUNDS) * 1.0, now.share + 0.5)
            is_over = ~is_going | jnp.where(is_solved, worst < TOLERANCE_PU, now.number == 0)
            share = jnp.where(is_over, _OVER, share).astype(jnp.float32)
            return _Round._make([*kept, share, now.number + 1])

        voltage = equations.at_setpoints(network, setpoints, start)
        none = jnp.zeros((len(network.q_limits.bus), voltage.re.shape[1]), jnp.float32)
        unsolved = Flow(voltage, voltage, jnp.full(none.shape[1], jnp.inf))
        first = _Round(
            unsolved, none.astype(jnp.int32), Gaps(none, none, none), none[0], jnp.int32(0)
        )
        return lax.while_loop(
            lambda now: (now.share < _OVER).any() & (now.number < _MAX_ROUNDS), advance, first
        ).flow

    return solve


def _where(lanes: Array, new: Array, old: Array) -> Array:
    return jnp.where(lax.broadcast(lanes, new.shape[:-1]), new, old)


#: Newton's method in the form that a GPU takes.
in_levels = with_pv_pq_switching(lambda *given: newton.newton(*given)[0], newton.largest)
