"""Build a Model on the host from a grid and its study."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxopf.algebra.phasor import Phasor
from jaxopf.errors import InputError
from jaxopf.flow.network import build_network
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.units import bus_total, shares_for_any_load
from jaxopf.grid.validate import gencost_fault
from jaxopf.model.controls import Controls, FlowInput, Limits
from jaxopf.model.limits import (
    BRANCH_CURRENTS,
    BRANCH_ENDS,
    POWER_FACTOR,
    RATINGS,
    TOTAL_PREFIX,
    USER_PREFIX,
)
from jaxopf.model.model import OVER_TIME, Band, Model, Unmoved, UserFunction, Wiring
from jaxopf.model.terms import built_in_terms
from jaxopf.study.building.costs import build_costs
from jaxopf.study.building.devices import build_feeder, build_placed, cone_limits
from jaxopf.study.building.periods import over_periods
from jaxopf.study.building.ranges import build_controls
from jaxopf.study.keys.spec import Emission, Spec
from jaxopf.study.objective import TERMS
from jaxopf.study.structure import Structure

#: The kind of penalty factor that each group takes; any other takes that of voltages.
_PENALTY_KIND = {"slack_p": "p", "zone": "p", "gen_q": "q", POWER_FACTOR: "q"}
_PENALTY_KIND |= dict.fromkeys(RATINGS, "s") | dict.fromkeys(OVER_TIME, "p")
#: C1 to C4 for a cost in $/h.
_COST_PENALTY = {"p": 1e5, "q": 1e5, "v": 1e6, "s": 1e5}
#: The cost, in $/h, that those suit.
_USUAL_COST = 800.0
_RATING_COLUMN = {"a": col.RATE_A, "b": col.RATE_B, "c": col.RATE_C}


def build_model(
    grid: Grid,
    spec: Spec,
    structure: Structure,
    terms: tuple[UserFunction, ...],
    limits: tuple[UserFunction, ...],
) -> Model:
    """Build a study's model, all but the objective, which `with_weights` adds."""
    if structure.timeline:
        instant = build_model(grid, spec, structure.instant, terms, limits)
        return over_periods(instant, grid, spec, structure)
    layout = structure.layout
    holds_voltage = bus_total(grid, np.ones(len(grid.gen))) > 0
    holds_voltage[grid.gen_bus[structure.slack_units]] = True
    controls, control_limits = build_controls(grid, spec, structure)
    active_cost, reactive_cost = build_costs(grid, spec)
    wants_cost = re.search(r"\bcost\b", spec.objective or "cost", re.IGNORECASE)
    if active_cost is None and wants_cost and (fault := gencost_fault(grid)):
        raise InputError(fault)
    ranges = _ranges(grid, spec, structure, controls, control_limits, holds_voltage)
    devices = list(build_placed(grid, structure, controls))
    for k, (_, total) in enumerate(devices):
        if total is not None:
            ranges[f"{TOTAL_PREFIX}{k}"] = -np.inf, np.array([total])
    if controls.cone is not None:
        ranges[POWER_FACTOR] = -np.inf, cone_limits(controls.cone, controls)
    if terms or limits:
        from jaxopf.study.user_functions import checked_size  # slow to import

        rows = structure.state_sizes(grid)
        for term in terms:
            checked_size(term, rows, is_limit=False)
        for limit in limits:
            size = checked_size(limit, rows, is_limit=True)
            ranges[USER_PREFIX + limit.name] = -np.inf, np.zeros(size)
    return Model(
        blocks=structure.blocks,
        user_terms=terms,
        user_limits=limits,
        network=build_network(grid, layout, holds_voltage, structure.secured.tolist()),
        wiring=_wiring(grid, structure),
        controls=controls,
        base_mva=np.float64(grid.base_mva),
        load=_load(grid, structure),
        bands={group: _band(*pair, 1 + len(structure.secured)) for group, pair in ranges.items()},
        active_cost=active_cost,
        reactive_cost=reactive_cost,
        emission=_emission(grid, spec),
        weights={},
        feasibility_first=np.bool_(spec.search.ranking != "penalty"),
        fixed_pg=_fixed_pg(grid, structure),
        placed=tuple(placed for placed, _ in devices),
        feeder=build_feeder(grid, structure),
        q_limited=spec.hold_q_limits,
    )


