"""The columns of a sweep's results and states, built for many rows at once."""

from collections.abc import Sequence

import numpy as np

from jaxopf.answers import describe
from jaxopf.answers.describe import continuous_objective, remark
from jaxopf.answers.findings import Findings
from jaxopf.answers.tables import Columns
from jaxopf.engine.pipeline import Outcome
from jaxopf.engine.searching import Task
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.titles import unit_labels
from jaxopf.io.sweep_manifest import ENERGY_COLUMNS, LOAD_COLUMNS
from jaxopf.io.tables.shown_units import Units
from jaxopf.jobs.sweeps.plan import Order, Scenario
from jaxopf.model.model import FEASIBILITY_TOLERANCE_PU
from jaxopf.model.terms import available_terms
from jaxopf.model.verdict import Verdict
from jaxopf.study.definition import Study
from jaxopf.study.solved.grid import drawn_loads, solved

#: Repeated from the results, so that the states can be filtered and joined on their own.
_KEYS = "scenario", "run", "feasible", "status"
#: For each table of the states, its columns. Without its number, a name is that of `solve`.
_NAMES = {
    "bus": (
        "pd_{}_mw",
        "qd_{}_mvar",
        "vm_{}_pu",
        "va_{}_deg",
        "price_{}_per_mw",
        "price_{}_per_mvar",
    ),
    "gen": ("pg_{}_mw", "qg_{}_mvar"),
    "branch": ("p_from_{}_mw", "q_from_{}_mvar", "p_to_{}_mw", "q_to_{}_mvar"),
}


# The results.


def uncontrolled_units(study: Study) -> np.ndarray:
    return np.r_[study.structure.slack_units, study.structure.dispatch.fixed_units]


def uncontrolled_names(study: Study) -> list[str]:
    """The columns of the slacks' P, and then of the units with a fixed one."""
    labels = unit_labels(study.grid)
    periods = study.structure.period_suffixes
    return [f"pg_{labels[row]}_mw{t}" for t in periods for row in uncontrolled_units(study)]


def load_names(study: Study) -> tuple[str, str]:
    return ENERGY_COLUMNS if Units.of_study(study).over_time else LOAD_COLUMNS


def _nominal_loads(whole: Study, scenario: Scenario) -> np.ndarray:
    """Return [buses, 2] loads; over periods, summed by hours and weights, or probabilities."""
    if whole.timeline is None or scenario.factors is None:
        return scenario.load
    summed = np.tensordot(whole.timeline.counted_hours, whole.timeline.loads(whole.grid), 1)
    return np.asarray(summed * scenario.factors[:, None])


def before_solving(whole: Study, orders: Sequence[Order]) -> Columns:
    """Return each row's labels and load, and the outcome of a row that cannot be solved."""
    scenarios, count = [scenario for scenario, _ in orders], len(orders)
    loads = np.array([_nominal_loads(whole, scenario).T for scenario in scenarios])
    # Along a contiguous axis, NumPy adds in an order that the number of rows does not change.
    totals = np.ascontiguousarray(loads[:, :, whole.grid.bus_on]).sum(2)
    terms = available_terms(whole.model)
    return {
        "scenario": np.array([scenario.number for scenario in scenarios]),
        "run": np.array([run for _, run in orders]),
        **{
            axis: np.array([scenario.labels[axis] for scenario in scenarios], object)
            for axis in scenarios[0].labels
        },
        **{
            name: total
            for name, total in zip(load_names(whole), totals.T, strict=True)
            if name not in terms
        },
        "feasible": np.zeros(count, bool),
        "search_feasible": np.zeros(count, bool),
        "search_breaks_q_limits": np.zeros(count, bool),
        "search_ended_early": np.zeros(count, bool),
        "search_note": np.full(count, "", object),
        "status": np.full(count, "islanded", object),
        "reason": np.full(count, "", object),
        "iterations": np.zeros(count, np.int64),
    }


def of_outcomes(whole: Study, tasks: Sequence[Task], outcomes: Sequence[Outcome]) -> Columns:
    """Return the whole sweep's result columns, for solved tasks that share a structure."""
    studies, verdicts = [task.study for task in tasks], [outcome.final for outcome in outcomes]
    pairs = list(zip(studies, verdicts, strict=True))
    final = _judged(studies, verdicts)
    searched = _judged(studies, [outcome.searched for outcome in outcomes])
    converged = np.array([verdict.has_flow for verdict in verdicts])
    reasons = np.full(len(tasks), "", object)
    for row in np.flatnonzero(~final["feasible"]).tolist():
        reasons[row] = Findings(*pairs[row]).reason()
    for row in np.flatnonzero([bool(outcome.note) for outcome in outcomes]).tolist():
        said = f"the search {remark(outcomes[row].note, outcomes[row].ended_early)}"
        reasons[row] = f"{reasons[row]}; {said}" if reasons[row] else said
    refinements = [outcome.refinement for outcome in outcomes]
    return {
        **final,
        **{f"search_{name}": values for name, values in searched.items()},
        "status": np.array([outcome.status for outcome in outcomes], object),
        "reason": reasons,
        "search_breaks_q_limits": np.array(
            [
                not is_feasible and outcome.searched.breaks(study.model, "gen_q")
                for is_feasible, study, outcome in zip(
                    searched["feasible"], studies, outcomes, strict=True
                )
            ]
        ),
        "search_ended_early": np.array([outcome.ended_early for outcome in outcomes]),
        "search_note": np.array([outcome.note for outcome in outcomes], object),
        "search_fitness": np.array(
            [outcome.history[-1, 0] if len(outcome.history) else np.nan for outcome in outcomes]
        ),
        "continuous_objective": np.array(list(map(continuous_objective, studies, outcomes))),
        "iterations": np.array([refined.iterations if refined else 0 for refined in refinements]),
        "kkt_residual": np.array(
            [refined.kkt_residual if refined else np.nan for refined in refinements]
        ),
        **_slacks(whole, studies[0], verdicts, converged),
        **_controls(whole, pairs),
        **(_drawn_loads(pairs) if whole.grid.dependence else {}),
        **{
            name: np.where(converged, _metric(verdicts, name), np.nan)
            for name in available_terms(studies[0].model)
        },
    }


