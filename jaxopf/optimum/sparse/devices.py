"""Placed devices at fixed sites: what they do to the grid, and its derivatives in their sizes.

The rest of the step sees a grid that has the devices built in. Only their sizes are variables of
their own, and JAX differentiates those on the few buses and branches that they touch.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.algebra.phasor import Phasor, add_at, take
from jaxopf.flow import varied
from jaxopf.flow.network import Varied
from jaxopf.model import limits, terms
from jaxopf.model.controls import BRANCH_INPUTS, FlowInput, valid_sites
from jaxopf.model.devices import Placed
from jaxopf.model.model import Band, Model
from jaxopf.optimum.sparse import branches
from jaxopf.refine.program import differentiate

_ON_BRANCHES = (FlowInput.COMPENSATION, FlowInput.SHIFT)


@dataclass(frozen=True)
class FixedSites:
    """All that follows from the sites, which is found once for a refinement."""

    #: Device k of each kind stays at its site k, and open branches carry and limit nothing.
    model: Model
    #: For each series device and shifter, its branch; whether it is the first there; and [those,
    #: sizes] of 0 and 1, which add the sizes up to that branch's compensation, and to its shift.
    branch: Array
    is_first: Array
    sums: tuple[Array | None, ...]
    #: Those branches as a grid of their own, if there are any.
    lines: Model | None

    @staticmethod
    def of(model: Model) -> "FixedSites":
        """Fix the sites at the controls' bounds, which must meet."""
        fixed = jnp.asarray(model.controls.lower)[:, None]
        chosen = [valid_sites(choice, fixed) for choice in model.controls.choices]
        model = replace(
            model, placed=tuple(_at_fixed_sites(placed, chosen) for placed in model.placed)
        )
        for placed in model.placed:
            if placed.flow_input == FlowInput.OPEN:
                model = _opened(model, branches_of(model, placed))
        on_branches = [branches_of(model, p) for p in model.placed if p.flow_input in _ON_BRANCHES]
        if not on_branches:
            return FixedSites(model, jnp.zeros(0, np.int32), jnp.zeros(0), (None, None), None)
        branch = jnp.concatenate(on_branches)
        is_first = ~jnp.tril(branch[:, None] == branch[None], -1).any(1)
        return FixedSites(
            model, branch, is_first * 1.0, _sums(model, branch), _apart(model, branch)
        )

    def flow(self, index: Array) -> "FixedSites":
        """Return the same for one flow, whose terms are weighted as they count in the whole."""
        model, lines = self.model, self.lines and self.lines.flow(index)
        weights: dict[str, Any] = {
            name: weight * terms.shares(model, name)[index]
            for name, weight in model.weights.items()
        }
        return replace(self, model=replace(model.flow(index), weights=weights), lines=lines)

    def built_in(self, x: Array) -> Model:
        """Return the model whose branches have their devices in them."""
        if self.lines is None:
            return self.model
        changed = _changed(
            self.lines, *_totals(self.sums, sizes_of(self.model, x))
        ).network.y.branch
        y = jax.tree.map(
            lambda whole, part: whole.at[:, self.branch].set(part, mode="promise_in_bounds"),
            self.model.network.y.branch,
            changed,
        )
        return _with_branches(self.model, y)


def sized(model: Model) -> list[Placed]:
    """List the placed devices that have a size, as a switch has not."""
    return [placed for placed in model.placed if placed.sizes]


def sizes_of(model: Model, x: Array) -> Array:
    return jnp.concatenate([x[:0], *(placed.size(x) for placed in sized(model))])


def branches_of(model: Model, placed: Placed) -> Array:
    """Return the branch of each site of a kind that sits on branches."""
    assert model.network.varied is not None
    place = jnp.asarray(model.network.varied.place)
    rows = jnp.arange(len(place), dtype=np.int32)
    return take(jnp.zeros(len(place) + 1, np.int32).at[place].set(rows), placed.target)


