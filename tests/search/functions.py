"""Standard test functions, for NumPy or JAX, and runs of an algorithm on them."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxopf.search import driver, registry
from jaxopf.search.method import Bounds
from jaxopf.search.portfolio import Portfolio

#: The optimum lies off the centre, which some algorithms favour.
SIZE, POPULATION, BUDGET, REACH, SHIFT, SEEDS = 10, 20, 4000, 5.12, 1.3, 15
NAMES = (
    *registry.NAMES,
    "de(f=0.8)",
    "pso(c1=2, c2=2, w=0.9, w_end=0.4)",
    "sepcmaes(rate=1, sigma=0.3)",
)


def sphere(x, xp=np):
    return (x * x).sum(-1)


def rastrigin(x, xp=np):
    return (x * x + 10 - 10 * xp.cos(2 * np.pi * x)).sum(-1)


def ellipsoid(x, xp=np):
    """Schwefel's problem 1.2, whose variables cannot be taken one at a time."""
    return (xp.cumsum(x, -1) ** 2).sum(-1)


FUNCTIONS = (sphere, rastrigin, ellipsoid)


def whole_run(method, start, bounds, score, by_epsilon=False):
    def repair(x):
        return x.clip(bounds.lower[None], bounds.upper[None])

    def evaluate(x, count):
        return score(x, count), None

    def stretch(run):
        return driver.advance(method, run, bounds, repair, evaluate, driver.MAX_CHUNK)[0]

    first = driver.begin(method, start, bounds, repair, by_epsilon)
    return jax.lax.while_loop(lambda run: run.used < run.budget, stretch, first)


def start(seed, population, size, budget, choice=0):
    given = np.zeros((population, size))
    return driver.Start(np.array([seed, 7], np.uint32), given, 0, budget, choice)


@cache
def _program(names):
    method = Portfolio(tuple(registry.resolve(name).method for name in names))

    def run(start, function, reach, shift, blind):
        def score(x, count):
            value = jax.lax.switch(function, [partial(f, xp=jnp) for f in FUNCTIONS], x - shift)
            value = jnp.where(x[:, 0] > blind, jnp.nan, value)
            return driver.Scores(value, value, 0 * value, value)

        upper = jnp.full(start.given.shape[1], reach)
        return whole_run(method, start, Bounds(-upper, upper), score)

    return jax.jit(run)


def one_run(name, function, seed=0, budget=BUDGET, blind=np.inf):
    """The function is NaN where the first variable is over `blind`. All share one program."""
    first = start(seed, POPULATION, SIZE, budget, NAMES.index(name))
    return _program(NAMES)(first, FUNCTIONS.index(function), REACH, SHIFT, float(blind))


def as_published(name, function, reach, seed):
    """30 agents for 500 iterations on 30 variables, with the optimum at the centre."""
    return _program((name,))(
        start(seed, 30, 30, 15_000), FUNCTIONS.index(function), reach, 0.0, np.inf
    )
