"""Which buses are the slack and which hold their voltage."""

import numpy as np

from jaxopf.errors import InputError, bus_listing, listing
from jaxopf.grid import columns as col
from jaxopf.io.cases.tabular.keys import BusTypes
from jaxopf.io.cases.tabular.table import Table
from jaxopf.io.tables.cells import one_line, words

_WORDS = {
    **dict.fromkeys(("slack", "swing", "ref", "reference", "substation", "source"), col.REF),
    **dict.fromkeys(("pv", "gen", "generator"), col.PV),
    **dict.fromkeys(("pq", "load"), col.PQ),
}


def stated_types(table: Table, codes: BusTypes | None) -> np.ndarray:
    """Programs number the types in every order, so only words are read without `bus_types`."""
    own: dict[str, int] = {}
    if codes:
        for kind, listed in ((col.REF, codes.slack), (col.PV, codes.pv), (col.PQ, codes.pq)):
            for code in listed:
                if own.setdefault(_code(code), kind) != kind:
                    raise InputError(f"grid.bus_types: the code {code!r:.20} has two meanings.")
    typed = [_code(cell) for cell in table.cells("type")]
    kinds = np.array(
        [own.get(c) or _WORDS.get("".join(words(c)).removesuffix("bus"), 0) for c in typed]
    )
    unknown = sorted({f"{code!r:.20}" for code, kind in zip(typed, kinds, strict=True) if not kind})
    table.refuse(
        kinds == 0,
        f"the bus type {listing(unknown)} has no stated meaning. Give your codes, as in "
        "grid.bus_types = { slack = 1, pv = 2, pq = 3 }.",
    )
    slacks = kinds == col.REF
    if slacks.sum() > max(1, len(kinds) / 2):
        table.refuse(slacks, "most buses are of the slack's type. Check grid.bus_types.")
    return kinds


def _code(cell: object) -> str:
    text = one_line(cell).lower()
    try:
        return f"{float(text.replace(',', '.')):g}"
    except ValueError:
        return text


def source_bus(
    numbers: np.ndarray, ends: np.ndarray, loaded: np.ndarray, others: np.ndarray
) -> float:
    """Return the bus that feeds a grid with no types, if the closed branches leave no doubt.

    No branch leads to it. It is the lowest bus, or the only such bus where the lowest has a load.
    An unloaded bus that alone leads to another may be a second substation, unless it is among the
    `others`, which have generators.
    """
    roots = np.setdiff1d(ends[:, 0], ends[:, 1])
    lowest = numbers.min()
    unloaded = np.setdiff1d(roots, loaded)
    only_fed = ends[np.isin(ends[:, 1], ends[~np.isin(ends[:, 0], unloaded), 1], invert=True)]
    rivals = np.setdiff1d(
        only_fed[~np.isin(only_fed[:, 1], ends[ends[:, 0] == lowest, 1]), 0], others
    )
    if lowest in roots and (lowest not in loaded or not len(unloaded)):
        if len(rivals):
            raise InputError(
                f"No branch leads to bus {bus_listing([lowest, *rivals])}, so each could be a "
                "substation. Give the one, or a list of them, as grid.slack."
            )
        return float(lowest)
    if len(roots) == len(unloaded) == 1 and lowest in loaded:
        return float(roots[0])
    raise InputError("The tables do not show which bus is the slack. Give it as grid.slack.")
