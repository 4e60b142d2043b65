"""Meet the law by plain flows: solve, put each bus on the side that it asks for, and repeat."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopf.algebra.phasor import Phasor
from jaxopf.flow import equations, newton
from jaxopf.flow.equations import TOLERANCE_PU, Setpoints
from jaxopf.flow.held.law import Gaps, at_sides
from jaxopf.flow.network import Network
from jaxopf.flow.newton import Flow, Solver

#: Buses that all move at once can cycle, so after so many rounds only the worst does.
_FREE_ROUNDS, _MAX_ROUNDS = 10, 40
#: A flow this near its solution can tell the sides.
_NEAR_PU = 1e-4
#: Voltages that change by more than this share may have left for a low-voltage solution.
_LONGEST_LEAP = 0.15
#: Shares past 1: the worst bus moves while all others return to their setpoints; and the end.
_AFRESH, _OVER = 1.5, 2.0


class _Round(NamedTuple):
    #: The last flow that was solved, with the law in its error; its sides; and its gaps.
    flow: Flow
    side: Array
    gaps: Gaps
    #: Buses move if their error is at least this share of the worst.
    share: Array
    number: Array


def holding(plain: Solver, largest: Callable[[Array], Array]) -> Solver:
    """Extend a solver to networks with `q_limits`. `largest` is a maximum that suits it."""

    def solve(network: Network, setpoints: Setpoints, start: Phasor) -> Flow:
        if network.q_limits is None:
            return plain(network, setpoints, start)

        def advance(now: _Round) -> _Round:
            error, is_going = now.gaps.error, now.share < _OVER
            moves = (error >= TOLERANCE_PU) & (
                error >= (now.share.clip(max=1) * largest(error))[None]
            )
            # From one limit, the way to the other leads through the setpoint.
            others = now.side * (now.share != _AFRESH)[None]
            side = jnp.where(moves & is_going[None], now.gaps.side * (now.side == 0), others)
            flow = plain(*at_sides(network, setpoints, side), now.flow.voltage)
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
in_levels = holding(lambda *given: newton.newton(*given)[0], newton.largest)
