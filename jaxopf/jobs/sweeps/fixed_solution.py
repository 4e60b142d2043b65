"""The rows of a sweep that holds one solution fixed, and optimizes nothing."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np

from jaxopf.answers.content import Limit
from jaxopf.answers.findings import Findings, reason_for
from jaxopf.answers.tables import Columns
from jaxopf.engine.judging import verdicts_with_pivoting
from jaxopf.engine.pipeline import Outcome
from jaxopf.io.tables.shown_units import Units
from jaxopf.jobs.sweeps import row_columns
from jaxopf.jobs.sweeps.plan import Plan
from jaxopf.model.controls import FlowInput, positions
from jaxopf.model.limits import POWER_FACTOR
from jaxopf.model.model import FEASIBILITY_TOLERANCE_PU
from jaxopf.model.simulation import Judged, Sides, SimulationModel, judge_loads
from jaxopf.model.terms import available_terms
from jaxopf.runtime.hardware import Hardware, Lane
from jaxopf.study.definition import Study
from jaxopf.study.solved.limit_names import LimitSides, scale_of

#: Fewer rows do not repay one more program, and fewer loads on each grid would not fill a tile.
_LEAST_ROWS, _LEAST_LOADS = 500, 32
#: A core takes so many loads in a call.
_BLOCK = 256


def outcomes(
    whole: Study, studies: Sequence[Study], x: np.ndarray, hardware: Hardware
) -> list[Outcome]:
    """Check the fixed solution in each study. `x` is in the order of their shared structure."""
    most = dict(zip(whole.structure.names(whole.grid), whole.model.control_limits[1], strict=True))
    usual = np.array([most.get(name, 0.0) for name in studies[0].structure.names(studies[0].grid)])
    points = [_within_availability(study, x, usual) for study in studies]
    return list(map(Outcome, verdicts_with_pivoting(studies, points, hardware)))


def _within_availability(study: Study, x: np.ndarray, usual_upper: np.ndarray) -> np.ndarray:
    """Clip each unit's P to what is available.

    A derated unit gives what it can, and one that is off nothing. Nothing else is clipped.
    """
    units = positions(study.model.blocks, FlowInput.ACTIVE)
    x, upper = x.copy(), study.model.control_limits[1][units]
    x[units] = np.where(upper < usual_upper[units], np.minimum(x[units], upper), x[units])
    x[units[: len(study.structure.pg_units)][~study.grid.gen_on[study.structure.pg_units]]] = 0
    return x


def broken_limits(study: Study, outcome: Outcome) -> str:
    """Return a row's `broken_limits` column: a JSON list, worst first."""
    if outcome.final.feasible:
        return "[]"
    return json.dumps(list(map(listed, Findings(study, outcome.final).broken())))


def listed(limit: Limit) -> dict[str, object]:
    """Return one entry of `broken_limits`."""
    return {
        "name": limit.name
        + (f" after losing branch {limit.outage}" if limit.outage else "")
        + (f" in period {limit.period}" if limit.period else ""),
        "side": limit.side,
        "unit": limit.unit,
        "excess": abs(limit.value - limit.limit),
    }


# Rows that differ only in their loads, judged a block at a time.


def suits(plan: Plan, states: bool) -> bool:
    """Tell whether `FixedUnderLoads` pays: many loads that change flows, and no limit or share."""
    study, model = plan.study, plan.study.model
    loads = (len(plan.levels.get(axis, [0])) for axis in ("table_row", "load_sample", "load_scale"))
    if (
        states
        or not plan.settings.fixed
        or plan.rows < _LEAST_ROWS
        or math.prod(loads) < _LEAST_LOADS
    ):
        return False
    reads_q = bool(model.reactive_cost or model.user_terms or model.user_limits)
    shares_follow_load = reads_q and study.has_infinite_limit
    return not (study.timeline or POWER_FACTOR in model.bands or shares_follow_load)


