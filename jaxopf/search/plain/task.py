"""What a plain optimizer is given, and one run of it."""

import random
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxopf.errors import InputError
from jaxopf.runtime.activity import Stopwatch
from jaxopf.search.driver import Scores, Searched
from jaxopf.search.plain.blame import described, place

#: From [candidates, controls] to those as they were scored, and their scores.
Score = Callable[[np.ndarray], tuple[np.ndarray, Scores]]

_global_random_numbers = threading.RLock()  # an optimizer may itself call `solve`


class BudgetSpent(BaseException):
    """Ends a run. It is no Exception, so that an optimizer's own handlers let it pass."""


class Stopped(Exception):
    """An optimizer has ended of itself. The text says why, and follows the word "it"."""


class _ScoringFailed(BaseException):
    """Carries an error of ours, which is not to be held against the optimizer, past it."""


class Task:
    """Call it with candidates in p.u. for their fitness: lower is better, infinite if no flow.

    Candidates are first moved into range, onto steps and out of zones. Each row counts as one of
    `evaluations`; the call that would pass them scores the rows that fit, and ends the run.
    """

    def __init__(
        self,
        score: Score,
        bounds: tuple[np.ndarray, np.ndarray],
        evaluations: int,
        population: int,
        seed: int,
        last_rank: float = 1e30,
    ) -> None:
        """`last_rank` is finite, and above the fitness of any candidate that has a power flow."""
        self.lower, self.upper = (np.array(bound) for bound in bounds)
        #: The size that the built-in algorithms use, and the seed of `rng`.
        self.population, self.seed = population, seed
        self.rng = np.random.default_rng(seed)
        self._score, self._controls = score, len(self.lower)
        self._budget, self._used = evaluations, 0
        self._last_rank = last_rank
        self._record = [np.inf] * 3
        self._trace: list[list[float]] = []
        self._best: np.ndarray | None = None
        self._best_feasible: np.ndarray | None = None
        self._nan_rows, self._nan_place = 0, ""
        self._notes: list[str] = []

    @property
    def evaluations(self) -> int:
        return self._budget

    @property
    def used(self) -> int:
        return self._used

    def __call__(self, x: ArrayLike) -> Any:  # a float for a vector, and an array for a matrix
        given = np.asarray(x, float)
        if given.shape[-1:] != (self._controls,):
            raise ValueError(
                f"The task got shape {given.shape}; its last axis must hold the "
                f"{self._controls} controls."
            )
        rows = given.reshape(-1, self._controls)
        fitting = rows[: self._budget - self._used]
        fitness = self._counted(fitting) if len(fitting) else np.zeros(0)
        if len(fitting) < len(rows):
            raise BudgetSpent
        return float(fitness[0]) if given.ndim == 1 else fitness.reshape(given.shape[:-1])

    def _counted(self, rows: np.ndarray) -> np.ndarray:
        """A row with NaN is paid for, but has no power flow to run."""
        is_whole, fitness = ~np.isnan(rows).any(1), np.full(len(rows), np.inf)
        self._used += len(rows)
        if not is_whole.all():
            self._nan_place = self._nan_place or place(traceback.extract_stack())
            self._nan_rows += int((~is_whole).sum())
        if is_whole.any():
            fitness[is_whole] = self._recorded(rows[is_whole])
        return fitness

    def _recorded(self, rows: np.ndarray) -> np.ndarray:
        try:
            x, (fitness, objective, _, feasible_objective) = self._score(rows)
        except Exception as error:
            raise _ScoringFailed(error) from None
        best, feasible, record = fitness.argmin(), feasible_objective.argmin(), list(self._record)
        if fitness[best] < record[0] or self._best is None:
            self._best, record[:2] = x[best], (float(fitness[best]), float(objective[best]))
        if feasible_objective[feasible] < record[2]:
            self._best_feasible, record[2] = x[feasible], float(feasible_objective[feasible])
        if record != self._record:
            self._record = record
            self._trace.append([*record, self._used])
        return np.asarray(fitness)


@dataclass(frozen=True, eq=False)
class Optimizer:
    name: str
    function: Callable[[Task], object]
    #: What the user gave, which may be another library's optimizer.
    source: object


def run(optimizer: Optimizer, task: Task) -> Searched:
    """One that scores no candidate has no result to be judged by, so that stops the job."""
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
    if task._best is None:
        what = f"offered only candidates with NaN{task._nan_place}" if task.used else ""
        raise InputError(
            f"The algorithm '{optimizer.name}' scored no candidate: it "
            f"{', and then '.join(filter(None, [what, ending]))}."
        ) from failure
    notes = [
        ending and f"after {task.used:,} of {task.evaluations:,} evaluations it {ending}",
        f"{task._nan_rows:,} of its candidates held NaN{task._nan_place}, and ranked last"
        * bool(task._nan_rows),
        *task._notes,
    ]
    x = task._best if task._best_feasible is None else task._best_feasible
    trace = np.reshape(task._trace, (-1, 4))
    return Searched(x, trace, task.used, seconds, "; ".join(filter(None, notes)))


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Many optimizers draw from `np.random` or `random` and not from the task's `rng`."""
    with _global_random_numbers:
        before = np.random.get_state(), random.getstate()
        np.random.seed(seed)
        random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(before[0])
            random.setstate(before[1])
