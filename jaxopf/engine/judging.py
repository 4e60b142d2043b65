"""Check points with a fresh power flow, with fallbacks for one that fails from a cold start."""

from collections.abc import Sequence

import numpy as np

from jaxopf.algebra.phasor import Phasor
from jaxopf.grid import columns as col
from jaxopf.model.model import Model
from jaxopf.model.verdict import Verdict, cold_start, judge
from jaxopf.runtime.hardware import Hardware, Lane
from jaxopf.study.definition import Study
from jaxopf.study.solved.grid import with_controls


def _work(lane: Lane, model: Model, x: np.ndarray, start: Phasor) -> Verdict:
    return lane.call(judge, model, x, start)


def _judge(hardware: Hardware, inputs: Sequence[tuple[Model, np.ndarray, Phasor]]) -> list[Verdict]:
    if not inputs:
        return []
    tasks = [(model.planned_for(hardware.wide), x, start) for model, x, start in inputs]
    return hardware.map(_work, tasks, 2 * inputs[0][0].network.candidate_bytes, brief=True)


def compile_ahead(model: Model, count: int, hardware: Hardware) -> None:
    task = model.planned_for(hardware.wide), model.controls.lower, cold_start(model)
    hardware.compile_ahead(_work, [task] * count, 2 * model.network.candidate_bytes, brief=True)


def verdicts(
    models: Sequence[Model],
    points: Sequence[np.ndarray],
    hardware: Hardware,
    hints: Sequence[Phasor] = (),
) -> list[Verdict]:
    """Check each point with a power flow from the case's own voltages.

    A point that is not feasible is also tried with its hint as a warm start.
    """
    judged = _judge(hardware, [(m, x, cold_start(m)) for m, x in zip(models, points, strict=True)])
    again = [k for k in range(len(hints)) if not judged[k].feasible]
    for k, hinted in zip(
        again, _judge(hardware, [(models[k], points[k], hints[k]) for k in again]), strict=True
    ):
        judged[k] = min(judged[k], hinted, key=lambda verdict: verdict.total_violation)
    return judged


def verdicts_with_pivoting(
    studies: Sequence[Study], points: Sequence[np.ndarray], hardware: Hardware
) -> list[Verdict]:
    """Check each point. Where a flow fails, a pivoting solver on the host finds a warm start."""
    judged = verdicts([study.model for study in studies], points, hardware)
    doubts = [_doubtful(study, verdict) for study, verdict in zip(studies, judged, strict=True)]
    again = [k for k, doubtful in enumerate(doubts) if doubtful.any()]
    inputs = [
        (studies[k].model, points[k], _voltages_by_pivoting(studies[k], judged[k], doubts[k]))
        for k in again
    ]
    for k, retried in zip(again, _judge(hardware, inputs), strict=True):
        judged[k] = min(retried, judged[k], key=lambda verdict: verdict.total_violation)
    return judged


def _doubtful(study: Study, verdict: Verdict) -> np.ndarray:
    """Mark the flows that failed, or that break a limit with over 90° across a branch.

    The equations have such far solutions too, and a flat start can lead to one.
    """
    if verdict.feasible:
        return ~verdict.converged
    network, on = study.model.network, study.grid.branch_on
    shift = np.deg2rad(study.grid.branch[on, col.SHIFT])
    angle = np.arctan2(verdict.voltage.im, verdict.voltage.re)
    across = angle[network.from_bus[on]] - angle[network.to_bus[on]] - shift[:, None]
    return np.asarray(~verdict.converged | (~verdict.within_limits & (np.cos(across) < 0).any(0)))


def _voltages_by_pivoting(study: Study, failed: Verdict, doubtful: np.ndarray) -> Phasor:
    """Solve each doubtful flow from a linear estimate, until one fails here too."""
    from jaxopf.flow import pivoting

    structure = study.structure
    start = np.array(failed.voltage.re + 1j * failed.voltage.im)
    for index in np.flatnonzero(doubtful).tolist():
        outages = structure.secured[max(0, index - 1) : index]
        grid = with_controls(study, failed.x, outages, period=index if study.timeline else 0)
        power, setpoints, angles, magnitudes = pivoting.schedule(grid)
        # Spreading the imbalance over the loads keeps it from piling up at the slack.
        load = np.abs(grid.bus[:, col.PD]) + 1e-9
        balanced = power.real - power.real.sum() * load / load.sum()
        magnitude = pivoting.unloaded_magnitudes(grid, magnitudes, np.abs(setpoints))
        guess = magnitude * np.exp(
            1j * pivoting.dc_angles(grid, angles, balanced, np.angle(setpoints))
        )
        flow = pivoting.newton(grid, power, guess, angles, magnitudes, tolerance=1e-11)
        if not flow.converged:
            break
        start[:, index] = flow.voltage[structure.layout.buses]
    return Phasor.of(start)
