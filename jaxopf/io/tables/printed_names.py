"""Controls under the names that papers print: which one each name means, and in what unit."""

import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxopf.errors import InputError, listing, suggest
from jaxopf.grid.kilowatts import KILO, KILO_UNITS, is_feeder
from jaxopf.grid.tables import Grid
from jaxopf.grid.validate import PLAUSIBLE_PU
from jaxopf.io.tables.cells import Numbers, is_empty, one_line, words
from jaxopf.io.tables.digits import Printed, as_written
from jaxopf.io.tables.layout import warn
from jaxopf.io.tables.units import UNITS, is_short, stated_unit, units_of
from jaxopf.study.controls import KINDS, Kind
from jaxopf.study.controls.kind import SLACK, Numberings
from jaxopf.study.controls.placed_devices import GeneratorFactors, GeneratorPower, GeneratorReactive
from jaxopf.study.definition import Study
from jaxopf.study.keys.controls import reactive_share


class Entry(NamedTuple):
    """One name and value of a published solution, not yet matched to a control."""

    name: str
    #: Its file and line, for messages.
    place: str
    #: Called only for a control, as a result's cell may hold anything.
    value: Callable[[], float]
    #: What holds the value, without any unit.
    cell: object
    #: From a unit column, or from behind the value.
    units: tuple[str, ...] = ()
    #: From the heading of all the values, so it holds only where it can.
    default_unit: str = ""
    #: From its row in a schedule, counted from 0.
    period: int | None = None


_NAMED: tuple[type[Kind], ...] = (*KINDS, GeneratorFactors)
_KIND_OF = {symbol.replace("_", ""): kind for kind in _NAMED for symbol in kind.symbols}
#: Most fit no control, and are known so that the refusal can name them.
_UNITS = {text: u.name for text, u in UNITS.items() if not is_short(u) or u.name in ("w", "var")}
#: A heading over all the values may name these for some of its rows.
_OF_OTHER_ROWS = {*units_of("active"), *units_of("reactive"), "kv", "deg", "percent", "mva", "kva"}
_FILLERS = ("bus", "at", "to", "unit", "slack", "mathrm", "text", "rm")
_RESULT = re.compile(
    r"cost|loss|emission|deviation|index|objective|fitness|stability|investment|time|iteration|violation"
    r"|^(?:t?vd|sumvd|vsi|lmax|[pq]l|t?fc|pg?slack|obj|total.*|qg\d+)(?:pu|[mk]w|[mk]var|h)?$"
)
_CANONICAL_NAME = re.compile(
    "|".join(
        kind.symbols[0]
        + (r"_\d+(?:_unit\d+)?_(?:[mk]w|[mk]var|pu|deg)" if kind.unit else r"_\d+")
        + r"(?:_t\d+)?"
        for kind in KINDS
    )
)
_VALUE_WITH_UNIT = re.compile(r"(.*\d)\s*([kMG]?W|[kMG]?VAr|kV|p\.?u\.?)", re.IGNORECASE)
#: Q's slope in the factor is infinite at 1, so it is taken no nearer than where Q is this share.
_LEAST_SINE = 0.05


class Name(NamedTuple):
    """A control's printed name, parsed into its kind, its numbers and its unit."""

    kind: type[Kind]
    has_canonical_symbol: bool
    numbers: tuple[int, ...]
    unit: str
    #: From an ending such as `_t1`, counted from 0.
    period: int | None = None


def _terms(text: object) -> list[str]:
    return list(words(re.sub(r"(?i)per[ _-]unit", " pu ", str(text).replace("%", " percent "))))


def unit_in(text: object) -> str:
    """Return the unit that a heading or cell names, what is unknown in its place, or ""."""
    unit, unknown, _ = stated_unit(str(text), ("active", "reactive"))
    return unit.name if unit and unit.name in _UNITS else unknown if "/" not in unknown else ""


def entry_of(name: object, cell: object, place: str, numbers: Numbers) -> Entry:
    text, (number, unit) = one_line(name), split_unit(cell)

    def value() -> float:
        if isinstance(number, bool):
            raise InputError(f"{place}: {text} is {number}; it must be a plain number.")
        return numbers.read(number, f"{place}: {text}")

    return Entry(text, place, value, number, (unit,))


def split_unit(cell: object) -> tuple[object, str]:
    """Split a cell such as `50 MW` into its number and its unit, which may be empty."""
    match = _VALUE_WITH_UNIT.fullmatch(cell) if isinstance(cell, str) else None
    return (match[1], unit_in(match[2])) if match else (cell, "")


