"""Refinement over periods, on one core: its optima, its speed beside IPOPT, and its growth.

python -m bench.schedules [--only references,kinds,day,week,large,growth]

`kinds` checks the sparse step on every kind of control, and takes no times.
"""

import time
import warnings
from typing import Any

import numpy as np

import jaxopf
from bench.common import peak_memory_mb, run_jobs
from jaxopf.engine.problem import study_of
from jaxopf.engine.refinement import refining
from jaxopf.engine.settings import choose_settings
from jaxopf.optimum.attempts import Attempt, Refinement
from jaxopf.runtime.hardware import select
from jaxopf.study import confine
from tests import oracle
from tests.references import AWKWARD, PGLIB, WIDE
from tests.schedules import DAY, LOSSY, SCHEDULES, Schedule


def _timed(problem: Any) -> tuple[float, Any]:
    """In processor time, which a busy machine changes less."""
    started, result = time.process_time(), jaxopf.solve(problem, generations=0)
    assert result.status == "optimal"
    return time.process_time() - started, result


def references() -> dict[str, float]:
    found = {
        name: _timed(own.problem())[1].objective / own.cost - 1 for name, own in SCHEDULES.items()
    }
    assert max(map(abs, found.values())) < 1e-6, found
    return found


def _beside_ipopt(schedule: Schedule, rounds: int) -> dict[str, Any]:
    """All of a compiled `solve(generations=0)`, against IPOPT's time inside its solver."""
    from bench.ipopt import Battery, ipopt

    problem = schedule.problem()
    (first, result), peak = _timed(problem), peak_memory_mb()
    batteries = [Battery(**store) for store in schedule.stores]
    peer = ipopt(oracle.read_plain_case(schedule.case), schedule.load, schedule.ramp, batteries)
    turns = []
    for _ in range(rounds):
        ours, started, theirs = _timed(problem)[0], time.process_time(), peer()
        turns.append((ours, min(theirs.seconds, time.process_time() - started)))
        assert theirs.success
    return {
        "first_s": first,
        "jaxopf_s": np.median([ours for ours, _ in turns]),
        "ipopt_s": np.median([peers for _, peers in turns]),
        "ratio": np.median([peers / ours for ours, peers in turns]),
        "iterations": [int(result.runs.iterations[0]), theirs.iterations],
        "disagreement": abs(result.objective / theirs.cost - 1),
        "peak_mb": peak,
    }


def day() -> dict[str, Any]:
    return _beside_ipopt(SCHEDULES["118"], 5)


def week() -> dict[str, Any]:
    return _beside_ipopt(SCHEDULES["118"]._replace(load=7 * DAY), 3)


def large() -> dict[str, Any]:
    return _beside_ipopt(Schedule(PGLIB / "pglib_opf_case1354_pegase.m", DAY, 0.1), 1)


def growth() -> dict[str, Any]:
    """A battery on a feeder, shortest first, so that the peak is that of the latest study."""
    found, battery = {}, {"bus": 18, "power_mw": 0.5, "energy_mwh": 1, **LOSSY}
    for days in (7, 52, 365):
        load = np.tile(DAY, days) * (0.85 + 0.15 * np.cos(np.arange(24 * days) * 2 * np.pi / 8760))
        problem = jaxopf.load(
            "feeder33",
            objective="cost",
            periods={"load": load.tolist()},
            generator={1: {"price": (100 * load - 20).tolist()}},
            storage={1: battery},
        )
        (first, _), (again, result) = _timed(problem), _timed(problem)
        found[f"{len(load)} hours"] = {
            "compiling_s": first - again,
            "compiled_s": again,
            "iterations": int(result.runs.iterations[0]),
            "peak_mb": peak_memory_mb(),
        }
    return found


_EVERY_KIND: dict[str, Any] = {
    "objective": "cost + 30*loss + 20*voltage_deviation + investment",
    "periods": {"hours": [1, 0.5, 2, 1], "load": [0.8, 1, 0.85, 0.95]},
    "taps": {"branches": [7], "ratio": [0.95, 1.05]},
    "loads": {"zip": [0.2, 0.3, 0.5]},
    "generator": {
        1: {"ramp_mw_per_hour": 6, "price": [25, 45, -5, 30]},
        2: {"ramp_mw_per_hour": 5, "initial_mw": 40},
        6: {"ramp_mw_per_hour": 30, "available": [1, 0.6, 0, 1]},
    },
    "storage": {1: {"bus": 70, "power_mw": 6, "energy_mwh": 5, "qg_mvar": [-2, 2], **LOSSY}},
    "place": {
        "generator": {
            "count": 2,
            "pg_mw": [0, 9],
            "power_factor": 0.9,
            "total": 12,
            "follows": [0, 1, 0.6, 0.2],
            "investment": [3, 10, 0],
        },
        "compensator": {
            "count": 1,
            "range_mvar": [-9, 9],
            "follows": "free",
            "investment": [1, 0, 0],
        },
        "series": {"count": 1, "compensation": [-0.2, 0.5], "branches": [7, 3, 4]},
        "storage": {"count": 1, "power_mw": [0, 9], "hours": 1, "investment": [2, 0, 0], **LOSSY},
    },
}


def _at_first_sites(study: Any, hardware: Any, size: float | None = None) -> Refinement:
    """With a size, the second placed generator is held at that."""
    model = study.model
    x = (model.controls.lower + model.controls.upper) / 2
    for choice in model.controls.choices:
        x[choice.control] = choice.sites[: len(choice.control)]
    region = confine.at_sites(model, x)
    if size is not None:
        held = model.placed[0].sizes[1]
        region.controls.lower[held] = region.controls.upper[held] = size
    attempt = Attempt(model, region, x, None).from_middle()
    (found,) = refining.run_once([attempt], choose_settings(study), hardware)
    assert found.status == "optimal" and found.verdict.feasible, found.status
    return found


def kinds() -> dict[str, Any]:
    """Against the dense step, which a user's idle limit brings in, and finite differences."""
    warnings.simplefilter("ignore", jaxopf.UnmodelledWarning)
    idle, cpu = {"idle": lambda state: state.vm_pu[0] - 9}, select("cpu")
    study, distant = (
        study_of(jaxopf.load(AWKWARD, constraints=own, **_EVERY_KIND)) for own in (None, idle)
    )
    sparse, model = _at_first_sites(study, cpu), study.model
    others = {"dense": _at_first_sites(distant, cpu), "wide": _at_first_sites(study, WIDE)}
    for other in others.values():
        np.testing.assert_allclose(
            other.verdict.objective(model), sparse.verdict.objective(model), 1e-7
        )
        slopes = (np.concatenate([r.price.re.ravel(), *r.site_prices]) for r in (other, sparse))
        np.testing.assert_allclose(*slopes, rtol=1e-3, atol=0.1)
    low, here, high = (_at_first_sites(study, cpu, size) for size in (0.019, 0.02, 0.021))
    slope = (high.verdict.objective(model) - low.verdict.objective(model)) / 0.002
    np.testing.assert_allclose(here.sensitivity[model.placed[0].sizes[1]], slope, 1e-3)
    return {name: own.iterations for name, own in ({"sparse": sparse} | others).items()}


if __name__ == "__main__":
    run_jobs("schedules", __doc__, (references, kinds, day, week, large, growth))
