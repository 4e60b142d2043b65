"""What a column may hold, the units that it may be in, and the headings that people give it."""

import math
import re
from collections.abc import Sequence
from itertools import accumulate, product
from typing import NamedTuple

from jaxopf.io.cases.tabular.keys import BLANK, Role
from jaxopf.io.tables import units
from jaxopf.io.tables.cells import words
from jaxopf.io.tables.layout import HINTED, READ, Vocabulary

#: Each unit's size in the first. NaN marks one that depends on a base or on another column.
_BY_BASE = math.nan


def _per_unit_or(measure: str, *lengths: str) -> dict[str, float]:
    ends = ["", *(f"_per_{length}" for length in lengths)]
    return {"pu": 1.0} | {unit + end: _BY_BASE for end in ends for unit in units.units_of(measure)}


_ACTIVE, _REACTIVE, _APPARENT = (
    units.units_of(measure) | {"pu": _BY_BASE} for measure in ("active", "reactive", "apparent")
)
UNITS: dict[str, dict[str, float]] = {
    **dict.fromkeys(("pd", "pg", "pmin", "pmax", "gs"), _ACTIVE),
    **dict.fromkeys(("qd", "qg", "qmin", "qmax", "bs", "qc"), _REACTIVE),
    **dict.fromkeys(("vm", "vmin", "vmax"), _per_unit_or("voltage")),
    **dict.fromkeys(("r", "x"), _per_unit_or("impedance", "km", "mile")),
    **dict.fromkeys(("b", "half_b"), _per_unit_or("susceptance", "km", "mile")),
    **dict.fromkeys(("va", "shift"), units.units_of("angle")),
    "sd": _APPARENT,
    "rate": _APPARENT | {"amp": _BY_BASE, "ka": _BY_BASE},
    "length": units.units_of("length"),
    "base": {"kv": 1.0},
}
#: Without spaces, and with `S` as no second.
_SPELT = units.UNITS | {"s": units.UNITS["siemens"]}
_SPELT |= {
    text + per + length: unit._replace(name=f"{unit.name}_per_{_SPELT[length].name}")
    for text, unit in _SPELT.items()
    for per, length in product(("", "per"), ("km", "mile", "miles", "mi"))
    if unit.measure in ("impedance", "susceptance")
}
#: No column of a grid that could change its flow measures these.
_HARMLESS = ("length", "time", "calendar", "energy")
#: These may be run together with a name, as in `PkW`.
_RUN_IN = re.compile(r"ohm|deg|pu|[km][wv]|km")
_FILLERS = {"no", "nr", "num", "number", "id", "index", "in", "of", "at", "the"}

_BUS = "(?:bus|node)"
_END = f"(?:end)?{_BUS}?"
_LOAD = "(?:load|demand)"
_RECEIVING = "(?:recv?|rec(?:ei|ie)v(?:e|ing))"
_AT_END = f"(?:(?:{_RECEIVING}|to){_END})?"
_P, _Q = "(?:p|(?:active|real)(?:power)?)", "(?:q|reactive(?:power)?)"
_GEN = "(?:g|gi|gen|generation|generated|generator)"
_LOADS = {
    "pd": f"{_AT_END}{_LOAD}?(?:{_P}(?:d|l|li)?|power)?{_LOAD}?{_AT_END}",
    "qd": f"{_AT_END}{_LOAD}?(?:{_Q}(?:d|l|li)?|power)?{_LOAD}?{_AT_END}",
    "sd": f"{_LOAD}|s[dl]?{_LOAD}?|apparent(?:power)?",
    "power_factor": "pf|powerfactor|cos(?:phi|φ)",
}
_UNIT = {
    "bus": f"{_BUS}(?:i|no|id|num|number)?",
    "vm": "v|u|vm|vg|vsp|vset|vmag|volt(?:age)?(?:mag|magnitude|setpoint)?",
    "pg": f"{_P}?{_GEN}{_P}?",
    "qg": f"{_Q}?{_GEN}{_Q}?",
    "pmin": "pg?min|minp",
    "pmax": "pg?max|maxp",
    "qmin": "qg?min|minq",
    "qmax": "qg?max|maxq",
}
_STATUS = "(?:switch|line|branch)?(?:status|state)|closed|service"
_BRANCH = {
    "from": f"{_BUS}?(?:from|f|send|sending|start|source){_END}|{_BUS}[i01a]|sn|fb|inbus|i",
    "to": f"{_BUS}?(?:to|t|{_RECEIVING}|end|target){_END}|{_BUS}[j2b]|rn|tb|outbus|j",
    "r": "(?:line|branch)?(?:r|rij|res|resistancer?)",
    "x": "(?:line|branch)?(?:x|xij|reactancex?)",
    "b": "b|(?:line)?charging|susceptanceb?",
    "half_b": "halfb|bhalf|b2|12b|half(?:line)?charging",
    "tap": "(?:xmer|transformer)?(?:tap|ratio|tapratio|tapsetting)a?",
    "shift": "shift|phaseshift|angle",
    "rate": "ratea?|rating|limit|capacity|ampacity|[si]max|max[si]",
    "length": "length|len",
    "status": _STATUS,
    "tie": "(?:is)?tie(?:line|switch)?|(?:normally)?open",
    **_LOADS,
}
_HEADINGS: dict[Role, dict[str, str]] = {
    "buses": {
        **_UNIT,
        **_LOADS,
        "type": f"{_BUS}?(?:type|code)",
        "name": f"{_BUS}?name",
        "va": "va|(?:voltage)?angle|theta|delta",
        "vmin": "vm?min|minvm?",
        "vmax": "vm?max|maxvm?",
        "gs": "gs|gsh",
        "bs": "bs|bsh",
        "qc": "qc|qinj|(?:q)?injected",
        "base": "v?base|basevoltage|vn|vnom",
    },
    "branches": _BRANCH,
    "ties": _BRANCH,
    "generators": {
        **_UNIT,
        "pg": f"{_P}?{_GEN}?{_P}?",
        "qg": f"{_Q}?{_GEN}?{_Q}?",
        "status": _STATUS,
        "cost_2": "cost2|c2",
        "cost_1": "cost1|c1",
        "cost_0": "cost0|c0",
    },
}
#: Headings of a row's own number or name, which nothing needs.
_LABEL = re.compile(
    r"(?:s|sl|sr|serial|row|ln|br|line|branch|section|switch|tie|gen|generator|unit|unnamed\d+)?"
    r"(?:no|id|name)?|label"
)


