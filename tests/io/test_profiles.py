"""Profiles as people save them: in tables, frames and arrays, with units and times."""

import datetime
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxopf
from jaxopf.io.cases.case import read_case
from jaxopf.study.keys.periods import MAX_PERIODS, profiles_of
from tests.references import THREE_BUS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LOAD = (0.6, 0.95, 0.8, 0.7)


def spec_of(generator=None, **periods):
    """The grid's loads are 50 + 10j at bus 2 and 150 + 40j at bus 3."""
    return read_case(THREE_BUS, {"periods": periods, "generator": generator})[2]


def numbers(spec):
    return {".".join(key).removeprefix("periods."): value for key, value in profiles_of(spec)}


def timed(heading, times):
    rows = [f"{time},{LOAD[k % 4]}" for k, time in enumerate(times.split("|"))]
    return "\n".join([f"{heading},load_scale", *rows])


@pytest.mark.parametrize(
    ("text", "keys", "found"),
    [
        (
            "p;q\n0,6;0,5\n0,95;1",
            {"load": "p", "load_q": "Q"},
            {"load": (0.6, 0.95), "load_q": (0.5, 1)},
        ),
        ("P,p\n1,0.6\n1,0.9", {"load": "p", "load_q": "P"}, {"load": (0.6, 0.9), "load_q": (1, 1)}),
        ("A day\n\nDemand (%)\n60\n95", {"load": "demand"}, {"load": (0.6, 0.95)}),
        ("t,d\n,p.u.\n1,0.6\n2,95%\nSource: ours", {"load": "d"}, {"load": (0.6, 0.95)}),
        ("Demand\nMW\n100\n300", {"load": "demand"}, {"load": (0.5, 1.5)}),
        ("Load (kW),Load (kvar)\n1e5,5e4\n3e5,25e3", {}, {"load": (0.5, 1.5), "load_q": (1, 0.5)}),
        ("load_mvar\n25\n50", {}, {"load": (0.5, 1)}),
        ("load_scale,load_mw\n0.5,100\n1,200", {}, {"load": (0.5, 1)}),
        (
            "pd_2_kw,qd_3,available_2\n500,3,50%\n0,4,1",
            {},
            {"pd_mw.2": (0.5, 0), "qd_mvar.3": (3, 4), "generator.2.available": (0.5, 1)},
        ),
        (
            "ev\n500\n250",
            {"pd_kw": {2: "ev", 3: [100, 0]}},
            {"pd_mw.2": (0.5, 0.25), "pd_mw.3": (0.1, 0)},
        ),
        ("ev (MW)\n5\n2", {"pd_kw": {2: "ev"}}, {"pd_mw.2": (5, 2)}),
        ("ev\nkW\n500\n250", {"pd_mw": {2: "ev"}}, {"pd_mw.2": (0.5, 0.25)}),
        (
            "hours,load_scale\n1000,1\n6760,0.6\n1000,0.3",
            {},
            {"hours": (1000, 6760, 1000), "load": (1, 0.6, 0.3)},
        ),
        ("Duration (h)\n2\n4\n6", {}, {"hours": (2, 4, 6)}),
        ("length\nmin\n30\n15", {"hours": "length"}, {"hours": (0.5, 0.25)}),
        ("name,probability\nlow,25%\nhigh,75%", {}, {"probability": (0.25, 0.75)}),
    ],
)
def test_columns_become_numbers(text, keys, found, write):
    spec = spec_of(table=write("day.csv", text), **keys)
    assert spec.periods.table is None
    assert numbers(spec) == {key: pytest.approx(value) for key, value in found.items()}


@pytest.mark.parametrize(
    "column",
    [
        "Tariff\n30\n-5",
        "tariff ($/kWh)\n0.03\n-0.005",
        "tariff\nct/kWh\n3\n-0.5",
        "tariff_eur_per_mwh\n30\n-5",
    ],
)
def test_a_price_is_per_mwh_whatever_its_heading_says(column, write):
    spec = spec_of({1: {"price": "tariff"}}, table=write("day.csv", column))
    assert spec.generator[1].price == pytest.approx((30, -5))