def parse_name(text: object) -> Name | None:
    """Parse a name such as `PG2 (MW)`, or return None if it is of no kind of control."""
    terms = [term for term in _terms(text) if term not in _FILLERS]
    period = None
    if len(terms) > 3 and terms[-2] == "t" and re.fullmatch(r"[0-9]{1,9}", terms[-1]):
        period, terms = int(terms[-1]) - 1, terms[:-2]
    unit = _UNITS[terms.pop()] if terms and terms[-1] in _UNITS else ""
    match = re.fullmatch(r"([a-z ]+?)((?: [0-9]{1,18}){1,3})", " ".join(terms))
    if not match or (symbol := match[1].replace(" ", "")) not in _KIND_OF:
        return None
    kind = _KIND_OF[symbol]
    is_canonical = symbol == kind.symbols[0].replace("_", "")
    return Name(kind, is_canonical, tuple(map(int, match[2].split())), unit, period)


def is_result(name: object) -> bool:
    """Whether a name is that of an outcome, such as papers print below the controls."""
    return bool(_RESULT.search("".join(words(name))))


class Factor(NamedTuple):
    """A placed generator's power factor, which papers print where the control is its Q."""

    #: Its file, line and name, for messages.
    place: str
    #: Counted from 1.
    device: int
    value: float
    written: Decimal


class _Given(NamedTuple):
    entry: Entry
    name: Name


class Reading(NamedTuple):
    """A solution as it was read: its controls, and the digits that each was written with."""

    #: The controls in p.u.
    x: np.ndarray
    #: None for a control that was not given.
    printed: list[Printed | None]


def named_vector(entries: Iterable[Entry], study: Study, label: str) -> Reading:
    """Match entries to the study's controls, in p.u. A control that no entry names is NaN."""
    grid, structure = study.grid, study.structure
    canonical_names = np.array(
        [name for kind in structure.kinds for name in kind.names(grid, True)]
    )
    given: dict[type[Kind], list[_Given]] = {type(kind): [] for kind in structure.kinds}
    if reactive_devices(study):
        given[GeneratorFactors] = []
    results, notes, undated, parsed = [], [], [], cache(parse_name)
    for entry in entries:
        if (name := parsed(entry.name)) and name.kind in given:
            given[name.kind].append(_Given(_dated(entry, name, study), name))
        elif is_result(entry.name):
            results.append(entry.name)
        else:
            raise _unknown(entry, canonical_names)
    x = np.full(structure.n_controls, np.nan)
    printed: list[Printed | None] = [None] * len(x)
    ranges = np.c_[study.model.controls.lower, study.model.controls.upper]
    for kind, places in structure.by_kind(np.arange(len(x))):
        of_kind, numberings = given[type(kind)], kind.numberings(grid)
        distinct = {item.entry.name: item for item in reversed(of_kind)}
        firsts = [item for item in of_kind if distinct[item.entry.name] is item]
        identified, numbering_note = _identify(
            firsts, numberings, kind.names(grid, True), canonical_names
        )
        positions = {item.entry.name: k for item, k in zip(firsts, identified, strict=True)}
        controls: dict[int, _Given] = {}
        for item in of_kind:
            entry, position = item.entry, positions[item.entry.name]
            if position == SLACK:
                if not _CANONICAL_NAME.fullmatch(entry.name):
                    results.append(f"{entry.name} (the slack's P)")
            elif places.ndim == 1:
                _add_shared(controls, int(places[position]), item)
            else:
                undated += [entry.name] if entry.period is None and len(places) > 1 else []
                periods = slice(None) if entry.period is None else [entry.period]
                for place in places[periods, position].tolist():
                    _add(controls, place, item)
        at, items = list(controls), list(controls.values())
        values, divisors, unit_note = _with_divisors(kind, items, ranges[at], grid)
        x[at] = values / divisors
        for place, item, divisor in zip(at, items, divisors.tolist(), strict=True):
            printed[place] = Printed(as_written(item.entry.cell), 1 / divisor)
        notes += [numbering_note, unit_note]
    if undated:
        notes.append(f"no period is given for {listing(undated)}, so each applies in every period.")
    if given.get(GeneratorFactors):
        by_device: dict[int, _Given] = {}
        for k, item in enumerate(given[GeneratorFactors]):
            _add_shared(by_device, ~k if item.entry.period is None else item.name.numbers[0], item)
        factors = by_device.values()
        if given[GeneratorReactive]:
            results += [entry.name for entry, _ in factors]
        else:
            fill_reactive(x, printed, (_factor(*item, canonical_names) for item in factors), study)
    if results:
        skipped = listing(dict.fromkeys(results), 20)
        notes.append(f"skipped, as these follow from the controls: {skipped}.")
    warn(label, list(filter(None, notes)))
    return Reading(x, printed)


def _dated(entry: Entry, name: Name, study: Study) -> Entry:
    """Give an entry the period that its name ends in, as in `_t3`."""
    if name.period is None:
        return entry
    if entry.period is not None:
        raise InputError(f"{entry.place}: {entry.name} names a period, and so does its row.")
    if not 0 <= name.period < (count := study.structure.n_periods):
        span = f"periods 1 to {count}" if count else "no periods"
        raise InputError(
            f"{entry.place}: {entry.name} is of period {name.period + 1}, but the study has {span}."
        )
    return entry._replace(period=name.period)


