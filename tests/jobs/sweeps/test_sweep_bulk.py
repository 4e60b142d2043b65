"""Rows share what their scenarios share, and are still the problems that `solve` gets."""

from dataclasses import replace
from itertools import count

import jax
import numpy as np
import pandas as pd
import pytest

import jaxopf
from jaxopf.grid import columns as col
from jaxopf.jobs.resumable import work
from jaxopf.jobs.sweeps import worker
from jaxopf.jobs.sweeps.plan import Scenario
from jaxopf.jobs.sweeps.scenario_study import ScenarioStudies
from jaxopf.study.definition import Study
from tests import oracle
from tests.references import THREE_BUS


def scenario_studies(study, *scales, outage=0):
    studies, load = ScenarioStudies(study, np.zeros(0, int)), study.grid.bus[:, [col.PD, col.QD]]
    scenarios = (Scenario(0, {}, k * load, None, outage, study.weights, ("", 0)) for k in scales)
    return list(map(studies.study_or_reason, scenarios))


@pytest.mark.parametrize("outage", [0, 2])
def test_load_levels_share_all_of_the_model_but_the_load(outage):
    low, high = scenario_studies(jaxopf.load("ieee30")._study, 0.9, 1.1, outage=outage)
    pairs = zip(jax.tree.leaves(low.model), jax.tree.leaves(high.model), strict=True)
    own = [id(first) for first, second in pairs if first is not second]
    assert own == [id(low.model.load.re), id(low.model.load.im)]


@pytest.mark.parametrize("unlimited", [[], [col.PMAX], [col.QMAX], [col.PMAX, col.QMIN]])
def test_a_load_level_is_the_model_of_the_edited_case(unlimited):
    case = oracle.read_plain_case(THREE_BUS)
    case["gen"][2, col.GEN_BUS] = 2
    case["gen"][1, unlimited] *= np.inf
    study = jaxopf.load(case)._study
    (found,) = scenario_studies(study, 1.3)
    bus = study.case.bus.copy()
    bus[:, [col.PD, col.QD]] *= 1.3
    edited = Study.build("edited", replace(study.case, bus=bus), study.spec, {}, {})
    jax.tree.map(np.testing.assert_array_equal, found.model, edited.model)
    np.testing.assert_array_equal(found.grid.bus, edited.grid.bus)


@pytest.mark.parametrize("valve", [None, {"d": 18, "e": 0.037}])
def test_derated_units_keep_the_network_and_get_the_limits_of_the_edited_case(valve):
    study = jaxopf.load(THREE_BUS, generator={2: {"valve": valve}} if valve else {})._study
    studies, load = ScenarioStudies(study, np.zeros(0, int)), study.grid.bus[:, [col.PD, col.QD]]
    found, other = (
        studies.study_or_reason(Scenario(0, {}, load, np.array(shares), 0, study.weights, ("", 0)))
        for shares in ([0.5, 0.05, 1], [1, 1, 0.7])
    )
    gen = study.case.gen.copy()
    gen[:2, [col.PMAX, col.PMIN]] = [75, 10], [6, 6]
    edited = Study.build("edited", replace(study.case, gen=gen), study.spec, {}, {})
    jax.tree.map(np.testing.assert_array_equal, found.model, edited.model)
    assert found.model.network is other.model.network


def test_a_row_has_the_figures_of_solves_run(tmp_path):
    options = {"generations": 3, "runs": 2}
    table = jaxopf.sweep(THREE_BUS, tmp_path, **options).table
    runs = jaxopf.solve(THREE_BUS, **options).runs.reset_index()
    pd.testing.assert_frame_equal(table[list(runs)], runs, check_exact=True)


def test_a_row_does_not_depend_on_its_batch(tmp_path):
    many = jaxopf.sweep(THREE_BUS, tmp_path / "a", load_scale="0.5:1:70", generations=0).table
    alone = jaxopf.sweep(THREE_BUS, tmp_path / "b", load_scale=[1.0], generations=0).table
    last = many.tail(1).reset_index(drop=True).assign(scenario=0)
    pd.testing.assert_frame_equal(last, alone, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("generations", "seconds", "sizes"),
    [(0, 1, [128, 128, 128, 16]), (0, 1000, [128, 128, 64, 64, 16]), (5, 1, [25] * 16)],
    ids=["quick", "slow", "search"],
)
def test_batches_are_large_only_while_rows_are_quick(
    generations, seconds, sizes, tmp_path, monkeypatch
):
    compute = worker.Job.compute

    def counted(job, orders, hardware):
        found.append(len(orders))
        return compute(job, orders, hardware)

    found, clock = [], count(step=seconds)
    monkeypatch.setenv("JAXOPF_THREADS", "2")
    monkeypatch.setattr(worker.Job, "compute", counted)
    monkeypatch.setattr(work, "perf_counter", lambda: next(clock))
    dark = pd.DataFrame({f"available_{unit}": [0] * 400 for unit in (1, 2, 3)})
    assert jaxopf.sweep(THREE_BUS, tmp_path, scenarios=dark, generations=generations).complete
    assert found == sizes
