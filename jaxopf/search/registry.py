"""The built-in algorithms by name."""

from jaxopf.search.algorithm import Algorithm
from jaxopf.search.differential_evolution import differential_evolution
from jaxopf.search.rao import DIRECTIONS, rao

NAMES = (*DIRECTIONS, differential_evolution.name)


def resolve(algorithm: str | Algorithm, shared_draws: bool = False) -> Algorithm:
    if isinstance(algorithm, Algorithm):
        return algorithm
    return rao(algorithm, shared_draws) if algorithm in DIRECTIONS else differential_evolution
