"""Controls, loads, study keys and claims in kW and kvar mean what they do in MW and MVAr."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxopf
from jaxopf.io.tables.controls import read_printed
from jaxopf.io.tables.digits import read_claim
from jaxopf.io.tables.series.scenarios import read_scenarios

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PLACE = {
    "generator": {"buses": [14, 30], "pg_mw": [0, 3]},
    "compensator": {"buses": [30], "range_mvar": [0, 1.5]},
}
IN_MW = {"dg_mw": [0.75, 1.1], "svc_mvar": [0.45]}


@pytest.fixture(scope="module")
def study():
    return jaxopf.load("feeder33", place=PLACE)._study


@pytest.mark.parametrize(
    "source",
    [
        "PDG1 (kW),750\nPDG2 (kW),1100\nQsvc1 (kVAr),450",
        "name,value\ndg_p_1_kw,750\ndg_p_2_kw,1100\nsvc_q_1_kvar,450",
        "PDG1,750kW\nPDG2,1100 KW\nQsvc1,450 kvar",
        "name,value,unit\nPDG1,750,kW\nPDG2,1100,kW\nQsvc1,450,kVAr",
        "name,Value (kW)\nPDG1,750\nPDG2,1100\nQsvc1 (kvar),450",
        "PDG1,PDG2,Qsvc1\nkW,kW,kvar\n750,1100,450",
        {"PDG1 (kW)": 750, "PDG2": "1100 kW", "svc_q_1_kvar": 450.0},
        {"dg_kw": [750, 1100], "svc_kvar": [450]},
        pd.Series({"dg_p_1_kw": 750, "dg_p_2_kw": 1100, "svc_q_1_kvar": 450}),
    ],
)
def test_controls_in_every_form_keep_their_value_and_last_digit(study, write, source):
    reading = read_printed(write("c.csv", source) if isinstance(source, str) else source, study)
    assert reading.x == pytest.approx(read_printed(IN_MW, study).x, rel=1e-14)
    last_mw = [each.last_digit * study.grid.base_mva for each in reading.printed if each]
    assert last_mw == pytest.approx([1e-3] * 3)


def test_results_in_kw_are_skipped(study):
    with pytest.warns(UserWarning, match="follow from the controls: PL kW, QL kvar"):
        read_printed({"PDG1": 0.75, "PDG2": 1, "Qsvc1": 1, "PL kW": 71, "QL kvar": 50}, study)


def test_bare_sizes_are_in_kw_only_where_mw_is_absurd(study):
    with pytest.warns(UserWarning, match="PDG1, PDG2; read in kW"):
        x = read_printed({"PDG1": 750, "PDG2": 1100, "Qsvc1 (MVAr)": 0.45}, study).x
    assert x == pytest.approx(read_printed(IN_MW, study).x)
    with pytest.raises(jaxopf.InputError, match=r"neither MW nor p\.u\. fits"):
        read_printed({"PDG1": 3.5, "PDG2": 4, "Qsvc1 (MVAr)": 0.45}, study)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"PDG1 (kvar)": 750}, "is in 'kvar'; give it in p.u. or MW instead, or in kW"),
        ({"PDG1 (kVA)": 750}, "is in 'kva'"),
        ({"dg_p_1_mw": "750 kW"}, "has the units kw and mw"),
        ({"dg_p_1_mw": 0.75, "dg_p_1_kw": 750}, "given twice"),
        (IN_MW | {"dg_kw": [750, 1100]}, "mean the same"),
        ({"dg_kw": [750]}, "dg_kw has 1 values"),
    ],
)
def test_a_unit_that_does_not_fit_is_refused(study, source, message):
    with pytest.raises(jaxopf.InputError, match=message):
        read_printed(source, study)


@pytest.mark.parametrize(
    "text",
    [
        "Bus,Size (kW)\n14,754\n24,1099\n30,1071",
        "DG;Optimal location;DG size\n;;MW\nDG1;14;0,754\nDG2;24;1,099\nDG3;30;1,071",
    ],
)
def test_a_row_for_each_device(text, write):
    study = jaxopf.load("feeder33-dg")._study
    wanted = read_printed({"dg_bus": [14, 24, 30], "dg_mw": [0.754, 1.099, 1.071]}, study).x
    assert read_printed(write("c.csv", text), study).x == pytest.approx(wanted)


def test_rows_of_devices_are_matched_to_fixed_sites(write):
    place = {"generator": PLACE["generator"] | {"qg_mvar": [0, 1]}}
    study = jaxopf.load("feeder33", place=place)._study
    text = "bus,P (kW),Q (kvar)\n30,1100,100\n14,750,50"
    wanted = read_printed({"dg_mw": [0.75, 1.1], "dg_mvar": [0.05, 0.1]}, study).x
    assert read_printed(write("c.csv", text), study).x == pytest.approx(wanted)
    with pytest.raises(jaxopf.InputError, match=r"line 2: the sites of place.generator are 14, 30"):
        read_printed(write("c.csv", text.replace("30,", "31,")), study)


def test_a_total_has_the_unit_of_the_sizes_in_the_study_below(write):
    def total(case, **keys):
        return jaxopf.load(case, place={"generator": keys})._study.spec.place.generator.total

    base = write("base.toml", 'case = "feeder33-dg"\nplace.generator.pg_kw = [0, 1000]')
    top = write("top.toml", 'case = "base.toml"\nplace.generator.total = 400')
    assert total(top) == total(base, total=400) == total("feeder33-dg", total_kw=400) == 0.4
    assert total(base, total_mw=0.4) == total(base, pg_mw=[0, 1], total=0.4) == 0.4
    with pytest.warns(UserWarning, match="total is read in MW"):
        assert total(base, total=0.4) == 0.4
    with pytest.raises(jaxopf.InputError, match="total and total_kw are the same key"):
        total(base, total=400, total_kw=400)


def test_scenario_loads(study, write):
    def read(text):
        return read_scenarios(write("s.csv", text), study.grid)

    for text in (
        "pd_14_kw,qd_14_kvar,Load (kW)\n220,90,3815",
        "pd_14,qd_14\nkW,kVAr\n220,90",
        "pd_14_kw,qd_14_mvar\n220,0.09",
    ):
        table = read(text)
        assert np.c_[table.pd_mw.values, table.qd_mvar.values].tolist() == [[0.22, 0.09]]
    assert read("Demand (kW)\n3715\n1857.5").load_scale == pytest.approx([1, 0.5])
    for text, message in (
        ("pd_14_kw,load_kw\n220,4000", "is 4000, but .* add up to 3815"),
        ("pd_14_kw,pd_14_mw\n220,0.22", "given twice"),
        ("load_kw\n3.715", "decimals or thousands"),
    ):
        with pytest.raises(jaxopf.InputError, match=message):
            read(text)
    with pytest.warns(UserWarning, match="pd_14 is read in MW or MVAr, and is then far above"):
        assert read("pd_14\n220").pd_mw.values.item() == 220


def test_study_keys_are_stored_in_mw_and_overlay_each_other(write):
    def stored(case, **keys):
        return jaxopf.load(case, **keys)._study.spec

    path = write(
        "s.toml",
        'case = "feeder33-dg"\n[place.generator]\npg_kw = [0, 2000]\ntotal = 2500\n'
        "[generator.1]\nfuels = [{ up_to_kw = 10000, cost = [20, 0] }]\n"
        "[branch.2]\nrate_kva = 4000",
    )
    with pytest.warns(UserWarning, match=r"fuels\.up_to_kw .* prices \(cost\) are still per MW"):
        spec = stored(path, bus={14: {"pd_kw": 220}})
    assert spec == stored(
        "feeder33-dg",
        place={"generator": {"pg_mw": [0, 2], "total": 2.5}},
        generator={1: {"fuels": [{"up_to_mw": 10, "cost": [20, 0]}]}},
        branch={2: {"rate_mva": 4}},
        bus={14: {"pd_mw": 0.22}},
    )
    with pytest.raises(jaxopf.InputError, match=r"place\.generator\.pg_kw and pg_mw are the same"):
        stored("feeder33-dg", place={"generator": {"pg_kw": [0, 1], "pg_mw": [0, 1]}})


@given(st.decimals(0, 5000, places=3), st.sampled_from(["kW", " kW", "KW ", "\u00a0kw"]))
def test_a_claim_keeps_its_digits_in_kw(number, unit):
    claim = read_claim(f"{number}{unit}", "loss")
    assert claim[:2] == pytest.approx((float(number) / 1000, 5e-7))
    assert claim.as_meant(float(number), 3.715) == (claim, [])


def test_a_claims_unit_must_be_the_objectives():
    assert read_claim("1.30MW", "loss")[:2] == pytest.approx((1.3, 5e-3))
    assert read_claim("8.004e2 $/hr", "cost")[:2] == pytest.approx((800.4, 0.05))
    for text, objective, message in (
        ("139.55 kW", "cost", r"in 'kW', but the study minimises cost, which is in \$/h"),
        ("139.55 kvar", "loss", "in 'kvar', .* which is in MW or kW"),
        ("139.55kW", "cost + 40*loss", "which has no unit"),
        ("1,395 kW", "loss", "plain number"),
        ("kW", "loss", "plain number"),
    ):
        with pytest.raises(jaxopf.InputError, match=message):
            read_claim(text, objective)


@pytest.mark.parametrize(
    ("claimed", "objective", "value"),
    [
        ("139.55", "loss", 0.13955),
        (135, "loss", 0.135),
        ("0.1396", "loss", 0.1396),
        ("0", "loss", 0),
        ("1.3955", "loss", 1.3955),
        ("50", "loss", 0.05),
        ("139.55", "cost", 139.55),
    ],
)
def test_a_bare_claim_is_in_kw_if_only_that_fits(claimed, objective, value):
    claim, notes = read_claim(claimed, objective).as_meant(0.1395514, 3.715)
    assert claim.value == value and bool(notes) == (value != float(claimed))
