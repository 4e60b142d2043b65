"""Turn the engine's verdicts and outcomes into results. What is costly and seldom read is lazy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxopf.algebra.phasor import Phasor
from jaxopf.answers import devices
from jaxopf.answers.content import (
    Assessment,
    Optimization,
    RefinementReport,
    ResultContent,
    RunSummary,
    SearchBest,
    Security,
    StageStatistics,
    Statistics,
)
from jaxopf.answers.findings import Findings, q_limit_notes
from jaxopf.answers.periods.export import changes
from jaxopf.answers.periods.tables import long_tables, schedule_and_sources
from jaxopf.answers.result import Result
from jaxopf.answers.risk import Risk, crossing_notes
from jaxopf.answers.tables import Columns, bus_voltages_pu, state_tables
from jaxopf.engine.pipeline import Outcome
from jaxopf.engine.risk.margins import SAME_DISPATCH_PU
from jaxopf.engine.settings import Settings
from jaxopf.grid import columns as col
from jaxopf.grid.loads import parts_of
from jaxopf.grid.tables import Grid
from jaxopf.io.cases.matpower import format_m
from jaxopf.io.codec import Lazy
from jaxopf.io.documents import RESULT_WITH_PERIODS, VERSIONS, format_name
from jaxopf.io.provenance import Provenance, versions
from jaxopf.io.tables.shown_units import Units
from jaxopf.model.terms import available_terms
from jaxopf.model.verdict import Verdict
from jaxopf.optimum.attempts import Refinement
from jaxopf.study.definition import Study
from jaxopf.study.solved.grid import by_period, case_matrices, drawn_loads, solved, stacked_solved

_HISTORY_COLUMNS = ("fitness", "objective", "feasible_objective")


def solve_result(
    study: Study,
    settings: Settings,
    device_kind: str,
    outcomes: Sequence[Outcome],
    security: Security | None,
    risk: Risk | None = None,
) -> Result:
    """Build the Result of a solve from its runs' outcomes. Its point is the best of them."""
    best = best_outcome(study, outcomes)
    runs = [_run_figures(study, outcome, number) for number, outcome in enumerate(outcomes)]
    if risk and risk.missed:  # only the best point is sampled, but other runs may have reached it
        runs = [
            replace(run, feasible=False, status="infeasible")
            if run.feasible and np.abs(outcome.final.x - best.final.x).max() < SAME_DISPATCH_PU
            else run
            for run, outcome in zip(runs, outcomes, strict=True)
        ]
    histories = _known(np.stack([outcome.history.T for outcome in outcomes], axis=1))
    optimization = Optimization(
        continuous_objective=continuous_objective(study, best),
        search=_search_best(study, outcomes),
        refinement=_refinement_report(settings, best),
        security=security,
        statistics=StageStatistics(
            search=_statistics([(run.search_objective, run.search_feasible) for run in runs]),
            final=_statistics([(run.objective, run.feasible) for run in runs]),
        ),
        runs=runs,
        history=dict(zip(_HISTORY_COLUMNS, histories, strict=True)),
    )
    document = settings.document() | {"device": device_kind}
    notes = early_ends(outcomes) + (crossing_notes(risk) if risk else [])
    if settings.generations:
        notes += q_limit_notes(study, [outcome.searched for outcome in outcomes])
    return _result(study, best, document, optimization, notes, risk)


def early_ends(outcomes: Sequence[Outcome]) -> list[str]:
    noted = ((run, outcome) for run, outcome in enumerate(outcomes) if outcome.note)
    return [f"run {run} {remark(outcome.note, outcome.ended_early)}" for run, outcome in noted]


def remark(note: str, ended_early: bool) -> str:
    """Say what happened to a search, after the words that name it."""
    return f"{'ended early' if ended_early else 'was held back'}: {note}"


def check_result(
    study: Study, verdict: Verdict, notes: Sequence[str] = (), risk: Risk | None = None
) -> Result:
    return _result(study, Outcome(verdict), notes=notes, risk=risk)


