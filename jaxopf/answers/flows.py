"""The answer of `power_flows`, and the grid of a stored result as `power_flows` takes it."""

import re
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.algebra.phasor import Phasor
from jaxopf.answers.content import ResultContent
from jaxopf.answers.older_folders import had_load_law
from jaxopf.answers.periods.export import period_matrices
from jaxopf.errors import InputError, UnmodelledWarning
from jaxopf.grid import columns as col
from jaxopf.grid.loads import LOAD, dependence_of, excess_load
from jaxopf.grid.tables import Grid
from jaxopf.model.flows import Inputs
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
    self_terms: tuple[Tensor, Tensor],
    mutual: Phasor,
) -> Array:
    """Return s1 V1^2 + s2 V2^2 + Re(mutual V1 V2 exp(j (θ1 - θ2))), in one loop.

    `self_terms` is (s1, s2).
    """
    is_known = jnp.isfinite(vm_pu[..., :1])  # NaN must not reach the gradients of the others
    near, far, lead, lag = (
        jnp.where(is_known, part, 0.0)
        .at[..., buses]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
        for part in (vm_pu, va_deg)
        for buses in ends
    )
    rows, self_terms, mutual = jax.tree.map(
        lambda part: jnp.broadcast_to(part, near.shape),
        (jnp.arange(1, len(mutual.re) + 1), self_terms, mutual),
    )
    power = self_terms[0] * near**2 + self_terms[1] * far**2
    power += near * far * (mutual * Phasor.of_degrees(lead - lag)).re
    return jnp.where(is_known, jnp.where(outage[..., None] == rows, 0.0, power), jnp.nan)


class SolvedNetwork(NamedTuple):
    grid: Grid
    #: The result's own loads, setpoints and what its devices feed: [rows] or [periods, rows].
    inputs: Inputs


def solved_network(result: ResultContent, period: int | None) -> SolvedNetwork:
    """Rebuild the solved grid, with its devices apart from its loads so that those can change."""
    if result.solved_case is None:
        raise InputError("The result has no solved grid: its power flow did not converge.")
    text, count = result.solved_case.value, len((result.schedule or {}).get("period", ()))
    cases, table = period_matrices(result), result.tables["bus"]
    chosen = slice(None) if period is None else slice(int(period) - 1, int(period))
    bus, gen = cases["bus"][chosen], cases["gen"][chosen]
    branch = cases.get("branch", np.zeros((count or 1, 0, col.BRANCH_WIDTH)))[chosen]
    if np.ptp(branch[..., col.TAP], 0).any() or np.ptp(bus[..., col.BS], 0).any():
        raise InputError(
            "The result's taps or compensators move from one period to the next, so each has its "
            "own grid. Choose one with period=, or solve all with problem.simulate(result.x, ...)."
        )
    base_mva = float(re.findall(r"^mpc\.baseMVA = (.+);", text, re.MULTILINE)[0])
    grid = _with_end_shunts(
        Grid(result.provenance.case, base_mva, bus[0], gen[0], branch[0]), result
    )
    loads = np.c_[table["pd_mw"], table["qd_mvar"]].reshape(count or 1, -1, 2)[chosen]
    fed = loads - bus[..., LOAD]
    if result.load_law is not None:
        grid = replace(grid, dependence=dependence_of(result.load_law))
        loads = loads / (
            1 + np.array([_excess_share(grid, one_period[:, col.VM]) for one_period in bus])
        )
    elif had_load_law(text):
        message = (
            "This result is from a release that did not store how loads depend on voltage, so they "
            "stay at what they drew. check(problem, result) gives one that has it."
        )
        warnings.warn(message, UnmodelledWarning, stacklevel=4)
    devices = (fed[..., 0], fed[..., 1]) if fed.any() else (None, None)
    inputs = loads[..., 0], loads[..., 1], gen[..., col.PG], gen[..., col.VG], None, *devices
    is_one = period is not None or not count
    return SolvedNetwork(
        grid, Inputs._make(a[0] if is_one and a is not None else a for a in inputs)
    )


def _with_end_shunts(matpower: Grid, result: ResultContent) -> Grid:
    """Undo `Grid.as_matpower`, so that iron losses are the branches' again."""
    if result.end_shunts is None:
        return matpower
    grid = replace(matpower, end_shunts=result.end_shunts[0] + 1j * result.end_shunts[1])
    return replace(grid, bus=matpower.bus - (grid.as_matpower().bus - matpower.bus))


def _excess_share(grid: Grid, vm_pu: np.ndarray) -> np.ndarray:
    """Return what a load of 1 draws beyond that at these voltages, as [buses, 2]."""
    assert grid.dependence is not None
    unit = replace(grid.dependence, nominal=np.ones((len(vm_pu), 2)))
    excess = excess_load(replace(grid, dependence=unit), vm_pu)
    return np.column_stack([excess.real, excess.imag])
