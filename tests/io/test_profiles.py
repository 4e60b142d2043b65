"""Profiles as people save them: in tables, frames and arrays, with units and times."""

import datetime
import itertools
import random
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxopf
from jaxopf.io.cases.case import read_case
from jaxopf.jobs.resumable.matching import _differing_keys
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
        ("HP load\n5\n2", {"pd_mw": {2: "HP load"}}, {"pd_mw.2": (5, 2)}),
        ("ev (kW) (N/A = 0)\n500\n0", {"pd_mw": {2: "ev"}}, {"pd_mw.2": (0.5, 0)}),
        ("Mill 5 MW [-]\n0.6\n0.9", {"load": "Mill 5 MW [-]"}, {"load": (0.6, 0.9)}),
        ("Site 1 kW normalised\n500", {"pd_mw": {2: "Site 1 kW normalised"}}, {"pd_mw.2": (0.5,)}),
        ("CF/%\n60\n95", {"load": "CF/%"}, {"load": (0.6, 0.95)}),
        ("Mill 5 MW (0-1)\n0.6\n0.9", {"load": "Mill 5 MW (0-1)"}, {"load": (0.6, 0.9)}),
        ("ev (MW)\n5\n2", {"pd_kw": {2: "ev"}}, {"pd_mw.2": (5, 2)}),
        ("ev\nkW\n500\n250", {"pd_mw": {2: "ev"}}, {"pd_mw.2": (0.5, 0.25)}),
        (
            "hours,load_scale\n1000,1\n6760,0.6\n1000,0.3",
            {},
            {"hours": (1000, 6760, 1000), "load": (1, 0.6, 0.3)},
        ),
        ("Duration (h)\n2\n4\n6", {}, {"hours": (2, 4, 6)}),
        ("length\nmin\n30\n15", {"hours": "length"}, {"hours": (0.5, 0.25)}),
        ("duration,load_scale\ns,-\n900,1\n1800,0.5", {}, {"hours": (0.25, 0.5), "load": (1, 0.5)}),
        ("Duration (days)\n2\n0.5", {}, {"hours": (48, 12)}),
        ("Block duration (h)\n4\n8", {}, {"hours": (4, 8)}),
        ("P/W\n5e5\n1e6", {"pd_mw": {2: "P/W"}}, {"pd_mw.2": (0.5, 1)}),
        ("Load / MW\n100\n300", {"load": "Load / MW"}, {"load": (0.5, 1.5)}),
        ("50 kW charger\n2", {"pd_mw": {2: "50 kW charger"}}, {"pd_mw.2": (2,)}),
        ("Feeder 11 kV\n2", {"pd_mw": {2: "Feeder 11 kV"}}, {"pd_mw.2": (2,)}),
        ("pv (5 kWp)\n0.5", {"load": "pv"}, {"load": (0.5,)}),
        ("h,kW\nn,ev\n1,500", {"pd_mw": {2: "ev"}, "labels": "n"}, {"pd_mw.2": (0.5,)}),
        ("name,load_scale\na,1 # mine\nb,0.5 % too", {}, {"load": (1, 0.5)}),
        ("duration\n15 min\n1 h", {}, {"hours": (0.25, 1)}),
        ("n\nHour(s)\n3\n1", {"hours": "n", "units": {"n": "h"}}, {"hours": (3, 1)}),
        ("hours_a_day\n3\n1", {"hours": "hours_a_day"}, {"hours": (3, 1)}),
        ("P5 (kW) measured\n500\n250", {"pd_mw": {2: "P5"}}, {"pd_mw.2": (0.5, 0.25)}),
        (
            "ev (hp)\n500\n250",
            {"pd_mw": {2: "ev"}, "units": {"ev": "kW"}},
            {"pd_mw.2": (0.5, 0.25)},
        ),
        ("Load (MW)\n50\n200", {"scale_to_peak": "Load"}, {"load": (0.25, 1)}),
        ("%\tHour\t\tp\n\t1\t\t\t0.5\n\t2\t\t\t1", {"load": "p"}, {"hours": 1, "load": (0.5, 1)}),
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
        "tariff (EURct/kWh)\n3\n-0.5",
        "tariff [p/kWh]\n3\n-0.5",
        "tariff (øre/kWh)\n3\n-0.5",
        "tariff ($/kWh) incl. VAT\n0.03\n-0.005",
        "tariff (DKK/kW·h)\n0.03\n-0.005",
        "tariff (Ct/K Wh)\n3\n-0.5",
        "tariff (RM/kWh)\n0.03\n-0.005",
        "tariff (naira/MWh)\n30\n-5",
        "tariff (C$/MWh)\n30\n-5",
        "tariff (2020 $/MWh)\n30\n-5",
        "tariff/EUR/kWh\n0.03\n-0.005",
        "tariff (A) ($/MWh)\n30\n-5",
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
        ("Zeit", "6 Uhr|8 Uhr|10 Uhr", 2),
        ("when", "13.06.2024 06.00|13.06.2024 06.15|13.06.2024 06.30", 0.25),
        ("Time (Europe/Berlin)", "0|1|2", None),
        ("unix", "1705183200|1705183290|1705183380", 0.025),
        ("timestamp", "1705183200|1705184102|1705184999", 0.25),
        ("Time (s)", "0|1.5|3", 1.5 / 3600),
        ("Time (ms)", "0|100|200", 0.1 / 3600),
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
        ("Time of day", "0|1|2", None),
        ("time", "0 min|15 min|30 min", 0.25),
        ("time", "0 days 23:45:00|1 days 00:00:00", 0.25),
        ("Time (days)", "0|0.25|0.5", 6),
        ("half hour", "1|2|3", 0.5),
        ("Interval (15 min)", "1|2|3", 0.25),
        ("Time (15 min)", "0|15|30", 0.25),
        ("hour", "0030|0100|0130", 0.5),
        ("Time (24h)", "1|2|3", 1),
        ("Time (hourly)", "1|2|3", None),
        ("level", "0-50|50-80|80-100", None),
        ("period", "0001|0002|0003", None),
        ("unix", "1705183200|1705184100|1705185000", 0.25),
        ("datenum", "739252|739252.25|739252.5", 6),
        ("when", "01-Jan-2026|02-Jan-2026", 24),
        ("when", "20240101T0015|20240101T0030", 0.25),
        ("date", "2024010100|2024010101|2024010102", 1),
        ("date", "2024-01|2024-02|2024-03", (744, 696, 744)),
        ("date", "01.01.2024|01.02.2024", (744, 696)),
        ("year,month,day", "2024,1,31|2024,2,1", 24),
        ("start,end", "06:00,22:00|22:00,06:00", (16, 8)),
        ("end,start", "22:00,06:00|06:00,22:00", (16, 8)),
        ("when", "00:00-00:59|01:00-01:59", 1),
        ("when", "2024-01-01T00:00+01:00|2024-01-01T01:00+01:00", 1),
        ("when", "2024-01-01T04:00-05:00|2024-01-01T05:00-05:00", 1),
        ("when", "2024-03-10T01:00-05:00|2024-03-10T03:00-04:00", 1),
        ("when", "2024-10-27T02:00+02:00|2024-10-27T02:00+01:00", 1),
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
        (timed("time", "0|0.5|1"), {}, "has no unit, and steps by 0.5. Give .* periods.hours"),
        (timed("when", "2024-W01|2024-W02"), {}, "'2024-W01', which are not .* periods.hours"),
        (timed("when", "1 janvier 2024|2 janvier 2024"), {}, "not understood"),
        (timed("time", "PT0M|PT15M"), {}, "not understood"),
        (timed("label", "D1H01|D1H02|D1H03"), {}, "not understood"),
        (timed("label", "H1|H3|H5"), {}, "not understood"),
        (timed("label", "midnight|6am|noon"), {}, "not understood"),
        (timed("when", "06:00-09:00|17:00-20:00"), {}, "leave gaps. Give .* periods.hours"),
        (timed("from,to", "6,22|22,6"), {}, "has no unit"),
        (timed("when", "2024-03-30 00:00|2024-03-30 01:00|2024-03-30 03:00"), {}, "is missing"),
        ("time,p\n2025-03-29 01:00,1\n2025-03-29 02:00,", {"load": "p"}, "line 3: p is empty"),
        ("ev (hp)\n5", {"pd_mw": {2: "ev"}}, "does not fit .* periods.units"),
        ("ev (A) (mean)\n5", {"pd_mw": {2: "ev"}}, "does not fit .* periods.units"),
        ("ev (kWth)\n5", {"pd_mw": {2: "ev"}}, "'kwth', which is not understood"),
        ("hour,ev\nh,cars\n1,5", {"pd_mw": {2: "ev"}}, "'cars', which is not understood"),
        ("ev (kW/10)\n5", {"pd_mw": {2: "ev"}}, "'/10', which is not understood"),
        ("d (MVA) metered\n5", {"load": "d"}, "does not fit periods.load"),
        (timed("Zeit", "0|15|30"), {}, "has no unit, and steps by 15"),
        (timed("time (Minuten)", "0|1|2"), {}, "'minuten', which is not understood"),
        (timed("time (months)", "0|1|2"), {}, "'month', which is not understood"),
        (timed("time (mm:ss)", "00:00|15:00"), {}, "has minutes where hours are expected"),
        (timed("date", "240101|240102"), {}, "not understood"),
        (timed("when", "01/2024|02/2024"), {}, "not understood"),
        (timed("when", "1-6|7-18|19-24"), {}, "has no unit"),
        ("ev (x1000 kW)\n5", {"pd_mw": {2: "ev"}}, "'x1000', which is not understood"),
        ("ev (kW/phase)\n5", {"pd_mw": {2: "ev"}}, "not understood. .* periods.units"),
        ("duration (months),load_scale\n1,1", {}, "does not fit periods.hours"),
        ("ev\n5", {"pd_mw": {2: "ev"}, "units": {"ev": "cars"}}, "'cars' is no unit"),
        ("ev\n5", {"pd_mw": {2: "ev"}, "scale_to_peak": "ev"}, "must be the column of a load"),
        ("p\n0\n0", {"load": "p", "scale_to_peak": "p"}, "not all 0"),
        (timed("time", "0:00|1:00"), {"window": "2024-01-01"}, "periods.window needs dates"),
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
        ("p\n60\n95", {"load": "p"}, "is a factor, and 'p' goes up to 95"),
        ("p,q\n1,1\n,\n1,2\n3,1", {"load": "p", "load_q": "q"}, "line 3 of day.csv is empty"),
        (timed("period", "10|20|30"), {}, "has no unit, and steps by 10"),
        (timed("when", "Jan|Feb"), {}, "counts as one hour"),
        (timed("date", "01/01/2024|01/02/2024|01/03/2024"), {}, "is read as days"),
        (timed("time", "0|0.5|1"), {"hours": 0.5}, None),
        ("ev (west)\n5", {"pd_mw": {2: "ev (west)"}}, "'west' .* read as MW. .* periods.units"),
        ("kwload\n5", {"pd_mw": {2: "kwload"}}, "is not taken as a unit"),
        ("# ev in kW\nev\n5", {"pd_mw": {2: "ev"}}, "ev in kW', but not in the heading"),
        ("ev,unit\n5,kW", {"pd_mw": {2: "ev"}}, "has 'kW', but not in the heading 'ev'"),
        ("ev,unit\n5,kW", {"pd_kw": {2: "ev"}}, None),
        ("MW share\n0.5", {"load": "MW share"}, "is read as a factor"),
        ("Mill 5 MW (hourly)\n0.5", {"load": "Mill 5 MW (hourly)"}, "is read as a factor"),
        (timed("interval", "15 min|15 min"), {"hours": 0.25}, None),
        (timed("date", "01-01|01-02"), {"hours": 24}, None),
        (timed("when", "Mon|Tue"), {}, "counts as one hour"),
        (timed("when", "sun|wind"), {}, None),
        (timed("Day of year", "1|2"), {}, "counts as one hour"),
        (timed("period", "|".join(map(str, range(96)))), {}, "each row .* counts as one hour"),
        (timed("time (CET)", "1|2|3"), {}, None),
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


