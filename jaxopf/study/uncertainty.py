"""Check a study's `[uncertainty]` against its grid, and build what draws its samples."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from jaxopf.errors import InputError, listing
from jaxopf.grid import columns as col
from jaxopf.grid.loads import LOAD
from jaxopf.grid.tables import Grid
from jaxopf.grid.topology import islands
from jaxopf.model.costs import Renewables
from jaxopf.model.model import Model
from jaxopf.model.sampling import Noisy, Prices, Tabled, Uncertain, Weather
from jaxopf.model.terms import built_in_terms
from jaxopf.study.building.costs import build_renewables
from jaxopf.study.keys.loads import scaled_generation
from jaxopf.study.keys.rows import bus_rows
from jaxopf.study.keys.spec import Spec, UncertaintyKeys
from jaxopf.study.scenario_table import ScenarioTable
from jaxopf.study.structure import Structure

#: So many samples must be expected beyond a quantile, for it to be known at all.
LEAST_SAMPLES_BEYOND = 10
#: Samples times the numbers that each draws, which `lhs` and `sobol` make at once on the host.
MAX_QMC_NUMBERS = 200_000_000
_MOST_SOBOL_NUMBERS = 21_201


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """What is random in a study, and which units take up the difference."""

    grid: Grid
    spec: Spec
    structure: Structure
    model: Model
    table: ScenarioTable | None

    @property
    def keys(self) -> UncertaintyKeys:
        assert self.spec.uncertainty is not None
        return self.spec.uncertainty

    @cached_property
    def loads(self) -> np.ndarray:
        """The forecast loads, as [periods, buses, 2] in MW and MVAr."""
        timeline = self.structure.timeline
        return timeline.loads(self.grid) if timeline else self.grid.bus[None, :, LOAD]

    @cached_property
    def _load_std(self) -> np.ndarray:
        std = np.full(len(self.grid.bus), self.keys.load_std)
        stated = {n: bus.load_std for n, bus in self.spec.bus.items() if bus.load_std is not None}
        std[bus_rows(self.grid, stated, "bus")] = list(stated.values())
        return np.asarray(std * (self.grid.bus_on & self.loads.any((0, 2))))

    @cached_property
    def _p_limits(self) -> np.ndarray:
        """The units' P limits, as [periods, generator rows, 2] in MW."""
        timeline, of_case = self.structure.timeline, self.grid.gen[None, :, [col.PMIN, col.PMAX]]
        return timeline.p_limits(self.grid) if timeline else of_case

    @cached_property
    def _renewables(self) -> list[Renewables]:
        """The running wind farms, and then the solar ones."""
        running = []
        for farms in build_renewables(self.grid, self.spec):
            if (runs := self.grid.gen_on[farms.unit]).any():
                running.append(jax.tree.map(lambda part, runs=runs: part[runs], farms))
        return running

    @cached_property
    def _weather_rows(self) -> np.ndarray:
        stated = [row - 1 for row, unit in self.spec.generator.items() if unit.renewable]
        return np.array([row for row in stated if self.grid.gen_on[row]], int)

    @cached_property
    def _noisy_rows(self) -> np.ndarray:
        return np.array([row - 1 for row, unit in self.spec.generator.items() if unit.pg_std], int)

    @cached_property
    def random_units(self) -> np.ndarray:
        """The generator rows whose output a sample sets."""
        if self.table is not None:
            return self.table.available.rows
        return np.r_[self._weather_rows, self._noisy_rows]

    @cached_property
    def participation(self) -> np.ndarray:
        """The participation factors: each unit's share of its island's imbalance in each period.

        They are [periods, generator rows].
        """
        lower, upper = np.moveaxis(self._p_limits, -1, 0)
        can_move = np.zeros(len(self.grid.gen), bool)
        can_move[np.r_[self.structure.pg_units, self.structure.slack_units]] = True
        can_move[np.r_[self.random_units, self._weather_rows]] = False
        can_move = can_move & self.grid.gen_on & (upper > lower)
        weights = self._stated_weights(can_move.any(0))
        if weights is None:
            weights = np.where(can_move & (self.keys.balance == "pmax"), upper.clip(min=0), 0.0)
            if len(unlimited := np.flatnonzero(np.isinf(weights).any(0))):
                raise InputError(
                    f"uncertainty.balance: generator {listing(unlimited + 1)} has no finite Pmax. "
                    "Give it one, or give each unit a participation."
                )
        weights, members = weights * can_move, self._islands[:, self.grid.gen_bus]
        totals = weights @ members.T @ members
        return np.divide(weights, totals, out=np.zeros(totals.shape), where=totals > 0)

    def _stated_weights(self, can_move: np.ndarray) -> np.ndarray | None:
        """Return the study's participations by generator row, or None if it states none."""
        units = self.spec.generator.items()
        stated = {row: unit.participation for row, unit in units if unit.participation is not None}
        if not stated:
            return None
        if self.keys.balance == "pmax":
            raise InputError(
                f'uncertainty.balance = "pmax" and generator.{min(stated)}.participation both '
                'share out the imbalance. Set balance = "slack" to go by the participations.'
            )
        if not sum(stated.values()):
            raise InputError(
                f"The participations of generator {listing(stated)} add up to 0, so no unit would "
                "take the imbalance. Leave them out for the slack to take it."
            )
        if idle := [row for row, weight in stated.items() if weight and not can_move[row - 1]]:
            raise InputError(
                f"generator.{idle[0]}.participation: the unit cannot take part, as it is off, "
                "fixed, or random itself."
            )
        return np.bincount(np.subtract([*stated], 1), [*stated.values()], len(can_move))

    @cached_property
    def _islands(self) -> np.ndarray:
        """Which buses each island has, as [islands, bus rows] with a 1 for each member."""
        island = islands(self.grid)
        with_slack = island[self.grid.gen_bus[self.structure.slack_units], None]
        return np.asarray((island == with_slack) & self.grid.bus_on, float)

    @property
    def samples(self) -> int:
        return self.keys.samples if self.table is None else len(self.table.labels)

    def check(self) -> None:
        """Refuse an `[uncertainty]` that cannot be sampled, or whose risk cannot be judged."""
        self._check_units()
        if self.table is None:
            self._check_distributions()
        else:
            self._check_table()
        self._check_risk()
        _ = self.participation

    def _check_units(self) -> None:
        for row in self._noisy_rows.tolist():
            if self.spec.generator[row + 1].renewable:
                raise InputError(f"generator.{row + 1}.pg_std: wind and sun have their own spread.")
            if not (np.ptp(self._p_limits[:, row], axis=1).any() and self.grid.gen_on[row]):
                raise InputError(
                    f"generator.{row + 1}.pg_std: the unit is off, or its range is one value."
                )
        if len(slacks := np.intersect1d(self.random_units, self.structure.slack_units)):
            raise InputError(
                f"uncertainty: generator {listing(slacks + 1)} is a slack, which takes up the "
                "imbalance, so its output cannot be random. Make another unit the slack."
            )
        if len(fixed := np.setdiff1d(self.random_units, self.structure.pg_units)):
            raise InputError(
                f"uncertainty: the output of generator {listing(fixed + 1)} is random, which "
                'dispatch = "fixed" does not allow. Fix the other units by their pg_mw instead.'
            )

    def _check_distributions(self) -> None:
        counts = self.for_device.draws
        if not sum(counts):
            raise InputError(
                "uncertainty: nothing is uncertain. Give load_std, a unit's pg_std, wind or solar, "
                "or a table."
            )
        groups = {"load": (counts[0], "loads"), "renewable": (max([0, *counts[1:-1]]), "units")}
        for name, (count, noun) in groups.items():
            correlation = getattr(self.keys, f"{name}_correlation")
            if 1 + (count - 1) * correlation < 0:
                raise InputError(
                    f"uncertainty.{name}_correlation: {count} {noun} cannot each have "
                    f"{correlation:g} with every other. The least is {-1 / (count - 1):.4g}."
                )
        is_too_wide = self.keys.sampling == "sobol" and sum(counts) > _MOST_SOBOL_NUMBERS
        is_too_long = (
            self.keys.sampling != "random" and sum(counts) * self.samples > MAX_QMC_NUMBERS
        )
        if is_too_wide or is_too_long:
            raise InputError(
                f"uncertainty.sampling: {self.samples:,} samples of {sum(counts):,} numbers are "
                f'over the limit for "{self.keys.sampling}". Take fewer, or "random".'
            )

    def _check_table(self) -> None:
        keys = "load_std", "load_correlation", "renewable_correlation", "sampling"
        defaults = UncertaintyKeys()
        drawn = [f"uncertainty.{k}" for k in keys if getattr(self.keys, k) != getattr(defaults, k)]
        if drawn := drawn + self.spec.stated_keys("load_std", "pg_std"):
            raise InputError(
                f"uncertainty.table has the samples, so none is drawn. Leave out {listing(drawn)}."
            )

    def _check_risk(self) -> None:
        if (risk := self.keys.risk) is None:
            return
        # Half of a table's rows set the margins, and the other half judge them.
        least = int(np.ceil(LEAST_SAMPLES_BEYOND / risk - 1e-9)) * (1 if self.table is None else 2)
        if self.samples < least:
            key = "samples" if self.table is None else "table"
            raise InputError(
                f"uncertainty.{key}: {self.samples:,} samples are too few for a risk of {risk:g}. "
                f"It takes at least {least:,}."
            )
        moves = np.array(self.participation.any(0))
        moves[self.structure.slack_units] = True
        zoned = [row for row, unit in self.spec.generator.items() if unit.zones_mw]
        if zoned := [row for row in zoned if moves[row - 1]]:
            raise InputError(
                f"uncertainty.risk: generator {listing(zoned)} balances the samples and has "
                "zones_mw, for which there are no margins. Leave out the zones, or the risk."
            )

    def notes(self) -> Iterator[str]:
        keys, counts = self.keys, self.for_device.draws
        if self._load_std.any():
            yield from scaled_generation(self.grid, "uncertainty.load_std")
        if keys.load_correlation and counts[0] < 2:
            yield "uncertainty.load_correlation does nothing: no two loads are uncertain."
        if keys.renewable_correlation and max([0, *counts[1:-1]]) < 2:
            yield "uncertainty.renewable_correlation does nothing: no two units share a weather."
        if keys.joint and keys.risk is None:
            yield "uncertainty.joint does nothing without uncertainty.risk."
        if keys.balance == "pmax" and not self.participation[:, self.structure.pg_units].any():
            yield "uncertainty.balance does nothing: only the slack can move."
        if self.table is not None and "samples" in keys.model_fields_set:
            yield f"uncertainty.samples does nothing: the table has {self.samples:,} rows."
        if len(steady := np.setdiff1d(self._weather_rows, self.random_units)):
            yield (
                f"uncertainty.table has no availability for generator {listing(steady + 1)}, so "
                "each sample has its schedule."
            )

    @cached_property
    def for_device(self) -> Uncertain:
        """The arrays from which compiled code draws and balances the Monte Carlo samples."""
        units, base = self.structure.pg_units, self.grid.base_mva
        place = np.zeros(len(self.grid.gen), np.int32)
        place[units] = np.arange(len(units))
        std, noisy = self._load_std, self._noisy_rows
        tabled = self.random_units[: 0 if self.table is None else None]
        weather = (
            Weather(place[farms.unit], farms.source, self._rated_share[:, farms.unit, None])
            for farms in self._renewables
            if self.table is None
        )
        return Uncertain(
            pd_mw=self.loads[..., :1].copy(),
            qd_mvar=self.loads[..., 1:].copy(),
            load_std=std[:, None],
            load_rows=np.flatnonzero(std),
            load_place=((std > 0).cumsum() - 1).clip(0).astype(np.int32),
            load_correlation=np.array(self.keys.load_correlation),
            renewable_correlation=np.array(self.keys.renewable_correlation),
            weather=tuple(weather),
            noisy=Noisy(
                place[noisy],
                np.array([self.spec.generator[row + 1].pg_std for row in noisy], float)[:, None],
                *np.split(self._p_limits[:, noisy] / base, 2, -1),
            ),
            tabled=Tabled(
                place[tabled],
                self.grid.gen[tabled, col.PMAX, None] / base,
                np.isin(tabled, self._weather_rows)[:, None],
            ),
            prices=self._prices(),
            participation=self.participation[:, units, None],
            island_buses=self._islands,
            island_units=self._islands[:, self.grid.gen_bus[units]],
        )

    @property
    def _rated_share(self) -> np.ndarray:
        """[periods, generator rows] of each rating that is available."""
        shares, timeline = np.ones(self._p_limits.shape[:2]), self.structure.timeline
        for row, available in timeline.available.items() if timeline else ():
            shares[:, row] = available
        return shares

    def _prices(self) -> Prices | None:
        """Return the renewables' direct, reserve and penalty prices, or None with no such cost."""
        costs = self.model.active_cost
        if not (costs and self._renewables and "cost" in built_in_terms(self.model)):
            return None
        prices = np.zeros((3, *self._p_limits.shape[:2]))
        for farms in self._renewables:
            prices[0][:, farms.unit] = costs.polynomial[0, -2, farms.unit]
            if costs.price is not None:
                prices[0][:, farms.unit] += costs.price[farms.unit].T
            prices[1][:, farms.unit], prices[2][:, farms.unit] = farms.reserve.T, farms.penalty.T
        return Prices(*prices[..., self.structure.pg_units, None])
