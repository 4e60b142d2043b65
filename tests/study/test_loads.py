"""`[loads]`, against PYPOWER at the loads that are drawn. `bench.loads` has the other flows."""

import numpy as np
import pytest

import jaxopf
from tests import oracle
from tests.references import AWKWARD, ROOT

#: On load buses 70 and 12, the slack 3, and 900, whose voltage is held.
MIXED = """
[loads]
scale = 0.9
exponents = [1.51, 3.4]
[bus.12]
pd_mw = 50
zip = [[0.3, 0.3, 0.4], [1.4, -0.9, 0.5]]
[bus.900]
zip = [0, 1, 0]
"""


@pytest.fixture
def study(write):
    return lambda keys, case=AWKWARD: write("study.toml", f"case = '{case}'\n{keys}")


def drawn(vm_pu, nominal=None):
    """[buses, 2] of MIXED."""
    if nominal is None:
        nominal = oracle.read_plain_case(AWKWARD)["bus"][:, 2:4]
        nominal[3, 0] = 50
        nominal *= 0.9
    v = np.where(np.asarray(vm_pu) > 0, vm_pu, 1.0)
    factors = v[:, None] ** [1.51, 3.4]
    factors[2] = v[2]
    factors[3] = np.polyval([0.3, 0.3, 0.4], v[3]), np.polyval([1.4, -0.9, 0.5], v[3])
    return nominal * factors


def assert_as_pypower(loads, vm_pu, pg_mw):
    case = oracle.read_plain_case(AWKWARD)
    case["bus"][:, 2:4] = loads
    solved, on = oracle.power_flow(case), case["bus"][:, 1] != 4
    np.testing.assert_allclose(np.asarray(vm_pu)[on], solved["bus"][on, 7], rtol=0, atol=1e-7)
    np.testing.assert_allclose(pg_mw, solved["gen"][:, 1], rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("exponents", "loss_kw", "least_pu"),
    [
        ([0.92, 4.04], 159.33497, 0.923366),
        ([1.51, 3.4], 154.93417, 0.924647),
        ([0.18, 6], 161.69849, 0.922795),
    ],
)
def test_the_feeder_with_residential_commercial_and_industrial_loads(
    study, exponents, loss_kw, least_pu
):
    flow = jaxopf.power_flow(study(f"loads.exponents = {exponents}", "feeder33")).to_dict()
    assert 1000 * flow["loss_mw"] == pytest.approx(loss_kw, abs=2e-4)
    assert flow["vm_min_pu"] == pytest.approx(least_pu, abs=1e-6) and flow["iterations"] <= 4
    assert flow["generation_mw"] == pytest.approx(flow["load_mw"] + flow["loss_mw"], abs=1e-6)


def test_one_flow_shows_the_loads_that_are_drawn(study):
    flow = jaxopf.power_flow(study(MIXED))
    np.testing.assert_allclose(flow.bus[["pd_mw", "qd_mvar"]], drawn(flow.bus.vm_pu))
    assert_as_pypower(drawn(flow.bus.vm_pu), flow.bus.vm_pu, flow.gen.pg_mw)


def test_a_constant_impedance_is_a_shunt(study):
    case = oracle.read_plain_case(ROOT / "cases" / "ieee118.m")
    case["bus"][:, 4:6] += case["bus"][:, 2:4] * [1, -1]
    case["bus"][:, 2:4] = 0
    for keys in ("loads.zip = [1, 0, 0]", "loads.exponents = [2, 2]"):
        flow = jaxopf.power_flow(study(keys, "ieee118"))
        np.testing.assert_allclose(flow.bus.vm_pu, oracle.power_flow(case)["bus"][:, 7], atol=1e-8)


def test_a_batch_takes_nominal_loads(study):
    own = oracle.read_plain_case(AWKWARD)["bus"][:, 2:4]
    loads = own * np.random.default_rng(0).uniform(0.5, 1.5, (40, *own.shape))
    loads[-1] *= 5  # too far for the shared Jacobian
    flows = jaxopf.power_flows(study(MIXED), pd_mw=loads[..., 0], qd_mvar=loads[..., 1])
    for row in (0, 17, 39):
        assert_as_pypower(drawn(flows.vm_pu[row], loads[row]), flows.vm_pu[row], flows.pg_mw[row])


