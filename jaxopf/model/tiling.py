"""Take a batch a tile at a time, so that working memory does not grow with it."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.algebra.phasor import take
from jaxopf.runtime.compiler import vector_lanes
from jaxopf.runtime.hardware import Hardware
from jaxopf.runtime.tight_loop import stacked_and_summed

#: A CPU takes up to so many candidates one at a time: a tile would be mostly padding.
FEW_CANDIDATES = 8
#: The centre of a larger batch is that of so many of its candidates.
CENTRE_SAMPLE = 64
#: A CPU's tile stays in a core's cache, and is whole vectors wide. LLVM does not vectorise the
#: loops of one that is narrower than the least.
_CPU_TILE, LEAST_TILE = 64, 32
_MOST_GPU_TILE = 2**16

Batch = TypeVar("Batch")
Rows = TypeVar("Rows")
Totals = TypeVar("Totals")


class Tiling(NamedTuple):
    """How a device takes a batch."""

    #: The most candidates solved together.
    tile: int
    #: Whether the device is a GPU, on which topologies run side by side too.
    wide: bool
    #: For a batch of one candidate, the shape that it is to have in the answer.
    lone: tuple[int, ...] | None = None

    @staticmethod
    def of(hardware: Hardware, candidate_bytes: int) -> "Tiling":
        if hardware.wide:
            return Tiling(hardware.width(candidate_bytes, most=_MOST_GPU_TILE), wide=True)
        return Tiling(_CPU_TILE, wide=False)

    def lanes(self, count: int) -> int:
        """Return the width of equal tiles that take this many with the least padding."""
        share = -(-count // -(-count // self.tile))
        if self.wide:
            return share
        return 1 if count <= FEW_CANDIDATES else max(LEAST_TILE, share + -share % vector_lanes())


def batch_size(batch: object) -> int:
    return len(batch if isinstance(batch, np.ndarray) else jax.tree.leaves(batch)[0])


def in_tiles(
    function: Callable[[Batch], tuple[Rows, Totals]],
    batch: Batch,
    tiling: Tiling,
    count: Array | None = None,
) -> tuple[Rows, Totals]:
    """Join the rows, and sum the totals, that a function gives for tiles of the first `count`.

    The function takes the batch as the first axis, and gives it as the last.
    """
    size = batch_size(batch)
    lanes, last = tiling.lanes(size), (size if count is None else count) - 1

    def tile_at(index: Array | int) -> Batch:
        rows = jnp.minimum(index * lanes + jnp.arange(lanes), last)  # spare lanes repeat the last
        return jax.tree.map(lambda part: take(part, rows), batch)

    if size <= lanes:
        rows, totals = function(batch if size == lanes and count is None else tile_at(0))
        stacks = jax.tree.map(lambda part: part[None], rows)
    else:
        most, used = -(-size // lanes), last // lanes + 1
        stacks, totals = stacked_and_summed(lambda index: function(tile_at(index)), most, used)

    def batch_first(stack: Array) -> Array:
        """Join the tiles, with the batch as the first axis.

        This is outside the loop: inside, XLA would compute in this order, and not by vectors.
        """
        return jnp.moveaxis(stack, -1, 1).reshape(len(stack) * lanes, *stack.shape[1:-1])[:size]

    answer = jax.tree.map(batch_first, stacks)
    if tiling.lone is not None:
        answer = jax.tree.map(lambda part: part.reshape(tiling.lone + part.shape[1:]), answer)
    return answer, totals
