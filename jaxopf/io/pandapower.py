"""pandapower nets. pandapower itself turns elements and switches into branches and buses."""

import copy
import json
import logging
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.source import Source
from jaxopf.grid.validate import validated
from jaxopf.io.pandapower_units import column, units

_REFUSED_ELEMENTS = ("dcline", "svc", "tcsc", "ssc", "vsc", "b2b_vsc", "line_dc", "source_dc")
_DEFAULT_VM_LIMITS_PU = 0.9, 1.1


def _import_pandapower() -> Any:
    try:
        import pandapower
    except ImportError:
        raise InputError(
            "Reading this net needs pandapower: install jaxopf's 'pandapower' extra."
        ) from None
    return pandapower


def net_from_json(document: dict[str, Any], path: Path) -> Any:
    """Load the tables only: pandapower's own loader imports and builds whatever a file names."""
    pandapower = _import_pandapower()
    try:
        content = document["_object"]
        content = json.loads(content) if isinstance(content, str) else content
        kept = {name: value for name, value in content.items() if _is_plain_data(value)}
        if lost := [name for name in ("bus", "line", "trafo", "load", "gen") if name not in kept]:
            raise ValueError(f"no plain {listing(lost)} table")
        safe = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": kept}
        with warnings.catch_warnings(action="ignore"):
            return pandapower.from_json_string(json.dumps(safe), convert=True)
    except Exception as error:  # pandapower raises whatever its pandas calls raise
        raise InputError(f"{path} is not a readable pandapower net: {error}") from None


def _is_plain_data(value: Any) -> bool:
    if isinstance(value, dict) and value.get("_class") == "DataFrame":
        allowed = {"_module", "_class", "_object", "orient", "dtype", "index_name", "index_names"}
        allowed |= {"column_name", "column_names", "is_multiindex", "is_multicolumn"}
        is_table = value["_module"] in ("pandas", "pandas.core.frame") and set(value) <= allowed
        return is_table and '"_module' not in json.dumps(json.loads(value["_object"]))
    if isinstance(value, dict) and value.get("_module") == "numpy":
        return value.get("_class") in ("int64", "int32", "float64") and np.isscalar(
            value["_object"]
        )
    return '"_module' not in json.dumps(value)


def grid_from_net(net: Any, label: str = "pandapower net") -> Grid:
    """Convert a net, keeping its bus indices as bus numbers."""
    _import_pandapower()
    previous = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            _refuse_unmodelled(net, label)
            grid, notes = _convert(copy.deepcopy(net), label)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{label}: pandapower cannot convert it: {error!r}") from None
    finally:
        logging.disable(previous)
    return replace(validated(grid, Source(label)), unmodelled=notes)


def _refuse_unmodelled(net: Any, label: str) -> None:
    def refuse(element: str, rows: Any, what: str) -> None:
        if element in net and len(found := net[element].index[rows & net[element].in_service]):
            raise InputError(
                f"{label}: {element} {listing(found)}: {what} is not modelled. "
                "Take it out of service or replace it."
            )

    for element in _REFUSED_ELEMENTS:
        refuse(element, True, "this kind of element")
    voltage_dependent = net.load.filter(regex="^const_[zi]").fillna(0).ne(0).any(axis=1)
    refuse("load", voltage_dependent, "a voltage-dependent load")
    impedance = net.impedance
    lopsided = (impedance.rft_pu != impedance.rtf_pu) | (impedance.xft_pu != impedance.xtf_pu)
    refuse("impedance", lopsided, "an impedance that differs by direction")
    options = set(net.get("user_pf_options", {})) & {
        "distributed_slack",
        "tdpf",
        "consider_line_temperature",
    }
    if active := [option for option in sorted(options) if net.user_pf_options[option]]:
        raise InputError(f"{label}: the power flow option {listing(active)} is not modelled.")


def _convert(net: Any, label: str) -> tuple[Grid, tuple[str, ...]]:
    from pandapower.converter.pypower.to_ppc import to_ppc

    from jaxopf.flow.pivoting import dc_angles

    for element in ("line", "trafo", "trafo3w"):  # the converter would make up 100 MVA
        net[element]["max_loading_percent"] = column(net[element], "max_loading_percent", 0.0)
    passed_on = ("trafo_model", "switch_rx_ratio", "calculate_voltage_angles")
    options = {k: v for k, v in net.get("user_pf_options", {}).items() if k in passed_on}
    case = to_ppc(net, init="flat", mode="pf", **options)
    bus = case["bus"][:, : col.BUS_WIDTH].real.copy()
    branch = case["branch"][:, : col.BRANCH_WIDTH].real.copy()
    branch[:, col.RATE_B : col.RATE_C + 1] = 0

    # MATPOWER's branch has no iron losses, so they become shunts at its ends.
    start, end = branch[:, :2].astype(int).T
    ratio = np.where(branch[:, col.TAP] == 0, 1.0, branch[:, col.TAP])
    g, more_g, more_b = (
        np.real(case.get(f"branch_{key}", 0)) * case["baseMVA"] / 2
        for key in ("g", "g_asym", "b_asym")
    )
    np.add.at(bus[:, col.GS], start, g / ratio**2)
    np.add.at(bus[:, col.GS], end, g + more_g)
    np.add.at(bus[:, col.BS], end, more_b)

    row_of = net._pd2ppc_lookups["bus"]
    numbers = net.bus.index.max() + 1 + np.arange(len(bus))
    bus[:, [col.VMIN, col.VMAX]] = _DEFAULT_VM_LIMITS_PU
    low, high = (column(net.bus, f"{side}_vm_pu", np.nan) for side in ("min", "max"))
    for position in np.argsort(-net.bus.index.to_numpy()):  # fused buses take the lowest index
        if 0 <= (row := row_of[net.bus.index[position]]) < len(bus):
            numbers[row] = net.bus.index[position]
            limits = np.array([low[position], high[position]])
            bus[row, [col.VMIN, col.VMAX]] = np.where(
                np.isnan(limits), _DEFAULT_VM_LIMITS_PU, limits
            )

    gen, gencost, notes = units(net, case, bus)
    bus[:, col.BUS_I] = numbers
    gen[:, col.GEN_BUS] = numbers[gen[:, col.GEN_BUS].astype(int)]
    branch[:, 0], branch[:, 1] = numbers[start], numbers[end]
    grid = Grid(str(net.name or label), float(case["baseMVA"]), bus, gen, branch, gencost)

    # Vector groups shift by up to 150 degrees, which a flat start does not survive.
    slack = bus[:, col.BUS_TYPE] == col.REF
    power = np.bincount(grid.gen_bus, gen[:, col.PG], len(bus)) - bus[:, col.PD] - bus[:, col.GS]
    angle = dc_angles(
        grid, np.flatnonzero(~slack), power / grid.base_mva, np.deg2rad(bus[:, col.VA])
    )
    bus[~slack, col.VA] = np.rad2deg(angle[~slack])
    return grid, notes
