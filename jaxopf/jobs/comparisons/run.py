"""Run or resume a comparison. `jaxopf.compare` adds its tables and figures."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxopf.answers import describe
from jaxopf.answers.comparisons.columns import COLUMNS, FRONT_COLUMNS
from jaxopf.answers.comparisons.comparison import Comparison, opened
from jaxopf.engine import user_code
from jaxopf.engine.pipeline import optimize, sized_for
from jaxopf.engine.problem import Problem, study_of
from jaxopf.engine.progress import bar
from jaxopf.engine.risk.margins import safe_optimum
from jaxopf.engine.risk.sampler import Sampler
from jaxopf.engine.searching import Task
from jaxopf.engine.settings import AnyAlgorithm, Settings, choose_settings
from jaxopf.engine.workload import workload
from jaxopf.errors import InputError, listing
from jaxopf.grid.titles import unit_labels
from jaxopf.io.documents import COMPARISON_OF_FRONTS, VERSIONS
from jaxopf.io.sweep_folder import (
    SweepFolder,
    opened_for_writing,
    refuse_differences,
    stored_manifest,
)
from jaxopf.io.sweep_manifest import Manifest, Specification
from jaxopf.jobs.comparisons import growing
from jaxopf.jobs.comparisons.front_runner import FrontRunner, refined_front
from jaxopf.jobs.comparisons.naming import case_names
from jaxopf.jobs.comparisons.runner import ComparedStudy, ObjectiveRunner, Order, Runner
from jaxopf.jobs.resumable import cluster, imports, matching, missing_parts, results_csv
from jaxopf.jobs.resumable.matching import deciding_keys, whole_grid_digest
from jaxopf.jobs.resumable.work import Code
from jaxopf.jobs.risk import leave_out
from jaxopf.model.model import Model
from jaxopf.runtime.compiler import import_lapack
from jaxopf.runtime.hardware import Hardware, Lane, host
from jaxopf.search.front_measures import Scale
from jaxopf.study.controls.dispatch import Dispatch
from jaxopf.study.controls.placement import SiteOf
from jaxopf.study.controls.voltages import Voltages
from jaxopf.study.definition import Study

MAX_RUNS_IN_ALL = 1_000_000
_PART_ROWS = 4
#: Runs of the solve that finds each study's optimum.
_OPTIMUM_RUNS = 8


class Rules(NamedTuple):
    """The budget, runs, seed and population that every algorithm gets."""

    evaluations: int
    runs: int
    seed: int
    population: int | None


class Fronts(NamedTuple):
    """The terms and the size of the fronts that are compared."""

    terms: list[str]
    #: The most in each.
    points: int


def run_comparison(
    problems: Mapping[str, Problem],
    algorithms: Sequence[tuple[str | None, AnyAlgorithm]],
    rules: Rules,
    path: Path,
    workers: int | None,
    scheduler: str | None,
    progress: bool,
    fronts: Fronts | None = None,
) -> Comparison:
    """Compute the runs that the folder lacks, and return the comparison.

    An algorithm with no label goes by its own name.
    """
    studies = {name: study_of(problem) for name, problem in problems.items()}
    notes = _unused_objectives(studies, fronts.terms) if fronts else []
    if fronts:
        studies = {name: _summing(name, loaded, fronts.terms) for name, loaded in studies.items()}
    by_case = {
        name: _compared_study(loaded, algorithms, rules, bool(fronts))
        for name, loaded in studies.items()
    }
    names = list(next(iter(by_case.values())).algorithms)
    if len(by_case) * len(names) * rules.runs > MAX_RUNS_IN_ALL:
        raise InputError(f"That is over the limit of {MAX_RUNS_IN_ALL:,} runs in all.")
    cluster.check_request(workers, scheduler)
    for name, compared in by_case.items():
        study = _tightened(compared.study, bool(fronts), progress)
        by_case[name] = ComparedStudy(study, compared.algorithms)
    codes = {case: _code(compared) for case, compared in by_case.items()}
    by_case = {
        case: ComparedStudy(
            code.study, {name: settings for (name, _), settings in code.methods.items()}
        )
        for case, code in codes.items()
    }
    asked = _manifest(by_case, names, rules, codes, fronts, notes)
    results_csv.claim(path, "comparison")
    first = next(iter(by_case.values()))
    searches = [
        (compared.study, s) for compared in by_case.values() for s in compared.algorithms.values()
    ]
    work = workload(searches, rules.runs)
    place = missing_parts.place_for(next(iter(problems.values())), work, workers, scheduler)
    stored = stored_manifest(path, "comparison")
    if stored and not set(by_case) <= set((stored.scales if fronts else stored.optima) or ()):
        refuse_differences(SweepFolder(path, stored), asked, growing.differences)  # at once
    if not stored and not place.is_remote:
        _compile_ahead(_runner(by_case, asked, []), first, place.hardware)
    if fronts:
        asked = _with_fronts(asked, stored, by_case, fronts, place.own_hardware, progress)
    else:
        asked = _with_optima(asked, stored, by_case, place.own_hardware, progress)
    every = list(product(by_case, names))

    def orders(rows: Sequence[int]) -> list[Order]:
        return [Order(*every[row // rules.runs], row % rules.runs) for row in rows]

    with opened_for_writing(path, asked, growing.differences) as folder:
        if folder.manifest is not asked and matching.differences(folder.manifest, asked):
            folder = growing.grown(folder, asked)
            asked = folder.manifest
        runner = _runner(by_case, folder.manifest, list(codes.values()))
        doubts, label = partial(growing.doubts, asked=asked), "Comparing" if progress else None
        folder = missing_parts.compute_missing(
            folder, asked, doubts, runner, orders, place, label, partial(growing.set_aside, path)
        )
    return opened(folder.manifest, path)


def named(problems: Sequence[Problem], path: Path, fronts: Fronts | None) -> dict[str, Problem]:
    """Give each study the name that its runs and tables go by."""
    studies = list(map(study_of, problems))
    if fronts:
        studies = [_summing(study.name, study, fronts.terms) for study in studies]
    names = case_names(studies, stored_manifest(path, "comparison"))
    return dict(zip(names, problems, strict=True))


def _tightened(study: Study, for_fronts: bool, progress: bool) -> Study:
    """Give a study with a target risk the margins of its safe optimum, for every algorithm."""
    if for_fronts or not study.uncertainty or study.uncertainty.keys.risk is None:
        leave_out(study, "a comparison of fronts" if for_fronts else "a comparison with no risk")
        return study
    # On the CPU, so that a resumed comparison finds the same margins.
    hardware = sized_for(host(), study, 1)
    return safe_optimum(Sampler(study, hardware), hardware, progress).study


def _summing(name: str, study: Study, terms: list[str]) -> Study:
    try:
        return study.weighted(dict.fromkeys(terms, 1.0))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _unused_objectives(studies: Mapping[str, Study], terms: list[str]) -> list[str]:
    return [
        f"{name}: its objective, {study.spec.objective}, has no part in a front of these terms."
        for name, study in studies.items()
        if study.spec.objective not in terms
    ]


def _runner(
    by_case: dict[str, ComparedStudy], manifest: Manifest, codes: list[Code]
) -> Runner[Any]:
    if manifest.terms is None:
        return ObjectiveRunner(by_case, codes, manifest.optima or {})
    points = int(str(manifest.specification.settings["points"]))
    return FrontRunner(by_case, codes, manifest.terms, points, manifest.refined_fronts or {})


def _with_optima(
    asked: Manifest,
    stored: Manifest | None,
    by_case: dict[str, ComparedStudy],
    hardware: Hardware,
    progress: bool,
) -> Manifest:
    """Add each study's reference optimum to the manifest: the stored one, or else a new one."""
    known = (stored and stored.optima) or {}
    with bar(progress and bool(by_case.keys() - known), "Refining the optimum", 0):
        optima = {
            case: known[case] if case in known else _optimum(compared.study, hardware)
            for case, compared in by_case.items()
        }
    return replace(asked, optima=optima)


