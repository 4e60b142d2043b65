"""An objective as text: a weighted sum of named terms, such as "cost + 100*l_index"."""

import re
from collections.abc import Container, Mapping

from jaxopf.errors import InputError, suggest

#: Unit of each built-in term, and the size of one unit next to 1 $/h of cost in the usual studies.
TERMS = {
    "cost": ("$/h", 1.0),
    "loss": ("MW", 4e-3),
    "emission": ("t/h", 2.5e-4),
    "voltage_deviation": ("p.u.", 1 / 160),
    "l_index": ("", 1e-2),
    "stability": ("", 4e-3),
    "investment": ("", 1.0),
}
#: What a unit becomes in a sum over hours.
_TIMES_HOURS = {"$/h": "$", "MW": "MWh", "t/h": "t", "p.u.": "p.u. h"}
#: Names that users could give their own terms before they were built in, and so still can.
REPLACEABLE = ("stability", "investment")

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_SUMMAND = re.compile(
    rf"\s*+(?P<sign>[+-])?\s*+(?:(?P<before>{_NUMBER})\s*\*\s*)?(?P<name>[A-Za-z_]\w*)"
    rf"(?:\s*\*\s*(?P<after>{_NUMBER}))?\s*",
    re.ASCII,
)


def parse_objective(text: str, available: list[str]) -> dict[str, float]:
    """Return the weight of each named term, in the order of `available`."""
    weights: dict[str, float] = {}
    position = 0
    while position < len(text) or not weights:
        summand = _SUMMAND.match(text, position)
        if not summand or (weights and not summand["sign"]):
            raise InputError(
                f"Cannot read the objective {text!r:.80} at character {position + 1}. "
                "Write a weighted sum, such as 'cost + 100*l_index'."
            )
        name = summand["name"] if summand["name"] in available else summand["name"].lower()
        weight = float(summand["before"] or 1) * float(summand["after"] or 1)
        weights[name] = weights.get(name, 0.0) + (-weight if summand["sign"] == "-" else weight)
        position = summand.end()
    check_weights(weights, available, may_be_negative=REPLACEABLE)
    return {name: weights[name] for name in available if name in weights}


def check_weights(
    weights: Mapping[str, float], available: list[str], may_be_negative: Container[str]
) -> None:
    """Refuse an unknown term, a weight that is not finite, or a negative one where it is barred."""
    for name, weight in weights.items():
        if name not in available:
            raise InputError(
                _MISSING.get(name) or f"Unknown objective term '{name}'. {suggest(name, available)}"
            )
        if not abs(weight) < 1e100 or (
            weight < 0 and name in TERMS and name not in may_be_negative
        ):
            raise InputError(
                f"The weight of {name} is {weight:g}; it must be finite and not negative."
            )


_MISSING = {
    "cost": "The term 'cost' needs a cost curve for every running generator, and the case has no "
    "gencost that fits. Add one, give generator.ROW.cost in a study file, or use --objective loss.",
    "emission": "The term 'emission' needs generator.ROW.emission in a study file, for every "
    'running generator. For one that emits nothing, write emission = "none".',
    "stability": "The term 'stability' is for radial grids, and this one has a loop or no branch. "
    "Open its tie lines with switches, or with outages in a study whose objective names it; "
    "or use l_index.",
    "investment": "The term 'investment' needs a placed device with an investment polynomial, such "
    "as place.compensator.investment = [3000, 0].",
}


def format_objective(weights: Mapping[str, float]) -> str:
    summands = (
        name if weight == 1 else f"{str(weight).removesuffix('.0')}*{name}"
        for name, weight in weights.items()
    )
    return " + ".join(summands).replace("+ -", "- ")


def unit_of(objective: str, over_time: bool = False) -> str:
    """Return the unit of an objective that is one unweighted term, or nothing."""
    rate = TERMS.get(objective, ("",))[0]
    return _TIMES_HOURS.get(rate, rate) if over_time else rate
