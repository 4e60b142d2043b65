"""Simulate a grid with its controls fixed as more is asked of it, and find where that ends."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from jaxopf.algebra.phasor import Phasor
from jaxopf.engine.problem import Problem, simulate_loaded
from jaxopf.engine.progress import Tick
from jaxopf.engine.user_code import with_current_code
from jaxopf.jobs.headrooms.outward import Edge, Span, first_breaks
from jaxopf.jobs.headrooms.setpoints import FixedControls
from jaxopf.model.batch import Loaded
from jaxopf.model.model import FEASIBILITY_TOLERANCE_PU
from jaxopf.model.simulation import Simulation
from jaxopf.model.tiling import FEW_CANDIDATES, LEAST_TILE
from jaxopf.runtime.hardware import Hardware
from jaxopf.study.solved.limit_names import LimitSides

#: Buses in all the flows of one batch, and the most candidates in it.
_BATCH_BUSES, _MOST_CANDIDATES = 4_000_000, 256
#: The least batch. One of a single candidate would be another program.
_ALONE = 2
#: A sudden edge is tried again from a flow at the first of these shares of the way that has one,
#: and so far past itself.
_SHORT_OF_EDGE, _PAST_EDGE = (0.995, 0.97, 0.9, 0.5), 1e-6
_MOST_RESTARTS = 20

#: From some directions and an amount along each: the factor on all loads and units' P, and the
#: [periods, bus rows] of MW + j MVAr that are added.
Change = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class FixedGrid:
    """A grid with fixed controls, whose load or generation rises in so many `directions`."""

    def __init__(self, fixed: FixedControls, device: str | Hardware, directions: int) -> None:
        self.fixed, self._device = fixed, device
        self.study = with_current_code(fixed.study).weighted({"loss": 1.0})
        self.sides = LimitSides(self.study)
        self._problem = self._starting_from(self.study.model.network.start)
        #: [periods, bus rows] of MW + j MVAr.
        self.loads = (self._problem.pd_mw + 1j * self._problem.qd_mvar).reshape(fixed.fed.shape)
        # Batches keep to one range of sizes, as each range is a program to compile.
        most = min(_BATCH_BUSES // self.study.model.network.work, _MOST_CANDIDATES)
        is_few = directions <= FEW_CANDIDATES or most <= LEAST_TILE
        self._least, self._most = (_ALONE, FEW_CANDIDATES) if is_few else (LEAST_TILE + 1, most)
        start = self._simulate(*self.scaled(*np.zeros((2, 1))), self._problem, self._least)
        self.has_flow, self._start = bool(start.converged[0]), np.asarray(start.excess)[0]

    @property
    def broken(self) -> np.ndarray:
        """The sides that are broken from the start."""
        return np.flatnonzero(self.has_flow & (self._start > FEASIBILITY_TOLERANCE_PU))

    @cached_property
    def watched(self) -> np.ndarray:
        """The sides that can stop a rise. A Q limit under PV-PQ switching does not."""
        can_stop = self._start <= FEASIBILITY_TOLERANCE_PU
        if self.study.model.q_limited:
            named = self.sides.columns(np.arange(len(can_stop)))
            can_stop &= (named["kind"] != "q") | named["control"] | (named["outage"] > 0)
        return np.flatnonzero(can_stop)

    def binds(self, sides: np.ndarray) -> np.ndarray:
        return np.asarray(self._start[sides] > -FEASIBILITY_TOLERANCE_PU)

    def scaled(self, _: np.ndarray, rise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change that multiplies all loads and units' P by 1 + rise."""
        return 1 + rise, np.zeros((len(rise), *self.loads.shape), complex)

    def edges(
        self, change: Change, count: int, sides: np.ndarray, span: Span, tick: Tick
    ) -> list[Edge]:
        """Find in each direction where one of these sides first breaks, or the flow is lost."""
        all_edges, start = [], self._over(self._start, sides)
        for group in np.array_split(np.arange(count), -(-count // self._most)):
            probe = partial(self._probe, self._problem, self._least, change, group, sides)
            edges = first_breaks(probe, len(group), start, span, tick)
            all_edges += [
                self._continued(edge, change, group[[k]], sides, span)
                for k, edge in enumerate(edges)
            ]
        return all_edges

    def voltages(self, rises: np.ndarray) -> np.ndarray:
        """Return [rises, periods, bus rows] of magnitudes as the grid is scaled, or NaN.

        Each is solved from the case's start and from the last point. Either alone may fail or fall
        to the curve's lower half, so the higher one counts.
        """
        starts, magnitudes = [self.study.model.network.start], []
        for rise in rises[:, None]:
            tried = [
                self._simulate(*self.scaled(rise, rise), self._starting_from(start), _ALONE)
                for start in starts
            ]
            best = max(tried, key=lambda flow: np.nansum(np.asarray(flow.state.vm_pu)[0]))
            magnitudes.append(np.asarray(best.state.vm_pu)[0].reshape(self.loads.shape))
            if best.converged[0]:
                starts[1:] = [self._lowest_voltages(best)]
        return np.array(magnitudes)

    def _simulate(
        self, factors: np.ndarray, added: np.ndarray, problem: Problem, least: int
    ) -> Simulation:
        """Simulate changes of the start. The answer repeats them up to the `least` of a batch."""
        rows = np.resize(np.arange(len(factors)), max(len(factors), least))
        factors, fixed = factors[rows, None], self.fixed
        x = np.tile(fixed.x, (len(rows), 1))
        x[:, self.study.structure.blocks[0].span] *= factors
        loads = factors[..., None] * self.loads
        fed_mw = factors[..., None] * fixed.fed.real + added.real[rows]
        batch = Loaded(x, loads.real, loads.imag, fed_mw, fixed.fed.imag + added.imag[rows])
        return simulate_loaded(problem, batch)

    def _probe(
        self,
        problem: Problem,
        least: int,
        change: Change,
        group: np.ndarray,
        sides: np.ndarray,
        chosen: np.ndarray,
        amounts: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return whether each trial has a power flow, and its excess on these sides."""
        simulation, count = (
            self._simulate(*change(group[chosen], amounts), problem, least),
            len(chosen),
        )
        excess = self._over(np.asarray(simulation.excess)[:count], sides)
        return np.asarray(simulation.converged)[:count], excess

    def _over(self, excess: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Return the excess on these sides.

        A limit that binds at the start has the tolerance, or rounding alone would break it.
        """
        return np.asarray(excess[..., sides] - FEASIBILITY_TOLERANCE_PU * self.binds(sides))

    def _continued(
        self, edge: Edge, change: Change, direction: np.ndarray, sides: np.ndarray, span: Span
    ) -> Edge:
        """Go on past a sudden edge while flows with a warm start just short of it keep the limits.

        Newton's method from afar can fail short of the nose, or find a low-voltage solution.
        """
        if not edge.is_sudden:
            return edge
        problem, best = self._starting_from(self.study.model.network.start), edge
        for _ in range(_MOST_RESTARTS):
            for share in _SHORT_OF_EDGE:
                short = np.array([share * edge.amount])
                near = self._simulate(*change(direction, short), problem, _ALONE)
                if near.converged[0]:
                    break
            else:
                break
            problem = self._starting_from(self._lowest_voltages(near))
            probe = partial(self._probe, problem, _ALONE, change, direction, sides)
            if share == _SHORT_OF_EDGE[0]:
                short[0] = edge.amount + _PAST_EDGE * (edge.amount + span.unit)
            (converged,), (excess,) = probe(np.zeros(1, int), short)
            if not converged or (excess > 0).any():
                break
            (edge,) = first_breaks(probe, 1, excess, span._replace(least=short[0]))
            best = max(best, edge)
            if not edge.is_sudden:
                break
        return best

    def _lowest_voltages(self, simulation: Simulation) -> Phasor:
        """Return the first candidate's voltages, of the period in which one is lowest."""
        vm, va = (
            np.asarray(part)[0].reshape(self.loads.shape)[:, self.study.structure.layout.buses]
            for part in (simulation.state.vm_pu, simulation.state.va_rad)
        )
        return Phasor.of((vm * np.exp(1j * va))[vm.min(1).argmin(), :, None])

    def _starting_from(self, start: Phasor) -> Problem:
        """Return the problem with this start for its flows. That is data, so nothing compiles."""
        model, far = self.study.model, np.full(len(self.fixed.x), 1e12)
        # An anchor is taken within the box of a search, which scaled units leave.
        controls = model.controls._replace(lower=-far, upper=far)
        model = replace(model, controls=controls, network=replace(model.network, start=start))
        return Problem(replace(self.study, model=model), self._device)
