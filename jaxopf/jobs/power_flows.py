"""`jaxopf.power_flows`."""

import hashlib
import os
import pickle
import warnings
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxopf.answers.flows import Flows
from jaxopf.engine.batches.resident import Programs
from jaxopf.engine.batches.solver import BatchSolver, is_traced
from jaxopf.engine.problem import Problem, device_of, study_of
from jaxopf.errors import InputError, UnmodelledWarning
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.io.cases import catalog
from jaxopf.io.cases.case import Case, read_case
from jaxopf.io.files import read_bytes
from jaxopf.model import flows
from jaxopf.model.flows import Inputs, Outages, States
from jaxopf.runtime.arrays import Tensor
from jaxopf.runtime.hardware import Hardware, select
from jaxopf.study.flow_model import build_flow_model, nominal_inputs
from jaxopf.study.notes import load_profile_notes
from jaxopf.study.overlay import overlaid
from jaxopf.study.timeline import Timeline, timeline_of

#: Candidates times buses, at which the answer takes about 20 GB.
MAX_BUS_STATES = 250_000_000
#: A small block, as all of its states are written even if few are real.
_PROGRAMS = Programs(
    flows.anchor, flows.solve_near, flows.smooth_states, 256, flows.solved_voltages
)


def power_flows(
    case: Problem | Case,
    *,
    pd_mw: ArrayLike | None = None,
    qd_mvar: ArrayLike | None = None,
    pg_mw: ArrayLike | None = None,
    vg_pu: ArrayLike | None = None,
    outage: ArrayLike | None = None,
    hold_q_limits: bool | None = None,
    device: str | None = None,
) -> Flows:
    """Solve a batch of power flows, as `power_flow` solves one. Works under jit, vmap and grad.

    Loads are [..., bus rows] and setpoints [..., generator rows]. `outage` is [...]: a branch row
    counted from 1, or 0 for the intact grid. What is left out is the case's own. With
    `hold_q_limits`, a bus whose generators reach a Q limit gives up its voltage. A load that
    depends on voltage is given as at 1 p.u. In a study with periods, what is left out is each
    period's own, so the batch's last axis is that of the periods.

    >>> flows = power_flows("ieee30", outage=[0, 1, 13])
    >>> flows.converged.tolist(), flows.islanded.tolist(), flows.vm_pu.shape
    ([True, True, False], [False, False, True], (3, 30))
    """
    if isinstance(case, Problem):
        study, place = study_of(case), device or device_of(case)
        grid, holds, timeline = study.as_it_stands, study.spec.hold_q_limits, study.timeline
    else:
        (grid, holds, timeline), place = _read(case), device or "auto"
    select(place)
    if hold_q_limits not in (None, True, False):
        raise InputError(f"hold_q_limits must be True or False; got {hold_q_limits!r}.")
    holds = holds if hold_q_limits is None else bool(hold_q_limits)
    if grid.reactive_rules is not None and grid.reactive_rules.enforced and not holds:
        message = "power_flows does not enforce Q limits, as this net asks. power_flow does."
        warnings.warn(message, UnmodelledWarning, stacklevel=2)
    if outage is not None and not len(grid.branch):
        raise InputError("outage: the case is one bus, and has no branch to take out.")
    given = Inputs._make([pd_mw, qd_mvar, pg_mw, vg_pu, outage])
    inputs, shape = _inputs(grid, _by_period(given, grid, timeline) if timeline else given)
    solver, first_seen = _solver(_Known.of(grid), place, holds)
    return Flows(*solver(inputs, shape), first_seen)


def _read(case: Case) -> tuple[Grid, bool, Timeline | None]:
    """Also tell whether it holds Q limits, and its periods.

    Reading takes as long as a thousand flows, so a loop need not repeat it.
    """
    if isinstance(case, str) and case.lower() in catalog.built_in_studies():
        return _read_once(case, b"")
    if (
        isinstance(case, str | os.PathLike)
        and (path := Path(case)).suffix == ".m"
        and path.is_file()
    ):
        return _read_once(path, hashlib.blake2b(read_bytes(path)).digest())
    return _read_once.__wrapped__(case, b"")