@dataclass(frozen=True, eq=False)
class FixedUnderLoads:
    """One solution on one grid, judged under many loads at once.

    Its rows have the same columns as those of `outcomes`, which takes whatever this cannot: a
    failed flow, a far solution.
    """

    study: Study
    x: np.ndarray

    @cached_property
    def _sides(self) -> LimitSides:
        return LimitSides(self.study)

    @cached_property
    def _limits(self) -> Sides:
        return self._sides.for_device()

    def columns(
        self, loads: Sequence[np.ndarray], hardware: Hardware
    ) -> tuple[np.ndarray, Columns]:
        """Mark which of these [buses, 2] loads are judged, and return their columns."""
        study, flows = self.study, self._judged(np.array(loads), hardware)
        is_judged = np.asarray(flows.converged)
        flows = jax.tree.map(lambda part: part[is_judged], flows)
        violation = np.max(flows.excess, axis=1, initial=0.0)
        is_feasible = violation <= FEASIBILITY_TOLERANCE_PU
        objective = sum(weight * flows.metrics[name] for name, weight in study.weights.items())
        judged = {"objective": objective, "violation_pu": violation, "feasible": is_feasible}
        reasons, broken = self._texts(np.asarray(flows.excess))
        slacks = np.asarray(flows.pg_mw)[:, row_columns.uncontrolled_units(study)]
        controls = self.x * study.structure.engineering_scale(study.grid)
        drawn = dict(zip(row_columns.load_names(study), np.transpose(flows.load), strict=True))
        return is_judged, {
            **judged,
            **{f"search_{name}": values for name, values in judged.items()},
            "status": np.where(is_feasible, "feasible", "infeasible").astype(object),
            "reason": reasons,
            "broken_limits": broken,
            **dict(zip(row_columns.uncontrolled_names(study), slacks.T, strict=True)),
            **dict(zip(self._control_names, controls, strict=True)),
            **(drawn if study.grid.dependence else {}),
            **flows.metrics,
        }

    @cached_property
    def _control_names(self) -> tuple[str, ...]:
        return self.study.structure.names(self.study.grid, True)

    def _judged(self, loads: np.ndarray, hardware: Hardware) -> Judged:
        model = self.study.model.without_q_limits()
        model = replace(model, weights=dict.fromkeys(available_terms(model), np.float64(1)))
        whole, tiling = SimulationModel(model, self._limits), self.study.tiling(hardware)
        whole, size = whole.for_batches(hardware.wide), 4 * _BLOCK if hardware.wide else _BLOCK

        def of_block(lane: Lane, start: int) -> Judged:
            block = loads[start : start + size]
            padded = np.pad(block, [(0, size - len(block)), (0, 0), (0, 0)])
            flows = lane.call(
                judge_loads, whole, self.x, padded, np.int32(len(block)), tiling=tiling
            )
            rows: Judged = jax.tree.map(lambda part: np.asarray(part)[: len(block)], flows)
            return rows

        blocks = hardware.spread(of_block, range(0, len(loads), size))
        joined: Judged = jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
        return joined

    def _texts(self, excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's `reason` and `broken_limits`, naming each limit once for all rows."""
        rows, sides = np.nonzero(excess > FEASIBILITY_TOLERANCE_PU)
        order = np.lexsort((-excess[rows, sides], rows))
        rows, sides = rows[order], sides[order]
        named, places = np.unique(sides, return_inverse=True)
        limits = self._named(named)
        starts = [json.dumps(listed(limit) | {"excess": 0})[: -len("0}")] for limit in limits]
        scales = np.array([scale_of(self.study, limit.unit) for limit in limits])
        amounts, limit_of = (excess[rows, sides] * scales[places]).tolist(), places.tolist()
        entries = [f"{starts[k]}{amount!r}}}" for k, amount in zip(limit_of, amounts, strict=True)]
        units = Units.of_study(self.study)
        edges = np.searchsorted(rows, np.arange(len(excess) + 1)).tolist()
        reasons, broken = np.full((2, len(excess)), [[""], ["[]"]], object)
        for row in np.unique(rows).tolist():
            first, last = edges[row : row + 2]
            limit = limits[limit_of[first]]
            value = limit.limit + (amounts[first] if limit.side == "max" else -amounts[first])
            reasons[row] = reason_for(limit, value, last - first, self.study, units)
            broken[row] = f"[{', '.join(entries[first:last])}]"
        return reasons, broken

    def _named(self, sides: np.ndarray) -> list[Limit]:
        named = {key: values.tolist() for key, values in self._sides.columns(sides).items()}
        return [
            Limit(
                **{key: named[key][k] for key in ("kind", "name", "control", "side", "unit")},
                value=np.nan,
                limit=float(self._limits.limit[side, 0]) * scale_of(self.study, named["unit"][k]),
                excess_pu=np.nan,
                outage=named["outage"][k] or None,
            )
            for k, side in enumerate(sides.tolist())
        ]
