"""Branches whose reactance, phase shift or status differs from one candidate to the next.

With z = r + jx, a share t compensated and a further shift φ, the series admittance is 1/z times
k = z / (z - jtx), so

    Yft' = k Yft exp(jφ)     Yff' = Yff - (k - 1) Yft / τ
    Ytf' = k Ytf exp(-jφ)    Ytt' = Ytt - (k - 1) Ytf τ
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopf.algebra.phasor import Phasor, take
from jaxopf.flow.equations import Setpoints
from jaxopf.flow.network import Network


class Changes(NamedTuple):
    """Each candidate's series compensation, phase shift and switch status.

    Each is [varied branches, batch], or None where no device makes that change.
    """

    compensation: Array | None
    shift: Array | None
    is_open: Array | None


def controlled_admittance(
    network: Network, tap: Array, susceptance: Array, changes: Changes
) -> Phasor:
    """Return the entries of Y that controls set, for a network whose devices change branches."""
    assert network.varied is not None
    _, impedance, turn = network.varied
    count, y = len(turn.re), network.y.controlled
    yff, yft, ytf, ytt = (y[k * count : (k + 1) * count] for k in range(4))
    if changes.compensation is not None:
        less = Phasor(impedance.re, impedance.im * (1 - changes.compensation))
        added = Phasor(jnp.zeros_like(less.im), impedance.im * changes.compensation) * _inverse(
            less
        )
        yff, ytt = yff - added * yft * _inverse(turn), ytt - added * ytf * turn
        yft, ytf = yft + added * yft, ytf + added * ytf
    if changes.shift is not None:
        shift = Phasor(jnp.cos(changes.shift), jnp.sin(changes.shift))
        yft, ytf = yft * shift, ytf * shift.conj()
    inverse = jnp.pad(1 / tap, [(0, count - len(tap)), (0, 0)], constant_values=1.0)
    closed = jnp.ones_like(inverse) if changes.is_open is None else 1 - changes.is_open
    branches = yff * inverse**2, yft * inverse, ytf * inverse, ytt
    parts = *(part * closed for part in branches), y[4 * count :] * susceptance
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), *parts)


def branch_power(network: Network, controlled: Phasor, voltage: Phasor) -> tuple[Phasor, Phasor]:
    """Return the power entering each branch at both ends, from each candidate's own admittances."""
    assert network.varied is not None
    place, count = jnp.asarray(network.varied.place), len(network.varied.turn.re)
    is_varied, row = (place < count)[:, None], jnp.minimum(place, count - 1)
    y = [controlled.take(row + k * count).where(is_varied, network.y.branch[k]) for k in range(4)]
    near, far = voltage.take(network.from_bus), voltage.take(network.to_bus)
    return near * (y[0] * near + y[1] * far).conj(), far * (y[2] * near + y[3] * far).conj()


def after_outages(network: Network, setpoints: Setpoints) -> Network:
    """Give each candidate the admittances of its own outage, in a network with no control."""
    if (rows := setpoints.outage) is None:
        return network
    stays = jnp.arange(1, len(network.from_bus) + 1)[:, None] != rows
    y, lost, diagonal = network.y, jnp.maximum(rows[0] - 1, 0), network.y.diagonal
    for end, buses in ((0, network.from_bus), (3, network.to_bus)):
        at = jnp.where(rows > 0, take(buses, lost)[None], -1)
        y_self = jax.tree.map(jnp.transpose, y.branch[end].take(lost))
        diagonal -= y_self * (jnp.arange(network.n_buses)[:, None] == at)
    between = y.off_diagonal * jnp.tile(stays, (2, 1))
    return replace(network, y=y._replace(diagonal=diagonal, off_diagonal=between))


def _inverse(value: Phasor) -> Phasor:
    return value.conj() * (1 / value.abs2())
