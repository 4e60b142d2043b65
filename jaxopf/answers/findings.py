"""Name the limits that a point breaks or sits on, in the case's own numbers and units."""

from typing import Any, NamedTuple

import numpy as np

from jaxopf.grid.titles import branch_title, generator_title
from jaxopf.model.limits import RATINGS, USER_PREFIX
from jaxopf.model.model import FEASIBILITY_TOLERANCE_PU
from jaxopf.model.verdict import Verdict
from jaxopf.study.definition import Study

_BINDING_TOLERANCE_PU = 1e-5


class _Row(NamedTuple):
    kind: str
    name: str
    unit: str


def _describe(study: Study, group: str, row: int) -> _Row:
    grid, structure, controls = study.grid, study.structure, study.model.controls

    match group:
        case "slack_p":
            return _Row(
                "p", f"P of slack {generator_title(grid, structure.slack_units[row])}", "MW"
            )
        case "gen_q":
            return _Row("q", f"Q at bus {grid.bus_numbers[structure.vg_buses[row]]}", "MVAr")
        case "load_v":
            return _Row("v", f"V at bus {grid.bus_numbers[structure.layout.buses[row]]}", "p.u.")
        case "flow_from" | "flow_to":
            return _Row("s", f"flow on {branch_title(grid, row)}, {group[5:]} end", "MVA")
        case "current_from" | "current_to":
            return _Row(
                "s", f"current (at 1 p.u.) on {branch_title(grid, row)}, {group[8:]} end", "MVA"
            )
        case "angle":
            return _Row("angle", f"angle across {branch_title(grid, row)}", "deg")
        case "zone":
            return _Row(
                "zone",
                f"depth of {generator_title(grid, int(controls.zones.unit[row]))} in a prohibited zone",
                "MW",
            )
        case "step":
            control = _describe(study, "control", int(controls.steps.control[row]))
            return _Row("step", f"distance from a step of {control.name}", control.unit)
        case "control":
            kind, device = structure.owner(row)
            return _Row(kind.limit_kind, kind.title(grid, device), kind.unit or "p.u.")
    return _Row("user", f"{group.removeprefix(USER_PREFIX)}[{row}]", "")


def limits_reached(
    study: Study, verdict: Verdict
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Return the broken limits, worst first, and the binding ones."""
    base = study.grid.base_mva
    scales = {"MW": base, "MVAr": base, "MVA": base, "deg": 180 / np.pi}
    broken: list[dict[str, Any]] = []
    binding: list[dict[str, Any]] = []
    for group, band in study.model.bands.items():
        values = verdict.quantities[group]
        excess = np.maximum(values - band.upper, band.lower - values)
        known = verdict.converged
        if group in ("control", "step"):  # the same in every topology, solved or not
            known = np.arange(len(known)) == 0
        reached = FEASIBILITY_TOLERANCE_PU if group == "step" else -_BINDING_TOLERANCE_PU
        for row, topology in np.argwhere((excess > reached) & known):
            at = row, topology
            is_upper = values[at] - band.upper[at] >= band.lower[at] - values[at]
            kind, name, unit = _describe(study, group, row)
            scale = scales.get(unit, 1.0)
            (broken if excess[at] > FEASIBILITY_TOLERANCE_PU else binding).append(
                {
                    "kind": kind,
                    "name": name,
                    "control": group == "control",
                    "side": "max" if is_upper else "min",
                    "value": values[at] * scale,
                    "limit": (band.upper if is_upper else band.lower)[at] * scale,
                    "unit": unit,
                    "excess_pu": max(excess[at], 0.0),
                    "outage": study.structure.secured[topology - 1] + 1 if topology else None,
                }
            )
    return sorted(broken, key=lambda limit: -limit["excess_pu"]), binding


def largest_excesses(study: Study, verdict: Verdict) -> dict[str, float | None]:
    """Return the largest excess in p.u. of P, Q, V and MVA, however small."""
    largest = dict.fromkeys("pqvs", 0.0)
    kinds = {"slack_p": "p", "gen_q": "q", "load_v": "v", **dict.fromkeys(RATINGS, "s")}
    for group, band in study.model.bands.items():
        values = verdict.quantities[group]
        excess = np.maximum(values - band.upper, band.lower - values).max(1)
        parts = {kinds.get(group, ""): excess}
        if group == "control":
            parts = {kind.limit_kind: part for kind, part in study.structure.by_kind(excess)}
        for kind in largest.keys() & parts.keys():
            largest[kind] = float(parts[kind].max(initial=largest[kind]))
    return {kind: value if verdict.converged.all() else None for kind, value in largest.items()}


def sentence(limit: dict[str, Any]) -> str:
    after = f" after losing branch {limit['outage']}" if limit["outage"] else ""
    amount = f"{limit['value']:.6g} {limit['unit']}".rstrip()
    return f"{limit['name']} is {amount} ({limit['side']} {limit['limit']:.6g}){after}"


def reason(study: Study, verdict: Verdict) -> str:
    """Say in a line why a point is not feasible."""
    if verdict.feasible:
        return ""
    if not verdict.converged[0]:
        return "the power flow does not converge"
    if not verdict.converged.all():
        rows = ", ".join(map(str, study.structure.secured[~verdict.converged[1:]] + 1))
        return f"the power flow does not converge after losing branch {rows}"
    broken = limits_reached(study, verdict)[0]
    if not broken:
        return "a term or a limit of your own is not a number"
    return sentence(broken[0]) + (f", and {len(broken) - 1} more" if len(broken) > 1 else "")
