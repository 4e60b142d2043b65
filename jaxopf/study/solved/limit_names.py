"""Name a study's limits in the case's own numbers, and list their finite sides."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxopf.grid.kilowatts import KILO_UNITS
from jaxopf.grid.titles import branch_title, generator_title
from jaxopf.model.controls import Controls
from jaxopf.model.limits import POWER_FACTOR, RATINGS, TOTAL_PREFIX, USER_PREFIX, capped
from jaxopf.model.model import ENERGY, RAMP
from jaxopf.model.simulation import Sides, groups_in_order
from jaxopf.model.verdict import Verdict
from jaxopf.study.controls.placement import OutputOf
from jaxopf.study.definition import Study
from jaxopf.study.solved.sources import outputs

#: The `kind` of each built-in group of limits. A control's range takes that of its own kind.
_KINDS = {
    "slack_p": "p",
    "gen_q": "q",
    "load_v": "v",
    **dict.fromkeys(RATINGS, "s"),
    **{group: group for group in ("angle", "zone", "step", "site", POWER_FACTOR, RAMP, ENERGY)},
}


class Title(NamedTuple):
    kind: str
    name: str
    unit: str


def instant_controls(study: Study) -> Controls:
    """Return the controls of one flow, which the rows of a group follow."""
    return study.model.periods.controls if study.model.periods else study.model.controls


def kind_of(group: str) -> str:
    return "total" if group.startswith(TOTAL_PREFIX) else _KINDS.get(group, "user")


def shared_rows(study: Study) -> dict[str, np.ndarray]:
    """For the groups that the controls alone decide, mark the rows that all flows share."""
    structure, controls = study.structure, instant_controls(study)
    is_timed = [kind.is_timed and structure.n_periods > 0 for kind in structure.kinds]
    of_control = ~np.repeat(is_timed, list(map(len, structure.kinds)))
    shared = {"control": of_control, "step": of_control[controls.steps.control]}
    if controls.cone is not None:
        shared[POWER_FACTOR] = np.tile(of_control[controls.cone.reactive], 2)
    for group, band in study.model.bands.items():
        if group in ("site", ENERGY) or group.startswith(TOTAL_PREFIX):
            shared[group] = np.full(len(band.upper), group != ENERGY)
    return shared


def title(study: Study, group: str, row: int, x: np.ndarray | None = None) -> Title:
    """Name a row of a group. With controls `x`, placed storage is named with its bus."""
    instant = study.structure.instant
    if group == "control":
        return Title(instant.owner(row)[0].limit_kind, *_name_and_unit(study, group, row))
    if group == ENERGY:
        at = np.asarray(study.model.controls.lower) if x is None else x
        stores = [output for output in outputs(study, at) if output.energy_column]
        store = stores[row % len(stores)]
        has_bus = x is not None or store.family == "storage"
        name = store.title(study.grid) if has_bus else f"{store.family} {store.label}"
        return Title(ENERGY, f"energy in {name}", "MWh")
    if group == POWER_FACTOR and (cone := instant_controls(study).cone):
        kind, device = instant.owner(int(cone.reactive[row % len(cone.reactive)]))
        if isinstance(kind, OutputOf):
            return Title("size", f"{kind.title(study.grid, device)} against its size", kind.unit)
        return Title(POWER_FACTOR, f"power factor of placed generator {kind.rows[device] + 1}", "")
    return Title(kind_of(group), *_name_and_unit(study, group, row))


def _name_and_unit(study: Study, group: str, row: int) -> tuple[str, str]:
    grid, structure, controls = study.grid, study.structure.instant, instant_controls(study)
    if group == RAMP:
        assert study.model.periods and study.model.periods.ramps
        unit_row = int(study.model.periods.ramps.unit[row])
        return f"change in P of {generator_title(grid, unit_row)}", "MW"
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
            bare = "" if kind.limit_kind == "site" else "p.u."
            return kind.title(grid, device), kind.unit or bare
    if group.startswith(TOTAL_PREFIX):
        placed = capped(study.model, group)
        kind, _ = structure.owner(min(placed.sizes or ()))
        has_others = sum(other.keys == placed.keys for other in study.model.placed) > 1
        return f"total of {kind.key}" + (f" in {placed.group}" if has_others else ""), kind.unit
    return f"{group.removeprefix(USER_PREFIX)}[{row}]", ""


def scale_of(study: Study, unit: str) -> float:
    """Return the factor from p.u. to a limit's unit."""
    return study.grid.base_mva if unit in KILO_UNITS else 180 / np.pi if unit == "deg" else 1


