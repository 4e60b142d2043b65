"""A study's periods on the host: their lengths, and the loads, limits and prices in each."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, pairwise
from unicodedata import normalize

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid import columns as col
from jaxopf.grid.loads import LOAD
from jaxopf.grid.tables import Grid
from jaxopf.grid.validate import gencost_fault
from jaxopf.study.keys.periods import FREE, MAX_PERIODS, PeriodKeys, Profile, profiles_of
from jaxopf.study.keys.rows import bus_rows
from jaxopf.study.keys.spec import Spec

#: Buses times periods. A year of hours on 118 buses is within it.
MAX_PERIOD_BUSES = 1_200_000
#: The values that a profile may take, by its last key. A length must also be above 0.
_RANGES = {
    "hours": (0, 1e6),
    "probability": (0, 1),
    "weight": (0, 1e9),
    "load": (0, 1e6),
    "load_q": (-1e6, 1e6),
    "available": (0, 1),
    "follows": (-1e6, 1e6),
}
_ANY_VALUE = -1e12, 1e12
#: Rounded probabilities may miss 1 by so much.
PROBABILITY_TOLERANCE = 1e-2


@dataclass(frozen=True, eq=False)
class Timeline:
    """The periods of a study. It holds only what changes, so it fits any variation of its grid."""

    #: Each period's length, or its probability.
    hours: np.ndarray
    are_scenarios: bool
    labels: tuple[str, ...]
    #: The name of each period's day, or nothing; and how many times each counts, if stated.
    day_names: tuple[str, ...]
    weight: np.ndarray | None
    #: [periods, 2]: the factors on every P and Q, those below included.
    load: np.ndarray
    #: For P and for Q, the rows of the bus table that have their own load, in MW or MVAr.
    bus_loads: tuple[dict[int, np.ndarray], dict[int, np.ndarray]]
    #: By generator rows.
    available: dict[int, np.ndarray]
    price: dict[int, np.ndarray]
    #: Those of wind and solar units. Their share is one of the rating.
    rating_mw: dict[int, float]

    @property
    def count(self) -> int:
        return len(self.hours)

    @property
    def counted_hours(self) -> np.ndarray:
        """What each period's rate is multiplied by in a sum."""
        return self.hours if self.weight is None else self.hours * self.weight

    @cached_property
    def starts_day(self) -> np.ndarray:
        """Mark the periods that ramps and stored energy do not lead into."""
        return day_starts(self.day_names or [""] * self.count)

    @property
    def days(self) -> list[slice]:
        edges = [*np.flatnonzero(self.starts_day).tolist(), self.count]
        return [slice(*pair) for pair in pairwise(edges)]

    def title(self, period: int) -> str:
        day, label = (names[period] if names else "" for names in (self.day_names, self.labels))
        return period_name(day, label)

    def loads(self, grid: Grid, periods: slice = slice(None)) -> np.ndarray:
        """Return the loads as [periods, buses, 2] in MW and MVAr.

        A bus given P alone keeps its power factor.
        """
        factors, nominal = self.load[periods, None], grid.bus[:, LOAD]
        loads = np.tile(nominal, (len(factors), 1, 1))
        for row, values in self.bus_loads[0].items():
            loads[:, row, 0] = values[periods]
            if nominal[row, 0]:
                loads[:, row, 1] *= values[periods] / nominal[row, 0]
        for row, values in self.bus_loads[1].items():
            loads[:, row, 1] = values[periods]
        return np.asarray(loads * factors)

    def scaled(self, factors: np.ndarray) -> "Timeline":
        """Return the timeline for a grid whose loads were scaled, by a factor for each bus row."""
        active, reactive = (
            {k: by_row[k] * factors[k] for k in by_row} for by_row in self.bus_loads
        )
        return replace(self, bus_loads=(active, reactive))

    def p_limits(self, grid: Grid, periods: slice = slice(None)) -> np.ndarray:
        """Return the units' P limits in MW, after availability, as [periods, generator rows, 2]."""
        limits = np.tile(grid.gen[:, [col.PMIN, col.PMAX]], (len(self.hours[periods]), 1, 1))
        for row, shares in self.available.items():
            most = shares[periods] * self.rating_mw.get(row, grid.gen[row, col.PMAX])
            limits[:, row] = np.minimum(limits[:, row], most[:, None])
        return limits

    def grid_in(self, grid: Grid, period: int) -> Grid:
        """Return the grid with one period's loads, P limits and prices."""
        one, bus, gen = slice(period, period + 1), grid.bus.copy(), grid.gen.copy()
        bus[:, LOAD] = self.loads(grid, one)[0]
        gen[:, [col.PMIN, col.PMAX]] = self.p_limits(grid, one)[0]
        return replace(grid, bus=bus, gen=gen, gencost=self._costs_in(grid, period))

    def _costs_in(self, grid: Grid, period: int) -> np.ndarray | None:
        """Return gencost with a period's prices as the linear coefficients."""
        if grid.gencost is None or not self.price or gencost_fault(grid):
            return grid.gencost
        costs = np.pad(grid.gencost, [(0, 0), (0, max(0, col.COST + 2 - grid.gencost.shape[1]))])
        for row, prices in self.price.items():
            curve = costs[row]
            count = int(curve[col.NCOST]) * (curve[col.MODEL] == col.POLYNOMIAL)
            polynomial = np.pad(curve[col.COST : col.COST + count], (max(0, 2 - count), 0))
            polynomial[-2] = prices[period]
            curve[[col.MODEL, col.NCOST]] = col.POLYNOMIAL, len(polynomial)
            curve[col.COST :] = np.pad(polynomial, (0, len(curve) - col.COST - len(polynomial)))
        return costs


