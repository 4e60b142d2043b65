"""The answer of `power_flows`."""

from dataclasses import dataclass, field
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.algebra.phasor import Phasor
from jaxopf.grid.tables import Grid
from jaxopf.runtime.arrays import Tensor


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Flows:
    """Solved states, as a pytree. A last axis follows the rows of a table of the case, from 0.

    Rows that are out of service hold 0. Where `converged` is false, every number is NaN. The
    branches' powers are two thirds of all numbers, so each is worked out when first read.
    """

    converged: Array
    #: The outage splits the grid, so that no flow was solved.
    islanded: Array
    outage: Array
    vm_pu: Array
    va_deg: Array
    pg_mw: Array
    qg_mvar: Array
    _grid: Grid = field(metadata={"static": True})

    @cached_property
    def p_from_mw(self) -> Array:
        return self._entering(1, 0)

    @cached_property
    def q_from_mvar(self) -> Array:
        return self._entering(-1j, 0)

    @cached_property
    def p_to_mw(self) -> Array:
        return self._entering(0, 1)

    @cached_property
    def q_to_mvar(self) -> Array:
        return self._entering(0, -1j)

    @cached_property
    def loss_mw(self) -> Array:
        with jax.ensure_compile_time_eval():
            total = self._entering(1, 1) @ np.ones(len(self._grid.branch))
            return jnp.where(self.converged, total, jnp.nan)  # one bus has no branch to say so

    def _entering(self, at_start: complex, at_end: complex) -> Array:
        """Return the real part of a weighted sum of the powers that enter each branch."""
        grid, weights = self._grid, np.array([[at_start], [at_start], [at_end], [at_end]])
        ff, ft, tf, tt = weights * grid.base_mva * grid.branch_admittance.conj()
        ends, mutual = np.array([grid.from_bus, grid.to_bus], np.int32), Phasor.of(ft + tf.conj())
        with jax.ensure_compile_time_eval():  # or a later trace would leave its tracers here
            return _power(self.vm_pu, self.va_deg, self.outage, ends, (ff.real, tt.real), mutual)

    def __repr__(self) -> str:
        return f"<Flows of {self._grid.name}, shaped {jnp.shape(self.converged)}>"


@jax.jit
def _power(
    vm_pu: Array,
    va_deg: Array,
    outage: Array,
    ends: Tensor,
    own: tuple[Tensor, Tensor],
    mutual: Phasor,
) -> Array:
    """Return own1 V1^2 + own2 V2^2 + Re(mutual V1 V2 exp(j (θ1 - θ2))), in one loop."""
    is_known = jnp.isfinite(vm_pu[..., :1])  # NaN must not reach the gradients of the others
    near, far, lead, lag = (
        jnp.where(is_known, part, 0.0)
        .at[..., buses]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
        for part in (vm_pu, va_deg)
        for buses in ends
    )
    rows, own, mutual = jax.tree.map(
        lambda part: jnp.broadcast_to(part, near.shape),
        (jnp.arange(1, len(mutual.re) + 1), own, mutual),
    )
    power = own[0] * near**2 + own[1] * far**2
    power += near * far * (mutual * Phasor.of_degrees(lead - lag)).re
    return jnp.where(is_known, jnp.where(outage[..., None] == rows, 0.0, power), jnp.nan)
