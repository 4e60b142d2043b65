"""How papers number devices: by bus, by row, or by their position in a list."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

#: Stands for a slack's P among the positions of controls.
SLACK = -1
#: From the numbers in a name to the controls that it may mean, by position within their kind.
Numbering = dict[tuple[int, ...], list[int]]
#: By what a message calls each.
Numberings = dict[str, Numbering]


def numbering(pairs: Iterable[tuple[tuple[int, ...], int]]) -> Numbering:
    found = defaultdict(list)
    for numbers, control in dict.fromkeys(pairs):
        found[numbers].append(control)
    return dict(found)


def by_position(controls: Sequence[int], natural_key: np.ndarray) -> Numberings:
    """A paper may count devices as the study lists them, or by rising bus or row."""
    rising = [controls[k] for k in np.argsort(natural_key, kind="stable")]
    return {
        way: numbering(((k,), control) for k, control in enumerate(order, 1))
        for way, order in (("position", controls), ("position in rising order", rising))
    }


def by_bus(numbers: np.ndarray) -> Numberings:
    own = numbering(((bus,), k) for k, bus in enumerate(numbers.tolist()))
    return {"bus": own, **by_position(range(len(numbers)), numbers)}
