"""A scenario with a unit off equals the study with that unit off in the case file."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxopf
from jaxopf.grid import columns as col
from jaxopf.jobs.sweeps.plan import Scenario
from jaxopf.jobs.sweeps.scenario_study import ScenarioStudies
from jaxopf.study.definition import Study
from tests import oracle
from tests.references import THREE_BUS

LIMITS = "limits = {gen_vm_pu = [0.95, 1.1], load_vm_pu = [0.96, 1.02]}"
TERMS = ["objective", "cost", "loss", "voltage_deviation", "l_index"]


@pytest.mark.parametrize("unit", [1, 2], ids=["slack", "other"])
def test_the_row_equals_the_study_with_the_unit_off(unit, write, tmp_path):
    study = write("on.toml", f"case = '{THREE_BUS}'\n{LIMITS}")
    scenarios = pd.DataFrame({"load_scale": [0.5, 0.5], f"available_{unit}": [0, 1]})
    table = jaxopf.sweep(study, tmp_path / "out", scenarios=scenarios, generations=0).table
    edits = f"mpc.gen({unit}, 8) = 0;\nmpc.bus(:, 3:4) = 0.5 * mpc.bus(:, 3:4);\n"
    write("off.m", THREE_BUS.read_text() + edits)
    alone = jaxopf.solve(write("off.toml", f"case = 'off.m'\n{LIMITS}"), generations=0)
    row, expected = table.iloc[0], {"objective": alone.objective, **alone.metrics}
    assert list(table.status) == ["optimal"] * 2 and row.load_scale == 0.5
    assert dict(row[TERMS]) == pytest.approx({name: expected[name] for name in TERMS}, rel=1e-5)
    assert row.voltage_deviation > 0 and row.l_index > 0
    assert [row.pg_2_mw, row.pg_3_mw] == pytest.approx(list(alone.gen.pg_mw)[1:], abs=1e-4)
    assert [row.vg_1_pu, row.vg_2_pu, row.vg_3_pu] == pytest.approx(list(alone.bus.vm_pu), abs=1e-5)
    assert row[f"vg_{unit}_pu"] <= 1.02 + 1e-6 < table[f"vg_{unit}_pu"][1]


def test_a_start_follows_its_controls_to_another_slack(tmp_path):
    row = jaxopf.sweep(
        THREE_BUS,
        tmp_path,
        scenarios=pd.DataFrame({"available_1": [0]}),
        start=[0.7, 0.9, 1.01, 1.02, 1.03],
        generations=0,
        refine=False,
    ).table.iloc[0]
    assert [row.pg_3_mw, row.vg_2_pu, row.vg_3_pu] == pytest.approx([90, 1.02, 1.03])
    assert row.pg_2_mw == pytest.approx(200 + row.loss - 90)


def test_a_grid_with_no_unit_left_is_a_row_with_a_reason(tmp_path):
    scenarios = pd.DataFrame({f"available_{unit}": [0] for unit in (1, 2, 3)})
    row = jaxopf.sweep(THREE_BUS, tmp_path, scenarios=scenarios, generations=5).table.iloc[0]
    assert (row.status, row.reason) == ("islanded", "no unit is running to supply bus 1, 2, 3")


def stopped(study, units, stoppable):
    available = np.ones(len(study.grid.gen))
    available[units] = 0
    load = study.grid.bus[:, [col.PD, col.QD]]
    scenario = Scenario(0, {}, load, available, 0, study.weights, ("rao3", 50))
    return ScenarioStudies(study.with_stoppable(stoppable), np.array(stoppable)).study_or_reason(
        scenario
    )


@pytest.mark.parametrize("units", [[0], [0, 1], [0, 3], [0, 1, 2, 5], [2]])
def test_the_slack_and_limits_are_those_of_the_edited_case(units):
    study = jaxopf.load("ieee30")._study
    gen = study.case.gen.copy()
    gen[units, col.GEN_STATUS] = 0
    edited = Study.build("edited", replace(study.case, gen=gen), study.spec, {}, {})
    found = stopped(study, units, list(range(6)))
    assert list(found.structure.slack_units) == list(edited.structure.slack_units)
    np.testing.assert_array_equal(found.grid.bus, edited.grid.bus)


def test_scenarios_with_the_same_new_slack_share_their_controls():
    study = jaxopf.load("ieee30")._study
    first, second = (stopped(study, units, [0, 3]).structure for units in ([0], [0, 3]))
    assert first.names(study.grid) == second.names(study.grid)
    np.testing.assert_array_equal(first.layout.buses, second.layout.buses)


def test_a_second_unit_at_the_slack_bus_takes_over():
    case = oracle.read_plain_case(THREE_BUS)
    case["gen"][2, col.GEN_BUS] = 1
    assert list(stopped(jaxopf.load(case)._study, [0], [0]).structure.slack_units) == [2]