@pytest.mark.parametrize("heading", ["ct/kWh", "p/kWh", "PriceCentPerKwh"])
def test_a_unit_may_be_the_whole_heading(heading, write):
    spec = spec_of({1: {"price": heading}}, table=write("day.csv", f"{heading}\n12\n30"))
    assert spec.generator[1].price == pytest.approx((120, 300))


def test_a_zone_named_like_a_cent_is_none(write):
    spec = spec_of({1: {"price": "CT hub"}}, table=write("day.csv", "CT hub ($/MWh)\n12\n30"))
    assert spec.generator[1].price == (12, 30)


def test_a_name_that_ends_like_a_cent_is_none_before_a_currency(write):
    table = write("day.csv", "Tariff C/EUR/MWh\n30\n-5")
    assert spec_of({1: {"price": "Tariff C/EUR/MWh"}}, table=table).generator[1].price == (30, -5)


def test_a_date_with_numbered_periods_needs_their_hours(write):
    def day(count):
        rows = "".join(f"\n2-Mar-24,{k + 1},0.5" for k in range(count))
        return write("day.csv", "TRADING_DATE,TRADING_PERIOD,load_scale" + rows)

    with pytest.raises(jaxopf.InputError, match=r"no time of day. .* periods.hours"):
        spec_of(table=day(48))
    assert spec_of(table=day(48), hours=0.5).periods.hours == 0.5
    assert spec_of(table=day(24)).periods.hours is None


