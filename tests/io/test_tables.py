"""Control and scenario tables as papers print them and as spreadsheets save them."""

import datetime
import decimal
import json
import zipfile
from contextlib import nullcontext

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxopf
from jaxopf.io.tables.controls import read_controls
from jaxopf.io.tables.series.scenarios import read_scenarios
from tests.references import THREE_BUS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GEN_BUSES, SHUNT_BUSES = [1, 2, 5, 8, 11, 13], [10, 12, 15, 17, 20, 21, 23, 24, 29]
TAPS = {11: (6, 9), 12: (6, 10), 15: (4, 12), 36: (28, 27)}
PG, VG = [49, 21.5, 21, 11.5, 12.5], [1.08, 1.06, 1.03, 1.04, 1.09, 1.05]
RATIOS, QC = [1.02, 0.93, 0.97, 0.98], [2.5, 0, 4.5, 5, 4, 3.5, 3, 0.02, 2]
X = np.r_[np.divide(PG, 100), VG, RATIOS, np.divide(QC, 100)]


@pytest.fixture(scope="module")
def ieee30():
    return jaxopf.load("ieee30")._study


@pytest.fixture(scope="module")
def grid():
    """Its loads are 50 + 10j at bus 2 and 150 + 40j at bus 3."""
    return jaxopf.load(THREE_BUS)._study.grid


def warns(message):
    return pytest.warns(UserWarning, match=message) if message else nullcontext()


def printed(pg="PG{bus}", vg="V{bus}", tap="T{row}", qc="Qc{bus}", pg_base=1, qc_base=1):
    named = {}
    for k, (bus, value) in enumerate(zip(GEN_BUSES[1:], PG, strict=True), 2):
        named[pg.format(bus=bus, k=k)] = value / pg_base
    for k, (bus, value) in enumerate(zip(GEN_BUSES, VG, strict=True), 1):
        named[vg.format(bus=bus, k=k)] = value
    for k, ((row, (a, b)), value) in enumerate(zip(TAPS.items(), RATIOS, strict=True), 1):
        named[tap.format(row=row, a=a, b=b, k=k)] = value
    for k, (bus, value) in enumerate(zip(SHUNT_BUSES, QC, strict=True), 1):
        named[qc.format(bus=bus, k=k)] = value / qc_base
    return named


def as_csv(named, header="name,value", row='"{}",{}'):
    return "\n".join([header, *(row.format(*item) for item in named.items())]) + "\n"


