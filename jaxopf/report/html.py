"""An answer as one HTML page that needs no network."""

import base64
import json
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
from matplotlib.axes import Axes

from jaxopf.answers.comparisons.comparison import Comparison, runs_of
from jaxopf.answers.comparisons.rows import ComparisonRows
from jaxopf.answers.comparisons.summary import paper_tables
from jaxopf.answers.front import Front
from jaxopf.answers.headroom import Headroom
from jaxopf.answers.periods.tables import in_period
from jaxopf.answers.record import Record, content_of
from jaxopf.answers.reproduction import Reproduction
from jaxopf.answers.result import Result
from jaxopf.answers.summary import html_table
from jaxopf.answers.sweeps.summary import row_table
from jaxopf.answers.sweeps.sweep import Sweep, rows_of
from jaxopf.answers.tables import part_table, readable_tables
from jaxopf.errors import counted
from jaxopf.io.codec import to_document
from jaxopf.io.tables.table_text import Table
from jaxopf.report import comparison_plots, paper, plot, risk_plots, style, sweep_plots
from jaxopf.report.periods import sections
from jaxopf.report.style import Caption

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS, _MOST_OPEN_ROWS = 500, 40
_SETTING_KEYS = ("settings", "study", "specification")
_CONVERGENCE = Caption(
    "Convergence of the search",
    "The line is the best objective plus penalty so far, before refinement. With several runs it "
    "is their median, and the band their range. A run returns its best feasible point, which may "
    "lie higher.",
)

#: Its caption, what draws it, and whether this answer has it.
_Plot = tuple[Caption, Callable[..., Axes], bool]


def page_of(record: Record[Any]) -> str:
    """Render an answer's report: its summary, figures, tables and settings."""
    summary = record._summary()
    wanted = "command", "case", "versions", *_SETTING_KEYS
    recipe = to_document(content_of(record), lambda key: key in wanted)
    tables = summary._replace(tables=summary.tables | _details(record)).shortened(_MOST_ROWS)
    headline = len(summary.shortened(_MOST_ROWS))
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__), autoescape=True)
    return environment.get_template("report.html").render(
        name=record.name,
        summary=summary,
        facts=_grid_facts(record) | summary.facts,
        has_verdicts=not isinstance(record, Headroom),
        figures=[
            (caption, base64.b64encode(style.image(ax, "png", dpi=150)).decode())
            for caption, ax in _figures(record)
        ],
        tables=[
            (
                title,
                html_table(table, summary.unit, summary.units.over_time),
                k < headline and len(next(iter(table.values()))) <= _MOST_OPEN_ROWS,
            )
            for k, (title, table) in enumerate(tables.items())
        ],
        recipe=recipe,
        settings={key: _by_line(recipe[key]) for key in _SETTING_KEYS if recipe.get(key)},
    )


def _by_line(document: object) -> str:
    """Format JSON with a line for each top key, as a line for each number would be endless."""
    text = partial(json.dumps, ensure_ascii=False)
    if not isinstance(document, dict):
        return text(document)
    lines = (f"  {text(key)}: {text(value)}" for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}"


def _figures(record: Record[Any]) -> Iterator[tuple[Caption, Axes]]:
    if isinstance(record, Reproduction):
        yield from ((caption, ax) for _, caption, ax in paper.figures(record))
    elif isinstance(record, Comparison):
        yield from ((caption, ax) for _, caption, ax in comparison_plots.figures(runs_of(record)))
    else:
        for caption, draw, applies in _plots(record):
            if applies and style.has_data(ax := draw(record, style.detached_axes())):
                yield caption, ax
        if isinstance(record, Sweep):
            yield from sweep_plots.distributions(rows_of(record))


def _plots(record: Record[Any]) -> list[_Plot]:
    """List the plots of a front, a headroom, a result or a sweep."""
    if isinstance(record, Front):
        reading = "Each dot is a feasible point that no other beats in every term."
        return [(Caption("Pareto front", reading), plot.pareto_front, not record.table.empty)]
    if isinstance(record, Headroom):
        layout = "A schematic, not to scale. Each bus is coloured by what it can take alone."
        bars = "One bus at a time, marked by the kind of limit that stops it."
        curve = "The buses whose voltages end lowest. Past the nose there is no power flow."
        return [
            (Caption("Network", layout), plot.network, not record.buses.empty),
            (Caption("Hosting capacity", bars), plot.hosting_capacity, not record.buses.empty),
            (Caption("PV curve", curve), plot.pv_curve, not record.curve.empty),
        ]
    if isinstance(record, Result):
        leading = *risk_plots.figures(record), *sections.figures(record)
        first = [(caption, draw, True) for caption, draw in leading]
        searched = any(values.size for values in record.history.values())
        state = [(caption, draw, record.converged) for caption, draw in _state_plots(record)]
        return [*first, (_CONVERGENCE, plot.convergence, searched), *state]
    assert isinstance(record, Sweep)
    sweep = rows_of(record)
    rows, varied = sweep.outcomes, sweep.varied
    compares = rows.search_fitness.notna().any() and ("algorithm" in varied or not varied)
    has_curve = len(rows) > 0 and sweep_plots.longest_axis(sweep) in varied
    has_spread = len(varied) > 1 or sweep.runs > 1
    several = "The median and range over feasible rows." if has_spread else ""
    if not rows.feasible.any():
        several = "No row is feasible. Each cross is one that has a power flow."
    dispatch = sweep_plots.DispatchStack.of(sweep)
    boxes = "A box holds the middle half of the runs, and its line is the median."
    return [
        (Caption("Objective", several), plot.sweep_curve, has_curve),
        *([(dispatch.caption, lambda _, ax: dispatch.draw(ax), True)] if dispatch else []),
        (Caption("What each search reached", boxes), plot.algorithms, compares),
    ]


