"""`check` for a reviewer: a claimed value, and a replay with Q limits."""

import json
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.optimize import brentq

import jaxopf
from jaxopf.engine.judging import verdicts
from jaxopf.engine.problem import hardware_for
from jaxopf.io.tables.controls import read_printed
from jaxopf.io.tables.digits import Claim
from jaxopf.jobs.auditing import _half_digits, _rounding_leeway
from tests import oracle
from tests.references import DATA, PRINTED, THREE_BUS

TIGHT = {"generator": {3: {"qg_mvar": [-100, 20]}}}


def rounded(result, power, voltage):
    controls = result.controls
    return {
        "pg_mw": np.round(controls["pg_mw"], power),
        "vg_pu": np.round(controls["vg_pu"], voltage),
    }


@pytest.fixture(scope="module")
def best():
    return jaxopf.solve(jaxopf.load(THREE_BUS, **TIGHT), generations=0)


def test_an_honest_claim_that_rounding_pushed_past_a_limit(best, tmp_path):
    problem, printed = jaxopf.load(THREE_BUS, **TIGHT), rounded(best, 2, 3)
    printed["vg_pu"][2] = np.ceil(best.controls["vg_pu"][2] * 1e3) / 1e3
    result = jaxopf.check(problem, printed, claimed=f"{best.objective:.4f}")
    audit = result.audit
    assert not (result.feasible or audit["matches"] or audit["under_bound"])
    assert audit["rounding_explains_value"] and audit["rounding_explains_limits"]
    nearest = jaxopf.check(problem, audit["nearest"]["named_controls"])
    assert nearest.feasible and nearest.objective == pytest.approx(audit["nearest"]["objective"])
    assert np.abs(nearest.x - result.x).max() < 1e-3
    result.save(tmp_path)
    assert jaxopf.load_result(tmp_path).audit == audit


def test_a_claim_under_the_bound_from_controls_that_break_limits(best):
    printed = rounded(best, 4, 4) | {"vg_pu": [1.0401, 1.04, 1.04]}
    result = jaxopf.check(jaxopf.load(THREE_BUS, **TIGHT), printed, claimed=best.objective - 20)
    audit = result.audit
    assert audit["under_bound"] and audit["rounding_explains_limits"] is False
    assert not audit["rounding_explains_value"] and audit["nearest"]["objective"] > best.objective


def test_the_command_answers_in_words(best, cli, tmp_path):
    best.save(tmp_path)
    shown = cli("check", THREE_BUS, tmp_path, "--claimed", f"{best.objective:.1f}")
    assert shown.status == 0 and "Yes, to its last digit" in shown.out
    assert f"{best.gen.pg_mw[1]:.7g} MW at bus 1" in shown.out
    assert "plain number" in cli("check", THREE_BUS, tmp_path, "--claimed", "1,5").err


def test_enforced_q_limits_show_the_voltage_that_pypower_reaches():
    printed = {"pg_mw": [0, 60, 40], "vg_pu": [1.04, 1.04, 1.04]}

    def flow(voltage):
        case = oracle.read_plain_case(THREE_BUS)
        case["gen"][:, 5] = 1.04, 1.04, voltage
        return oracle.power_flow(case)["gen"]

    reached = brentq(lambda voltage: flow(voltage)[2, 2] - 20, 0.9, 1.04)
    problem = jaxopf.load(THREE_BUS, **TIGHT)
    result = jaxopf.check(problem, printed, enforce_q_limits=True)
    assert result.feasible and not jaxopf.check(problem, printed).feasible
    held = {"bus": 3, "set_pu": 1.04, "reached_pu": reached, "qg_mvar": 20}
    assert result.to_dict()["q_limited"] == [pytest.approx(held, abs=1e-7)]
    assert result.gen.pg_mw[1] == pytest.approx(flow(reached)[0, 1], abs=1e-5)


BANK = DATA / "fixed_bank.m"
ON_THE_BANK = pytest.mark.filterwarnings("ignore:.*adds to its bus's fixed shunt")


def with_bank(**keys):
    compensators = {"buses": [3], "range_mvar": [0, 5], **keys}
    return jaxopf.load(BANK, objective="loss", compensators=compensators)


def loss_by_pypower(susceptance, injection=0):
    case = oracle.read_plain_case(BANK)
    case["bus"][2, [3, 5]] = 6 - injection, susceptance
    return oracle.power_flow(case)["gen"][0, 1] - 70


@ON_THE_BANK
def test_every_form_of_input_keeps_its_trailing_zeros(write, tmp_path):
    book = openpyxl.Workbook()
    for row, form in ((["V1", 1.05], "0.0000"), (["Qc3 (MVAr)", 5], '#,##0.000" MVAr";-0.0')):
        book.active.append(row)
        book.active.cell(book.active.max_row, 2).number_format = form
    book.save(tmp_path / "c.xlsx")
    named, study = {"V1": "1.0500", "Qc3 (MVAr)": "5.000"}, with_bank()._study
    pd.DataFrame([{k: Decimal(v) for k, v in named.items()}]).to_parquet(tmp_path / "c.parquet")
    write("c.csv", "V1,1.0500\nQc3 (MVAr),5.000")
    write("comma.csv", "V1;1,0500 p.u.\nQc3;0,05000 pu")
    write("c.txt", "V1\t1.0500e0\nQc3\t5.000 MVAr")
    write("named.json", json.dumps(named))
    write("c.json", '{"vg_pu": [1.0500], "shunt_mvar": [5.000]}')
    write("c.toml", "V1 = 1.0500\nshunt_3_mvar = 5.000")
    listed = {"vg_pu": ["1.0500"], "shunt_mvar": [Decimal("5.000")]}
    for source in (*tmp_path.iterdir(), named, pd.Series(named), listed, ["1.0500", "0.05000"]):
        reading = read_printed(source, study)
        np.testing.assert_allclose(reading.x, [1.05, 0.05], err_msg=str(source))
        np.testing.assert_allclose(_half_digits(study, reading), [5e-5, 5e-6], err_msg=str(source))


