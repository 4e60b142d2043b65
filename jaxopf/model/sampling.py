"""Monte Carlo: draw uncertain loads and generation around one dispatch, and tally their flows.

A sample is one more candidate with its own loads: the change in load, less that in random
generation, is shared among the units that balance. Every period has the same draw.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxopf.algebra.phasor import take
from jaxopf.flow import tiles
from jaxopf.model import batch
from jaxopf.model.batch import Loaded
from jaxopf.model.costs import SolarFarms, WindFarms
from jaxopf.model.model import FEASIBILITY_TOLERANCE_PU
from jaxopf.model.simulation import Simulation, SimulationModel, simulate_tile
from jaxopf.model.tiling import Tiling
from jaxopf.runtime.arrays import Tensor, dot, rough
from jaxopf.runtime.tight_loop import stacked_and_summed

#: So many samples share a random key, so that none depends on the width of a device's tiles.
SAMPLES_PER_KEY = 64


class Weather(NamedTuple):
    """The wind units, or the solar ones. A unit is its place among a period's P controls."""

    unit: Tensor
    source: WindFarms | SolarFarms
    #: [periods, units, 1] of its rating that is available.
    share: Tensor


class Noisy(NamedTuple):
    """Units that miss their schedule by a normal share of it."""

    unit: Tensor
    #: [units, 1], and [periods, units, 1] in p.u.
    std: Tensor
    lower: Tensor
    upper: Tensor


class Tabled(NamedTuple):
    """Units whose availability a table gives."""

    unit: Tensor
    #: [units, 1]: Pmax in p.u., and whether it gives all that is available, as wind and sun do.
    most: Tensor
    gives_all: Tensor


class Prices(NamedTuple):
    """Wind's and sun's prices in $/MWh: [periods, units, 1] over all P controls, 0 for others."""

    direct: Tensor
    reserve: Tensor
    penalty: Tensor


class Uncertain(NamedTuple):
    """The distributions of loads and generation, and the balancing units' participation factors."""

    #: [periods, bus rows, 1]
    pd_mw: Tensor
    qd_mvar: Tensor
    #: [bus rows, 1]; the rows where that is not 0; and each row's place among those, or any.
    load_std: Tensor
    load_rows: Tensor
    load_place: Tensor
    load_correlation: Tensor
    renewable_correlation: Tensor
    weather: tuple[Weather, ...]
    noisy: Noisy
    tabled: Tabled
    prices: Prices | None
    #: [periods, P controls, 1] of its island's imbalance that each unit takes.
    participation: Tensor
    #: [islands, bus rows] and [islands, P controls], with a 1 for each member.
    island_buses: Tensor
    island_units: Tensor

    @property
    def draws(self) -> list[int]:
        """How many normal numbers a sample takes: for loads, each weather, and noisy units."""
        return [
            len(self.load_rows),
            *(len(weather.unit) for weather in self.weather),
            len(self.noisy.unit),
        ]


class TableRows(NamedTuple):
    """Samples that a table gives.

    Loads are [periods, bus rows, samples], and availability is [tabled units, samples].
    """

    pd_mw: Tensor
    qd_mvar: Tensor
    available: Tensor


class SampleBlock(NamedTuple):
    """Some samples, with a last axis over them."""

    #: They are 0 for padding, which comes last.
    weight: Tensor
    #: A key's data and the first sample's number; or else normal numbers; or a table's rows.
    stream: tuple[Tensor, Tensor] | None = None
    normals: Tensor | None = None
    rows: TableRows | None = None


class Tally(NamedTuple):
    """Sums over samples, by their weights. Those with no flow count only in the first three."""

    diverged: Array
    diverged_weight: Array
    any_broken: Array
    #: [sides]
    broken: Array
    excess: Array
    #: [values], of each and of its square.
    first: Array
    second: Array


class Drawn(NamedTuple):
    """What each sample shows, as [tiles, rows, lanes]. One with no flow has NaN for its metrics."""

    #: By the names of the model's terms, in their order.
    metrics: Array
    values: Array
    excess: Array
    #: [tiles, sides]
    worst: Array


