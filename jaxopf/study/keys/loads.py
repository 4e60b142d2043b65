"""A study's load keys: their scale, a bus's load, and the ZIP and exponential load models."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Annotated, cast

import numpy as np
from pydantic import BeforeValidator, Field

from jaxopf.errors import InputError, listing
from jaxopf.grid import columns as col
from jaxopf.grid.loads import LOAD, dependence_of, parts_of
from jaxopf.grid.tables import Grid
from jaxopf.study.keys.rows import bus_rows
from jaxopf.study.keys.schema import BusNumber, Number, Section

_SUM_TOLERANCE = 1e-6


def _has_numbers(values: object, count: int) -> bool:
    is_list = isinstance(values, list | tuple) and len(values) == count
    return is_list and all(isinstance(value, Real) for value in cast(list[object], values))


def _two(exponents: object) -> object:
    if not _has_numbers(exponents, 2):
        raise ValueError("give two exponents, of P and of Q, such as [1.51, 3.4]")
    return exponents


def _whole(shares: object) -> object:
    """Validate ZIP shares: three that add up to 1, or three each for P and Q."""
    is_pair = isinstance(shares, list | tuple) and len(shares) == 2
    for triple in cast(list[list[float]], shares if is_pair else [shares]):
        if not _has_numbers(triple, 3):
            raise ValueError(
                "give three shares, of constant impedance, current and power; or three for P and "
                "three for Q, as [[z, i, p], [z, i, p]]"
            )
        if not abs(sum(triple) - 1) <= _SUM_TOLERANCE:
            raise ValueError(f"the shares must add up to 1, not to {sum(triple):.7g}")
    return shares


_Shares = tuple[Number, Number, Number]
_Exponent = Annotated[Number, Field(ge=-20, le=20)]
_Power = Annotated[Number, Field(ge=-1e12, le=1e12)]


class _Law(Section):
    """How a load depends on voltage: by exponents, or by ZIP shares."""

    exponents: Annotated[tuple[_Exponent, _Exponent], BeforeValidator(_two)] | None = None
    zip: Annotated[_Shares | tuple[_Shares, _Shares], BeforeValidator(_whole)] | None = None

    def parts(self, place: str) -> np.ndarray | None:
        """Return the load model as [3, 2], as one bus's of `parts_of`. None if it is not given."""
        if self.exponents is None and self.zip is None:
            return None
        shares = np.broadcast_to(self.zip or 0.0, (2, 3)).T[:2]
        if shares.any() and any(self.exponents or ()):
            raise InputError(
                f"{place}: give exponents or zip, not both. To drop one that comes from the study "
                "below, set exponents = [0, 0] or zip = [0, 0, 1]."
            )
        return np.vstack([shares, self.exponents or (0.0, 0.0)])


class BusLoad(_Law):
    pd_mw: _Power | None = None
    qd_mvar: _Power | None = None

    @property
    def has_load_keys(self) -> bool:
        return any(getattr(self, key) is not None for key in BusLoad.model_fields)


class LoadKeys(_Law):
    scale: Annotated[Number, Field(ge=0, le=1e9)] = 1.0
    #: For `bus.NUMBER.pd_mw` and the like, written under the heading [loads].
    bus: dict[BusNumber, BusLoad] = Field(default_factory=dict)


def with_loads(grid: Grid, keys: LoadKeys, buses: Mapping[int, BusLoad]) -> Grid:
    """Apply `[loads]`, and the load keys of the study's `bus` tables."""
    stated = {number: node for number, node in buses.items() if node.has_load_keys}
    if twice := sorted(stated.keys() & keys.bus.keys()):
        raise InputError(f"The load of bus {listing(twice)} is set in both bus and loads.bus.")
    common = keys.parts("loads")
    if common is None and keys.scale == 1 and not (stated or keys.bus):
        return grid
    bus, parts, has_law = grid.bus.copy(), parts_of(grid), np.zeros(len(grid.bus), bool)
    if common is not None:
        parts[:] = common[:, None]
    for table, nodes in (("bus", stated), ("loads.bus", keys.bus)):
        for row, (number, node) in zip(bus_rows(grid, nodes, table), nodes.items(), strict=True):
            for column, power in zip(LOAD, (node.pd_mw, node.qd_mvar), strict=True):
                if power is not None:
                    bus[row, column] = power
            if (law := node.parts(f"{table}.{number}")) is not None:
                parts[:, row], has_law[row] = law, True
    bus[:, LOAD] *= keys.scale
    loaded = replace(grid, bus=bus, dependence=dependence_of(parts))
    return replace(loaded, unmodelled=(*grid.unmodelled, *_notes(grid, loaded, keys, has_law)))


def _notes(case: Grid, grid: Grid, keys: LoadKeys, has_law: np.ndarray) -> Iterator[str]:
    """Yield a note wherever the load keys may not do what was meant."""
    if case.dependence and (keys.exponents or keys.zip):
        yield "the study's dependence of loads on voltage replaces the case's own."
    if len(idle := grid.bus_numbers[has_law & ~grid.bus[:, LOAD].any(1)]):
        yield f"bus {listing(idle)} has a dependence on voltage, but no load."
    if keys.scale != 1:
        yield from scaled_generation(grid, "loads.scale", negative_loads=False)
    varies = (keys.scale != 1) | (bool(keys.exponents or keys.zip) & parts_of(grid)[..., 0].any(0))
    if len(plants := grid.bus_numbers[varies & grid.bus_on & (grid.bus[:, col.PD] < 0)]):
        yield (
            f"bus {listing(plants)} has a negative load, to which [loads] applies as to any other, "
            "even if it stands for generation."
        )


def scaled_generation(grid: Grid, cause: str, negative_loads: bool = True) -> Iterator[str]:
    """Yield the notes for a factor on every load, where some of that stands for generation."""
    if grid.fixed_generation:
        yield (
            f"{cause} also scales the fixed generation on bus {listing(grid.fixed_generation)}, "
            "which is subtracted from the load. To keep an sgen's output, make it controllable, "
            "with its least and greatest P and Q equal."
        )
    negative = grid.bus_numbers[grid.bus_on & (grid.bus[:, col.PD] < 0)]
    if negative_loads and len(plants := np.setdiff1d(negative, grid.fixed_generation)):
        yield (
            f"{cause} also scales the negative load of bus {listing(plants)}. If that stands for "
            "generation that should stay, give it as a generator."
        )
