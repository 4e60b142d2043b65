"""The kinds of placed device, for optimal siting and sizing.

They are distributed generation (DG), shunt compensators (capacitors, SVC), series compensators
(TCSC), phase shifters and storage. The compensators and shifters are the FACTS devices.
"""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from jaxopf.errors import InputError
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.model.controls import FlowInput
from jaxopf.study.controls.kind import Device, Placement, Shares, Values
from jaxopf.study.controls.placement import Group, OutputOf, SiteOf, SizeOf
from jaxopf.study.keys.controls import GeneratorKeys, ShuntKeys, StorageKeys, power_factor
from jaxopf.study.keys.spec import Spec

# Placed generators (distributed generation). They inject power, and regulate no voltage.


class GeneratorSites(SiteOf):
    table, key, noun, symbols = "generator", "dg_bus", "bus of placed generator", ("dg_site",)


class GeneratorPower(SizeOf):
    table, key, noun, unit = "generator", "dg_mw", "P of placed generator", "MW"
    symbols: ClassVar[tuple[str, ...]] = ("dg_p", "pdg")
    site_key, range_key = GeneratorSites.key, "pg_mw"
    device_name = "generator"

    def feeds(self, group: Group) -> FlowInput:
        return FlowInput.ACTIVE

    def placement(self, group: Group) -> Placement:
        placement = super().placement(group)
        return placement if group.keys.is_free else _with_q_and_cost(placement, group)

    def _reactive(self, group: Group, values: Values) -> np.ndarray:
        """Return the Q of a group's generators: a control, or P at a fixed power factor."""
        keys = group.keys_as(GeneratorKeys)
        if not keys.has_free_q:
            return np.asarray(values[self.key][group.controls] * (keys.fixed_share or 0))
        free = [k for g in filter(GeneratorReactive.is_wanted, self.all_groups) for k in g.devices]
        return np.asarray(values[GeneratorReactive.key][np.isin(free, group.devices)])

    def write(self, grid: Grid, values: Values) -> None:
        for group, rows, power in self.by_group(values):
            grid.bus[rows, col.PD] -= power
            grid.bus[rows, col.QD] -= self._reactive(group, values)

    def group_devices(self, group: Group, values: Values) -> Iterator[Device]:
        devices, reactive = super().group_devices(group, values), self._reactive(group, values)
        has_range = len(group.keys_as(GeneratorKeys).shares) > 1
        for device, q in zip(devices, reactive, strict=True):
            factor = power_factor(device.size, q) if has_range else None
            yield device._replace(q_mvar=float(q), power_factor=factor)

    def export_remarks(self) -> Iterator[str]:
        yield "Placed generators are subtracted from Pd and Qd."


def _with_q_and_cost(placement: Placement, group: Group) -> Placement:
    keys = group.keys_as(GeneratorKeys)
    return placement._replace(reactive_share=keys.fixed_share, cost=keys.cost)


class GeneratorOutput(OutputOf, GeneratorPower):
    key, noun, symbols = "dg_output_mw", "output of placed generator", ("dg_output",)
    size_key, listed_for = GeneratorPower.key, "placed device whose output is free"

    def placement(self, group: Group) -> Placement:
        return _with_q_and_cost(super().placement(group), group)


class GeneratorReactive(SizeOf):
    table, key, noun, unit = "generator", "dg_mvar", "Q of placed generator", "MVAr"
    symbols: ClassVar[tuple[str, ...]] = ("dg_q", "qdg")
    site_key, range_key, listed_for = GeneratorSites.key, "qg_mvar", "placed device whose Q is free"

    @classmethod
    def is_wanted(cls, group: Group) -> bool:
        return group.keys_as(GeneratorKeys).has_free_q

    def shares(self) -> list[Shares]:
        return [
            Shares(group.controls, GeneratorPower.key, group.devices, *shares)
            for group in self.groups
            if (shares := group.keys_as(GeneratorKeys).shares)
        ]

    def group_ranges(self, group: Group) -> np.ndarray:
        if not (shares := group.keys_as(GeneratorKeys).shares):
            return super().group_ranges(group)
        least, most = (share * group.stated("pg_mw") for share in shares)
        return np.column_stack([least.min(1), most.max(1)]) + 0.0

    def feeds(self, group: Group) -> FlowInput:
        return FlowInput.REACTIVE

    def placement(self, group: Group) -> Placement:
        return self._at_sites(group)

    def write(self, grid: Grid, values: Values) -> None:
        """Write nothing: Q is written, and described, with the generator's P."""

    def devices(self, values: Values) -> Iterator[Device]:
        yield from ()


class GeneratorFactors(GeneratorReactive):
    """The names under which a paper prints a power factor in place of Q. It is no control."""

    key, unit = "dg_pf", ""
    symbols = ("dg_pf", "pf", "pfdg", "power_factor")


# Placed shunt compensators: a susceptance, given by its MVAr at 1 p.u., or a fixed Q.


class ShuntSites(SiteOf):
    table, key, noun, symbols = "compensator", "svc_bus", "bus of placed compensator", ("svc_site",)


class ShuntSizes(SizeOf):
    table, key, noun, unit = "compensator", "svc_mvar", "placed compensator", "MVAr"
    symbols: ClassVar[tuple[str, ...]] = ("svc_q", "qsvc")
    site_key, range_key = ShuntSites.key, "range_mvar"
    device_name = "compensator"

    def feeds(self, group: Group) -> FlowInput:
        return (
            FlowInput.REACTIVE
            if group.keys_as(ShuntKeys).model == "injection"
            else FlowInput.SUSCEPTANCE
        )

    def steps(self, spec: Spec) -> np.ndarray:
        return np.concatenate([group.stated("step_mvar", ()) for group in self.groups])

    def write(self, grid: Grid, values: Values) -> None:
        for group, rows, sizes in self.by_group(values):
            if self.feeds(group) == FlowInput.REACTIVE:
                grid.bus[rows, col.QD] -= sizes
            else:
                grid.bus[rows, col.BS] += sizes

    def export_remarks(self) -> Iterator[str]:
        for group in self.groups:
            where = (
                "subtracted from Qd" if self.feeds(group) == FlowInput.REACTIVE else "added to Bs"
            )
            which = f" of group {group.number}" if group.number else ""
            yield f"Placed compensators{which} are {where}."


