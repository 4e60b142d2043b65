"""A study, ready to compute: its grid, specification, structure and model."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jax.typing import ArrayLike

from jaxopf.errors import InputError, listing
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.validate import check_for_optimizing
from jaxopf.model.model import Model, UserFunction
from jaxopf.model.point import State
from jaxopf.model.terms import available_terms
from jaxopf.model.tiling import Tiling
from jaxopf.runtime.hardware import Hardware
from jaxopf.study.building import assembly
from jaxopf.study.building.costs import build_costs
from jaxopf.study.keys.spec import Spec
from jaxopf.study.notes import study_notes
from jaxopf.study.objective import (
    REPLACEABLE,
    TERMS,
    check_weights,
    format_objective,
    parse_objective,
)
from jaxopf.study.overlay import for_optimizing, overlaid, with_added_units
from jaxopf.study.scenario_table import ScenarioTable
from jaxopf.study.structure import Structure, build_structure
from jaxopf.study.timeline import Timeline
from jaxopf.study.uncertainty import Uncertainty

MAX_BUSES = 20_000
#: Buses times topologies.
MAX_SECURED_BUSES = 500_000

StateFunction = Callable[[State], ArrayLike]


@dataclass(frozen=True, eq=False)
class Study:
    """A grid, with its study's overrides applied, and all that is derived from the two."""

    name: str
    grid: Grid
    spec: Spec
    structure: Structure
    model: Model
    #: The grid as it was read, with any added units but before the overrides.
    case: Grid
    #: The table that `uncertainty.table` names, once a job has read it.
    samples: ScenarioTable | None = None

    @staticmethod
    def build(
        name: str,
        grid: Grid,
        spec: Spec,
        terms: Mapping[str, StateFunction],
        constraints: Mapping[str, StateFunction],
    ) -> "Study":
        """Check a grid, its keys and any user's terms and constraints, and build their study."""
        if len(grid.bus) > MAX_BUSES:
            raise InputError(f"{name} is over the limit of {MAX_BUSES:,} buses for optimization.")
        if missing := [wanted for wanted in spec.constraints if wanted not in constraints]:
            raise InputError(
                f"The study needs the constraint {listing(missing)}. Supply it with --plugin, "
                "or with load(constraints=...)."
            )
        for term in terms:
            is_taken = term in TERMS and term not in REPLACEABLE
            if is_taken or not (term.isidentifier() and term.isascii()):
                raise InputError(
                    f"Rename the term {term!r}: it must be one word, and not built in."
                )
        if "investment" in terms and any(keys.investment for keys in spec.place.groups().values()):
            raise InputError("Rename the term 'investment': the placed devices state one too.")
        case = with_added_units(grid, spec)
        grid = for_optimizing(case, spec)
        check_for_optimizing(grid)
        structure = build_structure(grid, spec)
        if len(grid.bus) * (1 + len(structure.secured)) > MAX_SECURED_BUSES:
            raise InputError(
                "secure: buses times outages is over the limit of "
                f"{MAX_SECURED_BUSES:,}. List fewer."
            )
        user_terms, user_limits = (
            tuple(UserFunction(*item) for item in given.items()) for given in (terms, constraints)
        )
        model = assembly.build_model(grid, spec, structure, user_terms, user_limits)
        study = Study(
            name,
            grid,
            spec.model_copy(update={"constraints": tuple(constraints)}),
            structure,
            model,
            case,
        )
        return study.weighted(parse_objective(spec.objective or "cost", available_terms(model)))

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the answer should know about how the case was taken."""
        of_study = study_notes(self.grid, self.spec, self.structure, self.model)
        return (
            *self.grid.unmodelled,
            *of_study,
            *(self.uncertainty.notes() if self.uncertainty else ()),
        )

    @cached_property
    def uncertainty(self) -> Uncertainty | None:
        if self.spec.uncertainty is None:
            return None
        return Uncertainty(self.grid, self.spec, self.structure, self.model, self.samples)

    @cached_property
    def grid_as_given(self) -> Grid:
        """The grid with its switches and fixed shunts as the case has them."""
        differs = self.spec.switches.branches or self.spec.compensators.replace
        return overlaid(self.case, self.spec) if differs else self.grid

    @property
    def timeline(self) -> Timeline | None:
        return self.structure.timeline

    @property
    def weights(self) -> dict[str, float]:
        return {name: float(weight) for name, weight in self.model.weights.items()}

    @property
    def has_choices(self) -> bool:
        """Whether steps, zones, sites or fuels split the study into regions.

        A refiner stays in one.
        """
        cost = self.model.active_cost
        return bool(
            {"step", "zone", "site"} & self.model.bands.keys() or (cost and len(cost.breaks))
        )

    @property
    def is_rough(self) -> bool:
        """Whether the study may have many local optima: from choices, valve points or user code."""
        model = self.model
        ripples = model.active_cost is not None and model.active_cost.valve is not None
        return self.has_choices or ripples or bool(model.user_terms or model.user_limits)

    def weighted(self, weights: Mapping[str, float]) -> "Study":
        """Return the study with another objective, given as the weight of each term."""
        user_terms = [user.name for user in self.model.user_terms]
        check_weights(weights, available_terms(self.model), may_be_negative=user_terms)
        spec = self.spec.model_copy(update={"objective": format_objective(weights)})
        return replace(self, spec=spec, model=assembly.with_weights(self.model, spec, weights))

    def varied(
        self,
        grid: Grid | None = None,
        structure: Structure | None = None,
        weights: Mapping[str, float] | None = None,
    ) -> "Study":
        """Rebuild for a changed grid or structure. Loads, limits and status change no shape."""
        grid, structure = grid or self.grid, structure or self.structure
        functions = self.model.user_terms, self.model.user_limits
        model = assembly.build_model(grid, self.spec, structure, *functions)
        rebuilt = replace(self, grid=grid, structure=structure, model=model)
        return rebuilt.weighted(weights or self.weights)

    def with_load(self, load: np.ndarray) -> "Study":
        """Change only the loads, given as [buses, 2] in MW and MVAr, and rebuild nothing else."""
        bus = self.grid.bus.copy()
        bus[:, col.PD : col.QD + 1] = load
        grid = replace(self.grid, bus=bus)
        if self.timeline:
            return self.varied(grid)
        model = assembly.with_load(self.model, grid, self.structure)
        if self.has_infinite_limit:
            model = assembly.with_unit_limits(model, grid, self.spec, self.structure)
        return replace(self, grid=grid, model=model)

    @cached_property
    def has_infinite_limit(self) -> bool:
        limits = self.grid.gen[:, [col.PMIN, col.PMAX, col.QMIN, col.QMAX]]
        return not np.isfinite(limits).all()

    def with_p_limits(self, gen: np.ndarray) -> "Study":
        """Take a generator table that differs only in its P limits, and keep the network."""
        grid = replace(self.grid, gen=gen)
        if self.timeline:
            return self.varied(grid)
        model = assembly.with_unit_limits(self.model, grid, self.spec, self.structure)
        return replace(self, grid=grid, model=model)

    def with_ratings(self, ratings: Mapping[int, float]) -> "Study":
        """Price wind and solar units, by their rows from 1, at other ratings. Limits stay."""
        if not ratings:
            return self
        units = dict(self.spec.generator)
        for row, rating in ratings.items():
            key = "wind" if units[row].wind else "solar"
            source = getattr(units[row], key).model_copy(update={"rating_mw": rating})
            units[row] = units[row].model_copy(update={key: source})
        spec = self.spec.model_copy(update={"generator": units})
        model = replace(self.model, active_cost=build_costs(self.grid, spec)[0])
        return replace(self, spec=spec, model=model)

    def with_compensators(self, keys: Mapping[str, object]) -> "Study":
        """Rebuild with other values for keys of the `compensators` table."""
        compensators = self.spec.compensators.model_copy(update=keys)
        spec = self.spec.model_copy(update={"compensators": compensators})
        grid = for_optimizing(self.case, spec)
        return replace(self, spec=spec).varied(grid, build_structure(grid, spec))

    def with_stoppable(self, units: Iterable[int]) -> "Study":
        """Rebuild so that a scenario may switch these generator rows off."""
        return self.varied(structure=build_structure(self.grid, self.spec, units))

    def tiling(self, hardware: Hardware) -> Tiling:
        return Tiling.of(hardware, self.model.network.candidate_bytes)
