"""A pytree as one buffer for each dtype, as a CPU call spends microseconds on each argument."""

import math
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxopf.runtime.arrays import Tensor
from jaxopf.runtime.tight_loop import call_as_kernel


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A pytree in flat buffers. `compiler.compiled` unpacks it before its function sees it."""

    buffers: dict[str, Tensor]
    tree: PyTreeDef = field(metadata={"static": True})
    #: Each leaf's dtype and shape.
    leaves: tuple[tuple[str, tuple[int, ...]], ...] = field(metadata={"static": True})

    @staticmethod
    def of(values: object) -> "Packed":
        leaves, tree = jax.tree.flatten(values)
        arrays = list(map(np.asarray, leaves))
        buffers: dict[str, Tensor] = {
            kind.name: np.concatenate([array.ravel() for array in arrays if array.dtype == kind])
            for kind in {array.dtype for array in arrays if array.size}
        }
        return Packed(buffers, tree, tuple((array.dtype.name, array.shape) for array in arrays))

    def unpacked(self) -> object:
        """Rebuild the pytree.

        One kernel for each buffer compiles and runs faster than a slice for each leaf.
        """
        parts = {}
        for name, buffer in self.buffers.items():
            shapes = [shape for kind, shape in self.leaves if kind == name and 0 not in shape]

            def cut(buffer: Tensor, shapes: list[tuple[int, ...]] = shapes) -> list[Tensor]:
                spans = pairwise(accumulate(map(math.prod, shapes), initial=0))
                return [buffer[a:b].reshape(s) for (a, b), s in zip(spans, shapes, strict=True)]

            parts[name] = iter(call_as_kernel(cut, buffer) if len(shapes) > 1 else cut(buffer))
        leaves = [
            next(parts[kind]) if 0 not in shape else np.zeros(shape, kind)
            for kind, shape in self.leaves
        ]
        return jax.tree.unflatten(self.tree, leaves)
