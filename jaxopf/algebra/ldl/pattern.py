"""Where a grid's branches lie among the blocks, and the plan that factorises them."""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.algebra.elimination import eliminate
from jaxopf.algebra.ldl.blocks import product
from jaxopf.algebra.ldl.serial import Serial, add_products
from jaxopf.algebra.ldl.stepped import Stepped
from jaxopf.algebra.phasor import add_at, take
from jaxopf.runtime.arrays import Tensor


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pattern:
    n_blocks: int = field(metadata={"static": True})
    plan: Serial | Stepped
    #: [branches, 4]: its two buses, the block that joins them, and what that block holds:
    #: 1 for A[from, to], -1 for its transpose, and 0 for their sum, if the buses are one.
    links: Tensor

    def of_branches(self, rows: Tensor) -> "Pattern":
        return replace(self, links=take(self.links, rows))

    def add(self, matrix: Array, at_from: Array, at_to: Array, from_to: Array) -> Array:
        """Add each branch's blocks to the matrix: one at each end, and the one that joins them."""
        start, end, block, sense = (self.links[:, k] for k in range(4))
        sense = sense[:, None, None]
        joining = jnp.where(sense >= 0, from_to, 0.0) + jnp.where(sense <= 0, from_to.mT, 0.0)
        return add_at(add_at(add_at(matrix, start, at_from), end, at_to), block, joining)

    def products(self, blocks: Array, source: Array, taken: Tensor) -> Array:
        """Return blocks @ source[taken], with a last axis over right-hand sides."""
        if not self._takes_a_loop(source):
            return product(blocks, take(source, taken))
        nothing = jnp.zeros((*blocks.shape[:2], source.shape[-1]))
        return add_products(
            nothing, jnp.arange(len(blocks), dtype=jnp.int32), blocks, source, taken
        )

    def add_products(
        self, values: Array, rows: Tensor, blocks: Array, source: Array, taken: Tensor
    ) -> Array:
        """Add blocks @ source[taken] to rows of the values, which may repeat."""
        if not self._takes_a_loop(source):
            return add_at(values, rows, self.products(blocks, source, taken))
        return add_products(values, rows, blocks, source, taken)

    def _takes_a_loop(self, source: Array) -> bool:
        """Tell whether to take the products one at a time.

        With many right-hand sides a CPU would store all that it gathers, and scatter slowly.
        """
        return isinstance(self.plan, Serial) and source.shape[-1] > 1


def pattern(size: int, starts: Tensor, ends: Tensor, wide: bool) -> Pattern:
    """Plan the L D L' of a grid whose branches join these buses, for a GPU if `wide`."""
    return _cached(size, np.array([starts, ends], np.int32).tobytes(), wide)


@lru_cache(maxsize=8)
def _cached(size: int, buses: bytes, wide: bool) -> Pattern:
    starts, ends = np.frombuffer(buses, np.int32).reshape(2, -1)
    order = eliminate(size, starts, ends)
    sense = np.sign(order.rank[starts] - order.rank[ends])
    links = np.c_[starts, ends, order.lower_block(starts, ends), sense].astype(np.int32)
    kind = Serial if len(order.pivot) and not wide else Stepped
    return Pattern(size + 1 + len(order.pivot), kind.plan(order), links)
