"""Turn typed answers into JSON documents, and back.

A part's fields are its document's keys, in order. Their annotations say the rest:

- a `float`, alone or in an array, is null where it is not finite, and reads back as NaN;
- a field whose default is None has no key while it is None;
- an `Inline` part has its keys among those of its owner;
- a `Lazy` value is worked out only if its key is wanted.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cache, cached_property
from types import NoneType, UnionType
from typing import (
    Annotated,
    Any,
    Generic,
    NamedTuple,
    TypeVar,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np

from jaxopf.io.documents import json_ready

T = TypeVar("T")
Inline = Annotated[T, "inline"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Part:
    """Anything that is stored as a JSON object with known keys."""

    #: What it was read from, so that keys which another release added are written back.
    as_read: Mapping[str, object] | None = field(default=None, repr=False)


SomePart = TypeVar("SomePart", bound=Part)


class Lazy(Generic[T]):
    """A value that is costly on a large grid, and that most callers never read."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make

    @staticmethod
    def of(value: T) -> "Lazy[T]":
        return Lazy(lambda: value)

    @cached_property
    def value(self) -> T:
        return self._make()

    def __reduce__(self) -> tuple[object, ...]:
        # What makes the value may hold a user's function, which need not pickle.
        return Lazy.of, (self.value,)


class _Field(NamedTuple):
    name: str
    annotation: object
    inline: bool
    optional: bool


@cache
def _fields(kind: type) -> list[_Field]:
    bare, marked = get_type_hints(kind), get_type_hints(kind, include_extras=True)
    return [
        _Field(f.name, bare[f.name], get_origin(marked[f.name]) is Annotated, f.default is None)
        for f in fields(kind)
        if f.name != "as_read"
    ]


def to_document(part: Part, wanted: Callable[[str], bool] = lambda key: True) -> dict[str, object]:
    """Return JSON's own types, sharing nothing with the part."""
    known = {key: _encoded(value) for key, value in _entries(part) if wanted(key)}
    if part.as_read is None:
        return known
    as_read = ((key, value) for key, value in part.as_read.items() if wanted(key))
    return {key: None if key in known else json_ready(value) for key, value in as_read} | known


def _entries(part: Part) -> Iterator[tuple[str, object]]:
    """Yield a part's keys and values, with those of its inline parts among them."""
    kind: type = type(part)
    for name, _, inline, optional in _fields(kind):
        value = getattr(part, name)
        if value is None and optional:
            continue
        yield from _entries(value) if inline else [(name, value)]


def _encoded(value: object) -> object:
    if isinstance(value, Lazy):
        value = value.value
    if isinstance(value, Part):
        return to_document(value)
    if isinstance(value, list):
        return [_encoded(item) for item in value]
    if isinstance(value, dict) and isinstance(next(iter(value.values()), None), Part):
        return {key: _encoded(item) for key, item in value.items()}
    return json_ready(value)


def from_document(kind: type[SomePart], document: Mapping[str, object]) -> SomePart:
    """Decode a document as a part. Raise KeyError, TypeError or ValueError if it does not fit."""
    return kind(as_read=document, **_arguments(kind, document))


def _arguments(kind: type, document: Mapping[str, object]) -> dict[str, Any]:
    """Decode a document into the keyword arguments of a part's class."""
    arguments: dict[str, object] = {}
    for name, annotation, inline, optional in _fields(kind):
        if inline:
            inner = get_args(annotation)[0] if optional else annotation
            assert isinstance(inner, type)
            if not optional or any(member.name in document for member in _fields(inner)):
                arguments[name] = inner(**_arguments(inner, document))
        elif name in document or not optional:
            arguments[name] = _decoded(annotation, document[name], name)
    return arguments


def _decoded(annotation: object, value: object, key: str) -> object:
    """Convert a JSON value to the annotated type. `key` names it in an error."""
    kind, inner = get_origin(annotation) or annotation, get_args(annotation)
    if kind in (Union, UnionType):
        if value is None and NoneType in inner:
            return None
        fitting = (member for member in inner if (get_origin(member) or member) is type(value))
        return _decoded(next(fitting, inner[0]), value, key)
    if kind is Lazy:
        return Lazy.of(_decoded(inner[0], value, key))
    if kind is float and (value is None or isinstance(value, int)):
        return math.nan if value is None else value
    if kind is np.ndarray and isinstance(value, list):
        return _array(value)
    if kind is list and isinstance(value, list):
        return [_decoded(inner[0], item, key) for item in value]
    if kind is dict and isinstance(value, dict):
        return {name: _decoded(inner[1], item, name) for name, item in value.items()}
    assert isinstance(kind, type)
    if issubclass(kind, Part) and isinstance(value, dict):
        return from_document(kind, value)
    if not isinstance(value, kind):
        raise TypeError(f"'{key}' cannot be {value!r:.40}")
    return value


def _array(values: list[object]) -> np.ndarray:
    if values and isinstance(values[0], str):
        return np.array(values, object)
    array = np.array(values)
    return array if array.dtype.kind in "biuf" else np.array(values, float)
