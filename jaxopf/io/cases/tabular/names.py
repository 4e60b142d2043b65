"""What a column may hold, the units that it may be in, and the headings that people give it."""

import math
import re
from typing import NamedTuple

from jaxopf.io.cases.tabular.keys import BLANK, Role
from jaxopf.io.tables.cells import words

#: Each unit's size in the first. NaN marks one that depends on a base or on another column.
_BY_BASE = math.nan
_ACTIVE = {"mw": 1.0, "kw": 1e-3, "w": 1e-6, "pu": _BY_BASE}
_REACTIVE = {"mvar": 1.0, "kvar": 1e-3, "var": 1e-6, "pu": _BY_BASE}
_APPARENT = {"mva": 1.0, "kva": 1e-3, "pu": _BY_BASE}
_IMPEDANCE = {"pu": 1.0} | dict.fromkeys(("ohm", "ohm_per_km", "ohm_per_mile"), _BY_BASE)
_SUSCEPTANCE = {"pu": 1.0, "siemens": _BY_BASE, "us": _BY_BASE}
_VOLTAGE = {"pu": 1.0, "kv": _BY_BASE}
_ANGLE = {"deg": 1.0, "rad": 180 / math.pi}
UNITS: dict[str, dict[str, float]] = {
    **dict.fromkeys(("pd", "pg", "pmin", "pmax", "gs"), _ACTIVE),
    **dict.fromkeys(("qd", "qg", "qmin", "qmax", "bs", "qc"), _REACTIVE),
    **dict.fromkeys(("vm", "vmin", "vmax"), _VOLTAGE),
    **dict.fromkeys(("r", "x"), _IMPEDANCE),
    **dict.fromkeys(("b", "half_b"), _SUSCEPTANCE),
    **dict.fromkeys(("va", "shift"), _ANGLE),
    "sd": _APPARENT,
    "rate": _APPARENT | {"amp": _BY_BASE, "ka": _BY_BASE},
    "length": {"km": 1.0, "m": 1e-3, "mile": 1.609344, "ft": 0.0003048},
    "base": {"kv": 1.0},
}

#: Units that may be run together with a name, as in `PkW`, longest first.
_JOINED_UNITS = {
    **dict.fromkeys(("ohmsperkm", "ohmperkm", "ohmskm", "ohmkm", "ωkm"), "ohm_per_km"),
    **dict.fromkeys(("ohmspermile", "ohmpermile", "ohmsmile", "ohmmile", "ωmile"), "ohm_per_mile"),
    **dict.fromkeys(("ohms", "ohm", "ω"), "ohm"),
    **dict.fromkeys(("degrees", "degree", "deg"), "deg"),
    **dict.fromkeys(("perunit", "pu"), "pu"),
    **{unit: unit for unit in ("siemens", "kvar", "mvar", "kva", "mva", "kw", "mw", "kv", "km")},
}
#: Those that must be a word of their own: `bus` is not B in microsiemens.
_WORD_UNITS = {
    **dict.fromkeys(("a", "amp", "amps"), "amp"),
    **dict.fromkeys(("us", "μs"), "us"),
    **dict.fromkeys(("rad", "radians"), "rad"),
    **dict.fromkeys(("mile", "miles", "mi"), "mile"),
    **{unit: unit for unit in ("w", "var", "ka", "m", "ft")},
    "s": "siemens",
}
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
    "from": f"{_BUS}?(?:from|f|send|sending|start|source){_END}|{_BUS}[i1a]|sn|fb|inbus|i",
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
    """With no quantity it is passed over. With no unit, one that needs it is ambiguous."""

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


def has_unit(heading: object) -> bool:
    """Whether a heading states an electrical unit, and so is hardly a remark or a coordinate."""
    return any(unit not in UNITS["length"] for _, unit in _with_units(list(words(heading))))


def is_unit(heading: object) -> bool:
    return any(not stem for stem, _ in _with_units(list(words(heading))))


def _with_units(parts: list[str]) -> list[tuple[str, str]]:
    """Return each way to take a unit off the end or the start of a heading."""
    joined = "".join(parts)
    found = [
        (joined.removesuffix(typed), unit)
        for typed, unit in _JOINED_UNITS.items()
        if joined.endswith(typed)
    ]
    if len(parts) > 1 and parts[-1] in _WORD_UNITS:
        found.append(("".join(parts[:-1]), _WORD_UNITS[parts[-1]]))
    if len(parts) > 1 and parts[0] in _JOINED_UNITS:
        found.append(("".join(parts[1:]), _JOINED_UNITS[parts[0]]))
    return found