def with_weights(model: Model, spec: Spec, weights: Mapping[str, float]) -> Model:
    """Set the objective, and penalty factors that suit its scale."""
    scale = max(abs(weight) * _scale_of(name, model) for name, weight in weights.items())
    factors = {kind: value * (scale or 1.0) for kind, value in _COST_PENALTY.items()}
    factors |= spec.penalty.model_dump(exclude_none=True)
    return replace(
        model,
        weights={name: np.float64(weight) for name, weight in weights.items()},
        bands={
            group: band._replace(penalty=np.float64(factors[_PENALTY_KIND.get(group, "v")]))
            for group, band in model.bands.items()
        },
    )


def _scale_of(term: str, model: Model) -> float:
    """Return the size of one unit of a term, relative to 1 $/h in the usual studies."""
    if term not in TERMS or term not in built_in_terms(model):
        return 1.0
    if term != "investment":
        return TERMS[term][1]
    largest = np.abs(model.controls[:2]).max(0)
    largest = largest[model.periods.place[:, 0]] if model.periods else largest
    most = sum(
        np.polyval(np.abs(placed.investment), placed.stated_size(largest, model.base_mva)).sum()
        for placed in model.placed
        if placed.investment is not None
    )
    hours = model.periods.counted_hours.sum() if model.periods else 1.0  # it counts once
    return float(most / hours) / _USUAL_COST


def with_load(model: Model, grid: Grid, structure: Structure) -> Model:
    """Return the model with a grid's loads.

    With an infinite limit, `with_unit_limits` must follow.
    """
    return replace(model, load=_load(grid, structure))


def with_unit_limits(model: Model, grid: Grid, spec: Spec, structure: Structure) -> Model:
    """Rebuild what depends on P limits, or on the total load that sizes a search's box."""
    (controls, control_limits), bands = build_controls(grid, spec, structure), dict(model.bands)
    ranges = {"control": control_limits, "slack_p": _slack_range(grid, structure)}
    for group, pair in ranges.items():
        band = _band(*pair, 1 + len(structure.secured))
        bands[group] = band._replace(penalty=bands[group].penalty)
    cost = model.active_cost
    if cost and cost.valve is not None:  # the ripple starts at Pmin
        cost = build_costs(grid, spec)[0]
    q_offset, q_fraction = _reactive_shares(grid)
    wiring = model.wiring._replace(q_offset=q_offset, q_fraction=q_fraction)
    model = replace(model, wiring=wiring, controls=controls, bands=bands, active_cost=cost)
    return replace(model, fixed_pg=_fixed_pg(grid, structure))


def _fixed_pg(grid: Grid, structure: Structure) -> Unmoved | None:
    """Return the P of the units that are no controls, by unit and by bus, or None if all are."""
    if not len(structure.dispatch.fixed_units):
        return None
    power = structure.dispatch.fixed_mw(grid) / grid.base_mva
    return Unmoved(power[:, None], bus_total(grid, power)[structure.layout.buses, None])


def _load(grid: Grid, structure: Structure) -> Phasor:
    active, reactive = grid.bus[:, col.PD : col.QD + 1].T * (1 / grid.base_mva)
    buses = structure.layout.buses
    return Phasor(active[buses][:, None], reactive[buses][:, None])


