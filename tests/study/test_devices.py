"""Devices as feeder papers state them: steps, power factors, investment and stability."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

import jaxopf
from jaxopf.engine import user_code
from jaxopf.io.tables.controls import read_controls
from tests import oracle
from tests.references import FOUR_BUS, TWO_FEEDERS

PLACE = {
    "generator": {
        "count": 2,
        "pg_mw": [0, 3],
        "power_factor": [-0.95, 0.8],
        "investment": [10, 900, 50],
    },
    "compensator": {"buses": [14], "range_mvar": [-1, 1], "step_mvar": 0.25, "investment": [40, 0]},
    "series": {"count": 1, "compensation": [0, 0.5], "investment": [7, 0]},
}
POINT = {
    "dg_bus": [13, 21],
    "dg_mw": [2.5, 1.0],
    "dg_mvar": [1.5, -0.25],
    "svc_mvar": [-0.5],
    "series_branch": [6],
    "series_compensation": [0.4],
    "open_branch": [2, 7, 10],
}


def generator_voltages(state):
    return state.vm_pu[jnp.searchsorted(jnp.array([11, 12, 13, 14, 21, 22, 23]), state.dg_bus) + 2]


@pytest.fixture(scope="module")
def problem():
    terms = {
        "sites": lambda s: jnp.r_[s.dg_bus, s.svc_bus, s.series_branch, s.open_branch].sum(),
        "sizes": lambda s: s.dg_mw @ s.dg_mvar + s.svc_mvar @ s.series_compensation,
        "local": lambda s: generator_voltages(s).sum() + s.shifter_deg.sum(),
    }
    return jaxopf.load(
        TWO_FEEDERS, objective="stability", place=PLACE, switches={"branches": "all"}, terms=terms
    )


def least_index(solved):
    """From PYPOWER's flows, with the substations in the first two rows."""
    bus, branch = solved["bus"], solved["branch"][solved["branch"][:, 10] > 0]
    ends = (branch[:, :2, None] == bus[:, 0]).argmax(2)
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(bus),) * 2).tocsr()
    depth = shortest_path(graph, directed=False)[:2].min(0)
    is_forward = depth[ends[:, 0]] < depth[ends[:, 1]]
    v = bus[np.where(is_forward, *ends.T), 7]
    p, q = -np.where(is_forward, branch[:, 15:17].T, branch[:, 13:15].T) / solved["baseMVA"]
    r, x = branch[:, 2:4].T
    return (v**4 - 4 * (p * x - q * r) ** 2 - 4 * (p * r + q * x) * v**2).min()


@pytest.mark.parametrize("opened", [[2, 7, 10], [8, 9, 10], [1, 9, 10], [5, 3, 10]])
def test_the_index_follows_the_switches_and_not_the_flow(problem, opened, tmp_path):
    result = jaxopf.check(problem, POINT | {"open_branch": opened})
    result.export(tmp_path / "solved.m")
    solved = oracle.power_flow(oracle.read_plain_case(tmp_path / "solved.m"))
    assert result.metrics["stability"] == pytest.approx(1 - least_index(solved), abs=1e-7)


def test_investment_and_a_users_terms_see_the_devices(problem):
    result = jaxopf.check(problem, POINT)
    generators = np.polyval([10, 900, 50], [2.5, 1.0]).sum()
    assert result.metrics["investment"] == pytest.approx(generators + 40 * 0.5 + 7 * 0.4)
    assert result.metrics["sites"] == 13 + 21 + 14 + 6 + 2 + 7 + 10
    assert result.metrics["sizes"] == pytest.approx(2.5 * 1.5 - 0.25 - 0.5 * 0.4)
    assert result.metrics["local"] == pytest.approx(result.bus.vm_pu[[13, 21]].sum())


def test_check_names_a_power_factor_and_a_step_that_are_not_allowed(problem):
    result = jaxopf.check(problem, POINT | {"dg_mvar": [2.0, -0.75], "svc_mvar": [0.3]})
    broken = {limit["name"]: (limit["value"], limit["limit"]) for limit in result.violations}
    assert broken["power factor of placed generator 1"] == pytest.approx((2.5 / 10.25**0.5, 0.8))
    assert broken["power factor of placed generator 2"] == pytest.approx((-0.8, -0.95))
    assert broken["distance from a step of placed compensator 1"] == pytest.approx((0.05, 0))
    assert result.devices.power_factor[2] == pytest.approx(-0.8)


