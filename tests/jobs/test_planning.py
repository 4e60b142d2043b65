"""Typical days, storage's ratings and standing loss, and groups of placed devices."""

import json
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import jaxopf
from jaxopf.jobs.comparisons.run import _control_names
from jaxopf.model.periods import accumulated
from tests import oracle
from tests.compiling import unoptimized
from tests.references import DATA, FOUR_BUS
from tests.replay import replay
from tests.schedules import LOSSY

STORED = DATA / "stored" / "v2"
PRICE, HOURS, WEIGHT = np.array([[5, 30, 20, 8, 40], [2, 0.5, 1, 3, 1], [200, 200, 200, 165, 165]])
DAYS = {"day": ["dry"] * 3 + ["wet"] * 2, "hours": HOURS, "weight": WEIGHT}
BATTERY = {"charge_mw": 3, "discharge_mw": 8, "energy_mwh": 10, "standing_loss": 0.04}
BATTERY |= {"initial": 0.5, "final": 0.4, "range": [0.1, 0.95], **LOSSY}
KEYS = {
    "periods": DAYS | {"load": [0.7, 1, 0.9, 0.5, 0.8]},
    "generator": {1: {"price": PRICE}, 2: {"ramp_mw_per_hour": 6, "initial_mw": 45}},
    "storage": {1: BATTERY | {"bus": 3}},
    "place": {
        "generator": [
            {
                "count": 1,
                "pg_mw": [0, 20],
                "follows": [0, 1, 0.5, 0, 0.3],
                "power_factor": [0.9, 1],
            },
            {"buses": [4], "pg_mw": [-5, -5], "follows": [1, 0, 0.2, 1, 0], "power_factor": 0.95},
            {"count": 1, "pg_mw": [0, 6], "follows": "free", "cost": [25, 0], "total": 5},
        ],
        "storage": [
            {"buses": [4], "power_mw": [0, 4], "hours": 2, "initial": 0.5, **LOSSY},
            {"buses": [4], "power_mw": [0, 2], "hours": 3, "initial": 0.2, "charge_share": 0.5}
            | LOSSY,
        ],
    },
}


@pytest.fixture(scope="module")
def problem():
    return jaxopf.load(FOUR_BUS, **KEYS)


@pytest.fixture(scope="module")
def stored():
    return jaxopf.load_result(STORED / "planning")


def replayed(controls):
    return replay(oracle.read_plain_case(FOUR_BUS), KEYS, controls)


@pytest.mark.parametrize("count", [1, 2, 7, 33])
def test_energy_accumulates_as_in_a_loop(count):
    rng = np.random.default_rng(count)
    carried, added = rng.uniform(size=(2, count, 3))
    carried[np.r_[True, rng.uniform(size=count - 1) < 0.2]] = 0
    level = np.zeros(3)
    expected = [level := share * level + more for share, more in zip(carried, added, strict=True)]
    np.testing.assert_allclose(accumulated(carried, added), expected)


@unoptimized
def test_on_one_bus_storage_earns_what_a_linear_program_does(write):
    case = """mpc.baseMVA = 100; mpc.bus = [1 3 50 0 0 0 1 1 0 110 1 1.1 0.9]; mpc.branch = [];
    mpc.gen = [1 0 0 300 -300 1 100 1 400 0]; mpc.gencost = [2 0 0 2 1 0];"""
    keys = {
        "periods": DAYS,
        "generator": {1: {"price": PRICE}},
        "storage": {1: BATTERY | {"bus": 1}},
    }
    result = jaxopf.solve(jaxopf.load(write("one.m", case), **keys), generations=0)
    # The variables are charges, discharges and energies.
    is_first, kept, worth = np.array([1, 0, 0, 1, 0]), 0.96**HOURS, PRICE * HOURS * WEIGHT
    carried = np.eye(5) - np.diag((kept * (1 - is_first))[1:], -1)
    best = linprog(
        np.r_[worth, -worth, 0 * worth],
        A_eq=np.hstack([np.diag(-0.95 * HOURS), np.diag(HOURS / 0.9), carried]),
        b_eq=5 * kept * is_first,
        bounds=[(0, 3)] * 5 + [(0, 8)] * 5 + [(low, 9.5) for low in (1, 1, 4, 1, 4)],
    )
    assert result.objective == pytest.approx(50 * worth.sum() + best.fun, rel=1e-8)
    np.testing.assert_allclose(result.schedule.storage_1_mwh, best.x[10:], atol=1e-4)
    np.testing.assert_allclose(result.schedule.price_max_per_mw, PRICE, rtol=1e-5)
    assert result.schedule.cost.sum() == pytest.approx(result.objective)


