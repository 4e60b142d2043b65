"""The types that study keys are made of, and their validation with one clear message."""

from collections.abc import Iterable, Mapping
from typing import Annotated, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, Strict, ValidationError

from jaxopf.errors import InputError, suggest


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


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


Schema = TypeVar("Schema", bound=Section)
Key = TypeVar("Key")


def merged(base: Mapping[Key, object], overlay: Mapping[str, object]) -> dict[str, object]:
    """Lay one study's tables over another's. Tables merge; other values replace."""
    result = {str(key): value for key, value in base.items()}
    for key, value in overlay.items():
        below = result.get(str(key))
        if isinstance(value, Mapping):
            value = merged(below if isinstance(below, Mapping) else {}, value)
        result[str(key)] = value
    return result


def given(options: Mapping[str, object]) -> dict[str, object]:
    """Drop the options that were left at None, and turn NumPy values into plain ones."""
    return {
        key: given(value)
        if isinstance(value, Mapping)
        else getattr(value, "tolist", lambda v=value: v)()
        for key, value in options.items()
        if value is not None
    }


def parsed(schema: type[Schema], values: Mapping[str, object], label: str) -> Schema:
    """Validate, and report the most telling fault in one message."""
    try:
        return schema.model_validate(values)
    except ValidationError as failure:
        # A misspelt key also shows as a missing one, and a union fails once for each member.
        error = min(
            failure.errors(),
            key=lambda e: (e["type"] != "extra_forbidden", e["type"].endswith("_type")),
        )
    is_unknown = error["type"] == "extra_forbidden"
    path, keys = _table_at(schema, error["loc"][: -1 if is_unknown else None])
    if is_unknown:
        key = str(error["loc"][-1])
        hint = suggest(key, keys, most=len(keys))
        raise InputError(f"{label}: unknown key '{'.'.join([*path, key])}'. {hint}")
    problem = error["msg"].removeprefix("Value error, ")
    found = "" if error["type"] == "missing" else f" (got {error['input']!r:.60})"
    raise InputError(f"{label}: {'.'.join(path)}: {problem[0].lower()}{problem[1:]}{found}.")


def _table_at(schema: type[Section], location: Iterable[int | str]) -> tuple[list[str], list[str]]:
    """Return a location without pydantic's names for a union's members, and its table's keys."""
    path, fields = [], schema.model_fields
    for part in map(str, location):
        if part in fields:
            tables = _sections(fields[part].annotation)
            fields = {key: field for table in tables for key, field in table.model_fields.items()}
        elif not part.lstrip("-").isdigit():
            continue
        path.append(part)
    return path, sorted(fields)


def _sections(annotation: object) -> list[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return [annotation]
    return [table for inner in get_args(annotation) for table in _sections(inner)]
