"""Run other libraries' versions of the built-in algorithms on standard functions.

    python -m bench.other_algorithms > tests/data/other_algorithms.csv

The tests hold ours to these medians. mealpy's WOA is left out: it keeps only the moves that gain,
and draws A and C from one number, unlike its source. So is NiaPy's ABC, whose onlookers
choose by 1 / (0.01 + f), where the source has 1 / (1 + f).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tests.search.functions import BUDGET, FUNCTIONS, POPULATION, REACH, SEEDS, SHIFT, SIZE

Function = Callable[[np.ndarray], Any]
Peer = Callable[[Function, int], float]


def by_pymoo(make: Callable[[], Any]) -> Peer:
    def run(function: Function, seed: int) -> float:
        from pymoo.core.problem import Problem
        from pymoo.optimize import minimize

        class Standard(Problem):
            def _evaluate(self, x: np.ndarray, out: dict[str, Any]) -> None:
                out["F"] = function(x - SHIFT)

        problem = Standard(n_var=SIZE, xl=-REACH, xu=REACH)
        return minimize(problem, make(), ("n_eval", BUDGET), seed=seed + 1).F[0]

    return run


def pymoo_ga() -> Any:
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.operators.mutation.pm import PM

    return GA(POPULATION, mutation=PM(prob=1.0, eta=20), eliminate_duplicates=False)


def by_niapy(name: str, **settings: float) -> Peer:
    def run(function: Function, seed: int) -> float:
        from niapy.algorithms import basic, modified
        from niapy.problems import Problem
        from niapy.task import Task

        class Standard(Problem):
            def _evaluate(self, x: np.ndarray) -> float:
                return function(x - SHIFT)

        kind = getattr(basic, name, None) or getattr(modified, name)
        task = Task(Standard(SIZE, -REACH, REACH), max_evals=BUDGET)
        return kind(**{"population_size": POPULATION} | settings, seed=seed).run(task)[1]

    return run


def by_mealpy_tlbo(function: Function, seed: int) -> float:
    from mealpy import TLO, FloatVar

    bounds = FloatVar([-REACH] * SIZE, [REACH] * SIZE)
    problem = {"obj_func": lambda x: function(x - SHIFT), "bounds": bounds, "log_to": None}
    optimizer = TLO.OriginalTLO(epoch=BUDGET // (2 * POPULATION), pop_size=POPULATION)
    return optimizer.solve(problem, seed=seed).target.fitness


def by_pygmo_abc(function: Function, seed: int) -> float:
    import pygmo

    class Standard:
        def fitness(self, x: np.ndarray) -> list[float]:
            return [function(x - SHIFT)]

        def get_bounds(self) -> tuple[list[float], list[float]]:
            return [-REACH] * SIZE, [REACH] * SIZE

    colony = pygmo.bee_colony(BUDGET // (2 * POPULATION) - 1, POPULATION * SIZE, seed=seed)
    sources = pygmo.population(Standard(), POPULATION, seed=seed)
    return pygmo.algorithm(colony).evolve(sources).champion_f[0]


def by_cma(function: Function, seed: int, **variant: object) -> float:
    import cma

    options = {"popsize": POPULATION, "bounds": [-REACH, REACH], "seed": seed + 1, "verbose": -9}
    first = np.random.default_rng(seed).uniform(-REACH, REACH, SIZE)
    strategy = cma.CMAEvolutionStrategy(first, 0.6 * REACH, options | variant)
    for _ in range(BUDGET // POPULATION):
        x = strategy.ask()
        strategy.tell(x, function(np.array(x) - SHIFT).tolist())
    return strategy.best.f


def by_scipy_de(function: Function, seed: int) -> float:
    from scipy.optimize import differential_evolution

    return differential_evolution(
        lambda x: function(x.T - SHIFT), [(-REACH, REACH)] * SIZE, strategy="rand1bin",
        maxiter=BUDGET // POPULATION - 1, popsize=POPULATION // SIZE, mutation=0.8,
        recombination=0.9, tol=0, polish=False, updating="deferred", vectorized=True, seed=seed,
    ).fun  # fmt: skip


_SHADE = "SuccessHistoryAdaptiveDifferentialEvolution"
OTHERS = {
    "de(f=0.8)": by_scipy_de,
    "pso": by_niapy(
        "ParticleSwarmAlgorithm",
        c1=1.49618,
        c2=1.49618,
        w=0.7298,
        min_velocity=-REACH,
        max_velocity=REACH,
    ),
    "ga": by_pymoo(pymoo_ga),
    "abc": by_pygmo_abc,
    "tlbo": by_mealpy_tlbo,
    "gwo": by_niapy("GreyWolfOptimizer"),
    "shade": by_niapy(_SHADE, extern_arc_rate=1.0, pbest_factor=0.15, hist_mem_size=POPULATION),
    "lshade": by_niapy(f"Lpsr{_SHADE}"),
    "cmaes": by_cma,
    "sepcmaes(rate=1, sigma=0.3)": partial(by_cma, CMA_diagonal=True),
}


def main() -> None:
    print("algorithm,function,median")
    for name, peer in OTHERS.items():
        for function in FUNCTIONS:
            median = np.median([peer(function, seed) for seed in range(SEEDS)])
            quoted = f'"{name}"' if "," in name else name
            print(f"{quoted},{function.__name__},{median:.3g}", flush=True)


if __name__ == "__main__":
    main()