@pytest.mark.parametrize(
    "rows",
    [
        "30.03.2025 01:00 - 30.03.2025 02:00,0.6|30.03.2025 02:00 - 30.03.2025 03:00,|"
        "30.03.2025 03:00 - 30.03.2025 04:00,0.95|30.03.2025 04:00 - 30.03.2025 05:00,0.8",
        "2024-03-10 01:00,0.6|2024-03-10 03:00,0.95|2024-03-10 04:00,0.8",
        "2024-10-27 01:00,0.6|2024-10-27 02:00,0.95|2024-10-27 02:00,0.8",
    ],
)
def test_local_times_on_the_night_that_the_clocks_change(rows, write):
    with pytest.warns(jaxopf.UnmodelledWarning, match="the clocks changed"):
        spec = spec_of(table=write("day.csv", "when,load_scale\n" + rows.replace("|", "\n")))
    assert numbers(spec) == {"hours": 1, "load": LOAD[:3]}


@pytest.mark.parametrize(
    ("index", "hours"),
    [
        (pd.period_range("2024-01", periods=4, freq="M"), (744, 696, 744, 720)),
        (pd.interval_range(pd.Timestamp("2024-01-01"), periods=4, freq="15min"), 0.25),
        (pd.timedelta_range(0, periods=4, freq="15min"), 0.25),
    ],
)
def test_every_kind_of_pandas_index_gives_its_hours(index, hours, tmp_path):
    frame = pd.DataFrame({"load_scale": LOAD}, index)
    frame.to_parquet(path := tmp_path / "day.parquet")
    columns = {"t": index.to_numpy(), "load_scale": LOAD}
    for periods in (
        {"table": frame},
        {"table": path},
        {"table": columns},
        {"load": frame.load_scale},
    ):
        assert spec_of(**periods).periods.hours == hours


