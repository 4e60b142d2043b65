"""`jaxopf.load`."""

import re
import warnings
from collections.abc import Mapping

from jaxopf.engine.problem import Problem
from jaxopf.engine.user_code.current import with_current_code
from jaxopf.errors import UnmodelledWarning
from jaxopf.io.cases.case import Case, read_case
from jaxopf.jobs.risk import with_samples
from jaxopf.runtime.hardware import select
from jaxopf.study.definition import StateFunction, Study
from jaxopf.study.keys.schema import merged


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
    if not re.fullmatch(r"gpu(:\d+)?", str(device).lower()):  # a cluster's GPUs need not be here
        select(device)
    if tap_step is not None:
        study = merged(study, {"taps": {"step": tap_step}})
    if shunt_step is not None:
        study = merged(study, {"compensators": {"step_mvar": shunt_step}})
    name, grid, spec = read_case(case, study)
    built = with_samples(Study.build(name, grid, spec, terms or {}, constraints or {}))
    for note in built.notes[len(grid.unmodelled) :]:
        warnings.warn(f"{name}: {note}", UnmodelledWarning, stacklevel=2)
    return Problem(with_current_code(built), device)


def as_problem(problem: Problem | Case) -> Problem:
    """Let every job take a Problem, or anything that `load` takes."""
    return problem if isinstance(problem, Problem) else load(problem)
