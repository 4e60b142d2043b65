"""What a net's branches have beyond MATPOWER's: iron losses, and ratings that are currents."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxopf.grid import columns as col
from jaxopf.io.cases.pandapower.elements import column, flag, in_service, notes_on
from jaxopf.io.cases.pandapower.options import stored_options

if TYPE_CHECKING:
    from pandapower.auxiliary import pandapowerNet


def prepare_ratings(net: pandapowerNet) -> list[str]:
    """Write 0 for no loading limit, where pandapower would make up 100 MVA."""
    for element in ("line", "trafo", "trafo3w"):
        net[element]["max_loading_percent"] = column(net[element], "max_loading_percent", 0.0)
    line = in_service(net.line)
    ampacity = column(line, "max_i_ka") * column(line, "df")
    unknown = (column(line, "max_loading_percent") > 0) & ~(ampacity > 0)
    return notes_on("line", line, unknown, " lacks max_i_ka or df, so its loading is not limited.")


def end_shunts(
    net: pandapowerNet, built: np.ndarray, bus: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """Return `Grid.end_shunts`. Iron losses that pandapower put on a star point leave `bus`."""
    from pandapower.pypower.idx_brch import BR_B_ASYM, BR_G, BR_G_ASYM

    g, more_g, more_b = built[:, [BR_G, BR_G_ASYM, BR_B_ASYM]].T * float(net.sn_mva) / 2
    shunts = np.stack([g, g + more_g + 1j * more_b])
    lookups = net._pd2ppc_lookups
    for star in lookups["bus"][lookups["aux"].get("trafo3w", [])]:
        # Only a to end has no ratio in the way; the high-voltage winding has one there.
        for winding in np.flatnonzero(ends[1] == star)[:1]:
            shunts[1, winding] += bus[star, col.GS] + 1j * bus[star, col.BS]
            bus[star, [col.GS, col.BS]] = 0
    return shunts


def tap_dependent(net: pandapowerNet, count: int) -> np.ndarray:
    """Mark those of pandapower's branch rows whose impedance follows the tap's position."""
    marked = np.zeros(count, bool)
    for element, (first, last) in net._pd2ppc_lookups["branch"].items():
        if element in ("trafo", "trafo3w"):
            table = net[element]
            follows = flag(table, "tap_dependency_table") | flag(table, "tap_dependent_impedance")
            marked[first:last] = np.resize(follows, last - first)  # once for each winding
    return marked


def current_limits(net: pandapowerNet, built: np.ndarray) -> np.ndarray:
    """Return `Grid.current_limits` for all of pandapower's branch rows, running or not."""

    def bus_kv(element: str, end: str) -> np.ndarray:
        return column(net.bus.reindex(net[element][f"{end}_bus"]), "vn_kv")

    def winding(element: str, side: str) -> np.ndarray:
        """Return the bus's nominal voltage over the winding's rated voltage."""
        return bus_kv(element, side) / column(net[element], f"vn_{side}_kv")

    factors = {"line": [np.ones(len(net.line)), bus_kv("line", "to") / bus_kv("line", "from")]}
    if stored_options(net).get("trafo_loading") != "power":
        star = np.full(len(net.trafo3w), np.nan)
        high, middle, low = (winding("trafo3w", side) for side in ("hv", "mv", "lv"))
        factors["trafo"] = [winding("trafo", "hv"), winding("trafo", "lv")]
        factors["trafo3w"] = [np.r_[high, star, star], np.r_[star, middle, low]]
    limits = np.full((2, len(built)), np.nan)
    for element, (first, last) in net._pd2ppc_lookups["branch"].items():
        if element in factors:
            limits[:, first:last] = np.array(factors[element]) * built[first:last, col.RATE_A]
    return np.where(limits > 0, limits, np.inf)
