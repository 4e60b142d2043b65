"""Tables for people: plain headings with units, and decimals that line up."""

import math
import re
from collections.abc import Sequence

from jaxopf.grid.kilowatts import KILO_UNITS
from jaxopf.io.tables.table_text import Figure, Table, cell

_UNITS = {"mw": "MW", "mvar": "MVAr", "mva": "MVA", "pu": "p.u.", "deg": "deg", "percent": "%"}
_UNITS |= {unit.lower(): unit for unit in ("MWh", *KILO_UNITS.values())}
_QUANTITIES = {
    "vm": "voltage", "vg": "voltage set", "va": "angle", "pg": "P", "qg": "Q", "pd": "P load",
    "qd": "Q load", "p": "P", "q": "Q", "rate": "rating", "shunt": "compensator",
}  # fmt: skip
_HEADINGS = {
    "std": "Std. dev.",
    "gen": "Generator",
    "l_index": "L-index",
    "kkt_residual": "KKT residual",
    "p_value": "p",
    "p_holm": "p (Holm)",
    "igd_plus": "IGD+",
    "a12": "Effect size A12",
    "seconds": "Time (s)",
    "price_per_mw": "Price per MW",
    "price_per_mvar": "Price per MVAr",
    "price_min_per_mw": "Least price per MWh",
    "price_max_per_mw": "Greatest price per MWh",
    "evaluations_to_1e-2": "Evaluations to 1%",
    "evaluations_to_1e-3": "to 0.1%",
    "evaluations_to_1e-4": "to 0.01%",
}
#: What a number follows in the name of a schedule's column.
_NUMBERED = {"pg": "P at bus", "dg_output": "Placed generator", "svc_output": "Placed compensator"}
#: Columns in the objective's unit.
OF_OBJECTIVE = re.compile(
    r"(\w+_)?objective|(search_)?(best|least|median|mean|worst|greatest|std|fitness)"
)
#: Columns that span orders of magnitude, and those of which few digits mean anything.
_SCIENTIFIC = re.compile(r"(\w+_)?(gap|violation_pu|residual)")
_ROUGH = re.compile(r"(\w+_)?(share|rank)|a12|seconds")
_DIGITS, _ROUGH_DIGITS = 8, 3
#: For a column of very different sizes, whose small numbers would otherwise lose their digits.
_MIXED_DECIMALS = 5


def presentable(table: Table, units: dict[str, str], objective_unit: str = "") -> Table:
    """Give a table readable headings and aligned numbers.

    `units` has the unit of each term. Numbers come back as `Figure`s.
    """
    titles = [_heading(name, units, objective_unit) for name in table]
    return {
        title if titles.count(title) == 1 else name: aligned(name, values)
        for title, (name, values) in zip(titles, table.items(), strict=True)
    }


def _heading(name: str, units: dict[str, str], objective_unit: str) -> str:
    """Turn a column's name into a heading with its unit, as `vm_pu` into `Voltage (p.u.)`.

    A name that is not written as ours are is a user's, or a heading already.
    """
    is_ours = name in _HEADINGS or re.fullmatch(r"[a-z][a-z0-9_]*", name)
    if not is_ours or isinstance(name, Figure):
        return name
    words, unit = name.split("_"), units.get(name, "")
    if OF_OBJECTIVE.fullmatch(name):
        unit = objective_unit
    elif len(words) > 1 and words[-1] in _UNITS and name not in _HEADINGS:
        unit = _UNITS[words.pop()]
        if (stem := re.match(r"(\D+)_(\d.*)", "_".join(words))) and stem[1] in _NUMBERED:
            words = [_NUMBERED[stem[1]], *stem[2].split("_")]
        words[0] = _QUANTITIES.get(words[0], words[0])
    text = _HEADINGS.get(name) or _HEADINGS.get("_".join(words))
    text = text or " ".join([words[0][:1].upper() + words[0][1:], *words[1:]])
    return f"{text} ({unit})" if unit else text


def aligned(name: str, values: Sequence[object]) -> Sequence[object]:
    """Give a column of numbers one format, with no more decimals than any of them needs."""
    numbers = [value for value in values if isinstance(value, float) and math.isfinite(value)]
    if not numbers or any(isinstance(value, str | bool) for value in values):
        return values
    largest = max(map(abs, numbers))
    if name in ("p_value", "p_holm"):
        form = "#.2g"
    elif largest and (_SCIENTIFIC.fullmatch(name) or not 1e-4 <= largest < 1e12):
        form = ".1e" if _SCIENTIFIC.fullmatch(name) else ".2e"
    else:
        fine = _DIGITS - 2 if name in ("std", "std_kw") else _DIGITS
        digits = _ROUGH_DIGITS if _ROUGH.fullmatch(name) else fine
        most = max(0, digits - 1 - math.floor(math.log10(largest or 1)))
        if digits == _DIGITS and min(filter(None, map(abs, numbers)), default=0) < largest / 1000:
            most = max(most, _MIXED_DECIMALS)
        needed = max(len(f"{value:.{most}f}".rstrip("0").partition(".")[2]) for value in numbers)
        form = f"z.{needed}f"
    return [
        Figure(format(v, form) if isinstance(v, float | int) and math.isfinite(v) else cell(v))
        for v in values
    ]