def test_power_factors_are_read_in_place_of_q(problem):
    study, rest = problem._study, {key: POINT[key] for key in POINT if key != "dg_mvar"}
    x = read_controls(POINT | {"dg_mvar": [1.875, -0.75]}, study)
    np.testing.assert_allclose(read_controls(rest | {"dg_pf": [0.8, -0.8]}, study), x)
    names = study.structure.names(study.grid)
    named = {name: value for name, value in zip(names, x, strict=True) if "dg_q" not in name}
    np.testing.assert_allclose(read_controls(named | {"PF1": 0.8, "dg_pf_2": -0.8}, study), x)
    for controls, message in (
        (rest | {"dg_pf": [85, 0.9]}, "from -1 to 1"),
        (POINT | {"dg_pf": [0.8, 0.9]}, "not both"),
        (named | {"PF1": 0.8, "PF3": 0.8}, "there are 2"),
        (named | {"PF1": 0.8, "pf_1": 0.8}, "twice"),
        (named | {"PF1": 0.8}, "dg_q_2_mvar has no value"),
    ):
        with pytest.raises(jaxopf.InputError, match=message):
            read_controls(controls, study)


@given(st.lists(st.floats(-1, 1), min_size=5, max_size=5))
def test_repair_keeps_power_factors_and_steps(problem, values):
    own = [problem.names.index(name) for name in problem.names if name[:4] in ("dg_p", "dg_q")]
    own.append(problem.names.index("svc_q_1_pu"))
    x = np.array(problem.lower)
    x[own] = values
    *powers, bank = 10 * np.array(problem.repair(x))[own]
    p, q = np.reshape(powers, (2, 2))
    assert (q <= 0.75 * p + 1e-12).all() and (q >= -np.tan(np.arccos(0.95)) * p - 1e-12).all()
    assert 4 * bank == pytest.approx(round(4 * bank))


def test_only_a_function_that_reads_devices_has_them_in_its_digest():
    def digests(count):
        terms = {"plain": lambda s: s.vm_pu.sum(), "sized": lambda s: s.dg_mw.sum()}
        place = {"generator": {"count": count, "pg_mw": [0, 1]}}
        return user_code.fingerprints(jaxopf.load(FOUR_BUS, place=place, terms=terms)._study, {})

    assert user_code.changed(digests(0), digests(1)) == ["the term 'sized'"]


def test_a_users_term_keeps_a_name_that_is_now_built_in():
    own = dict.fromkeys(("stability", "investment"), lambda state: state.vm_pu.min())
    assert (
        "- 1*stability"
        in jaxopf.load("feeder33", objective="loss - stability", terms=own).objective
    )
    with pytest.raises(jaxopf.InputError, match="state one too"):
        jaxopf.load("feeder33-banks", terms=own)


@pytest.mark.parametrize(
    ("keys", "objective", "message"),
    [
        ({}, "stability", "for radial grids"),
        ({}, "investment", "needs a placed device with an investment"),
        ({"investment": [1, 0]}, "loss - investment", "not negative"),
        ({"power_factor": [0, 1]}, "loss", "cannot reach 0"),
        ({"power_factor": [-1, 1]}, "loss", "runs through 1"),
        ({"power_factor": [0.8, 1.1]}, "loss", "less than or equal to 1"),
        ({"power_factor": [0.8, 1], "pg_mw": [-1, 1]}, "loss", "never negative"),
        ({"power_factor": [0.8, 1], "qg_mvar": [0, 1]}, "loss", "not both"),
    ],
)
def test_what_cannot_be_honoured_is_refused(keys, objective, message):
    place = {"generator": {"count": 1, "pg_mw": [0, 1]} | keys}
    with pytest.raises(jaxopf.InputError, match=message):
        jaxopf.load(FOUR_BUS, objective=objective, place=place)


def test_a_bound_refuses_the_index_and_the_devices():
    with pytest.raises(jaxopf.InputError, match="the term stability"):
        jaxopf.bound(jaxopf.load("feeder33", objective="loss + stability"))
    with pytest.raises(jaxopf.InputError, match="placed devices"):
        jaxopf.bound("feeder33-banks")
