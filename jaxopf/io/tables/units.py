"""The units that any table may state, and which of them a heading names.

Pint and its like do not serve: headings ignore letter case, and hold money, var and p.u.
"""

import math
import re
import unicodedata
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple


class Unit(NamedTuple):
    name: str
    measure: str
    #: In the measure's first unit.
    size: float


#: The spellings of each unit, and its size. What no column is read in is known, to be refused.
_TABLE: dict[str, dict[str, float]] = {
    "active": {
        "mw megawatt megawatts mwe mwel mwac mwp мвт": 1,
        "kw kilowatt kilowatts kwe kwel kwac kwp квт": 1e-3,
        "w watt watts": 1e-6,
        "gw gigawatt gigawatts": 1e3,
    },
    "reactive": {"mvar mvars": 1, "kvar kvars": 1e-3, "var": 1e-6, "gvar": 1e3},
    "apparent": {"mva": 1, "kva": 1e-3},
    "energy": {"mwh mwhr": 1, "kwh kwhr": 1e-3, "wh": 1e-6, "gwh": 1e3},
    "time": {"h hr hrs hour hours": 1, "min mins minute minutes": 1 / 60, "d day days": 24}
    | {"s sec secs second seconds": 1 / 3600, "wk week weeks": 168}
    | {"ms milliseconds": 1 / 3.6e6, "ns nanoseconds": 1 / 3.6e12},
    "share": {"pu perunit": 1, "percent pct perc percentage": 0.01},
    "voltage": {"kv": 1},
    "current": {"ka": 1, "amp a amps": 1e-3},
    "impedance": {"ohm ohms ω": 1},
    "susceptance": {"siemens mho": 1, "us μs μmho umho": 1e-6},
    "angle": {"deg degree degrees": 1, "rad radians": 180 / math.pi},
    "length": {"km": 1, "m": 1e-3, "mile miles mi": 1.609344, "ft": 0.0003048},
    "calendar": {"month months": 1, "year years yr": 12},
    "other": dict.fromkeys(
        ("tw", "twh", "hp", "btu mmbtu", "mj", "gj", "nf", "uf μf", "mohm mω"), 1
    ),
}
UNITS = {
    spelling: Unit(spellings.split()[0], measure, float(size))
    for measure, units in _TABLE.items()
    for spellings, size in units.items()
    for spelling in spellings.split()
}
#: In a name these are as likely to be words or initials, as in `pv_min` and `site_a`.
_SHORT = {"w", "var", "amp", "ka", "siemens", "us", "rad", "m", "mile", "ft"}
#: As in `time of day`, these are no unit.
CALENDAR = ("day", "week", "month", "year")
_MONEY = r"(?:[$€£¥₹₩₽₺]|euro?|usd?|aud|zar?)"
_CENTS = re.compile(
    rf"(?:¢|(?<!\w)(?:{_MONEY}?(?:cts?|cents?){_MONEY}?|{_MONEY}c|c{_MONEY}|pence|gbx|[øö]re|paise)"
    rf"|(?<!\w)(?:[cp]|ore)(?= ?/| [kmg]?wh?\b))(?!\w)"
    rf"(?![^/(]*\((?:{_MONEY}|[a-z]{{3}}) ?/)"
)
#: What may stand before `/kWh` and change nothing: a currency, or the price.
_PRICED = re.compile(
    rf"{_MONEY}|gbp|chf|[nsd][oek]k|pln|czk|huf|ron|inr|cny|rmb|jpy|krw|nzd|cad|brl|mxn|try|rub"
    r"|thb|idr|vnd|php|pkr|bdt|egp|myr|sgd|rs|rm?|tk|kr|ft|zł|kč|tl|mu|元|円|\u0440\u0443\u0431"
    r"|yuan|yen|won|baht|lei|rand|(?:euro|dollar|pound|rupee|peso|franc|price|tariff|cost|rate)s?"
    r"|spot|preis|prix|precio|lmp|tou|buy|sell"
)
_MULTIPLE = re.compile(
    r"(?<![a-z])[x\u00d7*] ?10+\b|\b10 ?[\^\u2212]-?\d|\b10-\d |\b1e-?\d|'000|‰|\b1/10+\b(?!/)|万"
    r"|\b(?:thousand|million|hundred|tens|lakh|crore|mille|kilo|mega|000)s?\b"
    rf"(?=[^()]*\)|$|[ -](?:of )?(?:[kmg]?(?:w|va)|{_MONEY}))|(?<!\w)[km](?:[$€£]|eur|usd)"
)
#: A number that is part of a unit, as in `(100 kW)` or `kW/10`. A year only dates a currency.
_FACTOR_BEFORE = re.compile(r"[(/] ?(?!(?:19|20)\d\d )(\d+(?:[.,]\d+)?) ?$")
_FACTOR_AFTER = re.compile(r"([x\u00d7*/] ?\d+)")
#: What only looks like the column's unit: `50 kW charger`, `11 kV`, a heat pump's `HP load`,
#: `N/A`, the letter in `Feeder (A) (MW)`, and the rating in `Mill 5 MW (-)`.
_NOT_ITS_UNIT = re.compile(
    r"(?:^|(?<=\())\d[\d.]* ?[kmg]?(?:wp|(?:w|va) (?!per)[^\W\d]{3,})|\b\d[\d./]* ?(?:kv|hp)\b"
    r"|^hp(?= \w)|\bn/a\b|\(a\)(?= ?\([^()]*(?:[km]w|\bpu\b|percent))"
    r"|\b\d[\d.]* ?[kmg]w\b(?= ?\(-\))"
)
#: A name over its unit, as in `Price/EUR/MWh` and `CF/%`.
_OVER_ITS_UNIT = re.compile(r"^([^/()]+)/ ?(percent[ \w]*|pu|[^/()]+/(?:[kmg]?w(?:hr?|p)?|m2))$")
#: What is left of a unit that was not found: surely, as in `(kWth)` and `eurkwh`, or perhaps.
_NO_REMARK = re.compile(r"\w*kwh\w*|(?<=\()(?:k\.?w|\w*瓦|квт)[^\s()]{0,3}(?=\))")
_LIKE_A_UNIT = re.compile(r"\w*(?:mwh|\b[km]w|watt|瓦|вт)\w*")
_TERM = re.compile(r"([^\W\d]+|[$€£¥₹₩₽₺¢])\.?(?: ?/ ?\(?([^\W\d]+))?")


