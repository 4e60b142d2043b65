"""A digest of a plain Python optimizer, which cannot be traced: its code and its constants."""

import dis
import hashlib
import inspect
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np

from jaxopf.engine.user_code.fingerprint import PARTIAL

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
#: Stands for what a run itself may change, such as a list that it logs to.
_UNKNOWN = "unknown"


def python_fingerprint(optimizer: object) -> str:
    pieces = list(_pieces(optimizer, set(), is_setting=True))
    return hashlib.sha256(repr(pieces).encode()).hexdigest() + PARTIAL * (_UNKNOWN in pieces)


def _pieces(value: object, seen: set[int], is_setting: bool = False) -> Iterator[str]:
    """The attributes of an optimizer itself are its settings; other objects may be its state."""
    if isinstance(value, Number | str | bytes | range | None):
        yield repr(value)
    elif isinstance(value, tuple):
        for item in value:
            yield from _pieces(item, seen, is_setting)
    elif isinstance(value, ModuleType) or id(value) in seen:
        return
    elif isinstance(value, np.ndarray) and is_setting:
        yield repr(value.tolist())
    elif isinstance(value, partial):
        seen.add(id(value))
        yield from _pieces((value.func, value.args, *value.keywords.items()), seen, is_setting)
    elif isinstance(value, MethodType):
        yield from _pieces((value.__func__, value.__self__), seen, is_setting)
    elif isinstance(value, FunctionType | type):
        seen.add(id(value))
        yield from _code_pieces(value, seen)
    elif is_setting and hasattr(value, "__dict__"):
        seen.add(id(value))
        yield from _pieces(type(value), seen)
        for name, part in sorted(vars(value).items()):
            if not (name.startswith("_") or isinstance(part, list | dict | set)):
                yield from _pieces((name, part), seen, is_setting)
    elif not (inspect.isbuiltin(value) or isinstance(value, np.ufunc)):
        yield _UNKNOWN


def _code_pieces(value: FunctionType | type, seen: set[int]) -> Iterator[str]:
    if isinstance(value, type):
        yield value.__qualname__
        for kind in value.__mro__:
            own = [part for _, part in sorted(vars(kind).items()) if inspect.isfunction(part)]
            yield from _pieces(tuple(own), seen)
        return
    if value.__code__.co_filename.startswith(_LIBRARIES):
        yield value.__qualname__
        return
    steps = list(instructions(value.__code__))
    # Not the file's text, which a notebook lacks and which may have changed since it was run.
    yield wording(value.__code__)
    changed = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    used = {s.argval: value.__globals__.get(s.argval) for s in steps if s.opname == "LOAD_GLOBAL"}
    for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            used[name] = cell.cell_contents
    constants = tuple(used[name] for name in sorted(used.keys() - changed))
    yield from _pieces((constants, value.__defaults__, *(value.__kwdefaults__ or {}).items()), seen)


def wording(code: CodeType) -> str:
    """What the code does, wherever in a file it stands."""
    return repr(
        [(step.opname, step.argrepr) for step in instructions(code) if _is_repeatable(step)]
    )


def instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from instructions(constant)


def _is_repeatable(step: dis.Instruction) -> bool:
    """The text of these holds an address, or has no fixed order."""
    return not isinstance(step.argval, CodeType | frozenset)
