"""The task that a plain optimizer is given, for one objective or a front, and one run of it."""

import random
import threading
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxopf.errors import InputError
from jaxopf.runtime.activity import Stopwatch
from jaxopf.search.driver import Scores, Searched
from jaxopf.search.front_measures import Archive
from jaxopf.search.plain.blame import described, place

#: From [candidates, controls] to those as they were scored, and their scores.
Score = Callable[[np.ndarray], tuple[np.ndarray, Scores]]

_global_random_numbers = threading.RLock()  # an optimizer may itself call `solve`


class BudgetSpent(BaseException):
    """Ends a run. It is no Exception, so that an optimizer's own handlers let it pass."""


class Stopped(Exception):
    """An optimizer has ended of itself. The text says why, and follows the word "it"."""


class _ScoringFailed(BaseException):
    """Carries an error of ours, which is not to be blamed on the optimizer, past it."""


class Scored(NamedTuple):
    """The scores of candidates. For a front, the first two have a last axis of terms."""

    fitness: np.ndarray
    values: np.ndarray
    #: 0 if feasible.
    violation: np.ndarray


class BaseTask(ABC):
    """Call it with candidates in p.u. for their fitness: lower is better, infinite if no flow.

    Candidates are first moved into range, onto steps and out of zones. Each row counts as one of
    `evaluations`; the call that would pass them scores the rows that fit, and ends the run.
    """

    def __init__(
        self,
        bounds: tuple[np.ndarray, np.ndarray],
        evaluations: int,
        population: int,
        seed: int,
        last_rank: float,
        terms: tuple[str, ...] = (),
    ) -> None:
        """`last_rank` is finite, and above the fitness of any candidate that has a power flow."""
        self.lower, self.upper = (np.array(bound) for bound in bounds)
        #: The size that the built-in algorithms use, and the seed of `rng`.
        self.population, self.seed = population, seed
        self.rng = np.random.default_rng(seed)
        #: Those of a front, in the order of their values. One objective has none.
        self.terms = terms
        self._controls, self._value_shape = len(self.lower), (len(terms),) if terms else ()
        self._budget, self._used = evaluations, 0
        self._last_rank = last_rank
        self._nan_rows, self._nan_place = 0, ""
        self._notes: list[str] = []

    @property
    def evaluations(self) -> int:
        return self._budget

    @property
    def used(self) -> int:
        return self._used

    def __call__(self, x: ArrayLike) -> Any:  # a float for one number, and otherwise an array
        return self._answered(x)[0]

    def scores(self, x: ArrayLike) -> tuple[Any, Any]:
        """The values with no penalty, and the largest excess over a limit: 0 if feasible."""
        _, values, violation = self._answered(x)
        return values, violation

    def _answered(self, x: ArrayLike) -> list[Any]:
        """Score candidates of any shape, and end the run if they pass the budget."""
        given = np.asarray(x, float)
        if given.shape[-1:] != (self._controls,):
            raise ValueError(
                f"The task got shape {given.shape}; its last axis must hold the "
                f"{self._controls} controls."
            )
        rows = given.reshape(-1, self._controls)
        scored = self._counted(fitting := rows[: self._budget - self._used])
        if len(fitting) < len(rows):
            raise BudgetSpent
        shaped = (part.reshape(given.shape[:-1] + part.shape[1:]) for part in scored)
        return [part if part.ndim else float(part) for part in shaped]

    def _counted(self, rows: np.ndarray) -> Scored:
        """Charge rows to the budget and score them. One with NaN is paid for, but runs no flow."""
        is_whole = ~np.isnan(rows).any(1)
        shapes = self._value_shape, self._value_shape, ()
        scored = Scored._make(np.full((len(rows), *shape), np.inf) for shape in shapes)
        self._used += len(rows)
        if not is_whole.all():
            self._nan_place = self._nan_place or place(traceback.extract_stack())
            self._nan_rows += int((~is_whole).sum())
        if is_whole.any():
            try:
                recorded = self._recorded(rows[is_whole])
            except Exception as error:
                raise _ScoringFailed(error) from None
            for whole, part in zip(scored, recorded, strict=True):
                whole[is_whole] = part
        return scored

    @abstractmethod
    def _recorded(self, rows: np.ndarray) -> Scored:
        """Score the rows, and keep what the run will be judged by."""


