"""The features, as keys of a study on any of three grids, and the rows of the table."""

from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

from tests import oracle
from tests.references import ROOT

Keys = dict[str, Any]


class Grid(NamedTuple):
    path: Path
    keys: Keys
    #: The objective. Its first two terms are also those of a front.
    weights: dict[str, float]
    #: Where devices may stand, and their size in MW or MVAr.
    buses: list[int]
    lines: list[int]
    size: float
    #: Branch rows that can be lost: the first in a sweep, the others in a secured study.
    outages: list[int]
    #: Generator rows, as many as it has. The last is derated in a sweep.
    units: list[int]
    #: What the file divides its impedances by.
    base_ohms: float = 1

    def case(self) -> Keys:
        case = oracle.read_plain_case(self.path)
        case["branch"][:, 2:4] /= self.base_ohms
        return case


def _transmission(name: str, taps: list[int], banks: list[int], **sites: Any) -> Grid:
    keys = {"taps": {"branches": taps}, "compensators": {"buses": banks, "range_mvar": [0, 5]}}
    return Grid(ROOT / "cases" / f"{name}.m", keys, {"cost": 1, "loss": 5}, **sites)


GRIDS = {
    "30": _transmission(
        "ieee30",
        taps=[11, 12, 36],
        banks=[15, 29],
        buses=[7, 19, 21, 26, 30],
        lines=[2, 5, 6, 18],
        size=10,
        outages=[20, 3, 6],
        units=[2, 3, 5, 6],
    ),
    "118": _transmission(
        "ieee118",
        taps=[8, 32, 36],
        banks=[44, 45],
        buses=[2, 21, 41, 53, 118],
        lines=[38, 96, 104, 141],
        size=30,
        outages=[44, 20, 30],
        units=[6, 11, 21, 25],
    ),
    "feeder": Grid(
        ROOT / "cases" / "feeder33.m",
        {"compensators": {"buses": [30], "range_mvar": [0, 1]}},
        {"loss": 1, "voltage_deviation": 0.01, "cost": 0.001},
        buses=[8, 14, 18, 25, 32],
        lines=[2, 5, 26],
        size=1,
        outages=[7, 9],
        units=[],
        base_ohms=12.66**2 / 10,
    ),
}

_UNCERTAIN = {"direct": 1.6, "reserve": 3, "penalty": 1.5}
_BATTERY = {"initial": 0.5, "charge_efficiency": 0.95, "discharge_efficiency": 0.9}


def _steps(grid: Grid) -> Keys:
    taps = {"taps": {"step": 0.0125}} if "taps" in grid.keys else {}
    return taps | {"compensators": {"step_mvar": grid.size / 10}}


def _zones_and_fuels(grid: Grid) -> Keys:
    gen, cost = (grid.case()[name] for name in ("gen", "gencost"))
    zoned = grid.units[0] if grid.units else 1
    zone = [share * gen[zoned - 1, 8] for share in (0.45, 0.7)]
    units = {zoned: {"zones_mw": [zone], "valve": {"d": 16, "e": 0.038}}}
    for row in grid.units[1:2]:
        most, curve = gen[row - 1, 8], cost[row - 1, 4:]
        cheap = {"up_to_mw": 0.4 * most, "cost": list(curve)}
        units[row] = {"fuels": [cheap, {"up_to_mw": most, "cost": list(1.1 * curve)}]}
    return {"generator": units}


def _renewables(grid: Grid) -> Keys:
    added = len(grid.case()["gen"]) + 1
    sun = {"rating_mw": grid.size, "mu": 6, "sigma": 0.6} | _UNCERTAIN
    units = {added: {"bus": grid.buses[0] + 15, "qg_mvar": [-grid.size, grid.size], "solar": sun}}
    for row in grid.units[2:3]:
        units[row] = {"wind": {"rating_mw": 4 * grid.size, "scale": 9} | _UNCERTAIN}
    return {"generator": units}


def _at_buses(kind: str, keys: Callable[[float], Keys]) -> Callable[[Grid], Keys]:
    return lambda grid: {"place": {kind: {"count": 1, "buses": grid.buses} | keys(grid.size)}}