def workbook(path, hidden=(), percent=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
        for cell in percent:
            sheet[cell].number_format = "0%"
    book.save(path)
    return path


@given(
    st.sampled_from(["PG{bus}", "P{bus}", "Pg({bus})", "P_G{bus}", "$P_{{G{bus}}}$", "pg_{bus}"]),
    st.sampled_from(["V{bus}", "VG{bus}", "V_G{bus} (p.u.)", "|V{bus}|", "Vg bus {bus} [pu]"]),
    st.sampled_from(
        ["T{row}", "T{a}-{b}", "T({a},{b})", "T{row} ({a}\u2013{b})", "Tap {b}\u2212{a}"]
    ),
    st.sampled_from(["Qc{bus}", "QC{bus}", "Qsh{bus}", "Q_C{bus}"]),
    st.sampled_from([("", "", 1), (" (MW)", " (MVAr)", 1), (" p.u.", "_pu", 100)]),
    st.booleans(),
    st.permutations(range(len(X))),
)
def test_any_spelling_in_any_order_gives_the_same_controls(
    ieee30, pg, vg, tap, qc, units, subscripts, order
):
    items = list(printed(pg + units[0], vg, tap, qc + units[1], units[2], units[2]).items())
    digits = {ord("0") + k: 0x2080 + k for k in range(10)} if subscripts else {}
    named = {items[k][0].translate(digits): items[k][1] for k in order}
    np.testing.assert_allclose(read_controls(named, ieee30), X)


def with_unit_column(header, row):
    units = {"P": "p.u.", "V": "p.u.", "T": "-", "Q": "pu"}
    named = printed(pg_base=100, qc_base=100)
    return "\n".join([header, *(row.format(n, v, units[n[0]]) for n, v in named.items())])


PAIRS = [f"{name},{value}" for name, value in printed().items()]
PRINTED = {
    "plain": (as_csv(printed()), None),
    "slack and results": (
        as_csv({"PG1": 177, **printed(), "Fuel cost ($/h)": 800, "Ploss": 9, "VD": "-"}),
        r"skipped.*Fuel cost \(\$/h\), Ploss, VD, PG1",
    ),
    "unit column": (with_unit_column("name,value,unit", "{0},{1},{2}"), None),
    "unit column first": (with_unit_column("", "{0},{2},{1}"), None),
    "unit in the heading": (as_csv(printed(pg_base=100, qc_base=100), "name,Value (p.u.)"), None),
    "unit in the cell": (as_csv(printed() | {"PG2": "0.49 p.u.", "PG5": "21.5 MW"}), None),
    "P in p.u.": (as_csv(printed(pg_base=100)), "read in p.u."),
    "units by position": (
        as_csv(printed(pg="PG{k}")),
        "generator row: PG2 is pg_2_mw, PG3 is pg_5",
    ),
    "voltages by position": (as_csv(printed(vg="VG{k}")), "position.*VG3 is vg_5_pu"),
    "taps by position": (as_csv(printed(tap="T{k}")), "position: T1 is tap_11"),
    "position and ends": (as_csv(printed(tap="T{k} ({a}-{b})")), "position"),
    "ends run together": (as_csv(printed(tap="T{a}{b}")), "T610 is tap_12"),
    "limits": (as_csv(printed(), "Variable,Min,Max,Rao-3", "{},0,99,{}"), "'Min', 'Max' are not"),
    "value first": (as_csv(printed(), "value,name,bus", "{1},{0},7"), "'bus' are not read"),
    "sections": (as_csv(printed()).replace('"V1"', 'Voltages,\n"V1"'), None),
    "side by side": ("\n".join(map(",".join, zip(PAIRS[:12], PAIRS[12:], strict=True))), None),
    "one row": (",".join(printed()) + "\n" + ",".join(map(str, printed().values())), None),
    "marked header": (as_csv(printed(), "#,name,value", "7,{},{}"), None),
    "numbered rows": (as_csv(printed(), "#,name,value", "#7,{},{}"), None),
    "comments": ('# run 3; "best\n' + as_csv(printed()) + "# PG2 is the cheapest\n", None),
    "title like a limit": (as_csv(printed(), "Run A, max load"), None),
    "commented out": (as_csv(printed()) + "#PG2,30\n", "line 26: skipped as a comment"),
    "numbered by period": (as_csv(printed(), "period,name,value", "1,{},{}"), None),
    "set out by spaces": (as_csv(printed(), "name   value", "{}   {}"), None),
    "remark on the values": (as_csv(printed(), "name,Value (ours)"), "not taken as a unit"),
    "source below": (as_csv(printed()) + "\nSource: our run, 2024", None),
    "wide digits": (as_csv(printed() | {"PG2": "\uff14\uff19\uff0e0"}), None),
    "numbers above": ("Pgg2,30\n" + as_csv(printed(), ""), "line 1: numbers above"),
}


@pytest.mark.parametrize("kind", PRINTED)
def test_printed_tables(kind, ieee30, write):
    text, message = PRINTED[kind]
    with warns(message):
        np.testing.assert_allclose(read_controls(write("c.csv", text), ieee30), X)


def test_printed_names_in_other_containers(ieee30, write, tmp_path):
    named = dict(reversed(printed().items()))
    for source in (
        write("flat.json", json.dumps(named)),
        {"named_controls": named},
        pd.Series(named),
        pd.Series(named).to_frame("value"),
        workbook(tmp_path / "c.xlsx", Notes=[["PG2", "a unit's power"]], Best=named.items()),
    ):
        np.testing.assert_allclose(read_controls(source, ieee30), X)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (as_csv(printed(qc_base=100)), "no unit is given for Qc10.*both MVAr and p.u. fit"),
        (as_csv(printed(pg_base=0.001)), "neither MW nor p.u. fits"),
        (as_csv(printed(vg="V{bus} (kV)")), "line 7: V1 .kV. is in 'kv'"),
        (as_csv(printed(pg="PG{bus} (MVAr)")), "give it in p.u. or MW instead"),
        (as_csv(printed(pg="PG{bus} (MW)"), "name,value,unit", "{},{},pu"), "units mw and pu"),
        ("PG2,V1,V2\nbhp,pu,pu\n49,1,1", "PG2 is in 'bhp'"),
        (as_csv(printed(), "name,Value (hp)"), "PG2 is in 'hp'"),
        (as_csv(printed() | {"T11": -3}), "T11 is -3, which is far from 1"),
        (as_csv(printed() | {"T6-9": 1}), "T6-9 is given twice, also as T11"),
        (as_csv(printed(tap="T{row} ({a}-9)")), "unknown control 'T12 "),
        (as_csv(printed(tap="tap_{k}")), "unknown control 'tap_1'"),
        (as_csv(printed() | {"V7": 1}), "unknown control 'V7'"),
        (as_csv(printed() | {"Xc4": 1}), "unknown control 'Xc4'"),
        (as_csv(printed() | {"V5": "#N/A"}), "line 9: V5 is '#N/A'"),
        (as_csv(printed(), "name,GA,PSO", "{0},{1},{1}"), "each of 'GA', 'PSO'"),
    ],
    ids=lambda text: text[-30:],
)
def test_doubtful_names_and_units_are_refused(text, message, ieee30, write):
    with pytest.raises(jaxopf.InputError, match=message):
        read_controls(write("c.csv", text), ieee30)


