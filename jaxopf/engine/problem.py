"""`Problem`: a loaded study as users see it, with batch evaluation of candidates."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxopf.engine.batch_solver import BatchSolver
from jaxopf.engine.batches import InputShape, Programs, batch_shape, checked, flattened, is_traced
from jaxopf.errors import InputError
from jaxopf.grid.loads import LOAD
from jaxopf.model import batch, controls, simulation
from jaxopf.model.batch import Candidates, Evaluation, Loaded, ScoredCandidates
from jaxopf.model.model import Model
from jaxopf.model.simulation import Simulation, SimulationModel
from jaxopf.runtime.arrays import Tensor
from jaxopf.runtime.hardware import Hardware, Workload, select
from jaxopf.study.definition import Study
from jaxopf.study.solved.limit_names import LimitSides

if TYPE_CHECKING:
    import pandas as pd

#: Candidates times flows times buses, at which loads or a simulation take about 20 GB.
MAX_LOADED_BUSES, MAX_SIMULATED_BUSES = 1_000_000_000, 100_000_000
_PROGRAMS = Programs(batch.anchors, batch.score_near, batch.smooth_score, block=1024)
#: A small block, as all of its states are written even if few are real.
_SIMULATION = Programs(
    simulation.anchors, simulation.simulate_near, simulation.smooth_simulation, block=256
)


class Problem:
    """An optimal power flow problem, from `jaxopf.load`.

    Controls are in p.u. and in this order: P of each running generator but the slack, voltage of
    each generator bus, tap ratios, compensators, placed devices, open switches, P and Q of storage,
    outputs of placed generators and shunts, placed storage. With periods, a kind that is set in
    each has them one after another; `names` tells each control's place.
    """

    def __init__(self, study: Study, device: str | Hardware = "auto") -> None:
        self._study, self._device = study, device

    @property
    def name(self) -> str:
        return self._study.name

    @property
    def objective(self) -> str:
        """The weighted sum that is minimised, as text."""
        return str(self._study.spec.objective)

    @property
    def lower(self) -> np.ndarray:
        return np.array(self._study.model.controls.lower)

    @property
    def upper(self) -> np.ndarray:
        return np.array(self._study.model.controls.upper)

    @cached_property
    def names(self) -> list[str]:
        return list(self._study.structure.names(self._study.grid))

    def __repr__(self) -> str:
        size = f"{len(self._study.grid.bus)} buses, {len(self.names)} controls"
        return f"<Problem {self.name}: minimise {self.objective}; {size}>"

    @property
    def pd_mw(self) -> np.ndarray:
        """The study's own loads at 1 p.u.: [bus rows], or [periods, bus rows]."""
        return self._loads()[..., 0]

    @property
    def qd_mvar(self) -> np.ndarray:
        return self._loads()[..., 1]

    @property
    def limits(self) -> "pd.DataFrame":
        """A row for each finite side of a limit, as in the `excess` of `simulate`."""
        import pandas as pd

        return pd.DataFrame(self._limit_columns, copy=True)

    def evaluate(
        self, x: ArrayLike, pd_mw: ArrayLike | None = None, qd_mvar: ArrayLike | None = None
    ) -> Evaluation:
        """Run a power flow for each candidate in x, shaped [..., controls], and score it.

        Loads are [..., bus rows], or [..., periods, bus rows], and broadcast with the batch of x.
        One that is left out is the study's own. Works under `jit`, `vmap` and `grad`. Called
        directly, it uses every core or GPU.

        >>> import jaxopf
        >>> problem = jaxopf.load("ieee30")
        >>> bool(problem.evaluate((problem.lower + problem.upper) / 2).converged)
        True
        """
        if pd_mw is None and qd_mvar is None:
            return self._solver(*self._rows(x)).scores
        return self._solver(*self._candidates(x, pd_mw, qd_mvar, MAX_LOADED_BUSES)).scores

    def simulate(
        self, x: ArrayLike, pd_mw: ArrayLike | None = None, qd_mvar: ArrayLike | None = None
    ) -> Simulation:
        """Run the power flows of `evaluate`, and return each limit's excess and the state."""
        return self._simulator(*self._candidates(x, pd_mw, qd_mvar, MAX_SIMULATED_BUSES))

    def repair(self, x: ArrayLike) -> Array:
        """Move candidates into their ranges, onto steps and valid sites, and out of zones.

        Over periods it also keeps ramps and stored energy, where the controls alone decide them.
        With `hold_q_limits` they then take the voltages that they reach, in range or not.
        """
        rows, shape = self._rows(x)
        if not is_traced(rows) and self._solver.is_pinned:
            rows = jax.device_put(rows, select(self._device).devices[0])
        rows = jax.jit(controls.repair)(self._study.model.controls, rows)
        if not self._study.model.q_limited:
            return rows.reshape(*shape, len(self.names))
        return jnp.asarray(self._solver(self._rows(rows)[0], shape).x)

    def _loads(self) -> np.ndarray:
        grid, timeline = self._study.grid, self._study.timeline
        return np.array(timeline.loads(grid) if timeline else grid.bus[:, LOAD])

    @cached_property
    def _input_rows(self) -> dict[str, InputShape]:
        buses, periods = len(self._study.grid.bus), self._study.structure.n_periods
        loads = InputShape((buses,), f"the {buses} rows of the bus table")
        if periods:
            loads = InputShape((periods, buses), f"the {periods} periods and {loads.contents}")
        x = InputShape((len(self.names),), f"the {len(self.names)} controls of {self.name}")
        return {"x": x, "pd_mw": loads, "qd_mvar": loads}

    def _rows(self, x: ArrayLike) -> tuple[Tensor, tuple[int, ...]]:
        array = checked("x", x, self._input_rows["x"], self._device)
        return array.reshape(-1, len(self.names)), array.shape[:-1]

    def _candidates(
        self, x: ArrayLike, pd_mw: ArrayLike | None, qd_mvar: ArrayLike | None, most_buses: int
    ) -> tuple[Candidates, tuple[int, ...]]:
        """Return a flat batch, and the shape that it had."""
        rows = self._input_rows
        arrays = {
            name: checked(name, values, rows[name], self._device)
            for name, values in zip(rows, (x, pd_mw, qd_mvar), strict=True)
            if values is not None or name == "x"
        }
        count = math.prod(shape := batch_shape(arrays, rows))
        if (size := count * self._study.model.network.work) > most_buses and not is_traced(arrays):
            raise InputError(
                f"{count:,} candidates have {size:,} buses in all their flows, which is over the "
                f"limit of {most_buses:,}. Split the batch."
            )
        flat = flattened(arrays, rows, shape)
        return Loaded._make(map(flat.get, Loaded._fields)), shape

    @cached_property
    def _solver(self) -> BatchSolver[ScoredCandidates]:
        return evaluator(self._study.model, self._device)

    @cached_property
    def _simulator(self) -> BatchSolver[Simulation]:
        whole = SimulationModel(self._study.model, LimitSides(self._study).for_device())
        return BatchSolver(whole, _SIMULATION, self._device)

    @cached_property
    def _limit_columns(self) -> dict[str, np.ndarray]:
        columns = (sides := LimitSides(self._study)).columns(np.arange(len(sides)))
        # With no unit, as `excess` is in p.u.
        return {key: values for key, values in columns.items() if key != "unit"}

    def __getstate__(self) -> dict[str, object]:
        """Pickle the study and the choice of device, and nothing that lies on a device."""
        return {"_study": self._study, "_device": self._device}


def evaluator(model: Model, device: str | Hardware) -> BatchSolver[ScoredCandidates]:
    return BatchSolver(model, _PROGRAMS, device)


def simulate_loaded(problem: Problem, batch: Loaded) -> Simulation:
    """Run `simulate` on a flat batch that needs no checking, and may have injections too."""
    return problem._simulator(batch, (len(batch.x),))


def study_of(problem: Problem) -> Study:
    """Return a problem's study. It is no member, so that a Study stays out of the public API."""
    return problem._study


def device_of(problem: Problem) -> str | Hardware:
    return problem._device


def hardware_for(problem: Problem, work: Workload | None = None) -> Hardware:
    """Choose a job's hardware. With no workload it is brief, and `auto` takes the CPU."""
    return select(problem._device, work or Workload())
