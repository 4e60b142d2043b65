"""`jaxopf.sweep`."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

from jaxopf.answers.record import PathLike, as_path
from jaxopf.engine import user_code
from jaxopf.engine.progress import bar
from jaxopf.engine.settings import settle
from jaxopf.errors import InputError, listing
from jaxopf.io import folders
from jaxopf.io.sweep_folder import Manifest, SweepFolder, opened_for_writing
from jaxopf.io.tables.scenarios import read_scenarios
from jaxopf.jobs.loading import as_problem
from jaxopf.jobs.sweeps import cluster, resuming
from jaxopf.jobs.sweeps.manifest import manifest
from jaxopf.jobs.sweeps.plan import Plan, stoppable_units
from jaxopf.jobs.sweeps.result import Sweep
from jaxopf.jobs.sweeps.worker import Job, Order, Row, compute
from jaxopf.runtime.hardware import Hardware, select
from jaxopf.search.algorithm import Algorithm
from jaxopf.study.schema import given, merged, parsed
from jaxopf.study.spec import Axes

_ROWS_PER_CORE, _ROWS_PER_GPU = 2, 1024


def sweep(
    problem: Any,
    out: PathLike,
    *,
    load_scale: Sequence[float] | str | None = None,
    random_loads: int | None = None,
    load_spread: float | None = None,
    scenarios: Any = None,
    outages: Sequence[int] | str | None = None,
    objectives: Sequence[str] | None = None,
    weights: Mapping[str, Sequence[float] | str] | None = None,
    algorithm: str | Algorithm | Sequence[str | Algorithm] | None = None,
    population: int | Sequence[int] | None = None,
    generations: int | None = None,
    runs: int | None = None,
    seed: int | None = None,
    refine: Any = True,
    refine_steps: int | None = None,
    start: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Sweep:
    """Solve every combination of the axes into the folder `out`, or resume doing so.

    `load_scale` and each entry of `weights` is a list or "LO:HI:COUNT". `scenarios` is a table's
    path or a DataFrame. `algorithm` and `population` may be lists. What is left at None comes from
    the study's [sweep] table; the other options are those of `solve`.
    """
    problem = as_problem(problem)
    study = problem._study
    if isinstance(load_scale, tuple) and len(load_scale) == 3 and isinstance(load_scale[2], int):
        raise InputError(
            f"load_scale={load_scale} is ambiguous: give a list of levels, or 'LO:HI:COUNT'."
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
    methods = [
        settle(
            study,
            each,
            refine,
            start,
            population=size,
            generations=generations,
            runs=axes.runs,
            seed=axes.seed,
            refine_steps=refine_steps,
        )
        for each in algorithms or [None]
        for size in axes.populations or [None]
    ]
    source = axes.scenarios if scenarios is None else scenarios
    plan = Plan.build(
        study, axes, None if source is None else read_scenarios(source, study.grid), methods
    )
    if len(plan.methods) < len(methods):
        raise InputError("An algorithm's name or a population is listed more than once.")
    cluster.check_request(workers, scheduler)
    asked = manifest(plan)
    digests = asked["fingerprints"]
    job = Job(
        *user_code.pinned(plan.study, plan.methods, digests), stoppable_units(plan.table), digests
    )

    with ExitStack() as stack:
        folder = stack.enter_context(opened_for_writing(as_path(out), asked, resuming.differences))
        parts, damaged = folder.pending()
        folder = _taken_over(folder, asked, plan, parts)
        left = sum(len(folder.rows(part)) for part in parts)
        if progress and damaged:
            print(f"Recomputing damaged {listing(damaged)}.", file=sys.stderr)
        if progress and left < plan.rows:
            print(
                f"Resuming: {plan.rows - left:,} of {plan.rows:,} rows are done.", file=sys.stderr
            )

        def orders(part: int) -> list[Order]:
            pairs = [divmod(row, axes.runs) for row in folder.rows(part)]
            made = {number: plan.scenario(number) for number in dict(pairs)}
            return [(made[number], run) for number, run in pairs]

        if parts and (workers or scheduler is not None):
            client = stack.enter_context(cluster.connected(workers, scheduler))
            finished = cluster.computed(client, job, str(problem._device), parts, orders)
        else:
            finished = _computed_here(job, select(problem._device), parts, orders)
        with bar(progress, "Sweeping", left) as tick:
            for part, rows in finished:
                folders.drop_stale_report(folder.path)
                folder.write(part, rows)
                tick(len(rows))
    return Sweep(dict(folder.manifest), folder.path)


def _taken_over(
    folder: SweepFolder, asked: Manifest, plan: Plan, pending: Sequence[int]
) -> SweepFolder:
    """Warn of doubts about the finished rows, and record them where new rows will join those."""
    if len(pending) == len(folder.parts):
        return folder if folder.manifest == asked else folder.replace_manifest(asked)
    doubts = resuming.doubts(folder, asked, plan)
    for doubt in doubts:
        warnings.warn(f"{folder.path}: {doubt}", stacklevel=3)
    notes = folder.manifest.get("notes", [])
    if pending and (new := [doubt for doubt in doubts if doubt not in notes]):
        return folder.replace_manifest({**folder.manifest, "notes": [*notes, *new]})
    return folder


def _as_list(values: Any) -> list[Any]:
    return (
        list(values)
        if hasattr(values, "__iter__") and not isinstance(values, str | os.PathLike)
        else [values]
    )


def _computed_here(
    job: Job, hardware: Hardware, parts: Sequence[int], orders: Callable[[int], list[Order]]
) -> Iterator[tuple[int, list[Row]]]:
    """Take as many parts together as it needs to keep every device busy."""
    wanted = len(hardware.devices) * (_ROWS_PER_GPU if hardware.wide else _ROWS_PER_CORE)
    batch: dict[int, list[Order]] = {}
    for part in parts:
        batch[part] = orders(part)
        if sum(map(len, batch.values())) >= wanted or part == parts[-1]:
            rows = iter(compute(job, [order for own in batch.values() for order in own], hardware))
            for done, own in batch.items():
                yield done, [next(rows) for _ in own]
            batch = {}