def period_name(day: str, label: str) -> str:
    """Join a period's day and its label, unless the label names the day already."""
    return label if f"{label} ".startswith(f"{day} ") else f"{day} {label}".strip()


def day_starts(names: Sequence[object] | np.ndarray) -> np.ndarray:
    """Mark the first period, and each whose day is not that of the one before."""
    return np.array([True, *(before != name for before, name in pairwise(names))])


def timeline_of(grid: Grid, spec: Spec) -> Timeline | None:
    """Check a study's profiles and build its timeline. Return None for a study of one instant."""
    profiles, keys = dict(profiles_of(spec)), spec.periods or PeriodKeys()
    count = _count(profiles, keys)
    if not count:
        _refuse_without_periods(spec, profiles)
        return None
    if count > MAX_PERIODS or count * len(grid.bus) > MAX_PERIOD_BUSES:
        raise InputError(
            f"periods: {count:,} periods of {len(grid.bus):,} buses are over the limit of "
            f"{MAX_PERIODS:,} periods, or of {MAX_PERIOD_BUSES:,} buses times periods."
        )
    if spec.secure:
        raise InputError("secure cannot be combined with periods. Secure one period at a time.")
    values = {path: _checked(path, profile, count) for path, profile in profiles.items()}

    def by_row(key: str) -> dict[int, np.ndarray]:
        paths = ((row, ("generator", str(row), key)) for row in spec.generator)
        return {row - 1: values[path] for row, path in paths if path in values}

    def by_bus(key: str) -> dict[int, np.ndarray]:
        numbers = getattr(keys, key)
        rows = zip(bus_rows(grid, numbers, f"periods.{key}").tolist(), numbers, strict=True)
        return {row: spec.loads.scale * values["periods", key, str(bus)] for row, bus in rows}

    load = values.get(("periods", "load"), np.ones(count))
    timeline = Timeline(
        hours=_hours(spec, keys, values, count),
        are_scenarios=keys.probability is not None,
        labels=keys.labels,
        day_names=_day_names(keys),
        weight=values.get(("periods", "weight")),
        load=np.column_stack([load, values.get(("periods", "load_q"), load)]),
        bus_loads=(by_bus("pd_mw"), by_bus("qd_mvar")),
        available=by_row("available"),
        price=by_row("price"),
        rating_mw={r - 1: u.renewable.rating_mw for r, u in spec.generator.items() if u.renewable},
    )
    if not timeline.counted_hours.any():
        raise InputError("periods.weight is 0 in every period, so nothing would count.")
    for row in timeline.available:
        if not 0 <= grid.gen[row, col.PMAX] < np.inf:
            raise InputError(
                f"generator.{row + 1}.available is a share of Pmax, which is "
                f"{grid.gen[row, col.PMAX]:g}. Give the unit a finite pg_mw above 0."
            )
    return timeline


