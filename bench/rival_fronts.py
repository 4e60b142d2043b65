"""Our NSGA-II and MOPSO beside pymoo's: on the ZDT problems, and on a grid in time too.

python -m bench.rival_fronts [--only zdt,speed,speed100,classes]
"""

import importlib
import inspect
import pkgutil
import warnings
from typing import Any

import numpy as np

import jaxopf
from bench.common import run_jobs

TERMS = ["cost", "emission"]
_SEEDS = 11
#: On the grid, runs differ by more than the two implementations do.
_RUNS = 31


def zdt() -> dict[str, Any]:
    """Median hypervolumes of each one's own last front. The tests hold ours to pymoo's."""
    from pymoo.algorithms.moo.mopso_cd import MOPSO_CD
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.indicators.hv import HV
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    from tests.search import zdt

    def theirs(algorithm: object, problem: str) -> float:
        runs = (
            minimize(get_problem(problem), algorithm, ("n_eval", zdt.BUDGET), seed=seed)
            for seed in range(3)
        )
        return float(np.median([HV(ref_point=np.full(2, 1.1))(run.F) for run in runs]))

    peers = {"nsga2": NSGA2(zdt.POPULATION), "mopso": MOPSO_CD(zdt.POPULATION, archive_size=100)}
    return {
        f"{name} {problem}": {
            "jaxopf": zdt.median_hypervolume(name, problem, _SEEDS),
            "pymoo": theirs(peer, problem),
        }
        for name, peer in peers.items()
        for problem in zdt.PROBLEMS
    }


def speed(population: int | None = None) -> dict[str, Any]:
    """Medians at 30,000 evaluations on ieee30, with the study's population of 40."""
    from pymoo.algorithms.moo.nsga2 import NSGA2

    entrants = {"nsga2": "nsga2", "pymoo": NSGA2}
    comparison = jaxopf.compare(
        "ieee30", entrants, terms=TERMS, evaluations=30_000, runs=_RUNS, population=population
    )
    ours, theirs = comparison.statistics[["median_hypervolume", "seconds"]].to_dict("records")
    ratio, p_value = theirs["seconds"] / ours["seconds"], comparison.tests.p_value[0]
    return {"jaxopf": ours, "pymoo": theirs, "ratio": ratio, "p_of_hypervolumes": p_value}


def speed100() -> dict[str, Any]:
    """The same with pymoo's usual population."""
    return speed(100)


def classes() -> dict[str, Any]:
    """One short run of each of pymoo's multi-objective classes: its hypervolume, or what failed."""
    from pymoo.algorithms import moo
    from pymoo.core.algorithm import Algorithm

    found: dict[str, Any] = {}
    for listed in pkgutil.iter_modules(moo.__path__, f"{moo.__name__}."):
        try:
            module = importlib.import_module(listed.name)
        except Exception as error:  # some need packages of their own
            found[listed.name] = str(error)
            continue
        for name, kind in inspect.getmembers(module, inspect.isclass):
            if kind.__module__ != listed.name or not issubclass(kind, Algorithm):
                continue
            if name == "PINSGA2":  # it asks a person to rank points
                continue
            try:
                with warnings.catch_warnings(action="ignore"):
                    options = {"terms": TERMS, "points": 20, "evaluations": 2000, "runs": 1}
                    run = jaxopf.compare("ieee30", [kind], **options).runs.iloc[0]
                found[name] = run.note or round(run.hypervolume, 3)
            except jaxopf.InputError as error:
                found[name] = str(error)
    return found


if __name__ == "__main__":
    run_jobs("rival_fronts", __doc__, [zdt, speed, speed100, classes])
