"""The base class of every kind of control, and the ways in which papers number devices."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxopf.errors import InputError
from jaxopf.grid.tables import Grid
from jaxopf.grid.units import UnitRoles
from jaxopf.model.controls import FlowInput
from jaxopf.study.keys.spec import Spec

#: Stands for a slack's P among the positions of controls.
SLACK = -1
#: From the numbers in a name to the controls that it may mean, by position within their kind.
Numbering = dict[tuple[int, ...], list[int]]
#: By what a message calls each.
Numberings = dict[str, Numbering]


def numbering(pairs: Iterable[tuple[tuple[int, ...], int]]) -> Numbering:
    """Group (numbers, control) pairs into the controls that each tuple of numbers may mean."""
    controls_of = defaultdict(list)
    for numbers, control in dict.fromkeys(pairs):
        controls_of[numbers].append(control)
    return dict(controls_of)


def by_position(controls: Sequence[int], natural_key: np.ndarray) -> Numberings:
    """Number devices by position: a paper may count them as listed, or by rising bus or row."""
    rising = [controls[k] for k in np.argsort(natural_key, kind="stable")]
    return {
        way: numbering(((k,), control) for k, control in enumerate(order, 1))
        for way, order in (("position", controls), ("position in rising order", rising))
    }


def by_bus(numbers: np.ndarray) -> Numberings:
    by_number = numbering(((bus,), k) for k, bus in enumerate(numbers.tolist()))
    return {"bus": by_number, **by_position(range(len(numbers)), numbers)}


class Zone(NamedTuple):
    """A range in MW that a generator row must stay out of."""

    unit: int
    #: Its position among the kind's controls; None for a slack.
    device: int | None
    low: float
    high: float


#: Each kind's values in its own unit, by its key.
Values = Mapping[str, np.ndarray]


class Sites(NamedTuple):
    """What some controls, whose values are bus numbers or branch rows, may choose from."""

    #: Their positions in their kind. No two of them take the same site.
    controls: range
    numbers: np.ndarray
    #: For switches, [loops, sites]: whether a site lies on each of a basis of loops.
    loops: np.ndarray | None = None


class Placement(NamedTuple):
    """What a group of devices feeds, at sites that may be controls themselves."""

    flow_input: FlowInput
    #: The path of the group's keys, and the positions of its controls in their kind.
    place: str
    controls: range
    #: The kind that holds the sites. Unless they are fixed, the first one's position in that.
    site_key: str
    first_site: int | None
    #: Of the bus or branch table, for each site.
    rows: np.ndarray
    numbers: np.ndarray
    reactive_share: float | None = None
    cost: tuple[float, ...] | None = None
    #: The most that the sizes' magnitudes may add up to.
    total: float | None = None
    investment: tuple[float, ...] | None = None
    #: The output for each unit of size, in every period or in each, if that is not 1.
    share: float | tuple[float, ...] | None = None


class Shares(NamedTuple):
    """The least and the most that some of a kind's values may be, for each unit of another's."""

    controls: range
    #: The other kind, and the positions in it.
    key: str
    others: range
    least: float | np.ndarray
    most: float | np.ndarray


class Device(NamedTuple):
    """One placed device or open switch, for a result."""

    kind: str
    #: A bus number, or a branch row counted from 1.
    site: int
    is_at_bus: bool
    size: float = np.nan
    unit: str = ""
    #: What a generator injects.
    q_mvar: float = np.nan
    #: Only where it is free.
    power_factor: float | None = None
    energy_mwh: float | None = None
    #: Counted from 1, where its kind is stated as a list of groups.
    group: int | None = None


def spread(value: ArrayLike, count: int, shape: tuple[int, ...], place: str) -> np.ndarray:
    """Repeat a study's one value of this shape for so many devices, or take one for each."""
    array = np.array(value, float)
    if array.shape not in (shape, (count, *shape)):
        raise InputError(
            f"{place}: give one value for all, or one for each of the {count} devices."
        )
    return np.broadcast_to(array, (count, *shape))


