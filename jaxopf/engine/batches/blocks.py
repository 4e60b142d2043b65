"""Share a batch out in blocks of few shapes, so that a new size seldom compiles."""

from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.model.tiling import FEW_CANDIDATES, LEAST_TILE, batch_size
from jaxopf.runtime.arrays import Tensor, aligned
from jaxopf.runtime.hardware import Hardware, Lane

_LEAST_GPU_BLOCK = 64
#: Up to this size a GPU's launches cost more than its padding, so a block is a power of two. Past
#: it, each doubling has so many sizes.
_SMALL_GPU_BLOCK, _SIZES_PER_DOUBLING = 4096, 8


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
    """Join the rows, and sum the two counts, of `solve(device, block, real rows)`."""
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
        found = hardware.spread(lambda lane, start: solve_block(lane.device, start), starts)
        blocks = jax.device_put([rows for rows, *_ in found], hardware.devices[0])
        whole = blocks[0] if count == size else _joined(blocks, count)
        return whole, sum(each[1] for each in found), sum(each[2] for each in found)
    if count <= size:
        return solve_block(hardware.devices[0], 0)
    answer: dict[str, Rows] = {}

    def copy_block(lane: Lane, start: int) -> tuple[int, int]:
        """Each core writes into the answer, so that no second copy of it is held."""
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
