"""Papers print a placed generator's power factor, where the control is its Q."""

from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from jaxopf.errors import InputError
from jaxopf.io.tables.digits import Printed
from jaxopf.model.controls import Block
from jaxopf.study.controls.placement.generators import GeneratorPower, GeneratorReactive
from jaxopf.study.definition import Study
from jaxopf.study.keys.placement import reactive_share

#: Q's slope in the factor is infinite at 1, so it is taken no nearer than where Q is this share.
_LEAST_SINE = 0.05


class Factor(NamedTuple):
    #: Its file, line and name, for messages.
    place: str
    #: Counted from 1.
    device: int
    value: float
    written: Decimal


def reactive_block(study: Study) -> Block | None:
    return next((b for b in study.structure.blocks if b.key == GeneratorReactive.key), None)


def fill_reactive(
    x: np.ndarray, printed: list[Printed | None], factors: Iterable[Factor], study: Study
) -> None:
    """Give each of these generators the Q that its P in `x` has at that factor."""
    spans, done = {block.key: block.span for block in study.structure.blocks}, set()
    active, reactive = spans[GeneratorPower.key], spans[GeneratorReactive.key]
    least, most = study.model.control_limits
    for place, device, value, written in factors:
        if not 1 <= device <= len(active):
            raise InputError(
                f"{place} is of placed generator {device}, but there are {len(active)}."
            )
        if device in done:
            raise InputError(f"{place} is given twice.")
        if not 0 < abs(value) <= 1:
            raise InputError(f"{place} is {value:g}. A power factor is from -1 to 1, and not 0.")
        done.add(device)
        own, q = active[device - 1], reactive[device - 1]
        p = least[own] if printed[own] is None and least[own] == most[own] else x[own]
        x[q] = p * reactive_share(value)
        slope = abs(p) / (value**2 * max(np.sqrt(1 - value**2), _LEAST_SINE))
        printed[q] = Printed(written, float(slope) or 1.0)