@pytest.mark.parametrize(
    ("heading", "times", "hours"),
    [
        ("time", "23:00|23:30|00:00|00:30", 0.5),
        ("time", "23:30|23:45|24:00", 0.25),
        ("time", "11 AM|12 PM|1 PM", 1),
        ("time", "11:30 p.m.|12:00 a.m.|12:30 a.m.", 0.5),
        ("time", "00:00-06:00|06:00-20:00|20:00-00:00", (6, 14, 4)),
        ("Hour", "0-8|8-16|16-20", (8, 8, 4)),
        ("Hour", "0|6|12|18|0", 6),
        ("Hours", "1|2|3|4|5|6", 1),
        ("Time (min)", "0|20|40", 1 / 3),
        ("when", "2024-03-31T01:00:00+01:00|2024-03-31T03:00:00+02:00", 1),
        ("when", "31.01.2024 23:00|01.02.2024 01:00|01.02.2024 03:00", 2),
        ("when", "1/2/2024 23:00|1/3/2024 0:00|1/3/2024 1:00", 1),
        ("date,time", "2024-01-01,23:30|2024-01-01,00:00|2024-01-02,00:30", 0.5),
        ("when", "Jan 13 2024 23:30:00|Jan 14 2024|Jan 14 2024 00:30:00", 0.5),
        ("timestamp", "45304.9167|45304.9375|45304.9583", 0.5),
        ("timestamp", "1705183200|1705184100|1705185000", 0.25),
        ("date", "2024-02-28|2024-02-29|2024-03-01", 24),
        ("day,hour,minute", "1,23,0|1,23,30|2,0,0", 0.5),
        ("day,period", "1,1|1,2|1,3|2,1|2,2", None),
        ("level", "low|high", None),
    ],
)
def test_times_give_the_hours(heading, times, hours, write):
    periods = spec_of(table=write("day.csv", timed(heading, times))).periods
    assert periods.hours == pytest.approx(hours)
    assert periods.labels == tuple(times.replace(",", " ").split("|"))


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (timed("time", "0:00|0:30|1:00"), {"hours": 1}, "hours is 1, but by time it is 0.5"),
        (timed("time", "0:00|1:00|3:00|4:00"), {}, "line 4: time goes from 1:00 to 3:00"),
        (timed("time", "0:00|1:00|1:00|2:00"), {"hours": 1}, "line 4: .* each time once"),
        (timed("time", "3:00|2:00|1:00"), {}, "line 3: .* in order"),
        (timed("time", "0:00|0:30|1.00|1:30"), {}, "line 4: '1.00' is no time"),
        (timed("minute", "0|15||45"), {}, "line 4: '' is no time"),
        (timed("t", "1|2|4|5"), {"hours": 0.5}, "line 4: t goes from 2 to 4"),
    ],
)
def test_times_that_contradict_are_refused_unless_vouched_for(text, keys, message, write):
    table = write("day.csv", text)
    with pytest.raises(jaxopf.InputError, match=message):
        spec_of(table=table, **keys)
    with pytest.warns(jaxopf.UnmodelledWarning, match=message.partition(" .*")[0]):
        spec = spec_of(table=table, labels=text.partition(",")[0], **keys)
    assert spec.periods.load == LOAD[: text.count("\n")]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (
            "time,sunn\n1,0.5",
            {"load": "sun"},
            "periods.load: .* no column 'sun'. Did you mean 'sunn'",
        ),
        ("load_scale\n0.5", {"load_q": "q"}, "periods.load_q: .* has no column 'q'"),
        ("time,p\n1,0.5", {}, "has 'time', 'p'. Name a column from a key"),
        ("p,q\n0.5,1\n0.6,\n0.7,1", {"load": "p", "load_q": "q"}, "line 3: q is empty"),
        ("p\n0.5\n\n0.7\n0.9", {"load": "p"}, "line 3: p is empty"),
        ("p\n0.5\n0.6", {"load": "p", "hours": [1, 2, 1]}, "periods.hours has 3 values, but .* 2"),
        ("p\n0.5\n0.6", {"load": "p", "labels": ["a"]}, "periods.labels has 1 values, but .* 2"),
        ("t,1,2,3\np,0.5,0.6,0.7\nq,1,1,1", {"load": "p"}, "a row for each period"),
        ("p (MW),p (kW)\n5,50", {"load": "p"}, "could be 'p .MW.' in column 1"),
        ("ev (kWh)\n5", {"pd_mw": {2: "ev"}}, "does not fit periods.pd_mw.2"),
        ("ev\np.u.\n5", {"pd_mw": {2: "ev"}}, "does not fit periods.pd_mw.2"),
        ("load_scale,pd_9_mw\n1,5", {}, "unknown column 'pd_9_mw'"),
        ("load_mw\n100", {"pd_mw": {2: 5}}, "is 100, but with periods.pd_mw.2 .* 155"),
        ("hour,p\n1,0.5\n2,0.7\n3,0.9\nTotal,2.1", {"load": "p"}, "a total is not a period"),
        ("time,p\n1:00,0.5\n2:00,0.7\n3:00,0.9\nMean,0.7", {"load": "p"}, "line 5: .* summary"),
        (timed("Hours", "2|4|6"), {}, "could be the time or each period's length"),
    ],
)
def test_doubtful_tables_are_refused(text, keys, message, write):
    with pytest.raises(jaxopf.InputError, match=message):
        spec_of(table=write("day.csv", text), **keys)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("load_scale,sun\n1,0.5", {}, "no key names the column 'sun' of day.csv"),
        ("load_scale,p\n1,0.5", {"load": "p"}, "'load_scale' .* not used, as periods.load is"),
        (timed("Month", "1|2|3"), {}, "each Month of day.csv counts as one hour"),
        (timed("Time (h)", "2000|6760"), {}, "each period lasts 4760 hours"),
        ("p\n60\n95", {"load": "p"}, "is a factor, and 'p' .* goes up to 95"),
        ("p,q\n1,1\n,\n1,2\n3,1", {"load": "p", "load_q": "q"}, "line 3 of day.csv is empty"),
        (timed("time", "0|0.5|1"), {}, "has no unit, and steps by 0.5"),
        (timed("time", "0:00|1:00|3:00"), {"hours": [1, 1, 2]}, None),
        (timed("time", "0:00|1:00|3:00"), {"hours": [1, 3, 2]}, "line 3: periods.hours is 3"),
        (timed("time", "2024-01-15 22:00|2024-01-15 23:00|2024-07-15 00:00"), {}, "neighbours"),
    ],
)
def test_what_is_not_honoured_gets_a_note(text, keys, message, write):
    with warnings.catch_warnings(action="ignore"):
        periods = {"table": write("day.csv", text), **keys}
        notes = read_case(THREE_BUS, {"periods": periods})[1].unmodelled
    assert len(notes) == bool(message)
    assert all(re.search(message, note) for note in notes)


