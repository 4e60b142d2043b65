"""Placed shunt compensators: a susceptance, given by its MVAr at 1 p.u., or a fixed Q."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.model.controls import Port
from jaxopf.study.controls.kind import Values
from jaxopf.study.controls.placement.shared import OutputOf, SiteOf, SizeOf
from jaxopf.study.keys.placement import (
    ShuntKeys,
)
from jaxopf.study.keys.spec import Spec


class ShuntSites(SiteOf):
    table, key, noun, symbols = "compensator", "svc_bus", "bus of placed compensator", ("svc_site",)


class ShuntSizes(SizeOf):
    table, key, noun, unit = "compensator", "svc_mvar", "placed compensator", "MVAr"
    symbols: ClassVar[tuple[str, ...]] = ("svc_q", "qsvc")
    site_key, range_key = ShuntSites.key, "range_mvar"
    device_name = "compensator"

    def feeds(self) -> Port:
        assert isinstance(self.keys, ShuntKeys)
        return Port.REACTIVE if self.keys.model == "injection" else Port.SUSCEPTANCE

    def steps(self, spec: Spec) -> np.ndarray:
        assert isinstance(self.keys, ShuntKeys)
        return self.per_device(self.keys.step_mvar, (), "place.compensator.step_mvar")

    def write(self, grid: Grid, values: Values) -> None:
        if self.feeds() == Port.REACTIVE:
            grid.bus[self.site_rows(values), col.QD] -= values[self.key]
        else:
            grid.bus[self.site_rows(values), col.BS] += values[self.key]

    def export_remarks(self) -> Iterator[str]:
        where = "subtracted from Qd" if self.feeds() == Port.REACTIVE else "added to Bs"
        yield f"Placed compensators are {where}."


class ShuntOutput(OutputOf, ShuntSizes):
    """A bank in steps is switched in the same steps."""

    key, noun, symbols = "svc_output_mvar", "output of placed compensator", ("svc_output",)
    size_key = ShuntSizes.key
