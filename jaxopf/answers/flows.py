"""The answer of `power_flows`."""

from dataclasses import dataclass, field
from functools import cached_property

import jax
import jax.numpy as jnp
from jax import Array

from jaxopf.grid.tables import Grid
from jaxopf.runtime.arrays import Tensor


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Flows:
    """Solved states, as a pytree. A last axis follows the rows of a table of the case, from 0.

    Rows that are out of service hold 0. Where `converged` is false, every number is NaN. The
    branches' powers are two thirds of all numbers, so they are worked out when first read.
    """

    converged: Array
    #: The outage splits the grid, so that no flow was solved.
    islanded: Array
    outage: Array
    vm_pu: Array
    va_deg: Array
    pg_mw: Array
    qg_mvar: Array
    loss_mw: Array
    _grid: Grid = field(metadata={"static": True})

    @cached_property
    def _branch_powers(self) -> tuple[Array, ...]:
        grid = self._grid
        branches = grid.from_bus, grid.to_bus, grid.branch_admittance * grid.base_mva
        with jax.ensure_compile_time_eval():  # or a later trace would leave its tracers here
            return _branch_powers(self.vm_pu, self.va_deg, self.outage, *branches)

    @property
    def p_from_mw(self) -> Array:
        return self._branch_powers[0]

    @property
    def q_from_mvar(self) -> Array:
        return self._branch_powers[1]

    @property
    def p_to_mw(self) -> Array:
        return self._branch_powers[2]

    @property
    def q_to_mvar(self) -> Array:
        return self._branch_powers[3]

    def __repr__(self) -> str:
        return f"<Flows of {self._grid.name}, shaped {jnp.shape(self.converged)}>"


@jax.jit
def _branch_powers(
    vm_pu: Array, va_deg: Array, outage: Array, start: Tensor, end: Tensor, y: Tensor
) -> tuple[Array, ...]:
    is_known = jnp.isfinite(vm_pu[..., :1])  # NaN must not reach the gradients of the others
    magnitude, angle = (jnp.where(is_known, part, 0.0) for part in (vm_pu, va_deg))
    voltage = magnitude * jnp.exp(1j * jnp.deg2rad(angle))
    near, far = voltage[..., start], voltage[..., end]
    yff, yft, ytf, ytt = (jnp.broadcast_to(part, near.shape) for part in y)
    is_out = outage[..., None] == jnp.broadcast_to(jnp.arange(1, len(start) + 1), near.shape)
    ends = near * (yff * near + yft * far).conj(), far * (ytf * near + ytt * far).conj()
    parts = (part for power in ends for part in (power.real, power.imag))
    return tuple(jnp.where(is_known, jnp.where(is_out, 0.0, part), jnp.nan) for part in parts)
