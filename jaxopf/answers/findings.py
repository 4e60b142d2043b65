"""Name the limits that a point breaks or sits on, in the case's own numbers and units."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxopf.answers.content import Limit
from jaxopf.grid.kilowatts import is_feeder
from jaxopf.grid.titles import branch_title, generator_title
from jaxopf.io.tables.shown_units import Units
from jaxopf.model.limits import POWER_FACTOR, RATINGS, TOTAL_PREFIX, USER_PREFIX, capped
from jaxopf.model.model import FEASIBILITY_TOLERANCE_PU
from jaxopf.model.verdict import Verdict
from jaxopf.study.controls.placement.generators import power_factor
from jaxopf.study.definition import Study
from jaxopf.study.notes import how_to_hold

_BINDING_TOLERANCE_PU = 1e-5
#: The `kind` of each built-in group of limits. A control's range takes that of its own kind.
_KINDS = {
    "slack_p": "p",
    "gen_q": "q",
    "load_v": "v",
    **dict.fromkeys(RATINGS, "s"),
    **{group: group for group in ("angle", "zone", "step", "site", POWER_FACTOR)},
}


@dataclass(frozen=True, eq=False)
class Findings:
    """A large grid reaches thousands of limits, so only those that are asked for get a name."""

    study: Study
    verdict: Verdict

    @cached_property
    def _excess(self) -> dict[str, np.ndarray]:
        """[rows, topologies] in p.u. for each group; negative inside the limits."""
        values = self.verdict.quantities
        return {
            group: np.maximum(values[group] - band.upper, band.lower - values[group])
            for group, band in self.study.model.bands.items()
        }

    def _beyond(self, group: str, excess_pu: float) -> np.ndarray:
        known = self.verdict.converged
        # These are the same in every topology, solved or not.
        if group in ("control", "step", "site", POWER_FACTOR) or group.startswith(TOTAL_PREFIX):
            known = np.arange(len(known)) == 0
        return (self._excess[group] > excess_pu) & known

    @cached_property
    def _is_broken(self) -> dict[str, np.ndarray]:
        return {group: self._beyond(group, FEASIBILITY_TOLERANCE_PU) for group in self._excess}

    def broken(self) -> list[Limit]:
        """Worst first."""
        return sorted(self._limits(self._is_broken), key=lambda limit: -limit.excess_pu)

    def binding(self) -> list[Limit]:
        return self._limits(
            {
                group: self._beyond(group, -_BINDING_TOLERANCE_PU) & ~is_broken
                for group, is_broken in self._is_broken.items()
                if group not in ("step", "site")  # to be on one is not to be held back by a limit
            }
        )

    def largest_excesses(self) -> dict[str, float]:
        """Return the largest excess in p.u. of P, Q, V and MVA, however small."""
        if not self.verdict.converged.all():
            return dict.fromkeys("pqvs", np.nan)
        largest = dict.fromkeys("pqvs", 0.0)
        for group, excess in self._excess.items():
            parts = {_kind(group): excess}
            if group == "control":
                parts = {k.limit_kind: part for k, part in self.study.structure.by_kind(excess.T)}
            for kind in largest.keys() & parts.keys():
                largest[kind] = float(parts[kind].max(initial=largest[kind]))
        return largest

    def reason(self) -> str:
        """Say in a line why the point is not feasible."""
        converged = self.verdict.converged
        if self.verdict.feasible:
            return ""
        if not converged[0]:
            return "the power flow does not converge"
        if not converged.all():
            rows = ", ".join(map(str, self.study.structure.secured[~converged[1:]] + 1))
            return f"the power flow does not converge after losing branch {rows}"
        count = sum(map(np.count_nonzero, self._is_broken.values()))
        if not count:
            return "a term or a limit of your own is not a number"
        worst = _sentence(self._worst(), Units(is_feeder(self.study.grid)))
        return worst + (f", and {count - 1} more" if count > 1 else "")

    def _worst(self) -> Limit:
        over = {g: np.where(self._is_broken[g], excess, 0.0) for g, excess in self._excess.items()}
        group = max(over, key=lambda group: over[group].max(initial=0.0))
        row, topology = divmod(int(over[group].argmax()), over[group].shape[1])
        return self._limit(group, row, topology)

    def _limits(self, chosen: dict[str, np.ndarray]) -> list[Limit]:
        return [
            self._limit(group, row, topology)
            for group, mask in chosen.items()
            for row, topology in np.argwhere(mask).tolist()
        ]

    def _limit(self, group: str, row: int, topology: int) -> Limit:
        if group == POWER_FACTOR:
            return self._power_factor_limit(row)
        study, at = self.study, (row, topology)
        band, structure = study.model.bands[group], study.structure
        value = float(self.verdict.quantities[group][at])
        lower, upper = float(band.lower[at]), float(band.upper[at])
        is_upper, is_control = value - upper >= lower - value, group == "control"
        name, unit = _name_and_unit(study, group, row)
        base = study.grid.base_mva
        scale = {"MW": base, "MVAr": base, "MVA": base, "deg": 180 / np.pi}.get(unit, 1.0)
        return Limit(
            kind=structure.owner(row)[0].limit_kind if is_control else _kind(group),
            name=name,
            control=is_control,
            side="max" if is_upper else "min",
            value=value * scale,
            limit=(upper if is_upper else lower) * scale,
            unit=unit,
            excess_pu=max(float(self._excess[group][at]), 0.0),
            outage=int(structure.secured[topology - 1]) + 1 if topology else None,
        )

    def _power_factor_limit(self, row: int) -> Limit:
        cone = self.study.model.controls.cone
        assert cone is not None
        is_least, device = divmod(row, len(cone.active))
        share = float((cone.least if is_least else cone.most)[device, 0])
        p, q = self.verdict.x[[cone.active[device], cone.reactive[device]]]
        limit, excess = power_factor(1.0, share), float(self._excess[POWER_FACTOR][row, 0])
        return Limit(
            kind=POWER_FACTOR,
            name=f"power factor of placed generator {device + 1}",
            control=False,
            side="max" if is_least else "min",
            value=power_factor(p, q) if np.hypot(p, q) > FEASIBILITY_TOLERANCE_PU else limit,
            limit=limit,
            unit="",
            excess_pu=max(excess, 0.0),
            outage=None,
        )


def _kind(group: str) -> str:
    return "total" if group.startswith(TOTAL_PREFIX) else _KINDS.get(group, "user")


def _name_and_unit(study: Study, group: str, row: int) -> tuple[str, str]:
    grid, structure, controls = study.grid, study.structure, study.model.controls
    match group:
        case "slack_p":
            return f"P of slack {generator_title(grid, structure.slack_units[row])}", "MW"
        case "gen_q":
            return f"Q at bus {grid.bus_numbers[structure.vg_buses[row]]}", "MVAr"
        case "load_v":
            return f"V at bus {grid.bus_numbers[structure.layout.buses[row]]}", "p.u."
        case "flow_from" | "flow_to":
            return f"flow on {branch_title(grid, row)}, {group[5:]} end", "MVA"
        case "current_from" | "current_to":
            return f"current (at 1 p.u.) on {branch_title(grid, row)}, {group[8:]} end", "MVA"
        case "angle":
            return f"angle across {branch_title(grid, row)}", "deg"
        case "zone":
            generator = generator_title(grid, int(controls.zones.unit[row]))
            return f"depth of {generator} in a prohibited zone", "MW"
        case "step":
            name, unit = _name_and_unit(study, "control", int(controls.steps.control[row]))
            return f"distance from a step of {name}", unit
        case "site":
            name, _ = _name_and_unit(study, "control", int(controls.site_controls[row]))
            return f"distance from a valid site of the {name}", ""
        case "control":
            kind, device = structure.owner(row)
            return kind.title(grid, device), kind.unit or "p.u." * (kind.limit_kind != "site")
    if group.startswith(TOTAL_PREFIX):
        kind, _ = structure.owner(min(capped(study.model, group).sizes or ()))
        return f"total of {kind.key}", kind.unit
    return f"{group.removeprefix(USER_PREFIX)}[{row}]", ""


def q_limit_advice(reasons: Collection[str]) -> list[str]:
    """From the stored reasons of searches. Holding Q limits mends only those of the base case."""
    found = (each.startswith("Q at bus") and "after losing" not in each for each in reasons)
    return how_to_hold(sum(found), len(reasons))


def _sentence(limit: Limit, units: Units) -> str:
    after = f" after losing branch {limit.outage}" if limit.outage else ""
    amount, bound = units.text(limit.value, limit.unit, 6), limit.limit * units.factor(limit.unit)
    return (
        f"{units.limit_name(limit.name, limit.unit)} is {amount} ({limit.side} {bound:.6g}){after}"
    )
