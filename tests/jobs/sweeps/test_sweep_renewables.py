"""A share of a wind or solar unit gives the study with that share of its rating."""

import jax
import numpy as np
import pytest

import jaxopf
from jaxopf.grid import columns as col
from jaxopf.jobs.sweeps.plan import Scenario
from jaxopf.jobs.sweeps.scenario_study import ScenarioStudies
from tests.references import THREE_BUS

PRICES = {"direct": 1.6, "reserve": 3, "penalty": 1.5}


def study_with(wind, sun, pg_mw=None):
    units = {
        2: {"wind": {"rating_mw": 80 * wind, "scale": 9, **PRICES}, "pg_mw": pg_mw},
        3: {"solar": {"rating_mw": 50 * sun, "mu": 6, "sigma": 0.6, **PRICES}},
    }
    return jaxopf.load(THREE_BUS, generator=units)._study


def row_of(study, shares):
    stopped = np.flatnonzero(np.array(shares) == 0)
    load = study.grid.bus[:, col.PD : col.QD + 1]
    scenario = Scenario(0, {}, load, np.array(shares), 0, study.weights, ("rao3", 50))
    return ScenarioStudies(study.with_stoppable(stopped), stopped).study_or_reason(scenario)


@pytest.mark.parametrize(
    ("wind", "sun", "pg_mw"), [(0.5, 1, None), (0.01, 0.25, None), (0.5, 1, [5, 30])]
)
def test_the_row_has_the_model_of_the_study_with_that_rating(wind, sun, pg_mw):
    row, alone = row_of(study_with(1, 1, pg_mw), [1, wind, sun]), study_with(wind, sun, pg_mw)
    for found, expected in zip(*map(jax.tree.leaves, (row.model, alone.model)), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_a_rating_scales_when_the_slack_is_off_too():
    (wind, _) = row_of(study_with(1, 1), [0, 0.5, 1]).model.active_cost.renewables
    assert wind.source.rating_mw.item() == 40


def test_no_share_and_no_rating_both_stop_the_unit():
    for study in (row_of(study_with(1, 1), [1, 0, 1]), study_with(0, 1)):
        wind, _ = study.model.active_cost.renewables
        assert study.grid.gen_on.tolist() == [True, False, True]
        assert wind.penalty.item() == 0 < wind.source.rating_mw.item()
