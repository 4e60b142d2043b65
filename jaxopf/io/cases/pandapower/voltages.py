"""Voltage limits: all that a net states for a bus intersect, and a fixed voltage wins."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxopf.errors import listing
from jaxopf.grid import columns as col
from jaxopf.io.cases.pandapower.elements import column

if TYPE_CHECKING:
    from pandapower.auxiliary import pandapowerNet

    from jaxopf.io.cases.pandapower.units import Units

_DEFAULT_LOW_PU, _DEFAULT_HIGH_PU = 0.9, 1.1
#: What pandapower writes into the other rows of a table once one row is given limits.
_FILL_IN_LOW_PU, _FILL_IN_HIGH_PU = 0.0, 2.0
_ROUNDING_PU = 1e-6


def set_voltage_limits(
    net: pandapowerNet, groups: list[Units], bus: np.ndarray, ends: np.ndarray
) -> list[str]:
    """Fill in the limits of `bus`, which has its numbers. `ends` holds each branch's bus rows."""
    stated_low, stated_high = _stated(net, groups, len(bus))
    # A default must not contradict the one limit that is stated.
    default_low = np.where(stated_high <= _DEFAULT_LOW_PU, _FILL_IN_LOW_PU, _DEFAULT_LOW_PU)
    default_high = np.where(stated_low >= _DEFAULT_HIGH_PU, _FILL_IN_HIGH_PU, _DEFAULT_HIGH_PU)
    low = np.where(np.isnan(stated_low), default_low, stated_low)
    high = np.where(np.isnan(stated_high), default_high, stated_high)

    # The net has no word on a helper bus, so it is never tighter than the buses beside it.
    numbers = bus[:, col.BUS_I].astype(np.int64)
    helper = numbers > net.bus.index.max()
    for near, far in (ends, ends[::-1]):
        beside = helper[near] & ~helper[far]
        np.minimum.at(low, near[beside], low[far[beside]])
        np.maximum.at(high, near[beside], high[far[beside]])

    for units in groups:
        fixed = ~units.is_controllable
        low[units.at[fixed]] = high[units.at[fixed]] = units.gen[fixed, col.VG]
    bus[:, col.VMIN], bus[:, col.VMAX] = low, high
    overruled = (low < stated_low - _ROUNDING_PU) | (high > stated_high + _ROUNDING_PU)
    unlimited = ~helper & ((low == _FILL_IN_LOW_PU) | (high == _FILL_IN_HIGH_PU))
    return [
        f"bus {listing(numbers[rows])} {remark}"
        for rows, remark in (
            (overruled, "is held outside its voltage limits by a unit that is not controllable."),
            (low > high, "has voltage limits, its own and its units', that leave no voltage."),
            (
                unlimited,
                "has pandapower's fill-in voltage limit of 0 or 2 p.u., which is no limit.",
            ),
        )
        if rows.any()
    ]


def _stated(net: pandapowerNet, groups: list[Units], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the tightest limits of each row's buses and units, NaN where there is none."""
    low, high = np.full((2, count), np.nan)
    at = net._pd2ppc_lookups["bus"][net.bus.index]
    live = (at >= 0) & (at < count)
    for tightest, tighter, name, fill_in in (
        (low, np.fmax, "min_vm_pu", _FILL_IN_LOW_PU),
        (high, np.fmin, "max_vm_pu", _FILL_IN_HIGH_PU),
    ):
        tighter.at(tightest, at[live], column(net.bus, name)[live])
        for units in groups:
            own = column(units.table, name)
            tighter.at(tightest, units.at, np.where(own == fill_in, np.nan, own))
    return low, high
