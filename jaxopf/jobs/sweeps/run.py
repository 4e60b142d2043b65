"""`jaxopf.sweep`: solve many scenarios, such as load levels and contingencies, into a folder."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from jaxopf.answers.describe import remark
from jaxopf.answers.record import PathLike, as_path
from jaxopf.answers.sweeps.rows import SweepRows
from jaxopf.answers.sweeps.sweep import Sweep
from jaxopf.engine import user_code
from jaxopf.engine.problem import Problem, study_of
from jaxopf.engine.settings import AnyAlgorithm, Refine, choose_settings
from jaxopf.engine.workload import workload
from jaxopf.errors import InputError, listing
from jaxopf.io.cases.case import Case
from jaxopf.io.sweep_folder import SweepFolder, opened_for_writing, stored_manifest
from jaxopf.io.tables.series.scenarios import read_scenarios
from jaxopf.jobs.check import Solution, controls_of
from jaxopf.jobs.load import as_problem
from jaxopf.jobs.resumable import cluster, missing_parts, results_csv
from jaxopf.jobs.resumable.work import Code
from jaxopf.jobs.risk import leave_out
from jaxopf.jobs.sweeps import fixed_solution, resuming
from jaxopf.jobs.sweeps.manifest import manifest
from jaxopf.jobs.sweeps.plan import Order, Plan, stoppable_units
from jaxopf.jobs.sweeps.worker import Job
from jaxopf.study.keys.schema import given, merged, parsed
from jaxopf.study.keys.spec import Axes

if TYPE_CHECKING:
    import pandas as pd


def sweep(
    problem: Problem | Case,
    out: PathLike,
    *,
    load_scale: Sequence[float] | str | None = None,
    random_loads: int | None = None,
    load_spread: float | None = None,
    scenarios: "PathLike | pd.DataFrame | None" = None,
    outages: Sequence[int] | str | None = None,
    objectives: Sequence[str] | None = None,
    weights: Mapping[str, Sequence[float] | str] | None = None,
    algorithm: AnyAlgorithm | Sequence[AnyAlgorithm] = None,
    population: int | Sequence[int] | None = None,
    generations: int | None = None,
    runs: int | None = None,
    seed: int | None = None,
    refine: Refine = True,
    refine_steps: int | None = None,
    start: ArrayLike | None = None,
    fixed: Solution | None = None,
    states: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Sweep:
    """Solve every combination of the axes into the folder `out`, or resume doing so.

    `load_scale` and each entry of `weights` is a list or "LO:HI:COUNT". `scenarios` is a table's
    path or a DataFrame. `algorithm` and `population` may be lists. What is left at None comes from
    the study's [sweep] table; the other options are those of `solve`. `states` also stores each
    row's voltages, prices, loads, generation and flows. `fixed` is a solution, in any form that
    `check` takes, to be held over the scenarios instead of optimizing each.
    """
    problem = as_problem(problem)
    leave_out(study := study_of(problem), "a sweep", may_drop_risk=fixed is not None)
    if isinstance(load_scale, tuple) and len(load_scale) == 3 and isinstance(load_scale[2], int):
        raise InputError(
            f"load_scale={load_scale} is ambiguous: give a list of levels, or 'LO:HI:COUNT'."
        )
    if states and study.timeline:
        raise InputError(
            "states has a column for each bus at one instant, and the study has periods. Sweep "
            "their table as scenarios, or take the tables of solve."
        )
    options = {
        "load_scale": load_scale,
        "random_loads": random_loads,
        "load_spread": load_spread,
        "outages": outages,
        "objectives": objectives,
        "weights": weights,
        "runs": runs,
        "seed": seed,
        "populations": None if population is None else _as_list(population),
    }
    axes = parsed(Axes, merged(study.spec.sweep.model_dump(), given(options)), "option")
    algorithms = axes.algorithms if algorithm is None else _as_list(algorithm)
    if fixed is not None:
        searching = {
            "algorithm": algorithms or None,
            "population": axes.populations or None,
            "generations": generations or None,
            "runs": None if axes.runs == 1 else axes.runs,
            "refine": None if isinstance(refine, bool) else refine,
            "refine_steps": refine_steps,
            "start": start,
        }
        if unused := [name for name, value in searching.items() if value is not None]:
            raise InputError(f"A fixed solution is not optimized. Leave out {listing(unused)}.")
        if study.spec.switches.branches and axes.outages:
            raise InputError("With its switches fixed, a radial grid survives no outage.")
        generations, refine, start = 0, False, controls_of(fixed, study)
    path = as_path(out)
    stored = stored_manifest(path)
    refine = resuming.legacy_refiner(refine, stored, path)
    methods = [
        choose_settings(
            study,
            listed,
            refine,
            start,
            population=size,
            generations=generations,
            runs=axes.runs,
            seed=axes.seed,
            refine_steps=refine_steps,
        )
        for listed in algorithms or [None]
        for size in axes.populations or [None]
    ]
    methods = [replace(settings, fixed=fixed is not None) for settings in methods]
    source = axes.scenarios if scenarios is None else scenarios
    table = None if source is None else read_scenarios(source, study.grid, bool(study.timeline))
    plan = Plan.build(study, axes, table and resuming.legacy_table(table, stored, path), methods)
    if len(plan.methods) < len(plan.levels["algorithm"]) * len(plan.levels["population"]):
        raise InputError("In a sweep, give populations as an axis and not in an algorithm's name.")
    if len(plan.methods) < len(methods):
        raise InputError("An algorithm's name or a population is listed more than once.")
    cluster.check_request(workers, scheduler)
    asked = manifest(plan, bool(states))
    digests = asked.fingerprints or {}
    pinned = user_code.pinned(plan.study, plan.methods, digests)
    code = Code(*pinned, digests, asked.imports or {})
    job = Job(
        code,
        stoppable_units(plan.table),
        bool(states),
        plan.rows,
        fixed_solution.suits(plan, bool(states)),
    )
    results_csv.claim(path, "sweep")

    def orders(rows: Sequence[int]) -> list[Order]:
        pairs = [divmod(row, axes.runs) for row in rows]
        made = {number: plan.scenario(number) for number in dict(pairs)}
        return [(made[number], run) for number, run in pairs]

    work = workload([(study, settings) for settings in methods], plan.rows // len(methods))
    place = missing_parts.place_for(problem, work, workers, scheduler)
    doubts = partial(resuming.doubts, asked=asked, plan=plan)
    differences = partial(resuming.folder_differences, grid=study.grid)
    with opened_for_writing(path, asked, differences) as folder:
        folder = missing_parts.compute_missing(
            folder, asked, doubts, job, orders, place, "Sweeping" if progress else None
        )
    if not all(isinstance(settings.algorithm, str) for settings in methods):
        _warn_of_search_notes(folder)
    return Sweep(folder.manifest, folder.path)


def _warn_of_search_notes(folder: SweepFolder) -> None:
    notes = SweepRows(folder.manifest, folder.path).search_notes
    if len(noted := notes[notes.note != ""]):
        early, note = noted.iloc[0][["early", "note"]]
        message = f"{len(noted):,} of {len(notes):,} rows have a remark in their `reason`."
        warnings.warn(f"{message} In the first, the search {remark(note, early)}.", stacklevel=3)


def _as_list(values: object) -> list[Any]:
    return (
        list(values)
        if hasattr(values, "__iter__") and not isinstance(values, str | os.PathLike)
        else [values]
    )
