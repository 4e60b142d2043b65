"""The L-index of Kessel and Glavitsch (1986), from one sparse solve."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopf.flow import equations, sparse_lu
from jaxopf.flow.network import Network
from jaxopf.flow.phasor import Phasor


def l_indices(network: Network, controlled: Phasor, voltage: Phasor) -> Array:
    """Return |1 - W/V| at each bus, where W is the voltage that it would have with no load.

    W equals V at generator buses, and draws no current at load buses: Y_LL W = -Y_LG V_G.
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
