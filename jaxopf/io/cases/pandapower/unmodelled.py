"""What a net may hold that jaxopf cannot honour: it is refused by name, or gets a note."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.io.cases.pandapower.elements import column, flag, in_service, notes_on, within_limits
from jaxopf.io.cases.pandapower.loads import SHARE_COLUMNS, has_shares
from jaxopf.io.cases.pandapower.options import stored_options

if TYPE_CHECKING:
    from pandapower.auxiliary import pandapowerNet
    from pandas import DataFrame

_FACTS_DEVICES = ("svc", "tcsc", "ssc")
_CONVERTERS = ("vsc", "b2b_vsc", "vsc_stacked", "vsc_bipolar")
_DC_ELEMENTS = ("dcline", "line_dc", "source_dc", "load_dc")
_NEEDED_NUMBERS = {
    "bus": "vn_kv",
    "ext_grid": "vm_pu",
    "gen": "p_mw vm_pu scaling",
    "sgen": "p_mw q_mvar scaling",
    "load": "p_mw q_mvar scaling",
    "storage": "p_mw q_mvar scaling",
    "shunt": "p_mw q_mvar step",
    "ward": "ps_mw qs_mvar pz_mw qz_mvar",
    "xward": "ps_mw qs_mvar pz_mw qz_mvar r_ohm x_ohm vm_pu",
    "line": "length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km parallel",
    "trafo": "sn_mva vn_hv_kv vn_lv_kv pfe_kw i0_percent parallel",
    "impedance": "rft_pu xft_pu rtf_pu xtf_pu sn_mva",
}
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_CONSUMERS = ("load", "motor", "asymmetric_load", "ward", "xward", "storage")
_PRODUCERS = ("gen", "sgen", "asymmetric_sgen")


def refuse_faults(net: pandapowerNet, label: str) -> None:
    """Name broken data in the net's own terms, before it turns into rows of other tables."""
    for name in ("sn_mva", "f_hz"):
        if not (isinstance(net[name], int | float | np.number) and 0 < net[name] < np.inf):
            raise InputError(f"{label}: {name} is {net[name]!r}; it must be a positive number.")
    for element in (*_NEEDED_NUMBERS, "trafo3w", "motor", "switch"):
        table = net[element]
        _refuse(label, element, table, table.index.duplicated(), "the index is used twice.")
        table = in_service(table)
        for name in _NEEDED_NUMBERS.get(element, "").split():
            missing = ~np.isfinite(column(table, name))
            _refuse(label, element, table, missing, f"{name} is not a finite number. Give it one.")
        for name in table.columns.intersection(_BUS_COLUMNS):
            unknown = ~table[name].isin(net.bus.index).to_numpy()
            _refuse(label, element, table, unknown, f"its {name} is not in the bus table.")


def refuse_unmodelled(net: pandapowerNet, label: str) -> None:
    """Refuse FACTS devices, converters, DC elements, bad ZIP shares and asymmetric impedances."""

    def refuse(element: str, rows: np.ndarray | bool, what: str) -> None:
        if element in net:
            running = rows & flag(net[element], "in_service", True)
            problem = f"{what} is not modelled. Take it out of service or replace it."
            _refuse(label, element, net[element], running, problem)

    for element in _FACTS_DEVICES + _CONVERTERS + _DC_ELEMENTS:
        refuse(element, True, "this kind of element")
    if stored_options(net).get("voltage_depend_loads", True):
        _refuse_faulty_shares(net, label)
    impedance = net.impedance
    lopsided = (impedance.rft_pu != impedance.rtf_pu) | (impedance.xft_pu != impedance.xtf_pu)
    refuse("impedance", lopsided.to_numpy(bool), "an impedance that differs by direction")


def _refuse_faulty_shares(net: pandapowerNet, label: str) -> None:
    loads = in_service(net.load)
    for name in loads.filter(regex="^const_[zi]").columns.difference(SHARE_COLUMNS):
        problem = f"runpp does not read {name}. Use {listing(SHARE_COLUMNS)}."
        _refuse(label, "load", loads, flag(loads, name), problem)
    for name in SHARE_COLUMNS if has_shares(net) else ():
        missing = ~np.isfinite(column(loads, name))
        _refuse(label, "load", loads, missing, f"{name} is not a finite number. Give it one.")


def _refuse(label: str, element: str, table: DataFrame, rows: np.ndarray, problem: str) -> None:
    if rows.any():
        raise InputError(f"{label}: {element} {listing(table.index[rows])}: {problem}")


def element_notes(net: pandapowerNet) -> list[str]:
    """Return notes on what is read but not modelled, such as controllers and capability curves."""
    notes = []

    def note(element: str, rows: np.ndarray | bool, remark: str, adjective: str = "") -> None:
        running = rows & flag(net[element], "in_service", True)
        notes.extend(notes_on(adjective + element, net[element], running, remark))

    for element in ("load", "storage", "shunt"):
        remark = " is not modelled: it keeps its set power."
        note(element, flag(net[element], "controllable"), remark, "controllable ")
    for element, powers in (("gen", ["p_mw"]), ("sgen", ["p_mw", "q_mvar"])):
        table = net[element]
        curve = flag(table, "reactive_capability_curve")
        curve |= ~np.isnan(column(table, "id_q_capability_characteristic"))
        remark = ": the capability curve is not modelled; min_q_mvar and max_q_mvar apply."
        note(element, curve, remark)
        fixed = ~flag(table, "controllable", element == "gen") & ~flag(table, "slack")
        for power in powers:
            outside = within_limits(table, power) != column(table, power)
            remark = f" is not controllable, so its {power} is not moved to within its limits."
            note(element, fixed & outside, remark)
    for element in ("trafo", "trafo3w"):
        if "tap_dependency_table" in net[element]:
            unused = flag(net[element], "tap_dependent_impedance")
            remark = ": tap_dependent_impedance is ignored beside a tap_dependency_table column."
            note(element, unused, remark)
    note("controller", True, " is not run: taps and setpoints stay as the tables give them.")
    rated = flag(net.switch, "closed") & np.isfinite(column(net.switch, "in_ka"))
    note("switch", rated, ": the rated current in_ka is not enforced.")
    note("xward", flag(net.xward, "r_ohm"), ": what r_ohm consumes counts as loss, not as load.")
    return notes


def unsupplied_notes(net: pandapowerNet, live_buses: int) -> list[str]:
    """Return a note on the buses whose loads and generators are left out.

    pandapower drops an island that has no slack, whatever stands on it.
    """
    bus = in_service(net.bus)
    powered = np.concatenate([in_service(net[name]).bus for name in _CONSUMERS + _PRODUCERS])
    dropped = net._pd2ppc_lookups["bus"][bus.index] >= live_buses
    remark = " has no path to a slack, so its loads and generators are left out."
    return notes_on("bus", bus, dropped & bus.index.isin(powered), remark)
