"""What a case or a study below states, and a study does not honour, gets a note."""

import warnings

import numpy as np
import pytest

import jaxopf
from jaxopf.grid import columns as col
from jaxopf.grid.units import case_ramps
from tests import oracle
from tests.compiling import unoptimized
from tests.references import THREE_BUS

TWO_HOURS = {"load": [0.2, 1.0]}


def notes_of(case, **keys):
    with warnings.catch_warnings(record=True, action="always") as warned:
        jaxopf.load(case, **keys)
    return " ".join(str(w.message) for w in warned if w.category is jaxopf.UnmodelledWarning)


def ramped(column=col.RAMP_30, rate=5):
    """A dear slack, and a cheap unit that is slow."""
    gen = np.zeros((2, 21))
    gen[:, :10] = [1, 0, 0, 50, -50, 1, 100, 1, 200, 0], [2, 0, 0, 50, -50, 1, 100, 1, 150, 0]
    gen[1, column] = rate
    rest = [0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9]
    return {
        "baseMVA": 100,
        "bus": [[1, 3, 0, *rest], [2, 2, 100, *rest]],
        "gen": gen,
        "branch": [[1, 2, 0, 0.01, 0, 0, 0, 0, 0, 0, 1, -360, 360]],
        "gencost": [[2, 0, 0, 2, 80, 0], [2, 0, 0, 2, 20, 0]],
    }


@pytest.mark.parametrize(
    ("column", "per_hour"), [(col.RAMP_30, 10), (col.RAMP_10, 30), (col.RAMP_AGC, 300)]
)
def test_a_cases_ramps_are_named_unless_the_study_decides(column, per_hour):
    case = ramped(column)
    assert case_ramps(jaxopf.load(case)._study.grid) == {1: per_hour}
    assert 'periods.ramps = "case"' in notes_of(case, periods=TWO_HOURS)
    assert not notes_of(case) + notes_of(case, periods=TWO_HOURS | {"ramps": "none"})
    assert not notes_of(case, periods=TWO_HOURS, generator={2: {"ramp_mw_per_hour": 1}})


def test_ramps_that_cannot_apply_are_not_taken_in_silence():
    asked = TWO_HOURS | {"ramps": "case"}
    assert "does nothing" in notes_of(ramped(rate=0), periods=asked)
    with pytest.raises(jaxopf.InputError, match="follow one another"):
        jaxopf.load(ramped(), periods=asked | {"probability": [0.5, 0.5]})


@unoptimized
def test_a_cases_ramp_limits_the_schedule():
    def cost(**keys):
        problem = jaxopf.load(ramped(), periods=TWO_HOURS | {"ramps": "case"}, **keys)
        return jaxopf.solve(problem, generations=0).objective

    assert cost() == pytest.approx(20 * 20 + 30 * 20 + 70 * 80)
    assert cost(generator={2: {"initial_mw": 0}}) == pytest.approx(30 * 20 + 90 * 80)
    assert cost(generator={2: {"ramp_mw_per_hour": 90}}) == pytest.approx(120 * 20)


@pytest.mark.parametrize(
    ("below", "above", "kept"),
    [
        ("periods.load_q = [1, 2]", "periods.load = 1", "periods.load_q"),
        ("periods.qd_mvar.3 = [1, 2]", "periods.pd_kw.3 = [9, 9]", "periods.qd_mvar.3"),
        ("periods.pd_mw.3 = [1, 2]", "bus.3.pd_mw = 9", "periods.pd_mw.3"),
        (
            "generator.2.price = [1, 2]\nperiods.hours = 1",
            "generator.2.cost = [3, 0]",
            "generator.2.price",
        ),
    ],
)
def test_a_key_below_that_overrides_one_above_is_named(below, above, kept, write):
    case = f"case = '{THREE_BUS}'\n"
    write("below.toml", case + below)
    assert f"{kept} still holds" in notes_of(write("above.toml", f"case = 'below.toml'\n{above}"))
    assert not notes_of(write("both.toml", f"{case}{below}\n{above}"))
    assert not notes_of(write("again.toml", f"case = 'above.toml'\n{below}"))


def test_an_option_is_a_layer_too():
    assert "load_q still holds" in notes_of("feeder33-day", periods={"load": 1})
    assert not notes_of("feeder33-day", periods={"load": 1, "load_q": 1})


def test_a_profile_on_a_negative_load_is_named():
    assert "negative load of bus 2" in notes_of(
        THREE_BUS, bus={2: {"pd_mw": -5}}, periods=TWO_HOURS
    )


@pytest.fixture
def pp():
    return pytest.importorskip("pandapower")


@pytest.fixture
def net(pp):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 10, 0.2, 0.1, 0, 1)
    pp.create_load(net, 1, 3, 1)
    return net


@pytest.mark.extras
@unoptimized
def test_a_fixed_sgen_that_is_scaled_is_named_and_the_advice_works(pp, net):
    pp.create_sgen(net, 1, p_mw=2)
    day = {"objective": "loss", "periods": {"load": [1, 0.3]}}
    assert not notes_of(net, objective="loss")
    assert "periods.load also scales the fixed generation on bus 1" in notes_of(net, **day)
    assert "loads.scale also scales" in notes_of(net, objective="loss", loads={"scale": 2})
    assert "takes the place" in notes_of(net, objective="loss", periods={"pd_mw": {1: [1, 2]}})
    net.sgen["controllable"] = True
    net.sgen[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = 2.0, 2.0, 0.0, 0.0
    assert not notes_of(net, **day)
    loss = jaxopf.power_flows(jaxopf.load(net, **day)).loss_mw[1]
    net.load.scaling = 0.3
    pp.runpp(net, numba=False)
    assert loss == pytest.approx(net.res_line.pl_mw.sum(), abs=1e-8)


@pytest.mark.extras
def test_a_split_of_q_unlike_pandapowers_is_named_and_the_advice_works(pp, net):
    pp.create_gen(net, 0, p_mw=1, vm_pu=1.0)
    assert "bus 0 share Q" in notes_of(net, objective="loss")
    net.ext_grid[["min_q_mvar", "max_q_mvar"]] = 0.0
    net.gen[["min_q_mvar", "max_q_mvar"]] = -3.0, 5.0
    pp.runpp(net, numba=False)
    expected = [net.res_ext_grid.q_mvar[0], net.res_gen.q_mvar[0]]
    assert list(jaxopf.power_flow(net).gen.qg_mvar) == pytest.approx(expected, abs=1e-6)
    assert "share Q" not in notes_of(net, objective="loss")


@unoptimized
@pytest.mark.parametrize(
    "limits", [(-np.inf, 30), (-np.inf, np.inf), (5, np.inf)], ids=["no Qmin", "neither", "no Qmax"]
)
def test_one_flow_and_a_batch_split_q_alike_with_an_infinite_limit(limits):
    case = oracle.read_plain_case(THREE_BUS)
    case["gen"] = case["gen"][[0, 1, 2, 0, 1]]
    case["gen"][3:, col.PG], case["gen"][3:, [col.QMIN, col.QMAX]] = 5, limits
    del case["gencost"]
    loads = case["bus"][:, col.QD] * np.array([[1], [-2], [3]])
    batch = jaxopf.power_flows(case, qd_mvar=loads)
    for load, split in zip(loads, batch.qg_mvar, strict=True):
        case["bus"][:, col.QD] = load
        np.testing.assert_allclose(split, jaxopf.power_flow(case).gen.qg_mvar, atol=1e-5)
