"""The neighbours of a point in a local search over sites and switches, and which to try first.

A move takes one device to another site, or exchanges one open switch (a branch exchange).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxopf.grid.topology import reduced_at
from jaxopf.model.controls import Choice, FlowInput
from jaxopf.model.devices import Placed
from jaxopf.model.model import Model
from jaxopf.optimum.attempts import Refinement
from jaxopf.optimum.natural_start import natural_start

#: A moved device is tried at these multiples of its size, and at these shares of its range.
_SCALES, _SHARES = (1.0, 0.6, 1.5), (0.0, 0.4, 1.0)
#: A size within this share of the range from one that is tried already is left out.
_SAME_SIZE = 1e-3
_NO_SIZE_PU = 1e-6
#: Moves times controls.
_MOST_MOVE_VALUES = 2_000_000
#: Moves times buses, where prices can tell which moves to estimate.
_MOST_PRICED_BUSES, _FEWEST_MOVES = 500_000, 100


class Moves(NamedTuple):
    """A list of moves, each of which sets one control to a site."""

    control: np.ndarray
    site: np.ndarray

    def rows(self, chosen: np.ndarray) -> "Moves":
        return Moves(self.control[chosen], self.site[chosen])

    def made(self, x: np.ndarray) -> np.ndarray:
        """Return the [moves, controls] points that the moves make of x."""
        return np.where(np.arange(len(x)) == self.control[:, None], self.site[:, None], x)


def _loops(choice: Choice) -> np.ndarray:
    """Unpack a choice of switches' bits into a [loops, sites] mask."""
    assert choice.loops is not None
    bits = np.asarray(choice.loops)[:, None] >> np.arange(32, dtype=np.uint32)[:, None] & 1
    return bits.reshape(-1, len(choice.sites))[: len(choice.control)].astype(bool)


def _sizes_of(model: Model, number: int) -> list[tuple[int, Placed, np.ndarray]]:
    """List what one choice places, with its position in the model and its sizes' controls.

    Those are [periods, devices] for outputs, which come after the sizes.
    """
    of_choice = ((k, p) for k, p in enumerate(model.placed) if p.choice == number and p.sizes)
    return [(k, p, model.size_controls(p)) for k, p in of_choice]


def prices_at(model: Model, optimum: Refinement) -> tuple[np.ndarray, ...]:
    """Return the objective's slope in a device at each site; [sites, periods] for an output."""
    if optimum.status != "optimal" or not optimum.site_prices or (price := optimum.price) is None:
        return ()
    return tuple(
        -np.asarray(price.re if p.flow_input == FlowInput.ACTIVE else price.im)[p.target]
        if p.is_timed
        else site_price
        for p, site_price in zip(model.placed, optimum.site_prices, strict=True)
    )


def all_moves(model: Model, x: np.ndarray) -> Moves:
    """List every move from x.

    A device may go to any free site, and a switch to any other on the loop that it opens.
    """
    controls, by_choice = model.controls, []
    for choice in controls.choices:
        control, sites = np.asarray(choice.control), np.asarray(choice.sites)
        allowed = np.ones((len(control), len(sites)), bool)
        if choice.loops is not None:
            allowed = reduced_at(_loops(choice), np.searchsorted(sites, x[control]))[0]
        can_move = (controls.lower < controls.upper)[control, None]
        device, site = np.nonzero(allowed & can_move & ~np.isin(sites, x[control]))
        by_choice.append((control[device], sites[site]))
    return Moves._make(map(np.concatenate, zip(*by_choice, strict=True)))


