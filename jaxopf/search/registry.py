"""The built-in algorithms by name."""

from jaxopf.search.algorithm import Algorithm, greedy
from jaxopf.search.differential_evolution import differential_evolution
from jaxopf.search.rao import DIRECTIONS, update

NAMES = (*DIRECTIONS, differential_evolution.name)


def resolve(algorithm: str | Algorithm, shared_draws: bool = False) -> Algorithm:
    if isinstance(algorithm, Algorithm):
        return algorithm
    if algorithm in DIRECTIONS:
        return greedy(algorithm, update(algorithm, shared_draws))
    return differential_evolution
