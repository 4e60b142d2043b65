"""What a sweep folder records about its sweep. Two runs resume each other if these agree."""

import hashlib
import inspect
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace

from jaxopf.answers import describe
from jaxopf.engine import user_code
from jaxopf.errors import InputError, listing
from jaxopf.grid import columns as col
from jaxopf.io.sweep_manifest import Manifest, Specification
from jaxopf.jobs.resumable import imports
from jaxopf.jobs.resumable.matching import (
    arrays_digest,
    currents_digest,
    deciding_keys,
    grid_digest,
)
from jaxopf.jobs.sweeps import batching, row_columns
from jaxopf.jobs.sweeps.plan import Plan, stoppable_units
from jaxopf.model.terms import available_terms
from jaxopf.search.algorithm import Algorithm
from jaxopf.study.keys.loads import scaled_generation
from jaxopf.study.notes import AS_GIVEN
from jaxopf.study.scenario_table import ScenarioTable

#: Changes to what a row holds. A manifest lists those that all of its rows have.
CORRECTIONS = {
    "stopped_units": "the bus of a unit that is off is now a load bus, and never the slack",
    "applied_load_scale": "load_scale now includes the scenario table's factor",
    "branch_loss": "loss now leaves out what bus shunts consume",
    "rated_currents": "the currents that a pandapower net rates are now limits too",
    "renewable_rating": "a share of a wind or solar unit now scales its rating",
}
MAX_PERIOD_COLUMNS = 20_000
_TYPES = {int: "int64", float: "double", str: "string"}
_OUTCOME_COLUMNS = {
    "objective": "double",
    "feasible": "bool",
    "status": "string",
    "reason": "string",
    "violation_pu": "double",
    "search_objective": "double",
    "search_feasible": "bool",
    "search_violation_pu": "double",
    "search_fitness": "double",
    "continuous_objective": "double",
    "iterations": "int64",
    "kkt_residual": "double",
}


def manifest(plan: Plan, states: bool) -> Manifest:
    """Describe a sweep as its folder records it: its columns, digests and size."""
    study, provenance = plan.study, describe.provenance(plan.study, "sweep")
    if plan.settings.fixed and study.spec.hold_q_limits:
        provenance = replace(provenance, notes=[*provenance.notes, AS_GIVEN])
    table_scales = plan.table is not None and (plan.table.load_scale != 1).any()
    if table_scales or plan.axes.random_loads or set(plan.axes.load_scale) - {1}:
        notes = scaled_generation(study.grid, "a scenario's factor on the loads")
        provenance = replace(provenance, notes=[*provenance.notes, *notes])
    labels = {name: _TYPES[type(value)] for name, value in plan.scenario(0).labels.items()}
    columns = {"scenario": "int64", "run": "int64", **labels, **_OUTCOME_COLUMNS}
    columns |= {"broken_limits": "string"} if plan.settings.fixed else {}
    if not plan.settings.fixed and plan.settings.generations and not plan.settings.refiner:
        columns["search_breaks_q_limits"] = "bool"
    if not all(isinstance(method.algorithm, str) for method in plan.methods.values()):
        columns |= {"search_note": "string", "search_ended_early": "bool"}
    terms, controls = available_terms(study.model), study.structure.names(study.grid, True)
    units = row_columns.uncontrolled_names(study)
    # A term that has one of these names keeps its column, so that its folders still resume.
    balance = [*row_columns.load_names(study), *units]
    has_balance = set(terms).isdisjoint(balance)
    values = [*terms, *(balance if has_balance else ()), *controls]
    if study.timeline and len(values) > MAX_PERIOD_COLUMNS:
        raise InputError(
            f"periods: each row would have {len(values):,} columns, one for each control in each "
            f"period, over a sweep's limit of {MAX_PERIOD_COLUMNS:,}. Use fewer periods, or solve."
        )
    counts = Counter(values)
    if clashes := [name for name in values if name in columns or counts[name] > 1]:
        raise InputError(
            f"Rename the term {listing(clashes)}: the results have a column of that name."
        )
    slacks = [] if study.timeline else units[: len(study.structure.slack_units)]
    digests = user_code.fingerprints(study, plan.methods)
    return Manifest(
        provenance=provenance,
        specification=_specification(plan, provenance.study),
        fingerprints=digests,
        imports=imports.of_code(study, plan.methods, digests) or None,
        unit_bus_limits=_unit_bus_limits(plan),
        current_limits=currents_digest(study.grid),
        corrections=list(CORRECTIONS),
        slack_columns=slacks if has_balance else None,
        states=states or None,
        rows=plan.rows,
        part_rows=batching.part_rows(plan, states),
        axes={axis: len(values) for axis, values in plan.levels.items()},
        columns=columns | dict.fromkeys(values, "double"),
    )


def _specification(plan: Plan, study_keys: Mapping[str, object]) -> Specification:
    grid, model, table = plan.study.grid, plan.study.model, plan.table
    settings = plan.settings.document()
    functions = {user.name: _source(user.function) for user in model.user_terms + model.user_limits}
    for method in plan.methods.values():
        if isinstance(method.algorithm, Algorithm):
            functions[method.algorithm.name] = _source(method.algorithm.step)
    return Specification(
        grid=grid_digest(grid),
        study=deciding_keys(study_keys),
        settings={key: value for key, value in settings.items() if key not in plan.levels},
        axes={a: len(v) if isinstance(v, range) else v for a, v in plan.levels.items()},
        load_spread=plan.axes.load_spread if plan.axes.random_loads else None,
        scenarios=table_digest(table) if table else None,
        functions=functions,
    )


def table_digest(table: ScenarioTable) -> str:
    labels = list("\n".join(table.labels).encode())
    columns = (*table.pd_mw, *table.qd_mvar, *table.available)
    weights = [] if table.probability is None else [table.probability]
    return arrays_digest([labels, table.load_scale, *columns, *weights])


def _unit_bus_limits(plan: Plan) -> str:
    """Digest the case's voltage limits, which gen_vm_pu hides only while a bus's unit runs."""
    case = plan.study.case
    buses = case.gen_bus[stoppable_units(plan.table)]
    return arrays_digest([case.bus[buses][:, [col.VMIN, col.VMAX]]])


def _source(function: Callable[..., object]) -> str:
    try:
        return hashlib.sha256(inspect.getsource(function).encode()).hexdigest()
    except (OSError, TypeError):
        return "source unknown"