def test_a_repeated_json_key_is_refused(ieee30, write):
    with pytest.raises(jaxopf.InputError, match="'V5' is given twice"):
        read_controls(write("c.json", json.dumps(printed())[:-1] + ', "V5": 1}'), ieee30)


def test_two_numberings_that_differ_are_refused():
    study = jaxopf.load(THREE_BUS, compensators={"buses": [2, 1], "range_mvar": [0, 9]})._study
    named = {"P2": 60, "P3": 40, "V1": 1, "V2": 1, "V3": 1}
    with pytest.raises(jaxopf.InputError, match="shunt_1_mvar if numbered by bus, but shunt_2"):
        read_controls(named | {"Qc1": 3, "Qc2": 4}, study)
    x = read_controls(named | {"shunt_1_mvar": 3, "shunt_2_mvar": 4}, study)
    np.testing.assert_allclose(x[-2:], [0.04, 0.03])


def test_parallel_transformers_need_more_than_their_ends():
    problem = jaxopf.load("ieee57")
    x = np.linspace(0.9, 1.1, len(problem.names))
    named = dict(zip(problem.names, x, strict=True))
    first, second = named.pop("tap_19"), named.pop("tap_20")
    with pytest.raises(jaxopf.InputError, match="tap_19 or tap_20, which are parallel"):
        read_controls(named | {"T4-18": first}, problem._study)
    for one, other in (("T19 (4-18)", "T20 (4-18)"), ("T4-18 (1)", "T4-18 (2)")):
        found = read_controls(named | {one: first, other: second}, problem._study)
        np.testing.assert_allclose(found, x)


HEAD = "label,load_scale\n"


