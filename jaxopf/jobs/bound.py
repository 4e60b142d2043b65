"""`jaxopf.bound`: a lower bound on the optimum, from an SOC or SDP relaxation."""

import math

from jaxopf.answers.reviews.bound import Bound, BoundContent
from jaxopf.engine.problem import Problem, hardware_for, study_of
from jaxopf.io.cases.case import Case
from jaxopf.io.tables.shown_units import Units
from jaxopf.jobs.load import as_problem
from jaxopf.jobs.risk import leave_out
from jaxopf.relax.bound import lower_bound
from jaxopf.runtime.hardware import Hardware
from jaxopf.study.definition import Study


def bound(problem: Problem | Case, *, relaxation: str | None = None) -> Bound:
    """Prove a value that no feasible point lies under, from a convex relaxation.

    `relaxation` is "soc", or the tighter "sdp", which is the default up to 200 buses.

    >>> int(bound("paper-11", relaxation="soc").lower_bound)
    129313
    """
    problem = as_problem(problem)
    leave_out(study_of(problem), "bound", may_drop_risk=True)  # margins only raise the optimum
    return Bound(bound_of(study_of(problem), relaxation, hardware=hardware_for(problem)))


def bound_of(study: Study, relaxation: str | None = None, *, hardware: Hardware) -> BoundContent:
    (value, is_optimum), name, dropped = lower_bound(study.model, relaxation, hardware)
    units = Units.of_study(study)
    return BoundContent(
        case=study.name,
        minimised=str(study.spec.objective),
        lower_bound=math.nan if value == math.inf else value,
        relaxation=name,
        status="infeasible" if value == math.inf else "optimal" if is_optimum else "inexact",
        dropped=dropped,
        notes=list(study.notes),
        feeder=units.is_feeder or None,
        over_time=units.over_time or None,
    )
