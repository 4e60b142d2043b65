"""`jaxopf.power_flows`: a batch of power flows over loads, setpoints and N-1 contingencies."""

import hashlib
import math
import os
import pickle
import warnings
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import numpy as np
from jax.typing import ArrayLike

from jaxopf.answers.flows import Flows, SolvedNetwork, solved_network
from jaxopf.answers.periods.tables import require_period
from jaxopf.answers.record import content_of
from jaxopf.answers.result import Result
from jaxopf.engine.batch_solver import BatchSolver
from jaxopf.engine.batches import InputShape, Programs, batch_shape, checked, flattened, is_traced
from jaxopf.engine.problem import Problem, device_of, study_of
from jaxopf.errors import InputError, UnmodelledWarning, listing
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
from jaxopf.study.keys.spec import Spec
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
    case: Problem | Result | Case,
    *,
    pd_mw: ArrayLike | None = None,
    qd_mvar: ArrayLike | None = None,
    pg_mw: ArrayLike | None = None,
    vg_pu: ArrayLike | None = None,
    outage: ArrayLike | None = None,
    period: int | None = None,
    hold_q_limits: bool | None = None,
    device: str | None = None,
) -> Flows:
    """Solve a batch of power flows, as `power_flow` solves one. Works under jit, vmap and grad.

    Loads are [..., bus rows] and setpoints [..., generator rows]. `outage` is [...]: a branch row
    counted from 1, or 0 for the intact grid. What is left out is the case's own. With
    `hold_q_limits`, a bus whose generators reach a Q limit gives up its voltage. A load that
    depends on voltage is given as at 1 p.u. In a study with periods, what is left out is each
    period's own, so the batch's last axis is that of the periods. A `Result` stands for its solved
    grid, with its taps, compensators, devices and setpoints, and `period` picks one of its periods.

    >>> flows = power_flows("ieee30", outage=[0, 1, 13])
    >>> flows.converged.tolist(), flows.islanded.tolist(), flows.vm_pu.shape
    ([True, True, False], [False, False, True], (3, 30))
    """
    place: str | Hardware = device or "auto"
    defaults: Inputs | None
    if isinstance(case, Result):
        if period is not None:
            require_period(period, len(case.schedule), "solve")
        grid, defaults = _solved(case, period)
        q_limited = bool(content_of(case).provenance.study.get("hold_q_limits"))
    elif period is not None:
        raise InputError("period picks one period of a Result. Give the loads of one instead.")
    else:
        if isinstance(case, Problem):
            study, place = study_of(case), device or device_of(case)
            grid, spec, timeline = study.grid_as_given, study.spec, study.timeline
        else:
            grid, spec, timeline = _read(case)
        defaults, q_limited = _by_period(grid, timeline) if timeline else None, spec.hold_q_limits
        if pg_mw is not None or vg_pu is not None:
            _warn_of_other_controls(spec)
    select(place)
    if hold_q_limits not in (None, True, False):
        raise InputError(f"hold_q_limits must be True or False; got {hold_q_limits!r}.")
    q_limited = q_limited if hold_q_limits is None else bool(hold_q_limits)
    if grid.reactive_rules is not None and grid.reactive_rules.enforced and not q_limited:
        message = "power_flows does not enforce Q limits, as this net asks. power_flow does."
        warnings.warn(message, UnmodelledWarning, stacklevel=2)
    if outage is not None and not len(grid.branch):
        raise InputError("outage: the case is one bus, and has no branch to take out.")
    given = Inputs._make([pd_mw, qd_mvar, pg_mw, vg_pu, outage, None, None])
    if defaults is not None:
        given = Inputs._make(b if a is None else a for a, b in zip(given, defaults, strict=True))
    inputs, shape = _inputs(grid, given, place)
    solver, first_seen = _solver(_Known.of(grid), place, q_limited)
    return Flows(*solver(inputs, shape), first_seen)


