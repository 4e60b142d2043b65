"""The keys of `[periods]` and `[storage]`."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from jaxopf.study.keys.schema import BusNumber, NonNegative, Number, Range, Section

MAX_PERIODS = 20_000
#: One number for all periods, one for each, or the name of a column of `periods.table`.
Profile = Number | tuple[Number, ...] | str
#: In place of a profile to follow: the output is a control in each period.
FREE = "free"
#: Those outside `[periods]`, in which every key is one but for those that follow.
PROFILE_KEYS = ("available", "price", "follows")
#: These say how `periods.table` is read. A loaded study has its numbers, and none of them.
TABLE_KEYS = ("table", "window", "units", "scale_to_peak")


def _within_one(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] < 0 or pair[1] > 1:
        raise ValueError("give shares of the capacity, from 0 to 1")
    return pair


def _texts(values: object) -> list[str]:
    """One value needs no list, and a date no quotes."""
    return list(map(str, values if isinstance(values, list | tuple) else [values]))


_Texts = Annotated[tuple[str, ...], BeforeValidator(_texts)]
_Share = Annotated[Number, Field(ge=0, le=1)]
_Efficiency = Annotated[Number, Field(gt=0, le=1)]


class PeriodKeys(Section):
    table: str | None = None
    #: The first and the last date to read.
    window: Annotated[_Texts, Field(max_length=2)] = ()
    #: By column, in place of what its heading says.
    units: dict[str, str] = Field(default_factory=dict)
    #: Columns that are divided by their largest value.
    scale_to_peak: _Texts = ()
    hours: Profile | None = None
    probability: Profile | None = None
    load: Profile | None = None
    load_q: Profile | None = None
    labels: tuple[str, ...] = ()
    #: Whether the case's own ramp columns limit the units. Left out, they do not, with a note.
    ramps: Literal["case", "none"] | None = None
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
        return key not in (*TABLE_KEYS, "labels", "ramps")
    return key in PROFILE_KEYS
