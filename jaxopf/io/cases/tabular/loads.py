"""The loads of a bus table, or those that a branch table has for its receiving ends."""

import numpy as np

from jaxopf.errors import InputError
from jaxopf.io.cases.tabular.bases import Scaled
from jaxopf.io.cases.tabular.table import Table


def has_loads(table: Table) -> bool:
    return any(quantity in table for quantity in ("pd", "qd", "sd"))


def loads_of(scaled: Scaled, power_factor: float | None) -> np.ndarray:
    """Return [rows, 2] in MW and MVAr, from P and Q, or from P or S and a lagging power factor."""
    table = scaled.table
    given = [quantity for quantity in ("pd", "qd", "sd", "power_factor") if quantity in table]
    given += ["power_factor"] * (power_factor is not None)
    if given == ["pd", "qd"]:
        return np.column_stack([scaled.get("pd"), scaled.get("qd")])
    if given not in (["pd", "power_factor"], ["sd", "power_factor"]):
        raise InputError(
            f"{table.source.label}: the loads are given by {' and '.join(given)}. They need pd and "
            "qd, or else pd or sd with one power_factor, in a column or as grid.power_factor."
        )
    size, factor = scaled.get(given[0]), scaled.get("power_factor", power_factor or 1.0)
    factor[size == 0] = 1
    table.refuse((factor <= 0) | (factor > 1), "power_factor must be over 0, and at most 1.")
    apparent = size if "sd" in table else size / factor
    active = size * factor if "sd" in table else size
    return np.column_stack([active, apparent * np.sqrt(1 - factor**2)])
