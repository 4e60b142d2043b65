"""What the layers of a study say about profiles, beyond what a `Spec` can hold."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from jaxopf.errors import InputError
from jaxopf.grid.kilowatts import KILO, mega_name
from jaxopf.io.files import beside
from jaxopf.io.tables.spreadsheet import Frame
from jaxopf.study.keys.periods import MAX_PERIODS, PROFILE_KEYS, PeriodKeys
from jaxopf.study.keys.schema import by_number

#: The keys that lead to a profile, such as ("generator", "2", "price").
Key = tuple[str, ...]
LABELS: Key = ("periods", "labels")
_BUS_LOADS = ("pd_mw", "qd_mvar")
_DEEPEST_KEY = 3


@dataclass(frozen=True)
class StatedProfiles:
    """The table of profiles that a study names, and how each profile's key was given."""

    table: Path | Frame | Mapping[object, object] | None = None
    #: The keys given beside the table or over it. Those of a study below give way to its columns.
    keys: frozenset[Key] = frozenset()
    #: Those given under `pd_kw` or `qd_kvar`. A column is converted only once it is read.
    in_kilo: frozenset[Key] = frozenset()
    label_column: str | None = None
    #: The index of each Series that may have times for one.
    times: Mapping[Key, list[object]] = field(default_factory=dict)

    def under(
        self, layer: Mapping[str, object], folder: Path, label: str
    ) -> tuple["StatedProfiles", dict[str, object]]:
        """Lay a study file or the options on top. Return the layer too, as the schema takes it."""
        layer, stated, in_kilo = dict(layer), self, set()
        if not isinstance(section := layer.get("periods"), Mapping | PeriodKeys | None):
            raise InputError(
                f"{label}: periods takes keys, as in periods.table for a file or a DataFrame, "
                "and periods.load for a list."
            )
        if isinstance(section, Mapping):
            periods = dict(section)
            if (table := periods.pop("table", None)) is not None:
                stated = replace(stated, table=_located(table, folder, label), keys=frozenset())
            if (labels := periods.get("labels")) is not None:
                column = labels if isinstance(labels, str) else None
                stated = replace(stated, label_column=column)
                periods["labels"] = _texts(labels) if column is None else []
            for key, loads in list(periods.items()):
                name = mega_name(str(key))
                if name != key and name in _BUS_LOADS and isinstance(loads, Mapping):
                    if name in periods:
                        raise InputError(
                            f"{label}: periods.{key} and {name} are the same key. Give one of them."
                        )
                    periods[name] = periods.pop(key)
                    in_kilo |= {("periods", name, str(bus)) for bus in loads}
            layer["periods"] = periods
        given = dict(_leaves(layer, ()))
        for key, value in given.items():
            if key[0] == "periods" or key[-1] in PROFILE_KEYS:
                _check_list(value, f"{label}: {'.'.join(key)}")
        columns = stated.table if isinstance(stated.table, Mapping) else {}
        of_table = dict(_leaves(columns, ("periods", "table")))
        times = {
            k: index for k, index in stated.times.items() if k not in given and k[1] != "table"
        }
        for key, value in (given | of_table).items():
            if getattr(getattr(value, "index", None), "inferred_type", "integer") != "integer":
                times[key] = list(value.index)
        return (
            replace(
                stated,
                keys=stated.keys | given.keys(),
                in_kilo=stated.in_kilo - given.keys() | in_kilo,
                times=times,
            ),
            layer,
        )

    def divisor(self, key: Key) -> float:
        return KILO if key in self.in_kilo else 1.0


def _located(table: object, folder: Path, label: str) -> Path | Frame | Mapping[object, object]:
    if isinstance(table, str | os.PathLike):
        return beside(folder, table)
    if not isinstance(table, Frame | Mapping):
        raise InputError(
            f"{label}: periods.table must be the path of a table, a DataFrame, or a dict of "
            f"columns, not {type(table).__name__}."
        )
    return table


def _check_list(values: Any, place: str) -> None:
    """Refuse a profile that is not one list, is too long, or has a value that is not finite.

    The schema would count from 0, and take seconds over millions of values.
    """
    if isinstance(values, Frame) or getattr(values, "ndim", 1) > 1:
        raise InputError(f"{place} must be one list, with a number for each period.")
    if isinstance(values, list | tuple) or getattr(values, "ndim", 0) == 1:
        if len(values) > MAX_PERIODS:
            raise InputError(
                f"{place} has {len(values):,} values, over the limit of {MAX_PERIODS:,} periods."
            )
        for period, value in enumerate(getattr(values, "tolist", lambda: values)(), 1):
            if value is None or (isinstance(value, float) and not math.isfinite(value)):
                raise InputError(f"{place} is {value} in period {period}; it must be a number.")


def _texts(labels: Any) -> object:
    """Return labels as text. What is no list is left for the validation to refuse."""
    is_list = hasattr(labels, "__len__") and getattr(labels, "ndim", 1) == 1
    return list(map(str, labels)) if is_list and not isinstance(labels, Mapping) else labels


def _leaves(table: Mapping[Any, object], above: Key) -> Iterator[tuple[Key, Any]]:
    """Yield each key under `periods`, `generator` and `place`, with its value."""
    for name, value in table.items():
        key = (*above, str(name))
        value = by_number(value) if key[0] == "place" else value
        if isinstance(value, Mapping) and len(key) < _DEEPEST_KEY + (key[0] == "place"):
            yield from _leaves(value, key)
        elif value is not None and key[0] in ("periods", "generator", "place"):
            yield key, value