def _on_lines(kind: str, keys: Keys) -> Callable[[Grid], Keys]:
    return lambda grid: {"place": {kind: {"count": 1, "branches": grid.lines} | keys}}


def _periods(grid: Grid) -> Keys:
    keys: Keys = {"periods": {"load": [0.8, 1, 0.9], "hours": [2, 0.5, 1]}}
    if grid.units:
        return keys | {"generator": {grid.units[0]: {"ramp_mw_per_hour": grid.size / 2}}}
    return keys | {"generator": {1: {"price": [10, 60, 20]}}}


def _storage(grid: Grid) -> Keys:
    unit = {"bus": grid.buses[-1], "power_mw": grid.size / 2, "energy_mwh": grid.size}
    return _periods(grid) | {"storage": {1: unit | _BATTERY}}


def _placed_storage(grid: Grid) -> Keys:
    battery = _at_buses("storage", lambda size: {"power_mw": [0, size / 2], "hours": 2} | _BATTERY)
    return _periods(grid) | battery(grid)


def _days(grid: Grid) -> Keys:
    """Three periods, as `_periods` has, so that the two go together."""
    return merged(_periods(grid), {"periods": {"day": ["a", "a", "b"], "weight": [200, 200, 165]}})


def _unequal_storage(grid: Grid) -> Keys:
    own = {"charge_mw": grid.size / 5, "standing_loss": 0.02}
    return merged(_storage(grid), {"storage": {1: own}})


def _groups(grid: Grid) -> Keys:
    """Of generators: one to site, a load that may share its site, and one at a fixed site."""
    size, sites = grid.size, {"count": 1, "buses": grid.buses[:3]}
    generators = [
        sites | {"pg_mw": [0, size], "power_factor": [0.9, 1], "cost": [3, 0]},
        sites | {"pg_mw": [-size / 5, -size / 5], "power_factor": 0.95},
        {"buses": grid.buses[:1], "pg_mw": [0, size], "total": size / 2},
    ]
    banks = {"range_mvar": [0, size], "step_mvar": size / 5, "model": "injection"}
    compensators = [sites | banks, sites | {"range_mvar": [-size, size]}]
    return {"place": {"generator": generators, "compensator": compensators}}


def _groups_on_lines(grid: Grid) -> Keys:
    both = {"branches": grid.lines[:1]}, {"count": 1, "branches": grid.lines[:2]}
    ranges = {"series": {"compensation": [0, 0.3]}, "shifter": {"shift_deg": [-2, 2]}}
    return {"place": {kind: [sites | own for sites in both] for kind, own in ranges.items()}}


def _groups_over_time(grid: Grid) -> Keys:
    size, sites = grid.size, {"count": 1, "buses": grid.buses[:3]}
    generators = [
        sites | {"pg_mw": [0, size], "follows": [0, 1, 0.5], "power_factor": 0.9},
        sites | {"pg_mw": [0, size], "follows": "free", "cost": [3, 0]},
        {"buses": grid.buses[:2], "pg_mw": [0, size / 2], "follows": "free", "cost": [4, 0]},
    ]
    battery = {"power_mw": [0, size / 2], "hours": 2} | _BATTERY
    slow = {"buses": grid.buses[:1], "hours": 4, "charge_share": 0.5, "standing_loss": 0.01}
    stores = [sites | battery, battery | slow | {"qg_mvar": [-size / 5, size / 5]}]
    terms = {"output": lambda state: (state.dg_output_mw**2).sum() / size**2}
    place = {"generator": generators, "storage": stores}
    return _periods(grid) | {"place": place, "terms": terms}


def _own(grid: Grid) -> Keys:
    size = grid.size
    return {
        "terms": {"effort": lambda state: (state.qg_mvar**2).sum() / size**2},
        "constraints": {"ceiling": lambda state: state.vm_pu[2] - 1.04},
    }


