"""Turn verdicts and outcomes into the plain documents that results are made of."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxopf.answers import findings
from jaxopf.answers.record import versions
from jaxopf.answers.tables import state_tables
from jaxopf.engine.pipeline import Outcome
from jaxopf.engine.refining import Refinement
from jaxopf.grid import columns as col
from jaxopf.io.cases.matpower import format_m
from jaxopf.io.documents import stamp
from jaxopf.model.terms import available_terms
from jaxopf.model.verdict import Verdict
from jaxopf.study.definition import Study
from jaxopf.study.solved_grid import solved


def provenance(study: Study, kind: str) -> dict[str, Any]:
    return {
        **stamp(kind),
        "case": study.name,
        "minimised": study.spec.objective,
        "study": study.spec.model_dump(mode="json", exclude_defaults=True, exclude={"sweep"}),
        "notes": study.notes,
        "versions": versions(),
    }


def metrics(study: Study, verdict: Verdict) -> dict[str, float]:
    known = bool(verdict.converged[0])
    return {
        name: float(verdict.metrics[name]) if known else np.nan
        for name in available_terms(study.model)
    }


def point(study: Study, verdict: Verdict) -> dict[str, Any]:
    grid, structure = solved(study, verdict), study.structure
    values = verdict.x * structure.engineering_scale(grid)
    broken, binding = findings.limits_reached(study, verdict)
    return {
        "objective": verdict.objective(study.model),
        "feasible": verdict.feasible,
        "converged": verdict.converged[0],
        "reason": findings.reason(study, verdict),
        "metrics": metrics(study, verdict),
        "violation_pu": findings.largest_excesses(study, verdict),
        "violations": broken,
        "binding": binding,
        "controls": {kind.key: kind.listed(grid, own) for kind, own in structure.by_kind(values)},
        "named_controls": dict(zip(structure.names(grid, True), values, strict=True)),
        "x": verdict.x,
    }


def state(study: Study, verdict: Verdict, refinement: Refinement | None = None) -> dict[str, Any]:
    """The base case's tables, and the same state as a MATPOWER file."""
    if not verdict.converged[0]:
        return {"tables": {}, "solved_case": None}
    grid = solved(study, verdict)
    tables = state_tables(grid)
    tables["bus"]["qd_mvar"] = study.grid.bus[:, col.QD]
    if refinement and refinement.price and refinement.status == "optimal":
        for name, values in (
            ("price_per_mw", refinement.price.re),
            ("price_per_mvar", refinement.price.im),
        ):
            tables["bus"][name] = np.full(len(grid.bus), np.nan)
            tables["bus"][name][study.structure.layout.buses] = values[:, 0] / grid.base_mva
    outcome = "feasible" if verdict.feasible else f"NOT FEASIBLE: {findings.reason(study, verdict)}"
    lines = [
        f"{study.name}, from jaxopf. {study.spec.objective} = "
        f"{verdict.objective(study.model):.10g}; {outcome}."
    ]
    lines += [remark for kind in study.structure.kinds for remark in kind.export_remarks()]
    if any(unit.cost or unit.valve or unit.fuels for unit in study.spec.generator.values()):
        lines.append("gencost is the case's own: it leaves out the study's cost curves.")
    lines += [f"Note: {note}" for note in study.notes]
    return {"tables": tables, "solved_case": format_m(grid, "solved_case", "\n".join(lines))}


def run(study: Study, outcome: Outcome) -> dict[str, Any]:
    """One run's figures, with what the search reached apart from what refinement added."""
    refinement, relaxed = outcome.refinement, outcome.relaxed
    return {
        "objective": outcome.final.objective(study.model),
        "feasible": outcome.final.feasible,
        "status": outcome.status,
        "violation_pu": outcome.final.violation,
        "search_objective": outcome.searched.objective(study.model),
        "search_feasible": outcome.searched.feasible,
        "search_violation_pu": outcome.searched.violation,
        "continuous_objective": relaxed.verdict.objective(study.model)
        if relaxed and relaxed.verdict.feasible
        else np.nan,
        "iterations": refinement.iterations if refinement else 0,
        "kkt_residual": refinement.kkt_residual if refinement else np.nan,
    }


def statistics(objectives: Sequence[float], feasible: Sequence[bool]) -> dict[str, Any]:
    """Summarise the feasible runs; if there are none, those that converged."""
    values, usable = np.array(objectives), np.array(feasible)
    values = values[usable if usable.any() else np.isfinite(values)]
    figures = dict.fromkeys(("best", "mean", "worst", "std"), np.nan)
    if len(values):
        spread = values.std(ddof=1) if len(values) > 1 else np.nan
        figures = {
            "best": values.min(),
            "mean": values.mean(),
            "worst": values.max(),
            "std": spread,
        }
    return {**figures, "feasible": int(usable.sum()), "runs": len(usable)}
