"""How much more a grid takes: each bus's hosting capacity, or its loadability and PV curve."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxopf.answers.record import PathLike, as_path
from jaxopf.answers.saving import SavedRecord
from jaxopf.answers.summary import Summary, note_facts
from jaxopf.answers.tables import Columns, frame, listed_table
from jaxopf.errors import counted, listing
from jaxopf.io.codec import Inline, Part, to_document
from jaxopf.io.provenance import Provenance
from jaxopf.io.tables.shown_units import Units
from jaxopf.io.tables.table_text import Table, cell, to_csv

if TYPE_CHECKING:
    import pandas as pd

#: A summary shows so many points of a curve.
_SHOWN_POINTS = 11


@dataclass(frozen=True, kw_only=True, eq=False)
class Side(Part):
    """One side of a limit, as a row of `Problem.limits` has it."""

    kind: str
    name: str
    side: str | None
    outage: int | None
    period: int | None

    @property
    def title(self) -> str:
        after = f" after losing branch {self.outage}" if self.outage else ""
        when = f" in period {self.period}" if self.period else ""
        side = f" ({self.side})" if self.side else ""
        return self.name + side + after + when


#: What stops a rise that breaks no limit before its power flow is lost.
NOSE = Side(kind="nose", name="no power flow beyond", side=None, outage=None, period=None)


@dataclass(frozen=True, kw_only=True, eq=False)
class BusHeadroom(Part):
    """One bus's hosting capacity. If nothing stops it, `mw` is infinite and there is no `limit`."""

    bus: int
    mw: float
    limit: Side | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Loadability(Part):
    """The load factor at the first limit and at the nose (voltage collapse), with the PV curve."""

    factor: float
    limit: Side | None
    nose: float
    curve: Columns


@dataclass(frozen=True, kw_only=True, eq=False)
class HeadroomContent(Part):
    provenance: Inline[Provenance]
    settings: dict[str, object]
    #: Whether the start has a power flow. If not, nothing below is found.
    converged: bool
    #: The limits that are broken from the start, and so left out.
    broken: list[Side]
    buses: list[BusHeadroom] | None = None
    #: For the map: each `bus` in service, and the `from_bus` and `to_bus` of each closed branch.
    network: Columns | None = None
    loadability: Inline[Loadability | None] = None
    command: str | None = None


def _amount(value: float) -> float:
    """Turn NaN back into infinity, which a file stores as null."""
    return math.inf if math.isnan(value) else float(value)


