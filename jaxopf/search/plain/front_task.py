"""What a plain optimizer is given when it searches for a front."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxopf.search.fronts.archive import Archive
from jaxopf.search.plain.task import BaseTask, Scored


class FrontTask(BaseTask):
    """Call it for a penalised fitness in each of `terms`, or its `scores` for the two apart."""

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
