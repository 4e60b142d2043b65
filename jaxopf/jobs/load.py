"""`jaxopf.load`: read and validate a case or study."""

import re
import warnings
from collections.abc import Mapping
from weakref import WeakKeyDictionary

import numpy as np

from jaxopf.engine.problem import Problem
from jaxopf.engine.user_code import with_current_code
from jaxopf.errors import InputError, UnmodelledWarning
from jaxopf.io.cases.case import Case, read_with_column
from jaxopf.jobs.risk import with_samples
from jaxopf.runtime.hardware import select
from jaxopf.study.definition import StateFunction, Study
from jaxopf.study.keys.schema import merged

#: What each problem with periods was loaded from. A study keeps only the columns that it names.
_SOURCES: WeakKeyDictionary[Problem, tuple[Case | None, Mapping[str, object]]] = WeakKeyDictionary()


def load(
    case: Case | None = None,
    *,
    tap_step: float | None = None,
    shunt_step: float | None = None,
    terms: Mapping[str, StateFunction] | None = None,
    constraints: Mapping[str, StateFunction] | None = None,
    device: str = "auto",
    **study: object,
) -> Problem:
    """Read and validate a built-in name, a case or study file, a PYPOWER dict or a pandapower net.

    Any key of a study file can be given as a keyword, and overrides the case's own; `grid` takes
    the place of `case`. `tap_step` and `shunt_step` (MVAr) make those controls discrete. `terms`
    names functions of a `State` for use in the objective, and `constraints` names ones whose every
    value must be at most 0.

    >>> load("ieee30", objective="cost + 100*l_index", limits={"load_vm_pu": [0.95, 1.1]})
    <Problem ieee30: minimise cost + 100*l_index; 30 buses, 24 controls>
    """
    if tap_step is not None:
        study = merged(study, {"taps": {"step": tap_step}})
    if shunt_step is not None:
        study = merged(study, {"compensators": {"step_mvar": shunt_step}})
    return problem_from(case, study, terms or {}, constraints or {}, device)


def problem_from(
    case: Case | None,
    keys: Mapping[str, object],
    terms: Mapping[str, StateFunction],
    constraints: Mapping[str, StateFunction],
    device: str,
    column: str | None = None,
    needs_objective: bool = True,
) -> Problem:
    """Do the work of `load`. `column` is one of `periods.table` that a job is going to read."""
    if not re.fullmatch(r"gpu(:\d+)?", str(device).lower()):  # a cluster's GPUs need not be here
        select(device)
    name, grid, spec, _ = read_with_column(case, keys, column)
    for note in grid.unmodelled:
        warnings.warn(f"{name}: {note}", UnmodelledWarning, stacklevel=3)
    try:
        built = Study.build(name, grid, spec, terms, constraints)
    except InputError:
        if needs_objective:
            raise
        spec = spec.model_copy(update={"objective": "loss"})  # which needs no costs
        built = Study.build(name, grid, spec, terms, constraints)
    built = with_samples(built)
    for note in built.notes[len(grid.unmodelled) :]:
        warnings.warn(f"{name}: {note}", UnmodelledWarning, stacklevel=3)
    problem = Problem(with_current_code(built), device)
    if built.timeline:
        _SOURCES[problem] = case, keys
    return problem


def table_column(problem: Problem, column: str) -> tuple[np.ndarray, tuple[str, ...]] | None:
    """Read a problem's `periods.table` again for a column of shares, and the case's notes then."""
    if problem not in _SOURCES:
        return None
    _, grid, _, shares = read_with_column(*_SOURCES[problem], column)
    return None if shares is None else (shares, grid.unmodelled)


def as_problem(problem: Problem | Case) -> Problem:
    """Let every job take a Problem, or anything that `load` takes."""
    return problem if isinstance(problem, Problem) else load(problem)