def test_a_window_of_a_long_table_and_a_column_scaled_to_its_peak(write):
    times = pd.date_range("2024-01-01", periods=MAX_PERIODS + 2000, freq="15min", name="time")
    roof = pd.Series(np.arange(len(times)) % 96 / 24, times, name="roof (kW)")
    roof.iloc[[3, 4]] = np.nan, 8
    write("year.csv", roof.to_csv())
    keys = 'table = "year.csv"\nwindow = [2024-02-28, 2024-02-29]\nscale_to_peak = "roof"'
    study = write("year.toml", f"case = '{THREE_BUS}'\n[periods]\nload = 'roof'\n{keys}")
    periods = read_case(study, {})[2].periods
    assert periods.load == pytest.approx(roof["2024-02-28":"2024-02-29"].to_numpy() / 8)
    assert periods.model_dump(exclude_defaults=True).keys() == {"hours", "load", "labels"}

    week = roof["2024-02-01":"2024-02-07"].to_frame("load_scale") / 4
    periods = spec_of(table=week, window=["2024-02-02 06:00", "2024-02-02 06:30"]).periods
    assert (periods.hours, periods.load) == (0.25, pytest.approx(np.array([24, 25, 26]) / 96))
    for keys, message in (
        ({"window": ["2024-02-07", "2024-02-08"]}, "runs from 2024-02-01 to 2024-02-07"),
        ({"window": "February"}, "no date such as"),
        ({"window": "2024-02-02 06:00"}, "just one row .* periods.hours"),
        ({"window": "2024-02-02", "table": None, "load": LOAD}, "there is none"),
    ):
        with pytest.raises(jaxopf.InputError, match=message):
            spec_of(**{"table": week} | keys)


