"""`jaxopf.check`: the true objective and violations of a given solution."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxopf.answers import describe
from jaxopf.answers.record import PathLike, content_of
from jaxopf.answers.result import Result
from jaxopf.engine.judging import verdicts_with_pivoting
from jaxopf.engine.pipeline import sized_for
from jaxopf.engine.problem import Problem, device_of, hardware_for, study_of
from jaxopf.engine.risk.sampler import Sampler
from jaxopf.engine.user_code import with_current_code
from jaxopf.grid import columns as col
from jaxopf.io.cases.case import Case
from jaxopf.io.tables.controls import read_printed
from jaxopf.io.tables.digits import read_claim
from jaxopf.io.tables.printed_names import Reading
from jaxopf.io.tables.shown_units import Units
from jaxopf.jobs.load import as_problem
from jaxopf.jobs.risk import assessed
from jaxopf.study.definition import Study
from jaxopf.study.notes import Q_LIMITS_NOT_APPLIED

Solution: TypeAlias = ArrayLike | Mapping[str, object] | Result | PathLike


def controls_of(solution: Solution, study: Study) -> np.ndarray:
    return _reading_of(solution, study).x


def _reading_of(solution: Solution, study: Study) -> Reading:
    return read_printed(
        {"controls": solution.controls} if isinstance(solution, Result) else solution, study
    )


def _whole_load(study: Study) -> float:
    """Return the total load, in the unit of the loss."""
    if timeline := study.timeline:
        return float(timeline.counted_hours @ np.abs(timeline.loads(study.grid)[..., 0]).sum(1))
    return float(np.abs(study.grid.bus[:, col.PD]).sum())


def check(
    problem: Problem | Case,
    controls: Solution,
    *,
    claimed: float | str | None = None,
    enforce_q_limits: bool = False,
    progress: bool = False,
) -> Result:
    """Return the true objective and violations of anyone's solution, from a fresh power flow.

    `controls` is a vector in p.u., a `controls` dict, a Result, or a file: either of those two as
    JSON, a table of names and values, or a schedule with a row for each period. Nothing is
    clipped, and the slack's P is ignored.

    `claimed` is the objective that was published with them, to be audited. Give it and the controls
    as strings to keep their trailing zeros, or to name a unit, as in "139.55 kW". With
    `enforce_q_limits`, a generator bus past its Q limits gives up its voltage instead.

    >>> import jaxopf
    >>> problem = jaxopf.load("ieee30")
    >>> check(problem, problem.lower).feasible
    False
    """
    problem = as_problem(problem)
    study = with_current_code(study_of(problem))
    reading = _reading_of(controls, study)
    x = reading.x
    hardware, switched, notes = sized_for(hardware_for(problem), study, 1), None, []
    if claimed is not None or enforce_q_limits:
        from jaxopf.jobs import auditing  # slow to import
    minimised, units = str(study.spec.objective), Units.of_study(study)
    stated = None if claimed is None else read_claim(claimed, minimised, units.over_time)
    if enforce_q_limits:
        if isinstance(enforced := auditing.with_q_limits_enforced(study, x), str):
            notes.append(f"Q limits are not enforced, as that power flow fails: {enforced}.")
        else:
            x, switched = enforced
    (verdict,) = verdicts_with_pivoting([study], [x], hardware)
    if study.spec.hold_q_limits and not enforce_q_limits and verdict.breaks(study.model, "gen_q"):
        notes.append(Q_LIMITS_NOT_APPLIED)
    if stated:
        load = _whole_load(study) if units.is_feeder else 0.0
        stated, remarks = stated.as_meant(verdict.objective(study.model), load)
        notes += remarks
    risk = None
    if study.uncertainty and verdict.has_flow:
        q_ranges = None if switched is None else study.model.bands["gen_q"]
        risk = assessed(Sampler(study, device_of(problem), q_ranges), reading.x, progress)
    result = describe.check_result(study, verdict, notes, risk)
    content = replace(content_of(result), q_limited=switched)
    if stated:
        audit, bound = auditing.audit(study, verdict, reading, stated, hardware, enforce_q_limits)
        content = replace(content, audit=audit, bound=bound)
    return Result(content)
