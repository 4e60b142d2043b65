"""Check the arrays of a call, and broadcast them to one flat batch."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopf.errors import InputError
from jaxopf.runtime.arrays import Tensor
from jaxopf.runtime.hardware import Hardware


class Row(NamedTuple):
    """The shape of one candidate's part of an input, and what that holds, for a message."""

    shape: tuple[int, ...]
    holds: str


def is_traced(tree: object) -> bool:
    if isinstance(tree, np.ndarray):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def checked(name: str, values: object, row: Row, device: str | Hardware) -> Tensor:
    """Return an array of floats. One that is traced or on a GPU stays in JAX."""
    stays = not isinstance(values, np.ndarray) and (is_traced(values) or _is_on_gpu(values, device))
    try:
        array = jnp.asarray(values, float) if stays else np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, with {row.holds} last.") from None
    if row.shape and array.shape[-len(row.shape) :] != row.shape:
        last = "last axis" if len(row.shape) == 1 else "last two axes"
        raise InputError(f"{name} has shape {array.shape}, but its {last} must hold {row.holds}.")
    return array


def _is_on_gpu(values: object, device: str | Hardware) -> bool:
    if not isinstance(values, jax.Array):
        return False
    if isinstance(device, Hardware):
        return device.wide
    return any(each.platform != "cpu" for each in values.devices())


def batch_shape(arrays: Mapping[str, Tensor], rows: Mapping[str, Row]) -> tuple[int, ...]:
    """Return the shape that the leading axes of checked arrays broadcast to."""
    batches = {name: a.shape[: a.ndim - len(rows[name].shape)] for name, a in arrays.items()}
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        sizes = ", ".join(f"{name} {size}" for name, size in batches.items() if size)
        raise InputError(f"The batches do not fit each other: {sizes}.") from None


def flattened(
    arrays: Mapping[str, Tensor], rows: Mapping[str, Row], shape: tuple[int, ...]
) -> dict[str, Tensor]:
    """Broadcast checked arrays to a batch, and make that one axis."""
    library = np if all(isinstance(a, np.ndarray) for a in arrays.values()) else jnp
    return {
        name: library.broadcast_to(array, shape + rows[name].shape).reshape(
            math.prod(shape), *rows[name].shape
        )
        for name, array in arrays.items()
    }
