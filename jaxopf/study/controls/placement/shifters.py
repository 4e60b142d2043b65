"""Placed phase shifters. They add to a branch's shift, so a positive one delays its from end."""

from collections.abc import Iterator

from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.model.controls import Port
from jaxopf.study.controls.kind import Values
from jaxopf.study.controls.placement.shared import SiteOf, SizeOf


class ShifterSites(SiteOf):
    table, key, symbols = "shifter", "shifter_branch", ("shifter_site",)
    noun = "branch of phase shifter"


class ShifterAngles(SizeOf):
    table, key, noun, unit = "shifter", "shifter_deg", "phase shifter", "deg"
    symbols, site_key, range_key = ("shifter",), ShifterSites.key, "shift_deg"
    device_name = "phase shifter"

    def feeds(self) -> Port:
        return Port.SHIFT

    def write(self, grid: Grid, values: Values) -> None:
        grid.branch[self.site_rows(values), col.SHIFT] += values[self.key]

    def export_remarks(self) -> Iterator[str]:
        yield "Phase shifters are added to the branches' angles."
