"""The units in which people see an answer: kW and kvar on a feeder, and otherwise its own."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxopf.grid.kilowatts import KILO, KILO_UNITS, is_feeder, kilo_name
from jaxopf.io.provenance import Provenance
from jaxopf.io.sweep_manifest import WEIGHT_PREFIX
from jaxopf.io.tables.presentation import OF_OBJECTIVE
from jaxopf.io.tables.table_text import Table, cell
from jaxopf.study.definition import Study
from jaxopf.study.objective import unit_of

#: Columns whose unit is in the column `unit`, row by row.
_IN_ROWS_UNIT = ("size", "value", "limit", "mean_excess", "worst_excess")


class Units(NamedTuple):
    is_feeder: bool = False
    #: Whether terms are sums over hours: $ in place of $/h, and MWh in place of MW.
    over_time: bool = False

    @staticmethod
    def of(provenance: Provenance, case: str | None = None) -> "Units":
        """For one case of a stored answer, or for its only one."""
        listed = provenance.feeders or [], provenance.over_time or []
        return Units(*(bool(own) if case is None else case in own for own in listed))

    @staticmethod
    def of_study(study: Study) -> "Units":
        timeline = study.timeline
        return Units(is_feeder(study.grid), timeline is not None and not timeline.are_scenarios)

    def of_term(self, term: str) -> str:
        """The unit in which it is stored. A weighted sum has none."""
        return unit_of(term, self.over_time)

    def unit(self, own: str) -> str:
        return KILO_UNITS.get(own, own) if self.is_feeder else own

    def factor(self, own: str) -> float:
        return 1.0 if self.unit(own) == own else KILO

    def name(self, name: str) -> str:
        """Of a column or a control whose name ends in its unit."""
        return kilo_name(name) if self.is_feeder and not name.startswith(WEIGHT_PREFIX) else name

    def limit_name(self, name: str, own: str) -> str:
        """A user's own limit has no unit, and keeps its name."""
        return self.name(name) if own in KILO_UNITS else name

    def factor_of(self, name: str) -> float:
        """For a term, or for a name that ends in its unit."""
        return KILO if self.name(name) != name else self.factor(self.of_term(name))

    def label(self, name: str) -> str:
        """For the values that `factor_of` gives."""
        return f"{name} ({self.unit(own)})" if (own := self.of_term(name)) else self.name(name)

    def text(self, value: float, own: str, digits: int = 7) -> str:
        if self.factor(own) != 1:  # 50060 reads better than 5.006e+04
            value, digits = float(f"{KILO * value:.{digits}g}"), max(digits, 7)
        return f"{cell(value, digits)} {self.unit(own)}".rstrip()

    def amount(self, value: float, term: str, digits: int = 7) -> str:
        """A term with its unit. A small loss is known in kW, and is returned in MW."""
        own = self.of_term(term)
        text = Units().text(value, own, digits)
        if own in KILO_UNITS and abs(value) > 1e-9 and (self.is_feeder or 0 < value < 1):
            return f"{Units(True).text(value, own, min(digits, 7))} ({text})"
        return text

    def table(self, table: Table, objective_unit: str = "") -> Table:
        """A column that is converted ends in its new unit, so it is never converted twice."""
        if not self.is_feeder:
            return table
        shown: dict[str, Sequence[object]] = {}
        for name, values in table.items():
            own = objective_unit if OF_OBJECTIVE.fullmatch(name) else self.of_term(name)
            new = f"{name}_{KILO_UNITS[own].lower()}" if own in KILO_UNITS else self.name(name)
            if new == name or new in table:
                shown[name] = values
            else:
                shown[new] = [_times(value, KILO) for value in values]
        if "unit" in table:
            units = list(map(str, table["unit"]))
            for name in table.keys() & _IN_ROWS_UNIT:
                shown[name] = list(map(_times, table[name], map(self.factor, units)))
            if "name" in table:
                shown["name"] = list(map(self.limit_name, map(str, table["name"]), units))
            shown["unit"] = list(map(self.unit, units))
        return shown


def _times(value: object, factor: float) -> object:
    return value * factor if isinstance(value, float | int) and factor != 1 else value
