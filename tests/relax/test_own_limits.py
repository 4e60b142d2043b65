"""The refiner, the verdict and the bound take a study's own limits, and not a search's box.

The grids have one shape, and so share their compiled programs.
"""

import copy

import numpy as np
import pytest

import jaxopf
from jaxopf.runtime.hardware import Hardware, Lane
from jaxopf.study import confine
from tests import oracle
from tests.references import FOUR_BUS
from tests.relax.odd_grids import odd_grid

pytestmark = pytest.mark.filterwarnings("ignore::jaxopf.UnmodelledWarning")
VMAX, VMIN, PMAX, PMIN = 11, 12, 8, 9


def cost_by_pypower(case, solved):
    assert oracle.worst_excess(solved) <= 1e-6
    return sum(map(np.polyval, case["gencost"][:, 4:], solved["gen"][:, 1]))


def replayed(case, result):
    case = copy.deepcopy(case)
    case["gen"][:, 1], case["gen"][:, 5] = result.controls["pg_mw"], result.controls["vg_pu"]
    case["gen"][:, 3:5] = case["gen"][:, 3:5].clip(-1e5, 1e5)  # PYPOWER divides by the range
    case["bus"][:, 7], case["bus"][:, 8] = result.bus.vm_pu, result.bus.va_deg
    return oracle.power_flow(case)


def test_no_bound_lies_above_a_point_that_pypower_finds_feasible():
    gaps = []
    for seed in range(30):
        case, state = odd_grid(seed)
        costs, result = [cost_by_pypower(case, state)], jaxopf.solve(case, generations=0)
        setpoints = {"pg_mw": state["gen"][:, 1], "vg_pu": state["gen"][:, 5]}
        assert jaxopf.check(case, setpoints).feasible and result.status == "optimal", seed
        costs.append(cost_by_pypower(case, replayed(case, result)))
        bound = max(jaxopf.bound(case, relaxation=name).lower_bound for name in ("soc", "sdp"))
        assert bound <= min(costs), seed
        gaps.append((min(costs) - bound) / abs(bound))
    assert np.median(gaps) < 1e-3


def unlimited_unit(slack_mw=400.0, most_mw=np.inf, load="unit"):
    """A cheap unit with no upper limit, and 300 MW of load that is no Pd."""
    case = oracle.read_plain_case(FOUR_BUS)
    case["bus"][:, 2:4], case["bus"][3, 1], case["branch"][:, 5] = 0, 2, 9900
    case["branch"][:, 2:4] = [[0.002, 0.02], [0.004, 0.03], [0.003, 0.02], [0.001, 0.02]]
    case["gen"] = gen = case["gen"][[0, 1, 1, 1]]
    gen[3, 0], gen[:, 3:5] = 4, [[900, -600], [500, -300], [0, 0], [0, 0]]
    gen[:, [PMIN, PMAX]] = [[10, slack_mw], [5, most_mw], [0, 0], [-300, -300]]
    if load == "shunt":
        gen[3, [PMIN, PMAX]], case["bus"][3, 4] = 0, 300
    costs = [[0.02, 14, 30], [0.001, 5, 20], [0, 0, 0], [0, 0, 0]]
    case["gencost"] = np.c_[np.tile([2, 0, 0, 3], (4, 1)), costs]
    return case


def as_pypower_takes_it(case):
    """It reads a unit that only draws as a load of constant power factor."""
    case = copy.deepcopy(case)
    case["bus"][3, 1:3] = 1, -case["gen"][3, PMAX]
    case["gen"][1, PMAX] = min(case["gen"][1, PMAX], 5000)
    return case | {"gen": case["gen"][:2], "gencost": case["gencost"][:2]}


@pytest.mark.parametrize(
    "changes",
    [{}, {"slack_mw": 160}, {"load": "shunt", "slack_mw": 100}, {"load": "shunt", "most_mw": 1e10}],
    ids=str,
)
def test_a_unit_with_no_limit_has_none(changes):
    case = unlimited_unit(**changes)
    optimum, problem = oracle.optimum(as_pypower_takes_it(case))["f"], jaxopf.load(case)
    assert "load" in changes or optimum == pytest.approx(1735.65, abs=0.005)
    assert np.abs([problem.lower, problem.upper]).max() < 10
    result = jaxopf.solve(problem, generations=0, bound=True)
    assert result.status == "optimal" and result.objective == pytest.approx(optimum, rel=1e-6)
    assert optimum * (1 - 1e-4) < result.bound.lower_bound <= optimum
    assert "P of generator 2 (bus 2)" not in [limit["name"] for limit in result.binding]
    assert jaxopf.check(problem, result).feasible


