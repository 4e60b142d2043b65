"""A grid as MATPOWER tables, in the file's own row order and units."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from jaxopf.grid import columns as col


@dataclass(frozen=True, eq=False)
class Grid:
    """Float64 tables of 13 (bus), 21 (gen) and 13 (branch) columns. Treat them as read-only."""

    name: str
    base_mva: float
    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray
    gencost: np.ndarray | None = None
    bus_names: tuple[str, ...] | None = None
    #: One sentence for each kind of data in the source that jaxopf does not model.
    unmodelled: tuple[str, ...] = ()
    #: The file that it was read from.
    path: Path | None = None

    @cached_property
    def bus_numbers(self) -> np.ndarray:
        return self.bus[:, col.BUS_I].astype(np.int64)

    def bus_rows(self, numbers: np.ndarray) -> np.ndarray:
        """Return the bus table's rows for bus numbers that are known to exist."""
        order = np.argsort(self.bus_numbers)
        return order[np.searchsorted(self.bus_numbers[order], np.asarray(numbers, np.int64))]

    @cached_property
    def gen_bus(self) -> np.ndarray:
        return self.bus_rows(self.gen[:, col.GEN_BUS])

    @cached_property
    def from_bus(self) -> np.ndarray:
        return self.bus_rows(self.branch[:, col.F_BUS])

    @cached_property
    def to_bus(self) -> np.ndarray:
        return self.bus_rows(self.branch[:, col.T_BUS])

    @cached_property
    def bus_on(self) -> np.ndarray:
        return self.bus[:, col.BUS_TYPE] != col.ISOLATED

    @cached_property
    def gen_on(self) -> np.ndarray:
        return (self.gen[:, col.GEN_STATUS] > 0) & self.bus_on[self.gen_bus]

    @cached_property
    def branch_on(self) -> np.ndarray:
        connected = self.bus_on[self.from_bus] & self.bus_on[self.to_bus]
        return (self.branch[:, col.BR_STATUS] != 0) & connected

    @cached_property
    def tap_ratio(self) -> np.ndarray:
        """Turns ratio of every branch; the format writes 0 for a line."""
        return np.where(self.branch[:, col.TAP] == 0, 1.0, self.branch[:, col.TAP])

    @cached_property
    def branch_admittance(self) -> np.ndarray:
        """Complex [4, branches]: Yff, Yft, Ytf and Ytt in p.u., zero when out of service."""
        on, branch = self.branch_on, self.branch
        series = on / np.where(on, branch[:, col.BR_R] + 1j * branch[:, col.BR_X], 1.0)
        ytt = series + 0.5j * branch[:, col.BR_B] * on
        turn = self.tap_ratio * np.exp(1j * np.deg2rad(branch[:, col.SHIFT]))
        return np.stack([ytt / self.tap_ratio**2, -series / turn.conj(), -series / turn, ytt])

    @cached_property
    def shunt_admittance(self) -> np.ndarray:
        return (self.bus[:, col.GS] + 1j * self.bus[:, col.BS]) / self.base_mva
