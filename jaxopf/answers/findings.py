"""Name the limits that a point breaks or sits on, in the case's own numbers and units."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxopf.answers import older_folders
from jaxopf.answers.content import Limit
from jaxopf.answers.periods.summary import spans
from jaxopf.io.tables.cells import one_line
from jaxopf.io.tables.shown_units import Units
from jaxopf.model.limits import POWER_FACTOR
from jaxopf.model.model import ENERGY, FEASIBILITY_TOLERANCE_PU, RAMP
from jaxopf.model.verdict import Verdict
from jaxopf.optimum.attempts import Refinement
from jaxopf.optimum.degeneracy import BINDING_TOLERANCE_PU
from jaxopf.optimum.multipliers import LOWER, UPPER, limit_multipliers
from jaxopf.study.definition import Study
from jaxopf.study.keys.controls import power_factor
from jaxopf.study.solved.limit_names import (
    Title,
    instant_controls,
    kind_of,
    scale_of,
    shared_rows,
    title,
)
from jaxopf.study.solved.sources import stored_mwh

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Findings:
    """The violated and binding limits of one point.

    A large grid reaches thousands of limits, so only those that are asked for get a name.
    """

    study: Study
    verdict: Verdict
    #: The refinement that found this point to be optimal, if one did.
    optimum: Refinement | None = None
    #: Kinds, names and units by group and row, as a limit may be reached in every period.
    _titles: dict[tuple[str, int], Title] = field(default_factory=dict)

    @cached_property
    def _excess(self) -> dict[str, np.ndarray]:
        """[rows, flows] in p.u. for each group; negative inside the limits."""
        values = self.verdict.quantities
        return {
            group: np.maximum(values[group] - band.upper, band.lower - values[group])
            for group, band in self.study.model.bands.items()
        }

    def _beyond(self, group: str, excess_pu: float) -> np.ndarray:
        """Mark a group's [rows, flows] whose excess is known, and over `excess_pu`."""
        known, periods = self.verdict.converged, self.study.model.periods
        if (is_shared := self._is_shared.get(group)) is not None:  # it needs no power flow
            known = ~is_shared[:, None] | (np.arange(len(known)) == 0)
        elif group == RAMP and periods and periods.ramps:
            is_slack = np.isin(periods.ramps.unit, self.study.structure.slack_units)
            known = ~is_slack[:, None] | (known & (np.roll(known, 1) | periods.starts_day))
        return (self._excess[group] > excess_pu) & known

    @cached_property
    def _is_shared(self) -> dict[str, np.ndarray]:
        return shared_rows(self.study)

    @cached_property
    def _is_broken(self) -> dict[str, np.ndarray]:
        return {group: self._beyond(group, FEASIBILITY_TOLERANCE_PU) for group in self._excess}

    def broken(self) -> list[Limit]:
        """List the violated limits, worst first."""
        return sorted(self._limits(self._is_broken), key=lambda limit: -limit.excess_pu)

    def binding(self) -> list[Limit]:
        """List the limits that the point sits on, with their multipliers at an optimum."""
        multipliers = limit_multipliers(self.study.model, self.optimum) if self.optimum else {}
        return [
            self._with_multiplier(group, row, flow, multipliers[group][:, row, flow])
            if group in multipliers
            else self._limit(group, row, flow)
            for group, is_broken in self._is_broken.items()
            if group not in ("step", "site")  # to be on one is not to be at a limit
            for row, flow in np.argwhere(
                self._beyond(group, -BINDING_TOLERANCE_PU) & ~is_broken
            ).tolist()
        ]

    def _with_multiplier(self, group: str, row: int, flow: int, sides: np.ndarray) -> Limit:
        """Describe a binding limit with its Lagrange multiplier (shadow price), in its own unit.

        `sides` has the multipliers of the upper and the lower limit, for each p.u.
        """
        limit, band = self._limit(group, row, flow), self.study.model.bands[group]
        lower, upper = float(band.lower[row, flow]), float(band.upper[row, flow])
        scale = scale_of(self.study, limit.unit)
        if upper - lower <= BINDING_TOLERANCE_PU:  # name the side that binds
            if sides[LOWER] > sides[UPPER]:
                limit = replace(limit, side="min", limit=lower * scale)
            elif sides[UPPER] > sides[LOWER]:
                limit = replace(limit, side="max", limit=upper * scale)
        # Stored energy and power factors have a row for each side, which is an upper limit.
        worth = float(sides[LOWER if limit.side == "min" and lower > -np.inf else UPPER]) / scale
        if limit.kind == POWER_FACTOR:
            worth *= self._q_per_power_factor(row, flow)
        return replace(limit, multiplier=worth) if np.isfinite(worth) else limit

    def _q_per_power_factor(self, row: int, flow: int) -> float:
        """Return the slope in p.u. of the Q that a limit allows, which is P tan(acos(limit))."""
        cone = instant_controls(self.study).cone
        assert cone is not None
        is_least, device = divmod(row, len(cone.active))
        share = float((cone.least if is_least else cone.most)[device, 0])
        power = float(self.verdict.quantities["control"][cone.active[device], flow])
        return abs(power / share) * float(np.hypot(1, share)) ** 3

    def largest_excesses(self) -> dict[str, float]:
        """Return the largest excess in p.u. of P, Q, V and MVA, however small."""
        if not self.verdict.converged.all():
            return dict.fromkeys("pqvs", np.nan)
        largest, instant = dict.fromkeys("pqvs", 0.0), self.study.structure.instant
        for group, excess in self._excess.items():
            parts = [(kind_of(group), excess)]
            if group == "control":
                parts = [(k.limit_kind, part) for k, part in instant.by_kind(excess.T)]
            for kind, part in parts:
                if kind in largest:
                    largest[kind] = float(part.max(initial=largest[kind]))
        return largest

    def reason(self) -> str:
        """Say in a line why the point is not feasible."""
        converged = self.verdict.converged
        if self.verdict.feasible:
            return ""
        if self.study.timeline and not converged.all():
            failed = (np.flatnonzero(~converged) + 1).tolist()
            return f"the power flow does not converge{_in_periods(self.study, failed)}"
        if not converged[0]:
            return "the power flow does not converge"
        if not converged.all():
            rows = ", ".join(map(str, self.study.structure.secured[~converged[1:]] + 1))
            return f"the power flow does not converge after losing branch {rows}"
        count = sum(map(np.count_nonzero, self._is_broken.values()))
        if not count:
            return "a term or a limit of your own is not a number"
        worst = self._worst()
        return reason_for(worst, worst.value, count, self.study, Units.of_study(self.study))

    def _worst(self) -> Limit:
        over = {g: np.where(self._is_broken[g], excess, 0.0) for g, excess in self._excess.items()}
        group = max(over, key=lambda group: over[group].max(initial=0.0))
        row, flow = divmod(int(over[group].argmax()), over[group].shape[1])
        return self._limit(group, row, flow)

    def _limits(self, chosen: dict[str, np.ndarray]) -> list[Limit]:
        return [
            self._limit(group, row, flow)
            for group, mask in chosen.items()
            for row, flow in np.argwhere(mask).tolist()
        ]

    def _limit(self, group: str, row: int, flow: int) -> Limit:
        study, structure = self.study, self.study.structure
        if (group, row) not in self._titles:
            self._titles[group, row] = title(study, group, row, self.verdict.x)
        kind, name, unit = self._titles[group, row]
        value, limit, is_upper = self._value_and_limit(group, row, flow, kind)
        is_shared = group in self._is_shared and self._is_shared[group][row]
        scale = scale_of(study, unit)
        return Limit(
            kind=kind,
            name=name,
            control=group == "control",
            side="max" if is_upper else "min",
            value=value * scale,
            limit=limit * scale,
            unit=unit,
            excess_pu=max(float(self._excess[group][row, flow]), 0.0),
            outage=int(structure.secured[flow - 1]) + 1 if flow and not study.timeline else None,
            period=flow + 1 if study.timeline and not is_shared else None,
        )

    @cached_property
    def _stored_pu(self) -> np.ndarray:
        return stored_mwh(self.study, self.verdict.x) / self.study.grid.base_mva

    def _value_and_limit(
        self, group: str, row: int, flow: int, kind: str
    ) -> tuple[float, float, bool]:
        """Return a row's value and limit in p.u., and whether that limit is the upper.

        Some groups store only the difference of the two.
        """
        quantity = float(self.verdict.quantities[group][row, flow])
        if group == ENERGY:
            is_floor, unit = divmod(row, self._stored_pu.shape[1])
            energy = float(self._stored_pu[flow, unit])
            return energy, _tidy(energy + (quantity if is_floor else -quantity)), not is_floor
        if group == POWER_FACTOR and (cone := instant_controls(self.study).cone):
            is_least, device = divmod(row, len(cone.active))
            share = float((cone.least if is_least else cone.most)[device, 0])
            place = self.study.structure.place[:, flow if self.study.timeline else 0]
            p, q = self.verdict.x[place[[cone.active[device], cone.reactive[device]]]].tolist()
            if kind == "size":
                return q, share * p + 0.0, not is_least
            limit, is_off = power_factor(1.0, share), np.hypot(p, q) <= FEASIBILITY_TOLERANCE_PU
            return limit if is_off else power_factor(p, q), limit, bool(is_least)
        band = self.study.model.bands[group]
        lower, upper = float(band.lower[row, flow]), float(band.upper[row, flow])
        is_upper = quantity - upper >= lower - quantity
        return quantity, upper if is_upper else lower, is_upper


