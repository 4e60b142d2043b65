"""Searches over periods, on one core. `bench.schedules` has their refinement.

    python -m bench.periods [--only day_118,memory,...]

`day_118`, `day_30` and `feeder_day` time a candidate's period in `evaluate`, beside a study of one
instant at every fourth period's load, which gets that period's part of the same candidates.
"""

import time
from typing import Any

import jax
import numpy as np

import jaxopf
from bench.common import peak_memory_mb, run_jobs
from jaxopf.engine.problem import study_of

_ROUNDS, _CANDIDATES = 5, 512
#: An instant takes them so many times over, so that its call's own cost does not count.
_REPEATS = 8


def _day() -> list[float]:
    return list(study_of(jaxopf.load("ieee30-day")).spec.periods.load)


def day_of_118(repeats: int = 1) -> Any:
    gen = study_of(jaxopf.load("ieee118")).grid.gen
    battery = {"power_mw": 100, "energy_mwh": 400, "charge_efficiency": 0.95}
    return jaxopf.load(
        "ieee118",
        periods={"load": _day() * repeats},
        generator={row: {"ramp_mw_per_hour": 0.1 * most} for row, most in enumerate(gen[:, 8], 1)},
        storage={k: battery | {"bus": bus} for k, bus in enumerate((11, 45, 60, 78, 95), 1)},
    )


def _candidates(problem: Any, count: int) -> np.ndarray:
    shape = count, len(problem.lower)
    return np.array(
        problem.repair(np.random.default_rng(0).uniform(problem.lower, problem.upper, shape))
    )


def _seconds(problem: Any, x: np.ndarray) -> float:
    started = time.perf_counter()
    jax.block_until_ready(problem.evaluate(x))
    return time.perf_counter() - started


def _beside_instants(problem: Any, case: str, **keys: Any) -> dict[str, float]:
    study, x = study_of(problem), _candidates(problem, _CANDIDATES)
    instants = [jaxopf.load(case, loads={"scale": s}, **keys) for s in study.timeline.load[::4, 0]]
    places = study.structure.place.T[::4, : len(instants[0].lower)]
    parts = [np.tile(x[:, own], (_REPEATS, 1)) for own in places]
    rounds = [
        (
            _seconds(problem, x) / study.timeline.count,
            np.mean([_seconds(*pair) for pair in zip(instants, parts, strict=True)]) / _REPEATS,
        )
        for _ in range(1 + _ROUNDS)
    ][1:]
    period, instant = np.median(rounds, axis=0) * 1e6 / _CANDIDATES
    ratio = np.median([a / b for a, b in rounds])
    return {"period_us": period, "instant_us": instant, "ratio": ratio}


def day_118() -> dict[str, float]:
    return _beside_instants(day_of_118(), "ieee118")


def day_30() -> dict[str, float]:
    return _beside_instants(jaxopf.load("ieee30-day"), "ieee30")


def feeder_day() -> dict[str, float]:
    return _beside_instants(jaxopf.load("feeder33-sun"), "feeder33-dg")


def typical_days() -> dict[str, float]:
    """A period of 12 typical days against one of a single day: in `evaluate`, and in `solve`."""
    day, factors = np.array(_day()), np.linspace(0.8, 1, 12)
    periods = {
        "load": np.outer(factors, day).ravel(),
        "day": np.repeat(range(12), 24),
        "weight": 30,
    }
    problems = {24: jaxopf.load("ieee30-day"), 288: jaxopf.load("ieee30-day", periods=periods)}
    batches = {count: _candidates(own, _CANDIDATES) for count, own in problems.items()}

    def each_period(count: int) -> np.ndarray:
        times = [time.perf_counter()]
        for options in ({"generations": 0}, {"generations": 30}):
            assert jaxopf.solve(problems[count], **options).status == "optimal"
            times.append(time.perf_counter())
        return np.array([_seconds(problems[count], batches[count]), *np.diff(times)]) / count

    ratios = [each_period(288) / each_period(24) for _ in range(1 + _ROUNDS)][1:]
    return dict(zip(("evaluate", "refine", "solve"), np.median(ratios, 0), strict=True))


def memory() -> dict[int, float]:
    """The peak in MB beyond the candidates themselves, as the batch grows."""
    problem, found = day_of_118(), {}
    some = _candidates(problem, 256)
    for count in (256, 2048, 16384):
        x = np.tile(some, (count // len(some), 1))
        _seconds(problem, x)
        found[count] = round(peak_memory_mb() - x.nbytes / 2**20)
    return found


def algorithms() -> dict[str, float | str]:
    """Every built-in one's gap to the optimum, or the limit that it breaks, on a feeder's day."""
    battery = {"bus": 18, "power_mw": 0.5, "energy_mwh": 2, "charge_efficiency": 0.95}
    problem = jaxopf.load("feeder33-day", storage={1: battery})
    runs = jaxopf.compare(problem, "all", evaluations=3000, runs=1).runs
    return dict(
        zip(runs.algorithm, runs.gap.round(5).where(runs.feasible, runs.reason), strict=True)
    )


def search_alone() -> dict[str, dict[str, float]]:
    """Median gaps on the 30-bus day, with and without Q limits held. NaN if most runs break one."""
    found, names = {}, ["rao3", "lshade", "sepcmaes"]
    for label, held in (("plain", False), ("held", True)):
        problem = jaxopf.load("ieee30-day", hold_q_limits=held)
        table = jaxopf.compare(problem, names, evaluations=50_000, runs=5).statistics
        found[label] = dict(zip(table.algorithm, table.median_gap.round(5), strict=True))
    return found


def placed_storage() -> dict[str, Any]:
    """The loss with one unit placed, and with the same unit as `[storage]` at each bus."""
    day, traits = {"load": [0.4, 0.35, 0.6, 0.9, 1, 0.7], "hours": 4}, {"charge_efficiency": 0.9}

    def solved(**keys: Any) -> jaxopf.Result:
        return jaxopf.solve(jaxopf.load("feeder33", periods=day, **keys), generations=0)

    placed = traits | {"count": 1, "power_mw": [0.5, 0.5], "hours": 6}
    fixed = traits | {"power_mw": 0.5, "energy_mwh": 3}
    each = {bus: solved(storage={1: fixed | {"bus": bus}}).objective for bus in range(2, 34)}
    anywhere, best = solved(place={"storage": placed}), min(each, key=each.__getitem__)
    only = solved(place={"storage": placed | {"buses": [18]}})
    return {
        "placed anywhere": (anywhere.controls["storage_bus"][0], anywhere.objective),
        "best fixed": (best, each[best]),
        "placed and fixed at bus 18": (only.objective, each[18]),
    }


if __name__ == "__main__":
    jobs = [day_118, day_30, feeder_day, typical_days, memory]
    jobs += [algorithms, search_alone, placed_storage]
    run_jobs("periods", __doc__, jobs)