def _reactive_shares(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    shares = shares_for_any_load(grid)
    return shares.offset_mvar / grid.base_mva, shares.fraction


def _wiring(grid: Grid, structure: Structure) -> Wiring:
    """Build the index arrays that map controls, units and table rows to the flow's buses."""
    position = structure.layout.positions(grid)
    bus_vg = np.zeros(len(structure.layout.buses), np.int32)
    bus_vg[position[structure.vg_buses]] = np.arange(len(structure.vg_buses))
    active = structure.targets(FlowInput.ACTIVE)
    unit_source = np.full(len(grid.gen), len(active) + len(structure.slack_units), np.int32)
    unit_source[structure.pg_units] = np.arange(len(structure.pg_units))
    unit_source[structure.slack_units] = len(active) + np.arange(len(structure.slack_units))
    q_offset, q_fraction = _reactive_shares(grid)
    return Wiring(
        active_bus=position[active],
        reactive_bus=position[structure.targets(FlowInput.REACTIVE)],
        vg_bus=position[structure.vg_buses],
        bus_vg=bus_vg,
        unit_source=unit_source,
        unit_bus=position[grid.gen_bus],
        bus_row=structure.layout.buses.astype(np.int32),
        table_bus=position,
        table_bus_on=grid.bus_on,
        q_offset=q_offset,
        q_fraction=q_fraction,
    )


_Range = tuple[np.ndarray | float, np.ndarray]


def _ranges(
    grid: Grid,
    spec: Spec,
    structure: Structure,
    controls: Controls,
    control_limits: Limits,
    holds_voltage: np.ndarray,
) -> dict[str, _Range]:
    """Return the lower and upper limits in p.u. of each group that has any rows."""
    gen = np.where(grid.gen_on[:, None], grid.gen, 0.0) / grid.base_mva
    load_buses = structure.layout.buses[: structure.layout.n_magnitudes]
    q_low, q_high = (
        np.where(holds_voltage, bus_total(grid, gen[:, limit]), none)[structure.vg_buses]
        for limit, none in ((col.QMIN, -np.inf), (col.QMAX, np.inf))
    )
    ranges: dict[str, _Range] = {
        "slack_p": _slack_range(grid, structure),
        "gen_q": (q_low, q_high),
        "load_v": (grid.bus[load_buses, col.VMIN], grid.bus[load_buses, col.VMAX]),
        "control": control_limits,
        "step": (-np.inf, np.zeros(len(controls.steps.control))),
        "zone": (-np.inf, np.zeros(len(controls.zones.unit))),
        "site": (-np.inf, np.zeros(len(controls.site_controls))),
        **_branch_ranges(grid, spec, structure.secured),
    }
    return {group: pair for group, pair in ranges.items() if len(pair[1])}


def _slack_range(grid: Grid, structure: Structure) -> _Range:
    units = structure.slack_units
    gen = np.where(grid.gen_on[units, None], grid.gen[units], 0.0) / grid.base_mva
    return gen[:, col.PMIN], gen[:, col.PMAX]


def _branch_ranges(grid: Grid, spec: Spec, secured: np.ndarray) -> dict[str, _Range]:
    """Return the branch ratings and angle limits, for the base case and each contingency.

    A group is left out if the case has no such limit, as it costs time even when unlimited.
    """
    on = np.repeat(grid.branch_on[:, None], 1 + len(secured), axis=1)
    on[secured, np.arange(1, 1 + len(secured))] = False
    normal = grid.branch[:, col.RATE_A]
    emergency = grid.branch[:, _RATING_COLUMN[spec.emergency_rating]]
    emergency = np.where(emergency > 0, emergency, normal)
    rating = np.column_stack([normal, *[emergency] * len(secured)]) / grid.base_mva
    ranges: dict[str, _Range] = {}
    if rating.any():
        ranges |= dict.fromkeys(BRANCH_ENDS, (-np.inf, np.where(on & (rating > 0), rating, np.inf)))
    if grid.current_limits is not None:
        for group, limit in zip(BRANCH_CURRENTS, grid.current_limits / grid.base_mva, strict=True):
            ranges[group] = -np.inf, np.where(on, limit[:, None], np.inf)
    low, high = grid.branch[:, [col.ANGMIN]], grid.branch[:, [col.ANGMAX]]
    stated = (low != 0) | (high != 0)
    has_low, has_high = stated & (low > -360), stated & (high < 360)
    if (has_low | has_high).any():
        ranges["angle"] = (
            np.where(on & has_low, np.deg2rad(low), -np.inf),
            np.where(on & has_high, np.deg2rad(high), np.inf),
        )
    return ranges


def _band(lower: np.ndarray | float, upper: np.ndarray, topologies: int) -> Band:
    """Broadcast a group's limits to [rows, topologies]. Its penalty factor is set later."""
    shape = len(upper), topologies
    low, high = (
        np.broadcast_to(np.transpose(side), shape[::-1]).T.copy() for side in (lower, upper)
    )
    return Band(low, high, np.float64(0))


def _emission(grid: Grid, spec: Spec) -> np.ndarray | None:
    """Return [5, units] of emission coefficients, or None if a running unit has none."""
    table = np.full((len(grid.gen), 5), np.nan)
    for row, unit in spec.generator.items():
        if unit.renewable or unit.emission == "none":
            table[row - 1] = 0
        elif isinstance(curve := unit.emission, Emission):
            table[row - 1] = curve.alpha, curve.beta, curve.gamma, curve.omega, curve.mu
    if np.isnan(table[grid.gen_on]).any():
        return None
    return np.where(grid.gen_on[:, None], table, 0.0).T.copy()