def test_frames_dicts_arrays_and_series():
    index = pd.date_range("2024-01-01", periods=4, freq="15min")
    series, labels = pd.Series(LOAD, index), tuple(map(str, index))
    for periods in (
        {"table": pd.DataFrame({"p": series}), "load": "p"},
        {"table": {"time": index.to_numpy(), "load_scale": np.array(LOAD)}, "labels": index},
        {"load": series},
        {"load": np.array(LOAD), "labels": index},
    ):
        found = spec_of(**periods).periods
        assert (found.load, found.hours, found.labels) == (LOAD, 0.25, labels)
    for periods, message in (
        ({"load": series, "load_q": series.shift(freq="1h")}, "Series with different times"),
        ({"load": series.drop(index[2])}, "periods.load, period 3: the index goes from"),
        (
            {"table": {"load_scale": LOAD, "hours": [1]}},
            "'load_scale' has 4 values, but 'hours' has 1",
        ),
        ({"table": pd.DataFrame({"load_scale": [1, None]})}, "line 3: load_scale is nan"),
        ({"table": {"p": series}, "load": "p", "hours": 1}, "hours is 1, but by the index"),
        (
            {
                "table": {"t": ["1:00", "2:00", "3:00", "4:00"], "load_scale": LOAD},
                "load_q": series,
            },
            "periods.load_q, period 1: periods.hours is 1, but",
        ),
        ({"load": np.array([1, np.nan])}, "periods.load is nan in period 2"),
        ({"load": np.ones(10**6)}, "1,000,000 values, over the limit"),
        ({"table": np.ones((2, 2))}, "periods.table must be"),
        ({"load": "p"}, "periods.load names the column 'p', but there is no periods.table"),
    ):
        with pytest.raises(jaxopf.InputError, match=message):
            spec_of(**periods)


