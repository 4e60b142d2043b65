"""The user's own terms, constraints, algorithms and optimizer, known by what they compute."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopf.engine.settings import Settings
from jaxopf.engine.user_code.fingerprint import fingerprint
from jaxopf.engine.user_code.python_fingerprint import python_fingerprint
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

Methods = dict[tuple[str, int], Settings]
Answer = TypeVar("Answer")

_OPTIMIZER = "the optimizer"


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
    found = {}
    for title, job in jobs.items():
        try:
            with jax.default_device(host().devices[0]):  # leaves GPUs untouched
                found[title] = job()
        except Exception as error:
            raise InputError(f"JAX cannot trace {title}: {described(error)}") from error
    return found


def changed(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    return [title for title, digest in now.items() if digest != before[title]]


def _title(kind: str, name: str) -> str:
    return f"the {kind} '{name}'"


def _floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.float64)


#: The last field of a State, in each release that had fewer.
_LAST_RELEASED_FIELDS = "shunt_mvar", "storage_mw"


@jax.tree_util.register_static
class _Unread:
    """It leaves no mark on a trace, and any use of it fails."""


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
    """The slope is traced too, since a custom derivative rule steers the refiner."""

    def values(state: State) -> Array:
        return jnp.ravel(user.function(state)).astype(float)

    try:
        return jax.value_and_grad(lambda state: values(state).sum(), allow_int=True)(state)
    except (TypeError, ValueError, NotImplementedError):  # a search needs no derivative
        return values(state)


def _search(algorithm: Algorithm, populations: list[tuple[Array, Array]], bounds: Bounds) -> object:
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
    return replace(study, model=model), {key: pin_method(each) for key, each in methods.items()}


def with_current_code(study: Study) -> Study:
    return pinned(study, {}, fingerprints(study, {}))[0]


def both_with_current_code(study: Study, settings: Settings) -> tuple[Study, Settings]:
    methods = {(settings.algorithm_name, settings.population): settings}
    study, methods = pinned(study, methods, fingerprints(study, methods))
    return study, next(iter(methods.values()))