def test_a_refiner_that_ends_at_the_box_claims_no_optimum():
    case = unlimited_unit()
    case["gen"][2, PMIN], case["gencost"][1:3, 4:6] = -np.inf, [[0, 5], [0, 6]]
    assert jaxopf.solve(case, generations=0).status == "feasible"
    with pytest.raises(jaxopf.InputError, match="generator 2, 3 can trade power"):
        jaxopf.bound(case)


def test_voltages_are_not_cut_to_the_box():
    case = unlimited_unit()
    case["bus"][:, [VMIN, VMAX]] = 0.9, 2.4
    optimum, problem = oracle.optimum(as_pypower_takes_it(case))["f"], jaxopf.load(case)
    result = jaxopf.solve(problem, generations=0, bound=True)
    assert problem.upper[3:].max() == 2 and max(result.controls["vg_pu"]) > 2
    assert result.bound.lower_bound <= optimum == pytest.approx(result.objective, rel=1e-6)
    case["bus"][1, VMAX] = np.inf
    with pytest.raises(jaxopf.InputError, match=r"Vmax is infinite.*--gen-vm"):
        jaxopf.bound(case)


def test_a_box_widens_only_up_to_a_zone_or_a_printed_digit():
    zone = {2: {"zones_mw": [[250, 280]]}}
    study = jaxopf.load(unlimited_unit(load="shunt"), generator=zone)._study
    whole, x = study.model, study.model.controls.upper.copy()
    below = confine.within_pieces(study, np.array([0, x[0], 0, 0]))
    assert x[0] < 2.5 == confine.with_wider_box(below, whole, x).controls.upper[0]
    x[0] = 2.9
    above = confine.within_pieces(study, np.array([0, x[0], 0, 0]))
    low, high = (side[0] for side in confine.with_wider_box(above, whole, x).controls[:2])
    assert low == 2.8 and high > 2.9
    reach = np.full(len(x), 1e-3)
    near = confine.within_radius(above, x, reach)
    assert near.controls.upper[0] == pytest.approx(2.901)
    assert confine.with_wider_box(near, whole, near.controls.upper) is None
    assert confine.within_radius(below, x, reach) is None


def test_it_covers_controls_just_past_their_ranges():
    """Each is held, and the loss falls one way or the other."""
    case = oracle.read_plain_case(FOUR_BUS)
    case["bus"][:2, [VMIN, VMAX]], case["gen"][1, [PMIN, PMAX]] = 1.04, 60
    problem = jaxopf.load(
        case,
        objective="loss",
        taps={"branches": [4], "ratio": [0.98, 0.98]},
        compensators={"buses": [3], "range_mvar": [5, 5]},
    )
    least = jaxopf.bound(problem)
    for sign in (-1, 1):
        for step in sign * 9e-7 * np.vstack([np.eye(5), [1, 1, 1, 1, 1], [1, 1, 1, -1, 1]]):
            moved = copy.deepcopy(case)
            power, *voltages, tap, shunt = problem.lower + step
            moved["gen"][1, 1], moved["gen"][:, 5] = 100 * power, voltages
            moved["branch"][3, 8], moved["bus"][2, 5] = tap, 100 * shunt
            loss = oracle.power_flow(moved)["branch"][:, [13, 15]].sum()
            assert loss * 0.99 < least.lower_bound <= loss


def test_it_covers_a_feeder_whose_voltage_is_just_too_high():
    case = oracle.read_plain_case(FOUR_BUS)
    case |= {"gen": case["gen"][:1], "gencost": case["gencost"][:1], "branch": case["branch"][:3]}
    case["bus"][0, [VMIN, VMAX]], case["bus"][1, 1], case["bus"][1:, VMIN] = 1.05, 1, 0.8
    case["gen"][0, 5] = 1.05 + 9e-7
    solved = oracle.power_flow(case)
    loss = solved["branch"][:, [13, 15]].sum()
    assert oracle.worst_excess(solved) < 1e-6
    assert loss * (1 - 1e-5) < jaxopf.bound(jaxopf.load(case, objective="loss")).lower_bound <= loss


def test_it_computes_on_the_chosen_device(monkeypatch):
    calls, elsewhere = [], object()

    def call(lane, function, units, power):
        calls.append(lane.device)
        return 0 * power, 0 * power

    monkeypatch.setattr(Lane, "call", call)
    jaxopf.bound(jaxopf.load("windsolar30", device=Hardware((elsewhere,))), relaxation="soc")
    assert calls == [elsewhere, elsewhere]


def test_a_default_range_that_leaves_out_the_cases_own_tap_gets_a_note():
    case = oracle.read_plain_case(FOUR_BUS)
    case["branch"][3, 8] = 0.85
    for taps, count in (({}, 1), ({"ratio": [0.9, 1.1]}, 0)):
        notes = jaxopf.load(case, taps={"branches": [1, 4]} | taps)._study.notes
        assert sum("branch 4 lies outside the default" in note for note in notes) == count
