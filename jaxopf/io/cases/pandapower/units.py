"""The generators of a net, with the P and Q limits that its own OPF would use."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxopf.errors import listing
from jaxopf.grid import columns as col
from jaxopf.grid.tables import ReactiveRules
from jaxopf.io.cases.pandapower.elements import column, flag, notes_on, within_limits
from jaxopf.io.cases.pandapower.options import stored_options

if TYPE_CHECKING:
    from pandapower.auxiliary import pandapowerNet
    from pandas import DataFrame


class UnitTable(NamedTuple):
    """The running generators of one element table."""

    element: str
    table: DataFrame
    #: Their rows of the gen table, with bus rows in place of bus numbers.
    gen: np.ndarray

    @property
    def at(self) -> np.ndarray:
        return self.gen[:, col.GEN_BUS].astype(int)

    @property
    def is_slack(self) -> np.ndarray:
        return flag(self.table, "slack", self.element == "ext_grid")

    @property
    def is_controllable(self) -> np.ndarray:
        return flag(self.table, "controllable", self.element == "gen")


def running_units(
    net: pandapowerNet, built: np.ndarray, energised: np.ndarray, bus: np.ndarray
) -> list[UnitTable]:
    """Group pandapower's gen rows, and add controllable sgens, which leave the load in `bus`."""
    groups = []
    for element, (first, last) in net._gen_order.items():
        table, on = net[element][net._is_elements[element]], energised[first:last]
        groups.append(UnitTable(element, table[on], built[first:last, : col.GEN_WIDTH][on]))
    sgen, at = _running(net, "sgen", len(bus))
    free = flag(sgen, "controllable")
    sgen, at = sgen[free], at[free]
    gen = np.zeros((len(sgen), col.GEN_WIDTH))
    gen[:, col.GEN_BUS], gen[:, col.VG], gen[:, col.GEN_STATUS] = at, bus[at, col.VM], 1
    for output, demand, power in ((col.PG, col.PD, "p_mw"), (col.QG, col.QD, "q_mvar")):
        gen[:, output] = column(sgen, power) * column(sgen, "scaling")
        np.add.at(bus[:, demand], at, gen[:, output])
    groups.append(UnitTable("sgen", sgen, gen))
    for units in groups:
        _set_limits(units)
        units.gen[:, col.MBASE] = net.sn_mva
    return groups


def _running(net: pandapowerNet, element: str, live_buses: int) -> tuple[DataFrame, np.ndarray]:
    """Return a table's elements that are in service on an energised bus, and their bus rows."""
    at = net._pd2ppc_lookups["bus"][net[element].bus.to_numpy(int)]
    running = net._is_elements[element] & (at >= 0) & (at < live_buses)
    return net[element][running], at[running]


def fixed_generation(net: pandapowerNet, live_buses: int) -> np.ndarray:
    """Return the bus rows whose load includes a fixed sgen, or a storage that discharges."""
    (sgen, at), (storage, stored_at) = (_running(net, e, live_buses) for e in ("sgen", "storage"))
    gives = ~flag(sgen, "controllable") & (flag(sgen, "p_mw") | flag(sgen, "q_mvar"))
    return np.concatenate([at[gives], stored_at[column(storage, "p_mw") < 0]])


def _set_limits(units: UnitTable) -> None:
    """Fill in the units' P and Q limits. One that is not controllable, nor a slack, keeps its P."""
    _, table, gen = units
    power = gen[:, col.PG]
    low, high = column(table, "min_p_mw", -np.inf), column(table, "max_p_mw", np.inf)
    for position, name, limit in ((col.PMIN, "min_p_mw", low), (col.PMAX, "max_p_mw", high)):
        free = np.where(np.isnan(column(table, name)), power.clip(low, high), limit)
        gen[:, position] = np.select([units.is_slack, units.is_controllable], [limit, free], power)
    gen[:, col.QMIN] = column(table, "min_q_mvar", -np.inf)
    gen[:, col.QMAX] = column(table, "max_q_mvar", np.inf)


def unit_notes(groups: list[UnitTable], numbers: np.ndarray) -> list[str]:
    """Return notes on one-sided P limits, and on how units on one bus share the slack and Q."""
    notes: list[str] = []
    sharing: list[str] = []
    taken = unlike = np.zeros(0, int)
    for units in groups:
        element, table, _ = units
        low, high = (np.isnan(column(table, f"{side}_p_mw")) for side in ("min", "max"))
        one_sided = (low != high) & units.is_controllable & ~units.is_slack
        remark = " has only one P limit, so its set power serves as the other."
        notes += notes_on(element, table, one_sided, remark)
        first = np.isin(np.arange(len(table)), np.unique(units.at, return_index=True)[1])
        behind = units.is_slack & (~first | np.isin(units.at, taken))
        remark = " is a slack, but an earlier unit on its bus takes up the balance."
        sharing += notes_on(element, table, behind, remark)
        taken = np.r_[taken, units.at]
        # runpp gives an ext_grid no range of Q, and a missing limit one of 1e9.
        limits = units.gen[:, [col.QMIN, col.QMAX]]
        differs = limits.any(1) if element == "ext_grid" else np.isinf(limits).any(1)
        unlike = np.r_[unlike, units.at[differs & (element != "sgen")]]
    regulated_buses = np.concatenate([units.at for units in groups if units.element != "sgen"])
    if len(shared := np.intersect1d(unlike, np.flatnonzero(np.bincount(regulated_buses) > 1))):
        sharing.append(
            f"the units on bus {listing(numbers[shared])} share Q by their ranges, as in MATPOWER, "
            "and runpp may split the same total otherwise. For its split, give each gen both Q "
            "limits, and an ext_grid min_q_mvar = max_q_mvar = 0."
        )
    return [*notes, " Also, ".join(sharing)] if sharing else notes


def reactive_rules(net: pandapowerNet, groups: list[UnitTable], live_buses: int) -> ReactiveRules:
    """Return what `runpp` does to the net when it enforces Q limits.

    It clips an sgen's Q to its limits, where a gen's bus has PV-PQ switching.
    """
    sgen, at = _running(net, "sgen", live_buses)
    change = (within_limits(sgen, "q_mvar") - column(sgen, "q_mvar")) * column(sgen, "scaling")
    is_sgen = np.concatenate([np.full(len(units.gen), units.element == "sgen") for units in groups])
    free, unit_change = flag(sgen, "controllable"), np.zeros(len(is_sgen))
    unit_change[is_sgen] = change[free]
    return ReactiveRules(
        enforced=bool(stored_options(net).get("enforce_q_lims")),
        keeps_q=is_sgen,
        qg_change_mvar=unit_change,
        qd_change_mvar=-np.bincount(at[~free], change[~free], live_buses),
    )
