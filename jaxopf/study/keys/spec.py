"""The schema of a study file: `Spec`, and the tables that have no module of their own."""

from typing import Annotated, Literal, TypeVar

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, Strict, Tag

from jaxopf.study.keys.controls import (
    CompensatorKeys,
    GeneratorKeys,
    PlaceKeys,
    SeriesKeys,
    ShifterKeys,
    ShuntKeys,
    StorageKeys,
    SwitchKeys,
    TapKeys,
)
from jaxopf.study.keys.loads import BusLoad, LoadKeys
from jaxopf.study.keys.periods import PeriodKeys, Profile, StorageUnit
from jaxopf.study.keys.schema import (
    GROUPS,
    BusNumber,
    NonNegative,
    Number,
    Polynomial,
    Positive,
    PositiveRange,
    Range,
    Row,
    Section,
)

MAX_SAMPLES = 100_000_000
MAX_POPULATION = 100_000
MAX_SWEEP_ROWS = 10_000_000
MAX_GENERATIONS = 10_000_000


def _share(value: object) -> object:
    if isinstance(value, int | float) and value > 1:
        raise ValueError("give a share, such as 0.05 for 5%")
    return value


def _none_if_so_named(value: object) -> object:
    return None if isinstance(value, str) and value == "none" else _share(value)


Deviation = Annotated[Number, Field(ge=0), BeforeValidator(_share)]
_Correlation = Annotated[Number, Field(ge=-1, le=1)]


class UncertaintyKeys(Section):
    """The keys of `[uncertainty]`: probabilistic power flow, and chance constraints by `risk`."""

    load_std: Deviation = 0.0
    load_correlation: _Correlation = 0.0
    renewable_correlation: _Correlation = 0.0
    #: A path or a DataFrame. Once that is read, a label that tells its content.
    table: object = None
    balance: Literal["slack", "pmax"] = "slack"
    samples: Annotated[int, Field(ge=2, le=MAX_SAMPLES)] = 10_000
    sampling: Literal["random", "lhs", "sobol"] = "random"
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    risk: Annotated[
        Annotated[Number, Field(gt=0, le=0.5)] | None, BeforeValidator(_none_if_so_named)
    ] = None
    joint: Annotated[bool, Strict()] = False


Population = Annotated[int, Field(ge=2, le=MAX_POPULATION)]


class Search(Section):
    algorithm: str = "rao3"
    population: Population = 50
    generations: Annotated[int, Field(ge=0, le=MAX_GENERATIONS)] = 150
    ranking: Literal["penalty", "feasibility", "epsilon"] = "penalty"
    draws: Literal["candidate", "shared"] = "candidate"


class Pareto(Section):
    terms: tuple[str, ...] = ()
    points: Annotated[int, Field(ge=3, le=2000)] = 100


class Limits(Section):
    load_vm_pu: PositiveRange | None = None
    gen_vm_pu: PositiveRange | None = None


class Penalty(Section):
    """Penalty factors C1 to C4, per p.u. squared. Left out, they follow the objective's scale."""

    p: NonNegative | None = None
    q: NonNegative | None = None
    v: NonNegative | None = None
    s: NonNegative | None = None


class Emission(Section):
    alpha: Number
    beta: Number
    gamma: Number
    omega: Number = 0.0
    mu: Number = 0.0


class Valve(Section):
    """The valve-point effect: a ripple of amplitude `d` and frequency `e` on a cost curve."""

    d: Number
    e: Positive


class Fuel(Section):
    up_to_mw: Number
    cost: Polynomial
    valve: Valve | None = None


class Renewable(Section):
    #: At 0 the unit is off.
    rating_mw: NonNegative
    #: In $/MWh: of the schedule, of what falls short of it, and of what is left unused.
    direct: Number
    reserve: NonNegative
    penalty: NonNegative


class Wind(Renewable):
    #: Of the speed's Weibull distribution. Speeds are in m/s.
    scale: Positive
    shape: Annotated[Number, Field(ge=1, le=20)] = 2.0
    cut_in: NonNegative = 3.0
    rated_speed: Positive = 16.0
    cut_out: Positive = 25.0


class Solar(Renewable):
    #: Of the logarithm of irradiance, in W/m^2.
    mu: Annotated[Number, Field(ge=-20, le=20)]
    sigma: Annotated[Number, Field(gt=0, le=5)]
    standard: Positive = 800.0
    knee: Positive = 120.0
    capped: Annotated[bool, Strict()] = False


class Generator(Section):
    #: For a row past the case's own, which adds a unit.
    bus: BusNumber | None = None
    #: One number fixes it.
    pg_mw: Range | Number | None = None
    qg_mvar: Range | None = None
    cost: Polynomial | None = None
    emission: Emission | Literal["none"] | None = None
    valve: Valve | None = None
    fuels: tuple[Fuel, ...] = ()
    zones_mw: tuple[Range, ...] = ()
    wind: Wind | None = None
    solar: Solar | None = None
    ramp_mw_per_hour: NonNegative | None = None
    #: Before the first period.
    initial_mw: Number | None = None
    #: A share of Pmax.
    available: Profile | None = None
    #: In $/MWh, in place of the cost's linear coefficient.
    price: Profile | None = None
    #: In samples: the error as a share of the schedule, and the weight in taking up an imbalance.
    pg_std: Deviation | None = None
    participation: NonNegative | None = None

    @property
    def renewable(self) -> Wind | Solar | None:
        return self.wind or self.solar

    @property
    def states_cost(self) -> bool:
        return bool(self.cost or self.fuels or self.renewable) or self.price is not None


