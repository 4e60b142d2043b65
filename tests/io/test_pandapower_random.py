"""Seeded random nets against `runpp` and against their own limit tables."""

import copy
import inspect

import numpy as np
import pytest

import jaxopf

pytestmark = [pytest.mark.extras, pytest.mark.filterwarnings("ignore")]
pp = pytest.importorskip("pandapower")

#: Early versions enforce neither P limits nor the Q limits of sgens.
CLIPS_SETPOINTS = "enforce_p_lims" in inspect.signature(pp.runpp).parameters
BRANCHES = ("line", "trafo", "trafo3w")
#: Copying one is twenty times faster than creating it.
EMPTY = pp.create_empty_network()


def random_net(shape, data):
    """`shape` draws which elements there are and where, and `data` draws their numbers."""
    between = data.uniform

    def voltages():
        return {"min_vm_pu": between(0.9, 0.97), "max_vm_pu": between(1.02, 1.09)}

    def powers():
        q = between(0.3, 2)
        return {"min_p_mw": 0, "max_p_mw": between(2, 12), "min_q_mvar": -q, "max_q_mvar": q}

    def loading():
        return {"max_loading_percent": between(70, 100)}

    net = copy.deepcopy(EMPTY)
    net.sn_mva = shape.choice([1, 10, 100])
    high, *ring, fused = (
        pp.create_bus(net, 20 if k else 110, index=index, **voltages())
        for k, index in enumerate(shape.permutation(30)[:7])
    )
    pp.create_ext_grid(net, high, vm_pu=between(1, 1.02), min_q_mvar=-20, max_q_mvar=20)
    if shape.random() < 0.5:
        tap = data.integers(-1, 2)
        pp.create_transformer(net, high, ring[0], "25 MVA 110/20 kV", tap_pos=tap, **loading())
        net.trafo["vn_lv_kv"], net.trafo["df"] = between(20, 20.4), between(0.8, 1)
    else:
        low = pp.create_bus(net, 10, **voltages())
        windings = 110, 20.2, 10, 40, 25, 15, 11, 10, 12, 0.3, 0.3, 0.3, between(20, 60), 0.5
        pp.create_transformer3w_from_parameters(net, high, ring[0], low, *windings, **loading())
        pp.create_load(net, low, between(1, 3), 0.5)
    for start, end in zip(ring, np.roll(ring, -1), strict=True):
        cable = between(1, 4), 0.2, 0.3, 200, between(0.25, 0.4)
        more = {"df": between(0.8, 1), "parallel": data.integers(1, 3), "g_us_per_km": 2}
        pp.create_line_from_parameters(net, start, end, *cable, **more, **loading())
        pp.create_load(net, end, between(0.5, 2), between(0, 0.5), scaling=between(0.7, 1.1))
    net.line["temperature_degree_celsius"], net.line["alpha"] = between(20, 80), 0.004
    if (cut := shape.integers(3)) == 0:
        pp.create_switch(net, ring[2], 2, "l", closed=False)
    net.line.loc[2, "in_service"] = cut != 1
    pp.create_switch(net, ring[3], fused, "b")

    setpoint = between(0.99, 1.02)
    for on in (True, shape.random() < 0.5):
        unit = {"vm_pu": setpoint, "scaling": between(0.8, 1), "in_service": on}
        unit |= powers() | (voltages() if data.random() < 0.6 else {})
        pp.create_gen(net, fused if on else ring[3], between(0, 3), **unit)
    for free in (True, False):
        unit = {"controllable": free, "scaling": between(0.8, 1), **powers()}
        q = between(-1, 1) * (1 if CLIPS_SETPOINTS else 0.3)
        pp.create_sgen(net, shape.choice(ring[1:]), between(0, 3), q, **unit)
    pp.create_ward(net, shape.choice(ring), *between(0, 0.4, 4))
    pp.create_shunt(net, shape.choice(ring), between(-0.3, 0.3), 0.01, step=2, max_step=2)
    pp.create_motor(net, shape.choice(ring), between(0, 0.3), 0.9, efficiency_percent=92)
    pp.create_storage(net, shape.choice(ring), between(-0.3, 0.3), 1)
    pp.create_asymmetric_load(net, shape.choice(ring), *between(0, 0.1, 3))
    priced = ["ext_grid", "gen", "gen", "sgen"]
    pp.create_poly_costs(net, [0, 0, 1, 0], priced, [50, *between(5, 60, 3)])

    options = {
        "enforce_q_lims": True,
        "enforce_p_lims": CLIPS_SETPOINTS,
        "trafo_model": "pi",
        "trafo_loading": "power",
        "trafo3w_losses": str(data.choice(["mv", "lv", "star"])),
        "consider_line_temperature": True,
        "calculate_voltage_angles": False,
    }
    stored = {name: value for name, value in options.items() if data.random() < 0.5}
    pp.set_user_pf_options(net, neglect_open_switch_branches=shape.random() < 0.3, **stored)
    return net