class ShuntOutput(OutputOf, ShuntSizes):
    """A placed compensator's output in each period.

    A bank in steps is switched in the same steps.
    """

    key, noun, symbols = "svc_output_mvar", "output of placed compensator", ("svc_output",)
    size_key, listed_for = ShuntSizes.key, "placed device whose output is free"


# Placed series compensators. A share t makes a branch's x into (1 - t) x. Shares add up.


class SeriesSites(SiteOf):
    table, key, symbols = "series", "series_branch", ("series_site",)
    noun = "branch of series compensator"


class SeriesSizes(SizeOf):
    table, key, noun, unit = "series", "series_compensation", "series compensator", ""
    symbols, site_key, range_key = ("series",), SeriesSites.key, "compensation"
    device_name = "series compensator"

    def feeds(self, group: Group) -> FlowInput:
        return FlowInput.COMPENSATION

    def ranges(self, grid: Grid, spec: Spec) -> np.ndarray:
        most = np.zeros(len(grid.branch))
        for group in self.groups:
            highest = self.group_ranges(group)[:, 1].clip(min=0)
            most[group.rows] += highest if group.first_site is None else highest.max()
        if most.max() >= 1:
            raise InputError(
                f"place.series: the groups may share branch {most.argmax() + 1}, and their "
                f"compensation there adds up to {most.max():g}. It must be under 1."
            )
        return super().ranges(grid, spec)

    def write(self, grid: Grid, values: Values) -> None:
        total = np.zeros(len(grid.branch))
        for _, rows, shares in self.by_group(values):
            total[rows] += shares
        grid.branch[:, col.BR_X] *= 1 - total

    def export_remarks(self) -> Iterator[str]:
        yield "Series compensators are included in x."


# Placed phase shifters. They add to a branch's shift, so a positive one delays its from end.


class ShifterSites(SiteOf):
    table, key, symbols = "shifter", "shifter_branch", ("shifter_site",)
    noun = "branch of phase shifter"


class ShifterAngles(SizeOf):
    table, key, noun, unit = "shifter", "shifter_deg", "phase shifter", "deg"
    symbols, site_key, range_key = ("shifter",), ShifterSites.key, "shift_deg"
    device_name = "phase shifter"

    def feeds(self, group: Group) -> FlowInput:
        return FlowInput.SHIFT

    def write(self, grid: Grid, values: Values) -> None:
        for _, rows, shifts in self.by_group(values):
            grid.branch[rows, col.SHIFT] += shifts

    def export_remarks(self) -> Iterator[str]:
        yield "Phase shifters are added to the branches' angles."


# Placed storage. Its size is its power, and it stores so many hours of that.


class StorageSites(SiteOf):
    table, key, noun, symbols = "storage", "storage_bus", "bus of placed storage", ("storage_site",)


class StorageSizes(SizeOf):
    table, key, noun, unit = "storage", "storage_size_mw", "size of placed storage", "MW"
    symbols, site_key, range_key = ("storage_size",), StorageSites.key, "power_mw"
    device_name = "storage"

    def feeds(self, group: Group) -> FlowInput:
        return FlowInput.ACTIVE

    def group_ranges(self, group: Group) -> np.ndarray:
        return group.stated(self.range_key)

    def group_devices(self, group: Group, values: Values) -> Iterator[Device]:
        for device in super().group_devices(group, values):
            yield device._replace(energy_mwh=device.size * group.keys_as(StorageKeys).hours)

    def write(self, grid: Grid, values: Values) -> None:
        """Write nothing: `PlacedStoragePower` writes the output."""


class PlacedStoragePower(OutputOf, StorageSizes):
    key, noun, symbols = "placed_storage_mw", "P of placed storage", ("placed_storage",)
    size_key = StorageSizes.key

    def group_ranges(self, group: Group) -> np.ndarray:
        return group.stated(self.range_key)[:, 1:] * self.group_shares(group) + 0.0

    def group_shares(self, group: Group) -> tuple[float, float]:
        return -group.keys_as(StorageKeys).charge_share, 1.0

    def write(self, grid: Grid, values: Values) -> None:
        for group, rows, power in self.by_group(values):
            grid.bus[rows, col.PD if self.feeds(group) == FlowInput.ACTIVE else col.QD] -= power

    def export_remarks(self) -> Iterator[str]:
        yield "Placed storage is subtracted from Pd and Qd."


class PlacedStorageReactive(PlacedStoragePower):
    key, noun, symbols = "placed_storage_mvar", "Q of placed storage", ("placed_storage_q",)
    unit, range_key, limit_kind = "MVAr", "qg_mvar", "q"
    listed_for = "placed device whose Q is free"

    @classmethod
    def is_wanted(cls, group: Group) -> bool:
        return group.keys_as(StorageKeys).qg_mvar is not None

    def feeds(self, group: Group) -> FlowInput:
        return FlowInput.REACTIVE

    def group_ranges(self, group: Group) -> np.ndarray:
        return group.stated(self.range_key)

    def shares(self) -> list[Shares]:
        """Return no tie to the size: Q has its own range, whatever that is."""
        return []

    def export_remarks(self) -> Iterator[str]:
        yield from ()
