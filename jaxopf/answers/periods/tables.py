"""The schedule of a result, and its other tables with a period column."""

from collections.abc import Mapping
from numbers import Integral

import numpy as np

from jaxopf.algebra.phasor import Phasor
from jaxopf.answers.content import ScheduleSource
from jaxopf.answers.tables import Columns, state_tables
from jaxopf.errors import InputError
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.titles import generator_title, unit_labels
from jaxopf.model.terms import COUNTED_ONCE, PEAKS
from jaxopf.model.verdict import Verdict
from jaxopf.study.controls.placed_devices import StorageSizes
from jaxopf.study.definition import Study
from jaxopf.study.keys.controls import StorageKeys
from jaxopf.study.keys.periods import StorageTraits
from jaxopf.study.solved.grid import by_period, drawn_loads
from jaxopf.study.solved.sources import Output, outputs, stored_mwh
from jaxopf.study.timeline import period_name

_NUMBERING = {"bus": ("bus",), "gen": ("gen", "bus"), "branch": ("branch", "from_bus", "to_bus")}


def require_period(period: object, count: int, verb: str) -> None:
    if isinstance(period, bool) or not isinstance(period, Integral) or not 0 < int(period) <= count:
        available = f"periods 1 to {count}" if count else "no periods"
        raise InputError(f"There is no period {period!r:.20} to {verb}: the study has {available}.")


def period_title(schedule: Columns, row: int) -> str:
    name = period_name(*(schedule[key][row] if key in schedule else "" for key in ("day", "label")))
    return f"period {row + 1}" + (f" ({name})" if name else "")


def in_period(tables: Mapping[str, Columns], period: int) -> dict[str, Columns]:
    """Return the ordinary tables of one period, counted from 0."""
    of_period = {}
    for name, table in tables.items():
        rows = slice(*np.searchsorted(table["period"], [period + 1, period + 2]))
        of_period[name] = {key: values[rows] for key, values in table.items() if key != "period"}
    return of_period


def long_tables(study: Study, stacked: Grid, x: np.ndarray) -> dict[str, Columns]:
    """Return the bus, gen and branch tables of all periods, with a period column.

    Storage and placed generators count as generation, and not as less load.
    """
    count, tables, one = study.structure.n_periods, {}, state_tables(study.grid)
    for name, table in state_tables(stacked).items():
        same = _NUMBERING[name] + (("name",) if "name" in one[name] else ())
        tables[name] = {
            "period": np.repeat(np.arange(1, count + 1), len(one[name][name])),
            **{
                k: np.tile(values, count) if k in same else table[k]
                for k, values in one[name].items()
            },
        }
    bus = tables["bus"]
    bus["pd_mw"], bus["qd_mvar"] = drawn_loads(study, stacked.bus[:, col.VM]).T
    for output in outputs(study, x):
        for key, unit in (("pg_mw", "mw"), ("qg_mvar", "mvar")):
            if output.column("mw") and (column := output.column(unit)):
                by_period(study, bus[key])[:, output.row] += output.columns[column]
    return tables


def schedule_and_sources(
    study: Study, verdict: Verdict, stacked: Grid, price: Phasor | None
) -> tuple[Columns, list[ScheduleSource]]:
    """Build the schedule, with a row for each period, and list the sources that its columns are of.

    | `price` is [buses, periods], for each MW in an hour.
    """
    grid, structure, timeline = study.grid, study.structure, study.timeline
    assert timeline is not None
    loads = by_period(study, drawn_loads(study, stacked.bus[:, col.VM]))
    schedule = {
        "period": np.arange(1, timeline.count + 1),
        **({"day": np.array(timeline.day_names, object)} if timeline.day_names else {}),
        **({"label": np.array(timeline.labels, object)} if timeline.labels else {}),
        "probability" if timeline.are_scenarios else "hours": timeline.hours,
        **({} if timeline.weight is None else {"weight": timeline.weight}),
        "load_mw": loads[:, grid.bus_on, 0].sum(1),
    }
    sources, labels = [], unit_labels(grid)
    for row in np.flatnonzero(grid.gen_on).tolist():
        name, bus = f"pg_{labels[row]}_mw", int(grid.gen[row, col.GEN_BUS])
        schedule[name] = by_period(study, stacked.gen)[:, row, col.PG]
        sources.append(
            ScheduleSource(kind="generator", name=generator_title(grid, row), bus=bus, p=name)
        )
    stores = zip(stored_mwh(study, verdict.x).T, _energy_marks(study, verdict.x), strict=True)
    for output in outputs(study, verdict.x):
        schedule |= output.columns
        marks = None
        if output.energy_column:
            schedule[output.energy_column], marks = next(stores)
        sources.append(_source(grid, output, marks))
    voltage = by_period(study, stacked.bus)[:, grid.bus_on, col.VM]
    outcomes = {
        **_terms(study, verdict),
        "vm_min_pu": voltage.min(1),
        "vm_max_pu": voltage.max(1),
    }
    if price:
        outcomes |= {"price_min_per_mw": price.re.min(0), "price_max_per_mw": price.re.max(0)}
    for name, values in outcomes.items():
        schedule.setdefault(name, np.where(verdict.converged, values, np.nan))
    controls = (verdict.x * structure.engineering_scale(grid))[structure.place]
    schedule |= dict(zip(structure.instant.names(grid, True), controls, strict=True))
    return schedule, sources


def _terms(study: Study, verdict: Verdict) -> Columns:
    """Return each period's part of each term's sum.

    A peak, or a weighted scenario, has its own value.
    """
    assert study.timeline and verdict.rates
    hours = 1.0 if study.timeline.are_scenarios else study.timeline.counted_hours
    wanted = dict.fromkeys(("cost", "emission", *study.model.weights))
    return {"loss_mw": verdict.rates["loss"]} | {
        name: verdict.rates[name] * (1.0 if name in PEAKS else hours)
        for name in wanted
        if name in verdict.rates and name not in ("loss", *COUNTED_ONCE)
    }


def _energy_marks(study: Study, x: np.ndarray) -> np.ndarray:
    """Return each storage unit's initial, least and greatest energy, as [units, 3] in MWh."""
    periods = study.model.periods
    if periods is None or (units := periods.storage) is None:
        return np.zeros((0, 3))
    keys: list[StorageTraits] = [unit for _, unit in sorted(study.spec.storage.items())]
    for group in study.structure.groups(StorageSizes):
        keys += [group.keys_as(StorageKeys)] * len(group.devices)
    shares = [(unit.initial, *unit.range) for unit in keys]
    capacity = np.asarray(units.capacity(x[study.structure.place.T[:1], None]))
    return np.asarray(capacity * shares * study.grid.base_mva)


def _source(grid: Grid, output: Output, marks: np.ndarray | None) -> ScheduleSource:
    initial, least, most = [None] * 3 if marks is None else marks.tolist()
    return ScheduleSource(
        kind=output.family,
        name=output.title(grid),
        bus=int(grid.bus_numbers[output.row]),
        p=output.column("mw"),
        q=output.column("mvar"),
        energy=output.energy_column,
        initial_mwh=initial,
        min_mwh=least,
        max_mwh=most,
    )
