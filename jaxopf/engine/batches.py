"""Solve a batch in a direct call, as of `evaluate` and `power_flows`, with little overhead.

The arrays are checked and flattened, cut into blocks, and solved by a model that stays on its
devices. The anchor is the chord method's factorised Jacobian, which calls share.
"""

import copy
import math
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.errors import InputError
from jaxopf.flow.tiles import Effort
from jaxopf.model.tiling import CENTRE_SAMPLE, FEW_CANDIDATES, LEAST_TILE, Tiling, batch_size
from jaxopf.runtime import compiler
from jaxopf.runtime.arrays import Tensor, aligned
from jaxopf.runtime.hardware import Hardware, Lane
from jaxopf.runtime.packing import Packed

_LEAST_GPU_BLOCK = 64
#: Up to this size a GPU's launches cost more than its padding, so a block is a power of two. Past
#: it, each doubling has so many sizes.
_SMALL_GPU_BLOCK, _SIZES_PER_DOUBLING = 4096, 8
#: An anchor serves for so many steps of a tile, which is about twenty times what a new one costs.
#: The worse it fits, the sooner that is. A step of one candidate counts as an eighth.
_ANCHOR_STEPS = 200
#: A batch this large takes an anchor of its own.
_OWN_ANCHOR_CANDIDATES = 1024
#: After so many answers of one shape, a program that hands them over has repaid its compile.
_FREQUENT_CALLS = 32


# Check the arrays of a call, and broadcast them to one flat batch.


class InputShape(NamedTuple):
    """The shape of one candidate's part of an input, and what that holds, for a message."""

    shape: tuple[int, ...]
    contents: str


def is_traced(tree: object) -> bool:
    if isinstance(tree, np.ndarray):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def checked(name: str, values: object, row: InputShape, device: str | Hardware) -> Tensor:
    """Return an array of floats. One that is traced or on a GPU stays in JAX."""
    stays = not isinstance(values, np.ndarray) and (is_traced(values) or _is_on_gpu(values, device))
    try:
        array = jnp.asarray(values, float) if stays else np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, with {row.contents} last.") from None
    if row.shape and array.shape[-len(row.shape) :] != row.shape:
        last = "last axis" if len(row.shape) == 1 else "last two axes"
        raise InputError(
            f"{name} has shape {array.shape}, but its {last} must hold {row.contents}."
        )
    return array


def _is_on_gpu(values: object, device: str | Hardware) -> bool:
    if not isinstance(values, jax.Array):
        return False
    if isinstance(device, Hardware):
        return device.wide
    return any(location.platform != "cpu" for location in values.devices())


def batch_shape(arrays: Mapping[str, Tensor], rows: Mapping[str, InputShape]) -> tuple[int, ...]:
    """Return the shape that the leading axes of checked arrays broadcast to."""
    batches = {name: a.shape[: a.ndim - len(rows[name].shape)] for name, a in arrays.items()}
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        sizes = ", ".join(f"{name} {size}" for name, size in batches.items() if size)
        raise InputError(f"The batches do not fit each other: {sizes}.") from None


def flattened(
    arrays: Mapping[str, Tensor], rows: Mapping[str, InputShape], shape: tuple[int, ...]
) -> dict[str, Tensor]:
    """Broadcast checked arrays to a batch, and make that one axis."""
    library = np if all(isinstance(a, np.ndarray) for a in arrays.values()) else jnp
    return {
        name: library.broadcast_to(array, shape + rows[name].shape).reshape(
            math.prod(shape), *rows[name].shape
        )
        for name, array in arrays.items()
    }


# Share a batch out in blocks of few shapes, so that a new size seldom compiles.


class Solved(Protocol):
    @property
    def converged(self) -> Array: ...


Rows = TypeVar("Rows", bound=Solved)


