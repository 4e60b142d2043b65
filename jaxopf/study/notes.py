"""Notes on what a study states but does not get, and where it differs from MATPOWER by design."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxopf.errors import listing
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.units import bus_total, case_ramps
from jaxopf.grid.validate import gencost_fault
from jaxopf.model.model import Model
from jaxopf.study.controls.switches import Switches
from jaxopf.study.keys.loads import scaled_generation
from jaxopf.study.keys.spec import Emission, Spec
from jaxopf.study.structure import Structure
from jaxopf.study.timeline import Timeline, joining_keys

#: For a job that runs an ordinary power flow on a study with PV-PQ switching (`hold_q_limits`).
AS_GIVEN = "hold_q_limits repairs the candidates of a search, so the setpoints are taken as given."
Q_LIMITS_NOT_APPLIED = (
    f"{AS_GIVEN} With --enforce-q-limits, a bus past its Q limits gives up its voltage."
)
#: A key, and one that takes its place in part or whole. A `*` is the same bus or row in both.
_OVERRIDDEN_BY = (
    ("periods.load", "periods.load_q"),
    ("periods.pd_mw.*", "periods.qd_mvar.*"),
    ("generator.*.cost", "generator.*.price"),
    *(
        (f"{table}.*.{power}", f"periods.{power}.*")
        for table in ("bus", "loads.bus")
        for power in ("pd_mw", "qd_mvar")
    ),
)


def study_notes(grid: Grid, spec: Spec, structure: Structure, model: Model) -> Iterator[str]:
    yield from _references(grid, structure)
    yield from _costs(grid, spec, model)
    for kind in structure.kinds:
        yield from kind.notes(grid, spec)
    yield from _units(spec)
    if spec.switches.branches and not any(isinstance(kind, Switches) for kind in structure.kinds):
        yield (
            "no switch is a control: the grid is radial with all of them closed. Add its tie "
            "lines, which in a pandapower net must be in service, with their switches closed."
        )
    yield from _security(grid, spec, structure)
    if structure.timeline:
        yield from _ramps(grid, spec, structure.timeline)
        yield from _days(spec, structure.timeline)
        yield from load_profile_notes(grid, structure.timeline)


def layer_notes(layers: Sequence[Mapping[str, object]], spec: Spec) -> Iterator[str]:
    """Name the keys of a study below that override what a study above it, or an option, sets.

    `layers` has each one's own keys, from the lowest, and `spec` is what came of them.
    """
    if spec.periods is None:
        return
    level = {key: at for at, layer in enumerate(layers) for key in _leaf_keys(layer)}
    in_effect = set(_leaf_keys(spec.model_dump(exclude_unset=True)))
    for key, at in level.items():
        number = next(filter(str.isdigit, key.split(".")), "")
        for pair in _OVERRIDDEN_BY:
            general, special = (pattern.replace("*", number) for pattern in pair)
            if key == general and special in in_effect and level.get(special, at) < at:
                yield (
                    f"{key} is changed, but {special} still holds as the study below has it. "
                    f"To change that too, give {special}."
                )


def _leaf_keys(table: Mapping[str, object], above: str = "") -> Iterator[str]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _leaf_keys(value, f"{above}{key}.")
        elif value is not None:
            yield f"{above}{key}"


def load_profile_notes(grid: Grid, timeline: Timeline) -> Iterator[str]:
    """Say where a profile of load acts on generation too."""
    if (scales := (timeline.load != 1).any(0)).any():
        yield from scaled_generation(grid, "periods.load" if scales[0] else "periods.load_q")
    profiled = set(grid.bus_numbers[list(timeline.bus_loads[0])].tolist())
    if replaced := sorted(profiled.intersection(grid.fixed_generation)):
        yield (
            f"periods.pd_mw takes the place of the fixed generation on bus {listing(replaced)} "
            "too. Subtract that from the profile, or make the sgen controllable."
        )


def _days(spec: Spec, timeline: Timeline) -> Iterator[str]:
    """Warn where the weight changes within a day that ramps or storage link.

    Energy that is stored at one weight and used at another would come from nowhere.
    """
    if timeline.weight is None or not (joining := joining_keys(spec)):
        return
    if (changes := (np.diff(timeline.weight) != 0) & ~timeline.starts_day[1:]).any():
        period = int(changes.argmax()) + 1
        yield (
            f"periods.weight changes from period {period} to {period + 1}, which {joining[0]} "
            "takes as neighbours. If another day starts there, say so with periods.day."
        )


def _ramps(grid: Grid, spec: Spec, timeline: Timeline) -> Iterator[str]:
    """Say where the case's ramp rates are left out, or are asked for but missing."""
    asked, rates = spec.periods and spec.periods.ramps, case_ramps(grid)
    stated = {row - 1 for row, unit in spec.generator.items() if unit.ramp_mw_per_hour is not None}
    unused = [row + 1 for row in rates if row not in stated]
    if asked == "case" and not rates:
        yield "periods.ramps does nothing: no running unit has a RAMP_30, RAMP_10 or RAMP_AGC."
    elif not asked and unused and timeline.count > 1 and not timeline.are_scenarios:
        yield (
            f"the case's ramps (RAMP_30, RAMP_10 or RAMP_AGC of generator {listing(unused)}) are "
            'left out. Set periods.ramps = "case" to use them, or "none" to go without.'
        )


