"""What voltage-dependent loads draw, by the ZIP or the exponential model. On the host."""

from dataclasses import replace

import numpy as np

from jaxopf.grid import columns as col
from jaxopf.grid.tables import Dependence, Grid

LOAD = [col.PD, col.QD]


def dependence_of(parts: np.ndarray) -> Dependence | None:
    """Build the load model from [3, buses, 2] of impedance shares, current shares and exponents.

    It is None if every load is of constant power.
    """
    return Dependence(*parts) if parts.any() else None


def parts_of(grid: Grid) -> np.ndarray:
    """Undo `dependence_of`."""
    if (law := grid.dependence) is None:
        return np.zeros((3, len(grid.bus), 2))
    return np.stack([law.impedance, law.current, law.exponent])


def excess_load(grid: Grid, vm_pu: np.ndarray, order: int = 0) -> np.ndarray:
    """Return MW + j MVAr drawn beyond the nominal loads, or that derivative of it in log V."""
    if (law := grid.dependence) is None:
        return np.zeros(len(grid.bus), complex)
    v = np.where(grid.bus_on, vm_pu, 1.0)[:, None]
    terms = (law.impedance, 2.0), (law.current, 1.0), (1.0, law.exponent)
    share = sum(weight * (power**order * v**power - (order == 0)) for weight, power in terms)
    active, reactive = (share * (grid.bus[:, LOAD] if law.nominal is None else law.nominal)).T
    return np.asarray(active + 1j * reactive)


def with_loads_as_drawn(grid: Grid, vm_pu: np.ndarray) -> Grid:
    """Return the grid of constant loads that has the same flow at these voltages."""
    if grid.dependence is None:
        return grid
    bus, excess = grid.bus.copy(), excess_load(grid, vm_pu)
    bus[:, LOAD] += np.c_[excess.real, excess.imag]
    return replace(grid, bus=bus, dependence=None)