def _at_fixed_sites(placed: Placed, chosen: list[Array]) -> Placed:
    """Keep only the chosen sites of a kind, so that device k is at its site k."""
    if placed.choice is None:
        return placed
    site = (chosen[placed.choice] == jnp.asarray(placed.sites)[None]).argmax(1)
    sites, target, probe = (take(a, site) for a in (placed.sites, placed.target, placed.probe))
    return replace(placed, choice=None, sites=sites, target=target, probe=probe)


def _with_branches(model: Model, y: Phasor) -> Model:
    network = model.network
    return replace(model, network=replace(network, y=network.y._replace(branch=y)))


def _opened(model: Model, rows: Array) -> Model:
    """Open these branches: they lose their admittance and their angle limits."""
    closed = jnp.ones((len(model.network.from_bus), 1)).at[rows].set(0.0)
    if band := model.bands.get("angle"):
        lower, upper = (jnp.where(closed, band[k], s * jnp.inf) for k, s in enumerate((-1, 1)))
        model = replace(model, bands=model.bands | {"angle": Band(lower, upper, band.penalty)})
    return _with_branches(model, model.network.y.branch * closed[None])


def _sums(model: Model, rows: Array) -> tuple[Array | None, ...]:
    """Return the matrices that add sizes up to these branches' compensation, and their shift."""

    def columns(flow_input: FlowInput, placed: Placed) -> Array:
        if placed.flow_input != flow_input:
            return jnp.zeros((len(rows), len(placed.target)))
        return (rows[:, None] == branches_of(model, placed)[None]) * 1.0

    return tuple(
        jnp.hstack([columns(flow_input, placed) for placed in sized(model)])
        if any(placed.flow_input == flow_input for placed in model.placed)
        else None
        for flow_input in _ON_BRANCHES
    )


def _totals(sums: tuple[Array | None, ...], sizes: Array) -> list[Array | None]:
    return [None if matrix is None else (matrix * sizes[None]).sum(1) for matrix in sums]


def _apart(model: Model, rows: Array) -> Model:
    """Keep some branches and their ratings, each with two buses to itself: all from ends first."""
    network, ends = model.network, np.arange(2 * len(rows), dtype=np.int32).reshape(2, -1)
    assert network.varied is not None
    place, impedance, turn = network.varied
    place = take(place, rows)
    y = jax.tree.map(lambda part: jnp.asarray(part)[:, rows], network.y.branch)
    entries = jax.tree.map(lambda part: part.reshape(4 * len(rows), -1), y)
    separate = replace(
        network,
        from_bus=ends[0],
        to_bus=ends[1],
        y=network.y._replace(branch=y, controlled=entries),
        varied=Varied(ends[0], impedance.take(place), turn.take(place)),
    )
    bands = {
        group: Band(take(band.lower, rows), take(band.upper, rows), band.penalty)
        for group, band in model.bands.items()
        if group in limits.RATINGS
    }
    return replace(model, network=separate, bands=bands)


def _changed(lines: Model, compensation: Array | None, shift: Array | None) -> Model:
    """Return the lines with this series compensation and phase shift in their admittances."""
    columns = (None if part is None else part[:, None] for part in (compensation, shift))
    none = jnp.zeros((0, 1))
    y = varied.controlled_admittance(
        lines.network, none, none, varied.Changes._make([*columns, None])
    )
    return _with_branches(lines, jax.tree.map(lambda part: part.reshape(4, -1, 1), y))


