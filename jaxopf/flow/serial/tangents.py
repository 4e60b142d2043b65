"""The linear solves of `flow.tangents`, each as one kernel that factorises at the solution."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxopf.algebra import paired
from jaxopf.algebra.paired import packed, times_j
from jaxopf.flow.equations import Loads, Setpoints
from jaxopf.flow.network import Entries, Network
from jaxopf.flow.serial.newton import factorised, solved
from jaxopf.runtime.tight_loop import each, one_kernel, plus_row, row

Sums = TypeVar("Sums")


class _Block(NamedTuple):
    """A term of the Jacobian J, as `equations.jacobian` has them, for one bus and one column."""

    bus: Array
    column: Array
    place: Array
    #: [2, 2, batch], and the same in Newton's system, where a fixed value's row is the identity's.
    slopes: Array
    in_system: Array


@one_kernel
def tangent(
    network: Network, setpoints: Setpoints, voltage: Array, rhs: Array
) -> tuple[Array, Array]:
    """Return the du that solves Newton's system for this right-hand side, and J du."""

    def add(block: _Block, matrix: Array) -> Array:
        return plus_row(matrix, block.place, block.in_system)

    matrix = _over_blocks(network, setpoints, voltage, add, _blank(network, voltage))
    state = solved(network, factorised(network, matrix), rhs)

    def add_rise(block: _Block, rise: Array) -> Array:
        return plus_row(rise, block.bus, paired.apply(block.slopes, row(state, block.column)))

    return state, _over_blocks(network, setpoints, voltage, add_rise, jnp.zeros_like(rhs))


@one_kernel
def adjoint(
    network: Network, setpoints: Setpoints, voltage: Array, of_state: Array, of_power: Array
) -> Array:
    """Solve the transpose of Newton's system for `of_state` + J' `of_power`."""

    def add(block: _Block, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        place = row(network.plan.block_transposed, block.place)
        back = paired.apply(block.slopes.swapaxes(0, 1), row(of_power, block.bus))
        matrix = plus_row(sums[0], place, block.in_system.swapaxes(0, 1))
        return matrix, plus_row(sums[1], block.column, back)

    first = _blank(network, voltage), of_state
    matrix, rhs = _over_blocks(network, setpoints, voltage, add, first)
    return solved(network, factorised(network, matrix), rhs)


def _blank(network: Network, voltage: Array) -> Array:
    return jnp.zeros((len(network.plan.block_column), 2, 2, voltage.shape[-1]))


def _over_blocks(
    network: Network,
    setpoints: Setpoints,
    voltage: Array,
    add: Callable[[_Block, Sums], Sums],
    sums: Sums,
) -> Sums:
    """Compute each term of the Jacobian in turn, and `add` it to some sums."""
    loads = Loads.of(network, setpoints.load)
    y_diagonal, slope = packed(network.y.diagonal), loads.excess(voltage, 1) if loads else None

    def term(bus: Array, column: Array, y: Array) -> Array:
        return paired.times_conjugate(row(voltage, bus), paired.times(row(voltage, column), y))

    def block(
        at: list[Array], by_angle: Array, by_magnitude: Array, if_fixed: Array | float
    ) -> _Block:
        is_magnitude, (bus, column, place) = paired.is_second(jnp.zeros((2, 2, 1))), at
        slopes = jnp.where(is_magnitude, by_magnitude[:, None], by_angle[:, None])
        in_system = jnp.where(row(network.unknown, bus)[:, None], slopes, if_fixed)
        return _Block(bus, column, place, slopes, in_system)

    def add_entry(
        entries: Entries, y: Array, k: Array, so_far: tuple[Array, Sums]
    ) -> tuple[Array, Sums]:
        bus, column, _ = at = [row(part, k) for part in entries]
        entry_power = term(bus, column, row(y, k))
        return plus_row(so_far[0], bus, entry_power), add(
            block(at, -times_j(entry_power), entry_power, 0.0), so_far[1]
        )

    def add_diagonal(bus: Array, sums: Sums) -> Sums:
        others = row(power, bus)
        rise = others + 2 * term(bus, bus, row(y_diagonal, bus))
        rise = rise if slope is None else rise + row(slope, bus)
        return add(block([bus] * 3, times_j(others), rise, jnp.eye(2)[..., None]), sums)

    power = jnp.zeros_like(voltage)
    for entries, y in (
        (network.off_diagonal, network.y.off_diagonal),
        (network.controlled, setpoints.controlled),
    ):
        if len(entries.row):
            body = partial(add_entry, entries, packed(y))
            power, sums = each(len(entries.row), body, (power, sums))
    return each(network.n_buses, add_diagonal, sums)
