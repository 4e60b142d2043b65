"""The summary of a solve or a check."""

import math
from functools import partial

import numpy as np

from jaxopf.answers.content import Limit, Optimization, PlacedDevice, ResultContent, Security
from jaxopf.answers.periods.summary import (
    limits_over_periods,
    period_facts,
    same_limits,
    schedule_table,
)
from jaxopf.answers.reviews.audit import audit_facts
from jaxopf.answers.reviews.bound import BoundContent
from jaxopf.answers.risk import risk_facts, risk_tables
from jaxopf.answers.summary import Summary, note_facts, settings_line
from jaxopf.answers.tables import part_table
from jaxopf.errors import listing
from jaxopf.grid import columns as col
from jaxopf.io.tables.shown_units import Units
from jaxopf.io.tables.table_text import Table
from jaxopf.optimum.attempts import GIVEN_POINT

_DIGITS, _MULTIPLIER_DIGITS = 10, 5


def summarise(result: ResultContent, units: Units) -> Summary:
    point, minimised = result.point, result.provenance.objective
    value = f"{minimised} = {units.amount(point.objective, minimised, _DIGITS)}"
    if point.feasible:
        verdict = f"feasible{' local optimum' if result.status == 'optimal' else ''}, {value}"
    elif point.converged:
        verdict = f"NOT FEASIBLE, so not a solution: {point.reason}. At this point {value}"
    else:
        verdict = f"NOT FEASIBLE: {point.reason}"
    facts = {
        "Metrics": ", ".join(f"{k} {units.amount(v, k)}" for k, v in point.metrics.items()),
        **(period_facts(result.schedule, units) if result.schedule else {}),
        **_switches(point.devices or []),
    }
    if result.before:
        loss = result.before.loss_mwh if units.over_time else result.before.loss_mw
        has_storage = any(source.kind == "storage" for source in result.sources or ())
        facts["Without devices or switching"] = (
            f"loss {units.amount(loss or 0.0, 'loss')}, lowest voltage "
            f"{np.nanmin(result.before.vm_pu):.4f} p.u."
        ) + (", with storage as scheduled" if has_storage else "")
    if result.settings and result.optimization:
        searched = bool(result.settings["generations"])
        q_limited = searched and bool(result.provenance.study.get("hold_q_limits"))
        facts["Settings"] = settings_line(result.settings)
        if q_limited:
            facts["Settings"] += ", Q limits held"
        facts |= _stages(result.optimization, minimised, searched, units)
        facts |= _security(result.optimization.security)
    elif not result.schedule:
        facts |= _slacks(result, units)
    if result.risk:
        facts |= risk_facts(result.risk, units, minimised, point.objective)
    if result.audit:
        facts |= audit_facts(
            result.audit,
            point.objective,
            point.reason,
            minimised,
            result.bound,
            units,
            bool(result.schedule),
        )
    elif result.bound:
        facts["Lower bound"] = _gap(result.bound, point.objective if point.feasible else math.nan)
    if result.q_limited == []:
        facts["Q limits"] = "enforced; every generator bus keeps its voltage"
    facts |= result.bound.facts if result.bound else {}
    facts |= note_facts(result.provenance.notes)
    binding = [limit for limit in point.binding.value if not limit.control]
    if at_bounds := len(point.binding.value) - len(binding):
        facts["Controls at a bound"] = f"{at_bounds} of {len(point.x)}"
    bounds = [limit for limit in point.binding.value if limit.control and limit.multiplier]
    in_conflict = result.refinement is not None and result.refinement.status == "infeasible"
    limits = partial(_limits_with_multipliers, result, units)
    tables = {
        "Placed devices": _devices(point.devices or []),
        "Schedule": schedule_table(result, units),
        "Buses held at a Q limit, and the voltages reached": part_table(result.q_limited or []),
        "Over the runs": _statistics(result.optimization),
        **(risk_tables(result.risk) if result.risk else {}),
        "Broken limits": limits(point.violations.value),
        "Binding limits" + (" that they conflict with" if in_conflict else ""): limits(binding),
        "Binding bounds of controls": limits(bounds),
    }
    verdict = f"{result.provenance.case}: {verdict}."
    return Summary(verdict, point.feasible, facts, tables, units.of_term(minimised), units)


def _gap(bound: BoundContent, objective: float) -> str:
    if not (math.isfinite(objective) and objective and math.isfinite(bound.value)):
        return bound.sentence
    share = 100 * (objective - bound.value) / abs(objective)
    return f"{bound.sentence}. That is {share:.2g}% under this point"


def _slacks(result: ResultContent, units: Units) -> dict[str, str]:
    if not result.tables:
        return {}
    bus, gen = result.tables["bus"], result.tables["gen"]
    at_slack = np.isin(gen["bus"], bus["bus"][bus["type"] == col.REF]) & gen["in_service"]
    rows = np.flatnonzero(at_slack)[np.unique(gen["bus"][at_slack], return_index=True)[1]]
    powers = (f"{units.text(gen['pg_mw'][row], 'MW')} at bus {gen['bus'][row]}" for row in rows)
    return {"Slack's P": listing(powers)}