def _result(
    study: Study,
    outcome: Outcome,
    settings: dict[str, object] | None = None,
    optimization: Optimization | None = None,
    notes: Sequence[str] = (),
    risk: Risk | None = None,
) -> Result:
    grid, ends = stacked_solved(study, outcome.final), study.grid.end_shunts
    point = assessment(study, outcome.final, grid, _optimum(outcome))
    status = outcome.status
    if risk and risk.missed:
        reason = f"{risk.missed}. At the forecast, {point.reason}" if point.reason else risk.missed
        point, status = replace(point, feasible=False, reason=reason), "infeasible"
    content = ResultContent(
        provenance=replace(provenance(study, "result"), notes=[*study.notes, *notes]),
        settings=settings,
        status=status,
        risk=risk,
        point=point,
        optimization=optimization,
        tables=solved_tables(study, grid, outcome) if point.converged else {},
        solved_case=Lazy(lambda: _matpower_text(study, outcome.final, point.reason))
        if point.converged
        else None,
        load_law=parts_of(study.grid) if study.grid.dependence else None,
        end_shunts=None if ends is None else np.array([ends.real, ends.imag]),
        before=devices.before(study, outcome.final.x) if point.devices else None,
    )
    return Result(_with_periods(content, study, grid, outcome) if study.timeline else content)


def _with_periods(
    content: ResultContent, study: Study, stacked: Grid, outcome: Outcome
) -> ResultContent:
    """Add the schedule, and what changes in the solved case, to a multi-period result."""
    schedule, sources = schedule_and_sources(study, outcome.final, stacked, _prices(study, outcome))
    tables = content.tables
    return replace(
        content,
        provenance=replace(content.provenance, version=RESULT_WITH_PERIODS),
        case_changes=Lazy(lambda: changes(case_matrices(study, stacked), tables))
        if tables
        else None,
        schedule=schedule,
        sources=sources,
    )


def best_outcome(study: Study, outcomes: Sequence[Outcome]) -> Outcome:
    return min(outcomes, key=lambda outcome: outcome.final.rank(study.model))


def provenance(study: Study, kind: str) -> Provenance:
    units = Units.of_study(study)
    return Provenance(
        format=format_name(kind),
        version=VERSIONS[kind],
        case=study.name,
        minimised=str(study.spec.objective),
        study=study.spec.model_dump(mode="json", exclude_defaults=True, exclude={"sweep"}),
        notes=list(study.notes),
        versions=versions(),
        feeders=[study.name] if units.is_feeder else None,
        over_time=[study.name] if units.over_time else None,
    )


def _known(values: np.ndarray | float) -> np.ndarray:
    """Turn infinities into NaN.

    A file has null for infinity too, and a fresh answer must read as a loaded one does.
    """
    return np.where(np.isfinite(values), values, np.nan)


def metrics(study: Study, verdict: Verdict) -> dict[str, float]:
    return {
        name: float(_known(verdict.metrics[name])) if verdict.has_flow else np.nan
        for name in available_terms(study.model)
    }


def assessment(
    study: Study, verdict: Verdict, stacked: Grid | None = None, optimum: Refinement | None = None
) -> Assessment:
    """Describe a verdict's point: its objective, limits, controls and devices.

    `stacked` is what `stacked_solved` gives, for a caller that has it already. `optimum` is the
    refinement that certifies the point, and gives its limits their multipliers.
    """
    structure, findings = study.structure, Findings(study, verdict, optimum)
    grid = stacked or stacked_solved(study, verdict)
    values = verdict.x * structure.engineering_scale(grid)
    return Assessment(
        objective=float(_known(verdict.objective(study.model))),
        feasible=verdict.feasible,
        converged=bool(verdict.has_flow),
        reason=findings.reason(),
        metrics=metrics(study, verdict),
        violation_pu=findings.largest_excesses(),
        violations=Lazy(findings.broken),
        binding=Lazy(findings.binding),
        controls={
            kind.key: _known(kind.listed(grid, part)).reshape(
                *part.shape[:-1], kind.listed_size(study.grid)
            )
            for kind, part in structure.by_kind(values)
        },
        named_controls=Lazy(
            lambda: dict(zip(structure.names(study.grid, True), values.tolist(), strict=True))
        ),
        x=_known(verdict.x),
        devices=devices.placed_devices(study, verdict.x),
    )


def solved_tables(study: Study, grid: Grid, outcome: Outcome) -> dict[str, Columns]:
    """Return the bus, gen and branch tables of the grid that `stacked_solved` gives.

    At an optimum the buses have their locational marginal prices.
    """
    if study.timeline:
        tables = long_tables(study, grid, outcome.final.x)
    else:
        tables = state_tables(grid)
        tables["bus"]["pd_mw"], tables["bus"]["qd_mvar"] = drawn_loads(study, grid.bus[:, col.VM]).T
        devices.show_as_generation(study, outcome.final.x, tables["bus"])
    if price := _prices(study, outcome):
        for name, values in {"price_per_mw": price.re, "price_per_mvar": price.im}.items():
            column = np.full((values.shape[1], len(study.grid.bus)), np.nan)
            column[:, study.structure.layout.buses] = values.T
            tables["bus"][name] = column.ravel()
    return tables


