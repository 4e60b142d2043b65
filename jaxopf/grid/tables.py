"""A grid as MATPOWER tables, in the file's own row order and units."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from jaxopf.grid import columns as col
from jaxopf.grid.source import Source


@dataclass(frozen=True, eq=False)
class ReactiveRules:
    """How pandapower's power flow treats Q, where MATPOWER's differs. It never limits a slack."""

    #: The net itself asks for Q limits to be enforced.
    enforced: bool
    #: [generators]: the unit injects its set Q, even where another holds the voltage.
    keeps_q: np.ndarray
    #: [generators] and [buses]: what enforcing limits does to set Q, before any flow is solved.
    qg_change_mvar: np.ndarray
    qd_change_mvar: np.ndarray


@dataclass(frozen=True, eq=False)
class Dependence:
    """The ZIP or exponential model of each bus's load.

    At a voltage V, a load draws 1 + z (V^2 - 1) + i (V - 1) + V^a - 1 times its nominal value. Each
    array is [buses, 2], for P and Q. A bus has either shares or exponents.
    """

    impedance: np.ndarray
    current: np.ndarray
    exponent: np.ndarray
    #: In MW and MVAr, once devices are subtracted from Pd and Qd. Until then it is those.
    nominal: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Grid:
    """A case, as float64 tables of 13 (bus), 21 (gen) and 13 (branch) columns.

    Treat them as read-only.
    """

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
    #: Names the place of a fault that only some jobs look for.
    source: Source = field(default_factory=lambda: Source("the case"))
    #: Complex [2, branches]: admittance at each end beyond the charging, as MW + j MVAr at 1 p.u.
    #: It carries iron losses, which MATPOWER's branch lacks. The from end's is behind the ratio.
    end_shunts: np.ndarray | None = None
    #: [branches, 2]: the file's own range of each ratio, or NaN.
    tap_range: np.ndarray | None = None
    #: [2, branches]: where the source rates currents, each end's limit as MVA at 1 p.u., or inf.
    current_limits: np.ndarray | None = None
    #: Branch rows whose impedance the source varies with the tap's position.
    tap_dependent: tuple[int, ...] = ()
    reactive_rules: ReactiveRules | None = None
    #: None if every load is of constant power.
    dependence: Dependence | None = None
    #: The numbers of the buses whose Pd and Qd are what is left after fixed generation.
    fixed_generation: tuple[int, ...] = ()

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
        yff = ytt = series + 0.5j * branch[:, col.BR_B] * on
        if self.end_shunts is not None:
            yff, ytt = ytt + self.end_shunts * on / self.base_mva
        turn = self.tap_ratio * np.exp(1j * np.deg2rad(branch[:, col.SHIFT]))
        return np.stack([yff / self.tap_ratio**2, -series / turn.conj(), -series / turn, ytt])

    @cached_property
    def shunt_admittance(self) -> np.ndarray:
        return (self.bus[:, col.GS] + 1j * self.bus[:, col.BS]) / self.base_mva

    def as_matpower(self) -> "Grid":
        """Return the same network in MATPOWER's terms, with branches' end shunts on their buses."""
        if self.end_shunts is None:
            return self
        bus, (near, far) = self.bus.copy(), self.end_shunts * self.branch_on
        np.add.at(bus[:, col.GS], self.from_bus, near.real / self.tap_ratio**2)
        np.add.at(bus[:, col.GS], self.to_bus, far.real)
        if near.imag.any():  # adding zeros would turn -0.0 into 0.0, which a sweep's digest sees
            np.add.at(bus[:, col.BS], self.from_bus, near.imag / self.tap_ratio**2)
        np.add.at(bus[:, col.BS], self.to_bus, far.imag)
        return replace(self, bus=bus, end_shunts=None)
