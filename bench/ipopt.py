"""IPOPT, through CasADi, on the sparse polar model of a plain case with polynomial costs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np


class Solved(NamedTuple):
    cost: float
    success: bool
    iterations: int
    #: Inside the solver's call: building the model and its derivatives is left out.
    seconds: float


def ipopt(case: dict[str, Any]) -> Callable[[], Solved]:
    """Build the model once, with exact derivatives, default options and a flat start."""
    base, bus = case["baseMVA"], case["bus"]
    running, branch = case["gen"][:, 7] > 0, case["branch"][case["branch"][:, 10] > 0]
    gen, costs = case["gen"][running], case["gencost"][: len(running)][running]
    row_of = {number: row for row, number in enumerate(bus[:, 0])}
    start, end, at = ([row_of[n] for n in part] for part in (*branch[:, :2].T, gen[:, 0]))
    va, vm = ca.SX.sym("va", len(bus)), ca.SX.sym("vm", len(bus))
    pg, qg = ca.SX.sym("pg", len(gen)), ca.SX.sym("qg", len(gen))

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
        + (ca.DM(bus[:, 2 + k]) + ca.DM(sign * bus[:, 4 + k]) * vm**2) / base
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
    given = {
        "x0": np.r_[np.zeros(len(bus)), (lower[len(bus) :] + upper[len(bus) :]) / 2],
        "lbx": lower,
        "ubx": upper,
        "lbg": np.r_[np.zeros(2 * len(bus)), ratings - np.inf, np.deg2rad(branch[:, 11])],
        "ubg": np.r_[np.zeros(2 * len(bus)), ratings, np.deg2rad(branch[:, 12])],
    }
    program = {
        "x": ca.vertcat(va, vm, pg, qg),
        "f": ca.sum1(cost),
        "g": ca.vertcat(*balance, *loadings, across),
    }
    quiet = {"print_time": False, "record_time": True, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = ca.nlpsol("opf", "ipopt", program, quiet)

    def solve() -> Solved:
        value, facts = float(solver(**given)["f"]), solver.stats()
        return Solved(value, facts["success"], facts["iter_count"], facts["t_wall_total"])

    return solve
