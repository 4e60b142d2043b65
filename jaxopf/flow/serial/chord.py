"""The chord method of `flow.chord`, with the shared Jacobian as sparse factors.

Steps come in passes. Each starts from a mismatch in float64, and follows it in float32 until
rounding would hide it. Only the one in float64 decides convergence. One candidate alone, a
large grid and enforced Q limits gain nothing so, and are measured in float64 after each step.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopf.algebra import paired, sparse_lu
from jaxopf.algebra.paired import packed, unpacked
from jaxopf.algebra.phasor import Phasor, take
from jaxopf.algebra.reductions import dots, larger, largest
from jaxopf.flow import chord
from jaxopf.flow.chord import FIRST_MIXED_STEP, HEAD_START, RATE, Mixing
from jaxopf.flow.equations import TOLERANCE_PU, Setpoints, to_setpoints
from jaxopf.flow.network import Network
from jaxopf.flow.newton import Flow
from jaxopf.flow.outages import Lost
from jaxopf.flow.q_limits import Coupling, Gaps
from jaxopf.flow.serial.mismatch import Exact, Mismatch, line_sum
from jaxopf.flow.serial.newton import newton
from jaxopf.runtime.arrays import Tensor, rough
from jaxopf.runtime.tight_loop import accumulate, each, once_if, one_kernel, row

#: The anchor only has to be near the candidates; it is never returned as a solution.
_ANCHOR_TOLERANCE_PU = 3e-2
#: The error of a float32 current, for each unit of a branch's admittance times its voltage.
_ROUNDING = 4e-7
#: A candidate whose step leaves more of the mismatch may have met its pass's rounding.
_STUCK = 0.9
#: The first pass ends no lower, so that the later steps take its rounding out. Answers then vary
#: smoothly with a candidate, as finite differences need.
_FIRST_PASS_PU = 1e-4
#: What the first step is expected to leave.
_FIRST_RATE = 0.05
#: Larger grids have such short lines that a pass would end after a step or two.
_MOST_PASS_BUSES = 1000


class SerialAnchor(NamedTuple):
    """The point at which a CPU's chord method takes its Jacobian, and that Jacobian's LU."""

    voltage: Phasor
    #: [lines, terms, 2, 2, 1] of the plan's currents, and negated of its sweeps.
    admittances: Array
    multipliers: Array
    inverse_pivots: Array


class _Progress(NamedTuple):
    #: [batch]: the last mismatch that was measured, its ratio to the one before, and what it
    #: may be by now.
    error: Array
    rate: Array
    ceiling: Array
    steps: Array
    mixing: Mixing | None
    #: Where Q limits are enforced, at the voltage that was last measured.
    gaps: Gaps | None


class _Pass(NamedTuple):
    #: [buses, 2, batch] in float32: what it has added to the voltage, and the mismatch there.
    moved: Array
    residual: Array
    #: [batch]: the mismatch that its rounding hides.
    noise: Array
    steps: Array
    progress: _Progress


_Moved = tuple[Exact, _Progress]


@one_kernel
def anchor(network: Network, centre: Setpoints) -> SerialAnchor:
    """Solve the central candidate roughly by Newton's method, and factorise its Jacobian."""
    assert network.serial is not None
    currents, sweeps = network.serial.currents, network.serial.sweeps
    flow, (eliminated, inverse) = newton(
        network, centre, network.start, _ANCHOR_TOLERANCE_PU, factorises_last=True
    )
    multipliers = -sparse_lu.product(
        take(eliminated, sweeps.factors.ravel()), take(inverse, sweeps.rows[:, 1:].ravel())
    )
    y = jax.tree.map(
        lambda *parts: jnp.concatenate([*parts, jnp.zeros((1, 1))]),
        network.y.diagonal,
        network.y.off_diagonal,
    )
    # If the centre has no solution the candidates stall at once, and Newton starts them cold.
    return SerialAnchor(
        flow.voltage.where(flow.error[0] < _ANCHOR_TOLERANCE_PU, network.start),
        take(sparse_lu.blocks(y.re, -y.im, y.im, y.re), currents.factors),
        multipliers.reshape(*sweeps.factors.shape, 2, 2, 1).astype(jnp.float32),
        inverse.astype(jnp.float32),
    )


def _solved(network: Network, near: SerialAnchor, residual: Array) -> Array:
    """Apply the inverse of the anchor's Jacobian to [buses, 2, batch]."""
    return paired.apply(near.inverse_pivots, _swept(network, near, residual))