class ObjectiveTask(BaseTask):
    """A task with one objective, which keeps the best candidates and their trace."""

    def __init__(
        self,
        score: Score,
        bounds: tuple[np.ndarray, np.ndarray],
        evaluations: int,
        population: int,
        seed: int,
        last_rank: float = 1e30,
    ) -> None:
        super().__init__(bounds, evaluations, population, seed, last_rank)
        self._score = score
        self._record = [np.inf] * 3
        self._trace: list[list[float]] = []
        self._best: np.ndarray | None = None
        self._best_feasible: np.ndarray | None = None

    def _recorded(self, rows: np.ndarray) -> Scored:
        x, scores = self._score(rows)
        fitness, objective, violation, feasible_objective = map(np.asarray, scores)
        best, feasible, record = fitness.argmin(), feasible_objective.argmin(), list(self._record)
        if fitness[best] < record[0] or self._best is None:
            self._best, record[:2] = x[best], (float(fitness[best]), float(objective[best]))
        if feasible_objective[feasible] < record[2]:
            self._best_feasible, record[2] = x[feasible], float(feasible_objective[feasible])
        if record != self._record:
            self._record = record
            self._trace.append([*record, self._used])
        return Scored(fitness, objective, np.where(feasible_objective < np.inf, 0.0, violation))


@dataclass(frozen=True, eq=False)
class Optimizer:
    """A plain optimizer: a named function that calls a task."""

    name: str
    function: Callable[[BaseTask], object]
    #: What the user gave, which may be another library's optimizer.
    source: object


def run(optimizer: Optimizer, task: ObjectiveTask) -> Searched:
    """Run an optimizer on one objective, and return its best point and its trace."""
    seconds, note = spend(optimizer, task)
    x = task._best if task._best_feasible is None else task._best_feasible
    assert x is not None
    return Searched(x, np.reshape(task._trace, (-1, 4)), task.used, seconds, note)


def spend(optimizer: Optimizer, task: BaseTask) -> tuple[float, str]:
    """Let an optimizer spend a task's budget, and return the run's seconds and its note.

    A run that scores no candidate has no result to be judged by, so that stops the job.
    """
    ending, failure = "", None
    with _seeded(task.seed):
        watch = Stopwatch()  # after the wait for other threads' runs
        try:
            optimizer.function(task)
            ending = "returned" if task.used < task.evaluations else ""
        except BudgetSpent:
            pass
        except Stopped as stop:
            ending = str(stop) if task.used < task.evaluations else ""
        except _ScoringFailed as ours:
            raise ours.args[0] from None
        except (Exception, SystemExit) as error:
            ending, failure = f"raised {described(error)}", error
        seconds = watch.seconds()
    if task._nan_rows == task.used:
        what = f"offered only candidates with NaN{task._nan_place}" if task.used else ""
        raise InputError(
            f"The algorithm '{optimizer.name}' scored no candidate: it "
            f"{', and then '.join(filter(None, [what, ending]))}."
        ) from failure
    notes = [
        ending and f"after {task.used:,} of {task.evaluations:,} evaluations it {ending}",
        f"{task._nan_rows:,} of its candidates held NaN{task._nan_place}, and ranked last"
        if task._nan_rows
        else "",
        *task._notes,
    ]
    return seconds, "; ".join(filter(None, notes))


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed `np.random` and `random` for a run, and then restore them.

    Many optimizers draw from those, and not from the task's `rng`.
    """
    with _global_random_numbers:
        before = np.random.get_state(), random.getstate()
        np.random.seed(seed)
        random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(before[0])
            random.setstate(before[1])


class FrontTask(BaseTask):
    """A task for a front.

    Call it for a penalised fitness in each of `terms`, or its `scores` for the two apart.
    """

    def __init__(
        self,
        score: Callable[[np.ndarray], tuple[np.ndarray, Scored]],
        terms: Sequence[str],
        archive: Archive,
        bounds: tuple[np.ndarray, np.ndarray],
        evaluations: int,
        population: int,
        seed: int,
        last_rank: float,
    ) -> None:
        super().__init__(bounds, evaluations, population, seed, last_rank, tuple(terms))
        self._score, self._archive = score, archive

    def _recorded(self, rows: np.ndarray) -> Scored:
        x, scored = self._score(rows)
        self._archive.add(x, scored.values, scored.violation, self._used)
        return scored