FEATURES: dict[str, Callable[[Grid], Keys]] = {
    "held": lambda grid: {
        "hold_q_limits": True,
        "generator": {row: {"qg_mvar": [-grid.size, 2 * grid.size]} for row in grid.units[:1]},
    },
    "steps": _steps,
    "zones": _zones_and_fuels,
    "renewables": _renewables,
    "generator": _at_buses(
        "generator", lambda size: {"pg_mw": [0, size], "power_factor": [0.9, 1], "cost": [3, 0]}
    ),
    "sun": _at_buses("generator", lambda size: {"pg_mw": [0, size], "follows": [0, 1, 0.5]}),
    "compensator": _at_buses("compensator", lambda size: {"range_mvar": [-size, size]}),
    "banks": _at_buses(
        "compensator",
        lambda size: {"range_mvar": [0, size], "step_mvar": size / 5, "model": "injection"},
    ),
    "series": _on_lines("series", {"compensation": [0, 0.5]}),
    "shifter": _on_lines("shifter", {"shift_deg": [-5, 5]}),
    "switches": lambda _: {"switches": {"branches": [7, 9, 14, 28, 32, *range(33, 38)]}},
    "secure": lambda grid: {"secure": grid.outages[1:]},
    "loads": lambda _: {"loads": {"exponents": [1.51, 3.4]}},
    "periods": _periods,
    "scenarios": lambda _: {"periods": {"load": [0.8, 1, 0.9], "probability": [0.5, 0.2, 0.3]}},
    "storage": _storage,
    "battery": _placed_storage,
    "own": _own,
    "days": _days,
    "unequal": _unequal_storage,
    "groups": _groups,
    "lines": _groups_on_lines,
    "plants": _groups_over_time,
}

_VARIANTS = "sun", "banks", "scenarios", "lines", "plants"
#: A row is a grid, and its features.
ALONE = [
    *(f"30:{name}" for name in FEATURES if name not in ("switches", *_VARIANTS)),
    "feeder:switches",
]
ROWS = [
    *ALONE,
    # Transmission.
    "30:held+steps+zones",
    "30:held+secure+loads",
    "30:held+steps+zones+renewables+compensator+series+shifter+loads",
    "30:secure+steps+zones+renewables",
    "30:secure+series+shifter+generator",
    "30:own+secure+held+compensator",
    "30:storage+renewables+held+loads",
    "30:storage+battery+held+steps+zones+renewables+series+shifter+compensator",
    "30:periods+series+shifter+own",
    "30:scenarios+sun+renewables",
    "30:periods+secure",
    "30:unequal+days+battery+held+steps+zones+renewables+loads",
    "30:groups+lines+secure+held+own",
    "30:groups+days+battery+zones+renewables+loads",
    # Feeders.
    "feeder:switches+generator+banks+loads",
    "feeder:switches+own+renewables+held+steps",
    "feeder:switches+storage+battery+sun+zones+series+shifter",
    "feeder:battery+sun+banks+loads",
    "feeder:storage+battery+generator+zones+loads+own+held",
    "feeder:plants+unequal+days+switches+lines+loads+own",
    "feeder:groups+switches+steps+own",
    "feeder:switches+secure",
    "feeder:secure",
    # 118 buses.
    "118:held+steps+zones+renewables+loads",
    "118:held+secure+series+compensator",
    "118:held+storage+sun",
    "118:unequal+days+groups",
]


class Study(NamedTuple):
    grid: Grid
    features: list[str]
    keys: Keys

    @property
    def weights(self) -> dict[str, float]:
        return dict.fromkeys(self.keys.get("terms", ()), 0.01) | self.grid.weights


def merged(first: Keys, second: Keys) -> Keys:
    both = [key for key in first.keys() & second.keys() if isinstance(first[key], dict)]
    nested = {key: merged(first[key], second[key]) for key in both if isinstance(second[key], dict)}
    return first | second | nested


def study_of(row: str) -> Study:
    name, listed = row.split(":")
    grid, features = GRIDS[name], listed.split("+")
    return Study(grid, features, reduce(merged, (FEATURES[f](grid) for f in features), grid.keys))