@pytest.mark.parametrize(
    ("text", "rows", "message"),
    [
        (HEAD + "a,1\n#2 peak,1.2\nc,0.5", {"a": 1, "#2 peak": 1.2, "c": 0.5}, "line 3: read as"),
        (HEAD + "#1,1\n#2,1.2", {"#1": 1, "#2": 1.2}, None),
        (HEAD + 'a,1\n"#peak",1.2', {"a": 1, "#peak": 1.2}, "line 3: read as"),
        (HEAD + "a,1\n# peak,1.2", {"a": 1}, "line 3: skipped"),
        (HEAD + "1,1\n#2,1.2\n3,2", {"1": 1, "3": 2}, "line 3: skipped"),
        (HEAD + "a,1\n#2 peak,", {"a": 1}, "line 3: skipped"),
        (HEAD + "a,1\n#N/A,2", {"a": 1, "#N/A": 2}, "line 3: the label holds"),
        ("load_scale\n1\n#1.2", {"": 1}, "line 3: skipped"),
        ("# label, load_scale, pd_2\n" + HEAD + '# cold, "wet, dark\na,1\n#', {"a": 1}, None),
        ("# a; b\n# c; d\n# e; f\n" + HEAD + "a,1", {"a": 1}, None),
        ("# " + HEAD + "a,1", {"a": 1}, None),
        ("#,load_scale\n1,0.5", {"1": 0.5}, None),
        ("label,#,load_scale\na,1,0.5", {"a 1": 0.5}, None),
        ("Load (MW)\n" + HEAD + "a,1", {"a": 1}, None),
        ("a,1.2\n" + HEAD + "b,1", {"b": 1}, "line 1: numbers above the header"),
        ("load_scale,holiday\n1,yes", {"yes": 1}, "'holiday' only labels"),
        ("load_scale,day\n1,2024-05-06", {"2024-05-06": 1}, None),
        ("Hour,load_scale\nh,-\n1,0.5", {"1": 0.5}, None),
        ("Hour,Load\nh,MW\n1,100", {"1": 0.5}, None),
        ("label,load_scale,pd_2_mw\n-,p.u.,MW\na,0.5,9", {"a": 0.5}, None),
        ("```csv\n" + HEAD + "a,\uff11\uff0e5\n```\n", {"a": 1.5}, None),
        (HEAD + "a,1\nb,3\nc,4", {"a": 1, "b": 3, "c": 4}, "line 4.*the sum of"),
        ("label,load_scale (%)\na,0.9", {"a": 0.9}, "read as factors"),
        (HEAD + "a,1\nb,1\nTotal,2", {"a": 1, "b": 1}, "line 4: skipped, as it is no scenario"),
        ("name (a, b);load_scale\nx, y;0,5\nx, z;0,7", {"x, y": 0.5, "x, z": 0.7}, None),
        (HEAD + "5 % wind,1", {"5 % wind": 1}, None),
        ("% mine\n%\n" + HEAD + "a,1.5", {"a": 1.5}, None),
        ("label  load_scale\na  1\nb  0.5", {"a": 1, "b": 0.5}, None),
        ("Hour,Load\nh,GW\n1,0.1", {"1": 0.5}, None),
        (HEAD + "-,-\na,1", {"a": 1}, None),
        (HEAD + "a,90%", {"a": 0.9}, None),
        ("label,load_scale (%)\na,90", {"a": 0.9}, None),
        ("Hour,Load (MW)\n1,100\n2,250", {"1": 0.5, "2": 1.25}, None),
        ("Total demand [MVAr]\n25", {"": 0.5}, None),
        ("Load (MW),Load (MVAr),load_scale\n100,25,0.5", {"": 0.5}, None),
        ("Load (MW),Load (MVAr),pd_2_mw\n250,60,100", {"": 1}, None),
    ],
)
def test_scenario_rows(text, rows, message, grid, write):
    with warns(message):
        table = read_scenarios(write("s.csv", text), grid)
    assert list(zip(table.labels, table.load_scale, strict=True)) == list(rows.items())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Load (MW),load_scale\n100,0.6", "is 100, but with load_scale the loads add up to 120"),
        ("Load (MW),pd_2\n200,60", "with pd_2 the loads add up to 210"),
        ("Load (MW),Load (MVAr)\n100,50", "is 50, but with Load .MW. the loads add up to 25"),
        ("Load (MW)\n-5", "cannot be scaled"),
        ("Load (MW),Demand (MW)\n100,100", "given twice"),
        ("load_scale,availble_2\n1,TRUE", "Did you mean 'available_2'"),
        ("load_scale,pd_9\n1,#N/A", "unknown column 'pd_9'"),
        ("load_scale,dq_2\n1,\u22125", "unknown column 'dq_2'"),
        ("load_scale,label\n1,a\n#N/A,b", "line 3: load_scale is '#N/A'"),
        ("load_scale,label\n1,a\n#DIV/0!,b", "line 3: load_scale is '#DIV/0!'"),
        ('load_scale,label\n1,"a\n2,b', "line 2: a quote is opened"),
        ("load_scale,pd_2\n-,kWh\n1,900", "unknown column 'pd_2 .kWh.'"),
        ("load_scale,pd_2\np.u.,furlongs\n1,900", "unknown column 'pd_2 .furlongs.'"),
        ("pd_2\np.u.\n0.5", "unknown column 'pd_2 .p.u..'"),
        (HEAD + "day,\nnight,1", "line 2: load_scale is empty"),
        ("pd_2\n90%", "is a percentage"),
    ],
)
def test_doubtful_scenarios_are_refused(text, message, grid, write):
    with pytest.raises(jaxopf.InputError, match=message):
        read_scenarios(write("s.csv", text), grid)