def affordable(
    model: Model, x: np.ndarray, moves: Moves, site_prices: tuple[np.ndarray, ...]
) -> Moves:
    """Keep as many moves as are affordable: those with the best prices, or an even sample."""
    count, most = len(moves.control), max(1, _MOST_MOVE_VALUES // len(x))
    if site_prices and all(placed.sizes for placed in model.placed):  # a switch has no price
        most = min(most, max(_FEWEST_MOVES, _MOST_PRICED_BUSES // model.network.work))
    if count <= most:
        return moves
    if site_prices:
        return moves.rows(np.argsort(_priced(model, x, moves, site_prices), kind="stable")[:most])
    return moves.rows(np.arange(most) * count // most)


def setting_of(model: Model, x: np.ndarray) -> tuple[float, ...]:
    """Return the sites, in a form that is the same when devices that are alike change places."""
    lower, upper, parts = *model.controls[:2], list[float]()
    for number, choice in enumerate(model.controls.choices):
        ranges = [side[sizes] for *_, sizes in _sizes_of(model, number) for side in (lower, upper)]
        sites = x[np.asarray(choice.control)].tolist()
        parts += sites if any(map(np.ptp, ranges)) else sorted(sites)
    return tuple(parts)


def first_point(model: Model) -> np.ndarray:
    """Return a start for the search over sites.

    Devices are small and spread out, and switches are open where the closed grid would carry least.
    """
    (x, voltage), (lower, upper), network = natural_start(model), model.controls[:2], model.network
    angle = np.arctan2(voltage.im, voltage.re)[:, 0]
    admittance = np.hypot(network.y.branch.re[1, :, 0], network.y.branch.im[1, :, 0])
    carried = admittance * np.abs(np.sin(angle[network.from_bus] - angle[network.to_bus]))
    for number, choice in enumerate(model.controls.choices):
        control, sites = np.asarray(choice.control), np.asarray(choice.sites)
        if choice.loops is None:
            chosen = (2 * np.arange(len(control)) + 1) * len(sites) // (2 * len(control))
        else:
            fixed = np.searchsorted(sites, lower[control][(lower == upper)[control]])
            order = np.r_[fixed, np.argsort(carried, kind="stable")]
            chosen = np.array(reduced_at(_loops(choice), order)[1])
        x[control] = sites[chosen]
        for *_, sizes in _sizes_of(model, number):
            x[sizes] = np.clip(0, lower[sizes], upper[sizes])
    return x


def in_order_of_promise(
    model: Model,
    x: np.ndarray,
    moves: Moves,
    fitness_of: Callable[[np.ndarray], np.ndarray],
    site_prices: tuple[np.ndarray, ...],
) -> np.ndarray:
    """Return the moved points, each at its best size, taking turns between two estimates.

    The fitness with all else unmoved is nearly exact while no limit binds. Prices know what the
    binding limits cost, but hold only for a small device.
    """
    points, rows = moves.made(x), np.arange(len(moves.control))
    size_control = np.full(len(x), -1)
    for number, choice in enumerate(model.controls.choices):
        for *_, sizes in _sizes_of(model, number)[:1]:
            size_control[choice.control] = sizes
    sized = rows[size_control[moves.control] >= 0]
    control = size_control[moves.control[sized]]
    low, high = (side[control] for side in model.controls[:2])
    others = [np.clip(scale * x[control], low, high) for scale in _SCALES[1:]]
    others += [low + share * (high - low) for share in _SHARES]
    resized = np.tile(points[sized], (len(others), 1))
    resized[np.arange(len(resized)), np.tile(control, len(others))] = np.ravel(others)
    # A resized device keeps its power factor or its use.
    if (cone := model.controls.cone) is not None:
        p = x[cone.active]
        middle = np.ravel(cone.least + cone.most) / 2
        share = np.divide(x[cone.reactive], p, out=middle, where=p > _NO_SIZE_PU)
        resized[:, cone.reactive] = share * resized[:, cone.active]
    tried = np.array([x[control], *others])
    is_same = np.abs(tried[:, None] - tried[None]) <= _SAME_SIZE * (high - low)
    is_new = (is_same.argmax(0) == np.arange(len(tried))[:, None])[1:].ravel()
    trials = np.vstack([points, resized[is_new]])
    owner = np.r_[rows, np.tile(sized, len(others))[is_new]]
    fitness = fitness_of(trials)
    ranked = np.argsort(fitness, kind="stable")
    best = ranked[np.unique(owner[ranked], return_index=True)[1]]
    rank = np.argsort(np.argsort(fitness[best], kind="stable")).astype(float)
    if site_prices and len(sized):
        by_price = np.argsort(_priced(model, x, moves, site_prices)[sized], kind="stable")
        rank[sized] = np.minimum(rank[sized], np.argsort(by_price) + 0.5)
    return trials[best[np.argsort(rank, kind="stable")]]


def _priced(
    model: Model, x: np.ndarray, moves: Moves, site_prices: tuple[np.ndarray, ...]
) -> np.ndarray:
    """Estimate each move's change of the objective from the sites' prices.

    It is to first order, with the device at the best end of its range.
    """
    change, (lower, upper) = np.zeros(len(moves.control)), model.controls[:2]
    for number, choice in enumerate(model.controls.choices):
        in_choice = np.isin(moves.control, choice.control)
        for position, placed, sizes in _sizes_of(model, number):
            order, size = (
                np.argsort(placed.sites),
                sizes.T[moves.control[in_choice] - choice.control[0]],
            )
            here, there = (
                site_prices[position][order[np.searchsorted(placed.sites[order], site)]]
                for site in (x[moves.control[in_choice]], moves.site[in_choice])
            )
            if placed.is_timed:  # it takes its schedule along
                change[in_choice] += ((there - here) * x[size]).sum(1)
            else:
                change[in_choice] += (
                    np.minimum(there * lower[size], there * upper[size]) - here * x[size]
                )
    return change
