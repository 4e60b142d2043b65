"""The keys of `[periods]` and `[storage]`."""

from collections.abc import Iterable, Iterator
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from jaxopf.study.keys.schema import BusNumber, NonNegative, Number, Range, Section

MAX_PERIODS = 20_000
#: One number for all periods, one for each, or the name of a column of `periods.table`.
Profile = Number | tuple[Number, ...] | str
#: In place of a profile to follow: the output is a control in each period.
FREE = "free"
#: The profiles outside `[periods]`. Inside it, all keys are but those `_is_profile` leaves out.
PROFILE_KEYS = ("available", "price", "follows")
#: These say how `periods.table` is read. A loaded study has its numbers, and none of them.
TABLE_KEYS = ("table", "window", "units", "scale_to_peak")


def _within_one(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] < 0 or pair[1] > 1:
        raise ValueError("give shares of the capacity, from 0 to 1")
    return pair


def _texts(values: object) -> list[str]:
    """Turn one value or several into a list of texts.

    One value needs no list, and a date no quotes.
    """
    return list(map(str, values if isinstance(values, list | tuple) else [values]))


def day_names(days: Iterable[object]) -> list[str]:
    """Turn names or numbers into text. 1.0 is the same day as 1."""
    texts = (str(day).removesuffix(".0") if isinstance(day, float) else str(day) for day in days)
    return [text.strip() for text in texts]


def _named_days(value: object) -> object:
    return day_names(value) if isinstance(value, list | tuple) else value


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
    #: Neighbours with the same name are one day. Text alone names a column.
    day: Annotated[tuple[str, ...] | str | Number | None, BeforeValidator(_named_days)] = None
    #: How many times a period counts in the sums.
    weight: Profile | None = None
    load: Profile | None = None
    load_q: Profile | None = None
    labels: tuple[str, ...] = ()
    #: Whether the case's own ramp columns limit the units. Left out, they do not, with a note.
    ramps: Literal["case", "none"] | None = None
    pd_mw: dict[BusNumber, Profile] = Field(default_factory=dict)
    qd_mvar: dict[BusNumber, Profile] = Field(default_factory=dict)


class StorageTraits(Section):
    """What fixed and placed storage share: efficiencies, and limits on the state of charge."""

    charge_efficiency: _Efficiency = 1.0
    discharge_efficiency: _Efficiency = 1.0
    #: The share of the stored energy that is lost in an hour.
    standing_loss: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    initial: _Share = 0.5
    final: _Share | None = None
    range: Annotated[Range, AfterValidator(_within_one)] = (0.0, 1.0)
    qg_mvar: Range | None = None


class StorageUnit(StorageTraits):
    bus: BusNumber
    #: The rating in each direction that has none of its own.
    power_mw: NonNegative | None = None
    charge_mw: NonNegative | None = None
    discharge_mw: NonNegative | None = None
    energy_mwh: NonNegative

    @model_validator(mode="after")
    def _has_ratings(self) -> Self:
        if self.power_mw is None and None in (self.charge_mw, self.discharge_mw):
            raise ValueError("give power_mw, or both charge_mw and discharge_mw")
        return self

    @property
    def ratings_mw(self) -> tuple[float, float]:
        """The ratings for charge and for discharge."""
        charge, discharge = (
            (self.power_mw or 0.0) if rating is None else rating
            for rating in (self.charge_mw, self.discharge_mw)
        )
        return charge, discharge


def profiles_of(section: Section) -> Iterator[tuple[tuple[str, ...], Profile]]:
    """Yield every profile that a study states, with the keys that lead to it."""
    for key, value in section:
        inner = value if isinstance(value, dict) else {None: value}
        if isinstance(value, tuple) and any(isinstance(entry, Section) for entry in value[:1]):
            inner = dict(enumerate(value, 1))
        for row, entry in inner.items():
            path = (key,) if row is None else (key, str(row))
            if isinstance(entry, Section):
                yield from (((*path, *rest), profile) for rest, profile in profiles_of(entry))
            elif _is_profile(section, key, entry):
                yield path, entry


def _is_profile(section: Section, key: str, value: object) -> bool:
    if value is None or (key == "follows" and value == FREE):
        return False
    if isinstance(section, PeriodKeys):
        return key not in (*TABLE_KEYS, "labels", "day", "ramps")
    return key in PROFILE_KEYS