def column(labels, values, heading="pd_2_mw"):
    labels = labels.split(",") if labels else range(1, len(values) + 1)
    return f"label,{heading}\n" + "".join(f"{k},{v}\n" for k, v in zip(labels, values, strict=True))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (column("1,2,3,4,Subtotal", [10, 12, 14, 11, 47]), "line 6: this row is the sum"),
        (column("1,2,3,4,Daily total", [10, 12, 14, 11, 47]), "is the sum"),
        (column("1,2,3,4,Daily total", [10, 12, 14, 11, 99]), "labelled as a summary"),
        (column("1,2,3,4,Yhteensä", [10.1, 12.1, 14.1, 11.1, 47.5]), "is the sum"),
        (column("", [10, 12, 14, 11, 47]), "is the sum"),
        (column("a,b,c,", [1, 1, 1, 3]), "is the sum"),
        (column("Mon,Tue,Wed,all", [10, 12, 14, 36]), "is the sum"),
        (column("a,b,c,d,e,f", [10, 12, 14, 11, 47, 14]), "line 6: this row is the sum"),
        (column("1,2,Day one,3,4", [10, 12, 22, 14, 11]), "line 4: this row is the sum"),
        (column("Total,1,2,3", [36, 10, 12, 14]), "line 2: this row is the sum"),
        (column("1,2,3,4,Average", [10, 12, 14, 11, 11.8]), "is the average"),
        (column("1,2,3,Keskiarvo", [10, 12, 13, 11.67]), "is the average"),
        (column("", [10, 12, 14, 11, 11.75]), "is the average"),
        (column("1,2,3,4,Peak", [10, 12, 14, 11, 14]), "holds the greatest"),
        (column("a,b,c,Min", [10, 12, 14, 10]), "holds the greatest, least"),
        ("hour,pd_2,available_2\n1,10,1\n2,12,0.5\nday,22,0.75", "is the sum"),
        ("hour,available_2\n1,1\n2,0.5\nIn total,1.5", "is the sum"),
        ("hour;Load (MW)\n1;950\n2;1.050\n3;1.125", "line 3: .*'1.050', which is ambiguous"),
        ("pd_2\tqd_2\n5\t-1.200\n6\t-800", "'-1.200', which is ambiguous"),
        ("t,load_scale,wind,Price\n1,1,2,3", "unknown columns 'wind', 'Price'. Rename or delete"),
        ("A day\nhour,load_pu\n1,0.8", "has 'hour', 'load_pu'. Rename them.*load_scale"),
        ("hour,load_scale\n1,0.8\n\n2,", "line 4: load_scale is empty"),
        (HEAD + "night,0.8\nlate in the evening,", "line 3: load_scale is empty"),
        (HEAD + "1,0.8\nSome remark,\n2,1", "line 3: load_scale is empty"),
        ("load_scale\n0.8\nn/a", "line 3: load_scale is 'n/a'"),
    ],
    ids=lambda text: text[-30:],
)
def test_summaries_grouped_thousands_and_unknown_columns_are_refused(text, message, grid, write):
    with pytest.raises(jaxopf.InputError, match=message):
        read_scenarios(write("s.csv", text), grid)


