"""Zitzler, Deb and Thiele's problems (2000), and runs of an algorithm for fronts on them."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxopf.search import front_measures, fronts, registry
from jaxopf.search.driver import MAX_CHUNK
from jaxopf.search.fronts import Members
from jaxopf.search.method import Bounds
from jaxopf.search.portfolio import Portfolio
from tests.search.functions import start

#: As in NSGA-II's paper.
SIZE, POPULATION, BUDGET = 30, 100, 25_000
PROBLEMS = ("zdt1", "zdt2", "zdt3")
NAMES = ("nsga2", "mopso")


def terms(x, problem, xp=np):
    """Convex, concave, and in five pieces. `problem` counts from 0."""
    first, distance = x[:, 0], 1 + 9 * x[:, 1:].mean(1)
    ratio = first / distance
    ripple = xp.where(problem == 2, ratio * xp.sin(10 * np.pi * first), 0)
    shape = xp.where(problem == 1, ratio**2, xp.sqrt(ratio)) + ripple
    return xp.stack([first, distance * (1 - shape)], 1)


@cache
def _program(names):
    method = Portfolio(tuple(registry.resolve(name).method for name in names))
    bounds = Bounds(jnp.zeros(SIZE), jnp.ones(SIZE))

    def run(first, problem, least):
        def evaluate(x, _):
            violation = jnp.where(x[:, 1] > 0.9, jnp.nan, jnp.maximum(least - x[:, 0], 0))
            return Members(x, terms(x, problem, jnp), jnp.where(least > 0, violation, 0))

        def repair(x):
            return x.clip(0, 1)

        def stretch(run):
            return fronts.advance(method, run, bounds, repair, evaluate, 2, 0.0, MAX_CHUNK)[0]

        begun = fronts.begin(method, first, bounds, repair, 2)
        last = jax.lax.while_loop(lambda run: run.used < run.budget, stretch, begun)
        pairs = zip(method.members, last.state.states, strict=True)
        return last.used, [member.kept(own) for member, own in pairs]

    # As in jaxopf's own programs: XLA fails if it splits the kernel that draws random numbers.
    return jax.jit(run, compiler_options={"xla_disable_hlo_passes": "cpu-parallel-task-assigner"})


def one_run(name, problem, seed, budget=BUDGET, least=0.0, names=NAMES):
    """The evaluations used, and the terms of the algorithm's own front.

    With `least`, the first variable must be at least that, and part of the box has no value.
    """
    first = start(seed, POPULATION, SIZE, budget, names.index(name))
    used, kept = _program(names)(first, PROBLEMS.index(problem), float(least))
    _, values, violation = map(np.asarray, kept[names.index(name)])
    return int(used), values[violation == 0]


def median_hypervolume(name, problem, seeds, names=NAMES):
    found = (one_run(name, problem, seed, names=names)[1] for seed in range(seeds))
    return float(np.median(list(map(front_measures.hypervolume, found))))