@lru_cache(maxsize=8)
def _read_once(case: Case, content_digest: bytes) -> tuple[Grid, bool, Timeline | None]:
    name, read, spec = read_case(case, {})
    grid = overlaid(read, spec)
    notes = list(grid.unmodelled[len(read.unmodelled) :])
    if timeline := timeline_of(grid, spec):
        notes += load_profile_notes(grid, timeline)
    for note in notes:
        warnings.warn(f"{name}: {note}", UnmodelledWarning, stacklevel=4)
    return grid, spec.hold_q_limits, timeline


def _by_period(given: Inputs, grid: Grid, timeline: Timeline) -> Inputs:
    """A unit gives its setpoint, or as much of that as is available."""
    power, derated = np.tile(grid.gen[:, col.PG], (timeline.count, 1)), list(timeline.available)
    power[:, derated] = np.minimum(power, timeline.p_limits(grid)[..., 1])[:, derated]
    own = *np.moveaxis(timeline.loads(grid), -1, 0), power, None, None
    return Inputs._make(b if a is None else a for a, b in zip(given, own, strict=True))


def _inputs(grid: Grid, given: Inputs) -> tuple[Inputs | Outages, tuple[int, ...]]:
    """Broadcast to one batch, and flatten that."""
    arrays = jnp if is_traced(given) else np
    found: dict[str, Tensor] = {}
    for name, values, own in zip(Inputs._fields, given, nominal_inputs(grid), strict=True):
        if values is None:
            found |= {} if own is None else {name: own[0]}
            continue
        try:
            found[name] = array = (
                jnp.asarray(values, float) if is_traced(values) else np.asarray(values, float)
            )
        except (TypeError, ValueError):
            raise InputError(f"{name} must be an array of numbers.") from None
        if own is None:
            _check_outages(array, len(grid.branch))
        elif array.shape[-1:] != own.shape[1:]:
            table = "bus" if name in ("pd_mw", "qd_mvar") else "generator"
            raise InputError(
                f"{name} has shape {array.shape}, but its last axis must hold the "
                f"{own.shape[1]} rows of the {table} table."
            )
    rows = {name: () if name == "outage" else part.shape[-1:] for name, part in found.items()}
    batches = {name: part.shape[: part.ndim - len(rows[name])] for name, part in found.items()}
    try:
        shape = np.broadcast_shapes(*batches.values())
    except ValueError:
        sizes = ", ".join(f"{name} {size}" for name, size in batches.items() if size)
        raise InputError(f"The batches do not fit each other: {sizes}.") from None
    count = int(np.prod(shape))
    if count * len(grid.bus) > MAX_BUS_STATES:
        raise InputError(
            f"{count:,} flows times {len(grid.bus):,} buses is over the limit of "
            f"{MAX_BUS_STATES:,}. Split the batch."
        )
    if count and arrays is np and "outage" in found and all(part is None for part in given[:4]):
        return Outages(found["outage"].ravel()), shape
    flat = {
        name: arrays.broadcast_to(part, shape + rows[name]).reshape(count, *rows[name])
        for name, part in found.items()
    }
    return Inputs._make(map(flat.get, Inputs._fields)), shape


def _check_outages(rows: Tensor, branches: int) -> None:
    """Traced rows cannot be checked; a wrong one comes back as not converged."""
    if not is_traced(rows) and len(wrong := rows[rows != rows.round().clip(0, branches)]):
        raise InputError(
            f"outage holds {wrong[0]:g}. Branch rows run from 1 to {branches}, and 0 is the "
            "intact grid."
        )


@dataclass(frozen=True)
class _Known:
    """A grid, equal to any other with the same data."""

    digest: bytes
    grid: Grid = field(compare=False)

    @staticmethod
    @lru_cache(maxsize=8)
    def of(grid: Grid) -> "_Known":
        data = grid.base_mva, grid.bus, grid.gen, grid.branch, grid.end_shunts, grid.reactive_rules
        return _Known(hashlib.blake2b(pickle.dumps((data, grid.dependence))).digest(), grid)


@lru_cache(maxsize=8)
def _solver(known: _Known, device: str | Hardware, holds: bool) -> tuple[BatchSolver[States], Grid]:
    """Answers hold the one grid, so that JAX takes their pytrees for the same type."""
    return BatchSolver(build_flow_model(known.grid, holds), _PROGRAMS, device), known.grid
