"""pymoo's optimizers."""

import copy
from typing import Any

import numpy as np

from jaxopf.search.plain.box import Box, is_instance, open_settings
from jaxopf.search.plain.task import BudgetSpent, Stopped

_MOST_IDLE_STEPS = 1000


def search(given: Any, box: Box) -> None:
    from pymoo.core.problem import Problem

    class Dispatch(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, object], *_: Any, **__: Any) -> None:
            out["F"] = box(x)

    task, idle = box.task, 0
    if is_instance(given):
        algorithm = copy.deepcopy(given)
    else:
        size = getattr(given, "keywords", {}).get("pop_size", task.population)
        steps = -(-task.evaluations // (size or task.population))
        algorithm = given(**open_settings(given, pop_size=size, max_iteration=steps))
    problem = Dispatch(n_var=len(box.lower), xl=box.lower, xu=box.upper)
    algorithm.setup(problem, termination=("n_eval", task.evaluations), seed=task.seed)
    try:
        while algorithm.has_next() and idle < _MOST_IDLE_STEPS:
            before = task.used
            algorithm.next()
            idle = 0 if task.used > before else idle + 1
    except BudgetSpent:
        pass
    if task.used < task.evaluations:
        raise Stopped("stopped by a rule of its own, such as having converged")
    box.note_schedule(algorithm.n_iter, "max_iteration", getattr(algorithm, "max_iteration", 0))
