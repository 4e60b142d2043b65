"""A curve that a file stores as a pandapower object, evaluated from its points alone."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator, interp1d

_KINDS = ("Characteristic", "SplineCharacteristic", "LogSplineCharacteristic")


@dataclass(frozen=True)
class StoredCharacteristic:
    """Read only when called, as most curves belong to controllers that are never run."""

    index: int
    #: The object's "class" and "state".
    stored: object

    def __call__(self, x: float) -> np.ndarray:
        stored = self.stored if isinstance(self.stored, Mapping) else {}
        kind, state = stored.get("class"), stored.get("state")
        if kind not in _KINDS or not isinstance(state, Mapping):
            raise ValueError(
                f"characteristic {self.index} is a {kind}, which is not read from a file. "
                "Pass the net itself from Python."
            )
        logarithmic = kind == "LogSplineCharacteristic"  # it stores the logarithms of its points
        points = [np.asarray(state["_" * logarithmic + f"{axis}_vals"], float) for axis in "xy"]
        if kind == "Characteristic":
            return np.asarray(np.interp(x, points[0], points[1]))
        # Early files hold the interpolation's settings beside the points.
        settings = state.get("kwargs", state)
        if state.get("interpolator_kind") == "Pchip":
            curve = PchipInterpolator(*points, extrapolate=settings.get("extrapolate"))
        else:
            beyond = settings.get("fill_value", "extrapolate")
            curve = interp1d(
                *points,
                kind=settings.get("kind", "quadratic"),
                bounds_error=False,
                fill_value=tuple(beyond) if isinstance(beyond, list) else beyond,
            )
        return np.asarray(10 ** curve(np.log10(x)) if logarithmic else curve(x))
