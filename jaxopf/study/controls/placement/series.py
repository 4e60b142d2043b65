"""Placed series compensators. A share t makes a branch's x into (1 - t) x. Shares add up."""

from collections.abc import Iterator

import numpy as np

from jaxopf.errors import InputError
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.model.controls import Port
from jaxopf.study.controls.kind import Values
from jaxopf.study.controls.placement.shared import Group, SiteOf, SizeOf
from jaxopf.study.keys.spec import Spec


class SeriesSites(SiteOf):
    table, key, symbols = "series", "series_branch", ("series_site",)
    noun = "branch of series compensator"


class SeriesSizes(SizeOf):
    table, key, noun, unit = "series", "series_compensation", "series compensator", ""
    symbols, site_key, range_key = ("series",), SeriesSites.key, "compensation"
    device_name = "series compensator"

    def feeds(self, group: Group) -> Port:
        return Port.COMPENSATION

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