def _references(grid: Grid, structure: Structure) -> Iterator[str]:
    """Say where a reference bus of the case is no slack of the study."""
    slacks = grid.gen_bus[structure.slack_units]
    references = structure.vg_buses[grid.bus[structure.vg_buses, col.BUS_TYPE] == col.REF]
    if len(freed := np.setdiff1d(references, slacks)):
        yield (
            f"each island has one slack (bus {listing(grid.bus_numbers[slacks])}), so the angle of "
            f"type 3 bus {listing(grid.bus_numbers[freed])} is free. MATPOWER's runopf holds the "
            "angles of several slacks, and can find another optimum."
        )


def _costs(grid: Grid, spec: Spec, model: Model) -> Iterator[str]:
    """Yield the notes on costs that are unused, missing, or seemingly reversed."""
    if fault := gencost_fault(grid):
        yield f"the case's costs are left out. {fault}"
    tariffs = [row for row, unit in spec.generator.items() if unit.price is not None]
    if tariffs and "cost" not in model.weights:
        yield (
            f"the price of generator {listing(tariffs)} does not shape the schedule, as the "
            'objective has no cost. For the cheapest one, set objective = "cost".'
        )
    if model.active_cost is None:
        return
    if model.reactive_cost is not None:
        priced = bus_total(grid, np.abs(model.reactive_cost.polynomial).sum((0, 1)))
        if (shared := (bus_total(grid, np.ones(len(grid.gen))) > 1) & (priced > 0)).any():
            yield (
                f"the units on bus {listing(grid.bus_numbers[shared])} share Q in proportion to "
                "their ranges, not by their reactive costs. MATPOWER's runopf may cost less."
            )
    polynomial = model.active_cost.polynomial[0]
    if len(polynomial) >= 3 and polynomial.any():
        # Read backwards, a usual quadratic has a tiny constant, and no curvature or a huge one.
        square, slope, constant = polynomial[-3:, polynomial.any(0)]
        tiny = (constant > 0) & (constant < np.minimum(1, slope))
        if (tiny & ((square == 0) | (square >= 1))).mean() > 0.5:
            yield (
                "the cost coefficients look reversed: they are read with the highest power first, "
                "as c, b, a of a + bP + cP^2. Swap them if they were written a, b, c."
            )
    added = [row for row, unit in spec.generator.items() if unit.bus is not None]
    if free := [
        r for r in added if not (polynomial[:, r - 1].any() or spec.generator[r].states_cost)
    ]:
        yield f"generator {listing(free)} has no cost, so its power is free."
    if both := [row for row, unit in spec.generator.items() if unit.cost and unit.fuels]:
        yield f"generator {listing(both)} has both fuels and a cost: the fuels hold."


def _units(spec: Spec) -> Iterator[str]:
    for row, unit in spec.generator.items():
        thermal = [key for key in ("cost", "valve", "fuels") if getattr(unit, key)]
        if isinstance(unit.emission, Emission):
            thermal.append("emission")
        if unit.renewable and thermal:
            yield f"generator {row} runs on wind or sun, so its {listing(thermal)} is left out."


def _security(grid: Grid, spec: Spec, structure: Structure) -> Iterator[str]:
    """Say where the keys for N-1 security have no effect."""
    if spec.secure == "all" and not len(structure.secured):
        yield "no outage is secured: losing any branch splits the grid."
    if spec.emergency_rating != "a":
        column = col.RATE_B if spec.emergency_rating == "b" else col.RATE_C
        if not spec.secure:
            yield "the emergency rating does nothing, as no outage is secured."
        elif not grid.branch[:, column].any():
            yield f"no branch has a rating {spec.emergency_rating.upper()}, so rating A holds."