class Column(NamedTuple):
    """A column's quantity and unit.

    With no quantity it is passed over. With no unit, one that needs it is ambiguous.
    """

    quantity: str = ""
    unit: str = ""

    @property
    def lacks_unit(self) -> bool:
        return self.quantity in UNITS and not self.unit

    def __str__(self) -> str:
        unit = BLANK if self.lacks_unit else self.unit
        return f"{self.quantity}_{unit}" if unit else self.quantity


def quantities(role: Role) -> list[str]:
    return list(_HEADINGS[role])


def spellings(quantity: str) -> list[str]:
    return [str(Column(quantity, unit)) for unit in UNITS.get(quantity, [""])]


def column_of(heading: object, role: Role) -> Column | None:
    """Return what a heading names, or None if that is unknown."""
    typed = words(str(heading)[:200])
    parts = [word for word in typed if word not in _FILLERS]
    if not parts or (_LABEL.fullmatch("".join(parts)) and len(parts) < len(typed)):
        return Column()
    for stem, unit in [("".join(parts), ""), *_with_units(parts)]:
        for quantity, pattern in _HEADINGS[role].items():
            if re.fullmatch(pattern, stem) and (not unit or unit in UNITS.get(quantity, ())):
                # A unit alone names a power, but `pu` could be anything.
                return Column(quantity, unit) if stem or unit != "pu" else None
        if unit == "pu" and re.fullmatch(_HEADINGS[role].get("tap", "(?!)"), stem):
            return Column("tap")
    return Column() if _LABEL.fullmatch("".join(parts)) else None


def columns_of(headings: Sequence[str], role: Role) -> list[Column | None]:
    """Return what each heading names. After `bus0`, `bus1` is where a branch ends."""
    end = ("bus", "1") if ("bus", "0") in map(words, headings) else None
    return [
        Column("to") if words(heading) == end else column_of(heading, role) for heading in headings
    ]


def vocabulary(role: Role) -> Vocabulary:
    def rank(heading: str) -> int:
        column = column_of(heading, role)
        return 0 if not (column and column.quantity) else HINTED if column.lacks_unit else READ

    return Vocabulary("row of data", rank, has_sections=True, fewest=2)


def could_change_a_number(heading: str, role: Role) -> bool:
    """Whether an unknown heading has an electrical unit, or a known name with another unit."""
    unit, unknown, _ = units.stated_unit(heading)
    named = column_of(re.split(r"[(\[]", heading)[0], role)
    unit_names = [name for _, name in _with_units(list(words(heading)))]
    unit_names += [unit.name] if unit else []
    return bool(
        (named and named.quantity in UNITS and named.quantity != "length")
        or any(
            name not in _SPELT or _SPELT[name].measure not in _HARMLESS
            for name in unit_names
            if name != "percent"
        )
        or re.match(r"(?:[μun]?[sf]|ohms?|ω|pu|[km]w|[km]var?) ?/", unknown)
    )


def _with_units(parts: list[str]) -> list[tuple[str, str]]:
    """Return each way to take a unit off the end or the start of a heading, the longest first.

    Most must be a word of its own: `bus` is not B in microsiemens, nor `Pg W` P in GW.
    """
    joined, splits = "".join(parts), []
    breaks = set(accumulate(map(len, parts)))
    for at in range(max(0, len(joined) - 20), len(joined)):
        unit = _SPELT.get(joined[at:])
        if unit and (at in breaks or _RUN_IN.match(unit.name)):
            splits.append((joined[:at], unit.name))
    if len(parts) > 1 and (unit := _SPELT.get(parts[0])) and _RUN_IN.match(unit.name):
        splits.append(("".join(parts[1:]), unit.name))
    return splits