_Keys = TypeVar("_Keys", bound=PlaceKeys)
#: One table, or a list of them.
_Groups = Annotated[
    Annotated[_Keys, Tag("one")] | Annotated[tuple[_Keys, ...], Tag(GROUPS)],
    Discriminator(lambda value: GROUPS if isinstance(value, list | tuple) else "one"),
]


class Place(Section):
    generator: _Groups[GeneratorKeys] | None = None
    compensator: _Groups[ShuntKeys] | None = None
    series: _Groups[SeriesKeys] | None = None
    shifter: _Groups[ShifterKeys] | None = None
    storage: _Groups[StorageKeys] | None = None

    def groups(self, *tables: str) -> dict[str, PlaceKeys]:
        """Return the groups that have devices, of some tables or of all, by their keys' path."""
        stated: dict[str, PlaceKeys] = {}
        for table in tables or type(self).model_fields:
            if isinstance(entry := getattr(self, table), tuple):
                stated |= {f"place.{table}.{number}": keys for number, keys in enumerate(entry, 1)}
            elif entry is not None:
                stated[f"place.{table}"] = entry
        return {place: keys for place, keys in stated.items() if keys.count != 0}


class Branch(Section):
    rate_mva: NonNegative | None = None
    angle_deg: Range | None = None


class Bus(BusLoad):
    vm_pu: PositiveRange | None = None
    load_std: Deviation | None = None


def _expand(values: object) -> object:
    """Turn "LO:HI:COUNT" into its evenly spaced values, and one number into a list."""
    if not isinstance(values, str):
        return [values] if isinstance(values, int | float) else values
    try:
        if ":" not in values:
            return [float(part) for part in values.split(",")]
        low, high, count = (
            kind(part) for kind, part in zip((float, float, int), values.split(":"), strict=True)
        )
    except ValueError:
        raise ValueError("write LO:HI:COUNT, such as 0.8:1.2:5, or a list of numbers") from None
    if not (1 <= count <= MAX_SWEEP_ROWS and -np.inf < low <= high < np.inf):
        raise ValueError(f"LO must not be above HI, and COUNT must be from 1 to {MAX_SWEEP_ROWS:,}")
    return np.linspace(low, high, count).round(12).tolist()


Levels = Annotated[tuple[NonNegative, ...], BeforeValidator(_expand)]


class Axes(Section):
    """The axes of a sweep, which covers their product."""

    load_scale: Levels = ()
    random_loads: Annotated[int, Field(ge=0, le=MAX_SWEEP_ROWS)] = 0
    load_spread: Annotated[Number, Field(ge=0, le=1)] = 0.1
    scenarios: str | None = None
    #: Row 0 stands for the intact grid.
    outages: tuple[Annotated[int, Field(ge=0, lt=2**31)], ...] | Literal["all"] = ()
    objectives: tuple[str, ...] = ()
    weights: dict[str, Levels] = Field(default_factory=dict)
    algorithms: tuple[str, ...] = ()
    populations: tuple[Population, ...] = ()
    runs: int = 1
    seed: int = 0


class Spec(Section):
    """All that a study states beyond its grid."""

    description: str = ""
    objective: str | None = None
    constraints: tuple[str, ...] = ()
    dispatch: Literal["free", "fixed"] = "free"
    hold_q_limits: Annotated[bool, Strict()] = False
    outages: tuple[Row, ...] = ()
    secure: tuple[Row, ...] | Literal["all"] = ()
    emergency_rating: Literal["a", "b", "c"] = "a"
    search: Search = Field(default_factory=Search)
    pareto: Pareto = Field(default_factory=Pareto)
    sweep: Axes = Field(default_factory=Axes)
    taps: TapKeys = Field(default_factory=TapKeys)
    compensators: CompensatorKeys = Field(default_factory=CompensatorKeys)
    place: Place = Field(default_factory=Place)
    switches: SwitchKeys = Field(default_factory=SwitchKeys)
    loads: LoadKeys = Field(default_factory=LoadKeys)
    periods: PeriodKeys | None = None
    storage: dict[Row, StorageUnit] = Field(default_factory=dict)
    uncertainty: UncertaintyKeys | None = None
    limits: Limits = Field(default_factory=Limits)
    penalty: Penalty = Field(default_factory=Penalty)
    generator: dict[Row, Generator] = Field(default_factory=dict)
    branch: dict[Row, Branch] = Field(default_factory=dict)
    bus: dict[BusNumber, Bus] = Field(default_factory=dict)

    def stated_keys(self, *keys: str) -> list[str]:
        """Name where buses and generators state any of these keys."""
        return [
            f"{table}.{number}.{key}"
            for table, rows in (("bus", self.bus), ("generator", self.generator))
            for number, entry in rows.items()
            for key in keys
            if getattr(entry, key, None) is not None
        ]