class Headroom(SavedRecord[HeadroomContent]):
    """How much more each bus can take, or by how much all loads and units can be scaled."""

    _KIND, _CONTENT = "headroom", HeadroomContent
    _PATTERNS = ("buses.csv", "curve.csv")

    @property
    def name(self) -> str:
        return self._content.provenance.case

    @property
    def converged(self) -> bool:
        """Whether the start has a power flow."""
        return self._content.converged

    @cached_property
    def buses(self) -> "pd.DataFrame":
        """By bus number: its `mw`, and the `limit` that stops it. It is empty for `scale`."""
        return frame(self._bus_table()).assign(mw=[_amount(bus.mw) for bus in self._buses])

    @property
    def factor(self) -> float | None:
        """For `scale`, the factor at the first limit."""
        return _amount(loadability.factor) if (loadability := self._content.loadability) else None

    @property
    def limit(self) -> dict[str, object] | None:
        """For `scale`, that limit."""
        return (
            to_document(loadability.limit)
            if (loadability := self._content.loadability) and loadability.limit
            else None
        )

    @property
    def nose(self) -> float | None:
        """For `scale`, the factor past which there is no power flow."""
        return _amount(loadability.nose) if (loadability := self._content.loadability) else None

    @cached_property
    def curve(self) -> "pd.DataFrame":
        """For `scale`, the PV curve of the weakest buses, by factor."""
        return frame(loadability.curve if (loadability := self._content.loadability) else {})

    @property
    def broken(self) -> list[dict[str, object]]:
        """The limits that are broken from the start, and so left out."""
        return [to_document(side) for side in self._content.broken]

    def save(self, folder: PathLike) -> None:
        """Write headroom.json, which `load_result` opens, and buses.csv or curve.csv."""
        self._save(as_path(folder))

    def _note_command(self, command: str) -> None:
        self._content = replace(self._content, command=command)

    @property
    def _units(self) -> Units:
        return Units.of(self._content.provenance)

    @property
    def _buses(self) -> list[BusHeadroom]:
        return self._content.buses or []

    @property
    def _quantity(self) -> str:
        is_load = self._content.settings["adds"] == "load"
        return "hosting capacity for load" if is_load else "hosting capacity"

    def _bus_table(self) -> dict[str, list[object]]:
        limits = [bus.limit for bus in self._buses]
        table = {key: [getattr(bus, key) for bus in self._buses] for key in ("bus", "mw")}
        table["limit"] = [limit and limit.name for limit in limits]
        table |= {
            key: [limit and getattr(limit, key) for limit in limits] for key in ("kind", "side")
        }
        for key in ("outage", "period"):  # with 0 for none, as in `Problem.limits`
            table[key] = [(limit and getattr(limit, key)) or 0 for limit in limits]
        return listed_table(table)

    def _texts(self) -> dict[str, str]:
        if loadability := self._content.loadability:
            return {"curve.csv": to_csv(listed_table(loadability.curve))}
        return {"buses.csv": to_csv(self._bus_table())} if self._buses else {}

    def _summary(self) -> Summary:
        content, settings = self._content, self._content.settings
        facts = {"Held": "the given controls" if settings["x"] else "the case's setpoints"}
        if settings["adds"]:
            follows = settings["follows"]
            profile = f", following {follows if isinstance(follows, str) else 'a profile'}"
            facts["Added"] = (
                f"{settings['adds']} at one bus at a time, with a power factor of "
                f"{cell(settings['power_factor'])}{'' if follows is None else profile}"
            )
        tables: dict[str, Table] = {}
        if loadability := content.loadability:
            verdict = _loadability(loadability)
            facts["First limit"] = loadability.limit.title if loadability.limit else "none"
            shown = np.unique(
                np.linspace(0, len(loadability.curve["factor"]) - 1, _SHOWN_POINTS, dtype=int)
            )
            tables["PV curve"] = {
                key: [round(value, 5) for value in values[shown].tolist()]
                for key, values in loadability.curve.items()
            }
        elif content.converged:
            verdict = self._capacities()
            tables[self._quantity.capitalize()] = {
                "bus": [bus.bus for bus in self._buses],
                "capacity_mw": listed_table({"mw": [round(bus.mw, 6) for bus in self._buses]})[
                    "mw"
                ],
                "limit": [bus.limit.title if bus.limit else "none" for bus in self._buses],
            }
        else:
            verdict = "NOT CONVERGED: there is no power flow to start from."
        if content.broken:
            tables["Broken from the start"] = broken = _by_limit(content.broken)
            verdict += f" That leaves out {counted(len(broken['limit']), 'limit')} already broken."
        facts |= note_facts(content.provenance.notes)
        return Summary(f"{self.name}: {verdict}", self.converged, facts, tables, units=self._units)

    def _capacities(self) -> str:
        ranked = sorted(self._buses, key=lambda bus: _amount(bus.mw))
        least, most = (
            f"{self._units.text(round(bus.mw, 6), 'MW') if bus.limit else 'unlimited'} at bus "
            f"{bus.bus}"
            for bus in (ranked[0], ranked[-1])
        )
        span = least if len(ranked) == 1 else f"from {least} to {most}"
        return f"the {self._quantity} is {span}."


def _by_limit(sides: list[Side]) -> Table:
    """Return a row for each side of a limit, with all the periods or outages that it is of."""
    rows: dict[str, list[Side]] = {}
    for side in sides:
        rows.setdefault(replace(side, outage=None, period=None).title, []).append(side)
    table = {"limit": list(rows)}
    for key, none in (("period", "all"), ("outage", "intact")):
        if any(getattr(side, key) for side in sides):
            places = ([getattr(side, key) or none for side in same] for same in rows.values())
            table[f"{key}s"] = list(map(listing, places))
    return table


def _loadability(loadability: Loadability) -> str:
    nose = (
        f"the nose is at {loadability.nose:.6g}"
        if math.isfinite(loadability.nose)
        else "there is no nose"
    )
    if loadability.limit is None or loadability.limit.kind == NOSE.kind:
        return f"no limit breaks as the load is scaled, and {nose}."
    return f"the loadability is {loadability.factor:.6g} times the load, and {nose}."