solve = one_kernel(_solved)


def _swept(network: Network, near: SerialAnchor, residual: Array) -> Array:
    """Substitute forward and back. The result still lacks the inverse pivots."""
    assert network.serial is not None
    lines = network.serial.sweeps.rows
    return accumulate(len(lines), partial(line_sum, lines, near.multipliers), residual)


def _first_voltage(network: Network, setpoints: Setpoints, near: Phasor) -> tuple[Array, Tensor]:
    """Return the warm start from the anchor's voltage, and a mask of what steps may change.

    It is scaled after packing: a CPU would take the GPU's form a value at a time.
    """
    if network.q_limits is not None:
        return chord.first_voltage(network, setpoints, near)
    scale = to_setpoints(network, setpoints, near)
    return packed(near) * scale[:, None], network.unknown


@one_kernel
def iterate(
    network: Network, setpoints: Setpoints, near: SerialAnchor, coupling: Coupling | None
) -> tuple[Flow, Array]:
    """Step until every candidate has converged or stalled. Also return the count of steps."""
    lost = None
    if setpoints.outage is not None:
        lost = Lost.of(network, setpoints.outage[0], near.voltage, partial(_solved, network, near))
    voltage, free = _first_voltage(network, setpoints, near.voltage)
    mismatch = Mismatch.of(network, setpoints, near.admittances, lost)
    tile = _SerialTile(network, setpoints, near, coupling, mismatch, free)
    in_passes = voltage.shape[-1] > 1 and network.n_buses <= _MOST_PASS_BUSES and not coupling

    def improving(state: tuple[Exact, _Progress, Array]) -> Array:
        _, (error, _, ceiling, *_), has_begun = state
        return ~has_begun | ((error >= TOLERANCE_PU) & (error < ceiling)).any()

    def next_pass(state: tuple[Exact, _Progress, Array]) -> tuple[Exact, _Progress, Array]:
        """Take one pass of chord steps and measure the mismatch.

        The first call only measures, so that each loop is compiled once.
        """
        at, progress, has_begun = state
        at, progress = (tile.after_pass if in_passes else tile.after_step)(at, progress, has_begun)
        at, error = mismatch.exactly(at)
        if coupling:
            gaps = Gaps.at(network, setpoints, unpacked(at.voltage), unpacked(at.power))
            error, progress = larger(error, largest(gaps.error)), progress._replace(gaps=gaps)
        rate = jnp.where(has_begun, error / progress.error, _FIRST_RATE)
        ceiling = jnp.where(has_begun, progress.ceiling, error * HEAD_START)
        return at, progress._replace(error=error, rate=rate, ceiling=ceiling), jnp.bool_(True)

    blank = jnp.zeros(voltage.shape, jnp.float32)
    mixing = Mixing.none(blank[:1] if lost else blank, blank) if coupling or lost else None
    gaps = coupling and Gaps._make([blank[: len(coupling.compliance), 0]] * 3)
    progress = _Progress(blank[0, 0], blank[0, 0], blank[0, 0], jnp.int32(0), mixing, gaps)
    first = Exact(voltage, jnp.zeros_like(voltage), blank if in_passes else None, blank)
    last, progress, _ = lax.while_loop(improving, next_pass, (first, progress, jnp.bool_(False)))
    error = progress.error.astype(jnp.float64)
    return Flow(unpacked(last.voltage), unpacked(last.power), error), progress.steps


