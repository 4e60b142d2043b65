"""The generators of a pandapower net, with the limits and costs that its own OPF would use."""

from typing import Any

import numpy as np

from jaxopf.errors import listing
from jaxopf.grid import columns as col


def column(table: Any, name: str, default: float) -> np.ndarray:
    """Return a column that may be missing or hold gaps."""
    if name not in table:
        return np.full(len(table), default)
    return np.asarray(table[name].astype(float).fillna(default))


def units(
    net: Any, case: dict[str, Any], bus: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, tuple[str, ...]]:
    """Return gen (with bus rows for numbers), gencost and notes. Updates `bus` to match."""
    energised = case["internal"]["gen_is"]
    owners = [
        (element, index)
        for element in net._gen_order
        for index in net[element].index[net._is_elements[element]]
    ]
    owners = [owner for owner, on in zip(owners, energised, strict=True) if on]
    rows = list(case["gen"][:, : col.GEN_WIDTH].real.copy())
    controllable = (column(net.sgen, "controllable", 0) > 0) & net._is_elements["sgen"]
    for index, sgen in net.sgen[controllable].iterrows():
        if 0 <= (at := net._pd2ppc_lookups["bus"][sgen.bus]) < len(bus):
            power = np.array([sgen.p_mw, sgen.q_mvar]) * sgen.scaling
            bus[at, [col.PD, col.QD]] += power
            rows.append(np.r_[at, power, 0, 0, bus[at, col.VM], 0, 1, np.zeros(col.GEN_WIDTH - 8)])
            owners.append(("sgen", index))
    for row, (element, index) in zip(rows, owners, strict=True):
        _set_limits(row, element, net[element].loc[[index]], bus)
        row[col.MBASE] = case["baseMVA"]
    notes = tuple(
        f"controllable {element} {listing(found)} is not modelled: it keeps its set power."
        for element in ("load", "storage")
        if len(found := net[element].index[column(net[element], "controllable", 0) > 0])
    )
    return np.array(rows), _costs(net, owners), notes


def _set_limits(row: np.ndarray, element: str, unit: Any, bus: np.ndarray) -> None:
    is_slack = element == "ext_grid" or bool(column(unit, "slack", 0)[0])
    is_free = bool(column(unit, "controllable", element == "gen")[0])
    for position, name, default in (
        (col.PMIN, "min_p_mw", -np.inf if is_slack else row[col.PG]),
        (col.PMAX, "max_p_mw", np.inf if is_slack else row[col.PG]),
        (col.QMIN, "min_q_mvar", -np.inf),
        (col.QMAX, "max_q_mvar", np.inf),
    ):
        row[position] = column(unit, name, default)[0]
    at = int(row[col.GEN_BUS])
    for position, name in ((col.VMIN, "min_vm_pu"), (col.VMAX, "max_vm_pu")):
        bus[at, position] = column(unit, name, bus[at, position])[0] if is_free else row[col.VG]
    if not (is_free or is_slack):
        row[[col.PMIN, col.PMAX]] = row[col.PG]


def _costs(net: Any, owners: list[tuple[str, int]]) -> np.ndarray | None:
    curves: dict[tuple[str, str, int], list[float]] = {}
    for cost in net.poly_cost.itertuples():
        for power, coefficients in (
            ("p", (cost.cp2_eur_per_mw2, cost.cp1_eur_per_mw, cost.cp0_eur)),
            ("q", (cost.cq2_eur_per_mvar2, cost.cq1_eur_per_mvar, cost.cq0_eur)),
        ):
            if power == "p" or any(coefficients):
                curves[power, cost.et, cost.element] = [col.POLYNOMIAL, 0, 0, 3, *coefficients]
    for cost in net.pwl_cost.itertuples():
        points = [cost.points[0][0], cost.points[0][0] * cost.points[0][2]]
        for low, high, slope in cost.points:
            points += [high, points[-1] + (high - low) * slope]
        key = cost.power_type, cost.et, cost.element
        curves[key] = [col.PW_LINEAR, 0, 0, len(points) // 2, *points]
    if not curves:
        return None
    powers = "pq" if any(key[0] == "q" for key in curves) else "p"
    free = [col.POLYNOMIAL, 0, 0, 1, 0]
    rows = [curves.get((power, *owner), free) for power in powers for owner in owners]
    width = max(map(len, rows))
    return np.array([[*row, *[0] * (width - len(row))] for row in rows], float)
