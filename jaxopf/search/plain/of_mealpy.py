"""mealpy's optimizers. Their schedules go by epochs, which cost from 1 evaluation to thousands."""

import copy
import math
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from jaxopf.search.plain.box import Box, is_instance
from jaxopf.search.plain.task import BudgetSpent, Stopped

#: The most that mealpy's constructors take.
_MOST_EPOCHS = 100_000
_REHEARSED_EPOCHS, _MOST_IDLE_EPOCHS = 3, 1000


def search(given: Any, box: Box) -> None:
    """Run a mealpy class or instance. Unless the user set the epochs, they follow the budget."""
    if is_instance(given):
        _as_it_is(copy.deepcopy(given), box)
    elif "epoch" in getattr(given, "keywords", ()):
        _as_it_is(_made(given, box, given.keywords["epoch"]), box)
    else:
        _paced(_made(given, box, _fitting_epochs(given, box)), box)


def _solve(optimizer: Any, box: Box, function: Callable[[np.ndarray], float]) -> None:
    from mealpy import FloatVar

    bounds = FloatVar(box.lower, box.upper)
    problem = {"obj_func": function, "bounds": bounds, "minmax": "min", "log_to": None}
    optimizer.solve(problem, seed=box.task.seed)


def _made(kind: Any, box: Box, epochs: int) -> Any:
    """Make an instance with so many epochs, even if its constructor refuses that number."""
    make = partial(kind, **{"pop_size": box.task.population} | getattr(kind, "keywords", {}))
    with suppress(ValueError):  # too many, or too few for another setting's default
        return make(epoch=epochs)
    try:
        optimizer = make(epoch=_MOST_EPOCHS)
    except ValueError as error:
        raise Stopped(
            f"refuses its settings at a population of {make.keywords['pop_size']}: "
            f"{str(error).rstrip('.')}. Give others with functools.partial"
        ) from error
    optimizer.epoch = epochs
    return optimizer


def _as_it_is(optimizer: Any, box: Box) -> None:
    """Run an optimizer with its own epochs, and say if those or the budget end first."""
    evolve, reached = optimizer.evolve, 0

    def counted(epoch: int) -> None:
        nonlocal reached
        reached = epoch
        evolve(epoch)

    optimizer.evolve = counted
    try:
        _solve(optimizer, box, box)
    except BudgetSpent:
        box.note_schedule(reached, "epoch", optimizer.epoch)
        raise
    raise Stopped(f"had run its {optimizer.epoch:,} epochs: give the class, or more epochs")


def _fitting_epochs(kind: Any, box: Box) -> int:
    """Estimate how many epochs the budget pays for.

    The first epochs' cost is counted on a bowl, which tells the optimizer nothing of the problem.
    """
    budget, population = box.task.evaluations, box.task.population
    guess = math.ceil(budget / population)
    optimizer = _made(kind, box, guess)
    evolve, used, starts = optimizer.evolve, 0, list[int]()

    def bowl(x: np.ndarray) -> float:
        nonlocal used
        if (used := used + 1) > budget:
            raise BudgetSpent
        return 1 + float(np.sum(((x - box.lower) / (box.upper - box.lower) - 0.3) ** 2))

    def counted(epoch: int) -> None:
        if len(starts) == _REHEARSED_EPOCHS:
            raise BudgetSpent
        starts.append(used)
        evolve(epoch)

    optimizer.evolve = counted
    with suppress(BudgetSpent, Exception), np.errstate(all="ignore"):  # the real run reports it
        _solve(optimizer, box, bowl)
    if not starts or used == starts[0]:
        return guess
    return max(1, math.ceil((budget - starts[0]) * len(starts) / (used - starts[0])))


def _paced(optimizer: Any, box: Box) -> None:
    """Run an optimizer whose epoch follows the budget.

    Where epochs vary in cost, a number is repeated or skipped.
    """
    task, epochs = box.task, optimizer.epoch
    prepare, evolve, first, idle = optimizer.before_main_loop, optimizer.evolve, 0, 0

    def before_main_loop() -> None:
        nonlocal first
        prepare()
        first, optimizer.epoch = task.used, sys.maxsize  # read next as the length of its loop

    def paced(_: int) -> None:
        nonlocal idle
        optimizer.epoch, before = epochs, task.used
        done = (before - first) * epochs // max(1, task.evaluations - first)
        evolve(min(epochs, done + idle + 1))
        idle = 0 if task.used > before else idle + 1
        if idle >= _MOST_IDLE_EPOCHS:
            raise Stopped(f"offered no candidate in {idle:,} epochs")

    optimizer.before_main_loop, optimizer.evolve = before_main_loop, paced
    _solve(optimizer, box, box)