def test_thousands_are_in_doubt_where_they_fit_the_case(write):
    path = write("s.csv", "hour;Load (MW)\n1;4.100\n2;4.250")
    with pytest.raises(jaxopf.InputError, match="ambiguous"):
        read_scenarios(path, jaxopf.load("ieee118")._study.grid)
    scale = read_scenarios(path, jaxopf.load("feeder33")._study.grid).load_scale
    np.testing.assert_allclose(scale * 3.715, [4.1, 4.25])


@pytest.mark.parametrize(
    ("labels", "values"),
    [
        ("", [1, 2, 3]),
        ("", [5, 5, 5, 5, 5]),
        ("", [0, 0, 0, 7, 7]),
        ("", [8, 10, 12, 10]),
        ("", [8, 9, 13, 10]),
        ("", [0, 1, 1, 0, 0.5]),
        ("a,b,c,d,e", [11, 40, 10, 61, 50]),
        ("low,mid,high", [10, 20, 30]),
        ("low,high,usual", [9, 11, 10]),
        ("min,max,average", [8, 12, 10]),
        ("night,noon,peak", [7, 10, 12]),
        ("S1,S2,S3,base", [9, 10, 11, 10]),
        ("1,2,3,storm", [9, 10, 11, 25]),
        ("10 am,11 am,noon,1 pm", [9, 11, 11, 10]),
        ("", ["21.700", "22.125", "30"]),
        ("", ["1.050", "1.125", "2"]),
        ("", ["950", "1.050", "0.125"]),
    ],
    ids=str,
)
def test_honest_tables_are_read_without_a_word(labels, values, grid, write):
    table = read_scenarios(write("s.csv", column(labels, values)), grid)
    assert table.pd_mw.values[:, 0].tolist() == list(map(float, values))


@pytest.mark.parametrize(
    "heading", ["Hour (h)", "t", "snapshot", "Time step", "Hour of day", "Period", "time [min]"]
)
@pytest.mark.parametrize(
    "note", ["\nSource: a load model", "Values are estimates", "* rounded\nby us", "Note: a, b, c"]
)
def test_times_label_the_rows_and_a_note_is_passed_over(heading, note, grid, write):
    text = f"Year,Month,{heading},load_scale\n2031,3,1,0.8\n2031,3,2,0.9\n{note}\n"
    table = read_scenarios(write("s.csv", text), grid)
    assert table.labels == ["2031 3 1", "2031 3 2"] and table.load_scale.tolist() == [0.8, 0.9]


def test_a_note_with_a_comma_is_no_scenario(grid, write):
    with warns("line 3: passed over as a note"):
        table = read_scenarios(write("s.csv", HEAD + "a,1\nSource: our model, 2024"), grid)
    assert table.labels == ["a"]


def test_too_many_rows_are_refused_before_they_are_parsed(grid, tmp_path, monkeypatch):
    frame = pd.DataFrame({"load_scale": [1.0] * 4})
    frame.to_csv(tmp_path / "s.csv", index=False)
    frame.to_parquet(tmp_path / "s.parquet")
    frame.to_excel(tmp_path / "s.xlsx", index=False)
    sources = [frame, *tmp_path.iterdir()]
    monkeypatch.setattr("jaxopf.io.tables.spreadsheet.MAX_ROWS", 4)
    assert [len(read_scenarios(source, grid).labels) for source in sources] == [4] * 4
    monkeypatch.setattr("jaxopf.io.tables.spreadsheet.MAX_ROWS", 3)
    monkeypatch.setattr("jaxopf.io.tables.spreadsheet.Row", None)
    for source in sources:
        with pytest.raises(jaxopf.InputError, match="has 4 rows, over the limit of 3"):
            read_scenarios(source, grid)