def _switches(devices: list[PlacedDevice]) -> dict[str, str]:
    opened = [device.at.removeprefix("branch ") for device in devices if math.isnan(device.size)]
    return {"Open switches (branch rows)": listing(opened, len(opened))} if opened else {}


def _devices(devices: list[PlacedDevice]) -> Table:
    sized = [device for device in devices if not math.isnan(device.size)]
    reactive = ["q_mvar"] if any(abs(device.q_mvar) > 0 for device in sized) else []
    reactive += ["power_factor"] if any(device.power_factor for device in sized) else []
    energy = ["energy_mwh"] if any(device.energy_mwh is not None for device in sized) else []
    group = ["group"] if any(device.group for device in sized) else []
    table = part_table(sized, ["kind", *group, "at", "size", "unit", *reactive, *energy])
    return {**table, "size": [round(device.size, 6) for device in sized]}


def _stages(
    optimization: Optimization, minimised: str, searched: bool, units: Units
) -> dict[str, str]:
    """Return the facts on what the search reached, and on what refinement made of it."""
    search, refinement = optimization.search.point, optimization.refinement
    reached = "feasible" if search.feasible else f"not feasible: {search.reason}"
    if search.converged:
        reached = f"{units.amount(search.objective, minimised, _DIGITS)}, {reached}"
    if not search.feasible and search.converged and len(optimization.runs) > 1:
        reached += ". This run is the nearest to feasible, and need not have the least value"
    facts = {"Search reached" if searched else "Started from": reached}
    if refinement:
        is_searchs = searched and refinement.origin == GIVEN_POINT
        text = (
            f"{refinement.method}, {refinement.status} after {refinement.iterations} iterations "
            "from " + ("the search's point" if is_searchs else refinement.origin)
        )
        if math.isfinite(refinement.kkt_residual):
            text += f", KKT residual {refinement.kkt_residual:.1e}"
        facts["Refinement"] = text + ("" if refinement.accepted else "; no better, so not used")
    if math.isfinite(optimization.continuous_objective):
        relaxed = optimization.continuous_objective
        facts["Continuous optimum"] = units.amount(relaxed, minimised, _DIGITS)
    return facts


def _security(security: Security | None) -> dict[str, str]:
    """Return the facts on the N-1 contingencies."""
    if security is None:
        return {}
    listed = {
        "Outages considered (branch rows)": security.outages,
        "Left out, as they split the grid": security.splitting,
        "Outages that break limits here": security.violated,
        "Not securable even one at a time": security.insecurable,
    }
    return {label: listing(rows, 40) for label, rows in listed.items() if rows}


def _statistics(optimization: Optimization | None) -> Table:
    if optimization is None or len(optimization.runs) < 2:
        return {}
    stages = {"search": optimization.statistics.search}
    if optimization.refinement:
        stages["refined"] = optimization.statistics.final
    return {
        "stage": list(stages),
        "feasible": [f"{s.feasible} of {s.runs}" for s in stages.values()],
        "over": ["feasible runs" if s.feasible else "infeasible runs" for s in stages.values()],
        "least": [stage.best for stage in stages.values()],
        **part_table(list(stages.values()), ("mean",)),
        "greatest": [stage.worst for stage in stages.values()],
        **part_table(list(stages.values()), ("std",)),
    }


def _limits_with_multipliers(result: ResultContent, units: Units, limits: list[Limit]) -> Table:
    """Tabulate limits, and any multipliers in the units that the table is shown in.

    Over periods a row has the sum, which is the worth of loosening that limit in all of them.
    """
    table = limits_over_periods(limits) if result.schedule else _limits(limits)
    if all(limit.multiplier is None for limit in limits):
        return table
    rows = same_limits(limits) if result.schedule else [[limit] for limit in limits]
    objective = units.of_term(result.provenance.objective)
    values: list[float | None] = []
    labels = []
    for row in rows:
        unit = row[0].unit
        total = sum(math.nan if limit.multiplier is None else limit.multiplier for limit in row)
        total *= units.factor(objective) / units.factor(unit)
        label = f"{units.unit(objective)} per {units.unit(unit)}" if unit else units.unit(objective)
        values.append(None if math.isnan(total) else float(f"{total:.{_MULTIPLIER_DIGITS}g}"))
        labels.append("" if math.isnan(total) else label.strip())
    return {**table, "summed_multiplier" if result.schedule else "multiplier": values, "in": labels}


def _limits(limits: list[Limit]) -> Table:
    outage = ["outage"] if any(limit.outage for limit in limits) else []
    return part_table(limits, ["name", "value", "side", "limit", "unit", *outage])
