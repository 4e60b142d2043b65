"""Placed storage. Its size is its power, and it holds so many hours of that."""

from collections.abc import Iterator

import numpy as np

from jaxopf.errors import InputError
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.model.controls import Port
from jaxopf.study.controls.kind import Shares, Values
from jaxopf.study.controls.placement.shared import OutputOf, SiteOf, SizeOf
from jaxopf.study.keys.placement import (
    PlaceKeys,
    StorageKeys,
)
from jaxopf.study.keys.spec import Spec


class StorageSites(SiteOf):
    table, key, noun, symbols = "storage", "storage_bus", "bus of placed storage", ("storage_site",)


class StorageSizes(SizeOf):
    table, key, noun, unit = "storage", "storage_size_mw", "size of placed storage", "MW"
    symbols, site_key, range_key = ("storage_size",), StorageSites.key, "power_mw"
    device_name = "storage"

    def feeds(self) -> Port:
        return Port.ACTIVE

    def ranges(self, grid: Grid, spec: Spec) -> np.ndarray:
        if (self.stated_ranges() < 0).any():
            raise InputError("place.storage.power_mw is a range of sizes, and cannot be negative.")
        return self.stated_ranges()

    def write(self, grid: Grid, values: Values) -> None:
        """Its output writes itself."""


class PlacedStoragePower(OutputOf, StorageSizes):
    key, noun, symbols = "placed_storage_mw", "P of placed storage", ("placed_storage",)
    size_key = StorageSizes.key

    def ranges(self, grid: Grid, spec: Spec) -> np.ndarray:
        return self.stated_ranges()[:, 1:] * [-1, 1] + 0.0

    def shares(self) -> Shares | None:
        return Shares(self.size_key, -1.0, 1.0)

    def write(self, grid: Grid, values: Values) -> None:
        column = col.PD if self.feeds() == Port.ACTIVE else col.QD
        grid.bus[self.site_rows(values), column] -= values[self.key]

    def export_remarks(self) -> Iterator[str]:
        yield "Placed storage is subtracted from Pd and Qd."


class PlacedStorageReactive(PlacedStoragePower):
    key, noun, symbols = "placed_storage_mvar", "Q of placed storage", ("placed_storage_q",)
    unit, range_key, limit_kind = "MVAr", "qg_mvar", "q"

    @classmethod
    def is_wanted(cls, keys: PlaceKeys, sites_are_fixed: bool) -> bool:
        return isinstance(keys, StorageKeys) and keys.qg_mvar is not None

    def feeds(self) -> Port:
        return Port.REACTIVE

    def ranges(self, grid: Grid, spec: Spec) -> np.ndarray:
        return self.stated_ranges()

    def shares(self) -> None:
        """Its own range holds, whatever the size."""

    def export_remarks(self) -> Iterator[str]:
        yield from ()
