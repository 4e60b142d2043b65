"""A published objective as it was typed: its digits, and its unit."""

import re
from decimal import Decimal, DecimalException
from typing import NamedTuple

from jaxopf.errors import InputError
from jaxopf.grid.kilowatts import KILO_UNITS
from jaxopf.study.objective import unit_of

#: Two power flows that both converge agree no better than this share.
_FLOW_ACCURACY = 1e-9
#: A claim within this share of the objective is a claim of that value, if not a true one.
_NEAR = 0.1
_WITH_UNIT = re.compile(r"(.*\d\.?)\s*+((?:[^\W\d]|[$%])\D*+)")


class Claim(NamedTuple):
    value: float
    #: Half of its last digit.
    rounding: float
    #: The same digits in kW, if they came with no unit and the objective is a power.
    in_kw: "Claim | None" = None
    #: With that, the objective's own unit: MW, or MWh over time.
    unit: str = "MW"

    def is_near(self, objective: float) -> bool:
        return abs(objective - self.value) <= max(self.rounding, _NEAR * abs(self.value))

    def as_meant(self, objective: float, load: float) -> "tuple[Claim, list[str]]":
        """Take a bare claim in kW, with a note, if it fits only so. No grid loses all its load."""
        if self.in_kw is None or self.is_near(objective):
            return self, []
        if self.in_kw.is_near(objective):
            reason = "only that fits the controls"
        elif self.in_kw.value < load < self.value:
            reason = f"in {self.unit} it is more than the whole load"
        else:
            return self, []
        kilo = KILO_UNITS[self.unit]
        return self.in_kw, [
            f"the claim {self.value:.10g} has no unit, and is read in {kilo}: {reason}."
        ]


def read_claim(claimed: object, minimised: str, over_time: bool = False) -> Claim:
    """Text keeps its trailing zeros, and may end in the objective's unit. A loss may be in kW."""
    text, own = str(claimed).strip(), unit_of(minimised, over_time)
    digits, unit = match.groups() if (match := _WITH_UNIT.fullmatch(text)) else (text, "")
    try:
        number = Decimal(digits)
    except DecimalException:
        number = Decimal("NaN")
    if not (number.is_finite() and abs(number.adjusted()) < 100):
        raise InputError(
            f"The claimed value is {claimed!r:.40}. Give a plain number, such as 129220.68, "
            "or a loss with its unit, such as 139.55kW."
        )
    readings = {own: _claim(number)}
    in_kw = _claim(number.scaleb(-3)) if own in KILO_UNITS else None
    if not unit:
        return readings[own]._replace(in_kw=in_kw, unit=own)
    readings |= {KILO_UNITS[own]: in_kw} if in_kw else {}
    for name, claim in readings.items():
        if name and _plain(name) == _plain(unit):
            return claim
    wanted = f"is in {' or '.join(readings)}" if own else "has no unit"
    raise InputError(
        f"The claimed value is in {unit!r:.20}, but the study minimises {minimised}, "
        f"which {wanted}."
    )


def _plain(unit: str) -> str:
    return re.sub(r"[\s.]|(?<=/h)r", "", unit.lower())


def _claim(number: Decimal) -> Claim:
    rounding = 0.5 * 10.0 ** int(number.as_tuple().exponent)
    return Claim(float(number), max(rounding, _FLOW_ACCURACY * abs(float(number))))
