"""How long placing devices takes on one core, and the sparse step beside the dense one.

python -m bench.placement [--only facts,large,front,steps]

The timings need only the released interface, so they can time another commit too.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxopf
from bench import fronts
from bench.common import run_jobs
from tests.references import AWKWARD, PGLIB


def _timed(job: Callable[[], float], calls: int = 2) -> dict[str, Any]:
    """The first call includes whatever is still to compile or to load."""
    found = {}
    for name in ("first_s", "compiled_s")[:calls]:
        started = time.perf_counter()
        found["value"] = job()
        found[name] = round(time.perf_counter() - started, 2)
    return found


def facts() -> dict[str, Any]:
    problem = jaxopf.load("facts30")
    return _timed(lambda: jaxopf.solve(problem).objective)


def large() -> dict[str, Any]:
    place = {"generator": {"count": 3, "pg_mw": [0, 100]}}
    problem = jaxopf.load(PGLIB / "pglib_opf_case1354_pegase.m", place=place)
    return _timed(lambda: jaxopf.solve(problem).objective)


def front() -> dict[str, Any]:
    problem = jaxopf.load("feeder33", **fronts.STUDY)
    return _timed(lambda: jaxopf.pareto(problem, fronts.TERMS, points=12).hypervolume, calls=1)


def steps() -> dict[str, Any]:
    """Every kind of device, with a tap on one's branch. An idle limit brings in the dense step."""
    place = {
        "generator": {"count": 2, "pg_mw": [0, 9], "power_factor": [0.8, 1], "total": 6},
        "compensator": {"count": 1, "range_mvar": [-4, 4]},
        "series": {"count": 2, "compensation": [-0.2, 0.5], "branches": [7, 3, 4]},
        "shifter": {"count": 1, "shift_deg": [-3, 3], "branches": [7]},
    }
    options = {"objective": "cost + 30*loss", "place": place, "taps": {"branches": [7]}}
    sparse, dense = (
        jaxopf.solve(jaxopf.load(AWKWARD, constraints=own, **options), generations=0)
        for own in (None, {"idle": lambda state: state.vm_pu[0] - 9})
    )
    assert sparse.status == dense.status == "optimal"
    return {
        "objective": abs(sparse.objective / dense.objective - 1),
        "prices": float(np.abs(sparse.bus.price_per_mw - dense.bus.price_per_mw).max()),
    }


if __name__ == "__main__":
    run_jobs("placement", __doc__, (facts, large, front, steps))
