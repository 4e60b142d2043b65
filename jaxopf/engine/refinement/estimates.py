"""Score a search's neighbours by one plain power flow each."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from jaxopf.engine.batches.resident import Resident
from jaxopf.engine.problem import evaluator
from jaxopf.model.batch import Evaluation, Reached
from jaxopf.model.model import Model
from jaxopf.model.tiling import LEAST_TILE
from jaxopf.runtime.hardware import Hardware


@dataclass
class Estimates:
    model: Model
    hardware: Hardware

    @cached_property
    def _evaluator(self) -> Resident[Reached]:
        return evaluator(self.model.without_holding(), self.hardware).resident(LEAST_TILE)

    def of(self, points: np.ndarray) -> Evaluation:
        """A short batch is filled up, or it would compile a program of its own."""
        filled = np.resize(points, (max(len(points), LEAST_TILE + 1), points.shape[1]))
        scores = self._evaluator.solve(filled).scores
        return jax.tree.map(lambda part: np.asarray(part)[: len(points)], scores)
