"""The multi-period KKT system: reduce each period to what links it to others, and solve that chain.

A period's linking variables are the P of its ramped units and of `[storage]`. With those and the
devices' sizes fixed, it is factorised on its own, and its Schur complement in them is its
quadratic. That is one of `refine.stages`, whose variables are

    [ramped P | P of storage, timed sizes, discharges | energy before, shared sizes, 1]
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.algebra.ldl.pattern import Pattern
from jaxopf.algebra.phasor import take
from jaxopf.model.controls import FlowInput, Periods
from jaxopf.model.model import Model
from jaxopf.optimum.relaxed import Relaxed
from jaxopf.optimum.sparse.devices import sized
from jaxopf.optimum.sparse.expansion import Expansion
from jaxopf.optimum.sparse.step import LEAST_RANGE, over_flows, plus_controls, solved, span_of
from jaxopf.optimum.sparse.system import FIXING_CURVATURE, Pivots, Solutions, System
from jaxopf.optimum.sparse.variables import Parts, Variables
from jaxopf.refine import stages
from jaxopf.refine.dense_step import LEAST_SIGMA_INV
from jaxopf.refine.program import Barrier, Step, with_inertia_correction
from jaxopf.runtime.arrays import dot

#: A slack is fixed less hard: with every P fixed, a period's matrix would be all but singular.
_SLACK_FIXING_CURVATURE = 1e9
#: The place of the P multiplier in a bus's block.
_P_PRICE = 2
#: A GPU reduces as many periods together as have so many numbers in their right-hand sides.
_COLUMN_VALUES = 2**25


class Links(NamedTuple):
    """The rows that join periods, which are linear."""

    multipliers: Array
    #: The changes of the controls, the state and the discharges -> theirs
    change: Callable[[Array, Array, Array], Array]


@dataclass(frozen=True)
class Chain:
    """Where a model's variables are among those of a stage."""

    model: Model

    @property
    def periods(self) -> Periods:
        assert self.model.periods is not None
        return self.model.periods

    @property
    def n_ramps(self) -> int:
        return len(self.periods.ramps.unit) if self.periods.ramps else 0

    @property
    def n_stores(self) -> int:
        return len(self.periods.storage.power) if self.periods.storage else 0

    @cached_property
    def _stored(self) -> np.ndarray:
        """The positions of `[storage]`'s P among a period's controls."""
        blocks = self.periods.blocks[1:]
        return np.array(
            [k for b in blocks if b.flow_input == FlowInput.ACTIVE for k in b.span], np.int32
        )

    @property
    def n_linking(self) -> int:
        return self.n_ramps + len(self._stored)

    @cached_property
    def _sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """The sizes' positions among a period's controls, and whether each is timed."""
        pairs = [(k, placed.is_timed) for placed in sized(self.model) for k in placed.sizes or ()]
        positions, is_timed = np.reshape(pairs, (-1, 2)).T
        return positions.astype(np.int32), is_timed.astype(bool) & (self.periods.count > 1)

    @cached_property
    def size_slots(self) -> np.ndarray:
        """Where each size is among the variables after the linking ones."""
        is_timed = self._sizes[1]
        shared = is_timed.sum() + 2 * self.n_stores + (~is_timed).cumsum()
        return np.where(is_timed, is_timed.cumsum(), shared).astype(np.int32) - 1

    @property
    def width(self) -> int:
        return self.n_linking + len(self.size_slots) + 2 * self.n_stores + 1

    @property
    def n_chosen(self) -> int:
        """Of the variables after the ramped P, how many a stage chooses."""
        return len(self._stored) + int(self._sizes[1].sum()) + self.n_stores

    def linking(self, n_scalars: int) -> tuple[Array, Array]:
        """Return the linking variables' positions among the scalars, and their fixing curvature.

        A unit whose P is fixed is past the end, and so moves nothing.
        """
        wiring, ramps = self.model.wiring, self.periods.ramps
        network, n_active = self.model.network, len(wiring.active_bus)
        stored = jnp.arange(n_active - len(self._stored), n_active, dtype=jnp.int32)
        source = jnp.append(take(wiring.unit_source, ramps.unit) if ramps else stored[:0], stored)
        is_control, first_slack = source < n_active, n_scalars - network.n_buses + network.n_angles
        place = jnp.where(is_control, source, source - n_active + first_slack)
        return place, jnp.where(is_control, FIXING_CURVATURE, _SLACK_FIXING_CURVATURE)

    def of_storage(self, y: Array) -> tuple[Array, Array, Array, Array]:
        """Pick energy before, power, discharge and size from the variables after the ramped P."""
        units, count, chosen = self.periods.storage, self.n_stores, self.n_chosen
        assert units is not None
        slots = np.zeros(self.periods.blocks[-1].span.stop, np.int32)
        slots[self._stored] = np.arange(len(self._stored))
        slots[self._sizes[0]] = len(self._stored) + self.size_slots
        power, size = (take(y, take(slots, controls)) for controls in (units.power, units.size))
        return y[chosen : chosen + count], power, y[chosen - count : chosen], size


