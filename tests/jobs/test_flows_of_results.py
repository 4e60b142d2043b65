"""`power_flows` of a result solves the grid as that result has it."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopf
from tests import derivatives
from tests.compiling import unoptimized
from tests.engine.test_loads_as_inputs import STUDIES, load
from tests.references import THREE_BUS


def checked(problem):
    return jaxopf.check(problem, np.asarray(problem.repair(derivatives.lanes(problem, 3)[0])[0]))


def assert_is_the_result(flows, result):
    assert_allclose(flows.vm_pu.ravel(), result.bus.vm_pu, atol=1e-8)
    assert_allclose(flows.qg_mvar.ravel(), result.gen.qg_mvar, atol=1e-5)
    assert_allclose(flows.p_to_mw.ravel(), result.branch.p_to_mw, atol=1e-5)
    assert_allclose(flows.loss_mw.sum(), result.branch.loss_mw.sum(), atol=1e-5)


def test_the_optimum_of_118_buses_comes_back_and_its_setpoints_alone_get_a_warning():
    problem = jaxopf.load("ieee118")
    result = jaxopf.solve(problem, generations=0)
    assert_is_the_result(flows := jaxopf.power_flows(result), result)
    assert flows.loss_mw == pytest.approx(76.56, abs=0.01)
    with pytest.warns(jaxopf.UnmodelledWarning, match=r"taps, compensators.*power_flows\(result\)"):
        jaxopf.power_flows(problem, pg_mw=result.gen.pg_mw, vg_pu=result.gen.vg_pu)


@unoptimized
@pytest.mark.parametrize("name", STUDIES)
def test_a_saved_result_keeps_its_devices_and_its_load_law_under_other_loads(name, tmp_path):
    problem = load(name)
    checked(problem).save(tmp_path)
    result = jaxopf.load_result(tmp_path)
    assert_is_the_result(jaxopf.power_flows(result), result)
    _, pd_mw, qd_mvar = derivatives.lanes(problem, 3)
    state = problem.simulate(result.x, pd_mw, qd_mvar).state
    flows = jaxopf.power_flows(result, pd_mw=pd_mw, qd_mvar=qd_mvar)
    assert_allclose(flows.vm_pu, state.vm_pu, atol=1e-8)
    assert_allclose(flows.pg_mw, state.pg_mw, atol=1e-5)


@unoptimized
def test_a_result_stored_without_its_load_law_says_so(tmp_path):
    checked(load("secured")).save(tmp_path)
    document = json.loads((path := tmp_path / "result.json").read_text())
    del document["load_law"]
    path.write_text(json.dumps(document))
    with pytest.warns(jaxopf.UnmodelledWarning, match="stay at what they drew"):
        assert_is_the_result(jaxopf.power_flows(old := jaxopf.load_result(tmp_path)), old)


@unoptimized
def test_where_taps_move_each_period_is_its_own_grid():
    problem = jaxopf.load(THREE_BUS, taps={"branches": [3]}, periods={"load": [0.8, 1.0]})
    result = checked(problem)
    with pytest.raises(jaxopf.InputError, match="Choose one with period="):
        jaxopf.power_flows(result)
    second = result.bus[result.bus.period == 2]
    assert_allclose(jaxopf.power_flows(result, period=2).va_deg, second.va_deg, atol=1e-6)
    with pytest.raises(jaxopf.InputError, match="no period 3"):
        jaxopf.power_flows(result, period=3)
    with pytest.raises(jaxopf.InputError, match="one period of a Result"):
        jaxopf.power_flows(problem, period=1)


@pytest.mark.extras
@pytest.mark.filterwarnings("ignore")
@unoptimized
def test_iron_losses_stay_with_their_transformer():
    from pandapower.networks import example_simple

    result = checked(jaxopf.load(example_simple(), objective="loss"))
    assert "end_shunts" in result.to_dict()
    assert_is_the_result(jaxopf.power_flows(result), result)
