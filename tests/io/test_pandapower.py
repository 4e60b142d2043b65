import json

import numpy as np
import pytest

import jaxopf

pytestmark = [pytest.mark.extras, pytest.mark.filterwarnings("ignore")]
pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")


def small_net():
    """Iron losses, a tap on the low side, a vector group, and switches open and closed."""
    net = pp.create_empty_network(sn_mva=10)
    high, low, fused, far, spur = (
        pp.create_bus(net, kv, index=k)
        for k, kv in ((4, 110), (9, 20), (11, 20), (30, 20), (2, 20))
    )
    pp.create_ext_grid(net, high, vm_pu=1.02, va_degree=5)
    pp.create_transformer_from_parameters(
        net,
        high,
        low,
        40,
        110,
        20.5,
        0.3,
        12,
        pfe_kw=40,
        i0_percent=0.3,
        shift_degree=150,
        tap_side="lv",
        tap_neutral=0,
        tap_pos=2,
        tap_min=-5,
        tap_max=5,
        tap_step_percent=1.5,
        tap_changer_type="Ratio",
    )
    pp.create_switch(net, low, fused, "b")
    lines = [
        pp.create_line(net, a, b, 3, "NA2XS2Y 1x240 RM/25 12/20 kV")
        for a, b in ((fused, far), (low, spur), (far, spur))
    ]
    pp.create_switch(net, spur, lines[2], "l", closed=False)
    pp.create_load(net, far, 6, 2, scaling=0.9)
    pp.create_load(net, spur, 3, 1)
    pp.create_sgen(net, spur, 1.5, 0.2, controllable=True, min_p_mw=0, max_p_mw=2)
    pp.create_shunt(net, far, -0.5)
    return net


@pytest.mark.parametrize(
    "make", [small_net, networks.case14, networks.example_multivoltage, networks.mv_oberrhein]
)
def test_same_voltages_and_losses_as_runpp(make):
    net = make()
    flow = jaxopf.power_flow(net)
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    shared = flow.bus.index.intersection(net.bus.index)
    assert len(shared) >= 0.4 * len(net.bus)
    np.testing.assert_allclose(flow.bus.vm_pu[shared], net.res_bus.vm_pu[shared], atol=1e-7)
    turn = np.exp(1j * np.deg2rad(flow.bus.va_deg[shared] - net.res_bus.va_degree[shared]))
    np.testing.assert_allclose(turn, 1, atol=1e-7)
    np.testing.assert_allclose(
        flow.gen.pg_mw[: len(net.ext_grid)], net.res_ext_grid.p_mw, atol=1e-5
    )


def test_json_reads_as_the_net_and_builds_no_object_that_it_names(tmp_path):
    net, path = small_net(), tmp_path / "net.json"
    document = json.loads(pp.to_json(net))
    document["_object"]["extra"] = {
        "_module": "os",
        "_class": "mkdir",
        "_object": str(tmp_path / "made"),
    }
    path.write_text(json.dumps(document))
    np.testing.assert_allclose(jaxopf.power_flow(path).bus.vm_pu, jaxopf.power_flow(net).bus.vm_pu)
    assert not (tmp_path / "made").exists()


def test_the_optimum_matches_runopp():
    net = networks.case9()
    result = jaxopf.solve(net, generations=0)
    pp.runopp(net, numba=False)
    assert result.feasible and result.objective == pytest.approx(net.res_cost, rel=1e-5)


def test_the_bound_knows_rated_currents():
    net = networks.case9()
    free = jaxopf.bound(net).lower_bound
    net.line.max_loading_percent = 42.0
    result = jaxopf.solve(net, generations=0, bound=True)
    assert result.feasible and free + 1 < result.bound.lower_bound <= result.objective
    assert result.bound.lower_bound == pytest.approx(result.objective, rel=1e-3)


def test_an_unmodelled_element_is_named():
    net = small_net()
    pp.create_dcline(net, 30, 2, 1, 0, 0, 1, 1)
    with pytest.raises(jaxopf.InputError, match="dcline 0: this kind of element"):
        jaxopf.load(net)


@pytest.mark.parametrize("is_mixed", [False, True])
def test_zip_shares_are_those_of_runpp(is_mixed):
    net = networks.case14()
    shares = list(net.load.filter(like="const_"))
    net.load[shares] = np.random.default_rng(0).uniform(0, 50, (len(net.load), 4))
    if is_mixed:
        pp.create_load(net, 13, 3, 1, const_z_p_percent=100)
        pp.create_sgen(net, 12, 4, 1)
    flow = jaxopf.power_flow(net)
    pp.runpp(net, numba=False, tolerance_mva=1e-10, max_iteration=50)
    np.testing.assert_allclose(flow.bus.vm_pu, net.res_bus.vm_pu, atol=1e-8)
    np.testing.assert_allclose(flow.bus.va_deg, net.res_bus.va_degree, atol=1e-6)
    notes = [note for note in flow.to_dict()["notes"] if "ZIP" in note]
    assert [note.partition(":")[0] for note in notes] == ["bus 12, 13"] * is_mixed
    if not is_mixed:
        np.testing.assert_allclose(flow.bus.pd_mw[net.load.bus], net.res_load.p_mw, atol=1e-6)
    net.load.loc[1, "const_i_q_percent"] = np.nan
    with pytest.raises(jaxopf.InputError, match="load 1: const_i_q_percent is not a finite"):
        jaxopf.power_flow(net)
