"""Placed phase shifters. They add to a branch's shift, so a positive one delays its from end."""

from collections.abc import Iterator

from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.model.controls import Port
from jaxopf.study.controls.kind import Values
from jaxopf.study.controls.placement.shared import Group, SiteOf, SizeOf


class ShifterSites(SiteOf):
    table, key, symbols = "shifter", "shifter_branch", ("shifter_site",)
    noun = "branch of phase shifter"


class ShifterAngles(SizeOf):
    table, key, noun, unit = "shifter", "shifter_deg", "phase shifter", "deg"
    symbols, site_key, range_key = ("shifter",), ShifterSites.key, "shift_deg"
    device_name = "phase shifter"

    def feeds(self, group: Group) -> Port:
        return Port.SHIFT

    def write(self, grid: Grid, values: Values) -> None:
        for _, rows, shifts in self.by_group(values):
            grid.branch[rows, col.SHIFT] += shifts

    def export_remarks(self) -> Iterator[str]:
        yield "Phase shifters are added to the branches' angles."
