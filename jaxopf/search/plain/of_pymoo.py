"""pymoo's optimizers."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import Any

import numpy as np

from jaxopf.search.plain.box import NO_FLOW, Box, is_instance, kind_of, open_settings
from jaxopf.search.plain.task import BudgetSpent, Stopped

_MOST_IDLE_STEPS = 1000
#: Its swarms take a problem's constraints, and choose their leaders without them.
_IGNORE_CONSTRAINTS = {"MOPSO_CD", "CMOPSO"}
#: Above any feasible term, in units of the first population's range.
_INFEASIBLE = 1e6


def search(given: Any, box: Box) -> None:
    """Run a pymoo class or instance until the budget is spent, or it stops by itself."""
    task, idle = box.task, 0
    algorithm = _for_front(given, box) if task.terms else _set_up(given, box, lambda x: [box(x)])
    # RVEA turns the budget into generations, and counts one too few.
    last = task.evaluations - ((getattr(algorithm, "pop_size", None) or 0) if task.terms else 0)
    try:
        while (
            algorithm.has_next() or last <= task.used < task.evaluations
        ) and idle < _MOST_IDLE_STEPS:
            before = task.used
            algorithm.next()
            idle = 0 if task.used > before else idle + 1
    except BudgetSpent:
        pass
    if task.used < task.evaluations:
        raise Stopped("stopped by a rule of its own, such as having converged")
    box.note_schedule(algorithm.n_iter, "max_iteration", getattr(algorithm, "max_iteration", 0))


def _for_front(given: Any, box: Box) -> Any:
    """Set up a multi-objective algorithm, with the limits as its one constraint.

    Where it takes no constraint, they are in the terms.
    """
    if _IGNORE_CONSTRAINTS.isdisjoint(kind.__name__ for kind in kind_of(given).__mro__):
        with suppress(AssertionError):  # as MOEA/D refuses constraints
            return _set_up(given, box, box.scores, constraints=1)
    return _set_up(given, box, _FeasibleFirst(box))


class _FeasibleFirst:
    """Terms by which a feasible point beats any other, and less violation beats more.

    A decomposition weighs terms against each other, so the first population sets their scales.
    """

    def __init__(self, box: Box) -> None:
        self._box = box
        self._scales: tuple[np.ndarray, np.ndarray] | None = None

    def __call__(self, x: np.ndarray) -> list[np.ndarray]:
        values, violation = self._box.scores(x)
        if self._scales is None and len(known := values[violation < NO_FLOW]):
            span = np.ptp(known, axis=0)
            self._scales = known.min(0), np.where(span > 0, span, np.abs(known).max(0) + 1e-12)
        least, span = self._scales or (0.0, 1.0)
        behind = _INFEASIBLE * (1 + violation[:, None])
        return [np.where(violation[:, None] > 0, behind, (values - least) / span)]


def _set_up(given: Any, box: Box, score: Callable[[np.ndarray], Any], constraints: int = 0) -> Any:
    """Make the algorithm and its problem. `score` gives the objectives, then any constraint."""
    from pymoo.core.problem import Problem

    class Dispatch(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, object], *_: Any, **__: Any) -> None:
            out.update(zip("FG", score(x), strict=False))

    task, terms = box.task, len(box.task.terms)
    if is_instance(given):
        algorithm = copy.deepcopy(given)
    else:
        size = getattr(given, "keywords", {}).get("pop_size", task.population)
        steps = -(-task.evaluations // (size or task.population))
        settings = open_settings(given, pop_size=size, max_iteration=steps)
        if "ref_dirs" in getattr(given, "keywords", ()):
            settings.pop("pop_size", None)  # it takes one member for each direction
        elif terms:
            settings |= open_settings(given, ref_dirs=_directions(terms, size or task.population))
        # Its operators are default arguments, which every instance shares, and some keep state.
        algorithm = copy.deepcopy(given(**settings))
    if terms and np.shape(getattr(algorithm, "ref_dirs", ()))[1:] not in ((), (terms,)):
        raise Stopped(f"has reference directions that are not for {terms} terms")
    sizes = {"n_var": len(box.lower), "n_obj": terms or 1, "n_ieq_constr": constraints}
    problem = Dispatch(**sizes, xl=box.lower, xu=box.upper)
    algorithm.setup(problem, termination=("n_eval", task.evaluations), seed=task.seed)
    return algorithm


def _directions(terms: int, most: int) -> np.ndarray:
    """Return reference directions: Das and Dennis's finest lattice that the population fills."""
    from pymoo.util.ref_dirs import get_reference_directions

    parts = next(parts for parts in count(1) if math.comb(parts + terms, terms - 1) > most)
    return get_reference_directions("das-dennis", terms, n_partitions=parts)
