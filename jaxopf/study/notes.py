"""What a study states but does not get, and where its answer differs from MATPOWER's by design."""

from collections.abc import Iterator

import numpy as np

from jaxopf.errors import listing
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.units import bus_total
from jaxopf.grid.usage import gencost_fault
from jaxopf.model.model import Model
from jaxopf.study.controls.switches import Switches
from jaxopf.study.keys.spec import Emission, Spec
from jaxopf.study.structure import Structure

#: For a job that runs a plain flow on a study that holds Q limits.
AS_GIVEN = "hold_q_limits repairs the candidates of a search, so the setpoints are taken as given."
NOT_HELD = f"{AS_GIVEN} With --enforce-q-limits, a bus past its Q limits gives up its voltage."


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


def _references(grid: Grid, structure: Structure) -> Iterator[str]:
    slacks = grid.gen_bus[structure.slack_units]
    references = structure.vg_buses[grid.bus[structure.vg_buses, col.BUS_TYPE] == col.REF]
    if len(freed := np.setdiff1d(references, slacks)):
        yield (
            f"each island has one slack (bus {listing(grid.bus_numbers[slacks])}), so the angle of "
            f"type 3 bus {listing(grid.bus_numbers[freed])} is free. MATPOWER's runopf holds the "
            "angles of several slacks, and can find another optimum."
        )


def _costs(grid: Grid, spec: Spec, model: Model) -> Iterator[str]:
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
        r for r in added if not (polynomial[:, r - 1].any() or spec.generator[r].has_own_cost)
    ]:
        yield f"generator {listing(free)} has no cost, so its power is free."
    if both := [row for row, unit in spec.generator.items() if unit.cost and unit.fuels]:
        yield f"generator {listing(both)} has both fuels and a cost: the fuels hold."


def _units(spec: Spec) -> Iterator[str]:
    for row, unit in spec.generator.items():
        thermal = [key for key in ("cost", "valve", "fuels") if getattr(unit, key)]
        thermal += ["emission"] * isinstance(unit.emission, Emission)
        if unit.renewable and thermal:
            yield f"generator {row} runs on wind or sun, so its {listing(thermal)} is left out."


def _security(grid: Grid, spec: Spec, structure: Structure) -> Iterator[str]:
    if spec.secure == "all" and not len(structure.secured):
        yield "no outage is secured: losing any branch splits the grid."
    if spec.emergency_rating != "a":
        column = col.RATE_B if spec.emergency_rating == "b" else col.RATE_C
        if not spec.secure:
            yield "the emergency rating does nothing, as no outage is secured."
        elif not grid.branch[:, column].any():
            yield f"no branch has a rating {spec.emergency_rating.upper()}, so rating A holds."
