"""Studies with ramps and storage whose optima IPOPT has found, for tests and benchmarks."""

from pathlib import Path
from typing import NamedTuple

import jaxopf
from tests import oracle
from tests.references import MATPOWER, PGLIB

FIVE_HOURS = (1, 0.9, 0.8, 0.95, 1)
#: Made up.
DAY = (
    *(0.66, 0.62, 0.60, 0.59, 0.60, 0.65, 0.74, 0.84, 0.90, 0.92, 0.93, 0.92),
    *(0.90, 0.89, 0.88, 0.89, 0.93, 0.98, 1.00, 0.98, 0.93, 0.86, 0.78, 0.70),
)
LOSSY = {"charge_efficiency": 0.95, "discharge_efficiency": 0.9}


class Schedule(NamedTuple):
    case: Path
    load: tuple[float, ...]
    #: A share of each unit's Pmax in an hour.
    ramp: float | None = None
    #: The bus and MW of each battery, which holds four hours.
    batteries: tuple[tuple[int, float], ...] = ()
    cost: float | None = None
    #: For typical days: the factor on the load of each, and its weight.
    days: tuple[tuple[float, float], ...] = ()

    @property
    def stores(self):
        return [
            {"bus": bus, "power_mw": power, "energy_mwh": 4 * power, **LOSSY}
            for bus, power in self.batteries
        ]

    @property
    def keys(self):
        pmax = oracle.read_plain_case(self.case)["gen"][:, 8] if self.ramp else ()
        units = {row: {"ramp_mw_per_hour": self.ramp * abs(p)} for row, p in enumerate(pmax, 1)}
        storage = dict(enumerate(self.stores, 1))
        periods = {"load": self.load}
        if self.days:
            rows = [(day, f * s, w) for day, (f, w) in enumerate(self.days) for s in self.load]
            periods = dict(zip(("day", "load", "weight"), zip(*rows, strict=True), strict=True))
        return {"periods": periods, "generator": units, "storage": storage}

    def problem(self):
        return jaxopf.load(self.case, **self.keys)


_THIRTY, _FIVE_STORES = PGLIB / "pglib_opf_case30_as.m", (11, 45, 60, 78, 95)
SCHEDULES = {
    "3": Schedule(PGLIB / "pglib_opf_case3_lmbd.m", FIVE_HOURS, 0.1, (), 25_384.370),
    "5": Schedule(PGLIB / "pglib_opf_case5_pjm.m", FIVE_HOURS, 0.1, (), 78_491.043),
    "30": Schedule(_THIRTY, DAY, None, (), 15_112.1765),
    "30, ramps": Schedule(_THIRTY, DAY, 0.07, (), 15_117.7795),
    "30, storage": Schedule(_THIRTY, DAY, 0.07, ((5, 15), (30, 3)), 15_107.3218),
    "118": Schedule(
        MATPOWER / "case118.m", DAY, 0.1, tuple((bus, 100) for bus in _FIVE_STORES), 2_417_472.02
    ),
}
#: Its cost is the weighted sum of the three days, each solved apart.
TYPICAL_DAYS = SCHEDULES["30, storage"]._replace(
    days=((1, 90), (0.8, 183), (0.9, 92)), cost=4_689_828.92
)
