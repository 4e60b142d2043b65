"""A convex function of the lifted variables that never exceeds a model's objective.

What is no convex quadratic is replaced by straight lines that lie under it on all of its range.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from jaxopf.errors import listing
from jaxopf.model.costs import Curves, cost_and_slope
from jaxopf.model.model import Model
from jaxopf.model.terms import EMISSION_BASE_MVA
from jaxopf.relax.conic import Affine, ConicProgram
from jaxopf.relax.network import Lifted
from jaxopf.runtime.hardware import Lane

#: The gap between a curve and its lines falls with the square of this.
POINTS = 129
#: Tangents of an exponential are taken only up to this exponent, which keeps them finite.
_STEEPEST = 15.0


class Lines(NamedTuple):
    """Straight lines that lie under a function of one number, everywhere on a range."""

    slopes: np.ndarray
    intercepts: np.ndarray


def tangents(x: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> Lines:
    """Return the tangents of a convex function, from its values and slopes at x."""
    return Lines(slopes, values - slopes * x)


def hull(x: np.ndarray, values: np.ndarray) -> Lines:
    """Return the edges of the points' lower convex hull. A concave function's two ends do."""
    corners: list[tuple[float, float]] = []
    for here, height in sorted(zip(x.tolist(), values.tolist(), strict=True)):
        if corners and here == corners[-1][0]:
            continue
        while len(corners) > 1:
            (a, at_a), (b, at_b) = corners[-2:]
            if (at_b - at_a) * (here - a) < (height - at_a) * (b - a):
                break
            corners.pop()
        corners.append((here, height))
    places, heights = np.array(corners).T
    slopes = np.diff(heights) / np.diff(places) if len(corners) > 1 else np.zeros(1)
    return Lines(slopes, (values - np.outer(slopes, x)).min(1))


def under_pieces(polynomials: np.ndarray, breaks: np.ndarray, low: float, high: float) -> Lines:
    """Return lines under a piecewise polynomial, from `low` to `high`.

    The polynomials, highest power first, take over from each other at the breaks.
    """
    edges, points = np.r_[-np.inf, breaks, np.inf], []
    for coefficients, start, stop in zip(polynomials, edges, edges[1:], strict=False):
        if (start := max(start, low)) <= (stop := min(stop, high)):
            curve, x = Polynomial(coefficients[::-1]).trim(), np.linspace(start, stop, POINTS)
            bends = curve.deriv(3).roots().real.clip(start, stop)
            # Between two points a curve sags under their chord by at most this.
            sag = curve.deriv(2)(np.r_[start, stop, bends]).max(initial=0) * (x[1] - x[0]) ** 2 / 8
            points.append((x, curve(x) - sag))
    return hull(*np.hstack(points))


class _Sum:
    """Adds functions of bare variables, times a weight, to a program's cost."""

    def __init__(
        self, program: ConicProgram, variables: Affine, unit: float, weight: float
    ) -> None:
        """The functions take `unit` times a variable."""
        self._program, self._variables, self._unit, self._weight = program, variables, unit, weight
        self.low, self.high = (unit * side for side in program.range_of(variables))

    def add_lines(self, row: int, lines: Lines) -> None:
        value = self._variables[np.array([row])] * self._unit
        self._program.add_greatest(value, *(self._weight * part for part in lines))

    def add_polynomials(self, polynomials: np.ndarray, breaks: np.ndarray) -> np.ndarray:
        """Add [pieces, powers, rows] polynomials. Return the rows that are no convex quadratic."""
        padded = np.pad(polynomials[0], [(3, 0), (0, 0)])
        is_quadratic = ~(np.isfinite(breaks).any(0) | padded[:-3].any(0)) & (padded[-3] >= 0)
        square, slope, constant = padded[-3:] * is_quadratic * self._weight
        self._program.add_squares(self._variables, square * self._unit**2)
        self._program.add_cost(self._variables * (slope * self._unit) + constant)
        for row in np.flatnonzero(~is_quadratic).tolist():
            pieces = polynomials[:, :, row], breaks[:, row], self.low[row], self.high[row]
            self.add_lines(row, under_pieces(*pieces))
        return np.flatnonzero(~is_quadratic)


def _curves(total: _Sum, curves: Curves) -> Iterator[str]:
    """Add the generators' cost curves, and yield what was given up."""
    breaks = np.asarray(curves.breaks)
    breaks = breaks.reshape(breaks.shape[:2])  # a period's keep their last axis
    if len(rows := total.add_polynomials(np.asarray(curves.polynomial), breaks)):
        yield f"the cost of generator {listing(rows + 1)} counts as its convex envelope"
    for row, knot, rise in zip(
        *map(np.asarray, (curves.knot_unit, curves.knot, curves.rise)), strict=True
    ):
        if rise > 0:
            total.add_lines(row, Lines(np.array([0, rise]), np.array([0, -rise * knot])))
        elif rise < 0:
            ends = np.array([total.low[row], total.high[row]])
            total.add_lines(row, hull(ends, rise * (ends - knot).clip(min=0)))
    if curves.valve is not None:
        yield "the valve-point ripple counts as 0"


