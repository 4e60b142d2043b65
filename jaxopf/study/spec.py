"""What a study says beyond its grid. These classes are the schema of a study file."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    Strict,
    ValidationError,
)

from jaxopf.errors import InputError, suggest

MAX_POPULATION = 100_000
MAX_SWEEP_ROWS = 10_000_000
MAX_GENERATIONS = 10_000_000


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] <= pair[1]:
        raise ValueError("the minimum is above the maximum")
    return pair


Number = Annotated[float, Strict()]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Row = Annotated[int, Field(ge=1, lt=2**31)]
BusNumber = Annotated[int, Field(ge=0, lt=2**53)]
Range = Annotated[tuple[Number, Number], AfterValidator(_ordered)]
PositiveRange = Annotated[tuple[Positive, Positive], AfterValidator(_ordered)]
Polynomial = Annotated[tuple[Number, ...], Field(min_length=1, max_length=20)]
Population = Annotated[int, Field(ge=2, le=MAX_POPULATION)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class Search(Section):
    algorithm: str = "rao3"
    population: Population = 50
    generations: Annotated[int, Field(ge=0, le=MAX_GENERATIONS)] = 150
    ranking: Literal["penalty", "feasibility"] = "penalty"
    draws: Literal["candidate", "shared"] = "candidate"


class Pareto(Section):
    terms: tuple[str, ...] = ()
    points: Annotated[int, Field(ge=3, le=2000)] = 100


class Taps(Section):
    branches: tuple[Row, ...] | Literal["all"] = ()
    ratio: PositiveRange | tuple[PositiveRange, ...] = (0.9, 1.1)
    step: NonNegative | tuple[NonNegative, ...] = 0.0


class Compensators(Section):
    buses: tuple[BusNumber, ...] = ()
    range_mvar: Range | tuple[Range, ...] | None = None
    step_mvar: NonNegative | tuple[NonNegative, ...] = 0.0
    model: Literal["susceptance", "injection"] = "susceptance"


class Limits(Section):
    load_vm_pu: PositiveRange | None = None
    gen_vm_pu: PositiveRange | None = None


class Penalty(Section):
    """C1 to C4, per p.u. squared. Left out, they follow the objective's scale."""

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
    d: Number
    e: Positive


class Fuel(Section):
    up_to_mw: Number
    cost: Polynomial
    valve: Valve | None = None


class Generator(Section):
    pg_mw: Range | None = None
    qg_mvar: Range | None = None
    cost: Polynomial | None = None
    emission: Emission | None = None
    valve: Valve | None = None
    fuels: tuple[Fuel, ...] = ()
    zones_mw: tuple[Range, ...] = ()


class Branch(Section):
    rate_mva: NonNegative | None = None
    angle_deg: Range | None = None


class Bus(Section):
    vm_pu: PositiveRange | None = None


def _expand(values: Any) -> Any:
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
    """A sweep covers the product of these."""

    load_scale: Levels = ()
    random_loads: Annotated[int, Field(ge=0, le=MAX_SWEEP_ROWS)] = 0
    load_spread: Annotated[Number, Field(ge=0, le=1)] = 0.1
    scenarios: str | None = None
    #: Row 0 stands for the intact grid.
    outages: tuple[Annotated[int, Field(ge=0, lt=2**31)], ...] | Literal["all"] = ()
    objectives: tuple[str, ...] = ()
    weights: dict[str, Levels] = {}
    algorithms: tuple[str, ...] = ()
    populations: tuple[Population, ...] = ()
    runs: int = 1
    seed: int = 0


class Spec(Section):
    description: str = ""
    objective: str | None = None
    constraints: tuple[str, ...] = ()
    outages: tuple[Row, ...] = ()
    secure: tuple[Row, ...] | Literal["all"] = ()
    emergency_rating: Literal["a", "b", "c"] = "a"
    search: Search = Field(default_factory=Search)
    pareto: Pareto = Field(default_factory=Pareto)
    sweep: Axes = Field(default_factory=Axes)
    taps: Taps = Field(default_factory=Taps)
    compensators: Compensators = Field(default_factory=Compensators)
    limits: Limits = Field(default_factory=Limits)
    penalty: Penalty = Field(default_factory=Penalty)
    generator: dict[Row, Generator] = {}
    branch: dict[Row, Branch] = {}
    bus: dict[BusNumber, Bus] = {}


Schema = TypeVar("Schema", bound=Section)


def merged(base: Mapping[Any, Any], overlay: Mapping[Any, Any]) -> dict[str, Any]:
    """Lay one study's tables over another's. Tables merge; other values replace."""
    result = {str(key): value for key, value in base.items()}
    for key, value in overlay.items():
        below = result.get(str(key))
        if isinstance(value, Mapping):
            value = merged(below if isinstance(below, Mapping) else {}, value)
        result[str(key)] = value
    return result


def given(options: Mapping[str, Any]) -> dict[str, Any]:
    """Drop the options that were left at None, and turn NumPy values into plain ones."""
    return {
        key: given(value)
        if isinstance(value, Mapping)
        else getattr(value, "tolist", lambda v=value: v)()
        for key, value in options.items()
        if value is not None
    }


def parsed(schema: type[Schema], values: Mapping[str, Any], label: str) -> Schema:
    """Validate, and report the most telling fault in one message."""
    try:
        return schema.model_validate(values)
    except ValidationError as failure:
        # A misspelt key also shows as a missing one, and a union fails once for each member.
        error = min(
            failure.errors(),
            key=lambda e: (e["type"] != "extra_forbidden", e["type"].endswith("_type")),
        )
    known = _keys(schema)
    path = [
        str(part)
        for part in error["loc"]
        if isinstance(part, int) or part in known or part.isdigit()
    ]
    if error["type"] == "extra_forbidden":
        key = str(error["loc"][-1])
        place = ".".join(map(str, error["loc"]))
        hint = suggest(key, sorted(known - {key}))
        raise InputError(f"{label}: unknown key '{place}'. {hint}")
    problem = error["msg"].removeprefix("Value error, ")
    found = "" if error["type"] == "missing" else f" (got {error['input']!r:.60})"
    raise InputError(f"{label}: {'.'.join(path)}: {problem[0].lower()}{problem[1:]}{found}.")


def _keys(schema: type[Section]) -> set[str]:
    document = schema.model_json_schema()
    tables = [document, *document.get("$defs", {}).values()]
    return {key for table in tables for key in table.get("properties", {})}
