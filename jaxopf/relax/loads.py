"""Loads that depend on voltage. A power of |V|^2 lies between its chord and its tangents."""

import numpy as np

from jaxopf.errors import InputError
from jaxopf.model.model import Model
from jaxopf.relax.affine import Affine
from jaxopf.relax.conic import Program

#: Nine leave a 64th of the chord's gap.
_TANGENTS = 9
#: A root's tangent at 0 is upright.
_LEAST_TANGENT_POINT = 1e-2


def excess_load(program: Program, model: Model, squares: Affine) -> Affine | float:
    """Return P + jQ that each bus draws beyond its nominal load, given plain variables."""
    if (law := model.network.load_law) is None:
        return 0.0
    nominal = np.c_[model.load.re, model.load.im] * np.array([1, 1j])
    z, i, a = (
        np.zeros(nominal.shape) if part is None else np.asarray(part)[..., 0] for part in law
    )
    # A bus's P and Q share a variable where they follow the same power.
    is_shared = a[:, 0] == a[:, 1]
    terms = (
        ((nominal * i).sum(1), np.full(len(a), 0.5)),
        (nominal[:, 0] + nominal[:, 1] * is_shared, a[:, 0] / 2),
        (nominal[:, 1] * ~is_shared, a[:, 1] / 2),
    )
    total = (squares - 1.0) * (nominal * (z + (a == 2))).sum(1)
    for weight, exponent in terms:
        if len(buses := np.flatnonzero((weight != 0) & (exponent != 0) & (exponent != 1))):
            power = _power(program, squares[buses], exponent[buses])
            total += ((power - 1.0) * weight[buses]).summed_at(buses, len(squares))
    return total


def _power(program: Program, base: Affine, exponent: np.ndarray) -> Affine:
    low, high = program.range_of(base)
    if ((low <= 0) & (exponent < 0)).any():
        raise InputError(
            "No bound can be proven while a load with a negative exponent may reach 0 V. "
            "Set a Vmin with --load-vm or --gen-vm."
        )
    first, last = ends = np.clip([low, high], 0, None) ** exponent
    power = program.variables(ends.min(0), ends.max(0), implied=True)
    bend = np.sign(exponent * (exponent - 1))
    slope = np.divide(last - first, high - low, out=np.zeros(len(low)), where=high > low)
    program.require_nonnegative(((base - low) * slope + first - power) * bend)
    for point in np.linspace(low, high, _TANGENTS).clip(min=_LEAST_TANGENT_POINT):
        tangent = (base - point) * (exponent * point ** (exponent - 1)) + point**exponent
        program.require_nonnegative((power - tangent) * bend)
    return power
