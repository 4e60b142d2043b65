"""Where a grid's tables came from, so that a message can name the place of a fault."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from jaxopf.errors import InputError, listing


@dataclass(frozen=True)
class Source:
    #: How to feed an island that has load and no generator, in this kind of file.
    ISLAND_REMEDY: ClassVar[str] = "Connect it, or give its buses type 4."

    label: str
    #: For a text file, the line of each row of each table.
    lines: Mapping[str, Sequence[int]] = field(default_factory=dict)

    def refuse(
        self, table: str, bad: ArrayLike, problem: str, error: type[InputError] = InputError
    ) -> None:
        """Raise an error that names the table's `bad` rows, if there are any."""
        rows = np.flatnonzero(bad)
        if len(rows):
            lines = self.lines.get(table, ())
            line = f", line {lines[rows[0]]}" if len(lines) == np.size(bad) else ""
            noun = "rows" if len(rows) > 1 else "row"
            raise error(f"{self.label}{line}: {table} {noun} {listing(rows + 1)}: {problem}")
