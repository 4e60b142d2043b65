"""A digest of what a JAX function computes, the same in every process of one JAX version.

Tracing takes in all that the source text leaves out: constants, closures, defaults and helpers.
"""

import hashlib
import re
from collections.abc import Callable, Iterator, Mapping

import jax
import numpy as np

#: Ends the digest of a function that calls back into Python, where tracing cannot follow.
PARTIAL = " partial"
#: Parameters that say how an operation is labelled or placed, and not what it computes.
_INCIDENTAL = re.compile(r"name|.*shardings?|.*layouts|.*mesh|devices?")
_CALLBACKS = (b"pure_callback", b"io_callback")


def fingerprint(function: Callable[..., object], *shapes: object) -> str:
    # JAX remembers a trace by the function's identity, so it gets a new function.
    traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(*shapes)
    digest, calls_back = hashlib.sha256(), False
    for piece in _pieces(traced):
        digest.update(len(piece).to_bytes(8) + piece)
        calls_back |= piece in _CALLBACKS
    return digest.hexdigest() + PARTIAL * calls_back


def _pieces(value: object) -> Iterator[bytes]:
    if hasattr(value, "eqns"):
        yield from _program_pieces(value)
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _pieces(jax.random.key_data(value))
    elif hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        yield f"{array.dtype}{array.shape}".encode()
        yield array.tobytes()
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, tuple | list):
        yield f"{len(value)} items".encode()
        for item in value:
            yield from _pieces(item)
    elif isinstance(value, set | frozenset):
        yield from _pieces(sorted(map(repr, value)))
    elif not isinstance(value, type) and (callable(value) or hasattr(value, "call_wrapped")):
        yield b"function"  # its text would hold a path and an address
    else:
        yield re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value)).encode()


def _program_pieces(closed: object) -> Iterator[bytes]:
    """JAX's own printing will not do: it leaves out the values of arrays."""
    from jax.extend.core import Jaxpr, Literal, Var  # slow to import

    program = getattr(closed, "jaxpr", closed)
    assert isinstance(program, Jaxpr)
    numbers: dict[int, int] = {}

    def operand(atom: Var | Literal) -> tuple[str, object]:
        if isinstance(atom, Literal):
            return str(atom.aval), atom.val
        return str(atom.aval), numbers.setdefault(id(atom), len(numbers))

    yield from _pieces(list(getattr(closed, "consts", ())))
    yield from _pieces([operand(atom) for atom in (*program.constvars, *program.invars)])
    for step in program.eqns:
        yield step.primitive.name.encode()
        yield from _pieces([operand(atom) for atom in (*step.invars, *step.outvars)])
        yield from _pieces({k: v for k, v in step.params.items() if not _INCIDENTAL.fullmatch(k)})
    yield from _pieces([operand(atom) for atom in program.outvars])