def runpp(net):
    pp.runpp(net, numba=False, tolerance_mva=1e-10, max_iteration=30)


def loading_percent(net):
    """Return each branch's loading as a percentage of its limit, by kind."""
    return {
        kind: 100 * net[f"res_{kind}"].loading_percent / net[kind].max_loading_percent
        for kind in BRANCHES
        if len(net[kind])
    }


@pytest.mark.parametrize("seed", range(20))
def test_flow_matches_runpp(seed, tmp_path):
    net = random_net(*np.random.default_rng(seed).spawn(2))
    if as_file := seed % 8 == 0:
        pp.to_json(net, str(tmp_path / "net.json"))
    flow = jaxopf.power_flow(tmp_path / "net.json" if as_file else net)
    runpp(net)
    buses = flow.bus.index.intersection(net.bus.index)
    assert len(buses) == len(net.bus) - 1
    np.testing.assert_allclose(flow.bus.vm_pu[buses], net.res_bus.vm_pu[buses], atol=1e-7)
    loss = sum(net[f"res_{kind}"].pl_mw.sum() for kind in BRANCHES)
    assert flow.to_dict()["loss_mw"] == pytest.approx(loss, abs=1e-5)
    units = [net.res_ext_grid, net.res_gen[net.gen.in_service], net.res_sgen[:1]]
    expected = np.concatenate([table[["p_mw", "q_mvar"]] for table in units])
    np.testing.assert_allclose(flow.gen[["pg_mw", "qg_mvar"]], expected, atol=1e-5)
    ours = flow.branch.current_percent
    theirs, lines = loading_percent(net), ours.index < ours.index[-1] - 2 * len(net.trafo3w)
    assert ours[lines].max() == pytest.approx(theirs.pop("line").max(), abs=1e-3)
    if "trafo_loading" in net.user_pf_options:
        assert ours[~lines].isna().all()
    else:
        assert ours[~lines].max() == pytest.approx(theirs.popitem()[1].max(), abs=1e-3)


def put_back(net, result):
    units, running = result.gen.iloc[1:], net.gen.in_service
    net.gen.loc[running, "p_mw"] = units.pg_mw.to_numpy()[:-1]
    net.gen["vm_pu"], net.gen["scaling"] = units.vg_pu.iloc[0], 1.0
    net.sgen.loc[0, ["p_mw", "q_mvar", "scaling"]] = *units[["pg_mw", "qg_mvar"]].iloc[-1], 1.0


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [1, 2])  # every shape costs a compilation
def test_an_optimum_keeps_the_nets_own_limits(shape, seed):
    net = random_net(np.random.default_rng(shape), np.random.default_rng([shape, seed]))
    result = jaxopf.solve(net, generations=0)
    assert result.feasible
    put_back(net, result)
    runpp(net)
    buses = result.bus.index.intersection(net.bus.index)
    np.testing.assert_allclose(result.bus.vm_pu[buses], net.res_bus.vm_pu[buses], atol=1e-6)
    for element, rows, quantities in (
        ("bus", net.bus.in_service, ["vm_pu"]),
        ("ext_grid", net.ext_grid.in_service, ["q_mvar"]),
        ("gen", net.gen.in_service, ["p_mw", "q_mvar", "vm_pu"]),
        ("sgen", net.sgen.controllable, ["p_mw", "q_mvar"]),
    ):
        for name in quantities:
            values, limits = net[f"res_{element}"][name][rows], net[element][rows]
            slack = 1e-6 * (1 if name == "vm_pu" else net.sn_mva)
            assert not (values < limits.get(f"min_{name}", -np.inf) - slack).any(), (element, name)
            assert not (values > limits.get(f"max_{name}", np.inf) + slack).any(), (element, name)
    worst = max(percent.max() for percent in loading_percent(net).values())
    assert worst < 100.005
