"""N-1 contingencies by compensation: the intact grid's Jacobian J, less one branch each.

A branch's power depends almost wholly on the differences E'x of angle and magnitude across it. With
C as its slope in those two, and Z = inv(J) C, Woodbury's identity gives

    inv(J - C E') r = x + Z inv(I - E'Z) E'x,  where x = inv(J) r.

The mismatch is the exact one, so what this leaves out can cost a step but never change an answer.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.algebra import paired, sparse_lu
from jaxopf.algebra.paired import packed, times_j
from jaxopf.algebra.phasor import Phasor, take
from jaxopf.flow.network import Network
from jaxopf.runtime.tight_loop import each, plus_row, row, with_row


@dataclass(frozen=True)
class Lost:
    """The branch that each candidate has lost, and the rank-2 correction of J for it."""

    network: Network
    #: [ends, batch]: the buses of each candidate's branch.
    ends: Array
    #: [ends, 2, batch]: each end's admittance to itself, and to the other. 0 for an intact grid.
    y_self: Array
    y_mutual: Array
    #: Z, as a [buses, 2, batch] column for each difference; and [2, 2, batch] of inv(I - E'Z).
    columns: tuple[Array, ...] = ()
    gain: Array | None = None

    @staticmethod
    def of(
        network: Network, outage: Array, voltage: Phasor, solve: Callable[[Array], Array]
    ) -> "Lost":
        """Build the correction for each candidate's outage.

        `solve` applies the inverse of the Jacobian at that voltage to [buses, 2, batch].
        """
        branch = jnp.maximum(outage - 1, 0)
        ends = jnp.stack([take(network.from_bus, branch), take(network.to_bus, branch)])
        y = jnp.stack([network.y.branch.re[..., 0], network.y.branch.im[..., 0]], 1)
        y = jnp.moveaxis(take(jnp.moveaxis(y, -1, 0), branch), 0, -1) * (outage > 0)[None, None]
        lost = Lost(network, ends, y[::3], y[1:3])

        at_ends = jnp.moveaxis(take(packed(voltage)[..., 0], ends), -1, 1)
        unknown = jnp.moveaxis(take(network.unknown[..., 0], ends), -1, 1)
        self_power = paired.times_conjugate(at_ends, paired.times(at_ends, lost.y_self))
        mutual_power = paired.times_conjugate(at_ends, paired.times(at_ends[::-1], lost.y_mutual))
        # The difference of magnitudes is shared by the ends that can move.
        moves = unknown[:, 1:].astype(float)
        share = moves / jnp.maximum(moves + moves[::-1], 1)
        slopes = (
            times_j(mutual_power),
            share * (2 * self_power + mutual_power) - share[::-1] * mutual_power,
        )
        signs = np.array([1, -1])[:, None, None]

        def column(slope: Array) -> Array:
            return solve(lost.spread(jnp.where(unknown, signs * slope, 0).astype(jnp.float32)))

        columns = tuple(map(column, slopes))
        z_across = jnp.stack([lost._across(column) for column in columns], 1)
        gain = sparse_lu.inverse((jnp.eye(2, dtype=z_across.dtype)[..., None] - z_across)[None])[0]
        return replace(lost, columns=columns, gain=gain)

    def at(self, bus: Array, values: Array) -> Array:
        """Pick from [ends, 2, batch], for the candidates whose branch ends at this bus."""
        near, far = self.ends[:, None] == bus
        return jnp.where(near, values[0], jnp.where(far, values[1], 0))

    def spread(self, values: Array) -> Array:
        """Lay [ends, 2, batch] out over all buses."""
        size = self.network.n_buses
        if self.network.serial is None:
            return jax.vmap(self.at, (0, None))(jnp.arange(size, dtype=jnp.int32), values)
        # In a loop, or XLA would work the values out again for each bus.
        blank = jnp.zeros((size, *values.shape[1:]), values.dtype)
        return each(size, lambda k, whole: with_row(whole, k, self.at(k, values)), blank)

    def currents(self, voltage: Array) -> Array:
        """Return the [ends, 2, batch] currents that the lost branch would draw."""
        at_ends = self._at_ends(voltage)
        y_self, y_mutual = self.y_self.astype(voltage.dtype), self.y_mutual.astype(voltage.dtype)
        return paired.times(at_ends, y_self) + paired.times(at_ends[::-1], y_mutual)

    def corrected(self, step: Array) -> tuple[Array, Array]:
        """Correct a step of the intact grid for the outage. Return its E'x, and then the step."""
        assert self.gain is not None
        across = paired.apply(self.gain, self._across(step))
        if self.network.serial is None:
            first, second = (z * across[k, None, None] for k, z in enumerate(self.columns))
            return across, step + first + second

        def at_bus(bus: Array, step: Array) -> Array:
            first, second = (row(z, bus) * across[k, None] for k, z in enumerate(self.columns))
            return plus_row(step, bus, first + second)

        return across, each(len(step), at_bus, step)

    def _at_ends(self, values: Array) -> Array:
        batch = values.shape[-1]
        within = np.arange(2 * batch, dtype=np.int32).reshape(1, 2, batch)
        return take(values.ravel(), self.ends[:, None] * (2 * batch) + within)

    def _across(self, values: Array) -> Array:
        return jnp.subtract(*self._at_ends(values))
