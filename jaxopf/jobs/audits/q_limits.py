"""Replay controls as a power flow with Q limits does: a bus past one gives up its voltage."""

from dataclasses import replace

import numpy as np

from jaxopf.answers.reviews.audit import HeldBus
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.units import bus_total
from jaxopf.jobs.power_flow import FlowRun, run_flow
from jaxopf.study.definition import Study
from jaxopf.study.solved.stacked import by_period, in_pieces, stacked_with_controls


def _limited_flow(study: Study, grid: Grid) -> FlowRun:
    # A slack that gives up its role stops following the loss, which a fixed dispatch cannot.
    keeps_role = bool(len(study.structure.dispatch.fixed_units))
    return run_flow(grid, True, (grid.bus[:, col.BUS_TYPE] == col.REF) & keeps_role)


def reached(study: Study, x: np.ndarray) -> tuple[np.ndarray, list[HeldBus]] | str:
    """Return the controls that give the same state with no such rule, or why there is none."""
    grid, structure = stacked_with_controls(study, x), study.structure
    if (run := _limited_flow(study, grid)).reason:
        alone = in_pieces(study, grid, 1) if study.timeline else ()
        reasons = enumerate((_limited_flow(study, each).reason for each in alone), 1)
        return next((f"in period {t}, {reason}" for t, reason in reasons if reason), run.reason)
    if not run.limited.any():
        return x, []
    scale, total_q = structure.engineering_scale(grid), bus_total(grid, run.grid.gen[:, col.QG])
    buses, gens = (by_period(study, table) for table in (run.grid.bus, run.grid.gen))
    values = []
    for kind, own in structure.by_kind(x * scale):
        if own.ndim == 1:
            values.append(kind.in_solved_case(run.grid, own))
        else:
            cases = (replace(study.grid, bus=b, gen=g) for b, g in zip(buses, gens, strict=True))
            values += map(kind.in_solved_case, cases, own)
    size = len(study.grid.bus)
    held = [
        HeldBus(
            bus=int(study.grid.bus_numbers[row % size]),
            set_pu=float(grid.bus[row, col.VM]),
            reached_pu=float(run.grid.bus[row, col.VM]),
            qg_mvar=float(total_q[row]),
            period=row // size + 1 if study.timeline else None,
        )
        for row in np.flatnonzero(run.limited).tolist()
    ]
    return np.concatenate(values) / scale, held