class StatedUnit(NamedTuple):
    """What a heading says of its column's unit."""

    unit: Unit | None = None
    #: What could change the numbers, and is not understood.
    unknown: str = ""
    #: What stands in a unit's place or looks like one, and may be a mere remark.
    remark: str = ""


def units_of(measure: str) -> dict[str, float]:
    return {unit.name: unit.size for unit in UNITS.values() if unit.measure == measure}


def is_short(unit: Unit) -> bool:
    return unit.name in _SHORT or unit.measure in ("time", "calendar")


def _normalized(heading: object) -> str:
    """Rewrite a heading in lower case, with single spaces, round brackets, and `/` for `per`."""
    text = unicodedata.normalize("NFKC", str(heading)[:200]).replace("GBp", "pence")
    text = re.sub(r"\bC\$", "$", text)  # Canada's, and no cent
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[a-z])(?=[kMG]W|[kM]V[Aa])", " ", text)
    text = re.sub(r"(?<=[A-Z])(?=kW|per)", " ", text)
    text = re.sub(r"[\s_]+", " ", text.lower().translate(str.maketrans("[]{}", "()()")))
    text = re.sub(r"\bp\. ?u\b\.?|\bper[ -]unit", "pu", text)
    text = re.sub(r"%|\bper cent\b", " percent", text)
    text = re.sub(r"(?<=[^\W\d]{3})(?=[km]w$)", " ", text)
    text = re.sub(r"\b([kmg]) (?=(?:wh?|var?)\b)", r"\1", text)
    text = re.sub(r"(?<![^\W\d])([kmg]w)[ ·*./-]h(?:r|ours?)?\b", r"\1h", text)
    text = _OVER_ITS_UNIT.sub(r"\1 (\2)", text)
    text = re.sub(r"\((?:0 ?(?:-|to|\.\.+) ?1|normali[sz]ed)\)$", "(pu)", text)
    return re.sub(r" ?\bper\b ?", "/", re.sub(r"(?<=hour|nute| day)\(s\)", "s", text)).strip()


def is_unit(cell: object) -> bool:
    """Whether a cell holds a unit and nothing else, as in a row of units."""
    text = _normalized(cell).strip("() ").removeprefix("in ")
    top, slash, bottom = (part.strip() for part in text.partition("/"))
    return text in UNITS or bool(slash and bottom in UNITS and top and top != "n" and len(top) < 9)