def test_a_share_far_over_one_is_named_and_may_be_scaled(write):
    def follows(profile, **periods):
        place = {"generator": {"buses": [3], "pg_kw": [0, 200], "follows": profile}}
        return read_case(THREE_BUS, {"periods": periods, "place": place})[2].place.generator.follows

    table = write("roof.csv", "roof\n2\n8")
    with pytest.warns(jaxopf.UnmodelledWarning, match=r"up to 8. .* periods.scale_to_peak"):
        assert follows("roof", table=table) == (2, 8)
    with pytest.warns(jaxopf.UnmodelledWarning, match="exceeds its size"):
        follows([2, 8])
    assert follows("roof", table=table, scale_to_peak=["roof"]) == (0.25, 1)


def test_hours_that_stand_for_a_year_are_not_offered_and_storage_is_warned_of(write):
    periods = {"table": write("day.csv", timed("time", "00:00|06:00|12:00|18:00")), "hours": 2190}
    with pytest.raises(jaxopf.InputError, match=r"or leave it out\.$"):
        spec_of(**periods)
    storage = {1: {"bus": 3, "power_mw": 1, "energy_mwh": 2}}
    with pytest.warns(jaxopf.UnmodelledWarning) as caught:
        read_case(THREE_BUS, {"periods": periods | {"labels": "time"}, "storage": storage})
    assert "storage.1 takes a period as that long" in str(caught[-1].message)


def test_rounded_probabilities_are_scaled_to_one():
    problem = jaxopf.load(THREE_BUS, periods={"load": [1, 0.5], "probability": [0.496, 0.496]})
    assert problem._study.timeline.hours.tolist() == [0.5, 0.5]


def test_a_sweep_that_took_hourly_times_as_no_times_still_resumes():
    def study(**hours):
        return {"study": {"periods": {"load": [1, 2], **hours}}}

    assert not _differing_keys(study(), study(hours=1.0))
    assert _differing_keys(study(), study(hours=0.25)) == ["study.periods.hours"]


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


