"""The schema of a study's `[grid]`."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, StrictInt

from jaxopf.errors import InputError, listing
from jaxopf.io.files import beside
from jaxopf.io.tables.spreadsheet import Frame
from jaxopf.study.keys.schema import BusNumber, Number, Positive, Row, Section, parsed

#: What a drafted study has where only its user knows the answer.
BLANK = "?"
Role = Literal["buses", "branches", "ties", "generators"]
ROLES: tuple[Role, ...] = ("buses", "branches", "ties", "generators")


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _unquoted(value: object) -> object:
    """Read text as a number. A blank may be filled in between its quotes."""
    if isinstance(value, str) and re.fullmatch(r"[0-9]{1,9}(\.[0-9]*)?", value):
        return float(value)
    return value


Filled = Annotated[Positive, BeforeValidator(_unquoted)]
Codes = Annotated[tuple[StrictInt | str, ...], BeforeValidator(_listed)]


class TableKeys(Section):
    file: str | None = None
    #: In place of a file: rows, an array or a DataFrame.
    data: object = None
    columns: tuple[str, ...] | None = None
    sheet: str | None = None
    variable: str | None = None
    #: What a MATLAB function is called with.
    argument: StrictInt | str | None = None


class BusTypes(Section):
    slack: Codes = ()
    pv: Codes = ()
    pq: Codes = ()


class GridKeys(Section):
    #: Between lines.
    base_kv: Annotated[Filled, Field(le=1500)] | None = None
    base_mva: Filled | None = None
    buses: TableKeys | None = None
    branches: TableKeys
    #: A table of further branches, which are open.
    ties: TableKeys | None = None
    #: Rows of `branches` that are open.
    open: tuple[Row, ...] | None = None
    generators: TableKeys | None = None
    bus_types: BusTypes | None = None
    slack: Annotated[tuple[BusNumber, ...], BeforeValidator(_listed)] = ()
    slack_vm_pu: Annotated[Number, Field(ge=0.5, le=1.5)] | None = None
    #: Of every load, where a table gives only its P or its apparent power.
    power_factor: Annotated[Filled, Field(le=1)] | None = None


class _Holder(Section):
    """Wraps the keys for validation, so that a message names each as `grid.KEY`."""

    grid: GridKeys


def located(keys: object, folder: Path, label: str) -> dict[str, object]:
    """Spell out a table that is given as just its file or its data, and find files in `folder`."""
    if not isinstance(keys, Mapping):
        raise InputError(f"{label}: grid must be a table, with keys such as buses and branches.")
    resolved = dict(keys)
    for role in ROLES:
        table = resolved.get(role)
        if isinstance(table, str | os.PathLike):
            table = {"file": table}
        elif isinstance(table, list | tuple | Frame):
            table = {"data": table}
        if not isinstance(table, Mapping):
            continue
        if isinstance(file := table.get("file"), str | os.PathLike) and file != BLANK:
            table = {**table, "file": str(beside(folder, file))}
        resolved[role] = table
    return resolved


def grid_keys(keys: Mapping[str, object], label: str) -> GridKeys:
    """Validate a `[grid]`, and refuse any blank that is left from a draft."""
    if blanks := list(_blanks(keys, "grid")):
        raise InputError(f"{label}: fill in each {BLANK} of {listing(blanks)}.")
    return parsed(_Holder, {"grid": keys}, label).grid


def _blanks(keys: Mapping[str, object], place: str) -> Iterator[str]:
    for key, value in keys.items():
        if isinstance(value, Mapping):
            yield from _blanks(value, f"{place}.{key}")
        elif (isinstance(value, str) and value == BLANK) or (
            key == "columns" and BLANK in str(value)
        ):
            yield f"{place}.{key}"
