"""The keys of taps, compensators, switches and `[place]`."""

from abc import abstractmethod
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, Strict

from jaxopf.errors import InputError, listing
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.study.keys.periods import FREE, Profile, StorageTraits
from jaxopf.study.keys.rows import bus_rows, running_branches, table_rows
from jaxopf.study.keys.schema import (
    BusNumber,
    NonNegative,
    Number,
    Polynomial,
    Positive,
    PositiveRange,
    Range,
    Row,
    Section,
)

MAX_DEVICES = 100


class TapKeys(Section):
    branches: tuple[Row, ...] | Literal["all"] = ()
    ratio: PositiveRange | tuple[PositiveRange, ...] = (0.9, 1.1)
    step: NonNegative | tuple[NonNegative, ...] = 0.0

    def rows(self, grid: Grid) -> np.ndarray:
        if self.branches != "all":
            return table_rows(self.branches, grid.branch, "taps.branches")
        has_range = grid.tap_range is not None and ~np.isnan(grid.tap_range[:, 0])
        return np.flatnonzero(grid.branch_on & ((grid.branch[:, col.TAP] != 0) | has_range))


class CompensatorKeys(Section):
    buses: tuple[BusNumber, ...] = ()
    range_mvar: Range | tuple[Range, ...] | None = None
    step_mvar: NonNegative | tuple[NonNegative, ...] = 0.0
    model: Literal["susceptance", "injection"] = "susceptance"
    #: Whether each takes the place of its bus's fixed Bs, as in a script that overwrites it.
    replace: Annotated[bool, Strict()] = False


class SwitchKeys(Section):
    branches: tuple[Row, ...] | Literal["all"] = ()


class PlaceKeys(Section):
    """The keys that every table of `[place]` has."""

    #: Left out, each listed site has a device.
    count: Annotated[int, Field(ge=0, le=MAX_DEVICES)] | None = None
    total: NonNegative | None = None
    investment: Polynomial | None = None

    @property
    def follows_key(self) -> Profile | None:
        """The value of `follows`, or None, as only some devices have that key."""
        return getattr(self, "follows", None)

    @property
    def is_free(self) -> bool:
        """Whether its output is a control in each period."""
        return self.follows_key == FREE

    def check(self, place: str) -> None:
        """Refuse keys that contradict one another."""

    @abstractmethod
    def site_rows(self, grid: Grid, taps: TapKeys, place: str) -> np.ndarray: ...

    @abstractmethod
    def numbers(self, grid: Grid, rows: np.ndarray) -> np.ndarray: ...

    @property
    @abstractmethod
    def listed(self) -> tuple[int, ...] | None: ...


class AtBuses(PlaceKeys):
    buses: tuple[BusNumber, ...] | None = None

    @property
    def listed(self) -> tuple[int, ...] | None:
        return self.buses

    def site_rows(self, grid: Grid, taps: TapKeys, place: str) -> np.ndarray:
        if self.buses is not None:
            return bus_rows(grid, self.buses, f"{place}.buses")
        return np.setdiff1d(np.flatnonzero(grid.bus_on), grid.gen_bus[grid.gen_on])

    def numbers(self, grid: Grid, rows: np.ndarray) -> np.ndarray:
        return grid.bus_numbers[rows]


class OnBranches(PlaceKeys):
    branches: tuple[Row, ...] | None = None

    @property
    def listed(self) -> tuple[int, ...] | None:
        return self.branches

    def site_rows(self, grid: Grid, taps: TapKeys, place: str) -> np.ndarray:
        """Return the branch rows that may take a device.

        By default they are the lines: a branch with another ratio than 1, or with a tap, is none.
        """
        if self.branches is not None:
            return running_branches(grid, self.branches, f"{place}.branches")
        return np.setdiff1d(np.flatnonzero(grid.branch_on & (grid.tap_ratio == 1)), taps.rows(grid))

    def numbers(self, grid: Grid, rows: np.ndarray) -> np.ndarray:
        return rows + 1


