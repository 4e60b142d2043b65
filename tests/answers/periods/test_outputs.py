"""What is shown, saved and exported of a study with periods."""

import json

import pytest

import jaxopf
from jaxopf.answers.periods.summary import spans
from jaxopf.engine.problem import study_of
from jaxopf.io.tables.shown_units import Units
from tests import oracle
from tests.answers.periods import day
from tests.references import DATA
from tests.replay import replay

STORED = DATA / "stored" / "v2"


@pytest.fixture(scope="module")
def result():
    return jaxopf.check(day.problem(), day.controls())


def test_controls_have_a_list_for_each_period_unless_they_are_shared(result):
    controls = result.controls
    assert controls["pg_mw"][1] == [pytest.approx(result.schedule.pg_1_mw[2]), pytest.approx(55)]
    assert controls["tap"] == [[]] * 4 and controls["dg_mw"] == [12]
    assert (
        list(result.devices.kind) == ["generator", "storage"] and result.devices.energy_mwh[2] == 8
    )


def test_the_sources_of_a_schedule_meet_its_load_and_loss(result):
    schedule, powers = result.schedule, [source["p"] for source in result.to_dict()["sources"]]
    given = schedule[powers].sum(axis=1) - schedule.loss_mw
    assert len(powers) == 5 and list(given) == pytest.approx([101.5, 116, 145, 130.5])


def test_terms_are_totals_over_hours_and_rates_over_probabilities(result):
    shown = "Cost ($)", "P at bus 2 (MW)", "Placed generator 1 (MW)", "storage as scheduled"
    assert repr(result).endswith(" $.>") and all(text in result._repr_html_() for text in shown)
    for keys, unit in (
        ({"generator": {1: {"price": [1, 2]}}}, "$"),
        ({"periods": {"probability": [0.5, 0.5]}}, "$/h"),
    ):
        assert Units.of_study(study_of(jaxopf.load(day.FOUR_BUS, **keys))).of_term("cost") == unit
    assert Units(True, True).amount(1.5, "loss") == "1500 kWh (1.5 MWh)"
    assert Units(True, True).table({"storage_1_mwh": [0.5]}) == {"storage_1_kwh": [500]}
    assert [Units(False, over).of_term("emission") for over in (True, False)] == ["t", "t/h"]
    assert spans([7, 1, 2, 3, 9, 10]) == "1-3, 7, 9-10"


@pytest.mark.parametrize("is_long", [False, True])
def test_a_saved_result_opens_whole_and_exports_each_period(is_long, result, tmp_path, monkeypatch):
    result.save(tmp_path)
    if is_long:
        monkeypatch.setattr("jaxopf.answers.periods.files._MOST_ROWS_AS_TEXT", 10)
    for _ in range(2):
        result.save(tmp_path)
    assert [path.suffix for path in tmp_path.glob("bus.*")] == [".parquet" if is_long else ".csv"]
    assert "'=dawn" in (tmp_path / "schedule.csv").read_text()
    loaded = jaxopf.load_result(tmp_path)
    assert loaded.to_dict() == result.to_dict()
    loaded.export(tmp_path / "day.m")
    case = oracle.read_plain_case(day.FOUR_BUS)
    flows = replay(case, day.keys(), day.controls()).flows
    for period, expected in enumerate(flows, 1):
        flow = oracle.power_flow(oracle.read_plain_case(tmp_path / f"day_t{period}.m"))
        for name in ("bus", "gen", "branch", "gencost"):
            assert flow[name] == pytest.approx(expected[name], abs=1e-5)


def test_an_export_replaces_all_of_an_earlier_one_and_nothing_else(result, tmp_path):
    result.export(tmp_path / "day_t09.m", period=3)
    (tmp_path / "day_t7.m").write_text("mine")
    result.export(tmp_path / "day.m")
    assert sorted(path.stem[-2:] for path in tmp_path.iterdir()) == ["t1", "t2", "t3", "t4", "t7"]
    (tmp_path / "day_t2.m").write_text("mine")
    with pytest.raises(jaxopf.InputError, match=r"overwrite .*day_t2\.m"):
        result.export(tmp_path / "day.m")
    with pytest.raises(jaxopf.InputError, match=r"no period 0 .* periods 1 to 4"):
        result.export(tmp_path / "one.m", period=0)


def test_a_version_2_result_opens_whole(tmp_path):
    stored = jaxopf.load_result(STORED / "periods")
    assert stored.to_dict() == json.loads((STORED / "periods" / "result.json").read_text())
    assert list(stored.schedule.label) == day.LABELS and len(stored.bus) == 16
    stored.export(tmp_path / "noon.m", period=3)
    assert oracle.worst_excess_of_export(tmp_path / "noon.m") < 1e-6


def test_the_command_line_checks_a_stored_schedule(cli, tmp_path):
    study, schedule = STORED / "periods.toml", STORED / "periods" / "schedule.csv"
    finished = cli("check", study, schedule, "--export", tmp_path / "day.m")
    assert finished.status == 0 and "Schedule\n  period  label" in finished.out
    assert "day_t1.m to day_t4.m" in finished.err and "skipped" not in finished.err
    found, stored = (
        cli("check", study, schedule, "--json").json,
        jaxopf.load_result(schedule.parent),
    )
    assert found["objective"] == pytest.approx(stored.objective) and "case_changes" not in found
