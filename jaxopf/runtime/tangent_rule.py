"""Give values that are already known a rule for their tangents.

`jax.custom_jvp` does that too, but reverse mode through a `scan` drops the rule, and a second
derivative is then wrong with no error. A primitive keeps it.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Values = TypeVar("Values")
Inputs = TypeVar("Inputs")
#: From the values, the inputs and their tangents, to the values' tangents.
_FlatRule = Callable[[Sequence[Array], Sequence[Array], Sequence[Array]], list[Array]]


def with_tangent_rule(
    rule: Callable[[Values, Inputs, Inputs], Values], values: Values, inputs: Inputs
) -> Values:
    """Return the values, whose tangents are then rule(values, inputs, the inputs' tangents).

    The rule may close over nothing that is traced. An input that is no float gets itself in place
    of a tangent.
    """
    (known, tree), (given, input_tree) = jax.tree.flatten(values), jax.tree.flatten(inputs)

    def flat_rule(*flat: Sequence[Array]) -> list[Array]:
        return jax.tree.leaves(rule(*map(jax.tree.unflatten, (tree, input_tree, input_tree), flat)))

    outputs = _known.bind(*known, *map(jnp.asarray, given), rule=flat_rule, count=len(known))
    return cast(Values, jax.tree.unflatten(tree, outputs))


def _values(*operands: Any, rule: _FlatRule, count: int) -> list[Any]:
    return list(operands[:count])


def _with_tangents(
    operands: Sequence[Array], tangents: Sequence[Any], *, rule: _FlatRule, count: int
) -> tuple[list[Array], list[Array]]:
    """Apply the rule, as the primitive's JVP."""
    values, inputs = _known.bind(*operands, rule=rule, count=count), operands[count:]
    changes = [
        ad.instantiate_zeros(change) if jnp.issubdtype(primal.dtype, jnp.floating) else primal
        for primal, change in zip(inputs, tangents[count:], strict=True)
    ]
    return values, rule(values, inputs, changes)


def _mapped(
    operands: Sequence[Array], axes: Sequence[int | None], *, rule: _FlatRule, count: int
) -> tuple[list[Array], list[int]]:
    """Batch the values and map the rule, for the primitive under `vmap`."""
    size = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    values = [
        lax.broadcast(value, (size,)) if axis is None else jnp.moveaxis(value, axis, 0)
        for value, axis in zip(operands[:count], axes[:count], strict=True)
    ]
    input_axes = list(axes[count:])

    def mapped_rule(*flat: Sequence[Array]) -> list[Array]:
        return jax.vmap(rule, (0, input_axes, input_axes))(*map(list, flat))

    return _known.bind(*values, *operands[count:], rule=mapped_rule, count=count), [0] * count


_known = Primitive("jaxopf_known")
_known.multiple_results = True
_known.def_impl(_values)
_known.def_abstract_eval(_values)
mlir.register_lowering(_known, lambda _, *operands, rule, count: operands[:count])
batching.primitive_batchers[_known] = _mapped
ad.primitive_jvps[_known] = _with_tangents
