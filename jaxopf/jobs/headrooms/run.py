"""`jaxopf.headroom`: hosting capacity, loadability and the PV curve."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxopf.answers.describe import provenance
from jaxopf.answers.headroom import NOSE, BusHeadroom, Headroom, HeadroomContent, Loadability, Side
from jaxopf.answers.tables import Columns
from jaxopf.engine.problem import Problem, device_of, study_of
from jaxopf.engine.progress import Tick, bar
from jaxopf.errors import InputError, listing
from jaxopf.io.cases.case import Case
from jaxopf.jobs.check import Solution, controls_of
from jaxopf.jobs.headrooms.fixed_grid import FixedGrid
from jaxopf.jobs.headrooms.outward import NO_FLOW, NO_LIMIT, Edge, Span
from jaxopf.jobs.headrooms.setpoints import at_own_setpoints, with_given_controls
from jaxopf.jobs.load import problem_from, table_column
from jaxopf.jobs.risk import leave_out
from jaxopf.study.definition import Study
from jaxopf.study.keys.controls import reactive_share
from jaxopf.study.keys.periods import profiles_of
from jaxopf.study.keys.rows import bus_rows
from jaxopf.study.solved.grid import with_controls

#: Of the rise in a factor.
_SCALING = Span(unit=0.05, far=10, most=1e3)
#: The same for a bus, in multiples of the grid's load.
_FAR, _MOST = 4, 1e6
_CURVE_POINTS, _CURVE_BUSES = 41, 4
#: The curve ends this share short of the nose, at which a flow converges only by luck.
_CURVE_GAP = 2e-7
#: A voltage that moves by less is regulated, and has no curve to show.
_REGULATED_PU = 1e-6
#: How the keys of profiles start, and how those of shares end.
_KEYS, _SHARES = ("periods.", "generator.", "place."), ("load", "load_q", "available", "follows")


def headroom(
    problem: Problem | Case,
    controls: Solution | None = None,
    *,
    generation: Iterable[int] | int | str | None = None,
    load: Iterable[int] | int | str | None = None,
    scale: bool = False,
    power_factor: float | None = None,
    follows: ArrayLike | str | None = None,
    progress: bool = False,
) -> Headroom:
    """Find the hosting capacity of buses, or a grid's loadability and PV curve.

    It holds the `controls`, which are as `check` takes them, or else the case's own setpoints. The
    slack takes the difference. `generation` or `load` lists buses, or is "all": each in turn gets
    more, until a limit first breaks in any period. What is added has a `power_factor`, and
    `follows` a list of shares, a column of `periods.table`, or a key such as "periods.load".
    `scale` multiplies every load and every unit's P instead.

    >>> round(headroom("feeder33", scale=True).nose, 3)
    3.622
    """
    asked = {"generation": generation, "load": load, "scale": scale or None}
    if len(given := [key for key, value in asked.items() if value is not None]) != 1:
        raise InputError(
            "headroom takes one of generation, load and scale, as in --generation all; got "
            f"{' and '.join(given) or 'none'}."
        )
    if scale and (power_factor is not None or follows is not None):
        raise InputError("power_factor and follows are of added generation or load, not of scale.")
    if not isinstance(problem, Problem):
        problem = problem_from(problem, {}, {}, {}, "auto", column_of(follows), False)
    study, adds = study_of(problem), None if scale else given[0]
    shares, notes = _shares(problem, follows)
    rows = _rows(study, asked[adds], adds, notes) if adds else np.zeros(1, int)
    factor = _checked_factor(power_factor)
    x = None if controls is None else controls_of(controls, study)
    fixed = at_own_setpoints(study) if x is None else with_given_controls(study, x)
    notes += fixed.notes
    if study.spec.hold_q_limits:
        notes.append("a unit at a Q limit gives up its voltage, and only that voltage is limited.")
    elif (rules := study.grid.reactive_rules) and rules.enforced:
        notes.append("the net's enforce_q_lims is left out. Set hold_q_limits in its place.")
    if study.uncertainty:
        leave_out(study, "headroom", may_drop_risk=True)
        notes.append("[uncertainty] is left out: this is the headroom of the forecast.")

    parts: dict[str, Any] = {}
    with bar(progress, "Stepping outward", len(rows) + bool(scale)) as tick:
        grid = FixedGrid(fixed, device_of(problem), len(rows))
        if grid.has_flow and scale:
            parts = {"loadability": _loadability(grid, notes, tick)}
        elif grid.has_flow:
            added = shares * (1 + 1j * reactive_share(factor)) * (-1 if adds == "load" else 1)
            parts = {"buses": _capacities(grid, rows, added, notes, tick), "network": _map(grid)}
    content = HeadroomContent(
        provenance=replace(provenance(study, "headroom"), notes=notes),
        settings={
            "adds": adds,
            "power_factor": adds and factor,
            "follows": follows if isinstance(follows, str | None) else shares.tolist(),
            "x": None if x is None else x.tolist(),
        },
        converged=grid.has_flow,
        broken=_named(grid, grid.broken),
        **parts,
    )
    return Headroom(content)


def column_of(follows: object) -> str | None:
    """Return the column of `periods.table` that `follows` names, if it is no list and no key."""
    is_column = isinstance(follows, str) and not follows.startswith(_KEYS)
    return str(follows) if is_column else None


def _shares(problem: Problem, follows: ArrayLike | str | None) -> tuple[np.ndarray, list[str]]:
    """Return the share of its size that is added in each period, and the study's notes."""
    study = study_of(problem)
    count, notes = study.structure.n_periods, list(study.notes)
    if follows is None:
        return np.ones(count or 1), notes
    if not count:
        raise InputError(f"follows needs a study with periods, and {study.name} has none.")
    if (column := column_of(follows)) is not None and (read := table_column(problem, column)):
        follows, notes[: len(study.grid.unmodelled)] = read  # the column is no longer unused
    elif isinstance(follows, str):
        keys = {
            ".".join(key): profile for key, profile in profiles_of(study.spec) if key[-1] in _SHARES
        }
        if follows not in keys:
            lacks = "periods.table with the column" if column else "profile of shares"
            offer = f" You may name its {listing(keys)}." if keys else ""
            raise InputError(f"follows: {study.name} has no {lacks} {follows!r:.40}.{offer}")
        follows = np.broadcast_to(keys[follows], count)
    try:
        shares = np.array(follows, float)
    except (TypeError, ValueError):
        raise InputError("follows must be a list of numbers, or the name of a column.") from None
    if shares.shape != (count,):
        raise InputError(f"follows has {shares.size:,} values, but there are {count:,} periods.")
    if (wrong := ~np.isfinite(shares)).any():
        raise InputError(f"follows is {shares[wrong][0]} in period {wrong.argmax() + 1}.")
    if not shares.any():
        raise InputError("follows is 0 in every period, so nothing would be added.")
    if not np.isclose(peak := np.abs(shares).max(), 1):
        notes.append(
            f"follows peaks at {peak:g}, so the most that is added is that times the size."
        )
    return shares, notes


