"""Random small grids with odd limits, each with a state that PYPOWER finds within them."""

import numpy as np

from tests import oracle
from tests.references import FOUR_BUS

#: Just inside the tolerance of "feasible", in p.u.
_EDGE = 9e-7


def _limits(rng, values, room, base=1.0, none=np.inf):
    """For each value a least and a most: near, equal, just broken, 0, huge or none."""
    sides = []
    for sign in (-1, 1):
        zero = np.where(sign * values <= 0, 0.0, values)
        near = values + sign * room * rng.random(len(values))
        options = np.broadcast_arrays(near, values, zero, sign * min(none, 1e9), sign * none)
        chosen = rng.choice(5, len(values), p=[0.35, 0.15, 0.1, 0.1, 0.3])
        sides.append(np.choose(chosen, options))
    low, high = sides
    shift = _EDGE * base * rng.choice([-1, 0, 1], len(values))
    return (np.where(side == values, side + shift, side) for side in (low, high))


def odd_grid(seed):
    """Return a case, and its solved state. Loads may be generator rows or shunts."""
    rng, case = np.random.default_rng(seed), oracle.read_plain_case(FOUR_BUS)
    bus, branch = case["bus"], case["branch"]
    case["gen"] = gen = case["gen"][[0, 1, 1, 1]]
    gen[3, 0], bus[3, 1] = 4, 2
    level = rng.choice([1.0, 1.0, 1.0, 2.5, 0.08])
    bus[:, 2:4] *= rng.choice([0, 0, 1, -0.3], (4, 1))
    bus[:, 7], gen[:, 5] = level, level * rng.uniform(0.99, 1.02, 3)[[0, 1, 1, 2]]
    bus[2, 4], bus[:, 5] = rng.choice([0, 300]) / level**2, bus[:, 5] / level**2
    branch[:, 2:4] *= rng.uniform(0.05, 0.3, (4, 2)) * level**2
    branch[:, 4] /= level**2
    gen[1:, 1] = rng.uniform([0, -50, -400], [400, 50, 50])
    costs = rng.uniform([0, 2, 0], [0.02, 20, 30], (4, 3)) * rng.choice([1, 1, 0], (4, 3))
    case["gencost"] = np.c_[np.tile([2, 0, 0, 3], (4, 1)), costs]
    state = oracle.power_flow(case)
    gen[:, 9], gen[:, 8] = _limits(rng, state["gen"][:, 1], 100, 100)
    gen[2, 8:10] = gen[2, 8:10].clip(-200, 200)  # two units with no limits can trade without end
    gen[:, 4], gen[:, 3] = _limits(rng, state["gen"][:, 2], 100, 100)
    gen[2, 3:5] = state["gen"][2, 2]  # a bus's Q has one tolerance
    bus[:, 12], bus[:, 11] = _limits(rng, state["bus"][:, 7], 0.05 * level, none=3 * level)
    flow = np.hypot(state["branch"][:, [13, 15]], state["branch"][:, [14, 16]]).max(1)
    branch[:, 5] = flow * rng.choice([0, 1, 1.5, 1e7], 4)
    state["gen"][:, [3, 4, 8, 9]], state["bus"][:, 11:13] = gen[:, [3, 4, 8, 9]], bus[:, 11:13]
    state["branch"][:, 5] = branch[:, 5]
    return case, state