def _correlated(normals: Array, correlation: Tensor, rows: Tensor | None = None) -> Array:
    """Give independent [n, samples] numbers one correlation, of -1 / (n - 1) or more.

    Only these rows are returned. XLA would not vectorise this work under a later gather.
    """
    count, picked = len(normals), normals if rows is None else take(normals, rows)
    if count < 2:
        return picked
    mean = dot(jnp.full(count, 1 / count), normals)[None]
    common = jnp.sqrt(jnp.maximum(1 + (count - 1) * correlation, 0))
    return jnp.sqrt(1 - correlation) * (picked - mean) + common * mean


def _available_mw(source: WindFarms | SolarFarms, normals: Array) -> Array:
    """Turn normal numbers into a Weibull speed or a lognormal irradiance, and that into power."""
    if isinstance(source, WindFarms):
        speed = source.scale * (-log_ndtr(-normals)) ** (1 / source.shape)
        share = jnp.clip((speed - source.cut_in) / (source.rated_speed - source.cut_in), 0, 1)
        return jnp.where(speed > source.cut_out, 0.0, share * source.rating_mw)
    irradiance = jnp.exp(source.mu + source.sigma * normals)
    share = irradiance / source.standard * jnp.minimum(irradiance / source.knee, 1)
    return jnp.where(source.capped, jnp.minimum(share, 1), share) * source.rating_mw


def _normals(stream: tuple[Tensor, Tensor], count: int, samples: int) -> Array:
    """Draw [count, samples] standard normal numbers, the same whatever the block or the device."""
    key = jax.random.wrap_key_data(jnp.asarray(stream[0]), impl="threefry2x32")

    def of_key(number: Tensor) -> Array:
        shape = (count * SAMPLES_PER_KEY,)  # flat, for a CPU's vectors
        return jax.random.normal(jax.random.fold_in(key, number), shape, jnp.float32)

    numbers = stream[1] // SAMPLES_PER_KEY + jnp.arange(samples // SAMPLES_PER_KEY)
    drawn = jax.vmap(of_key)(numbers).reshape(len(numbers), count, SAMPLES_PER_KEY)
    return drawn.swapaxes(0, 1).reshape(count, samples)


def _from_normals(
    uncertain: Uncertain, normals: Array, power: Array, base_mva: Tensor
) -> tuple[Tensor, Tensor, Array]:
    """Return the loads, and [periods, P controls, samples] with the random units' outputs."""
    ends = [sum(uncertain.draws[: k + 1]) for k in range(len(uncertain.draws) - 1)]
    of_loads, *of_weather, of_noisy = jnp.split(normals.astype(float), ends)
    factors = jnp.ones((1, 1, normals.shape[1]))
    if len(of_loads):
        of_buses = _correlated(of_loads, uncertain.load_correlation, uncertain.load_place)
        factors += (uncertain.load_std * of_buses)[None]
    for weather, drawn in zip(uncertain.weather, of_weather, strict=True):
        available = _available_mw(
            weather.source, _correlated(drawn, uncertain.renewable_correlation)
        )
        power = power.at[:, weather.unit].set(weather.share * available[None] / base_mva)
    if len((noisy := uncertain.noisy).unit):
        missed = power[:, noisy.unit] * (1 + noisy.std * of_noisy)[None]
        power = power.at[:, noisy.unit].set(jnp.clip(missed, noisy.lower, noisy.upper))
    return uncertain.pd_mw * factors, uncertain.qd_mvar * factors, power


def _from_table(tabled: Tabled, rows: TableRows, power: Array) -> tuple[Tensor, Tensor, Array]:
    """Return a table's loads, and the P controls with its units at or within what is available."""
    if len(tabled.unit):
        most, scheduled = tabled.most * rows.available, power[0, tabled.unit]
        power = power.at[0, tabled.unit].set(
            jnp.where(tabled.gives_all, most, jnp.minimum(scheduled, most))
        )
    return rows.pd_mw, rows.qd_mvar, power