def _rows(study: Study, buses: Any, place: str, notes: list[str]) -> np.ndarray:
    """Return the rows of the buses that are asked for."""
    if isinstance(buses, str) and buses.lower() == "all":
        if len(isolated := study.grid.bus_numbers[~study.grid.bus_on]):
            notes.append(f"bus {listing(isolated)} is isolated, and so is left out.")
        return np.flatnonzero(study.grid.bus_on)
    is_list = isinstance(buses, Iterable) and getattr(buses, "ndim", 1) > 0
    numbers: list[Any] = list(buses) if is_list else [buses]
    if not numbers or not all(map(_is_whole, numbers)):
        raise InputError(f'{place} takes a list of bus numbers, or "all"; got {buses!r:.40}.')
    return bus_rows(study.grid, numbers, place)


def _is_whole(number: Any) -> bool:
    is_number = isinstance(number, int | float | np.number) and not isinstance(number, bool)
    return is_number and abs(number) < 2**53 and number % 1 == 0


def _checked_factor(factor: object) -> float:
    if factor is None:
        return 1.0
    if not isinstance(factor, Real) or not 0 < abs(float(factor)) <= 1:
        raise InputError(f"power_factor must be from -1 to 1, and not 0; got {factor!r:.40}.")
    return float(factor)