def test_a_control_that_cannot_move_needs_no_value(write):
    study, opened = jaxopf.load("feeder33-switches")._study, [7, 9, 14, 32, 37]
    named = {f"open_{k}": row for k, row in enumerate(opened, 1)}
    for source in (write("c.csv", as_csv(named)), named, {"open_branch": opened}):
        assert read_controls(source, study).tolist() == [1, *opened]
    assert read_controls(named | {"V1": 1.02}, study)[0] == 1.02
    del named["open_5"]
    with pytest.raises(jaxopf.InputError, match=": open_5 has no value"):
        read_controls(named, study)


SHEET = [["label", "load_scale"], ["a", 0.5], ["b", "1.25"]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Notes": [["load_scale", "a factor"], ["From the operator"]], "Data": SHEET}, None),
        ({"Data": SHEET, "Notes": [["peak", 283]]}, "not the numbers on 'Notes'"),
        ({"Data": SHEET, "Old": SHEET[:2], "hidden": ["Old"]}, r"on 'Old' \(hidden\)"),
        ({"Data": [["# winter"], *SHEET, ["# the end"]], "percent": ["B3"]}, None),
    ],
)
def test_the_sheet_with_the_table_is_read(options, message, grid, tmp_path):
    with warns(message):
        table = read_scenarios(workbook(tmp_path / "s.xlsx", **options), grid)
    assert table.labels == ["a", "b"] and table.load_scale.tolist() == [0.5, 1.25]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Winter": SHEET, "Summer": SHEET}, "sheets 'Winter', 'Summer'"),
        ({"Data": [*SHEET, [None, "=B2*2"]]}, "line 4: load_scale is a formula with no saved"),
        ({"Data": [*SHEET, ["c", datetime.date(2024, 1, 5)]]}, "load_scale is 2024-01-05"),
        ({"Data": [["pd_2"], [0.9]], "percent": ["A2"]}, "is a percentage"),
    ],
)
def test_doubtful_workbooks_are_refused(options, message, grid, tmp_path):
    with pytest.raises(jaxopf.InputError, match=message):
        read_scenarios(workbook(tmp_path / "s.xlsx", **options), grid)


def test_a_formula_gives_its_saved_value_but_not_a_placeholder(grid, tmp_path):
    unsaved = zipfile.ZipFile(workbook(tmp_path / "s.xlsx", Data=[["load_scale"], ["=1/2"]]))

    def saved_as(value):
        with zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as saved:
            for name in unsaved.namelist():
                head, formula, tail = unsaved.read(name).partition(b"</f>")
                if formula:
                    tail = b"<v>" + value + b"</v>" + tail[tail.index(b"</c>") :]
                saved.writestr(name, head + formula + tail)
        return tmp_path / "saved.xlsx"

    assert read_scenarios(saved_as(b"0.5"), grid).load_scale.tolist() == [0.5]
    with pytest.raises(jaxopf.InputError, match="no saved value"):
        read_scenarios(saved_as(b"0"), grid)


def test_typed_columns_and_labels_that_start_with_a_hash(grid, tmp_path):
    frame = pd.DataFrame(
        {
            "label": pd.Categorical(["a", "# b"]),
            "load_scale": [decimal.Decimal("0.5"), decimal.Decimal("1.25")],
            "available_2": [True, False],
        }
    )
    frame.to_parquet(tmp_path / "s.parquet")
    frame.set_index("load_scale").to_parquet(tmp_path / "indexed.parquet")
    frame.to_excel(tmp_path / "s.xlsx", index=False)
    for source in (frame, frame.set_index("load_scale"), *tmp_path.iterdir()):
        with warns("line 3: read as" if str(source).endswith("xlsx") else None):
            table = read_scenarios(source, grid)
        assert table.labels == ["a", "# b"] and table.load_scale.tolist() == [0.5, 1.25]
        assert table.available.values.tolist() == [[1], [0]]
    with warns("the index label is not read"):
        read_scenarios(frame.set_index("label"), grid)
    with pytest.raises(jaxopf.InputError, match="line 3: load_scale is <NA>"):
        read_scenarios(pd.DataFrame({"load_scale": pd.array([1, None])}), grid)