def test_an_optimum_with_its_export_prices_bound_and_sweep(study, tmp_path):
    keys = {"objective": "cost + 30*loss", "compensators": {"buses": [70], "range_mvar": [1, 9]}}
    keys["compensators"]["model"] = "injection"
    path = study(MIXED)
    problem = jaxopf.load(path, **keys)
    result = jaxopf.solve(problem, generations=0, bound=True)
    assert result.status == "optimal"
    np.testing.assert_allclose(result.bus[["pd_mw", "qd_mvar"]], drawn(result.bus.vm_pu))
    assert result.metrics["loss"] == pytest.approx(result.branch.loss_mw.sum(), abs=1e-6)
    assert 0.99 * result.objective < result.bound.lower_bound <= result.objective

    result.export(tmp_path / "solved.m")
    assert "what they draw as solved" in (tmp_path / "solved.m").read_text()
    solved = oracle.power_flow(oracle.read_plain_case(tmp_path / "solved.m"))
    assert oracle.worst_excess(solved) < 1e-6
    assert solved["branch"][:, [13, 15]].sum() == pytest.approx(result.metrics["loss"], abs=1e-6)

    def optimum(**load):
        varied = jaxopf.load(path, **keys, bus={70: load})
        return jaxopf.solve(varied, generations=0).objective

    for key, own, price in (("pd_mw", 40, "price_per_mw"), ("qd_mvar", 12, "price_per_mvar")):
        slope = (optimum(**{key: own + 0.1}) - optimum(**{key: own - 0.1})) / (0.2 * 0.9)
        assert result.bus[price][70] == pytest.approx(slope, abs=2e-3)

    table = tmp_path / "hours.csv"
    table.write_text("pd_70_mw,qd_70_mvar\n27,10.8\n")
    sweep = jaxopf.sweep(problem, tmp_path / "out", scenarios=table, fixed=result.x, states=True)
    alone = jaxopf.check(jaxopf.load(path, **keys, bus={70: {"pd_mw": 30}}), result.x)
    assert sweep.table.objective[0] == pytest.approx(alone.objective, rel=1e-9)
    loads, vm_pu = sweep.states.filter(regex="^pd_").iloc[0], sweep.states.vm_70_pu[0]
    assert loads.pd_70_mw == pytest.approx(27 * vm_pu**1.51)
    assert sweep.table.load_mw[0] == pytest.approx(loads.drop("pd_41_mw").sum())


def test_constant_loads_leave_a_study_as_it_was():
    plain = jaxopf.load(AWKWARD)._study
    assert not {"loads", "bus"} & plain.spec.model_dump(exclude_defaults=True).keys()
    for keys in ({"scale": 2}, {"zip": [0, 0, 1]}, {"exponents": [0, 0]}):
        assert jaxopf.load(AWKWARD, loads=keys)._study.model.network.load_law is None


def test_a_bus_has_its_own_load_under_either_heading(study):
    for keys in ("[bus.12]\npd_mw = 7\n[loads]\nscale = 2", "[loads]\nscale = 2\nbus.12.pd_mw = 7"):
        bus = jaxopf.power_flow(study(keys)).bus
        assert bus.loc[[12, 70], ["pd_mw", "qd_mvar"]].values.tolist() == [[14, 40], [80, 24]]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("loads.scale = -1", "loads.scale: .* greater than or equal to 0"),
        ("loads.exponents = [1.5]", "loads.exponents: give two exponents"),
        ("loads.exponents = [1, nan]", "loads.exponents.1: .* finite"),
        ("loads.zip = [30, 30, 40]", "loads.zip: the shares must add up to 1, not to 100"),
        ("loads.zip = [0.5, 0.5]", "loads.zip: give three shares"),
        ("loads.zip = [[1, 0, 0]]", "loads.zip: give three shares"),
        ("loads.zip = [0.5, 'a', 0.5]", "loads.zip: give three shares"),
        ("loads.zip = [[1, 0, 0], [1, 1, 0]]", "must add up to 1, not to 2"),
        ("[bus.12]\nzip = [1, 0, 0]\nexponents = [1, 1]", "bus.12: give exponents or zip"),
        ("bus.41.pd_mw = 1", "bus: the grid has no bus 41 in service"),
        ("bus.12.pd_mw = 1\nloads.bus.12.qd_mvar = 1", "bus 12 is set in both"),
        ("loads.exponent = [1, 2]", "unknown key 'loads.exponent'.*exponents"),
    ],
)
def test_a_faulty_key_is_named(study, keys, message):
    with pytest.raises(jaxopf.InputError, match=message):
        jaxopf.power_flow(study(keys))


def test_what_may_not_be_meant_gets_a_note(study):
    keys = "loads.scale = 1.1\nbus.3.pd_mw = -0.1\nbus.1.exponents = [1, 2]"
    idle, plant = jaxopf.power_flow(study(keys, "feeder33")).to_dict()["notes"]
    assert "bus 1 has a dependence on voltage, but no load" in idle
    assert "bus 3 has a negative load" in plant
