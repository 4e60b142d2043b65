"""TOML and JSON documents, and the version that each of our own formats carries."""

import json
import math
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np

from jaxopf.errors import InputError
from jaxopf.io.files import MAX_FILE_BYTES, read_text

MAX_TOML_BYTES = 2**20
MAX_TOML_DEPTH = 8

#: The version that this release writes, for each format.
VERSIONS = dict.fromkeys(
    ("study", "result", "sweep", "pareto", "reproduction", "comparison", "headroom"), 1
)
#: A reader of version 1 would take such a result for one instant. Other results keep that version.
RESULT_WITH_PERIODS = 2
#: Likewise, it would look for one objective in such a comparison.
COMPARISON_OF_FRONTS = 2
_NEWEST = VERSIONS | {"result": RESULT_WITH_PERIODS, "comparison": COMPARISON_OF_FRONTS}


def read_toml(path: Path, parse_float: Callable[[str], object] = float) -> dict[str, object]:
    """Read a study or sweep file. Keys may have any letter case."""
    text = read_text(path, MAX_TOML_BYTES).replace("\xa0", " ")
    # tomllib takes quadratic time over a dotted key.
    if re.search(r"""(?:\.[ \t]*+[\w"'-]++[ \t]*+){100}""", text):
        raise InputError(f"{path}: a key is nested over the limit of {MAX_TOML_DEPTH} levels.")
    try:
        return _lower_keys(tomllib.loads(text, parse_float=parse_float), 0)
    except RecursionError:
        raise InputError(f"{path} is nested over the limit of {MAX_TOML_DEPTH} levels.") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def _lower_keys(table: Mapping[str, object], depth: int) -> dict[str, object]:
    lowered = {key.lower(): _with_lower_keys(item, depth + 1) for key, item in table.items()}
    if len(lowered) < len(table):
        raise ValueError("two keys differ only in letter case")
    return lowered


def _with_lower_keys(value: object, depth: int) -> object:
    if depth > MAX_TOML_DEPTH:
        raise RecursionError
    if isinstance(value, list):
        return [_with_lower_keys(item, depth + 1) for item in value]
    return _lower_keys(value, depth) if isinstance(value, dict) else value


def read_json(path: Path, limit: int = MAX_FILE_BYTES, **hooks: Any) -> dict[str, object]:
    try:
        document = json.loads(read_text(path, limit), **hooks)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be read.") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold one JSON object.")
    return document


@overload
def json_ready(value: Mapping[str, object]) -> dict[str, object]: ...
@overload
def json_ready(value: np.ndarray | Sequence[object]) -> list[object]: ...
@overload
def json_ready(value: object) -> object: ...
def json_ready(value: object) -> object:
    """Return JSON's own types, with null for a number that is not finite."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        if (finite := np.isfinite(value)).all():
            return value.tolist()
        values = value.astype(object)
        values[~finite] = None
        return values.tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(document: Mapping[str, object]) -> str:
    return json.dumps(document, allow_nan=False) + "\n"


def format_name(kind: str) -> str:
    return f"jaxopf-{kind}"


def check_version(version: object, kind: str, path: Path) -> None:
    """Refuse a format version that is invalid, or newer than this release reads.

    A version may be written as 1, 1.0 or "1".
    """
    whole = re.fullmatch(r"\s*([1-9][0-9]{0,8})(?:\.0*)?\s*", str(version))
    if not whole:
        raise InputError(
            f"{path}: version is {version!r:.20}, which is not a whole number from 1. It is the "
            f"version of the file's format, and this jaxopf writes {VERSIONS[kind]}."
        )
    if int(whole[1]) > _NEWEST[kind]:
        raise InputError(
            f"{path} has format version {whole[1]}, and this jaxopf reads up to "
            f"{_NEWEST[kind]}. Upgrade jaxopf to open it."
        )


def read_stored(path: Path, kind: str, keys: tuple[str, ...]) -> dict[str, object]:
    """Read a JSON document that jaxopf wrote, whatever its size."""
    document = read_json(path, limit=2**32)
    if document.get("format") != format_name(kind):
        raise InputError(f"{path} is not a jaxopf {kind} file.")
    check_version(document.get("version"), kind, path)
    if missing := [key for key in keys if key not in document]:
        raise InputError(f"{path} is damaged: it has no '{missing[0]}'.")
    return document
