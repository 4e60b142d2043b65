"""The power flow options that a net stores, which `runpp` applies unasked."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING

from jaxopf.errors import InputError, listing
from jaxopf.io.cases.pandapower.elements import within_limits
from jaxopf.io.cases.pandapower.loads import has_shares

if TYPE_CHECKING:
    from pandapower.auxiliary import pandapowerNet

#: These shape the network that pandapower builds. The values are runpp's defaults.
_NETWORK = {
    "calculate_voltage_angles": True,
    "trafo_model": "t",
    "switch_rx_ratio": 2,
    "trafo3w_losses": "hv",
    "neglect_open_switch_branches": False,
    "consider_line_temperature": False,
}
_APPLIED_BY_US = {"enforce_p_lims", "enforce_q_lims", "voltage_depend_loads", "trafo_loading"}
#: These steer pandapower's solver, and leave its answer as it is.
_SOLVER = {"algorithm", "max_iteration", "tolerance_mva", "numba", "lightsim2grid", "recycle"}
_SOLVER |= {"init", "init_vm_pu", "init_va_degree", "init_results", "check_connectivity"}
_SOLVER |= {"v_debug", "only_v_results", "use_umfpack", "permc_spec", "copy_constraints_to_ppc"}
_SOLVER |= {"tdpf_delay_s", "tdpf_update_r_theta"}
_REFUSED = ("distributed_slack", "tdpf")
#: Any other option changes nothing while it is off.
_NEUTRAL = {"ac": True, "mode": "pf"}


def stored_options(net: pandapowerNet) -> dict[str, object]:
    return dict(net.get("user_pf_options") or {})


def apply_options(net: pandapowerNet, label: str) -> list[str]:
    """Prepare the net for pandapower's builder, and return notes on what is not applied."""
    from pandapower.auxiliary import _add_ppc_options

    stored = stored_options(net)
    if active := [option for option in _REFUSED if stored.get(option)]:
        raise InputError(f"{label}: the power flow option {listing(active)} is not modelled.")
    options = {name: stored.get(name, default) for name, default in _NETWORK.items()}
    options |= {"mode": "pf", "check_connectivity": True, "recycle": None}
    options |= {"init_vm_pu": "flat", "init_va_degree": "flat"}
    options["voltage_depend_loads"] = stored.get("voltage_depend_loads", True) and has_shares(net)
    # Clipping the tables instead lets every later step see the powers that apply.
    options |= {"enforce_p_lims": False, "enforce_q_lims": False}
    if stored.get("enforce_p_lims"):
        for element in ("gen", "sgen"):
            net[element]["p_mw"] = within_limits(net[element], "p_mw")
    if stored.get("enforce_q_lims"):
        net.sgen["q_mvar"] = within_limits(net.sgen, "q_mvar")
    known = inspect.signature(_add_ppc_options).parameters
    net["_options"] = {}
    _add_ppc_options(net, **{name: value for name, value in options.items() if name in known})

    ignored = [
        f"{name}={value}"
        for name, value in stored.items()
        if name not in _NETWORK.keys() | _APPLIED_BY_US | _SOLVER
        and (value != _NEUTRAL[name] if name in _NEUTRAL else bool(value))
    ]
    notes = [f"the stored power flow option {listing(ignored)} is not applied."] if ignored else []
    if stored.get("enforce_q_lims") == 2:
        notes.append("the stored enforce_q_lims=2 is taken as True: units are limited together.")
    return notes
