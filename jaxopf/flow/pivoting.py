"""One power flow on the host with SciPy's pivoting LU: no compile, and no static pivot to fail."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxopf.grid import columns as col
from jaxopf.grid.loads import excess_load
from jaxopf.grid.tables import Grid
from jaxopf.grid.units import bus_total

_TOLERANCE_PU = 1e-8
_MAX_ITERATIONS = 30


class HostFlow(NamedTuple):
    voltage: np.ndarray
    #: Net injection at each bus, in p.u., with its load taken at the nominal value.
    power: np.ndarray
    converged: bool
    iterations: int


def _bus_matrix(grid: Grid, branch_terms: np.ndarray) -> sparse.csr_array:
    start, end = grid.from_bus, grid.to_bus
    places = np.r_[start, start, end, end], np.r_[start, end, start, end]
    return sparse.coo_array((branch_terms.ravel(), places), shape=(len(grid.bus),) * 2).tocsr()


def schedule(grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return injections, starting voltages, and the buses of unknown angle and magnitude.

    The bus types must be final: a running unit on each bus of type 2 or 3, a slack per island.
    """
    bus, kind = grid.bus, grid.bus[:, col.BUS_TYPE]
    active = bus_total(grid, grid.gen[:, col.PG]) - bus[:, col.PD]
    reactive = bus_total(grid, grid.gen[:, col.QG]) - bus[:, col.QD]
    magnitude = np.where(bus[:, col.VM] > 0, bus[:, col.VM], 1.0)
    regulating = grid.gen_on & (kind[grid.gen_bus] != col.PQ)
    magnitude[grid.gen_bus[regulating]] = grid.gen[
        regulating, col.VG
    ]  # the last unit of a bus wins
    return (
        (active + 1j * reactive) / grid.base_mva,
        magnitude * np.exp(1j * np.deg2rad(bus[:, col.VA])),
        np.flatnonzero((kind == col.PQ) | (kind == col.PV)),
        np.flatnonzero(kind == col.PQ),
    )


def newton(
    grid: Grid,
    scheduled: np.ndarray,
    start: np.ndarray,
    angles: np.ndarray,
    magnitudes: np.ndarray,
    tolerance: float = _TOLERANCE_PU,
) -> HostFlow:
    """Solve for the angles and magnitudes of the given bus rows; the rest stay as in `start`."""
    y = _bus_matrix(grid, grid.branch_admittance) + sparse.diags_array(grid.shunt_admittance)
    voltage = start.copy()
    with np.errstate(all="ignore"):
        for iteration in range(_MAX_ITERATIONS + 1):
            power = sent = rise = voltage * (y @ voltage).conj()
            if grid.dependence:
                excess, slope = (excess_load(grid, np.abs(voltage), order) for order in (0, 1))
                power, rise = sent + excess / grid.base_mva, sent + slope / grid.base_mva
            error = power - scheduled
            residual = np.r_[error.real[angles], error.imag[magnitudes]]
            worst = np.abs(residual).max(initial=0.0)
            if worst < tolerance or not worst < 1e12 or iteration == _MAX_ITERATIONS:
                break
            terms = sparse.diags_array(voltage) @ (y @ sparse.diags_array(voltage)).conj()
            by_angle = (1j * (sparse.diags_array(sent) - terms)).tocsc()[:, angles]
            by_magnitude = (sparse.diags_array(rise) + terms).tocsc()[:, magnitudes]
            columns = sparse.hstack([by_angle, by_magnitude], format="csr")
            jacobian = sparse.vstack([columns[angles].real, columns[magnitudes].imag], format="csc")
            try:
                step = splu(jacobian).solve(residual)
            except RuntimeError:  # singular
                break
            voltage[angles] *= np.exp(-1j * step[: len(angles)])
            voltage[magnitudes] *= 1 - step[len(angles) :]
    return HostFlow(voltage, power, bool(worst < _TOLERANCE_PU), iteration)


def dc_angles(
    grid: Grid, unknown: np.ndarray, scheduled: np.ndarray, given: np.ndarray
) -> np.ndarray:
    """Return the angles of a DC power flow; buses that are not unknown keep the given ones."""
    return _potentials(grid, unknown, scheduled, given, np.deg2rad(grid.branch[:, col.SHIFT]))


def unloaded_magnitudes(grid: Grid, unknown: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Return the magnitudes that the fixed ones and the ratios lead to, where no Q is drawn."""
    none = np.zeros(len(given))
    return np.exp(_potentials(grid, unknown, none, np.log(given), np.log(grid.tap_ratio)))


def _potentials(
    grid: Grid, unknown: np.ndarray, injected: np.ndarray, given: np.ndarray, drop: np.ndarray
) -> np.ndarray:
    """Solve a network whose branches carry |Y| times (the difference across them less `drop`)."""
    weight, size = np.abs(grid.branch_admittance[1]), len(grid.bus)
    matrix = _bus_matrix(grid, np.outer([1, -1, -1, 1], weight))
    potential = given.copy()
    potential[unknown] = 0
    excess = injected + np.bincount(grid.from_bus, weight * drop, size) - matrix @ potential
    excess -= np.bincount(grid.to_bus, weight * drop, size)
    if len(unknown):
        potential[unknown] = splu(matrix[unknown][:, unknown].tocsc()).solve(excess[unknown])
    return potential
