"""Monte Carlo power flows around a dispatch, in blocks, so that memory does not grow with them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopf.engine.batches import gpu_block
from jaxopf.engine.progress import Tick, no_tick
from jaxopf.model.model import Band
from jaxopf.model.sampling import SAMPLES_PER_KEY, SampleBlock, TableRows, Tally, sample_block
from jaxopf.model.simulation import SimulationModel
from jaxopf.model.terms import available_terms
from jaxopf.model.tiling import Tiling
from jaxopf.runtime.hardware import Hardware, Lane, select
from jaxopf.runtime.packing import Packed
from jaxopf.study.definition import Study
from jaxopf.study.solved.limit_names import LimitSides
from jaxopf.study.uncertainty import LEAST_SAMPLES_BEYOND, Uncertainty

#: Buses in all the flows of a block that a core takes, and the most samples in it.
_BLOCK_BUSES, _BLOCK_SAMPLES = 250_000, 1024
_BLOCKS_AT_ONCE = 64
#: Quantiles come from the first samples: so many for terms, and as many as hold so many numbers
#: for the grid's values and for margins.
_TERM_SAMPLES, _VALUE_NUMBERS, _MARGIN_NUMBERS = 1_000_000, 10_000_000, 200_000_000
_LEAST_VALUE_SAMPLES = 500


class Purpose(IntEnum):
    """What samples are for. Margins are set and judged on independent samples."""

    #: For `flow` and `check`, and to judge a safe dispatch. The latter takes a table's rows that
    #: set no margin.
    ASSESSING = 0
    MARGINS = 1
    JUDGING = 2


class Sampled(NamedTuple):
    """The tally of all samples, and the values of the first ones."""

    #: [samples]; None if all weigh the same.
    weights: np.ndarray | None
    size: int
    #: As shares of all samples.
    tally: Tally
    #: [sides] in p.u.
    worst: np.ndarray
    #: [rows, the first samples]. A sample with no flow has NaN for its metrics.
    metrics: np.ndarray
    values: np.ndarray
    excess: np.ndarray


@dataclass(frozen=True, eq=False)
class Sampler:
    """Samples a study against its own limits, whatever margins a dispatch was found with."""

    study: Study
    device: str | Hardware
    #: For PV-PQ switching in the samples' flows: the range of each bus's Q.
    q_ranges: Band | None = None
    _normals: dict[int, np.ndarray] = field(default_factory=dict)

    @property
    def uncertainty(self) -> Uncertainty:
        assert self.study.uncertainty is not None
        return self.study.uncertainty

    @cached_property
    def sides(self) -> LimitSides:
        """The limits that a sample can break.

        A random unit's own range is no limit: nobody chose what it gives.
        """
        is_random = np.isin(self.study.structure.pg_units, self.uncertainty.random_units)
        return LimitSides(self.study, unlimited=np.flatnonzero(is_random))

    @cached_property
    def terms(self) -> list[str]:
        usual = {"cost", "loss"}.intersection(available_terms(self.study.model))
        return sorted(usual | self.study.model.weights.keys())

    @cached_property
    def _hardware(self) -> Hardware:
        runs = 1 if self.uncertainty.keys.risk is None else 6
        return select(self.device, self.study.model.network.workload(runs * self.count(), runs))

    @cached_property
    def _tiling(self) -> tuple[Tiling, int]:
        """The tiling, and the number of samples in a block."""
        tiling, work = self.study.tiling(self._hardware), self.study.model.network.work
        if tiling.wide:
            share = -(-self.count() // len(self._hardware.devices))
            size = gpu_block(share, max(tiling.tile, SAMPLES_PER_KEY))
            return tiling._replace(tile=size), size
        size = min(_BLOCK_BUSES // work, _BLOCK_SAMPLES)
        return tiling, max(tiling.tile, size - size % tiling.tile)

    @cached_property
    def _arguments(self) -> dict[jax.Device, tuple[Any, Any]]:
        """The model and its uncertainty, placed on each device."""
        model, wide = self.study.model, self._hardware.wide
        bands = model.bands | ({"gen_q": self.q_ranges} if self.q_ranges else {})
        model = replace(
            model,
            bands=bands,
            q_limited=self.q_ranges is not None,
            weights=dict.fromkeys(self.terms, np.float64(1)),
            active_cost=model.active_cost and model.active_cost._replace(renewables=()),
        )
        whole = SimulationModel(model, self.sides.for_device()).for_batches(wide)
        both = whole, self.uncertainty.for_device
        given = both if wide else (Packed.of(both[0]), Packed.of(both[1]))
        return {device: jax.device_put(given, device) for device in set(self._hardware.devices)}

    def count(self, purpose: Purpose = Purpose.ASSESSING) -> int:
        if self.uncertainty.table is not None:
            return len(self._table_rows(purpose))
        if purpose != Purpose.MARGINS:
            return self.uncertainty.samples
        least = int(LEAST_SAMPLES_BEYOND / (self.uncertainty.keys.risk or 1))
        return min(self.uncertainty.samples, max(_MARGIN_NUMBERS // max(1, len(self.sides)), least))

    def sample(self, x: np.ndarray, purpose: Purpose, tick: Tick = no_tick) -> Sampled:
        """Solve and tally the samples' power flows at the controls x. Tick once for each."""
        (tiling, size), count = self._tiling, self.count(purpose)
        weights, block_at = self._blocks(purpose, count, size)
        grid, periods = self.study.grid, self.study.model.network.n_periods
        n_values = periods * (len(grid.bus) + len(grid.branch) + 2 * len(grid.gen))
        n_kept = min(count, max(_VALUE_NUMBERS // n_values, _LEAST_VALUE_SAMPLES), _TERM_SAMPLES)
        for_margins = purpose == Purpose.MARGINS
        kept: tuple[np.ndarray, ...] = (
            np.empty((len(self.terms), count if for_margins else min(count, _TERM_SAMPLES))),
            np.empty((n_values, 0 if for_margins else n_kept), np.float32),
            np.empty((len(self.sides), count if for_margins else 0), np.float32),
        )
        arguments = self._arguments

        def solve(lane: Lane, start: int) -> tuple[Tally, np.ndarray]:
            given = *arguments[lane.device], x, block_at(start)
            drawn, tally = lane.call(sample_block, *given, tiling=tiling)
            for whole, stack in zip(kept, drawn[:3], strict=True):
                firsts = range(start, min(start + size, whole.shape[1]), tiling.tile)
                for first, tile in zip(firsts, np.asarray(stack) if firsts else (), strict=False):
                    whole[:, first : first + tiling.tile] = tile[:, : whole.shape[1] - first]
            tallied = jax.device_get(tally), np.asarray(drawn.worst).max(0)
            tick(min(size, count - start))
            return tallied

        totals: list[tuple[Tally, np.ndarray]] = []
        for first in range(0, count, size * _BLOCKS_AT_ONCE):
            starts = range(first, min(count, first + size * _BLOCKS_AT_ONCE), size)
            tallies, worst = zip(*totals, *self._hardware.spread(solve, starts), strict=True)
            totals = [(jax.tree.map(lambda *parts: sum(parts), *tallies), np.max(worst, 0))]
        tally, whole_weight = totals[0][0], count if weights is None else weights.sum()
        shares = Tally._make([tally.diverged, *(part / whole_weight for part in tally[1:])])
        return Sampled(weights, count, shares, totals[0][1], *kept)

    def _blocks(
        self, purpose: Purpose, count: int, size: int
    ) -> tuple[np.ndarray | None, Callable[[int], SampleBlock]]:
        """Return the samples' own weights, and what gives the block from a sample on."""
        keys, table = self.uncertainty.keys, self.uncertainty.table
        stream = int(purpose == Purpose.MARGINS)  # so that `check` repeats the judging of `solve`
        seeds = np.random.SeedSequence(keys.seed, spawn_key=(stream,))
        weights = None
        if table is not None:
            rows = self._table_rows(purpose)
            weights = None if table.probability is None else table.probability[rows]
        elif keys.sampling != "random" and stream not in self._normals:
            draws = sum(self.uncertainty.for_device.draws)
            self._normals[stream] = _even_normals(keys.sampling, count, draws, seeds)

        def block_at(start: int) -> SampleBlock:
            numbers = start + np.arange(size)
            samples = np.minimum(numbers, count - 1)
            block = partial(
                SampleBlock, (numbers < count) * (1.0 if weights is None else weights[samples])
            )
            if table is not None:
                return block(rows=self._from_table(rows[samples]))
            if keys.sampling != "random":
                return block(normals=self._normals[stream][samples].T)
            return block(stream=(seeds.generate_state(2), np.array(start, np.int32)))

        return weights, block_at

    def _table_rows(self, purpose: Purpose) -> np.ndarray:
        """Return the table's rows for a purpose.

        They are shuffled, so that the first, or a half, stand for all of a history.
        """
        table = self.uncertainty.table
        assert table is not None
        rows = np.random.default_rng(self.uncertainty.keys.seed).permutation(len(table.labels))
        rows = rows if table.probability is None else rows[table.probability[rows] > 0]
        if purpose == Purpose.ASSESSING:
            return rows
        return rows[1::2] if purpose == Purpose.MARGINS else rows[::2]

    def _from_table(self, rows: np.ndarray) -> TableRows:
        table = self.uncertainty.table
        assert table is not None
        loads = np.array([table.loads(forecast, rows) for forecast in self.uncertainty.loads])
        pd_mw, qd_mvar = loads.transpose(3, 0, 2, 1)
        return TableRows(pd_mw, qd_mvar, table.available.values[rows].T)


def _even_normals(
    sampling: str, count: int, draws: int, seeds: np.random.SeedSequence
) -> np.ndarray:
    """Return [count, draws] normal numbers from a Latin hypercube or Sobol's sequence."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    kind = qmc.LatinHypercube if sampling == "lhs" else qmc.Sobol
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # best at a power of two
        shares = kind(draws, seed=np.random.default_rng(seeds)).random(count)
    return np.asarray(ndtri(shares.clip(1e-12, 1 - 1e-12)), np.float32)
