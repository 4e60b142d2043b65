"""The Problem that users hold."""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxopf.errors import InputError
from jaxopf.model import batch, controls
from jaxopf.model.batch import Evaluation, Tiling
from jaxopf.runtime.arrays import Tensor
from jaxopf.runtime.hardware import Hardware, Lane, select
from jaxopf.study.definition import Study

#: Tiles in the block of candidates that a core takes at once.
_TILES_PER_BLOCK = 16


class Problem:
    """An optimal power flow problem, from `jaxopf.load`.

    Controls are in p.u. and in this order: P of each running generator but the slack, voltage of
    each generator bus, tap ratios, compensators.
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
        rows, shape = self._rows(x)
        hardware = select(self._device)
        tiling = self._study.tiling(hardware)
        if not len(rows):
            scores = batch.blank(self._study.model, 0)
        elif isinstance(rows, jax.core.Tracer):
            scores = batch.score_traced(self._study.model, rows, tiling)
        else:
            scores = self._score_in_blocks(np.asarray(rows), hardware, tiling)
            return jax.device_put(jax.tree.map(lambda a: a.reshape(shape), scores))
        return jax.tree.map(lambda a: a.reshape(shape), scores)

    def repair(self, x: ArrayLike) -> Array:
        """Move candidates into their ranges, onto their steps and out of prohibited zones."""
        rows, shape = self._rows(x)
        return jax.jit(controls.repair)(self._study.model.controls, rows).reshape(*shape, -1)

    def _rows(self, x: ArrayLike) -> tuple[Tensor, tuple[int, ...]]:
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x))
        try:
            array = jnp.asarray(x, float) if is_traced else np.asarray(x, float)
        except (TypeError, ValueError):
            raise InputError("x must be an array of numbers, shaped [..., controls].") from None
        if array.shape[-1:] != (len(self.names),):
            raise InputError(
                f"x has shape {array.shape}, but its last axis must hold the {len(self.names)} "
                f"controls of {self.name}."
            )
        return array.reshape(-1, len(self.names)), array.shape[:-1]

    def _score_in_blocks(self, x: np.ndarray, hardware: Hardware, tiling: Tiling) -> Evaluation:
        """Blocks have few shapes, so a new batch size seldom compiles, and memory stays flat."""
        if len(x) <= batch.FEW_CANDIDATES:
            capacity = 1 if len(x) == 1 else batch.FEW_CANDIDATES
        elif hardware.wide:
            capacity = min(tiling.tile, 1 << (-(-len(x) // len(hardware.devices)) - 1).bit_length())
        else:
            capacity = tiling.tile * _TILES_PER_BLOCK
        share = -(-len(x) // (len(hardware.devices) * tiling.tile)) * tiling.tile
        size = min(capacity, share)

        def score_block(lane: Lane, start: int) -> Evaluation:
            block = x[start : start + size]
            count = len(block)
            if count < capacity:
                block = np.pad(block, [(0, capacity - count), (0, 0)], mode="edge")
            scores = lane.call(
                batch.score, self._study.model, block, np.int32(count), tiling=tiling
            )
            return jax.tree.map(lambda a: np.asarray(a)[:count], scores)

        blocks = hardware.spread(score_block, range(0, len(x), size))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)


def study_of(problem: Problem) -> Study:
    """A function and not a member, so that a Study stays out of the public surface."""
    return problem._study


def device_of(problem: Problem) -> str | Hardware:
    return problem._device
