"""Study files, control tables and scenario tables."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings

import jaxopf
from jaxopf.io.tables.controls import read_controls
from jaxopf.io.tables.series.scenarios import read_scenarios
from tests.io.test_case_files import EDITS, damaged
from tests.references import ROOT, THREE_BUS

STUDY = (ROOT / "cases" / "ieee30.toml").read_text()


def test_a_copy_of_a_built_in_study_works_anywhere(tmp_path):
    shutil.copy(ROOT / "cases" / "paper-1.toml", tmp_path / "mine.toml")
    mine, original = jaxopf.load(tmp_path / "mine.toml"), jaxopf.load("paper-1")
    assert mine.name == "mine" and mine._study.spec == original._study.spec
    np.testing.assert_array_equal(mine._study.grid.branch, original._study.grid.branch)


def test_a_short_study_chooses_controls_and_overrides_limits(tmp_path, write):
    shutil.copy(THREE_BUS, tmp_path / "grid.m")
    text = """CASE = "grid.m"
        taps = { branches = [2], ratio = [0.95, 1.05] }
        compensators = { buses = [3, 2], range_mvar = [[0, 20], [-5, 5]] }
        Generator.2.pg_mw = [20, 90]
        bus.3.vm_pu = [1, 1.01]"""
    problem = jaxopf.load(write("study.toml", text.replace("\n", "\r\n").encode("utf-16")))
    assert problem.names == [
        "pg_2_pu",
        "pg_3_pu",
        "vg_1_pu",
        "vg_2_pu",
        "vg_3_pu",
        "tap_2",
        "shunt_3_pu",
        "shunt_2_pu",
    ]
    np.testing.assert_allclose(problem.lower, [0.2, 0.1, 0.95, 0.95, 1, 0.95, 0, -0.05])
    np.testing.assert_allclose(problem.upper, [0.9, 1, 1.05, 1.05, 1.01, 1.05, 0.2, 0.05])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('case = "ieee30"\nobjectve = "loss"', "unknown key 'objectve'. Did you mean 'objective'"),
        (
            'case = "ieee30"\nsearch.populaton = 5',
            "unknown key 'search.populaton'. Did you mean 'population'",
        ),
        ('case = "ieee30"\nnetwrk = "a.m"', "Did you mean 'network'"),
        ('case = "ieee30"\nbus.18.pg = 1', r"key 'bus.18.pg'. Choose from: .*vm_pu, zip\.$"),
        (
            'case = "ieee30"\nplace.compensator.stepp = 1',
            r"Choose from: buses, count, follows, investment, model, range_mvar, .*, total\.$",
        ),
        (
            'case = "ieee30"\ngenerator.1.emission.alfa = 1',
            "key 'generator.1.emission.alfa'. Did you mean 'alpha'",
        ),
        (
            'case = "ieee30"\ngenerator.1.fuels = [{x = 1}]',
            r"Choose from: cost, up_to_mw, valve\.$",
        ),
        ('cas = "ieee30"', "unknown key 'cas'"),
        ('case = "ieee30"\n[storage]\nbus = 5', r"goes under a number, as in \[storage.1\]"),
        ('case = "ieee30"\n[[generator]]\nprice = 5', r"as in \[generator.1\]"),
        ('objective = "loss"', "case: field required"),
        (
            'case = "ieee30"\ntaps.ratio = [1.1, 0.9]',
            "taps.ratio: the minimum is above the maximum",
        ),
        ('case = "ieee30"\ntaps.branches = [42]', "no row 42"),
        ('case = "ieee30"\ncompensators.buses = [31]', "no bus 31"),
        ('case = "ieee30"\ntaps.step = [0.01, 0.01]', "one for each of the 4"),
        ('case = "ieee30"\noutages = [13]', "cuts off bus 11"),
        ('case = "ieee30"\nobjective = "cost +"', "character 6"),
        ('case = "ieee30"\nobjective = "cost - loss"', "not negative"),
        ('case = "ieee57"\nobjective = "emission"', "needs generator.ROW.emission"),
        ('case = "ieee30"\nconstraints = ["corridor"]', "needs the constraint corridor"),
        ('case = "bad.toml"', "circle"),
        ('case = "ieee30"\nversion = 2', "Upgrade jaxopf"),
        ('case = "ieee30"\nx = ' + "[" * 5000, "nested"),
        ("case = ieee30", "line 1"),
    ],
    ids=lambda text: text[:40],
)
def test_a_faulty_study_gets_one_clear_message(text, message, write):
    with pytest.raises(jaxopf.InputError, match=message):
        jaxopf.load(write("bad.toml", text))


TABLE = "name,value\npg_2_mw,60.5\npg_3_mw,40\nvg_1_pu,1.025\nvg_2_pu,1.01\nvg_3_pu,1\n"
X = [0.605, 0.4, 1.025, 1.01, 1]
TABLES = {
    "clean": TABLE,
    "no header": TABLE.split("\n", 1)[1],
    "decimal commas": TABLE.replace(",", ";").replace(".", ","),
    "tabs in UTF-16": TABLE.replace(",", "\t").encode("utf-16"),
    "title and empty rows": "My solution, May\n\n" + TABLE.replace("\n", "\r\n,\r\n"),
    "other letter case": TABLE.upper().replace("PG_2_MW", "Pg 2 (MW)"),
    "slack and p.u.": TABLE.replace("pg_3_mw,40", "pg_3_pu,0.4\npg_1_mw,99"),
    "no unit": TABLE.replace("pg_2_mw", "pg_2"),
    "declared separator": "sep=|\n" + TABLE.replace(",", "|"),
}


@pytest.fixture(scope="module")
def study():
    return jaxopf.load(THREE_BUS)._study


@pytest.mark.parametrize("kind", TABLES)
def test_a_resaved_control_table_reads_as_the_clean_one(kind, write, study):
    np.testing.assert_allclose(read_controls(write("c.csv", TABLES[kind]), study), X)


def test_control_tables_from_pandas(write, tmp_path, study):
    table = pd.read_csv(write("c.csv", TABLE))
    table.to_excel(tmp_path / "c.xlsx", startrow=2, startcol=1)
    table.to_parquet(tmp_path / "c.parquet")
    for name in ("c.xlsx", "c.parquet"):
        np.testing.assert_allclose(read_controls(tmp_path / name, study), X)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        (
            "c.csv",
            TABLE.replace("60.5", "60,5"),
            "line 2: pg_2_mw has two values, or a decimal comma",
        ),
        ("c.csv", TABLE.replace(",", ";").replace("60.5", "1,250"), "decimals or thousands"),
        ("c.csv", TABLE.replace(",", ";").replace("60.5", "60,5"), "one mark throughout"),
        ("c.csv", TABLE.replace("pg_3_mw", "pg_4_mw"), "line 3: unknown control"),
        ("c.csv", TABLE.replace("pg_2_mw,60.5\n", ""), "pg_2_mw has no value"),
        ("c.csv", TABLE + "vg_3_pu,1\n", "given twice"),
        ("c.csv", TABLE.replace("40", "n/a"), "plain number"),
        ("c.xlsx", TABLE, "not a readable table"),
        (
            "c.json",
            json.dumps({"pg_mw": [0, 1], "vg_pu": [1, 1, 1]}),
            "pg_mw has 2 values but needs a list of 3",
        ),
        ("c.json", "{", "not valid JSON"),
    ],
)
def test_faulty_controls_are_named(name, text, message, write, study):
    with pytest.raises(jaxopf.InputError, match=message):
        read_controls(write(name, text), study)


SCENARIOS = "hour,load_scale,pd_3_mw,available_2\n1,0.9,120.5,1\n2,1.05,160,0.25\n"


def test_scenario_tables_in_every_form(write, tmp_path, study):
    frame = pd.read_csv(write("s.csv", SCENARIOS))
    frame.to_excel(tmp_path / "s.xlsx", index=False, startrow=1)
    frame.to_parquet(tmp_path / "s.parquet")
    european = write(
        "e.csv", "Winter week\n\n" + SCENARIOS.upper().replace(",", ";").replace(".", ",")
    )
    for source in (frame, european, *tmp_path.glob("s.*")):
        table = read_scenarios(source, study.grid)
        assert table.labels == ["1", "2"] and table.load_scale.tolist() == [0.9, 1.05]
        assert table.pd_mw.values.tolist() == [
            [120.5],
            [160],
        ] and table.available.rows.tolist() == [1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pd_3", "pd_4", "unknown column"),
        ("0.25", "25", "line 3: available_2 is 25"),
        ("160", "", "empty"),
        ("0.9", "0,9", "no heading"),
    ],
)
def test_faulty_scenarios_are_named(old, new, message, write, study):
    with pytest.raises(jaxopf.InputError, match=message):
        read_scenarios(write("s.csv", SCENARIOS.replace(old, new)), study.grid)


@pytest.mark.parametrize("weights", [[], [{"loss": 1}]])
def test_a_table_of_terms_is_not_advised_to_take_numbers(weights):
    with pytest.raises(jaxopf.InputError, match=r"sweep.weights: input should be a valid dict"):
        jaxopf.load("ieee30", sweep={"weights": weights})


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=150)
@given(EDITS)
@example([])
def test_damaged_files_read_or_give_our_error(tmp_path_factory, study, edits):
    for name, text, read in (
        ("damaged.toml", STUDY, lambda path: jaxopf.load(path).lower),
        ("damaged.csv", TABLE, lambda path: read_controls(path, study)),
        ("damaged.tsv", SCENARIOS, lambda path: read_scenarios(path, study.grid).load_scale),
    ):
        path = tmp_path_factory.getbasetemp() / name
        path.write_text(damaged(text, edits))
        try:
            assert np.isfinite(read(path)).all()
        except jaxopf.InputError as error:
            assert edits and "\n" not in str(error)
