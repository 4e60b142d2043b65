"""A tile's mismatch: exactly, and in float32 close to where it is known exactly.

`flow.chord` has the formula. A bus is finished while its current is still in the nearest cache.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopf.algebra import paired
from jaxopf.algebra.paired import packed
from jaxopf.algebra.reductions import larger
from jaxopf.flow.equations import Loads, Setpoints
from jaxopf.flow.network import Network
from jaxopf.flow.outages import Lost
from jaxopf.runtime.arrays import Tensor, rough
from jaxopf.runtime.tight_loop import each, row, with_row

#: The mismatch at each bus, and the largest.
_Measured = tuple[Array, Array]
_Sums = tuple[Array, Array | None, _Measured]


class Exact(NamedTuple):
    """A tile's state where its mismatch was measured in float64.

    Arrays are [buses, 2, batch]. The voltage and the power are float64, and the rest is then
    rounded.
    """

    voltage: Array
    power: Array
    #: Only a measure nearby needs it.
    current: Array | None
    residual: Array


class _Admittances(NamedTuple):
    #: [lines, terms, 2, 2, 1] of the plan's currents, and [entries, 2, batch].
    fixed: Array
    controlled: Array


@dataclass(frozen=True)
class Mismatch:
    network: Network
    scheduled: Array
    y: _Admittances
    rough_y: _Admittances
    loads: Loads | None
    lost: Lost | None

    @staticmethod
    def of(network: Network, setpoints: Setpoints, fixed: Array, lost: Lost | None) -> "Mismatch":
        y, loads = _Admittances(fixed, packed(setpoints.controlled)), setpoints.load
        rough_y = _Admittances._make(map(rough, y))
        return Mismatch(
            network, packed(setpoints.power), y, rough_y, Loads.of(network, loads), lost
        )

    def exactly(self, old: Exact) -> tuple[Exact, Array]:
        """Measure in float64 at `old`'s voltage, writing over the rest of it.

        Also return each candidate's largest mismatch.
        """
        voltage, current_at = old.voltage, self._currents(self.y, old.voltage)
        excess = self.loads.excess(voltage) if self.loads else None

        def at_bus(bus: Array, sums: _Sums) -> _Sums:
            (power, currents, (residual, error)), current = sums, current_at(bus)
            injected = paired.times_conjugate(row(voltage, bus), current)
            power = with_row(
                power, bus, injected if excess is None else injected + row(excess, bus)
            )
            residual = self._written(residual, bus, row(power, bus) - row(self.scheduled, bus))
            currents = None if currents is None else with_row(currents, bus, rough(current))
            return power, currents, (residual, larger(error, row(residual, bus)))

        first = old.power, old.current, (old.residual, jnp.zeros_like(old.residual[0]))
        power, currents, (residual, error) = each(len(voltage), at_bus, first)
        return Exact(voltage, power, currents, residual), larger(*error)

    def near(self, at: Exact, voltage: Array) -> Callable[[Array, Array, Array], _Measured]:
        """Return what measures in float32 after a move, if it is wanted. `voltage` is float32."""
        loads, current = self.loads, at.current
        assert current is not None
        before = loads.excess(at.voltage) if loads else 0.0

        def measure(moved: Array, old: Array, is_wanted: Array) -> _Measured:
            current_at = self._currents(self.rough_y, moved)
            drawn = rough(loads.excess(at.voltage + moved) - before) if loads else None

            def at_bus(bus: Array, so_far: _Measured) -> _Measured:
                (residual, error), move = so_far, row(moved, bus)
                more = paired.times_conjugate(row(voltage, bus) + move, current_at(bus))
                more += paired.times_conjugate(move, row(current, bus))
                more = more if drawn is None else more + row(drawn, bus)
                residual = self._written(residual, bus, row(at.residual, bus) + more)
                return residual, larger(error, row(residual, bus))

            residual, error = each(len(moved) * is_wanted, at_bus, (old, jnp.zeros_like(old[0])))
            return residual, larger(*error)

        return measure

    def _written(self, residual: Array, bus: Array, mismatch: Array) -> Array:
        return with_row(
            residual, bus, jnp.where(row(self.network.unknown, bus), rough(mismatch), 0)
        )

    def _currents(self, y: _Admittances, voltage: Array) -> Callable[[Array], Array]:
        """Return Y V as a function of the bus."""
        plan, lost = self.network.serial, self.lost
        assert plan is not None
        at_ends = lost.currents(voltage) if lost else None

        def fixed_terms(line: Array) -> Array:
            return line_sum(plan.currents.rows, y.fixed, line, voltage)[1]

        def add_controlled(k: Array, current: Array) -> Array:
            column, entry = row(plan.controlled, k)
            return current + paired.times(row(voltage, column), row(y.controlled, entry))

        def at_bus(bus: Array) -> Array:
            first, last = row(plan.starts, bus), row(plan.starts, bus + 1)
            current = fixed_terms(first[0])
            if lost and at_ends is not None:
                current -= lost.at(bus, at_ends)
            current = lax.fori_loop(first[0] + 1, last[0], lambda k, i: i + fixed_terms(k), current)
            if len(y.controlled):
                current = lax.fori_loop(first[1], last[1], add_controlled, current)
            return current

        return at_bus


def line_sum(rows: Tensor, factors: Array, line: Array, values: Array) -> tuple[Array, Array]:
    """Return the target of one line of `Sums`, and what is to be added to it."""
    target, *sources = row(rows, line)
    pairs = zip(row(factors, line), sources, strict=True)
    return target, reduce(jnp.add, (paired.apply(block, row(values, k)) for block, k in pairs))
