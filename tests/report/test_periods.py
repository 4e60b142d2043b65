"""Figures and the report of a result with periods."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxopf
from jaxopf.answers.record import content_of
from jaxopf.report import plot, style
from jaxopf.report.periods import sections
from jaxopf.report.periods.axis import PeriodAxis
from tests.answers.periods import day
from tests.references import DATA

EDGES = [0, 1, 1.5, 3.5, 4.5]


@pytest.fixture(scope="module")
def result():
    return jaxopf.check(day.problem(), day.controls())


def changed(result, **fields):
    return jaxopf.Result(replace(content_of(result), **fields))


def repeated(result, times):
    """The same day many times over, so that nothing need be solved."""
    content = content_of(result)

    def longer(table):
        tiled = {name: np.tile(values, times) for name, values in table.items()}
        rows = len(table["period"])
        return tiled | {"period": tiled["period"] + 4 * np.repeat(np.arange(times), rows)}

    tables = {name: longer(table) for name, table in content.tables.items()}
    return changed(result, schedule=longer(content.schedule), tables=tables, before=None)


def drawn(name, result, **options):
    return getattr(plot, name)(result, style.detached_axes(), **options)


def line(ax, label):
    return next(own for own in ax.lines if own.get_label() == label)


def area(ax, sign):
    """Of all layers on one side of zero."""
    total = 0.0
    for path in (path for layer in ax.collections for path in layer.get_paths()):
        x, y = path.vertices.T
        total += abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 * (sign * y.sum() > 0)
    return total


@pytest.mark.parametrize("times", [1, 500])
def test_the_stack_holds_the_energy_given_above_zero_and_the_charging_below(times, result):
    ax, schedule = drawn("schedule", repeated(result, times)), result.schedule
    charged = 6 + 4 * 0.5 + 2 + 1
    used = (schedule.load_mw + schedule.loss_mw) @ schedule.hours
    assert area(ax, -1) == pytest.approx(times * charged)
    assert area(ax, 1) == pytest.approx(times * (used + charged))
    assert ax.get_xlim() == (0, 4.5 * times) and len(line(ax, "load").get_xdata()) <= 200
    assert ("means over 24 h" in ax.get_xlabel()) == (times > 1)


def test_time_is_true_to_uneven_hours_and_has_the_labels(result):
    ax = drawn("stored_energy", result)
    x, energy = line(ax, "storage 1 (bus 3)").get_data()
    assert list(x) == EDGES and energy == pytest.approx([15, *result.schedule.storage_1_mwh])
    assert [tick.get_text() for tick in ax.get_xticklabels()][1:3] == ["=dawn\n0.5 h", "noon\n2 h"]
    x, part = line(drawn("stored_energy", result, periods=(2, 3)), "storage 1 (bus 3)").get_data()
    assert list(x) == EDGES[1:4] and list(part) == list(energy[1:4])


@pytest.mark.parametrize(
    ("hours", "ticks"),
    [
        (48, ["2025-03-01 00:00", "2025-03-01 06:00"]),
        (192, ["2025-03-01", "2025-03-02"]),
        (8760, ["2025-03-01", "2025-04-26"]),
    ],
)
def test_ticks_show_a_dates_time_only_where_it_tells(hours, ticks):
    times = pd.date_range("2025-03-01", periods=hours, freq="h", tz="Europe/Berlin")
    schedule = dict.fromkeys(("period", "hours", "loss_mw"), np.ones(hours))
    ax = style.detached_axes()
    PeriodAxis.of(schedule | {"label": np.array(times.astype(str), object)}).label(ax, "means")
    assert [tick.get_text() for tick in ax.get_xticklabels()][:2] == ticks


def test_the_reactive_stack_has_each_generators_q(result):
    ax = drawn("schedule", result, reactive=True)
    given = result.gen.groupby("period").qg_mvar.sum() @ result.schedule.hours
    assert area(ax, 1) - area(ax, -1) == pytest.approx(given)


def test_a_feeder_is_in_kw_but_for_its_prices(result):
    content, price = content_of(result), np.arange(16.0)
    bus = content.tables["bus"] | {"price_per_mw": price}
    feeder = changed(
        result,
        provenance=replace(content.provenance, feeders=["four_bus"]),
        schedule=content.schedule
        | {"price_min_per_mw": price[::4], "price_max_per_mw": price[3::4]},
        tables=content.tables | {"bus": bus},
    )
    assert line(drawn("schedule", feeder), "load").get_ydata()[0] == pytest.approx(101_500)
    ax, mean = drawn("prices", feeder), np.average(price[:4], weights=bus["pd_mw"][:4])
    assert ax.get_ylabel() == r"price (\$/MWh)" and ax.lines[1].get_ydata()[0] == 3
    assert line(ax, "mean, weighted by load").get_ydata()[0] == pytest.approx(mean)


def test_scenarios_stand_apart_or_by_rising_load():
    few = PeriodAxis.of({"period": np.arange(3), "probability": np.array([0.2, 0.7, 0.1])})
    assert np.array_equal(few.mean(np.ones(3)), [1, 1, np.nan] * 3, equal_nan=True)
    rng = np.random.default_rng(0)
    load, weights = rng.random(1000), rng.dirichlet(np.ones(1000))
    many = PeriodAxis.of({"period": np.arange(1000), "probability": weights, "load_mw": load})
    assert (np.diff(many.mean(load)) >= 0).all() and many.most(load)[-1] == load.max()
    assert np.diff(many.x)[::2] @ many.mean(load)[::2] == pytest.approx(weights @ load)


def test_plots_of_a_state_show_all_periods_or_one(result):
    voltage = result.bus.query("type == 1").groupby("bus").vm_pu
    shown = line(drawn("voltage_profile", result), "load bus").get_ydata()
    assert list(shown) == [*voltage.min(), *voltage.max()]
    ax = drawn("dispatch", result, period=2)
    assert line(ax, "output").get_ydata()[1] == pytest.approx(55) and "=dawn" in ax.get_xlabel()
    worst = drawn("branch_loading", result).patches[0].get_height()
    assert worst == result.branch.loading_percent.max()
    assert "period 3 (noon)" in [text.get_text() for text in drawn("network", result).texts]


def test_a_period_with_no_flow_is_marked():
    failed = jaxopf.check(day.problem(), day.controls(storage_mw=[[0], [-9000], [0], [0]]))
    for _, draw in sections.figures(failed):
        assert "no power flow" in draw(failed, style.detached_axes()).get_legend_handles_labels()[1]
    assert not failed.converged and list(sections.tables(failed, 500)) == [
        "Schedule with every control"
    ]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("prices", {}, "only a refined optimum"),
        ("schedule", {"periods": (0, 2)}, "no period 0 to plot: the study has periods 1 to 4"),
        ("schedule", {"periods": (3, 2)}, "comes after the last"),
        ("voltage_band", {"periods": 3}, "the first and the last"),
        ("network", {"period": 5}, "no period 5"),
    ],
)
def test_what_cannot_be_drawn_is_refused(name, options, message, result):
    with pytest.raises(jaxopf.InputError, match=message):
        drawn(name, result, **options)


def test_a_study_of_one_instant_has_no_schedule_to_draw():
    instant = jaxopf.load_result(DATA / "stored" / "v1" / "result")
    with pytest.raises(jaxopf.InputError, match="a study with periods"):
        drawn("schedule", instant)
    with pytest.raises(jaxopf.InputError, match="has no periods"):
        drawn("dispatch", instant, period=1)


def test_the_report_of_many_periods_is_cut_and_has_a_close_view(result, tmp_path, monkeypatch):
    monkeypatch.setattr(style, "image", lambda *_, **__: b"")
    repeated(result, 500).save(tmp_path)
    page = jaxopf.write_report(tmp_path).read_text()
    assert "Stored energy around the greatest load" in page and "Network" in page
    assert "Buses at the greatest load, in period 3 (noon)" in page and len(page) < 1e6


@pytest.mark.parametrize(("periods", "columns"), [(4, 5), (1000, 1)])
def test_a_front_leaves_out_schedules_that_are_too_wide(periods, columns):
    names = ["cost", *(f"pg_2_mw_t{t + 1}" for t in range(periods))]
    (table,) = sections.front_table(dict.fromkeys(names, np.ones(50))).values()
    assert list(table) == names[:columns]
