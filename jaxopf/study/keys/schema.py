"""The types that study keys are made of, and their validation with one clear message."""

import warnings
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Annotated, Any, TypeVar, get_args

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, Strict, ValidationError

from jaxopf.errors import InputError, listing, suggest
from jaxopf.grid.kilowatts import KILO, mega_name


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
    """A table of a study file. It is frozen, and refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


Schema = TypeVar("Schema", bound=Section)
Key = TypeVar("Key")
#: Keys whose values are per MW or MVAr, though their names do not say so.
_PRICES = ("cost", "investment", "direct", "reserve", "penalty", "price")
#: A placed device's sizes. Their `total` is in the unit that they were stated in.
_SIZES = ("pg_mw", "range_mvar", "power_mw")
_TOTALS = {"total_mw": False, "total_mvar": False, "total_kw": True, "total_kvar": True}
#: Under this share of the largest size, a total cannot have been meant in the same unit.
_LEAST_TOTAL = 0.01
#: In the location of an error, this stands before a group's position in its list.
GROUPS = "groups"


class _FromKilo(list[object]):
    """Values that were stated in kW or kvar, which a study on top may need to know."""


def by_number(value: object) -> object:
    """Turn a list of tables into a table of them, counted from 1. Leave anything else as it is."""
    if isinstance(value, list | tuple) and value and all(isinstance(v, Mapping) for v in value):
        return {str(number): table for number, table in enumerate(value, 1)}
    return value


def merged(
    base: Mapping[Key, object], overlay: Mapping[str, object], place: str = ""
) -> dict[str, object]:
    """Lay one study's tables over another's. Tables merge; other values replace."""
    result = {str(key): value for key, value in base.items()}
    for key, value in overlay.items():
        below = result.get(str(key))
        if isinstance(value, Mapping) and place == "place." and _has_groups(below, value):
            value = _merged_groups(below, value, f"{place}{key}")
        elif isinstance(value, Mapping):
            value = merged(below if isinstance(below, Mapping) else {}, value, f"{place}{key}.")
        result[str(key)] = value
    return result


def _has_groups(below: object, overlay: Mapping[str, object]) -> bool:
    return by_number(below) is not below or any(str(key).isdigit() for key in overlay)


def _merged_groups(below: object, overlay: Mapping[str, object], place: str) -> list[object]:
    """Change or add groups by their numbers. Keys with no number are for the only group."""
    groups = by_number([below] if isinstance(below, Mapping) else below)
    groups = groups if isinstance(groups, Mapping) else {}
    if unnumbered := [key for key in overlay if not str(key).isdigit()]:
        if len(groups) != 1 or len(unnumbered) < len(overlay):
            raise InputError(
                f"{place} has groups, so {unnumbered[0]} needs the number of one, as in "
                f"{place}.1.{unnumbered[0]}. A list of tables replaces them all."
            )
        overlay = {"1": overlay}
    changed = merged(groups, overlay, f"{place}.")
    numbers = [str(number + 1) for number in range(len(changed))]
    if missing := [number for number in numbers if number not in changed]:
        raise InputError(f"{place} has no group {missing[0]}. Number the groups from 1, in turn.")
    return [changed[number] for number in numbers]


def given(options: Mapping[str, object]) -> dict[str, object]:
    """Drop the options that were left at None, and turn NumPy values into Python's own."""
    return {key: _as_builtin(value) for key, value in options.items() if value is not None}


def _as_builtin(value: Any) -> object:
    if isinstance(value, Mapping):
        return given(value)
    if by_number(value) is not value:
        return list(map(given, value))
    return value.tolist() if hasattr(value, "tolist") else value


def in_megawatts(
    schema: type[Section], values: Mapping[str, object], label: str, below: object = None
) -> dict[str, object]:
    """Restate keys such as `pg_kw` as the schema has them, before they are laid over `below`."""
    return _restated(values, [schema], f"{label}: ", below)


