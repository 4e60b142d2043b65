"""Loops over single rows, which XLA's CPU backend compiles into one kernel.

Its runtime spends about as long launching an operation as multiplying a few 4x4 blocks, so a sparse
factorisation as gathers and scatters is mostly launches. XLA makes one kernel of a loop that is
small enough, and marks it with these attributes; we ask for that outright. An XLA that ignores them
gives the same numbers, more slowly. The body may hold no scatter, sum or matrix product, and so
must not be put under `vmap`.

XLA aborts the process if such a kernel, once simplified, has an argument that it never reads.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxopf.runtime.arrays import Tensor

Arguments = ParamSpec("Arguments")
Tree = TypeVar("Tree")
Each = TypeVar("Each")


def call_as_kernel(function: Callable[..., Tree], *arguments: object) -> Tree:
    """Call a function as one CPU kernel. It must be sure to read all of its arguments."""
    # XLA would copy a constant into the kernel, and leave its argument unread. Under a user's
    # `jit` the whole grid is constant.
    results = jax.jit(function)(*lax.optimization_barrier(arguments))
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def one_kernel(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """Make a function run as one CPU kernel, which is sure to read each of its traced inputs."""

    @wraps(function)
    def marked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Tree:
        traced, shapes = jax.make_jaxpr(
            lambda: function(*arguments, **keywords), return_shape=True
        )()
        inputs = {
            k: value
            for k, value in enumerate(traced.consts)
            if isinstance(value, jax.core.Tracer) and value.size
        }

        def kernel(inputs: dict[int, Array]) -> tuple[list[Array], list[Array]]:
            known = [
                inputs.get(k, value if np.size(value) else np.zeros(value.shape, value.dtype))
                for k, value in enumerate(traced.consts)
            ]
            touched = [value[(0,) * value.ndim].astype(float) for value in inputs.values()]
            return jax.core.eval_jaxpr(traced.jaxpr, known), [sum(touched, jnp.zeros(()))]

        results = call_as_kernel(kernel, inputs)
        # JAX would prune the results that go unused, but not those of a loop, which XLA removes.
        kept, _ = lax.while_loop(lambda _: False, partial(jax.tree.map, jnp.zeros_like), results)
        return cast(Tree, jax.tree.unflatten(jax.tree.structure(shapes), kept))

    return marked


def row(values: Tensor, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def with_row(values: Array, index: Array, new: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, new, index, 0, allow_negative_indices=False)


def each(count: int | Array, body: Callable[[Array, Tree], Tree], first: Tree) -> Tree:
    """Run body(index, state) for each index under `count`: a `fori_loop` with an int32 index."""
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), body, first)


def stacked_and_summed(
    function: Callable[[Array], tuple[Each, Tree]], most: int, count: int | Array
) -> tuple[Each, Tree]:
    """For each index under `count`, stack the first result and add up the second.

    The stacks have `most` rows, of which the spare ones are zeros.
    """
    traced = jax.jit(function, inline=True)  # so that it is traced once

    def one(index: Array, so_far: tuple[Each, Tree]) -> tuple[Each, Tree]:
        rows, terms = traced(index)
        stacks = jax.tree.map(lambda stack, part: with_row(stack, index, part), so_far[0], rows)
        return stacks, jax.tree.map(jnp.add, so_far[1], terms)

    rows, terms = jax.eval_shape(traced, jnp.int32(0))
    stacks = jax.tree.map(lambda part: jnp.zeros((most, *part.shape), part.dtype), rows)
    return each(count, one, (stacks, jax.tree.map(jnp.zeros_like, terms)))


def once_if(is_wanted: Array, change: Callable[[Tree], Tree], values: Tree) -> Tree:
    """Apply a change to the values if it is wanted.

    This is a loop of at most one trip, as a conditional would copy the values that it leaves alone.
    """

    def trip(state: tuple[Tree, Array]) -> tuple[Tree, Array]:
        return change(state[0]), jnp.bool_(False)

    return lax.while_loop(lambda state: state[1], trip, (values, is_wanted))[0]


def plus_row(values: Array, index: Array, term: Array) -> Array:
    """Add a term to one row, in place.

    XLA adds in place only if it reads and writes a slice of the same shape.
    """
    old = lax.dynamic_slice_in_dim(values, index, 1, allow_negative_indices=False)
    new = old + term[None]
    return lax.dynamic_update_slice_in_dim(values, new, index, 0, allow_negative_indices=False)


def accumulate(
    count: int | Array, find: Callable[[Array, Array], tuple[Array, Array]], values: Array
) -> Array:
    """Add terms in turn, each of which `find(turn, values)` makes from the values so far.

    A term is added one turn late. Otherwise XLA would first copy each row that it is made from.
    """

    def turn(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values = plus_row(*state)
        return values, *find(k, values)

    return plus_row(*each(count, turn, (values, jnp.int32(0), jnp.zeros_like(values[0]))))