def _with_fronts(
    asked: Manifest,
    stored: Manifest | None,
    by_case: dict[str, ComparedStudy],
    fronts: Fronts,
    hardware: Hardware,
    progress: bool,
) -> Manifest:
    """Add each study's reference front and its scale to the manifest, stored or new."""
    refined = dict((stored and stored.refined_fronts) or {})
    for case, compared in by_case.items():
        if case not in refined:
            refined[case] = refined_front(compared.study, *fronts, hardware, progress)
    scales = {
        case: Scale.of(np.reshape(refined[case], (-1, len(fronts.terms)))) for case in by_case
    }
    return replace(
        asked,
        optima={},
        refined_fronts={case: refined[case] for case in by_case},
        scales={
            case: {k: v.tolist() for k, v in scale._asdict().items()}
            for case, scale in scales.items()
        },
    )


def _compared_study(
    study: Study,
    algorithms: Sequence[tuple[str | None, AnyAlgorithm]],
    rules: Rules,
    for_front: bool,
) -> ComparedStudy:
    """Choose each algorithm's settings on a study, with a seed of its own."""
    by_name: dict[str, Settings] = {}
    for label, algorithm in algorithms:
        settings = choose_settings(study, algorithm, False, None, for_front, **rules._asdict())
        name = label or settings.algorithm_name
        if name in by_name:
            raise InputError(
                f"The algorithm '{name}' is listed more than once. In Python, a dict can name each."
            )
        if not isinstance(settings.algorithm, str):
            settings = replace(settings, algorithm=replace(settings.algorithm, name=name))
        # The tests take runs as independent, so each algorithm has random numbers of its own.
        entropy = settings.seed, zlib.crc32(name.encode(errors="replace"))
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        by_name[name] = replace(settings, seed=seed)
    return ComparedStudy(study, by_name)


