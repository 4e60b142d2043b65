"""One power flow at the case's own setpoints, as MATPOWER's runpf. Only its samples compile."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxopf.answers.power_flow import FlowContent, PowerFlow
from jaxopf.answers.tables import state_tables
from jaxopf.errors import listing
from jaxopf.flow import pivoting
from jaxopf.grid import columns as col
from jaxopf.grid.loads import with_loads_as_drawn
from jaxopf.grid.tables import Grid
from jaxopf.grid.topology import islands
from jaxopf.grid.units import bus_total, reactive_shares, slack_units, with_set_q, with_slacks
from jaxopf.grid.validate import check_for_flow
from jaxopf.io.cases.case import Case, read_case
from jaxopf.study.notes import Q_LIMITS_NOT_APPLIED
from jaxopf.study.overlay import overlaid
from jaxopf.study.timeline import timeline_of

#: MATPOWER's default opf.violation.
_Q_TOLERANCE_MVAR = 5e-6
_Q_LIMITS = [col.QMIN, col.QMAX]
_NO_PERIODS = (
    "the study's periods are left out: this is one flow at the case's own loads. In Python, "
    "power_flows solves each period."
)
_NO_RISK = "[uncertainty] is left out with them. check and solve sample every period."


def power_flow(
    case: Case,
    *,
    enforce_q_limits: bool = False,
    uncertainty: Mapping[str, object] | None = None,
    device: str = "auto",
    progress: bool = False,
) -> PowerFlow:
    """Solve a case's power flow by Newton's method, to a mismatch of 1e-8 p.u.

    With `enforce_q_limits`, a bus whose units pass their Q limits becomes a load bus at the limit.
    A pandapower net may store that option, and its slack is never limited, as in `runpp`.
    `uncertainty` has the keys of that table, whose samples run on `device` and give the `risk`.

    >>> power_flow("ieee57").converged
    True
    """
    name, read, spec = read_case(case, {"uncertainty": uncertainty})
    given = overlaid(read, spec)
    has_periods = bool(timeline_of(given, spec))
    notes = [_NO_PERIODS] if has_periods else []
    notes += [_NO_RISK] if has_periods and spec.uncertainty else []
    rules = given.reactive_rules
    enforce_q_limits = enforce_q_limits or (rules is not None and rules.enforced)
    notes += [Q_LIMITS_NOT_APPLIED] if spec.hold_q_limits and not enforce_q_limits else []
    check_for_flow(given, enforce_q_limits)
    first = with_slacks(with_set_q(given, enforce_q_limits))
    exempt = (first.bus[:, col.BUS_TYPE] == col.REF) & (rules is not None)
    grid, iterations, limited, reason = run_flow(first, enforce_q_limits, exempt)
    if not reason:
        grid = with_loads_as_drawn(grid, grid.bus[:, col.VM])
    content = FlowContent(
        case=name,
        converged=not reason,
        reason=reason,
        iterations=iterations,
        load_mw=float(grid.bus[grid.bus_on, col.PD].sum()),
        q_limited_buses=grid.bus_numbers[limited].tolist(),
        notes=[*grid.unmodelled, *notes],
        tables={},
    )
    if reason:
        return PowerFlow(content)
    _restore_reference_angles(grid, first)
    if enforce_q_limits and len(past := grid.bus_numbers[_past_q_limits(grid)]):
        note = f"slack bus {listing(past)} is past its Q limits, which pandapower allows."
        content = replace(content, notes=[*content.notes, note])
    grid.gen[:, _Q_LIMITS] = given.gen[:, _Q_LIMITS]
    if spec.uncertainty and not has_periods:
        from jaxopf.jobs import risk  # slow to import

        sampled, more = risk.of_flow(
            name, read, spec, first, grid, enforce_q_limits, device, progress
        )
        content = replace(content, risk=sampled, notes=[*content.notes, *more])
    return PowerFlow(_with_solution(content, grid))


class FlowRun(NamedTuple):
    grid: Grid
    iterations: int
    #: The buses that were switched from PV to PQ at a Q limit.
    limited: np.ndarray
    #: Why it did not converge.
    reason: str


def run_flow(grid: Grid, enforce_q_limits: bool, exempt: np.ndarray) -> FlowRun:
    """Solve by Newton's method, with rounds of PV-PQ switching if Q limits are enforced.

    The `exempt` buses are never switched.
    """
    iterations, limited = 0, np.zeros(len(grid.bus), bool)
    while True:
        flow = pivoting.newton(grid, *pivoting.schedule(grid))
        iterations += flow.iterations
        if not flow.converged:
            reason = "Newton's method did not converge: check the loads, units and impedances"
            return FlowRun(grid, iterations, limited, reason)
        grid = _with_state(grid, flow)
        over = _past_q_limits(grid) & ~exempt
        if not (enforce_q_limits and over.any()):
            return FlowRun(grid, iterations, limited, "")
        limited |= over
        if (switched := _switched_to_pq(grid, over)) is None:
            reason = "every generator of an island is past its Q limits"
            return FlowRun(grid, iterations, limited, reason)
        grid = switched


def _with_solution(content: FlowContent, grid: Grid) -> FlowContent:
    tables, magnitude = state_tables(grid), grid.bus[grid.bus_on, col.VM]
    return replace(
        content,
        shunt_mw=float(grid.bus[grid.bus_on, col.GS] @ magnitude**2),
        generation_mw=float(grid.gen[grid.gen_on, col.PG].sum()),
        loss_mw=float(tables["branch"]["loss_mw"][grid.branch_on].sum()),
        vm_min_pu=float(magnitude.min()),
        vm_max_pu=float(magnitude.max()),
        tables=tables,
    )


def _with_state(grid: Grid, flow: pivoting.HostFlow) -> Grid:
    """Write a solution into the grid: voltages, generators' Q and the slacks' P."""
    bus, gen = grid.bus.copy(), grid.gen.copy()
    bus[:, col.VM], bus[:, col.VA] = np.abs(flow.voltage), np.angle(flow.voltage, deg=True)
    generated = flow.power * grid.base_mva + bus[:, col.PD] + 1j * bus[:, col.QD]
    kind = bus[grid.gen_bus, col.BUS_TYPE]
    shares = reactive_shares(grid, generated.imag)
    shared = shares.offset_mvar + shares.fraction * generated.imag[grid.gen_bus]
    gen[:, col.QG] = np.where(kind == col.PQ, gen[:, col.QG], shared)
    slacks = slack_units(grid)
    gen[slacks, col.PG] += (generated.real - bus_total(grid, gen[:, col.PG]))[grid.gen_bus[slacks]]
    return replace(grid, bus=bus, gen=gen)


def _past_q_limits(grid: Grid) -> np.ndarray:
    q, low, high = (bus_total(grid, grid.gen[:, column]) for column in (col.QG, col.QMIN, col.QMAX))
    return (np.maximum(q - high, low - q) > _Q_TOLERANCE_MVAR) & (
        grid.bus[:, col.BUS_TYPE] != col.PQ
    )


def _switched_to_pq(grid: Grid, over: np.ndarray) -> Grid | None:
    """Switch these buses from PV to PQ, with Q at its limit.

    A slack among them hands its role to the next PV bus. Return None if an island has none.
    """
    bus, gen, island = grid.bus.copy(), grid.gen.copy(), islands(grid)
    units = over[grid.gen_bus] & grid.gen_on
    gen[units, col.QG] = gen[units, col.QG].clip(gen[units, col.QMIN], gen[units, col.QMAX])
    bus[over, col.BUS_TYPE] = col.PQ
    if not np.isin(island[over], island[bus[:, col.BUS_TYPE] != col.PQ]).all():
        return None
    return with_slacks(replace(grid, bus=bus, gen=gen))


def _restore_reference_angles(grid: Grid, first: Grid) -> None:
    """Shift each island's angles in place, so that a switched slack keeps its first angle."""
    island = islands(grid)
    was_slack, is_slack = (g.bus[:, col.BUS_TYPE] == col.REF for g in (first, grid))
    for row in np.flatnonzero(was_slack & ~is_slack):
        grid.bus[island == island[row], col.VA] += first.bus[row, col.VA] - grid.bus[row, col.VA]
