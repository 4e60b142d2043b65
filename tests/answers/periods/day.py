"""One small study with periods. Its variations differ in data alone, and share one compile."""

from copy import deepcopy

import jaxopf
from tests.references import FOUR_BUS

_LOSSY = {"charge_efficiency": 0.95, "discharge_efficiency": 0.9, "initial": 0.5}


def keys(hours=(1, 0.5, 2, 1), price=(14, 10, 20, 16), **storage):
    return {
        "periods": {"load": [0.7, 0.8, 1, 0.9], "hours": hours, "labels": LABELS},
        "generator": {
            1: {"ramp_mw_per_hour": 40, "price": price},
            2: {"ramp_mw_per_hour": 20, "initial_mw": 45, "available": [1, 1, 0.6, 1]},
        },
        "storage": {1: {"bus": 3, "power_mw": 10, "energy_mwh": 30} | _LOSSY | storage},
        "place": {
            "generator": {"count": 1, "pg_mw": [0, 20], "follows": [0, 0.5, 1, 0.25]},
            "storage": {"count": 1, "power_mw": [0, 5], "hours": 2} | _LOSSY,
        },
    }


#: The first reads as a tap's name, and the second as a formula.
LABELS = ["T1", "=dawn", "noon", "dusk"]
_FEASIBLE = {
    "pg_mw": [[0, 50], [0, 55], [0, 60], [0, 60]],
    "vg_pu": [[1.05, 1.04]] * 4,
    "dg_bus": [3],
    "dg_mw": [12],
    "storage_mw": [[-6], [-4], [3], [0]],
    "storage_bus": [4],
    "storage_size_mw": [4],
    "placed_storage_mw": [[-2], [0], [1], [-1]],
}


def controls(**changes):
    return deepcopy(_FEASIBLE) | changes


def problem(**changes):
    return jaxopf.load(FOUR_BUS, **keys(**changes))