def _restated(
    values: Mapping[str, object], tables: list[type[Section]], place: str, base: object = None
) -> dict[str, object]:
    """Convert the kW and kvar keys of one table, and of those inside it, to MW and MVAr."""
    if (groups := by_number(base)) is not base and isinstance(groups, Mapping):
        base = {**groups["1"], **groups}  # the only group needs no number
    base = base if isinstance(base, Mapping) else {}
    fields = {key: field for table in tables for key, field in table.model_fields.items()}
    result, in_kilo = {}, ""
    for key, value in values.items():
        name, below = str(key), f"{place}{key}."
        stem, per, time = name.partition("_per_hour")
        if name not in fields and (mega_key := mega_name(stem) + per + time) in fields:
            if mega_key in values:
                raise InputError(
                    f"{place}{name} and {mega_key} are the same key. Give one of them."
                )
            key, value, in_kilo = mega_key, _thousandths(value), name
        elif name in fields or name.isdigit():  # a table of its own, or one row of these
            inner = _sections(fields[name].annotation) if name in fields else tables
            if isinstance(value, Mapping):
                value = _restated(value, inner, below, base.get(name))
            elif isinstance(value, list | tuple):
                value = [_restated(v, inner, below) if isinstance(v, Mapping) else v for v in value]
        result[key] = value
    if "total" in fields:
        _restate_total(result, base, place)
    if in_kilo and (prices := [key for key in _PRICES if key in values]):
        warnings.warn(
            f"{place}{in_kilo} is read in its own unit, but prices ({listing(prices)}) are still "
            "per MW or MVAr. A price per kW or kvar must be multiplied by 1000.",
            stacklevel=2,
        )
    return result


def _restate_total(keys: dict[str, object], base: Mapping[str, object], place: str) -> None:
    """Restate a placed group's total as `total`, in MW or MVAr.

    `total_kw` names its unit. A bare `total` has that of the sizes, in this study or below.
    """
    given = [key for key in ("total", *_TOTALS) if key in keys]
    if len(given) > 1:
        raise InputError(f"{place}{given[0]} and {given[1]} are the same key. Give one of them.")
    if not given:
        return
    total, states_sizes = keys.pop(given[0]), any(size in keys for size in _SIZES)
    sizes = next((layer[size] for layer in (keys, base) for size in _SIZES if size in layer), None)
    in_kilo = _TOTALS.get(given[0], isinstance(sizes, _FromKilo))
    if in_kilo and given == ["total"] and not states_sizes and isinstance(total, float | int):
        bounds = np.ravel(np.array(sizes, object))
        largest = max((abs(bound) for bound in bounds if isinstance(bound, float)), default=0)
        if 0 < total < _LEAST_TOTAL * KILO * largest:
            in_kilo = False
            warnings.warn(
                f"{place}total is read in MW or MVAr, though the sizes below are in kW or kvar: "
                f"{total:g} of those is next to nothing. Write total_kw or total_mw to be sure.",
                stacklevel=2,
            )
    keys["total"] = _thousandths(total) if in_kilo else total


def _thousandths(value: object) -> object:
    """Divide a number, or each of a list, by 1000.

    What is no number is left for the validation to refuse.
    """
    if isinstance(value, list | tuple):
        return _FromKilo(map(_thousandths, value))
    if isinstance(value, bool) or not isinstance(value, float | int) or abs(value) > 1e300:
        return value
    return value / KILO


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
    if table := _without_numbers(schema, error, path):
        raise InputError(
            f"{label}: each entry of {table} goes under a number, as in [{table}.1]. In Python "
            "that is a dict, such as {1: ...}."
        )
    problem = error["msg"].removeprefix("Value error, ")
    got = "" if error["type"] == "missing" else f" (got {error['input']!r:.60})"
    raise InputError(f"{label}: {'.'.join(path)}: {problem[0].lower()}{problem[1:]}{got}.")


def _without_numbers(schema: type[Section], error: Mapping[str, Any], path: list[str]) -> str:
    """Name the table that was written as [storage] or [[storage]], where [storage.1] is wanted."""
    location, value = error["loc"], error["input"]
    if error["type"] == "int_parsing" and location[-1] == "[key]":
        return ".".join(map(str, location[:-2]))
    is_array = isinstance(value, list) and all(isinstance(entry, Mapping) for entry in value)
    if error["type"] != "dict_type" or not is_array:
        return ""
    tables, annotation = [schema], None
    for part in (part for part in path if not part.isdigit()):
        annotation = next(t.model_fields[part] for t in tables if part in t.model_fields).annotation
        tables = _sections(annotation)
    return "" if get_args(annotation)[:1] == (str,) else ".".join(path)


def _table_at(schema: type[Section], location: Iterable[int | str]) -> tuple[list[str], list[str]]:
    """Return a location without pydantic's names for a union's members, and its table's keys."""
    path, fields = [], schema.model_fields
    for before, part in pairwise(["", *map(str, location)]):
        if before == GROUPS and part.isdigit():
            part = str(int(part) + 1)
        elif part in fields:
            tables = _sections(fields[part].annotation)
            fields = {key: field for table in tables for key, field in table.model_fields.items()}
        elif not part.lstrip("-").isdigit():
            continue
        path.append(part)
    return path, sorted(fields)


def _sections(annotation: object) -> list[type[Section]]:
    """Return the table classes that occur anywhere in a type annotation."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return [annotation]
    return [table for inner in get_args(annotation) for table in _sections(inner)]
