"""The power flow equations S = V conj(Y V), and their Jacobian in angle and log magnitude.

A load is scheduled at its nominal value. What it draws beyond that, at a voltage other than 1 p.u.,
counts as part of the network, as a shunt does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopf.algebra.paired import packed, unpacked
from jaxopf.algebra.phasor import Phasor, add_at, take
from jaxopf.algebra.sparse_lu import blocks
from jaxopf.flow.network import Entries, LoadLaw, Network
from jaxopf.runtime.arrays import Tensor

TOLERANCE_PU = 1e-8


class Setpoints(NamedTuple):
    """What differs between candidates, in p.u. Each array is [rows, batch]."""

    #: Scheduled net injection at each bus.
    power: Phasor
    #: Voltage magnitude at each bus; read only at PV and slack buses.
    magnitude: Array
    #: Values of the admittance entries that taps and compensators change.
    controlled: Phasor
    #: The nominal load within `power`, where the network has a `load_law`.
    load: Phasor | None = None
    #: [1, batch]: the branch row that is out, counted from 1, or 0. See `varied.after_outages`.
    outage: Array | None = None


class Loads(NamedTuple):
    """ZIP or exponential loads: (1 + z (V^2 - 1) + i (V - 1) + V^a - 1) times the nominal value.

    Powers and voltages are [buses, 2, batch]. With `order`, a method gives that derivative in
    log V.
    """

    law: LoadLaw
    nominal: Array

    @staticmethod
    def of(network: Network, nominal: Phasor | None) -> "Loads | None":
        if network.load_law is None:
            return None
        assert nominal is not None
        return Loads(network.load_law, packed(nominal))

    def excess_share(self, voltage: Array, order: int = 0) -> Array:
        squared, (z, i, a) = voltage[:, :1] ** 2 + voltage[:, 1:] ** 2, self.law
        at_nominal, share = float(order == 0), jnp.zeros_like(squared)
        if z is not None:
            share += z * (2**order * squared - at_nominal)
        if i is not None:
            share += i * (jnp.sqrt(squared) - at_nominal)
        if a is not None:  # a CPU takes `pow` one value at a time, and P and Q share a logarithm
            share += a**order * jnp.exp(0.5 * a * jnp.log(squared)) - at_nominal
        return share

    def excess(self, voltage: Array, order: int = 0) -> Array:
        """Return what the loads draw beyond their nominal value."""
        return self.nominal * self.excess_share(voltage, order)


def controlled_admittance(network: Network, tap: Array, susceptance: Array) -> Phasor:
    """Return the entries of Y that these tap ratios and shunt susceptances set."""
    inverse = 1 / tap
    scale = jnp.concatenate([inverse**2, inverse, inverse, jnp.ones_like(tap), susceptance])
    return network.y.controlled * scale


def to_setpoints(network: Network, setpoints: Setpoints, voltage: Phasor) -> Array:
    """Return the factors that scale the voltages of PV and slack buses to their setpoints."""
    scale = setpoints.magnitude * (1 / jnp.sqrt(voltage.abs2()))
    return jnp.where(network.unknown[:, 1], 1.0, scale)


def at_setpoints(network: Network, setpoints: Setpoints, voltage: Phasor) -> Phasor:
    return voltage * to_setpoints(network, setpoints, voltage)


def admittances(network: Network, setpoints: Setpoints) -> tuple[Entries, Array]:
    """Return every entry of Y, and its [2, batch] values."""
    diagonal = Entries._make([jnp.arange(network.n_buses, dtype=jnp.int32)] * 3)
    entries = jax.tree.map(_joined, diagonal, network.off_diagonal, network.controlled)
    parts = map(packed, (network.y.diagonal, network.y.off_diagonal, setpoints.controlled))
    batch = setpoints.magnitude.shape[1]
    return entries, _joined(*(jnp.broadcast_to(part, (len(part), 2, batch)) for part in parts))


def _joined(*parts: Array) -> Array:
    return jnp.concatenate([part for part in parts if len(part)])


def current(network: Network, controlled: Phasor, voltage: Phasor) -> Phasor:
    """Return Y V."""
    total = network.y.diagonal * voltage
    for entries, y in (
        (network.off_diagonal, network.y.off_diagonal),
        (network.controlled, controlled),
    ):
        if len(entries.row):
            total = total.add_at(entries.row, y * voltage.take(entries.column))
    return total


def injection(network: Network, setpoints: Setpoints, voltage: Phasor) -> Phasor:
    """Return the complex power that flows from each bus into the network."""
    power = voltage * current(network, setpoints.controlled, voltage).conj()
    loads = Loads.of(network, setpoints.load)
    return power + unpacked(loads.excess(packed(voltage))) if loads else power


def mismatch(network: Network, setpoints: Setpoints, power: Phasor) -> Array:
    """Return [buses, 2, batch] P and Q mismatches, zero where the bus has no such equation."""
    error = power - setpoints.power
    return jnp.where(network.unknown, jnp.stack([error.re, error.im], axis=1), 0.0)


def jacobian(network: Network, setpoints: Setpoints, voltage: Phasor, power: Phasor) -> Array:
    """Return d(P, Q)/d(angle, log magnitude) as LU blocks, with identity rows for fixed values.

    With T = V_i conj(Y_ij V_j), an entry adds -jT to dS_i/d(angle_j) and T to dS_i/d(log |V_j|).
    The diagonal also gets jS_i and S_i, and the slope of the bus's load.
    """
    self_term = network.y.diagonal.conj() * voltage.abs2()
    rise = power
    if loads := Loads.of(network, setpoints.load):
        power -= unpacked(loads.excess(packed(voltage)))
        rise = power + unpacked(loads.excess(packed(voltage), 1))
    diagonal = blocks(
        self_term.im - power.im,
        self_term.re + rise.re,
        power.re - self_term.re,
        self_term.im + rise.im,
    )
    terms = []
    for entries, y in (
        (network.off_diagonal, network.y.off_diagonal),
        (network.controlled, setpoints.controlled),
    ):
        t = voltage.take(entries.row) * (y * voltage.take(entries.column)).conj()
        terms.append(blocks(t.im, t.re, -t.re, t.im))
    return assemble(network, network.unknown, diagonal, *terms)


def assemble(
    network: Network, kept: Tensor, diagonal: Array, off_diagonal: Array, controlled: Array
) -> Array:
    """Lay out blocks with the sparsity of Y for the LU; rows that are not kept become identity."""
    kept = kept[:, :, None]
    rest = len(network.plan.block_column) - network.n_buses
    diagonal = jnp.where(kept, diagonal, jnp.eye(2)[None, :, :, None])
    matrix = jnp.pad(diagonal, [(0, rest), (0, 0), (0, 0), (0, 0)])
    for entries, values in ((network.off_diagonal, off_diagonal), (network.controlled, controlled)):
        if len(entries.row):
            matrix = add_at(matrix, entries.block, jnp.where(take(kept, entries.row), values, 0.0))
    return matrix


def branch_power(network: Network, tap: Array, voltage: Phasor) -> tuple[Phasor, Phasor]:
    """Return the complex power entering each branch at its from end and at its to end."""
    inverse = jnp.concatenate([1 / tap, jnp.ones_like(voltage.re[:1])])
    near = voltage.take(network.from_bus) * take(inverse, network.branch_tap)
    far = voltage.take(network.to_bus)
    y = network.y.branch
    return near * (y[0] * near + y[1] * far).conj(), far * (y[2] * near + y[3] * far).conj()
