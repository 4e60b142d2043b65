"""Solve a model's batches of power flows, called directly or under JAX's transformations.

Under a transformation, `vmap` joins the batch and derivatives go tile by tile. Each row of an
answer depends on the same row of the inputs alone. So does each row of a tangent, of a gradient,
and of their derivatives in turn. One primitive stands for all of these, since JAX's `custom_vmap`
cannot be transposed. No residual is kept but the inputs and some of the outputs, so memory does not
grow with the batch. The model is no operand, and so can be neither mapped nor differentiated by
mistake.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef

from jaxopf.engine.batches import Programs, Resident, Rows, is_traced
from jaxopf.flow.network import Network
from jaxopf.model.tiling import CENTRE_SAMPLE, Tiling, in_tiles
from jaxopf.runtime import compiler
from jaxopf.runtime.hardware import Hardware, local_gpus, select

#: The memory that sets the tile of a CPU that takes the GPU's form.
_GPU_FORM_BYTES = 2**28


# The primitive, and its rules for each transformation.

Item = TypeVar("Item")
#: From a tile's operands to its results and which of its flows converged, with the batch last.
_TileFunction = Callable[[Sequence[Array]], tuple[list[Array], Array]]


class _Tangent(NamedTuple):
    """A forward-mode derivative (JVP) of a tile's function.

    It takes the operands, and then a tangent for each of those that vary.
    """

    varies: tuple[bool, ...]

    def of(self, function: _TileFunction) -> _TileFunction:
        def tangent(operands: Sequence[Array]) -> tuple[list[Array], Array]:
            primals, tangents = operands[: len(self.varies)], list(operands[len(self.varies) :])
            fixed, varied = _parted(self.varies, primals)
            _, changes, converged = jax.jvp(
                lambda varying: function(_merged(self.varies, fixed, varying)),
                (varied,),
                (tangents,),
                has_aux=True,
            )
            return _cleared(changes, converged), converged

        return tangent


class _Transpose(NamedTuple):
    """The transpose of a tile's linear function, for reverse-mode derivatives (VJP).

    It takes the operands that are not linear, and then a cotangent for each used result.
    """

    is_linear: tuple[bool, ...]
    is_used: tuple[bool, ...]

    def of(self, function: _TileFunction, rows: Sequence[tuple[int, ...]]) -> _TileFunction:
        def transposed(operands: Sequence[Array]) -> tuple[list[Array], Array]:
            count, lanes = self.is_linear.count(False), operands[0].shape[-1]

            def used(linear: list[Array]) -> tuple[list[Array], Array]:
                results, converged = function(_merged(self.is_linear, operands[:count], linear))
                return list(compress(results, self.is_used)), converged

            zeros = [jnp.zeros((*row, lanes)) for row in rows]
            _, back, converged = jax.vjp(used, zeros, has_aux=True)
            return _cleared(back(list(operands[count:]))[0], converged), converged

        return transposed


class _Work(NamedTuple):
    """The static arguments of a program: all that decides it, besides shapes."""

    programs: Programs[Any]
    tiling: Tiling
    #: Of the first operands: the batch, and for a derivative what it keeps of the answer too.
    tree: PyTreeDef
    #: Each derivative that is taken in turn, and the shape of a row of each of its results.
    steps: tuple[tuple[_Tangent | _Transpose, tuple[tuple[int, ...], ...]], ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class _Call:
    """The primitive's parameter: the model, the derivatives taken so far, and the results' form."""

    model: object
    work: _Work
    #: One row of each result, and what the results make up.
    rows: list[jax.ShapeDtypeStruct]
    answer: PyTreeDef

    def then(self, step: _Tangent | _Transpose, rows: Sequence[Any], tree: PyTreeDef) -> "_Call":
        steps = *self.work.steps, (step, tuple(row.shape for row in rows))
        return _Call(self.model, self.work._replace(tree=tree, steps=steps), [*rows], self.answer)

    def __repr__(self) -> str:
        return " of ".join([type(step).__name__ for step, _ in self.work.steps[::-1]] + ["flows"])


def solve_traced(programs: Programs[Rows], model: object, batch: object, tiling: Tiling) -> Rows:
    """Solve a pytree of arrays whose first axis is the batch, which may be traced or empty."""
    leaves, tree = jax.tree.flatten(batch)
    work, count = _Work(programs, tiling, tree), len(leaves[0])
    shapes = [jax.ShapeDtypeStruct((count or 1, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
    outputs, answer = jax.tree.flatten(_computed.eval_shape(work, model, shapes))
    call = _Call(model, work, [_row_of(leaf) for leaf in outputs], answer)
    return cast(Rows, jax.tree.unflatten(answer, _flows.bind(*leaves, call=call)))


@partial(jax.jit, static_argnums=0)
def _computed(work: _Work, model: object, operands: list[Array]) -> object:
    """Solve a batch, or evaluate the derivatives in `work.steps` tile by tile."""
    programs, tiling, tree, steps = work
    given = tree.unflatten(operands[: tree.num_leaves])
    batch = given[0] if steps else given
    sample = jax.tree.map(lambda part: part[:: -(-len(part) // CENTRE_SAMPLE)], batch)
    if not steps:
        near = programs.anchor(model, sample, tiling=tiling)
        return programs.solve(model, near, batch, tiling=tiling)[0]
    smooth = programs.smooth(model, sample, tiling=tiling)

    def function(operands: Sequence[Array]) -> tuple[list[Array], Array]:
        rows = smooth(*tree.unflatten([jnp.moveaxis(part, -1, 0) for part in operands]))
        return [leaf for leaf in jax.tree.leaves(rows) if _is_real(leaf)], rows.converged

    derived: _TileFunction = function
    for step, rows in steps:
        derived = step.of(derived) if isinstance(step, _Tangent) else step.of(derived, rows)

    def of_tile(tile: list[Array]) -> tuple[list[Array], None]:
        return derived([jnp.moveaxis(part, 0, -1) for part in tile])[0], None

    return in_tiles(of_tile, operands, tiling)[0]


def _apply(*operands: Array, call: _Call) -> list[Array]:
    if not len(operands[0]):
        return [jnp.zeros((0, *row.shape), row.dtype) for row in call.rows]
    return jax.tree.leaves(_computed(call.work, call.model, list(operands)))


def _shapes(*operands: Any, call: _Call) -> list[jax.core.ShapedArray]:
    count = operands[0].shape[0]
    return [jax.core.ShapedArray((count, *row.shape), row.dtype) for row in call.rows]


def _batching_rule(
    operands: Sequence[Array], axes: Sequence[int | None], *, call: _Call
) -> tuple[list[Array], list[int]]:
    """Join the mapped axis to the batch. `vmap` itself would put it outermost."""
    size = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    whole = [
        lax.broadcast(part, (size,)) if axis is None else jnp.moveaxis(part, axis, 0)
        for part, axis in zip(operands, axes, strict=True)
    ]
    count = whole[0].shape[1]
    outputs = _flows.bind(
        *(part.reshape(size * count, *part.shape[2:]) for part in whole), call=call
    )
    return [part.reshape(size, count, *part.shape[1:]) for part in outputs], [0] * len(outputs)


def _jvp_rule(
    operands: Sequence[Array], tangents: Sequence[Any], *, call: _Call
) -> tuple[list[Array], list[Any]]:
    """Find the tangents by the same primitive, with one more tangent step."""
    outputs, tree = _flows.bind(*operands, call=call), call.work.tree
    if not call.work.steps:
        kept = lax.stop_gradient(call.work.programs.kept(call.answer.unflatten(outputs)))
        operands, tree = jax.tree.flatten((tree.unflatten(operands), kept))
    varies = [not isinstance(tangent, ad.Zero) and _is_real(tangent) for tangent in tangents]
    step = _Tangent((*varies, *[False] * (len(operands) - len(varies))))
    derived = call.then(step, list(filter(_is_real, call.rows)), tree)
    changes = iter(_flows.bind(*operands, *compress(tangents, varies), call=derived))
    return outputs, [
        next(changes) if _is_real(part) else ad.Zero(jax.typeof(part).to_tangent_aval())
        for part in outputs
    ]


def _transpose_rule(cotangents: Sequence[Any], *operands: Any, call: _Call) -> list[Array | None]:
    """Find the cotangents by the same primitive, with one more transpose step."""
    is_linear = tuple(map(ad.is_undefined_primal, operands))
    is_used = tuple(not isinstance(part, ad.Zero) for part in cotangents)
    if any(is_linear[: call.work.tree.num_leaves]):
        raise TypeError("A power flow is not linear, so it has no transpose. Use jax.vjp.")
    if not any(is_used):
        return [None] * len(operands)
    known, linear = _parted(is_linear, operands)
    rows = [_row_of(part.aval) for part in linear]
    derived = call.then(_Transpose(is_linear, is_used), rows, call.work.tree)
    gradients = _flows.bind(*known, *compress(cotangents, is_used), call=derived)
    return _merged(is_linear, [None] * len(known), gradients)


def _cleared(results: Sequence[Array], converged: Array) -> list[Array]:
    """Give a failed candidate derivatives of 0, in place of the NaN that they may hold."""
    return [
        jnp.where(lax.broadcast(converged, result.shape[:-1]), result, 0.0) for result in results
    ]


def _is_real(values: Any) -> bool:
    return bool(jnp.issubdtype(values.dtype, jnp.floating))


def _row_of(values: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(values.shape[1:], values.dtype)


def _parted(is_second: Sequence[bool], items: Sequence[Item]) -> tuple[list[Item], list[Item]]:
    return list(compress(items, [not flag for flag in is_second])), list(compress(items, is_second))


def _merged(is_second: Sequence[bool], first: Sequence[Item], second: Sequence[Item]) -> list[Item]:
    both = iter(first), iter(second)
    return [next(both[flag]) for flag in is_second]


_flows = Primitive("jaxopf_flows")
_flows.multiple_results = True
_flows.def_impl(_apply)
_flows.def_abstract_eval(_shapes)
mlir.register_lowering(_flows, mlir.lower_fun(_apply, multiple_results=True))
batching.primitive_batchers[_flows] = _batching_rule
ad.primitive_jvps[_flows] = _jvp_rule
ad.primitive_transposes[_flows] = _transpose_rule


# The solver that chooses between a direct call and the primitive.


class Plannable(Protocol):
    @property
    def network(self) -> Network: ...

    def for_batches(self, wide: bool) -> Self: ...


@dataclass(frozen=True, eq=False)
class BatchSolver(Generic[Rows]):
    """Solves one model's batches, on resident devices or inside the caller's JAX program."""

    model: Plannable
    programs: Programs[Rows]
    device: str | Hardware
    _residents: dict[Hardware, Resident[Rows]] = field(default_factory=dict)
    _calls: Counter[int] = field(default_factory=Counter)

    def __call__(self, batch: object, shape: tuple[int, ...]) -> Rows:
        """Solve a pytree of arrays, and give its first axis this shape in the answer."""
        compiler.require_float64()
        count = math.prod(shape)
        if count and not is_traced(batch):
            return self.resident(count)(batch, shape)
        hardware = self._for_callers_program()
        model, tiling = self.model.for_batches(hardware.wide), self._tiling(hardware)
        rows = solve_traced(self.programs, model, batch, tiling)
        return jax.tree.map(lambda part: part.reshape(shape + part.shape[1:]), rows)

    @property
    def is_pinned(self) -> bool:
        """Whether the user named a device, on which answers are then left."""
        return isinstance(self.device, Hardware) or self.device.lower() != "auto"

    def resident(self, count: int) -> Resident[Rows]:
        """Return the resident model for direct calls of about `count` candidates."""
        # A GPU takes over once it would have repaid its compile over the calls of this size.
        work = None
        if not self.is_pinned and local_gpus():
            self._calls[size := count.bit_length()] += 1
            work = self.model.network.workload(self._calls[size] * count, self._calls[size])
        hardware = select(self.device, work)
        if hardware not in self._residents:
            self._residents[hardware] = Resident(
                self.model.for_batches(hardware.wide),
                self.programs,
                hardware,
                self._tiling(hardware),
                hardware.devices[0] if self.is_pinned else None,
                self.model.network.n_periods,
            )
        return self._residents[hardware]

    def _for_callers_program(self) -> Hardware:
        """Choose the form of the power flow under a trace. The caller decides where it runs."""
        hardware = self.device if isinstance(self.device, Hardware) else select("auto")
        if hardware.wide or jax.device_count() == 1:
            return hardware
        # It may be sharded, and XLA cannot put exchanges between devices inside a CPU's kernel.
        return replace(hardware, memory_bytes=_GPU_FORM_BYTES)

    def _tiling(self, hardware: Hardware) -> Tiling:
        return Tiling.of(hardware, self.model.network.candidate_bytes)