def in_blocks(
    solve: Callable[[jax.Device, object, int], tuple[Rows, int, int]],
    batch: object,
    hardware: Hardware,
    tile: int,
    core_block: int,
) -> tuple[Rows, int, int]:
    """Solve a batch in blocks over all devices, by `solve(device, block, real rows)`.

    Return the joined rows, and the total counts of chord steps and of rescues.
    """
    count = batch_size(batch)
    share = -(-count // len(hardware.devices))
    if hardware.wide:
        capacity = size = gpu_block(share, tile)
    else:
        capacity = next((n for n in (FEW_CANDIDATES, LEAST_TILE) if count <= n), core_block)
        size = min(capacity, share + -share % tile)

    def solve_block(device: jax.Device, start: int) -> tuple[Rows, int, int]:
        real = min(size, count - start)
        block = jax.tree.map(lambda part: _block(part, start, real, capacity, device), batch)
        rows, steps, rescues = solve(device, block, real)
        if not hardware.wide:
            rows = jax.tree.map(lambda part: np.asarray(part)[:real], rows)
        return rows, steps, rescues

    starts = range(0, count, size)
    if hardware.wide:
        solved = hardware.spread(lambda lane, start: solve_block(lane.device, start), starts)
        blocks = jax.device_put([rows for rows, *_ in solved], hardware.devices[0])
        whole = blocks[0] if count == size else _joined(blocks, count)
        return whole, sum(counts[1] for counts in solved), sum(counts[2] for counts in solved)
    if count <= size:
        return solve_block(hardware.devices[0], 0)
    answer: dict[str, Rows] = {}

    def copy_block(lane: Lane, start: int) -> tuple[int, int]:
        """Solve a block straight into the answer, so that no second copy of that is made."""
        rows, steps, rescues = solve_block(lane.device, start)
        if not answer:  # of two threads' blanks, the first stays
            blank = jax.tree.map(lambda part: aligned((count, *part.shape[1:]), part.dtype), rows)
            answer.setdefault("rows", blank)
        for whole, part in zip(*map(jax.tree.leaves, (answer["rows"], rows)), strict=True):
            whole[start : start + len(part)] = part
        return steps, rescues

    steps, rescues = np.sum(hardware.spread(copy_block, starts), axis=0).tolist()
    return answer["rows"], steps, rescues


def gpu_block(count: int, tile: int) -> int:
    """Return the size of the fewest equal blocks that hold this many, with little padding."""
    share = max(-(-count // -(-count // tile)), _LEAST_GPU_BLOCK)
    power = 1 << (share - 1).bit_length()
    grain = power if share <= _SMALL_GPU_BLOCK else power // 2 // _SIZES_PER_DOUBLING
    return min(tile, share + -share % grain)


def _block(rows: Tensor, start: int, real: int, capacity: int, device: jax.Device) -> Tensor:
    """Cut some rows out, and pad them. The program reads no row past the real ones."""
    if isinstance(rows, jax.Array):
        is_whole = len(rows) == real == capacity
        return jax.device_put(rows if is_whole else _cut(rows, start, capacity), device)
    block = aligned((capacity, *rows.shape[1:]), rows.dtype)
    block[:real] = rows[start : start + real]
    return block


@partial(jax.jit, static_argnames="capacity")
def _cut(rows: Array, start: int, capacity: int) -> Array:
    return jnp.take(rows, start + jnp.arange(capacity), axis=0, mode="clip")


@partial(jax.jit, static_argnames="count")
def _joined(blocks: list[Rows], count: int) -> Rows:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *blocks)


# Keep a model on its devices between calls.


class Programs(NamedTuple, Generic[Rows]):
    """The compiled steps that solve one kind of batch. Each also takes a `tiling`."""

    #: Takes the model and a sample of the batch, and factorises the Jacobian at its centre.
    anchor: Callable[..., object]
    #: Takes the model, an anchor, a block of the batch, and how many of its rows are real.
    solve: Callable[..., tuple[Rows, Effort]]
    #: Takes the model and a sample. It gives a function that can be differentiated: from a tile of
    #: the batch and what is `kept` of its answer, to its rows with the batch last.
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
    """An anchor, and how many more steps it serves.

    Threads replace this whole, and any version of it gives right answers.
    """

    anchor: _Placed
    steps_left: float


class Resident(Generic[Rows]):
    """A model that stays on its devices between calls, with its programs and its anchor."""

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
        """Solve a flat batch, with a new anchor if the kept one no longer serves.

        A CPU answers in NumPy arrays, but for a `lone` candidate. A GPU's answer stays on it.
        """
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
        """Return a compiled program from a cache of this model's own.

        `compiler.compiled` looks at every shape, which takes longer than a small batch.
        """
        key = function, device, variant, tiling
        if key not in self._compiled:
            everything, static = (self._model.whole, *arguments), {"tiling": tiling}
            self._compiled[key] = compiler.compiled(
                function, device, everything, static, compiler.Stacking.NONE
            )
        return self._compiled[key]

    def _anchored(self, batch: object) -> _Kept:
        """Factorise a new Jacobian at the centre of a sample of the batch."""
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
    """Return a program that copies rows to a device, several times faster than `device_put`."""
    sharding = device and compiler.sharding_on(device)
    return jax.jit(lambda rows: jax.tree.map(jnp.copy, rows), out_shardings=sharding)