#: Each unit with how many of it make 1 MW, or 1 $/MWh. The odd ones may be refused.
POWERS = {"MW": 1, "kW": 1e3, "W": 1e6, "GW": 1e-3, "kilowatts": 1e3, "kWe": 1e3}
ODD_POWERS = {"hp": 1341, "100 kW": 10, "x1000 W": 1e3, "kW/phase": 1e3 / 3, "kWh/day": 24e3}
PRICES = {
    "$/MWh": 1,
    "EUR/kWh": 1e-3,
    "ct/kWh": 0.1,
    "p/kWh": 0.1,
    "EURct/kWh": 0.1,
    "€/kW·h": 1e-3,
}
ODD_PRICES = {"mills/kWh": 1, "k€/MWh": 1e-3, "$/GJ": 1 / 3.6, "$/100 kWh": 0.1, "fen/kWh": 0.1}
ODD_PRICES |= {"snt/kWh": 0.1, "0.01 $/kWh": 0.1, "mEUR/kWh": 1}
HEADINGS = ["{} ({})", "{} [{}]", "{} in {}", "{} ({}) measured", "{}_{}", "{} ({}, net)"]
STAMPS = [
    *("%H:%M", "%I:%M %p", "%Hh%M", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M+01:00", "%Y%m%dT%H%M"),
    *("%Y-%m-%dT%H:%M-05:00", "%Y-%m-%dT%H:%MZ", "%Y%m%d%H%M", "%Y%m%d:%H%M", "%d.%m.%Y %H:%M"),
    *("%m/%d/%y %H:%M", "%d-%b-%Y %H:%M:%S", "%b %d %Y %I:%M %p", "%a %H:%M", "%m/%d %H:%M"),
]
ODD_STAMPS = ["%H%M", "%H.%M", "%Y-%j-%H%M", "%H Uhr %M", "%Y-%m-%d"]


def spelt_times(rng, minutes, count):
    """Return the columns of times by heading, and whether they may be refused."""
    first = datetime.datetime(2024, 1, 1) + datetime.timedelta(hours=rng.randrange(9000))
    times = [first + datetime.timedelta(minutes=k * minutes) for k in range(count + 1)]
    form, odd = rng.choice(STAMPS), rng.choice(ODD_STAMPS)
    stamps = [time.strftime(form) for time in times]
    unit, size = rng.choice([("min", 1), ("s", 60), ("h", 1 / 60), ("days", 1 / 1440)])
    elapsed = [f"{k * minutes * size:.12g}" for k in range(count)]
    plain = [
        {"Time": stamps[:-1]},
        {"Start": stamps[:-1], "End": stamps[1:]},
        {"Interval": [f"{a} - {b}" for a, b in itertools.pairwise(stamps)]},
        {"Date": [f"{t:%d-%b-%y}" for t in times[:-1]], "Time": [f"{t:%H:%M}" for t in times[:-1]]},
        {f"Time ({unit})": elapsed},
        {"Time": [f"{number} {unit}" for number in elapsed]},
        {f"Duration ({unit})": elapsed[1:2] * count},
    ]
    doubtful = [{"Time": [time.strftime(odd) for time in times[:-1]]}, {"Time": elapsed}]
    is_odd = rng.random() < 0.15
    return rng.choice(doubtful if is_odd else plain), is_odd


def written_profile(rng, power, price, minutes):
    """Return one profile as some file may have it, and whether that may be refused."""
    columns, is_odd = spelt_times(rng, minutes, len(power))
    units, separator = [""] * len(columns), rng.choice([",", ";", "\t", "|"])
    has_unit_row, mark = rng.random() < 0.3, rng.choice(".," if separator != "," else ".")
    columns = {
        h: [c.replace(".", mark) if "Dur" in h else c for c in own] for h, own in columns.items()
    }
    for name, values, usual, odd in (
        ("ev", power, POWERS, ODD_POWERS),
        ("tariff", price, PRICES, ODD_PRICES),
    ):
        unit, size = rng.choice(list((odd if rng.random() < 0.1 else usual).items()))
        form = "{}" if has_unit_row else rng.choice(HEADINGS[: 2 if unit in odd else None])
        columns[form.format(name, unit)] = [f"{v * size:.10f}".replace(".", mark) for v in values]
        units.append(unit)
        is_odd |= unit in odd
    rows = [list(columns), *([units] if has_unit_row else []), *zip(*columns.values(), strict=True)]
    lines = [separator.join(f'"{c}"' if separator in c else c for c in row) for row in rows]
    above = rng.choice([[], ["A day in June", ""], ["# by us, in kW"], ["% by us", "%"]])
    below = rng.choice([[], ["", "Source: a meter"], ["# end"]])
    text = rng.choice(["\n", "\r\n"]).join(above + lines + below)
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])), is_odd


@pytest.mark.parametrize("seed", range(4))
def test_one_profile_in_any_units_times_and_layout_gives_its_numbers_or_a_refusal(seed, write):
    warnings.filterwarnings("ignore", ".*read as Windows-1252")
    rng = random.Random(seed)
    power, price = (0.42, 1.38, 0.655, 2.1, 0.9), (41.5, 120, -5, 63.25, 38)
    for _ in range(75):
        minutes = rng.choice([15, 30, 60, 180])
        content, may_be_refused = written_profile(rng, power, price, minutes)
        try:
            spec = spec_of(
                {1: {"price": "tariff"}}, table=write("day.csv", content), pd_mw={2: "ev"}
            )
        except jaxopf.InputError:
            assert may_be_refused, content
            continue
        found = (
            (spec.periods.hours or 1) * np.ones(5),
            spec.periods.pd_mw[2],
            spec.generator[1].price,
        )
        assert np.allclose(found, [[minutes / 60] * 5, power, price]), content
