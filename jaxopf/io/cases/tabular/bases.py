"""Convert a column to MATPOWER's unit for it, with the per-unit bases where they are needed."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxopf.errors import InputError
from jaxopf.grid.validate import PLAUSIBLE_PU
from jaxopf.io.cases.tabular.names import UNITS
from jaxopf.io.cases.tabular.table import Table


class Scaled(NamedTuple):
    """A table with the bases of its rows."""

    table: Table
    #: As the study states it.
    base_mva: float | None
    #: [rows], or NaN where that is not known.
    base_kv: np.ndarray
    #: The base of the grid that is made: the study's, if it has one.
    grid_mva: float = math.nan

    def get(self, quantity: str, default: ArrayLike = 0.0) -> np.ndarray:
        """Return a column in MW, MVAr, MVA, degrees or km; voltages and impedances in p.u."""
        table = self.table
        if quantity not in table:
            return np.broadcast_to(np.asarray(default, float), len(table)).copy()
        size = UNITS[quantity][table.unit(quantity)] if quantity in UNITS else 1.0
        is_per_unit = table.unit(quantity) == "pu" and quantity not in ("vm", "vmin", "vmax")
        if is_per_unit and self.base_mva is None:
            raise InputError(
                f"{table.source.label}: {table.title(quantity)} is in p.u., so give grid.base_mva."
            )
        return table.typed(quantity) * (self._size(quantity) if math.isnan(size) else size)

    def near_one(self, quantity: str, default: ArrayLike, what: str) -> np.ndarray:
        """Return voltages or ratios, in which 0 stands for the default."""
        values, (low, high) = self.get(quantity), PLAUSIBLE_PU
        self.table.refuse(
            (values != 0) & ((values < low) | (values > high)),
            f"{self.table.title(quantity)} is not {what} from {low} to {high} p.u. "
            "Check the columns' order and units.",
        )
        return np.where(values == 0, default, values)

    def _size(self, quantity: str) -> np.ndarray | float:
        """Return the conversion factor of a unit that depends on a base, such as ohms to p.u."""
        table, unit = self.table, self.table.unit(quantity)
        if unit == "pu":
            return self.grid_mva
        if np.isnan(self.base_kv).all():
            raise InputError(
                f"{table.source.label}: {table.title(quantity)} needs grid.base_kv, the voltage "
                "between lines."
            )
        table.refuse(
            np.isnan(self.base_kv),
            f"the ends differ in base_kv, so {table.title(quantity)} could be on either side. "
            "Give it in p.u.",
        )
        ohms = self.base_kv**2 / self.grid_mva
        unit, _, per = unit.partition("_per_")
        if per and "length" not in table:
            raise InputError(
                f"{table.source.label}: {table.title(quantity)} needs a column such as length_km."
            )
        length = self.get("length") / UNITS["length"][per] if per else 1
        sizes = {
            "ohm": length / ohms,
            "siemens": length * ohms,
            "us": 1e-6 * length * ohms,
            "kv": 1 / self.base_kv,
            "ka": math.sqrt(3) * self.base_kv,
            "amp": math.sqrt(3) * self.base_kv / 1000,
        }
        return sizes[unit]