@lru_cache(4096)
def stated_unit(heading: str, measures: Collection[str] = ()) -> StatedUnit:
    """Find the unit wherever it stands. One in brackets comes before one among the name's words.

    A short one counts only at the start of a bracket, or at the end if it is of these `measures`.
    """
    text = _NOT_ITS_UNIT.sub("", _normalized(heading))
    if multiple := _MULTIPLE.search(text):
        return StatedUnit(unknown=multiple[0].strip())
    by_bracket: dict[bool, list[StatedUnit]] = {True: [], False: []}
    for term in _TERM.finditer(text):
        before, after = text[: term.start()].removesuffix("in "), text[term.end() :].lstrip()
        is_set_off = before.count("(") > before.count(")")
        of_term, unit = [], UNITS.get(term[1])
        ends_name = (after[:1] in "(" or len(before) < term.start()) and term[1] not in CALENDAR
        if term[2]:
            of_term = _ratio(term, heading, is_set_off, measures)
        elif unit and (
            not is_short(unit)
            or (before.rstrip().endswith("(") and after[:1] in "),;")
            or (unit.measure in measures and ends_name)
        ):
            of_term = [StatedUnit(unit)]
        if of_term and (factor := _FACTOR_BEFORE.search(before) or _FACTOR_AFTER.match(after)):
            return StatedUnit(unknown=factor[1])
        by_bracket[is_set_off] += of_term
    if "price" in measures:  # a bare kWh is what it is per
        by_bracket = {
            k: [_as_price(reading, text) for reading in group] for k, group in by_bracket.items()
        }
    if stated := list(dict.fromkeys(by_bracket[True] or by_bracket[False][-1:])):
        names = " and ".join(
            reading.unit.name if reading.unit else reading.unknown for reading in stated
        )
        return stated[0] if len(stated) == 1 else StatedUnit(unknown=names)
    if "price" in measures and (cents := _CENTS.search(text)):
        return StatedUnit(unknown=cents[0])
    if lost := _NO_REMARK.search(text):
        return StatedUnit(unknown=lost[0])
    remarks = re.findall(rf"\((?!{_MONEY}\))([^()]*[^\W\d][^()]*)", text)
    return StatedUnit(remark=next(iter(remarks + _LIKE_A_UNIT.findall(text)), ""))


def _ratio(
    term: re.Match[str], heading: str, is_set_off: bool, measures: Collection[str]
) -> list[StatedUnit]:
    """Read a term `a/b` as a price, hours a year, a share, or a quantity over its unit."""
    top, bottom = UNITS.get(term[1]), UNITS.get(term[2])
    is_code = len(term[1]) == 3 and term[1].upper() in heading
    is_money = "price" in measures and (
        is_code or _PRICED.fullmatch(term[1]) or _CENTS.search(term.string, 0, term.end())
    )
    if "price" in measures and bottom and bottom.measure in ("energy", "active"):
        # Only a price per kWh comes in parts of a currency, but a code may have a prefix: kNOK.
        if is_money or (bottom.size == 1 and not (top or _PRICED.fullmatch(term[1][1:]))):
            return [StatedUnit(bottom)]
    elif top and top.measure == "time" and bottom and bottom.measure in ("time", "calendar"):
        return [StatedUnit(top)]  # hours a year
    elif top and bottom and top.measure == bottom.measure:
        return [StatedUnit(Unit(term[0], "share", top.size / bottom.size))]
    elif bottom and not (top or is_set_off) and bottom.measure in ("active", "reactive"):
        return [StatedUnit(bottom)]  # a quantity over its unit, as in P/kW
    has_unit = any(unit and (is_set_off or not is_short(unit)) for unit in (top, bottom))
    is_priced = is_money and (is_set_off or not term[1].isascii())
    return [StatedUnit(unknown=term[0])] if has_unit or is_priced else []


def _as_price(stated: StatedUnit, text: str) -> StatedUnit:
    """Turn a unit of energy or power into that of a price per it, allowing for cents."""
    per = stated.unit
    if per is None or per.measure not in ("energy", "active"):
        return stated
    return StatedUnit(Unit(per.name, "price", 1 / (per.size * (100 if _CENTS.search(text) else 1))))
