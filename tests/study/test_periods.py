"""A study over time: what it refuses, how it is repaired, and how it is scored."""

import numpy as np
import pytest

import jaxopf
from jaxopf.engine.problem import Problem, study_of
from jaxopf.errors import InputError
from tests.compiling import unoptimized
from tests.references import WIDE

HOURS, LOAD, SUN = [1, 0.5, 2, 1], [0.7, 1, 0.8, 0.9], [0, 0.5, 1, 0.2]
BATTERY = {"bus": 5, "power_mw": 15, "energy_mwh": 30}
LOSSY = {"charge_efficiency": 0.95, "discharge_efficiency": 0.9}
THREE = {"periods": {"load": [0.7, 1, 0.8]}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (THREE | {"generator": {2: {"available": [1, 1]}}}, "generator.2.available has 2"),
        ({"periods": {"load": []}}, "periods.load is empty"),
        ({"periods": {"hours": [1, 0, 1]}}, "periods.hours is 0 in period 2"),
        ({"generator": {2: {"available": [1, 30]}}}, "available is 30 in period 2"),
        ({"periods": {"load": [1.0] * 20_001}}, "20,000"),
        ({"periods": {"hours": 2}}, "no profile says how many"),
        ({"storage": {1: BATTERY}}, "storage.1 needs periods"),
        ({"generator": {2: {"ramp_mw_per_hour": 5}}}, "ramp_mw_per_hour needs periods"),
        (THREE | {"secure": [1]}, "secure cannot be combined with periods"),
        (THREE | {"generator": {2: {"initial_mw": 30}}}, "needs a ramp_mw_per_hour"),
        (
            THREE | {"generator": {2: {"ramp_mw_per_hour": 5, "initial_mw": 0}}},
            "generator.2.initial_mw is out of reach",
        ),
        (
            THREE | {"generator": {2: {"ramp_mw_per_hour": 5, "available": [1, 0, 1]}}},
            "generator.2.ramp_mw_per_hour is too slow",
        ),
        (
            THREE | {"storage": {1: BATTERY | {"power_mw": 2, "final": 1}}},
            r"storage.1.final cannot be reached.* to 0\.7,",
        ),
        (THREE | {"storage": {1: BATTERY | {"range": [0.6, 1]}}}, "initial is 0.5, outside"),
        (THREE | {"storage": {1: BATTERY | {"bus": 99}}}, "storage.1.bus: the grid has no bus 99"),
        ({"periods": {"probability": [0.5, 0.2]}}, "adds up to 0.7"),
        ({"periods": {"probability": [0.5, 0.5]}, "storage": {1: BATTERY}}, "makes them scenarios"),
        (
            THREE
            | {
                "generator": {
                    1: {"price": 3, "fuels": [{"up_to_mw": p, "cost": [1, 0]} for p in (99, 200)]}
                }
            },
            "price replaces one linear coefficient",
        ),
    ],
)
def test_what_no_schedule_can_meet_is_refused_by_name(keys, message):
    with pytest.raises(InputError, match=message):
        jaxopf.load("ieee30", **keys)


def test_a_price_that_the_objective_ignores_gets_a_note():
    with pytest.warns(jaxopf.UnmodelledWarning, match="price of generator 1 does not shape"):
        jaxopf.load("feeder33", **THREE, generator={1: {"price": [10, 30, 20]}})


def random_day(seed):
    """Of one shape, so that the repair compiles once."""
    draws = np.random.default_rng(seed)
    hours, low = draws.uniform(0.25, 2, 8), draws.uniform(0, 0.3)
    battery = BATTERY | LOSSY | {"range": [low, 0.9], "final": draws.uniform(0.3, 0.9)}
    generator = {
        2: {"ramp_mw_per_hour": draws.uniform(3, 20), "initial_mw": 40, "zones_mw": [[45, 52]]},
        3: {"ramp_mw_per_hour": 4.0, "available": draws.uniform(0.35, 1, 8).tolist()},
    }
    placed = {"count": 2, "power_mw": [0, 4], "hours": 2, "final": 0.7, **LOSSY}
    keys = {"periods": {"hours": hours.tolist()}, "generator": generator, "storage": {1: battery}}
    return jaxopf.load("ieee30", **keys, place={"storage": placed}), hours, generator, battery


def stored_shares(power_mw, capacity_mwh, hours):
    gain = np.where(power_mw < 0, -0.95 * power_mw, -power_mw / 0.9)
    return 0.5 + np.cumsum(gain * hours, 1) / capacity_mwh