def _warn_of_other_controls(spec: Spec) -> None:
    """Warn that the study has controls which `power_flows` does not set.

    Whoever gives setpoints may take them from a solution, which has more controls than those.
    """
    stated = {
        "taps": spec.taps.branches,
        "compensators": spec.compensators.buses,
        "switches": spec.switches.branches,
        "storage": spec.storage,
        "placed devices": spec.place.groups(),
    }
    if others := [name for name, keys in stated.items() if keys]:
        message = (
            f"power_flows sets no {listing(others)}, which this study controls: the grid is as the "
            "case has it. power_flows(result) solves a result's grid, and simulate any controls."
        )
        warnings.warn(message, UnmodelledWarning, stacklevel=3)


@lru_cache(maxsize=8)
def _solved(result: Result, period: int | None) -> SolvedNetwork:
    """Parse a result's case once, since a loop may call with it again and again."""
    return solved_network(content_of(result), period)


def _read(case: Case) -> tuple[Grid, Spec, Timeline | None]:
    """Return a case's grid, study and periods.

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
def _read_once(case: Case, content_digest: bytes) -> tuple[Grid, Spec, Timeline | None]:
    name, read, spec = read_case(case, {})
    grid = overlaid(read, spec)
    notes = list(grid.unmodelled[len(read.unmodelled) :])
    if timeline := timeline_of(grid, spec):
        notes += load_profile_notes(grid, timeline)
    for note in notes:
        warnings.warn(f"{name}: {note}", UnmodelledWarning, stacklevel=4)
    return grid, spec, timeline


def _by_period(grid: Grid, timeline: Timeline) -> Inputs:
    """Return each period's loads and P. A unit gives as much of its setpoint as is available."""
    power, derated = np.tile(grid.gen[:, col.PG], (timeline.count, 1)), list(timeline.available)
    power[:, derated] = np.minimum(power, timeline.p_limits(grid)[..., 1])[:, derated]
    return Inputs._make([*np.moveaxis(timeline.loads(grid), -1, 0), power, *[None] * 4])


def _inputs(
    grid: Grid, given: Inputs, device: str | Hardware
) -> tuple[Inputs | Outages, tuple[int, ...]]:
    """Check what is given, and broadcast it to one flat batch with the case's own values."""
    buses, units = (
        InputShape((len(table),), f"the {len(table)} rows of the {name} table")
        for name, table in (("bus", grid.bus), ("generator", grid.gen))
    )
    shapes = buses, buses, units, units, InputShape((), "the batch"), buses, buses
    rows, arrays = dict(zip(Inputs._fields, shapes, strict=True)), {}
    for name, values, nominal in zip(rows, given, nominal_inputs(grid), strict=True):
        if values is not None:
            arrays[name] = checked(name, values, rows[name], device)
        elif nominal is not None:
            arrays[name] = nominal[0]
    if "outage" in arrays:
        _check_outages(arrays["outage"], len(grid.branch))
    count = math.prod(shape := batch_shape(arrays, rows))
    if count * len(grid.bus) > MAX_BUS_STATES:
        raise InputError(
            f"{count:,} flows times {len(grid.bus):,} buses is over the limit of "
            f"{MAX_BUS_STATES:,}. Split the batch."
        )
    is_outages = "outage" in arrays and all(part is None for part in given[:4])
    if count and is_outages and not is_traced(arrays):
        return Outages(arrays["outage"].ravel()), shape
    return Inputs._make(map(flattened(arrays, rows, shape).get, Inputs._fields)), shape


def _check_outages(rows: Tensor, branches: int) -> None:
    """Refuse a branch row that does not exist. A traced one comes back as not converged."""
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
def _solver(
    known: _Known, device: str | Hardware, q_limited: bool
) -> tuple[BatchSolver[States], Grid]:
    """Return a grid's cached solver, and the grid that it was first built for.

    Answers all refer to that one grid, so that JAX takes their pytrees for the same type.
    """
    return BatchSolver(build_flow_model(known.grid, q_limited), _PROGRAMS, device), known.grid