#: A positive one supplies Q, and a negative one absorbs it.
PowerFactor = Annotated[Number, Field(ge=-1, le=1)]


def reactive_share(factor: float) -> float:
    """Return Q for each unit of P at a power factor."""
    return float(np.sqrt(1 - factor**2) / factor)


def power_factor(p: float, q: float) -> float:
    """Return the power factor of P and Q. It is negative where Q is absorbed."""
    return float(abs(p) / np.hypot(p, q) * (-1 if q < 0 else 1)) if p or q else 1.0


class GeneratorKeys(AtBuses):
    pg_mw: Range | tuple[Range, ...]
    qg_mvar: Range | tuple[Range, ...] | None = None
    power_factor: PowerFactor | tuple[PowerFactor, PowerFactor] | None = None
    cost: Polynomial | None = None
    follows: Profile | None = None

    def check(self, place: str) -> None:
        if self.power_factor is not None:
            self._check_power_factor(np.ravel(self.power_factor).tolist(), place)
        if self.is_free and self.has_free_q:
            raise InputError(
                f'{place}: follows = "free" takes a fixed power_factor, and no range of it or of '
                "qg_mvar."
            )

    def _check_power_factor(self, factors: list[float], place: str) -> None:
        if self.qg_mvar is not None:
            raise InputError(f"{place}: give power_factor or qg_mvar, not both.")
        if not any(factors):
            raise InputError(f"{place}.power_factor is 0. For Q alone, place a compensator.")
        if not all(factors) or sorted(factors) == [-1, 1]:
            raise InputError(
                f"{place}.power_factor: a range runs through 1, and cannot reach 0: [-0.9, 0.8] is "
                "from 0.9 absorbing to 0.8 supplying. For a Q that P does not limit, give qg_mvar "
                "instead."
            )
        if len(self.shares) > 1 and np.min(self.pg_mw, initial=0) < 0:
            raise InputError(f"{place}.power_factor: a range needs a pg_mw that is never negative.")

    @property
    def shares(self) -> tuple[float, ...]:
        """Q for each unit of P: nothing, that of a fixed power factor, or a least and a most."""
        factors = [] if self.power_factor is None else np.ravel(self.power_factor).tolist()
        return tuple(sorted(set(map(reactive_share, factors))))

    @property
    def fixed_share(self) -> float | None:
        return self.shares[0] if len(self.shares) == 1 else None

    @property
    def has_free_q(self) -> bool:
        return len(self.shares) > 1 or self.qg_mvar is not None


class ShuntKeys(AtBuses):
    range_mvar: Range | tuple[Range, ...]
    step_mvar: NonNegative | tuple[NonNegative, ...] = 0.0
    model: Literal["susceptance", "injection"] = "susceptance"
    follows: Profile | None = None


class SeriesKeys(OnBranches):
    compensation: Range | tuple[Range, ...]

    def check(self, place: str) -> None:
        if np.max(self.compensation, initial=0) >= 1:
            raise InputError(
                f"{place}.compensation is a share of the reactance, and must be under 1."
            )

    def site_rows(self, grid: Grid, taps: TapKeys, place: str) -> np.ndarray:
        rows = super().site_rows(grid, taps, place)
        reactance = grid.branch[rows, col.BR_X]
        if self.branches is not None and not reactance.all():
            raise InputError(
                f"{place}.branches: row {listing(rows[reactance == 0] + 1)} has no reactance."
            )
        return rows if self.branches is not None else rows[reactance > 0]


class ShifterKeys(OnBranches):
    shift_deg: Range | tuple[Range, ...]


class StorageKeys(AtBuses, StorageTraits):
    power_mw: Range | tuple[Range, ...]
    hours: Positive
    #: The most that it takes, for each unit of its size.
    charge_share: NonNegative = 1.0

    def check(self, place: str) -> None:
        if np.min(self.power_mw, initial=0) < 0:
            raise InputError(f"{place}.power_mw is a range of sizes, and cannot be negative.")

    @property
    def is_free(self) -> bool:
        return True
