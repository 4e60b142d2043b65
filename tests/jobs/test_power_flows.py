"""`power_flows` against PYPOWER, `power_flow` and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopf
from jaxopf.engine import batches
from tests import oracle
from tests.compiling import unoptimized, unoptimized_jit
from tests.references import AWKWARD, ROOT, THREE_BUS, WIDE

pytestmark = pytest.mark.filterwarnings("ignore:power_flows sets no taps")

IEEE118 = ROOT / "cases" / "ieee118.m"
COLUMNS = {"pd_mw": ("bus", 2), "qd_mvar": ("bus", 3), "pg_mw": ("gen", 1), "vg_pu": ("gen", 5)}


def varied(path, count):
    case, rng = oracle.read_plain_case(path), np.random.default_rng(0)
    inputs = {}
    for name, (table, column) in COLUMNS.items():
        spread = 0.01 if name == "vg_pu" else 0.2
        factors = rng.uniform(
            1 - spread, 1 + spread, (count, 1 if name == "vg_pu" else len(case[table]))
        )
        inputs[name] = case[table][:, column] * factors
    return inputs


def assert_as_pypower(path, flows, inputs, row, case=None):
    case = case or oracle.read_plain_case(path)
    for name, (table, column) in COLUMNS.items():
        case[table][:, column] = inputs[name][row]
    if outage := int(flows.outage[row]):
        case["branch"][outage - 1, 10] = 0
    solved = oracle.power_flow(case)
    on, base = solved["bus"][:, 1] != 4, case["baseMVA"]
    voltage = flows.vm_pu[row] * np.exp(1j * np.deg2rad(flows.va_deg[row]))
    np.testing.assert_allclose(voltage, oracle.voltages(solved) * on, rtol=0, atol=1e-7)
    units = np.array([flows.pg_mw[row], flows.qg_mvar[row]]).T
    np.testing.assert_allclose(units / base, solved["gen"][:, 1:3] / base, rtol=0, atol=1e-7)
    ends = flows.p_from_mw, flows.q_from_mvar, flows.p_to_mw, flows.q_to_mvar
    branches = np.array(ends)[:, row].T
    np.testing.assert_allclose(
        branches / base, solved["branch"][:, 13:17] / base, rtol=0, atol=1e-7
    )


def test_loads_and_setpoints_match_pypower():
    inputs = varied(IEEE118, 300)
    flows = jaxopf.power_flows("ieee118", **inputs)
    assert flows.converged.all() and not flows.islanded.any()
    for row in (0, 63, 64, 255, 299):
        assert_as_pypower(IEEE118, flows, inputs, row)


def test_every_outage_matches_pypower_and_an_islanding_one_harms_no_other(monkeypatch):
    def counted(*arguments):
        found = in_blocks(*arguments)
        rescues.append(found[2])
        return found

    inputs, in_blocks, rescues = varied(IEEE118, 187), batches.in_blocks, []
    monkeypatch.setattr(batches, "in_blocks", counted)
    flows = jaxopf.power_flows("ieee118", **inputs, outage=np.arange(187))
    assert rescues[-1] == 0  # the intact grid's Jacobian served them all
    assert np.flatnonzero(flows.islanded).tolist() == [7, 9, 113, 133, 134, 176, 177, 183, 184]
    assert (flows.converged == ~flows.islanded).all()
    assert np.isnan(flows.vm_pu[7]).all() and np.isnan(flows.loss_mw[7])
    for row in (0, 1, 6, 8, 10, 51, 96, 186):
        assert_as_pypower(IEEE118, flows, inputs, row)


@pytest.mark.parametrize("shorter", [1e-2, 1e-4])
def test_float32_steps_reach_the_exact_flow_across_a_very_short_line(shorter):
    case, inputs = oracle.read_plain_case(IEEE118), varied(IEEE118, 64)
    case["branch"][[3, 40, 100], 2:4] *= shorter
    case["bus"][:, 7:9] = 1, 0
    flows = jaxopf.power_flows(case, **inputs)
    assert flows.converged.all()
    assert_as_pypower(IEEE118, flows, inputs, 5, case)
    held = np.isin(case["bus"][:, 0], case["gen"][:, 0])
    np.testing.assert_allclose(flows.vm_pu[:, held], inputs["vg_pu"], rtol=1e-13)


@pytest.mark.parametrize("device", ["cpu", pytest.param(WIDE, marks=unoptimized, id="wide")])
def test_an_awkward_case_has_the_states_of_power_flow(device):
    one = jaxopf.power_flow(AWKWARD)
    flows = jaxopf.power_flows(AWKWARD, outage=0, device=device)
    assert flows.converged.shape == () and flows.converged
    expected = {**one.bus.fillna(0), **one.gen, **one.branch}
    for name in ("vm_pu", "va_deg", "pg_mw", "qg_mvar", "p_from_mw", "q_to_mvar"):
        np.testing.assert_allclose(getattr(flows, name), expected[name], atol=1e-5, err_msg=name)


def test_a_failed_or_undefined_flow_is_nan_and_leaves_the_rest_alone():
    inputs = varied(IEEE118, 100)
    clean = jaxopf.power_flows("ieee118", **inputs)
    inputs["pd_mw"][3] *= 30
    inputs["vg_pu"][70, 0] = np.nan
    flows = jaxopf.power_flows("ieee118", **inputs)
    assert np.flatnonzero(~flows.converged).tolist() == [3, 70]
    assert np.isnan(flows.pg_mw[3]).all() and np.isnan(flows.q_to_mvar[70]).all()
    good = np.asarray(flows.converged)
    np.testing.assert_allclose(flows.vm_pu[good], clean.vm_pu[good], atol=1e-8)


@pytest.mark.parametrize("wild", [np.nan, np.inf, -np.inf])
def test_an_input_that_no_mismatch_reads_must_be_a_number_too(wild):
    inputs, slack_bus, slack_unit, held_bus = varied(IEEE118, 100), 68, 29, 0
    inputs["pd_mw"][1, slack_bus] = inputs["qd_mvar"][2, slack_bus] = wild
    inputs["qd_mvar"][3, held_bus] = inputs["pg_mw"][4, slack_unit] = wild
    inputs["vg_pu"][5] *= -1
    flows = jaxopf.power_flows("ieee118", **inputs)
    assert np.flatnonzero(~flows.converged).tolist() == [1, 2, 3, 4, 5]
    assert np.isnan(flows.vm_pu[1:6]).all() and np.isfinite(flows.pg_mw[6:]).all()


def test_only_a_running_unit_needs_its_setpoints():
    gen = oracle.read_plain_case(AWKWARD)["gen"]
    assert len(set(gen[gen[:, 7] > 0, 0])) < (gen[:, 7] > 0).sum() < len(gen)
    bus_type = dict(oracle.read_plain_case(AWKWARD)["bus"][:, :2])
    holds = [on > 0 and bus_type[bus] in (2, 3) for bus, on in gen[:, [0, 7]]]
    for row, is_needed in enumerate(holds):
        voltages = np.where(np.arange(len(gen)) == row, np.nan, gen[:, 5])
        flows = jaxopf.power_flows(AWKWARD, vg_pu=voltages, outage=0, device="cpu")
        assert flows.converged != is_needed, row


def test_jit_vmap_and_grad():
    inputs, outages = varied(THREE_BUS, 70), np.array([0, 2, 9])
    inputs["pd_mw"][5] *= 100

    def measure(inputs, outage):
        flows = jaxopf.power_flows(THREE_BUS, **inputs, outage=outage)
        each = flows.loss_mw + flows.qg_mvar[..., 0] + flows.va_deg[..., 2]
        return jnp.where(flows.converged, each, 0.0).sum(), each

    for_each_outage = jax.vmap(jax.grad(measure, has_aux=True), (None, 0))
    slopes, values = unoptimized_jit(for_each_outage)(inputs, outages)
    assert np.isnan(values[2]).all() and not any(slope[2].any() for slope in slopes.values())
    np.testing.assert_allclose(values[:2], measure(inputs, outages[:2, None])[1], atol=1e-5)
    for name, slope in slopes.items():
        step = np.array([0, 1e-5 if name == "vg_pu" else 1e-2, 0])
        up, down = (
            measure(inputs | {name: inputs[name] + sign * step}, outages[:2, None])[1]
            for sign in (1, -1)
        )
        differences = np.nan_to_num(up - down) / (2 * step[1])
        np.testing.assert_allclose(slope[:2, :, 1], differences, rtol=1e-3, atol=1e-4)


def test_a_file_that_changed_is_read_again(write):
    path = write("grid.m", THREE_BUS.read_text())
    inputs = {"outage": np.zeros(40)}
    first = jaxopf.power_flows(path, **inputs).pg_mw[0, 0]
    write("grid.m", THREE_BUS.read_text() + "mpc.bus(1, 3) = 10;\n")
    assert jaxopf.power_flows(path, **inputs).pg_mw[0, 0] == pytest.approx(first + 10)


def test_an_empty_batch_has_empty_states():
    assert jaxopf.power_flows(THREE_BUS, pd_mw=np.zeros((0, 3))).vm_pu.shape == (0, 3)


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ({"pd_mw": np.ones((4, 2))}, "3 rows of the bus table"),
        ({"vg_pu": 1.0}, "3 rows of the generator table"),
        ({"pg_mw": "much"}, "pg_mw must be an array of numbers"),
        ({"outage": [1, 4]}, "outage holds 4. Branch rows run from 1 to 3"),
        ({"outage": [1.5]}, "outage holds 1.5"),
        ({"outage": [1, 2], "qd_mvar": np.ones((3, 3))}, r"qd_mvar \(3,\), outage \(2,\)"),
        ({"pd_mw": np.broadcast_to(1.0, (10**9, 3))}, "over the limit"),
        ({"device": "abacus"}, "Unknown device"),
    ],
)
def test_bad_input_is_refused(inputs, words):
    with pytest.raises(jaxopf.InputError, match=words):
        jaxopf.power_flows(THREE_BUS, **inputs)
