"""A model that stays on its devices between calls, with its programs and its anchor."""

import copy
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopf.engine.batches.blocks import Rows, in_blocks
from jaxopf.flow.tiles import Effort
from jaxopf.model.tiling import CENTRE_SAMPLE, FEW_CANDIDATES, Tiling, batch_size
from jaxopf.runtime import compiler
from jaxopf.runtime.arrays import Tensor
from jaxopf.runtime.hardware import Hardware
from jaxopf.runtime.packing import Packed

#: An anchor serves for so many steps of a tile, which is about twenty times what a new one costs.
#: The worse it fits, the sooner that is. A step of one candidate counts as an eighth.
_ANCHOR_STEPS = 200
#: A batch this large takes an anchor of its own.
_OWN_ANCHOR_CANDIDATES = 1024
#: After so many answers of one shape, a program that hands them over has repaid its compile.
_FREQUENT_CALLS = 32


class Programs(NamedTuple, Generic[Rows]):
    """Each also takes a `tiling`."""

    #: Of the model and a sample of the batch.
    anchor: Callable[..., object]
    #: Of the model, an anchor, a block of the batch, and how many of that are real.
    solve: Callable[..., tuple[Rows, Effort]]
    #: Of the model and a sample. It gives a function that can be differentiated: of a tile of the
    #: batch and of what is `kept` of its answer, to its rows with the batch last.
    smooth: Callable[..., Callable[..., Rows]]
    #: How many candidates times periods a core takes in a call. All but small batches share that.
    block: int
    #: The part of an answer that spares its derivatives a second solve. This takes no `tiling`.
    kept: Callable[[Rows], object] = lambda _: None


class _Placed(NamedTuple):
    """A pytree, and its leaves on each device."""

    whole: object
    leaves: dict[jax.Device, list[jax.Array]]


class _Kept(NamedTuple):
    """Threads replace this whole, and any version of it gives right answers."""

    anchor: _Placed
    steps_left: float


class Resident(Generic[Rows]):
    def __init__(
        self,
        model: object,
        programs: Programs[Rows],
        hardware: Hardware,
        tiling: Tiling,
        home: jax.Device | None,
        periods: int,
    ) -> None:
        """Answers are left on `home`, or with None where JAX puts any new array."""
        self._programs, self._hardware, self._tiling, self._home = programs, hardware, tiling, home
        self._is_at_home = home is not None or jax.devices()[0] == hardware.devices[0]
        self._model, self._periods = self._placed(model), periods
        self._compiled: dict[tuple[object, ...], Callable[..., Any]] = {}
        self._kept: _Kept | None = None
        self._answers: Counter[tuple[int, ...]] = Counter()

    def afresh(self) -> "Resident[Rows]":
        """Share the programs but not the anchor, so that a series of calls repeats exactly."""
        twin = copy.copy(self)
        twin._kept = None
        return twin

    def __call__(self, batch: object, shape: tuple[int, ...]) -> Rows:
        """Solve a pytree of arrays, and give its first axis this shape in the answer.

        A batch that is on a GPU stays there, as the way to the host takes longer than its flows.
        """
        if not self._hardware.wide:
            batch = np.asarray(batch) if isinstance(batch, Tensor) else jax.device_get(batch)
        if batch_size(batch) == 1 and self._is_at_home and not self._hardware.wide:
            return self.solve(batch, lone=shape)
        rows = self.solve(batch)
        if len(shape) != 1:
            rows = jax.tree.map(lambda part: part.reshape(shape + part.shape[1:]), rows)
        if batch_size(batch) < _OWN_ANCHOR_CANDIDATES and not self._hardware.wide:
            self._answers[shape] += 1
            if self._answers[shape] > _FREQUENT_CALLS:
                return _handing_over(self._home)(rows)
        return jax.device_put(rows, self._home)

    def solve(self, batch: object, lone: tuple[int, ...] | None = None) -> Rows:
        """A CPU answers in NumPy arrays, but for a `lone` candidate. A GPU's answer stays on it."""
        count, kept = batch_size(batch), self._kept
        if kept is None or kept.steps_left <= 0 or count >= _OWN_ANCHOR_CANDIDATES:
            kept = fresh = self._anchored(batch)
        else:
            fresh = None
        rows, steps, rescues = self._solve_near(kept.anchor, batch, lone)
        # Only the batch's own centre may decide that a candidate has no solution.
        if rescues and not fresh and not np.asarray(rows.converged).all():
            kept = self._anchored(batch)
            rows, steps, rescues = self._solve_near(kept.anchor, batch, lone)
        spent = steps / self._periods / (FEW_CANDIDATES if count <= FEW_CANDIDATES else 1)
        self._kept = _Kept(kept.anchor, 0 if rescues else kept.steps_left - spent)
        return rows

    def _placed(self, values: object) -> _Placed:
        whole = values if self._hardware.wide else Packed.of(values)
        leaves, devices = jax.tree.leaves(whole), set(self._hardware.devices)
        with jax.ensure_compile_time_eval():  # a user's `jit` may call with a constant batch
            return _Placed(whole, {device: jax.device_put(leaves, device) for device in devices})

    def _program(
        self,
        function: Callable[..., object],
        device: jax.Device,
        variant: object,
        tiling: Tiling,
        *arguments: object,
    ) -> Callable[..., Any]:
        """`compiler.compiled` looks at every shape, which takes longer than a small batch."""
        key = function, device, variant, tiling
        if key not in self._compiled:
            everything, static = (self._model.whole, *arguments), {"tiling": tiling}
            self._compiled[key] = compiler.compiled(
                function, device, everything, static, compiler.Stacking.NONE
            )
        return self._compiled[key]

    def _anchored(self, batch: object) -> _Kept:
        chosen = np.arange(CENTRE_SAMPLE) * batch_size(batch) // CENTRE_SAMPLE
        sample, device = jax.tree.map(lambda part: part[chosen], batch), self._hardware.devices[0]
        sample = jax.device_get(sample)
        leaves, tree = jax.tree.flatten(sample)
        program = self._program(self._programs.anchor, device, tree, self._tiling, sample)
        return _Kept(self._placed(program(*self._model.leaves[device], *leaves)), _ANCHOR_STEPS)

    def _solve_near(
        self, anchor: _Placed, batch: object, lone: tuple[int, ...] | None
    ) -> tuple[Rows, int, int]:
        tiling = self._tiling if lone is None else self._tiling._replace(lone=lone)

        def solve(device: jax.Device, block: object, count: int | None) -> tuple[Rows, int, int]:
            arguments = block, None if count is None else np.int32(count)
            leaves, tree = jax.tree.flatten(arguments)
            variant = tree, len(leaves[0])
            program = self._program(
                self._programs.solve, device, variant, tiling, anchor.whole, *arguments
            )
            rows, effort = program(*self._model.leaves[device], *anchor.leaves[device], *leaves)
            return rows, *np.asarray(effort).tolist()

        if lone is not None:
            return solve(self._hardware.devices[0], batch, None)
        block = tiling.tile * max(1, self._programs.block // self._periods // tiling.tile)
        return in_blocks(solve, batch, self._hardware, tiling.tile, block)


@cache
def _handing_over(device: jax.Device | None) -> Callable[[Rows], Rows]:
    """`device_put` takes several times as long."""
    sharding = device and compiler.sharding_on(device)
    return jax.jit(lambda rows: jax.tree.map(jnp.copy, rows), out_shardings=sharding)
