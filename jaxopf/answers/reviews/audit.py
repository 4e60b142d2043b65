"""What `check` finds about a claimed value, and how it says so."""

import json
import math
from dataclasses import dataclass

from jaxopf.answers.reviews.bound import BoundContent
from jaxopf.grid.kilowatts import KILO_UNITS
from jaxopf.io.codec import Part
from jaxopf.io.tables.shown_units import Units
from jaxopf.io.tables.table_text import cell


@dataclass(frozen=True, kw_only=True, eq=False)
class QLimitedBus(Part):
    """A generator bus that could not keep its voltage within its Q limits."""

    bus: int
    set_pu: float
    reached_pu: float
    qg_mvar: float
    #: Counted from 1.
    period: int | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Nearest(Part):
    """The feasible point with the least sum of squared moves, each as a share of its range."""

    objective: float
    #: The control that moves by the largest share, and how far in its own unit.
    control: str
    move: float
    named_controls: dict[str, float]


@dataclass(frozen=True, kw_only=True, eq=False)
class OtherReading(Part):
    """The same controls, in a study that takes its compensators otherwise."""

    #: The keys that state it.
    compensators: dict[str, bool | str]
    objective: float
    feasible: bool
    matches: bool
    rounding_explains_value: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Audit(Part):
    """How a claimed objective compares with what its controls give."""

    claimed: float
    #: The true objective less the claim.
    difference: float
    #: Whether they agree to the claim's last digit.
    matches: bool
    #: How far the controls' last digits can move the objective towards the claim.
    rounding_reach: float
    rounding_explains_value: bool
    #: Whether a feasible point lies within those digits. None if no limit is broken, and
    #: with periods.
    rounding_explains_limits: bool | None
    #: None if the point is feasible, or if none was found.
    nearest: Nearest | None
    #: None if there is no bound, and `no_bound` then says why.
    under_bound: bool | None
    no_bound: str
    #: The coarsest last digit of each kind of control, in its own unit.
    last_digits: dict[str, float] | None = None
    #: Those that were tried, as the study's own does not give the claim.
    other_readings: list[OtherReading] | None = None


def audit_facts(
    audit: Audit,
    objective: float,
    broken: str,
    minimised: str,
    bound: BoundContent | None,
    units: Units,
    has_periods: bool,
) -> dict[str, str]:
    """Answer a reviewer's questions about a claim. `broken` is why the point is not feasible."""
    facts = {
        "Claimed": units.amount(audit.claimed, minimised, 10),
        "Do the controls give it?": _value(audit, objective, minimised, units),
    }
    for other in audit.other_readings or ():
        if other.rounding_explains_value or "model" not in other.compensators:
            facts[_question(other)] = _other(other, minimised, units)
    facts["Do the limits hold?"] = f"{_no(audit)}: {broken}." if broken else "Yes, all of them."
    if (broken and not has_periods) or not audit.matches:
        facts["Could rounding explain it?"] = _rounding(audit, minimised, units)
    if broken and has_periods:
        facts["Nearest feasible point"] = "Not looked for in a study with periods."
    elif broken:
        facts["Nearest feasible point"] = _nearest(audit.nearest, minimised, units)
    return facts | {"Is the claim under the bound?": _against(audit, bound)}


def _is_read_otherwise(audit: Audit) -> bool:
    return any(other.rounding_explains_value for other in audit.other_readings or ())


def _no(audit: Audit) -> str:
    return "Not as this study takes compensators" if _is_read_otherwise(audit) else "No"


def _value(audit: Audit, objective: float, minimised: str, units: Units) -> str:
    """Say whether the controls give the claimed value."""
    if math.isnan(objective):
        return f"{_no(audit)}: their power flow does not converge."
    given = f"they give {units.amount(objective, minimised, 10)}"
    if audit.matches:
        return f"Yes, to its last digit: {given}."
    side = "more" if audit.difference > 0 else "less"
    share = f" ({abs(audit.difference / audit.claimed):.2%})" if audit.claimed else ""
    is_visible = abs(audit.difference) >= 1e-4 * abs(audit.claimed)
    share = share if is_visible else ""
    unit = units.of_term(minimised)
    gap = units.text(abs(audit.difference), unit if unit in KILO_UNITS else "", 4)
    start = "Nearly" if audit.rounding_explains_value else _no(audit)
    text = f"{start}: {given}, which is {gap} {side}{share}."
    if unit in KILO_UNITS and audit.claimed > 100 * abs(objective):
        text += f" A claimed loss is read in {unit}, unless it ends in {KILO_UNITS[unit]}."
    return text


def _question(other: OtherReading) -> str:
    ways = {"replace": "replace fixed shunts", "model": "inject a fixed Q"}
    return f"And if compensators {' and '.join(ways[key] for key in other.compensators)}?"


def _other(other: OtherReading, minimised: str, units: Units) -> str:
    """Say whether another reading of the compensators gives the claimed value."""
    if math.isnan(other.objective):
        return "No: that power flow does not converge."
    given = f"they then give {units.amount(other.objective, minimised, 10)}"
    if not other.rounding_explains_value:
        return f"No: {given}."
    start = "Yes, to its last digit" if other.matches else "Yes, within the controls' last digits"
    keys = (f"compensators.{key} = {json.dumps(v)}" for key, v in other.compensators.items())
    return (
        f"{start}: {given}, and {'all limits hold' if other.feasible else 'a limit is broken'}. "
        f"The other answers are not for that reading: state it with {' and '.join(keys)}."
    )


def _rounding(audit: Audit, minimised: str, units: Units) -> str:
    """Say whether the rounding of printed controls could explain the value and the limits."""
    parts = []
    if not audit.matches and math.isfinite(audit.rounding_reach):
        parts.append(
            f"The value: {'yes' if audit.rounding_explains_value else 'no'}, the controls' last "
            f"digits can move it by about {units.amount(audit.rounding_reach, minimised, 2)}."
        )
    if audit.rounding_explains_limits:
        parts.append("The limits: yes, a feasible point lies within the controls' last digits.")
    elif audit.rounding_explains_limits is not None:
        parts.append("The limits: no feasible point was found within the controls' last digits.")
    if audit.last_digits:
        digits = (
            f"{digit * units.factor_of(key):g} in {units.name(key)}"
            for key, digit in audit.last_digits.items()
        )
        parts.append(f"Those digits are at most {', '.join(digits)}.")
    return " ".join(parts)


def _nearest(nearest: Nearest | None, minimised: str, units: Units) -> str:
    if nearest is None:
        return "None was found."
    move = nearest.move * units.factor_of(nearest.control)
    return (
        f"It gives {units.amount(nearest.objective, minimised, 10)}. The largest move for its "
        f"range is that of {units.name(nearest.control)}, by {cell(float(cell(move, 3)))}."
    )


def _against(audit: Audit, bound: BoundContent | None) -> str:
    """Say whether the claim lies under the lower bound."""
    if bound is None:
        return f"Not known: {audit.no_bound}."
    if audit.under_bound and _is_read_otherwise(audit):
        return f"As this study takes compensators, yes: {bound.sentence}."
    if audit.under_bound:
        return f"Yes: with this study's data and limits, {bound.sentence}."
    return f"No: {bound.sentence}."
