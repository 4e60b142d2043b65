"""Indices of voltage stability: the L-index for any grid, and one for a feeder's branches."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopf.algebra import sparse_lu
from jaxopf.algebra.phasor import Phasor, add_at, take
from jaxopf.flow import equations
from jaxopf.flow.network import Network
from jaxopf.runtime.arrays import Tensor


def l_indices(network: Network, controlled: Phasor, voltage: Phasor) -> Array:
    """Return |1 - W/V| at each bus, where W is the voltage that it would have with no load.

    W equals V at generator buses, and draws no current at load buses: Y_LL W = -Y_LG V_G. This is
    the L-index of Kessel and Glavitsch (1986).
    """
    is_load = network.unknown[:, 1:]

    def matvec(w: Array) -> Array:
        current = equations.current(network, controlled, Phasor(w[:, 0], w[:, 1]))
        return jnp.where(is_load, jnp.stack([current.re, current.im], axis=1), w)

    def real_blocks(y: Phasor) -> Array:
        y = y * jnp.ones_like(voltage.re[:1])
        return sparse_lu.blocks(y.re, -y.im, y.im, y.re)

    values = map(real_blocks, (network.y.diagonal, network.y.off_diagonal, controlled))
    matrix = lax.stop_gradient(equations.assemble(network, is_load, *values))
    sources = jnp.where(is_load, 0.0, jnp.stack([voltage.re, voltage.im], axis=1))
    eliminated = sparse_lu.eliminate(network.plan, matrix)
    w = sparse_lu.linear_solve(network.plan, eliminated, matvec, sources)
    drop = voltage - Phasor(w[:, 0], w[:, 1])
    # The constant keeps the derivative finite where the drop is exactly 0.
    return jnp.sqrt(drop.abs2() / voltage.abs2() + 1e-18)


class Feeder(NamedTuple):
    """The branches of a radial grid, for its stability index. Arrays are [branches, 1]."""

    impedance: Phasor
    #: 1 where the from end is the one nearer the slack, -1 where the to end is, and 0 if it is off.
    #: With switches only whether it is 0 means anything.
    direction: Tensor


def directions(network: Network, is_closed: Array) -> Array:
    """Find `Feeder.direction` for [branches, batch] of trees, by walking out from the slacks."""

    def spread(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        fed, direction, _ = carry
        new = jnp.where(is_closed, take(fed, network.from_bus) - take(fed, network.to_bus), 0)
        fed = add_at(add_at(fed, network.to_bus, new.clip(0)), network.from_bus, (-new).clip(0))
        return fed.clip(max=1), direction + new, new.any()

    is_slack = jnp.arange(network.n_buses)[:, None] >= network.n_angles
    fed = jnp.broadcast_to(is_slack, (network.n_buses, is_closed.shape[1])).astype(jnp.int32)
    first = fed, jnp.zeros(is_closed.shape, jnp.int32), jnp.array(True)
    return lax.while_loop(lambda carry: carry[2], spread, first)[1]


def branch_indices(
    network: Network, feeder: Feeder, voltage: Phasor, entering: tuple[Phasor, Phasor]
) -> Array:
    """Return Vs^4 - 4 (PX - QR)^2 - 4 (PR + QX) Vs^2, the index of Chakravorty and Das (2001).

    Vs is at the end nearer the slack, and P + jQ leaves the branch at the other, whatever its sign.
    """
    is_forward, squares = jnp.asarray(feeder.direction) > 0, voltage.abs2()
    sending = jnp.where(is_forward, take(squares, network.from_bus), take(squares, network.to_bus))
    drop = entering[1].where(is_forward, entering[0]) * feeder.impedance.conj() * -1.0
    return sending**2 - 4 * drop.im**2 - 4 * drop.re * sending
