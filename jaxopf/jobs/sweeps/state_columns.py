"""The columns of a sweep's states: the tables of `solve`, with a column for each of their cells."""

from collections.abc import Sequence

import numpy as np

from jaxopf.answers import describe
from jaxopf.answers.tables import Columns
from jaxopf.engine.pipeline import Outcome
from jaxopf.grid.tables import Grid
from jaxopf.grid.titles import unit_labels
from jaxopf.jobs.sweeps.plan import Order
from jaxopf.study.definition import Study
from jaxopf.study.solved.grid import solved

#: Repeated from the results, so that the states can be filtered and joined on their own.
_KEYS = "scenario", "run", "feasible", "status"
#: For each table, the names of the columns. Without its number, a name is that of `solve`.
_NAMES = {
    "bus": (
        "pd_{}_mw",
        "qd_{}_mvar",
        "vm_{}_pu",
        "va_{}_deg",
        "price_{}_per_mw",
        "price_{}_per_mvar",
    ),
    "gen": ("pg_{}_mw", "qg_{}_mvar"),
    "branch": ("p_from_{}_mw", "q_from_{}_mvar", "p_to_{}_mw", "q_to_{}_mvar"),
}


def count(grid: Grid) -> int:
    return sum(len(_NAMES[table]) * len(labels) for table, labels in _labels(grid).items())


def _labels(grid: Grid) -> dict[str, Sequence[object]]:
    return {
        "bus": grid.bus_numbers.tolist(),
        "gen": unit_labels(grid),
        "branch": range(1, len(grid.branch) + 1),
    }


class States:
    """The states of a batch. A row holds only its loads until it is filled."""

    def __init__(self, grid: Grid, orders: Sequence[Order]) -> None:
        self._labels = _labels(grid)
        self._values = {
            (table, name): np.full((len(self._labels[table]), len(orders)), np.nan)
            for table, names in _NAMES.items()
            for name in names
        }
        active, reactive = np.array([scenario.load for scenario, _ in orders]).T
        self._values["bus", "pd_{}_mw"][:], self._values["bus", "qd_{}_mvar"][:] = active, reactive

    def fill(self, row: int, study: Study, outcome: Outcome) -> None:
        if not outcome.final.converged[0]:
            return
        tables = describe.solved_tables(study, solved(study, outcome.final), outcome)
        for (table, name), values in self._values.items():
            values[:, row] = tables[table].get(name.replace("_{}", ""), np.nan)

    def columns(self, results: Columns) -> Columns:
        return {key: results[key] for key in _KEYS} | {
            name.format(label): column
            for (table, name), values in self._values.items()
            for label, column in zip(self._labels[table], values, strict=True)
        }
