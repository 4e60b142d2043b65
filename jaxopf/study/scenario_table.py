"""A table of loads and availability, with a row for each scenario or sample."""

from typing import NamedTuple

import numpy as np


class Columns(NamedTuple):
    #: The bus or generator row that each column is for.
    rows: np.ndarray
    #: [the table's rows, columns]
    values: np.ndarray


class ScenarioTable(NamedTuple):
    labels: list[str]
    load_scale: np.ndarray
    pd_mw: Columns
    qd_mvar: Columns
    available: Columns
    #: They add up to 1.
    probability: np.ndarray | None = None

    def loads(self, base: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return [rows, buses, 2] in MW and MVAr, from the study's own [buses, 2].

        A bus given P alone keeps its power factor. A row's load_scale multiplies every bus.
        """
        load, buses = np.repeat(base[None], len(rows), 0), self.pd_mw.rows
        load[:, buses, 0] = given = self.pd_mw.values[rows]
        nominal = base[buses, 0]
        load[:, buses, 1] *= np.divide(given, nominal, out=np.ones(given.shape), where=nominal != 0)
        load[:, self.qd_mvar.rows, 1] = self.qd_mvar.values[rows]
        return np.asarray(load * self.load_scale[rows, None, None])
