"""A model's intact grid and its limits, which are linear or conic in W = V conj(V)'.

Every limit is the study's own, loosened by the tolerance of "feasible", so that the bound covers
all that a verdict accepts. The box of a search has no part in it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxopf.errors import InputError, listing
from jaxopf.model.controls import FlowInput, positions
from jaxopf.model.limits import BRANCH_CURRENTS, BRANCH_ENDS
from jaxopf.model.model import FEASIBILITY_TOLERANCE_PU, Model
from jaxopf.relax.conic import Affine, ConicProgram, stacked
from jaxopf.relax.products import Products

#: The tangents to a power of |V|^2. Nine leave a 64th of the chord's gap.
_TANGENTS = 9
#: A root's tangent at 0 is upright.
_LEAST_TANGENT_POINT = 1e-2


class Lifted(NamedTuple):
    """The relaxation's variables that the objective depends on, in p.u."""

    #: |V|^2 of each bus.
    squares: Affine
    #: For each generator row.
    pg: Affine
    #: For each generator bus.
    bus_q: Affine
    #: The P that each bus draws beyond its nominal load. It alone is no bare variable.
    excess_load: Affine | float


def _range(model: Model, flow_input: FlowInput) -> tuple[np.ndarray, np.ndarray]:
    controls = positions(model.blocks, flow_input)
    lower, upper = band(model, "control")
    return lower[controls], upper[controls]


