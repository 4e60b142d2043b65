"""What a comparison stores for each run."""

import numpy as np

#: The evaluations that it took to come within each gap of the optimum, while feasible.
TARGETS = {"evaluations_to_1e-2": 1e-2, "evaluations_to_1e-3": 1e-3, "evaluations_to_1e-4": 1e-4}

#: Each column's Arrow type. `controls` and `curve` hold JSON.
COLUMNS = {
    "case": "string",
    "algorithm": "string",
    "run": "int64",
    "evaluations": "int64",
    "objective": "double",
    "feasible": "bool",
    "gap": "double",
    "violation_pu": "double",
    "status": "string",
    "reason": "string",
    "breaks_q_limits": "bool",
    "note": "string",
    **dict.fromkeys(TARGETS, "double"),
    "seconds": "double",
    "population": "int64",
    "seed": "int64",
    "controls": "string",
    "curve": "string",
}
#: The same for fronts. `terms` and `controls` are the best compromise's; those, `front` and
#: `curve` hold JSON.
FRONT_COLUMNS = {
    **{name: COLUMNS[name] for name in ("case", "algorithm", "run", "evaluations", "feasible")},
    "points": "int64",
    **dict.fromkeys(("hypervolume", "igd_plus", "spacing", "violation_pu"), "double"),
    **{
        name: COLUMNS[name]
        for name in ("status", "reason", "breaks_q_limits", "note", "seconds", "population", "seed")
    },
    **dict.fromkeys(("terms", "controls", "front", "curve"), "string"),
}
_CURVE_POINTS = 100


def checkpoints(evaluations: int) -> np.ndarray:
    """The counts at which a run's `curve` gives its best feasible objective."""
    return -(-np.arange(1, _CURVE_POINTS + 1) * evaluations // _CURVE_POINTS)


def front_checkpoints(evaluations: int) -> np.ndarray:
    """The counts at which `curve` gives the hypervolume of a run's front as it stood."""
    return checkpoints(evaluations)[1::2]


def gap(objective: np.ndarray | np.float64, optimum: float) -> np.ndarray:
    """Return the gap to the optimum: relative, unless that is 0 within the refiner's precision."""
    return np.asarray((objective - optimum) / (abs(optimum) if abs(optimum) > 1e-6 else 1.0))
