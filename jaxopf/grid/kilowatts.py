"""Names and units in kW and kvar, as feeders are stated and printed. jaxopf works in MW."""

import numpy as np

from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid

KILO = 1000.0
KILO_UNITS = {"MW": "kW", "MVAr": "kvar", "MVA": "kVA", "MWh": "kWh"}
#: The usual feeders carry up to 30 MW, and the smallest transmission cases some 150.
_LARGEST_FEEDER_MW = 50

_KILO_SUFFIXES = {mega.lower(): kilo.lower() for mega, kilo in KILO_UNITS.items()}
_MEGA_SUFFIXES = {kilo: mega for mega, kilo in _KILO_SUFFIXES.items()}


def is_feeder(grid: Grid) -> bool:
    return are_feeder_loads(grid.bus[:, col.PD])


def are_feeder_loads(pd_mw: np.ndarray) -> bool:
    """Tell whether the total load is as small as a distribution feeder's.

    Loads alone tell, as a feeder with its ties closed is still one.
    """
    return bool(0 < np.abs(pd_mw).sum() < _LARGEST_FEEDER_MW)


def kilo_name(name: str) -> str:
    """Turn `pg_mw` into `pg_kw`. A name that is not a power's stays as it is."""
    return _with_suffix(name, _KILO_SUFFIXES)


def mega_name(name: str) -> str:
    """Undo `kilo_name`."""
    return _with_suffix(name, _MEGA_SUFFIXES)


def _with_suffix(name: str, suffixes: dict[str, str]) -> str:
    stem, _, suffix = name.rpartition("_")
    is_power = stem and suffix in suffixes and not stem.endswith("_per")
    return f"{stem}_{suffixes[suffix]}" if is_power else name
