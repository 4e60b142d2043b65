"""IPOPT, through CasADi, on the sparse polar model of a plain case with polynomial costs.

Over hours, every hour has that model, and ramps and stored energy join them as sparse rows.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np


class Solved(NamedTuple):
    cost: float
    success: bool
    iterations: int
    #: Inside the solver's call: building the model and its derivatives is left out.
    seconds: float
    #: Of one hour with no battery: each bus's angle and voltage, and each unit's P and Q.
    x: np.ndarray


class Battery(NamedTuple):
    """It starts half full, and ends so or fuller."""

    bus: int
    power_mw: float
    energy_mwh: float
    charge_efficiency: float
    discharge_efficiency: float


class _Bounded(NamedTuple):
    values: ca.SX
    lower: np.ndarray
    upper: np.ndarray


class _Instant(NamedTuple):
    #: (variables, factor on the loads, further P at each bus) -> cost, rows, generators' P
    function: ca.Function
    start: np.ndarray
    variables: _Bounded
    rows: _Bounded
    pmax: np.ndarray


def _instant(case: dict[str, Any]) -> _Instant:
    base, bus = case["baseMVA"], case["bus"]
    running, branch = case["gen"][:, 7] > 0, case["branch"][case["branch"][:, 10] > 0]
    gen, costs = case["gen"][running], case["gencost"][: len(running)][running]
    row_of = {number: row for row, number in enumerate(bus[:, 0])}
    start, end, at = ([row_of[n] for n in part] for part in (*branch[:, :2].T, gen[:, 0]))
    va, vm = ca.SX.sym("va", len(bus)), ca.SX.sym("vm", len(bus))
    pg, qg = ca.SX.sym("pg", len(gen)), ca.SX.sym("qg", len(gen))
    factor, fed = ca.SX.sym("factor"), ca.SX.sym("fed", len(bus))

    series = 1 / (branch[:, 2] + 1j * branch[:, 3])
    turn = np.where(branch[:, 8] == 0, 1, branch[:, 8]) * np.exp(1j * np.deg2rad(branch[:, 9]))
    own, across = series + 0.5j * branch[:, 4], va[start] - va[end]
    cosine, sine = (vm[start] * vm[end] * wave(across) for wave in (ca.cos, ca.sin))

    def entering(here: list[int], y: np.ndarray, mutual: np.ndarray, sign: int) -> list[ca.SX]:
        g, b, mutual_g, mutual_b = map(ca.DM, (y.real, y.imag, mutual.real, mutual.imag))
        return [
            g * vm[here] ** 2 + mutual_g * cosine + sign * mutual_b * sine,
            -b * vm[here] ** 2 - mutual_b * cosine + sign * mutual_g * sine,
        ]

    def at_buses(rows: list[int], values: ca.SX) -> ca.SX:
        places = ca.Sparsity.triplet(len(bus), len(rows), rows, list(range(len(rows))))
        return ca.mtimes(ca.DM(places, 1.0), values)

    near = entering(start, own / abs(turn) ** 2, -series / turn.conj(), 1)
    far = entering(end, own, -series / turn, -1)
    balance = [
        at_buses(start, near[k])
        + at_buses(end, far[k])
        - at_buses(at, output)
        + (factor * ca.DM(bus[:, 2 + k]) + ca.DM(sign * bus[:, 4 + k]) * vm**2) / base
        for k, (output, sign) in enumerate(((pg, 1), (qg, -1)))
    ]
    rated = np.flatnonzero(branch[:, 5] > 0).tolist()
    loadings = [(p**2 + q**2)[rated] for p, q in (near, far)]
    ratings = np.tile((branch[rated, 5] / base) ** 2, 2)
    cost = ca.SX.zeros(len(gen))
    for column in costs[:, 4 : 4 + int(costs[0, 3])].T:
        cost = cost * base * pg + ca.DM(column)

    free = np.where(bus[:, 1] == 3, 0, np.inf)
    lower = np.r_[-free, bus[:, 12], gen[:, 9] / base, gen[:, 4] / base]
    upper = np.r_[free, bus[:, 11], gen[:, 8] / base, gen[:, 3] / base]
    variables = _Bounded(ca.vertcat(va, vm, pg, qg), lower, upper)
    rows = _Bounded(
        ca.vertcat(balance[0] - fed, balance[1], *loadings, across),
        np.r_[np.zeros(2 * len(bus)), ratings - np.inf, np.deg2rad(branch[:, 11])],
        np.r_[np.zeros(2 * len(bus)), ratings, np.deg2rad(branch[:, 12])],
    )
    function = ca.Function(
        "hour", [variables.values, factor, fed], [ca.sum1(cost), rows.values, pg]
    )
    flat = np.r_[np.zeros(len(bus)), (lower[len(bus) :] + upper[len(bus) :]) / 2]
    return _Instant(function, flat, variables, rows, gen[:, 8] / base)


def _stored(battery: Battery, hours: int, base: float) -> tuple[list[_Bounded], _Bounded]:
    """Charge, discharge and energy, and the rows that join them. Both may run at once."""
    charge, discharge, energy = (ca.SX.sym(name, hours) for name in "cde")
    zero, full = np.zeros(hours), battery.energy_mwh / base
    gain = battery.charge_efficiency * charge - discharge / battery.discharge_efficiency
    powers = [_Bounded(each, zero, zero + battery.power_mw / base) for each in (charge, discharge)]
    level = _Bounded(energy, np.r_[zero[1:], full / 2], zero + full)
    return [*powers, level], _Bounded(energy - ca.vertcat(full / 2, energy[:-1]) - gain, zero, zero)


def ipopt(
    case: dict[str, Any],
    load: Sequence[float] = (1.0,),
    ramp: float | None = None,
    batteries: Sequence[Battery] = (),
) -> Callable[..., Solved]:
    """Build the model once, with exact derivatives, default options and a flat start.

    `load` has a factor for each hour, and `ramp` is a share of each unit's Pmax.
    """
    instant, numbers = _instant(case), case["bus"][:, 0].tolist()
    variables, rows, starts, fed = [], [], [], ca.SX(len(numbers), len(load))
    for battery in batteries:
        own, balance = _stored(battery, len(load), case["baseMVA"])
        fed[numbers.index(battery.bus), :] += (own[1].values - own[0].values).T
        variables += own
        rows.append(balance)
        starts += [(each.lower + each.upper) / 2 for each in own]
    total, before = 0, None
    for hour, factor in enumerate(load):
        x = ca.SX.sym("x", len(instant.start))
        cost, values, pg = instant.function(x, factor, fed[:, hour])
        variables.append(instant.variables._replace(values=x))
        rows.append(instant.rows._replace(values=values))
        starts.append(instant.start)
        if ramp is not None and before is not None:
            most = ramp * np.abs(instant.pmax)
            rows.append(_Bounded(pg - before, -most, most))
        total, before = total + cost, pg

    given, program = {"x0": np.concatenate(starts)}, {"f": total}
    for name, parts in (("x", variables), ("g", rows)):
        values, lower, upper = zip(*parts, strict=True)
        program[name] = ca.vertcat(*values)
        given |= {f"lb{name}": np.concatenate(lower), f"ub{name}": np.concatenate(upper)}
    quiet = {"print_time": False, "record_time": True, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = ca.nlpsol("opf", "ipopt", program, quiet)

    def solve(margins: Any = (0, 0)) -> Solved:
        """`margins` move the lower and the upper bounds of the variables inwards."""
        bounds = {"lbx": given["lbx"] + margins[0], "ubx": given["ubx"] - margins[1]}
        found, facts = solver(**given | bounds), solver.stats()
        outcome = facts["success"], facts["iter_count"], facts["t_wall_total"]
        return Solved(float(found["f"]), *outcome, np.ravel(found["x"]))

    return solve