class _Reduced(NamedTuple):
    """What a period's elimination keeps for the back substitution."""

    pivots: Pivots
    slope: Parts
    size_response: Solutions | None


def period_step(
    model: Model,
    expand: Callable[[Array], Expansion],
    pattern: Pattern,
    links: Links,
    gradient: Array,
    barrier: Barrier,
    least_delta_w: Array,
    last_delta_w: Array,
) -> Step:
    """Return Newton's step over all periods, joined by Riccati's recursion.

    `gradient` is the Lagrangian's in the controls.
    """
    chain, span, size = Chain(model), span_of(model), model.n_controls
    periods, variables = chain.periods, Variables(model.side_by_side())
    flow_rows = len(barrier.row_sigma_inv) - len(links.multipliers)
    sigma_inv, offset = (part[:flow_rows].reshape(periods.count, -1) for part in barrier[:2])
    sigma = 1 / (barrier.row_sigma_inv[flow_rows:] + LEAST_SIGMA_INV)
    dz_offsets = sigma * barrier.row_offset[flow_rows:]
    bound_sigma, discharge_sigma = jnp.split(barrier.bound_sigma, [size])
    bound_gradient, discharge_gradient = jnp.split(barrier.bound_gradient, [size])
    joining = _joining(chain, sigma, dz_offsets + links.multipliers)
    at_once = max(1, _COLUMN_VALUES // (4 * model.network.n_buses * chain.width))

    # The periods that share a control share its bounds' barrier too.
    share = jnp.where(periods.place[:, 0] == periods.place[:, -1], 1 / periods.count, 1.0)[None]
    unmoved = jnp.where(span > LEAST_RANGE, 0.0, gradient)
    in_controls, per_span = (
        share * periods.apart(bound_gradient / span - unmoved),
        share / periods.apart(span**2),
    )
    bounded = per_span * periods.apart(bound_sigma)

    def system_of(index: Array) -> System:
        return System(expand(index), pattern, sigma_inv[index], offset[index])

    def attempt(delta_w: Array) -> tuple[tuple[_Reduced, Array], Array]:
        def reduced(index: Array) -> tuple[tuple[_Reduced, Array], Array]:
            system = system_of(index)
            diagonal = system.diagonal(bounded[index] + delta_w * per_span[index], delta_w)
            kept, quadratic, is_minimum = _reduced(chain, system, diagonal, in_controls[index])
            return (kept, quadratic), (~is_minimum).astype(float)

        stacks, failures = over_flows(reduced, model, pattern, None, at_once)
        kept, quadratic = stacks
        of_storage = _with_bounds(chain, joining, discharge_sigma + delta_w, discharge_gradient)
        quadratic += jnp.pad(of_storage, [(0, 0), (chain.n_ramps, 0), (chain.n_ramps, 0)])
        ramp_terms = (
            joining.link_sigma,
            joining.link_gradient,
            jnp.where(periods.starts_day, 0.0, 1.0),
        )
        chained = stages.Stages(quadratic, *ramp_terms, joining.onward)
        y, is_minimum = stages.minimiser(chained, joining.entry)
        return (kept, y), is_minimum & (failures == 0)

    (kept, y), delta_w = with_inertia_correction(attempt, least_delta_w, last_delta_w)
    idle = periods.apart(-span * bound_gradient / bound_sigma)

    def back_substitute(index: Array) -> tuple[tuple[Array, ...], None]:
        system, of_period = system_of(index), jax.tree.map(lambda part: part[index], kept)
        moves = _moved(chain, system, of_period, y[index])
        return system.finish(moves, variables.fed(FlowInput.MAGNITUDE, idle[index])), None

    dx, d_state, dy, dz = over_flows(back_substitute, model, pattern, None)[0]
    dx, last = periods.together(dx[..., None])[:, 0], chain.n_ramps + chain.n_chosen
    discharge = y[:, last - chain.n_stores : last].ravel()
    of_links = sigma * links.change(dx, d_state, discharge) + dz_offsets
    return Step(jnp.append(dx / span, discharge), d_state, dy, jnp.append(dz, of_links), delta_w)


def _reduced(
    chain: Chain, system: System, diagonal: Parts, in_controls: Array
) -> tuple[_Reduced, Array, Array]:
    """Eliminate a period's grid, down to its Schur complement in the stage's variables.

    Return the factors, that quadratic, and whether what was eliminated is at a minimum.
    """
    at, (linking, fixing) = system.at, chain.linking(len(diagonal.scalars))
    is_linking = linking < len(diagonal.scalars)
    buses = at.scalar_bus.at[linking].get(mode="clip")

    def coupling(moves: Array) -> Array:
        """Return how moves change the linking variables' gradient.

        Each injects P, so that is by its bus's price.
        """
        return jnp.where(is_linking[:, None], -take(moves[:, _P_PRICE], buses), 0.0)

    fixed = diagonal._replace(scalars=diagonal.scalars.at[linking].set(fixing, mode="drop"))
    pivots, is_minimum = system.factorise_grid(fixed)
    slope = plus_controls(at, system.slope(), in_controls)
    at_linking = slope.scalars.at[linking].get(mode="fill", fill_value=0.0)
    slope = slope._replace(scalars=slope.scalars.at[linking].set(0.0, mode="drop"))
    moves = solved(system, pivots, slope)
    # Columns over the sizes and the slope.
    across, corner, size_response = (
        at_linking[:, None] + coupling(moves.buses),
        jnp.zeros((1, 1)),
        None,
    )
    if at.devices:
        size_response, schur = system.schur_in_sizes(pivots, diagonal)
        in_sizes = slope.sizes[:, None] + system.border_product(moves)
        across = jnp.hstack([coupling(size_response.buses), across])
        corner = jnp.block([[(schur + schur.T) / 2, in_sizes], [in_sizes.T, corner]])
    count = len(chain.size_slots) + 1
    order = np.full(chain.width - chain.n_linking, count, np.int32)
    order[[*chain.size_slots, -1]] = np.arange(count)
    quadratic = jnp.pad(corner, (0, 1))[order][:, order]
    if chain.n_linking:
        among = system.pattern.plan.inverse_among(pivots.buses, buses, _P_PRICE)
        among = jnp.where(is_linking[:, None] & is_linking[None], -among, 0.0)
        of_linking = diagonal.scalars.at[linking].get(mode="fill", fill_value=1.0)
        among += jnp.eye(len(linking)) * of_linking[None]
        across = jnp.pad(across, [(0, 0), (0, 1)])[:, order]
        quadratic = jnp.block([[among, across], [across.T, quadratic]])
    return _Reduced(pivots, slope, size_response), quadratic, is_minimum


def _moved(chain: Chain, system: System, kept: _Reduced, y: Array) -> Solutions:
    """Return how a period follows its stage's variables, by back substitution."""
    (linking, fixing), change = chain.linking(len(kept.slope.scalars)), y[: chain.n_linking]
    scalars = kept.slope.scalars.at[linking].set(-fixing * change, mode="drop")
    moves = solved(system, kept.pivots, kept.slope._replace(scalars=scalars))
    if kept.size_response is not None:
        moves = moves.with_sizes(kept.size_response, y[chain.n_linking + chain.size_slots, None])
    return moves._replace(scalars=moves.scalars.at[linking].set(change[:, None], mode="drop"))


class _Joining(NamedTuple):
    """What ramp limits and storage add to the `stages.Stages`."""

    link_sigma: Array
    link_gradient: Array
    onward: Array
    entry: Array
    #: The quadratic of storage's rows, in the variables after the ramped P.
    quadratic: Array


def _joining(chain: Chain, sigma: Array, weights: Array) -> _Joining:
    """Turn the barriers of the links' rows, in the order of `Smooth.links`, into stage terms."""
    count, ramps, stores = chain.periods.count, chain.n_ramps, chain.n_stores
    (ramp_sigma, storage_sigma), (ramp_weights, storage_weights) = (
        (ramped.reshape(2, ramps, count), stored.reshape(count, 4 * stores))
        for ramped, stored in (jnp.split(part, [2 * ramps * count]) for part in (sigma, weights))
    )
    ramp_terms, size = (
        ((ramp_sigma[0] + ramp_sigma[1]).T, (ramp_weights[0] - ramp_weights[1]).T),
        chain.width - ramps,
    )
    passed = jnp.eye(size)[chain.n_chosen + stores :]
    if (relaxed := Relaxed.of(chain.model.controls)) is None:
        onward = jnp.broadcast_to(passed, (count, *passed.shape))
        return _Joining(*ramp_terms, onward, jnp.eye(len(passed)), jnp.zeros((count, size, size)))

    def linear(period: Relaxed, y: Array) -> tuple[Array, Array]:
        before, power, discharge, rating = chain.of_storage(y)
        energy = period.carried * before + period.added(power, discharge, rating)
        return energy, period.rows(energy, power, discharge, rating).ravel()

    energy, rows = jax.vmap(jax.jacfwd(linear, 1), (0, None))(relaxed, jnp.zeros(size))
    onward = jnp.concatenate([energy, jnp.broadcast_to(passed, (count, *passed.shape))], 1)
    entry = jnp.eye(stores + len(passed), len(passed), -stores)  # no energy is carried in
    curvature = dot(rows.mT, rows * storage_sigma[..., None])
    slope = (rows * storage_weights[..., None]).sum(1)
    return _Joining(*ramp_terms, onward, entry, curvature + _as_slope(slope))


def _with_bounds(chain: Chain, joining: _Joining, curvature: Array, slope: Array) -> Array:
    """Return storage's quadratic, with the barrier of the discharges' bounds."""
    size, last = chain.width - chain.n_ramps, chain.n_chosen
    around = [(0, 0), (last - chain.n_stores, size - last)]
    curvature, slope = (
        jnp.pad(part.reshape(chain.periods.count, chain.n_stores), around)
        for part in (curvature, slope)
    )
    return joining.quadratic + jnp.eye(size)[None] * curvature[:, None] + _as_slope(slope)


def _as_slope(slope: Array) -> Array:
    """Put [stages, variables] in the last row and column of a quadratic."""
    size = slope.shape[1]
    column = jnp.where(jnp.arange(size)[None, None] == size - 1, slope[..., None], 0.0)
    return column + column.mT