def _count(profiles: dict[tuple[str, ...], Profile], keys: PeriodKeys) -> int:
    """Return the number of periods, and refuse profiles of different lengths."""
    lengths = {
        ".".join(path): len(profile)
        for path, profile in profiles.items()
        if isinstance(profile, tuple)
    }
    if isinstance(keys.day, tuple):
        lengths["periods.day"] = len(keys.day)
    if empty := [place for place, length in lengths.items() if not length]:
        raise InputError(f"{listing(empty)} is empty. Give a number for each period.")
    if keys.labels:
        lengths["periods.labels"] = len(keys.labels)
    usual = Counter(lengths.values()).most_common(1)[0][0] if lengths else 0
    if odd := [f"{place} has {length}" for place, length in lengths.items() if length != usual]:
        like = next(place for place, length in lengths.items() if length == usual)
        raise InputError(
            f"Every profile needs a value for each period: {like} has {usual}, but {listing(odd)}."
        )
    return usual


def _day_names(keys: PeriodKeys) -> tuple[str, ...]:
    """Return each period's day, and refuse one whose periods are not neighbours."""
    if not isinstance(keys.day, tuple):
        return ()
    period, ends, spellings = 0, dict[str, int](), dict[str, str]()
    for name, run in groupby(keys.day):
        if name in ("", "nan", "None"):
            raise InputError(f"periods.day has no value in period {period + 1}.")
        first = spellings.setdefault(normalize("NFKC", name).casefold().rstrip("."), name)
        if first != name:
            raise InputError(
                f"periods.day has {name!r:.40} in period {period + 1}, and {first!r:.40} before. "
                "Spell one day alike, or give two days names that differ more."
            )
        if name in ends:
            raise InputError(
                f"periods.day: {name!r:.40} ends in period {ends[name]} and comes again in period "
                f"{period + 1}. The periods of a day must be neighbours: put them together, or "
                "give each day a name of its own."
            )
        ends[name] = period = period + len(list(run))
    return keys.day


def joining_keys(spec: Spec) -> list[str]:
    """Name the keys that link one period to the next: those of ramps and storage."""
    ramps = [
        f"generator.{row}.{key}"
        for row, unit in spec.generator.items()
        for key in ("ramp_mw_per_hour", "initial_mw")
        if getattr(unit, key) is not None
    ]
    return [
        *ramps,
        *(f"storage.{number}" for number in spec.storage),
        *spec.place.groups("storage"),
    ]


def _refuse_without_periods(spec: Spec, profiles: dict[tuple[str, ...], Profile]) -> None:
    for path, profile in profiles.items():
        _checked(path, profile, 1)
    free = [f"{at}.follows" for at, keys in spec.place.groups().items() if keys.follows_key == FREE]
    wanting = [".".join(path) for path in profiles] + joining_keys(spec) + free
    if wanting or spec.periods is not None:
        raise InputError(
            f"{listing(wanting or ['[periods]'])} needs periods, but no profile says how many "
            "there are. Give periods.table, or a list such as periods.load = [0.7, 1, 0.8]."
        )


def _checked(path: tuple[str, ...], profile: Profile, count: int) -> np.ndarray:
    """Return a profile with a value for each period, and refuse one outside its range."""
    place = ".".join(path)
    if isinstance(profile, str):
        raise InputError(
            f"{place} names the column {profile!r:.40}, but there is no periods.table."
        )
    values, (low, high) = np.full(count, profile, float), _RANGES.get(path[-1], _ANY_VALUE)
    is_length = path[-1] in ("hours", "probability")
    if (wrong := (values < low) | (values > high) | (is_length & (values == 0))).any():
        allowed = f"above 0, up to {high:g}" if is_length else f"from {low:g} to {high:g}"
        raise InputError(
            f"{place} is {values[wrong][0]:g} in period {wrong.argmax() + 1}; it must be {allowed}."
        )
    return values


def _hours(
    spec: Spec, keys: PeriodKeys, values: dict[tuple[str, ...], np.ndarray], count: int
) -> np.ndarray:
    """Return each period's length, or for scenarios its probability."""
    if keys.probability is None:
        return values.get(("periods", "hours"), np.ones(count))
    if keys.hours is not None:
        raise InputError("periods: probability stands for hours. Give only one of them.")
    if keys.weight is not None:
        raise InputError("periods: probability is a weight already. Give it or weight, not both.")
    if joining := joining_keys(spec) + (["periods.day"] if keys.day is not None else []):
        raise InputError(
            f"{listing(joining)} needs periods that follow one another, but periods.probability "
            "makes them scenarios. Give periods.hours instead."
        )
    weights = values["periods", "probability"]
    if abs(weights.sum() - 1) > PROBABILITY_TOLERANCE:
        raise InputError(
            f"periods.probability adds up to {weights.sum():.6g}, not to 1. For other weights, "
            "give them as periods.weight."
        )
    return weights if np.isclose(weights.sum(), 1, 0, 1e-12) else weights / weights.sum()
