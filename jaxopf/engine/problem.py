"""The Problem that users hold."""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxopf.engine.batches.resident import Programs
from jaxopf.engine.batches.solver import BatchSolver, is_traced
from jaxopf.errors import InputError
from jaxopf.model import batch, controls
from jaxopf.model.batch import Evaluation, Reached
from jaxopf.model.model import Model
from jaxopf.runtime.arrays import Tensor
from jaxopf.runtime.hardware import Hardware, Workload, select
from jaxopf.study.definition import Study

_PROGRAMS = Programs(batch.anchors, batch.score_near, batch.smooth_score, block=1024)


class Problem:
    """An optimal power flow problem, from `jaxopf.load`.

    Controls are in p.u. and in this order: P of each running generator but the slack, voltage of
    each generator bus, tap ratios, compensators, placed devices, open switches. With periods, a
    kind that is set in each has them one after another; `names` tells each control's place.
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

    def evaluate(self, x: ArrayLike) -> Evaluation:
        """Run a power flow for each candidate in x, shaped [..., controls], and score it.

        Works under `jit`, `vmap` and `grad`. Called directly, it uses every core or GPU.

        >>> import jaxopf
        >>> problem = jaxopf.load("ieee30")
        >>> bool(problem.evaluate((problem.lower + problem.upper) / 2).converged)
        True
        """
        return self._solver(*self._rows(x)).scores

    def repair(self, x: ArrayLike) -> Array:
        """Move candidates into their ranges, onto steps and valid sites, and out of zones.

        Over periods it also keeps ramps and stored energy, where the controls alone decide them.
        With `hold_q_limits` they then take the voltages that they reach, in range or not.
        """
        rows, shape = self._rows(x)
        if not is_traced(rows) and self._solver.is_pinned:
            rows = jax.device_put(rows, select(self._device).devices[0])
        rows = jax.jit(controls.repair)(self._study.model.controls, rows)
        if not self._study.model.holds_q:
            return rows.reshape(*shape, len(self.names))
        return jnp.asarray(self._solver(self._rows(rows)[0], shape).x)

    def _rows(self, x: ArrayLike) -> tuple[Tensor, tuple[int, ...]]:
        try:
            array = jnp.asarray(x, float) if self._solver.keeps_in_jax(x) else np.asarray(x, float)
        except (TypeError, ValueError):
            raise InputError("x must be an array of numbers, shaped [..., controls].") from None
        if array.shape[-1:] != (len(self.names),):
            raise InputError(
                f"x has shape {array.shape}, but its last axis must hold the {len(self.names)} "
                f"controls of {self.name}."
            )
        return array.reshape(-1, len(self.names)), array.shape[:-1]

    @cached_property
    def _solver(self) -> BatchSolver[Reached]:
        return evaluator(self._study.model, self._device)

    def __getstate__(self) -> dict[str, object]:
        """What lies on a device stays behind."""
        return {"_study": self._study, "_device": self._device}


def evaluator(model: Model, device: str | Hardware) -> BatchSolver[Reached]:
    return BatchSolver(model, _PROGRAMS, device)


def study_of(problem: Problem) -> Study:
    """A function and not a member, so that a Study stays out of the public surface."""
    return problem._study


def device_of(problem: Problem) -> str | Hardware:
    return problem._device


def hardware_for(problem: Problem, work: Workload | None = None) -> Hardware:
    """Choose for a job. With no workload it is a brief one, which `auto` leaves on the CPU."""
    return select(problem._device, work or Workload())