def _state_plots(result: Result) -> list[tuple[Caption, Callable[..., Axes]]]:
    content = content_of(result)
    spans = "" if content.schedule is None else " A line spans all periods."
    before = " “Before” is the grid with no placed device, and with the case's own switches."
    voltages = "Each bus against its limits." + spans + ("" if content.before is None else before)
    units = "Each of the case's own generators against its limits." + spans
    units += " A bar that reaches the edge goes on beyond it."
    branches = "At the end that carries more: in percent of the rating, if the case has ratings."
    layout = "A schematic, not to scale. Buses are coloured by voltage, and branches by loading."
    plots: list[tuple[Caption, Callable[..., Axes]]] = [
        (Caption("Voltage profile", voltages), plot.voltage_profile),
        (Caption("Network", layout), plot.network),
        (Caption("Dispatch", units), plot.dispatch),
        (Caption("Reactive power", units), plot.reactive_power),
        (Caption("Branch loading", branches), plot.branch_loading),
    ]
    if result.converged and not result.branch.in_service.any():
        return [entry for entry in plots if entry[1] not in (plot.network, plot.branch_loading)]
    return plots


def _grid_facts(record: Record[Any]) -> dict[str, str]:
    """Say what grid was solved, for a reader who did not type the command."""
    if not isinstance(record, Result) or not record.converged:
        return {}
    units, content = record._units, content_of(record)
    tables = in_period(content.tables, 0) if content.schedule else content.tables
    counts = [
        counted(len(tables["bus"]["bus"]), "bus", "es"),
        counted(int(tables["gen"]["in_service"].sum()), "running generator"),
        counted(int(tables["branch"]["in_service"].sum()), "closed branch", "es"),
    ]
    size = ", ".join(counts)
    load = units.text(np.sum(tables["bus"]["pd_mw"]), "MW")
    return {"Grid": size if content.schedule else f"{size}, {load} of load"}


def _details(record: Record[Any]) -> dict[str, Table]:
    """Return the tables that a report has beyond those of the summary."""
    if isinstance(record, Reproduction):
        content = content_of(record)
        tables = content.tables()
        return {
            "Metrics": tables["metrics"],
            "Statistics": tables["statistics"],
            **{f"Controls of {study}": tables[f"controls-{study}"] for study in content.by_study()},
        }
    if isinstance(record, Result):
        result = content_of(record)
        if result.schedule:
            return {"Runs": part_table(result.runs), **sections.tables(record, _MOST_ROWS)}
        named, units = result.point.named_controls.value, record._units
        controls: Table = {
            "control": list(map(units.name, named)),
            "value": [round(value, 6) * units.factor_of(name) for name, value in named.items()],
        }
        return {
            "Controls": controls,
            "Runs": part_table(result.runs),
            **readable_tables(result.tables, units),
        }
    if isinstance(record, Comparison):
        shown = "case", "algorithm", "run", "evaluations", "status", *runs_of(record).RUN_COLUMNS
        note = ["note"] if record.runs.note.any() else []
        runs = record.runs[[*shown, "violation_pu", *note]]
        if content_of(record).provenance.feeders and "objective" in runs:
            runs = _with_units(runs, runs_of(record))
        papers = {table.title: table.table for table in paper_tables(runs_of(record)).values()}
        return papers | {"Runs": runs.to_dict("list")}
    if isinstance(record, Headroom):
        return {}
    if isinstance(record, Front):
        return sections.front_table(content_of(record).points)
    assert isinstance(record, Sweep)
    return {"Rows": row_table(rows_of(record))}


def _with_units(runs: "pd.DataFrame", comparison: ComparisonRows) -> "pd.DataFrame":
    """Convert each run's objective to the unit of its study's other tables, and name that unit."""
    cases = [(comparison.units(case), comparison.objectives[case]) for case in runs.case]
    with_unit = [(units, units.of_term(objective)) for units, objective in cases]
    shown = runs.assign(
        objective=runs.objective * [units.factor(unit) for units, unit in with_unit]
    )
    place = list(shown).index("objective") + 1
    shown.insert(place, "unit", [units.unit(unit) for units, unit in with_unit])
    return shown
