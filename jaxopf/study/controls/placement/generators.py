"""Placed generators. They inject power, and hold no voltage."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.model.controls import Port
from jaxopf.study.controls.kind import Device, Placement, Shares, Values
from jaxopf.study.controls.placement.shared import Group, OutputOf, SiteOf, SizeOf
from jaxopf.study.keys.placement import GeneratorKeys, power_factor


class GeneratorSites(SiteOf):
    table, key, noun, symbols = "generator", "dg_bus", "bus of placed generator", ("dg_site",)


class GeneratorPower(SizeOf):
    table, key, noun, unit = "generator", "dg_mw", "P of placed generator", "MW"
    symbols: ClassVar[tuple[str, ...]] = ("dg_p", "pdg")
    site_key, range_key = GeneratorSites.key, "pg_mw"
    device_name = "generator"

    def feeds(self, group: Group) -> Port:
        return Port.ACTIVE

    def placement(self, group: Group) -> Placement:
        own = super().placement(group)
        return own if group.keys.is_free else _with_q_and_cost(own, group)

    def _reactive(self, group: Group, values: Values) -> np.ndarray:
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

    def feeds(self, group: Group) -> Port:
        return Port.REACTIVE

    def placement(self, group: Group) -> Placement:
        return self._at_sites(group)

    def write(self, grid: Grid, values: Values) -> None:
        """It is written, and described, with the generator's P."""

    def devices(self, values: Values) -> Iterator[Device]:
        yield from ()


class GeneratorFactors(GeneratorReactive):
    """No control, but the names under which one is printed in place of a generator's Q."""

    key, unit = "dg_pf", ""
    symbols = ("dg_pf", "pf", "pfdg", "power_factor")
