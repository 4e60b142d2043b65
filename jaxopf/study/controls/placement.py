"""What all placed devices share. Each has a kind for its sites, and one for each of its sizes.

Devices come in groups, each with keys of its own. They are numbered through all groups of their
table, and a kind has the controls of those groups that need it, one after another.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self, TypeVar

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid.tables import Grid
from jaxopf.grid.units import UnitRoles
from jaxopf.model.controls import FlowInput
from jaxopf.study.controls.kind import (
    Device,
    Kind,
    Numberings,
    Placement,
    Shares,
    Sites,
    Values,
    numbering,
    spread,
)
from jaxopf.study.keys.controls import MAX_DEVICES, AtBuses, PlaceKeys
from jaxopf.study.keys.spec import Spec

_Keys = TypeVar("_Keys", bound=PlaceKeys)


@dataclass(frozen=True, eq=False)
class Group:
    """The devices of one `place` table."""

    #: The path of its keys, such as "place.generator.2".
    place: str
    keys: PlaceKeys
    #: The sites that they may have: as rows of the bus or branch table, and as users name them.
    rows: np.ndarray
    numbers: np.ndarray
    #: Their positions among all devices of the table, and among the controls of a kind.
    devices: range
    controls: range
    #: The first one's position among the controls of sites. None if the sites are fixed.
    first_site: int | None

    @property
    def number(self) -> int | None:
        last = self.place.rpartition(".")[2]
        return int(last) if last.isdigit() else None

    def keys_as(self, schema: type[_Keys]) -> _Keys:
        assert isinstance(self.keys, schema)
        return self.keys

    def stated(self, key: str, shape: tuple[int, ...] = (2,)) -> np.ndarray:
        """Return a key's value for each device."""
        return spread(getattr(self.keys, key), len(self.devices), shape, f"{self.place}.{key}")

    def sites_among(self, controls: np.ndarray | None) -> np.ndarray:
        """Return where its devices are, given all controls of sites."""
        if self.first_site is None or controls is None:
            return self.numbers
        return controls[self.first_site :][: len(self.devices)]


def groups_of(grid: Grid, spec: Spec, table: str) -> list[Group]:
    """Check the groups of one table, and number their devices."""
    groups, n_devices, n_sites = [], 0, 0
    for place, keys in spec.place.groups(table).items():
        if keys.count is None and not 0 < len(keys.listed or ()) <= MAX_DEVICES:
            raise InputError(
                f"{place}: give the count of devices, or list up to {MAX_DEVICES} sites that each "
                "have one."
            )
        keys.check(place)
        rows = keys.site_rows(grid, spec.taps, place)
        count = keys.count or len(rows)
        if count > len(rows):
            raise InputError(
                f"{place}: {count} devices need as many different sites, but there are {len(rows)}."
            )
        devices = range(n_devices, n_devices := n_devices + count)
        if n_devices > MAX_DEVICES:
            raise InputError(f"place.{table}: the groups have over {MAX_DEVICES} devices in all.")
        first_site = None if count == len(rows) else n_sites
        n_sites += 0 if first_site is None else count
        numbers = keys.numbers(grid, rows)
        groups.append(Group(place, keys, rows, numbers, devices, devices, first_site))
    return groups


@dataclass(frozen=True, eq=False)
class Numbered(Kind):
    """A kind whose devices have no fixed place, and so go by numbers. `rows` counts them from 0."""

    is_optional, is_timed = True, False
    #: What one of the controls is of, in a sentence.
    noun: ClassVar[str]

    def labels(self, grid: Grid) -> list[str]:
        return [str(row + 1) for row in self.rows.tolist()]

    def title(self, grid: Grid, device: int) -> str:
        return f"{self.noun} {self.rows[device] + 1}"

    def numberings(self, grid: Grid) -> Numberings:
        return {"position": numbering(((n + 1,), k) for k, n in enumerate(self.rows.tolist()))}


@dataclass(frozen=True, eq=False)
class OfPlaced(Numbered):
    """A kind of control that belongs to the devices of one `place` table."""

    #: The name of its table under `place`.
    table: ClassVar[str]

    #: Those that have controls of this kind, and all of the table.
    groups: tuple[Group, ...]
    all_groups: tuple[Group, ...]

    @classmethod
    def choose(cls, grid: Grid, spec: Spec, roles: UnitRoles) -> Self:
        every, groups, rows = groups_of(grid, spec, cls.table), [], list[int]()
        for group in filter(cls.is_wanted, every):
            groups.append(replace(group, controls=range(len(rows), len(rows) + len(group.devices))))
            rows += group.devices
        return cls(
            np.array(rows, int), FlowInput.PLACED, np.zeros(0, int), tuple(groups), tuple(every)
        )

    @classmethod
    def is_wanted(cls, group: Group) -> bool:
        return True

    def ranges(self, grid: Grid, spec: Spec) -> np.ndarray:
        return np.concatenate([self.group_ranges(group) for group in self.groups])

    @abstractmethod
    def group_ranges(self, group: Group) -> np.ndarray: ...


