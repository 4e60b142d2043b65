"""Every job on a study with periods: it gives what the periods give one by one, or refuses."""

import numpy as np
import pandas as pd
import pytest

import jaxopf
from jaxopf.engine.problem import study_of
from tests import oracle
from tests.references import THREE_BUS

PERIODS = {"load": [0.6, 1.0, 0.8], "hours": [0.5, 2, 1], "pd_mw": {2: [20, 50, 70]}}
UNITS = {1: {"price": [12, -3, 9]}, 3: {"available": [0.3, 1, 0.2]}}
BATTERY = {1: {"bus": 3, "power_mw": 10, "energy_mwh": 20}}


def case_in(period, scale=1.0):
    """The PYPOWER case of one period."""
    case = oracle.read_plain_case(THREE_BUS)
    case["bus"][1, 2:4] *= PERIODS["pd_mw"][2][period] / 50
    case["bus"][:, 2:4] *= PERIODS["load"][period] * scale
    case["gen"][2, 8] *= UNITS[3]["available"][period]
    case["gen"][2, 1] = min(case["gen"][2, [1, 8]])
    case["gencost"][0, 5] = UNITS[1]["price"][period]
    return case


def day(**keys):
    return jaxopf.load(THREE_BUS, **{"periods": PERIODS, "generator": UNITS} | keys)


def test_keys_in_kilowatts():
    ramp, battery = {"ramp_kw_per_hour": 5e4}, {"bus": 3, "power_kw": 500, "energy_kwh": 2000}
    spec = study_of(day(generator={2: ramp}, storage={1: battery})).spec
    assert spec.generator[2].ramp_mw_per_hour == 50
    assert (spec.storage[1].power_mw, spec.storage[1].energy_mwh) == (0.5, 2)


def test_a_total_load_is_met_and_then_scaled():
    table = {"load_mw": [100, 300], "Load (MVAr)": [50, 25]}
    study = study_of(jaxopf.load(THREE_BUS, periods={"table": table}, loads={"scale": 2}))
    assert study.timeline.loads(study.grid).sum(1).tolist() == [[200, 100], [600, 50]]


def test_power_flows_solves_each_period():
    flows = jaxopf.power_flows(day(), outage=[[0], [1]])
    assert flows.converged.shape == (2, 3)
    for period in range(3):
        solved = oracle.power_flow(case_in(period))
        assert flows.pg_mw[0, period] == pytest.approx(solved["gen"][:, 1], abs=1e-5)
        assert flows.qg_mvar[0, period] == pytest.approx(solved["gen"][:, 2], abs=1e-5)


def test_flow_says_that_it_leaves_the_periods_out(cli, write):
    study = write("day.toml", f"case = '{THREE_BUS}'\nperiods.load = [0.5, 0.7]")
    found = cli("flow", study, "--json").json
    assert found["load_mw"] == 200
    assert "periods are left out" in found["notes"][0]


def test_a_bound_is_the_sum_of_the_periods():
    least = np.dot(PERIODS["hours"], [oracle.optimum(case_in(t))["f"] for t in range(3)])
    bound = jaxopf.bound(day())
    assert least * (1 - 1e-4) < bound.lower_bound <= least
    assert " $, by" in bound._summary().verdict
    ramped = jaxopf.bound(day(generator=UNITS | {2: {"ramp_mw_per_hour": 20}}))
    assert ramped.dropped == ["ramps are left out"]
    with pytest.raises(jaxopf.InputError, match="no relaxation covers storage"):
        jaxopf.bound(day(storage=BATTERY))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": True}, "states has a column for each bus at one instant"),
        ({"scenarios": pd.DataFrame({"available_2": [0.5]})}, "available_2 is of one instant"),
        ({"scenarios": pd.DataFrame({"load_mw": [100]})}, "load_mw is of one instant"),
    ],
)
def test_a_sweep_refuses_what_is_of_one_instant(options, message, tmp_path):
    with pytest.raises(jaxopf.InputError, match=message):
        jaxopf.sweep(day(), tmp_path, **options)


def test_a_sweep_scales_every_period_and_resumes_only_the_same_day(tmp_path):
    held = {
        "pg_mw": [case_in(period)["gen"][:, 1].tolist() for period in range(3)],
        "vg_pu": [[1.02, 1.01, 1.0]] * 3,
    }
    options = {"load_scale": [0.9, 1.3], "fixed": held}
    sweep = jaxopf.sweep(day(), tmp_path, **options)
    rows, flows = sweep.table, [oracle.power_flow(case_in(period, 0.9)) for period in range(3)]
    slack = [flow["gen"][0, 1] for flow in flows]
    assert rows.filter(like="pg_1_mw_t").iloc[0].tolist() == pytest.approx(slack)
    loads = [flow["bus"][:, 2:4].sum(0) for flow in flows]
    energy = np.dot(PERIODS["hours"], loads)
    assert [rows.load_mwh[0], rows.load_mvarh[0]] == pytest.approx(energy)
    assert "P of slack generator 1 (bus 1) in period 2" in sweep.limits.name.tolist()
    assert "Load (MWh)" in sweep._repr_html_()

    assert jaxopf.sweep(day(), tmp_path, **options).table.equals(rows)
    with pytest.raises(jaxopf.InputError, match=r"study\.periods\.hours"):
        jaxopf.sweep(day(periods=PERIODS | {"hours": 1}), tmp_path, **options)
