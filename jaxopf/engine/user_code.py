"""Fingerprints of the user's terms, limits and algorithms, which tell when one has changed."""

import dis
import hashlib
import inspect
import re
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.engine.settings import Settings
from jaxopf.errors import InputError
from jaxopf.model.model import UserFunction
from jaxopf.model.point import State, state_shapes
from jaxopf.runtime.compiler import import_lapack
from jaxopf.runtime.hardware import host
from jaxopf.search.algorithm import Algorithm, step_of
from jaxopf.search.method import Bounds
from jaxopf.search.plain.blame import described
from jaxopf.search.plain.task import Optimizer
from jaxopf.study.definition import Study

#: Ends the digest of a function that calls back into Python, where tracing cannot follow.
PARTIAL = " partial"
#: Parameters that say how an operation is labelled or placed, and not what it computes.
_INCIDENTAL = re.compile(r"name|.*shardings?|.*layouts|.*mesh|devices?")
_CALLBACKS = (b"pure_callback", b"io_callback")
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
#: Stands for what a run itself may change, such as a list that it logs to.
_UNKNOWN = "unknown"
_OPTIMIZER = "the optimizer"
#: The last field of a State, in each release that had fewer.
_LAST_RELEASED_FIELDS = "shunt_mvar", "storage_mw"


# Digests of JAX functions.


def fingerprint(function: Callable[..., object], *shapes: object) -> str:
    """Digest what a JAX function computes, the same in every process of one JAX version.

    Tracing takes in all that the source text leaves out: constants, closures, defaults and helpers.
    """
    # JAX remembers a trace by the function's identity, so it gets a new function.
    traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(*shapes)
    digest, calls_back = hashlib.sha256(), False
    for piece in _pieces(traced):
        digest.update(len(piece).to_bytes(8) + piece)
        calls_back |= piece in _CALLBACKS
    return digest.hexdigest() + (PARTIAL if calls_back else "")


def _pieces(value: object) -> Iterator[bytes]:
    """Yield the bytes to digest for a traced program, or for any value in one."""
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
    """Yield the bytes of a jaxpr.

    JAX's own printing will not do: it leaves out the values of arrays.
    """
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


# Digests of plain Python optimizers.


def python_fingerprint(optimizer: object) -> str:
    """Digest a plain optimizer, which cannot be traced, by its code and its constants."""
    pieces = list(_python_pieces(optimizer, set(), is_setting=True))
    return hashlib.sha256(repr(pieces).encode()).hexdigest() + (
        PARTIAL if _UNKNOWN in pieces else ""
    )


def _python_pieces(value: object, seen: set[int], is_setting: bool = False) -> Iterator[str]:
    """Yield the texts to digest for a Python value.

    The attributes of an optimizer itself are its settings; other objects may be its state.
    """
    if isinstance(value, Number | str | bytes | range | None):
        yield repr(value)
    elif isinstance(value, tuple):
        for item in value:
            yield from _python_pieces(item, seen, is_setting)
    elif isinstance(value, ModuleType) or id(value) in seen:
        return
    elif isinstance(value, np.ndarray) and is_setting:
        yield repr(value.tolist())
    elif isinstance(value, partial):
        seen.add(id(value))
        yield from _python_pieces(
            (value.func, value.args, *value.keywords.items()), seen, is_setting
        )
    elif isinstance(value, MethodType):
        yield from _python_pieces((value.__func__, value.__self__), seen, is_setting)
    elif isinstance(value, FunctionType | type):
        seen.add(id(value))
        yield from _code_pieces(value, seen)
    elif is_setting and hasattr(value, "__dict__"):
        seen.add(id(value))
        yield from _python_pieces(type(value), seen)
        for name, part in sorted(vars(value).items()):
            if not (name.startswith("_") or isinstance(part, list | dict | set)):
                yield from _python_pieces((name, part), seen, is_setting)
    elif not (inspect.isbuiltin(value) or isinstance(value, np.ufunc)):
        yield _UNKNOWN


def _code_pieces(value: FunctionType | type, seen: set[int]) -> Iterator[str]:
    """Yield the texts of a function or class, and of the constants that it reads."""
    if isinstance(value, type):
        yield value.__qualname__
        for kind in value.__mro__:
            functions = [part for _, part in sorted(vars(kind).items()) if inspect.isfunction(part)]
            yield from _python_pieces(tuple(functions), seen)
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
    yield from _python_pieces(
        (constants, value.__defaults__, *(value.__kwdefaults__ or {}).items()), seen
    )


def wording(code: CodeType) -> str:
    """Return code's instructions as text, the same wherever in a file it stands."""
    return repr(
        [(step.opname, step.argrepr) for step in instructions(code) if _is_repeatable(step)]
    )


def instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from instructions(constant)


def _is_repeatable(step: dis.Instruction) -> bool:
    """Tell whether an instruction's text has no address in it, and has a fixed order."""
    return not isinstance(step.argval, CodeType | frozenset)


# The user's own terms, constraints, algorithms and optimizer, known by what they compute.

Methods = dict[tuple[str, int], Settings]
Answer = TypeVar("Answer")


