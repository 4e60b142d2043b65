"""The column that a profile key names, and the unit that its heading may add to the name."""

import re
from collections.abc import Collection, Mapping

from jaxopf.errors import InputError, listing, suggest
from jaxopf.io.tables.cells import is_empty, one_line, words
from jaxopf.io.tables.series.layout import Layout
from jaxopf.io.tables.series.stated import Key

Words = tuple[str, ...]

_CENTS = ("c", "ct", "cent", "cents", "p", "pence")
_MONEY = (*_CENTS, "eur", "euro", "usd", "gbp", "chf", "inr", "rs", "cny", "yuan", "aud", "cad")
_UNIT = re.compile(
    rf"(in_)?([kmg]?(w|va|var)|pu|h|hrs?|hours|min|minutes|(({'|'.join(_MONEY)})_)?(per_)?[km]wh)"
)
_POWER_OR_ENERGY = re.compile(r"[kmg](w|va|var)h?")
#: What divides a number in each unit, for each kind of key.
_ACTIVE = {"gw": 1e-3, "mw": 1.0, "kw": 1e3, "w": 1e6}
_REACTIVE = {"gvar": 1e-3, "mvar": 1.0, "kvar": 1e3, "var": 1e6}
_DIVISORS = {
    "pd_mw": _ACTIVE,
    "qd_mvar": _REACTIVE,
    "price": {"mwh": 1.0, "mw": 1.0, "kwh": 1e-3, "kw": 1e-3},
    "hours": {"min": 60.0, "minutes": 60.0},
}
_WANTED = {"pd_mw": "MW or kW", "qd_mvar": "MVAr or kvar", "price": "$/MWh", "hours": "hours"}
#: With the unit of a power, these name the sum of all loads.
_TOTALS = {"load": _ACTIVE, "load_q": _REACTIVE}


class Headings:
    """Those that need no key, and those that the keys name, with any unit."""

    def __init__(self, fixed: Collection[Words], names: Collection[str]) -> None:
        self._fixed, self._names = fixed, set(filter(None, map(words, names)))

    def __contains__(self, heading: object) -> bool:
        assert isinstance(heading, tuple)
        return heading in self._fixed or any(
            heading[:size] in self._names and _is_unit(heading[size:])
            for size in range(1, len(heading) + 1)
        )


def _is_unit(rest: Words) -> bool:
    return not rest or bool(_UNIT.fullmatch("_".join(rest)))


def kind_of(key: Key) -> str:
    return key[1] if key[0] == "periods" else key[-1]


def is_share(key: Key, heading: str) -> bool:
    return kind_of(key) not in _DIVISORS and not is_total(key, heading)


def is_total(key: Key, heading: str) -> bool:
    unit = _last_word(heading)
    return unit in _TOTALS.get(kind_of(key), ()) and bool(_POWER_OR_ENERGY.fullmatch(unit))


def _last_word(heading: str) -> str:
    return "".join(words(heading)[-1:])


def place_of(layout: Layout, key: Key, name: str) -> int:
    """The closest spelling wins, so that `P` and `p` may both be columns."""
    headings = [one_line(cell) for cell in layout.header.cells]
    own, spelt = words(name), [words(heading) for heading in headings]
    for places in (
        [k for k, heading in enumerate(headings) if heading == name],
        [k for k, heading in enumerate(spelt) if heading == own],
        [k for k, h in enumerate(spelt) if h[: len(own)] == own and _is_unit(h[len(own) :])],
    ):
        if own and len(places) > 1:
            raise InputError(
                f"{layout.where()}: {'.'.join(key)} names {name!r:.40}, which could be "
                f"{listing(f'{headings[k]!r:.40} in column {k + 1}' for k in places)}."
            )
        if own and places:
            return places[0]
    raise missing(key, name, str(layout.path), [h for h in headings if not is_empty(h)])


def missing(key: Key, name: str, table: str, headings: Collection[str]) -> InputError:
    offer = suggest(name, (heading[:40] for heading in headings))
    return InputError(
        f"{'.'.join(key)}: {table} has no column {name!r:.40}. "
        + (offer if headings else "It needs a header, and below it a row for each period.")
    )


def divisor(layout: Layout, place: int, key: Key, default: float) -> float:
    """What turns the column's numbers into the key's unit."""
    kind, heading = kind_of(key), layout.heading(place)
    unit = _last_word(heading)
    divisors: Mapping[str, float] = _DIVISORS.get(kind, {})
    if is_total(key, heading):
        divisors = _TOTALS[kind]
    if unit in divisors:
        terms = [term for term in words(heading)[:-1] if term != "per"]
        in_cents = "¢" in heading or (len(terms) > 1 and terms[-1] in _CENTS)
        return divisors[unit] * (100 if kind == "price" and in_cents else 1)
    if _POWER_OR_ENERGY.fullmatch(unit) or (unit == "pu" and kind in _WANTED):
        wanted = _WANTED.get(kind, "a factor or share, with no unit")
        raise InputError(
            f"{layout.where()}: the unit of {heading!r:.40} does not fit {'.'.join(key)}, "
            f"which takes {wanted}."
        )
    return default