@pytest.mark.parametrize("seed", range(8))
def test_repair_keeps_ramps_zones_and_energy_within_their_limits(seed):
    problem, hours, generator, battery = random_day(seed)
    low, high = problem.lower, problem.upper
    x = np.asarray(problem.repair(np.random.default_rng(seed).uniform(low, high, (50, len(low)))))
    assert ((low - 1e-12 <= x) & (x <= high + 1e-12)).all()
    np.testing.assert_allclose(problem.repair(x), x, atol=1e-12)

    def mw(name):
        return 100 * x[:, [k for k, own in enumerate(problem.names) if own.startswith(name)]]

    second, third = mw("pg_2_"), mw("pg_5_")
    assert (
        np.abs(np.diff(second, prepend=40)) <= generator[2]["ramp_mw_per_hour"] * hours + 1e-9
    ).all()
    assert not ((second > 45 + 1e-9) & (second < 52 - 1e-9)).any()
    assert (np.abs(np.diff(third)) <= 4 * hours[1:] + 1e-9).all()
    assert (third <= 50 * np.array(generator[3]["available"]) + 1e-9).all()
    for shares, (floor, top), final in (
        (stored_shares(mw("storage_1_"), 30, hours), battery["range"], battery["final"]),
        (stored_shares(mw("placed_storage_2_"), 2 * mw("storage_size_2_"), hours), (0, 1), 0.7),
    ):
        assert shares.min() >= floor - 1e-9 and shares.max() <= top + 1e-9
        assert shares[:, -1].min() >= final - 1e-9
    assert (np.abs(mw("placed_storage_2_")) <= mw("storage_size_2_") + 1e-9).all()


@pytest.fixture(scope="module")
def day():
    return jaxopf.load(
        "feeder33",
        objective="cost + 100*loss + investment + stability",
        periods={"load": LOAD, "hours": HOURS},
        generator={1: {"ramp_mw_per_hour": 1, "price": [20, -10, 30, 20]}},
        storage={1: {"bus": 18, "power_mw": 0.3, "energy_mwh": 0.6, **LOSSY}},
        place={
            "generator": {"count": 2, "pg_mw": [0, 1], "follows": SUN, "investment": [7, 0]},
            "compensator": {"buses": [30], "range_mvar": [-1, 1], "follows": "free"},
        },
    )


@pytest.mark.parametrize("device", ["cpu", pytest.param(WIDE, marks=unoptimized, id="wide")])
def test_the_batch_agrees_with_the_verdict(day, device):
    x = np.random.default_rng(0).uniform(day.lower, day.upper, (20, len(day.lower)))
    x = np.array(day.repair(x))
    x[1, day.names.index("storage_1_pu_t3")] = 0.03  # which empties it
    scores = Problem(study_of(day), device).evaluate(x)
    for k in range(3):
        checked = jaxopf.check(day, x[k])
        worst = max((limit["excess_pu"] for limit in checked.to_dict()["violations"]), default=0)
        assert scores.objective[k] == pytest.approx(checked.objective, abs=1e-4)
        assert scores.violation[k] == pytest.approx(worst, abs=1e-6)
        for name, values in scores.metrics.items():
            assert values[k] == pytest.approx(checked.metrics[name], abs=1e-4)


def test_periods_that_nothing_joins_add_up_as_instants_do():
    keys = {"objective": "cost + 100*l_index"}
    whole = jaxopf.load("ieee30", periods={"load": LOAD, "hours": HOURS}, **keys)
    x = np.random.default_rng(0).uniform(whole.lower, whole.upper)
    each = [
        jaxopf.check(jaxopf.load("ieee30", loads={"scale": scale}), x[own]).metrics
        for scale, own in zip(LOAD, study_of(whole).structure.place.T, strict=True)
    ]
    metrics = jaxopf.check(whole, x).metrics
    for name in ("cost", "loss", "emission", "voltage_deviation"):
        assert metrics[name] == pytest.approx(np.dot(HOURS, [own[name] for own in each]))
    assert metrics["l_index"] == pytest.approx(max(own["l_index"] for own in each))


@unoptimized
def test_a_search_improves_and_ends_feasible(day):
    result = jaxopf.solve(day, refine=False, population=20, generations=60)
    history = result.to_dict()["history"]["fitness"][0]
    assert result.feasible and history[-1] < history[0] - 1