@pytest.mark.parametrize(
    ("values", "digits"),
    [
        ("60.25 40.5 1.02 1.0125 1.03", [0.01, 0.01, 1e-4, 1e-4, 1e-4]),  # zeros were dropped
        ("60.250 40.5 1.02 1.0120 1.05", [1e-3, 0.1, 0.01, 1e-4, 1e-4]),  # kept, but on a bound
        ("110.25 40.125 1.021 0.9876 1", [0.01, 1e-3, 1e-3, 1e-4, 1e-3]),  # significant digits
        ("60.125 40 1.05 1.05 0.95", [1e-3] * 5),  # bounds tell nothing
        ("60 40 1 1 1.1", [1, 1, 0.01, 0.01, 0.01]),  # nobody rounds a voltage so far
    ],
)
def test_a_short_number_among_longer_ones(values, digits):
    study = jaxopf.load(THREE_BUS)._study
    names = study.structure.names(study.grid, True)
    reading = read_printed(dict(zip(names, values.split(), strict=True)), study)
    np.testing.assert_allclose(2 * _half_digits(study, reading) * [100, 100, 1, 1, 1], digits)


@ON_THE_BANK
def test_rounding_explains_only_what_the_typed_digits_allow():
    problem = with_bank(model="susceptance")
    for voltage, explains in (("1.0500", False), ("1.05", True)):
        audit = jaxopf.check(problem, {"V1": voltage, "Qc3": "5.000"}, claimed="1.4300").audit
        assert audit["rounding_explains_value"] is audit["rounding_explains_limits"] is explains


@ON_THE_BANK
def test_the_audit_tries_other_readings_of_a_compensator():
    printed = {"V1": "1.0500", "Qc3": "5.000"}
    result = jaxopf.check(with_bank(), printed, claimed="1.3018")
    assert result.objective == pytest.approx(loss_by_pypower(24), abs=1e-6)
    assert "19 MVAr at bus 3" in result.to_dict()["notes"][0]
    (other,) = result.audit["other_readings"]
    assert other["compensators"] == {"replace": True} and other["matches"] and other["feasible"]
    assert other["objective"] == pytest.approx(loss_by_pypower(5), abs=1e-6)
    assert "state it with compensators.replace = true" in result._repr_html_()
    claim = f"{loss_by_pypower(19, injection=5):.5f}"
    others = jaxopf.check(with_bank(), printed, claimed=claim).audit["other_readings"]
    assert [each["compensators"] for each in others if each["matches"]] == [{"model": "injection"}]


@pytest.mark.filterwarnings("error")
def test_a_compensator_that_replaces_the_fixed_shunt(tmp_path):
    problem = with_bank(replace=True)
    result = jaxopf.check(problem, {"V1": "1.0500", "Qc3": "5.000"}, claimed="1.3018")
    assert result.objective == pytest.approx(1.301751, abs=1e-6) and result.audit["matches"]
    assert result.to_dict()["study"]["compensators"]["replace"]
    result.export(tmp_path / "solved.m")
    assert oracle.read_plain_case(tmp_path / "solved.m")["bus"][2, 5] == 5
    assert problem._study.grid_as_given.bus[2, 5] == 19


def test_a_placed_compensator_on_a_fixed_shunt_gets_a_note():
    with pytest.warns(jaxopf.UnmodelledWarning, match="placed compensator adds.*19 MVAr at bus 3"):
        jaxopf.load(
            BANK, objective="loss", place={"compensator": {"count": 1, "range_mvar": [0, 5]}}
        )


def test_a_step_that_was_printed_rounded_explains_the_value():
    problem = with_bank(replace=True, step_mvar=0.625)
    study, hardware = problem._study, hardware_for(problem)
    reading = read_printed({"V1": "1.0500000000", "Qc3": "3.13"}, study)
    (verdict,) = verdicts([study.model], [reading.x], hardware)
    claim = Claim(loss_by_pypower(3.125), 0)
    reach = _rounding_leeway(study.model, verdict, _half_digits(study, reading), claim, hardware)
    assert reach == pytest.approx(abs(verdict.objective(study.model) - claim.value), rel=0.01)


@pytest.mark.extras
def test_the_papers_118_bus_claim_lies_under_the_bound():
    (printed,) = (each for each in PRINTED if each["study"] == "paper-11")
    audit = jaxopf.check("paper-11", printed["controls"], claimed=printed["printed"]["cost"]).audit
    assert audit["under_bound"] and audit["difference"] == pytest.approx(2312.7, abs=0.1)
