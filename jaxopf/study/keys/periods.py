"""The keys of `[periods]` and `[storage]`."""

import math
from collections.abc import Iterator
from typing import Annotated

from pydantic import AfterValidator, Field

from jaxopf.study.keys.schema import BusNumber, NonNegative, Number, Range, Section

MAX_PERIODS = 20_000
#: One number for all periods, one for each, or the name of a column of `periods.table`.
Profile = Number | tuple[Number, ...] | str
#: In place of a profile to follow: the output is a control in each period.
FREE = "free"
#: Those outside `[periods]`, in which every key is one but for `table` and `labels`.
PROFILE_KEYS = ("available", "price", "follows")


def _within_one(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] < 0 or pair[1] > 1:
        raise ValueError("give shares of the capacity, from 0 to 1")
    return pair


_Share = Annotated[Number, Field(ge=0, le=1)]
_Efficiency = Annotated[Number, Field(gt=0, le=1)]


class PeriodKeys(Section):
    table: str | None = None
    hours: Profile | None = None
    probability: Profile | None = None
    load: Profile | None = None
    load_q: Profile | None = None
    labels: tuple[str, ...] = ()
    pd_mw: dict[BusNumber, Profile] = Field(default_factory=dict)
    qd_mvar: dict[BusNumber, Profile] = Field(default_factory=dict)


class StorageTraits(Section):
    charge_efficiency: _Efficiency = 1.0
    discharge_efficiency: _Efficiency = 1.0
    initial: _Share = 0.5
    final: _Share | None = None
    range: Annotated[Range, AfterValidator(_within_one)] = (0.0, 1.0)
    qg_mvar: Range | None = None


class StorageUnit(StorageTraits):
    bus: BusNumber
    power_mw: NonNegative
    energy_mwh: NonNegative

    @property
    def rate(self) -> float:
        """The share of its capacity that its full power is in an hour."""
        return self.power_mw / self.energy_mwh if self.energy_mwh else math.inf


def profiles_of(section: Section) -> Iterator[tuple[tuple[str, ...], Profile]]:
    """Yield every profile that a study states, with the keys that lead to it."""
    for key, value in section:
        inner = value if isinstance(value, dict) else {None: value}
        for row, own in inner.items():
            path = (key,) if row is None else (key, str(row))
            if isinstance(own, Section):
                yield from (((*path, *rest), found) for rest, found in profiles_of(own))
            elif _is_profile(section, key, own):
                yield path, own


def _is_profile(section: Section, key: str, value: object) -> bool:
    if value is None or (key == "follows" and value == FREE):
        return False
    if isinstance(section, PeriodKeys):
        return key not in ("table", "labels")
    return key in PROFILE_KEYS
