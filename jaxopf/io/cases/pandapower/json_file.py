"""Read pandapower's JSON files as data only.

pandapower's own loader imports and builds whatever a file names.
"""

from __future__ import annotations

import io
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy.interpolate import PchipInterpolator, interp1d

from jaxopf.errors import listing
from jaxopf.io.cases.pandapower.elements import using_pandapower

if TYPE_CHECKING:
    from pandapower.auxiliary import pandapowerNet


_KINDS = ("Characteristic", "SplineCharacteristic", "LogSplineCharacteristic")


@dataclass(frozen=True)
class StoredCharacteristic:
    """A curve that a file stores as a pandapower object, evaluated from its points alone.

    Read only when called, as most curves belong to controllers that are never run.
    """

    index: int
    #: The object's "class" and "state".
    stored: object

    def __call__(self, x: float) -> np.ndarray:
        stored = self.stored if isinstance(self.stored, Mapping) else {}
        kind, state = stored.get("class"), stored.get("state")
        if kind not in _KINDS or not isinstance(state, Mapping):
            raise ValueError(
                f"characteristic {self.index} is a {kind}, which is not read from a file. "
                "Pass the net itself from Python."
            )
        logarithmic = kind == "LogSplineCharacteristic"  # it stores the logarithms of its points
        points = [
            np.asarray(state[("_" if logarithmic else "") + f"{axis}_vals"], float) for axis in "xy"
        ]
        if kind == "Characteristic":
            return np.asarray(np.interp(x, points[0], points[1]))
        # Early files hold the interpolation's settings beside the points.
        settings = state.get("kwargs", state)
        if state.get("interpolator_kind") == "Pchip":
            curve = PchipInterpolator(*points, extrapolate=settings.get("extrapolate"))
        else:
            beyond = settings.get("fill_value", "extrapolate")
            curve = interp1d(
                *points,
                kind=settings.get("kind", "quadratic"),
                bounds_error=False,
                fill_value=tuple(beyond) if isinstance(beyond, list) else beyond,
            )
        return np.asarray(10 ** curve(np.log10(x)) if logarithmic else curve(x))


_REQUIRED_TABLES = ("bus", "line", "trafo", "load", "gen")
#: pandapower's format upgrade expects live objects in these, so they are attached after it.
_OBJECT_TABLES = ("controller", "characteristic")
#: pandapower hands every key of a table to pandas as an argument.
_TABLE_KEYS = {"orient", "dtype", "index_name", "index_names", "column_name", "column_names"}
_TABLE_KEYS |= {"is_multiindex", "is_multicolumn"}


def net_from_json(document: Mapping[str, object], path: Path) -> pandapowerNet:
    """Build a net from a JSON document, after replacing each stored object by inert data."""
    with using_pandapower(f"{path} is not a readable pandapower net"):
        from pandapower import from_json_string
        from pandas import read_json

        content = json.loads(_text(document["_object"]))
        content = {name: value for name, value in content.items() if not name.startswith("res_")}
        tables = {name: _table(value) for name, value in content.items() if _is_table(value)}
        if lost := [name for name in _REQUIRED_TABLES if name not in tables]:
            raise ValueError(f"it has no {listing(lost)} table")
        others = {name: value for name, value in content.items() if name not in tables}
        kept = json.loads(json.dumps(others), object_hook=_inert)
        kept |= {name: table for name, table in tables.items() if name not in _OBJECT_TABLES}
        safe = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": kept}
        net = from_json_string(json.dumps(safe), convert=True)
        for name in tables.keys() & _OBJECT_TABLES:
            rows, orient = io.StringIO(_text(tables[name]["_object"])), tables[name].get("orient")
            net[name] = read_json(rows, orient=orient, precise_float=True, convert_axes=False)
        if "characteristic" in tables:
            curves = net.characteristic
            curves["object"] = [StoredCharacteristic(*item) for item in curves["object"].items()]
        return net


def _text(value: object) -> str:
    """Return a nested value as JSON text.

    pandapower nests some JSON as it is, and some as a string.
    """
    return value if isinstance(value, str) else json.dumps(value)


def _is_table(value: object) -> bool:
    return isinstance(value, dict) and value.get("_class") == "DataFrame"


def _table(stored: Mapping[str, object]) -> dict[str, object]:
    """Rebuild a stored DataFrame's entry with only known keys, and no object in its cells."""
    layout = {key: stored[key] for key in _TABLE_KEYS & stored.keys()}
    return json.loads(json.dumps(layout), object_hook=_inert) | {
        "_module": "pandas.core.frame",
        "_class": "DataFrame",
        "_object": json.dumps(json.loads(_text(stored["_object"]), object_hook=_inert)),
    }


def _inert(item: dict[str, object]) -> object:
    """Replace a stored object: a number or sequence by its value, any other by its description."""
    if "_module" not in item:
        return item
    kind, state = str(item.get("_class")), item.get("_object")
    if item["_module"] in ("numpy", "builtins"):
        if kind.startswith("bool"):
            return state in (True, "true")
        if kind.startswith(("float", "int", "uint")) and isinstance(state, str):
            return float(state)
        return state
    if isinstance(state, str) and state.startswith("{"):
        state = json.loads(state, object_hook=_inert)
    return {"class": kind, "state": state}
