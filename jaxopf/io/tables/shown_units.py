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
    """Converts stored values, names and tables to the units that are shown."""

    is_feeder: bool = False
    #: Whether terms are sums over hours: $ in place of $/h, and MWh in place of MW.
    over_time: bool = False

    @staticmethod
    def of(provenance: Provenance, case: str | None = None) -> "Units":
        """Return the units for one case of a stored answer, or for its only one."""
        listed = provenance.feeders or [], provenance.over_time or []
        return Units(*(bool(cases) if case is None else case in cases for cases in listed))

    @staticmethod
    def of_study(study: Study) -> "Units":
        timeline = study.timeline
        return Units(is_feeder(study.grid), timeline is not None and not timeline.are_scenarios)

    def of_term(self, term: str) -> str:
        """Return the unit in which a term is stored. A weighted sum has none."""
        return unit_of(term, self.over_time)

    def unit(self, stored_unit: str) -> str:
        return KILO_UNITS.get(stored_unit, stored_unit) if self.is_feeder else stored_unit

    def factor(self, stored_unit: str) -> float:
        return 1.0 if self.unit(stored_unit) == stored_unit else KILO

    def name(self, name: str) -> str:
        """Return the shown name of a column or a control whose name ends in its unit."""
        return kilo_name(name) if self.is_feeder and not name.startswith(WEIGHT_PREFIX) else name

    def limit_name(self, name: str, stored_unit: str) -> str:
        """Return a limit's shown name. A user's own limit has no unit, and keeps its name."""
        return self.name(name) if stored_unit in KILO_UNITS else name

    def factor_of(self, name: str) -> float:
        """Return the factor from stored to shown, for a term or a name that ends in its unit."""
        return KILO if self.name(name) != name else self.factor(self.of_term(name))

    def label(self, name: str) -> str:
        """Return the name and unit to show for values that are scaled by `factor_of`."""
        return (
            f"{name} ({self.unit(stored_unit)})"
            if (stored_unit := self.of_term(name))
            else self.name(name)
        )

    def text(self, value: float, stored_unit: str, digits: int = 7) -> str:
        if self.factor(stored_unit) != 1:  # 50060 reads better than 5.006e+04
            value, digits = float(f"{KILO * value:.{digits}g}"), max(digits, 7)
        return f"{cell(value, digits)} {self.unit(stored_unit)}".rstrip()

    def amount(self, value: float, term: str, digits: int = 7) -> str:
        """Format a term with its unit.

        A small loss is known in kW and returned in MW, so show both.
        """
        stored_unit = self.of_term(term)
        text = Units().text(value, stored_unit, digits)
        if stored_unit in KILO_UNITS and abs(value) > 1e-9 and (self.is_feeder or 0 < value < 1):
            return f"{Units(True).text(value, stored_unit, min(digits, 7))} ({text})"
        return text

    def table(self, table: Table, objective_unit: str = "") -> Table:
        """Convert a feeder's table to kW and kvar.

        A column that is converted ends in its new unit, so it is never converted twice.
        """
        if not self.is_feeder:
            return table
        shown: dict[str, Sequence[object]] = {}
        for name, values in table.items():
            stored_unit = objective_unit if OF_OBJECTIVE.fullmatch(name) else self.of_term(name)
            new = (
                f"{name}_{KILO_UNITS[stored_unit].lower()}"
                if stored_unit in KILO_UNITS
                else self.name(name)
            )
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
