"""evosax's optimizers, which know no bounds. Space is folded into the box, as for `cmaes`."""

import inspect
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxopf.search.methods.cmaes import folded
from jaxopf.search.plain.box import Box, is_instance, open_settings
from jaxopf.search.plain.task import BudgetSpent

#: The box lies around 0 with this side, which suits a default step size of 1.
_SIDE = 3.0


def search(given: Any, box: Box) -> None:
    """Run an evosax class or instance, by ask and tell, until the budget is spent."""
    task = box.task
    if not is_instance(given):
        given = _made(given, task.population, len(box.lower), task.evaluations)
    elif given.num_dims == len(task.lower):
        box = box.with_fixed_controls()
    elif given.num_dims != len(box.lower):
        raise ValueError(
            f"its solution has {given.num_dims} values, but {len(box.lower)} controls can move"
        )

    def score(y: jax.Array | np.ndarray) -> np.ndarray:
        return box(box.lower + np.asarray(_shares(y)) * (box.upper - box.lower))

    params, (key, init_key) = given.default_params, jax.random.split(jax.random.key(task.seed))
    starts = inspect.signature(given.init).parameters
    if "fitness" in starts:
        first = _SIDE * task.rng.uniform(-0.5, 0.5, (given.population_size, len(box.lower)))
        state = given.init(init_key, first, score(first), params)
    elif "means" in starts:
        means = _SIDE * task.rng.uniform(-0.5, 0.5, (given.num_populations, len(box.lower)))
        state = given.init(init_key, means, params)
    else:
        state = given.init(init_key, np.zeros(len(box.lower)), params)
    steps = 0
    try:
        while True:
            key, ask_key, tell_key = jax.random.split(key, 3)
            y, state = given.ask(ask_key, state, params)
            state, _ = given.tell(tell_key, y, score(y), state, params)
            steps += 1
    except BudgetSpent:
        box.note_schedule(steps + 1, "num_generations", getattr(given, "num_generations", 0))


@jax.jit
def _shares(y: jax.Array) -> jax.Array:
    return folded(y / _SIDE + 0.5)


@lru_cache(maxsize=8)
def _made(kind: Any, population: int, controls: int, evaluations: int) -> object:
    """Make an instance of an evosax class. It is cached, as evosax compiles once for each."""

    def uniform(key: jax.Array) -> jax.Array:
        return jax.random.uniform(key, (controls,), float, -_SIDE / 2, _SIDE / 2)

    preset = getattr(kind, "keywords", {})
    size = preset.get("population_size", population)
    steps = max(2, (evaluations - 1) // size)
    offered = open_settings(kind, num_generations=steps, sampling_fn=uniform)
    return kind(**{"population_size": size, "solution": np.zeros(controls)} | offered | preset)
