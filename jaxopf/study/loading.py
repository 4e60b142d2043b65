"""`jaxopf.load`."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxopf.errors import UnmodelledWarning
from jaxopf.io.case import Case, read_case
from jaxopf.problem.definition import StateFunction, Study
from jaxopf.problem.problem import Problem
from jaxopf.problem.spec import Spec, merged, parsed
from jaxopf.runtime.hardware import select


def load(
    case: Any,
    *,
    tap_step: float | None = None,
    shunt_step: float | None = None,
    terms: Mapping[str, StateFunction] | None = None,
    constraints: Mapping[str, StateFunction] | None = None,
    device: str = "auto",
    **study: Any,
) -> Problem:
    """Read and validate a built-in name, a case or study file, a PYPOWER dict or a pandapower net.

    Any key of a study file can be given as a keyword, and overrides the case's own. `tap_step` and
    `shunt_step` (MVAr) make those controls discrete. `terms` names functions of a `State` for use
    in the objective, and `constraints` names ones whose every value must be at most 0.

    >>> load("ieee30", objective="cost + 100*l_index", limits={"load_vm_pu": [0.95, 1.1]})
    <Problem ieee30: minimise cost + 100*l_index; 30 buses, 24 controls>
    """
    select(device)
    if tap_step is not None:
        study = merged(study, {"taps": {"step": tap_step}})
    if shunt_step is not None:
        study = merged(study, {"compensators": {"step_mvar": shunt_step}})
    found, spec = read_with_spec(case, study)
    return Problem(
        Study.build(found.name, found.grid, spec, terms or {}, constraints or {}), device
    )


def read_with_spec(case: Any, overrides: Mapping[str, Any]) -> tuple[Case, Spec]:
    found = read_case(case)
    for note in found.grid.unmodelled:
        warnings.warn(f"{found.name}: {note}", UnmodelledWarning, stacklevel=3)
    given = {key: _listed(value) for key, value in overrides.items() if value is not None}
    return found, parsed(Spec, merged(found.settings, given), "option")


def _listed(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _listed(item) for key, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def as_problem(problem: Any) -> Problem:
    """Let every job take a Problem, or anything that `load` takes."""
    return problem if isinstance(problem, Problem) else load(problem)