@unoptimized
def test_pypower_confirms_the_optimum_and_random_candidates(problem, stored):
    result = jaxopf.solve(problem, generations=0)
    found = replayed(result.controls)
    assert result.status == "optimal" and found.excess < 1e-6
    assert result.objective == pytest.approx(found.terms["cost"], rel=1e-8)
    assert result.objective == pytest.approx(stored.objective, rel=1e-6)
    assert result.metrics["loss"] == pytest.approx(found.terms["loss"], rel=1e-6)
    energy = result.schedule.filter(regex="_mwh$")
    np.testing.assert_allclose(energy, found.energy, atol=1e-9)

    draws = np.random.default_rng(0).uniform(problem.lower, problem.upper, (3, len(problem.names)))
    candidates = np.asarray(problem.repair(draws))
    simulation = problem.simulate(candidates)
    for k, x in enumerate(candidates):
        point = jaxopf.check(problem, x)
        found, state = replayed(point.controls), simulation.state
        assert simulation.objective[k] == pytest.approx(found.terms["cost"], rel=1e-7)
        assert not found.broken, "repair keeps each day's ramps and energy"
        for field, columns in (
            (state.dg_output_mw, r"^dg_output_\d_mw"),
            (state.dg_output_mvar, r"^dg_output_q"),
            (state.placed_storage_mw, r"^placed_storage_\d_mw$"),
        ):
            given = point.schedule.filter(regex=columns).sort_index(axis=1)
            np.testing.assert_allclose(field[k][:, : given.shape[1]], given, atol=1e-12)
        assert state.dg_bus[k, 0].tolist() == point.controls["dg_bus"]


@unoptimized
def test_a_limit_names_its_day_and_no_other(problem, stored):
    controls = json.loads(json.dumps(stored.controls))
    controls["storage_mw"][1][0] += 2
    point = jaxopf.check(problem, {"controls": controls})
    energy = {limit["period"] for limit in point.violations if limit["kind"] == "energy"}
    assert energy == {t for kind, _, t in replayed(controls).broken if kind == "energy"}
    assert 3 in energy and max(energy) == 3 and "(dry)" in point.to_dict()["reason"]


