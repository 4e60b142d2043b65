"""A net's cost tables as gencost."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from jaxopf.errors import listing
from jaxopf.grid import columns as col
from jaxopf.io.cases.pandapower.elements import in_service

if TYPE_CHECKING:
    from pandapower.auxiliary import pandapowerNet

    from jaxopf.io.cases.pandapower.units import Units

#: "p" or "q", the element's table, and its index.
_Priced = tuple[str, str, int]
_FREE = [col.POLYNOMIAL, 0, 0, 1, 0]


def gencost(net: pandapowerNet, groups: list[Units]) -> tuple[np.ndarray | None, list[str]]:
    """Return the table, if the net has costs, and notes on the costs that it does not hold."""
    owners = [(units.element, index) for units in groups for index in units.table.index]
    dispatched = set(owners)
    running = {
        (element, index)
        for element in ("sgen", "load", "storage")
        for index in in_service(net[element]).index
    }
    curves: dict[_Priced, list[float]] = {}
    remarks: dict[str, list[str]] = defaultdict(list)
    for key, curve in _curves(net):
        owner, remark = key[1:], ""
        if owner in dispatched:
            if key in curves:
                remark = "is given more than once; the last counts, piecewise after polynomial."
            elif np.isnan(curve).any():
                remark = "has a missing value, or segments that do not join."
        elif owner in running:
            remark = "is left out of the objective, as its power is not dispatched."
        elif key[1] not in net or key[2] not in net[key[1]].index:
            remark = "is left out, as the net has no such element."
        if remark:
            remarks[remark].append(f"{key[1]} {key[2]}")
        curves[key] = curve
    notes = [
        f"the cost of {listing(dict.fromkeys(names))} {remark}" for remark, names in remarks.items()
    ]
    if not curves:
        return None, notes
    powers = "pq" if any(key[0] == "q" for key in curves) else "p"
    rows = [curves.get((power, *owner), _FREE) for power in powers for owner in owners]
    width = max(map(len, rows))
    return np.array([[*row, *[0] * (width - len(row))] for row in rows], float), notes


def _curves(net: pandapowerNet) -> Iterator[tuple[_Priced, list[float]]]:
    for cost in net.poly_cost.itertuples():
        for power, coefficients in (
            ("p", (cost.cp2_eur_per_mw2, cost.cp1_eur_per_mw, cost.cp0_eur)),
            ("q", (cost.cq2_eur_per_mvar2, cost.cq1_eur_per_mvar, cost.cq0_eur)),
        ):
            if power == "p" or any(coefficients):
                yield (power, cost.et, cost.element), [col.POLYNOMIAL, 0, 0, 3, *coefficients]
    for cost in net.pwl_cost.itertuples():
        segments = np.array(cost.points, float).reshape(-1, 3)
        # A curve with gaps becomes NaN, which only the jobs that use costs refuse.
        joined = len(segments) and all(np.isclose(a[1], b[0]) for a, b in pairwise(segments))
        points = [segments[0, 0], segments[0, 0] * segments[0, 2]] if joined else [np.nan] * 2
        for low, high, slope in segments:
            points += [high, points[-1] + (high - low) * slope]
        curve = [col.PW_LINEAR, 0, 0, len(points) // 2, *points]
        yield (cost.power_type, cost.et, cost.element), curve