def _wind_and_sun(total: _Sum, curves: Curves, lane: Lane) -> None:
    """Add tangents to the expected cost of wind and solar units.

    This is all that a bound computes on a device.
    """
    for units in curves.renewables:
        x = np.asarray(units.source.rating_mw) * np.linspace(0, 1, 2 * POINTS)
        values, slopes = map(np.asarray, lane.call(cost_and_slope, units, x))
        for row, *samples in zip(np.asarray(units.unit), x, values, slopes, strict=True):
            total.add_lines(row, tangents(*samples))


def _cost(program: ConicProgram, model: Model, lifted: Lifted, weight: float) -> Iterator[str]:
    assert model.active_cost is not None
    yield from _curves(_Sum(program, lifted.pg, float(model.base_mva), weight), model.active_cost)
    if (price := model.active_cost.price) is not None:
        program.add_cost(lifted.pg * (np.asarray(price)[:, 0] * float(model.base_mva) * weight))
    if model.reactive_cost is not None:
        wiring = model.wiring
        bus_q = lifted.bus_q[np.asarray(wiring.bus_vg)[wiring.unit_bus]]
        qg = program.variables_for(
            bus_q * np.asarray(wiring.q_fraction) + np.asarray(wiring.q_offset)
        )
        yield from _curves(_Sum(program, qg, float(model.base_mva), weight), model.reactive_cost)


def _loss(program: ConicProgram, model: Model, lifted: Lifted, weight: float) -> Iterator[str]:
    """Add the active loss, stated as the term is, so that a flow's mismatch counts alike."""
    factor, shunts = weight * float(model.base_mva), np.asarray(model.network.shunt.re)
    program.add_cost(lifted.pg * factor)
    drawn = lifted.squares * shunts + np.asarray(model.load.re)[:, 0] + lifted.excess_load
    program.add_cost(drawn * -factor)
    yield from ()


def _emission(program: ConicProgram, model: Model, lifted: Lifted, weight: float) -> Iterator[str]:
    """Add the emission's quadratic, and lines under its exponential."""
    alpha, beta, gamma, omega, mu = np.asarray(model.emission)
    total = _Sum(program, lifted.pg, float(model.base_mva) / EMISSION_BASE_MVA, weight)
    rows = total.add_polynomials(0.01 * np.array([[gamma, beta, alpha]]), np.zeros((0, len(mu))))
    for row in np.flatnonzero(omega).tolist():
        furthest = _STEEPEST / (abs(mu[row]) or 1)
        ends = np.array([total.low[row], total.high[row]])
        if omega[row] < 0:
            total.add_lines(row, hull(ends, omega[row] * np.exp(mu[row] * ends)))
        else:
            x = np.linspace(ends[0], ends[1], POINTS).clip(-furthest, furthest)
            values = omega[row] * np.exp(mu[row] * x)
            total.add_lines(row, tangents(x, values, mu[row] * values))
    if len(rows := np.union1d(rows, np.flatnonzero(omega < 0))):
        yield f"the emission of generator {listing(rows + 1)} counts as a convex curve under it"


def _deviation(program: ConicProgram, model: Model, lifted: Lifted, weight: float) -> Iterator[str]:
    """Add lines under the voltage deviation |sqrt(W) - 1|.

    That is convex up to 1, and over its chord beyond.
    """
    total = _Sum(program, lifted.squares, 1.0, weight)
    for bus in range(model.network.n_magnitudes):
        v = np.linspace(np.sqrt(total.low[bus]).clip(0.1, 1), 1, 5)
        slopes, intercepts = tangents(v * v, 1 - v, -0.5 / v)
        chord = 1 / (1 + np.sqrt(max(total.high[bus], 1)))
        total.add_lines(bus, Lines(np.r_[slopes, chord], np.r_[intercepts, -chord]))
    yield "each bus's voltage deviation counts as its convex envelope in the squared voltage"


_RELAXED = {"cost": _cost, "loss": _loss, "emission": _emission, "voltage_deviation": _deviation}


def add_objective(program: ConicProgram, model: Model, lifted: Lifted, lane: Lane) -> list[str]:
    """Add the relaxed objective to the program, and return what was given up.

    Every built-in term that has no relaxation is at least 0.
    """
    dropped: list[str] = []
    for name, factor in model.weights.items():
        if factor and name in _RELAXED:
            dropped += _RELAXED[name](program, model, lifted, float(factor))
        elif factor:
            dropped.append(f"{name} counts as 0, its least value")
    if (weight := float(model.weights.get("cost", 0))) and model.active_cost:
        total = _Sum(program, lifted.pg, float(model.base_mva), weight)
        _wind_and_sun(total, model.active_cost, lane)
    return dropped