def _code(compared: ComparedStudy) -> Code:
    digests = user_code.fingerprints(compared.study, compared.methods)
    sources = imports.of_code(compared.study, compared.methods, digests)
    return Code(*user_code.pinned(compared.study, compared.methods, digests), digests, sources)


def _manifest(
    by_case: dict[str, ComparedStudy],
    names: list[str],
    rules: Rules,
    codes: dict[str, Code],
    fronts: Fronts | None,
    notes: list[str],
) -> Manifest:
    """Describe the comparison as its folder records it, to be matched when it resumes."""
    first = next(iter(by_case.values()))
    provenances = {
        case: describe.provenance(compared.study, "comparison")
        for case, compared in by_case.items()
    }
    documents = {
        case: {name: settings.document() for name, settings in compared.algorithms.items()}
        for case, compared in by_case.items()
    }
    return Manifest(
        provenance=replace(
            next(iter(provenances.values())),
            version=COMPARISON_OF_FRONTS if fronts else VERSIONS["comparison"],
            case=listing(by_case),
            minimised=[provenance.objective for provenance in provenances.values()],
            study={case: provenance.study for case, provenance in provenances.items()},
            notes=[
                f"{case}: {note}"
                for case, provenance in provenances.items()
                for note in provenance.notes
            ]
            + notes,
            feeders=[case for case, provenance in provenances.items() if provenance.feeders]
            or None,
            over_time=[case for case, provenance in provenances.items() if provenance.over_time]
            or None,
        ),
        specification=Specification(
            grid=" ".join(whole_grid_digest(compared.study.grid) for compared in by_case.values()),
            study={
                case: deciding_keys(provenance.study) for case, provenance in provenances.items()
            },
            settings=rules._asdict()
            | (fronts._asdict() if fronts else {})
            | {"entrants": documents},
            axes={"case": list(by_case), "algorithm": names},
            load_spread=None,
            scenarios=None,
            functions={},
        ),
        fingerprints=growing.titled({case: code.fingerprints for case, code in codes.items()}),
        imports=growing.titled({case: code.imports for case, code in codes.items()}) or None,
        own_algorithms=[name for name in names if first.algorithms[name].is_own] or None,
        control_names={case: _control_names(compared.study) for case, compared in by_case.items()},
        rows=len(by_case) * len(names) * rules.runs,
        part_rows=_PART_ROWS,
        axes={"case": len(by_case), "algorithm": len(names)},
        terms=fronts.terms if fronts else None,
        columns=FRONT_COLUMNS if fronts else COLUMNS,
    )


def _control_names(study: Study) -> dict[str, list[str]]:
    grid, names = study.grid, {}
    for kind in study.structure.kinds:
        names[kind.key] = kind.names(grid, True)
        if isinstance(kind, SiteOf):  # fixed sites are listed too
            count = kind.listed_size(grid)
            names[kind.key] = [f"{kind.symbols[0]}_{k + 1}" for k in range(count)]
        elif isinstance(kind, Dispatch | Voltages):  # they are listed for every generator row
            symbol, unit = kind.key.split("_")
            units = zip(unit_labels(grid), grid.gen_on, strict=True)
            names[kind.key] = [f"{symbol}_{label}_{unit}" if on else "" for label, on in units]
    return names


def _optimum(study: Study, hardware: Hardware) -> float:
    """Return a study's reference optimum, or NaN if no feasible point is found.

    The refiner alone finds a smooth study's. A rough one needs a search to choose its valley.
    """
    generations = max(study.spec.search.generations, 100) if study.is_rough else 0
    settings = choose_settings(study, "rao3", runs=_OPTIMUM_RUNS, generations=generations)
    hardware = sized_for(hardware, study, settings.runs)
    outcomes = optimize([Task(study, run) for run in range(settings.runs)], settings, hardware)
    best = describe.best_outcome(study, outcomes).final
    return best.objective(study.model) if best.feasible else np.nan


def _compile_ahead(runner: Runner[Any], compared: ComparedStudy, hardware: Hardware) -> None:
    """Compile the searches on a spare core, by the briefest runs, while the optimum is found."""

    def rehearse(lane: Lane, model: Model) -> None:
        brief = {name: replace(s, evaluations=1) for name, s in compared.algorithms.items()}
        for group in sorted(compared.program_groups(hardware), key=len, reverse=True):
            if isinstance(brief[group[0]].algorithm, str):
                runner.search(
                    ComparedStudy(compared.study, brief), group, [Order("", group[0], 0)], hardware
                )

    if not hardware.wide:
        if any(
            isinstance(s.algorithm, str) and s.method.is_dense for s in compared.algorithms.values()
        ):
            import_lapack()
        hardware.compile_ahead(rehearse, [(compared.study.model,)], 1, brief=False)
