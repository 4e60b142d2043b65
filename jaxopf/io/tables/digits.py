"""How many digits a number was written with, and so how far it may have been rounded.

This covers a published solution's controls, and the objective that is claimed for it.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal, DecimalException, InvalidOperation
from typing import NamedTuple, SupportsFloat

import numpy as np

from jaxopf.errors import InputError
from jaxopf.grid.kilowatts import KILO_UNITS
from jaxopf.study.objective import unit_of

#: A float's later digits are the noise of arithmetic.
_FLOAT_DIGITS = 13


class Formatted(float):
    """A workbook's cell, whose trailing zeros are in its format."""

    __slots__ = ("number_format",)
    number_format: str


class Printed(NamedTuple):
    """A number as it was written."""

    number: Decimal
    #: Its unit, in p.u.
    unit: float = 1.0

    @property
    def last_digit(self) -> float:
        return 10.0 ** min(int(self.number.as_tuple().exponent), 300) * self.unit

    @property
    def first_digit(self) -> float:
        return 10.0 ** min(self.number.adjusted(), 300) * self.unit

    @property
    def shows_zeros(self) -> bool:
        """Whether it ends in a zero that a program would drop. Programs do write 5.0."""
        _, digits, exponent = self.number.as_tuple()
        return digits[-1] == 0 and int(exponent) < -1


class FloatWithText(float):
    """A number of a JSON or TOML document, with its text."""

    __slots__ = ("text",)

    def __init__(self, text: str) -> None:
        self.text = text


def as_written(cell: object) -> Decimal:
    """Return a numeric cell with its written digits.

    Text and Decimals keep their trailing zeros; a float has none.
    """
    if isinstance(cell, str | Decimal | FloatWithText):
        text = unicodedata.normalize(
            "NFKC", cell.text if isinstance(cell, FloatWithText) else str(cell)
        )
        with suppress(InvalidOperation):
            if (typed := Decimal(text.replace(",", ".").replace("\u2212", "-"))).is_finite():
                return typed
    value = float(cell) if isinstance(cell, SupportsFloat) else 0.0
    if not math.isfinite(value):
        return Decimal(0)
    is_single = abs(value) < 1e38 and float(np.float32(value)) == value
    short = float(str(np.float32(value))) if is_single else value
    number = Decimal(f"{short:.{_FLOAT_DIGITS}g}")
    if isinstance(cell, Formatted):
        # A format that hides digits does not round the value that is read.
        shown = _as_shown(value, cell.number_format)
        return min(number, shown, key=lambda reading: int(reading.as_tuple().exponent))
    return number


def _as_shown(value: float, number_format: str) -> Decimal:
    """Return a value with the digits that a workbook's number format shows."""
    form = re.sub(r'"[^"]*"|\\.|\[[^]]*]', "", number_format).partition(";")[0]
    decimals = len(match[1]) if (match := re.search(r"\.(0*)", form)) else 0
    return Decimal(f"{value:.{decimals}{'e' if re.search('[eE][-+]', form) else 'f'}}")


def last_digits(
    numbers: Sequence[Printed | None], kinds: Sequence[np.ndarray], on_bound: np.ndarray
) -> np.ndarray:
    """Return each control's last digit in p.u., or 0 if it has no number.

    That is the digit written, unless zeros may have been dropped after it: then the number is as
    long as others of its kind, in decimals or in significant digits, whichever is shorter. `kinds`
    lists the positions of each kind's controls.
    """
    given = {k: printed for k, printed in enumerate(numbers) if printed is not None}
    keeps_zeros = any(printed.shows_zeros for printed in given.values())
    most_decimals = min(
        (printed.last_digit / printed.unit for printed in given.values()), default=0.0
    )
    last_pu = np.zeros(len(numbers))
    for places in kinds:
        of_kind = {k: given[k] for k in places.tolist() if k in given}
        finest = min((printed.last_digit for printed in of_kind.values()), default=0.0)
        most_digits = max(
            (len(printed.number.as_tuple().digits) for printed in of_kind.values()), default=0
        )
        # Values that are all on their bounds say nothing of the decimals in use.
        is_silent = all(on_bound[k] and not printed.shows_zeros for k, printed in of_kind.items())
        for k, printed in of_kind.items():
            is_setting = on_bound[k] or printed.number == printed.number.to_integral_value()
            if printed.shows_zeros or (keeps_zeros and not is_setting):
                last_pu[k] = printed.last_digit
            elif is_silent:
                last_pu[k] = min(finest, most_decimals * printed.unit)
            else:
                by_digits = printed.first_digit * 10.0 ** (1 - most_digits) * bool(printed.number)
                last_pu[k] = min(printed.last_digit, max(finest, by_digits))
    return last_pu


# Claimed objectives.

#: Two power flows that both converge agree no better than this share.
_FLOW_ACCURACY = 1e-9
#: A claim within this share of the objective is a claim of that value, if not a true one.
_NEAR = 0.1
_WITH_UNIT = re.compile(r"(.*\d\.?)\s*+((?:[^\W\d]|[$%])\D*+)")


class Claim(NamedTuple):
    """A published value of the objective, and how far it may have been rounded."""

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
    """Parse a claimed value of the objective.

    Text keeps its trailing zeros, and may end in the objective's unit. A loss may be in kW.
    """
    text, objective_unit = str(claimed).strip(), unit_of(minimised, over_time)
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
    readings = {objective_unit: _claim(number)}
    in_kw = _claim(number.scaleb(-3)) if objective_unit in KILO_UNITS else None
    if not unit:
        return readings[objective_unit]._replace(in_kw=in_kw, unit=objective_unit)
    readings |= {KILO_UNITS[objective_unit]: in_kw} if in_kw else {}
    for name, claim in readings.items():
        if name and _normalized(name) == _normalized(unit):
            return claim
    wanted = f"is in {' or '.join(readings)}" if objective_unit else "has no unit"
    raise InputError(
        f"The claimed value is in {unit!r:.20}, but the study minimises {minimised}, "
        f"which {wanted}."
    )


def _normalized(unit: str) -> str:
    return re.sub(r"[\s.]|(?<=/h)r", "", unit.lower())


def _claim(number: Decimal) -> Claim:
    rounding = 0.5 * 10.0 ** int(number.as_tuple().exponent)
    return Claim(float(number), max(rounding, _FLOW_ACCURACY * abs(float(number))))