class GroupSides(NamedTuple):
    """Where some sides of a group's limits are in its band. An upper side is 1."""

    flow: np.ndarray
    row: np.ndarray
    side: np.ndarray


@dataclass(frozen=True, eq=False)
class LimitSides:
    """Each finite side of a study's limits: by group, then by flow and row, the lower first."""

    study: Study
    #: The rows of the controls whose ranges are left out.
    unlimited: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    @cached_property
    def by_group(self) -> dict[str, GroupSides]:
        model, shared, sides = self.study.model, shared_rows(self.study), {}
        for group in groups_in_order(model):
            is_finite = np.isfinite(model.bands[group][:2]).T
            if group in shared:
                is_finite[1:, shared[group]] = False
            if group == "control":
                is_finite[:, self.unlimited] = False
            sides[group] = GroupSides(*is_finite.nonzero())
        return sides

    def __len__(self) -> int:
        return sum(len(sides.row) for sides in self.by_group.values())

    def for_device(self) -> Sides:
        """Return each side's position, sign and limit, as the compiled sampler takes them."""
        bands, start, parts = self.study.model.bands, 0, []
        width = sum(len(band.upper) for band in bands.values())
        for group, (flow, row, side) in self.by_group.items():
            limit = np.array(bands[group][:2])[side, row, flow]
            parts.append((flow * width + start + row, 2.0 * side - 1, limit))
            start += len(bands[group].upper)
        place, sign, limit = map(np.concatenate, zip(*parts, strict=True))
        return Sides(place.astype(np.int32), sign[:, None], limit[:, None])

    def excess(self, verdict: Verdict) -> np.ndarray:
        """Return how far a point is past each side, whatever limits it was judged by."""
        place, sign, limit = self.for_device()
        values = np.concatenate([verdict.quantities[group] for group in self.by_group])
        return np.asarray(sign[:, 0] * (values.T.ravel()[place] - limit[:, 0]))

    def columns(self, chosen: np.ndarray) -> dict[str, np.ndarray]:
        """Describe some sides as a result's `violations` does, with 0 for no outage or period."""
        study, shared, parts, start = self.study, shared_rows(self.study), [], 0
        order, outages = np.argsort(chosen), np.r_[0, study.structure.secured + 1]
        for group, every in self.by_group.items():
            in_group = chosen[order] - start
            flow, row, side = (a[in_group[(in_group >= 0) & (in_group < len(a))]] for a in every)
            count, start = len(study.model.bands[group].upper), start + len(every.row)
            named, place = np.unique(row, return_inverse=True)
            titles = [title(study, group, number) for number in named.tolist()]
            kind, name, unit = np.array(titles, object).reshape(-1, 3)[place].T
            if group in (ENERGY, POWER_FACTOR):  # each side is a row, as an upper limit
                side = (row < count // 2) != (kind == POWER_FACTOR)
            none, is_shared = np.zeros_like(flow), shared.get(group, np.zeros(count, bool))[row]
            parts.append(
                {
                    "name": name,
                    "kind": kind,
                    "side": np.where(side, "max", "min").astype(object),
                    "control": np.full(len(row), group == "control"),
                    "outage": none if study.timeline else outages[flow],
                    "period": np.where(is_shared, 0, flow + 1) if study.timeline else none,
                    "unit": unit,
                }
            )
        back = np.argsort(order)
        return {key: np.concatenate([part[key] for part in parts])[back] for key in parts[0]}
