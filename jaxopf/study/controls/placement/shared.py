"""What all placed devices share. Each has a kind for its sites, and one for each of its sizes."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid.tables import Grid
from jaxopf.grid.units import UnitRoles
from jaxopf.model.controls import Port
from jaxopf.study.controls.kind import Device, Kind, Placement, Shares, Sites, Values
from jaxopf.study.controls.numbering import Numberings, numbering
from jaxopf.study.keys.placement import (
    MAX_DEVICES,
    AtBuses,
    PlaceKeys,
)
from jaxopf.study.keys.spec import Spec


@dataclass(frozen=True, eq=False)
class Numbered(Kind):
    """Devices that have no fixed place, and so go by their numbers from 1."""

    is_optional, is_timed = True, False
    #: What one of the controls is of, in a sentence.
    noun: ClassVar[str]

    def labels(self, grid: Grid) -> list[str]:
        return [str(k + 1) for k in range(len(self))]

    def title(self, grid: Grid, device: int) -> str:
        return f"{self.noun} {device + 1}"

    def numberings(self, grid: Grid) -> Numberings:
        return {"position": numbering(((k + 1,), k) for k in range(len(self)))}


@dataclass(frozen=True, eq=False)
class OfPlaced(Numbered):
    """`targets` are the table rows of the sites."""

    #: The name of its table under `place`.
    table: ClassVar[str]

    keys: PlaceKeys | None
    numbers: np.ndarray

    @classmethod
    def choose(cls, grid: Grid, spec: Spec, roles: UnitRoles) -> Self:
        keys, place, none = getattr(spec.place, cls.table), f"place.{cls.table}", np.zeros(0, int)
        if keys is None or keys.count == 0:
            return cls(none, Port.PLACED, none, None, none)
        if keys.count is None and not 0 < len(keys.listed or ()) <= MAX_DEVICES:
            raise InputError(
                f"{place}: give the count of devices, or list up to {MAX_DEVICES} sites that each "
                "have one."
            )
        rows = keys.site_rows(grid, spec.taps, place)
        count = keys.count or len(rows)
        if count > len(rows):
            raise InputError(
                f"{place}: {count} devices need as many different sites, but there are {len(rows)}."
            )
        own = count * cls.is_wanted(keys, sites_are_fixed=count == len(rows))
        return cls(np.arange(own), Port.PLACED, rows, keys, keys.numbers(grid, rows))

    @classmethod
    def is_wanted(cls, keys: PlaceKeys, sites_are_fixed: bool) -> bool:
        return True


class SiteOf(OfPlaced):
    unit, limit_kind, listed_for = "", "site", "placed device"

    @classmethod
    def is_wanted(cls, keys: PlaceKeys, sites_are_fixed: bool) -> bool:
        return not sites_are_fixed

    def ranges(self, grid: Grid, spec: Spec) -> np.ndarray:
        return np.tile([self.numbers.min(), self.numbers.max()], (len(self), 1)).astype(float)

    def sites(self, grid: Grid) -> Sites:
        return Sites(np.sort(self.numbers))

    def write(self, grid: Grid, values: Values) -> None:
        """Each size writes itself at its site."""

    def fault(self, grid: Grid, values: np.ndarray) -> str:
        if len(strange := values[~np.isin(values, self.numbers)]):
            named = listing(f"{number:g}" for number in strange)
            return f"{named} is not among the sites of place.{self.table}: {listing(self.numbers)}"
        return "two devices have one site" if len(set(values)) < len(values) else ""


class SizeOf(OfPlaced):
    limit_kind, listed_for = "size", "placed device"
    site_key: ClassVar[str]
    #: The key of its range in the table, and what a result calls a device.
    range_key: ClassVar[str]
    device_name: ClassVar[str]

    @abstractmethod
    def feeds(self) -> Port: ...

    def stated_ranges(self) -> np.ndarray:
        place = f"place.{self.table}.{self.range_key}"
        return self.per_device(getattr(self.keys, self.range_key), (2,), place)

    def ranges(self, grid: Grid, spec: Spec) -> np.ndarray:
        """Where the output is free, the size is the most that it may be in either direction."""
        assert self.keys is not None
        stated = self.stated_ranges()
        if not self.keys.is_free:
            return stated
        return np.abs(np.c_[np.clip(0, *stated.T), np.abs(stated).max(1)])

    def shares_of_size(self, periods: int) -> np.ndarray | None:
        assert self.keys is not None
        profile = 0.0 if self.keys.is_free else self.keys.follows_key
        return None if profile is None else np.full((1, periods), profile, float)

    def placement(self, grid: Grid, spec: Spec) -> Placement:
        assert self.keys is not None
        total, (low, high) = self.keys.total, self.ranges(grid, spec).T
        if total is not None and (least := np.abs(np.clip(0, low, high)).sum()) > total:
            raise InputError(
                f"place.{self.table}: the devices' smallest sizes add up to {least:g}, which is "
                f"over the total of {total:g}."
            )
        own = Placement(self.feeds(), self.site_key, self.targets, self.numbers)
        return own._replace(total=total, investment=self.keys.investment)

    def site_numbers(self, values: Values) -> np.ndarray:
        return values.get(self.site_key, self.numbers).round().astype(np.int64)

    def site_rows(self, values: Values) -> np.ndarray:
        return self.targets[(self.site_numbers(values)[:, None] == self.numbers).argmax(1)]

    def devices(self, values: Values) -> Iterator[Device]:
        at_bus = isinstance(self.keys, AtBuses)
        for site, size in zip(self.site_numbers(values), values[self.key], strict=True):
            yield Device(self.device_name, int(site), at_bus, float(size), self.unit)


class OutputOf(SizeOf):
    """What a device gives in each period, up to its size. It feeds the grid in the size's place."""

    is_timed = True
    size_key: ClassVar[str]

    @classmethod
    def is_wanted(cls, keys: PlaceKeys, sites_are_fixed: bool) -> bool:
        return keys.is_free

    def ranges(self, grid: Grid, spec: Spec) -> np.ndarray:
        low, high = self.stated_ranges().T
        return np.c_[low.clip(max=0), high.clip(min=0)]

    def shares(self) -> Shares | None:
        low, high = self.stated_ranges().T
        return Shares(self.size_key, np.where(low < 0, -1.0, 0.0), np.where(high > 0, 1.0, 0.0))

    def shares_of_size(self, periods: int) -> None:
        """It gives what it is set to."""

    def placement(self, grid: Grid, spec: Spec) -> Placement:
        return Placement(self.feeds(), self.site_key, self.targets, self.numbers)

    def devices(self, values: Values) -> Iterator[Device]:
        yield from ()

    def export_remarks(self) -> Iterator[str]:
        yield from ()
