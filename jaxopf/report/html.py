"""An answer as one HTML page that needs no network."""

import base64
import json
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jinja2
from matplotlib.axes import Axes

from jaxopf.answers.comparisons.comparison import Comparison, runs_of
from jaxopf.answers.comparisons.rows import ComparisonRows
from jaxopf.answers.comparisons.summary import paper_tables
from jaxopf.answers.front import Front
from jaxopf.answers.record import Record, content_of
from jaxopf.answers.reproduction import Reproduction
from jaxopf.answers.result import Result
from jaxopf.answers.summary import html_table
from jaxopf.answers.sweeps.summary import row_table
from jaxopf.answers.sweeps.sweep import Sweep, rows_of
from jaxopf.answers.tables import part_table, readable_tables
from jaxopf.io.codec import to_document
from jaxopf.io.tables.table_text import Table
from jaxopf.report import comparison_plots, paper, plot, style, sweep_plots
from jaxopf.report.periods import sections

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS, _MOST_OPEN_ROWS = 500, 40
_SETTING_KEYS = ("case", "settings", "study", "specification", "versions")


def page_of(record: Record[Any]) -> str:
    summary = record._summary()
    recipe = to_document(content_of(record), lambda key: key in ("command", *_SETTING_KEYS))
    tables = summary._replace(tables=summary.tables | _details(record)).shortened(_MOST_ROWS)
    headline = len(summary.shortened(_MOST_ROWS))
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__), autoescape=True)
    return environment.get_template("report.html").render(
        name=record.name,
        summary=summary,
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
        command=recipe.get("command"),
        settings={
            key: json.dumps(recipe[key], ensure_ascii=False)
            for key in _SETTING_KEYS
            if key in recipe
        },
    )


def _figures(record: Record[Any]) -> Iterator[tuple[str, Axes]]:
    if isinstance(record, Reproduction):
        yield from ((caption, ax) for _, caption, ax in paper.figures(record))
    elif isinstance(record, Comparison):
        yield from ((caption, ax) for _, caption, ax in comparison_plots.figures(runs_of(record)))
    else:
        for caption, draw, applies in _plots(record):
            if applies:
                yield caption, draw(record, style.detached_axes())


def _plots(record: Record[Any]) -> list[tuple[str, Callable[..., Axes], bool]]:
    if isinstance(record, Front):
        return [
            (
                "Pareto front: each dot is a feasible point that no other beats in every term",
                plot.pareto_front,
                not record.table.empty,
            )
        ]
    if isinstance(record, Result):
        searched = any(values.size for values in record.history.values())
        before = "; before is with no placed device, and with the case's own switches"
        before *= content_of(record).before is not None
        spans = "; a line spans all periods" * (content_of(record).schedule is not None)
        return [
            *((caption, draw, True) for caption, draw in sections.figures(record)),
            (
                "Convergence of the search: the line is the best fitness so far (the median, over "
                "several runs), the band their range, and a dotted line the refined optimum",
                plot.convergence,
                searched,
            ),
            ("Voltage profile" + spans + before, plot.voltage_profile, record.converged),
            ("Dispatch" + spans, plot.dispatch, record.converged),
            ("Reactive power" + spans, plot.reactive_power, record.converged),
            ("Branch loading", plot.branch_loading, record.converged),
            ("Network (schematic)", plot.network, record.converged),
        ]
    assert isinstance(record, Sweep)
    sweep = rows_of(record)
    rows, varied = sweep.outcomes, sweep.varied
    compares = rows.search_fitness.notna().any() and ("algorithm" in varied or not varied)
    has_curve = len(rows) > 0 and sweep_plots.longest_axis(sweep) in varied
    several = " (median and range over feasible rows)" * (len(varied) > 1 or sweep.runs > 1)
    dispatch = sweep_plots.Dispatch.of(sweep)
    return [
        (f"Objective{several}", plot.sweep_curve, has_curve),
        *([(dispatch.caption, lambda _, ax: dispatch.draw(ax), True)] if dispatch else []),
        (
            "What each search reached: a box holds the middle half of the runs, "
            "and its line is the median",
            plot.algorithms,
            compares,
        ),
    ]


def _details(record: Record[Any]) -> dict[str, Table]:
    if isinstance(record, Reproduction):
        return {
            name.capitalize().replace("-", " of ", 1): t
            for name, t in content_of(record).tables().items()
            if name != "results"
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
        runs = record.runs[[*shown, "violation_pu", *["note"] * bool(record.runs.note.any())]]
        if content_of(record).provenance.feeders and "objective" in runs:
            runs = _with_units(runs, runs_of(record))
        papers = {each.title: each.table for each in paper_tables(runs_of(record)).values()}
        return papers | {"Runs": runs.to_dict("list")}
    if isinstance(record, Front):
        return sections.front_table(content_of(record).points)
    assert isinstance(record, Sweep)
    return {"Rows": row_table(rows_of(record))}


def _with_units(runs: "pd.DataFrame", comparison: ComparisonRows) -> "pd.DataFrame":
    """Each study's objective as its other tables have it."""
    cases = [(comparison.units(case), comparison.objectives[case]) for case in runs.case]
    each = [(units, units.of_term(objective)) for units, objective in cases]
    shown = runs.assign(objective=runs.objective * [units.factor(own) for units, own in each])
    place = list(shown).index("objective") + 1
    shown.insert(place, "unit", [units.unit(own) for units, own in each])
    return shown
