"""Placed series compensators. A share t makes a branch's x into (1 - t) x."""

from collections.abc import Iterator

from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.model.controls import Port
from jaxopf.study.controls.kind import Values
from jaxopf.study.controls.placement.shared import SiteOf, SizeOf


class SeriesSites(SiteOf):
    table, key, symbols = "series", "series_branch", ("series_site",)
    noun = "branch of series compensator"


class SeriesSizes(SizeOf):
    table, key, noun, unit = "series", "series_compensation", "series compensator", ""
    symbols, site_key, range_key = ("series",), SeriesSites.key, "compensation"
    device_name = "series compensator"

    def feeds(self) -> Port:
        return Port.COMPENSATION

    def write(self, grid: Grid, values: Values) -> None:
        grid.branch[self.site_rows(values), col.BR_X] *= 1 - values[self.key]

    def export_remarks(self) -> Iterator[str]:
        yield "Series compensators are included in x."
