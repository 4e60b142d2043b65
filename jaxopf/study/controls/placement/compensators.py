"""Placed shunt compensators: a susceptance, given by its MVAr at 1 p.u., or a fixed Q."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.model.controls import Port
from jaxopf.study.controls.kind import Values
from jaxopf.study.controls.placement.shared import Group, OutputOf, SiteOf, SizeOf
from jaxopf.study.keys.placement import ShuntKeys
from jaxopf.study.keys.spec import Spec


class ShuntSites(SiteOf):
    table, key, noun, symbols = "compensator", "svc_bus", "bus of placed compensator", ("svc_site",)


class ShuntSizes(SizeOf):
    table, key, noun, unit = "compensator", "svc_mvar", "placed compensator", "MVAr"
    symbols: ClassVar[tuple[str, ...]] = ("svc_q", "qsvc")
    site_key, range_key = ShuntSites.key, "range_mvar"
    device_name = "compensator"

    def feeds(self, group: Group) -> Port:
        return Port.REACTIVE if group.keys_as(ShuntKeys).model == "injection" else Port.SUSCEPTANCE

    def steps(self, spec: Spec) -> np.ndarray:
        return np.concatenate([group.stated("step_mvar", ()) for group in self.groups])

    def write(self, grid: Grid, values: Values) -> None:
        for group, rows, sizes in self.by_group(values):
            if self.feeds(group) == Port.REACTIVE:
                grid.bus[rows, col.QD] -= sizes
            else:
                grid.bus[rows, col.BS] += sizes

    def export_remarks(self) -> Iterator[str]:
        for group in self.groups:
            where = "subtracted from Qd" if self.feeds(group) == Port.REACTIVE else "added to Bs"
            which = f" of group {group.number}" if group.number else ""
            yield f"Placed compensators{which} are {where}."


class ShuntOutput(OutputOf, ShuntSizes):
    """A bank in steps is switched in the same steps."""

    key, noun, symbols = "svc_output_mvar", "output of placed compensator", ("svc_output",)
    size_key, listed_for = ShuntSizes.key, "placed device whose output is free"