def _drawn_loads(pairs: Sequence[tuple[Study, Verdict]]) -> Columns:
    """Total the loads as drawn at the solved voltages.

    A row with no power flow keeps its nominal load.
    """
    totals = []
    for study, verdict in pairs:
        hours = study.timeline.counted_hours if study.timeline else np.ones(1)
        vm_pu = np.ones((len(hours), len(study.grid.bus)))
        if verdict.has_flow:
            vm_pu[:, study.structure.layout.buses] = np.sqrt(verdict.voltage.abs2()).T[: len(hours)]
        drawn = drawn_loads(study, vm_pu.ravel()).reshape(*vm_pu.shape, 2)
        totals.append(np.tensordot(hours, drawn, 1)[study.grid.bus_on].sum(0))
    return dict(zip(load_names(pairs[0][0]), np.transpose(totals), strict=True))


def _metric(verdicts: Sequence[Verdict], name: str) -> np.ndarray:
    return np.array([float(verdict.metrics[name]) for verdict in verdicts])


def _judged(studies: Sequence[Study], verdicts: Sequence[Verdict]) -> Columns:
    """A verdict's `objective`, `violation` and `feasible`, for many at once."""
    violation = np.array([verdict.violations for verdict in verdicts]).max(1)
    with np.errstate(invalid="ignore", over="ignore"):  # a failed flow leaves any number behind
        objective = sum(
            np.array([study.model.weights[name] for study in studies]) * _metric(verdicts, name)
            for name in studies[0].model.weights
        )
    return {
        "objective": np.where([verdict.has_flow for verdict in verdicts], objective, np.nan),
        "violation_pu": violation,
        "feasible": violation <= FEASIBILITY_TOLERANCE_PU,
    }


def _slacks(
    whole: Study, study: Study, verdicts: Sequence[Verdict], converged: np.ndarray
) -> Columns:
    """Return the P of slacks and fixed units.

    A slack that is off gives 0, and the unit that takes over has a control's column.
    """
    units = uncontrolled_units(whole)
    power = np.array([verdict.pg for verdict in verdicts])[:, units] * whole.grid.base_mva
    power[np.outer(~converged, np.isin(units, study.structure.slack_units))] = np.nan
    return dict(zip(uncontrolled_names(whole), power.T.reshape(-1, len(power)), strict=True))


def _controls(whole: Study, pairs: Sequence[tuple[Study, Verdict]]) -> Columns:
    scale = whole.structure.engineering_scale(whole.grid)
    statuses = np.array([study.grid.gen[:, col.GEN_STATUS] for study, _ in pairs])
    has_unit_off = np.count_nonzero(statuses[:, whole.grid.gen_on] == 0, axis=1)
    values = np.empty((len(scale), len(pairs)))
    for row, (study, verdict) in enumerate(pairs):
        if not has_unit_off[row]:
            values[:, row] = verdict.x * scale
        else:
            values[:, row] = _controls_with_units_off(whole, study, verdict)
    return dict(zip(whole.structure.names(whole.grid, True), values, strict=True))


def _controls_with_units_off(whole: Study, study: Study, verdict: Verdict) -> np.ndarray:
    """Return the whole sweep's controls. One that this row lacks gets its solved value."""
    grid, structure = solved(study, verdict), study.structure
    parts = structure.by_kind(verdict.x * structure.engineering_scale(grid))
    pairs = zip(whole.structure.kinds, parts, strict=True)
    return np.concatenate([kind.in_solved_case(grid, part) for kind, (_, part) in pairs])


# The states: the tables of `solve`, with a column for each of their cells.


def count(grid: Grid) -> int:
    """Count the columns of a grid's states."""
    return sum(len(_NAMES[table]) * len(labels) for table, labels in _labels(grid).items())


def _labels(grid: Grid) -> dict[str, Sequence[object]]:
    return {
        "bus": grid.bus_numbers.tolist(),
        "gen": unit_labels(grid),
        "branch": range(1, len(grid.branch) + 1),
    }


class StateColumns:
    """The states of a batch. A row holds only its loads until it is filled."""

    def __init__(self, grid: Grid, orders: Sequence[Order]) -> None:
        self._labels = _labels(grid)
        self._values = {
            (table, name): np.full((len(self._labels[table]), len(orders)), np.nan)
            for table, names in _NAMES.items()
            for name in names
        }
        active, reactive = np.array([scenario.load for scenario, _ in orders]).T
        self._values["bus", "pd_{}_mw"][:], self._values["bus", "qd_{}_mvar"][:] = active, reactive

    def fill(self, row: int, study: Study, outcome: Outcome) -> None:
        if not outcome.final.converged[0]:
            return
        tables = describe.solved_tables(study, solved(study, outcome.final), outcome)
        for (table, name), values in self._values.items():
            values[:, row] = tables[table].get(name.replace("_{}", ""), np.nan)

    def columns(self, results: Columns) -> Columns:
        return {key: results[key] for key in _KEYS} | {
            name.format(label): column
            for (table, name), values in self._values.items()
            for label, column in zip(self._labels[table], values, strict=True)
        }
