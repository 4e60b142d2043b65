"""`jaxopf.solve`: the optimal power flow, with its report on N-1 security."""

import warnings
from dataclasses import replace

from numpy.typing import ArrayLike

from jaxopf.answers import describe
from jaxopf.answers.content import Security
from jaxopf.answers.record import content_of
from jaxopf.answers.result import Result
from jaxopf.engine.pipeline import optimize, sized_for
from jaxopf.engine.problem import Problem, device_of, hardware_for, study_of
from jaxopf.engine.risk.margins import safe_runs
from jaxopf.engine.risk.sampler import Sampler
from jaxopf.engine.searching import Task
from jaxopf.engine.settings import AnyAlgorithm, Refine, Settings, choose_settings
from jaxopf.engine.user_code import both_with_current_code
from jaxopf.engine.workload import workload
from jaxopf.errors import listing
from jaxopf.io.cases.case import Case
from jaxopf.jobs.load import as_problem
from jaxopf.jobs.risk import assessed
from jaxopf.model.verdict import Verdict
from jaxopf.optimum.screening import has_spare_room, padded
from jaxopf.runtime.hardware import Hardware
from jaxopf.study.definition import Study

#: So many studies of one outage are first tried in the shape that is compiled already. More repay
#: programs of their own, which are faster.
_FEW_SINGLES = 12


def solve(
    problem: Problem | Case,
    *,
    algorithm: AnyAlgorithm = None,
    population: int | None = None,
    generations: int | None = None,
    evaluations: int | None = None,
    runs: int = 1,
    seed: int = 0,
    refine: Refine = True,
    refine_steps: int | None = None,
    start: ArrayLike | None = None,
    bound: bool | str = False,
    progress: bool = False,
) -> Result:
    """Search, refine, and return the best of the runs after a fresh power flow.

    `problem` is a Problem or anything that `load` takes. What is left at None comes from its
    study. `refine` is True, False, "interior-point", "adam" or an optax optimizer; the last two
    take `refine_steps`. `start` holds up to a population of candidates in p.u. With
    `generations=0` the refiner runs alone. `evaluations` is a budget in place of `generations`.
    `bound` adds a proven lower bound; it may name the relaxation. A study's `uncertainty.risk`
    tightens its limits until the answer keeps that risk.

    >>> result = solve("ieee30", runs=2)
    >>> result.feasible, round(result.objective, 3)
    (True, 800.411)
    """
    problem = as_problem(problem)
    study = study_of(problem)
    settings = choose_settings(
        study,
        algorithm,
        refine,
        start,
        population=population,
        generations=generations,
        evaluations=evaluations,
        runs=runs,
        seed=seed,
        refine_steps=refine_steps,
    )
    study, settings = both_with_current_code(study, settings)
    hardware, proven = hardware_for(problem, workload([(study, settings)], settings.runs)), None
    hardware = sized_for(hardware, study, settings.runs)
    if bound:  # first, as it may refuse
        from jaxopf.jobs.bound import bound_of  # slow to import

        proven = bound_of(study, bound if isinstance(bound, str) else None, hardware=hardware)
    sampler, safe = Sampler(study, device_of(problem)) if study.uncertainty else None, None
    if sampler and sampler.uncertainty.keys.risk is not None:
        safe = safe_runs(sampler, settings, hardware, progress)
        study, outcomes = safe.study, safe.outcomes
    else:
        tasks = [Task(study, run) for run in range(settings.runs)]
        outcomes = optimize(tasks, settings, hardware, progress)
    if notes := describe.early_ends(outcomes):
        warnings.warn(f"{settings.algorithm_name}: {listing(notes, 3)}", stacklevel=2)
    best = describe.best_outcome(study, outcomes).final
    security = security_of(study, best, settings, hardware)
    risk = assessed(sampler, best.x, progress, safe) if sampler and best.has_flow else None
    result = describe.solve_result(
        study, settings, hardware.devices[0].device_kind, outcomes, security, risk
    )
    return Result(replace(content_of(result), bound=proven))


# What a solve reports about N-1 security.


def security_of(
    study: Study, best: Verdict, settings: Settings, hardware: Hardware
) -> Security | None:
    """Report which contingencies are secured or violated, or None if the study secures none."""
    if not study.spec.secure:
        return None
    insecurable: list[int] | None = []
    if not best.feasible:
        insecurable = _insecurable(study, best, settings, hardware) if settings.refiner else None
    outages = study.structure.secured + 1
    return Security(
        outages=outages.tolist(),
        splitting=(study.structure.splitting + 1).tolist(),
        violated=outages[~best.within_limits[1:]].tolist(),
        insecurable=insecurable,
    )


def _insecurable(study: Study, best: Verdict, settings: Settings, hardware: Hardware) -> list[int]:
    """Return the outages for which refinement finds no secure point even one at a time."""
    rows = study.structure.secured[
        ~(best.within_limits[0] & best.within_limits[1:])
    ]  # `best` secures the rest
    singles = {
        int(row) + 1: study.varied(structure=replace(study.structure, secured=row[None]))
        for row in rows
    }
    if len(singles) <= _FEW_SINGLES and has_spare_room(study.model, hardware):
        count = study.model.network.n_topologies
        alike = {row: replace(s, model=padded(s.model, count)) for row, s in singles.items()}
        singles = {row: singles[row] for row in _unmet(alike, settings, hardware)}
    return _unmet(singles, settings, hardware)


def _unmet(studies: dict[int, Study], settings: Settings, hardware: Hardware) -> list[int]:
    """Return the keys of the studies in which the refiner alone finds no feasible point."""
    if not studies:
        return []
    refiner_alone = replace(settings, generations=0, runs=1, start=settings.start[:0])
    outcomes = optimize([Task(study, 0) for study in studies.values()], refiner_alone, hardware)
    return [
        key for key, outcome in zip(studies, outcomes, strict=True) if not outcome.final.feasible
    ]
