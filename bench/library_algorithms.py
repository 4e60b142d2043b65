"""Run every class of mealpy, pymoo and evosax that takes a box-bounded problem of one objective.

    python -m bench.library_algorithms [--only mealpy,pymoo,evosax] [--classes A,B]

It checks behaviour, not speed. Each run must spend its budget or carry a note that says why not.
"""

import argparse
import importlib
import inspect
import pkgutil
import sys
import warnings
from collections import Counter
from functools import partial
from typing import Any

import jaxopf
from bench.common import save
from jaxopf.engine.plain import run
from jaxopf.engine.problem import hardware_for, study_of
from jaxopf.engine.progress import no_tick
from jaxopf.engine.settings import choose_settings

#: The feeder has a control that cannot move, and candidates that have no power flow.
STUDIES = "ieee30", "feeder33-switches"
#: For binary variables, and a wrapper of another package.
_NOT_PYMOOS = "BGA", "Optuna"


def of_mealpy() -> dict[str, Any]:
    import mealpy

    return mealpy.get_all_optimizers(verbose=False)


def of_pymoo() -> dict[str, Any]:
    from pymoo.algorithms.soo import nonconvex
    from pymoo.core.algorithm import Algorithm

    found = {}
    for each in pkgutil.iter_modules(nonconvex.__path__, f"{nonconvex.__name__}."):
        if not each.name.endswith("optuna"):
            for name, kind in inspect.getmembers(
                importlib.import_module(each.name), inspect.isclass
            ):
                if issubclass(kind, Algorithm) and kind.__module__ == each.name:
                    found[name] = kind
    return {name: kind for name, kind in found.items() if name not in _NOT_PYMOOS}


def of_evosax() -> dict[str, Any]:
    from evosax.algorithms import algorithms

    return {
        kind.__name__: partial(kind, population_size=10, num_populations=5)
        if "num_populations" in inspect.signature(kind).parameters
        else kind
        for kind in algorithms.values()
    }


LIBRARIES = {"pymoo": of_pymoo, "mealpy": of_mealpy, "evosax": of_evosax}


def outcome(problem: jaxopf.Problem, kind: Any, evaluations: int) -> tuple[str, float, str]:
    """How the run went, its best fitness, and its note."""
    study = study_of(problem)
    settings = choose_settings(study, kind, refine=False, evaluations=evaluations)
    try:
        found = run(study, settings, 0, hardware_for(problem), no_tick)
    except jaxopf.InputError as error:
        return "refused", float("inf"), str(error)
    best = float(found.trace[:, 0].min(initial=float("inf")))
    if found.used < evaluations:
        return "ended early" if found.note else "UNMARKED", best, found.note
    return "spent, with a note" if found.note else "spent", best, found.note


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default=",".join(LIBRARIES))
    parser.add_argument("--classes", default="")
    parser.add_argument("--evaluations", type=int, default=600)
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # the libraries' own overflows
    problems, rows = [jaxopf.load(name, device="cpu") for name in STUDIES], []
    for library in options.only.split(","):
        for name, kind in LIBRARIES[library]().items():
            if name in (options.classes or name).split(","):
                for problem in problems:
                    rows.append(
                        (library, problem.name, name, *outcome(problem, kind, options.evaluations))
                    )
                    print(*rows[-1], sep=" | ", flush=True)
    for key, count in sorted(Counter((*row[:2], row[3]) for row in rows).items()):
        print(*key, count, sep=" | ")
    save("library-algorithms", rows)
    sys.exit(any(row[3] == "UNMARKED" for row in rows))


if __name__ == "__main__":
    main()