def _tidy(difference: float) -> float:
    """Round off the noise of a long sum, so that an empty store's limit is 0."""
    return round(difference, 10) + 0.0


def _in_periods(study: Study, periods: list[int]) -> str:
    if len(periods) > 1:
        return f" in periods {spans(periods)}"
    name = study.timeline.title(periods[0] - 1) if study.timeline else ""
    return f" in period {periods[0]}" + (f" ({one_line(name)})" if name else "")


def reason_for(limit: Limit, value: float, count: int, study: Study, units: Units) -> str:
    """Say in a line that the worst of so many broken limits has this value."""
    after = f" after losing branch {limit.outage}" if limit.outage else ""
    after += _in_periods(study, [limit.period]) if limit.period else ""
    after += f", and {count - 1} more" if count > 1 else ""
    amount, bound = units.text(value, limit.unit, 6), limit.limit * units.factor(limit.unit)
    return (
        f"{units.limit_name(limit.name, limit.unit)} is {amount} ({limit.side} {bound:.6g}){after}"
    )


def q_limit_notes(study: Study, searched: Sequence[Verdict]) -> list[str]:
    """Advise PV-PQ switching (`hold_q_limits`) if searches ended outside Q limits.

    It mends only those of the base case.
    """
    outside = sum(verdict.breaks(study.model, "gen_q") for verdict in searched)
    return [] if study.spec.hold_q_limits else _q_limit_hint(outside, len(searched))


def q_limit_advice(rows: "pd.DataFrame", column: str) -> list[str]:
    """Return the advice of `q_limit_notes` for a folder's rows. `column` marks who broke one."""
    stored = rows.reindex(columns=[column])[column].astype("boolean")
    breaks = stored.fillna(older_folders.breaks_q_limits(rows.reason[stored.isna()]))
    notes = _q_limit_hint(int(breaks.sum()), len(rows))
    return [f"At least {note}" for note in notes] if breaks.isna().any() else notes


def _q_limit_hint(outside: int, searches: int) -> list[str]:
    note = (
        f"{outside:,} of {searches:,} searches ended outside Q limits. With --hold-q-limits, or "
        "hold_q_limits = true in the study, a generator at a limit gives up its voltage instead."
    )
    return [note] if outside else []
