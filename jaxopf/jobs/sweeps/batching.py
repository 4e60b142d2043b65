"""How many rows make a file, and how many are solved together. Neither changes any row.

Many rows at once are solved and stored faster, but a kill loses all that is in hand.
"""

import numpy as np

from jaxopf.engine.settings import INTERIOR_POINT, Settings
from jaxopf.jobs.resumable.work import BatchRows
from jaxopf.jobs.sweeps import fixed_solution, row_columns
from jaxopf.jobs.sweeps.plan import Plan
from jaxopf.runtime.hardware import Hardware
from jaxopf.study.definition import Study

_FEWEST_ROWS_PER_CORE, _BULK_ROWS_PER_CORE, _ROWS_PER_GPU = 2, 64, 1024
#: Buses times topologies, up to which a row with no search is taken to be quick.
_MOST_QUICK_BUSES = 1000

_PARTS_WANTED, _FEWEST_PART_ROWS, _MOST_PART_ROWS, _MOST_BULKS_IN_A_PART = 16, 4, 64, 4
#: Rows that only check a fixed solution under other loads take less time than a small file does.
_FIXED_PARTS_WANTED, _MOST_FIXED_BULKS = 4, 32
#: Each column of a file costs as much as hundreds of its values, so wide states get long parts.
_COLUMNS_PER_QUICK_ROW, _COLUMNS_PER_SLOW_ROW = 4, 256


def _is_quick(study: Study, settings: Settings) -> bool:
    network = study.model.network
    return (
        not settings.generations
        and settings.refiner in (None, INTERIOR_POINT)
        and not {"step", "site"} & study.model.bands.keys()
        and network.work <= _MOST_QUICK_BUSES
    )


def part_rows(plan: Plan, states: bool) -> int:
    """Return the number of rows in each file.

    Small sweeps get small parts, and large ones fewer files. A Dask task is one part.
    """
    is_fixed = fixed_solution.suits(plan, states)
    rows = plan.rows // (_FIXED_PARTS_WANTED if is_fixed else _PARTS_WANTED)
    columns = row_columns.count(plan.study.grid) if states else 0
    if _is_quick(plan.study, plan.settings):
        bulks = np.clip(
            round(max(rows, columns / _COLUMNS_PER_QUICK_ROW) / _BULK_ROWS_PER_CORE),
            1,
            _MOST_FIXED_BULKS if is_fixed else _MOST_BULKS_IN_A_PART,
        )
        return int(bulks) * _BULK_ROWS_PER_CORE
    rows = max(rows, columns // _COLUMNS_PER_SLOW_ROW)
    return int(np.clip(rows, _FEWEST_PART_ROWS, _MOST_PART_ROWS))


def sweep_batch_rows(study: Study, settings: Settings, hardware: Hardware) -> BatchRows:
    devices = len(hardware.devices)
    fewest = devices * (_ROWS_PER_GPU if hardware.wide else _FEWEST_ROWS_PER_CORE)
    most = fewest if settings.generations else max(fewest, devices * _BULK_ROWS_PER_CORE)
    return BatchRows(fewest, most if _is_quick(study, settings) else fewest, most)
