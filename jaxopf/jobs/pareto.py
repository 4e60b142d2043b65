"""`jaxopf.pareto`: a population search for the whole front, then refinement along it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, pairwise

import numpy as np

from jaxopf.answers import describe
from jaxopf.answers.findings import q_limit_notes
from jaxopf.answers.front import Front, FrontContent
from jaxopf.answers.tables import Columns
from jaxopf.engine import pipeline
from jaxopf.engine.fronts import last_members
from jaxopf.engine.judging import verdicts
from jaxopf.engine.problem import Problem, hardware_for, study_of
from jaxopf.engine.progress import Tick, bar, no_tick
from jaxopf.engine.refinement import refining
from jaxopf.engine.searching import start_of
from jaxopf.engine.settings import Refine, Settings, choose_settings
from jaxopf.engine.user_code import both_with_current_code
from jaxopf.engine.workload import workload
from jaxopf.errors import InputError, listing
from jaxopf.io.cases.case import Case
from jaxopf.jobs.load import as_problem
from jaxopf.jobs.risk import leave_out
from jaxopf.model.terms import available_terms
from jaxopf.model.verdict import Verdict
from jaxopf.optimum.attempts import COLD
from jaxopf.runtime.hardware import Hardware
from jaxopf.search import front_measures
from jaxopf.search.front_measures import hypervolume, non_dominated, span_of
from jaxopf.search.registry import FRONT_NAMES
from jaxopf.study.definition import Study
from jaxopf.study.keys.schema import given, parsed
from jaxopf.study.keys.spec import Pareto

#: Weights closer than this are not split further: the front has a gap or a corner between them.
_FINEST_WEIGHT = 1e-6
#: Scaled distance under which two points count as one.
_SAME_POINT = 1e-6
#: Sites are searched as widely as in `solve` until the front has so many points, each of which
#: takes as long as a solve. Later points fill small gaps, and descend from their neighbours.
_EXPLORED_SUMS = 12


def pareto(
    problem: Problem | Case,
    terms: Sequence[str] | None = None,
    *,
    points: int | None = None,
    algorithm: str | None = None,
    population: int | None = None,
    generations: int | None = None,
    runs: int = 1,
    seed: int = 0,
    refine: Refine = True,
    progress: bool = False,
) -> Front:
    """Return up to `points` feasible, non-dominated points for two or three terms.

    The default terms are cost and emission, or cost and loss where there is no emission data.
    The other options are those of `solve`; `algorithm` is a Rao algorithm, Jaya, "nsga2" or
    "mopso".
    """
    problem = as_problem(problem)
    leave_out(study := study_of(problem), "pareto")
    wanted = parsed(
        Pareto, study.spec.pareto.model_dump() | given({"terms": terms, "points": points}), "option"
    )
    names = list(wanted.terms) or [
        "cost",
        "emission" if "emission" in available_terms(study.model) else "loss",
    ]
    if len(names) not in (2, 3) or len(set(names)) < len(names):
        raise InputError(f"A front needs two or three different terms, not: {listing(names)}.")
    study = study.weighted(dict.fromkeys(names, 1.0))
    if not isinstance(algorithm, str | None):
        raise InputError(
            f"A front needs one of {', '.join(FRONT_NAMES)}, and not an algorithm of your own. "
            "That can join a comparison of fronts."
        )
    settings = choose_settings(
        study,
        algorithm,
        refine,
        for_front=True,
        population=population,
        generations=generations,
        runs=runs,
        seed=seed,
    )
    study, settings = both_with_current_code(study, settings)
    hardware = hardware_for(problem, workload([(study, settings)], settings.runs))
    return Front(find_front(study, names, settings, wanted.points, hardware, progress))


def find_front(
    study: Study,
    names: list[str],
    settings: Settings,
    points: int,
    hardware: Hardware,
    progress: bool,
) -> FrontContent:
    """Search for a Pareto front and refine it. The study's objective is the sum of these terms."""
    refining.compile_ahead(study.model, len(names), settings, hardware)
    with bar(progress, "Searching", 0):
        searched, refined = _search(study, settings, hardware), []
    if settings.refiner:
        with bar(progress, "Refining the front", points) as tick:
            refined = _refine(study, names, searched, points, settings, hardware, tick)
    return _front(study, settings, names, searched, refined, points)


def values_of(points: Sequence[Verdict], names: list[str]) -> np.ndarray:
    return np.array([[verdict.metrics[name] for name in names] for verdict in points]).reshape(
        -1, len(names)
    )


def _search(study: Study, settings: Settings, hardware: Hardware) -> list[Verdict]:
    starts = [start_of(settings, run) for run in range(settings.runs)]
    candidates = list(np.concatenate(last_members(study, starts, settings.front_method, hardware)))
    return verdicts([study.model] * len(candidates), candidates, hardware)


