"""Refinement over periods: against IPOPT's optima, finite differences and every choice of signs."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import jaxopf
from jaxopf.engine.problem import study_of
from jaxopf.engine.refinement import barrier, refining
from jaxopf.engine.settings import choose_settings
from jaxopf.optimum.attempts import Attempt
from jaxopf.runtime.hardware import Hardware, select
from jaxopf.study.solved.sources import stored_mwh
from tests.references import WIDE
from tests.schedules import LOSSY, SCHEDULES, TYPICAL_DAYS

UNOPTIMIZED = Hardware(select("cpu").devices[:1], unoptimized_code=True)
BATTERY = {"bus": 3, "power_mw": 20, "energy_mwh": 25, **LOSSY}


def three_buses(battery, price=1.2, ramp=1, **periods):
    """Of one shape. The second unit's own linear cost is 1.2."""
    keys = SCHEDULES["3"].keys
    for unit in keys["generator"].values():
        unit["ramp_mw_per_hour"] *= ramp
    keys["generator"][2]["price"] = price
    keys["periods"] |= periods
    return study_of(jaxopf.load(SCHEDULES["3"].case, **keys | {"storage": {1: battery}}))


def optimum(study, hardware=UNOPTIMIZED, region=None):
    attempt = Attempt(study.model, region or study.model, None, None).from_middle()
    return refining.run_once([attempt], choose_settings(study), hardware)[0]


def cost(study, found):
    assert found.status == "optimal" and found.verdict.feasible
    return found.verdict.objective(study.model)


def test_ramps_give_the_reference_optimum():
    study = three_buses(BATTERY | {"power_mw": 0})
    assert cost(study, optimum(study)) == pytest.approx(SCHEDULES["3"].cost, rel=1e-7)


@pytest.mark.extras
def test_so_they_do_in_the_form_of_a_gpu():
    study = study_of(SCHEDULES["5"].problem())
    found = optimum(study, Hardware(WIDE.devices, WIDE.memory_bytes, unoptimized_code=True))
    assert cost(study, found) == pytest.approx(SCHEDULES["5"].cost, rel=1e-7)
    assert found.iterations <= 30  # with a wrong reduction, convergence is only linear


@pytest.mark.parametrize("period", range(5))
def test_a_periods_prices_are_the_slopes_in_its_load(period):
    load, step = np.array(SCHEDULES["3"].load), 1e-4 * (np.arange(5) == period)
    studies = [
        three_buses(BATTERY, ramp=0.1, hours=[1, 0.5, 2, 1, 1], load=(load + k * step).tolist())
        for k in (-1, 0, 1)
    ]
    low, here, high = found = [optimum(study) for study in studies]
    costs, model = list(map(cost, studies, found)), studies[1].model
    ramps = np.abs(here.verdict.quantities["ramp"]) > model.bands["ramp"].upper - 1e-6
    assert ramps[:2].any() and here.iterations <= 30
    paid = (here.price * model.load.conj()).re[:, period].sum() / load[period]
    assert paid == pytest.approx((costs[2] - costs[0]) / 2e-4, rel=1e-3)
    assert low.price.re.shape == high.price.re.shape == (3, 5)


@pytest.mark.parametrize("initial", [0.5, 1])
def test_a_negative_price_wastes_no_energy_and_finds_the_best_signs(initial):
    keys = {"price": [-300.0] * 3 + [1.2] * 2, "load": [0.3] * 5}
    study = three_buses(BATTERY | {"bus": 2, "initial": initial}, **keys)
    model, found = study.model, optimum(study)
    attempt = Attempt(model, model, None, None).from_middle()
    (relaxed,) = barrier.minimise([attempt], UNOPTIMIZED, lambda _: None)
    assert stored_mwh(study, relaxed.x).max() > 25.1
    assert stored_mwh(study, found.verdict.x).max() < 25 + 1e-4

    def held(signs):
        box, place = np.array(model.controls[:2]), model.periods.place[model.periods.storage.power]
        box[signs, place[0]] = 0
        region = model.controls._replace(lower=box[0], upper=box[1])
        return optimum(study, region=replace(model, controls=region))

    best = min(held(signs).verdict.rank(model) for signs in product((0, 1), repeat=5))
    assert (0, cost(study, found)) == pytest.approx(best, rel=1e-7)


@pytest.mark.extras
def test_typical_days_give_the_reference_optimum():
    study = study_of(TYPICAL_DAYS.problem())
    found = optimum(study)
    assert cost(study, found) == pytest.approx(TYPICAL_DAYS.cost, rel=1e-8)
    assert found.iterations <= 30


def test_a_day_is_untouched_by_the_other_days_and_their_weights():
    battery = BATTERY | {"standing_loss": 0.05, "charge_mw": 12}
    found = []
    for load, weight in (([1, 0.9], [1, 1]), ([0.5, 0.6], [40, 40])):
        periods = {
            "day": list("aabbb"),
            "load": [*load, 0.8, 0.95, 1],
            "weight": [*weight, 2, 2, 2],
        }
        study = three_buses(battery, ramp=0.2, **periods)
        found.append(optimum(study))
        assert cost(study, found[-1]) > 0 and found[-1].iterations <= 30
    one, other = (own.verdict for own in found)
    assert np.abs(one.pg[:, 1] - one.pg[:, 2]).max() < np.abs(other.pg[:, 1] - other.pg[:, 2]).max()
    np.testing.assert_allclose(one.rates["cost"][2:], other.rates["cost"][2:], rtol=1e-5)


def test_a_chain_too_wide_for_memory_is_refused_or_left_to_adam(monkeypatch):
    study = three_buses(BATTERY)
    monkeypatch.setattr("jaxopf.engine.settings.MAX_DENSE_VALUES", 100)
    assert choose_settings(study).refiner == "adam"
    with pytest.raises(jaxopf.InputError, match="so many ramps"):
        choose_settings(study, refine="interior-point")