def _add(controls: dict[int, _Given], place: int, item: _Given) -> None:
    if (earlier := controls.setdefault(place, item)) is not item:
        alias = f", also as {earlier.entry.name}" if earlier.entry.name != item.entry.name else ""
        raise InputError(f"{item.entry.place}: {item.entry.name} is given twice{alias}.")


def _add_shared(controls: dict[int, _Given], place: int, item: _Given) -> None:
    """Record a control that all periods share.

    A schedule may repeat a site or a size in every row, or give it once.
    """
    entry, earlier = item.entry, controls.get(place, item).entry
    if entry.period is not None and (is_empty(entry.cell) or entry.cell != entry.cell):
        return
    if entry.period == earlier.period or None in (entry.period, earlier.period):
        _add(controls, place, item)
    elif (entry.value(), entry.units) != (earlier.value(), earlier.units):
        raise InputError(
            f"{entry.place}: {entry.name} is {entry.value():g}, and {earlier.value():g} before. "
            "It is shared by all periods, so it has one value."
        )


def _factor(entry: Entry, name: Name, canonical_names: np.ndarray) -> Factor:
    if len(name.numbers) > 1:
        raise _unknown(entry, canonical_names)
    _stated_unit(entry, name)  # it refuses a power, or percent
    place = f"{entry.place}: {entry.name}"
    return Factor(place, name.numbers[0], entry.value(), as_written(entry.cell))


def _unknown(entry: Entry, canonical_names: np.ndarray) -> InputError:
    advice = suggest(entry.name, canonical_names.tolist())
    return InputError(f"{entry.place}: unknown control {entry.name!r:.40}. {advice}")


def _identify(
    given: list[_Given],
    numberings: Numberings,
    kind_names: list[str],
    canonical_names: np.ndarray,
) -> tuple[list[int], str]:
    """Find the one reading that fits all names of a kind, and a note if it is not the usual one."""

    def misses(way: str) -> list[Entry]:
        return [entry for entry, name in given if name.numbers not in numberings[way]]

    def meaning(controls: list[int]) -> str:
        return " or ".join("the slack's P" if k == SLACK else kind_names[k] for k in controls)

    usual, *_ = ways = list(numberings)
    is_canonical = all(
        n.has_canonical_symbol and (n.unit or not n.kind.is_power()) for _, n in given
    )
    if (is_canonical and not misses(usual)) or any(
        _CANONICAL_NAME.fullmatch(e.name) for e, _ in given
    ):
        ways = [usual]
    readings = {
        w: [numberings[w][name.numbers] for _, name in given] for w in ways if not misses(w)
    }
    if not readings:
        raise _unknown(min(map(misses, ways), key=len)[0], canonical_names)
    (way, reading), *others = readings.items()
    for k, ((entry, _), controls) in enumerate(zip(given, reading, strict=True)):
        if len(controls) > 1:
            raise InputError(
                f"{entry.place}: {entry.name} could be {meaning(controls)}, which are "
                "parallel. Use those names."
            )
        for other_way, other in others:
            if other[k] != controls:
                raise InputError(
                    f"{entry.place}: {entry.name} is {meaning(controls)} if numbered by {way}, but "
                    f"{meaning(other[k])} if by {other_way}. Use names such as {kind_names[0]}."
                )
    pairs = (f"{e.name} is {meaning(c)}" for (e, _), c in zip(given, reading, strict=True))
    note = "" if way == usual else f"the names fit only if numbered by {way}: {listing(pairs)}."
    return [controls[0] for controls in reading], note


def _stated_unit(entry: Entry, name: Name) -> str:
    """Return the unit that is stated for an entry, if any.

    Refuse one that does not fit its kind.
    """
    kind_unit = name.kind.unit
    powers = [kind_unit, KILO_UNITS[kind_unit]] if name.kind.is_power() else []
    allowed = (
        {"deg": "deg"} if kind_unit == "deg" else {"pu": "p.u."} | {u.lower(): u for u in powers}
    )
    stated = sorted({unit for unit in (name.unit, *entry.units) if unit})
    fitting = [*allowed, *(units_of(UNITS[kind_unit.lower()].measure) if powers else ())]
    if not stated and powers and entry.default_unit and entry.default_unit not in _OF_OTHER_ROWS:
        stated = [entry.default_unit]
    if len(stated) > 1:
        raise InputError(f"{entry.place}: {entry.name} has the units {' and '.join(stated)}.")
    if stated and stated[0] not in fitting:
        *usual, last = allowed.values()
        wanted = f"{' or '.join(usual)} instead, or in {last}" if usual else f"{last} instead"
        raise InputError(
            f"{entry.place}: {entry.name} is in {stated[0]!r:.20}; give it in {wanted}."
        )
    return stated[0] if stated else entry.default_unit if entry.default_unit in fitting else ""