def _optimum(outcome: Outcome) -> Refinement | None:
    return outcome.refinement if outcome.status == "optimal" else None


def _prices(study: Study, outcome: Outcome) -> Phasor | None:
    """Return the locational marginal prices (LMP), or None if the point is no optimum.

    They are [buses, 1 or periods], for each MW and MVAr in an hour. A period of weight 0 has none.
    """
    optimum = _optimum(outcome)
    if not (optimum and optimum.price):
        return None
    hours = study.timeline.counted_hours if study.timeline else np.ones(1)
    hours = np.where(hours > 0, hours, np.nan)
    parts = optimum.price.re, optimum.price.im
    return Phasor(*(part[:, : len(hours)] / (study.grid.base_mva * hours) for part in parts))


def _matpower_text(study: Study, verdict: Verdict, reason: str) -> str:
    """Format the solved case as a MATPOWER file, with a comment on what it cannot state."""
    outcome = f"NOT FEASIBLE: {reason}" if reason else "feasible"
    lines = [
        f"{study.name}, from jaxopf. {study.spec.objective} = "
        f"{verdict.objective(study.model):.10g}; {outcome}."
    ]
    lines += [remark for kind in study.structure.kinds for remark in kind.export_remarks()]
    if study.grid.dependence:
        lines.append(
            "Loads depend on voltage in the study. Pd and Qd are what they draw as solved, so they "
            "hold at this operating point only."
        )
    units = study.spec.generator.values()
    if any(unit.price is not None for unit in units):
        lines.append(
            "The linear coefficients in gencost are this period's prices, where it has any."
        )
    if any(unit.cost or unit.fuels or unit.renewable or unit.valve for unit in units):
        lines.append("gencost is the case's own: it leaves out the study's cost curves.")
    lines += [f"Note: {note}" for note in study.notes]
    return format_m(solved(study, verdict), "solved_case", "\n".join(lines))


def _search_best(study: Study, outcomes: Sequence[Outcome]) -> SearchBest:
    verdict = min((o.searched for o in outcomes), key=lambda verdict: verdict.rank(study.model))
    grid = stacked_solved(study, verdict)
    return SearchBest(
        point=assessment(study, verdict, grid),
        vm_pu=by_period(study, bus_voltages_pu(grid)) if verdict.has_flow else None,
    )


def _refinement_report(settings: Settings, outcome: Outcome) -> RefinementReport | None:
    if (refinement := outcome.refinement) is None:
        return None
    return RefinementReport(
        method=str(settings.refiner),
        status=refinement.status,
        origin=refinement.origin,
        iterations=refinement.iterations,
        kkt_residual=refinement.kkt_residual,
        accepted=outcome.accepted,
    )


def _run_figures(study: Study, outcome: Outcome, number: int) -> RunSummary:
    refinement = outcome.refinement
    return RunSummary(
        run=number,
        objective=outcome.final.objective(study.model),
        feasible=outcome.final.feasible,
        status=outcome.status,
        violation_pu=outcome.final.violation,
        search_objective=outcome.searched.objective(study.model),
        search_feasible=outcome.searched.feasible,
        search_violation_pu=outcome.searched.violation,
        continuous_objective=continuous_objective(study, outcome),
        iterations=refinement.iterations if refinement else 0,
        kkt_residual=refinement.kkt_residual if refinement else np.nan,
        note=outcome.note or None,
        ended_early=outcome.ended_early if outcome.note else None,
    )


def continuous_objective(study: Study, outcome: Outcome) -> float:
    if outcome.relaxed and outcome.relaxed.verdict.feasible:
        return outcome.relaxed.verdict.objective(study.model)
    return np.nan


def _statistics(objective_and_feasible: Sequence[tuple[float, bool]]) -> Statistics:
    values, feasible = map(np.array, zip(*objective_and_feasible, strict=True))
    values = values[feasible if feasible.any() else np.isfinite(values)]
    if not len(values):
        values = np.array([np.nan])
    return Statistics(
        best=float(values.min()),
        mean=float(values.mean()),
        worst=float(values.max()),
        std=float(values.std(ddof=1)) if len(values) > 1 else np.nan,
        feasible=int(feasible.sum()),
        runs=len(feasible),
    )