def fingerprints(study: Study, methods: Methods) -> dict[str, str]:
    """Return a digest for each piece of the user's code, under the name that messages give it.

    Folders store these, so a change to the names or to what is traced would refuse them.
    """
    controls = study.structure.n_controls
    state = state_shapes(study.structure.state_sizes(study.grid))
    jobs: dict[str, Callable[[], str]] = {}
    for kind, users in (("term", study.model.user_terms), ("constraint", study.model.user_limits)):
        for user in users:
            jobs[_title(kind, user.name)] = partial(_digest, user, state)
    for (name, _), settings in methods.items():
        if isinstance(settings.algorithm, Algorithm):
            sizes = [size for other, size in methods if other == name]
            jobs[_title("algorithm", name)] = partial(
                fingerprint,
                partial(_search, settings.algorithm),
                [(_floats(size, controls), _floats(size)) for size in sizes],
                Bounds._make([_floats(controls)] * 2),
            )
        if isinstance(settings.algorithm, Optimizer):
            jobs[_title("algorithm", name)] = partial(python_fingerprint, settings.algorithm.source)
        if settings.optimizer is not None:
            jobs[_OPTIMIZER] = partial(fingerprint, partial(_descend, settings), _floats(controls))
    if any(isinstance(s.algorithm, Algorithm) or s.optimizer for s in methods.values()):
        import_lapack()  # their linear algebra would import it from a compiling thread
    digests = {}
    for title, job in jobs.items():
        try:
            with jax.default_device(host().devices[0]):  # leaves GPUs untouched
                digests[title] = job()
        except Exception as error:
            raise InputError(f"JAX cannot trace {title}: {described(error)}") from error
    return digests


def changed(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    return [title for title, digest in now.items() if digest != before[title]]


def _title(kind: str, name: str) -> str:
    return f"the {kind} '{name}'"


def _floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.float64)


@jax.tree_util.register_static
class _Unread:
    """Stands for a field of a State. It leaves no mark on a trace, and any use of it fails."""


def _digest(user: UserFunction, state: State) -> str:
    """Digest a function with the fewest fields of a State that serve it.

    So it has the digest that a folder holds for it, whichever release began that.
    """
    for last in _LAST_RELEASED_FIELDS:
        count = State._fields.index(last) + 1
        fewer = State._make([*state[:count], *[_Unread()] * (len(state) - count)])
        with suppress(Exception):
            return fingerprint(partial(_use, user), fewer)
    return fingerprint(partial(_use, user), state)


def _use(user: UserFunction, state: State) -> object:
    """Call a user's function for tracing, with its gradient: a custom rule steers the refiner."""

    def values(state: State) -> Array:
        return jnp.ravel(user.function(state)).astype(float)

    try:
        return jax.value_and_grad(lambda state: values(state).sum(), allow_int=True)(state)
    except (TypeError, ValueError, NotImplementedError):  # a search needs no derivative
        return values(state)


def _search(algorithm: Algorithm, populations: list[tuple[Array, Array]], bounds: Bounds) -> object:
    """Take one step of a user's algorithm on each population, for tracing."""
    key = jax.random.key(0)
    states = [algorithm.init(key, x, bounds) for x, _ in populations]
    # Numbers in the first state reach `step` as arrays, as they do in the search's loop.
    return states, [
        step_of(algorithm, jnp.float64(0.5))(
            key, jax.tree.map(jnp.asarray, state), x, fitness, bounds
        )
        for state, (x, fitness) in zip(states, populations, strict=True)
    ]


def _descend(settings: Settings, u: Array) -> object:
    """Take one step of a user's optax optimizer, for tracing."""
    import optax

    optimizer = optax.with_extra_args_support(settings.optimizer)
    state, gradient = jax.tree.map(jnp.asarray, optimizer.init(u)), jnp.cos(u)
    return state, optimizer.update(
        gradient, state, u, value=jnp.sin(u).sum(), grad=gradient,
        value_fn=lambda u: jnp.sin(u).sum(),
    )  # fmt: skip


@dataclass(frozen=True, repr=False)
class _Pinned(Generic[Answer]):
    """A function that equals another only while both compute the same."""

    digest: str
    function: Callable[..., Answer] = field(hash=False)

    def __call__(self, *arguments: object, **keywords: object) -> Answer:
        return self.function(*arguments, **keywords)

    @property
    def __wrapped__(self) -> Callable[..., Answer]:
        return self.function


def _pin(digest: str, function: Callable[..., Answer]) -> _Pinned[Answer]:
    return _Pinned(digest, function.function if isinstance(function, _Pinned) else function)


def pinned(study: Study, methods: Methods, digests: Mapping[str, str]) -> tuple[Study, Methods]:
    """Tie each function to its digest.

    Programs are remembered by their functions, and the same function computes something else once
    a global has changed, as happens in a notebook.
    """

    def pin_all(kind: str, users: tuple[UserFunction, ...]) -> tuple[UserFunction, ...]:
        return tuple(
            replace(user, function=_pin(digests[_title(kind, user.name)], user.function))
            for user in users
        )

    def pin_method(settings: Settings) -> Settings:
        algorithm, optimizer = settings.algorithm, settings.optimizer
        if isinstance(algorithm, Algorithm):
            digest = digests[_title("algorithm", algorithm.name)]
            algorithm = replace(algorithm, step=_pin(digest, algorithm.step))
        if optimizer is not None and hasattr(optimizer, "_replace"):
            optimizer = optimizer._replace(update=_pin(digests[_OPTIMIZER], optimizer.update))
        return replace(settings, algorithm=algorithm, optimizer=optimizer)

    model = replace(
        study.model,
        user_terms=pin_all("term", study.model.user_terms),
        user_limits=pin_all("constraint", study.model.user_limits),
    )
    return replace(study, model=model), {key: pin_method(method) for key, method in methods.items()}


def with_current_code(study: Study) -> Study:
    """Return the study with its user functions tied to what they compute now."""
    return pinned(study, {}, fingerprints(study, {}))[0]


def both_with_current_code(study: Study, settings: Settings) -> tuple[Study, Settings]:
    """Return a study and settings with the user's code tied to what it computes now."""
    methods = {(settings.algorithm_name, settings.population): settings}
    study, methods = pinned(study, methods, fingerprints(study, methods))
    return study, next(iter(methods.values()))
