"""Loops over single rows, which XLA's CPU backend compiles into one kernel.

Its runtime spends about as long launching an operation as multiplying a few 4x4 blocks, so a sparse
factorisation as gathers and scatters is mostly launches. XLA makes one kernel of a loop that is
small enough, and marks it with these attributes; we ask for that outright. An XLA that ignores them
gives the same numbers, more slowly. The body may hold no scatter, sum or matrix product, and so
must not be put under `vmap`.
"""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxopf.runtime.arrays import Tensor

Arguments = ParamSpec("Arguments")
Tree = TypeVar("Tree")


def one_kernel(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    @wraps(function)
    def marked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Tree:
        # XLA aborts on an argument that the kernel never reads, and a closure takes in no such one.
        results = jax.jit(lambda: function(*arguments, **keywords))()
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

    return marked


def row(values: Tensor, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def with_row(values: Array, index: Array, new: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, new, index, 0, allow_negative_indices=False)
