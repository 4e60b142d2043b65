"""The energy in a study's storage."""

import numpy as np

from jaxopf.study.definition import Study


def stored_mwh(study: Study, x: np.ndarray) -> np.ndarray:
    """[periods, units] at each period's end: those of `[storage]`, and then the placed ones."""
    periods = study.model.periods
    assert periods is not None
    if periods.storage is None:
        return np.zeros((periods.count, 0))
    energy = periods.storage.energy(periods.hours, x[periods.place.T, None])
    return np.asarray(energy)[..., 0] * study.grid.base_mva
