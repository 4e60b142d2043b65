"""A start from a DC power flow, with the grid nearly at rest.

It is for grids on which the middle of the ranges drives huge currents round the loops.
"""

import numpy as np

from jaxopf.algebra.phasor import Phasor
from jaxopf.model.controls import FlowInput, positions
from jaxopf.model.model import Model

#: How strongly a voltage is drawn to the middle of its range, beside branch admittances in p.u.
_CENTERING_WEIGHT = 1.0


def natural_start(model: Model) -> tuple[np.ndarray, Phasor]:
    """Return controls and voltages at which the grid is nearly at rest.

    Units share the load in proportion to their ranges, angles follow a DC power flow, and
    magnitudes follow the transformers' ratios as far as their limits allow.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    network, wiring, periods = model.network, model.wiring, model.periods
    size, blocks = network.n_buses, model.side_by_side().blocks
    lower, upper = (
        side[periods.place] if periods else side[:, None] for side in model.controls[:2]
    )
    fed, vg, tap = (
        positions(blocks, p) for p in (FlowInput.ACTIVE, FlowInput.MAGNITUDE, FlowInput.RATIO)
    )
    x, pg, base_flows = (lower + upper) / 2, fed[: len(blocks[0].span)], slice(network.n_periods)
    load = np.asarray(model.net_load.re)
    total = load.sum(0)
    slack_low, slack_high = (
        side[:, base_flows].clip(-total, total).sum(0) for side in model.bands["slack_p"][:2]
    )
    room = (upper - lower)[pg].sum(0) + slack_high - slack_low
    share = np.clip((total - lower[pg].sum(0) - slack_low) / np.maximum(room, 1e-9), 0, 1)
    x[pg] = lower[pg] + share * (upper - lower)[pg]

    y = network.y.branch.re[:, :, 0] + 1j * network.y.branch.im[:, :, 0]
    yft = np.abs(y[1])
    shift = np.where(yft > 0, np.angle(-y[1] * y[3].conj()), 0.0)  # but for line charging
    rows = np.arange(len(yft))
    places = np.r_[rows, rows], np.r_[network.from_bus, network.to_bus]
    across = sparse.csr_array((np.repeat([1.0, -1.0], len(rows)), places), shape=(len(rows), size))
    laplacian = (across.T @ sparse.diags_array(yft) @ across).tocsc()
    angle = np.repeat(np.arctan2(network.start.im, network.start.re), network.n_periods, 1)
    free = slice(network.n_angles)
    angle[free] = 0
    power = (across.T @ (yft * shift))[:, None] - load
    np.add.at(power, wiring.active_bus, x[fed])
    solved = spsolve(laplacian[free, free], (power - laplacian @ angle)[free])
    angle[free] = solved.reshape(angle[free].shape)

    low, high = np.ones((2, size))
    if "load_v" in model.bands:
        low[: network.n_magnitudes], high[: network.n_magnitudes] = (
            side[:, 0].clip(0.5, 1.5) for side in model.bands["load_v"][:2]
        )
    low[wiring.vg_bus], high[wiring.vg_bus] = lower[vg, 0], upper[vg, 0]
    taps = np.append(x[tap, 0], 1.0)[network.branch_tap]
    ratio = np.log(taps) + 0.5 * np.log(
        np.divide(np.abs(y[3]), np.abs(y[0]), out=np.ones_like(yft), where=y[0] != 0)
    )
    rhs = across.T @ (yft * ratio) + _CENTERING_WEIGHT * np.log((low + high) / 2)
    magnitude = np.exp(
        spsolve(laplacian + _CENTERING_WEIGHT * sparse.eye_array(size, format="csc"), rhs)
    )
    x[vg] = magnitude.clip(low, high)[wiring.vg_bus, None].clip(lower[vg], upper[vg])
    voltage = magnitude[:, None] * np.exp(1j * angle)
    start = x.ravel()[periods.source] if periods else x[:, 0]
    return start, Phasor.of(np.repeat(voltage, network.n_topologies, axis=1))
