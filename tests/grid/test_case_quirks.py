"""Cases that are odd but ordinary. Values are MATPOWER 8.1's."""

import re

import numpy as np
import pytest

import jaxopf
from tests import oracle
from tests.references import DATA, THREE_BUS

pytestmark = pytest.mark.filterwarnings("ignore::jaxopf.UnmodelledWarning")

FOUR_BUS = (DATA / "four_bus.m").read_text()
LOSS_MW = 3.322603


@pytest.fixture
def changed(write):
    return lambda statements: write("changed.m", f"{FOUR_BUS}{statements}\n")


@pytest.mark.parametrize(
    ("change", "refusal"),
    [
        ("mpc.gencost(3, :) = [2 0 0 3 0.01 10 0];", "gencost has 3 rows for 2 generators"),
        ("mpc.gencost(2, :) = [];", "gencost has 1 rows for 2 generators"),
        ("mpc.gencost(1, 1) = 3;", "gencost row 1: the model must be"),
        ("mpc.gencost = [1 0 0 2 9 1 9 2; 1 0 0 2 0 0 9 9];", "gencost row 1: .* must rise"),
        ("mpc.gen(1, 9) = 0;", "line 11: gen row 1: Pmin is above Pmax"),
        ("mpc.gen(2, 9) = NaN;", "gen row 2: Pmax is NaN"),
        ("mpc.gen(2, 4:5) = [-30 50];", "gen row 2: Qmin is above Qmax"),
        ("mpc.gen(2, 4) = NaN;", "gen row 2: Qmax is NaN"),
        ("mpc.bus(3, 12:13) = [0.94 1.08];", "bus row 3: Vmin is above Vmax"),
        ("mpc.branch(2, 12:13) = [360 -360];", "branch row 2: angmin is above angmax"),
        ("mpc.branch(2, 6) = -1;", "branch row 2: a rating is negative"),
    ],
)
def test_a_flow_ignores_what_only_an_optimum_needs(change, refusal, changed):
    flow = jaxopf.power_flow(changed(change))
    assert flow.to_dict()["loss_mw"] == pytest.approx(LOSS_MW, abs=1e-6)
    assert np.isfinite(flow.gen.qg_mvar).all()
    with pytest.raises(jaxopf.InputError, match=refusal):
        jaxopf.load(changed(change))


def test_an_optimum_ignores_what_only_a_flow_needs(changed):
    expected = jaxopf.solve(changed(""), generations=0).objective
    path = changed("mpc.gen(2, [2 6]) = [NaN 0];")
    assert jaxopf.solve(path, generations=0).objective == expected
    with pytest.raises(jaxopf.InputError, match="gen row 2: Pg is NaN"):
        jaxopf.power_flow(path)


def test_a_study_may_mend_or_do_without_faulty_data(changed):
    assert jaxopf.load(changed("mpc.gen(2, 9) = 0;"), generator={2: {"pg_mw": [5, 50]}}).upper[0]
    with pytest.warns(jaxopf.UnmodelledWarning, match="costs are left out.*1 rows"):
        jaxopf.load(changed("mpc.gencost(2, :) = [];"), objective="loss")


def test_a_repeated_cost_point(changed):
    path = changed("mpc.gencost = [1 0 0 3 10 150 10 150 160 2700; 1 0 0 3 5 60 50 650 110 1700];")
    assert jaxopf.power_flow(path).to_dict()["loss_mw"] == pytest.approx(LOSS_MW, abs=1e-6)
    # runopf stops at a relative tolerance of 1e-6.
    assert jaxopf.solve(path, generations=0).objective == pytest.approx(2296.494, rel=1e-6)


@pytest.mark.parametrize("pair", ["1.06 0.93", "0.93 1.06"])
def test_a_tap_range_in_the_angle_columns(pair, changed):
    path = changed(f"mpc.branch(4, 12:13) = [{pair}];")
    flow = jaxopf.power_flow(path).to_dict()
    assert flow["loss_mw"] == pytest.approx(LOSS_MW, abs=1e-6)
    assert "branch rows 4" in flow["notes"][0] and "no angle limit" in flow["notes"][0]
    plain = jaxopf.solve(changed(""), generations=0).objective
    path = changed(f"mpc.branch(4, 12:13) = [{pair}];")
    assert jaxopf.solve(path, generations=0).objective == plain
    for taps, expected in (
        ({"branches": "all"}, [0.93, 1.06]),
        ({"branches": [4], "ratio": [0.9, 1.1]}, [0.9, 1.1]),
        ({"branches": [3]}, [0.9, 1.1]),
    ):
        problem = jaxopf.load(path, taps=taps)
        assert [problem.lower[-1], problem.upper[-1]] == expected


def test_what_a_shunt_consumes_is_no_loss(changed):
    path = changed("mpc.bus(3, 5) = 20;")
    result = jaxopf.check(path, [0.6, 1.03, 1.02])
    assert result.metrics["loss"] == pytest.approx(4.39996, abs=1e-5)
    assert result.metrics["loss"] == pytest.approx(result.branch.loss_mw.sum())


@pytest.mark.parametrize(
    ("change", "options", "note"),
    [
        ("mpc.bus(2, [2 9]) = [3 -2];", {}, "type 3 bus 2 is free"),
        ("mpc.branch(4, 9) = 0;", {"taps": {"branches": "all"}}, "no tap is a control"),
        ("mpc.gencost(:, 5:7) = [0 14 0.02; 0 12 0.035];", {}, "look reversed"),
        ("mpc.gencost(:, 5:7) = [500 14 0.02; 400 12 0.035];", {}, "look reversed"),
        ("", {"taps": {"ratio": [0.95, 1.05]}}, "no tap is a control"),
        ("", {"compensators": {"range_mvar": [0, 5]}}, "no bus has one"),
        ("", {"emergency_rating": "b"}, "no outage is secured"),
    ],
)
def test_a_surprise_gets_a_warning_and_a_note(change, options, note, changed):
    with pytest.warns(jaxopf.UnmodelledWarning, match=note):
        problem = jaxopf.load(changed(change), **options)
    result = jaxopf.solve(problem, generations=0)
    (found,) = result.to_dict()["notes"]
    assert re.search(note, found) and note in result._repr_html_()


def test_reactive_costs_on_a_shared_bus_get_a_note():
    case = oracle.read_plain_case(THREE_BUS)
    case["gen"] = case["gen"][[0, 1, 2, 2]]
    case["gencost"] = case["gencost"][[0, 1, 2, 2] * 2]
    with pytest.warns(jaxopf.UnmodelledWarning, match="bus 3 share Q in proportion"):
        jaxopf.load(case)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["ieee30", "ieee57", "paper-11", DATA / "four_bus.m"])
def test_a_plain_case_gets_no_note(name):
    assert jaxopf.load(name)._study.notes == ()
