"""Take a function of a task, or an optimizer of mealpy, pymoo or evosax."""

import inspect
from collections.abc import Callable
from functools import partial

from jaxopf.errors import InputError
from jaxopf.search.plain import of_evosax, of_mealpy, of_pymoo
from jaxopf.search.plain.box import Box, kind_of
from jaxopf.search.plain.task import BaseTask, Optimizer, Stopped

_LIBRARIES = {"mealpy": of_mealpy.search, "pymoo": of_pymoo.search, "evosax": of_evosax.search}
#: Each makes a generator of random numbers that takes no seed.
_IGNORE_SEED = {
    "pymoo": {"CMOPSO", "DIRECT", "PatternSearch"},
    "mealpy": {"OriginalPSS"},
}


def as_optimizer(given: object, name: str | None = None) -> Optimizer:
    """Wrap a function of a task, or a library's class or instance, as an `Optimizer`."""
    if isinstance(given, Optimizer):
        return given if name is None else Optimizer(name, given.function, given.source)
    kind = kind_of(given)
    for library in _LIBRARIES.keys() & set(map(_package, kind.__mro__)):
        return Optimizer(name or kind.__name__, partial(_in_box, library, given), given)
    named = given.func if isinstance(given, partial) else given
    name = name or str(getattr(named, "__name__", kind.__name__))
    if not (callable(given) and _takes_one_argument(given)):
        raise InputError(
            f"'{name}' is no algorithm. Give a built-in name, a function of one task, a "
            "jaxopf.Algorithm, or an optimizer of mealpy, pymoo or evosax."
        )
    return Optimizer(name, given, given)


def is_a_librarys(given: object) -> bool:
    """Tell whether an optimizer is a library's own. A subclass that the user wrote is not."""
    return _package(kind_of(given)) in _LIBRARIES


def require_suited_to_fronts(optimizer: Optimizer) -> None:
    kinds = kind_of(optimizer.source).__mro__
    module = next((kind.__module__ for kind in kinds if _package(kind) in _LIBRARIES), "")
    if module.startswith(("mealpy", "evosax", "pymoo.algorithms.soo")):
        raise InputError(
            f"'{optimizer.name}' minimises one objective. For a front, give one of pymoo's "
            "multi-objective classes, or a function of a task."
        )


def _package(kind: type) -> str:
    return str(kind.__module__).partition(".")[0]


def _in_box(library: str, given: object, task: BaseTask) -> None:
    """Run a library's optimizer on the controls of a task that can move."""
    box = Box(task)
    if not len(box.lower):
        task(task.lower)
        raise Stopped("had scored the only candidate, as no control can move")
    if any(kind.__name__ in _IGNORE_SEED.get(library, ()) for kind in kind_of(given).__mro__):
        task._notes.append("it ignores its seed, so no run of it can be repeated")
    _LIBRARIES[library](given, box)


def _takes_one_argument(function: Callable[..., object]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return False
    except ValueError:  # it has no signature to go by
        pass
    return True
