"""`jaxopf.headroom`."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxopf.answers.describe import provenance
from jaxopf.answers.headroom import NOSE, BusHeadroom, Headroom, HeadroomContent, Loadability, Side
from jaxopf.answers.tables import Columns
from jaxopf.engine.outward import NO_FLOW, NO_LIMIT, Edges, first_breaks
from jaxopf.engine.problem import Problem, device_of, simulate_loaded, study_of
from jaxopf.engine.progress import Tick, bar
from jaxopf.engine.user_code.current import with_current_code
from jaxopf.errors import InputError, listing
from jaxopf.grid import columns as col
from jaxopf.io.cases.case import Case
from jaxopf.jobs.check import Solution, controls_of
from jaxopf.jobs.load import problem_from, table_column
from jaxopf.jobs.risk import leave_out
from jaxopf.jobs.setpoints import Held, at_own_setpoints, with_given_controls
from jaxopf.model.batch import Loaded
from jaxopf.model.model import FEASIBILITY_TOLERANCE_PU
from jaxopf.model.simulation import Simulation
from jaxopf.model.tiling import FEW_CANDIDATES, LEAST_TILE
from jaxopf.runtime.hardware import Hardware
from jaxopf.study.definition import Study
from jaxopf.study.keys.periods import profiles_of
from jaxopf.study.keys.placement import reactive_share
from jaxopf.study.keys.rows import bus_rows
from jaxopf.study.solved.grid import with_controls
from jaxopf.study.solved.limit_names import LimitSides

#: Buses in all the flows of one batch, and the most candidates in it.
_BATCH_BUSES, _MOST_CANDIDATES = 4_000_000, 256
#: The first steps of a factor.
_FACTOR_UNIT = 0.05
#: Nothing stops what has reached so many times the grid's load.
_ENDLESS_MW, _ENDLESS_FACTOR = 1e6, 1e3
_CURVE_POINTS, _CURVE_BUSES = 41, 4
#: The last keys of the profiles that are shares.
_SHARES = ("load", "load_q", "available", "follows")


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
    if adds:
        rows, power_factor = _rows(study, asked[adds], adds), _checked_factor(power_factor)
        if isinstance(asked[adds], str) and len(cut := study.grid.bus_numbers[~study.grid.bus_on]):
            notes.append(f"bus {listing(cut)} is isolated, and so takes nothing.")
    if controls is None:
        held = at_own_setpoints(study)
    else:
        held = with_given_controls(study, controls_of(controls, study))
    leave_out(study, "headroom", may_drop_risk=True)
    notes += held.notes + ["[uncertainty] is left out: this is the forecast."] * bool(
        study.uncertainty
    )

    found: dict[str, Any] = {}
    with bar(progress, "Stepping outward", len(rows) if adds else 2) as tick:
        grid = _HeldGrid(held, device_of(problem), len(rows) if adds else 1)
        if grid.has_flow and adds and power_factor:
            sign = 1 if adds == "generation" else -1
            injected = sign * shares * (1 + 1j * reactive_share(power_factor))
            found = {"buses": grid.capacities(rows, injected, tick), "network": grid.network()}
        elif grid.has_flow:
            found = {"loadability": grid.loadability(tick)}
    settings: dict[str, object] = {
        "adds": adds,
        "power_factor": power_factor,
        "follows": follows if follows is None or isinstance(follows, str) else shares.tolist(),
        "controls": None if controls is None else controls_of(controls, study).tolist(),
    }
    content = HeadroomContent(
        provenance=replace(provenance(study, "headroom"), notes=[*notes, *grid.notes]),
        settings=settings,
        converged=grid.has_flow,
        broken=grid.broken(),
        **found,
    )
    return Headroom(content)


def column_of(follows: object) -> str | None:
    """Return the column of `periods.table` that `follows` names, if it is no list and no key."""
    is_column = isinstance(follows, str) and not follows.startswith(_KEYS)
    return str(follows) if is_column else None


_KEYS = ("periods.", "generator.", "place.")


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
        keys = {".".join(key): own for key, own in profiles_of(study.spec) if key[-1] in _SHARES}
        if follows not in keys:
            raise InputError(
                f"follows: {study.name} has no {'periods.table with the column' if column else 'profile'} "
                f"{follows!r:.40}." + f" You may name its {listing(keys)}." * bool(keys)
            )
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


def _rows(study: Study, buses: object, place: str) -> np.ndarray:
    if isinstance(buses, str) and buses.lower() == "all":
        return np.flatnonzero(study.grid.bus_on)
    numbers = list(buses) if isinstance(buses, Iterable) and np.ndim(buses) != 0 else [buses]
    if not numbers or not all(
        isinstance(n, Real) and not isinstance(n, bool) and abs(n) < 2**53 and n % 1 == 0
        for n in numbers
    ):
        raise InputError(f'{place} takes a list of bus numbers, or "all"; got {buses!r:.40}.')
    return bus_rows(study.grid, numbers, place)


def _checked_factor(factor: object) -> float:
    if factor is None:
        return 1.0
    if not isinstance(factor, Real) or not 0 < abs(float(factor)) <= 1:
        raise InputError(f"power_factor must be from -1 to 1, and not 0; got {factor!r:.40}.")
    return float(factor)


class _HeldGrid:
    """A grid with its controls held, and the limits that hold there at the start."""

    def __init__(self, held: Held, device: str | Hardware, directions: int) -> None:
        study = with_current_code(held.study).weighted({"loss": 1.0})
        # An anchor is taken within a search's box, which scaled units leave.
        wide = np.full(len(held.x), 1e12)
        boxless = study.model.controls._replace(lower=-wide, upper=wide)
        self._problem = Problem(
            replace(study, model=replace(study.model, controls=boxless)), device
        )
        self._held, self._study, self._sides = held, study, LimitSides(study)
        self._loads = (self._problem.pd_mw + 1j * self._problem.qd_mvar).reshape(held.fed.shape)
        # Batches keep to one of two ranges of sizes, as each range is a program to compile.
        most = min(_BATCH_BUSES // study.model.network.work, _MOST_CANDIDATES)
        is_few = directions < FEW_CANDIDATES or most <= LEAST_TILE
        self._least, self._most = (2, FEW_CANDIDATES) if is_few else (LEAST_TILE + 1, most)
        start = self._scaled(np.zeros(1))
        self.has_flow, self._start = bool(start.converged[0]), np.asarray(start.excess[0])
        self.notes: list[str] = []

    def broken(self) -> list[Side]:
        return self._named(np.flatnonzero(self.has_flow & (self._start > FEASIBILITY_TOLERANCE_PU)))

    def capacities(self, rows: np.ndarray, injected: np.ndarray, tick: Tick) -> list[BusHeadroom]:
        """Find how many times these [periods] of MW + j MVAr each bus row takes."""

        def probe(own: np.ndarray, chosen: np.ndarray, mw: np.ndarray) -> Any:
            added = np.zeros((len(chosen), *self._loads.shape), complex)
            added[np.arange(len(chosen)), :, own[chosen]] = mw[:, None] * injected
            return self._over(self._simulate(np.ones(len(chosen)), added))

        grid = self._study.grid
        load_mw = np.abs(self._loads.real).sum(1).max() or grid.base_mva
        size = load_mw / np.abs(injected).max()
        steps = self._start[self._watched] - self._allowed, size / len(grid.bus), size * _ENDLESS_MW
        groups = np.array_split(rows, -(-len(rows) // (self._most - 1)))
        parts = [first_breaks(partial(probe, own), len(own), *steps, tick) for own in groups]
        edges = Edges._make(map(np.concatenate, zip(*parts, strict=True)))
        each = zip(grid.bus_numbers[rows].tolist(), edges.amount, self._stops(edges), strict=True)
        return [
            BusHeadroom(bus=bus, mw=float(mw) if limit else np.inf, limit=limit)
            for bus, mw, limit in each
        ]

    def loadability(self, tick: Tick) -> Loadability:
        def to_limit(_: np.ndarray, rise: np.ndarray) -> Any:
            return self._over(self._scaled(rise))

        def to_nose(_: np.ndarray, rise: np.ndarray) -> Any:
            return np.asarray(self._scaled(rise).converged)[:1], np.zeros((1, 0))

        excess, steps = self._start[self._watched] - self._allowed, (_FACTOR_UNIT, _ENDLESS_FACTOR)
        first = first_breaks(to_limit, 1, excess, *steps, tick)
        last = first if first.limit[0] < 0 else first_breaks(to_nose, 1, excess[:0], *steps, tick)
        factor, nose = (
            np.inf if own.limit[0] == NO_LIMIT else 1 + float(own.amount[0])
            for own in (first, last)
        )
        reach = nose if nose < np.inf else 2 * factor if factor < np.inf else 2.0
        if len(self._study.structure.secured):
            self.notes.append(
                "the nose is that of the worst outage, and the curve the intact grid's."
            )
        (limit,) = self._stops(first)
        return Loadability(factor=factor, limit=limit, nose=nose, curve=self._curve(reach - 1))

    def network(self) -> Columns:
        grid = with_controls(self._study, self._held.x)
        ends = grid.bus_numbers[np.array([grid.from_bus, grid.to_bus])[:, grid.branch_on]]
        return {"bus": grid.bus_numbers[grid.bus_on], "from_bus": ends[0], "to_bus": ends[1]}

    def _curve(self, reach: float) -> Columns:
        """Near the nose a voltage goes as a square root, so the points are spaced as squares."""
        rises, grid = reach * (1 - np.linspace(1, 0, _CURVE_POINTS) ** 2), self._study.grid
        found = (self._scaled(rise[None]).state.vm_pu[0] for rise in rises)
        each = np.array([np.reshape(vm_pu, self._loads.shape)[:, grid.bus_on] for vm_pu in found])
        has_flow = np.isfinite(each).all((1, 2))
        factor, each = 1 + rises[has_flow], each[has_flow]
        period = int(each[-1].min(1).argmin())
        if self._study.timeline:
            self.notes.append(f"the curve is of period {period + 1}, whose voltage ends lowest.")
        weakest, numbers = (
            np.argsort(each[-1, period])[:_CURVE_BUSES],
            grid.bus_numbers[grid.bus_on],
        )
        curve = {"factor": factor, "load_mw": factor * self._loads[period, grid.bus_on].real.sum()}
        return curve | {f"vm_{numbers[k]}_pu": each[:, period, k] for k in weakest}

    def _scaled(self, rise: np.ndarray) -> Simulation:
        return self._simulate(1 + rise, np.zeros((len(rise), *self._loads.shape)))

    def _simulate(self, factors: np.ndarray, added: np.ndarray) -> Simulation:
        """Scale the start and add to it. The answer has further rows, which are of the start."""
        spare = max(1, self._least - len(factors))  # a tile's idle lanes repeat the last row
        factors = np.r_[factors, np.ones(spare)]
        x = np.tile(self._held.x, (len(factors), 1))
        x[:, self._study.structure.blocks[0].span] *= factors[:, None]
        loads, fed = (factors[:, None, None] * own for own in (self._loads, self._held.fed))
        fed[: len(added)] += added
        return simulate_loaded(self._problem, Loaded(x, loads.real, loads.imag, fed.real, fed.imag))

    @cached_property
    def _watched(self) -> np.ndarray:
        """The sides that can stop a rise. A Q that is held at its limit does not."""
        holds, model = self._start <= FEASIBILITY_TOLERANCE_PU, self._study.model
        if model.holds_q:
            named = self._sides.columns(np.arange(len(holds)))
            holds &= (named["kind"] != "q") | named["control"] | (named["outage"] > 0)
        return np.flatnonzero(holds)

    @cached_property
    def _allowed(self) -> np.ndarray:
        """A limit that binds at the start has the tolerance, or rounding alone would break it."""
        return FEASIBILITY_TOLERANCE_PU * (self._start[self._watched] > -FEASIBILITY_TOLERANCE_PU)

    def _over(self, found: Simulation) -> tuple[np.ndarray, np.ndarray]:
        excess = np.asarray(found.excess)[:, self._watched]
        return np.asarray(found.converged), excess - self._allowed

    def _stops(self, edges: Edges) -> list[Side | None]:
        """Name what stops each direction, and note what a reader may not expect of it."""
        limits = edges.limit[edges.limit >= 0]
        sides = self._named(self._watched[limits])
        self.notes += self._remarks(sides, self._allowed[limits].any())
        named, others = iter(sides), {NO_FLOW: NOSE, NO_LIMIT: None}
        return [next(named) if limit >= 0 else others[limit] for limit in edges.limit]

    def _remarks(self, stops: list[Side], has_binding: bool) -> Iterator[str]:
        if has_binding:
            yield "a limit that binds from the start, as at an optimum, leaves next to no room."
        if any(own.name.startswith("P of slack") for own in stops):
            row = self._study.structure.slack_units[0] + 1
            yield (
                "the slack takes the whole difference, so its range of P is a limit. To lift that, "
                f"widen generator.{row}.pg_mw in the study."
            )

    def _named(self, sides: np.ndarray) -> list[Side]:
        own = {key: values.tolist() for key, values in self._sides.columns(sides).items()}
        return [
            Side(
                **{key: own[key][k] for key in ("kind", "name", "side")},
                outage=own["outage"][k] or None,
                period=own["period"][k] or None,
            )
            for k in range(len(sides))
        ]
