"""The built-in algorithms, from text such as `pso` or `pso(w=0.6, population=30)`."""

import re
from dataclasses import fields
from functools import lru_cache
from typing import Any, NamedTuple

from jaxopf.errors import InputError, listing
from jaxopf.search.method import Stepping
from jaxopf.search.methods.abc import BeeColony
from jaxopf.search.methods.cmaes import CovarianceAdaptation
from jaxopf.search.methods.de import DifferentialEvolution
from jaxopf.search.methods.ga import GeneticAlgorithm
from jaxopf.search.methods.gwo import GreyWolf
from jaxopf.search.methods.lshade import LinearShade
from jaxopf.search.methods.mopso import MultiObjectiveSwarm
from jaxopf.search.methods.nsga2 import NonDominatedSorting
from jaxopf.search.methods.pso import ParticleSwarm
from jaxopf.search.methods.rao import DIRECTIONS, Rao
from jaxopf.search.methods.sepcmaes import SeparableAdaptation
from jaxopf.search.methods.shade import Shade
from jaxopf.search.methods.tlbo import TeachingLearning
from jaxopf.search.methods.woa import Whale

_KINDS: dict[str, type[Stepping[Any, Any]]] = {
    kind.name: kind
    for kind in (
        DifferentialEvolution, ParticleSwarm, GeneticAlgorithm, BeeColony, TeachingLearning,
        GreyWolf, Whale, Shade, LinearShade, CovarianceAdaptation, SeparableAdaptation,
        NonDominatedSorting, MultiObjectiveSwarm,
    )
}  # fmt: skip
_ONLY_FOR_FRONTS = NonDominatedSorting.name, MultiObjectiveSwarm.name
#: Those for one objective, and those for a front.
NAMES = (*DIRECTIONS, *(name for name in _KINDS if name not in _ONLY_FOR_FRONTS))
FRONT_NAMES = (*DIRECTIONS, *_ONLY_FOR_FRONTS)


class BuiltIn(NamedTuple):
    #: The same for every spelling.
    name: str
    method: Stepping[Any, Any]
    population: int | None


def require_suited(text: str, for_front: bool) -> None:
    """Refuse a built-in algorithm that does not suit a front, or one objective."""
    name = text.partition("(")[0].strip().lower().replace("-", "")
    if for_front and name not in FRONT_NAMES:
        raise InputError(f"A front needs one of {', '.join(FRONT_NAMES)}, and not '{text}'.")
    if not for_front and name in _ONLY_FOR_FRONTS:
        raise InputError(
            f"'{text}' searches for a front of several terms. Use it in pareto, or give compare "
            "the terms."
        )


@lru_cache(maxsize=256)
def resolve(text: str, shared_draws: bool = False) -> BuiltIn:
    """Parse a built-in algorithm's name and parameters, and make it."""
    parsed = re.fullmatch(r"\s*([\w-]+)\s*(?:\((.*)\))?\s*", text.lower())
    name = parsed[1].replace("-", "") if parsed else ""
    if not parsed or name not in (*NAMES, *FRONT_NAMES):
        raise InputError(f"Unknown algorithm '{text}'. Choose from: {', '.join(NAMES)}.")
    known = [field.name for field in fields(_KINDS[name])] if name in _KINDS else []
    values = _numbers(parsed[2] or "", [*known, "population"], text)
    stated = ", ".join(f"{key}={value:.12g}" for key, value in sorted(values.items()))
    population = values.pop("population", None)
    if population is not None and not population.is_integer():
        raise InputError(f"{text}: the population must be a whole number.")
    method = _checked(_KINDS[name], values, text) if name in _KINDS else Rao(name, shared_draws)
    size = None if population is None else int(population)
    return BuiltIn(f"{name}({stated})" if stated else name, method, size)


def _numbers(listed: str, known: list[str], text: str) -> dict[str, float]:
    """Parse `key=number, ...`, where each key must be known and given once."""
    values = {}
    for item in filter(str.strip, listed.split(",")):
        key, _, number = (part.strip() for part in item.partition("="))
        if key not in known or key in values:
            raise InputError(f"{text}: its parameters, each given once, are {listing(known)}.")
        try:
            values[key] = float(number)
        except ValueError:
            raise InputError(f"{text}: write {key}=NUMBER.") from None
    return values


def _checked(
    kind: type[Stepping[Any, Any]], values: dict[str, float], text: str
) -> Stepping[Any, Any]:
    """Make an algorithm, with its parameters checked against their ranges."""
    if not values:
        return kind()
    from pydantic import TypeAdapter, ValidationError

    try:
        return TypeAdapter(kind).validate_python(values)
    except ValidationError as failure:
        error = failure.errors()[0]
        raise InputError(f"{text}: {error['loc'][0]}: {error['msg'].lower()}.") from None