def test_a_table_is_found_from_its_own_study_and_overrules_those_below(write, tmp_path):
    (tmp_path / "base").mkdir()
    write("base/day.csv", "name,p,sun\nam,0.5,0\npm,0.9,1")
    keys = 'periods = {table = "day.csv", load = "p"}\ngenerator.2.available = "sun"'
    write("base/study.toml", f"case = '{THREE_BUS}'\n{keys}")
    write(
        "lists.toml", f"case = '{THREE_BUS}'\nperiods = {{load_q = [1, 1, 1], labels = [1, 2, 3]}}"
    )
    write("day.csv", "load_scale,name\n0.1,a\n0.2,b")
    same = read_case(write("same.toml", 'case = "base/study.toml"\nperiods.hours = 12'), {})[2]
    assert numbers(same) == {"load": (0.5, 0.9), "generator.2.available": (0, 1), "hours": 12}
    other = read_case(write("other.toml", 'case = "lists.toml"\nperiods.table = "day.csv"'), {})[2]
    assert (numbers(other), other.periods.labels) == ({"load": (0.1, 0.2)}, ("a", "b"))


def test_too_long_a_table_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    frame = pd.DataFrame({"load_scale": np.ones(2 * MAX_PERIODS)})
    frame.to_csv(tmp_path / "day.csv", index=False)
    frame.to_parquet(tmp_path / "day.parquet")
    monkeypatch.setattr("jaxopf.io.tables.spreadsheet.Row", None)
    for table in (frame, frame.to_dict("list"), *tmp_path.iterdir()):
        with pytest.raises(jaxopf.InputError, match="40,000 rows, over the limit of 20,000"):
            spec_of(table=table)


def test_a_workbook_with_typed_times(tmp_path):
    times = [datetime.time(6, minute) for minute in (0, 10, 20, 30)]
    with pd.ExcelWriter(tmp_path / "day.xlsx") as book:
        pd.DataFrame({"about": ["p is the load"]}).to_excel(book, sheet_name="notes", index=False)
        pd.DataFrame({"Time": times, "p": LOAD}).to_excel(book, sheet_name="day")
    periods = spec_of(table=tmp_path / "day.xlsx", load="p").periods
    assert (periods.load, periods.hours) == (LOAD, pytest.approx(1 / 6))


@given(
    thousandths=st.lists(st.integers(0, 2000), min_size=5, max_size=30),
    start=st.datetimes(datetime.datetime(2001, 1, 1), datetime.datetime(2060, 1, 1)),
    minutes=st.sampled_from([5, 15, 30, 60, 180]),
    stamp=st.sampled_from(
        ["%H:%M", "%I:%M %p", "%Y-%m-%d %H:%M:00", "%d.%m.%Y %H:%M", "%m/%d/%y %H:%M"]
    ),
    separator=st.sampled_from([",", ";", "\t", "|"]),
    as_percent=st.booleans(),
    lost=st.integers(1, 3),
)
def test_any_saved_day_reads_back_and_a_lost_row_is_found(
    thousandths, start, minutes, stamp, separator, as_percent, lost, tmp_path_factory
):
    lines = [f"Time{separator}Demand"]
    for k, value in enumerate(thousandths):
        number = f"{value / 10:.1f}%" if as_percent else f"{value / 1000:.4f}"
        time = (start + datetime.timedelta(minutes=k * minutes)).strftime(stamp)
        lines.append(time + separator + number.replace(".", "," if separator == ";" else "."))
    table = tmp_path_factory.mktemp("day") / "day.csv"
    table.write_text("\r\n".join(lines))
    periods = spec_of(table=table, load="demand").periods
    assert periods.load == pytest.approx(np.divide(thousandths, 1000))
    assert periods.hours == pytest.approx(minutes / 60)
    table.write_text("\n".join(lines[: lost + 1] + lines[lost + 2 :]))
    with pytest.raises(jaxopf.InputError, match=f"line {lost + 2}: Time goes from"):
        spec_of(table=table, load="demand")