def _candidates(
    uncertain: Uncertain, x: Array, tile: SampleBlock, base_mva: Tensor
) -> tuple[Loaded, Array]:
    """Return a tile's samples, and [periods, P controls, samples] of their shortfalls in MW."""
    (periods, units, _), lanes = uncertain.participation.shape, len(tile.weight)
    every = jnp.broadcast_to(x[:, None], (len(x), lanes))
    scheduled = every[: periods * units].reshape(periods, units, lanes)
    if tile.rows is not None:
        pd_mw, qd_mvar, power = _from_table(uncertain.tabled, tile.rows, scheduled)
    else:
        assert tile.normals is not None
        pd_mw, qd_mvar, power = _from_normals(
            uncertain, jnp.asarray(tile.normals), scheduled, base_mva
        )
    short = scheduled - power
    needed = jnp.einsum("ib,tbs->tis", uncertain.island_buses, pd_mw - uncertain.pd_mw) / base_mva
    needed += jnp.einsum("iu,tus->tis", uncertain.island_units, short)
    power += uncertain.participation * jnp.einsum("iu,tis->tus", uncertain.island_units, needed)
    columns = jnp.concatenate([power.reshape(periods * units, lanes), every[periods * units :]])
    loads = (jnp.moveaxis(part, -1, 0) for part in (pd_mw, qd_mvar))
    return Loaded(columns.T, *loads), short * base_mva


def _metrics(
    whole: SimulationModel, prices: Prices | None, simulation: Simulation, short: Array
) -> Array:
    """Stack the terms. Wind and sun cost what they do in the sample, and not what is expected."""
    metrics = dict(simulation.metrics)
    if prices is not None:
        extra_cost = jnp.where(short > 0, prices.reserve * short, -prices.penalty * short)
        extra_cost = (extra_cost + prices.direct * short).sum(
            1
        )  # the flow priced their output, not the schedule
        periods = whole.model.periods
        metrics["cost"] += dot(periods.counted_hours, extra_cost) if periods else extra_cost[0]
    return jnp.stack([metrics[name] for name in sorted(metrics)])


def _values(simulation: Simulation) -> Array:
    """Stack each bus's V, each branch's MVA, and each unit's P and Q, period by period."""
    state = simulation.state
    ends = (state.p_from_mw, state.q_from_mvar), (state.p_to_mw, state.q_to_mvar)
    mva = jnp.sqrt(jnp.maximum(*(p * p + q * q for p, q in ends)))
    parts = state.vm_pu, mva, state.pg_mw, state.qg_mvar
    return jnp.concatenate([part.reshape(-1, len(simulation.converged)) for part in parts])


def sample_block(
    whole: SimulationModel, uncertain: Uncertain, x: Array, block: SampleBlock, *, tiling: Tiling
) -> tuple[Drawn, Tally]:
    """Solve a block of whole tiles of samples around the controls x."""
    lanes, base_mva = tiling.tile, jnp.asarray(whole.model.base_mva)
    if block.stream is not None:
        block = SampleBlock(
            block.weight, normals=_normals(block.stream, sum(uncertain.draws), len(block.weight))
        )

    def tile_at(index: Array | int) -> SampleBlock:
        cut = partial(
            lax.dynamic_slice_in_dim, start_index=index * lanes, slice_size=lanes, axis=-1
        )
        tile: SampleBlock = jax.tree.map(cut, block)
        return tile

    # A table's loads may lie far from the study's own.
    centre = x[None] if block.rows is None else _candidates(uncertain, x, tile_at(0), base_mva)[0]
    near = batch.anchors(whole.model, centre, tiling=tiling)

    def of_tile(index: Array) -> tuple[Drawn, Tally]:
        given, short = _candidates(uncertain, x, tile := tile_at(index), base_mva)
        simulation, _ = simulate_tile(whole, given, tiles.solve_near, tiling.wide, near)
        counts, weight = simulation.converged & (tile.weight > 0), jnp.asarray(tile.weight)
        lost = (weight > 0) & ~simulation.converged
        over = jnp.where(
            counts[None] & (simulation.excess > FEASIBILITY_TOLERANCE_PU), simulation.excess, 0
        )
        metrics = jnp.where(
            counts[None], _metrics(whole, uncertain.prices, simulation, short), jnp.nan
        )
        values = jnp.where(counts[None], jnp.concatenate([metrics, _values(simulation)]), 0.0)
        breaks = lost | (dot(jnp.ones(len(over)), over) > 0)
        sums = (dot(part, weight) for part in (jnp.sign(over), over, values, values * values))
        tally = Tally._make([lost.sum(), weight @ lost, weight @ breaks, *sums])
        kept = rough(values[len(metrics) :]), rough(simulation.excess)
        return Drawn(metrics, *kept, over.max(1, initial=0.0)), tally

    used = -(-jnp.count_nonzero(block.weight) // lanes)
    return stacked_and_summed(of_tile, len(block.weight) // lanes, used)
