"""The rows of a sweep that holds one solution fixed, and optimizes nothing."""

import json
from collections.abc import Sequence

import numpy as np

from jaxopf.answers.content import Limit
from jaxopf.answers.findings import Findings
from jaxopf.engine.judging import verdicts_with_pivoting
from jaxopf.engine.pipeline import Outcome
from jaxopf.model.controls import Port, positions
from jaxopf.runtime.hardware import Hardware
from jaxopf.study.definition import Study


def outcomes(
    whole: Study, studies: Sequence[Study], x: np.ndarray, hardware: Hardware
) -> list[Outcome]:
    """`x` is in the order of the studies, which share a structure."""
    most = dict(zip(whole.structure.names(whole.grid), whole.model.control_limits[1], strict=True))
    usual = np.array([most.get(name, 0.0) for name in studies[0].structure.names(studies[0].grid)])
    points = [_within_availability(study, x, usual) for study in studies]
    return list(map(Outcome, verdicts_with_pivoting(studies, points, hardware)))


def _within_availability(study: Study, x: np.ndarray, usual_upper: np.ndarray) -> np.ndarray:
    """A derated unit gives what it can, and one that is off nothing. Nothing else is clipped."""
    units = positions(study.model.blocks, Port.ACTIVE)
    x, upper = x.copy(), study.model.control_limits[1][units]
    x[units] = np.where(upper < usual_upper[units], np.minimum(x[units], upper), x[units])
    x[units[: len(study.structure.pg_units)][~study.grid.gen_on[study.structure.pg_units]]] = 0
    return x


def broken_limits(study: Study, outcome: Outcome) -> str:
    """The text of the column of that name: a JSON list, worst first."""
    if outcome.final.feasible:
        return "[]"
    return json.dumps(list(map(listed, Findings(study, outcome.final).broken())))


def listed(limit: Limit) -> dict[str, object]:
    """Return one entry of `broken_limits`."""
    return {
        "name": limit.name
        + (f" after losing branch {limit.outage}" if limit.outage else "")
        + (f" in period {limit.period}" if limit.period else ""),
        "side": limit.side,
        "unit": limit.unit,
        "excess": abs(limit.value - limit.limit),
    }