def _refine(
    study: Study,
    names: list[str],
    searched: list[Verdict],
    count: int,
    settings: Settings,
    hardware: Hardware,
    tick: Tick,
) -> list[Verdict]:
    """Minimise weighted sums: each term alone, then between the points that lie furthest apart."""

    def weighted(weights: np.ndarray) -> list[Study]:
        return [study.weighted(dict(zip(names, row.tolist(), strict=True))) for row in weights]

    def minimise(
        studies: list[Study], known: list[Verdict], explores: bool, tick: Tick
    ) -> list[Verdict]:
        starts = [pipeline.Outcome(_best(known, summed)) for summed in studies]
        barriers = [COLD] * len(starts)
        outcomes = pipeline.refined(studies, starts, barriers, settings, hardware, tick, explores)
        return [outcome.final for outcome in outcomes]

    shares = np.eye(len(names))
    studies = weighted(shares)
    optima = minimise(studies, searched, True, tick)
    if not all(verdict.feasible for verdict in optima):
        return optima
    span, replaced = span_of(values_of(optima, names)), []
    while len(optima) < count:
        between = _widest_gaps(
            shares, values_of(optima, names) / span, min(count - len(optima), 1 + len(optima) // 4)
        )
        if not len(between):
            break
        shares, new = np.concatenate([shares, between]), weighted(between / span)
        # The search's best for these weights brings its choice of zones and fuels, which
        # refinement cannot change. Sites move on from the best point of all.
        known = searched + optima if study.model.controls.choices else searched
        studies += new
        optima += minimise(new, known, len(optima) < _EXPLORED_SUMS, tick)
        if study.has_choices and (behind := _overtaken(studies, optima)):
            again = minimise([studies[k] for k in behind], optima, False, no_tick)
            for k, verdict in zip(behind, again, strict=True):
                replaced.append(optima[k])  # it may lie in a concave part of the front
                optima[k] = verdict
    return optima + replaced


def _best(known: list[Verdict], study: Study) -> Verdict:
    return min(known, key=partial(Verdict.rank, model=study.model))


def _overtaken(studies: list[Study], optima: list[Verdict]) -> list[int]:
    """Return the weighted sums for which another sum's point is better than their own."""
    names = list(studies[0].model.weights)
    weights = np.array([[study.model.weights[name] for name in names] for study in studies])
    sums = weights @ values_of(optima, names).T
    sums[:, [not verdict.feasible for verdict in optima]] = np.inf
    best = sums.min(1)
    return np.flatnonzero(sums.diagonal() > best + _SAME_POINT * np.abs(best)).tolist()


def _widest_gaps(shares: np.ndarray, scaled: np.ndarray, count: int) -> np.ndarray:
    """Return the midpoints of neighbouring weights whose points lie furthest apart."""
    if shares.shape[1] == 2:
        edges = set(pairwise(np.argsort(shares[:, 0]).tolist()))
    else:
        from scipy.spatial import Delaunay

        edges = {
            e
            for corners in Delaunay(shares[:, :-1]).simplices
            for e in combinations(sorted(corners), 2)
        }
    a, b = np.array(sorted(edges)).T
    # The area between two points is what a new one can add to the hypervolume.
    sides = np.sort(np.nan_to_num(np.abs(scaled[a] - scaled[b]), posinf=0), axis=1)
    gap = sides[:, -1] * (sides[:, -2] + 0.02 * sides[:, -1])
    is_open = (np.abs(shares[a] - shares[b]).max(1) > _FINEST_WEIGHT) & (sides[:, -1] > _SAME_POINT)
    chosen = np.flatnonzero(is_open)[np.argsort(-gap[is_open], kind="stable")[:count]]
    return np.unique((shares[a[chosen]] + shares[b[chosen]]) / 2, axis=0)


def _front(
    study: Study,
    settings: Settings,
    names: list[str],
    searched: list[Verdict],
    refined: list[Verdict],
    count: int,
) -> FrontContent:
    """Build the answer from the non-dominated points, with their hypervolume and compromise."""
    from_search = [verdict for verdict in searched if verdict.feasible]
    pool = [verdict for verdict in refined if verdict.feasible] + from_search
    values, search_values = values_of(pool, names), values_of(from_search, names)
    rows = non_dominated(values)
    volume, search_volume, compromise, reference = 0.0, 0.0, None, None
    if len(rows):
        scale = front_measures.Scale.of(values[rows])
        scaled = scale(values)
        rows = rows[_thinned(scaled[rows], count)]
        volume = hypervolume(scaled[rows])
        search_volume = hypervolume(scale(search_values))
        compromise = front_measures.compromise(scaled[rows])
        reference = scale.ideal + front_measures.REFERENCE * (scale.nadir - scale.ideal)
    # A run's least violating member comes first, and stands for it if none is feasible.
    firsts = searched[:: len(searched) // settings.runs]
    advice = [] if from_search else q_limit_notes(study, firsts)
    notes = [*study.notes, *advice]
    return FrontContent(
        provenance=replace(describe.provenance(study, "pareto"), minimised=names, notes=notes),
        settings=settings.document() | {"points": count},
        terms=names,
        hypervolume=volume,
        search_hypervolume=search_volume,
        compromise=compromise,
        reference_point=reference,
        search_points=dict(zip(names, search_values.T, strict=True)),
        points=_point_table(study, names, [pool[row] for row in rows], searched),
    )


def _point_table(
    study: Study, names: list[str], points: list[Verdict], searched: list[Verdict]
) -> Columns:
    structure, unrefined = study.structure, set(map(id, searched))
    x = np.array([point.x for point in points]).reshape(len(points), structure.n_controls)
    controls = x * structure.engineering_scale(study.grid)
    return {
        "point": np.arange(len(points)),
        **dict(zip(names, values_of(points, names).T, strict=True)),
        "source": np.array(["search" if id(p) in unrefined else "refined" for p in points], object),
        "violation_pu": np.array([point.violation for point in points]),
        **dict(zip(structure.names(study.grid, True), controls.T, strict=True)),
    }


def _thinned(scaled: np.ndarray, count: int) -> np.ndarray:
    """Drop repeats, then the points that add least beyond a neighbour, but never a term's best."""
    # shortfall[i, j]: how far point j is from dominating point i
    shortfall = (scaled[None] - scaled[:, None]).max(2)
    np.fill_diagonal(shortfall, np.inf)
    shortfall[scaled.argmin(0)] = np.inf
    kept = np.ones(len(scaled), bool)
    while kept.sum() > count or shortfall.min() < _SAME_POINT:
        row = shortfall.min(1).argmin()
        kept[row], shortfall[row], shortfall[:, row] = False, np.inf, np.inf
    return kept