def _capacities(
    grid: FixedGrid, rows: np.ndarray, added: np.ndarray, notes: list[str], tick: Tick
) -> list[BusHeadroom]:
    """Find how many times these [periods] of MW + j MVAr each bus row takes."""

    def at_buses(chosen: np.ndarray, mw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factors, fed = grid.scaled(chosen, np.zeros(len(chosen)))
        fed[np.arange(len(chosen)), :, rows[chosen]] = mw[:, None] * added
        return factors, fed

    tables = grid.study.grid
    size = (np.abs(grid.loads.real).sum(1).max() or tables.base_mva) / np.abs(added).max()
    span = Span(unit=size / len(tables.bus), far=size * _FAR, most=size * _MOST)
    edges = grid.edges(at_buses, len(rows), grid.watched, span, tick)
    by_bus = zip(tables.bus_numbers[rows].tolist(), edges, _stops(grid, edges, notes), strict=True)
    return [BusHeadroom(bus=bus, mw=_amount_at(edge), limit=limit) for bus, edge, limit in by_bus]


def _map(grid: FixedGrid) -> Columns:
    """Return the buses and branches in service, for drawing the network."""
    tables = with_controls(grid.study, grid.fixed.x)
    ends = tables.bus_numbers[np.array([tables.from_bus, tables.to_bus])[:, tables.branch_on]]
    return {"bus": tables.bus_numbers[tables.bus_on], "from_bus": ends[0], "to_bus": ends[1]}


def _loadability(grid: FixedGrid, notes: list[str], tick: Tick) -> Loadability:
    """Find the load factors at the first limit and at voltage collapse, and the PV curve."""
    (first,) = grid.edges(grid.scaled, 1, grid.watched, _SCALING, tick)
    (last,) = grid.edges(grid.scaled, 1, grid.watched[:0], _SCALING, tick)
    if first.limit == NO_FLOW or last.amount < first.amount:  # two searches differ by their width
        last = first._replace(limit=NO_FLOW)
    (limit,) = _stops(grid, [first], notes)
    if len(grid.study.structure.vg_buses) > 1 and not grid.study.model.q_limited:
        notes.append("the nose ignores Q limits. With --hold-q-limits, units give way at them.")
    if len(grid.study.structure.secured):
        notes.append("the nose is that of the worst outage, and the curve that of the intact grid.")
    if grid.study.model.placed or grid.study.spec.storage:
        notes.append("placed devices and storage stay as they are set, and are not scaled.")
    last_rise = next(
        rise for rise in (_amount_at(last), 1 + 2 * _amount_at(first), 1.0) if rise < np.inf
    )
    curve = _curve(grid, last_rise, notes)
    return Loadability(
        factor=1 + _amount_at(first), limit=limit, nose=1 + _amount_at(last), curve=curve
    )


def _curve(grid: FixedGrid, last_rise: float, notes: list[str]) -> Columns:
    """Return the PV (nose) curve of the weakest buses.

    Near the nose a voltage goes as a square root, so the points are spaced as squares.
    """
    rises, tables = (
        last_rise * (1 - np.linspace(1, _CURVE_GAP**0.5, _CURVE_POINTS) ** 2),
        grid.study.grid,
    )
    vm_pu = grid.voltages(rises)[..., tables.bus_on]
    has_flow = np.isfinite(vm_pu).all((1, 2))
    factor, vm_pu = 1 + rises[has_flow], vm_pu[has_flow]
    period, numbers = int(vm_pu[-1].min(1).argmin()), tables.bus_numbers[tables.bus_on]
    if grid.study.timeline:
        notes.append(f"the curve is that of period {period + 1}, whose voltage ends lowest.")
    curve = {"factor": factor, "load_mw": factor * grid.loads[period, tables.bus_on].real.sum()}
    weakest, moves = np.argsort(vm_pu[-1, period]), np.ptp(vm_pu[:, period], axis=0) > _REGULATED_PU
    weakest = (weakest[moves[weakest]] if moves.any() else weakest)[:_CURVE_BUSES]
    return curve | {f"vm_{numbers[k]}_pu": vm_pu[:, period, k] for k in weakest}


def _amount_at(edge: Edge) -> float:
    return np.inf if edge.limit == NO_LIMIT else edge.amount


def _stops(grid: FixedGrid, edges: list[Edge], notes: list[str]) -> list[Side | None]:
    """Name what stops each direction, and note what a reader may not expect of that."""
    sides = grid.watched[[edge.limit for edge in edges if edge.limit >= 0]]
    notes += _remarks(grid, sides)
    named, others = iter(_named(grid, sides)), {NO_FLOW: NOSE, NO_LIMIT: None}
    return [next(named) if edge.limit >= 0 else others[edge.limit] for edge in edges]


def _remarks(grid: FixedGrid, stops: np.ndarray) -> Iterator[str]:
    if grid.binds(stops).any():
        yield "a limit that binds from the start, as at an optimum, may leave next to no room."
    named, slacks = grid.sides.columns(stops), grid.study.structure.slack_units
    if ((named["kind"] == "p") & ~named["control"]).any():
        yield (
            "the slack takes the whole difference, so its range of P is a limit. To lift that, "
            f"widen {listing(f'generator.{row + 1}.pg_mw' for row in slacks)} in a study file."
        )


def _named(grid: FixedGrid, sides: np.ndarray) -> list[Side]:
    columns = {key: values.tolist() for key, values in grid.sides.columns(sides).items()}
    return [
        Side(
            **{key: columns[key][k] for key in ("kind", "name", "side")},
            outage=columns["outage"][k] or None,
            period=columns["period"][k] or None,
        )
        for k in range(len(sides))
    ]
