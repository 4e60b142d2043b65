"""Placed generators. They inject power, and hold no voltage."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from jaxopf.errors import InputError
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.model.controls import Port
from jaxopf.study.controls.kind import Device, Placement, Shares, Values
from jaxopf.study.controls.placement.shared import OutputOf, SiteOf, SizeOf
from jaxopf.study.keys.placement import (
    GeneratorKeys,
    PlaceKeys,
    power_factor,
)
from jaxopf.study.keys.spec import Spec


class GeneratorSites(SiteOf):
    table, key, noun, symbols = "generator", "dg_bus", "bus of placed generator", ("dg_site",)


class GeneratorPower(SizeOf):
    table, key, noun, unit = "generator", "dg_mw", "P of placed generator", "MW"
    symbols: ClassVar[tuple[str, ...]] = ("dg_p", "pdg")
    site_key, range_key = GeneratorSites.key, "pg_mw"
    device_name = "generator"

    def feeds(self) -> Port:
        return Port.ACTIVE

    @property
    def _keys(self) -> GeneratorKeys:
        assert isinstance(self.keys, GeneratorKeys)
        return self.keys

    @property
    def _reactive_share(self) -> float | None:
        return shares[0] if len(shares := self._keys.shares) == 1 else None

    def placement(self, grid: Grid, spec: Spec) -> Placement:
        own = super().placement(grid, spec)
        if self._keys.is_free:
            if GeneratorReactive.is_wanted(self._keys, sites_are_fixed=False):
                raise InputError(
                    'place.generator: follows = "free" takes a fixed power_factor, and no range of '
                    "it or of qg_mvar."
                )
            return own  # its output has the Q and the cost
        return own._replace(reactive_share=self._reactive_share, cost=self._keys.cost)

    def _reactive(self, values: Values) -> np.ndarray:
        return values.get(GeneratorReactive.key, values[self.key] * (self._reactive_share or 0))

    def write(self, grid: Grid, values: Values) -> None:
        grid.bus[self.site_rows(values), col.PD] -= values[self.key]
        grid.bus[self.site_rows(values), col.QD] -= self._reactive(values)

    def devices(self, values: Values) -> Iterator[Device]:
        for device, q in zip(super().devices(values), self._reactive(values), strict=True):
            factor = power_factor(device.size, q) if len(self._keys.shares) > 1 else None
            yield device._replace(q_mvar=float(q), power_factor=factor)

    def export_remarks(self) -> Iterator[str]:
        yield "Placed generators are subtracted from Pd and Qd."


class GeneratorOutput(OutputOf, GeneratorPower):
    key, noun, symbols = "dg_output_mw", "output of placed generator", ("dg_output",)
    size_key = GeneratorPower.key

    def placement(self, grid: Grid, spec: Spec) -> Placement:
        own = super().placement(grid, spec)
        return own._replace(reactive_share=self._reactive_share, cost=self._keys.cost)


class GeneratorReactive(SizeOf):
    table, key, noun, unit = "generator", "dg_mvar", "Q of placed generator", "MVAr"
    symbols: ClassVar[tuple[str, ...]] = ("dg_q", "qdg")
    site_key, range_key = GeneratorSites.key, "qg_mvar"

    @classmethod
    def is_wanted(cls, keys: PlaceKeys, sites_are_fixed: bool) -> bool:
        assert isinstance(keys, GeneratorKeys)
        return len(keys.shares) > 1 or keys.qg_mvar is not None

    def shares(self) -> Shares | None:
        assert isinstance(self.keys, GeneratorKeys)
        return Shares(GeneratorPower.key, *self.keys.shares) if self.keys.shares else None

    def ranges(self, grid: Grid, spec: Spec) -> np.ndarray:
        assert isinstance(self.keys, GeneratorKeys)
        if not self.keys.shares:
            return super().ranges(grid, spec)
        active = self.per_device(self.keys.pg_mw, (2,), "place.generator.pg_mw")
        least, most = (share * active for share in self.keys.shares)
        return np.column_stack([least.min(1), most.max(1)]) + 0.0

    def feeds(self) -> Port:
        return Port.REACTIVE

    def placement(self, grid: Grid, spec: Spec) -> Placement:
        return Placement(self.feeds(), self.site_key, self.targets, self.numbers)

    def write(self, grid: Grid, values: Values) -> None:
        """It is written, and described, with the generator's P."""

    def devices(self, values: Values) -> Iterator[Device]:
        yield from ()


class GeneratorFactors(GeneratorReactive):
    """No control, but the names under which one is printed in place of a generator's Q."""

    key, unit = "dg_pf", ""
    symbols = ("dg_pf", "pf", "pfdg", "power_factor")
