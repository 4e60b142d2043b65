"""`jaxopf.solve`."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxopf.answers import describe
from jaxopf.answers.result import Result
from jaxopf.engine.pipeline import Outcome, optimize
from jaxopf.engine.searching import Task
from jaxopf.engine.settings import Settings, settle
from jaxopf.engine.user_code import both_with_current_code
from jaxopf.jobs.loading import as_problem
from jaxopf.runtime.hardware import Hardware, select
from jaxopf.search.algorithm import Algorithm
from jaxopf.study.definition import Study

_HISTORY_COLUMNS = ("fitness", "objective", "feasible_objective")


def solve(
    problem: Any,
    *,
    algorithm: str | Algorithm | None = None,
    population: int | None = None,
    generations: int | None = None,
    runs: int = 1,
    seed: int = 0,
    refine: Any = True,
    refine_steps: int | None = None,
    start: Any = None,
    progress: bool = False,
) -> Result:
    """Search, refine, and return the best of the runs after a fresh power flow.

    `problem` is a Problem or anything that `load` takes. What is left at None comes from its
    study. `refine` is True, False, "interior-point", "adam" or an optax optimizer; the last two
    take `refine_steps`. `start` holds up to a population of candidates in p.u. With
    `generations=0` the refiner runs alone.

    >>> result = solve("ieee30", runs=2)
    >>> result.feasible, round(result.objective, 3)
    (True, 800.411)
    """
    problem = as_problem(problem)
    study, hardware = problem._study, select(problem._device)
    settings = settle(
        study,
        algorithm,
        refine,
        start,
        population=population,
        generations=generations,
        runs=runs,
        seed=seed,
        refine_steps=refine_steps,
    )
    study, settings = both_with_current_code(study, settings)
    outcomes = optimize(
        [Task(study, run) for run in range(settings.runs)], settings, hardware, progress
    )
    best = min(outcomes, key=lambda outcome: outcome.final.rank(study.model))
    best_search = min((o.searched for o in outcomes), key=lambda verdict: verdict.rank(study.model))
    rows = [{"run": k, **describe.run(study, outcome)} for k, outcome in enumerate(outcomes)]
    refinement = best.refinement
    search_voltage = describe.state(study, best_search)["tables"].get("bus", {}).get("vm_pu")
    histories = np.stack([outcome.history.T for outcome in outcomes], axis=1)
    return Result(
        {
            **describe.provenance(study, "result"),
            "settings": settings.document() | {"device": hardware.devices[0].device_kind},
            "status": best.status,
            **describe.point(study, best.final),
            "continuous_objective": describe.run(study, best)["continuous_objective"],
            "search": describe.point(study, best_search) | {"vm_pu": search_voltage},
            "refinement": refinement
            and {
                "method": settings.refiner,
                "status": refinement.status,
                "origin": refinement.origin,
                "iterations": refinement.iterations,
                "kkt_residual": refinement.kkt_residual,
                "accepted": best.accepted,
            },
            "security": _security(study, best, settings, hardware),
            "statistics": {
                stage: describe.statistics(
                    *([row[prefix + key] for row in rows] for key in ("objective", "feasible"))
                )
                for stage, prefix in (("search", "search_"), ("final", ""))
            },
            "runs": rows,
            "history": dict(zip(_HISTORY_COLUMNS, histories, strict=True)),
            **describe.state(study, best.final, refinement if best.status == "optimal" else None),
        }
    )


def _security(
    study: Study, best: Outcome, settings: Settings, hardware: Hardware
) -> dict[str, Any] | None:
    structure = study.structure
    if not study.spec.secure:
        return None
    alone = None
    if not best.final.feasible and settings.refiner:
        alone = _insecurable(study, settings, hardware)
    return {
        "outages": structure.secured + 1,
        "splitting": structure.splitting + 1,
        "violated": structure.secured[~best.final.holds[1:]] + 1,
        "insecurable": [] if best.final.feasible else alone,
    }


def _insecurable(study: Study, settings: Settings, hardware: Hardware) -> list[int]:
    """Return the outages for which refinement finds no secure point even one at a time."""
    rows = study.structure.secured
    singles = [study.varied(structure=replace(study.structure, secured=row[None])) for row in rows]
    refiner_alone = replace(settings, generations=0, runs=1, start=settings.start[:0])
    outcomes = (
        optimize([Task(single, 0) for single in singles], refiner_alone, hardware)
        if singles
        else []
    )
    return [
        row + 1 for row, outcome in zip(rows, outcomes, strict=True) if not outcome.final.feasible
    ]
