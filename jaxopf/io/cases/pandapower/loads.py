"""A net's ZIP loads, as `runpp` models them: a bus's mean shares apply to all of its demand."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxopf.errors import listing
from jaxopf.grid import columns as col
from jaxopf.grid.loads import LOAD, dependence_of
from jaxopf.grid.tables import Dependence
from jaxopf.io.cases.pandapower.elements import column, flag, in_service

if TYPE_CHECKING:
    from pandapower.auxiliary import pandapowerNet

#: Of impedance and then of current, each for P and for Q.
SHARE_COLUMNS = tuple(f"const_{kind}_{power}_percent" for kind in "zi" for power in "pq")


def has_shares(net: pandapowerNet) -> bool:
    return any(flag(in_service(net.load), name).any() for name in SHARE_COLUMNS)


def dependence(net: pandapowerNet, built: np.ndarray) -> Dependence | None:
    """Return the loads' voltage dependence, from the ZIP columns of pandapower's bus rows."""
    if not net._options["voltage_depend_loads"]:
        return None
    from pandapower.pypower.idx_bus import CID_P, CID_Q, CZD_P, CZD_Q

    impedance, current = built[:, [CZD_P, CZD_Q]], built[:, [CID_P, CID_Q]]
    return dependence_of(np.stack([impedance, current, np.zeros_like(current)]))


def share_notes(
    net: pandapowerNet, law: Dependence | None, bus: np.ndarray, sgen_buses: np.ndarray
) -> list[str]:
    """Return notes on the buses whose ZIP shares apply otherwise than a user may expect.

    The controllable sgens, on the rows `sgen_buses`, must be out of the load in `bus` already.
    """
    if law is None:
        return []
    at = net._pd2ppc_lookups["bus"][net.load.bus.to_numpy(int)]
    running = net._is_elements["load"] & (at >= 0) & (at < len(bus))
    loads = net.load[running]
    power = (
        np.c_[column(loads, "p_mw"), column(loads, "q_mvar")] * column(loads, "scaling")[:, None]
    )
    shares = np.transpose([column(loads, name) / 100 for name in SHARE_COLUMNS])
    by_load, taken = np.zeros((len(bus), 4)), np.hstack([law.impedance, law.current])
    np.add.at(by_load, at[running], np.tile(power, 2) * shares)
    is_mixed = ~np.isclose(by_load, np.tile(bus[:, LOAD], 2) * taken, atol=1e-12).all(1)
    has_sgen = np.isin(np.arange(len(bus)), sgen_buses) & taken.any(1)
    remarks = {
        "as in runpp, the plain mean of the loads' ZIP shares applies to the whole demand, less "
        "any fixed generation. That differs from giving each load its own.": is_mixed,
        "ZIP shares do not apply to a controllable sgen, though they do in runpp.": has_sgen,
    }
    return [
        f"bus {listing(bus[rows, col.BUS_I].astype(int))}: {remark}"
        for remark, rows in remarks.items()
        if rows.any()
    ]
