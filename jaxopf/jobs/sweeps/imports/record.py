"""What a folder records of the user's imports, and how two such records are compared."""

from collections.abc import Mapping

from jaxopf.engine.user_code.current import Methods
from jaxopf.engine.user_code.fingerprint import PARTIAL
from jaxopf.jobs.sweeps.imports.modules import VERSION
from jaxopf.jobs.sweeps.imports.reach import OWN_FILE, sources_of
from jaxopf.search.algorithm import Algorithm
from jaxopf.search.plain.task import Optimizer
from jaxopf.study.definition import Study

Sources = Mapping[str, str]

#: A worker's versions of these may differ from the client's, as for the built-in algorithms.
_OUR_OWN_NEEDS = {"jax", "jaxlib", "numpy", "scipy"}


def pieces(study: Study, methods: Methods) -> dict[str, object]:
    """Return the user's code, under the titles of its fingerprints."""
    found: dict[str, object] = {}
    for kind, users in (("term", study.model.user_terms), ("constraint", study.model.user_limits)):
        found |= {f"the {kind} '{user.name}'": user.function for user in users}
    for (name, _), settings in methods.items():
        if isinstance(algorithm := settings.algorithm, Optimizer):
            found[f"the algorithm '{name}'"] = algorithm.source
        elif isinstance(algorithm, Algorithm):
            found[f"the algorithm '{name}'"] = algorithm.init, algorithm.step
        if settings.optimizer is not None:
            found["the optimizer"] = settings.optimizer
    return found


def plain_titles(methods: Methods) -> set[str]:
    return {
        f"the algorithm '{name}'"
        for (name, _), settings in methods.items()
        if isinstance(settings.algorithm, Optimizer)
    }


def of_code(
    study: Study, methods: Methods, fingerprints: Mapping[str, str]
) -> dict[str, dict[str, str]]:
    """A trace has taken in every import already, unless it calls back into Python."""
    plain = plain_titles(methods)
    return {
        title: sources_of(code)
        for title, code in pieces(study, methods).items()
        if title in plain or fingerprints[title].endswith(PARTIAL)
    }


def named(by_title: Mapping[str, Sources]) -> list[str]:
    joined = {name: value for sources in by_title.values() for name, value in sources.items()}
    return [_named(name, value) for name, value in joined.items() if name not in _OUR_OWN_NEEDS]


def changed(title: str, before: Sources, now: Sources) -> list[str]:
    return [
        f"{_named(name, then or here)}, which {title} uses"
        + f" ({then}, not {here})" * (then.startswith(VERSION) and here.startswith(VERSION))
        for name in {**before, **now}
        if (then := before.get(name, "")) != (here := now.get(name, ""))
    ]


def changed_on_worker(title: str, sent: Sources, here: Sources) -> list[str]:
    """A plugin or a script travels whole, and the worker need not have its file."""
    both = [name for name in sent if name in here and name not in {OWN_FILE, *_OUR_OWN_NEEDS}]
    return changed(title, *({name: each[name] for name in both} for each in (sent, here)))


def _named(name: str, value: str) -> str:
    if name == OWN_FILE:
        return "the definitions in your own file"
    return f"the {'package' if value.startswith(VERSION) else 'module'} {name}"