@dataclass(frozen=True)
class _SerialTile:
    """What stays the same through the chord steps of one tile of candidates."""

    network: Network
    setpoints: Setpoints
    near: SerialAnchor
    coupling: Coupling | None
    mismatch: Mismatch
    #: What a step may change.
    free: Tensor

    def after_step(self, at: Exact, progress: _Progress, is_wanted: Array) -> _Moved:
        """Take one chord step, if it is wanted."""

        def step(state: _Moved) -> _Moved:
            at, progress = state
            residual = at.residual
            if self.coupling and progress.gaps:
                residual = self.coupling.with_moves(self.network, residual, progress.gaps)
            swept = _swept(self.network, self.near, residual)
            voltage, progress = self._stepped(None, at.voltage, swept, progress)
            return at._replace(voltage=voltage, residual=swept), progress

        return once_if(is_wanted, step, (at, progress))

    def after_pass(self, at: Exact, progress: _Progress, is_wanted: Array) -> _Moved:
        """Take chord steps in float32 until rounding would hide the mismatch, if wanted."""
        voltage, blank = rough(at.voltage), jnp.zeros_like(at.residual)
        measure = self.mismatch.near(at, voltage)

        def advance(now: _Pass) -> _Pass:
            is_later, before = now.steps > 0, now.progress
            residual, error = measure(now.moved, now.residual, is_later)
            swept = _swept(self.network, self.near, residual)
            moved, after = self._stepped(voltage, now.moved, swept, before)
            rate = jnp.where(is_later, error / before.error, before.rate)
            error = jnp.where(is_later, error, before.error)
            after = after._replace(error=error, rate=rate)
            noise = larger(now.noise, self._noise(moved, ~is_later))
            noise = jnp.where(is_later & (rate >= _STUCK), jnp.inf, noise)
            return _Pass(moved, swept, noise, now.steps + 1, after)

        def unfinished(now: _Pass) -> Array:
            """Tell whether to go on. A step that has probably converged is left to float64."""
            error, rate, ceiling, *_ = now.progress
            is_short = error * rate >= jnp.maximum(now.noise, TOLERANCE_PU)
            goes_on = (is_short & (error * rate < ceiling)).any()
            return jnp.where(now.steps == 0, is_wanted, goes_on)

        noise = blank[0, 0] + jnp.where(progress.steps == 0, _FIRST_PASS_PU, 0)
        first = _Pass(blank, at.residual, rough(noise), jnp.int32(0), progress)
        moved, *_, progress = lax.while_loop(unfinished, advance, first)
        return at._replace(voltage=self._moved_on(at.voltage, moved, is_wanted)), progress

    def _stepped(
        self, origin: Array | None, moved: Array, swept: Array, progress: _Progress
    ) -> tuple[Array, _Progress]:
        """Add one step to `moved`: the voltage, or its change from the origin if there is one."""
        steps, mixing = paired.apply(self.near.inverse_pivots, swept), progress.mixing
        if mixing and self.mismatch.lost:
            across, steps = self.mismatch.lost.corrected(steps)
            mixing = mixing.then(across[None], steps, progress.steps > 0, dots)
        elif mixing:
            mixing = mixing.then(steps, steps, progress.steps >= FIRST_MIXED_STEP, dots)

        def move(bus: Array, moved: Array) -> tuple[Array, Array]:
            voltage = row(moved, bus) if origin is None else row(origin, bus) + row(moved, bus)
            if mixing:
                step = row(steps, bus) + row(mixing.added, bus)
            elif origin is None:  # a large grid's steps would leave the cache before they are read
                step = paired.apply(row(self.near.inverse_pivots, bus), row(swept, bus))
            else:
                step = row(steps, bus)
            return bus, paired.change(voltage, row(self.free, bus), step[:1], step[1:])

        after = progress._replace(
            ceiling=progress.ceiling * RATE, steps=progress.steps + 1, mixing=mixing
        )
        return accumulate(len(moved), move, moved), after

    def _noise(self, moved: Array, is_wanted: Array) -> Array:
        """Estimate the mismatch that float32 rounding of this move hides, for each candidate."""
        stiffness = rough(jnp.sqrt(self.network.y.branch[3].abs2()))[:, None]

        def at_branch(k: Array, most: Array) -> Array:
            return larger(most, row(stiffness, k) * row(moved, row(self.network.to_bus, k)))

        most = each(len(stiffness) * is_wanted, at_branch, jnp.zeros_like(moved[0]))
        return _ROUNDING * larger(*most)

    def _moved_on(self, voltage: Array, moved: Array, is_wanted: Array) -> Array:
        """Add a pass's move to the voltage, and put fixed magnitudes back on their setpoints.

        Float32 lets them drift, and one step towards a square root ends that.
        """

        def at_bus(bus: Array, voltage: Array) -> tuple[Array, Array]:
            change = row(moved, bus).astype(voltage.dtype)
            new, wanted = row(voltage, bus) + change, row(self.setpoints.magnitude, bus)[None] ** 2
            short = rough(wanted - new[:1] ** 2 - new[1:] ** 2) / rough(2 * wanted)
            return bus, change + new * jnp.where(row(self.free, bus)[1:], 0, short)

        return accumulate(len(voltage) * is_wanted, at_bus, voltage)
