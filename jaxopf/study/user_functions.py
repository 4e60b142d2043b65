"""Try a user's term or limit on the host, to refuse before any compile what JAX would let pass."""

from contextlib import suppress
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jax.extend.core import Jaxpr, Var

from jaxopf.errors import InputError
from jaxopf.model.model import UserFunction
from jaxopf.model.point import State, state_shapes
from jaxopf.runtime.compiler import import_lapack
from jaxopf.runtime.hardware import host

#: Operations that carry a comparison's 0 and 1 to the result as they are.
_REARRANGING = {"convert_element_type", "concatenate", "stack", "broadcast_in_dim", "reshape"}
_REARRANGING |= {"squeeze", "reduce_sum", "reduce_max", "reduce_min"}


@lru_cache(maxsize=64)  # a sweep builds a model for each scenario
def checked_size(user: UserFunction, rows: tuple[int, ...], is_limit: bool) -> int:
    """Return how many values the function gives for a State whose fields have these lengths."""
    import_lapack()  # it may call for that, and is compiled on other threads
    try:
        traced, result = jax.make_jaxpr(
            lambda state: jnp.ravel(user.function(state)), return_shape=True
        )(state_shapes(rows))
    except Exception as error:
        reason = f"{type(error).__name__}: {error}".splitlines()[0]
        raise InputError(
            f"'{user.name}' must be a JAX function of a State, but fails: {reason}"
        ) from error
    if is_limit and _is_comparison(traced.jaxpr):
        raise InputError(
            f"The constraint '{user.name}' returns true or false. Return the excess instead, which "
            "must be at most 0: for state.pg_mw[0] <= 150, write (state.pg_mw[0] - 150) / 100."
        )
    if result.dtype.kind in "bc":
        returned = "true or false" if result.dtype.kind == "b" else "complex numbers"
        raise InputError(f"'{user.name}' returns {returned}; it must return real numbers.")
    if not is_limit and result.size != 1:
        raise InputError(f"The term '{user.name}' must return one number.")
    if fault := _bad_index(user, rows) or ("it returns no value" if not result.size else ""):
        raise InputError(
            f"'{user.name}' reads past the end of an array: {fault}. The arrays of a State follow "
            "the rows of the case's tables, counted from 0, not its bus numbers."
        )
    return int(result.size)


def _is_comparison(jaxpr: Jaxpr) -> bool:
    """Tell whether any of the result is a truth value, even after a cast or among numbers."""
    truths: set[Var] = set()
    for equation in jaxpr.eqns:
        inputs = {variable for variable in equation.invars if isinstance(variable, Var)}
        carried = equation.primitive.name in _REARRANGING and inputs & truths
        truths |= {v for v in equation.outvars if carried or getattr(v.aval, "dtype", "") == bool}  # noqa: E721
    return any(isinstance(variable, Var) and variable in truths for variable in jaxpr.outvars)


def _bad_index(user: UserFunction, rows: tuple[int, ...]) -> str:
    """Describe an index that a user's function reads out of range, or return nothing.

    JAX clamps such an index in silence. One that depends on the state may mean to be, so only a
    fault that is the same in every trial counts.
    """
    checked = jax.jit(checkify.checkify(user.function, errors=checkify.index_checks))
    cpu = host().devices[0]  # JAX's default may be a GPU that is not ours to fill
    rng, faults = np.random.default_rng(0), set()
    for scale in (0.0, 1.0, 100.0):
        state = State._make(
            (scale * rng.uniform(size=like.shape)).astype(like.dtype) for like in state_shapes(rows)
        )
        fault = ""
        # A function that cannot be instrumented is not at fault.
        with suppress(Exception), jax.default_device(cpu):
            fault = (checked(state)[0].get() or "").strip(" .\n")
        faults.add(fault.rpartition(": ")[2])
    return faults.pop() if len(faults) == 1 else ""
