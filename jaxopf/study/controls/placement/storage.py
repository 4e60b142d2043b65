"""Placed storage. Its size is its power, and it holds so many hours of that."""

from collections.abc import Iterator

import numpy as np

from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.model.controls import Port
from jaxopf.study.controls.kind import Device, Shares, Values
from jaxopf.study.controls.placement.shared import Group, OutputOf, SiteOf, SizeOf
from jaxopf.study.keys.placement import StorageKeys


class StorageSites(SiteOf):
    table, key, noun, symbols = "storage", "storage_bus", "bus of placed storage", ("storage_site",)


class StorageSizes(SizeOf):
    table, key, noun, unit = "storage", "storage_size_mw", "size of placed storage", "MW"
    symbols, site_key, range_key = ("storage_size",), StorageSites.key, "power_mw"
    device_name = "storage"

    def feeds(self, group: Group) -> Port:
        return Port.ACTIVE

    def group_ranges(self, group: Group) -> np.ndarray:
        return group.stated(self.range_key)

    def group_devices(self, group: Group, values: Values) -> Iterator[Device]:
        for device in super().group_devices(group, values):
            yield device._replace(energy_mwh=device.size * group.keys_as(StorageKeys).hours)

    def write(self, grid: Grid, values: Values) -> None:
        """Its output writes itself."""


class PlacedStoragePower(OutputOf, StorageSizes):
    key, noun, symbols = "placed_storage_mw", "P of placed storage", ("placed_storage",)
    size_key = StorageSizes.key

    def group_ranges(self, group: Group) -> np.ndarray:
        return group.stated(self.range_key)[:, 1:] * self.group_shares(group) + 0.0

    def group_shares(self, group: Group) -> tuple[float, float]:
        return -group.keys_as(StorageKeys).charge_share, 1.0

    def write(self, grid: Grid, values: Values) -> None:
        for group, rows, power in self.by_group(values):
            grid.bus[rows, col.PD if self.feeds(group) == Port.ACTIVE else col.QD] -= power

    def export_remarks(self) -> Iterator[str]:
        yield "Placed storage is subtracted from Pd and Qd."


class PlacedStorageReactive(PlacedStoragePower):
    key, noun, symbols = "placed_storage_mvar", "Q of placed storage", ("placed_storage_q",)
    unit, range_key, limit_kind = "MVAr", "qg_mvar", "q"
    listed_for = "placed device whose Q is free"

    @classmethod
    def is_wanted(cls, group: Group) -> bool:
        return group.keys_as(StorageKeys).qg_mvar is not None

    def feeds(self, group: Group) -> Port:
        return Port.REACTIVE

    def group_ranges(self, group: Group) -> np.ndarray:
        return group.stated(self.range_key)

    def shares(self) -> list[Shares]:
        """Its own range holds, whatever the size."""
        return []

    def export_remarks(self) -> Iterator[str]:
        yield from ()