def _into_lines(
    lines: Model, changes: list[Array | None], angle: Array, magnitude: Array
) -> tuple[Array, Array]:
    """Return the [ends, 2] power that enters the lines, and their [ratings, lines] rows."""
    changed, voltage = _changed(lines, *changes), Phasor.polar(magnitude, angle)
    ends = branches.ends(changed, voltage, angle[:0])
    rows = [row.value[None] for row in branches.rows(changed, ends, angle, magnitude)]
    power = jnp.concatenate([jnp.stack([end.power.re, end.power.im], 1) for end in ends])
    return power, jnp.concatenate([jnp.zeros((0, len(angle) // 2)), *rows])


def _output(placed: Placed, size: Array) -> Array:
    return size if placed.share is None else size * placed.share[0, 0]


def _into_devices(placed: Placed, size: Array, magnitude: Array) -> Array:
    """Return the [devices, 2] power that devices at buses draw."""
    size = _output(placed, size)
    if placed.flow_input == FlowInput.ACTIVE:
        share = 0.0 if placed.reactive_share is None else placed.reactive_share
        return -jnp.stack([size, share * size], 1)
    supplied = size * magnitude**2 if placed.flow_input == FlowInput.SUSCEPTANCE else size
    return -jnp.stack([jnp.zeros_like(size), supplied], 1)


class Operating(NamedTuple):
    """One topology's voltages and multipliers."""

    angle: Array
    magnitude: Array
    ratio: Array
    #: [buses, 2]
    price: Array
    #: Of each limit on branches, the ratings first.
    row_prices: list[Array]

    def at_ends(self, model: Model, rows: Array) -> tuple[Array, Array, Array]:
        """Return some branches' buses, their angles, and their magnitudes behind any tap."""
        network = model.network
        near, far = take(network.from_bus, rows), take(network.to_bus, rows)
        ratio = take(jnp.append(self.ratio, 1.0), take(network.branch_tap, rows))
        magnitude = jnp.append(take(self.magnitude, near) / ratio, take(self.magnitude, far))
        return jnp.append(near, far), take(self.angle, jnp.append(near, far)), magnitude

    def of_ratings(self, lines: Model, rows: Array, values: list[Array] | None = None) -> Array:
        """Pick [ratings, lines] of the rows' prices, or of other values for each branch limit."""
        ratings = (self.row_prices if values is None else values)[: len(lines.bands)]
        return jnp.concatenate([jnp.zeros((0, len(rows))), *(take(v, rows)[None] for v in ratings)])


class Border(NamedTuple):
    """The sizes' columns of the KKT matrix, with a last axis over the sizes."""

    #: [touched buses, 4, sizes], [taps, sizes] and [sizes, sizes]
    buses: Array
    ratio: Array
    corner: Array
    #: [ratings, lines, sizes]: the rows' derivatives.
    rows: Array


class Devices:
    """The share of one topology's Lagrangian that the sizes change through the network."""

    def __init__(self, fixed_sites: FixedSites, x: Array, now: Operating) -> None:
        self.fixed_sites, self.now, model = fixed_sites, now, fixed_sites.model
        self._at_buses = [
            placed for placed in sized(model) if placed.flow_input not in BRANCH_INPUTS
        ]
        #: Both ends of each of the lines, then each other device's. They may repeat.
        self.buses, angle, magnitude = now.at_ends(model, fixed_sites.branch)
        self.buses = jnp.concatenate([self.buses, *(p.target for p in self._at_buses)])
        self._angle, self._magnitude = angle, magnitude
        self._x, sizes = x, sizes_of(model, x)
        rated = self._of_ratings(now.row_prices)
        at = sizes, jnp.zeros((len(self.buses), 2)), ()
        self._derivatives = differentiate(
            self._evaluate, at, (jnp.zeros(()), take(now.price, self.buses), rated)
        )
        #: The gradient in the sizes.
        self.gradient = self._derivatives.gradient[0]

    def _of_ratings(self, values: list[Array]) -> Array:
        fixed_sites = self.fixed_sites
        if fixed_sites.lines is None:
            return jnp.zeros((0, 0))
        return self.now.of_ratings(fixed_sites.lines, fixed_sites.branch, values)

    def _evaluate(self, sizes: Array, move: Array, _: object) -> tuple[Array, Array, Array]:
        """Return f = 0, the power drawn at `buses`, and the rows of the lines' ratings.

        `move` is in the buses' angles and log magnitudes. It is only differentiated, at 0.
        """
        fixed_sites, count = self.fixed_sites, len(self._angle)
        growth = 1 + move[:, 1]  # exp, to the first order: no second derivative is taken in it
        drawn, rows = [], jnp.zeros((0, 0))
        if fixed_sites.lines is not None:
            voltage = self._angle + move[:count, 0], self._magnitude * growth[:count]
            power, rows = _into_lines(fixed_sites.lines, _totals(fixed_sites.sums, sizes), *voltage)
            drawn = [power * jnp.tile(fixed_sites.is_first, 2)[:, None]]
            rows *= fixed_sites.is_first[None]
        start = 0
        for placed in sized(fixed_sites.model):
            size, start = sizes[start : start + len(placed.target)], start + len(placed.target)
            if placed.flow_input not in BRANCH_INPUTS:
                at_devices, count = growth[count : count + len(size)], count + len(size)
                magnitude = take(self.now.magnitude, placed.target) * at_devices
                drawn.append(_into_devices(placed, size, magnitude))
        return jnp.zeros(()), jnp.concatenate(drawn), rows

    def added_to(self, balance: Array, susceptance: Array) -> tuple[Array, Array]:
        """Add what devices at buses draw to [buses, 2], and their susceptances to [buses]."""
        for placed in self._at_buses:
            if placed.flow_input == FlowInput.SUSCEPTANCE:
                output = _output(placed, placed.size(self._x))
                susceptance = add_at(susceptance, placed.target, output)
        count = len(self._angle)
        return add_at(balance, self.buses[count:], self._derivatives.g[count:]), susceptance

    def border(self, sigma: list[Array]) -> Border:
        """Return the sizes' columns of the KKT matrix, with the ratings' barriers folded in."""
        rating_sigma, still = self._of_ratings(sigma), jnp.zeros((len(self.buses), 2))

        def column(change: Array) -> tuple[Array, Array, Array]:
            _, drawn, rows = self._derivatives.forward(change, still)
            in_sizes, in_voltages = self._derivatives.curvature(change, still, rating_sigma * rows)
            return jnp.hstack([in_voltages, drawn]), in_sizes, rows

        buses, corner, rows = jax.vmap(column, out_axes=-1)(jnp.eye(len(self.gradient)))
        # A tap enters as log V of its from bus does, with the other sign.
        network, branch = self.fixed_sites.model.network, self.fixed_sites.branch
        taps = jnp.asarray(network.tap_branch)[:, None, None] == branch[None, :, None]
        return Border(buses, -(taps * buses[None, : len(branch), 1]).sum(1), corner, rows)

    def row_gradient(self, border: Border, weights: list[Array]) -> Array:
        """Return the gradient in the sizes of the weighted sum of the rows."""
        return (self._of_ratings(weights)[..., None] * border.rows).sum((0, 1))

    def moved_rows(self, border: Border, change: Array, rows: list[Array]) -> list[Array]:
        """Add to the changes of the branches' rows those that a change of the sizes makes."""
        ratings = zip(rows, (border.rows * change[None, None]).sum(2), strict=False)
        moved = [add_at(row, self.fixed_sites.branch, more) for row, more in ratings]
        return moved + rows[len(moved) :]


def network_prices(fixed_sites: FixedSites, placed: Placed, x: Array, now: Operating) -> Array:
    """Return the network's share of the Lagrangian's slope in a further device at each site."""
    model, ones = fixed_sites.model, jnp.ones(len(placed.target))
    if placed.flow_input not in BRANCH_INPUTS:
        drawn = _into_devices(placed, ones, take(now.magnitude, placed.target))
        return (drawn * take(now.price, placed.target)).sum(1)
    rows = branches_of(model, placed)
    lines, totals = _apart(model, rows), _totals(_sums(model, rows), sizes_of(model, x))
    buses, *voltage = now.at_ends(model, rows)
    position = _ON_BRANCHES.index(placed.flow_input)

    def priced(total: Array) -> Array:
        changes = [total if k == position else other for k, other in enumerate(totals)]
        power, values = _into_lines(lines, changes, *voltage)
        at_ends = (power * take(now.price, buses)).sum(1).reshape(2, -1)
        return at_ends.sum(0) + (values * now.of_ratings(lines, rows)).sum(0)

    return jnp.asarray(jax.jvp(priced, (totals[position],), (ones,))[1])