def band(model: Model, group: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a group's lower and upper limits, loosened by the tolerance of "feasible" in p.u."""
    lower, upper = (np.asarray(side)[:, 0] for side in model.bands[group][:2])
    return lower - FEASIBILITY_TOLERANCE_PU, upper + FEASIBILITY_TOLERANCE_PU


def _magnitudes(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return the voltage limits of the buses, and of the node behind each controlled tap."""
    network = model.network
    limits = np.zeros((2, network.n_buses))
    if network.n_magnitudes:
        limits[:, : network.n_magnitudes] = band(model, "load_v")
    limits[:, model.wiring.vg_bus] = _range(model, FlowInput.MAGNITUDE)
    if not np.isfinite(limits[1]).all():
        option = "--gen-vm" if np.isinf(limits[1, model.wiring.vg_bus]).any() else "--load-vm"
        raise InputError(f"No bound can be proven while a Vmax is infinite. Set one with {option}.")
    if (_range(model, FlowInput.RATIO)[0] <= 0).any():
        raise InputError("No bound can be proven while a tap may reach 0. Raise its least ratio.")
    limits = limits.clip(min=0)
    behind = limits[:, network.from_bus[network.tap_branch]] / _range(model, FlowInput.RATIO)[::-1]
    lowest, highest = np.hstack([limits, behind])
    return lowest, highest


def lift(program: ConicProgram, model: Model, chordal: bool) -> Lifted:
    """State the power balance and the limits in W: as an SDP if `chordal`, and else an SOCP."""
    network, size = model.network, model.network.n_buses
    y = (np.asarray(network.y.branch.re) + 1j * np.asarray(network.y.branch.im))[:, :, 0]
    start, end, on = np.asarray(network.from_bus), np.asarray(network.to_bus), y[1] != 0
    tapped, behind = start[network.tap_branch], size + np.arange(len(network.tap_branch))
    near = start.astype(int)
    near[network.tap_branch] = behind
    edges = np.r_[np.c_[near, end][on], np.c_[tapped, behind]]
    w = Products(program, *_magnitudes(model), edges, chordal)
    _taps(program, model, w, tapped, behind)

    near, start, end, (yff, yft, ytf, ytt) = near[on], start[on], end[on], y[:, on].conj()
    across = w(near, end)
    powers = w.squares[near] * yff + across * yft, w.squares[end] * ytt + across.conj() * ytf
    for power, buses, rating, current in zip(
        powers, (start, end), BRANCH_ENDS, BRANCH_CURRENTS, strict=True
    ):
        _ratings(program, model, power, w.squares[buses], on, rating, current)
    if "angle" in model.bands:
        _angles(program, w, near, end, *(side[on] for side in band(model, "angle")))
    squares = w.squares[np.arange(size)]
    drawn = powers[0].summed_at(start, size) + powers[1].summed_at(end, size)
    drawn += squares * (np.asarray(network.shunt.re) - 1j * np.asarray(network.shunt.im))
    drawn += (np.asarray(model.net_load.re) + 1j * np.asarray(model.net_load.im))[:, 0]
    excess = excess_load(program, model, squares)
    drawn += excess
    pg, bus_q = _active(program, model, drawn.real), _reactive(program, model, drawn.imag, squares)
    return Lifted(squares, pg, bus_q, excess.real)


def _taps(
    program: ConicProgram, model: Model, w: Products, bus: np.ndarray, behind: np.ndarray
) -> None:
    """Relax the controlled taps.

    The node behind has s V, with s real from l to u. So (s - l)(u - s) |V|^2 is not negative.
    """
    most, least = 1 / np.array(_range(model, FlowInput.RATIO))
    mixed = w(bus, behind)
    program.require_zero(mixed.imag)
    program.require_nonnegative(
        mixed.real * (least + most) - w.squares[behind] - w.squares[bus] * (least * most)
    )


def _ratings(
    program: ConicProgram,
    model: Model,
    power: Affine,
    square: Affine,
    on: np.ndarray,
    rating: str,
    current: str,
) -> None:
    """State the ratings of one end of the branches, on apparent power and on current."""
    for group in {rating, current} & model.bands.keys():
        limit = band(model, group)[1][on]
        rated = np.isfinite(limit)
        share, one = power[rated] * (1 / limit[rated]), square[rated] * 0.0 + 1.0
        if group == rating:
            program.require_within(one, share.real, share.imag)
        else:
            program.require_under_product(share, square[rated], one)


def has_convex_sector(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Mark the angle limits that span at most 180 degrees.

    An angle lies within half a turn of 0 in any case.
    """
    return np.asarray(np.minimum(high, np.pi) - np.maximum(low, -np.pi) <= np.pi)


def _angles(
    program: ConicProgram,
    w: Products,
    near: np.ndarray,
    far: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> None:
    """State the limits on angle differences.

    They are the sector, and the lifted nonlinear cuts of Coffrin, Hijazi and Van Hentenryck.
    """
    kept = has_convex_sector(low, high)
    near, far, low, high = (
        near[kept],
        far[kept],
        low[kept].clip(min=-np.pi),
        high[kept].clip(max=np.pi),
    )
    across = w(near, far)
    program.require_nonnegative((across * np.exp(-1j * low)).imag)
    program.require_nonnegative((across * -np.exp(-1j * high)).imag)
    along, cosine = (across * np.exp(-0.5j * (low + high))).real, np.cos((high - low) / 2)
    lows, highs = ((side[near], side[far]) for side in (w.lowest, w.highest))
    sums, spread = np.add(lows, highs), np.prod(highs, 0) - np.prod(lows, 0)
    program.require_nonnegative(along - cosine * np.prod(lows, 0))
    for (v_near, v_far), sign in ((highs, 1), (lows, -1)):
        squares = w.squares[near] * (v_far * sums[1]) + w.squares[far] * (v_near * sums[0])
        cut = along * sums.prod(0) - squares * cosine + sign * v_near * v_far * cosine * spread
        program.require_nonnegative(cut)


def _active(program: ConicProgram, model: Model, drawn: Affine) -> Affine:
    """Balance each bus, and return each generator row's P."""
    network, wiring = model.network, model.wiring
    moved = _dispatched(program, model, drawn)
    needed = drawn - moved.summed_at(np.asarray(wiring.active_bus), network.n_buses)
    program.require_zero(needed[np.arange(network.n_angles)])
    slacks = needed[np.arange(network.n_angles, network.n_buses)]
    free = stacked(moved, program.variables_for(slacks, *band(model, "slack_p")))
    source = np.asarray(wiring.unit_source)
    others = np.flatnonzero(source == len(free))
    fixed_pg = (
        np.zeros(len(others))
        if model.fixed_pg is None
        else np.asarray(model.fixed_pg.by_unit)[others, 0]
    )
    rows = source.copy()
    rows[others] = len(free) + np.arange(len(others))
    fixed = program.variables(fixed_pg, fixed_pg, implied=True)
    program.require_zero(fixed - fixed_pg)
    return stacked(free, fixed)[rows]


def _dispatched(program: ConicProgram, model: Model, drawn: Affine) -> Affine:
    """Make variables for the P of the dispatched units, with finite ranges.

    A unit gives at most what its branches can carry, and the other units on its bus absorb.
    """
    network, wiring = model.network, model.wiring
    buses = np.r_[wiring.active_bus, np.arange(network.n_angles, network.n_buses)]
    low, high = np.hstack([_range(model, FlowInput.ACTIVE), band(model, "slack_p")])
    units, count = np.arange(len(buses)), len(wiring.active_bus)
    at_bus = sparse.csr_array((np.ones(len(buses)), (units, buses)))
    others = at_bus @ at_bus.T - sparse.eye_array(len(buses))
    others.eliminate_zeros()  # as a limit may be infinite
    least, most = program.range_of_equals(drawn[buses])
    least, most = least - others @ high, most - others @ low
    if len(endless := units[np.isinf(np.maximum(least, low) - np.minimum(most, high))]):
        rows = listing(np.flatnonzero(np.isin(wiring.unit_source, endless)) + 1)
        raise InputError(
            f"No bound can be proven while generator {rows} can trade power on one bus without "
            "end. Set their Pmin or Pmax."
        )
    return program.variables_within(*(side[:count] for side in (least, most, low, high)))


def _reactive(program: ConicProgram, model: Model, drawn: Affine, squares: Affine) -> Affine:
    """Balance each bus, and return each generator bus's Q."""
    network, wiring, size = model.network, model.wiring, model.network.n_buses
    buses = np.asarray(network.controlled.row)[4 * len(network.tap_branch) :]
    (low, high), at_shunts = _range(model, FlowInput.SUSCEPTANCE), squares[buses]
    corners = [side * square for side in (low, high) for square in program.range_of(at_shunts)]
    shunts = program.variables(np.min(corners, 0), np.max(corners, 0), implied=True)
    program.require_nonnegative(stacked(shunts - at_shunts * low, at_shunts * high - shunts))
    injected = program.variables(*_range(model, FlowInput.REACTIVE))
    needed = (
        drawn
        - shunts.summed_at(buses, size)
        - injected.summed_at(np.asarray(wiring.reactive_bus), size)
    )
    program.require_zero(needed[np.setdiff1d(np.arange(size), wiring.vg_bus)])
    return program.variables_for(needed[np.asarray(wiring.vg_bus)], *band(model, "gen_q"))


# Loads that depend on voltage: ZIP and exponential.


def excess_load(program: ConicProgram, model: Model, squares: Affine) -> Affine | float:
    """Return P + jQ that each bus draws beyond its nominal load, given bare variables |V|^2."""
    if (law := model.network.load_law) is None:
        return 0.0
    nominal = np.c_[model.load.re, model.load.im] * np.array([1, 1j])
    z, i, a = (
        np.zeros(nominal.shape) if part is None else np.asarray(part)[..., 0] for part in law
    )
    # A bus's P and Q share a variable where they follow the same power.
    is_shared = a[:, 0] == a[:, 1]
    terms = (
        ((nominal * i).sum(1), np.full(len(a), 0.5)),
        (nominal[:, 0] + nominal[:, 1] * is_shared, a[:, 0] / 2),
        (nominal[:, 1] * ~is_shared, a[:, 1] / 2),
    )
    total = (squares - 1.0) * (nominal * (z + (a == 2))).sum(1)
    for weight, exponent in terms:
        if len(buses := np.flatnonzero((weight != 0) & (exponent != 0) & (exponent != 1))):
            power = _power(program, squares[buses], exponent[buses])
            total += ((power - 1.0) * weight[buses]).summed_at(buses, len(squares))
    return total


def _power(program: ConicProgram, base: Affine, exponent: np.ndarray) -> Affine:
    """Make variables for base^exponent, which lies between its chord and its tangents."""
    low, high = program.range_of(base)
    if ((low <= 0) & (exponent < 0)).any():
        raise InputError(
            "No bound can be proven while a load with a negative exponent may reach 0 V. "
            "Set a Vmin with --load-vm or --gen-vm."
        )
    first, last = ends = np.clip([low, high], 0, None) ** exponent
    power = program.variables(ends.min(0), ends.max(0), implied=True)
    bend = np.sign(exponent * (exponent - 1))
    slope = np.divide(last - first, high - low, out=np.zeros(len(low)), where=high > low)
    program.require_nonnegative(((base - low) * slope + first - power) * bend)
    for point in np.linspace(low, high, _TANGENTS).clip(min=_LEAST_TANGENT_POINT):
        tangent = (base - point) * (exponent * point ** (exponent - 1)) + point**exponent
        program.require_nonnegative((power - tangent) * bend)
    return power
