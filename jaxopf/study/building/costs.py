"""Build the model's cost curves from a case's gencost and a study's own curves."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxopf.errors import InputError
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.validate import gencost_fault
from jaxopf.model.costs import Curves, Renewables, SolarFarms, WindFarms
from jaxopf.study.keys.spec import Generator, Spec, Valve


class _Piece(NamedTuple):
    """One segment of a cost curve, such as one fuel's, with any valve-point effect."""

    up_to: float
    polynomial: tuple[float, ...]
    valve: Valve | None = None


_Curve = tuple[list[_Piece], list[tuple[float, float]]]
_FREE: _Curve = [_Piece(np.inf, (0.0,))], []


def build_costs(grid: Grid, spec: Spec) -> tuple[Curves | None, Curves | None]:
    """Return the active and reactive cost curves, each None where the data is missing."""
    units = len(grid.gen)
    rows = () if grid.gencost is None or gencost_fault(grid) else grid.gencost
    running = np.resize(grid.gen_on, len(rows))
    listed = [_from_gencost(row, on) for row, on in zip(rows, running, strict=True)]
    active: list[_Curve | None] = [*listed[:units]] or [None] * units
    for row, unit in spec.generator.items():
        active[row - 1] = _from_study(unit, active[row - 1], f"generator.{row}")
        if unit.price is not None:
            active[row - 1] = _without_slope(active[row - 1] or _FREE, f"generator.{row}")
    if any(curve is None and on for curve, on in zip(active, grid.gen_on, strict=True)):
        return None, None
    known = [curve or _FREE for curve in active]
    curves = _padded(known, grid)._replace(renewables=tuple(build_renewables(grid, spec)))
    return curves, _padded(listed[units:], grid) if listed[units:] else None


def build_renewables(grid: Grid, spec: Spec) -> Iterator[Renewables]:
    """Yield the wind farms and then the solar farms, with their reserve and penalty prices."""
    for key, source in (("wind", WindFarms), ("solar", SolarFarms)):
        farms = {row - 1: getattr(unit, key) for row, unit in spec.generator.items()}
        if rows := [row for row in farms if farms[row]]:
            reserve, penalty, *parameters = (
                np.array([[getattr(farms[row], name)] for row in rows])
                for name in ("reserve", "penalty", *source._fields)
            )
            runs, units = grid.gen_on[rows, None], np.array(rows, np.int32)
            curve = source(*parameters)
            # A unit with no rating is off, but its curve must not divide by 0.
            curve = curve._replace(rating_mw=np.where(curve.rating_mw > 0, curve.rating_mw, 1.0))
            yield Renewables(units, reserve * runs, penalty * runs, curve)


def _from_gencost(row: np.ndarray, is_running: bool) -> _Curve:
    """Read a polynomial or piecewise linear gencost row, as pieces and (MW, added slope) knots."""
    if not is_running:
        return _FREE
    count, values = int(row[col.NCOST]), row[col.COST :]
    if row[col.MODEL] == col.POLYNOMIAL:
        return [_Piece(np.inf, tuple(values[:count]) or (0.0,))], []
    power, cost = np.unique(values[: 2 * count].reshape(-1, 2), axis=0).T
    if len(power) == 1:
        return [_Piece(np.inf, (cost[0],))], []
    slope = np.diff(cost) / np.diff(power)
    lines = [_Piece(p, (m, c - m * p)) for p, c, m in zip(power[1:], cost[1:], slope, strict=True)]
    rise = np.diff(slope)
    # Published points are rounded, which dents a convex curve slightly.
    if (rise < -1e-3 * np.abs(slope).max()).any():
        return lines, []
    return lines[:1], list(zip(power[1:-1], rise, strict=True))


def _from_study(unit: Generator, listed: _Curve | None, place: str) -> _Curve | None:
    """Return a unit's cost curve as the study states it, or else the case's `listed` one."""
    if unit.renewable:
        return [_Piece(np.inf, (unit.renewable.direct, 0.0))], []
    if unit.fuels:
        if (np.diff([fuel.up_to_mw for fuel in unit.fuels]) <= 0).any():
            raise InputError(f"{place}.fuels: up_to_mw must rise from each fuel to the next.")
        return [
            _Piece(fuel.up_to_mw, fuel.cost, fuel.valve or unit.valve) for fuel in unit.fuels
        ], []
    curve = ([_Piece(np.inf, unit.cost)], []) if unit.cost else listed
    return curve and ([piece._replace(valve=unit.valve) for piece in curve[0]], curve[1])


def _without_slope(curve: _Curve, place: str) -> _Curve:
    """Zero a cost curve's linear coefficient, as each period's price takes its place."""
    pieces, knots = curve
    if len(pieces) > 1 or knots:
        raise InputError(
            f"{place}.price replaces one linear coefficient, but the unit's cost is in pieces. "
            "Give it a polynomial, such as cost = [0, 0]."
        )
    *higher, _, constant = (0.0, *pieces[0].polynomial)
    return [pieces[0]._replace(polynomial=(*higher[1:], 0.0, constant))], []


def _padded(curves: list[_Curve], grid: Grid) -> Curves:
    """Pack the units' cost curves into arrays, padded to the same pieces and degree."""
    count = max(len(pieces) for pieces, _ in curves)
    terms = max(len(piece.polynomial) for pieces, _ in curves for piece in pieces)
    breaks = np.full((count - 1, len(curves)), np.inf)
    polynomial, valve = np.zeros((count, terms, len(curves))), np.zeros((count, 3, len(curves)))
    for unit, (pieces, _) in enumerate(curves):
        start = grid.gen[unit, col.PMIN]
        for k, piece in enumerate(pieces):
            polynomial[k, terms - len(piece.polynomial) :, unit] = piece.polynomial
            if piece.valve:
                valve[k, :, unit] = piece.valve.d, piece.valve.e, start if start > -np.inf else 0
            if k < len(pieces) - 1:
                start = breaks[k, unit] = piece.up_to
    has_valve = valve[:, 0].any()
    valve[:, 0] *= grid.gen_on
    knots = [(unit, *knot) for unit, (_, unit_knots) in enumerate(curves) for knot in unit_knots]
    knot_unit, knot, rise = np.array(knots).reshape(-1, 3).T.copy()
    knot_unit = knot_unit.astype(np.int32)
    return Curves(
        breaks,
        polynomial * grid.gen_on,
        valve if has_valve else None,
        knot_unit,
        knot,
        rise * grid.gen_on[knot_unit],
    )
