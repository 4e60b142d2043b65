"""An answer in short, verdict first. The terminal, notebooks and reports all show this."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import NamedTuple

from jaxopf.io.tables.presentation import presentable
from jaxopf.io.tables.shown_units import Units
from jaxopf.io.tables.table_text import Table, cell, is_text
from jaxopf.study.objective import TERMS, unit_of


class Summary(NamedTuple):
    """An answer's verdict, facts and tables, ready to show."""

    verdict: str
    good: bool
    facts: dict[str, str]
    #: By title. Empty ones are not shown.
    tables: dict[str, Table]
    #: The objective's unit.
    unit: str = ""
    #: In which the tables are shown.
    units: Units = Units()

    def shortened(self, most: int) -> dict[str, Table]:
        """Return the tables that have rows, each cut to its first ones."""
        shown: dict[str, Table] = {}
        for title, table in self.tables.items():
            if rows := len(next(iter(table.values()), ())):
                note = f" (first {most:,} of {rows:,})" if rows > most else ""
                first = {name: values[:most] for name, values in table.items()}
                shown[title + note] = self.units.table(first, self.unit)
        return shown

    def html(self) -> str:
        colour = "#009e73" if self.good else "#d55e00"
        parts = [
            '<p style="border-left:6px solid '
            f'{colour};padding-left:8px"><b>{escape(self.verdict)}</b></p><p>'
        ]
        parts += [
            f"<b>{escape(label)}:</b> {escape(text)}<br>" for label, text in self.facts.items()
        ]
        for title, table in self.shortened(10).items():
            shown = html_table(table, self.unit, self.units.over_time)
            parts.append(f"</p><p><b>{escape(title)}</b></p>{shown}<p>")
        return f"<div>{''.join(parts)}</p></div>"


def for_people(table: Table, objective_unit: str = "", over_time: bool = False) -> Table:
    """Return a table with the headings and units that people read."""
    return presentable(table, {name: unit_of(name, over_time) for name in TERMS}, objective_unit)


def html_table(table: Table, objective_unit: str = "", over_time: bool = False) -> str:
    table = for_people(table, objective_unit, over_time)

    def row(tag: str, values: Iterable[object]) -> str:
        kinds = ("text" if is_text(column) else "number" for column in table.values())
        cells = (
            f'<{tag} class="{kind}">{escape(cell(v))}</{tag}>'
            for kind, v in zip(kinds, values, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(row("td", values) for values in zip(*table.values(), strict=True))
    return f"<table><thead>{row('th', table)}</thead><tbody>{body}</tbody></table>"


def settings_line(settings: Mapping[str, object]) -> str:
    return ", ".join(
        f"{key} {'none' if value is None else value}"
        for key, value in settings.items()
        if key != "start"
    )


def note_facts(notes: Iterable[str]) -> dict[str, str]:
    return {f"Note {k}": note for k, note in enumerate(notes, 1)}
