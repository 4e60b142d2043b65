"""Q limits held in the flow: the law by PYPOWER, and the repair that it makes of a candidate."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import jaxopf
from jaxopf.algebra.paired import unpacked
from jaxopf.flow import q_limits, tiles
from jaxopf.flow.equations import injection
from jaxopf.flow.serial import chord as serial_chord
from jaxopf.model.point import setpoints
from tests import oracle
from tests.compiling import unoptimized, unoptimized_jit
from tests.references import AWKWARD, WIDE

#: Qmax and Qmin of generator rows. Bus 900 has rows 0 and 3, and the slack's bus 3 rows 1 and 4.
LIMITS = {
    "as given": {},
    "equal": {5: (4, 4), 0: (5, 5), 3: (0, 0)},
    "infinite": {0: (np.inf, -np.inf), 5: (np.inf, 0), 1: (10, -np.inf)},
    "tight at the slack": {1: (5, 0), 4: (5, 0), 0: (90, -90), 5: (60, -60)},
}


def awkward(limits="as given"):
    case = oracle.read_plain_case(AWKWARD)
    case["bus"][6, 1] = 2  # so that a plain flow, too, holds its voltage
    for row, pair in LIMITS[limits].items():
        case["gen"][row, 3:5] = pair
    return case


def candidates(problem, count=40):
    return np.random.default_rng(1).uniform(
        problem.lower, problem.upper, (count, len(problem.names))
    )


def with_controls(case, x):
    gen = case["gen"].copy()
    gen[[0, 3, 4, 5], 1] = x[:4] * case["baseMVA"]
    gen[[0, 3, 1, 4, 5], 5] = x[[4, 4, 5, 5, 6]]
    return case | {"gen": gen}


@pytest.mark.parametrize("device", ["cpu", WIDE], ids=["cpu", "wide"])
@pytest.mark.parametrize("limits", LIMITS)
def test_a_repaired_candidate_obeys_the_law_and_is_scored_as_a_plain_one(limits, device):
    case = awkward(limits)
    problem = jaxopf.load(case, hold_q_limits=True, device=device)
    x = candidates(problem)
    scores, reached, limited = problem.evaluate(x), np.asarray(problem.repair(x)), set()
    assert scores.converged.all()
    for given, found in zip(x[:12], reached, strict=False):
        wanted = with_controls(case, given)["gen"][:, 5]
        error, buses = oracle.held_law_error(with_controls(case, found), wanted)
        assert error < 1e-6
        limited.update(buses)
    assert (3 if limits == "tight at the slack" else 25) in limited
    plain = jaxopf.load(case).evaluate(reached)
    np.testing.assert_allclose(scores.objective, plain.objective, rtol=1e-7)
    np.testing.assert_allclose(scores.violation, plain.violation, atol=1e-6)
    np.testing.assert_allclose(problem.repair(reached), reached, atol=1e-7)


def test_a_candidate_with_no_number_or_no_solution_is_not_scored():
    case = awkward()
    problem = jaxopf.load(case, hold_q_limits=True)
    x = candidates(problem)
    x[0, 4], x[1, 5] = np.nan, np.inf
    assert problem.evaluate(x).converged.tolist() == [False] * 2 + [True] * 38
    case["gen"][:, 3:5] = -30, -40  # every unit must absorb Q, and nothing gives any
    case["bus"][:, 5], case["branch"][:, 4], case["branch"][5, 3] = 0, 0, 0.02
    starved = jaxopf.load(case, hold_q_limits=True)
    assert not starved.evaluate(x).converged.any()
    np.testing.assert_array_equal(starved.repair(x)[2:], x[2:])


def test_candidates_that_stall_are_rescued(monkeypatch):
    problem = jaxopf.load(awkward("equal"), hold_q_limits=True)
    model, x = problem._study.model.for_batches(wide=False), candidates(problem)
    monkeypatch.setattr(serial_chord, "RATE", 1e-9)

    @unoptimized_jit
    def solve(model, x):
        base = model.with_q_limits()
        near = tiles.anchor(base.network, setpoints(base, x[:1].T))
        flow, effort = tiles.solve_near(base.network, setpoints(base, x.T), near)
        return flow.voltage.take(model.wiring.vg_bus).abs2().T ** 0.5, effort[1]

    voltages, rescued = solve(model, x)
    assert rescued == len(x)
    np.testing.assert_allclose(voltages, problem.repair(x)[:, 4:], atol=1e-7)


@pytest.mark.parametrize("loads", [{}, {"loads": {"exponents": [1.5, 2.5]}}])
def test_the_coupling_has_the_slopes_of_the_injections(loads):
    model = jaxopf.load("ieee30", **loads)._study.model
    rng, size = np.random.default_rng(0), model.network.n_buses
    voltage, step = rng.normal(1, 0.1, (size, 2, 1)), rng.normal(size=(size, 2, 1))

    @unoptimized_jit
    def both(model, voltage, step):
        network, centre = model.network, setpoints(model, model.controls.upper[:, None])
        at, change = unpacked(voltage), unpacked(voltage) * unpacked(step[:, ::-1])
        _, exact = jax.jvp(partial(injection, network, centre), (at,), (change,))
        return q_limits._q_changes(network, centre, voltage, step), exact.im

    np.testing.assert_allclose(*both(model, voltage, step), atol=1e-11)


@unoptimized
def test_outages_are_scored_at_the_repaired_point_and_gradients_follow_the_limits():
    held, plain = (
        jaxopf.load(awkward(), secure=[1, 2], hold_q_limits=flag) for flag in (True, False)
    )
    x = candidates(held)
    expected = plain.evaluate(held.repair(x)).fitness
    np.testing.assert_allclose(held.evaluate(x).fitness, expected, rtol=1e-6)
    with_slope = jax.value_and_grad(lambda x: held.evaluate(x).fitness)
    values, slopes = unoptimized_jit(jax.vmap(with_slope))(x[:4])
    np.testing.assert_allclose(values, expected[:4], rtol=1e-6)
    steps = 1e-5 * np.array([np.eye(7), -np.eye(7)])  # one batch, in the program that x took
    up, down = held.evaluate(x[:4, None] + steps[:, None]).fitness
    np.testing.assert_allclose(slopes, (up - down) / 2e-5, atol=1e-3 * np.abs(slopes).max())
    assert (np.abs(slopes[:, 4:]) < 1e-9).any()  # a setpoint that a limit overrides


@pytest.mark.parametrize("limits", LIMITS)
def test_power_flows_hold_them_in_each_outage(limits):
    case, outages = awkward(limits), [0, 1, 2, 5]
    flows = jaxopf.power_flows(case, outage=outages, hold_q_limits=True)
    place = [list(case["bus"][:, 0]).index(bus) for bus in case["gen"][:, 0]]
    assert flows.converged.all()
    for outage, vm_pu in zip(outages, np.asarray(flows.vm_pu), strict=True):
        gen, branch = case["gen"].copy(), case["branch"].copy()
        gen[:, 5] = vm_pu[place]
        branch[outage - 1, 10] *= not outage
        solved = case | {"gen": gen, "branch": branch}
        assert oracle.held_law_error(solved, case["gen"][:, 5])[0] < 1e-6
    by_study = jaxopf.power_flows(jaxopf.load(case, hold_q_limits=True), outage=outages)
    np.testing.assert_allclose(by_study.vm_pu, flows.vm_pu, atol=1e-7)


def test_the_search_alone_is_feasible_on_118_buses(cli, tmp_path):
    search = "solve", "paper-11", "--no-refine", "--seed", 11, "--json"
    plain = cli(*search).json
    assert not plain["feasible"] and "--hold-q-limits" in plain["notes"][-1]
    held = cli(*search, "--hold-q-limits", "--export", tmp_path / "solved.m").json
    assert held["feasible"] and held["study"]["hold_q_limits"] and held["objective"] < 131_000
    assert oracle.worst_excess_of_export(tmp_path / "solved.m") < 1e-6


def test_a_plain_optimizers_answer_and_a_start_hold_the_voltages_reached():
    case = awkward("equal")  # which no setpoints meet by chance
    problem = jaxopf.load(case, hold_q_limits=True)

    def blind(task):
        task(task.rng.uniform(task.lower, task.upper, (task.evaluations, len(task.lower))))

    for options in ({"algorithm": blind, "evaluations": 400}, {"generations": 0}):
        result = jaxopf.solve(problem, refine=False, **options)
        assert result.to_dict()["violation_pu"]["q"] < 1e-6


def test_jobs_that_take_setpoints_as_given_say_so(write):
    problem = jaxopf.load(awkward("equal"), hold_q_limits=True)
    assert "taken as given" in jaxopf.check(problem, problem.upper).to_dict()["notes"][-1]
    study = write("held.toml", f'case = "{AWKWARD}"\nhold_q_limits = true')
    assert "taken as given" in jaxopf.power_flow(study).to_dict()["notes"][-1]
    with pytest.raises(jaxopf.InputError, match="hold_q_limits"):
        jaxopf.load(AWKWARD, hold_q_limits="no")


@unoptimized
def test_a_sweep_holds_them_with_steps_an_outage_and_a_stopped_unit(tmp_path):
    case = awkward("infinite")
    problem = jaxopf.load(case, hold_q_limits=True, taps={"branches": [3], "step": 0.01})
    axes = {"scenarios": pd.DataFrame({"available_25": [1, 0]}), "outages": [0, 1]}
    rows = jaxopf.sweep(problem, tmp_path, **axes, generations=10, refine=False).table
    assert len(rows) == 4 and rows.objective.notna().all()
    assert not rows.reason.str.contains("Q at bus|step").any()
