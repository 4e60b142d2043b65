"""Tell whether a program contains a user's code, and identify it by what it computes."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from enum import Enum
from typing import Any

import jax
import numpy as np
from jax.stages import Lowered
from jax.tree_util import PyTreeDef

_DATA_TYPES = type(None), int, float, str, range, slice, Enum, np.generic, np.dtype
#: The label of an argument that a caller passes. Others are constants or references.
_PASSED = re.compile(r'loc\("leaves\[\d+\]"\)')


def has_user_code(static: object) -> bool:
    """Tell whether a static value is more than plain data in jaxopf's own classes.

    Only then do jaxopf's source and the value's repr not say what a program computes.
    """
    if isinstance(static, _DATA_TYPES):
        return False
    if isinstance(static, PyTreeDef):
        _, node_data = static.node_data() or (None, None)
        return has_user_code((node_data, static.children()))
    if type(static) not in (tuple, list) and not type(static).__module__.startswith("jaxopf."):
        return True
    if is_dataclass(static):
        return any(has_user_code(getattr(static, part.name)) for part in fields(static))
    return not isinstance(static, tuple | list) or any(map(has_user_code, static))


def text_digest(lowered: Lowered) -> str | None:
    """Hash what a lowered function of `*leaves` computes from its arguments and its constants.

    Return None if it calls back into Python or reads a mutable reference, so that is unknown.
    """
    module: Any = lowered.compiler_ir()
    text = module.operation.get_asm(large_elements_limit=None, enable_debug_info=False)
    main = next(part for part in module.body.operations if str(part.name) == '"main"')
    # JAX drops unused arguments, and the text does not say which are left.
    labels = [str(argument.location) for argument in main.arguments]
    is_whole = len(_constants(lowered)) == sum(not _PASSED.fullmatch(label) for label in labels)
    if not is_whole or re.search(r"custom_call @\S*callback", text):
        return None
    types = [(leaf.shape, str(leaf.dtype)) for leaf in jax.tree.leaves(lowered.out_info)]
    # The module's name may be random. The text gives each constant's shape and type.
    hashed = hashlib.sha256(repr((labels, types, re.sub(r"@\w+", "", text, count=1))).encode())
    return hashed.hexdigest()


def constants_digest(lowered: Lowered) -> str:
    """Hash the values, as they are now, of the constants that are not in the text."""
    hashed = hashlib.sha256()
    for constant in _constants(lowered):
        is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        hashed.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return hashed.hexdigest()


def _constants(lowered: Lowered) -> Sequence[Any]:
    """Return the arrays that a function closes over. From JAX 0.12 they are extra arguments."""
    return getattr(getattr(lowered, "_lowering", None), "const_args", ())
