"""Someone's solution, in any of the forms that `check` takes, as a vector of controls in p.u."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxopf.errors import InputError, listing, suggest
from jaxopf.io.documents import check_version, read_json
from jaxopf.io.folders import MAIN_FILES
from jaxopf.io.spreadsheet import Numbers, read_rows, words
from jaxopf.problem.definition import Study
from jaxopf.problem.structure import unit_labels

_KEYS = ("pg_mw", "vg_pu", "tap", "shunt_mvar")


def read_controls(source: Any, study: Study) -> np.ndarray:
    label = "controls"
    if isinstance(source, str | os.PathLike):
        path = Path(source) / MAIN_FILES["result"] if Path(source).is_dir() else Path(source)
        if path.suffix.lower() != ".json":
            return _from_table(path, study)
        source, label = read_json(path), str(path)
        if source.get("format") == "jaxopf-result":
            check_version(source.get("version"), "result", path)
    if isinstance(source, Mapping):
        return _from_object(source.get("controls", source), study, label)
    x = _vector(source, sum(study.structure.counts), label, "control")
    return _finite(x, study, label)


def _vector(values: Any, size: int, place: str, each: str) -> np.ndarray:
    try:
        array = np.array(values, float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{place} must be a list of numbers.") from None
    if array.shape != (size,):
        raise InputError(
            f"{place} has {array.size} values but needs a list of {size}, one for each {each}."
        )
    return array


def _finite(x: np.ndarray, study: Study, label: str) -> np.ndarray:
    if not np.isfinite(x).all():
        names = np.array(study.structure.names(study.grid, True))[~np.isfinite(x)]
        raise InputError(f"{label}: {listing(names)} has no value. Give every control a number.")
    return x


def _from_object(controls: Any, study: Study, label: str) -> np.ndarray:
    grid, structure = study.grid, study.structure
    if not isinstance(controls, Mapping):
        raise InputError(f"{label}: the controls must be an object with {listing(_KEYS)}.")
    controls = {"_".join(words(key)): values for key, values in controls.items()}
    if unknown := [key for key in controls if key not in _KEYS]:
        raise InputError(f"{label}: unknown key '{unknown[0]}'. {suggest(unknown[0], _KEYS)}")
    sizes = len(grid.gen), len(grid.gen), *structure.counts[2:]
    owners = "generator row", "generator row", "controlled tap", "compensator"
    pg, vg, tap, shunt = (
        _vector(controls.get(key, []), size, f"{label}: {key}", each)
        for key, size, each in zip(_KEYS, sizes, owners, strict=True)
    )
    by_bus = np.zeros(len(grid.bus))
    by_bus[grid.gen_bus[grid.gen_on]] = vg[grid.gen_on]
    if (differs := grid.gen_on & (np.abs(by_bus[grid.gen_bus] - vg) > 1e-9)).any():
        buses = np.unique(grid.bus_numbers[grid.gen_bus[differs]])
        raise InputError(
            f"{label}: the units on bus {listing(buses)} differ in vg_pu; a bus has one voltage."
        )
    values = np.r_[pg[structure.pg_units], by_bus[structure.vg_buses], tap, shunt]
    return _finite(values / structure.engineering_scale(grid), study, label)


def _from_table(path: Path, study: Study) -> np.ndarray:
    grid, structure = study.grid, study.structure
    names, scale = structure.names(grid, True), structure.engineering_scale(grid)
    known = {words(name): (k, 1.0) for k, name in enumerate(structure.names(grid))}
    known |= {words(name): (k, scale[k]) for k, name in enumerate(names)}
    known |= {key[:-1]: place for key, place in known.items() if key[0] == "vg"}
    slacks = [unit_labels(grid)[row] for row in structure.slack_units]
    ignored = {words(f"pg_{label}_{unit}") for label in slacks for unit in ("mw", "pu")}

    rows = read_rows(path)
    first = next(
        (k for k, row in enumerate(rows) if any(words(c) in known for c in row.cells)), None
    )
    if first is None:
        raise InputError(
            f"{path} names no control of {study.name}. It needs rows of a name and a value, "
            f"with names such as {listing(names[:2] + names[-2:])}."
        )
    name_column = next(k for k, c in enumerate(rows[first].cells) if words(c) in known)
    headings = [
        words(c)
        for row in rows[:first]
        if "value" in map(str.lower, map(str, row.cells))
        for c in row.cells
    ]
    value_column = headings.index(("value",)) % len(rows[0].cells) if headings else name_column + 1
    if value_column >= len(rows[0].cells):
        raise InputError(
            f"{path}: each name needs its value beside it, after a comma, semicolon or tab."
        )
    numbers = Numbers(path, (row.cells[value_column] for row in rows[first:]))
    x = np.full(len(names), np.nan)
    for line, cells in rows[first:]:
        name = str(cells[name_column])
        if words(name) in ignored:
            continue
        if words(name) not in known:
            raise InputError(
                f"{path}, line {line}: unknown control {name!r:.40}. {suggest(name, names)}"
            )
        unheaded = [
            c for k, c in enumerate(cells) if k > value_column and not (headings and headings[k])
        ]
        if any(str(c)[:1].isdigit() for c in unheaded):
            raise InputError(
                f"{path}, line {line}: {name} has two values, or a decimal "
                "comma in a comma-separated file."
            )
        position, divisor = known[words(name)]
        if not np.isnan(x[position]):
            raise InputError(f"{path}, line {line}: {name} is given twice.")
        x[position] = numbers.read(cells[value_column], line, name) / divisor
    return _finite(x, study, str(path))