@unoptimized
@pytest.mark.parametrize("name", ["schedule.csv", "controls.csv", "result.json"])
def test_check_reads_a_results_own_files_in_silence(problem, stored, name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert jaxopf.check(problem, STORED / "planning" / name).objective == pytest.approx(
            stored.objective
        )


def test_a_stored_result_opens_whole_and_is_drawn_day_by_day(stored):
    assert stored.to_dict() == json.loads((STORED / "planning" / "result.json").read_text())
    assert stored.controls["dg_bus"][1] == 4 and len(stored.controls["dg_bus"]) == 3
    assert list(stored.devices.group) == [1, 2, 3, 1, 2]
    assert (
        jaxopf.load(FOUR_BUS, **stored.to_dict()["study"]).names
        == jaxopf.load(FOUR_BUS, **KEYS).names
    )
    ax = jaxopf.plot.stored_energy(stored)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["dry\n\xd7200", "wet\n\xd7165"]
    hours, energy = ax.lines[0].get_data()
    np.testing.assert_array_equal(hours, [0, 2, 2.5, 3.5, np.nan, 3.5, 6.5, 7.5])
    assert energy[0] == energy[5] == 5


def test_a_comparison_has_a_name_for_each_listed_control(problem, stored):
    for key, names in _control_names(problem._study).items():
        assert len(names) == np.shape(stored.controls[key])[-1]


def test_a_users_function_may_read_every_devices_output():
    def term(state):
        return state.dg_output_mw[2] + state.dg_output_mvar[2] + state.placed_storage_mvar[1]

    assert jaxopf.load(FOUR_BUS, **KEYS, terms={"own": term}).names
    with pytest.raises(jaxopf.InputError, match="past the end"):
        jaxopf.load(FOUR_BUS, **KEYS, terms={"own": lambda state: jnp.sum(state.storage_bus[2])})


def periods_of(table, **keys):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        problem = jaxopf.load(FOUR_BUS, periods={"table": table, "load": "demand"} | keys)
    return problem._study.timeline


@pytest.mark.parametrize(
    ("heading", "days"),
    [("season", ("winter", "July")), ("cluster", (7, 2)), ("Typ", "AB"), ("day", (1, 2))],
)
@pytest.mark.parametrize(
    ("times", "hours"),
    [
        ({}, 1),
        ({"hour": [6, 8, 10] * 2}, 2),
        ({"time": ["00:00", "00:30", "01:00", "12:00", "12:30", "13:00"]}, 0.5),
        ({"time": [f"2024-{m}-15 0{h}:00" for m in ("07", "01") for h in (0, 3, 6)]}, 3),
    ],
)
@pytest.mark.parametrize("weight", ["days_a_year", "Weight (days)", "days", "count"])
def test_a_table_of_typical_days(heading, days, times, hours, weight, tmp_path):
    columns = {heading: np.repeat(list(days), 3), **times, weight: np.repeat([200, 165], 3)}
    pd.DataFrame(columns | {"demand": [0.6, 0.9, 0.7, 0.5, 1, 0.8]}).to_csv(
        tmp_path / "year.csv", index=False
    )
    timeline = periods_of(tmp_path / "year.csv", day=heading, weight=weight)
    assert timeline.day_names == tuple(str(day) for day in days for _ in range(3))
    assert timeline.counted_hours.tolist() == [200 * hours] * 3 + [165 * hours] * 3


def test_a_table_with_no_day_in_a_row_or_a_gap_within_one_is_refused(write):
    text = "season,time,demand\nwinter,0:00,1\nwinter,1:00,1\nwinter,2:00,0.5\n{},{},0.7\n"
    with pytest.raises(jaxopf.InputError, match="line 5: season has no value"):
        periods_of(write("year.csv", text.format("", "3:00")), day="season")
    with pytest.raises(jaxopf.InputError, match="line 5: time goes from 2:00 to 4:00"):
        periods_of(write("year.csv", text.format("winter", "4:00")), day="season")


_ONE = {"count": 1, "pg_mw": [0, 1]}
_STORE = {"bus": 3, "energy_mwh": 10}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"periods": {"day": [1, 2, 1.0]}}, "'1' ends in period 1 and comes again in period 3"),
        ({"periods": {"day": ["Dry.", "dry"]}}, "has 'dry' in period 2, and 'Dry.' before"),
        ({"periods": {"day": ["a", ""]}}, "periods.day has no value in period 2"),
        ({"periods": {"day": "season", "load": [1]}}, "periods.day names the column 'season'"),
        ({"periods": {"day": [1, 2], "load": [1] * 3}}, "periods.day has 2"),
        ({"periods": {"weight": [1, -1]}}, "periods.weight is -1 in period 2"),
        ({"periods": {"weight": [np.inf, 1]}}, "periods.weight is inf in period 1"),
        ({"periods": {"weight": [0, 0]}}, "periods.weight is 0 in every period"),
        ({"periods": {"weight": 2, "probability": [1]}}, "Give it or weight"),
        ({"periods": {"day": [1], "probability": [1]}}, "periods.day needs periods that follow"),
        ({"periods": DAYS, "storage": {1: _STORE | {"charge_mw": 1}}}, "storage.1: give power_mw"),
        (
            {"periods": DAYS, "storage": {1: _STORE | {"power_mw": 0.1, "standing_loss": 0.1}}},
            "storage.1.final cannot be reached.* 3.5 hours of the day 'dry', less its",
        ),
        ({"place": {"generator": [_ONE, {"count": 1}]}}, "place.generator.2.pg_mw: field required"),
        ({"place": {"generator": [_ONE, _ONE | {"cuont": 1}]}}, "key 'place.generator.2.cuont'"),
        ({"place": {"generator": [_ONE, _ONE | {"buses": [9]}]}}, r"place.generator.2.buses.* 9"),
        ({"place": {"generator": [_ONE, _ONE | {"follows": 1}]}}, "generator.2.follows needs per"),
        ({"place": {"generator": {2: _ONE}}}, "place.generator has no group 1"),
        ({"place": {"series": [{"count": 1, "compensation": [0, 0.6]}] * 2}}, "adds up to 1.2"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(keys, message):
    with pytest.raises(jaxopf.InputError, match=message):
        jaxopf.load(FOUR_BUS, **keys)


def test_a_weight_that_changes_where_storage_carries_energy_gets_a_note():
    keys = {"periods": {"weight": [90, 90, 183]}, "storage": {1: _STORE | {"power_mw": 1}}}
    with pytest.warns(jaxopf.UnmodelledWarning, match=r"from period 2 to 3.*periods.day"):
        jaxopf.load(FOUR_BUS, **keys)


def test_a_study_above_changes_adds_or_replaces_groups(write):
    def sizes(case="feeder33-charging", **generator):
        problem = jaxopf.load(case, place=generator)
        own = [k for k, name in enumerate(problem.names) if name.startswith("dg_p")]
        return (10 * problem.upper[own]).round(9).tolist()

    assert sizes(generator={2: {"pg_kw": [-200, -100]}}) == [2.4, 2.4, -0.1]
    assert sizes(generator={3: _ONE}) == [2.4, 2.4, -0.4, 1]
    assert sizes(generator={1: {"count": 0}}) == [-0.4]
    assert sizes("feeder33-sun", generator={2: _ONE}) == [2.4, 2.4, 2.4, 1]
    assert sizes(generator=[{"count": 1, "pg_kw": np.array([0, 500])}]) == [0.5]
    assert sizes(generator=[]) == []
    with pytest.raises(jaxopf.InputError, match=r"as in place.generator.1.count"):
        sizes(generator={"count": 1})

    write("day.csv", "sun,cars\n0,1\n1,0.5\n")
    group = '[[place.generator]]\ncount = 1\npg_kw = {}\nfollows = "{}"\n'
    text = 'case = "feeder33"\nperiods.table = "day.csv"\n' + group.format([0, 900], "sun")
    study = jaxopf.load(write("own.toml", text + group.format([-50, -50], "cars")))._study
    assert [keys.follows for keys in study.spec.place.generator] == [(0, 1), (1, 0.5)]


@unoptimized
def test_printed_controls_of_groups(problem, stored):
    def checked(**changes):
        controls = {key: own for key, own in (stored.controls | changes).items() if own is not None}
        return jaxopf.check(problem, {"controls": controls})

    factor = float(stored.devices.power_factor[1])
    assert checked(dg_mvar=None, dg_pf=[factor]).objective == pytest.approx(stored.objective)
    assert list(checked(dg_bus=[4, 4, 4]).devices.bus) == [4] * 5
    with pytest.raises(jaxopf.InputError, match=r"place.generator.2 are fixed, at 4"):
        checked(dg_bus=[4, 3, 4])
