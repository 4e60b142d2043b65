"""What a sweep's folder records about its sweep, or a comparison's likewise."""

import math
from dataclasses import dataclass

from jaxopf.io.codec import Inline, Part
from jaxopf.io.documents import format_name
from jaxopf.io.provenance import Provenance

#: Starts the name of an axis over one term's weights.
WEIGHT_PREFIX = "weight_"
#: The total load of the buses in service.
LOAD_COLUMNS = "load_mw", "load_mvar"
#: In their place, for a study over time.
ENERGY_COLUMNS = "load_mwh", "load_mvarh"
#: A column only if the scenario table has it.
PROBABILITY = "probability"


@dataclass(frozen=True, kw_only=True, eq=False)
class Specification(Part):
    """All that decides the rows. Each file of rows carries its digest, so it must not grow."""

    #: A digest, as are `scenarios` and the source texts in `functions`.
    grid: str
    study: dict[str, object]
    settings: dict[str, object]
    #: Each axis's levels, or their count where they only count.
    axes: dict[str, object]
    load_spread: float | None
    scenarios: str | None
    functions: dict[str, str]


@dataclass(frozen=True, kw_only=True, eq=False)
class Manifest(Part):
    """The main file of a sweep or a comparison: its specification, and the layout of its rows."""

    provenance: Inline[Provenance]
    specification: Specification
    # These stand beside the specification, as the first folders of version 1 lack them.
    fingerprints: dict[str, str] | None = None
    #: For the user's code that JAX cannot trace, each module's digest or each package's version.
    imports: dict[str, dict[str, str]] | None = None
    unit_bus_limits: str | None = None
    current_limits: str | None = None
    corrections: list[str] | None = None
    #: The columns of the slacks' P. None if the rows have neither these nor LOAD_COLUMNS, and
    #: empty with periods.
    slack_columns: list[str] | None = None
    #: Whether each part of the results has a part of solved states beside it.
    states: bool | None = None
    #: In a comparison, each study's refined optimum.
    optima: dict[str, float] | None = None
    #: In a comparison, the algorithms that the user wrote.
    own_algorithms: list[str] | None = None
    #: In a comparison, by study and key, the name of each value of a run's `controls`, or "".
    control_names: dict[str, dict[str, list[str]]] | None = None
    #: In a comparison of fronts: the terms, each study's refined front, and its ideal and nadir.
    terms: list[str] | None = None
    refined_fronts: dict[str, list[list[float]]] | None = None
    scales: dict[str, dict[str, list[float]]] | None = None
    rows: int
    part_rows: int
    #: Each axis's number of levels, the slowest first.
    axes: dict[str, int]
    #: Each column's Arrow type.
    columns: dict[str, str]

    @property
    def kind(self) -> str:
        return "comparison" if self.provenance.format == format_name("comparison") else "sweep"

    @property
    def runs(self) -> int:
        """The number of runs for each combination of the axes."""
        return self.rows // math.prod(self.axes.values())