@dataclass(frozen=True, eq=False)
class Kind(ABC):
    """The devices of one kind that a study controls. Values are in `unit`."""

    #: Its key in a result's `controls`.
    key: ClassVar[str]
    #: How its names start: jaxopf's own way first, then those that papers print.
    symbols: ClassVar[tuple[str, ...]]
    #: "MW", "MVAr", "p.u.", "deg", or "" for a pure number.
    unit: ClassVar[str]
    #: The `kind` of a violation of its range.
    limit_kind: ClassVar[str]
    #: What `listed` has one value for.
    listed_for: ClassVar[str]
    #: Where its steps are counted from.
    step_origin: ClassVar[float] = 0.0
    #: Whether a study with none of these leaves the kind out, and its key with it.
    is_optional: ClassVar[bool] = False
    #: Whether it is set anew in each period.
    is_timed: ClassVar[bool] = True

    #: Each device's row in its table of the grid.
    rows: np.ndarray
    #: The input of the power flow that it feeds, and there each device's bus or branch row.
    flow_input: FlowInput
    targets: np.ndarray

    @classmethod
    @abstractmethod
    def choose(cls, grid: Grid, spec: Spec, roles: UnitRoles) -> Self:
        """Take the devices that the study asks for, or refuse."""

    @abstractmethod
    def labels(self, grid: Grid) -> list[str]:
        """Return what follows the symbol in each device's name."""

    @abstractmethod
    def title(self, grid: Grid, device: int) -> str:
        """Name one control for use in a sentence."""

    @abstractmethod
    def numberings(self, grid: Grid) -> Numberings:
        """The ways in which a paper may number the devices; jaxopf's own first."""

    @abstractmethod
    def ranges(self, grid: Grid, spec: Spec) -> np.ndarray:
        """Return the study's limits as [devices, 2]. They may be infinite."""

    @abstractmethod
    def write(self, grid: Grid, values: Values) -> None:
        """Write its values into a grid, so that an ordinary power flow has their effect."""

    def box(self, grid: Grid, ranges: np.ndarray) -> np.ndarray:
        """Return the finite part of its ranges that a search draws from. It limits nothing else."""
        return ranges

    def sites(self, grid: Grid) -> list[Sites]:
        return []

    def placements(self) -> list[Placement]:
        return []

    def devices(self, values: Values) -> Iterator[Device]:
        yield from ()

    def fault(self, grid: Grid, values: np.ndarray) -> str:
        """Say why given values describe no grid at all, or return nothing."""
        return ""

    def steps(self, spec: Spec) -> np.ndarray:
        """Each device's step, or 0 if it is continuous."""
        return np.zeros(len(self))

    def shares(self) -> list[Shares]:
        return []

    def zones(self, grid: Grid, spec: Spec) -> Iterator[Zone]:
        yield from ()

    def notes(self, grid: Grid, spec: Spec) -> Iterator[str]:
        """Yield a note on whatever the study states about this kind but does not get."""
        yield from ()

    def export_remarks(self) -> Iterator[str]:
        """What a reader of the solved case must know."""
        yield from ()

    def in_solved_case(self, solved: Grid, values: np.ndarray) -> np.ndarray:
        """Return its values as solved, since a scenario may have made some of them results."""
        return values

    def listed(self, solved: Grid, values: np.ndarray) -> np.ndarray:
        """The values as a result's `controls` lists them."""
        return values

    def listed_size(self, grid: Grid) -> int:
        return len(self)

    def unlisted(self, grid: Grid, listed: np.ndarray) -> np.ndarray:
        """Undo `listed`. A list that fits no values raises InputError."""
        return listed

    def __len__(self) -> int:
        return len(self.rows)

    @classmethod
    def is_power(cls) -> bool:
        return cls.unit in ("MW", "MVAr")

    def scale(self, grid: Grid) -> float:
        """The factor from p.u. to `unit`."""
        return grid.base_mva if self.is_power() else 180 / np.pi if self.unit == "deg" else 1.0

    def names(self, grid: Grid, engineering_units: bool) -> list[str]:
        model_unit = "rad" if self.unit == "deg" else "pu"
        unit = self.unit.lower().replace(".", "") if engineering_units else model_unit
        suffix = f"_{unit}" if self.unit else ""
        return [f"{self.symbols[0]}_{label}{suffix}" for label in self.labels(grid)]

    def per_device(self, value: ArrayLike, shape: tuple[int, ...], place: str) -> np.ndarray:
        return spread(value, len(self), shape, place)

    def stated_steps(self, step: ArrayLike, section: str, key: str) -> np.ndarray:
        """Return each device's stated step, and refuse one that is given for no device."""
        if np.any(step) and not len(self):
            raise InputError(
                f"A step is given, but no {section} are controls. List them with --{section}."
            )
        return self.per_device(step, (), f"{section}.{key}")