def _with_divisors(
    kind: Kind, given: list[_Given], ranges: np.ndarray, grid: Grid
) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the values, what turns them into p.u., and a note if that is not the obvious unit."""
    units, scale = [_stated_unit(*item) for item in given], kind.scale(grid)
    values = np.array([entry.value() for entry, _ in given])
    if not kind.is_power():
        for (entry, name), unit, value in zip(given, units, values, strict=True):
            is_stated = unit or name.has_canonical_symbol
            if not is_stated and not PLAUSIBLE_PU[0] <= value <= PLAUSIBLE_PU[1]:
                raise InputError(
                    f"{entry.place}: {entry.name} is {value:g}, which is far from 1. "
                    "Give it in p.u., not in kV, percent or steps."
                )
        return values, np.full(len(values), scale), ""
    kilo = KILO_UNITS[kind.unit]
    divisors = np.array([1.0 if u == "pu" else 1 / UNITS[u or "mw"].size * scale for u in units])
    bare = [k for k, unit in enumerate(units) if not unit and values[k] != 0]
    if not bare:
        return values, divisors, ""
    choices = {kind.unit: scale, "p.u.": 1.0}
    # Small numbers fit a range from 0 in kW as well, so kW is tried only where MW is absurd.
    if is_feeder(grid) and _is_wild(values[bare] / scale, ranges[bare]):
        choices[kilo] = KILO * scale
    elif scale == 1:
        return values, divisors, ""
    credible = [u for u, base in choices.items() if _is_credible(values[bare] / base, ranges[bare])]
    first, names = given[bare[0]].entry, listing({given[k].entry.name: 0 for k in bare})
    if len(credible) != 1:
        fitting = f"both {' and '.join(credible)} fit"
        verdict = fitting if credible else f"neither {' nor '.join(choices)} fits"
        raise InputError(
            f"{first.place}: no unit is given for {names}, and {verdict} "
            f"the ranges. Add the unit, as in '{first.name} ({kind.unit})'."
        )
    (unit,) = credible
    divisors[bare] = choices[unit]
    if unit == kind.unit and _in_range(values[bare] / scale, ranges[bare]).all():
        return values, divisors, ""
    note = f"no unit is given for {names}; read in {unit}, which fits the ranges best."
    return values, divisors, note


def _in_range(values: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    rounding = 0.01 * np.abs(ranges).max(1)
    return (ranges[:, 0] - rounding <= values) & (values <= ranges[:, 1] + rounding)


def _is_credible(values: np.ndarray, ranges: np.ndarray) -> bool:
    """Whether values, read in some unit, are plausible for their ranges.

    A solution under check may break some limits, but not most, nor any of them tenfold.
    """
    return bool(_in_range(values, ranges).mean() >= 0.5) and not _is_wild(values, ranges)


def _is_wild(values: np.ndarray, ranges: np.ndarray) -> bool:
    """Whether the largest value is over ten times the largest limit."""
    return bool(np.abs(values).max() > 10 * np.abs(ranges).max())


def reactive_devices(study: Study) -> list[int]:
    """Return the numbers of the placed generators whose Q is a control."""
    return [k + 1 for group in study.structure.groups(GeneratorReactive) for k in group.devices]


def fill_reactive(
    x: np.ndarray, printed: list[Printed | None], factors: Iterable[Factor], study: Study
) -> None:
    """Give each of these generators the Q that its P in `x` has at that factor."""
    spans, done = {block.key: block.span for block in study.structure.blocks}, set()
    active, reactive = spans[GeneratorPower.key], spans[GeneratorReactive.key]
    least, most = study.model.control_limits
    with_q = reactive_devices(study)
    for place, device, value, written in factors:
        if not 1 <= device <= len(active):
            raise InputError(
                f"{place} is of placed generator {device}, but there are {len(active)}."
            )
        if device not in with_q:
            raise InputError(f"{place} is of placed generator {device}, whose Q is no control.")
        if device in done:
            raise InputError(f"{place} is given twice.")
        if not 0 < abs(value) <= 1:
            raise InputError(f"{place} is {value:g}. A power factor is from -1 to 1, and not 0.")
        done.add(device)
        p_at, q = active[device - 1], reactive[with_q.index(device)]
        p = least[p_at] if printed[p_at] is None and least[p_at] == most[p_at] else x[p_at]
        x[q] = p * reactive_share(value)
        slope = abs(p) / (value**2 * max(np.sqrt(1 - value**2), _LEAST_SINE))
        printed[q] = Printed(written, float(slope) or 1.0)