class SiteOf(OfPlaced):
    """The sites of placed devices, as bus numbers or branch rows.

    Fixed sites are no controls, but a result lists them, so that sites and sizes line up.
    """

    unit, limit_kind, listed_for = "", "site", "placed device"

    @classmethod
    def is_wanted(cls, group: Group) -> bool:
        return group.first_site is not None

    def group_ranges(self, group: Group) -> np.ndarray:
        ends = float(group.numbers.min()), float(group.numbers.max())
        return np.tile(ends, (len(group.devices), 1))

    def sites(self, grid: Grid) -> list[Sites]:
        return [Sites(group.controls, np.sort(group.numbers)) for group in self.groups]

    def write(self, grid: Grid, values: Values) -> None:
        """Write nothing: each size is written at its site."""

    def fault(self, grid: Grid, values: np.ndarray) -> str:
        for group in self.groups:
            sites = values[group.controls]
            if len(strange := sites[~np.isin(sites, group.numbers)]):
                named = listing(f"{number:g}" for number in strange)
                return f"{named} is not among the sites of {group.place}: {listing(group.numbers)}"
            if len(set(sites)) < len(sites):
                of_group = f" of {group.place}" if group.number else ""
                return f"two devices{of_group} have one site"
        return ""

    def listed(self, solved: Grid, values: np.ndarray) -> np.ndarray:
        return np.concatenate([group.sites_among(values) for group in self.all_groups])

    def listed_size(self, grid: Grid) -> int:
        return self.all_groups[-1].devices.stop

    def unlisted(self, grid: Grid, listed: np.ndarray) -> np.ndarray:
        for group in self.all_groups:
            if group.first_site is None and (listed[group.devices] != group.numbers).any():
                fixed = listing(group.numbers)
                raise InputError(f"{self.key}: the sites of {group.place} are fixed, at {fixed}.")
        return listed[self.rows]


class SizeOf(OfPlaced):
    """The sizes of placed devices, which feed the power flow at their sites."""

    limit_kind, listed_for = "size", "placed device"
    site_key: ClassVar[str]
    #: The key of its range in the table, and what a result calls a device.
    range_key: ClassVar[str]
    device_name: ClassVar[str]

    @abstractmethod
    def feeds(self, group: Group) -> FlowInput: ...

    def group_ranges(self, group: Group) -> np.ndarray:
        """Return the range of each size. Of a free output it is the most in either direction."""
        stated = group.stated(self.range_key)
        if not group.keys.is_free:
            return stated
        return np.abs(np.c_[np.clip(0, *stated.T), np.abs(stated).max(1)])

    def placements(self) -> list[Placement]:
        return [self.placement(group) for group in self.groups]

    def placement(self, group: Group) -> Placement:
        total, (low, high) = group.keys.total, self.group_ranges(group).T
        if total is not None and (least := np.abs(np.clip(0, low, high)).sum()) > total:
            raise InputError(
                f"{group.place}: the devices' smallest sizes add up to {least:g}, which is "
                f"over the total of {total:g}."
            )
        return self._at_sites(group)._replace(total=total, investment=group.keys.investment)

    def _at_sites(self, group: Group) -> Placement:
        """Say what a group feeds, and where. A size whose output is free feeds nothing itself."""
        share = 0.0 if group.keys.is_free else group.keys.follows_key
        assert not isinstance(share, str)
        sites = self.site_key, group.first_site, group.rows, group.numbers
        return Placement(self.feeds(group), group.place, group.controls, *sites, share=share)

    def site_numbers(self, group: Group, values: Values) -> np.ndarray:
        return group.sites_among(values.get(self.site_key)).round().astype(np.int64)

    def site_rows(self, group: Group, values: Values) -> np.ndarray:
        return group.rows[(self.site_numbers(group, values)[:, None] == group.numbers).argmax(1)]

    def by_group(self, values: Values) -> Iterator[tuple[Group, np.ndarray, np.ndarray]]:
        """Yield each group with its devices' table rows, and their values."""
        for group in self.groups:
            yield group, self.site_rows(group, values), values[self.key][..., group.controls]

    def devices(self, values: Values) -> Iterator[Device]:
        for group in self.groups:
            yield from self.group_devices(group, values)

    def group_devices(self, group: Group, values: Values) -> Iterator[Device]:
        at_bus, sizes = isinstance(group.keys, AtBuses), values[self.key][group.controls].tolist()
        for site, size in zip(self.site_numbers(group, values).tolist(), sizes, strict=True):
            yield Device(self.device_name, site, at_bus, size, self.unit, group=group.number)


class OutputOf(SizeOf):
    """A placed device's output in each period, up to its size.

    It feeds the grid in the size's place.
    """

    is_timed = True
    size_key: ClassVar[str]

    @classmethod
    def is_wanted(cls, group: Group) -> bool:
        return group.keys.is_free

    def group_ranges(self, group: Group) -> np.ndarray:
        low, high = group.stated(self.range_key).T
        return np.c_[low.clip(max=0), high.clip(min=0)]

    def shares(self) -> list[Shares]:
        return [
            Shares(group.controls, self.size_key, group.devices, *self.group_shares(group))
            for group in self.groups
        ]

    def group_shares(self, group: Group) -> tuple[float | np.ndarray, float | np.ndarray]:
        """The least and the most output for each unit of size."""
        low, high = group.stated(self.range_key).T
        return np.where(low < 0, -1.0, 0.0), np.where(high > 0, 1.0, 0.0)

    def placement(self, group: Group) -> Placement:
        return self._at_sites(group)._replace(share=None)

    def devices(self, values: Values) -> Iterator[Device]:
        yield from ()

    def export_remarks(self) -> Iterator[str]:
        yield from ()
