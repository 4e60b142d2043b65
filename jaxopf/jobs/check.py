"""`jaxopf.check`."""

from typing import Any

from jaxopf.answers import describe
from jaxopf.answers.result import Result
from jaxopf.engine.judging import verdicts_with_pivoting
from jaxopf.engine.pipeline import Outcome
from jaxopf.engine.user_code import with_current_code
from jaxopf.io.tables.controls import read_controls
from jaxopf.jobs.loading import as_problem
from jaxopf.runtime.hardware import select


def check(problem: Any, controls: Any) -> Result:
    """Return the true objective and violations of anyone's solution, from a fresh power flow.

    `controls` is a vector in p.u., a `controls` dict, a Result, or a file: either of those two as
    JSON, or a table of names and values. Nothing is clipped, and the slack's P is ignored.

    >>> import jaxopf
    >>> problem = jaxopf.load("ieee30")
    >>> check(problem, problem.lower).feasible
    False
    """
    problem = as_problem(problem)
    study = with_current_code(problem._study)
    x = read_controls(controls._document if isinstance(controls, Result) else controls, study)
    (verdict,) = verdicts_with_pivoting([study], [x], select(problem._device))
    return Result(
        {
            **describe.provenance(study, "result"),
            "status": Outcome(verdict, x[:0]).status,
            **describe.point(study, verdict),
            **describe.state(study, verdict),
        }
    )
