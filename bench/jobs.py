"""Whole jobs beside the ways they are done today.

python -m bench.jobs [--only start,cold,search,mealpy,refine,pareto] [--device gpu]
"""

import os
import sys
import tempfile
from typing import Any

import numpy as np

import jaxopf
from bench import peers
from bench.common import case_path, chosen_jobs, in_process, run, save, seconds
from bench.evaluate import best_lightsim, generator_setpoints, good_solution
from tests import oracle

_RUNS, _POPULATION, _GENERATIONS, _ROUNDS = 30, 50, 150, 3
#: The peer gets the same candidates for every run, so a few runs are timed and scaled up.
_TIMED_RUNS = 6


def _process_seconds(arguments: str, device: str, cache: str | None = None) -> float:
    command = [sys.executable, "-m", "jaxopf", *arguments.split(), "--device", device]
    finished = []
    elapsed = seconds(lambda: finished.append(run(command, len(os.sched_getaffinity(0)), cache)))
    assert "cost =" in finished[0].stdout, finished[0].stderr
    return elapsed


def start(device: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as cache:
        first, *later = (
            _process_seconds("solve paper-1", device, cache) for _ in range(1 + _ROUNDS)
        )
    return {"first_use_s": first, "afterwards_s": float(np.median(later))}


def cold(device: str) -> dict[str, Any]:
    """The main job with the cache off, as Colab always starts."""
    return {"jaxopf_s": _process_seconds(f"solve paper-11 --runs {_RUNS}", device, "off")}


def _visited(problem: Any) -> np.ndarray:
    """The candidates of one Rao-3 run."""
    import jax

    from jaxopf.search.method import Population
    from jaxopf.search.methods.rao import Rao

    shape, propose = (_POPULATION, len(problem.lower)), jax.jit(Rao("rao3").propose)
    visited = [np.random.default_rng(0).uniform(problem.lower, problem.upper, shape)]
    survivors = Population(visited[0], np.full(_POPULATION, np.inf))
    for key in jax.random.split(jax.random.key(0), _GENERATIONS):
        survivors = survivors.improved_by(
            Population(visited[-1], problem.evaluate(visited[-1]).fitness)
        )
        visited.append(np.clip(propose(key, survivors), problem.lower, problem.upper))
    return np.concatenate(visited)


def search(device: str) -> dict[str, Any]:
    """Our whole process, against lightsim2grid's bare time for the flows of such a search."""
    arguments = f"solve paper-11 --runs {_RUNS} --no-refine"
    case, cores = peers.solved_case(good_solution("paper-11")), len(os.sched_getaffinity(0))
    x = _visited(jaxopf.load("paper-11"))
    best = best_lightsim(case, *generator_setpoints(case, x[:: len(x) // 128]))
    setpoints = generator_setpoints(case, np.tile(x, (_TIMED_RUNS, 1)))
    solvers = [
        peers.lightsim(case, *peers.LIGHTSIM_SETTINGS[s], threads=cores) for s in ("NR_KLU", best)
    ]
    _process_seconds(arguments, device)
    ours, newton, tuned = np.median(
        [
            [
                _process_seconds(arguments, device),
                *(seconds(lambda s=s: s(*setpoints)) * _RUNS / _TIMED_RUNS for s in solvers),
            ]
            for _ in range(_ROUNDS)
        ],
        axis=0,
    )
    return {
        "jaxopf_s": ours,
        "NR_KLU_s": newton,
        "best_s": tuned,
        "best": best,
        "ratio": newton / ours,
        "ratio_to_best": tuned / ours,
    }


def mealpy(device: str) -> dict[str, Any]:
    """One Jaya run on the 30-bus grid at the paper's budget, over PYPOWER and in jaxopf.

    `adapted` is that same mealpy optimizer over jaxopf, which gives it one candidate at a time.
    """
    from mealpy import JA, FloatVar

    problem, case = jaxopf.load("ieee30", device=device), peers.solved_case(good_solution("ieee30"))
    taps, shunts = (
        np.array([11, 12, 15, 36]) - 1,
        np.array([10, 12, 15, 17, 20, 21, 23, 24, 29]) - 1,
    )

    def fitness(x: np.ndarray) -> float:
        case["gen"][1:, 1], case["gen"][:, 5] = 100 * x[:5], x[5:11]
        case["branch"][taps, 8], case["bus"][shunts, 5] = x[11:15], 100 * x[15:]
        solved = oracle.power_flow(case, PF_TOL=1e-8)
        cost = peers.cost(case, solved["gen"][None, :, 1], oracle.voltages(solved)[None])[0]
        return float(cost + 1e6 * max(oracle.worst_excess(solved), 0) ** 2)

    task = {
        "obj_func": fitness,
        "bounds": FloatVar(problem.lower, problem.upper),
        "minmax": "min",
        "log_to": None,
    }
    jaya = JA.OriginalJA(epoch=100, pop_size=40)
    theirs = seconds(lambda: jaya.solve(task, seed=0))
    result = jaxopf.solve(problem, algorithm="jaya", refine=False)
    ours = np.median(
        [
            seconds(lambda: jaxopf.solve(problem, algorithm="jaya", refine=False))
            for _ in range(_ROUNDS)
        ]
    )
    reached = {"mealpy_fitness": jaya.g_best.target.fitness, "jaxopf_objective": result.objective}

    def adapted() -> None:
        jaxopf.solve(problem, algorithm=JA.OriginalJA(epoch=100, pop_size=40), refine=False)

    adapted()
    adapted_s = float(np.median([seconds(adapted) for _ in range(_ROUNDS)]))
    times = {"mealpy_s": theirs, "jaxopf_s": ours, "adapted_s": adapted_s}
    return times | {"ratio": theirs / ours, "adapted_ratio": theirs / adapted_s} | reached


def runopf_seconds(load_scale: float = 1.0) -> float:
    from pypower.api import case118

    case = case118()
    case["bus"][:, 2:4] *= load_scale
    return seconds(lambda: oracle.runopf(case, oracle.ppoption(VERBOSE=0, OUT_ALL=0)))


def refine(device: str) -> dict[str, Any]:
    """All of `solve(generations=0)`, tables and checks included, against `runopf`."""
    found = {}
    for name in ("case118", "paper-11"):
        problem = jaxopf.load(case_path(name), device=device)
        assert jaxopf.solve(problem, generations=0).status == "optimal"
        ours, theirs = np.median(
            [
                (seconds(lambda p=problem: jaxopf.solve(p, generations=0)), runopf_seconds())
                for _ in range(7)
            ],
            axis=0,
        )
        found[name] = {"jaxopf_s": ours, "runopf_s": theirs, "ratio": theirs / ours}
    return found


def pareto(device: str) -> dict[str, Any]:
    """Hypervolume against NSGA-II on our evaluator, given our time with and without compiling."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.indicators.hv import HV
    from pymoo.optimize import minimize

    os.environ["JAXOPF_CACHE"] = "off"
    problem, terms = (
        jaxopf.load("ieee30", objective="cost + emission", device=device),
        ["cost", "emission"],
    )
    budgets = {label: seconds(lambda: jaxopf.pareto(problem, terms)) for label in ("cold", "warm")}
    ours = jaxopf.pareto(problem, terms).table[terms].to_numpy()

    class Dispatch(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            scores = problem.evaluate(x)
            out["F"] = np.column_stack([scores.metrics[term] for term in terms])
            out["G"] = np.asarray(scores.violation) - 1e-6

    def volume(values: np.ndarray) -> float:
        return float(HV(ref_point=np.full(2, 1.1))((values - ours.min(0)) / np.ptp(ours, axis=0)))

    problem.evaluate(np.tile(problem.lower, (100, 1)))
    task = Dispatch(
        n_var=len(problem.lower), n_obj=2, n_ieq_constr=1, xl=problem.lower, xu=problem.upper
    )
    found = {"jaxopf": volume(ours)}
    for label, budget in budgets.items():
        fronts = [
            minimize(task, NSGA2(pop_size=100), ("time", budget), seed=seed).F
            for seed in range(_ROUNDS)
        ]
        found |= {
            f"{label}_s": budget,
            f"nsga2_{label}": max(0.0 if front is None else volume(front) for front in fronts),
        }
    return found


_JOBS = {job.__name__: job for job in (start, cold, search, mealpy, refine, pareto)}


def main() -> None:
    options = chosen_jobs(__doc__, _JOBS)
    for name in ("paper-11", "ieee30"):
        good_solution(name)
    jaxopf.solve(jaxopf.load("paper-11", device=options.device), generations=0)  # fills the cache
    every = len(os.sched_getaffinity(0))
    both = sorted({1, every})
    for name in options.only:
        found = {}
        for cores in {"start": [every], "cold": both, "search": both}.get(name, [1]):
            found[f"{cores} cores"] = in_process(
                "bench.jobs", "--child", name, "--device", options.device, cores=cores
            )
        print(name, found, flush=True)
        save(f"jobs-{name}", found)


if __name__ == "__main__":
    main()
