"""`flow` against MATPOWER's and PYPOWER's runpf."""

import numpy as np
import pytest

import jaxopf
from tests import oracle
from tests.references import AWKWARD, FLOWS, MATPOWER, THREE_BUS


@pytest.mark.filterwarnings("ignore::jaxopf.UnmodelledWarning")
@pytest.mark.parametrize("row", FLOWS, ids=lambda row: row["case"])
def test_matches_matpower(row):
    flow = jaxopf.power_flow(MATPOWER / f"{row['case']}.m")._document
    assert flow["converged"] and len(flow["tables"]["bus"]["bus"]) == int(row["buses"])
    for key in ("load_mw", "generation_mw", "vm_min_pu", "vm_max_pu"):
        assert flow[key] == pytest.approx(float(row[key]), rel=1e-6, abs=1e-5)


def test_tables_match_pypower_and_keep_the_files_numbers():
    flow, theirs = jaxopf.power_flow(AWKWARD), oracle.power_flow(oracle.read_plain_case(AWKWARD))
    assert list(flow.bus.index) == [70, 3, 900, 12, 41, 8, 25]
    live = flow.bus.index != 41
    np.testing.assert_allclose(
        flow.bus[["vm_pu", "va_deg"]][live], theirs["bus"][live, 7:9], atol=1e-7
    )
    np.testing.assert_allclose(flow.gen[["pg_mw", "qg_mvar"]], theirs["gen"][:, 1:3], atol=1e-5)
    flows = flow.branch[["p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"]]
    np.testing.assert_allclose(flows, theirs["branch"][:, 13:17], atol=1e-5)
    assert flow.bus.vm_pu[900] == pytest.approx(1.02)  # Vg, not the bus's Vm


def test_enforced_q_limits_match_matpower():
    flow = jaxopf.power_flow(MATPOWER / "case118.m", enforce_q_limits=True)
    assert (flow.gen.qg_mvar <= flow.gen.qg_max_mvar + 1e-6).all()
    assert (flow.gen.qg_mvar >= flow.gen.qg_min_mvar - 1e-6).all()
    # MATPOWER 8.1 under Octave, with pf.enforce_q_lims = 1.
    assert flow.to_dict()["q_limited_buses"] == [19, 32, 34, 92, 103, 105]
    assert flow.gen.pg_mw.sum() == pytest.approx(4374.480749, abs=1e-5)


def test_a_slack_with_no_running_unit_hands_over_as_in_matpower():
    case = oracle.read_plain_case(THREE_BUS)
    case["gen"][0, 7] = 0
    np.testing.assert_allclose(
        jaxopf.power_flow(case).bus.vm_pu, oracle.power_flow(case)["bus"][:, 7], atol=1e-8
    )


def test_no_convergence_is_exit_status_1_with_strict_json(cli, write):
    finished = cli(
        "flow", write("heavy.m", THREE_BUS.read_text().replace("150\t40", "9000\t40")), "--json"
    )
    assert finished.status == 1
    assert finished.json["converged"] is False and finished.json["vm_min_pu"] is None


def test_what_shunts_consume_is_not_loss():
    flow = jaxopf.power_flow(MATPOWER / "case300.m")
    power = flow.to_dict()
    assert power["loss_mw"] == pytest.approx(408.316, abs=5e-4)
    consumed = power["load_mw"] + power["shunt_mw"] + power["loss_mw"]
    assert consumed == pytest.approx(power["generation_mw"], abs=1e-4)
    assert "shunt 1.21" in flow._repr_html_()
    assert "shunt" not in jaxopf.power_flow(THREE_BUS)._repr_html_()
